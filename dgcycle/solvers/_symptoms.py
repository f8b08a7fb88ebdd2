"""Reading a fit's errors and its missing edges: a fold that a search can undo, or only noise.

What missing edges suggest only guides the search. It never enters the objective.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import distinct_pairs

# The share of a shortest path that its ends are taken to be apart. Starts take turns at trusting
# the hints less, or not at all, in case they mislead.
_STRAIGHTNESS = (0.9, 0.7, 0.8, None)
# Sparse graphs take their pairs from shortest paths among each vertex's nearest.
_MOST_PATH_EDGES_PER_VERTEX, _MOST_PATH_VERTICES = 7, 20_000
_PAIRS_PER_VERTEX, _NEIGHBOURHOOD, _MOST_RADIUS, _RADIUS_SAMPLES = 8, 60, 6.0, 9
_PATH_TABLE = 1_000_000  # lengths held at a time
# Denser ones take the ends of random walks of two edges.
_WEDGES_PER_VERTEX, _MOST_WEDGES = 25, 2_000_000
# The reach is this quantile of the lengths, if most wedges that are shorter have a third edge.
_REACH_QUANTILE, _SHORTEST_WEDGES, _MOSTLY_CLOSED = 0.85, 0.03, 0.7
_SAMPLED_WEDGES, _LEAST_WEDGES, _SAMPLED_LENGTHS = 4000, 20, 10_000
_FEW_CLOSED = 0.06  # of all wedges; a third of a protein's contacts close over twice as many
_NEAREST = 10  # vertices, among which intruders are looked for
_DEEP = 0.6  # of the reach: noise alone does not bring a non-edge this close
_OVERLAP = 20  # vertices with intruders; single ones, flipped at the rim, bring fewer
_PASSES_NEEDED = 5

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


class NonEdges(NamedTuple):
    reach: float  # within which nearly every pair has an edge
    pairs: Network  # some pairs without one, with a lower bound on their likely distance

    def among(self, vertices: Ints) -> "NonEdges":
        return NonEdges(self.reach, self.pairs.among(vertices))


class Hints:
    """The non-edges of each network that one start asks about."""

    def __init__(self, start: int) -> None:
        self._start = start
        self._known: dict[Network, NonEdges | None] = {}

    def of(self, network: Network, budget: Budget) -> NonEdges | None:
        """None where long edges are as likely as short ones, or where time is up."""
        if not self._straightness(network) or (network.huge and not network.barely_rigid):
            return None
        if network not in self._known:
            in_time = budget.can_afford(_PASSES_NEEDED, network.m * network.dim)
            reach = reach_of(network) if in_time else None
            self._known[network] = None if reach is None else self._found(network, reach, budget)
        return self._known[network]

    def _straightness(self, network: Network) -> float | None:
        """Intervals begin with no hints: they seldom list every short pair."""
        return _STRAIGHTNESS[(self._start - (not network.exact)) % len(_STRAIGHTNESS)]

    def _found(self, network: Network, reach: float, budget: Budget) -> NonEdges:
        n = network.n
        if network.m < _MOST_PATH_EDGES_PER_VERTEX * n and n <= _MOST_PATH_VERTICES:
            pairs, paths = _nearby_pairs(network, budget)
            lower = paths * (self._straightness(network) or 0)
        else:
            count = min(_WEDGES_PER_VERTEX * n, _MOST_WEDGES)
            pairs = distinct_pairs(n, np.column_stack(_wedges(network, budget.rng, count)[:2]))
            lower = np.full(len(pairs), reach)
        missing = ~network.has_edges(*pairs.T)
        upper = np.full(int(missing.sum()), np.inf)
        return NonEdges(reach, Network(n, network.dim, pairs[missing], lower[missing], upper))


def reach_of(network: Network) -> float | None:
    """The range within which nearly every pair has an edge, if the graph was made that way.

    Two edges at a vertex bound the distance between their far ends. When that bound is short
    and the third edge is always there, a missing edge says that its ends are far apart.
    """
    first, second, detour = _wedges(network, np.random.default_rng(0), _SAMPLED_WEDGES)
    if len(detour) < _LEAST_WEDGES:
        return None
    lengths = network.lengths[:: network.m // _SAMPLED_LENGTHS + 1]
    reach = float(np.quantile(lengths, _REACH_QUANTILE))
    short = detour <= max(reach, float(np.quantile(detour, _SHORTEST_WEDGES)))
    return reach if network.has_edges(first[short], second[short]).mean() > _MOSTLY_CLOSED else None


def lacks_locality(network: Network) -> bool:
    """Whether a vertex's neighbours are hardly likelier to be joined than any two vertices are."""
    first, second, _ = _wedges(network, np.random.default_rng(0), _SAMPLED_WEDGES)
    by_chance = 2 * network.m / network.n**2
    return len(first) > 0 and network.has_edges(first, second).mean() < by_chance + _FEW_CLOSED


def crowding(network: Network, x: Floats, reach: float) -> Floats:
    """For each vertex, how far others without an edge to it have come inside its reach."""
    ranks = list(range(1, min(network.n, _NEAREST) + 1))
    lengths, nearest = KDTree(x).query(x, ranks, distance_upper_bound=reach)
    owner, rank = np.nonzero((lengths < reach) & (nearest != np.arange(len(x))[:, None]))
    missing = ~network.has_edges(owner, nearest[owner, rank])
    return np.sqrt(np.bincount(owner, (reach - lengths[owner, rank]) ** 2 * missing, network.n))


def free_of_overlap(network: Network, x: Floats) -> bool:
    """Whether non-edges show that no part of the layout lies folded onto another."""
    reach = reach_of(network)
    return (
        reach is not None and int(np.count_nonzero(crowding(network, x, _DEEP * reach))) < _OVERLAP
    )


def _nearby_pairs(network: Network, budget: Budget) -> tuple[Ints, Floats]:
    """Random pairs a few hops apart, the nearer the likelier, and their shortest paths."""
    rng, graph = budget.rng, network.paths
    sample = csgraph.dijkstra(graph, indices=rng.integers(network.n, size=_RADIUS_SAMPLES))
    farthest = np.sort(sample, axis=1)[:, min(_NEIGHBOURHOOD, network.n - 1)]
    radius = min(float(np.median(farthest)), _MOST_RADIUS)
    found, lengths = [np.empty((0, 2), dtype=np.intp)], [np.empty(0)]
    for sources in np.array_split(np.arange(network.n), network.n**2 // _PATH_TABLE + 1):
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
    kept = rng.random(len(path)) * odds.sum() < _PAIRS_PER_VERTEX * network.n * odds
    return pairs[kept], path[kept]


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
    one, other = network.triangles(edge)
    detours = network.upper[one] + network.upper[other]
    return bool((detours < network.lower[edge] - _BROKEN * tolerance).any())
