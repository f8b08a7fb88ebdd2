"""Graphs as arrays of vertex numbers: their matrices, components, and walks over them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dgcycle._util._support import Floats, Ints, Mask

_MANY_EDGES = 20_000
_CLUSTER_HOPS = 6  # a vertex that is further from every seed stays alone
_COUNTED_AT_ONCE = 4_000_000
_SORTED_UP_TO = 3000  # edges; on so few, one sort is quicker than SciPy's set-up


def link_matrix(n: int, first: Ints, second: Ints) -> csr_array:
    """The links as csgraph takes them, one way only."""
    ends = (first.astype(np.int32), second.astype(np.int32))
    return csr_array((np.ones(len(first)), ends), shape=(n, n))


def component_of(n: int, edges: Ints) -> Ints:
    """Number the connected components from 0."""
    if len(edges) > max(_MANY_EDGES, 8 * n):
        # A sample joins nearly everything, and few edges are then left between its pieces.
        piece = component_of(n, edges[:: len(edges) // (2 * n)])
        ends = piece.take(edges)
        between = ends[ends[:, 0] != ends[:, 1]]
        links = link_matrix(int(piece.max()) + 1, *between.T)
        return connected_components(links, directed=False)[1][piece]
    return connected_components(link_matrix(n, *edges.T), directed=False)[1]


def degrees(n: int, rows: Ints) -> Ints:
    """How often each vertex is in the rows. NumPy would copy all of a read-only array to count."""
    pieces = (
        np.array_split(rows, rows.size // _COUNTED_AT_ONCE + 1)
        if rows.size > _COUNTED_AT_ONCE
        else [rows]
    )
    return sum((np.bincount(piece.ravel(), minlength=n) for piece in pieces), np.zeros(n, np.intp))


def clusters(n: int, edges: Ints, members: Ints, size: int) -> Ints:
    """Number, from 1, connected clusters of about `size` of the `members`. Others get 0."""
    cluster = np.zeros(n, dtype=np.int32)
    cluster[members] = -1
    seeds = members[np.random.default_rng(0).random(len(members)) * size < 1]
    cluster[seeds] = np.arange(1, len(seeds) + 1)
    first, second = edges.T
    for _ in range(_CLUSTER_HOPS):
        one, other = cluster[first], cluster[second]
        for ends, own, across in (first, one, other), (second, other, one):
            joining = np.flatnonzero((own < 0) & (across > 0))
            cluster[ends[joining]] = across[joining]
        open_ = np.flatnonzero((one < 0) | (other < 0))
        first, second = first[open_], second[open_]
    left = np.flatnonzero(cluster < 0)
    cluster[left] = len(seeds) + 1 + np.arange(len(left))
    return cluster


def mask_of(n: int, vertices: Ints) -> Mask:
    mask = np.zeros(n, dtype=bool)
    mask[vertices] = True
    return mask


def distinct(values: Ints) -> Ints:
    """Sorted unique values; several times quicker than numpy.unique on short arrays."""
    ordered = np.sort(values)
    keep = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=keep[1:])
    return ordered[keep]


def pair_keys(n: int, pairs: Ints) -> Ints:
    first, second = pairs.T
    return np.minimum(first, second) * np.int64(n) + np.maximum(first, second)


def distinct_pairs(n: int, pairs: Ints) -> Ints:
    """Each unordered pair of two different vertices once, as rows."""
    apart = pairs[:, 0] != pairs[:, 1]
    return np.column_stack(np.divmod(distinct(pair_keys(n, pairs)[apart]), n))


def groups(labels: Ints) -> list[Ints]:
    """The positions that hold each distinct label, in order of label."""
    order = labels.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def group_medians(group: Ints, values: Floats) -> Floats:
    """Every group, from 0 up, must have a value."""
    counts = np.bincount(group)
    ranked, starts = values[np.lexsort((values, group))], counts.cumsum() - counts
    return (ranked[starts + (counts - 1) // 2] + ranked[starts + counts // 2]) / 2


class Arcs(NamedTuple):
    """The edges that leave some vertices; `owner` counts those vertices from 0, in order."""

    owner: Ints
    neighbour: Ints
    edge: Ints

    def where(self, keep: Mask) -> Arcs:
        rows = keep.nonzero()[0]
        return Arcs(self.owner[rows], self.neighbour[rows], self.edge[rows])


def adjacency(n: int, edges: Ints) -> csr_array:
    """The symmetric matrix that holds each edge's number plus one."""
    first, second = edges.T.astype(np.int32)
    numbers = np.arange(1, len(edges) + 1, dtype=np.int32)
    if len(edges) >= _SORTED_UP_TO:
        half = csr_array((numbers, (first, second)), shape=(n, n))
        if (whole := half + half.T.tocsr()).nnz == edges.size:  # else a pair is read both ways
            return whole
    rows, columns = np.concatenate([first, second]), np.concatenate([second, first])
    order = (rows * np.int64(n) + columns).argsort()
    starts = np.searchsorted(rows[order], np.arange(n + 1)).astype(np.int32)
    return csr_array((np.tile(numbers, 2)[order], columns[order], starts), shape=(n, n))


