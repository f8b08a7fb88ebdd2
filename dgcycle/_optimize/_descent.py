"""The one descent: which optimizer to use when, and how a robust loss finds its own scale."""

import math
from typing import Any, NamedTuple

import numpy as np

from dgcycle._optimize._budget import Budget, pass_seconds
from dgcycle._optimize._lbfgs import Lbfgs
from dgcycle._optimize._levenberg_marquardt import levenberg_marquardt
from dgcycle._optimize._linear_systems import MOST_FLOPS
from dgcycle._optimize._problem import LeastSquares, Point
from dgcycle._terms._losses import Loss
from dgcycle._terms._noise import noise_level
from dgcycle._util._support import Floats

FULL_PATIENCE = 2000  # passes over the terms
ROUGH = 1e-3  # the precision at which the errors of a fold are already plain
_FIRST_STEPS = 8  # easy problems end within these, before a factor's cost is even estimated
_NEWTON_STEPS = 3  # L-BFGS gets as long as these would take, and they are always allowed
_PASSES_PER_ENTRY = 3  # ordering and assembling the matrix, before any factor
_MOST_BLOCK_ENTRIES = 5e6  # for the memory of the normal matrix
# An ill-conditioned problem gets only Newton steps, so many, if one takes at most these seconds.
_ROUGH_STEPS, _FINE_STEPS, _NEWTON_SECONDS = 25, 200, 0.5
_DEAR_STEP = 8  # passes; if it costs more, L-BFGS first does what it can
# A factor that takes longer than these seconds is reused. Its damping only keeps it definite.
_REUSED_FROM, _STEPS_PER_FACTOR, _METRIC_DAMPING = 0.1, 20, (1e-10, 1e-4)
_MANY_BANDED = 3000  # coordinates of rows, from which filling a band costs ten passes
# Without a factor, bounds leave a tail of slow gains. A cost that falls by this factor in so many
# steps may yet be on its way to zero.
_VANISHING, _STEPS_TO_VANISH, _MOST_EXTENSIONS = 1.5, 100, 40
# Graduated non-convexity.
_MOST_ROUNDS = 30
_ROUND_PRECISION, _ROUND_PATIENCE = 1e-2, 60  # a round only has to show the next scale
_FASTEST_SHRINK = 3  # any faster, and good rows that do not fit yet are written off
_SETTLED = 0.03
_ROBUST_PRECISION = 1e-7  # outliers hold most of the objective, and its scale is only an estimate
_PASSES_NEEDED = 5


class Fit(NamedTuple):
    """A point, evaluated under the loss at the scale that it found."""

    point: Point
    loss: Loss
    merit: float  # what fits of one problem are ranked by, lowest first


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

    L-BFGS goes first, and Levenberg-Marquardt takes over where that crawls. `patience` bounds the
    work, in passes. The goal is the budget's unless one is given.
    """
    goal = budget.goal if goal is None else goal
    budget.spend(problem.size)  # for the point that was given
    steps = _ROUGH_STEPS if precision >= ROUGH else _FINE_STEPS
    if problem.banded:
        if problem.limits is None and problem.size > _MANY_BANDED:
            return _reusing_factors(problem, point, budget, steps, precision, goal)
    elif not needs_newton(problem, point):
        lbfgs = Lbfgs(problem, point, budget, precision, goal)
        point = lbfgs.run(min(patience, _FIRST_STEPS))
        if not problem.factorable:
            return _while_vanishing(lbfgs)
        if not lbfgs.done and not needs_newton(problem, point):
            passes = newton_seconds(problem) / pass_seconds(problem.size)
            point = lbfgs.run(min(patience, _NEWTON_STEPS * (passes - 1)))
            if np.isinf(passes):
                return point
            steps = int(patience / passes) + _NEWTON_STEPS
        if lbfgs.done and not needs_newton(problem, point):
            return point
    elif (passes := newton_seconds(problem) / pass_seconds(problem.size)) > _DEAR_STEP:
        point = Lbfgs(problem, point, budget, precision, goal).run(
            min(patience, _NEWTON_STEPS * passes)
        )
        if newton_seconds(problem) > _REUSED_FROM and problem.limits is None:
            return _reusing_factors(problem, point, budget, steps, precision, goal)
    limits = budget, steps, precision, goal
    return levenberg_marquardt(problem, point, *limits, incumbent=incumbent).point


def needs_newton(problem: LeastSquares, point: Point) -> bool:
    """Whether the cycle metric is no guide here, and second-order steps are affordable."""
    if not (problem.ill_conditioned or point.held is not None):
        return False
    if problem.banded or newton_seconds(problem) <= _NEWTON_SECONDS:
        return True
    return problem.factorable and problem.sparsity.bandwidth <= 1


def newton_seconds(problem: LeastSquares, most: float = np.inf) -> float:
    """One second-order step's nominal cost; infinite if out of reach, or surely past `most`."""
    entries = problem.size * problem.dim
    if problem.banded:
        return pass_seconds(_PASSES_PER_ENTRY * entries)
    if not problem.factorable or entries > _MOST_BLOCK_ENTRIES:
        return np.inf
    if pass_seconds(_PASSES_PER_ENTRY * entries) > most or problem.factor_flops > MOST_FLOPS:
        return np.inf
    return pass_seconds(entries, problem.factor_flops)


