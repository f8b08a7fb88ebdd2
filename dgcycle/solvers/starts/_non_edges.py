"""What missing edges suggest, in a graph that holds all the short distances.

Such hints only guide the search. They never enter the objective that a result is judged by.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from dgcycle._support import Floats, Ints
from dgcycle.graph._adjacency import weighted
from dgcycle.graph._arrays import distinct_pairs
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._network import Network

_PER_VERTEX = 8
_NEIGHBOURHOOD = 60  # vertices, among which each finds its non_edges
_MOST_PATH_VERTICES = 20_000
_MOST_WEDGES = 2_000_000


class NonEdges(NamedTuple):
    reach: float  # within which nearly every pair has an edge
    pairs: Network  # some pairs without one, with a lower bound on their likely distance

    def among(self, vertices: Ints) -> "NonEdges":
        return NonEdges(self.reach, self.pairs.among(vertices))

    def crowding(self, network: Network, x: Floats) -> Floats:
        """For each vertex, how far non_edges have come inside its reach: a sign of a fold."""
        count = min(network.n, 10)
        lengths, nearest = KDTree(x).query(x, list(range(1, count + 1)))
        owner, rank = np.nonzero((lengths < self.reach) & (nearest != np.arange(len(x))[:, None]))
        strange = ~network.has_edges(owner, nearest[owner, rank])
        intrusion = (self.reach - lengths[owner, rank]) ** 2 * strange
        return np.sqrt(np.bincount(owner, intrusion, network.n))


def non_edges_of(network: Network, budget: Budget, straightness: float) -> NonEdges | None:
    """None where long edges are as likely as short ones, or where time is up.

    `straightness` is the share of a shortest path that its ends are taken to be apart.
    """
    if not budget.can_afford(5, network.m * network.dim):
        return None
    if (reach := _reach(network, budget.rng)) is None:
        return None
    if network.m < 7 * network.n and network.n <= _MOST_PATH_VERTICES:
        pairs, paths = _nearby_pairs(network, budget)
        lower = straightness * paths
    else:
        first, second, _ = _wedges(network, budget.rng, min(25 * network.n, _MOST_WEDGES))
        pairs = distinct_pairs(network.n, np.column_stack([first, second]))
        lower = np.full(len(pairs), reach)
    strange = ~network.has_edges(*pairs.T)
    upper = np.full(int(strange.sum()), np.inf)
    return NonEdges(reach, Network(network.n, network.dim, pairs[strange], lower[strange], upper))


def _nearby_pairs(network: Network, budget: Budget) -> tuple[Ints, Floats]:
    """Random pairs a few hops apart, the nearer the likelier, and their shortest paths."""
    rng, graph = budget.rng, weighted(network.adjacency, network.lengths + 1e-9)
    sample = np.sort(csgraph.dijkstra(graph, indices=rng.integers(network.n, size=9)), axis=1)
    farthest = sample[:, min(_NEIGHBOURHOOD, network.n - 1)]
    radius = float(np.median(farthest).clip(max=6.0))
    found, lengths = [np.empty((0, 2), dtype=np.intp)], [np.empty(0)]
    batch = max(1, 1_000_000 // network.n)
    for begin in range(0, network.n, batch):
        sources = np.arange(begin, min(begin + batch, network.n))
        if budget.expired:
            break
        paths = csgraph.dijkstra(graph, indices=sources, limit=radius)
        row, target = np.nonzero(paths <= radius)
        once = sources[row] < target
        found.append(np.column_stack([sources[row], target])[once])
        lengths.append(paths[row, target][once])
        budget.spend(paths.size // 3 + 20 * len(row))
    pairs, path = np.vstack(found), np.concatenate(lengths)
    odds = 1 / np.maximum(path, 1)
    kept = rng.random(len(path)) * odds.sum() < _PER_VERTEX * network.n * odds
    return pairs[kept], path[kept]


def _reach(network: Network, rng: np.random.Generator) -> float | None:
    """The range within which nearly every pair has an edge, if the graph was made that way.

    Two edges at a vertex bound the distance between their far ends. When that bound is short
    and the third edge is always there, a missing edge says that its ends are far apart.
    """
    first, second, detour = _wedges(network, rng, 4000)
    if len(detour) < 20:
        return None
    reach = float(np.quantile(network.lengths[:: network.m // 10_000 + 1], 0.85))
    short = detour <= max(reach, float(np.quantile(detour, 0.03)))
    return reach if network.has_edges(first[short], second[short]).mean() > 0.7 else None


def _wedges(network: Network, rng: np.random.Generator, count: int) -> tuple[Ints, Ints, Floats]:
    """Random walks of two edges: their ends, and their length."""
    pattern, degree = network.adjacency, network.degree
    begin = rng.integers(network.n, size=count)
    begin = begin[degree[begin] > 0]
    first_slot = pattern.indptr[begin] + rng.integers(degree[begin])
    middle = pattern.indices[first_slot]
    second_slot = pattern.indptr[middle] + rng.integers(degree[middle])
    end = pattern.indices[second_slot].astype(np.intp)
    detour = network.lengths[pattern.data[[first_slot, second_slot]] - 1].sum(axis=0)
    return begin[begin != end], end[begin != end], detour[begin != end]
