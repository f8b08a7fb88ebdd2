"""The length of an edge, exact or between bounds: by edge, by table, and squared."""

from __future__ import annotations

import copy
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from dgcycle._terms._term import Measurement, Term, lower_triangle
from dgcycle._util._geometry import excess, row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import incidence

_FEW_EDGES = 1500  # below this, SciPy's checks cost more than its sparse product saves
_LEAST_LENGTH = 1e-30  # keeps the direction between coincident points finite
_BOUND_FELT_WITHIN = 0.1  # of the largest error


_LEAST_DENSE_LENGTH = 1e-10  # forces come from differences of products, which must not cancel away


class Edges(NamedTuple):
    vectors: Floats
    lengths: Floats
    readings: Floats  # what the bounds are compared with


class Distances(Term):
    """The term that nearly all time is spent in, so it has its own gradient and curvature."""

    def __init__(
        self, n: int, edges: Ints, lower: Floats, upper: Floats, weights: Floats | None = None
    ) -> None:
        self.vertices, self.weights = edges, weights
        self._lower, self._upper = lower, upper
        self._many = len(edges) > _FEW_EDGES
        if self._many:
            self._incidence = incidence(n, edges)
            self._transposed = self._incidence.T
        else:
            self._ends = np.ascontiguousarray(edges.T)
            self._slots: dict[int, Ints] = {}

    def reweighted(self, weights: Floats) -> Distances:
        other = copy.copy(self)
        other.weights = weights
        return other

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        if self._many:
            vectors = self._incidence @ x
        else:
            vectors = x.take(self._ends[0], axis=0) - x.take(self._ends[1], axis=0)
        lengths = row_norms(vectors)
        np.maximum(lengths, _LEAST_LENGTH, out=lengths)
        readings = self._readings(lengths, parameters)
        residuals = excess(readings, self._lower, self._upper)
        return Measurement(residuals, Edges(vectors, lengths, readings))

    def jacobian(self, measurement: Measurement) -> Floats:
        """The rows of the rigidity matrix; those of bounds that hold are zero."""
        vectors, lengths, _ = self._edges(measurement)
        units = vectors * (self._binding(measurement) / lengths)[:, None]
        return np.hstack([units, -units])

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        vectors, lengths, _ = self._edges(measurement)
        forces = vectors * (slopes / lengths)[:, None]
        if self._many:
            net = (self._transposed @ forces).ravel()
        else:
            dim = x.shape[1]
            if dim not in self._slots:
                self._slots[dim] = (self._ends[:, :, None] * dim + np.arange(dim)).reshape(2, -1)
            (first, second), flat = self._slots[dim], forces.ravel()
            net = np.bincount(first, flat, x.size) - np.bincount(second, flat, x.size)
        if len(parameters):
            net = np.append(net, np.zeros(len(parameters)))
        return net.astype(float, copy=False)

    def curvature(self, measurement: Measurement, weights: Floats, entries: Ints) -> Floats:
        vectors, lengths, _ = self._edges(measurement)
        units, dim = np.divide(vectors.T, lengths, order="C"), vectors.shape[1]
        stiffness = self._stiffness(measurement, weights)
        # An edge in tension also resists sideways; one of length zero does so fully.
        sideways = stiffness * np.clip(measurement.residuals / lengths, 0, 1)
        blocks = ((units * (stiffness - sideways))[:, None] * units).reshape(dim * dim, -1)
        blocks[:: dim + 1] += sideways
        sources, signs = _both_ends(dim)
        return blocks[sources[entries]] * signs[entries]

    def _edges(self, measurement: Measurement) -> Edges:
        return measurement.details

    def _readings(self, lengths: Floats, parameters: Floats) -> Floats:
        return lengths

    def _binding(self, measurement: Measurement) -> Floats:
        return ((measurement.residuals != 0) | (self._lower == self._upper)).astype(float)

    def _stiffness(self, measurement: Measurement, weights: Floats) -> Floats:
        """A bound that the next step may cross has to be felt, or steps zigzag across it."""
        if self._lower is self._upper:
            return weights
        readings = self._edges(measurement).readings
        gap = np.minimum(readings - self._lower, self._upper - readings).clip(0)
        reach = _BOUND_FELT_WITHIN * np.abs(measurement.residuals).max(initial=0.0)
        return weights / (1 + (gap / (reach + _LEAST_LENGTH)) ** 2)


@cache
def _both_ends(dim: int) -> tuple[Ints, Floats]:
    """How a K×K block H fills the lower triangle of [[H, −H], [−H, H]]."""
    rows, columns = lower_triangle(2 * dim)
    signs = np.where(rows // dim == columns // dim, 1.0, -1.0)
    return rows % dim * dim + columns % dim, signs[:, None]


class DenseDistances(Distances):
    def __init__(
        self, n: int, edges: Ints, lower: Floats, upper: Floats, weights: Floats | None = None
    ) -> None:
        self.vertices, self.weights, self._lower, self._upper = edges, weights, lower, upper
        low, high = np.minimum(*edges.T), np.maximum(*edges.T)
        self._cells = low * n + high
        self._pairs = self._cells - (low + 1) * (low + 2) // 2  # in the order of `pdist`
        self._table = np.zeros((n, n))

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        lengths = pdist(x).take(self._pairs)
        np.maximum(lengths, _LEAST_DENSE_LENGTH, out=lengths)
        return Measurement(excess(lengths, self._lower, self._upper), (x, lengths))

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        self._table.ravel()[self._cells] = slopes / measurement.details[1]
        with_ones = np.column_stack([x, np.ones(len(x))])
        sums = self._table @ with_ones + (with_ones.T @ self._table).T
        return np.append(sums[:, -1:] * x - sums[:, :-1], np.zeros(len(parameters)))

    def _edges(self, measurement: Measurement) -> Edges:
        x, lengths = measurement.details
        return Edges(np.subtract(*x[self.vertices.T]), lengths, lengths)


class SquaredDistances(Term):
    def __init__(self, distances: Distances) -> None:
        self._distances = distances
        self.vertices, self.weights = distances.vertices, distances.weights

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        plain = self._distances.measure(x, parameters)
        return Measurement(plain.residuals * (2 * plain.details.lengths - plain.residuals), plain)

    def jacobian(self, measurement: Measurement) -> Floats:
        plain = measurement.details
        return self._distances.jacobian(plain) * 2 * plain.details.lengths[:, None]

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        plain = measurement.details
        return self._distances.gradient(plain, 2 * plain.details.lengths * slopes, x, parameters)

    def curvature(self, measurement: Measurement, weights: Floats, entries: Ints) -> Floats:
        plain = measurement.details
        return self._distances.curvature(plain, 4 * plain.details.lengths**2 * weights, entries)
