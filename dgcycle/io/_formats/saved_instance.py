"""The instance within a saved result. As there, the tables are the format."""

import math
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from dgcycle import restraints
from dgcycle._data._clock import CLOCKS, Clock
from dgcycle._data._differences import Differences
from dgcycle._data._input_rows import InputRows, Omitted
from dgcycle._data._logs import Motion, Tracks
from dgcycle._data._observations import Observations
from dgcycle._data._placement import Chart, Points
from dgcycle._data._readings import Clash, HowRead, Readings
from dgcycle._results._tables import edge_readings
from dgcycle._util._arguments import one_of
from dgcycle._util._support import frozen
from dgcycle.instance import Instance
from dgcycle.io._formats.json_records import (
    Schema,
    as_array,
    as_number,
    as_number_or_none,
    as_value,
    encoded,
    fields_of,
    record_of,
)

_OBSERVATIONS: Schema = {
    "name": ("name", as_value),
    "ends": ("ends", as_value),
    "values": ("values", as_array),
    "sigmas": ("sigmas", as_array),
}
_READINGS: Schema = {
    "edges": ("edges", np.array),
    "lower": ("lower", as_array),
    "upper": ("upper", as_array),
    "weights": ("weights", as_array),
}
_DIFFERENCES: Schema = {
    "ends": ("edges", np.array),
    "values": ("lower", as_array),
    "weights": ("weights", as_array),
}
_TRACKS: Schema = {
    "tags": ("tags", as_value),
    "tag_of": ("tag_of", partial(np.array, dtype=np.intp)),
    "seconds": ("seconds", as_array),
    "listed": ("listed", partial(np.array, dtype=bool)),
    "acceleration": ("acceleration", as_number_or_none),
}
_MOTION: Schema = {
    "accelerations": ("accelerations", as_array),
    "widths": ("widths", as_array),
    "freedom": ("freedom", as_number),
}
_INSTANCE: Schema = {
    "labels": ("labels", as_value),
    **_READINGS,
    "dim": ("dim", as_value),
    "anchor_indices": ("anchor_indices", as_value),
    "anchor_positions": ("anchor_positions", as_array),
    "reference": ("reference", as_array),
    "name": ("name", as_value),
    "readings": ("readings", as_number),
    "has_sigmas": ("_has_sigmas", as_value),
    "anchor_unit": ("_anchor_unit", as_value),
}
_OMITTED: Schema = {
    "reason": ("reason", as_value),
    "labels": ("labels", as_value),
    "lines": ("lines", np.array),
}
_CLASH: Schema = {
    "edge": ("edge", as_number),
    "at_least": ("at_least", as_number),
    "at_most": ("at_most", as_number),
}
_KNOWN: Schema = {
    "vertices": ("vertices", as_value),
    "positions": ("positions", as_array),
    "sigmas": ("sigmas", as_array),
    "noise": ("noise", as_number),
}
_CHART: Schema = {
    "latitude": ("latitude", as_number),
    "longitude": ("longitude", as_number),
    "metres": ("metres", as_number),
    "axes": ("axes", as_value),
}
# The keys of a restraint are its public arguments.
_RESTRAINTS = {
    "Volume": ("vertices", "lower", "upper", "weight", "name"),
    "Torsion": ("vertices", "lower", "upper", "period", "weight", "name"),
    "SummedDistance": ("pairs", "lower", "upper", "weight", "name"),
    "Separation": ("distance", "radii", "exempt", "weight", "name"),
    "AnyOf": ("name",),
}


def _observations_record(each: Observations, instance: Instance) -> dict[str, Any]:
    if isinstance(each, Differences):
        readings = each._readings._replace(edges=each._vertices(instance._positions))
        return {"kind": "differences", **(record_of(_DIFFERENCES, readings) or {})}
    unknowns = {name: list(map(encoded, owners)) for name, owners in each.unknowns.items()}
    return {**(record_of(_OBSERVATIONS, each) or {}), "unknowns": unknowns}


def _observations_from(record: dict[str, Any], instance: Instance) -> Observations:
    if record.get("kind") == "differences":
        fields = fields_of(_DIFFERENCES, record)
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
    unknowns = {name: as_value(owners) for name, owners in record["unknowns"].items()}
    observations = Observations(function=len, unknowns=unknowns, **fields_of(_OBSERVATIONS, record))
    vars(observations)["function"] = None
    return observations


def instance_record(instance: Instance) -> dict[str, Any]:
    record = record_of(_INSTANCE, instance) or {}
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
            **(record_of(_TRACKS, tracks) or {}),
            "motion": record_of(_MOTION, tracks.motion),
            "offset_per_tag": instance._offset_of is not None,
        }
    if placement := instance._placement:
        record["placement"] = {
            "known": record_of(_KNOWN, placement.known),
            "box": encoded(placement.box),
            "chart": record_of(_CHART, placement.chart),
        }
    if not instance._directed:
        record["directed"] = False
    return record | {
        "clash": record_of(_CLASH, instance._clash),
        "read_as": instance._how_read and instance._how_read.to_dict(),
        "attributes": {
            key: list(map(encoded, cells)) for key, cells in instance.attributes.items()
        },
        "robust_readings": record_of(_READINGS, instance._robust_readings),
        "input_rows": instance._input_rows and _rows_record(instance._input_rows, instance),
    }


