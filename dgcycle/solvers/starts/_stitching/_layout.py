"""When a graph can be stitched, and the steps from its patches to a layout."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import component_of
from dgcycle.solvers.starts._lifting import Schedule, squeezed
from dgcycle.solvers.starts._stitching._patches import is_local, patches_of
from dgcycle.solvers.starts._stitching._synchronization import synchronized

_PATCH_SIZES = {1: 20, 2: 50, 3: 120}  # by dimension: a few hops across
_SIZE_RANGE = (0.7, 1.5)  # later starts vary them
_LEAST_PATCHES = 3  # the graph's size, in patches
_LONG, _USUAL = 3, 0.75  # an edge so many times that quantile would tear a patch apart
# What is left are small flips. They come undone in one more dimension.
_SETTLING = Schedule((1e-3, 1e-2, 0.1, 1), (0.1, 0.03, 0.01, 0), 60, 3e-3)
_BRIEFLY = Schedule((3e-3, 0.03, 0.3), (0, 0, 0), 30, 1e-2)
_FIRST_FIT = {"precision": 0.1, "patience": 20}
_LAST_FIT = {"precision": 2e-5, "patience": 100}
_JITTER = 0.03
# In passes over the edges. With less time than the first, lifting gives the better layout.
_PASSES_TO_BEGIN, _PASSES_TO_SYNCHRONIZE = 1000, 250


def stitched_layout(
    network: Network, budget: Budget, start: int, loss: str, non_edges: Network | None
) -> Floats | None:
    """Coordinates for a connected network, or None if it is not one of many neighbourhoods."""
    size = _PATCH_SIZES.get(network.dim, network.n)
    work = network.m * network.dim
    if network.n < _LEAST_PATCHES * size or not budget.can_afford(_PASSES_TO_BEGIN, work):
        return None
    size = int(size * (budget.rng.uniform(*_SIZE_RANGE) if start else 1))
    if not network.huge or non_edges is not None:
        return _stitched(network, size, budget, loss, non_edges)
    near, rank = _neighbours_together(network)
    x = _stitched(near, size, budget, loss, None)
    if x is not None and loss == "squared":  # steps cost half as much in this order
        x = near.relaxed(x, budget, **_LAST_FIT).x
    return None if x is None else x[rank]


def _neighbours_together(network: Network) -> tuple[Network, Ints]:
    """The network renumbered for the cache's sake, and each vertex's new number."""
    rank = np.empty(network.n, dtype=np.intp)
    rank[breadth_first_order(network.adjacency, 0, return_predecessors=False)] = range(network.n)
    ends = rank[network.edges]
    rows = np.argsort(ends[:, 0])
    return network.subnetwork(rows, ends[rows], network.n), rank


def _stitched(
    network: Network, size: int, budget: Budget, loss: str, non_edges: Network | None
) -> Floats | None:
    work = network.m * network.dim
    short = network.only(network.lengths <= _LONG * np.quantile(network.lengths, _USUAL))
    if short is not network and component_of(short.n, short.edges).any():
        short = network
    if not is_local(short, size, budget.rng):
        return None
    patches = patches_of(short, size, budget)
    if patches is None or not budget.can_afford(_PASSES_TO_SYNCHRONIZE, work):
        return None
    x = synchronized(patches, network.n)
    x = network.relaxed(x, budget, **_FIRST_FIT).x  # or its bends would grow out of the space
    x = np.column_stack([x, _JITTER * budget.rng.standard_normal(network.n)])
    return squeezed(network, x, budget, _BRIEFLY if network.huge else _SETTLING, loss, non_edges)
