"""Evidence that a realization is not the only one."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import dijkstra

from dgcycle import metrics
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Mask
from dgcycle._util._wording import listed
from dgcycle.diagnostics._refit import sharpened
from dgcycle.diagnostics._rigidity._degeneracy import flexes
from dgcycle.diagnostics._rigidity._framework import Framework
from dgcycle.diagnostics._rigidity._generic import Rigidity
from dgcycle.diagnostics._rigidity._hyperplanes import can_turn, outside
from dgcycle.diagnostics._rigidity._pieces import Piece, pieces_outside
from dgcycle.graph._arrays import adjacency, mask_of, neighbours, weighted
from dgcycle.graph._frameworks import complete_rank
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Attempt, Deadline, Multistart, Problem
from dgcycle.solvers._multistart import run

_LOOKS = 2e6  # groups tried × joints
_DENSE_UP_TO = 2e10  # coordinates² × edges
_RESOLVE_UP_TO = 100_000  # edges
_SHAKES = (0.05, 0.3, 1.0, 1.0)  # in median distances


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
    return f"a second realization has {label} at {moved.max():.3g} from its place in the first"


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


def seconds_left(deadline: Deadline, share: float = 1.0) -> float | None:
    """A time limit for a solve: a share of what remains, or None without a deadline."""
    return max(share * deadline.remaining, 1e-3) if np.isfinite(deadline.remaining) else None


@dataclass(frozen=True)
class _Shaken:
    x: Floats
    size: float

    def propose(self, problem: Problem, attempt: Attempt) -> Floats:
        x = self.x + attempt.rng.normal(scale=self.size, size=self.x.shape)
        x[problem.instance.anchor_indices] = problem.instance.anchor_positions
        return x
