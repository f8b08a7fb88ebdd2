"""
Claps, from their arrival times
===============================

Six microphones stand around a made-up yard. Nobody knows when each clap was made, nor the speed of
sound on that day. The readings are the times, in seconds, on the recorder's one clock.
"""

import matplotlib.pyplot as plt
import numpy as np

import dgcycle
from dgcycle.plotting import plot_realization

rng = np.random.default_rng(0)
microphones = dict(
    zip("ABCDEF", [(0, 0), (9, -1), (18, 1), (17, 11), (8, 13), (-1, 10)], strict=True)
)
claps = {"gate": (3, 3), "tree": (13, 8), "well": (8, 6), "shed": (14, 2.5), "lane": (23, 6)}
rows = [
    (name, clap, 2.5 * number + np.linalg.norm(np.subtract(at, place)) / 338 + rng.normal(0, 1e-4))
    for number, (clap, place) in enumerate(claps.items())
    for name, at in microphones.items()
]

# %%
# Each clap is the target of its readings, and has an offset of its own: the time at which it was
# made. The scale turns metres into seconds.
instance = dgcycle.Instance.from_edges(rows, dim=2, anchors=microphones)
result = dgcycle.solve(instance, offset_per="target", fit_scale=True, error_bars=True, seed=0)
print(f"speed of sound: {1 / result.scale:.1f} m/s")
for clap, time in result.offsets.items():
    print(f"{clap} at {result.positions[clap].round(2)}, after {time:z.3f} s")

# %%
# Outside the ring of microphones, a later clap nearer by sounds much like an earlier one further
# away. The error ellipse shows that.
plot_realization(result)
plt.show()
