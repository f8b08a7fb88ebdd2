"""What the loop keeps of its starts, and when more of them are unlikely to help."""

import math
from typing import Any, Protocol

from dgcycle._terms._losses import Loss
from dgcycle._util._geometry import row_norms
from dgcycle.solvers._fitting import ELSEWHERE, lead_of_start
from dgcycle.solvers._protocols import FullSolution, Problem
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


class Keeper(Protocol):
    def keep(self, outcome: Outcome) -> None: ...

    def stop_reason(self, outcome: Outcome, patient: bool) -> str | None:
        """After `keep`. If `patient`, the user has not said how many starts to run."""


class Best:
    """Keeps one solution."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._patience = problem, _Patience(problem)
        self.outcome: Outcome | None = None

    def keep(self, outcome: Outcome) -> None:
        if outcome.solution is None:
            return
        *verdicts, merit = outcome.rank(self._problem)
        if self._problem._start is not None and self.outcome and not self.outcome.record.index:
            assert self.outcome.solution is not None
            model, leaps = self._problem._model, outcome.solution.x - self.outcome.solution.x
            tags = (row_norms(leaps) > ELSEWHERE * model.length) & model.separate
            merit += lead_of_start(model, max(int(tags.sum()), 1)) * abs(merit)
        if self.outcome is None or (*verdicts, merit) < self.outcome.rank(self._problem):
            self.outcome = outcome

    @property
    def verdict(self) -> str | None:
        """Why no other start is needed, if none is."""
        if self.outcome is None or (solution := self.outcome.solution) is None:
            return None
        if solution.feasible and self.outcome.largest_error <= self._problem.tolerance:
            return "tolerance"
        return "proven" if solution.proven and solution.feasible else solution._ends or None

    def stop_reason(self, outcome: Outcome, patient: bool) -> str | None:
        return self.verdict or (
            "no_improvement" if patient and self._patience.runs_out(outcome) else None
        )


class _Patience:
    """Decides after each start whether to go on, from the best fit so far."""

    def __init__(self, problem: Problem) -> None:
        self._model = problem._model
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
        merit = self._merit(outcome)
        gain, size = self._best - merit, abs(merit)
        self._stitched |= outcome.stitched
        same = (_SAME_IF_STITCHED if self._stitched and not self._folded else _SAME) * size
        if gain > same:
            self._fruitless_work *= gain <= _PROGRESS * size
            self._best, self._repeats = merit, 0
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
        network = self._model.network
        many_minima = self._stitched or is_thin(network)
        patience = _PATIENCE_WHEN_SPARSE if network.barely_rigid else _PATIENCE_WITH_NOISE
        return (
            self._close_enough
            or self._repeats >= 1
            or self._fruitless_work > (_PATIENCE_WITH_MANY_MINIMA if many_minima else patience)
            or outcome.work > _ONE_START_IS_ENOUGH
        )

    def _merit(self, outcome: Outcome) -> float:
        """Where the good rows hold exactly, a robust fit's noise is rounding, and never repeats."""
        model, solution = self._model, outcome.solution
        assert solution is not None
        assert outcome.residuals is not None
        floor = model.goal * model.noise_unit
        if solution.noise is None or solution.noise >= floor or not model.instance.m:
            return outcome.merit
        return Loss(model.loss, floor).mean_error(outcome.residuals, model.instance.weights, 0.0)

    def _is_settled(self, outcome: Outcome) -> bool:
        """Read the errors of a new best fit."""
        assert outcome.solution is not None
        assert outcome.residuals is not None
        model, solution = self._model, outcome.solution
        network, residuals = model.network, outcome.residuals / model.unit
        self._close_enough = outcome.largest_error / model.unit < negligible_error(
            network, model.goal
        )
        by_others = (model.user.terms and not model.distances_suffice) or (
            model.restraints and not network.braced
        )
        if model.loss != "squared" or by_others:
            return False  # the edges' errors mislead
        x = model.inward(solution.x)
        if isinstance(solution, FullSolution) and solution.parameters is not None:
            network = model.lengths(solution.parameters)
        self._folded = network.barely_rigid and looks_folded(network, residuals, model.goal)
        if not outcome.constructed or self._stitched or model.calibration.count:
            return False
        return looks_settled(network, x, residuals, model.goal)
