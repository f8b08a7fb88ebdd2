"""Small whole-array graph operations that the checks share."""

import numpy as np
from scipy.sparse import csr_array

from dgcycle._support import Floats, Ints, Mask


def adjacency(n: int, edges: Ints, values: Floats | Ints | None = None) -> csr_array:
    """The symmetric matrix of a graph that has no repeated edge."""
    first, second = edges.T.astype(np.int32)
    data = np.ones(len(edges), dtype=np.int8) if values is None else values
    ends = np.concatenate([first, second]), np.concatenate([second, first])
    return csr_array((np.concatenate([data, data]), ends), shape=(n, n))


def neighbours(graph: csr_array, vertices: Ints) -> tuple[Ints, Ints]:
    """Every neighbour of `vertices`, after the position in `vertices` that it belongs to."""
    begin = graph.indptr[vertices]
    counts = graph.indptr[vertices + 1] - begin
    rows = np.repeat(np.arange(len(vertices)), counts)
    return rows, graph.indices[np.arange(len(rows)) + (begin - np.cumsum(counts) + counts)[rows]]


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
