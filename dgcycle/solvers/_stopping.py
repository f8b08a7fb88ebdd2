"""When more starts are unlikely to help."""

import math
from typing import Any

from dgcycle.solvers._attempts import Outcome
from dgcycle.solvers._losses import concentration, negligible_error
from dgcycle.solvers._protocols import Problem

# All in nominal seconds of counted work.
_LEAST_WORK = 0.25  # small instances get several starts, because they cost nothing
_PATIENCE_WITH_NOISE = 0.3
_PATIENCE_WITH_DEFECTS = 5.0
_ONE_START_IS_ENOUGH = 10.0


def most_starts(formulation: Any) -> int:
    return 100 if formulation is None else 10


class Patience:
    """Errors spread over all edges are noise, and will stay. A few large ones may be a fold."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._best = math.inf
        self._noisy = self._close_enough = False
        self._repeats = 0
        self._work = self._fruitless_work = 0.0

    def runs_out(self, outcome: Outcome) -> bool:
        self._work += outcome.work
        self._fruitless_work += outcome.work
        margin = 1e-3 * abs(outcome.merit)
        if outcome.residuals is None:
            return False
        if outcome.merit < self._best - margin:
            if outcome.merit < self._best - 20 * margin:
                self._fruitless_work = 0.0
            self._best, self._repeats = outcome.merit, 0
            instance, tolerance = self._problem.instance, self._problem.tolerance
            negligible = negligible_error(instance.lower, instance.upper, tolerance)
            self._close_enough = outcome.record.lde < negligible
            self._noisy = self._problem.loss != "squared" or concentration(outcome.residuals) < 0.25
        elif outcome.merit <= self._best + margin:
            self._repeats += 1
        if self._work < _LEAST_WORK:
            return False
        if self._close_enough:
            return True
        if self._noisy:
            return (
                self._repeats >= 1
                or self._fruitless_work > _PATIENCE_WITH_NOISE
                or outcome.work > _ONE_START_IS_ENOUGH
            )
        return self._repeats >= 2 or self._fruitless_work > _PATIENCE_WITH_DEFECTS
