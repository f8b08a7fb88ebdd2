"""Variable neighbourhood search: shake the region around a violated edge, and keep what helps."""

import numpy as np

from dgcycle._support import Floats, Ints
from dgcycle._terms._losses import Loss
from dgcycle.solvers._least_squares._budget import Budget, pass_seconds
from dgcycle.solvers._least_squares._descent import Descent, Point
from dgcycle.solvers._least_squares._robust_fit import Fit, fit
from dgcycle.solvers._network import Network
from dgcycle.solvers._repair._moves import Move, Shake, flipped_and_held, refolded
from dgcycle.solvers._repair._relocation import relocated
from dgcycle.solvers._symptoms import looks_folded
from dgcycle.solvers.starts._non_edges import NonEdges

# Each move, how many vertices it shakes, and how many then relax; the cheapest first.
_MOVES: tuple[tuple[Move, int, int], ...] = (
    (Shake.reflect, 12, 64),
    (Shake.reflect, 16, 100),
    (Shake.reflect, 24, 150),
    (Shake.rebuild, 4, 60),
    (Shake.rebuild, 8, 100),
    (Shake.relift, 24, 90),
    (Shake.rebuild, 24, 100),
    (Shake.lift, 20, 250),
    (Shake.rebuild, 72, 180),
    (Shake.lift, 50, 400),
    (Shake.relift, 216, 470),
)
_JOINTS = (4, 8, 12, 16, 24, 40)
_ARENA = 1500  # a larger graph is searched one such neighbourhood at a time
_MOST_DIM = 32
_MOST_FRUITLESS_WORK = 1.5


def repaired(network: Network, found: Fit, budget: Budget, non_edges: NonEdges | None) -> Fit:
    """Undo the flipped vertices and folded patches of a local minimum."""
    if network.dim > _MOST_DIM:
        return found
    found = _with_vertices_relocated(network, found, budget, non_edges)
    if found.largest_error <= budget.goal or budget.expired:
        return found
    if network.n <= 2 * _ARENA:
        x = _Search(network, budget, found.loss, non_edges).run(found.x)
    else:
        x = _search_by_arenas(network, found, budget, non_edges)
    found = fit(network, x, budget, loss=found.loss.name, precision=1e-3)
    return (
        _with_vertices_relocated(network, found, budget, non_edges) if found.loss.robust else found
    )


def _with_vertices_relocated(
    network: Network, found: Fit, budget: Budget, non_edges: NonEdges | None
) -> Fit:
    reach = None if non_edges is None else non_edges.reach
    for _ in range(5):
        if found.largest_error <= budget.goal or budget.expired:
            break
        if (x := relocated(network, found.x, budget, found.loss, reach)) is None:
            break
        found = fit(network, x, budget, loss=found.loss.name, precision=1e-3)
    return found


