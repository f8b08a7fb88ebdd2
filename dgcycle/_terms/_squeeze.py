"""A penalty on the coordinates past the first K, which flattens a lifted layout."""

import numpy as np

from dgcycle._terms._term import Measurement, Term
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats


class Squeeze(Term):
    """Each vertex's distance from the space of the first `dim` coordinates."""

    robust = False

    def __init__(self, n: int, dim: int, weight: float) -> None:
        self.vertices, self.weights, self._dim = np.arange(n)[:, None], np.full(n, weight), dim

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        outward = x.copy()
        outward[:, : self._dim] = 0
        return Measurement(row_norms(outward), outward)

    def jacobian(self, measurement: Measurement) -> Floats:
        return measurement.details / (measurement.residuals[:, None] + np.finfo(float).tiny)

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        return (self.jacobian(measurement) * slopes[:, None]).ravel()
