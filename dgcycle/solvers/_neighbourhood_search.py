"""Variable neighbourhood search (Mladenović and Hansen): shake where the strain is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget, pass_seconds
from dgcycle._optimize._descent import ROUGH
from dgcycle._optimize._problem import Point
from dgcycle._terms._losses import Loss
from dgcycle._terms._term import TINY
from dgcycle._util._geometry import mirrored, rigid_motion, row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import component_of, groups, mask_of
from dgcycle.solvers._fitting import ELSEWHERE, Relaxed, rough_fit
from dgcycle.solvers._lateration import gather, locate, refine
from dgcycle.solvers._symptoms import NonEdges, crowding, looks_folded, reach_of
from dgcycle.solvers.starts._lifting import EXTRA_DIMENSIONS, QUICK, squeezed
from dgcycle.solvers.starts._mds import landmark_layout

_LANDMARKS, _JITTER = 12, 0.2  # few and much, so that each try differs
# Sizes of mirrored patches, in vertices. Most flips are of one.
_REFLECTED, _HELD = (1, 1, 1, 2, 2, 3, 5), (1, 2, 3, 5, 8, 12)
_HELD_PRECISION, _HELD_PATIENCE = 0.1, 40  # it is only a push into the other basin
_JOINT_RIM = 12  # vertices, beyond as many again as the joint has
# A narrow joint is a hinge, so half the time a limb is just mirrored, with some of the joint.
_NARROW_JOINT, _SHARE_OF_JOINT = 12, 0.3
_PINS_MAY_SLIP = 0.5  # any further, and the descent cannot bring them back
_SPLIT_WORK, _SPLIT_WORK_PER_EDGE = 20_000, 3


class _Habits(NamedTuple):
    first_moves: int
    failures_per_move: int  # that open a dearer one
    go_by_flips: float  # the share of the centres, at a fold


# Where long edges are as likely as short ones, no patch can fold, and only single vertices flip.
_AMONG_NEIGHBOURS, _WITHOUT_LOCALITY = _Habits(6, 2, 0.5), _Habits(4, 8, 0.85)
# How often each other choice is made. No one of them is always right, so the search mixes them.
_REFOLD, _HOLD, _FAILURES_BEFORE_HOLDING, _USE_NON_EDGES, _GO_BY_CROWDING = 0.35, 0.3, 2, 0.7, 0.5
_MOST_STRAINED = 60  # vertices, among which a flipped one is looked for
_MOST_SUPPORTS, _FLIP_DAMPING = 30, 1e-2
_GIVE = 3  # a flipped vertex's neighbours have given way, and hide so many times its cost
_JOINTS = (4, 8, 12, 16, 24, 40)  # vertices
_WIDE_REGION = 100  # vertices whose strain a move of the whole graph is held against
_TRIAL_PRECISION, _TRIAL_PATIENCE = 3e-2, 150  # enough to tell a better basin from a worse
# A region may end this much worse and still be tried whole. Around a fold its pinned rim has bent
# to suit the old shape, so the right one may look far worse.
_ALLOWANCE, _FOLD_ALLOWANCE, _FOLD_SLACK = 1.02, 3, 3e-3
_SAME_ERRORS, _REAL_GAIN = 0.9, 0.8  # a correlation, and a ratio of values that outweighs it
_PROGRESS = 0.1  # of the strain at stake, which renews the patience
# Tries and nominal seconds without progress: at a fold, and where the errors look like noise.
_FOLD_TRIES, _LEAST_FOLD_TRIES, _FOLD_SECONDS, _BRACED_FOLD_SECONDS = 300, 4, 1.5, 0.3
_NOISE_TRIES, _NOISE_TRIES_PER_VERTEX, _NOISE_PASSES = 12, 0.25, 150
_CLOSE = 2  # times the goal, which the last descent can usually bridge
_FAIR_SHARE, _LEAST_STRAIN = 2, 1e-3  # of the usual cost, and of a vertex's own
_SHAKE_WORK, _SHAKE_WORK_PER_EDGE, _CROWDING_WORK_PER_VERTEX = 100_000, 3, 300


_WHOLE_UP_TO = 3000  # vertices
# Each arena's size and tries. A round that gains little is followed by the next more patient one.
_ROUNDS = ((300, 8), (600, 24), (1500, 80), (1500, 200))
_LITTLE = 0.2  # of the objective
_WITHIN = 30  # times less strain than the worst may be only the worst one's echo
_FRUITLESS_ARENAS = 6
_MOST_CENTRES = 20_000


@dataclass(frozen=True)
class Shake:
    region: Network
    x: Floats
    count: int
    budget: Budget
    loss: Loss
    non_edges: Network | None
    guided: bool  # whether the errors are those of a fold in exact lengths

    def rebuild(self) -> Floats:
        """Lay the vertices and their rim out afresh, with nothing pinned, and graft them back."""
        inner, vertices = self.region.around(np.arange(self.count))
        inner = replace(inner, pinned=None)
        pushed = None if self.non_edges is None else self.non_edges.among(vertices)
        z = _afresh(inner, self.budget, self.loss.name, pushed)
        rim = slice(self.count if len(vertices) - self.count > inner.dim else 0, None)
        rotation, shift = rigid_motion(z[rim], self.x[vertices[rim]])
        return self._with(np.arange(self.count), z[: self.count] @ rotation + shift)

    def reflect(self) -> Floats:
        """Mirror a few vertices across the plane that best fits their neighbours."""
        region, rng = self.region, self.budget.rng
        if self.guided:
            centre = likely_flip(region, self.x, np.arange(self.count), rng)
        else:
            centre = rng.integers(self.count, size=1)
        moved = region.ball(centre, int(rng.choice(_REFLECTED)), rng)
        return self._with(moved, _mirrored_at_its_rim(region, self.x, moved))

    def _with(self, vertices: Ints, positions: Floats) -> Floats:
        x = self.x.copy()
        x[vertices] = positions
        return np.where(self.region.movable[:, None], x, self.x)


Move = Callable[[Shake], Floats]


def likely_flip(network: Network, x: Floats, vertices: Ints, rng: np.random.Generator) -> Ints:
    """Draw a vertex that is strained where it is, and nearly fits on its other side."""
    supports = gather(x, network.arcs(vertices), len(vertices), _MOST_SUPPORTS)
    here, lengths = x[vertices], network.lengths[supports.edges]
    located = locate(supports, lengths)
    across = row_norms(located.position - here) > row_norms(located.mirror - here)
    there = np.where(across[:, None], located.position, located.mirror)
    there, misses = refine(supports, lengths, there, _FLIP_DAMPING)
    errors = row_norms((here - supports.centre)[:, None] - supports.offsets) - lengths
    cost, other = row_norms(errors * supports.present) ** 2, row_norms(misses) ** 2
    odds = cost**1.5 / (other + _GIVE * cost + TINY) * (row_norms(there - here) > ELSEWHERE)
    odds += _LEAST_STRAIN * odds.max() + TINY
    return rng.choice(vertices, 1, p=odds / odds.sum())


def refolded(
    network: Network, x: Floats, centre: Ints, size: int, budget: Budget, non_edges: Network | None
) -> Floats | None:
    """Rebuild a joint, and carry the limbs that it separates along, mirrored if they fit better.

    Returns None where the ball around `centre` separates nothing.
    """
    joint = network.ball(centre, 2 * size + _JOINT_RIM, budget.rng)
    if len(joint) <= size:
        return None
    outside = ~mask_of(network.n, joint[:size])
    apart = outside[network.edges].all(axis=1)
    limb = np.where(outside, component_of(network.n, network.edges[apart]), -1)
    budget.spend(_SPLIT_WORK + _SPLIT_WORK_PER_EDGE * network.m)
    attached = np.flatnonzero(np.isin(limb, limb[joint[size:]]))  # other components are no limbs
    limbs = sorted((attached[rows] for rows in groups(limb[attached])), key=len, reverse=True)
    if len(limbs) < 2 or len(limbs[1]) <= network.dim:
        return None
    moved = x.copy()
    if size <= _NARROW_JOINT and budget.rng.integers(2):
        folded = limbs[budget.rng.integers(1, len(limbs))]
        folded = np.append(folded, joint[:size][budget.rng.random(size) < _SHARE_OF_JOINT])
        moved[folded] = _mirrored_at_its_rim(network, x, folded)
    else:
        inside = mask_of(network.n, joint)
        part, vertices = network.spanned_by(np.flatnonzero(inside[network.edges].all(axis=1)))
        pushed = None if non_edges is None else non_edges.among(vertices)
        moved[vertices] = _afresh(part, budget, "squared", pushed)
        fresh = moved.copy()
        for members in limbs:
            overlap = members[inside[members]]
            rotation, shift = rigid_motion(x[overlap], fresh[overlap])
            moved[members] = x[members] @ rotation + shift
        moved[vertices] = fresh[vertices]
    if network.pinned is not None:
        rotation, shift = rigid_motion(moved[network.pinned], x[network.pinned])
        moved = moved @ rotation + shift
        if np.abs(moved - x)[network.pinned].max() > _PINS_MAY_SLIP:
            return None
        moved[network.pinned] = x[network.pinned]
    return moved


def flipped_and_held(network: Network, x: Floats, centre: Ints, budget: Budget) -> Floats:
    """Mirror a small patch and hold it so, while all the rest swings round to suit.

    A thin patch would otherwise snap back before anything large had moved.
    """
    rng = budget.rng
    patch = network.ball(centre, int(rng.choice(_HELD)), rng)
    reached = network.arcs(patch).neighbour
    rim, ties = np.unique(reached[~np.isin(reached, patch)], return_counts=True)
    if rng.integers(2):
        rim = rim[np.argsort(-ties - rng.random(len(rim)))[: network.dim]]
    held, moved = np.concatenate([patch, rim]), x.copy()
    moved[patch] = mirrored(x[patch], x[rim])
    limits = {"precision": _HELD_PRECISION, "patience": _HELD_PATIENCE}
    moved[held] = network.among(held).relaxed(moved[held], budget, **limits).x
    moved[~network.movable] = x[~network.movable]
    pinned = mask_of(network.n, held) | ~network.movable
    return replace(network, pinned=pinned).relaxed(moved, budget, **limits).x


def _afresh(patch: Network, budget: Budget, loss: str, non_edges: Network | None) -> Floats:
    z = landmark_layout(patch, patch.dim + EXTRA_DIMENSIONS, budget, _LANDMARKS, _JITTER)
    return squeezed(patch, z, budget, QUICK, loss, non_edges)


def _mirrored_at_its_rim(network: Network, x: Floats, patch: Ints) -> Floats:
    return mirrored(x[patch], x[np.setdiff1d(network.arcs(patch).neighbour, patch)])


# Each move, how many vertices it shakes, and how many then relax; the cheapest first.
_MOVES: tuple[tuple[Move, int, int], ...] = (
    (Shake.reflect, 4, 64),
    (Shake.reflect, 8, 100),
    (Shake.reflect, 16, 150),
    (Shake.rebuild, 4, 60),
    (Shake.rebuild, 8, 100),
    (Shake.rebuild, 20, 90),
    (Shake.rebuild, 24, 250),
    (Shake.rebuild, 50, 400),
    (Shake.rebuild, 72, 180),
    (Shake.rebuild, 216, 470),
)


class Search:
    def __init__(
        self, network: Network, budget: Budget, loss: Loss, non_edges: NonEdges | None
    ) -> None:
        self._network, self._budget, self._loss = network, budget, loss
        self._non_edges = non_edges
        self._crowding: tuple[Point, Floats] | None = None

    def run(self, x: Floats, most_tries: int | None = None) -> Floats | None:
        """Coordinates in a better basin, or None. With `most_tries`, one real gain is enough."""
        network, budget = self._network, self._budget
        point = first = network.problem.under(self._loss).at(x)
        failures, last_gain = 0, budget.work
        while not budget.expired and (point is first or point.largest_error > _CLOSE * budget.goal):
            strain = strain_of(network, point.residuals, self._loss)
            folded = not self._loss.robust and looks_folded(network, point.residuals, budget.goal)
            if not strain.any():
                break
            tries, seconds = self._patience(folded, float(strain.sum()) / point.value)
            if failures + 1 > (most_tries or tries) or budget.work - last_gain > seconds:
                break
            trial, region = self._shaken(
                point, self._centre(point, strain, folded), failures, folded
            )
            failures += 1
            if trial is not None and trial.value < point.value:
                at_stake = min(point.value, 2 * strain[region].sum())
                if point.value - trial.value > _PROGRESS * at_stake:
                    failures, last_gain = 0, budget.work
                point = trial
            if most_tries and not failures:
                break
        return point.x if point.value < (1 - ROUGH) * first.value else None

    @cached_property
    def _habits(self) -> _Habits:
        local = self._non_edges or not self._network.exact or reach_of(self._network)
        return _AMONG_NEIGHBOURS if local else _WITHOUT_LOCALITY

    def _patience(self, folded: bool, strained_share: float) -> tuple[float, float]:
        network = self._network
        if folded:
            seconds = _FOLD_SECONDS if network.barely_rigid else _BRACED_FOLD_SECONDS
            return min(_FOLD_TRIES, _LEAST_FOLD_TRIES + network.n / 2), seconds
        tries = min(_FOLD_TRIES * strained_share, _NOISE_TRIES_PER_VERTEX * network.n, _NOISE_TRIES)
        return tries, min(_NOISE_PASSES * pass_seconds(network.m * network.dim), _FOLD_SECONDS)

    def _centre(self, point: Point, strain: Floats, folded: bool) -> Ints:
        """A fold shows where the graph is softest, which may be far from the fold itself."""
        network, rng = self._network, self._budget.rng
        if folded and network.exact and rng.random() < self._habits.go_by_flips:
            worst = np.argsort(-strain)[: min(_MOST_STRAINED, np.count_nonzero(strain))]
            return likely_flip(network, point.x, worst, rng)
        odds = strain ** rng.choice([1, 0.5])
        if self._non_edges is not None and rng.random() < _GO_BY_CROWDING:
            if self._crowding is None or self._crowding[0] is not point:
                self._crowding = point, crowding(network, point.x, self._non_edges.reach)
                self._budget.spend(_CROWDING_WORK_PER_VERTEX * network.n)
            odds = strain**0.25 * (self._crowding[1] + 1e-9)
        return rng.choice(network.n, 1, p=odds / odds.sum())

    def _shaken(
        self, point: Point, centre: Ints, failures: int, folded: bool
    ) -> tuple[Point | None, Ints]:
        """Try one move. Returns where it led, if anywhere new, and the region that it concerned."""
        network, budget, rng = self._network, self._budget, self._budget.rng
        pushed = (
            self._non_edges.pairs if self._non_edges and rng.random() < _USE_NON_EDGES else None
        )
        budget.spend(_SHAKE_WORK + _SHAKE_WORK_PER_EDGE * network.m)
        x = None
        if rng.random() < _REFOLD:
            x = refolded(network, point.x, centre, int(rng.choice(_JOINTS)), budget, pushed)
        if x is None and folded and failures > _FAILURES_BEFORE_HOLDING and rng.random() < _HOLD:
            x = flipped_and_held(network, point.x, centre, budget)
        if x is not None:
            return self._tried(network, x, point.value), network.ball(centre, _WIDE_REGION, rng)

        first, per_move, _ = self._habits if folded else _AMONG_NEIGHBOURS
        choices = min(len(_MOVES), first + failures // per_move)
        move, size, relaxed = _MOVES[rng.integers(choices)]
        free = network.ball(centre, relaxed, rng)
        region, vertices = network.around(free)
        pushed = None if pushed is None else pushed.among(vertices)
        before = region.problem.under(self._loss).at(point.x[vertices])
        size, guided = min(size, len(free)), folded and network.exact
        x = move(Shake(region, before.x, size, budget, self._loss, pushed, guided))
        allowance = _ALLOWANCE * before.value
        if folded and len(free) < network.n:
            allowance = _FOLD_ALLOWANCE * before.value + _FOLD_SLACK
        after = self._tried(region, x, allowance)
        sizes = np.linalg.norm(after.residuals) * np.linalg.norm(before.residuals)
        unchanged = after.residuals @ before.residuals > _SAME_ERRORS * sizes
        if after.value >= allowance or (unchanged and after.value > _REAL_GAIN * before.value):
            return None, free
        x = point.x.copy()
        x[vertices] = after.x
        return self._tried(network, x, point.value, _TRIAL_PATIENCE * (len(free) < network.n)), free

    def _tried(
        self, network: Network, x: Floats, incumbent: float, patience: int = _TRIAL_PATIENCE
    ) -> Point:
        limits = {"precision": _TRIAL_PRECISION, "patience": patience, "incumbent": incumbent}
        return network.relaxed(x, self._budget, self._loss, **limits)


def strain_of(network: Network, residuals: Floats, loss: Loss) -> Floats:
    """How much more than its share of the cost each movable vertex bears."""
    costs = loss.costs(residuals, network.weights)[0]
    borne = np.bincount(network.edges.ravel(), costs.repeat(2), network.n) / 2
    usual = np.median(borne / np.maximum(network.degree, 1))
    strain = np.maximum(borne - _FAIR_SHARE * usual * network.degree, 0) + _LEAST_STRAIN * borne
    return strain * network.movable


def searched(
    network: Network, found: Relaxed, budget: Budget, non_edges: NonEdges | None
) -> Floats | None:
    """Coordinates in a better basin than `found`, or None."""
    if network.n <= _WHOLE_UP_TO:
        return Search(network, budget, found.loss, non_edges).run(found.x)
    problem, first, level = network.problem.under(found.loss), found, 0
    point = problem.at(found.x)
    while level < len(_ROUNDS) and point.largest_error > budget.goal and not budget.expired:
        folded = not found.loss.robust and looks_folded(network, point.residuals, budget.goal)
        end = np.inf if folded else budget.work + _NOISE_PASSES * pass_seconds(problem.size)
        x = _round(network, found, budget, non_edges, *_ROUNDS[level], end)
        if not folded:
            return x if x is not None or found is first else found.x
        before = point.value
        if x is not None:
            found = rough_fit(network, x, budget, found.loss.name)
            point = problem.at(found.x)
        level += point.value > (1 - _LITTLE) * before
    return None if found is first else found.x


def _round(
    network: Network,
    found: Relaxed,
    budget: Budget,
    non_edges: NonEdges | None,
    size: int,
    tries: int,
    end: float,
) -> Floats | None:
    x, moved, fruitless = found.x.copy(), False, 0
    strain = strain_of(network, network.residuals(x), found.loss)
    visited = np.zeros(network.n, dtype=bool)
    worst = np.flatnonzero(strain > max(budget.goal**2, strain.max() / _WITHIN**2))
    for centre in worst[np.argsort(-strain[worst])][:_MOST_CENTRES].tolist():
        if budget.expired or budget.work > end or fruitless >= _FRUITLESS_ARENAS:
            break
        if visited[centre]:
            continue
        free = network.ball(np.array([centre]), size, budget.rng)
        visited[free] = True
        arena, vertices = network.around(free)
        nearby = None if non_edges is None else non_edges.among(vertices)
        fruitless += 1
        if (
            better := Search(arena, budget, found.loss, nearby).run(x[vertices], tries)
        ) is not None:
            x[vertices], moved, fruitless = better, True, 0
    return x if moved else None
