"""The matrices of a graph that has no repeated edge, and walks over them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dgcycle._util._support import Floats, Ints, Mask

_SORTED_UP_TO = 3000  # edges; on so few, one sort is quicker than SciPy's set-up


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


def arcs_at(graph: csr_array, vertices: Ints) -> Arcs:
    begin = graph.indptr[vertices].astype(np.intp)
    counts = graph.indptr[vertices + 1] - begin
    slots = (begin - counts.cumsum() + counts).repeat(counts)
    slots += np.arange(len(slots))
    owner = np.arange(len(vertices)).repeat(counts)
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
