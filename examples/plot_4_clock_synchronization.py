"""
Clock synchronization in K = 1
==============================

Some pairs of machines know how far apart their clocks are, but not which is ahead. The offsets
are then points on a line. Two machines with trusted clocks fix its origin and its direction.
"""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import dgcycle
from dgcycle.plotting import plot_realization

rng = np.random.default_rng(3)
offsets = {
    f"host {k}": 8.0 * slot + rng.uniform(-42, -38) for k, slot in enumerate(rng.permutation(12))
}
network = nx.relabel_nodes(nx.random_regular_graph(3, 12, seed=0), dict(enumerate(offsets)))
rows = [(u, v, abs(offsets[u] - offsets[v])) for u, v in network.edges]
trusted = {host: offsets[host] for host in ("host 0", "host 1")}

instance = dgcycle.Instance.from_edges(rows, dim=1, anchors=trusted)
result = dgcycle.solve(instance, seed=0)
plot_realization(result).set_xlabel("clock offset (ms)")
plt.show()

# %%
# On a line, a wrong choice of directions can fit as well as the right one, so it pays to ask.
print(dgcycle.check(instance, seed=0))
worst = max(abs(result.positions[host][0] - offset) for host, offset in offsets.items())
print(f"\nlargest error in an offset: {worst:.1g} ms")
