"""Readings that known coordinates and the box rule out, each by itself."""

import numpy as np

from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats
from dgcycle.diagnostics._feasibility._certificate import Certificate
from dgcycle.diagnostics._labels import shown
from dgcycle.instance import Instance


def out_of_limits(instance: Instance, room: Floats) -> Certificate | None:
    """`room` is how far off each distance may be."""
    limits = instance._placement.limits(instance.n, instance.dim)
    limits[:, instance.anchor_indices] = instance.anchor_positions
    (low, high), (first, second) = limits, instance.edges.T
    nearest = row_norms(np.maximum(low[first] - high[second], low[second] - high[first]).clip(0))
    furthest = row_norms(np.maximum(high[first] - low[second], high[second] - low[first]))
    misses = np.maximum(nearest - instance.upper, instance.lower - furthest) - room
    if not (misses > 0).any():
        return None
    edge = int(misses.argmax())
    u, v = (instance.labels[end] for end in instance.edges[edge])
    lower, upper = float(instance.lower[edge]), float(instance.upper[edge])
    must, can = f"at most {upper:.9g}", f"at least {nearest[edge]:.9g}"
    if nearest[edge] <= upper:
        must, can = f"at least {lower:.9g}", f"at most {furthest[edge]:.9g}"
    return Certificate(
        kind="limits",
        vertices=(u, v),
        text=f"{shown(u)} and {shown(v)} must be {must} apart, but what is known of their "
        f"coordinates keeps them {can} apart.",
        distances=((u, v, lower, upper),),
    )
