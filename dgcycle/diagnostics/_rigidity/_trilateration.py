"""Uniquely determined parts, grown by trilateration and gluing, and the generic verdicts.

Eren, Goldenberg, Whiteley, Yang, Morse, Anderson and Belhumeur showed that trilateration keeps a
graph globally rigid.
"""

from dataclasses import dataclass

import numpy as np

from dgcycle._util._support import Floats, Ints
from dgcycle.diagnostics._rigidity._framework import Precision, held, spans
from dgcycle.diagnostics._rigidity._rank_tests import RankTests, hollowed, pieces_outside
from dgcycle.graph._arrays import adjacency, component_of, distinct, mask_of, neighbours, peel
from dgcycle.graph._forest import block_of_edges
from dgcycle.graph._frameworks import complete_rank
from dgcycle.solvers import Deadline

_SEEDS = 3000  # the best connected vertices come first, so later seeds seldom grow
_HUB = 256  # edges; fewer are read faster than they are avoided
_CLIQUE_CHOICES = 64  # any clique will do, so it need not be the largest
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
        self._degree = np.diff(self._graph.indptr)
        self._pairs: Ints | None = None
        self._placed_by_hubs: dict[bytes, Ints] = {}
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
        for vertex in np.argsort(-self._degree, kind="stable").tolist():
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
            frontier = self._next_wave(frontier, members)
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

    def _next_wave(self, frontier: Ints, members: list[Ints]) -> Ints:
        """The vertices that `frontier`, the last to join `members`, lets us place."""
        if not self._outnumbered(frontier, members):
            return self._placed(self._outside_next_to(frontier), members)
        # Thousands of small parts may share the same hubs: read those hubs' edges only once.
        part = np.concatenate(members)
        is_hub = self._degree[part] > max(_HUB, len(part))
        hubs, waiting = np.sort(part[is_hub]), self._outside_next_to(part[~is_hub])
        if (key := hubs.tobytes()) not in self._placed_by_hubs:
            self._inside[part[~is_hub]] = False
            self._placed_by_hubs[key] = self._placed(self._outside_next_to(hubs), [hubs])
            self._inside[part] = True
        waiting = distinct(np.append(waiting, self._placed_by_hubs[key]))
        return self._placed(waiting[~self._inside[waiting]], members)

    def _outnumbered(self, vertices: Ints, members: list[Ints]) -> bool:
        """Whether one of `vertices` is a hub, with more edges than there are `members`."""
        most = self._degree[vertices].max(initial=0)
        return bool(most > _HUB and most > sum(map(len, members)))

    def _outside_next_to(self, vertices: Ints) -> Ints:
        reached = neighbours(self._graph, vertices)[1]
        return distinct(reached[~self._inside[reached]])

    def _links(self, vertices: Ints, members: list[Ints]) -> tuple[Ints, Ints]:
        """As `neighbours`, but only those among `members`, which are marked as inside."""
        if self._outnumbered(vertices, members):
            n, part = len(self._degree), np.concatenate(members)
            if len(vertices) * len(part) < self._degree[vertices].sum():
                if self._pairs is None:
                    owners = np.arange(n, dtype=np.int64).repeat(self._degree)
                    self._pairs = np.sort(owners * n + self._graph.indices)
                asked = vertices[:, None] * np.int64(n) + part
                found = self._pairs.take(self._pairs.searchsorted(asked), mode="clip") == asked
                askers, columns = np.nonzero(found)
                return askers, part[columns]
        rows, others = neighbours(self._graph, vertices)
        known = self._inside[others]
        return rows[known], others[known]

    def _placed(self, waiting: Ints, members: list[Ints]) -> Ints:
        if len(waiting) > _WAVE:
            return np.concatenate(
                [self._placed(half, members) for half in np.array_split(waiting, 2)]
            )
        if not waiting.size:
            return waiting
        rows, others = self._links(waiting, members)
        exact = self._geometry is not None and self._geometry[1].exact
        ready = np.bincount(rows, minlength=len(waiting)) > (1 if exact else self._dim)
        if self._geometry is None or not ready.any():
            return waiting[ready]
        known = ready[rows]
        x, precision = self._geometry
        rows = (np.cumsum(ready) - 1)[rows[known]]
        return waiting[ready][held(x, waiting[ready], rows, others[known], precision)]

    def _clique_at(self, vertex: int) -> Ints:
        """A maximal clique, chosen greedily."""
        clique = [vertex]
        common = np.sort(neighbours(self._graph, np.array(clique))[1])
        while common.size:
            tried = common[:_CLIQUE_CHOICES]
            self._inside[common] = True
            rows, others = self._links(tried, [common])
            self._inside[common] = False
            best = np.bincount(rows, minlength=len(tried)).argmax()
            clique.append(int(tried[best]))
            common = others[rows == best]
        return np.array(clique)


@dataclass(frozen=True)
class Rigidity:
    """Each verdict is None where nothing decided it."""

    freedom: int | None
    rigid: bool | None
    globally_rigid: bool | None
    doubt: float = 0.0


def generic_rigidity(
    n: int, edges: Ints, dim: int, tests: RankTests, deadline: Deadline
) -> Rigidity:
    if n <= dim + 1:
        missing = complete_rank(n, dim) - len(edges)
        return Rigidity(missing, not missing, not missing)
    if dim == 1:
        gaps = int(component_of(n, edges).max())
        return Rigidity(gaps, not gaps, not gaps and not block_of_edges(n, edges).any())
    parts = Parts(n, edges, dim, deadline)
    parts.cover()
    largest, *others = parts.largest_first()
    core = mask_of(n, largest if len(largest) > dim else largest[:0])
    if core.all():
        return Rigidity(0, True, True)

    # No stress reaches a vertex with K edges or fewer, so each of its edges adds 1 to the rank.
    alive = peel(n, edges, dim, core)
    stressed = edges[alive[edges].all(axis=1)]
    rest, removed = hollowed(stressed, core, others, None, dim)
    rank = complete_rank(int(core.sum()), dim) + len(edges) - len(stressed) + dim * removed
    pieces = pieces_outside(core, rest)
    verdicts: list[bool | None] = [bool(alive.all()) and (bool(core.any()) or len(pieces) == 1)]
    rank_known, doubt = True, 0.0
    for piece in sorted(pieces, key=lambda piece: piece.free):
        if core.any() and piece.pinned <= dim:
            verdicts.append(False)
        if ranks := tests(piece):
            rank += ranks.rigidity
            doubt += ranks.doubt
            verdicts.append(ranks.unique)
        else:
            rank += min(len(piece.edges), piece.rigid_rank(dim))
            rank_known = False
            verdicts.append(None if len(piece.edges) > piece.rigid_rank(dim) else False)
    freedom = complete_rank(n, dim) - rank
    rigid = False if freedom else (rank_known or None)
    if not rank_known and rigid is None and block_of_edges(n, edges).any():
        rigid = False
    if rigid is False or False in verdicts:
        return Rigidity(freedom if rank_known else None, rigid, False, doubt)
    return Rigidity(0, True, True) if rank_known else Rigidity(None, None, None)
