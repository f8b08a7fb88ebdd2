"""The checks that are cheap enough to follow every solve."""

from collections.abc import Iterator

import numpy as np

from dgcycle._geometry import edge_lengths
from dgcycle._support import Floats, Ints, Mask
from dgcycle.diagnostics._labels import listed
from dgcycle.diagnostics._rigidity._hyperplanes import Precision, can_turn
from dgcycle.graph._arrays import component_of, mask_of
from dgcycle.graph._blocks import block_of_edges
from dgcycle.graph._frameworks import degrees_of_freedom
from dgcycle.instance import Instance

_SUSPECTS = 16
_CUT_UP_TO = 10_000  # edges
_JOINTS_TRIED = 4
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
    if anchors.size:
        if adrift := int((~np.isin(component, component[anchors])).sum()):
            return f"{_vertices(adrift)} no path to an anchor"
    elif component.max() > 0:
        return f"the graph has {component.max() + 1:,} components, which move freely"
    # Counting proves nothing in special position, so it serves only the hint after a solve.
    is_hint = precision is None
    if precision is None:
        slack = 4 * instance.default_tolerance
        precision = Precision(slack, np.sqrt(slack * instance.scale), False, instance.scale)
    free = ~mask_of(n, anchors)
    coincident = mask_of(n, edges[instance.upper == 0])
    points = np.zeros((n, dim)) if x is None else x

    def turns(group: Ints, hinge: Ints) -> bool:
        return can_turn(points, group, hinge, bool(anchors.size), precision)

    if anchors.size and free.any():
        known = instance.anchor_positions - instance.anchor_positions[0]
        span = np.linalg.matrix_rank(known, tol=precision.slack / 8)
        if span < dim and (
            not coincident[free].all() if x is None else turns(np.flatnonzero(free), anchors)
        ):
            motion = "a mirror image" if span == dim - 1 else "a rotation"
            return f"the anchors leave {motion} open (it takes {dim + 1}, in no one hyperplane)"
    degree = np.bincount(edges.ravel(), minlength=n)
    few = (degree <= dim) & free & ~coincident & ((degree < n - 1) | bool(anchors.size))
    loose = np.flatnonzero(few if fixed is None else few & ~fixed)
    loose = loose[np.argsort(degree[loose], kind="stable")]
    if x is None:
        shown = loose.size and not (n <= dim + 2 and coincident.any())
    else:
        tried = loose[:_SUSPECTS]
        nearby = edges[mask_of(n, tried)[edges].any(axis=1)] if tried.size else edges
        shown = any(turns(v, nearby[nearby[:, ::-1] == v]) for v in tried[:, None])
    if shown:
        names = listed([instance.labels[vertex] for vertex in loose], 3)
        return f"{_vertices(len(loose))} fewer than {dim + 1} distances ({names})"
    needed = degrees_of_freedom(n, dim, len(anchors))
    if is_hint and n > dim + 1 and instance.m < needed and not (coincident | few).any():
        return f"{instance.m:,} distances are too few to fix {needed:,} coordinates"
    if is_hint and x is not None and not biconnected and instance.m <= _CUT_UP_TO:
        for group, joint in _hanging_parts(instance):
            if turns(group, joint):
                names = listed([instance.labels[vertex] for vertex in group], 3)
                return f"{names} can turn or flip about {listed([instance.labels[joint[0]]])}"
    return None


def room_in_intervals(instance: Instance, x: Floats, offset: float = 0.0) -> str | None:
    """A clause about a vertex that can move visibly and still keep within all its bounds."""
    if not instance.has_intervals:
        return None
    lengths = edge_lengths(x, instance.edges) + offset
    below = np.where(instance.lower > 0, lengths - instance.lower, np.inf)
    play = np.minimum(below, instance.upper - lengths)
    room = np.full(instance.n, np.inf)
    for ends in instance.edges.T:
        np.minimum.at(room, ends, play)
    room[instance.anchor_indices] = 0.0
    vertex = int(room.argmax())
    if room[vertex] <= _VISIBLE * instance.scale:
        return None
    name = listed([instance.labels[vertex]])
    reach = f"by {room[vertex]:.3g} in any direction" if np.isfinite(room[vertex]) else "freely"
    return f"{name} can move {reach} and keep within its bounds"


def _hanging_parts(instance: Instance) -> Iterator[tuple[Ints, Ints]]:
    """A few groups without an anchor that meet the rest in one vertex, each with that vertex."""
    n, anchors = instance.n, instance.anchor_indices
    # One more vertex, joined to every anchor, stands for their frame.
    edges = np.vstack([instance.edges, np.column_stack([anchors, np.full(len(anchors), n)])])
    block = block_of_edges(n + 1, edges)
    if not block.any():
        return
    one_block = np.zeros(n + 1, dtype=np.intp)
    one_block[edges] = block[:, None]
    joints = np.unique(edges[one_block[edges] != block[:, None]])
    for joint in joints[joints < n][:_JOINTS_TRIED, None]:
        part = component_of(n + 1, edges[(edges != joint).all(axis=1)])
        sizes = np.bincount(part)
        sizes[part[[joint[0], n]]] = n + 1
        if sizes.min() <= n:
            yield np.flatnonzero(part == sizes.argmin()), joint


def _vertices(count: int) -> str:
    return "1 vertex has" if count == 1 else f"{count:,} vertices have"
