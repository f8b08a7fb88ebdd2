"""Whole local fits: polishing near an exact answer, and robust fits that find their own scale."""

from typing import NamedTuple

import numpy as np

from dgcycle._support import Floats
from dgcycle._terms._losses import Loss, noise_level
from dgcycle.graph._arrays import distinct
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._least_squares._descent import Descent, Point
from dgcycle.solvers._network import Network

_NEAR_MISS = 10  # times the goal
_LARGE = 50_000  # edges


class Fit(NamedTuple):
    x: Floats
    largest_error: float
    loss: Loss = Loss()
    offset: float = 0.0


def fit(
    network: Network,
    x: Floats,
    budget: Budget,
    *,
    loss: str = "squared",
    offset: float | None = None,
    precision: float = 1e-4,
    thorough: bool = False,
) -> Fit:
    """Descend from `x`. An `offset` is a first guess at one that is fitted too.

    Unless `thorough`, a large graph with a few bad edges is only polished near those.
    """
    if budget.runs_out(2, network.m * network.dim) and loss == "squared":
        return Fit(x, np.inf, offset=offset or 0.0)
    if loss == "squared" and offset is None:
        return _least_squares(network, x, budget, precision, thorough)
    descent = Descent(network, budget, fit_offset=offset is not None)
    offset = offset or 0.0
    noise = _noise(network, network.shortened(offset).residuals(x), budget)
    if budget.runs_out(5, network.m * network.dim):
        return Fit(x, np.inf, Loss(loss, noise), offset)
    for _ in range(30):
        descent.loss = Loss(loss, noise)
        point = descent.minimise(x, offset=offset, precision=1e-2, patience=60)
        x, offset = point.x, point.offset
        # Shrink the scale gradually, or good edges that do not fit yet would be written off.
        previous, noise = noise, max(_noise(network, point.residuals, budget), noise / 3)
        if loss == "squared" or abs(noise - previous) < 0.03 * previous or budget.expired:
            break
    descent.loss = Loss(loss, noise)
    if not budget.expired:
        point = descent.minimise(x, offset=offset, precision=precision)
    return Fit(point.x, point.largest_error, descent.loss, point.offset)


def _noise(network: Network, residuals: Floats, budget: Budget) -> float:
    return max(noise_level(residuals, network.weights, network.unknowns), budget.goal / 5, 1e-12)


def _least_squares(
    network: Network, x: Floats, budget: Budget, precision: float, thorough: bool
) -> Fit:
    errors = np.abs(network.residuals(x))
    x = x.copy()
    few_left = _polish_hot_spots(network, x, errors, budget)
    largest = float(errors.max(initial=0.0))
    if largest <= budget.goal or budget.runs_out(5, network.m * network.dim):
        return Fit(x, largest)
    if few_left and not thorough and network.m > _LARGE:
        return Fit(x, largest)  # they are folds, which moving everything else would not undo
    point = Descent(network, budget).minimise(x, precision=precision)
    return _into_goal(network, point, budget)


def _into_goal(network: Network, point: Point, budget: Budget) -> Fit:
    """With rounded data, least squares can miss a tolerance that other coordinates meet."""
    if budget.goal < point.largest_error < _NEAR_MISS * budget.goal and not budget.expired:
        descent = Descent(network.widened(0.8 * budget.goal), budget, strictness=5.01)
        x = descent.minimise(point.x, precision=1e-2, patience=300).x
        if (error := network.largest_error(x)) <= budget.goal:
            return Fit(x, error)
    return Fit(point.x, point.largest_error)


def _polish_hot_spots(network: Network, x: Floats, errors: Floats, budget: Budget) -> bool:
    """Move only what is near the edges that miss the goal, and update `x` and `errors`.

    Returns whether those edges stayed few.
    """
    for growth in (3, 10, 30, 100):
        bad = np.flatnonzero(errors > budget.goal)
        if not len(bad) or budget.expired:
            break
        centre = distinct(network.edges[bad[: network.n]].ravel())
        size = growth * (len(centre) + 10)
        if size > 0.5 * network.n:
            return growth > 3
        free = network.ball(centre, size, budget.rng)
        arcs = network.arcs(free)
        region, vertices = network.around(free, arcs)
        moved = Descent(region, budget).minimise(x[vertices], precision=5e-2, patience=100)
        x[free] = _into_goal(region, moved, budget).x[: len(free)]
        touched = network.subnetwork(arcs.edge, network.edges[arcs.edge], network.n)
        errors[arcs.edge] = np.abs(touched.residuals(x))
    return True
