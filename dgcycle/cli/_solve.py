"""``dgcycle solve``."""

import math
import os
import tempfile
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

from dgcycle._results import _summary
from dgcycle._results._comparison import Comparison, compare, own_comparison
from dgcycle._results._error_bars import error_bars_of
from dgcycle._solve import solve
from dgcycle._util._support import on_ctrl_c
from dgcycle.cli import _console, _files
from dgcycle.diagnostics import uncertainty
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io import write
from dgcycle.io._output import check_writable
from dgcycle.io._text.source import extension
from dgcycle.result import Result, StartRecord
from dgcycle.solvers import Multistart

_RIGIDITY_SECONDS = 10.0  # what a plot may spend on finding the undetermined vertices
_FIGURES = ("mde", "lde", "objective", "starts", "seconds")
_ERROR_FIGURES = ("sigma0", "redundancy", "ambiguous", "weak", "p_value")
_CIRCUMSTANCES = ("stop_reason", "tolerance", "seed", "method", "loss", "notes")


def run(arguments: Namespace) -> int:
    _check_options(arguments)
    instance, points = _files.read_for_solving(arguments)

    result = _solved(instance, arguments)
    with on_ctrl_c(lambda: None):  # one press too many must not lose the result
        if points is None:
            comparison = own_comparison(result)
        else:
            reflection = not arguments.no_reflection
            comparison = compare(result, points, arguments.reference, reflection=reflection)
            result = comparison.result
        if arguments.error_bars:
            result = _with_error_bars(result)
        failures = _failures(write, result, arguments.out)
        is_saved = arguments.out is not None and not failures
        rescue = [_rescued(result, arguments.out)] if failures else []
    try:
        failures += _failures(_plot, result, arguments.plot)
        if failures and not (is_saved or rescue):
            rescue = [_rescued(result, arguments.plot)]
    finally:
        try:
            if arguments.json:
                _console.show_json(_fields(result, comparison))
            else:
                _console.show(_summary.as_text(result, comparison))
        finally:  # even if nobody reads the summary, say where the result went
            if failures:
                raise InputError(". ".join([*map(str, failures), *rescue])) from failures[0]
    return 0


def _failures(
    save: Callable[[Result, str], None], result: Result, path: str | None
) -> list[InputError]:
    """Save, if there is a path. Whatever goes wrong is returned, for the summary comes first."""
    try:
        if path is not None:
            save(result, path)
    except Exception as error:
        message = str(error) or type(error).__name__
        failure = InputError(message if message.startswith(f"{path}:") else f"{path}: {message}")
        failure.__cause__ = error
        return [failure]
    return []


def _rescued(result: Result, path: str) -> str:
    """Save the result under a new name, as near to the wanted place and form as can be."""
    wanted = Path(path).expanduser()
    for folder, suffix in product((wanted.parent, ".", None), (extension(path), ".csv")):
        with suppress(OSError):
            handle, spare = tempfile.mkstemp(suffix, "dgcycle-result-", folder)
            os.close(handle)
            if not _failures(write, result, spare):
                return f"The result is saved as {spare}"
            os.unlink(spare)
    return f"The result could be saved nowhere else: --seed {result.seed} repeats the run"


def _check_options(arguments: Namespace) -> None:
    if arguments.no_reflection and arguments.reference is None:
        raise InputError("--no-reflection applies to --reference, which is not given")
    if arguments.error_bars and arguments.models is not None:
        raise InputError("--error-bars applies to one result, and --models asks for several")
    _files.check_distinct(
        [arguments.file, arguments.anchors, arguments.reference, arguments.start],
        {"--out": arguments.out, "--plot": arguments.plot},
    )
    if arguments.out is not None:
        check_writable(arguments.out, "result")
    if arguments.plot is not None:
        _files.check_picture(arguments.plot)


def _solved(instance: Instance, arguments: Namespace) -> Result:
    least = math.inf

    def report(record: StartRecord) -> None:
        nonlocal least
        least = min(least, record.lde)  # NaN, from a failed start, never wins
        advance(f"least LDE {least:.3g}" if least < math.inf else "")

    options = _files.solve_options(arguments, instance)
    with _console.progress("solving", unit="starts", total=arguments.starts) as advance:
        formulation = None
        if arguments.formulation not in (None, "default"):
            from dgcycle.formulations import by_name

            formulation = by_name(arguments.formulation)
        strategy = Multistart(formulation, init=arguments.init, starts=arguments.starts)
        return solve(instance, strategy, progress=report, **options)


def _with_error_bars(result: Result) -> Result:
    """The coordinates are worth saving even without them."""
    try:
        with _console.progress("working out error bars"):
            return uncertainty(result).result
    except (InputError, MemoryError) as error:
        _console.tell(f"dgcycle: warning: no error bars: {str(error) or 'out of memory'}")
        return result


def _plot(result: Result, path: str) -> None:
    from dgcycle.diagnostics._check import undetermined_in
    from dgcycle.plotting import plot_result

    with _console.progress("plotting"):
        loose = undetermined_in(result, seconds=_RIGIDITY_SECONDS)
        if loose is None:
            _console.tell("dgcycle: warning: the plot marks no undetermined vertices: see check")
        _files.save_picture(plot_result(result, undetermined=loose), path)


def _fields(result: Result, comparison: Comparison | None) -> dict[str, Any]:
    instance = result.instance
    where_they_apply = {
        "outliers": None if result.loss == "squared" else result.outliers,
        "noise": result.noise,
        "offset": result.offset,
        "offsets": result.offsets or None,
        "scale": result.scale,
        "unplaced": len(result._unplaced) or None,
        "readings": None if instance.readings == instance.m else instance.readings,
        "rmsd": None if comparison is None else comparison.rmsd,
        "bound": result.bound,
        "proof": result.proof,
        "read_as": instance._how_read and instance._how_read.to_dict(),
    }
    return {
        "status": result.status,
        **{size: getattr(instance, size) for size in ("n", "m", "dim")},
        **{name: getattr(result, name) for name in (*_FIGURES, *_CIRCUMSTANCES)},
        **{name: value for name, value in where_they_apply.items() if value is not None},
        **_error_fields(result),
    }


def _error_fields(result: Result) -> dict[str, Any]:
    if (errors := error_bars_of(result)) is None:
        return {}
    return {name: getattr(errors, name) for name in _ERROR_FIGURES}
