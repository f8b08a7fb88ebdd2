"""One start, from its seed to its record: start, descend, repair. A worker runs just this."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgcycle import metrics
from dgcycle._optimize._budget import Deadline
from dgcycle._util._support import Floats
from dgcycle.errors import SolverError
from dgcycle.result import StartRecord
from dgcycle.solvers._protocols import (
    Attempt,
    FullSolution,
    LocalSolution,
    PreparedSolver,
    Problem,
    Start,
    StartPoint,
)
from dgcycle.solvers._repair._stage import repaired, resumed, worth_repairing
from dgcycle.solvers.starts._auto import Draft

_UNCOUNTED_WORK = 1.0  # what a solver that does not count its work is taken to spend


class Outcome(NamedTuple):
    record: StartRecord
    solution: LocalSolution | None
    residuals: Floats | None = None
    work: float = _UNCOUNTED_WORK
    constructed: bool = False
    biconnected: bool = False
    exhaustive: bool = False
    stitched: bool = False
    violation: float = 0.0  # the largest error of a restraint or an observation, as a length
    cut_short: bool = False  # by the time limit or Ctrl-C

    @property
    def largest_error(self) -> float:
        return max(self.record.lde, self.violation)

    @property
    def merit(self) -> float:
        if self.solution is None:
            return math.inf
        return self.solution.objective if self.solution.merit is None else self.solution.merit

    def rank(self, problem: Problem) -> tuple[bool, bool, float]:
        """The least is the best."""
        feasible = self.solution is not None and self.solution.feasible
        return not feasible, self.largest_error > problem.tolerance, self.merit


@dataclass(frozen=True)
class Job:
    """Everything that a start needs but its number."""

    problem: Problem
    source: Start
    solver: PreparedSolver
    seed: int
    deadline: Deadline

    def run(self, index: int) -> Outcome:
        began = time.perf_counter()
        # Not [seed, index]: start 0 would repeat the stream of a generator with the same seed.
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index,)))
        attempt = Attempt(index=index, rng=rng, deadline=self.deadline)
        try:
            start = self._start(attempt)
            outcome = self._descended(start, attempt)
            if isinstance(start, Draft):
                if start.repairable:
                    outcome = self._repaired(start, outcome, attempt)
                outcome = outcome._replace(
                    constructed=start.arranged and start.init != "annealed",
                    biconnected=start.biconnected,
                    exhaustive=start.exhaustive,
                    stitched=start.stitched,
                )
        except Exception as error:  # one bad start must not end the run
            return self.failure(index, error, time.perf_counter() - began)
        record = replace(outcome.record, seconds=time.perf_counter() - began)
        return outcome._replace(record=record, cut_short=self.deadline.expired)

    def failure(self, index: int, error: BaseException, seconds: float = 0.0) -> Outcome:
        record = StartRecord(
            index=index,
            init=type(self.source).__name__,
            objective=math.nan,
            mde=math.nan,
            lde=math.nan,
            seconds=seconds,
            error=f"{type(error).__name__}: {error}",
        )
        return Outcome(record, None)

    def _start(self, attempt: Attempt) -> StartPoint:
        start = self.source.propose(self.problem, attempt)
        if not isinstance(start, StartPoint):
            start = StartPoint(np.asarray(start, dtype=float))
        shape = (self.problem.instance.n, self.problem.instance.dim)
        if start.x.shape != shape:
            raise SolverError(f"the start has shape {start.x.shape}, not {shape}")
        return start

    def _descended(self, start: StartPoint, attempt: Attempt) -> Outcome:
        solution = self.solver(start, attempt)
        if not np.isfinite(solution.x).all():
            raise SolverError("the local solver returned coordinates that are not finite")
        if isinstance(solution, FullSolution):
            residuals = solution.residuals
        else:
            instance, offset = self.problem.instance, solution.offset or 0.0
            residuals = metrics.residuals(instance, solution.x, norm=solution.norm, offset=offset)
        errors = np.abs(residuals)
        record = StartRecord(
            index=attempt.index,
            init=start.init or type(self.source).__name__,
            objective=float(solution.objective),
            mde=float(errors.sum() / max(len(errors), 1)),
            lde=float(errors.max(initial=0.0)),
            seconds=0.0,
            iterations=solution.iterations,
            message=solution.message,
        )
        work = start.work + (_UNCOUNTED_WORK if solution.work is None else solution.work)
        others = [self.problem._model.restraint_errors(solution.x)[0]]
        if isinstance(solution, FullSolution) and solution.observed:
            others += solution.observed.errors.values()
        violation = float(np.concatenate(others).max(initial=0.0))
        return Outcome(record, solution, residuals, work, violation=violation)

    def _repaired(self, draft: Draft, first: Outcome, attempt: Attempt) -> Outcome:
        """Repair only proposes another start. The strategy's own solver descends from it."""
        solution, residuals = first.solution, first.residuals
        assert solution is not None
        assert residuals is not None
        model, error = self.problem._model, first.largest_error
        rough = isinstance(solution, FullSolution) and solution.rough
        start, improved = resumed(model, solution, draft.init), False
        if not attempt.deadline.expired and worth_repairing(model, solution, residuals, error):
            start, improved = repaired(model, draft, start, error, attempt)
        if not improved and (not rough or attempt.deadline.expired):
            return first._replace(work=first.work + start.work)
        second = self._descended(start, attempt)
        best = second if rough else min(first, second, key=lambda o: o.rank(self.problem))
        iterations = first.record.iterations + second.record.iterations
        return best._replace(
            record=replace(best.record, iterations=iterations), work=first.work + second.work
        )
