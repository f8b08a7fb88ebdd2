"""Facts about bars and joints that the solver and the checks share."""

from math import comb

import numpy as np

from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints


def complete_rank(n: int, dim: int) -> int:
    """How many independent distances there are among `n` generic points."""
    return comb(n, 2) if n <= dim + 1 else dim * n - comb(dim + 1, 2)


def degrees_of_freedom(n: int, dim: int, pinned: int = 0) -> int:
    """How many independent distances it takes to fix `n` points, of which `pinned` are known."""
    return complete_rank(n, dim) - complete_rank(pinned, dim)


def open_coordinates(given: Floats) -> int:
    """The same for points of which any coordinates are known. NaN marks the others."""
    unknown = np.isnan(given)
    n, dim = given.shape
    motions = comb(int(unknown.all(axis=0).sum()) + 1, 2)
    anchors = int((~unknown.any(axis=1)).sum())
    most = degrees_of_freedom(n, dim, anchors)
    if unknown.sum() == (n - anchors) * dim:
        return most
    return min(max(int(unknown.sum()) - motions, 0), most)


def bracing(vertices: Ints, points: Floats | None, count: int) -> tuple[Ints, Ints]:
    """`count` well spread hubs, and the edges from them to all `vertices`.

    With K + 1 hubs or more, those edges hold the vertices as a clique would.
    """
    hubs = vertices[:count] if points is None else vertices[_spread_out(points, count)]
    rest = np.setdiff1d(vertices, hubs)
    among = hubs[np.column_stack(np.triu_indices(len(hubs), 1))]
    spokes = np.column_stack([np.repeat(rest, len(hubs)), np.tile(hubs, len(rest))])
    return hubs, np.vstack([among, spokes])


def _spread_out(points: Floats, count: int) -> Ints:
    """K + 1 rows, each furthest from the hull of those before; then each furthest from them all."""
    chosen = [int(row_norms(points - points.mean(axis=0)).argmax())]
    across = points - points[chosen[0]]
    nearest = row_norms(across)
    while len(chosen) < min(count, len(points)):
        heights = row_norms(across) if len(chosen) <= points.shape[1] else nearest.copy()
        heights[chosen] = -1.0
        chosen.append(row := int(heights.argmax()))
        nearest = np.minimum(nearest, row_norms(points - points[row]))
        if heights[row] > 0:
            direction = across[row] / heights[row]
            across = across - np.outer(across @ direction, direction)
    return np.array(chosen)
