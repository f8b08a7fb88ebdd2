"""Patches that hang on a nearly flat seam, and so might be folded over it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Deadline
from dgcycle._util._geometry import excess, flattest_planes
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.diagnostics._uncertainty._adjustment import VISIBLE
from dgcycle.graph._arrays import component_of, groups, mask_of

_JITTERS = (1e-6, 0.3, 0.3, 0.6)  # each makes another tree of clusters
_EDGES_CLUSTERED = 20_000  # over all the trees; there is always one
_BATCH = 30_000  # arcs, so that temporaries stay in cache
_CROWDED = 60  # a degree, past which seams are allowed no wider
_LARGE = 0.2  # of the vertices; a smaller cluster is taken to be the lighter side
_REFINEMENTS = 2  # of a seam's plane
_WIDEST_SEAM = 4  # edges to movable vertices, in typical degrees per dimension; more never lie flat


_MOST_ROUNDS = 80  # geometric graphs end in about 50; a hub takes in one neighbour a round


class Fold(NamedTuple):
    """Some vertices at other positions, and what that adds to the cost before any refit."""

    vertices: Ints
    positions: Floats
    cost: float


class _Seams(NamedTuple):
    """The arcs that leave some clusters of one round."""

    cluster: Ints  # of each vertex
    names: Ints  # of the clusters
    owner: Ints  # of each arc, as a position in `names`
    arcs: Ints  # the edge's number, plus m if it is taken backwards


def folds(network: Network, x: Floats, limit: float, deadline: Deadline) -> Iterator[Fold]:
    """The clusters whose reflection adds at most `limit` to the weighted sum of squares."""
    batch: list[_Seams] = []
    for seams in _seams(network):
        deadline._check()
        batch.append(seams)
        if sum(len(some.arcs) for some in batch) > _BATCH:
            yield from _cheap_folds(network, x, batch, limit)
            batch = []
    if batch:
        yield from _cheap_folds(network, x, batch, limit)


def _seams(network: Network) -> Iterator[_Seams]:
    rng, seen = np.random.default_rng(0), np.empty(0)
    marks = rng.random(network.n)  # their sum tells one set of vertices from another
    widest = _WIDEST_SEAM * network.dim * min(np.median(network.degree), _CROWDED)
    for jitter in _JITTERS[: 1 + _EDGES_CLUSTERED // (network.m + 1)]:
        (first, second), arcs = network.edges.T, np.arange(network.m)
        for cluster, is_new in merges(network, rng, jitter):
            cut = np.flatnonzero(cluster[first] != cluster[second])
            first, second, arcs = first[cut], second[cut], arcs[cut]
            own, beyond = cluster[np.append(first, second)], np.append(second, first)
            tried = is_new & (np.bincount(own, network.movable[beyond], len(is_new)) <= widest)
            if network.m < _EDGES_CLUSTERED:
                sums = np.bincount(cluster, marks)
                tried &= ~np.isin(sums, seen)
                seen = np.append(seen, sums[tried])
            if len(seam := np.flatnonzero(tried[own])):
                names, owner = np.unique(own[seam], return_inverse=True)
                yield _Seams(cluster, names, owner, np.append(arcs, arcs + network.m)[seam])


def _cheap_folds(network: Network, x: Floats, batch: list[_Seams], limit: float) -> Iterator[Fold]:
    firsts = np.cumsum([0, *(len(seams.names) for seams in batch)])[:-1]
    owner = np.concatenate(
        [seams.owner + first for seams, first in zip(batch, firsts, strict=True)]
    )
    backwards, edge = np.divmod(np.concatenate([seams.arcs for seams in batch]), network.m)
    inner, outer = (
        x.T.take(network.edges[edge, end], axis=1) for end in (backwards, 1 - backwards)
    )
    centres, normals, costs = _best_planes(network, owner, edge, inner, outer)
    for (cluster, names, _, _), first in zip(batch, firsts, strict=True):
        cheap = np.flatnonzero(costs[first : first + len(names)] <= limit)
        members = np.flatnonzero(mask_of(network.n, names[cheap])[cluster])
        for number, rows in zip(first + cheap, groups(cluster[members]), strict=True):
            vertices: Ints = members[rows]
            normal = normals[:, number]
            if network.pinned is None and len(vertices) > _LARGE * network.n:
                vertices = _lighter_side(network, vertices, (x - centres[:, number]) @ normal)
            heights = (x[vertices] - centres[:, number]) @ normal
            if np.abs(heights).max(initial=0.0) > VISIBLE:
                yield Fold(vertices, x[vertices] - 2 * heights[:, None] * normal, costs[number])


def _lighter_side(network: Network, vertices: Ints, heights: Floats) -> Ints:
    """Without anchors, to mirror one side of a seam is the same as to mirror the other."""
    component = component_of(network.n, network.edges)
    others = np.setdiff1d(np.flatnonzero(component == component[vertices[0]]), vertices)
    return min(vertices, others, key=lambda side: np.abs(heights[side]).sum())


def _best_planes(
    network: Network, owner: Ints, edge: Ints, inner: Floats, outer: Floats
) -> tuple[Floats, Floats, Floats]:
    """An edge keeps its length if either of its ends lies in the mirror."""
    assert network.weights is not None
    count, weights = int(owner.max()) + 1, network.weights[edge]
    squares = ((inner - outer) ** 2).sum(axis=0) + VISIBLE**2
    bounds = network.lower[edge], network.upper[edge]
    before = excess(np.sqrt(squares), *bounds) ** 2
    best = np.zeros((len(inner), count)), np.zeros((len(inner), count)), np.full(count, np.inf)
    for hinges in outer, inner:
        levers = np.ones(len(edge))
        for _ in range(_REFINEMENTS + 1):
            centres, normals, _ = flattest_planes(owner, hinges, levers * weights / squares, count)
            at, across = centres.take(owner, axis=1), normals.take(owner, axis=1)
            inside, outside = (np.einsum("ka,ka->a", ends - at, across) for ends in (inner, outer))
            after = excess(np.sqrt(np.abs(squares + 4 * inside * outside)), *bounds) ** 2
            costs = np.bincount(owner, weights * (after - before), count)
            better = costs < best[2]
            for kept, found in zip(best, (centres, normals, costs), strict=True):
                kept[..., better] = found[..., better]
            hinges = np.where(np.abs(inside) < np.abs(outside), inner, outer)
            levers = np.maximum(inside**2, outside**2) + VISIBLE**2
    return best


def merges(
    network: Network, rng: np.random.Generator, jitter: float
) -> Iterator[tuple[Ints, Mask]]:
    """Each vertex's cluster, and which clusters are new, round by round.

    Two clusters merge when each is the other's closest, by the edges between them over the product
    of their degrees: the Paris algorithm. So what is loosely attached is merged last. The `jitter`
    in the edges' strengths breaks ties, and makes one tree differ from the next.
    """
    inner = network.edges[network.movable[network.edges].all(axis=1)]
    strengths = np.exp(jitter * rng.normal(size=len(inner)))
    links = csr_array((strengths, tuple(inner.T)), shape=(network.n, network.n))
    links, cluster, volumes = links + links.T, np.arange(network.n), network.degree.astype(float)
    for _ in range(_MOST_ROUNDS):
        if not links.nnz:
            return
        own, sizes = np.arange(len(volumes)), np.diff(links.indptr)
        rows, closeness = own.repeat(sizes), links.data / volumes[links.indices]
        tops = np.maximum.reduceat(closeness, links.indptr[:-1][sizes > 0])
        chosen, closest = closeness == tops.repeat(sizes[sizes > 0]), own.copy()
        closest[rows[chosen]] = links.indices[chosen]
        leader = np.where(closest[closest] == own, np.minimum(own, closest), own)
        merged = (np.cumsum(leader == own) - 1)[leader]
        cluster, volumes = merged[cluster], np.bincount(merged, volumes).astype(float, copy=False)
        yield cluster, np.bincount(merged) > 1
        first, second = merged[rows], merged[links.indices]
        apart, shape = first != second, (len(volumes), len(volumes))
        links = csr_array((links.data[apart], (first[apart], second[apart])), shape=shape)
    cluster = component_of(network.n, inner).astype(np.intp)
    yield cluster, np.bincount(cluster) > 1
