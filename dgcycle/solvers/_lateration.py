"""Locating many points at once, each from its distances to points that are already placed."""

from typing import Any, NamedTuple

import numpy as np

from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import Arcs

_FLAT = 1e-12  # a squared spread below this share of the largest is rounding


class Supports(NamedTuple):
    """Each point's placed neighbours, padded to one width. Padding has `present` 0."""

    centre: Floats  # (w, K)
    offsets: Floats  # (w, c, K), from the centre
    edges: Any  # (w, c), for the caller
    present: Floats  # (w, c)
    number: Any


class Located(NamedTuple):
    """Each point is at `foot + height * normal`, or at its mirror image across the supports."""

    foot: Floats
    height: Floats
    axes: Floats  # (w, K, K) columns, from the thinnest direction of the supports to the widest
    spreads: Floats  # (w, K), squared
    evidence: Floats  # how much better this side fits than the other, as a length

    @property
    def position(self) -> Floats:
        return self.foot + self.height[:, None] * self.axes[:, :, 0]

    @property
    def mirror(self) -> Floats:
        return self.foot - self.height[:, None] * self.axes[:, :, 0]


def gather(x: Floats, arcs: Arcs, points: int, most: int) -> Supports:
    """Collect up to `most` supports for each of `points` owners; each needs at least one."""
    count = np.bincount(arcs.owner, minlength=points)
    first = count.cumsum() - count
    count = np.minimum(count, most)
    columns = np.arange(count.max())
    mask = columns < count[:, None]
    rows = first[:, None] + columns * mask
    return supports_of(x.take(arcs.neighbour[rows], axis=0), mask.astype(float), arcs.edge[rows])


def supports_of(positions: Floats, present: Floats, edges: Ints | None = None) -> Supports:
    count = np.maximum(present.sum(axis=1), 1)
    centre = (present[:, None, :] @ positions) / count[:, None, None]
    offsets = (positions - centre) * present[:, :, None]
    return Supports(centre[:, 0], offsets, edges, present, count)


def locate(supports: Supports, distances: Floats) -> Located:
    """Intersect the spheres.

    Linear equations give the position along the supports. The height across their thinnest
    direction comes from Pythagoras, which stays accurate when they are nearly flat.
    """
    offsets = supports.offsets
    transposed = offsets.transpose(0, 2, 1)
    spreads, axes = np.linalg.eigh(transposed @ offsets)
    surplus = distances**2 * supports.present - np.einsum("wck,wck->wc", offsets, offsets)
    moments = ((surplus[:, None, :] @ offsets) @ axes)[:, 0] / -2
    floor = _FLAT * spreads[:, -1:] + 1e-28
    along = moments / np.where(spreads > floor, spreads, np.inf)
    along[:, 0] = 0
    squared_height = surplus.sum(axis=1) / supports.number - np.einsum("wk,wk->w", along, along)
    height = np.copysign(np.sqrt(np.maximum(squared_height, 0)), moments[:, 0])
    foot = supports.centre + (axes @ along[:, :, None])[:, :, 0]
    thickness = np.sqrt(np.maximum(spreads[:, 0] - floor[:, 0], 0))
    evidence = np.abs(height) * thickness / np.maximum(distances.max(axis=1), 1e-30)
    return Located(foot, height, axes, spreads, evidence)


def refine(
    supports: Supports,
    distances: Floats,
    position: Floats,
    damping: float = 1e-6,
) -> tuple[Floats, Floats]:
    """One Gauss-Newton step per point. Returns the positions and the residuals it predicts."""
    units = (position - supports.centre)[:, None, :] - supports.offsets
    lengths = np.maximum(row_norms(units), 1e-30)
    residuals = lengths - distances
    units /= lengths[:, :, None]
    weighted = (units * supports.present[:, :, None]).transpose(0, 2, 1)
    normal = weighted @ units + damping * np.eye(position.shape[1])
    step = np.linalg.solve(normal, weighted @ residuals[:, :, None])
    residuals -= (units @ step)[:, :, 0]
    return position - step[:, :, 0], residuals * supports.present
