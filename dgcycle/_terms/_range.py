"""What ranging reads: a length times a scale plus offsets, on the Earth too, and positions."""

from __future__ import annotations

from typing import Any

import numpy as np

from dgcycle._data._placement import Chart
from dgcycle._terms._distance import Distances, Edges
from dgcycle._terms._term import Measurement, Term, lower_triangle
from dgcycle._util._geometry import excess
from dgcycle._util._support import Floats, Ints

_LARGEST_EXPONENT = 50.0  # a wild trial step must not overflow


class Ranges(Distances):
    """Each row's `parameters` are its offsets, and last, if it is `scaled`, a scale's logarithm."""

    def __init__(self, distances: Distances, parameters: Ints | None, scaled: bool = False) -> None:
        super().__init__(distances.vertices, distances.lower, distances.upper, distances.weights)
        self.parameters, self.scaled = parameters, scaled

    def calibration(self, parameters: Floats) -> tuple[Floats | float, Floats | float]:
        """Each row's scale, and the sum of its offsets."""
        if self.parameters is None:
            return 1.0, 0.0
        own = parameters[self.parameters.T]
        return (
            (scale_from(own[-1]), own[:-1].sum(axis=0)) if self.scaled else (1.0, own.sum(axis=0))
        )

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        vectors, lengths = self._vectors(x)
        scale, offsets = self.calibration(parameters)
        readings = scale * lengths + offsets
        residuals = excess(readings, self.lower, self.upper)
        return Measurement(residuals, (Edges(vectors, lengths, readings), scale))

    def jacobian(self, measurement: Measurement) -> Floats:
        return (self._slopes(measurement) * self._binding(measurement)).T

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        gradient = super().gradient(measurement, slopes * measurement.details[1], x, parameters)
        if self.parameters is not None:
            pulls = (self._parameter_slopes(measurement) * slopes).ravel()
            gradient[x.size :] = np.bincount(self.parameters.T.ravel(), pulls, len(parameters))
        return gradient

    def curvature(self, measurement: Measurement, weights: Floats, entries: Ints) -> Floats:
        edges, scale = measurement.details
        size = 2 * edges.vectors.shape[1]
        above = size * (size + 1) // 2  # the entries between two coordinates
        block = super().curvature(measurement, weights * scale**2, entries[entries < above])
        return np.vstack([block, self._products(measurement, weights, entries[entries >= above])])

    def _products(self, measurement: Measurement, weights: Floats, entries: Ints) -> Floats:
        slopes = self._slopes(measurement)
        rows, columns = lower_triangle(len(slopes))
        return (
            slopes[rows[entries]] * slopes[columns[entries]] * self._stiffness(measurement, weights)
        )

    def _slopes(self, measurement: Measurement) -> Floats:
        """The transposed Jacobian of the readings."""
        edges, scale = measurement.details
        return np.vstack([self._length_slopes(edges) * scale, self._parameter_slopes(measurement)])

    def _length_slopes(self, edges: Edges) -> Floats:
        units = edges.vectors.T / edges.lengths
        return np.vstack([units, -units])

    def _parameter_slopes(self, measurement: Measurement) -> Floats:
        edges, scale = measurement.details
        count = 0 if self.parameters is None else self.parameters.shape[1]
        slopes = np.ones((count, len(edges.lengths)))
        if self.scaled:
            slopes[-1] = scale * edges.lengths
        return slopes

    def _edges(self, measurement: Measurement) -> Edges:
        return measurement.details[0]


class GeodesicRanges(Ranges):
    """The same between the points `origin + unit * x` of a chart."""

    gradient = Term.gradient

    def __init__(self, flat: Ranges, chart: Chart, origin: Floats | float, unit: float) -> None:
        super().__init__(flat, flat.parameters, flat.scaled)
        self._chart, self._origin, self._unit = chart, origin, unit

    def curvature(self, measurement: Measurement, weights: Floats, entries: Ints) -> Floats:
        return self._products(measurement, weights, entries)

    def _vectors(self, x: Floats) -> tuple[Floats, Floats]:
        """In place of vectors, the derivatives of the lengths."""
        lengths, slopes = self._chart.slopes(self._origin + self._unit * x, self.vertices)
        return slopes.reshape(len(lengths), 2 * x.shape[1]), lengths / self._unit

    def _length_slopes(self, edges: Edges) -> Floats:
        return edges.vectors.T


class Positions(Term):
    """Each row is one measured coordinate of one vertex, as those of a soft anchor are."""

    robust = False
    per_row = ("axes", "_values")

    def __init__(self, vertices: Ints, axes: Ints, values: Floats, weights: Floats) -> None:
        self.vertices, self.weights = vertices[:, None], weights
        self.axes, self._values = axes, values

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        return Measurement(x[self.vertices[:, 0], self.axes] - self._values, x.shape[1])

    def jacobian(self, measurement: Measurement) -> Floats:
        return np.eye(measurement.details)[self.axes]


def scale_from(logarithm: Any) -> Any:
    return np.exp(np.minimum(np.maximum(logarithm, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))
