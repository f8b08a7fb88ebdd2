"""Uniqueness for K = 1, by listing realizations: Liberti, Lavor and Maculan's branch-and-prune.

Generic theory is of no use on a line: whole lengths, or a long cycle and any tolerance, give
equal sums, and with them more realizations.
"""

import heapq

import numpy as np

from dgcycle._util._support import Floats, Mask
from dgcycle.diagnostics._rigidity._hyperplanes import Precision
from dgcycle.diagnostics._rigidity._pieces import Piece
from dgcycle.graph._adjacency import adjacency
from dgcycle.solvers import Deadline

_MOST_ENTRIES = 8_000_000


def fixed_on_line(
    piece: Piece, x: Floats, precision: Precision, deadline: Deadline
) -> tuple[Mask, Floats | None]:
    """The free vertices that all realizations agree on, and a second realization if seen.

    Vertices are placed one by one, both ways. If the list outgrows memory, those placed so far
    are still judged soundly: the edges not yet used can only remove realizations.
    """
    points, size = x[piece.vertices, 0], len(piece.vertices)
    graph = adjacency(size, piece.edges)
    around = np.split(graph.indices, graph.indptr[1:-1])
    placed = np.arange(size) >= piece.free
    depth = np.zeros(size, dtype=int)  # how many edges' errors add up in a position
    known = (graph.sign() @ placed.astype(int)).tolist()
    queue = [(-known[vertex], 0, vertex) for vertex in range(piece.free) if known[vertex]]
    heapq.heapify(queue)
    table = points[None].copy()
    while queue and table.size <= _MOST_ENTRIES and not deadline.expired:
        vertex = heapq.heappop(queue)[2]
        if placed[vertex]:
            continue
        others = around[vertex][placed[around[vertex]]]
        others = others[np.argsort(depth[others], kind="stable")]
        lengths = np.abs(points[others] - points[vertex])
        depth[vertex] = depth[others[0]] + 1
        sides = [-1.0, 1.0] if lengths[0] > precision.slack / 4 else [1.0]
        places = table[:, others[0], None] + lengths[0] * np.array(sides)
        errors = np.abs(np.abs(places[..., None] - table[:, None, others]) - lengths)
        allowed = precision.slack / 2 * (depth[vertex] + depth[others] + 1)
        rows, side = np.nonzero((errors <= allowed).all(axis=2))
        if not np.array_equal(rows, np.arange(len(table))):
            table = table[rows]
        table[:, vertex] = places[rows, side]
        placed[vertex] = True
        for other in around[vertex][~placed[around[vertex]]].tolist():
            known[other] += 1
            heapq.heappush(queue, (-known[other], int(depth[vertex]), other))
    moved = np.abs(table - points) > precision.slack * (depth + 1)
    second = table[moved.sum(axis=1).argmax()] if placed.all() and moved.any() else None
    return (placed & ~moved.any(axis=0))[: piece.free], second
