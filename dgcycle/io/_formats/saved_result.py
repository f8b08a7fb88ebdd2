"""A whole result as versioned, strict JSON.

The tables below are the format. A key never changes, whatever becomes of the attribute behind it.
"""

import json
import math
import os
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from dgcycle import restraints
from dgcycle._data._clock import CLOCKS, Clock
from dgcycle._data._differences import Differences
from dgcycle._data._logs import Motion, Tracks
from dgcycle._data._observations import Observations
from dgcycle._data._placement import Chart, Points
from dgcycle._data._readings import Clash, HowRead, Readings
from dgcycle._model._candidates import CHOOSABLE
from dgcycle._model._datum import Symmetry
from dgcycle._model._unknowns import FittedObservations
from dgcycle._results._choice import Choice
from dgcycle._results._error_bars import Uncertainty, error_bars_of, is_measured
from dgcycle._util._arguments import one_of
from dgcycle._util._support import Floats, frozen
from dgcycle._util._wording import LOSSES, OFFSET_OWNERS
from dgcycle.diagnostics._uncertainty._analysis import with_error_bars
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io._text.source import Source
from dgcycle.result import Result, StartRecord

_FORMAT = "dgcycle-result"
# A file gets the lowest version that can hold it, so that older readers open all that they can.
_PLAIN_VERSION, _RESTRAINTS_VERSION, _RANGING_VERSION = 1, 2, 3
_VERSION = 4  # adds observations, tracks, unplaced points, a chosen model, and shared errors
_TAGS = {"tuple": tuple, "frozenset": frozenset, "float": float, "bytes": bytes.fromhex}


