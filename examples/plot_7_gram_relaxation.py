"""
A formulation with no points: a relaxation of the Gram matrix
=============================================================

Squared lengths are linear in the Gram matrix :math:`G = xx^\\top`. Asking only that G be positive
semidefinite gives a semidefinite program. The paper cites work that asks for more, that G be
diagonally dominant, which leaves a linear program. Its variables are neither points nor edge
vectors, so the formulation says how to make points of them.

One such program gives a poor shape. So each round writes
:math:`G = U^\\top D U` for a dominant D, where U is a root of the last round's G. That G is then
allowed, as D = I, so the rounds keep improving.
"""

from dataclasses import dataclass
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import dgcycle
from dgcycle.formulations import CycleFormulation, Formulation
from dgcycle.solvers import Multistart, Newton, PyomoSolver


@dataclass
class DiagonallyDominant(Formulation):
    root: np.ndarray

    def define(self, model, instance):
        # The dominant matrices are the sums of vvᵀ, where v has one or two entries of ±1.
        rays = self.rays()
        share = model.share = pyo.Var(range(len(rays)), bounds=(0, None))
        slack = model.slack = pyo.Var(model.E, bounds=(0, None))
        model.length = pyo.Constraint(model.E)
        for e, (i, j) in enumerate(instance.edges):
            squares = (rays[:, i] - rays[:, j]) ** 2
            squared_length = pyo.quicksum(s * share[r] for r, s in enumerate(squares.tolist()))
            model.length[e] = squared_length + slack[e] == instance.distances[e] ** 2
        model.error = pyo.Objective(expr=sum(slack.values()))

    def rays(self):
        pairs = list(combinations(self.root, 2))
        return np.array([*self.root, *(a + b for a, b in pairs), *(a - b for a, b in pairs)])

    def gram(self, variables):
        rays = self.rays() - self.rays().mean(axis=1, keepdims=True)
        return rays.T @ (variables["share"][:, None] * rays)

    def to_points(self, instance, variables):
        values, vectors = np.linalg.eigh(self.gram(variables))
        return vectors[:, -instance.dim :] * np.sqrt(values[-instance.dim :])


instance, points = dgcycle.datasets.random_graph(16, dim=2, mean_degree=8, seed=0)
root, rounds = np.eye(instance.n), []
for _ in range(6):
    relaxation = DiagonallyDominant(root)
    result = dgcycle.solve(
        instance, Multistart(relaxation, PyomoSolver("highs"), init="random"), seed=0
    )
    print(f"slack {result.objective:7.2f}   RMSD {result.rmsd(points):.3f}")
    values, vectors = np.linalg.eigh(relaxation.gram(result.variables))
    root = (vectors * np.sqrt(values.clip(min=0) + 1e-3)) @ vectors.T
    rounds.append(result)

# %%
# The relaxation's points are a start for the cycle model.

refined = dgcycle.solve(instance, Multistart(CycleFormulation(), Newton(), starts=1), start=result)
print(refined.status)

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), sharex=True, sharey=True, layout="constrained")
stages = {"first round": rounds[0], "last round": rounds[-1], "refined": refined}
for ax, (title, stage) in zip(axes, stages.items(), strict=True):
    x = stage.aligned(points).x
    ax.plot(*x[instance.edges].T, color="0.8", linewidth=0.7, zorder=0)
    ax.scatter(*points.T, facecolor="none", edgecolor="black", s=60, label="true")
    ax.scatter(*x.T, s=14, label="found")
    ax.set(title=f"{title}: RMSD {stage.rmsd(points):.2f}", aspect="equal")
figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
plt.show()
