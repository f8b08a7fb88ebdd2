"""
A garden survey, from tape readings to error ellipses
=====================================================

Three corners of a house are known. The rest of this made-up garden is measured with a tape that is
good to about a centimetre. One reading was written down wrongly, and the shed was measured from
only two places.
"""

import matplotlib.pyplot as plt

import dgcycle
from dgcycle.plotting import plot_realization

house = {"house SW": (0, 0), "house SE": (9, 0), "house NW": (0, 6)}
tape = [
    ("house SW", "gate", 10.63),
    ("house SE", "gate", 17.89),
    ("house NW", "gate", 15.66),
    ("house SW", "oak", 11.40),
    ("house SE", "oak", 12.52),
    ("gate", "oak", 10.44),
    ("house SW", "well", 14.78),
    ("house SE", "well", 8.07),
    ("oak", "well", 10.76),
    ("house SW", "pond", 9.21),
    ("house NW", "pond", 9.84),
    ("gate", "pond", 10.20),
    ("oak", "pond", 17.67),
    ("house SW", "post", 6.02),
    ("house SE", "post", 6.71),
    ("gate", "post", 11.72),
    ("oak", "post", 6.57),
    ("well", "post", 9.34),
    ("pond", "post", 14.54),
    ("gate", "well", 20.04),
    ("oak", "shed", 9.71),
    ("well", "shed", 6.03),
]


def survey(rows):
    instance = dgcycle.Instance.from_edges(rows, dim=2, anchors=house, sigmas=[0.01] * len(rows))
    return dgcycle.uncertainty(dgcycle.solve(instance, seed=0))


errors = survey(tape)
print(errors.result)

# %%
# The fit is worse than the tape should be, and one reading stands out. Without it, the fit agrees
# with the tape.
suspect = abs(errors.standardized_residuals).argmax()
errors = survey(tape[:suspect] + tape[suspect + 1 :])
print(errors.result)

# %%
# The shed's ellipse is small, but there are two places for it. One more reading would settle that.
plot_realization(errors.result)
plt.show()
