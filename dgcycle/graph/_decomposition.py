"""Biconnected blocks, and the paper's 1-decomposition."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.sparse.csgraph import connected_components

from dgcycle._util._support import Ints
from dgcycle.graph._arrays import component_of, groups, link_matrix
from dgcycle.graph._forest import Forest, spanning_forest
from dgcycle.instance import Instance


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
    isolated = np.flatnonzero(np.bincount(edges.ravel(), minlength=n) == 0)
    return parts + [Part("tree", vertex, isolated[:0]) for vertex in isolated[:, None]]
