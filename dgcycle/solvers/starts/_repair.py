"""Variable neighbourhood search: shake the region around a violated edge, and keep what helps."""

import numpy as np

from dgcycle._support import Floats, Ints
from dgcycle.solvers._descent import Descent, Point
from dgcycle.solvers._effort import Effort
from dgcycle.solvers._fitting import Fit, fit
from dgcycle.solvers._losses import Loss, concentration
from dgcycle.solvers._network import Network, distinct
from dgcycle.solvers.starts._moves import Move, Shake, relocated

_MOVES: tuple[tuple[Move, int], ...] = (
    (Shake.reflect, 6),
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
        x = _search(network, found.x, effort, found.loss, reach)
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
        x[vertices] = _search(arena, x[vertices], effort, found.loss, reach)
        after = found.loss.costs(arena.residuals(x[vertices]), arena.weights)[0].sum()
        fruitless = 0 if after < 0.9 * before else fruitless + 1
    return x


def _search(network: Network, x: Floats, effort: Effort, loss: Loss, reach: float | None) -> Floats:
    rng, whole = effort.rng, Descent(network, effort, loss)
    point = whole.evaluate(x)
    failures, last_gain = 0, effort.work
    while point.largest_error > effort.goal and not effort.expired:
        strain = _strain(network, point.residuals, loss)
        # Errors that stand out are worth many tries; evenly spread ones are noise.
        standing_out = 0.0 if loss.robust else concentration(point.residuals) ** 2
        patience = min(10 + 400 * standing_out + 100 * strain.sum() / point.value, 2 * network.n)
        if failures >= patience or effort.work - last_gain > _MOST_FRUITLESS_WORK:
            break
        if point.largest_error < 3 * effort.goal or not strain.any():
            break
        centre = rng.choice(network.n, 1, p=strain / strain.sum())
        move, size = _MOVES[rng.integers(len(_MOVES))]
        w = effort.work
        better, stake = _try(
            whole, point, centre, move, size, reach if rng.random() < 0.7 else None
        )
        failures += 1
        st = ST.setdefault((move.__name__, size), [0, 0, 0])
        st[0] += 1
        st[2] += effort.work - w
        if better is not None:
            if point.value - better.value > 0.1 * stake:
                failures, last_gain = 0, effort.work
                st[1] += 1
            point = better
    return point.x


def _try(
    whole: Descent, point: Point, centre: Ints, move: Move, size: int, reach: float | None
) -> tuple[Point | None, float]:
    """One shake. Returns the point if it is better, and the cost that was in the region."""
    network, effort, loss = whole.network, whole.effort, whole.loss
    free = network.ball(centre, 2 * size + 40, effort.rng)
    region, vertices = network.around(free)
    local = Descent(region, effort, loss)
    before = local.evaluate(point.x[vertices])
    shaken = move(Shake(region, before.x, min(size, len(free)), effort, loss, reach))
    effort.spend(100_000 + 10 * region.m)
    after = local.minimise(shaken, precision=2e-2, patience=150)
    # The pinned rim has bent to suit the old shape, so the right one may look worse at first.
    allowance = 3 * before.value + 3e-3 if len(free) < network.n else before.value
    if concentration(point.residuals) < 0.25 or loss.robust:
        allowance = 1.02 * before.value
    unchanged = np.abs(after.x - before.x).max() < 0.02
    if after.value >= allowance or (unchanged and after.value > 0.8 * before.value):
        return None, before.value
    x = point.x.copy()
    x[vertices] = after.x
    trial = whole.minimise(x, precision=2e-2, patience=150)
    return (trial if trial.value < point.value else None), before.value


def _strain(network: Network, residuals: Floats, loss: Loss) -> Floats:
    """How much more than its share of the cost each movable vertex bears."""
    costs = loss.costs(residuals, network.weights)[0]
    borne = np.bincount(network.edges.ravel(), costs.repeat(2), network.n) / 2
    usual = np.median(borne / np.maximum(network.degree, 1))
    strain = np.maximum(borne - 2 * usual * network.degree, 0) + 1e-3 * borne
    return strain if network.pinned is None else strain * ~network.pinned
