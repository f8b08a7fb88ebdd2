"""One start, from its seed to its record, and the starts in order, here or through an executor."""

from __future__ import annotations

import math
import os
import pickle
import threading
import time
import uuid
from collections.abc import Generator
from concurrent.futures import Executor
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from dgcycle import metrics
from dgcycle._optimize._budget import Deadline
from dgcycle._util._support import Floats, one_blas_thread
from dgcycle.errors import InputError, SolverError
from dgcycle.result import StartRecord
from dgcycle.solvers._fitting import ELSEWHERE
from dgcycle.solvers._protocols import (
    Attempt,
    FullSolution,
    LocalSolution,
    PreparedSolver,
    Problem,
    Start,
    StartPoint,
)
from dgcycle.solvers._repair import repaired, resumed, worth_repairing
from dgcycle.solvers.starts._auto import Draft

_FROM_THE_START = "these points come from dgcycle's own start, which the model hardly moved"
_TRY_RANDOM = '. For what it finds by itself, use --init random (Multistart(..., init="random"))'
_UNCOUNTED_WORK = 1.0  # what a solver that does not count its work is taken to spend

if TYPE_CHECKING:
    from dgcycle._parallel._dispatch import Dispatcher

# Seconds that running starts get, past the deadline, to hand back their best point.
_GRACE = 10.0
_GRACE_WHEN_EMPTY_HANDED = 120.0
# Finished starts wait in memory for a slow earlier one: at most this many per worker.
_MOST_AHEAD = 16

# How a run tells the starts in its own threads to stop, by the run's token.
_stops: WeakValueDictionary[str, threading.Event] = WeakValueDictionary()
_unpacked = threading.local()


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
    credits_start: bool = False  # whether to say when a model has added nothing to our start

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
        if self.credits_start and _is_unmoved(self.problem, start.x, solution.x):
            note = _FROM_THE_START + _TRY_RANDOM * (start.init != "random")
            solution = replace(solution, notes=(*solution.notes, note))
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


def _is_unmoved(problem: Problem, before: Floats, after: Floats) -> bool:
    """By the edge vectors, since a model may shift the whole."""
    (first, second), moves = problem.instance.edges.T, after - before
    change = np.abs(moves[first] - moves[second]).max(initial=0.0)
    return bool(change <= ELSEWHERE * problem._model.length and problem._model.free.any())


def outcomes(
    job: Job, count: int, *, jobs: int = 1, executor: Executor | None = None
) -> Generator[Outcome, None, None]:
    """Yield the outcomes of starts 0 to count − 1 in order. Closing it cancels the rest.

    Once the deadline expires no start begins but the first, and the stream ends with those that
    had begun.
    """
    if executor is None and min(jobs, count) == 1:
        for index in range(count):
            if index and job.deadline.expired:
                return
            yield job.run(index)
        return

    from dgcycle._parallel._dispatch import Dispatcher

    first = _Call(_packed(job), uuid.uuid4().hex, os.getpid(), index=0)
    stop = _stops[first.token] = threading.Event()
    with closing(Dispatcher[Outcome | None](jobs, executor)) as workers:
        try:
            yield from _in_order(job, count, first, workers, stop)
        finally:
            stop.set()


def _in_order(
    job: Job, count: int, first: _Call, workers: Dispatcher[Outcome | None], stop: threading.Event
) -> Generator[Outcome, None, None]:
    ready: dict[int, Outcome | None] = {}
    sent = due = 0
    expired_at, grace = math.inf, _GRACE_WHEN_EMPTY_HANDED
    try:
        while time.monotonic() < expired_at + grace:
            last = min(count, due + _MOST_AHEAD * workers.width)
            while sent < last and workers.busy < workers.width:
                if sent and job.deadline.expired:
                    break
                workers.submit(sent, replace(first, index=sent))
                sent += 1
            if not workers.busy:
                break
            if job.deadline.expired and not stop.is_set():
                expired_at = time.monotonic()
                stop.set()
                workers.wrap_up()
            for index, value in workers.collect().items():
                outcome = job.failure(index, value) if isinstance(value, BaseException) else value
                ready[index] = outcome
                if outcome is not None and outcome.solution is not None:
                    grace = _GRACE
            while due in ready:
                due += 1
                if (outcome := ready.pop(due - 1)) is not None:
                    yield outcome
    except KeyboardInterrupt:  # a second Ctrl-C: wait no longer, but keep what has finished
        job.deadline.interrupted = True
    yield from (outcome for _, outcome in sorted(ready.items()) if outcome is not None)


def _packed(job: Job) -> bytes:
    """Pickle once for all starts, and by value what a script or a notebook defined."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(job))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        others = ", and the observations' functions," * bool(job.problem.instance.observations)
        raise InputError(
            f"the strategy cannot be sent to workers ({error}): make its start and its local "
            f"solver{others} picklable, or solve without jobs and executor"
        ) from error


@dataclass(frozen=True, repr=False)
class _Call:
    """One start, as a worker gets it. It returns None if the run ended before it began."""

    job: bytes
    token: str
    parent: int
    index: int

    def __call__(self) -> Outcome | None:
        # A copy of the job for each thread, so that solvers need not be thread-safe.
        if getattr(_unpacked, "token", None) != self.token:
            _unpacked.job, _unpacked.token = self._unpack(), self.token
        job: Job = _unpacked.job
        if self.index and job.deadline.expired:
            return None
        # The limit is per process, and the loop has set it in its own.
        with nullcontext() if os.getpid() == self.parent else one_blas_thread():
            return job.run(self.index)

    def _unpack(self) -> Job:
        from dgcycle._parallel._pool import wrap_up_requested

        job: Job = pickle.loads(self.job)
        stop = _stops.get(self.token, wrap_up_requested)
        return replace(job, deadline=_WorkerDeadline(job.deadline, stop))


class _WorkerDeadline(Deadline):
    """A deadline that also expires when the run asks its workers to stop."""

    def __init__(self, deadline: Deadline, stop: threading.Event) -> None:
        vars(self).update(vars(deadline))
        self._stop = stop

    @property
    def interrupted(self) -> bool:
        return self._stop.is_set() or vars(self)["interrupted"]

    @interrupted.setter
    def interrupted(self, value: bool) -> None:
        vars(self)["interrupted"] = value
