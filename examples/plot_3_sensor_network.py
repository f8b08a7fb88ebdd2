"""
A sensor network with anchors, noise and outliers
=================================================

Eight of 150 radios know where they are. Ranges have 1% noise, and one in twenty is too long
because the signal bounced. Least squares spreads those errors over the whole map, while the
Cauchy loss sets them aside.
"""

import matplotlib.pyplot as plt
import numpy as np

import dgcycle
from dgcycle import datasets
from dgcycle.plotting import plot_realization

instance, points = datasets.disk_graph(
    150, mean_degree=18, noise=0.01, outliers=0.05, anchors=8, seed=1
)

figure, axes = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
for ax, loss in zip(axes, ["squared", "cauchy"], strict=True):
    result = dgcycle.solve(instance, loss=loss, seed=0)
    # With anchors, the result is already in their frame.
    error = np.median(np.linalg.norm(result.x - points, axis=1))
    plot_realization(result, ax=ax)
    ax.set_title(f"{loss} loss: median position error {error:.3f}", pad=28)
plt.show()

# %%
# The suspected outliers are pairs of labels.
print(len(result.outliers), "outliers, such as", result.outliers[:3])
