"""Biconnected blocks by Tarjan and Vishkin's method, which needs no depth-first search."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from dgcycle._util._support import Ints
from dgcycle.graph._arrays import link_matrix
from dgcycle.graph._forest import Forest, spanning_forest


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
