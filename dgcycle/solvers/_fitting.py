"""Whole local fits: polishing near an exact answer, and robust fits that find their own scale."""

from typing import NamedTuple

import numpy as np

from dgcycle._support import Floats
from dgcycle.solvers._descent import Descent
from dgcycle.solvers._effort import Effort
from dgcycle.solvers._losses import Loss, noise_level
from dgcycle.solvers._network import Network, distinct

_NEAR_MISS = 10  # times the goal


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
) -> Fit:
    """Descend from `x`. An `offset` is a first guess at one that is fitted too."""
    if loss == "squared" and offset is None:
        return _least_squares(network, x, effort, precision)
    descent = Descent(network, effort, fit_offset=offset is not None)
    offset = offset or 0.0
    noise = _noise(network, network.shortened(offset).residuals(x), effort)
    for _ in range(30):
        descent.loss = Loss(loss, noise)
        point = descent.minimise(x, offset=offset, precision=1e-2, patience=60)
        x, offset = point.x, point.offset
        # Shrink the scale gradually, or good edges that do not fit yet would be written off.
        previous, noise = noise, max(_noise(network, point.residuals, effort), noise / 3)
        if loss == "squared" or abs(noise - previous) < 0.03 * previous or effort.expired:
            break
    descent.loss = Loss(loss, noise)
    point = descent.minimise(x, offset=offset, precision=precision)
    return Fit(point.x, point.largest_error, descent.loss, point.offset)


def _noise(network: Network, residuals: Floats, effort: Effort) -> float:
    return max(noise_level(residuals, network.weights, network.unknowns), effort.goal / 5, 1e-12)


def _least_squares(network: Network, x: Floats, effort: Effort, precision: float) -> Fit:
    errors = np.abs(network.residuals(x))
    if errors.max(initial=0.0) <= effort.goal or effort.expired:
        return Fit(x, float(errors.max(initial=0.0)))
    x = x.copy()
    if _polish_hot_spots(network, x, errors, effort):
        return Fit(x, network.largest_error(x))
    if effort.expired:
        return Fit(x, np.inf)
    point = Descent(network, effort).minimise(x, precision=precision)
    if effort.goal < point.largest_error < _NEAR_MISS * effort.goal:
        # With rounded data, least squares can miss a tolerance that other coordinates meet.
        slack = 0.9 * effort.goal
        descent = Descent(network.widened(slack), effort, strictness=11)
        within = descent.minimise(point.x, precision=1e-2, patience=300).x
        if (error := network.largest_error(within)) <= effort.goal:
            return Fit(within, error)
    return Fit(point.x, point.largest_error)


def _polish_hot_spots(network: Network, x: Floats, errors: Floats, effort: Effort) -> bool:
    """Move only what is near the edges that miss the goal, while those are few."""
    bad = np.flatnonzero(errors > effort.goal)
    for growth in (3, 8, 25, 80):
        if 20 * len(bad) > network.m or network.n < 300 or effort.expired:
            return False
        centre = distinct(network.edges[bad].ravel())
        size = growth * (len(centre) + 10)
        if size > 0.6 * network.n:
            return False
        free = network.ball(centre, size, effort.rng)
        region, vertices = network.around(free)
        point = Descent(region, effort).minimise(x[vertices], precision=3e-2, patience=150)
        x[free] = point.x[: len(free)]
        if point.largest_error <= effort.goal:
            return True
        bad = np.flatnonzero(np.abs(network.residuals(x)) > effort.goal)
    return False
