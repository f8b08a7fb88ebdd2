"""Lengths on the Earth, between points of a chart."""

import numpy as np

from dgcycle._data._chart import Chart
from dgcycle._terms._term import Measurement, Term
from dgcycle._util._support import Floats, Ints


class GeodesicLengths(Term):
    """A row's residual is its length. The chart's coordinates are `origin + unit * x`."""

    def __init__(self, edges: Ints, chart: Chart, origin: Floats | float, unit: float) -> None:
        self.vertices, self._chart, self._origin, self._unit = edges, chart, origin, unit

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        x = self._origin + self._unit * x
        lengths, directions = self._chart.lengths(x, self.vertices)
        return Measurement(lengths / self._unit, (x, directions))

    def jacobian(self, measurement: Measurement) -> Floats:
        x, directions = measurement.details
        blocks = np.einsum("meks,mes->mek", self._chart.tangents(x)[self.vertices], directions)
        return blocks.reshape(len(blocks), 2 * x.shape[1])
