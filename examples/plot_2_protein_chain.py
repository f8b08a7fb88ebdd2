"""
A protein-like chain from short distances
=========================================

NMR sees only atoms that are close to each other. Here a chain is rebuilt from its distances
under 6 Å, with the atoms in random order.
"""

import matplotlib.pyplot as plt

import dgcycle
from dgcycle import datasets
from dgcycle.plotting import plot_realization

chain, points = datasets.lavor_chain(80, cutoff=6.0, seed=4)
instance = datasets.shuffled(chain, seed=0)
result = dgcycle.solve(instance, seed=0).aligned(instance.reference)
print(result)

# %%
# The line is the true backbone. It passes through the atoms that were found.
ax = plot_realization(result)
ax.plot(*points.T, linewidth=2)
plt.show()
