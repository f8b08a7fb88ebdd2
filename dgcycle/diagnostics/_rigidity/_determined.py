"""The joints that the distances are shown to fix, in the realization at hand, special or not."""

import heapq
from itertools import combinations
from math import comb

import numpy as np
from scipy.spatial.distance import pdist

from dgcycle._model._network import Network
from dgcycle._terms._distance import Distances
from dgcycle._util._geometry import edge_lengths, row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.diagnostics._rigidity._framework import (
    Framework,
    Precision,
    heights_above,
    held,
    refit,
    spans,
)
from dgcycle.diagnostics._rigidity._rank_tests import Piece, RankTests, hollowed, pieces_outside
from dgcycle.diagnostics._rigidity._trilateration import Parts
from dgcycle.graph._arrays import adjacency, component_of, mask_of, neighbours, peel
from dgcycle.graph._forest import block_of_edges
from dgcycle.solvers import Deadline

_ROUNDS = 8


_MOST_ENTRIES = 8_000_000

_PLANES = 50_000
_PLANES_CUT = 2000
_REFITS = 1000  # shared among the coordinates
_REFIT_UP_TO = 90  # coordinates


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


def fixed_on_line(
    piece: Piece, x: Floats, precision: Precision, deadline: Deadline
) -> tuple[Mask, Floats | None]:
    """The free vertices that all realizations agree on, and a second realization if seen.

    Vertices are placed one by one, both ways. If the list outgrows memory, those placed so far
    are still judged soundly: the edges not yet used can only remove realizations.
    """
    points, size = x[piece.vertices, 0], len(piece.vertices)
    graph = adjacency(size, piece.edges)
    around = np.split(graph.indices, graph.indptr[1:-1])
    placed = np.arange(size) >= piece.free
    depth = np.zeros(size, dtype=int)  # how many edges' errors add up in a position
    known = (graph.sign() @ placed.astype(int)).tolist()
    queue = [(-known[vertex], 0, vertex) for vertex in range(piece.free) if known[vertex]]
    heapq.heapify(queue)
    table = points[None].copy()
    while queue and table.size <= _MOST_ENTRIES and not deadline.expired:
        vertex = heapq.heappop(queue)[2]
        if placed[vertex]:
            continue
        others = around[vertex][placed[around[vertex]]]
        others = others[np.argsort(depth[others], kind="stable")]
        lengths = np.abs(points[others] - points[vertex])
        depth[vertex] = depth[others[0]] + 1
        sides = [-1.0, 1.0] if lengths[0] > precision.slack / 4 else [1.0]
        places = table[:, others[0], None] + lengths[0] * np.array(sides)
        errors = np.abs(np.abs(places[..., None] - table[:, None, others]) - lengths)
        allowed = precision.slack / 2 * (depth[vertex] + depth[others] + 1)
        rows, side = np.nonzero((errors <= allowed).all(axis=2))
        if not np.array_equal(rows, np.arange(len(table))):
            table = table[rows]
        table[:, vertex] = places[rows, side]
        placed[vertex] = True
        for other in around[vertex][~placed[around[vertex]]].tolist():
            known[other] += 1
            heapq.heappush(queue, (-known[other], int(depth[vertex]), other))
    moved = np.abs(table - points) > precision.slack * (depth + 1)
    second = table[moved.sum(axis=1).argmax()] if placed.all() and moved.any() else None
    return (placed & ~moved.any(axis=0))[: piece.free], second


def flexes(piece: Piece, points: Floats, precision: Precision) -> Floats:
    """Orthonormal motions of the free vertices that change no length, to first order."""
    lengths = edge_lengths(points, piece.edges)
    matrix = Distances(piece.edges, lengths, lengths).dense_jacobian(points)
    matrix = matrix[:, : points[: piece.free].size]
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return vectors[:, values <= precision.slack / precision.scale]


def suspects(piece: Piece, x: Floats, precision: Precision, rng: np.random.Generator) -> Mask:
    """Free vertices of a generically globally rigid piece that may move after all, at `x`."""
    points, free, dim = x[piece.vertices], piece.free, x.shape[1]
    graph = adjacency(len(points), piece.edges)
    loose = ~held(points, np.arange(free), *neighbours(graph, np.arange(free)), precision)
    if loose.any():
        return loose
    motions = flexes(piece, points, precision)
    if dim * free - motions.shape[1] < piece.rigid_rank(dim):
        speed = row_norms(motions.reshape(free, -1))
        return speed >= 0.1 * speed.max()
    loose = _behind_a_mirror(piece, points, precision, rng)
    if loose.any() or dim * free > _REFIT_UP_TO:
        return loose
    # Equal lengths and angles allow second shapes that no hyperplane explains: look for one.
    unit, points = precision.scale, points - points.mean(axis=0)
    lengths, pinned = edge_lengths(points, piece.edges) / unit, np.arange(len(points)) >= free
    network = Network(len(points), dim, piece.edges, lengths, lengths, pinned=pinned)
    starts = np.tile(points, (_REFITS // (dim * free + 4), 1, 1))
    shake = rng.normal(size=(len(starts), free, dim))
    starts[:, :free] = shake * points.std(axis=0).max()
    others, errors = refit(network, starts / unit)
    for other, error in zip(others * unit, errors * unit, strict=True):
        change = np.abs(pdist(other) - pdist(points)).max()
        if error <= precision.slack and change > 10 * precision.thickness:
            moved = row_norms(other - points)[:free]
            loose |= moved > precision.thickness if piece.pinned else True
    return loose


def _behind_a_mirror(
    piece: Piece, points: Floats, precision: Precision, rng: np.random.Generator
) -> Mask:
    """The vertices that some hyperplane cuts off from the pins, or from the larger side."""
    size, dim = points.shape
    if comb(size, dim) * dim**2 <= 9 * _PLANES:
        corners = np.array(list(combinations(range(size), dim)))
    else:
        corners = rng.integers(size, size=(max(1, 9 * _PLANES // dim**2), dim))
    seen: dict[bytes, Mask] = {}
    for chunk in np.array_split(corners, 1 + len(corners) * size // 2_000_000):
        normals = np.linalg.svd(points[chunk] - points[chunk[:, :1]])[2][:, -1]
        levels = normals @ points.T
        on = np.abs(levels - np.take_along_axis(levels, chunk[:, :1], 1)) <= 4 * precision.slack
        seen.update((row.tobytes(), row) for row in on[on.sum(axis=1) > dim])
    loose = np.zeros(size, dtype=bool)
    for on in sorted(seen.values(), key=np.sum, reverse=True)[:_PLANES_CUT]:
        side = component_of(size, piece.edges[~on[piece.edges].any(axis=1)])
        pins = side[piece.free :][~on[piece.free :]]
        steady = pins if piece.pinned else np.bincount(side, ~on).argmax()
        loose |= ~on & ~np.isin(side, steady)
    return loose[: piece.free]