def _search_by_arenas(
    network: Network, found: Fit, budget: Budget, non_edges: NonEdges | None
) -> Floats:
    x = found.x.copy()
    strain = _strain(network, network.residuals(x), found.loss)
    visited = np.zeros(network.n, dtype=bool)
    fruitless = 0
    worst = np.flatnonzero(strain > budget.goal**2)
    for centre in worst[np.argsort(-strain[worst])][:100_000].tolist():
        if budget.expired or fruitless >= 3:
            break
        if visited[centre]:
            continue
        free = network.ball(np.array([centre]), _ARENA, budget.rng)
        visited[free[: _ARENA // 2]] = True
        arena, vertices = network.around(free)
        before = found.loss.costs(arena.residuals(x[vertices]), arena.weights)[0].sum()
        nearby = None if non_edges is None else non_edges.among(vertices)
        x[vertices] = _Search(arena, budget, found.loss, nearby).run(x[vertices])
        after = found.loss.costs(arena.residuals(x[vertices]), arena.weights)[0].sum()
        fruitless = 0 if after < 0.9 * before else fruitless + 1
    return x


class _Search:
    def __init__(
        self, network: Network, budget: Budget, loss: Loss, non_edges: NonEdges | None
    ) -> None:
        self._network, self._budget, self._loss = network, budget, loss
        self._non_edges = non_edges
        self._crowding: tuple[Point, Floats] | None = None
        self._whole = Descent(network, budget, loss)

    def run(self, x: Floats) -> Floats:
        network, budget = self._network, self._budget
        patience_with_noise = min(150 * pass_seconds(network.m * network.dim), _MOST_FRUITLESS_WORK)
        point = self._whole.evaluate(x)
        failures, last_gain = 0, budget.work
        while point.largest_error > 2 * budget.goal and not budget.expired:
            strain = _strain(network, point.residuals, self._loss)
            folded = not self._loss.robust and looks_folded(network, point.residuals, budget.goal)
            if folded:
                tries = min(300.0, 4 + network.n / 2)
                patience = _MOST_FRUITLESS_WORK / (1 if network.barely_rigid else 5)
            else:
                tries = min(300 * strain.sum() / point.value, network.n / 4, 12)
                patience = patience_with_noise
            if failures + 1 > tries or budget.work - last_gain > patience or not strain.any():
                break
            trial, region = self._shaken(point, self._centre(point, strain), failures, folded)
            failures += 1
            if trial is not None and trial.value < point.value:
                at_stake = min(point.value, 2 * strain[region].sum())
                if point.value - trial.value > 0.1 * at_stake:
                    failures, last_gain = 0, budget.work
                point = trial
        return point.x

    def _centre(self, point: Point, strain: Floats) -> Ints:
        """A fold shows where the graph is softest, which may be far from the fold itself."""
        rng = self._budget.rng
        odds = strain if rng.random() < 0.5 else np.sqrt(strain)
        if self._non_edges is not None and rng.random() < 0.5:
            if self._crowding is None or self._crowding[0] is not point:
                self._crowding = point, self._non_edges.crowding(self._network, point.x)
                self._budget.spend(300 * self._network.n)
            odds = strain**0.25 * (self._crowding[1] + 1e-9)
        return rng.choice(self._network.n, 1, p=odds / odds.sum())

    def _shaken(
        self, point: Point, centre: Ints, failures: int, optimistic: bool
    ) -> tuple[Point | None, Ints]:
        """Try one move. Returns where it led, if anywhere new, and the region that it concerned."""
        network, budget, rng = self._network, self._budget, self._budget.rng
        non_edges = self._non_edges.pairs if self._non_edges and rng.random() < 0.7 else None
        budget.spend(100_000 + 3 * network.m)
        if rng.random() < 0.35:
            size = int(rng.choice(_JOINTS))
            if (x := refolded(network, point.x, centre, size, budget, non_edges)) is not None:
                trial = self._whole.minimise(x, precision=5e-2, patience=150, incumbent=point.value)
                return trial, network.ball(centre, 2 * size + 40, rng)
        if optimistic and failures > 8 and rng.random() < 0.3:
            x = flipped_and_held(network, point.x, centre, budget)
            trial = self._whole.minimise(x, precision=3e-2, patience=150, incumbent=point.value)
            return trial, network.ball(centre, 100, rng)
        move, size, relaxed = _MOVES[rng.integers(min(len(_MOVES), 6 + failures // 2))]
        free = network.ball(centre, relaxed, rng)
        region, vertices = network.around(free)
        non_edges = None if non_edges is None else non_edges.among(vertices)
        local = Descent(region, budget, self._loss)
        before = local.evaluate(point.x[vertices])
        x = move(Shake(region, before.x, min(size, len(free)), budget, self._loss, non_edges))
        allowance = 1.02 * before.value
        if optimistic and len(free) < network.n:
            # The pinned rim has bent to suit the old shape, so the right one may look worse.
            allowance = 3 * before.value + 3e-3
        after = local.minimise(x, precision=3e-2, patience=150, incumbent=allowance)
        sizes = np.linalg.norm(after.residuals) * np.linalg.norm(before.residuals)
        unchanged = after.residuals @ before.residuals > 0.9 * sizes
        if after.value >= allowance or (unchanged and after.value > 0.8 * before.value):
            return None, free
        x = point.x.copy()
        x[vertices] = after.x
        if len(free) == network.n:
            return self._whole.evaluate(x), free
        return self._whole.minimise(x, precision=3e-2, patience=150, incumbent=point.value), free


def _strain(network: Network, residuals: Floats, loss: Loss) -> Floats:
    """How much more than its share of the cost each movable vertex bears."""
    costs = loss.costs(residuals, network.weights)[0]
    borne = np.bincount(network.edges.ravel(), costs.repeat(2), network.n) / 2
    usual = np.median(borne / np.maximum(network.degree, 1))
    strain = np.maximum(borne - 2 * usual * network.degree, 0) + 1e-3 * borne
    return strain if network.pinned is None else strain * ~network.pinned
