"""Latitude and longitude as plain coordinates, and the true lengths between such points."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, require

_STEP = 0.3  # metres, for differences: geodesics are good to nanometres, and bend by as little
_DECIMALS = 12  # of a degree: a tenth of a micrometre, so that an anchor comes back as it was given


@cache
def _wgs84() -> Any:
    return require("pyproj", extra="geo", purpose="Latitude and longitude").Geod(ellps="WGS84")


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
