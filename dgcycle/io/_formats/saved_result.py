"""A whole result as versioned, strict JSON.

The tables below are the format. A key never changes, whatever becomes of the attribute behind it.
"""

import json
import math
import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from dgcycle._data._differences import Differences
from dgcycle._model._candidates import CHOOSABLE
from dgcycle._model._datum import Symmetry
from dgcycle._model._unknowns import FittedObservations
from dgcycle._results._choice import Choice
from dgcycle._results._error_bars import Uncertainty, error_bars_of, is_measured
from dgcycle._results._solution import Origin
from dgcycle._results._summary import STOPS
from dgcycle._util._arguments import one_of
from dgcycle._util._support import Floats, frozen, software
from dgcycle._util._wording import LOSSES, OFFSET_OWNERS
from dgcycle.diagnostics._uncertainty._analysis import with_error_bars
from dgcycle.instance import Instance
from dgcycle.io._formats.json_records import (
    Schema,
    as_array,
    as_number,
    as_number_or_none,
    as_texts,
    as_value,
    encoded,
    fields_of,
    record_of,
)
from dgcycle.io._formats.saved_instance import instance_from, instance_record
from dgcycle.io._text.source import Source
from dgcycle.molecules._report import as_reported
from dgcycle.result import Ensemble, Result, StartRecord

_FORMAT = "dgcycle-result"
_NOT_OURS = "not a result that dgcycle saved, as with --out result.json"
# A file gets the lowest version that can hold it, so that older readers open all that they can.
_PLAIN_VERSION, _RESTRAINTS_VERSION, _RANGING_VERSION = 1, 2, 3
_OBSERVATIONS_VERSION = 4  # also adds tracks, unplaced points, a chosen model, and shared errors
_VERSION = 5  # adds ensembles
_RESULT: Schema = {
    "x": ("x", as_array),
    "objective": ("objective", as_number),
    "tolerance": ("tolerance", as_number),
    "stop_reason": ("stop_reason", as_value),
    "seconds": ("seconds", as_number),
    "seed": ("seed", as_value),
    "method": ("method", as_value),
    "norm": ("norm", as_value),
    "loss": ("loss", as_value),
    "noise": ("noise", as_number_or_none),
    "offset": ("offset", as_number_or_none),
    "scale": ("scale", as_number_or_none),
    "y": ("y", as_array),
    "bound": ("bound", as_number_or_none),
    "proof": ("proof", as_value),
    "notes": ("notes", as_texts),
    "warnings": ("_warnings", as_texts),
    "flaw": ("_flaw", as_value),
    "most_misfit": ("_most_misfit", as_number_or_none),
    "disputed": ("_disputed", as_value),
    "offset_per": ("_offset_per", as_value),
    "offsets": ("_offsets", as_array),
    "scale_sigma": ("_scale_sigma", as_number_or_none),
    "offset_sigma": ("_offset_sigma", as_number_or_none),
}
_ENSEMBLE: Schema = {
    "stop_reason": ("stop_reason", lambda reason: one_of("stop_reason", reason, STOPS)),
    "starts": ("starts", as_number),
    "seconds": ("seconds", as_number),
    "seed": ("seed", as_value),
    "notes": ("notes", as_texts),
}
_OF_A_MODEL = ("variables", "duals")
_START: Schema = {
    "index": ("index", as_number),
    "init": ("init", as_value),
    "objective": ("objective", as_number),
    "mde": ("mde", as_number),
    "lde": ("lde", as_number),
    "seconds": ("seconds", as_number),
    "iterations": ("iterations", as_number),
    "message": ("message", as_value),
    "error": ("error", as_value),
}
_ERROR_BARS: Schema = {
    "covariance": ("covariance", as_array),
    "sigma0": ("sigma0", as_number),
    "redundancy": ("redundancy", as_number),
    "p_value": ("p_value", as_value),
    "standardized_residuals": ("standardized_residuals", as_array),
    "redundancy_numbers": ("redundancy_numbers", as_array),
    "flips": ("_flips", as_value),
    "elsewhere": ("_elsewhere", as_array),
    "weak": ("_weak", as_value),
    "noise": ("_noise", as_number),
    "assumed": ("_assumed", as_value),
    "parameters": ("_parameters", as_value),
    "sampled": ("_sampled", as_value),
    "suspect": ("_suspect", as_value),
    "misplaced": ("_misplaced", as_value),
    "allowances": ("_allowances", as_texts),
}
_OBSERVED_ERROR_BARS: Schema = {
    "observed": ("_observed", as_array),
    "groups": ("_groups", as_value),
}
_SYMMETRY: Schema = {
    "shifts": ("shifts", as_value),
    "turns": ("turns", as_value),
    "mirror": ("mirror", bool),
    "scales": ("scales", bool),
}


def result_text(result: Result) -> str:
    return _text(_version_for(result), result, {})