def _reusing_factors(
    problem: LeastSquares, point: Point, budget: Budget, most: int, precision: float, goal: float
) -> Point:
    """Each factor is the metric for many steps of L-BFGS, while a few loose points still move."""
    for _ in range(most):
        if point.largest_error <= goal or budget.expired:
            break
        budget.spend(problem.size * (problem.dim + 1), problem.factor_flops)
        damping = np.full(len(point.unknowns), np.clip(point.largest_error**2, *_METRIC_DAMPING))
        if (solve := problem.normal_solver(point, damping)) is None:
            return levenberg_marquardt(problem, point, budget, most, precision, goal).point
        lbfgs = Lbfgs(problem, point, budget, precision, goal, lambda at: solve(at.gradient))
        before, point = point.value, lbfgs.run(_STEPS_PER_FACTOR)
        if lbfgs.done or before - point.value < _STEPS_PER_FACTOR * precision * before:
            break
    return point


def _while_vanishing(lbfgs: Lbfgs) -> Point:
    point = lbfgs.run(_STEPS_TO_VANISH - _FIRST_STEPS)
    for _ in range(_MOST_EXTENSIONS):
        before, point = point.value, lbfgs.run(_STEPS_TO_VANISH)
        if lbfgs.done or point.value * _VANISHING > before:
            break
    return point


def robust_fit(
    problem: LeastSquares,
    point: Point,
    budget: Budget,
    *,
    unknowns: int,
    least_noise: float,
    precision: float,
) -> Fit:
    """Fit under the problem's kind of loss, with a noise level for each group of terms.

    `unknowns` is how many rows a fit can satisfy whatever they say.
    """

    def noises_at(point: Point) -> Floats:
        groups = _by_group(problem, point)
        rows = max(sum(map(len, groups)), 1)
        noises = [noise_level(errors, None, unknowns * len(errors) // rows) for errors in groups]
        return np.maximum(noises, least_noise)

    def loss_at(noises: Floats) -> Loss:
        return Loss(problem.loss.name, float(noises[0]), tuple(noises[1:] / noises[0]))

    def descended(noises: Floats, **limits: Any) -> Point:
        scaled = problem.under(loss_at(noises))
        if budget.runs_out(_PASSES_NEEDED, problem.size):
            return point
        return descend(scaled, scaled.evaluate(point.unknowns), budget, goal=least_noise, **limits)

    noises = noises_at(point)
    for _ in range(_MOST_ROUNDS):
        if budget.runs_out(_PASSES_NEEDED, problem.size):
            break
        point = descended(noises, precision=_ROUND_PRECISION, patience=_ROUND_PATIENCE)
        previous, noises = noises, np.maximum(noises_at(point), noises / _FASTEST_SHRINK)
        if (np.abs(noises - previous) < _SETTLED * previous).all():
            break
    point = descended(noises, precision=max(precision, _ROBUST_PRECISION))
    return judged(problem.under(loss_at(noises)), point)


def judged(problem: LeastSquares, point: Point) -> Fit:
    """A robust merit is the geometric mean, over the rows, of their term's mean error."""
    if not problem.loss.robust:
        return Fit(point, problem.loss, point.value)
    pairs = list(zip(problem.terms, point.terms, strict=True))
    penalties = sum(float(rows.costs.sum()) for term, rows in pairs if not term.robust)
    logarithm, count = 0.0, 0
    for term, (measurement, costs, _) in pairs:
        if term.robust and len(costs):
            loss, other_cost = problem.loss.of(term), 0.0 if count else penalties
            error = loss.mean_error(measurement.residuals, term.weights, other_cost)
            logarithm, count = logarithm + len(costs) * math.log(error), count + len(costs)
    return Fit(point, problem.loss, math.exp(logarithm / count) if count else point.value)


def _by_group(problem: LeastSquares, point: Point) -> list[Floats]:
    """The weighted residuals that a robust loss applies to."""
    groups: list[Floats] = [np.empty(0)] * (max(term.group for term in problem.terms) + 1)
    for term, rows in zip(problem.terms, point.terms, strict=True):
        if term.robust:
            errors = rows.measurement.residuals
            errors = errors if term.weights is None else errors * np.sqrt(term.weights)
            groups[term.group] = np.append(groups[term.group], errors)
    return groups
