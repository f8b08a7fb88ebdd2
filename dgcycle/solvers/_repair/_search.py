"""Variable neighbourhood search (Mladenović and Hansen, 1997): shake where the strain is."""

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget, pass_seconds
from dgcycle._optimize._descent import ROUGH
from dgcycle._optimize._problem import Point
from dgcycle._terms._losses import Loss
from dgcycle._util._support import Floats, Ints
from dgcycle.solvers._fitting import Relaxed, rough_fit
from dgcycle.solvers._non_edges import NonEdges, crowding
from dgcycle.solvers._repair._moves import Move, Shake, flipped_and_held, refolded
from dgcycle.solvers._symptoms import looks_folded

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
_FIRST_MOVES, _FAILURES_PER_MOVE = 6, 2  # failures open the dearer ones
# How often each other choice is made. No one of them is always right, so the search mixes them.
_REFOLD, _HOLD, _FAILURES_BEFORE_HOLDING, _USE_NON_EDGES, _GO_BY_CROWDING = 0.35, 0.3, 8, 0.7, 0.5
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
            trial, region = self._shaken(point, self._centre(point, strain), failures, folded)
            failures += 1
            if trial is not None and trial.value < point.value:
                at_stake = min(point.value, 2 * strain[region].sum())
                if point.value - trial.value > _PROGRESS * at_stake:
                    failures, last_gain = 0, budget.work
                point = trial
            if most_tries and not failures:
                break
        return point.x if point.value < (1 - ROUGH) * first.value else None

    def _patience(self, folded: bool, strained_share: float) -> tuple[float, float]:
        network = self._network
        if folded:
            seconds = _FOLD_SECONDS if network.barely_rigid else _BRACED_FOLD_SECONDS
            return min(_FOLD_TRIES, _LEAST_FOLD_TRIES + network.n / 2), seconds
        tries = min(_FOLD_TRIES * strained_share, _NOISE_TRIES_PER_VERTEX * network.n, _NOISE_TRIES)
        return tries, min(_NOISE_PASSES * pass_seconds(network.m * network.dim), _FOLD_SECONDS)

    def _centre(self, point: Point, strain: Floats) -> Ints:
        """A fold shows where the graph is softest, which may be far from the fold itself."""
        network, rng = self._network, self._budget.rng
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

        choices = min(len(_MOVES), _FIRST_MOVES + failures // _FAILURES_PER_MOVE)
        move, size, relaxed = _MOVES[rng.integers(choices)]
        free = network.ball(centre, relaxed, rng)
        region, vertices = network.around(free)
        pushed = None if pushed is None else pushed.among(vertices)
        before = region.problem.under(self._loss).at(point.x[vertices])
        x = move(Shake(region, before.x, min(size, len(free)), budget, self._loss, pushed))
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
