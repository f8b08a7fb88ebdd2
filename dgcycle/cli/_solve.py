"""``dgcycle solve``, for one result or for an ensemble."""

import math
import os
import shlex
import tempfile
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from dgcycle._ensemble import ensemble
from dgcycle._optimize._budget import deadline_for
from dgcycle._results._comparison import Comparison, compare, own_comparison
from dgcycle._results._error_bars import error_bars_of
from dgcycle._results._excerpts import printed_points
from dgcycle._results._solution import Origin
from dgcycle._results._tracks import listed_vertices
from dgcycle._solve import solve
from dgcycle._util._support import on_ctrl_c, software
from dgcycle._util._wording import counted, figure, text_table
from dgcycle.cli import _console, _files, _outputs
from dgcycle.diagnostics._uncertainty._analysis import with_error_bars_by, with_shared_errors
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io import write
from dgcycle.io._output import check_writable
from dgcycle.io._text.source import extension
from dgcycle.io._write import models_format
from dgcycle.molecules._topology import is_built
from dgcycle.result import Ensemble, Result, StartRecord
from dgcycle.solvers import Deadline
from dgcycle.solvers._multistart import check_solver, named_strategy

_FIGURES = ("mde", "lde", "objective", "starts", "seconds")
_MODEL_FIGURES = ("status", "mde", "lde", "objective")
_ERROR_FIGURES = ("sigma0", "redundancy", "ambiguous", "weak", "p_value")
_SHARED_ERRORS = ("scale_sigma", "offset_sigma")
_CIRCUMSTANCES = ("stop_reason", "tolerance", "seed", "method", "loss", "notes")


def run(arguments: Namespace) -> int:
    arguments.error_bars |= bool(_files.given(arguments, _SHARED_ERRORS))
    _check_options(arguments)
    instance, points = _files.read_for_solving(arguments)
    # One molecule is reported as many are. A saved result is solved again as it was.
    from_restraints = is_built(instance) and extension(arguments.files[0]) != ".json"
    several = arguments.models is not None or from_restraints
    if arguments.error_bars and several:
        raise InputError("--error-bars is for one solution: an ensemble has a spread instead")

    deadline = deadline_for(arguments.time_limit)
    found = _searched(instance, arguments, several)
    # From here on Ctrl-C only drops the error bars: one press too many must not lose the result.
    with on_ctrl_c(lambda: setattr(deadline, "interrupted", True)):
        if isinstance(found, Ensemble):
            found, rmsds, words = _compared(found, points, arguments)
        else:
            found, comparison = _finished(found, points, arguments, deadline)
            words = str(comparison or "")
        found = _with_origin(found, arguments, "" if points is None else words)
        saved = found[0] if isinstance(found, Ensemble) and not arguments.models else found
        failures = _outputs.failures_of(partial(write, saved), arguments.out)
        is_saved = arguments.out is not None and not failures
        rescue = [_rescued(saved, arguments.out)] if failures else []
    try:
        failures += _outputs.Displays(found).save(displays := _outputs.displays_in(arguments))
        if failures and not (is_saved or rescue):
            rescue = [_rescued(saved, next(filter(None, displays.values())))]
    finally:
        try:
            if not arguments.json:
                _console.show(_text(found, words, arguments))
            elif isinstance(found, Ensemble):
                _console.show_json(_ensemble_fields(found, rmsds))
            else:
                _console.show_json(_fields(found, comparison))
        finally:  # even if nobody reads the summary, say where the result went
            if failures:
                raise InputError(". ".join([*map(str, failures), *rescue])) from failures[0]
    return 0


def _with_origin(found: Result | Ensemble, arguments: Namespace, rmsd: str) -> Result | Ensemble:
    command, *words = arguments.words
    if arguments.seed is None and found.seed is not None:
        end = words.index("--") if "--" in words else len(words)
        words[end:end] = ["--seed", str(found.seed)]
    origin = Origin(software(), shlex.join(["dgcycle", command, *words]), rmsd)
    if isinstance(found, Result):
        return found._with_origin(origin)
    return replace(found, _models=(found[0]._with_origin(origin), *found[1:]))


def _text(found: Result | Ensemble, rmsd: str, arguments: Namespace) -> str:
    """The summary, and unless they are saved the coordinates, or else how to save them."""
    rows, models = found._summary(rmsd), found if isinstance(found, Ensemble) else [found]
    if arguments.out is not None:
        return text_table(rows)
    if tables := printed_points(models):
        return "\n\n".join([text_table(rows), *tables])
    name = "models.pdb" if is_built(found.instance) else "points.csv"
    what = counted(len(listed_vertices(models[0])), "point")
    what += f" in each of {len(models):,} models" * (len(models) > 1)
    return text_table([*rows, ("not saved", f"{what}: add --out {name} to save them")])


def _rescued(result: Result | Ensemble, path: str) -> str:
    """Save the result under a new name, as near to the wanted place and form as can be."""
    wanted = Path(path).expanduser()
    for folder, suffix in product((wanted.parent, ".", None), (extension(path), ".csv")):
        with suppress(OSError):
            handle, spare = tempfile.mkstemp(suffix, "dgcycle-result-", folder)
            os.close(handle)
            if not _outputs.failures_of(partial(write, result), spare):
                return f"The result is saved as {spare}"
            os.unlink(spare)
    return f"The result could be saved nowhere else: --seed {result.seed} repeats the run"


