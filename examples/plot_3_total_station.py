"""
A total station survey, with directions and angles of your own
==============================================================

dgcycle has no angles built in. A function that returns each row's residual is all that it needs.
This made-up site has two known points. From three stations the instrument reads directions, each
on a circle whose zero is unknown. Two lengths are taped, and one angle is read by itself.
"""

import matplotlib.pyplot as plt
import numpy as np

import dgcycle
from dgcycle.plotting import plot_realization


def bearing(points, end):
    """From each row's first point to another, clockwise from north."""
    east, north = (points[:, end] - points[:, 0]).T
    return np.arctan2(east, north)


def wrapped(radians):
    return (radians + np.pi) % (2 * np.pi) - np.pi


def direction(points, values, orientation):
    return wrapped(bearing(points, 1) - orientation - values)


def angle(points, values):
    return wrapped(bearing(points, 2) - bearing(points, 1) - values)


# %%
# The field book is in degrees, and the instrument is good to 5 seconds. No length reaches the spire
# or the mast, so they are named in ``labels``.
book = {
    "A": {"B": 52.0377, "C": 17.5061, "D": 337.4803, "spire": 347.6909, "mast": 38.2260},
    "B": {"A": 90.4162, "C": 167.9407, "D": 124.0203, "spire": 164.1295, "mast": 239.0947},
    "C": {"A": 73.3122, "B": 5.3728, "D": 104.9654, "spire": 178.4095},
}
ends = [(station, target) for station, sights in book.items() for target in sights]
readings = [degrees for sights in book.values() for degrees in sights.values()]
sigma = np.radians(5 / 3600)

site = dgcycle.Instance.from_edges(
    [("B", "C", 147.951), ("A", "D", 140.864)],
    dim=2,
    labels=["A", "B", "C", "D", "spire", "mast"],
    anchors={"A": (0, 0), "B": (240, 30)},
    sigmas=[0.004, 0.004],
).with_observations(
    dgcycle.Observations(
        "direction",
        direction,
        ends,
        np.radians(readings),
        sigmas=sigma,
        unknowns={"orientation": [station for station, _ in ends]},
    ),
    dgcycle.Observations("angle", angle, [("D", "A", "C")], np.radians([251.6770]), sigmas=sigma),
)
result = dgcycle.solve(site, seed=0, error_bars=True)
print(result)

# %%
# Each station's orientation is found with the points.
print(result.to_pandas().round(4))
print(result.to_pandas("unknowns"))

# %%
# Sights that cross at a narrow angle give a long ellipse.
plot_realization(result)
plt.show()
