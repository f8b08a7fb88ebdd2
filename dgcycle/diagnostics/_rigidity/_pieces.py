"""What lies outside a determined core, cut into pieces that can be tested apart."""

from dataclasses import dataclass

import numpy as np

from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import component_of, distinct_pairs, groups, mask_of
from dgcycle.graph._frameworks import bracing, degrees_of_freedom

_PARTS_REDUCED = 30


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
