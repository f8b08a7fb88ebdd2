"""Which optimizer to use when: L-BFGS first, and Levenberg-Marquardt where that crawls."""

from typing import Any

import numpy as np

from dgcycle._optimize._budget import Budget, pass_seconds
from dgcycle._optimize._lbfgs import Lbfgs
from dgcycle._optimize._levenberg_marquardt import levenberg_marquardt
from dgcycle._optimize._linear_systems import MOST_FLOPS
from dgcycle._optimize._problem import LeastSquares, Point
from dgcycle._terms._losses import Loss, noise_level

FULL_PATIENCE = 2000  # passes over the terms
_FIRST_STEPS = 8  # easy problems end within these, before a factor's cost is even estimated
_NEWTON_STEPS = 3  # L-BFGS gets as long as these would take, and they are always allowed
_PASSES_PER_ENTRY = 3  # ordering and assembling the matrix, before any factor
_MOST_BLOCK_ENTRIES = 5e6  # for the memory of the normal matrix


_MOST_ROUNDS = 30
_ROUND_PRECISION, _ROUND_PATIENCE = 1e-2, 60  # a round only has to show the next scale
_FASTEST_SHRINK = 3  # any faster, and good rows that do not fit yet are written off
_SETTLED = 0.03
_PASSES_NEEDED = 5


def descend(
    problem: LeastSquares,
    point: Point,
    budget: Budget,
    *,
    precision: float,
    patience: int = FULL_PATIENCE,
    goal: float | None = None,
    incumbent: float = np.inf,
) -> Point:
    """Descend until no error exceeds the goal, or steps gain less than `precision`, relatively.

    `patience` bounds the work, in passes. The goal is the budget's unless one is given.
    """
    goal = budget.goal if goal is None else goal
    budget.spend(problem.size)  # for the point that was given
    lbfgs = Lbfgs(problem, point, budget, precision, goal)
    point = lbfgs.run(min(patience, _FIRST_STEPS))
    if lbfgs.done:
        return point
    passes = newton_seconds(problem) / pass_seconds(problem.size)
    point = lbfgs.run(min(patience, _NEWTON_STEPS * (passes - 1)))
    if lbfgs.done or np.isinf(passes):
        return point
    steps = int(patience / passes) + _NEWTON_STEPS
    return levenberg_marquardt(problem, point, budget, steps, precision, goal, incumbent=incumbent)[
        0
    ]


def newton_seconds(problem: LeastSquares, most: float = np.inf) -> float:
    """One second-order step's nominal cost; infinite if out of reach, or surely past `most`."""
    entries = problem.size * problem.dim
    if entries > _MOST_BLOCK_ENTRIES or pass_seconds(_PASSES_PER_ENTRY * entries) > most:
        return np.inf
    flops = problem.sparsity.factor_flops(problem.dim)
    return pass_seconds(entries, flops) if flops <= MOST_FLOPS else np.inf


def robust_fit(
    problem: LeastSquares,
    point: Point,
    budget: Budget,
    *,
    unknowns: int,
    least_noise: float,
    precision: float,
    descend: Any = descend,
) -> tuple[Point, Loss]:
    """Fit under the problem's kind of loss. The noise is that of the first term's rows.

    `unknowns` is how many of those rows a fit can satisfy whatever they say.
    """

    def noise_at(point: Point) -> float:
        return max(noise_level(point.residuals, problem.terms[0].weights, unknowns), least_noise)

    def descended(noise: float, **limits: float) -> Point:
        scaled = problem.under(Loss(problem.loss.name, noise))
        start = scaled.evaluate(point.unknowns)
        return descend(scaled, start, budget, goal=least_noise, **limits)

    noise = noise_at(point)
    for _ in range(_MOST_ROUNDS):
        if budget.runs_out(_PASSES_NEEDED, problem.size):
            return point, Loss(problem.loss.name, noise)
        point = descended(noise, precision=_ROUND_PRECISION, patience=_ROUND_PATIENCE)
        previous, noise = noise, max(noise_at(point), noise / _FASTEST_SHRINK)
        if abs(noise - previous) < _SETTLED * previous:
            break
    return descended(noise, precision=precision), Loss(problem.loss.name, noise)
