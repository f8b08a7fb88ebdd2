"""Distances that are read too long by an unknown constant, such as an antenna's delay."""

import numpy as np

from dgcycle._terms._distance import Distances
from dgcycle._terms._term import Measurement
from dgcycle._util._support import Floats, Ints


def offset_owners(edges: Ints, offset_per: str | None) -> Ints:
    """The vertices whose offsets are in each edge's reading, as its row."""
    return edges[:, {None: [], "source": [0], "target": [1], "vertex": [0, 1]}[offset_per]]


class OffsetDistances(Distances):
    """`offset_of` gives each edge's offset, as the number of an extra parameter."""

    def __init__(self, distances: Distances, offset_of: Ints) -> None:
        vars(self).update(vars(distances))
        self._offset_of, self.parameters = offset_of, offset_of[:, None]

    def jacobian(self, measurement: Measurement) -> Floats:
        return np.column_stack([super().jacobian(measurement), self._binding(measurement)])

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        gradient = super().gradient(measurement, slopes, x, parameters)
        gradient[x.size :] = np.bincount(self._offset_of, slopes, len(parameters))
        return gradient

    def curvature(self, measurement: Measurement, weights: Floats, entries: Ints) -> Floats:
        vectors, lengths, _ = measurement.details
        stiffness = self._stiffness(measurement, weights)
        coupling = vectors.T * (stiffness / lengths)
        last_row = np.vstack([coupling, -coupling, stiffness])
        above = len(last_row) * (len(last_row) - 1) // 2
        block = super().curvature(measurement, weights, entries[entries < above])
        return np.vstack([block, last_row[entries[entries >= above] - above]])

    def _readings(self, lengths: Floats, parameters: Floats) -> Floats:
        return lengths + parameters[self._offset_of]
