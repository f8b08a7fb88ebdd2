"""Running starts in order, here or through an executor."""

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
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from dgcycle._optimize._budget import Deadline
from dgcycle._util._support import one_blas_thread
from dgcycle.errors import InputError
from dgcycle.solvers._stream import Job, Outcome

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
        raise InputError(
            f"the strategy cannot be sent to workers ({error}): make its start and its local "
            "solver picklable, or solve without jobs and executor"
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
