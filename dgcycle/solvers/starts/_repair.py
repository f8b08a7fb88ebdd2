"""Variable neighbourhood search: shake the region around a violated edge, and keep what helps."""

import numpy as np

from dgcycle._support import Floats, Ints
from dgcycle.solvers._descent import Descent, Point
from dgcycle.solvers._effort import Effort
from dgcycle.solvers._fitting import Fit, fit
from dgcycle.solvers._losses import Loss, concentration, negligible_error
from dgcycle.solvers._network import Network, distinct
from dgcycle.solvers.starts._moves import Move, Shake, refolded, relocated

_MOVES: tuple[tuple[Move, int], ...] = (
    (Shake.reflect, 12),
    (Shake.reflect, 24),
    (Shake.rebuild, 3),
    (Shake.rebuild, 8),
    (Shake.rebuild, 24),
    (Shake.rebuild, 72),
    (Shake.relift, 24),
    (Shake.relift, 72),
    (Shake.relift, 216),
)
_JOINTS = (4, 8, 12, 24, 48)
_ARENA = 1500  # a larger graph is searched one such neighbourhood at a time
_MOST_DIM = 32
_MOST_FRUITLESS_WORK = 1.5
ST = {}


def repaired(network: Network, found: Fit, effort: Effort, reach: float | None) -> Fit:
    """Undo the flipped vertices and folded patches of a local minimum."""
    if network.dim > _MOST_DIM:
        return found
    for _ in range(5):
        if found.largest_error <= effort.goal or effort.expired:
            return found
        if (x := relocated(network, found.x, effort, found.loss)) is None:
            break
        found = fit(network, x, effort, loss=found.loss.name, precision=1e-3)
    if found.largest_error <= effort.goal or effort.expired:
        return found
    if network.n <= 2 * _ARENA:
        x = _Search(network, effort, found.loss, reach).run(found.x)
    else:
        x = _search_by_arenas(network, found, effort, reach)
    return fit(network, x, effort, loss=found.loss.name, precision=1e-3)


def _search_by_arenas(network: Network, found: Fit, effort: Effort, reach: float | None) -> Floats:
    x = found.x.copy()
    strain = _strain(network, network.residuals(x), found.loss)
    visited = np.zeros(network.n, dtype=bool)
    fruitless = 0
    worst = np.flatnonzero(strain > effort.goal**2)
    for centre in worst[np.argsort(-strain[worst])][:100_000].tolist():
        if effort.expired or fruitless >= 3:
            break
        if visited[centre]:
            continue
        free = network.ball(np.array([centre]), _ARENA, effort.rng)
        visited[free[: _ARENA // 2]] = True
        arena, vertices = network.around(free)
        before = found.loss.costs(arena.residuals(x[vertices]), arena.weights)[0].sum()
        x[vertices] = _Search(arena, effort, found.loss, reach).run(x[vertices])
        after = found.loss.costs(arena.residuals(x[vertices]), arena.weights)[0].sum()
        fruitless = 0 if after < 0.9 * before else fruitless + 1
    return x


class _Search:
    def __init__(self, network: Network, effort: Effort, loss: Loss, reach: float | None) -> None:
        self._network, self._effort, self._loss, self._reach = network, effort, loss, reach
        self._whole = Descent(network, effort, loss)

    def run(self, x: Floats) -> Floats:
        network, effort = self._network, self._effort
        negligible = negligible_error(network.lower, network.upper, effort.goal)
        point = self._whole.evaluate(x)
        failures, last_gain = 0, effort.work
        while point.largest_error > 2 * effort.goal and not effort.expired:
            strain = _strain(network, point.residuals, self._loss)
            # Errors that stand out are worth many tries; evenly spread ones are noise.
            standing_out = 0.0 if self._loss.robust else concentration(point.residuals)
            patience = 10 + 400 * standing_out**2 + 100 * strain.sum() / point.value
            patience = min(patience, 4 + network.n // 2)
            if point.largest_error < negligible:
                patience = min(patience, 25)
            if failures >= patience or effort.work - last_gain > _MOST_FRUITLESS_WORK:
                break
            if not strain.any():
                break
            centre = effort.rng.choice(network.n, 1, p=strain / strain.sum())
            w = effort.work
            trial, region = self._shaken(point, centre, optimistic=standing_out > 0.25)
            failures += 1
            st = ST.setdefault(self.key, [0, 0, 0])
            st[0] += 1
            st[2] += effort.work - w
            if trial is not None and trial.value < point.value:
                at_stake = min(point.value, 2 * strain[region].sum())
                if point.value - trial.value > 0.1 * at_stake:
                    failures, last_gain = 0, effort.work
                    st[1] += 1
                point = trial
        return point.x

    def _shaken(self, point: Point, centre: Ints, *, optimistic: bool) -> tuple[Point | None, Ints]:
        """Try one move. Returns where it led, if anywhere new, and the region that it concerned."""
        network, effort, rng = self._network, self._effort, self._effort.rng
        reach = self._reach if rng.random() < 0.7 else None
        effort.spend(100_000 + 3 * network.m)
        if rng.random() < 0.4:
            size = int(rng.choice(_JOINTS))
            self.key = ("refold", size)
            if (x := refolded(network, point.x, centre, size, effort, reach)) is not None:
                trial = self._whole.minimise(x, precision=5e-2, patience=150)
                return trial, network.ball(centre, 2 * size + 40, rng)
        move, size = _MOVES[rng.integers(len(_MOVES))]
        self.key = (move.__name__, size)
        free = network.ball(centre, 2 * size + 40, rng)
        region, vertices = network.around(free)
        local = Descent(region, effort, self._loss)
        before = local.evaluate(point.x[vertices])
        x = move(Shake(region, before.x, min(size, len(free)), effort, self._loss, reach))
        after = local.minimise(x, precision=2e-2, patience=150)
        allowance = 1.02 * before.value
        if optimistic and len(free) < network.n:
            # The pinned rim has bent to suit the old shape, so the right one may look worse.
            allowance = 3 * before.value + 3e-3
        unchanged = np.abs(after.x - before.x).max() < 0.02
        if after.value >= allowance or (unchanged and after.value > 0.8 * before.value):
            return None, free
        x = point.x.copy()
        x[vertices] = after.x
        return self._whole.minimise(x, precision=2e-2, patience=150), free


def _strain(network: Network, residuals: Floats, loss: Loss) -> Floats:
    """How much more than its share of the cost each movable vertex bears."""
    costs = loss.costs(residuals, network.weights)[0]
    borne = np.bincount(network.edges.ravel(), costs.repeat(2), network.n) / 2
    usual = np.median(borne / np.maximum(network.degree, 1))
    strain = np.maximum(borne - 2 * usual * network.degree, 0) + 1e-3 * borne
    return strain if network.pinned is None else strain * ~network.pinned