def ensemble_text(models: Ensemble) -> str:
    """The best model stands where a result does. Another has an instance only if it differs."""
    best, others = models[0], []
    shared = instance_record(best.instance) if len(models) > 1 else None
    for model in models[1:]:
        own = shared if model.instance is best.instance else instance_record(model.instance)
        others.append(_result_record(model) | ({} if own == shared else {"instance": own}))
    return _text(
        _VERSION, best, {"ensemble": {**(record_of(_ENSEMBLE, models) or {}), "others": others}}
    )


def _text(version: int, result: Result, more: dict[str, Any]) -> str:
    document = {
        "format": _FORMAT,
        "version": version,
        "origin": (result._origin or Origin(software()))._asdict(),
        **_result_record(result),
        "instance": instance_record(result.instance),
        **more,
    }
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _result_record(result: Result) -> dict[str, Any]:
    return {
        # These three are for other programs: loading derives them again.
        "status": result.status,
        "mde": encoded(result.mde),
        "lde": encoded(result.lde),
        **(record_of(_RESULT, result) or {}),
        **({"unplaced": list(result._unplaced)} if result._unplaced else {}),
        **({"observed": _observed_record(result._observed)} if result._observed else {}),
        **{key: _by_index(found) for key in _OF_A_MODEL if (found := getattr(result, key))},
        **({"choice": _choice_record(result.choice)} if result.choice else {}),
        **_error_bars_record(result),
        "history": [record_of(_START, start) for start in result.history],
    }


def _by_index(components: Mapping[str, Any]) -> dict[str, Any]:
    """A dict becomes its pairs. An index that JSON cannot hold is saved as text."""

    def key(index: Any) -> Any:
        if isinstance(index, tuple):
            return tuple(map(key, index))
        return index if isinstance(index, Real | str | None) else str(index)

    return {
        name: {"pairs": [encoded((key(index), value)) for index, value in own.items()]}
        if isinstance(own, Mapping)
        else {"array": encoded(np.atleast_1d(own)), "shape": np.shape(own)}
        for name, own in components.items()
    }


def _component_from(record: dict[str, Any]) -> Any:
    if "pairs" in record:
        return dict(as_value(record["pairs"]))
    array = frozen(np.array(record["array"], dtype=float).reshape(record["shape"]))
    return array if array.ndim else float(array)


def _version_for(result: Result) -> int:
    instance = result.instance
    calibrated = result._offset_per or result.scale or instance.lower.min(initial=0) < 0
    shared_errors = result._scale_sigma or result._offset_sigma
    if (
        instance.observations
        or instance._tracks
        or result._unplaced
        or result.choice
        or shared_errors
    ):
        return _OBSERVATIONS_VERSION
    if instance._placement or calibrated or result.loss == "nlos":
        return _RANGING_VERSION
    return _RESTRAINTS_VERSION if instance.restraints else _PLAIN_VERSION


def _error_bars_record(result: Result) -> dict[str, Any]:
    observed = bool(result.instance.observations)

    def record(errors: Uncertainty | None) -> dict[str, Any] | None:
        return record_of({**_ERROR_BARS, **(_OBSERVED_ERROR_BARS if observed else {})}, errors)

    if (errors := error_bars_of(result)) is None:
        if result._error_bars is None:
            return {}
        # A null says that they were not asked for, and that the summary works them out. It cannot
        # without the functions of the observations, so then its own are saved.
        opaque = any(not isinstance(each, Differences) for each in result.instance.observations)
        own = error_bars_of(result, even_unasked=opaque and is_measured(result))
        return {"error_bars": None} | ({"summary_error_bars": record(own)} if own else {})
    return {
        # As above, these three are for other programs.
        "sigma0": None if math.isnan(errors.sigma0) else errors.sigma0,
        "redundancy": errors.redundancy,
        "ambiguous": list(map(encoded, errors.ambiguous)),
        "error_bars": record(errors),
    }


def _choice_record(choice: Choice) -> dict[str, Any]:
    rivals = [{"options": dict(options), "chance": chance} for options, chance in choice._rivals]
    return choice.to_dict() | {"rivals": rivals}


def _choice_from(record: dict[str, Any]) -> Choice:
    def options(record: dict[str, Any]) -> dict[str, Any]:
        found = {one_of("option", name, CHOOSABLE): own for name, own in record["options"].items()}
        one_of("loss", found.get("loss", "squared"), LOSSES)
        one_of("offset_per", found.get("offset_per", "vertex"), OFFSET_OWNERS)
        return found | {
            name: as_number(found[name]) for name in found.keys() - {"loss", "offset_per"}
        }

    second = record["runner_up"]
    return Choice(
        options=options(record),
        model=str(record["model"]),
        reason=str(record["reason"]),
        runner_up=second and options(second),
        lead=second and as_number(second["lead"]),
        _rivals=tuple((options(rival), as_number(rival["chance"])) for rival in record["rivals"]),
    )


