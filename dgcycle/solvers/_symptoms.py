"""Reading a fit's errors: a fold that a search can undo, or noise that will stay."""

import numpy as np

from dgcycle._support import Floats
from dgcycle.solvers._network import Network

_STANDS_OUT = 0.25


def looks_folded(network: Network, residuals: Floats, tolerance: float) -> bool:
    """Whether the errors stand out, matter, and are not plainly the data's own fault."""
    return (
        np.abs(residuals).max(initial=0.0) > negligible_error(network, tolerance)
        and concentration(residuals) > _STANDS_OUT
        and not _breaks_a_triangle(network, int(residuals.argmin()), tolerance)
    )


def concentration(residuals: Floats) -> float:
    """The share of the squared error that stands out from the rest: about 0 for plain noise."""
    squares = residuals**2
    total = float(squares.sum())
    if not total:
        return 0.0
    return float(np.maximum(squares - 20 * np.median(squares), 0).sum()) / total


def negligible_error(network: Network, tolerance: float) -> float:
    """An error that is not worth a long search: rounding, or a sliver of the usual interval."""
    widths = np.empty(0) if network.exact else network.upper - network.lower
    widths = widths[(widths > 0) & np.isfinite(widths)]
    sliver = 0.01 * float(np.median(widths)) if 4 * len(widths) > network.m else 0.0
    return max(3 * tolerance, min(sliver, 30 * tolerance))


def _breaks_a_triangle(network: Network, edge: int, tolerance: float) -> bool:
    arcs = network.arcs(network.edges[edge])
    one, other = arcs.where(arcs.owner == 0), arcs.where(arcs.owner == 1)
    _, here, there = np.intersect1d(one.neighbour, other.neighbour, True, return_indices=True)
    detours = network.upper[one.edge[here]] + network.upper[other.edge[there]]
    return bool((detours < network.lower[edge] - 100 * tolerance).any())
