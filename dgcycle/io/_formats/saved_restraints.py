"""Restraints inside a saved result."""

from dataclasses import fields
from typing import Any

from dgcycle import restraints
from dgcycle._util._support import one_of
from dgcycle.io._formats.json_values import decoded, encoded


def restraint_record(restraint: Any) -> dict[str, Any]:
    record = {field.name: getattr(restraint, field.name) for field in fields(restraint)}
    options = record.pop("alternatives", None)
    record = {"kind": type(restraint).__name__} | {k: encoded(v) for k, v in record.items()}
    if options is not None:
        record["alternatives"] = [list(map(restraint_record, option)) for option in options]
    return record


def restraint_from(record: dict[str, Any]) -> Any:
    kind = getattr(restraints, one_of("restraint", record["kind"], restraints.__all__))
    values = {k: decoded(v) for k, v in record.items() if k not in ("kind", "alternatives")}
    if "alternatives" in record:
        values["alternatives"] = [
            list(map(restraint_from, each)) for each in record["alternatives"]
        ]
    return kind(**values)
