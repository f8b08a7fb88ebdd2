"""Cheap signs of other realizations: what flips or turns, and how many answers that makes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dgcycle._util._geometry import edge_lengths, row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle._util._wording import listed, shown
from dgcycle.diagnostics._rigidity._hyperplanes import (
    Precision,
    can_turn,
    heights_above,
    outside,
    principal_axes,
)
from dgcycle.graph._arrays import component_of, distinct, mask_of
from dgcycle.graph._decomposition import block_of_edges
from dgcycle.graph._frameworks import degrees_of_freedom
from dgcycle.instance import Instance

# Each of these costs a pass over the graph, and they follow every solve.
_LOOSE_TRIED = 16
_JOINTS_TRIED = 4
_CUT_UP_TO = 10_000  # edges
_VISIBLE = 0.01  # in median distances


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
    group = (component_of(n, inner) if len(inner) else np.arange(n)).astype(np.int64)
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
    sizes = np.bincount(row_of[row_of >= 0])
    bars = np.bincount(row_of[np.append(inner[:, 0], ties[~still[ties]])] + 1)[1:]
    if x is not None and (box := instance._placement.box) is not None:
        own, normals = row_of[members], axes[row_of[members], :, 0]
        leaps = 2 * np.einsum("vk,vk->v", points[members] - centres[own], normals)
        barred = mask_of(
            len(numbers), own[outside(points[members] - leaps[:, None] * normals, box)]
        )
        members = members[~(barred & ~thin[:, 1:].any(axis=1) & (bars >= dim * sizes))[own]]
    if not members.size:
        return None
    flipping = mask_of(len(numbers), row_of[members])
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


def why_not_unique(
    instance: Instance,
    x: Floats | None = None,
    precision: Precision | None = None,
    fixed: Mask | None = None,
    *,
    biconnected: bool = False,
) -> str | None:
    """A reason, as a clause, why there are other realizations; None if no cheap test shows one.

    Without coordinates `x`, the points are taken to be in general position. Vertices known to be
    `fixed` are not blamed. A graph known to be `biconnected` is spared two searches.
    """
    n, dim, edges, anchors = instance.n, instance.dim, instance.edges, instance.anchor_indices
    if anchors.size and (held := mask_of(n, anchors))[edges].any(axis=1).all():
        biconnected |= bool((held | mask_of(n, edges)).all())  # as good as: nothing hangs on a tag
    component = np.zeros(n, dtype=np.intp) if biconnected else component_of(n, edges)
    if not anchors.size and component.max() > 0:
        return f"the graph has {component.max() + 1:,} components, which move freely"
    # Counting proves nothing in special position, so it serves only the hint after a solve.
    is_hint = precision is None
    if precision is None:
        slack = 4 * instance.default_tolerance
        precision = Precision(slack, np.sqrt(slack * instance.scale), False, instance.scale)
    flips = flips_about_anchors(instance, x, precision, fixed)
    adrift = ~np.isin(component, component[anchors]) & bool(anchors.size)
    clauses = [f"{_vertices(adrift.sum())} no path to an anchor"] if adrift.any() else []
    doublings, endless = 0, bool(clauses)

    def turns(group: Ints, hinge: Ints) -> bool:
        return x is not None and can_turn(
            x, group, hinge, bool(anchors.size), precision, instance._placement.box
        )

    coincident = mask_of(n, edges[instance.upper == 0])
    degree = np.bincount(edges.ravel(), minlength=n)
    few = (degree <= dim) & ~mask_of(n, anchors) & ~coincident
    few &= (degree < n - 1) | bool(anchors.size)
    loose = few & ~adrift if fixed is None else few & ~adrift & ~fixed
    if flips:
        # One that hangs on the pins alone is a group, and is told as one.
        loose &= ~flips.moving | mask_of(n, edges[~mask_of(n, flips.pins)[edges].any(axis=1)])
    vertices = np.flatnonzero(loose)
    vertices = vertices[np.argsort(degree[vertices], kind="stable")]
    tried, flipped = vertices[:_LOOSE_TRIED], np.zeros(n, dtype=bool)
    nearby = edges[mask_of(n, tried)[edges].any(axis=1)] if tried.size else edges
    for vertex in tried[:, None]:
        around = nearby[nearby[:, ::-1] == vertex]
        # Flips multiply if neither moves the other's mirror, and the mirrors differ.
        apart = not (flips and flips.moving[vertex[0]]) or flips.moving[around].any()
        if apart and not flipped[around].any() and turns(vertex, around):
            flipped[vertex] = True
            endless |= len(around) < dim
            if not flips:
                break
    if flipped.any() or (x is None and vertices.size and not (n <= dim + 2 and coincident.any())):
        names = _names(instance, vertices)
        clauses.append(f"{_vertices(len(vertices))} fewer than {dim + 1} distances ({names})")
        doublings = int(flipped.sum())
    elif is_hint and not clauses:
        needed = degrees_of_freedom(n, dim, len(anchors))
        if n > dim + 1 and instance.m < needed and not (flips or (coincident | few).any()):
            return f"{instance.m:,} distances are too few to fix {needed:,} coordinates"
        searched = x is not None and not biconnected and instance.m <= _CUT_UP_TO
        for group, joint in _hanging_parts(instance) if searched else ():
            if turns(group, joint):
                names, hinge = _names(instance, group), _names(instance, joint)
                clauses.append(f"{names} can turn or flip about {hinge}")
                endless = dim > 1
                break
    if flips is None:
        return "; ".join(clauses) or None
    reason = ", and ".join([_flips_in_words(instance, flips), *clauses])
    if x is not None:  # else there may be no answer at all
        reason += f": {'infinitely many' if endless else flips.answers(doublings)} answers"
    return f"{reason} (fixing a point takes {dim + 1} known ones, in no one hyperplane)"


def room_in_intervals(instance: Instance, x: Floats) -> str | None:
    """A clause about a vertex that can move visibly and still keep within all its bounds."""
    if not instance.has_intervals:
        return None
    lengths = edge_lengths(x, instance.edges)
    below = np.where(instance.lower > 0, lengths - instance.lower, np.inf)
    play = np.minimum(below, instance.upper - lengths)
    room = np.full(instance.n, np.inf)
    for ends in instance.edges.T:
        np.minimum.at(room, ends, play)
    room[instance.anchor_indices] = 0.0
    vertex = int(room.argmax())
    if room[vertex] <= _VISIBLE * instance.scale:
        return None
    name = shown(instance.labels[vertex])
    reach = f"by {room[vertex]:.3g} in any direction" if np.isfinite(room[vertex]) else "freely"
    return f"{name} can move {reach} and keep within its bounds"


def _hanging_parts(instance: Instance) -> Iterator[tuple[Ints, Ints]]:
    """A few groups without an anchor that hang on one free vertex, each with that vertex."""
    n, anchors = instance.n, instance.anchor_indices
    # One more vertex, joined to every anchor, stands for their frame.
    edges = np.vstack([instance.edges, np.column_stack([anchors, np.full(len(anchors), n)])])
    block = block_of_edges(n + 1, edges)
    if not block.any():
        return
    one_block = np.zeros(n + 1, dtype=np.intp)
    one_block[edges] = block[:, None]
    joints = np.unique(edges[one_block[edges] != block[:, None]])
    for joint in np.setdiff1d(joints[joints < n], anchors)[:_JOINTS_TRIED, None]:
        part = component_of(n + 1, edges[(edges != joint).all(axis=1)])
        sizes = np.bincount(part)
        sizes[part[[joint[0], n]]] = n + 1
        if sizes.min() <= n:
            yield np.flatnonzero(part == sizes.argmin()), joint


def _flips_in_words(instance: Instance, flips: Flips) -> str:
    moving, motion = np.flatnonzero(flips.moving), "turn" if flips.turning else "flip"
    if 1 < flips.groups == len(moving):
        motion = f"each {motion}"
    elif flips.groups < len(moving):
        motion += f" in {flips.groups:,} separate groups" if flips.groups > 1 else " together"
    return f"{_names(instance, moving)} can {motion} about {_names(instance, flips.pins)}"


def _names(instance: Instance, vertices: Ints) -> str:
    labels = [instance.labels[vertex] for vertex in vertices]
    return " and ".join(map(shown, labels)) if len(labels) == 2 else listed(labels, 3)


def _vertices(count: int) -> str:
    return "1 vertex has" if count == 1 else f"{count:,} vertices have"
