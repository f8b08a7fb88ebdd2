"""A dihedral angle within an arc, with the derivatives of Blondel and Karplus (1996)."""

from typing import NamedTuple

import numpy as np

from dgcycle._terms._interval import CYCLIC, TINY, IntervalTerm, cross, dot
from dgcycle._terms._term import Measurement
from dgcycle._util._support import Floats, Ints


class _Frame(NamedTuple):
    bonds: Floats  # (coordinate, bond, row)
    normals: Floats  # (coordinate, plane, row)
    axis: Floats  # the length of the middle bond
    dim: int


class Torsions(IntervalTerm):
    """In radians. An arc reaches `slack` to each side of `centre`, and repeats every `period`."""

    def __init__(
        self,
        vertices: Ints,
        centre: Floats,
        slack: Floats,
        period: Floats,
        weights: Floats | None = None,
    ) -> None:
        self.vertices, self.weights, self._exact = vertices, weights, slack == 0
        self.centre, self.slack, self.period = centre, slack, period
        self._corners = vertices.T.copy()

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        angles, frame = _measured(x, self._corners)
        turns = angles - self.centre
        turns -= self.period * np.rint(turns / self.period)
        return Measurement(turns - np.minimum(np.maximum(turns, -self.slack), self.slack), frame)

    def _derivatives(self, details: _Frame, rows: Ints) -> Floats:
        bonds, normals = details.bonds[:3].take(rows, axis=2), details.normals.take(rows, axis=2)
        axis = details.axis[rows]
        normals *= axis / (dot(normals, normals) + TINY)
        levers = dot(bonds[:, ::2], bonds[:, 1:2]) / (axis * axis + TINY)
        first, last = -normals[:, 0], normals[:, 1]
        shift = levers[1] * last - levers[0] * first
        return np.stack([first, shift - first, -shift - last, last], axis=1)


def dihedral_angles(x: Floats, vertices: Ints) -> Floats:
    """In radians, for each row of four vertices."""
    return _measured(x, vertices.T)[0]


def _measured(x: Floats, corners: Ints) -> tuple[Floats, _Frame]:
    points = x.T[CYCLIC].take(corners, axis=1)
    bonds = points[:, 1:] - points[:, :-1]
    normals = cross(bonds[:, :2], bonds[:, 1:])
    axis = np.sqrt(dot(bonds[:, 1], bonds[:, 1]))
    angles = np.arctan2(axis * dot(bonds[:, 0], normals[:, 1]), dot(normals[:, 0], normals[:, 1]))
    return angles, _Frame(bonds, normals, axis, x.shape[1])
