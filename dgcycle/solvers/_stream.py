"""One start, from its seed to its record. This is the unit of work that goes to a worker."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgcycle import metrics
from dgcycle._support import Floats
from dgcycle.errors import SolverError
from dgcycle.result import StartRecord
from dgcycle.solvers._protocols import (
    Attempt,
    Deadline,
    LocalSolution,
    PreparedSolver,
    Problem,
    Start,
    StartPoint,
)

_UNCOUNTED_WORK = 1.0  # what a solver that does not count its work is taken to spend


@dataclass(frozen=True, kw_only=True)
class Measured(LocalSolution):
    """A solution whose residuals came from its `x` already; on a huge graph that pass counts."""

    residuals: Floats


class Outcome(NamedTuple):
    record: StartRecord
    solution: LocalSolution | None
    residuals: Floats | None = None
    work: float = _UNCOUNTED_WORK

    @property
    def merit(self) -> float:
        if self.solution is None:
            return math.inf
        return self.solution.objective if self.solution.merit is None else self.solution.merit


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
            solution = self.solver(start, attempt)
            if not np.isfinite(solution.x).all():
                raise SolverError("the local solver returned coordinates that are not finite")
            residuals = self._residuals(solution)
        except Exception as error:  # one bad start must not end the run
            return self.failure(index, error, time.perf_counter() - began)
        errors = np.abs(residuals)
        record = StartRecord(
            index=index,
            init=start.init or type(self.source).__name__,
            objective=float(solution.objective),
            mde=float(errors.sum() / max(len(errors), 1)),
            lde=float(errors.max(initial=0.0)),
            seconds=time.perf_counter() - began,
            iterations=solution.iterations,
            message=solution.message,
        )
        work = start.work + (_UNCOUNTED_WORK if solution.work is None else solution.work)
        return Outcome(record, solution, residuals, work)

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

    def _residuals(self, solution: LocalSolution) -> Floats:
        if isinstance(solution, Measured):
            return solution.residuals
        instance, offset = self.problem.instance, solution.offset or 0.0
        return metrics.residuals(instance, solution.x, norm=solution.norm, offset=offset)

    def _start(self, attempt: Attempt) -> StartPoint:
        start = self.source.propose(self.problem, attempt)
        if not isinstance(start, StartPoint):
            start = StartPoint(np.asarray(start, dtype=float))
        shape = (self.problem.instance.n, self.problem.instance.dim)
        if start.x.shape != shape:
            raise SolverError(f"the start has shape {start.x.shape}, not {shape}")
        return start
