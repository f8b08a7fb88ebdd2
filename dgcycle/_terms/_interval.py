"""What terms with bounds share: most of their rows hold, and those need no derivatives."""

from abc import abstractmethod
from typing import Any

import numpy as np

from dgcycle._terms._term import Measurement, Term
from dgcycle._util._support import Floats, Ints, Mask

TINY = 1e-30  # keeps directions finite where points coincide
CYCLIC = np.array([0, 1, 2, 0, 1])  # the rows of a vector that `cross` takes


class IntervalTerm(Term):
    """In a lifted layout, a term that has a hand reads only the first K coordinates."""

    robust = False
    _exact: Mask  # the rows whose bounds are equal

    @abstractmethod
    def _derivatives(self, details: Any, rows: Ints) -> Floats:
        """For some rows, as (coordinate, vertex of the row, row)."""

    def jacobian(self, measurement: Measurement) -> Floats:
        rows = np.flatnonzero((measurement.residuals != 0) | self._exact)
        derivatives = self._derivatives(measurement.details, rows)
        blocks = np.zeros((*self.vertices.shape, measurement.details.dim))
        blocks[rows, :, : len(derivatives)] = derivatives.T
        return blocks.reshape(len(blocks), -1)

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        rows = slopes.nonzero()[0]
        forces = self._derivatives(measurement.details, rows) * slopes[rows]
        return net_forces(self.vertices.take(rows, axis=0).T, forces, x, parameters)


def net_forces(vertices: Ints, forces: Floats, x: Floats, parameters: Floats) -> Floats:
    """Sum `forces`, which have a first axis of coordinates, by vertex into a gradient."""
    slots = (vertices * x.shape[1]).ravel() + np.arange(len(forces))[:, None]
    sums = np.bincount(slots.ravel(), forces.ravel(), x.size + len(parameters))
    return sums.astype(float, copy=False)


def net_tensions(ends: Ints, tensions: Floats, x: Floats, parameters: Floats) -> Floats:
    """The same for vectors, as rows, that act on the first of two `ends` and against the second."""
    gradient = np.zeros(x.size + len(parameters))
    for axis, along in enumerate(tensions.T.copy()):
        net = np.bincount(ends[0], along, len(x)) - np.bincount(ends[1], along, len(x))
        gradient[axis : x.size : x.shape[1]] = net
    return gradient


def cross(first: Floats, second: Floats) -> Floats:
    """Of vectors whose first axis is in `CYCLIC` order. Several times quicker than NumPy's."""
    return first[1:4] * second[2:5] - first[2:5] * second[1:4]


def dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("k...,k...->...", first[:3], second[:3])
