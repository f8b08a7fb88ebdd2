"""Uniquely determined parts of a graph, grown from cliques by trilateration and gluing."""

import numpy as np

from dgcycle._support import Floats, Ints
from dgcycle.diagnostics._rigidity._hyperplanes import Precision, held, spans
from dgcycle.graph._adjacency import adjacency, neighbours
from dgcycle.solvers import Deadline

_SEEDS = 3000
_WAVE = 20_000  # vertices examined at a time


class Parts:
    """Sets of vertices whose shape the edges fix, up to congruence.

    With coordinates `x`, each step is checked on them; without, positions are generic.
    """

    def __init__(
        self,
        n: int,
        edges: Ints,
        dim: int,
        deadline: Deadline,
        geometry: tuple[Floats, Precision] | None = None,
    ) -> None:
        self._graph = adjacency(n, edges)
        self._dim, self._deadline, self._geometry = dim, deadline, geometry
        self._parts: dict[int, Ints] = {}
        self._owner = np.full(n, -1)  # the largest part that holds each vertex
        self._owner_size = np.zeros(n, dtype=int)
        self._inside = np.zeros(n, dtype=bool)
        self._made = 0

    def largest_first(self) -> list[Ints]:
        return sorted(self._parts.values(), key=len, reverse=True)

    def cover(self) -> None:
        """Grow parts from cliques until the vertices, or the allowance of seeds, run out."""
        tried = 0
        for vertex in np.argsort(-np.diff(self._graph.indptr), kind="stable").tolist():
            if self._owner_size[vertex] > self._dim:
                continue
            self.grow(self._clique_at(vertex))
            tried += 1
            if tried >= _SEEDS or self._deadline.expired:
                return

    def grow(self, seed: Ints) -> Ints:
        """Record and return all that a determined set of vertices determines."""
        inside, members, frontier = self._inside, [seed], seed
        inside[seed] = True
        shared: dict[int, list[Ints]] = {}
        while frontier.size:
            for other in self._overlaps(frontier, shared):
                fresh = other[~inside[other]]
                inside[fresh] = True
                # The other part is already closed, so only the smaller side needs a second look.
                smaller = members if sum(map(len, members)) < len(fresh) else [frontier, fresh]
                frontier = np.concatenate(smaller)
                members.append(fresh)
            if self._deadline.expired:
                break
            reached = neighbours(self._graph, frontier)[1]
            waiting = np.unique(reached[~inside[reached]])
            waves = [self._placed(waiting[i : i + _WAVE]) for i in range(0, len(waiting), _WAVE)]
            frontier = np.concatenate([waiting[:0], *waves])
            inside[frontier] = True
            members.append(frontier)
        part = np.sort(np.concatenate(members))
        inside[part] = False
        won = part[self._owner_size[part] <= len(part)]
        self._owner[won], self._owner_size[won] = self._made, len(part)
        self._parts[self._made] = part
        self._made += 1
        return part

    def _overlaps(self, added: Ints, shared: dict[int, list[Ints]]) -> list[Ints]:
        """Remove and return the parts that the growing one now holds K + 1 vertices of."""
        added = added[self._owner_size[added] > self._dim]
        glued = []
        for number in np.unique(self._owner[added]).tolist():
            if (other := self._parts.get(number)) is None:
                continue
            shared.setdefault(number, []).append(added[self._owner[added] == number])
            common = np.unique(np.concatenate(shared[number]))
            if len(other) < 1000:
                common = other[self._inside[other]]
            if len(common) > self._dim and (
                self._geometry is None or spans(self._geometry[0][common], self._geometry[1])
            ):
                glued.append(self._parts.pop(number))
        return glued

    def _placed(self, waiting: Ints) -> Ints:
        rows, others = neighbours(self._graph, waiting)
        known = self._inside[others]
        exact = self._geometry is not None and self._geometry[1].exact
        ready = np.bincount(rows[known], minlength=len(waiting)) > (1 if exact else self._dim)
        if self._geometry is None or not ready.any():
            return waiting[ready]
        known &= ready[rows]
        x, precision = self._geometry
        rows = (np.cumsum(ready) - 1)[rows[known]]
        return waiting[ready][held(x, waiting[ready], rows, others[known], precision)]

    def _clique_at(self, vertex: int) -> Ints:
        """A maximal clique, chosen greedily."""
        clique = [vertex]
        common = np.sort(neighbours(self._graph, np.array(clique))[1])
        while common.size:
            tried = common[:64]
            rows, others = neighbours(self._graph, tried)
            self._inside[common] = True
            also = self._inside[others]
            self._inside[common] = False
            best = np.bincount(rows[also], minlength=len(tried)).argmax()
            clique.append(int(tried[best]))
            common = others[also & (rows == best)]
        return np.array(clique)
