"""Coordinates that were measured, as those of a soft anchor are."""

import numpy as np

from dgcycle._terms._term import Measurement, Term
from dgcycle._util._support import Floats, Ints


class Positions(Term):
    """Each row is one coordinate of one vertex."""

    robust = False

    def __init__(self, vertices: Ints, axes: Ints, values: Floats, weights: Floats) -> None:
        self.vertices, self.weights = vertices[:, None], weights
        self._axes, self._values = axes, values

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        return Measurement(x[self.vertices[:, 0], self._axes] - self._values, x.shape[1])

    def jacobian(self, measurement: Measurement) -> Floats:
        return np.eye(measurement.details)[self._axes]
