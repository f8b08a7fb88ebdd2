"""Numbered calls on any executor, where a lost worker costs only the call that it was running."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from typing import Any, Generic, TypeVar

from dgcycle._parallel._pool import ProcessPool
from dgcycle.errors import InputError

T = TypeVar("T")

# How many calls to keep on an executor that does not tell its size.
_GUESSED_WIDTH = 32
# Short enough that Ctrl-C and time limits are noticed at once, on Windows too.
_POLL_SECONDS = 0.05


class Dispatcher(Generic[T]):
    """Runs calls on `executor`, or else on `jobs` processes of its own. Close it after use."""

    def __init__(self, jobs: int, executor: Executor | None) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor()  # type: ignore[union-attr]
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                "the executor must be a concurrent.futures.Executor, "
                f"not a {type(executor).__name__}"
            )
        self.width = jobs if executor is None else _width(executor)
        self._executor = executor
        self._pool = ProcessPool(self.width)  # starts no process until it gets a call
        self._running: dict[Future[T], tuple[int, Callable[[], T]]] = {}

    @property
    def busy(self) -> int:
        """How many calls are yet to be collected."""
        return len(self._running)

    def submit(self, number: int, call: Callable[[], T]) -> None:
        try:
            future = (self._pool if self._executor is None else self._executor).submit(call)
        except BrokenExecutor as error:
            self._abandon_executor(error)
            future = self._pool.submit(call)
        self._running[future] = number, call

    def collect(self) -> dict[int, T | BaseException]:
        """Wait a moment, and return the value or the error of each call that has ended."""
        wait(self._running, _POLL_SECONDS, FIRST_COMPLETED)
        ended: dict[int, T | BaseException] = {}
        for future in [future for future in self._running if future.done()]:
            number, call = self._running.pop(future)
            error = CancelledError("cancelled") if future.cancelled() else future.exception()
            if isinstance(error, BrokenExecutor):
                self._abandon_executor(error)
                self.submit(number, call)
            else:
                ended[number] = future.result() if error is None else error
        return ended

    def wrap_up(self) -> None:
        """Ask the calls in our own processes to return what they have."""
        self._pool.wrap_up()

    def close(self) -> None:
        """End our own processes. A user's executor stays open, less our waiting calls."""
        self._pool.shutdown()
        for future in self._running:
            future.cancel()

    def _abandon_executor(self, error: BaseException) -> None:
        # The standard process pool fails every call when one worker dies. Ours fails only one.
        if self._executor is not None:
            self._executor = None
            warnings.warn(
                f"the executor broke ({type(error).__name__}), so local processes take over",
                RuntimeWarning,
                stacklevel=2,
            )


def _width(executor: Any) -> int:
    """The Executor interface has no size, but the standard pools and Dask's do keep one."""
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):
        return sum(client.nthreads().values()) or _GUESSED_WIDTH  # type: ignore[union-attr]
    return getattr(executor, "_max_workers", None) or _GUESSED_WIDTH