def _check_options(arguments: Namespace) -> None:
    if arguments.no_reflection and arguments.reference is None:
        raise InputError("--no-reflection applies to --reference, which is not given")
    check_solver(arguments.solver, [arguments.formulation or "default"])
    if arguments.error_bars and arguments.models is not None:
        flag = "--" + next(iter(_files.given(arguments, _SHARED_ERRORS)), "error-bars")
        raise InputError(
            f"{flag.replace('_', '-')} applies to one result, and --models asks for several"
        )
    displays = _outputs.displays_in(arguments)
    _files.check_distinct(_files.inputs(arguments), {"--out": arguments.out, **displays})
    if arguments.out is not None:
        if extension(arguments.out) in _outputs.PAGES:
            raise InputError(f"--out {arguments.out}: a page is written by --report")
        check_writable(arguments.out, "result")
        if arguments.models:
            models_format(arguments.out)
    _outputs.check_displays(displays)


def _searched(instance: Instance, arguments: Namespace, several: bool) -> Result | Ensemble:
    least = math.inf

    def report(record: StartRecord) -> None:
        nonlocal least
        least = min(least, record.lde)  # NaN, from a failed start, never wins
        advance(f"least LDE {figure(least)}" if least < math.inf else "")

    options = _files.solve_options(arguments, instance)
    with _console.progress("solving", unit="starts", total=arguments.starts) as advance:
        choices = _files.given(arguments, ("solver", "init", "starts"))
        strategy = named_strategy(arguments.formulation, **choices)
        if several:
            return ensemble(instance, arguments.models or 1, strategy, progress=report, **options)
        return solve(instance, strategy, progress=report, **options)


def _finished(
    result: Result, points: dict[Any, Any] | None, arguments: Namespace, deadline: Deadline
) -> tuple[Result, Comparison | None]:
    """Moved onto any --reference, and with any error bars."""
    result = with_shared_errors(result, *(getattr(arguments, name) for name in _SHARED_ERRORS))
    if points is None:
        comparison = own_comparison(result)
    else:
        reflection = not arguments.no_reflection
        comparison = compare(result, points, arguments.reference, reflection=reflection)
        result = comparison.result
    return _with_error_bars(result, deadline) if arguments.error_bars else result, comparison


def _compared(
    models: Ensemble, points: dict[Any, Any] | None, arguments: Namespace
) -> tuple[Ensemble, list[float], str]:
    """Each model's RMSD to the known points, if any. With --reference, it is moved onto them."""
    if points is None:
        comparisons = [found for model in models if (found := own_comparison(model))]
    else:
        name, reflection = arguments.reference, not arguments.no_reflection
        if models._report is not None:  # loose tails would spoil the fit
            guides = (models.instance.labels[atom] for atom in models._report.guides.flat)
            points = {label: points[label] for label in guides if label in points}
            name = f"the {'ordered ' * bool(models._report.ordered.any())}backbone of {name}"
        comparisons = [compare(model, points, name, reflection=reflection) for model in models]
        models = replace(models, _models=tuple(found.result for found in comparisons))
    rmsds = [found.rmsd for found in comparisons]
    if not rmsds:
        return models, rmsds, ""
    least = f"; least {models[0]._units.length(min(rmsds))}, for model {np.argmin(rmsds) + 1}"
    return models, rmsds, str(comparisons[0]) + least * (len(rmsds) > 1)


def _with_error_bars(result: Result, deadline: Deadline) -> Result:
    with _console.progress("working out error bars"):
        result = with_error_bars_by(result, deadline)
    if error_bars_of(result) is None:
        _console.tell(f"dgcycle: warning: {result.notes[-1]}")
    return result


def _fields(result: Result, comparison: Comparison | None) -> dict[str, Any]:
    instance = result.instance
    where_they_apply = {
        **_found_fields(result),
        "choice": result.choice and result.choice.to_dict(),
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


def _found_fields(result: Result) -> dict[str, Any]:
    """What a fit finds besides the points, where it applies."""
    found = {
        "outliers": None if result.loss == "squared" else result.outliers,
        "noise": result.noise,
        "offset": result.offset,
        "offsets": result.offsets or None,
        "scale": result.scale,
        "accelerations": result.accelerations or None,
        "differences": _difference_fields(result),
    }
    return {name: value for name, value in found.items() if value is not None}


def _difference_fields(result: Result) -> dict[str, Any] | None:
    """What `m`, `mde`, `lde` and `outliers` say of distances."""
    if result.instance._differences is None:
        return None
    errors = np.abs(result._row_residuals)
    sizes = {"count": len(errors), "mean_error": errors.mean(), "largest_error": errors.max()}
    return sizes | {"outliers": np.flatnonzero(result._outlier_rows).tolist()}


def _error_fields(result: Result) -> dict[str, Any]:
    if (errors := error_bars_of(result)) is None:
        return {}
    return {name: getattr(errors, name) for name in _ERROR_FIGURES}


def _ensemble_fields(models: Ensemble, rmsds: list[float]) -> dict[str, Any]:
    instance, best = models.instance, models[0]
    each = [
        {name: getattr(model, name) for name in _MODEL_FIGURES} | _found_fields(model)
        for model in models
    ]
    for figures, rmsd in zip(each, rmsds, strict=False):
        figures["rmsd"] = rmsd
    return {
        **each[0],
        **{size: getattr(instance, size) for size in ("n", "m", "dim")},
        **{name: getattr(models, name) for name in ("starts", "seconds", "stop_reason", "seed")},
        **{name: getattr(best, name) for name in ("tolerance", "method", "loss")},
        "notes": models.notes,
        **({"choice": best.choice.to_dict()} if best.choice else {}),
        "models": each,
        "spread": dict(zip(instance.labels, models.spread, strict=True)),
        **({} if models._report is None else models._report.fields),
        "read_as": instance._how_read and instance._how_read.to_dict(),
    }
