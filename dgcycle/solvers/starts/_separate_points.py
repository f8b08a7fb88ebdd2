"""Points whose neighbours are all anchors. Each is a problem of its own."""

import numpy as np

from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._adjacency import Arcs
from dgcycle.solvers._batches import best_fits
from dgcycle.solvers._lateration import gather, locate
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._network import Network

_BATCH = 100_000  # edges times K², so that temporaries stay in cache
_MOST_SUPPORTS = 50  # for the first guesses; the fit takes all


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


def likely_places(network: Network, x: Floats) -> Floats:
    """A stack of layouts, with each movable vertex on either side of its neighbours in `x`.

    All the neighbours give the usual pair of minima. The nearest K give the pair that lies close
    around one of them, which the rest cannot tell apart.
    """
    free = np.flatnonzero(network.movable)
    arcs = network.arcs(free)
    lengths = network.lengths[arcs.edge]
    order = np.argsort(arcs.owner + lengths / (2 * lengths.max() + 1))
    arcs, places = Arcs(*(column[order] for column in arcs)), []
    for most in _MOST_SUPPORTS, network.dim:
        supports = gather(x, arcs, len(free), most)
        located = locate(supports, network.lengths[supports.edges])
        places += [located.position, located.mirror]
    starts = np.tile(x, (len(places), 1, 1))
    starts[:, free] = places
    return starts
