"""
Writing your own formulation
============================

The paper's objective squares the errors of squared lengths, so long edges rule it. This
formulation divides each error by the squared distance, which suits noise that grows with
distance. One method defines it, and dgcycle supplies the derivatives, the starts and the anchors.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import dgcycle
from dgcycle import datasets
from dgcycle.formulations import EdgeFormulation, Formulation
from dgcycle.solvers import Multistart


class RelativeErrors(Formulation):
    def define(self, model, instance):
        x = model.x = pyo.Var(model.V, model.K)
        model.error = pyo.Objective(
            expr=sum(
                (sum((x[i, k] - x[j, k]) ** 2 for k in model.K) / distance**2 - 1) ** 2
                for (i, j), distance in zip(instance.edges, instance.distances, strict=True)
            )
        )


instance, points = datasets.random_graph(40, dim=2, mean_degree=14, noise=0.03, seed=0)

figure, ax = plt.subplots(layout="constrained")
for formulation in [EdgeFormulation(), RelativeErrors()]:
    result = dgcycle.solve(instance, Multistart(formulation, starts=1), seed=0)
    errors = np.linalg.norm(result.aligned(points).x - points, axis=1)
    ax.ecdf(errors, label=f"{formulation.name}: RMSD {result.rmsd(points):.3f}")
ax.set(xlabel="distance from the true point", ylabel="share of the vertices")
ax.legend()
plt.show()
