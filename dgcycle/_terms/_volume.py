"""The signed volume of a simplex, which tells a shape from its mirror image."""

from typing import NamedTuple

import numpy as np

from dgcycle._terms._interval import CYCLIC, IntervalTerm, cross, dot
from dgcycle._terms._term import Measurement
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
