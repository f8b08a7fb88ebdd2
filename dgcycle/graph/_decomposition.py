"""The paper's 1-decomposition."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dgcycle._util._support import Ints
from dgcycle.graph._arrays import component_of, groups
from dgcycle.graph._blocks import block_of_edges
from dgcycle.instance import Instance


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
