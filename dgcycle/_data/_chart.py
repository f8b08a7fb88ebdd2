"""Latitude and longitude as plain coordinates, and the true lengths between such points."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, require

_STEP = 10.0  # metres, for central differences: geodesics are good to nanometres
_DECIMALS = 12  # of a degree: a tenth of a micrometre, so that an anchor comes back as it was given


@cache
def _wgs84() -> Any:
    return require("pyproj", extra="geo", purpose="Latitude and longitude").Geod(ellps="WGS84")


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

    def lengths(self, x: Floats, edges: Ints) -> tuple[Floats, Floats]:
        """Each edge's length, and at both ends the unit vector in space along which it grows."""
        if x.shape[1] > 2:
            vectors = np.subtract(*self._in_space(x)[edges.T])
            lengths = row_norms(vectors)
            units = vectors / np.maximum(lengths, np.finfo(float).tiny)[:, None]
            return lengths, np.stack([units, -units], axis=1)
        latitude, longitude = self._angles(x)
        first, second = edges.T
        *azimuths, lengths = _wgs84().inv(
            longitude[first], latitude[first], longitude[second], latitude[second]
        )
        level = _local_axes(latitude, longitude)[:, :2]
        units = -np.einsum("mea,meas->mes", _heading(np.column_stack(azimuths)), level[edges])
        return lengths / self.metres, units

    def tangents(self, x: Floats) -> Floats:
        """How each point moves in space with each of its coordinates, as (n, K, 3)."""
        steps = np.eye(x.shape[1]) * (size := _STEP / self.metres)
        changes = [self._in_space(x + step) - self._in_space(x - step) for step in steps]
        return np.stack(changes, axis=1) / (2 * size)

    def to_ground(self, x: Floats) -> Floats:
        """For each point, the matrix that takes a small step to its own east, north and up."""
        return _local_axes(*self._angles(x))[:, : x.shape[1]] @ self.tangents(x).mT

    def _centres(self, count: int) -> tuple[Floats, Floats]:
        return np.full(count, self.longitude), np.full(count, self.latitude)

    def _angles(self, x: Floats) -> tuple[Floats, Floats]:
        azimuth, reach = np.degrees(np.arctan2(x[:, 0], x[:, 1])), np.hypot(x[:, 0], x[:, 1])
        longitude, latitude, _ = _wgs84().fwd(*self._centres(len(x)), azimuth, reach * self.metres)
        return latitude, longitude

    def _in_space(self, x: Floats) -> Floats:
        """Earth-centred coordinates."""
        earth, up = _wgs84(), _local_axes(*self._angles(x))[:, 2]
        radius = earth.a / self.metres / np.sqrt(1 - earth.es * up[:, 2:] ** 2)
        return up * (radius * [1, 1, 1 - earth.es] + x[:, 2:].sum(axis=1, keepdims=True))


def _heading(azimuth: Floats) -> Floats:
    return np.stack([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))], axis=-1)


def _local_axes(latitude: Floats, longitude: Floats) -> Floats:
    """East, north and up at each place, as rows."""
    (rise, level), (sine, cosine) = _heading(latitude).T, _heading(longitude).T
    east = [-sine, cosine, np.zeros(len(sine))]
    north, up = [-rise * cosine, -rise * sine, level], [level * cosine, level * sine, rise]
    return np.array([east, north, up]).transpose(2, 0, 1)
