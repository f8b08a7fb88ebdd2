"""Python's values as strict JSON, and objects as records by a table of their keys."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dgcycle._util._support import Floats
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


def as_value(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(as_value, value))
    if isinstance(value, dict):
        ((tag, content),) = value.items()
        return _TAGS[tag](as_value(content))  # type: ignore[operator]
    return value


def as_number(value: Any) -> float:
    if not isinstance(number := as_value(value), int | float):
        raise ValueError(f"is {value!r}, not a number")
    return number


def as_number_or_none(value: Any) -> float | None:
    return None if value is None else as_number(value)


def as_texts(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(each, str) for each in value):
        raise ValueError("is no list of texts")
    return tuple(value)


def as_array(value: Any) -> Floats | None:
    return None if value is None else np.array(value, dtype=float)


# Each key of a record, with the attribute that it holds and the way to read it.
Schema = Mapping[str, tuple[str, Callable[[Any], Any]]]


def record_of(schema: Schema, owner: Any) -> dict[str, Any] | None:
    if owner is None:
        return None
    items = ((key, getattr(owner, attribute)) for key, (attribute, _) in schema.items())
    return {
        key: list(map(encoded, item)) if isinstance(item, tuple) else encoded(item)
        for key, item in items
    }


def fields_of(schema: Schema, record: Mapping[str, Any]) -> dict[str, Any]:
    """A key that the file lacks keeps its default, so older files load."""
    fields: dict[str, Any] = {}
    for key, (attribute, read) in schema.items():
        try:
            fields |= {attribute: read(record[key])} if key in record else {}
        except ValueError as error:
            raise ValueError(f"{key} {error}") from None
    return fields
