"""``dgcycle solve --models``."""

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
from dgcycle._util._interrupts import on_ctrl_c
from dgcycle.cli import _console, _files
from dgcycle.cli._solve import _check_options
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io._write_models import models_format, write_models
from dgcycle.result import Ensemble
from dgcycle.solvers import Multistart

_OPTIONS = ("seed", "tolerance", "time_limit", "loss", "fit_offset", "jobs")
_FIGURES = ("status", "mde", "lde", "objective")


def run(arguments: Namespace) -> int:
    _check_options(arguments)
    if arguments.out is not None:
        models_format(arguments.out)
    instance = _files.read_instance(arguments, drop_impossible=arguments.loss != "squared")
    if arguments.out is not None:
        models_format(arguments.out, instance)
    points = None
    if arguments.reference is not None:
        points = _files.read_positions(arguments.reference, instance, arguments)

    models = _found(instance, arguments)
    with on_ctrl_c(lambda: None):  # one press too many must not lose the models
        models, rmsds, words = _compared(models, points, arguments)
        failure = _save(models, arguments.out)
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
            arguments.models,
            strategy,
            progress=lambda record: advance(f"objective {record.objective:.3g}"),
            **_files.given(arguments, _OPTIONS),
        )


def _compared(
    models: Ensemble, points: dict[Any, Any] | None, arguments: Namespace
) -> tuple[Ensemble, list[float], str]:
    """Each model's RMSD to the known points, if any. With --reference, it is moved onto them."""
    if points is None:
        comparisons = [found for model in models if (found := own_comparison(model))]
    else:
        reflection = not arguments.no_reflection
        comparisons = [
            compare(model, points, arguments.reference, reflection=reflection) for model in models
        ]
        models = replace(models, _models=tuple(found.result for found in comparisons))
    rmsds = [found.rmsd for found in comparisons]
    if not rmsds:
        return models, rmsds, ""
    least = f"; least {min(rmsds):.3g}, for model {np.argmin(rmsds) + 1}" * (len(rmsds) > 1)
    return models, rmsds, f"{rmsds[0]:.3g} {comparisons[0].words}{least}"


def _save(models: Ensemble, path: str | None) -> str:
    """Save, if there is a path. If that fails, save elsewhere, and return what to tell."""
    if path is None:
        return ""
    try:
        write_models(models, path)
    except InputError as error:
        for folder in (Path(path).expanduser().parent, ".", None):
            with suppress(OSError, InputError):
                handle, spare = tempfile.mkstemp(".csv", "dgcycle-result-", folder)
                os.close(handle)
                write_models(models, spare)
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
        "read_as": instance._how_read and instance._how_read.to_dict(),
    }
