"""Generic rigidity of the pieces outside a core, by the ranks of rigidity and stress matrices.

Both are taken at random points over a prime field. The first decides local rigidity (Asimow and
Roth). A graph is generically globally rigid exactly when a random stress matrix has a kernel of
dimension K + 1 (Connelly; Gortler, Healy and Thurston). Any other realization lies in that kernel,
so a vertex at which every kernel vector vanishes cannot move.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import (
    adjacency,
    component_of,
    distinct_pairs,
    groups,
    mask_of,
    neighbours,
)
from dgcycle.graph._frameworks import bracing, degrees_of_freedom
from dgcycle.solvers import Deadline

_PARTS_REDUCED = 30

_MOST_WORK = 6e9  # coordinates² × edges, for one piece
_ALL_WORK = 3 * _MOST_WORK
_CLUSTER_TRIALS = 12


PRIME = 2**31 - 1  # a product of two residues fits in 63 bits


@dataclass(frozen=True)
class Piece:
    """A graph whose first `free` vertices may move, and whose others are pinned."""

    vertices: Ints
    free: int
    edges: Ints
    """Positions in `vertices`. No edge joins two pinned vertices."""

    @property
    def pinned(self) -> int:
        return len(self.vertices) - self.free

    def rigid_rank(self, dim: int) -> int:
        """The rank of the rigidity matrix when the piece and its pins form one rigid body."""
        return degrees_of_freedom(len(self.vertices), dim, self.pinned)

    def only(self, kept: Mask) -> "Piece":
        """The piece on the `kept` ones of its free vertices."""
        kept = np.append(kept, np.ones(self.pinned, dtype=bool))
        edges = self.vertices[self.edges[kept[self.edges].all(axis=1)]]
        return piece_of(self.vertices[: self.free][kept[: self.free]], edges)


def piece_of(free: Ints, edges: Ints) -> Piece:
    vertices = np.append(free, np.setdiff1d(edges, free))
    order = np.argsort(vertices)
    return Piece(vertices, len(free), order[np.searchsorted(vertices[order], edges)])


def pieces_outside(core: Mask, edges: Ints) -> list[Piece]:
    """The components that removing the core leaves, each pinned where it meets the core."""
    edges = edges[~core[edges].all(axis=1)]
    component = component_of(len(core), edges[~core[edges].any(axis=1)])
    outer_end = np.where(core[edges[:, 0]], edges[:, 1], edges[:, 0])
    own_edges = (edges[rows] for rows in groups(component[outer_end]))
    return [piece_of(np.unique(own[~core[own]]), own) for own in own_edges]


def hollowed(
    edges: Ints, core: Mask, parts: list[Ints], x: Floats | None, dim: int
) -> tuple[Ints, int]:
    """Replace each large part by a braced shell of the vertices where it meets the rest.

    Returns the edges outside the core, and how many vertices went.
    """
    n, removed = len(core), 0
    edges = edges[~core[edges].all(axis=1)]
    for part in parts[:_PARTS_REDUCED]:
        inside = mask_of(n, part) & mask_of(n, edges)
        members = np.flatnonzero(inside)
        if (inside & ~core).sum() < 4 * (dim + 1):
            continue
        edges = edges[~inside[edges].all(axis=1)]
        hubs = bracing(members, None if x is None else x[members], dim + 1)[0]
        shell = np.flatnonzero(inside & (mask_of(n, edges) | core | mask_of(n, hubs)))
        braces = bracing(shell, None if x is None else x[shell], dim + 1)[1]
        edges = distinct_pairs(n, np.vstack([edges, braces[~core[braces].all(axis=1)]]))
        removed += len(members) - len(shell)
    return edges, removed


class Ranks(NamedTuple):
    rigidity: int
    stress: int
    kernel: Ints
    """Random vectors from the stress matrix's kernel, one row per free vertex."""
    unique: bool
    """Whether the piece and its pins are globally rigid. True is certain."""
    doubt: float
    """A bound on the chance that a rank came out too low."""


