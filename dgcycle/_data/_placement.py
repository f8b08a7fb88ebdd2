"""What is known of where the points are: anchors, some coordinates, and a box."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dgcycle._data._chart import Chart
from dgcycle._util._arguments import as_numbers, by_row_label
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle._util._wording import METRES, counted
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


class Placement(NamedTuple):
    known: Known | None = None
    box: Floats | None = None  # the lower and the upper corner, infinite where there is no limit
    chart: Chart | None = None

    def __bool__(self) -> bool:
        return any(part is not None for part in self)

    def __str__(self) -> str:
        """For summaries, and for a message from whatever cannot honour it."""
        soft = int(self.soft.sum())
        partial = len(self.soft) - soft
        parts = {
            f"known coordinates of {counted(partial, 'point')}": partial,
            counted(soft, "soft anchor"): soft,
            "a box": self.box is not None,
            "latitude and longitude": self.chart is not None,
        }
        return ", ".join(part for part, applies in parts.items() if applies)

    @property
    def soft(self) -> Mask:
        """Which of the `known` vertices have a sigma."""
        return np.zeros(0, dtype=bool) if self.known is None else self.known.sigmas.sum(axis=1) > 0

    def checked(self, labels: Sequence[Hashable]) -> Placement:
        """Itself, if the box agrees with the rest."""
        known, box, chart = self
        if box is not None and chart and np.isfinite(box[:, :2]).any():
            raise InputError(
                "with latitude and longitude, a box can limit only the height: :,:,0:30"
            )
        if box is not None and known is not None:
            outside = ((known.positions < box[0]) | (known.positions > box[1])).any(axis=1)
            for vertex in known.vertices[outside & np.isnan(known.positions).any(axis=1)]:
                raise InputError(f"a known coordinate of {labels[vertex]!r} lies outside the box")
        return self

    def held_axes(self, dim: int) -> Mask:
        """The axes that a known coordinate or the box gives a meaning."""
        held = np.full(dim, self.chart is not None)
        if self.known is not None:
            held |= ~np.isnan(self.known.positions).all(axis=0)
        return held if self.box is None else held | np.isfinite(self.box).any(axis=0)

    def limits(self, n: int, dim: int) -> Floats:
        """Each coordinate's least and greatest value, as (2, n, K). They meet where it is known.

        Fixed anchors are left to the caller. The box does not bind what has a sigma.
        """
        limits = np.empty((2, n, dim))
        limits[:] = [[[-np.inf]], [[np.inf]]] if self.box is None else self.box[:, None]
        if self.known is not None:
            vertices, positions, sigmas = self.known
            slack = np.where(sigmas > 0, np.inf, 0.0)
            own = np.stack([positions - slack, positions + slack])
            limits[:, vertices] = np.where(np.isnan(positions), limits[:, vertices], own)
        return limits


def checked_box(box: Any, dim: int) -> Floats | None:
    """The lower and the upper corner, as rows; None if nothing is limited."""
    try:
        pairs = [part.split(":") for part in box.split(",")] if isinstance(box, str) else box
        limits = [
            (_limit(low, -np.inf), _limit(high, np.inf))
            for low, high in ((None, None) if pair is None else pair for pair in pairs)
        ]
    except (TypeError, ValueError):
        raise InputError(
            "the box must be a lower and an upper limit for each axis, of which any may be empty, "
            f"as in :,:,0:2.5 (in Python also [None, None, (0, 2.5)]); got {box!r}"
        ) from None
    if len(limits) != dim:
        raise InputError(
            f"the box has limits for {len(limits)} axes, but the dimension is {dim}: "
            "write : for an axis that has none"
        )
    for axis, (low, high) in enumerate(limits, 1):
        if not (low <= high and low < np.inf and high > -np.inf):
            raise InputError(
                f"the box is empty: along axis {axis} it runs from {low:g} to {high:g}"
            )
    corners = np.array(limits).T.copy()
    return corners if np.isfinite(corners).any() else None


def _limit(value: Any, missing: float) -> float:
    return missing if value is None or not str(value).strip() else float(value)


def stationary(points: Points, dim: int) -> set[Hashable]:
    """A device whose place on the plan is known does not move, even if its height is unknown."""
    level = list(range(2 if dim == 3 else dim))
    if points.axes:
        level = [points.axes.index("latitude"), points.axes.index("longitude")]
    return {label for label, position in points.items() if not np.isnan(position[level]).any()}