def _observed_record(found: FittedObservations) -> dict[str, Any]:
    return {
        "unknowns": {name: list(map(encoded, own.items())) for name, own in found.unknowns.items()},
        "residuals": {name: encoded(rows) for name, rows in found.residuals.items()},
        "errors": {name: encoded(rows) for name, rows in found.errors.items()},
        "noises": found.noises,
        "symmetry": record_of(_SYMMETRY, found.symmetry),
    }


def _observed_from(record: dict[str, Any], x: Floats, instance: Instance) -> FittedObservations:
    found = FittedObservations(
        x,
        {
            name: {owner: as_number(value) for owner, value in as_value(pairs)}
            for name, pairs in record["unknowns"].items()
        },
        {name: np.array(rows, dtype=float) for name, rows in record["residuals"].items()},
        {name: np.array(rows, dtype=float) for name, rows in record["errors"].items()},
        {name: as_number(noise) for name, noise in record["noises"].items()},
        Symmetry(**fields_of(_SYMMETRY, record["symmetry"])),
        instance.observations,
    )
    if not (found.suits(instance) and found._replace(residuals=found.errors).suits(instance)):
        raise ValueError("its residuals and unknowns are not those of its observations")
    return found


def load_result(path: str | os.PathLike[str]) -> Result:
    """Load a result, with its instance, from a JSON file that :func:`dgcycle.write` saved.

    Raises
    ------
    InputError
        If the file is not such a result, is damaged, or comes from a newer dgcycle.
    """
    source = Source(origin=path)
    if isinstance(found := saved_in(source), Ensemble):
        raise source.error("this is an ensemble: load it with dgcycle.io.load_ensemble")
    return found


def load_ensemble(path: str | os.PathLike[str]) -> Ensemble:
    """Load the models that :func:`dgcycle.write` saved as JSON. It fails as `load_result` does."""
    source = Source(origin=path)
    if not isinstance(found := saved_in(source), Ensemble):
        raise source.error("this is one result: load it with dgcycle.load_result")
    return found


def result_from(source: Source) -> Result:
    """Of an ensemble, its best model."""
    return found[0] if isinstance(found := saved_in(source), Ensemble) else found


def saved_in(source: Source) -> Result | Ensemble:
    text = source.text
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        if not text.lstrip().startswith("{"):
            raise source.error(_NOT_OURS) from None
        raise source.error(f"not valid JSON: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError):
        raise source.error(_NOT_OURS) from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise source.error(_NOT_OURS)
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise source.error(f"the result is damaged: its version is {version!r}")
    if version > _VERSION:
        raise source.error(
            f"the result is in version {version} of the format, and this dgcycle reads up to "
            f"version {_VERSION}: upgrade to a newer dgcycle"
        )
    try:
        best = _result_from(document, instance_from(document["instance"]))
        if (record := document.get("ensemble")) is None:
            return best
        others = (
            _result_from(
                own, instance_from(own["instance"]) if "instance" in own else best.instance
            )
            for own in record["others"]
        )
        return as_reported(Ensemble(_models=(best, *others), **fields_of(_ENSEMBLE, record)))
    except KeyError as error:
        raise source.error(f"the result is damaged: it lacks {error}") from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise source.error(f"the result is damaged: {error}") from None


def _result_from(record: dict[str, Any], instance: Instance) -> Result:
    fields, origin = fields_of(_RESULT, record), record.get("origin", {})
    if not np.isfinite(fields["x"]).all():
        raise ValueError("a coordinate is not finite")
    if instance.observations:
        fields["_observed"] = _observed_from(record["observed"], fields["x"], instance)
    if "choice" in record:
        fields["choice"] = _choice_from(record["choice"])
    for key in record.keys() & _OF_A_MODEL:
        fields[key] = {name: _component_from(own) for name, own in record[key].items()}
    result = Result(
        instance=instance,
        history=tuple(StartRecord(**fields_of(_START, row)) for row in record["history"]),
        _unplaced=tuple(range(instance.n)[vertex] for vertex in record.get("unplaced", ())),
        _origin=Origin(*(str(origin.get(key, "")) for key in Origin._fields)),
        **fields,
    )
    if "error_bars" in record:
        result = with_error_bars(result, asked=record["error_bars"] is not None)
        if saved := record["error_bars"] or record.get("summary_error_bars"):
            result._with_cached(_uncertainty=_error_bars_from(saved, result))
    return result


def _error_bars_from(record: dict[str, Any], result: Result) -> Uncertainty:
    errors = Uncertainty(_of=result, **fields_of({**_ERROR_BARS, **_OBSERVED_ERROR_BARS}, record))
    (n, dim), m = result.x.shape, result.instance.m
    named = errors._flips + errors._weak + errors._misplaced
    fits = (
        errors.covariance.shape == (n, dim, dim)
        and errors.standardized_residuals.shape == errors.redundancy_numbers.shape == (m,)
        and errors._observed.shape == (2, len(result._row_residuals) - m)
        and errors._elsewhere.size == len(errors._flips) * dim
        and all(type(vertex) is int and 0 <= vertex < n for vertex in named)
    )
    if not fits:
        raise ValueError("its error bars are not those of its instance")
    return errors
