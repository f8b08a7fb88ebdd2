"""The incidence matrix, and signed bases of the cycle space, Horton's minimum one among them.

Some minimum basis has only cycles made of one edge and two shortest paths from the cycle's lowest
vertex. They are tried from the shortest up, and kept when independent modulo 2.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np
from scipy.sparse import csr_array

from dgcycle._util._arguments import one_of
from dgcycle._util._support import Ints, Mask
from dgcycle._util._wording import BASES
from dgcycle.errors import InputError
from dgcycle.graph._arrays import incidence
from dgcycle.graph._forest import Forest, spanning_forest
from dgcycle.instance import Instance

MAX_VERTICES = 2_500
MAX_EDGES = 50_000

# How many edges a search for a way round may scan before it settles for the tree.
_SEARCH_BUDGET = 2000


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


def incidence_matrix(instance: Instance) -> csr_array:
    """The sparse m×n matrix B for which ``B @ x`` is ``x[edges[:, 0]] - x[edges[:, 1]]``.

    Examples
    --------
    >>> path = Instance.from_edges([("a", "b", 1), ("b", "c", 1)], dim=1)
    >>> incidence_matrix(path).toarray()
    array([[ 1., -1.,  0.],
           [ 0.,  1., -1.]])
    """
    return incidence(instance.n, instance.edges)


def cycle_basis(instance: Instance, *, method: str = "short") -> csr_array:
    """A sparse matrix C of independent simple cycles, with ``C @ B == 0``.

    It has m − n + components rows and one column per edge. An entry is +1 where the cycle
    walks an edge from its first end to its second, and −1 where it walks it backwards.

    Parameters
    ----------
    instance : Instance
    method : {"short", "fundamental", "swapped", "minimum"}
        ``short`` closes each edge through nearby earlier ones, in near-linear time.
        ``fundamental`` closes each through a breadth-first tree, and ``swapped`` exchanges
        that tree's edges for as long as the basis shrinks. ``minimum`` has the fewest
        nonzeros, and takes at most 2,500 vertices and 50,000 edges.

    Examples
    --------
    >>> triangle = Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2)
    >>> cycle_basis(triangle).toarray()
    array([[ 1.,  1., -1.]])
    """
    one_of("basis", method, BASES)
    n, edges = instance.n, instance.edges
    forest = spanning_forest(n, edges)
    if method == "short":
        return _signed_rows(n, edges, short_cycles(forest))
    if method == "minimum":
        return _signed_rows(n, edges, minimum_cycles(forest))
    if method == "swapped":
        tree = spanning_forest(n, edges[swapped_tree(_fundamental(forest), forest.chords)])
        forest = Forest(edges, tree.order, tree.parent, tree.component)
    return _fundamental(forest)


def _fundamental(forest: Forest) -> csr_array:
    chords = forest.chords
    paths = forest.paths(*forest.edges[chords].T)
    own = csr_array((np.ones(len(chords)), (np.arange(len(chords)), chords)), shape=paths.shape)
    return own - paths


def _signed_rows(n: int, edges: Ints, cycles: list[list[int]]) -> csr_array:
    """Turn cycles, given as their vertices in order, into rows."""
    steps = chain.from_iterable(pairwise([*cycle, cycle[0]]) for cycle in cycles)
    tails, heads = np.fromiter(chain.from_iterable(steps), dtype=np.int64).reshape(-1, 2).T
    keys = edges.min(axis=1).astype(np.int64) * n + edges.max(axis=1)
    by_key = np.argsort(keys)
    wanted = np.minimum(tails, heads) * n + np.maximum(tails, heads)
    columns = by_key[np.searchsorted(keys[by_key], wanted)]
    signs = np.where(edges[columns, 0] == tails, 1.0, -1.0)
    rows = np.repeat(np.arange(len(cycles)), [len(cycle) for cycle in cycles])
    return csr_array((signs, (rows, columns)), shape=(len(cycles), len(edges)))


def swapped_tree(basis: csr_array, chords: Ints) -> Mask:
    """The edges of a spanning forest whose basis no single exchange makes smaller."""
    cycles = [set(row.tolist()) for row in np.split(basis.indices, basis.indptr[1:-1])]
    chord_of = chords.tolist()
    through: dict[int, set[int]] = defaultdict(set)
    for row, cycle in enumerate(cycles):
        for edge in cycle:
            through[edge].add(row)

    unsettled = set(through)
    while unsettled:
        sweep, unsettled = sorted(unsettled, key=lambda edge: (-len(through[edge]), edge)), set()
        for edge in sweep:
            unsettled.discard(edge)
            rows = sorted(through[edge])
            best = _best_exchange([cycles[row] for row in rows])
            if best is None:
                continue
            # The edge leaves the tree, so the other cycles through it go round by this one.
            pivot = rows.pop(best)
            chord_of[pivot] = edge
            for row in rows:
                unsettled |= cycles[row]
                cycles[row] ^= cycles[pivot]
            unsettled |= cycles[pivot]
            for other in cycles[pivot]:
                through[other].symmetric_difference_update(rows)
    in_tree = np.ones(basis.shape[1], dtype=bool)
    in_tree[chord_of] = False
    return in_tree


def _best_exchange(cycles: list[set[int]]) -> int | None:
    """Which of the cycles through one edge shortens the others most when added to them."""
    if len(cycles) < 2:
        return None
    lengths = np.array([len(cycle) for cycle in cycles])
    edges = np.fromiter(chain.from_iterable(cycles), dtype=np.intp)
    shared = np.add.reduceat(np.bincount(edges)[edges] - 1, np.cumsum(lengths) - lengths)
    gains = 2 * shared - lengths * (len(cycles) - 1)
    return int(gains.argmax()) if gains.max() > 0 else None


def short_cycles(forest: Forest) -> list[list[int]]:
    n = len(forest.parent)
    rank = np.empty(n, dtype=np.intp)
    rank[forest.order] = np.arange(n)
    earlier: list[set[int]] = [set() for _ in range(n)]
    for u, v in np.sort(rank[forest.edges[forest.chords]], axis=1).tolist():
        earlier[v].add(u)
    # From here on a vertex goes by its rank, so a parent is below its children.
    parent = rank[forest.parent[forest.order]].tolist()
    added: list[set[int]] = [set() for _ in range(n)]
    cycles = []
    for v, waiting in enumerate(earlier):
        joined = [parent[v]] if parent[v] != v else []
        for u in joined:
            added[u].add(v)
            added[v].add(u)
            for w in waiting & added[u]:
                cycles.append([v, u, w])
                joined.append(w)
                waiting.remove(w)
            if waiting and u == joined[-1]:
                w = waiting.pop()
                cycles.append(_nearby_path(added, w, v) or _tree_path(parent, w, v))
                joined.append(w)
    vertex = forest.order.tolist()
    return [[vertex[v] for v in cycle] for cycle in cycles]


def _nearby_path(added: list[set[int]], source: int, target: int) -> list[int] | None:
    came_from = {source: source}
    queue = [source]
    budget = _SEARCH_BUDGET
    for u in queue:
        if last := added[u] & added[target]:
            path = [target, min(last), u]
            while path[-1] != source:
                path.append(came_from[path[-1]])
            return path
        if len(added[u]) <= budget:
            budget -= len(added[u])
            for w in added[u]:
                if w not in came_from:
                    came_from[w] = u
                    queue.append(w)
    return None


def _tree_path(parent: list[int], source: int, target: int) -> list[int]:
    up, down = [source], [target]
    while up[-1] != down[-1]:
        deeper = up if up[-1] > down[-1] else down
        deeper.append(parent[deeper[-1]])
    return up + down[-2::-1]
