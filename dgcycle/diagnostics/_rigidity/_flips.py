"""Groups of vertices that flip or turn about anchors, each independently of the others."""

from typing import NamedTuple

import numpy as np

from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.diagnostics._rigidity._hyperplanes import (
    Precision,
    heights_above,
    principal_axes,
)
from dgcycle.graph._arrays import component_of, distinct, mask_of
from dgcycle.instance import Instance


class Flips(NamedTuple):
    groups: int
    """Each has a mirror image, so there are at least 2 ** groups realizations."""
    moving: Mask
    pins: Ints
    turning: bool
    """Whether some group's pins are so flat that it rotates about them."""
    underbraced: bool
    """Whether some group has fewer distances than coordinates."""
    complete: bool
    """Whether the mirror images are all the realizations that there are."""

    def answers(self, doublings: int) -> str:
        """How many realizations these and `doublings` further flips make, in words."""
        if self.turning or self.underbraced:
            return "infinitely many" if self.turning else "in general infinitely many"
        power = self.groups + doublings
        count = ("two", "four", "eight", "16", "32", "64")[power - 1] if power < 7 else f"2^{power}"
        return count if self.complete else f"at least {count}"


def flips_about_anchors(
    instance: Instance, x: Floats | None, precision: Precision, fixed: Mask | None
) -> Flips | None:
    """Take away the vertices that stay put, and see which groups hung on flat sets of them."""
    n, dim, edges, anchors = instance.n, instance.dim, instance.edges, instance.anchor_indices
    if not anchors.size:
        return None
    known = mask_of(n, anchors) if fixed is None else fixed
    points, flat = np.zeros((n, dim)) if x is None else x.copy(), precision.slack / 8
    points[anchors] = instance.anchor_positions
    level = heights_above(points[anchors], points, flat) <= flat
    # A vertex in the hyperplane of flat anchors ties no two groups together.
    still = known if x is None or level.all() else known | level
    if instance.has_intervals:
        # No flip takes two points further apart than three diameters.
        reach = np.inf if x is None else 3 * np.linalg.norm(np.ptp(points, axis=0))
        edges = edges[(instance.lower > 0) | (instance.upper < reach)]
    first, second = still[edges[:, 0]], still[edges[:, 1]]
    inner, ties = edges[~(first | second)], edges[first != second]
    if not len(ties):
        return None
    group = component_of(n, inner).astype(np.int64)
    tied, pins = np.divmod(distinct(group[ties[~still[ties]]] * n + ties[still[ties]]), n)
    numbers, rows = np.unique(tied, return_inverse=True)
    centres, axes, widths = principal_axes(points[pins], rows)
    thin = widths <= flat
    row_of = np.full(n, -1)
    row_of[numbers] = np.arange(len(numbers))
    row_of = row_of[group]
    members = np.flatnonzero((row_of >= 0) & thin[row_of, 0])
    if x is None:
        members = members[~mask_of(n, instance.edges[instance.upper == 0])[members]]
    else:
        own = row_of[members]
        heights = np.einsum("vk,vka->va", points[members] - centres[own], axes[own])
        members = members[row_norms(heights * thin[own]) > precision.shift]
    if not members.size:
        return None
    flipping = mask_of(len(numbers), row_of[members])
    sizes = np.bincount(row_of[row_of >= 0])
    bars = np.bincount(row_of[np.append(inner[:, 0], ties[~still[ties]])] + 1)[1:]
    return Flips(
        groups=int(flipping.sum()),
        moving=mask_of(n, members),
        pins=distinct(pins[flipping[rows]]),
        turning=bool(thin[flipping, 1:].any()),
        underbraced=bool((bars < dim * sizes)[flipping].any()),
        complete=x is not None
        and not instance.has_intervals
        and len(numbers) == (~known).sum()
        and bool((flipping | (widths[:, 0] > precision.thickness)).all()),
    )
