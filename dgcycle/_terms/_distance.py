"""The length of an edge, exact or between bounds: by edge, by table, and squared."""

from __future__ import annotations

from functools import cache, cached_property
from typing import Any, NamedTuple, Self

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

    one_sided = True
    per_row = ("lower", "upper")

    def __init__(
        self, edges: Ints, lower: Floats, upper: Floats, weights: Floats | None = None
    ) -> None:
        self.vertices, self.lower, self.upper, self.weights = edges, lower, upper, weights

    def take(self, rows: Ints, vertices: Ints, parameters: Ints | None) -> Self:
        other = super().take(rows, vertices, parameters)
        other.upper = other.lower if self.upper is self.lower else other.upper
        return other

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        vectors, lengths = self._vectors(x)
        residuals = excess(lengths, self.lower, self.upper)
        return Measurement(residuals, Edges(vectors, lengths, lengths))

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
        if len(forces) > _FEW_EDGES:
            net = (self._incidence(len(x))[1] @ forces).ravel()
        else:
            (first, second), flat = self._slots(x.shape[1]), forces.ravel()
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

    def _vectors(self, x: Floats) -> tuple[Floats, Floats]:
        if len(self.vertices) > _FEW_EDGES:
            vectors = self._incidence(len(x))[0] @ x
        else:
            vectors = x.take(self._ends[0], axis=0) - x.take(self._ends[1], axis=0)
        lengths = row_norms(vectors)
        return vectors, np.maximum(lengths, _LEAST_LENGTH, out=lengths)

    @cached_property
    def _ends(self) -> Ints:
        return np.ascontiguousarray(self.vertices.T)

    @cached_property
    def _tables(self) -> dict[Any, Any]:
        """What depends on the shape of the points, which a lifted layout changes."""
        return {}

    def _incidence(self, n: int) -> tuple[Any, Any]:
        if "incidence" not in self._tables:
            self._tables["incidence"] = (matrix := incidence(n, self.vertices)), matrix.T
        return self._tables["incidence"]

    def _slots(self, dim: int) -> Ints:
        if dim not in self._tables:
            self._tables[dim] = (self._ends[:, :, None] * dim + np.arange(dim)).reshape(2, -1)
        return self._tables[dim]

    def _binding(self, measurement: Measurement) -> Floats:
        return ((measurement.residuals != 0) | (self.lower == self.upper)).astype(float)

    def _stiffness(self, measurement: Measurement, weights: Floats) -> Floats:
        """A bound that the next step may cross has to be felt, or steps zigzag across it."""
        if self.lower is self.upper:
            return weights
        readings = self._edges(measurement).readings
        gap = np.minimum(readings - self.lower, self.upper - readings).clip(0)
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
        super().__init__(edges, lower, upper, weights)
        low, high = np.minimum(*edges.T), np.maximum(*edges.T)
        self._cells = low * n + high
        self._pairs = self._cells - (low + 1) * (low + 2) // 2  # in the order of `pdist`
        self._table = np.zeros((n, n))

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        lengths = pdist(x).take(self._pairs)
        np.maximum(lengths, _LEAST_DENSE_LENGTH, out=lengths)
        return Measurement(excess(lengths, self.lower, self.upper), (x, lengths))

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
