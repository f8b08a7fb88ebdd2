"""Giving an instance its anchors, what is known of other points, and its box."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dgcycle._data._placement import (
    Known,
    Placement,
    Points,
    as_points,
    chart_for,
    checked_box,
    position_rows,
    sigma_rows,
)
from dgcycle._util._arguments import by_row_label
from dgcycle._util._support import Floats, frozen
from dgcycle.errors import DataWarning, InputError

if TYPE_CHECKING:
    from dgcycle.instance import Instance


def set_anchors(instance: Instance, anchors: Any) -> None:
    points = as_points(anchors)
    rows = position_rows(points, instance.dim)
    if instance._log is not None:
        points = _unrolled(instance, points.like(dict(zip(points, rows, strict=True))))
        rows = position_rows(points, instance.dim)
    for label in points:
        if label not in instance._positions:
            raise InputError(f"the anchor {label!r} is not a vertex of the instance")
    vertices = np.array([instance._positions[label] for label in points], dtype=np.intp)
    if chart := chart_for(points, rows, instance._unit):
        rows = chart.inward(rows)
    sigmas = sigma_rows(points, rows)
    loose = (np.isnan(rows) | (sigmas > 0)).any(axis=1)
    known = Known(*(frozen(a[loose]) for a in (vertices, rows, sigmas))) if loose.any() else None
    instance._set(
        anchor_indices=frozen(vertices[~loose]),
        anchor_positions=frozen(rows[~loose]),
        _placement=instance._placement._replace(known=known, chart=chart),
        _anchor_sigmas=points.sigmas,
        _no_sigmas=points.no_sigmas,
    )
    _check_box(instance)


def anchors_of(instance: Instance) -> Points:
    """What `set_anchors` takes to give the same again."""
    vertices, rows = instance.anchor_indices, instance.anchor_positions
    known, _, chart = instance._placement
    if known is not None:
        vertices, rows = np.append(vertices, known.vertices), np.vstack([rows, known.positions])
    labels = (instance.labels[vertex] for vertex in vertices)
    points = Points(zip(labels, chart.outward(rows) if chart else rows, strict=True))
    points.sigmas = instance._anchor_sigmas
    if known is not None and known.sigmas.any():
        labels = (instance.labels[vertex] for vertex in known.vertices)
        points.sigmas, points.soft = dict(zip(labels, known.sigmas, strict=True)), True
    if chart:
        points.axes, points.metres = chart.axes, chart.metres
    return points


def given_rows(instance: Instance) -> Floats:
    """Every vertex's known coordinates, exact or soft, and NaN for the others."""
    given = np.full((instance.n, instance.dim), np.nan)
    given[instance.anchor_indices] = instance.anchor_positions
    if (known := instance._placement.known) is not None:
        given[known.vertices] = known.positions
    return given


def with_soft_anchors(instance: Instance, sigmas: Any) -> Instance:
    """`sigmas` is True for those that came with the anchors, one for all, or a mapping."""
    points, sigmas = anchors_of(instance), by_row_label(sigmas)
    if not points:
        raise InputError("--soft-anchors (in Python, soft_anchors=) needs anchors")
    if isinstance(sigmas, Mapping):
        points.sigmas = dict(_by_position(instance, sigmas))
        for label in points.sigmas.keys() - points.keys():
            raise InputError(f"soft_anchors has a sigma for {label!r}, which is no anchor")
    elif sigmas is not True:
        points.sigmas = dict.fromkeys(points, sigmas)
    points.soft = True
    other = instance.with_anchors(points)
    if sigmas is True and not other._placement.soft.any():
        raise InputError(
            "--soft-anchors needs standard deviations above 0 in the file of anchors, in the "
            "columns sx, sy, ... or sigma (in Python, also soft_anchors=0.05 or a mapping)"
            + f": {instance._no_sigmas}"
            * bool(instance._no_sigmas)
        )
    return other


def with_box(instance: Instance, box: Any) -> Instance:
    corners = checked_box(box, instance.dim)
    other = copy.copy(instance)
    other._set(_placement=instance._placement._replace(box=corners))
    _check_box(other)
    return other


def hardened(instance: Instance) -> Instance:
    """With only fixed anchors, which now include the soft ones, and with plain lengths."""
    if not instance._placement:
        return instance
    other, known = copy.copy(instance), instance._placement.known
    if known is not None:
        whole = ~np.isnan(known.positions).any(axis=1)
        other._set(
            anchor_indices=np.append(instance.anchor_indices, known.vertices[whole]),
            anchor_positions=np.vstack([instance.anchor_positions, known.positions[whole]]),
        )
    other._set(_placement=Placement())
    return other


def _check_box(instance: Instance) -> None:
    known, box, chart = instance._placement
    if box is None:
        return
    if chart and np.isfinite(box[:, :2]).any():
        raise InputError("with latitude and longitude, a box can limit only the height: :,:,0:30")
    if known is not None:
        outside = ((known.positions < box[0]) | (known.positions > box[1])).any(axis=1)
        for vertex in known.vertices[outside & np.isnan(known.positions).any(axis=1)]:
            raise InputError(
                f"a known coordinate of {instance.labels[vertex]!r} lies outside the box"
            )


def _unrolled(instance: Instance, points: Points) -> Points:
    """An anchor has one position. A known height, or the like, holds at every time."""
    assert instance._log is not None
    if instance.restraints:
        raise InputError("a log that is read by time takes its anchors before its restraints")
    still = {
        label
        for label, position in points.items()
        if not np.isnan(position[_level_axes(points, instance.dim)]).any()
    }
    if points and (lost := [name for name in instance._log.columns if name not in still]):
        warnings.warn(
            f"the column {lost[0]!r} of the log names no anchor, so it is read as ranges to "
            "another moving point",
            DataWarning,
            stacklevel=2,
        )
    readings, labels, devices = instance._log.unrolled(still)
    instance._set(labels=tuple(labels), _devices=tuple(devices))
    vars(instance).pop("_positions", None)
    instance._set_readings(readings)
    unrolled = points.like(_by_position(instance, points))
    unrolled.sigmas = points.sigmas and _by_position(instance, points.sigmas)
    return unrolled


def _level_axes(points: Points, dim: int) -> list[int]:
    """A device whose place on the plan is known does not move, even if its height is unknown."""
    if points.axes:
        return [points.axes.index("latitude"), points.axes.index("longitude")]
    return list(range(2 if dim == 3 else dim))


def _by_position(instance: Instance, by_device: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """What is said of a moving device goes to each of its positions that has nothing of its own."""
    pairs = list(zip(instance.labels, instance._devices, strict=False))
    moving = {device for label, device in pairs if label != device}
    shared = {label: by_device[device] for label, device in pairs if device in by_device}
    return shared | {label: value for label, value in by_device.items() if label not in moving}
