"""When more starts are unlikely to help."""

import math
from typing import Any

from dgcycle.solvers._protocols import Problem
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers._stream import Outcome
from dgcycle.solvers._symptoms import is_thin, looks_folded, looks_settled, negligible_error

_MOST_STARTS, _MOST_MODEL_STARTS = 100, 10
# All in nominal seconds of counted work.
_LEAST_WORK = 0.12  # small instances get several starts, because they cost nothing
_PATIENCE_WITH_NOISE = 0.2
_PATIENCE_WHEN_SPARSE = 1.0  # starts that keep disagreeing suggest that none has found the way
_PATIENCE_WITH_MANY_MINIMA = 3.0
_PATIENCE_WITH_FOLDS = 5.0
_ONE_START_IS_ENOUGH = 4.0
_SAME, _PROGRESS = 1e-3, 2e-2  # relative changes of the merit
_SAME_IF_STITCHED = 4e-3  # two layouts with no fold still differ in a few flipped vertices
_REPEATS_WITH_FOLDS, _REPEATS_WHEN_SMALL = 3, 10


def most_starts(formulation: Any) -> int:
    return _MOST_STARTS if formulation is None else _MOST_MODEL_STARTS


class Patience:
    """Decides after each start whether to go on, from the best fit so far."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._best = math.inf
        self._folded = self._close_enough = self._stitched = False
        self._repeats = 0
        self._work = self._fruitless_work = 0.0

    def runs_out(self, outcome: Outcome) -> bool:
        self._work += outcome.work
        self._fruitless_work += outcome.work
        if outcome.residuals is None:
            return False
        if outcome.exhaustive:
            return True
        gain, size = self._best - outcome.merit, abs(outcome.merit)
        self._stitched |= outcome.stitched
        same = (_SAME_IF_STITCHED if self._stitched and not self._folded else _SAME) * size
        if gain > same:
            self._fruitless_work *= gain <= _PROGRESS * size
            self._best, self._repeats = outcome.merit, 0
            if self._is_settled(outcome):
                return True
        elif gain >= -same:
            self._repeats += 1
        if self._work < _LEAST_WORK:
            return self._repeats >= _REPEATS_WHEN_SMALL
        if self._folded:
            return (
                self._repeats >= _REPEATS_WITH_FOLDS or self._fruitless_work > _PATIENCE_WITH_FOLDS
            )
        network = Scaled.of(self._problem).network
        many_minima = self._stitched or is_thin(network)
        patience = _PATIENCE_WHEN_SPARSE if network.barely_rigid else _PATIENCE_WITH_NOISE
        return (
            self._close_enough
            or self._repeats >= 1
            or self._fruitless_work > (_PATIENCE_WITH_MANY_MINIMA if many_minima else patience)
            or outcome.work > _ONE_START_IS_ENOUGH
        )

    def _is_settled(self, outcome: Outcome) -> bool:
        """Read the errors of a new best fit."""
        assert outcome.solution is not None
        assert outcome.residuals is not None
        problem, scaled = self._problem, Scaled.of(self._problem)
        network, residuals = scaled.network, outcome.residuals / scaled.unit
        self._close_enough = outcome.largest_error / scaled.unit < negligible_error(
            network, scaled.goal
        )
        if problem.loss != "squared" or problem.instance.restraints:  # the edges' errors mislead
            return False
        self._folded = network.barely_rigid and looks_folded(network, residuals, scaled.goal)
        if not outcome.constructed or self._stitched or problem.fit_offset:
            return False
        return looks_settled(network, scaled.inward(outcome.solution.x), residuals, scaled.goal)
