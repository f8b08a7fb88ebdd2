"""
A first solve
=============

Tape measurements between six places in a garden are enough to draw its map.
"""

from itertools import combinations
from math import dist

import matplotlib.pyplot as plt

import dgcycle
from dgcycle.plotting import plot_realization

places = {
    "gate": (0, 0),
    "shed": (12, 1),
    "oak": (5, 6),
    "well": (14, 9),
    "pond": (-1, 10),
    "bench": (7, 14),
}
rows = [
    (u, v, distance)
    for u, v in combinations(places, 2)
    if (distance := dist(places[u], places[v])) < 14.5  # the length of the tape
]

# %%
# An instance is rows of two labels and a distance, and the dimension. Solving takes no options.
instance = dgcycle.Instance.from_edges(rows, dim=2)
result = dgcycle.solve(instance, seed=0)
print(result)

# %%
# Distances fix a shape, but not its place or its handedness. Known points settle both.
result = result.aligned(places)
plot_realization(result)
plt.show()
