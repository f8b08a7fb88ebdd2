"""Reading a fit's errors: a fold that a search can undo, or noise that will stay."""

import numpy as np

from dgcycle._model._network import Network
from dgcycle._util._support import Floats
from dgcycle.solvers._non_edges import free_of_overlap

_STANDS_OUT = 20  # times the median squared error, which is three standard deviations
_FOLDED_SHARE = 0.25
_MANY_EDGES = 2000  # a search of fewer costs next to nothing
# A table with errors this large has rival minima, on a line or among fewer points than this.
_FAR_FROM_EUCLIDEAN, _AVERAGED_OUT = 0.15, 150
_THIN_FROM, _THIN_BELOW = 200, 2.6  # edges, and edges per coordinate
_ROUNDING = 3  # times the tolerance
# Where many edges are intervals, a sliver of their width is negligible, up to a limit.
_MANY_INTERVALS, _SLIVER, _MOST_NEGLIGIBLE = 0.25, 0.01, 30
_BROKEN = 100  # times the tolerance
_SAMPLED_FOR_A_MEDIAN = 10_000


def looks_folded(network: Network, residuals: Floats, tolerance: float) -> bool:
    """Whether the errors stand out, matter, and are not plainly the data's own fault."""
    return (
        np.abs(residuals).max(initial=0.0) > negligible_error(network, tolerance)
        and concentration(residuals**2) > _FOLDED_SHARE
        and not _breaks_a_triangle(network, int(residuals.argmin()), tolerance)
    )


def looks_settled(network: Network, x: Floats, residuals: Floats, tolerance: float) -> bool:
    """Whether a fit of many well-braced points shows only noise, so that no search would help."""
    if (
        network.m < _MANY_EDGES
        or network.barely_rigid
        or looks_folded(network, residuals, tolerance)
    ):
        return False
    if not network.dense:
        return free_of_overlap(network, x)
    strained = residuals @ residuals > _FAR_FROM_EUCLIDEAN**2 * network.m
    return not (strained and (network.dim == 1 or network.n < _AVERAGED_OUT))


def is_thin(network: Network) -> bool:
    """Whether many lengths hold the points so loosely that noise would make minima abound."""
    network = network.estimates()
    return network.exact and _THIN_FROM <= network.m < _THIN_BELOW * network.dim * network.n


def concentration(squares: Floats) -> float:
    """The share of the squared errors that stands out from the rest: about 0 for plain noise."""
    if not (total := float(squares.sum())):
        return 0.0
    usual = np.median(squares[:: len(squares) // _SAMPLED_FOR_A_MEDIAN + 1])
    return float(np.maximum(squares - _STANDS_OUT * usual, 0).sum()) / total


def negligible_error(network: Network, tolerance: float) -> float:
    """An error that is not worth a long search: rounding, or a sliver of the usual interval."""
    widths = np.empty(0) if network.exact else (network.upper - network.lower)[network.bounded]
    widths = widths[widths > 0]
    sliver = _SLIVER * float(np.median(widths)) if len(widths) > _MANY_INTERVALS * network.m else 0
    return max(_ROUNDING * tolerance, min(sliver, _MOST_NEGLIGIBLE * tolerance))


def _breaks_a_triangle(network: Network, edge: int, tolerance: float) -> bool:
    arcs = network.arcs(network.edges[edge])
    one, other = arcs.where(arcs.owner == 0), arcs.where(arcs.owner == 1)
    _, here, there = np.intersect1d(one.neighbour, other.neighbour, True, return_indices=True)
    detours = network.upper[one.edge[here]] + network.upper[other.edge[there]]
    return bool((detours < network.lower[edge] - _BROKEN * tolerance).any())
