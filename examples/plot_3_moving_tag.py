"""
A moving tag, from its raw log
==============================

A cart drives through a made-up hall, and its tag polls six anchors in turn. No two readings share a
time, one in twenty is metres too long, and for four seconds the radio is silent. Nobody surveyed
the anchor F.
"""

from io import StringIO

import matplotlib.pyplot as plt
import numpy as np

import dgcycle
from dgcycle.plotting import plot_result


def route(times):
    return np.column_stack([10 + 7 * np.cos(times / 8), 6 + 3.5 * np.sin(times / 4)])


rng = np.random.default_rng(1)
anchors = {"A": (0, 0), "B": (10, 0), "C": (20, 0), "D": (20, 12), "E": (0, 12), "F": (11, 12.5)}
times = np.arange(0, 46, 0.05)
times = times[(times < 27) | (times > 31)]
polled = np.resize(list(anchors), len(times))
ranges = np.linalg.norm(route(times) - [anchors[name] for name in polled], axis=1)
ranges += rng.normal(0, 0.1, len(times)) + (rng.random(len(times)) < 0.05) * 3
rows = [f"{t:.2f},cart,{name},{d:.2f}" for t, name, d in zip(times, polled, ranges, strict=True)]
log = StringIO("\n".join(["time,tag,anchor,range", *rows]))

# %%
# ``smooth`` gives the cart one path, and ``still`` gives F one position. How sharply the cart turns
# comes from the data.
surveyed = {name: at for name, at in anchors.items() if name != "F"}
instance = dgcycle.read(log, dim=2, by="time").with_anchors(surveyed)
result = dgcycle.solve(
    instance, smooth=True, still=["F"], every=0.5, auto=True, error_bars=True, seed=0
)
print(result.choice.model)
print("F is at", result.positions["F"].round(2))
errors = np.linalg.norm(result.position_at("cart", times) - route(times), axis=1)
print(f"the path is {np.sqrt(np.mean(errors**2)):.3f} m from the truth")

plot_result(result)
plt.show()

# %%
# The frame has the even steps that ``every`` asked for. Its standard deviations grow in the gap.
print(result.to_pandas().query("25 <= time <= 33")[::2].round(2))
