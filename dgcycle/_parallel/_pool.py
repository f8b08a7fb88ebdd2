"""Local worker processes that fail one at a time and never outlive their parent."""

from __future__ import annotations

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from typing import IO, Any

import cloudpickle

from dgcycle.errors import SolverError

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Precedes each reply, because an interpreter may print other things while it starts.
_REPLY = b"dgcycle reply\n"
_WRAP_UP = None

wrap_up_requested = threading.Event()
"""Set inside a worker when its parent wants the running call to return what it has."""


class ProcessPool(Executor):
    """Up to `size` processes with one BLAS thread each. Shutting down ends running calls."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._calls: queue.SimpleQueue[tuple[Future[Any], bytes] | None] = queue.SimpleQueue()
        self._slots: list[_Slot] = []

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._calls.put((future, cloudpickle.dumps(partial(fn, *args, **kwargs))))
        if len(self._slots) < self._size:
            self._slots.append(_Slot(self._calls))
            self._slots[-1].start()
        return future

    def wrap_up(self) -> None:
        """Set `wrap_up_requested` in every worker."""
        for slot in self._slots:
            # A slot may be busy writing a large call, and the caller must not wait for that.
            threading.Thread(target=slot.wrap_up, daemon=True).start()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        for slot in self._slots:
            slot.close()
        for _ in self._slots:
            self._calls.put(None)
        for slot in self._slots if wait else ():
            slot.join()


class _Slot(threading.Thread):
    """Feeds one worker process, and replaces it when it dies."""

    def __init__(self, calls: queue.SimpleQueue[tuple[Future[Any], bytes] | None]) -> None:
        super().__init__(daemon=True)
        self._calls = calls
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = self._wrapping_up = False
        self._starting, self._writing = threading.Lock(), threading.Lock()

    def run(self) -> None:
        if sys.platform != "win32":
            # Workers inherit the mask, so Ctrl-C reaches only the parent, even as they start.
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        while (item := self._calls.get()) is not None:
            future, call = item
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._ask(call))
                except Exception as error:
                    future.set_exception(error)
        self._bury()

    def wrap_up(self) -> None:
        self._wrapping_up = True
        with suppress(OSError, ValueError):
            self._send(_WRAP_UP)

    def close(self) -> None:
        with self._starting:
            self._closed = True
            if self._process is not None:
                self._process.kill()

    def _ask(self, call: bytes) -> Any:
        replies = self._live_worker()
        try:
            if self._wrapping_up:
                self._send(_WRAP_UP)
            self._send(call)
            if not any(line.endswith(_REPLY) for line in replies):
                raise EOFError
            reply = pickle.load(replies)
        except (OSError, EOFError, pickle.UnpicklingError):
            code = self._bury()
            cause = f"killed by signal {-code}" if code < 0 else f"exit code {code}"
            raise SolverError(f"the worker process died ({cause})") from None
        succeeded, value = pickle.loads(reply)
        if not succeeded:
            raise value
        return value

    def _live_worker(self) -> IO[bytes]:
        if self._process is not None and self._process.poll() is not None:
            self._bury()
        with self._starting:
            if self._closed:
                raise SolverError("the worker processes were shut down")
            self._process = self._process or _launch()
            assert self._process.stdout is not None
            return self._process.stdout

    def _send(self, message: bytes | None) -> None:
        with self._writing:
            if (process := self._process) is not None and process.stdin is not None:
                pickle.dump(message, process.stdin)
                process.stdin.flush()

    def _bury(self) -> int:
        with self._starting:
            process, self._process = self._process, None
        if process is None:
            return 0
        with suppress(OSError), process:  # leaving the block closes the pipes
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)  # so that the exit code is the worker's own
            process.kill()
        return process.wait()


def _launch() -> subprocess.Popen[bytes]:
    path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **dict.fromkeys(_THREAD_VARIABLES, "1"), "PYTHONPATH": path},
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def serve() -> None:
    """The life of a worker: answer calls until the parent closes the pipe or dies."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a call prints must not be taken for a reply
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, calls), daemon=True).start()
    while True:
        try:
            reply = cloudpickle.dumps((True, pickle.loads(calls.get())()))
        except Exception as error:
            reply = cloudpickle.dumps((False, error))
        sys.stdout.flush()
        try:
            replies.write(_REPLY)
            pickle.dump(reply, replies)
            replies.flush()
        except OSError:
            os._exit(1)


def _listen(requests: IO[bytes], calls: queue.SimpleQueue[bytes]) -> None:
    try:
        while True:
            if (message := pickle.load(requests)) is _WRAP_UP:
                wrap_up_requested.set()
            else:
                calls.put(message)
    finally:
        os._exit(0)
