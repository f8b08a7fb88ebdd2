"""Signed volumes and dihedral angles, which tell a shape from its mirror image.

The derivatives of a dihedral are those of Blondel and Karplus.
"""

from typing import NamedTuple

import numpy as np

from dgcycle._terms._term import CYCLIC, TINY, IntervalTerm, Measurement, cross, dot
from dgcycle._util._geometry import excess
from dgcycle._util._support import Floats, Ints

_NEXT, _AFTER_NEXT = np.array([1, 2, 0]), np.array([2, 0, 1])


class _Spokes(NamedTuple):
    vectors: Floats  # (coordinate, spoke, row), from each row's first vertex
    dim: int


class Volumes(IntervalTerm):
    """Bounds are on the determinant, K! times the volume: with sides of 1, that is a height."""

    def __init__(
        self, vertices: Ints, lower: Floats, upper: Floats, weights: Floats | None = None
    ) -> None:
        self.vertices, self.weights, self.lower, self.upper = vertices, weights, lower, upper
        self._exact, self._corners = lower == upper, vertices.T.copy()
        self._dim = vertices.shape[1] - 1

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        axes = x.T[CYCLIC] if self._dim == 3 else x.T[: self._dim]
        corners = axes.take(self._corners, axis=1)
        spokes = corners[:, 1:] - corners[:, :1]
        if self._dim == 3:
            determinants = dot(spokes[:, 0], cross(spokes[:, 1], spokes[:, 2]))
        else:
            determinants = np.linalg.det(spokes.T)
        residuals = excess(determinants, self.lower, self.upper)
        return Measurement(residuals, _Spokes(spokes, x.shape[1]))

    def _derivatives(self, details: _Spokes, rows: Ints) -> Floats:
        spokes = details.vectors.take(rows, axis=2)
        if self._dim == 3:
            cofactors = cross(spokes.take(_NEXT, axis=1), spokes.take(_AFTER_NEXT, axis=1))
        else:
            cofactors = np.empty(spokes.shape)
            for axis, spoke in np.ndindex(self._dim, self._dim):
                minor = np.delete(np.delete(spokes, axis, axis=0), spoke, axis=1)
                cofactors[axis, spoke] = (-1) ** (axis + spoke) * np.linalg.det(minor.T)
        return np.concatenate([-cofactors.sum(axis=1, keepdims=True), cofactors], axis=1)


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
