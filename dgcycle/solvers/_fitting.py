"""Whole local fits: polishing near an exact answer, and robust fits that find their own scale."""

from typing import NamedTuple

import numpy as np

from dgcycle._support import Floats
from dgcycle.graph._arrays import distinct
from dgcycle.solvers._descent import Descent, Point
from dgcycle.solvers._effort import Effort
from dgcycle.solvers._losses import Loss, noise_level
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
    effort: Effort,
    *,
    loss: str = "squared",
    offset: float | None = None,
    precision: float = 1e-4,
    thorough: bool = False,
) -> Fit:
    """Descend from `x`. An `offset` is a first guess at one that is fitted too.

    Unless `thorough`, a large graph with a few bad edges is only polished near those.
    """
    if effort.runs_out(2, network.m * network.dim) and loss == "squared":
        return Fit(x, np.inf, offset=offset or 0.0)
    if loss == "squared" and offset is None:
        return _least_squares(network, x, effort, precision, thorough)
    descent = Descent(network, effort, fit_offset=offset is not None)
    offset = offset or 0.0
    noise = _noise(network, network.shortened(offset).residuals(x), effort)
    if effort.runs_out(5, network.m * network.dim):
        return Fit(x, np.inf, Loss(loss, noise), offset)
    for _ in range(30):
        descent.loss = Loss(loss, noise)
        point = descent.minimise(x, offset=offset, precision=1e-2, patience=60)
        x, offset = point.x, point.offset
        # Shrink the scale gradually, or good edges that do not fit yet would be written off.
        previous, noise = noise, max(_noise(network, point.residuals, effort), noise / 3)
        if loss == "squared" or abs(noise - previous) < 0.03 * previous or effort.expired:
            break
    descent.loss = Loss(loss, noise)
    if not effort.expired:
        point = descent.minimise(x, offset=offset, precision=precision)
    return Fit(point.x, point.largest_error, descent.loss, point.offset)


def _noise(network: Network, residuals: Floats, effort: Effort) -> float:
    return max(noise_level(residuals, network.weights, network.unknowns), effort.goal / 5, 1e-12)


def _least_squares(
    network: Network, x: Floats, effort: Effort, precision: float, thorough: bool
) -> Fit:
    errors = np.abs(network.residuals(x))
    x = x.copy()
    few_left = _polish_hot_spots(network, x, errors, effort)
    largest = float(errors.max(initial=0.0))
    if largest <= effort.goal or effort.runs_out(5, network.m * network.dim):
        return Fit(x, largest)
    if few_left and not thorough and network.m > _LARGE:
        return Fit(x, largest)  # they are folds, which moving everything else would not undo
    point = Descent(network, effort).minimise(x, precision=precision)
    return _into_goal(network, point, effort)


def _into_goal(network: Network, point: Point, effort: Effort) -> Fit:
    """With rounded data, least squares can miss a tolerance that other coordinates meet."""
    if effort.goal < point.largest_error < _NEAR_MISS * effort.goal and not effort.expired:
        descent = Descent(network.widened(0.8 * effort.goal), effort, strictness=5.01)
        x = descent.minimise(point.x, precision=1e-2, patience=300).x
        if (error := network.largest_error(x)) <= effort.goal:
            return Fit(x, error)
    return Fit(point.x, point.largest_error)


def _polish_hot_spots(network: Network, x: Floats, errors: Floats, effort: Effort) -> bool:
    """Move only what is near the edges that miss the goal, and update `x` and `errors`.

    Returns whether those edges stayed few.
    """
    for growth in (3, 10, 30, 100):
        bad = np.flatnonzero(errors > effort.goal)
        if not len(bad) or effort.expired:
            break
        centre = distinct(network.edges[bad[: network.n]].ravel())
        size = growth * (len(centre) + 10)
        if size > 0.5 * network.n:
            return growth > 3
        free = network.ball(centre, size, effort.rng)
        arcs = network.arcs(free)
        region, vertices = network.around(free, arcs)
        moved = Descent(region, effort).minimise(x[vertices], precision=5e-2, patience=100)
        x[free] = _into_goal(region, moved, effort).x[: len(free)]
        touched = network.subnetwork(arcs.edge, network.edges[arcs.edge], network.n)
        errors[arcs.edge] = np.abs(touched.residuals(x))
    return True
