"""Labels, arrays and dataclasses as strict JSON, and back."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from dgcycle.errors import InputError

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


def decoded(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(decoded, value))
    if isinstance(value, dict):
        ((tag, content),) = value.items()
        return _TAGS[tag](decoded(content))  # type: ignore[operator]
    return value


def record_of(value: Any, skip: tuple[str, ...] = ()) -> dict[str, Any]:
    """A dataclass's fields. A private one is saved without its underscore."""
    items = ((f.name, getattr(value, f.name)) for f in fields(value) if f.name not in skip)
    return {
        name.lstrip("_"): list(map(encoded, item)) if isinstance(item, tuple) else encoded(item)
        for name, item in items
    }


def values_of(kind: type, record: dict[str, Any], skip: tuple[str, ...] = ()) -> dict[str, Any]:
    """A field that the file lacks keeps its default, so older files load."""
    values = {}
    for field in fields(kind):
        if (key := field.name.lstrip("_")) in record and field.name not in skip:
            value = record[key]
            is_array = "Floats" in str(field.type) and value is not None
            values[field.name] = np.array(value, dtype=float) if is_array else decoded(value)
            is_number = isinstance(values[field.name], int | float)
            if field.type in ("float", "int") and not is_number:
                raise ValueError(f"{field.name} is {value!r}, not a number")
    return values
