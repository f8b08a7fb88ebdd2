"""
A moving tag, with blocked paths
================================

Eight radios hang from the ceiling of a made-up hall. A tag rides on a cart, 1.2 m above the floor,
and logs its range to each. Shelves block two paths in five, which then read too long.
"""

from io import StringIO

import matplotlib.pyplot as plt
import numpy as np

import dgcycle

rng = np.random.default_rng(1)
corners = [(0, 0), (10, 0), (20, 0), (20, 6), (20, 12), (10, 12), (0, 12), (0, 6)]
anchors = {f"A{number}": (x, y, 3.0) for number, (x, y) in enumerate(corners)}
turn = np.linspace(0, 2 * np.pi, 60)
track = np.column_stack([10 + 7 * np.cos(turn), 6 + 3.5 * np.sin(2 * turn), np.full(60, 1.2)])

ranges = np.linalg.norm(track[:, None] - list(anchors.values()), axis=2)
ranges += rng.normal(0, 0.04, ranges.shape)
ranges += (rng.random(ranges.shape) < 0.4) * rng.exponential(1.0, ranges.shape)
rows = [f"{time}," + ",".join(f"{value:.2f}" for value in row) for time, row in enumerate(ranges)]
log = "\n".join(["time," + ",".join(anchors), *rows])

# %%
# The log has a column for each anchor. ``by`` gives the tag a position for each time, and its known
# height holds for all of them. The summary of a plain fit says what is wrong with it.
instance = dgcycle.read(StringIO(log), dim=3, by="time")
instance = instance.with_anchors(anchors | {"tag": (None, None, 1.2)})
plain = dgcycle.solve(instance, seed=0)
print(*plain.notes, sep="\n")

# %%
# The one-sided loss believes the short readings.
blocked = dgcycle.solve(instance, loss="nlos", seed=0)

_, panels = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
for ax, result in zip(panels, (plain, blocked), strict=True):
    found = np.array([result.positions[f"tag@{time}"] for time in range(len(track))])
    error = np.sqrt(((found - track) ** 2).sum(axis=1).mean())
    ax.plot(*track[:, :2].T, color="0.7", label="true track")
    ax.plot(*found[:, :2].T, ".", label="found")
    ax.plot(*np.transpose(corners), "^", color="green", label="anchor")
    ax.set(title=f"{result.loss} loss: {error:.2f} m RMS", xlabel="x (m)", aspect="equal")
panels[0].set_ylabel("y (m)")
panels[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
plt.show()
