"""Evidence that a realization is not the only one: what flips or turns, or a second one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from dgcycle import metrics
from dgcycle._optimize._budget import seconds_left
from dgcycle._util._geometry import edge_lengths, row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle._util._wording import listed, shown
from dgcycle.diagnostics._rigidity._determined import flexes
from dgcycle.diagnostics._rigidity._framework import (
    Framework,
    Precision,
    can_turn,
    heights_above,
    outside,
    principal_axes,
    sharpened,
)
from dgcycle.diagnostics._rigidity._rank_tests import Piece, pieces_outside
from dgcycle.diagnostics._rigidity._trilateration import Rigidity
from dgcycle.graph._arrays import (
    adjacency,
    component_of,
    degrees,
    distinct,
    mask_of,
    neighbours,
    weighted,
)
from dgcycle.graph._forest import block_of_edges
from dgcycle.graph._frameworks import complete_rank, degrees_of_freedom
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Attempt, Deadline, Multistart, Problem
from dgcycle.solvers._multistart import run

# Each of these costs a pass over the graph, and they follow every solve.
_LOOSE_TRIED = 16
_JOINTS_TRIED = 4
_CUT_UP_TO = 10_000  # edges
_VISIBLE = 0.01  # in median distances

_LOOKS = 2e6  # groups tried × joints
_DENSE_UP_TO = 2e10  # coordinates² × edges
_RESOLVE_UP_TO = 100_000  # edges
_SHAKES = (0.05, 0.3, 1.0, 1.0)  # in median distances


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
    degree = degrees(n, edges)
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
    far = instance._units().length(room[vertex])
    reach = f"by {far} in any direction" if np.isfinite(room[vertex]) else "freely"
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


def hinge(result: Result, frame: Framework, fixed: Mask) -> str | None:
    """A joint, or all that hangs on the core, that turns about neighbours in one hyperplane."""
    graph = adjacency(frame.n, frame.edges)
    loose = np.flatnonzero(~fixed)
    looks = max(10, int(_LOOKS / frame.n))
    singles = loose[np.argsort(np.diff(graph.indptr)[loose], kind="stable")][:looks, None]
    candidates = [(joint, neighbours(graph, joint)[1]) for joint in singles[:500]]
    for piece in pieces_outside(fixed, frame.edges)[:looks]:
        candidates.append((piece.vertices[: piece.free], piece.vertices[piece.free :]))
    for group, pins in candidates:
        if pins.size and can_turn(
            frame.x,
            group,
            pins,
            bool(frame.anchors.size),
            frame.precision,
            result.instance._placement.box,
        ):
            moving, still = (
                listed([result.labels[v] for v in np.flatnonzero(np.isin(frame.joint_of, j))], 5)
                for j in (group, pins)
            )
            return f"{moving} can turn or flip about {still}"
    return None


def looks_generic(frame: Framework, rigidity: Rigidity) -> bool:
    """Whether the rigidity matrix has its generic rank here, which a tight path would lower."""
    if rigidity.freedom is None or frame.x.size**2 * len(frame.edges) > _DENSE_UP_TO:
        return False
    whole = Piece(np.arange(frame.n), frame.n, frame.edges)
    rank = frame.x.size - flexes(whole, frame.x, frame.precision).shape[1]
    return rank == complete_rank(frame.n, frame.dim) - rigidity.freedom


def second_realization(
    result: Result,
    frame: Framework,
    rivals: list[Floats],
    rng: np.random.Generator,
    deadline: Deadline,
) -> str | None:
    """Try the `rivals`, then solve again from shaken starts."""
    instance, first = result.instance, frame.x[frame.joint_of]
    free = ~mask_of(instance.n, instance.anchor_indices)

    def difference(x: Floats) -> str | None:
        error = metrics.lde(instance, x)
        box = instance._placement.box
        if error > result.tolerance or (box is not None and outside(x[free], box).any()):
            return None
        x, error = sharpened(instance, x, error)
        if not frame.anchors.size:
            x = metrics.align(x, first)
        moved = row_norms(x - first)
        # An error e lets a tight path of n edges sag by about n times the square root of e.
        noise = np.sqrt((error + frame.precision.slack) * instance.scale)
        if moved.max() <= min(3 * instance.n, 30) * noise and instance.dim > 1:
            return None
        if moved.max() <= instance.n * (error + frame.precision.slack):
            return None
        return moved_in_words(instance, moved)

    for rival in rivals:
        if reason := difference(rival[frame.joint_of]):
            return reason
    problem = Problem(instance=instance, tolerance=result.tolerance)
    for shake in _SHAKES if instance.m <= _RESOLVE_UP_TO else ():
        if deadline.expired:
            break
        strategy = Multistart(init=_Shaken(first, shake * instance.scale), starts=1)
        other = run(strategy, problem, seed=rng, time_limit=seconds_left(deadline))
        if reason := difference(other.x):
            return reason
    return None


def moved_in_words(instance: Instance, moved: Floats) -> str:
    label = listed([instance.labels[int(moved.argmax())]])
    far = instance._units().length(moved.max())
    return f"a second realization has {label} at {far} from its place in the first"


def box_is_out_of_reach(instance: Instance, x: Floats, fixed: Mask) -> bool:
    """Whether no realization leaves the box, since no path from a `fixed` vertex is long enough."""
    if (box := instance._placement.box) is None:
        return True
    graph = weighted(
        adjacency(instance.n, instance.edges), instance.upper + instance.default_tolerance
    )
    reach = dijkstra(graph, indices=np.flatnonzero(fixed), min_only=True) if fixed.any() else np.inf
    room = np.minimum(x - box[0], box[1] - x).min(axis=1)
    return bool(((room >= 2 * reach) | fixed).all())


@dataclass(frozen=True)
class _Shaken:
    x: Floats
    size: float

    def propose(self, problem: Problem, attempt: Attempt) -> Floats:
        x = self.x + attempt.rng.normal(scale=self.size, size=self.x.shape)
        x[problem.instance.anchor_indices] = problem.instance.anchor_positions
        return x
