"""Where the points are known to be: anchors, some coordinates, a box, and the Earth's chart."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dgcycle._util._arguments import as_numbers, by_row_label
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, Mask, require
from dgcycle._util._wording import METRES, counted
from dgcycle.errors import InputError

_STEP = 0.3  # metres, for differences: geodesics are good to nanometres, and bend by as little
_DECIMALS = 12  # of a degree: a tenth of a micrometre, so that an anchor comes back as it was given

_AXES = {"lat": "latitude", "lon": "longitude", "long": "longitude", "lng": "longitude"}
_AXES |= dict.fromkeys(("alt", "altitude", "elevation", "h", "z"), "height")
_LIMITS = {"latitude": 90, "longitude": 360}


@cache
def _wgs84() -> Any:
    return require("pyproj", extra="geo", purpose="Latitude and longitude").Geod(ellps="WGS84")


@cache
def _from_space() -> Any:
    """Earth-centred coordinates to longitude, latitude and height."""
    pyproj = require("pyproj", extra="geo", purpose="Latitude and longitude")
    return pyproj.Transformer.from_crs(4978, 4979, always_xy=True)


class _Places(NamedTuple):
    latitude: Floats
    longitude: Floats
    in_space: Floats  # Earth-centred coordinates
    up: Floats


class Chart(NamedTuple):
    """East and north in the azimuthal equidistant projection about a centre, and then height.

    It only names the points. Lengths are geodesics of WGS 84, or with heights straight lines.
    """

    latitude: float
    longitude: float
    metres: float  # in one unit of length
    axes: tuple[str, ...]  # as the user ordered them

    @classmethod
    def around(cls, given: Floats, axes: tuple[str, ...], metres: float) -> Chart:
        """Centred on the mean direction, which knows neither a date line nor a pole."""
        latitude, longitude = (given[:, axes.index(name)] for name in ("latitude", "longitude"))
        x, y, z = np.nanmean(_local_axes(latitude, longitude)[:, 2], axis=0)
        centre = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        return cls(float(centre[0]), float(centre[1]), metres, axes)

    @property
    def order(self) -> list[int]:
        """The user's column of each of our coordinates."""
        names = ("longitude", "latitude", "height")[: len(self.axes)]
        return [self.axes.index(name) for name in names]

    def inward(self, given: Floats) -> Floats:
        x = given[:, self.order]
        azimuth, _, reach = _wgs84().inv(*self._centres(len(x)), x[:, 0], x[:, 1])
        x[:, :2] = _heading(azimuth) * reach[:, None] / self.metres
        return x

    def outward(self, x: Floats) -> Floats:
        angles = np.column_stack(self._angles(x)[::-1]).round(_DECIMALS)
        return np.hstack([angles, x[:, 2:]])[:, np.argsort(self.order)]

    def canonical(self, x: Floats) -> Floats:
        """A point that lies past the antipode, or past the Earth's centre, is named anew."""
        earth, x = _wgs84(), x.copy()
        radius = earth.b / self.metres
        odd = (row_norms(x[:, :2]) > np.pi * radius) | (x[:, 2:] < -radius).any(axis=1)
        if not odd.any():
            return x
        latitude, longitude, in_space, _ = self._places(x[odd])
        columns = [longitude, latitude]
        if x.shape[1] > 2:
            *columns, height = _from_space().transform(*(in_space.T * self.metres))
            columns.append(height / self.metres)
        x[odd] = self.inward(np.column_stack(columns)[:, np.argsort(self.order)])
        return x

    def lengths(self, x: Floats, edges: Ints) -> Floats:
        return self._lengths(self._places(x), edges)[0]

    def slopes(self, x: Floats, edges: Ints) -> tuple[Floats, Floats]:
        """Each edge's length, and its derivatives by the coordinates of both ends."""
        places, tangents = self._tangents(x)
        lengths, units = self._lengths(places, edges)
        return lengths, np.einsum("meks,mes->mek", tangents[edges], units)

    def to_ground(self, x: Floats) -> Floats:
        """For each point, the matrix that takes a small step to its own east, north and up."""
        places, tangents = self._tangents(x)
        return _local_axes(places.latitude, places.longitude)[:, : x.shape[1]] @ tangents.mT

    def _lengths(self, places: _Places, edges: Ints) -> tuple[Floats, Floats]:
        """Also, at both ends, the unit vector in space along which each grows."""
        (first, second), (latitude, longitude, in_space, _) = edges.T, places
        if len(self.axes) > 2:
            vectors = in_space[first] - in_space[second]
            lengths = row_norms(vectors)
            units = vectors / np.maximum(lengths, np.finfo(float).tiny)[:, None]
            return lengths, units[:, None] * [[1], [-1]]
        *azimuths, lengths = _wgs84().inv(
            longitude[first], latitude[first], longitude[second], latitude[second]
        )
        level = _local_axes(latitude, longitude)[:, :2]
        units = -np.einsum("mea,meas->mes", _heading(np.column_stack(azimuths)), level[edges])
        return lengths / self.metres, units

    def _tangents(self, x: Floats) -> tuple[_Places, Floats]:
        """Also how each point moves in space with each of its coordinates, as (n, K, 3)."""
        (n, dim), size = x.shape, _STEP / self.metres
        around = self._places((x + size * np.eye(3, dim, -1)[:, None]).reshape(-1, dim))
        places = _Places(*(column[:n] for column in around))
        level = (around.in_space[n:].reshape(2, n, 3) - places.in_space) / size
        return places, np.stack([*level, places.up][:dim], axis=1)

    def _centres(self, count: int) -> tuple[Floats, Floats]:
        return np.full(count, self.longitude), np.full(count, self.latitude)

    def _angles(self, x: Floats) -> tuple[Floats, Floats]:
        azimuth, reach = np.degrees(np.arctan2(x[:, 0], x[:, 1])), np.hypot(x[:, 0], x[:, 1])
        longitude, latitude, _ = _wgs84().fwd(*self._centres(len(x)), azimuth, reach * self.metres)
        return latitude, longitude

    def _places(self, x: Floats) -> _Places:
        earth, angles = _wgs84(), self._angles(x)
        (rise, sine), (level, cosine) = np.sin(radians := np.radians(angles)), np.cos(radians)
        up = np.array([level * cosine, level * sine, rise]).T
        radius = earth.a / self.metres / np.sqrt(1 - earth.es * up[:, 2:] ** 2)
        in_space = up * (radius * [1, 1, 1 - earth.es] + (x[:, 2:] if x.shape[1] > 2 else 0.0))
        return _Places(*angles, in_space, up)


