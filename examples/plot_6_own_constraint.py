"""
Adding your own constraint to a Pyomo model
===========================================

Two beacons on a wall cannot tell on which side of it a robot stands. We can: every robot is in
the room. A built model is plain Pyomo, so that knowledge is one more constraint.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import dgcycle
from dgcycle.formulations import EdgeFormulation
from dgcycle.plotting import plot_realization
from dgcycle.solvers import Ipopt, Multistart

beacons = {"west": (0, 0), "east": (10, 0)}
robots = {"a": (1, 3), "b": (4, 5), "c": (6, 2), "d": (9, 4)}
rows = [
    (robot, beacon, np.linalg.norm(np.subtract(robots[robot], beacons[beacon])))
    for robot in robots
    for beacon in beacons
]
instance = dgcycle.Instance.from_edges(rows, dim=2, anchors=beacons)

model = EdgeFormulation().build(instance)
free = dgcycle.solve(instance, Multistart(model, Ipopt(), init="random"), seed=0)

model.in_room = pyo.Constraint(model.V, rule=lambda model, i: model.x[i, 1] >= 0)
inside = dgcycle.solve(instance, Multistart(model, Ipopt(), init="random"), seed=0)

# %%
# Both results fit every distance, but only one is right.
figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
for ax, result, title in zip(axes, [free, inside], ["distances alone", "with y ≥ 0"], strict=True):
    plot_realization(result, ax=ax)
    ax.axhline(0, color="grey", linestyle=":")
    ax.set_title(f"{title}: {result.status}", pad=28)
plt.show()
