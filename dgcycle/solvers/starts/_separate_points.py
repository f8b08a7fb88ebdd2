"""Points whose neighbours are all anchors. Each is a problem of its own."""

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.solvers._batches import best_fits
from dgcycle.solvers._lateration import likely_places

_BATCH = 100_000  # edges times K², so that temporaries stay in cache


def separate_points(network: Network) -> Mask:
    if network.pinned is None:
        return np.zeros(network.n, dtype=bool)
    first, second = network.edges.T
    separate = np.zeros(network.n, dtype=bool)
    separate[first] = separate[second] = True
    separate[network.edges[network.movable[first] & network.movable[second]]] = False
    return separate & network.movable


def place_separately(network: Network, x: Floats, points: Ints, budget: Budget) -> None:
    """Put each of the `points` at its best fit to the anchors, which `x` holds already."""
    batches = network.degree[points].sum() * network.dim**2 // _BATCH + 1
    for some in np.array_split(points, min(batches, len(points))):
        region, vertices = network.around(some)
        starts = likely_places(region, x[vertices])
        part = np.arange(region.n) * region.movable
        best = starts[0] if budget.expired else best_fits(region, part, starts, budget).x
        x[some] = best[: len(some)]
