"""Whole-array geometry on plain arrays."""

import numpy as np

from dgcycle._util._support import Floats, Ints

NORM_ORDERS = {"l2": 2.0, "l1": 1.0, "linf": np.inf}
_CHUNK = 1 << 16  # coordinates at a time, so that temporaries stay in cache


def row_norms(vectors: Floats) -> Floats:
    # Several times quicker than a sum along a short axis.
    dim = vectors.shape[-1]
    sums = (vectors * vectors).reshape(-1, dim).dot(np.ones(dim))
    return np.sqrt(sums, out=sums).reshape(vectors.shape[:-1])


def edge_lengths(x: Floats, edges: Ints, norm: str = "l2") -> Floats:
    lengths = np.empty(len(edges))
    step = max(1, _CHUNK // x.shape[1])
    for begin in range(0, len(edges), step):
        first, second = edges[begin : begin + step].T
        y = x.take(first, axis=0) - x.take(second, axis=0)
        lengths[begin : begin + step] = (
            row_norms(y) if norm == "l2" else np.linalg.norm(y, NORM_ORDERS[norm], axis=1)
        )
    return lengths


def excess(lengths: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far each length is above (+) or below (−) its interval."""
    if lower is upper:
        return lengths - lower
    return lengths - np.minimum(np.maximum(lengths, lower), upper)


def rigid_motion(
    points: Floats, targets: Floats, *, reflection: bool = True
) -> tuple[Floats, Floats]:
    """The rotation and shift that bring `points @ rotation + shift` closest to `targets`."""
    centre, target_centre = points.mean(axis=0), targets.mean(axis=0)
    left, _, right = np.linalg.svd((points - centre).T @ (targets - target_centre))
    if not reflection and np.linalg.det(left @ right) < 0:
        left[:, -1] *= -1
    rotation = left @ right
    return rotation, target_centre - centre @ rotation
