"""
Why is there no solution, or several?
=====================================

A perfect fit can still be wrong, and a poor one may be the data's fault.
:func:`dgcycle.check` tells the cases apart.
"""

import matplotlib.pyplot as plt

import dgcycle
from dgcycle import datasets
from dgcycle.plotting import plot_realization

instance, points = datasets.disk_graph(35, mean_degree=6, seed=2)
report = dgcycle.check(instance, seed=0)
print(report)

# %%
# Every distance fits, yet the ringed vertices may be somewhere else. They are the ones to
# measure again.
plot_realization(report.result, undetermined=report.undetermined)
plt.show()

# %%
# Now one distance loses its decimal point. The certificate is a cycle that cannot close, and
# the mistake is one of its edges.
distances = instance.distances.copy()
distances[40] *= 10
report = dgcycle.check(dgcycle.Instance(instance.edges, distances, dim=2), seed=0)
print(report.certificate)

ax = plot_realization(report.result)
cycle = report.result.x[list(report.certificate.vertices)]
ax.fill(*cycle.T, alpha=0.4)
plt.show()
