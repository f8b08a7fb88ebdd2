"""Positions by label, as a user gives them, and as the arrays of an instance."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dgcycle._placement._chart import Chart
from dgcycle._util._arguments import as_numbers
from dgcycle._util._support import Floats, Ints, by_row_label
from dgcycle._util._units import METRES
from dgcycle.errors import InputError

_AXES = {"lat": "latitude", "lon": "longitude", "long": "longitude", "lng": "longitude"}
_AXES |= dict.fromkeys(("alt", "altitude", "elevation", "h", "z"), "height")
_LIMITS = {"latitude": 90, "longitude": 360}


class Points(dict[Hashable, Floats]):
    """A plain mapping, which also keeps what else its source said. NaN is unknown."""

    axes: tuple[str, ...] = ()  # only if they are latitude, longitude and perhaps height
    metres: float | None = None  # in the unit of the distances, if not as their file states it
    sigmas: Mapping[Hashable, Floats] | None = None
    no_sigmas: str = ""  # why those of a file could not be read
    soft: bool = False  # whether the sigmas are in use

    def like(self, positions: Mapping[Hashable, Floats]) -> Points:
        other = Points(positions)
        vars(other).update(vars(self))
        return other


class Known(NamedTuple):
    """The vertices of which something is known, but that are no fixed anchors."""

    vertices: Ints
    positions: Floats  # NaN where a coordinate is unknown
    sigmas: Floats  # 0 where it is exact, or unknown


def as_points(given: Any) -> Points:
    if isinstance(given, Points):
        return given
    if not hasattr(rows := by_row_label(given), "items"):
        raise InputError("anchors must be a mapping of label to position")
    points = Points(rows.items())
    names = [str(name).casefold() for name in getattr(given, "columns", ())]
    if set(_LIMITS) <= set(axes := tuple(_AXES.get(name, name) for name in names)):
        if sorted(axes) not in (["latitude", "longitude"], ["height", "latitude", "longitude"]):
            raise InputError(f"beside latitude and longitude, only a height can stand; got {names}")
        points.axes = axes
    return points


def position_rows(points: Points, dim: int) -> Floats:
    rows = np.empty((len(points), dim))
    for row, (label, position) in zip(rows, points.items(), strict=True):
        what = f"the position of anchor {label!r}"
        point = np.atleast_1d(as_numbers(what, position, None))
        if point.shape != (dim,) or np.isinf(point).any() or np.isnan(point).all():
            raise InputError(
                f"{what} must be {dim} finite numbers, or NaN for some that are unknown; "
                f"got {position!r}"
            )
        if fault := points.axes and fault_in_angles(point, points.axes):
            raise InputError(f"in {what}, {fault}")
        row[:] = point
    return rows


def fault_in_angles(point: Floats, axes: tuple[str, ...]) -> str:
    angles = {name: point[axes.index(name)] for name in _LIMITS}
    for name, angle in angles.items():
        if abs(angle) > _LIMITS[name]:
            return f"the {name} {angle:g} is not within ±{_LIMITS[name]} degrees"
    if np.isnan(angles["latitude"]) != np.isnan(angles["longitude"]):
        return "latitude and longitude must both be given, or neither"
    return ""


def chart_for(points: Points, rows: Floats, unit: str | None) -> Chart | None:
    if not points.axes or not len(rows):
        return None
    if np.isnan(rows[:, points.axes.index("latitude")]).all():
        raise InputError("no anchor has a latitude and a longitude")
    return Chart.around(rows, points.axes, points.metres or METRES.get(unit or "", 1.0))


def sigma_rows(points: Points, rows: Floats) -> Floats:
    """An anchor without a sigma stays fixed, as does a coordinate whose sigma is 0 or NaN."""
    sigmas = np.zeros(rows.shape)
    for row, label in zip(sigmas, points, strict=True) if points.soft else ():
        what, given = f"the sigma of anchor {label!r}", (points.sigmas or {}).get(label, 0.0)
        sigma = as_numbers(what, given, None)
        if sigma.shape not in ((), row.shape) or (sigma < 0).any() or np.isinf(sigma).any():
            raise InputError(
                f"{what} must be one or {len(row)} finite numbers, at least 0; got {given!r}"
            )
        row[:] = np.nan_to_num(sigma)
    return sigmas * ~np.isnan(rows)