def encoded(value: Any) -> Any:
    """What JSON lacks becomes an object with one key, which names the type."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "f" and not (finite := np.isfinite(value)).all():
            cells = value.astype(object)
            cells[~finite] = [str(number) for number in value[~finite]]
            return cells.tolist()
        return value.tolist()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, tuple | frozenset):
        return {"tuple" if isinstance(value, tuple) else "frozenset": list(map(encoded, value))}
    raise InputError(f"JSON cannot hold {value!r}: use labels that are numbers, text or tuples")


def _value(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_value, value))
    if isinstance(value, dict):
        ((tag, content),) = value.items()
        return _TAGS[tag](_value(content))  # type: ignore[operator]
    return value


def _number(value: Any) -> float:
    if not isinstance(number := _value(value), int | float):
        raise ValueError(f"is {value!r}, not a number")
    return number


def _number_or_none(value: Any) -> float | None:
    return None if value is None else _number(value)


def _array(value: Any) -> Floats | None:
    return None if value is None else np.array(value, dtype=float)


# Each key of a record, with the attribute that it holds and the way to read it.
_Schema = Mapping[str, tuple[str, Callable[[Any], Any]]]
_RESULT: _Schema = {
    "x": ("x", _array),
    "objective": ("objective", _number),
    "tolerance": ("tolerance", _number),
    "stop_reason": ("stop_reason", _value),
    "seconds": ("seconds", _number),
    "seed": ("seed", _value),
    "method": ("method", _value),
    "norm": ("norm", _value),
    "loss": ("loss", _value),
    "noise": ("noise", _value),
    "offset": ("offset", _value),
    "scale": ("scale", _value),
    "y": ("y", _array),
    "bound": ("bound", _value),
    "proof": ("proof", _value),
    "notes": ("notes", _value),
    "warnings": ("_warnings", _value),
    "flaw": ("_flaw", _value),
    "most_misfit": ("_most_misfit", _value),
    "disputed": ("_disputed", _value),
    "offset_per": ("_offset_per", _value),
    "offsets": ("_offsets", _array),
    "scale_sigma": ("_scale_sigma", _number_or_none),
    "offset_sigma": ("_offset_sigma", _number_or_none),
}
_OF_A_MODEL = ("variables", "duals")
_START: _Schema = {
    "index": ("index", _number),
    "init": ("init", _value),
    "objective": ("objective", _number),
    "mde": ("mde", _number),
    "lde": ("lde", _number),
    "seconds": ("seconds", _number),
    "iterations": ("iterations", _number),
    "message": ("message", _value),
    "error": ("error", _value),
}
_ERROR_BARS: _Schema = {
    "covariance": ("covariance", _array),
    "sigma0": ("sigma0", _number),
    "redundancy": ("redundancy", _number),
    "p_value": ("p_value", _value),
    "standardized_residuals": ("standardized_residuals", _array),
    "redundancy_numbers": ("redundancy_numbers", _array),
    "flips": ("_flips", _value),
    "elsewhere": ("_elsewhere", _array),
    "weak": ("_weak", _value),
    "noise": ("_noise", _number),
    "assumed": ("_assumed", _value),
    "parameters": ("_parameters", _value),
    "sampled": ("_sampled", _value),
    "suspect": ("_suspect", _value),
    "misplaced": ("_misplaced", _value),
    "allowances": ("_allowances", _value),
}
_OBSERVED_ERROR_BARS: _Schema = {
    "observed": ("_observed", _array),
    "groups": ("_groups", _value),
}
_OBSERVATIONS: _Schema = {
    "name": ("name", _value),
    "ends": ("ends", _value),
    "values": ("values", _array),
    "sigmas": ("sigmas", _array),
}
_SYMMETRY: _Schema = {
    "shifts": ("shifts", _value),
    "turns": ("turns", _value),
    "mirror": ("mirror", bool),
    "scales": ("scales", bool),
}
_READINGS: _Schema = {
    "edges": ("edges", np.array),
    "lower": ("lower", _array),
    "upper": ("upper", _array),
    "weights": ("weights", _array),
}
_DIFFERENCES: _Schema = {
    "ends": ("edges", np.array),
    "values": ("lower", _array),
    "weights": ("weights", _array),
}
_TRACKS: _Schema = {
    "tags": ("tags", _value),
    "tag_of": ("tag_of", partial(np.array, dtype=np.intp)),
    "seconds": ("seconds", _array),
    "listed": ("listed", partial(np.array, dtype=bool)),
    "acceleration": ("acceleration", _number_or_none),
}
_MOTION: _Schema = {
    "accelerations": ("accelerations", _array),
    "widths": ("widths", _array),
    "freedom": ("freedom", _number),
}
_INSTANCE: _Schema = {
    "labels": ("labels", _value),
    **_READINGS,
    "dim": ("dim", _value),
    "anchor_indices": ("anchor_indices", _value),
    "anchor_positions": ("anchor_positions", _array),
    "reference": ("reference", _array),
    "name": ("name", _value),
    "readings": ("readings", _number),
    "has_sigmas": ("_has_sigmas", _value),
}
_CLASH: _Schema = {
    "edge": ("edge", _number),
    "at_least": ("at_least", _number),
    "at_most": ("at_most", _number),
}
_KNOWN: _Schema = {
    "vertices": ("vertices", _value),
    "positions": ("positions", _array),
    "sigmas": ("sigmas", _array),
    "noise": ("noise", _number),
}
_CHART: _Schema = {
    "latitude": ("latitude", _number),
    "longitude": ("longitude", _number),
    "metres": ("metres", _number),
    "axes": ("axes", _value),
}
# The keys of a restraint are its public arguments.
_RESTRAINTS = {
    "Volume": ("vertices", "lower", "upper", "weight", "name"),
    "Torsion": ("vertices", "lower", "upper", "period", "weight", "name"),
    "SummedDistance": ("pairs", "lower", "upper", "weight", "name"),
    "Separation": ("distance", "radii", "exempt", "weight", "name"),
    "AnyOf": ("name",),
}


def _record(schema: _Schema, owner: Any) -> dict[str, Any] | None:
    if owner is None:
        return None
    items = ((key, getattr(owner, attribute)) for key, (attribute, _) in schema.items())
    return {
        key: list(map(encoded, item)) if isinstance(item, tuple) else encoded(item)
        for key, item in items
    }


def _fields(schema: _Schema, record: Mapping[str, Any]) -> dict[str, Any]:
    """A key that the file lacks keeps its default, so older files load."""
    fields: dict[str, Any] = {}
    for key, (attribute, read) in schema.items():
        try:
            fields |= {attribute: read(record[key])} if key in record else {}
        except ValueError as error:
            raise ValueError(f"{key} {error}") from None
    return fields


def result_text(result: Result) -> str:
    document = {
        "format": _FORMAT,
        "version": _version_for(result),
        # These three are for other programs: loading derives them again.
        "status": result.status,
        "mde": encoded(result.mde),
        "lde": encoded(result.lde),
        **(_record(_RESULT, result) or {}),
        **({"unplaced": list(result._unplaced)} if result._unplaced else {}),
        **({"observed": _observed_record(result._observed)} if result._observed else {}),
        **{key: _by_index(found) for key in _OF_A_MODEL if (found := getattr(result, key))},
        **({"choice": _choice_record(result.choice)} if result.choice else {}),
        **_error_bars_record(result),
        "history": [_record(_START, start) for start in result.history],
        "instance": _instance_record(result.instance),
    }
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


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
        return dict(_value(record["pairs"]))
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
        return _VERSION
    if instance._placement or calibrated or result.loss == "nlos":
        return _RANGING_VERSION
    return _RESTRAINTS_VERSION if instance.restraints else _PLAIN_VERSION


def _error_bars_record(result: Result) -> dict[str, Any]:
    observed = bool(result.instance.observations)

    def record(errors: Uncertainty | None) -> dict[str, Any] | None:
        return _record({**_ERROR_BARS, **(_OBSERVED_ERROR_BARS if observed else {})}, errors)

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
            name: _number(found[name]) for name in found.keys() - {"loss", "offset_per"}
        }

    second = record["runner_up"]
    return Choice(
        options=options(record),
        model=str(record["model"]),
        reason=str(record["reason"]),
        runner_up=second and options(second),
        lead=second and _number(second["lead"]),
        _rivals=tuple((options(rival), _number(rival["chance"])) for rival in record["rivals"]),
    )


def _observed_record(found: FittedObservations) -> dict[str, Any]:
    return {
        "unknowns": {name: list(map(encoded, own.items())) for name, own in found.unknowns.items()},
        "residuals": {name: encoded(rows) for name, rows in found.residuals.items()},
        "errors": {name: encoded(rows) for name, rows in found.errors.items()},
        "noises": found.noises,
        "symmetry": _record(_SYMMETRY, found.symmetry),
    }


def _observed_from(record: dict[str, Any], x: Floats, instance: Instance) -> FittedObservations:
    found = FittedObservations(
        x,
        {
            name: {owner: _number(value) for owner, value in _value(pairs)}
            for name, pairs in record["unknowns"].items()
        },
        {name: np.array(rows, dtype=float) for name, rows in record["residuals"].items()},
        {name: np.array(rows, dtype=float) for name, rows in record["errors"].items()},
        {name: _number(noise) for name, noise in record["noises"].items()},
        Symmetry(**_fields(_SYMMETRY, record["symmetry"])),
        instance.observations,
    )
    if not (found.suits(instance) and found._replace(residuals=found.errors).suits(instance)):
        raise ValueError("its residuals and unknowns are not those of its observations")
    return found


def _observations_record(each: Observations, instance: Instance) -> dict[str, Any]:
    if isinstance(each, Differences):
        readings = each._readings._replace(edges=each._vertices(instance._positions))
        return {"kind": "differences", **(_record(_DIFFERENCES, readings) or {})}
    unknowns = {name: list(map(encoded, owners)) for name, owners in each.unknowns.items()}
    return {**(_record(_OBSERVATIONS, each) or {}), "unknowns": unknowns}


def _observations_from(record: dict[str, Any], instance: Instance) -> Observations:
    if record.get("kind") == "differences":
        fields = _fields(_DIFFERENCES, record)
        ends, values, _, weights = readings = Readings(upper=fields["lower"], **fields)
        fits = (
            ends.shape == (len(values), 3)
            and ends.dtype.kind == "i"
            and 0 <= ends.min() <= ends.max() < instance.n
            and np.isfinite(values).all()
            and (weights is None or (weights.shape == values.shape and (weights > 0).all()))
        )
        if not fits:
            raise ValueError("its range differences are not those of its instance")
        return Differences(instance.labels, readings)
    unknowns = {name: _value(owners) for name, owners in record["unknowns"].items()}
    observations = Observations(function=len, unknowns=unknowns, **_fields(_OBSERVATIONS, record))
    vars(observations)["function"] = None
    return observations


def _instance_record(instance: Instance) -> dict[str, Any]:
    record = _record(_INSTANCE, instance) or {}
    if instance.restraints:
        record["restraints"] = list(map(_restraint_record, instance.restraints))
    for each in instance.observations:
        record.setdefault("observations", []).append(_observations_record(each, instance))
    if (tracks := instance._tracks) is not None:
        record["tracks"] = {
            "clock": {
                "kind": tracks.clock.kind,
                "zero": str(tracks.clock.zero),
                "zone": tracks.clock.zone,
            },
            **(_record(_TRACKS, tracks) or {}),
            "motion": _record(_MOTION, tracks.motion),
            "offset_per_tag": instance._offset_of is not None,
        }
    if placement := instance._placement:
        record["placement"] = {
            "known": _record(_KNOWN, placement.known),
            "box": encoded(placement.box),
            "chart": _record(_CHART, placement.chart),
        }
    if not instance._directed:
        record["directed"] = False
    return record | {
        "clash": _record(_CLASH, instance._clash),
        "read_as": instance._how_read and instance._how_read.to_dict(),
        "attributes": {
            key: list(map(encoded, cells)) for key, cells in instance.attributes.items()
        },
        "robust_readings": _record(_READINGS, instance._robust_readings),
    }


def _restraint_record(restraint: Any) -> dict[str, Any]:
    kind = type(restraint).__name__
    record = {"kind": kind} | {key: encoded(getattr(restraint, key)) for key in _RESTRAINTS[kind]}
    if kind == "AnyOf":
        options = restraint.alternatives
        record["alternatives"] = [list(map(_restraint_record, option)) for option in options]
    return record


def load_result(path: str | os.PathLike[str]) -> Result:
    """Load a result, with its instance, from a JSON file that :func:`dgcycle.write` saved.

    Raises
    ------
    InputError
        If the file is not such a result, is damaged, or comes from a newer dgcycle.
    """
    return result_from(Source(origin=path))


def result_from(source: Source) -> Result:
    text = source.text
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise source.error(f"not valid JSON: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError):
        raise source.error("not a result that dgcycle saved") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise source.error("not a result that dgcycle saved, as with --out result.json")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise source.error(f"the result is damaged: its version is {version!r}")
    if version > _VERSION:
        raise source.error(
            f"the result is in version {version} of the format, and this dgcycle reads up to "
            f"version {_VERSION}: upgrade to a newer dgcycle"
        )
    try:
        instance, fields = _instance_from(document["instance"]), _fields(_RESULT, document)
        if not np.isfinite(fields["x"]).all():
            raise ValueError("a coordinate is not finite")
        if instance.observations:
            fields["_observed"] = _observed_from(document["observed"], fields["x"], instance)
        if "choice" in document:
            fields["choice"] = _choice_from(document["choice"])
        for key in document.keys() & _OF_A_MODEL:
            fields[key] = {name: _component_from(own) for name, own in document[key].items()}
        result = Result(
            instance=instance,
            history=tuple(StartRecord(**_fields(_START, row)) for row in document["history"]),
            _unplaced=tuple(range(instance.n)[vertex] for vertex in document.get("unplaced", ())),
            **fields,
        )
        if "error_bars" in document:
            result = with_error_bars(result, asked=document["error_bars"] is not None)
            if record := document["error_bars"] or document.get("summary_error_bars"):
                result._with_cached(_uncertainty=_error_bars_from(record, result))
    except KeyError as error:
        raise source.error(f"the result is damaged: it lacks {error}") from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise source.error(f"the result is damaged: {error}") from None
    return result


def _error_bars_from(record: dict[str, Any], result: Result) -> Uncertainty:
    errors = Uncertainty(_of=result, **_fields({**_ERROR_BARS, **_OBSERVED_ERROR_BARS}, record))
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


def _instance_from(record: dict[str, Any]) -> Instance:
    """Through the constructor, so that an edited file is validated like any other input."""
    saved = _fields(_INSTANCE, record)
    labels = saved["labels"]

    def built(record: dict[str, Any], **others: Any) -> Instance:
        readings = _fields(_READINGS, record)
        instance = Instance(dim=saved["dim"], labels=labels, signed=True, **readings, **others)
        if instance.m < instance.readings:  # pairs that were read both ways, with offsets
            instance._set_readings(Readings(**readings), directed=True)
        return instance

    anchors = zip(saved["anchor_indices"], saved["anchor_positions"], strict=True)
    instance = built(
        record,
        anchors={labels[index]: position for index, position in anchors},
        reference=saved["reference"],
        attributes={key: _value(column) for key, column in record["attributes"].items()},
        name=saved["name"],
    )
    if "placement" in record:
        instance = _with_placement(instance, record["placement"])
    if record.get("restraints"):
        instance = instance.with_restraints(map(_restraint_from, record["restraints"]))
    observed = [_observations_from(each, instance) for each in record.get("observations", ())]
    instance = instance.with_observations(observed)
    if "tracks" in record:
        _set_tracks(instance, record["tracks"])
    instance._set(
        readings=int(saved["readings"]),
        _has_sigmas=bool(saved.get("_has_sigmas")),
        _directed=bool(record.get("directed", True)),
    )
    if record.get("clash") is not None:
        instance._set(_clash=Clash(**_fields(_CLASH, record["clash"])))
    if record.get("read_as") is not None:
        instance._set(_how_read=HowRead.from_dict(record["read_as"]))
    if record["robust_readings"] is not None:
        robust = built(record["robust_readings"])
        readings = Readings(robust.edges, robust.lower, robust.upper, frozen(robust.weights.copy()))
        instance._set(_robust_readings=readings)
    return instance


def _set_tracks(instance: Instance, record: dict[str, Any]) -> None:
    kind, zero, zone = (record["clock"][key] for key in ("kind", "zero", "zone"))
    if not math.isfinite(float(zero)):
        raise ValueError("its times have no beginning")
    clock = Clock(one_of("clock", kind, CLOCKS), Decimal(zero), zone and int(zone))
    motion = record["motion"] and Motion(**_fields(_MOTION, record["motion"]))
    tracks = Tracks(clock, motion=motion, **_fields(_TRACKS, record))
    tag_of, count = tracks.tag_of, len(tracks.tags)
    fits = (
        tag_of.shape == tracks.seconds.shape == tracks.listed.shape == (instance.n,)
        and np.array_equal(np.unique(tag_of[tracks.moving]), np.arange(count))
        and np.array_equal(np.isfinite(tracks.seconds), tracks.moving)
        and np.array_equal(np.lexsort((tracks.seconds, tag_of)), np.arange(instance.n))
        and (not motion or motion.accelerations.shape == motion.widths.shape == (count,))
    )
    if not fits:
        raise ValueError("its tracks are not those of its instance")
    pairs = zip(instance.labels, tag_of.tolist(), strict=True)
    devices = tuple(label if tag < 0 else tracks.tags[tag] for label, tag in pairs)
    owners = tracks.firsts if record["offset_per_tag"] else None
    instance._set(_tracks=tracks, _devices=devices, _offset_of=owners)


def _with_placement(instance: Instance, record: dict[str, Any]) -> Instance:
    if record["known"] is not None:
        known = _fields(_KNOWN, record["known"])
        labels = [instance.labels[vertex] for vertex in known["vertices"]]
        points = Points(instance.anchors | dict(zip(labels, known["positions"], strict=True)))
        points.sigmas, points.soft = dict(zip(labels, known["sigmas"], strict=True)), True
        instance = instance.with_anchors(points)._with_reading_noise(known.get("noise", 1.0))
    if record["chart"] is not None:
        chart = Chart(**_fields(_CHART, record["chart"]))
        if len(chart.order) != instance.dim or not np.isfinite(chart[:3]).all():
            raise ValueError("its latitude and longitude do not fit its instance")
        instance._set(_placement=instance._placement._replace(chart=chart))
    if record["box"] is not None:
        instance = instance._with_box(np.array(record["box"], dtype=float).T)
    return instance


def _restraint_from(record: dict[str, Any]) -> Any:
    kind = one_of("restraint", record["kind"], _RESTRAINTS)
    values = {key: _value(record[key]) for key in _RESTRAINTS[kind] if key in record}
    if kind == "AnyOf":
        options = record["alternatives"]
        values["alternatives"] = [list(map(_restraint_from, option)) for option in options]
    return getattr(restraints, kind)(**values)