def weighted(graph: csr_array, values: Floats | Ints) -> csr_array:
    """An adjacency matrix with one value per edge, for scipy.sparse.csgraph."""
    return csr_array((values[graph.data - 1], graph.indices, graph.indptr), shape=graph.shape)


def incidence(n: int, edges: Ints) -> csr_array:
    """The matrix B for which ``B @ x`` is ``x[edges[:, 0]] - x[edges[:, 1]]``."""
    signs = np.empty(edges.shape)
    signs[:] = 1.0, -1.0
    rows = np.arange(0, edges.size + 1, 2, dtype=np.int32)
    return csr_array((signs.ravel(), edges.astype(np.int32).ravel(), rows), shape=(len(edges), n))


def ranges(begins: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Runs of consecutive numbers, one after another, and first the run that each is in."""
    numbers = (begins - counts.cumsum() + counts).repeat(counts)
    numbers += np.arange(len(numbers))
    return np.arange(len(begins)).repeat(counts), numbers


def rows_by_vertex(vertices: Ints) -> tuple[Ints, Ints]:
    """For rows of vertices: where each vertex's rows begin in the list, and that list."""
    count, arity = vertices.shape
    if count < _SORTED_UP_TO:
        owners, rows = np.divmod(distinct((vertices.T * count + np.arange(count)).ravel()), count)
        return np.append(0, np.bincount(owners).cumsum()), rows
    pattern = np.ones(vertices.size, bool), vertices.ravel(), np.arange(count + 1) * arity
    by_vertex = csr_array(pattern).tocsc()
    by_vertex.sum_duplicates()
    return by_vertex.indptr.astype(np.intp), by_vertex.indices


def arcs_at(graph: csr_array, vertices: Ints) -> Arcs:
    begin = graph.indptr[vertices].astype(np.intp)
    owner, slots = ranges(begin, graph.indptr[vertices + 1] - begin)
    return Arcs(owner, graph.indices[slots].astype(np.intp), graph.data[slots] - np.intp(1))


def neighbours(graph: csr_array, vertices: Ints) -> tuple[Ints, Ints]:
    """Every neighbour of `vertices`, after the position in `vertices` that it belongs to."""
    return arcs_at(graph, vertices)[:2]


def peel(n: int, edges: Ints, degree: int, keep: Mask) -> Mask:
    """What remains when vertices with at most `degree` edges go, again and again."""
    graph = adjacency(n, edges)
    left = np.diff(graph.indptr)
    alive = np.ones(n, dtype=bool)
    wave = np.flatnonzero((left <= degree) & ~keep)
    while wave.size:
        alive[wave] = False
        touched, counts = np.unique(neighbours(graph, wave)[1], return_counts=True)
        left[touched] -= counts
        wave = touched[alive[touched] & (left[touched] <= degree) & ~keep[touched]]
    return alive
