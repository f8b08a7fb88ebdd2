"""Spanning forests and sums along them, biconnected blocks, and the paper's 1-decomposition."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import component_of, degrees, groups, link_matrix
from dgcycle.instance import Instance


@dataclass(frozen=True)
class Forest:
    """One tree for each component."""

    edges: Ints
    order: Ints
    """The vertices, level by level. The children of a vertex are next to each other."""
    parent: Ints
    """A root is its own parent."""
    component: Ints

    @cached_property
    def parent_edge(self) -> Ints:
        """The edge from each vertex to its parent; −1 at a root."""
        parent_edge = np.full(len(self.parent), -1)
        for child, other in (self.edges.T, self.edges.T[::-1]):
            rows = np.flatnonzero(self.parent[child] == other)
            parent_edge[child[rows]] = rows
        return parent_edge

    @cached_property
    def children(self) -> Ints:
        """Every vertex but the roots."""
        return np.flatnonzero(self.parent != np.arange(len(self.parent)))

    @cached_property
    def chords(self) -> Ints:
        """The edges outside the forest."""
        outside = np.ones(len(self.edges), dtype=bool)
        outside[self.parent_edge[self.children]] = False
        return np.flatnonzero(outside)

    @cached_property
    def upward_sign(self) -> Ints:
        """+1 where a vertex is the first end of its parent edge, −1 if the second, 0 at a root."""
        sign = np.zeros(len(self.parent), dtype=np.intp)
        first = self.edges[self.parent_edge[self.children], 0]
        sign[self.children] = np.where(first == self.children, 1, -1)
        return sign

    @cached_property
    def depth(self) -> Ints:
        return self.from_root(np.abs(self.upward_sign))

    def from_root(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each vertex, the sum of `values` over itself and its ancestors."""
        sums = values.copy()
        for below, above in self._jumps():
            sums[below] += sums[above]
        return sums

    def over_subtrees(self, values: NDArray[Any], combine: np.ufunc = np.add) -> NDArray[Any]:
        """For each vertex, `values` combined over itself and its descendants."""
        totals = values.copy()
        for below, above in self._jumps():
            combine.at(totals, above, totals[below])
        return totals

    def positions(self, y: Floats) -> Floats:
        """Points, with the roots at the origin, that have the vectors `y` on the tree edges."""
        steps = np.zeros((len(self.parent), y.shape[1]))
        children = self.children
        steps[children] = self.upward_sign[children, None] * y[self.parent_edge[children]]
        return self.from_root(steps)

    def paths(self, sources: Ints, targets: Ints) -> csr_array:
        """One signed row per pair of vertices, such that ``row @ y`` is x[source] − x[target]."""
        shape = (len(sources), len(self.edges))
        row = np.arange(len(sources))
        rows, columns, signs = [row[:0]], [row[:0]], [row[:0]]
        while (apart := sources != targets).any():
            row, sources, targets = row[apart], sources[apart], targets[apart]
            source_is_deeper = self.depth[sources] >= self.depth[targets]
            climber = np.where(source_is_deeper, sources, targets)
            rows.append(row)
            columns.append(self.parent_edge[climber])
            signs.append(np.where(source_is_deeper, 1, -1) * self.upward_sign[climber])
            sources = np.where(source_is_deeper, self.parent[sources], sources)
            targets = np.where(source_is_deeper, targets, self.parent[targets])
        places = (np.concatenate(rows), np.concatenate(columns))
        return csr_array((np.concatenate(signs).astype(float), places), shape=shape)

    def _jumps(self) -> Iterator[tuple[Ints, Ints]]:
        """Vertices and their ancestors 1, 2, 4, ... levels up, for as long as any has one."""
        ancestor = np.full(len(self.parent), -1)
        below = self.children
        above = self.parent[below]
        while len(below):
            yield below, above
            ancestor[below] = above
            further = ancestor[above]
            ancestor[below] = -1
            below, above = below[further >= 0], further[further >= 0]


def centred(x: Floats, component: Ints) -> Floats:
    """Move the centroid of each component to the origin."""
    sums = np.zeros((component.max() + 1, x.shape[1]))
    np.add.at(sums, component, x)
    return x - (sums / np.bincount(component)[:, None])[component]


