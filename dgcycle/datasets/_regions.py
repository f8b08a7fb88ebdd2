"""Parts of the unit square that are not convex."""

from collections.abc import Callable

import numpy as np

from dgcycle._util._support import Floats, Mask
from dgcycle.errors import InputError

_HOLDS: dict[str, Callable[[Floats, Floats], Mask]] = {
    "c": lambda x, y: (x < 0.25) | (np.abs(y - 0.5) > 0.25),
    "ring": lambda x, y: np.abs(np.hypot(x - 0.5, y - 0.5) - 0.42) < 0.08,
    "corridors": lambda x, y: (2.3 * x % 1 < 0.3) | (2.3 * y % 1 < 0.3),  # three each way
}


def points_in(region: str, n: int, dim: int, rng: np.random.Generator) -> Floats:
    """Uniform points, about one per unit volume."""
    if dim < 2:
        raise InputError(f"the region {region!r} needs at least 2 dimensions")
    points, drawn = np.empty((0, dim)), 0
    while len(points) < n:
        more = rng.random((n, dim))
        points, drawn = np.vstack([points, more[_HOLDS[region](more[:, 0], more[:, 1])]]), drawn + n
    return points[:n] * (n * drawn / len(points)) ** (1 / dim)
