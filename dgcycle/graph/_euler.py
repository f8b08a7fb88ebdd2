"""Eulerian circuits, with the paper's 2-paths in place of parallel edges."""

from dataclasses import dataclass

import numpy as np

from dgcycle._util._support import Ints, Mask
from dgcycle.graph._arrays import degrees
from dgcycle.graph._forest import spanning_forest
from dgcycle.instance import Instance


@dataclass(frozen=True, eq=False)
class Circuit:
    """A closed walk that takes every edge of one component once, and some 2-paths.

    Arc ``a`` goes from ``vertices[a]`` to ``vertices[a + 1]``. The 2-path that doubles edge
    ``e`` runs through a new vertex, numbered ``n + e``.
    """

    vertices: Ints
    """The vertices in walking order. The last is the first again."""
    edges: Ints
    """The edge that each arc takes, or that its 2-path doubles."""
    signs: Ints
    """+1 where an arc heads from its edge's first end to the second, and −1 otherwise."""
    added: Mask
    """Which arcs are halves of a 2-path."""


def eulerian_circuits(instance: Instance) -> list[Circuit]:
    """One Eulerian circuit for each component that has an edge, in linear time.

    Degrees are made even by doubling the edges of a spanning tree that have an odd number of
    odd vertices on each side.

    Examples
    --------
    >>> segment = Instance.from_edges([("a", "b", 1.0)], dim=2)
    >>> eulerian_circuits(segment)[0].vertices
    array([0, 1, 2, 0])
    """
    n, m, edges = instance.n, instance.m, instance.edges
    forest = spanning_forest(n, edges)
    degree = degrees(n, edges)
    doubled = forest.parent_edge[forest.over_subtrees(degree) % 2 == 1]
    origin = np.concatenate([np.arange(m), doubled, doubled])
    arcs = edges[origin]
    arcs[m : m + len(doubled), 1] = arcs[m + len(doubled) :, 0] = n + doubled

    # Step 2a walks arc a forwards and step 2a + 1 walks it backwards.
    tails = arcs.ravel()
    leaving: list[list[int]] = [[] for _ in range(n + m)]
    for step, tail in reversed(list(enumerate(tails.tolist()))):
        leaving[tail].append(step)
    heads = arcs[:, ::-1].ravel().tolist()
    used = [False] * len(arcs)
    circuits = []
    for root in np.flatnonzero((forest.depth == 0) & (degree > 0)).tolist():
        steps = np.array(_closed_walk(root, leaving, heads, used))
        circuits.append(
            Circuit(
                vertices=np.append(tails[steps], root),
                edges=origin[steps // 2],
                signs=1 - 2 * (steps % 2),
                added=steps // 2 >= m,
            )
        )
    return circuits


def _closed_walk(
    root: int, leaving: list[list[int]], heads: list[int], used: list[bool]
) -> list[int]:
    """Hierholzer's method: walk until stuck, then back up to a vertex with arcs left."""
    trail: list[int] = []
    finished = []
    while True:
        options = leaving[heads[trail[-1]] if trail else root]
        if options:
            step = options.pop()
            if not used[step // 2]:
                used[step // 2] = True
                trail.append(step)
        elif trail:
            finished.append(trail.pop())
        else:
            return finished[::-1]
