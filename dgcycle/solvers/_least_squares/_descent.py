"""Which optimizer to use when: L-BFGS first, and Levenberg-Marquardt where that crawls."""

import numpy as np

from dgcycle.solvers._least_squares._budget import Budget, pass_seconds
from dgcycle.solvers._least_squares._lbfgs import Lbfgs
from dgcycle.solvers._least_squares._levenberg_marquardt import levenberg_marquardt
from dgcycle.solvers._least_squares._linear_systems import MOST_FLOPS
from dgcycle.solvers._least_squares._problem import LeastSquares, Point

FULL_PATIENCE = 2000  # passes over the terms
_FIRST_STEPS = 8  # easy problems end within these, before a factor's cost is even estimated
_NEWTON_STEPS = 3  # L-BFGS gets as long as these would take, and they are always allowed
_PASSES_PER_ENTRY = 3  # ordering and assembling the matrix, before any factor
_MOST_BLOCK_ENTRIES = 5e6  # for the memory of the normal matrix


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
