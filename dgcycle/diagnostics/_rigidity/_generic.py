"""What the graph alone says, for points in generic position."""

from dataclasses import dataclass

from dgcycle._util._support import Ints
from dgcycle.diagnostics._rigidity._pieces import hollowed, pieces_outside
from dgcycle.diagnostics._rigidity._rank_tests import RankTests
from dgcycle.diagnostics._rigidity._trilateration import Parts
from dgcycle.graph._arrays import component_of, mask_of, peel
from dgcycle.graph._decomposition import block_of_edges
from dgcycle.graph._frameworks import complete_rank
from dgcycle.solvers import Deadline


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
