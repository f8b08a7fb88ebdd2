"""
Edge against cycle against Eulerian
===================================

The paper's experiment in small: three formulations of one chain go to IPOPT from random starts,
which often end in local minima. The default starts take all three to a realization.
"""

import matplotlib.pyplot as plt

import dgcycle
from dgcycle import datasets
from dgcycle.formulations import CycleFormulation, EdgeFormulation, EulerianFormulation
from dgcycle.solvers import Ipopt, Multistart

instance, _ = datasets.lavor_chain(45, cutoff=4.5, seed=4)
formulations = [EdgeFormulation(), CycleFormulation(), EulerianFormulation()]

figure, ax = plt.subplots(layout="constrained")
for init, marker in [("random", "o"), ("auto", "*")]:
    names, errors = [], []
    for formulation in formulations:
        strategy = Multistart(formulation, Ipopt(), init=init, starts=3)
        result = dgcycle.solve(instance, strategy, seed=0)
        print(f"{formulation.name:9} {init:7} MDE {result.mde:7.1e}  LDE {result.lde:7.1e}")
        names += [formulation.name] * result.starts
        errors += [start.lde for start in result.history]
    ax.scatter(names, errors, marker=marker, s=90, alpha=0.7, label=f'init="{init}"')
ax.set(ylabel="largest distance error of each start (Å)", xlim=(-0.5, 2.5))
ax.legend()
plt.show()
