"""The ``dgcycle`` command."""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from dgcycle.cli import _console
from dgcycle.cli._parser import build_parser
from dgcycle.errors import DgcycleError

__all__ = ["main"]

_UNUSABLE, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    with _console.plain_streams():
        try:
            return _run(argv)
        except KeyboardInterrupt:
            _console.tell("dgcycle: interrupted")
            return _INTERRUPTED
        except _console.ReaderGoneError:
            return _BROKEN_PIPE
        except Exception as error:
            if os.environ.get("DGCYCLE_TRACEBACK"):
                raise
            _console.tell(f"dgcycle: error: {_explained(error)}")
            return _UNUSABLE


def _run(argv: Sequence[str] | None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        arguments = build_parser().parse_args(words, Namespace(words=words))
    except SystemExit:  # --help or --version; a bad option raises InputError
        _console.show("", end="")
        return 0
    # Only now, so that --help does not wait for NumPy and SciPy.
    return int(import_module(f"dgcycle.cli._{arguments.command}").run(arguments))


def _explained(error: Exception) -> str:
    if isinstance(error, DgcycleError):
        return str(error)
    if isinstance(error, MemoryError):
        return "this machine has too little memory for the job" + (
            f" ({error})" if str(error) else ""
        )
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return (
        f"{type(error).__name__}: {error}. This is a fault in dgcycle: "
        "run again with DGCYCLE_TRACEBACK=1 for the details to report"
    )
