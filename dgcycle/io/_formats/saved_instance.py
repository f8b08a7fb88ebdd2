"""The instance inside a saved result. A key that an older file lacks has a default."""

from typing import Any

import numpy as np

from dgcycle._how_read import HowRead
from dgcycle._readings import Clash, Readings
from dgcycle._util._support import frozen
from dgcycle.instance import Instance
from dgcycle.io._formats.json_values import decoded, encoded, record_of
from dgcycle.io._formats.saved_placement import placement_record, with_placement
from dgcycle.io._formats.saved_restraints import restraint_from, restraint_record


def instance_record(instance: Instance) -> dict[str, Any]:
    apart = ("restraints", "_attributes", "_robust_readings", "_how_read", "_clash")
    record = record_of(instance, skip=apart)
    if instance.restraints:
        record["restraints"] = list(map(restraint_record, instance.restraints))
    if instance._placement:
        record["placement"] = placement_record(instance._placement)
    if not instance._directed:
        record["directed"] = False
    record["clash"] = instance._clash and instance._clash._asdict()
    record["read_as"] = instance._how_read and instance._how_read.to_dict()
    record["attributes"] = {k: list(map(encoded, v)) for k, v in instance.attributes.items()}
    robust = instance._robust_readings
    record["robust_readings"] = robust and {k: encoded(v) for k, v in robust._asdict().items()}
    return record


def instance_from(record: dict[str, Any]) -> Instance:
    """Through the constructor, so that an edited file is validated like any other input."""
    labels = decoded(record["labels"])

    def build(readings: dict[str, Any], **others: Any) -> Instance:
        instance = Instance(
            readings["edges"],
            dim=record["dim"],
            labels=labels,
            **{key: readings[key] for key in ("lower", "upper", "weights")},
            signed=True,
            **others,
        )
        if instance.m < instance.readings:  # pairs that were read both ways, with offsets
            bounds = (np.array(readings[key], dtype=float) for key in Readings._fields[1:])
            instance._set_readings(Readings(np.array(readings["edges"]), *bounds), directed=True)
        return instance

    anchors = zip(record["anchor_indices"], record["anchor_positions"], strict=True)
    instance = build(
        record,
        anchors={labels[index]: position for index, position in anchors},
        reference=record["reference"],
        attributes={key: decoded(column) for key, column in record["attributes"].items()},
        name=record["name"],
    )
    if "placement" in record:
        instance = with_placement(instance, record["placement"])
    instance._set(_directed=bool(record.get("directed", True)))
    if record.get("restraints"):
        instance = instance.with_restraints(map(restraint_from, record["restraints"]))
    instance._set(readings=int(record["readings"]), _has_sigmas=bool(record.get("has_sigmas")))
    if record.get("clash") is not None:
        instance._set(_clash=Clash(**record["clash"]))
    if record.get("read_as") is not None:
        instance._set(_how_read=HowRead.from_dict(record["read_as"]))
    if record["robust_readings"] is not None:
        robust = build(record["robust_readings"])
        readings = Readings(robust.edges, robust.lower, robust.upper, frozen(robust.weights.copy()))
        instance._set(_robust_readings=readings)
    return instance
