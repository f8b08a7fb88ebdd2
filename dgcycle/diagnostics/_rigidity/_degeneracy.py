"""Signs that a small piece is in special position, where generic theory does not apply."""

from itertools import combinations
from math import comb

import numpy as np
from scipy.spatial.distance import pdist

from dgcycle._model._network import Network
from dgcycle._terms._distance import Distances
from dgcycle._util._geometry import edge_lengths, row_norms
from dgcycle._util._support import Floats, Mask
from dgcycle.diagnostics._refit import refit
from dgcycle.diagnostics._rigidity._hyperplanes import Precision, held
from dgcycle.diagnostics._rigidity._pieces import Piece
from dgcycle.graph._arrays import adjacency, component_of, neighbours

_PLANES = 50_000
_PLANES_CUT = 2000
_REFITS = 1000  # shared among the coordinates
_REFIT_UP_TO = 90  # coordinates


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
