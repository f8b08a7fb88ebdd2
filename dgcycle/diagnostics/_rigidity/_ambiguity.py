"""Cheap signs that there are other realizations, put into words."""

from collections.abc import Iterator

import numpy as np

from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.diagnostics._labels import listed, shown
from dgcycle.diagnostics._rigidity._flips import Flips, flips_about_anchors
from dgcycle.diagnostics._rigidity._hyperplanes import Precision, can_turn
from dgcycle.graph._arrays import component_of, mask_of
from dgcycle.graph._blocks import block_of_edges
from dgcycle.graph._frameworks import degrees_of_freedom
from dgcycle.instance import Instance

# Each of these costs a pass over the graph, and they follow every solve.
_LOOSE_TRIED = 16
_JOINTS_TRIED = 4
_CUT_UP_TO = 10_000  # edges
_VISIBLE = 0.01  # in median distances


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
        return x is not None and can_turn(x, group, hinge, bool(anchors.size), precision)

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
