"""``dgcycle solve`` for several models, or for a protein."""

import os
import tempfile
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dgcycle._ensemble import ensemble
from dgcycle._results._comparison import compare, own_comparison
from dgcycle._util._support import on_ctrl_c
from dgcycle.cli import _console, _files
from dgcycle.cli._solve import _check_options
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io import write
from dgcycle.io._write import models_format
from dgcycle.result import Ensemble, Result
from dgcycle.solvers import Multistart

_FIGURES = ("status", "mde", "lde", "objective")


def run(arguments: Namespace) -> int:
    _check_options(arguments)
    if arguments.error_bars:
        raise InputError("--error-bars is for one solution: an ensemble has a spread instead")
    if arguments.out is not None and arguments.models:
        models_format(arguments.out)
    instance, points = _files.read_for_solving(arguments)

    models = _found(instance, arguments)
    with on_ctrl_c(lambda: None):  # one press too many must not lose the models
        models, rmsds, words = _compared(models, points, arguments)
        failure = _save(models if arguments.models else models[0], arguments.out)
    try:
        if arguments.plot is not None:
            from dgcycle.plotting import plot_ensemble

            _files.save_picture(plot_ensemble(models), arguments.plot)
    finally:
        try:
            if arguments.json:
                _console.show_json(_fields(models, rmsds))
            else:
                _console.show(models._text(("RMSD", words)))
        finally:  # even if nobody reads the summary, say where the models went
            if failure:
                raise InputError(failure)
    return 0


def _found(instance: Instance, arguments: Namespace) -> Ensemble:
    formulation = None
    if arguments.formulation not in (None, "default"):
        from dgcycle.formulations import by_name

        formulation = by_name(arguments.formulation)
    strategy = Multistart(formulation, init=arguments.init, starts=arguments.starts)
    with _console.progress("solving", unit="starts", total=arguments.starts) as advance:
        return ensemble(
            instance,
            arguments.models or 1,
            strategy,
            progress=lambda record: advance(f"objective {record.objective:.3g}"),
            **_files.solve_options(arguments, instance),
        )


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
    least = f"; least {min(rmsds):.3g}, for model {np.argmin(rmsds) + 1}" * (len(rmsds) > 1)
    return models, rmsds, f"{rmsds[0]:.3g} {comparisons[0].words}{least}"


def _save(models: Ensemble | Result, path: str | None) -> str:
    """Save, if there is a path. If that fails, save elsewhere, and return what to tell."""
    if path is None:
        return ""
    try:
        write(models, path)
    except InputError as error:
        for folder in (Path(path).expanduser().parent, ".", None):
            with suppress(OSError, InputError):
                handle, spare = tempfile.mkstemp(".csv", "dgcycle-result-", folder)
                os.close(handle)
                write(models, spare)
                return f"{error}. The models are saved as {spare}"
        return f"{error}. The models could be saved nowhere else"
    return ""


def _fields(models: Ensemble, rmsds: list[float]) -> dict[str, Any]:
    instance, best = models.instance, models[0]
    each = [{name: getattr(model, name) for name in _FIGURES} for model in models]
    for figures, rmsd in zip(each, rmsds, strict=False):
        figures["rmsd"] = rmsd
    return {
        **each[0],
        **{size: getattr(instance, size) for size in ("n", "m", "dim")},
        **{name: getattr(models, name) for name in ("starts", "seconds", "stop_reason", "seed")},
        **{name: getattr(best, name) for name in ("tolerance", "method", "loss")},
        "notes": models.notes,
        "models": each,
        "spread": dict(zip(instance.labels, models.spread, strict=True)),
        **({} if models._report is None else models._report.fields),
        "read_as": instance._how_read and instance._how_read.to_dict(),
    }
