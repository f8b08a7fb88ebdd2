"""A whole result as versioned, strict JSON."""

import json
import math
import os
from dataclasses import fields
from typing import Any

import numpy as np

from dgcycle._how_read import HowRead
from dgcycle._readings import Readings
from dgcycle._util._support import frozen
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io._source import Source
from dgcycle.result import Result, StartRecord

_FORMAT = "dgcycle-result"
_VERSION = 1
_TAGS = {"tuple": tuple, "frozenset": frozenset, "float": float, "bytes": bytes.fromhex}


def result_text(result: Result) -> str:
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        # These three are for other programs: loading derives them again.
        "status": result.status,
        "mde": encoded(result.mde),
        "lde": encoded(result.lde),
        **_record(result, skip=("instance", "history")),
        "history": [_record(start) for start in result.history],
        "instance": _instance_record(result.instance),
    }
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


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
        history = tuple(StartRecord(**_values(StartRecord, row)) for row in document["history"])
        values = _values(Result, document, skip=("instance", "history"))
        result = Result(instance=_instance(document["instance"]), history=history, **values)
        if not np.isfinite(result.x).all():
            raise ValueError("a coordinate is not finite")
    except KeyError as error:
        raise source.error(f"the result is damaged: it lacks {error}") from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise source.error(f"the result is damaged: {error}") from None
    return result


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


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decoded, value))
    if isinstance(value, dict):
        ((tag, content),) = value.items()
        return _TAGS[tag](_decoded(content))  # type: ignore[operator]
    return value


def _record(value: Any, skip: tuple[str, ...] = ()) -> dict[str, Any]:
    items = ((f.name, getattr(value, f.name)) for f in fields(value) if f.name not in skip)
    return {
        name: list(map(encoded, item)) if isinstance(item, tuple) else encoded(item)
        for name, item in items
    }


def _values(kind: type, record: dict[str, Any], skip: tuple[str, ...] = ()) -> dict[str, Any]:
    """A field that the file lacks keeps its default, so older files load."""
    values = {}
    for field in fields(kind):
        if field.name in record and field.name not in skip:
            value = record[field.name]
            is_array = "Floats" in str(field.type) and value is not None
            values[field.name] = np.array(value, dtype=float) if is_array else _decoded(value)
            is_number = isinstance(values[field.name], int | float)
            if field.type in ("float", "int") and not is_number:
                raise ValueError(f"{field.name} is {value!r}, not a number")
    return values


def _instance_record(instance: Instance) -> dict[str, Any]:
    record = _record(instance, skip=("_attributes", "_robust_readings", "_how_read"))
    record["read_as"] = instance._how_read and instance._how_read.to_dict()
    record["attributes"] = {k: list(map(encoded, v)) for k, v in instance.attributes.items()}
    robust = instance._robust_readings
    record["robust_readings"] = robust and {k: encoded(v) for k, v in robust._asdict().items()}
    return record


def _instance(record: dict[str, Any]) -> Instance:
    """Through the constructor, so that an edited file is validated like any other input."""
    labels = _decoded(record["labels"])

    def build(readings: dict[str, Any], **others: Any) -> Instance:
        return Instance(
            readings["edges"],
            dim=record["dim"],
            labels=labels,
            **{key: readings[key] for key in ("lower", "upper", "weights")},
            **others,
        )

    anchors = zip(record["anchor_indices"], record["anchor_positions"], strict=True)
    instance = build(
        record,
        anchors={labels[index]: position for index, position in anchors},
        reference=record["reference"],
        attributes={key: _decoded(column) for key, column in record["attributes"].items()},
        name=record["name"],
    )
    instance._set(readings=int(record["readings"]))
    if record.get("read_as") is not None:
        instance._set(_how_read=HowRead.from_dict(record["read_as"]))
    if record["robust_readings"] is not None:
        robust = build(record["robust_readings"])
        readings = Readings(robust.edges, robust.lower, robust.upper, frozen(robust.weights.copy()))
        instance._set(_robust_readings=readings)
    return instance
