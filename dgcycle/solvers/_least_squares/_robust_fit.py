"""A fit under a robust loss that finds its own scale, by graduated non-convexity."""

from typing import Any

from dgcycle._terms._losses import Loss, noise_level
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._least_squares._descent import descend
from dgcycle.solvers._least_squares._problem import LeastSquares, Point

_MOST_ROUNDS = 30
_ROUND_PRECISION, _ROUND_PATIENCE = 1e-2, 60  # a round only has to show the next scale
_FASTEST_SHRINK = 3  # any faster, and good rows that do not fit yet are written off
_SETTLED = 0.03
_PASSES_NEEDED = 5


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