def _heading(azimuth: Floats) -> Floats:
    return np.stack([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))], axis=-1)


def _local_axes(latitude: Floats, longitude: Floats) -> Floats:
    """East, north and up at each place, as rows."""
    (rise, level), (sine, cosine) = _heading(latitude).T, _heading(longitude).T
    east = [-sine, cosine, np.zeros(len(sine))]
    north, up = [-rise * cosine, -rise * sine, level], [level * cosine, level * sine, rise]
    return np.array([east, north, up]).transpose(2, 0, 1)


class Points(dict[Hashable, Floats]):
    """A plain mapping, which also keeps what else its source said. NaN is unknown."""

    axes: tuple[str, ...] = ()  # only if they are latitude, longitude and perhaps height
    metres: float | None = None  # in the unit of the distances, if not as their file states it
    unit: str | None = None  # if their file stated one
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
    noise: float = 1.0  # of a reading of weight 1, against which those sigmas are weighed


def as_points(given: Any) -> Points:
    if isinstance(given, Points):
        return given
    if hasattr(given, "columns") and hasattr(given, "iloc"):
        given = _coordinates_of(given)
    if not hasattr(rows := by_row_label(given), "items"):
        raise InputError("anchors must be a mapping of label to position")
    points = Points(rows.items())
    names = [str(name).casefold() for name in getattr(given, "columns", ())]
    if set(_LIMITS) <= set(axes := tuple(_AXES.get(name, name) for name in names)):
        if sorted(axes) not in (["latitude", "longitude"], ["height", "latitude", "longitude"]):
            raise InputError(f"beside latitude and longitude, only a height can stand; got {names}")
        points.axes = axes
    return points


def _coordinates_of(frame: Any) -> Any:
    """With x, y and z in that order, and without what else a result's frame has."""
    names = [str(name).casefold() for name in frame.columns]
    names = names[:-2] if names[-2:] == ["tag", "time"] else names
    if "ambiguous" in names:  # which follows the coordinates and their standard deviations
        names = names[: names.index("ambiguous") // 2]
    in_order = sorted(names) == list("xyz"[: len(names)])
    return frame.iloc[:, np.argsort(names) if in_order else slice(len(names))]


def position_rows(points: Points, dim: int) -> Floats:
    with suppress(TypeError, ValueError):  # a log may have a known height at a million times
        rows = np.array(list(points.values()))
        is_plain = rows.dtype == float and rows.shape == (len(points), dim) and not points.axes
        if is_plain and not np.isinf(rows).any() and not np.isnan(rows).all(axis=1).any():
            return rows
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
            vertices, positions, sigmas, _ = self.known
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
