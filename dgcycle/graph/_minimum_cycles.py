"""A cycle basis with the fewest edges in all, by Horton's greedy method.

Some minimum basis has only cycles made of one edge and two shortest paths from the cycle's
lowest vertex. They are tried from the shortest up, and kept when independent modulo 2.
"""

from collections.abc import Iterator

from dgcycle.errors import InputError
from dgcycle.graph._forest import Forest

MAX_VERTICES = 2_500
MAX_EDGES = 50_000


class _Span:
    """The span of the chosen cycles. A vector is an integer with one bit per chord."""

    def __init__(self, forest: Forest) -> None:
        self._edges = [0] * len(forest.edges)
        for bit, chord in enumerate(forest.chords.tolist()):
            self._edges[chord] = 1 << bit
        self._pivots = 0
        self._rows: dict[int, int] = {}

    def reduced(self, vector: int) -> int:
        """What is left of a vector modulo the span: zero exactly when it lies in it."""
        while pivots := vector & self._pivots:
            vector ^= self._rows[pivots.bit_length()]
        return vector

    def edge(self, edge: int) -> int:
        # Keeping the reduced form spares the next use the same work.
        vector = self._edges[edge] = self.reduced(self._edges[edge])
        return vector

    def extend(self, vector: int) -> bool:
        if vector := self.reduced(vector):
            self._rows[vector.bit_length()] = vector
            self._pivots |= 1 << (vector.bit_length() - 1)
        return bool(vector)


def minimum_cycles(forest: Forest) -> list[list[int]]:
    n, m = len(forest.parent), len(forest.edges)
    if n > MAX_VERTICES or m > MAX_EDGES:
        raise InputError(
            f"a minimum cycle basis takes at most {MAX_VERTICES:,} vertices and {MAX_EDGES:,} "
            f"edges, and this graph has {n:,} and {m:,}: the 'short' basis is nearly as sparse"
        )
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(n)]
    for edge, (u, v) in enumerate(forest.edges.tolist()):
        neighbours[u].append((v, edge))
        neighbours[v].append((u, edge))
    span = _Span(forest)
    roots = [u for u in range(n) if sum(v > u for v, _ in neighbours[u]) >= 2]
    searches = [_cycles_by_length(root, neighbours, span) for root in roots]
    cycles: list[list[int]] = []
    while len(cycles) < len(forest.chords):
        for search in searches:
            cycles += next(search, ())
    return cycles


def _cycles_by_length(
    root: int, neighbours: list[list[tuple[int, int]]], span: _Span
) -> Iterator[list[list[int]]]:
    """Yield the independent cycles of 2, 3, 4, ... edges whose lowest vertex is `root`."""
    parent = {root: root}

    def independent(closings: list[tuple[int, int, int]]) -> list[list[int]]:
        found = []
        for u, v, vector in closings:
            # Paths that meet below the root close a shorter cycle, which is in the span.
            if span.extend(vector):
                up, down = [u], [v]
                for path in (up, down):
                    while path[-1] != root:
                        path.append(parent[path[-1]])
                found.append(up + down[-2::-1])
        return found

    level = {root: 0}
    while level:
        following: dict[int, int] = {}
        closings = []
        for u, path in level.items():
            path = span.reduced(path)
            for v, edge in neighbours[u]:
                if v in following:
                    if vector := path ^ span.edge(edge) ^ following[v]:
                        closings.append((u, v, vector))
                elif v > root and v not in parent:
                    parent[v] = u
                    following[v] = path ^ span.edge(edge)
        yield independent(closings)
        level = {v: span.reduced(path) for v, path in following.items()}
        del closings, following  # every root's search is suspended at once
        yield independent(
            [
                (u, v, vector)
                for u, path in level.items()
                for v, edge in neighbours[u]
                if u < v and v in level and (vector := path ^ span.edge(edge) ^ level[v])
            ]
        )
