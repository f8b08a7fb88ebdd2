"""Damped Gauss-Newton steps (Levenberg, 1944; Marquardt, 1963), for one problem or a batch."""

from typing import NamedTuple

import numpy as np

from dgcycle._optimize._budget import Budget
from dgcycle._optimize._problem import LeastSquares, Point
from dgcycle._util._support import Floats, Ints, Mask

# The first damping follows the errors, so that a precise fit gets full Newton steps at once.
# That of a whole graph has a ceiling, or its soft bends would hardly move.
_DAMPING_PER_ERROR, _MOST_FIRST_DAMPING = 0.1, 1e-3
_LEAST_DAMPING = 1e-12  # keeps rigid motions out of the steps
_HOPELESS_DAMPING = 1e6
# The damping falls when a step gains a good share of the prediction, and rises at a poor one.
_GOOD_SHARE, _POOR_SHARE, _DAMPING_FACTOR = 0.5, 0.1, 5.0
_SLOW_STEPS = 10  # without a gain, after which a part is done
_SLOW_AS_PREDICTED = 5  # what such a step counts for when the model saw nothing to gain either
_GAINS_TO_COME = 8  # an optimist's guess at all later gains, in units of the latest


class Progress(NamedTuple):
    point: Point
    done: Mask  # for each part
    estimated_best_cost: Floats  # the least that each part may yet reach


def levenberg_marquardt(
    problem: LeastSquares,
    point: Point,
    budget: Budget,
    steps: int,
    precision: float,
    goal: float,
    *,
    incumbent: float = np.inf,
    part_of: Ints | None = None,
) -> Progress:
    """Take at most `steps`.

    `part_of` numbers the independent parts of a batch, for each unknown. Each is damped and judged
    by itself. With an `incumbent` value, give up once progress is too slow to get below it.
    """
    parts = _Parts(problem, part_of)
    values, errors = parts.values(point), parts.largest_errors(point)
    damping = np.clip(
        _DAMPING_PER_ERROR * errors,
        _LEAST_DAMPING,
        _MOST_FIRST_DAMPING if part_of is None else None,
    )
    done, slow, best = errors <= goal, np.zeros(parts.count), np.zeros(parts.count)
    for _ in range(steps if problem.free.any() or problem.parameters else 0):
        if done.all() or budget.expired:
            break
        budget.spend(problem.size * (problem.dim + 1), problem.factor_flops)
        if (solve := problem.normal_solver(point, damping[parts.of])) is None:
            damping *= _DAMPING_FACTOR**2
            continue
        step = solve(point.gradient)
        trial = problem.evaluate(point.unknowns - step)
        if trial.value > point.value:
            # Turning a stiff part stretches it to second order; one more solve undoes that.
            budget.spend(problem.size)
            trial = problem.evaluate(trial.unknowns - solve(trial.gradient))
        gains = values - parts.values(trial)
        predicted = parts.sums(step * point.gradient)
        if (gains > 0).all():
            point = trial
        elif (gains > 0).any():
            point = problem.evaluate(
                np.where((gains > 0)[parts.of], trial.unknowns, point.unknowns)
            )
        enough, values = precision * values, parts.values(point)
        slow = np.where(
            gains > enough, 0, slow + np.where(predicted > enough, 1, _SLOW_AS_PREDICTED)
        )
        damping[gains > _GOOD_SHARE * predicted] /= _DAMPING_FACTOR
        damping[~(gains > _POOR_SHARE * predicted)] *= _DAMPING_FACTOR
        damping = damping.clip(_LEAST_DAMPING, _HOPELESS_DAMPING)
        done |= (slow >= _SLOW_STEPS) | (damping >= _HOPELESS_DAMPING)
        done |= parts.largest_errors(point) <= goal
        best = values - _GAINS_TO_COME * np.maximum(gains, predicted)
        if best.sum() > incumbent:
            break
    return Progress(point, done, best)


class _Parts:
    def __init__(self, problem: LeastSquares, part_of: Ints | None) -> None:
        size = problem.free.size + problem.parameters
        self.of = np.zeros(size, dtype=np.intp) if part_of is None else part_of
        self.count = int(self.of.max()) + 1
        if self.count > 1:
            self._rows = [self.of[term.vertices[:, 0] * problem.dim] for term in problem.terms]

    def sums(self, per_unknown: Floats) -> Floats:
        if self.count == 1:
            return per_unknown.sum(keepdims=True)
        return np.bincount(self.of, per_unknown).astype(float, copy=False)

    def values(self, point: Point) -> Floats:
        if self.count == 1:
            return np.array([point.value])
        pairs = zip(self._rows, point.terms, strict=True)
        return np.sum([np.bincount(part, rows.costs, self.count) for part, rows in pairs], axis=0)

    def largest_errors(self, point: Point) -> Floats:
        if self.count == 1:
            return np.array([point.largest_error])
        errors = np.zeros(self.count)
        for part, rows in zip(self._rows, point.terms, strict=True):
            np.maximum.at(errors, part, np.abs(rows.measurement.residuals))
        return errors
