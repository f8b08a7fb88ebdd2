"""Distances between most pairs, for which whole matrices are three times quicker than edges."""

import numpy as np
from scipy.spatial.distance import pdist

from dgcycle._terms._distance import Distances, Edges
from dgcycle._terms._term import Measurement
from dgcycle._util._geometry import excess
from dgcycle._util._support import Floats, Ints

_LEAST_LENGTH = 1e-10  # forces come from differences of products, which must not cancel away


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
        np.maximum(lengths, _LEAST_LENGTH, out=lengths)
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