def spanning_forest(n: int, edges: Ints, *, preferred: Ints | None = None) -> Forest:
    """Grow each tree from a `preferred` vertex if it has one, else from one of highest degree."""
    first, second = edges.T
    component = component_of(n, edges)
    count = int(component.max()) + 1
    merit = degrees(n, edges)
    if preferred is not None:
        merit[preferred] += 2 * len(edges) + 1
    best = np.zeros(count, dtype=np.int64)
    np.maximum.at(best, component, merit * np.int64(n) + np.arange(n)[::-1])
    roots = n - 1 - best % n
    # One search from an extra vertex n reaches every component.
    links = link_matrix(n + 1, np.append(first, np.full(count, n)), np.append(second, roots))
    order, parent = breadth_first_order(links, n, directed=False)
    parent[roots] = roots
    return Forest(edges, order[1:].astype(np.intp), parent[:n].astype(np.intp), component)


def block_of_edges(n: int, edges: Ints) -> Ints:
    """Number each edge's biconnected block, from 0 with no gaps. A bridge is its own block."""
    if not len(edges):
        return np.empty(0, dtype=np.intp)
    forest = spanning_forest(n, edges)
    parent = forest.parent
    first, second = edges.T
    # A breadth-first tree has no edge from a vertex to an ancestor other than its parent.
    second_is_child = parent[second] == first
    crossing = ~second_is_child & (parent[first] != second)
    left, right = first[crossing], second[crossing]

    size = forest.over_subtrees(np.ones(n, dtype=np.intp))
    rank = _preorder(forest, size)
    lowest, highest = rank.copy(), rank.copy()
    for here, there in ((left, rank[right]), (right, rank[left])):
        np.minimum.at(lowest, here, there)
        np.maximum.at(highest, here, there)
    lowest = forest.over_subtrees(lowest, np.minimum)
    highest = forest.over_subtrees(highest, np.maximum)
    escaping = np.flatnonzero((lowest < rank[parent]) | (highest >= (rank + size)[parent]))

    # A vertex stands for the edge to its parent. Linked ones lie on a common cycle.
    links = link_matrix(n, np.append(left, escaping), np.append(right, parent[escaping]))
    group = connected_components(links, directed=False)[1]
    block = group[np.where(second_is_child, second, first)]
    return (np.cumsum(np.bincount(block) > 0) - 1)[block]


def _preorder(forest: Forest, size: Ints) -> Ints:
    """Rank the vertices of each tree so that every subtree is a range that starts at its top."""
    order = forest.order[len(size) - len(forest.children) :]
    before = np.cumsum(size[order]) - size[order]
    eldest = np.diff(forest.parent[order], prepend=-1) != 0
    step = np.zeros_like(size)
    step[order] = 1 + before - before[eldest][np.cumsum(eldest) - 1]
    return forest.from_root(step)


@dataclass(frozen=True, eq=False)
class Part:
    """A biconnected block or a tree."""

    kind: Literal["biconnected", "tree"]
    vertices: Ints
    """Positions in ``instance.labels``, in increasing order."""
    edges: Ints
    """Rows of ``instance.edges``, in increasing order."""


def one_decomposition(instance: Instance) -> list[Part]:
    """Split the graph into biconnected blocks and the largest trees between them.

    Every edge is in one part, and two parts share at most one vertex, a cut vertex. The parts
    can therefore be realized apart and then joined. Blocks come first, and an isolated vertex
    is a tree with no edge.

    Examples
    --------
    >>> kite = Instance([[0, 1], [1, 2], [0, 2], [2, 3], [3, 4]], [1.0] * 5, dim=2)
    >>> [(part.kind, part.vertices.tolist()) for part in one_decomposition(kite)]
    [('biconnected', [0, 1, 2]), ('tree', [2, 3, 4])]
    """
    n, edges = instance.n, instance.edges
    block = block_of_edges(n, edges)
    bridge = np.bincount(block)[block] == 1
    tree = component_of(n, edges[bridge])
    part = np.where(bridge, instance.m + tree[edges[:, 0]], block)
    parts = [
        Part("tree" if bridge[rows[0]] else "biconnected", np.unique(edges[rows]), rows)
        for rows in groups(part)
    ]
    isolated = np.flatnonzero(degrees(n, edges) == 0)
    return parts + [Part("tree", vertex, isolated[:0]) for vertex in isolated[:, None]]