def _rows_record(rows: InputRows, instance: Instance) -> dict[str, Any]:
    """The readings are null if they are the edges or the differences, which are saved already."""
    ends = rows.readings.edges
    are_saved = ends.shape[1] > 2 or len(ends) == instance.m
    return {
        "word": rows.word,
        "lines": encoded(rows.lines),
        "readings": None if are_saved else record_of(_READINGS, rows.readings),
        "omitted": [
            {**(record_of(_OMITTED, each) or {}), "readings": record_of(_READINGS, each.readings)}
            for each in rows.omitted
        ],
    }


def _rows_from(record: dict[str, Any], instance: Instance) -> InputRows:
    differences, omitted = instance._differences, []
    readings = differences._readings if differences else edge_readings(instance)
    width = readings.edges.shape[1]

    def checked(record: dict[str, Any], labels: int) -> Readings:
        ends, lower, upper, weights = found = Readings(**fields_of(_READINGS, record))
        columns = (lower, upper, lower if weights is None else weights)
        fits = ends.shape == (len(ends), width) and all(c.shape == (len(ends),) for c in columns)
        if not (fits and ends.dtype.kind == "i" and 0 <= ends.min() <= ends.max() < labels):
            raise ValueError("its rows of input are not those of its instance")
        return found

    def lines_of(cells: Any, readings: Readings) -> Any:
        return np.array(cells, dtype=np.int64).reshape(len(readings.edges))

    if record["readings"] is not None:
        readings = checked(record["readings"], instance.n)
    for each in record["omitted"]:
        own = checked(each["readings"], len(labels := as_value(each["labels"])))
        omitted.append(Omitted(str(each["reason"]), labels, own, lines_of(each["lines"], own)))
    lines = None if record["lines"] is None else lines_of(record["lines"], readings)
    return InputRows(readings, lines, tuple(omitted), str(record["word"]))


def _restraint_record(restraint: Any) -> dict[str, Any]:
    kind = type(restraint).__name__
    record = {"kind": kind} | {key: encoded(getattr(restraint, key)) for key in _RESTRAINTS[kind]}
    if restraint._place:
        record["place"] = list(restraint._place)
    if kind == "AnyOf":
        options = restraint.alternatives
        record["alternatives"] = [list(map(_restraint_record, option)) for option in options]
    return record


def instance_from(record: dict[str, Any]) -> Instance:
    """Through the constructor, so that an edited file is validated like any other input."""
    saved = fields_of(_INSTANCE, record)
    labels = saved["labels"]

    def built(record: dict[str, Any], **others: Any) -> Instance:
        readings = fields_of(_READINGS, record)
        instance = Instance(dim=saved["dim"], labels=labels, signed=True, **readings, **others)
        if instance.m < instance.readings:  # pairs that were read both ways, with offsets
            instance._set_readings(Readings(**readings), directed=True)
        return instance

    anchors = zip(saved["anchor_indices"], saved["anchor_positions"], strict=True)
    instance = built(
        record,
        anchors={labels[index]: position for index, position in anchors},
        reference=saved["reference"],
        attributes={key: as_value(column) for key, column in record["attributes"].items()},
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
        _anchor_unit=saved.get("_anchor_unit"),
        _input_rows=record.get("input_rows") and _rows_from(record["input_rows"], instance),
    )
    if record.get("clash") is not None:
        instance._set(_clash=Clash(**fields_of(_CLASH, record["clash"])))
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
    motion = record["motion"] and Motion(**fields_of(_MOTION, record["motion"]))
    tracks = Tracks(clock, motion=motion, **fields_of(_TRACKS, record))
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
        known = fields_of(_KNOWN, record["known"])
        labels = [instance.labels[vertex] for vertex in known["vertices"]]
        points = Points(instance.anchors | dict(zip(labels, known["positions"], strict=True)))
        points.sigmas, points.soft = dict(zip(labels, known["sigmas"], strict=True)), True
        instance = instance.with_anchors(points)._with_reading_noise(known.get("noise", 1.0))
    if record["chart"] is not None:
        chart = Chart(**fields_of(_CHART, record["chart"]))
        if len(chart.order) != instance.dim or not np.isfinite(chart[:3]).all():
            raise ValueError("its latitude and longitude do not fit its instance")
        instance._set(_placement=instance._placement._replace(chart=chart))
    if record["box"] is not None:
        instance = instance._with_box(np.array(record["box"], dtype=float).T)
    return instance


def _restraint_from(record: dict[str, Any]) -> Any:
    kind = one_of("restraint", record["kind"], _RESTRAINTS)
    values = {key: as_value(record[key]) for key in _RESTRAINTS[kind] if key in record}
    if kind == "AnyOf":
        options = record["alternatives"]
        values["alternatives"] = [list(map(_restraint_from, option)) for option in options]
    restraint = getattr(restraints, kind)(**values)
    if "place" in record:
        file, line = record["place"]
        restraint._set(_place=(str(file), int(line)))
    return restraint