class RankTests:
    """Runs the tests within an allowance of work, and remembers their answers."""

    def __init__(self, dim: int, rng: np.random.Generator, deadline: Deadline) -> None:
        self._dim, self._rng, self._deadline = dim, rng, deadline
        self._known: dict[tuple[int, int, bytes], Ranks] = {}
        self._work = 0.0

    def __call__(self, piece: Piece) -> Ranks | None:
        """None when the piece is too large, or time has run out."""
        key = piece.free, piece.pinned, piece.edges.tobytes()
        if key in self._known:
            return self._known[key]
        coordinates = self._dim * piece.free
        work = float(coordinates) ** 2 * len(piece.edges)
        if work > _MOST_WORK or self._work + work > _ALL_WORK or self._deadline.expired:
            return None
        self._work += work
        best = self._trial(piece)
        if not best.unique:
            # Schwartz–Zippel: the minors have degree at most r, and r times the stress rank.
            doubt = min(coordinates, len(piece.edges)) * (piece.free + 1) / PRIME
            if work < _MOST_WORK / 20:
                best = max(best, self._trial(piece), key=lambda ranks: ranks[:2])
                doubt *= doubt
            best = best._replace(doubt=doubt)
        self._known[key] = best
        return best

    def fixed(self, piece: Piece) -> Piece | None:
        """A globally rigid part of the piece: one that holds the pins, or else a large one."""
        while len(piece.edges) and (ranks := self(piece)):
            if ranks.unique:
                return piece
            kept = ~ranks.kernel.any(axis=1) if piece.pinned else self._cluster(piece, ranks.kernel)
            if kept.all():
                return None
            piece = piece.only(np.asarray(kept))
        return None

    def _trial(self, piece: Piece) -> Ranks:
        dim, free, size = self._dim, piece.free, len(piece.vertices)
        # A banded order keeps the elimination sparse.
        place = np.argsort(reverse_cuthill_mckee(adjacency(size, piece.edges), True))
        edges = piece.edges[np.argsort(place[piece.edges].max(axis=1), kind="stable")]
        first, second = edges.T
        points = self._rng.integers(PRIME, size=(size, dim))
        slot = np.append(np.argsort(np.argsort(place[:free])), np.full(piece.pinned, free))
        forces = np.zeros((free + 1, dim, len(edges)), dtype=np.int64)
        forces[slot[first], :, np.arange(len(edges))] = points[first] - points[second]
        forces[slot[second], :, np.arange(len(edges))] = points[second] - points[first]
        rigidity, stress = null_vectors(forces[:free].reshape(free * dim, len(edges)), 1, self._rng)

        matrix = np.zeros((size, free + 1), dtype=np.int64)
        for here, there in ((first, second), (second, first)):
            np.add.at(matrix, (here, slot[here]), stress[:, 0])
            np.add.at(matrix, (there, slot[here]), -stress[:, 0])
        stress_rank, kernel = null_vectors(matrix[:, :free], dim + 3, self._rng)
        # Affine functions that vanish on the pins are always in the kernel.
        trivial = max(0, dim + 1 - piece.pinned)
        unique = rigidity == piece.rigid_rank(dim) and stress_rank >= free - trivial
        return Ranks(rigidity, stress_rank, kernel[slot[:free]], unique, 0.0)

    def _cluster(self, piece: Piece, kernel: Ints) -> Mask:
        """The most vertices that the kernel moves as one affine body."""
        graph = adjacency(piece.free, piece.edges)
        best = np.zeros(piece.free, dtype=bool)
        for vertex in self._rng.permutation(piece.free)[:_CLUSTER_TRIALS, None]:
            around = self._rng.permutation(neighbours(graph, vertex)[1])
            frame = kernel[np.append(vertex, around[: self._dim])]
            rank, normal = null_vectors(frame, 1, self._rng)
            if rank > self._dim:
                best = max(best, (kernel * normal.T % PRIME).sum(axis=1) % PRIME == 0, key=np.sum)
        return best


def null_vectors(matrix: Ints, count: int, rng: np.random.Generator) -> tuple[int, Ints]:
    """The rank of a matrix, and `count` uniformly random columns from its null space."""
    rows = np.ascontiguousarray(matrix % PRIME, dtype=np.int64)
    waiting = np.ones(len(rows), dtype=bool)
    pivots = []
    for column in range(rows.shape[1]):
        holders = np.flatnonzero(waiting & (rows[:, column] != 0))
        if not holders.size:
            continue
        row, below = holders[0], holders[1:]
        waiting[row] = False
        pivots.append((row, column))
        span = slice(column, np.flatnonzero(rows[row])[-1] + 1)
        rows[row, span] = rows[row, span] * pow(int(rows[row, column]), -1, PRIME) % PRIME
        block = rows[below, span]
        block -= block[:, :1] * rows[row, span]
        block -= block // PRIME * PRIME  # several times faster than %
        rows[below, span] = block
    vectors = rng.integers(PRIME, size=(rows.shape[1], count))
    for row, column in reversed(pivots):
        later = np.flatnonzero(rows[row])[1:]
        vectors[column] = -(rows[row, later, None] * vectors[later] % PRIME).sum(axis=0) % PRIME
    return len(pivots), vectors
