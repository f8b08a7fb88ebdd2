"""Everything that the command line prints: results, warnings and progress."""

import io
import json
import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Integral, Real
from typing import Any, TextIO

from dgcycle._util._wording import printable

_TICK_SECONDS = 0.25
_bars: list[Any] = []


class ReaderGoneError(Exception):
    """Standard output is a pipe that its reader has closed."""


def show(text: str, *, end: str = "\n") -> None:
    """Print a result, on standard output."""
    try:
        print(text, end=end, flush=True)
    except OSError as error:
        _discard(sys.stdout)
        if isinstance(error, BrokenPipeError):
            raise ReaderGoneError from None
        raise OSError(error.errno, error.strerror, "standard output") from None


def show_json(fields: Mapping[str, Any]) -> None:
    show(json.dumps(_plain(fields), allow_nan=False))


def tell(text: str) -> None:
    """Print a remark, on standard error, above any progress bar."""
    if sys.stderr is None:
        return
    text = "\n".join(map(printable, text.split("\n")))
    try:
        (_bars[-1].write if _bars else print)(text, file=sys.stderr)
        sys.stderr.flush()
    except OSError:
        _discard(sys.stderr)


@contextmanager
def plain_streams() -> Iterator[None]:
    """Show warnings as single lines, and escape what the terminal's encoding lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(f"dgcycle: warning: {message}")
        yield


@contextmanager
def progress(
    activity: str, *, unit: str = "", total: int | None = None
) -> Iterator[Callable[..., None]]:
    """Show a bar on a terminal. Yields `advance(remark, total=None)`, to call after each unit."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda remark, total=None: None
        return
    from tqdm import tqdm

    def layout(total: int | None) -> str:
        count = "|{bar:20}| {n}/{total}" if total else "{n}"
        return f"{{desc}} {count} {unit} [{{elapsed}}{{postfix}}]" if unit else "{desc} [{elapsed}]"

    def advance(remark: str, total: int | None = None) -> None:
        if total is not None:
            bar.total, bar.bar_format = total, layout(total)
        bar.set_postfix_str(printable(remark), refresh=False)
        bar.update()

    def tick() -> None:  # keeps the clock moving during one long step
        while not finished.wait(_TICK_SECONDS):
            bar.refresh()

    finished = threading.Event()
    ticker = threading.Thread(target=tick, daemon=True)
    # On a terminal that reports no size, tqdm would draw nothing.
    size = {"ncols": 79, "nrows": 24}
    with suppress(OSError, ValueError):
        size["ncols"] = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1
    with tqdm(desc=activity, total=total, bar_format=layout(total), leave=False, **size) as bar:
        _bars.append(bar)
        ticker.start()
        try:
            yield advance
        finally:
            finished.set()
            ticker.join()
            _bars.pop()


def _plain(value: Any) -> Any:
    """What strict JSON can hold: NaN and infinity become null, and other labels text."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return _plain(value.tolist()) if hasattr(value, "tolist") else str(value)


def _discard(stream: TextIO) -> None:
    """Point a dead stream at nothing, or Python complains when it flushes at exit."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nothing:
        os.dup2(nothing.fileno(), stream.fileno())
