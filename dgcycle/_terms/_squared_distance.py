"""The errors of squared lengths, whose squares sum to the paper's quartic."""

from dgcycle._terms._distance import Distances
from dgcycle._terms._term import Measurement, Term
from dgcycle._util._support import Floats, Ints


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
