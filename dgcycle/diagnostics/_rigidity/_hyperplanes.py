"""Points that lie in one hyperplane, and what can be mirrored through it."""

from typing import NamedTuple

import numpy as np

from dgcycle._util._geometry import mirrored, row_norms
from dgcycle._util._support import Floats, Ints, Mask


class Precision(NamedTuple):
    """How closely the geometry of a realization can be trusted, in the data's units."""

    slack: float
    """A change of length that the data cannot see."""
    shift: float
    """A point must be this far from a line or plane to be surely off it."""
    exact: bool
    """Whether a point within `shift` of a line or plane is surely on it."""
    scale: float

    @property
    def thickness(self) -> float:
        """Points that spread less than this across a hyperplane may all lie in it."""
        return float(np.sqrt(self.slack * self.scale))


def heights_above(base: Floats, points: Floats, thickness: float) -> Floats:
    """The distance of `points` from the hull of `base`, leaving out its thin directions."""
    centre = base.mean(axis=0)
    axes = np.linalg.svd(base - centre, full_matrices=False)[2]
    axes = axes[np.abs((base - centre) @ axes.T).max(axis=0) > thickness]
    offsets = points - centre
    return row_norms(offsets - offsets @ axes.T @ axes)


def spans(points: Floats, precision: Precision) -> bool:
    """Whether the points are clearly in no hyperplane."""
    if len(points) <= points.shape[1]:
        return False
    offsets = points - points.mean(axis=0)
    normal = np.linalg.svd(offsets, full_matrices=False)[2][-1]
    return bool(np.abs(offsets @ normal).max() > precision.thickness)


def principal_axes(points: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """For each set of points: its centre, its axes from the thinnest, and its reach along them.

    `rows` is sorted, and numbers the set that each point belongs to.
    """
    counts, dims = np.bincount(rows), range(points.shape[1])
    starts = np.cumsum(counts) - counts
    centres = np.add.reduceat(points, starts) / counts[:, None]
    arms = points - centres[rows]
    scatter = np.stack([np.add.reduceat(arms * arms[:, [k]], starts) for k in dims], axis=1)
    axes = np.linalg.eigh(scatter)[1]
    along = np.column_stack([np.einsum("pk,pk->p", arms, axes[rows, :, k]) for k in dims])
    return centres, axes, np.maximum.reduceat(np.abs(along), starts)


def held(x: Floats, vertices: Ints, rows: Ints, others: Ints, precision: Precision) -> Mask:
    """Which `vertices` have one possible place, given their distances to fixed `others`.

    `rows` is sorted, and gives the position in `vertices` that each of `others` belongs to.
    """
    counts = np.bincount(rows)
    arms = x[others] - x[vertices][rows]
    reach = np.maximum.reduceat(row_norms(arms), np.cumsum(counts) - counts)
    centres, axes, widths = principal_axes(arms, rows)
    heights = np.abs(np.einsum("vk,vka->va", centres, axes))
    # Mirroring the vertex changes some length by about 2 · height · width / reach.
    change = widths[:, 0] * np.maximum(heights[:, 0], widths[:, 0])
    fixed = (counts > x.shape[1]) & (change > precision.slack * reach)
    if precision.exact:
        # A vertex inside the hull of its neighbours is its own mirror image.
        fixed |= row_norms(heights * (widths <= precision.thickness)) <= precision.shift
    return fixed


def can_turn(
    x: Floats, group: Ints, hinge: Ints, anchored: bool, precision: Precision, box: Floats | None
) -> bool:
    """Whether `group`, which touches only `hinge`, turns or flips about it to a new shape."""
    off = heights_above(x[hinge], x, precision.slack / 8) > precision.shift
    if not off[group].any():
        return False
    # A turn can be as slight as the box demands, but a flip cannot.
    if (
        box is not None
        and len(hinge) >= x.shape[1]
        and outside(mirrored(x[group], x[hinge]), box).any()
    ):
        return False
    off[group] = False
    return anchored or bool(off.any())


def outside(points: Floats, box: Floats) -> Mask:
    return ((points < box[0]) | (points > box[1])).any(axis=1)
