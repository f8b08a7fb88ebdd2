"""A basis of short cycles in near-linear time.

Edges are added in breadth-first order, and each is closed through edges that are already
there. Every cycle then holds an edge that no earlier one has, so they are independent.
"""

import numpy as np

from dgcycle.graph._forest import Forest

# How many edges a search for a way round may scan before it settles for the tree.
_SEARCH_BUDGET = 2000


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
