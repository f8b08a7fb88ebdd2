"""The joints that the distances are shown to fix, in the realization at hand."""

import numpy as np

from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.diagnostics._rigidity._degeneracy import suspects
from dgcycle.diagnostics._rigidity._framework import Framework
from dgcycle.diagnostics._rigidity._hyperplanes import heights_above, spans
from dgcycle.diagnostics._rigidity._line_enumeration import fixed_on_line
from dgcycle.diagnostics._rigidity._pieces import Piece, hollowed, pieces_outside
from dgcycle.diagnostics._rigidity._rank_tests import RankTests
from dgcycle.diagnostics._rigidity._trilateration import Parts
from dgcycle.graph._adjacency import peel
from dgcycle.graph._arrays import mask_of
from dgcycle.graph._blocks import block_of_edges
from dgcycle.solvers import Deadline

_ROUNDS = 8


class Determination:
    """Grows a core by cheap steps, then by exact tests on the pieces that are left."""

    def __init__(
        self, frame: Framework, tests: RankTests, rng: np.random.Generator, deadline: Deadline
    ) -> None:
        self._frame, self._tests, self._rng, self._deadline = frame, tests, rng, deadline
        self._bars = frame.bars
        if frame.dim == 1 and len(frame.bars) and not frame.anchors.size:
            self._bars = _largest_block(frame.n, frame.bars)
        self._parts = Parts(frame.n, self._bars, frame.dim, deadline, (frame.x, frame.precision))
        self._settled: set[bytes] = set()
        self.rivals: list[Floats] = []
        """Other realizations of the exact distances that turned up on the way."""

    def fixed(self) -> Mask:
        """Relative to the anchors, or else to the largest determined part found."""
        frame, parts = self._frame, self._parts
        parts.cover()
        core = parts.grow(frame.anchors) if frame.anchors.size else parts.largest_first()[0]
        if frame.anchors.size and not spans(frame.x[frame.anchors], frame.precision):
            # Everything off the anchors' hull has a mirror image.
            heights = heights_above(frame.x[frame.anchors], frame.x[core], frame.precision.slack)
            level = core[(heights <= frame.precision.shift) & frame.precision.exact]
            return mask_of(frame.n, np.append(frame.anchors, level))
        core = self._extended(core)
        if not frame.anchors.size and frame.dim > 1 and 2 * len(core) < frame.n:
            # A larger part may have no clique to grow from.
            for piece in self._pieces(np.zeros(frame.n, dtype=bool)):
                if piece.free > len(core) and len(found := self._fixed_in(piece)):
                    core = max(core, self._extended(parts.grow(found)), key=len)
        return mask_of(frame.n, core)

    def _extended(self, core: Ints) -> Ints:
        frame = self._frame
        while len(core) < frame.n and not self._deadline.expired:
            gains = [
                self._fixed_in(piece)
                for piece in self._pieces(mask_of(frame.n, core))
                if spans(frame.x[piece.vertices[piece.free :]], frame.precision)
            ]
            if not any(len(gain) for gain in gains):
                break
            core = self._parts.grow(np.concatenate([core, *gains]))
        return core

    def _pieces(self, core: Mask) -> list[Piece]:
        frame = self._frame
        edges = self._bars[~core[self._bars].all(axis=1)]
        edges = edges[peel(frame.n, edges, frame.dim, core)[edges].all(axis=1)]
        if frame.dim > 1 and core.any():
            edges = hollowed(edges, core, self._parts.largest_first(), frame.x, frame.dim)[0]
        return pieces_outside(core, edges)

    def _fixed_in(self, piece: Piece) -> Ints:
        frame, nothing = self._frame, piece.vertices[:0]
        key = piece.vertices.tobytes() + piece.edges.tobytes()
        if key in self._settled:
            return nothing
        self._settled.add(key)
        if frame.dim == 1:
            agreed, second = fixed_on_line(piece, frame.x, frame.precision, self._deadline)
            if second is not None and len(self.rivals) < _ROUNDS:
                self.rivals.append(frame.x.copy())
                self.rivals[-1][piece.vertices, 0] = second
            return piece.vertices[: piece.free][agreed]
        needs_pins = piece.pinned > 0
        for _ in range(_ROUNDS):
            found = self._tests.fixed(piece)
            if found is None or (
                needs_pins and not spans(frame.x[found.vertices[found.free :]], frame.precision)
            ):
                break
            loose = suspects(found, frame.x, frame.precision, self._rng)
            if not loose.any():
                return found.vertices[: found.free]
            piece = found.only(~loose)
        return nothing


def _largest_block(n: int, edges: Ints) -> Ints:
    """On a line, all that lies outside a block flips about a cut vertex."""
    block = block_of_edges(n, edges)
    memberships = np.unique(block[:, None] * np.int64(n) + edges)
    return edges[block == np.bincount(memberships // n).argmax()]
