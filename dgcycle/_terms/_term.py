"""What every kind of measurement provides."""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dgcycle._util._support import Floats, Ints

_NONE = np.empty(0)


class Measurement(NamedTuple):
    residuals: Floats
    details: Any = None  # whatever the derivatives can use again


class Term(ABC):
    """Rows of one kind of measurement. A new kind needs only `measure` and `jacobian`.

    The unknowns are the coordinates, row by row, followed by the extra parameters.
    """

    vertices: Ints  # (rows, arity)
    parameters: Ints | None = None  # (rows, count): the extra parameters that each row reads
    weights: Floats | None = None
    robust = True  # false for a penalty, which no loss may write off

    @abstractmethod
    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        """Each row's residual."""

    @abstractmethod
    def jacobian(self, measurement: Measurement) -> Floats:
        """Each row's derivatives by the unknowns in `columns`."""

    def columns(self, n: int, dim: int) -> Ints:
        """The unknowns that each row reads: its vertices' coordinates, then its parameters."""
        shape = len(self.vertices), self.vertices.shape[1] * dim
        own = (self.vertices[:, :, None] * dim + np.arange(dim)).reshape(shape)
        return own if self.parameters is None else np.hstack([own, n * dim + self.parameters])

    def dense_jacobian(self, x: Floats, parameters: Floats = _NONE) -> Floats:
        """For a small problem. That of distances is the rigidity matrix."""
        blocks = self.jacobian(self.measure(x, parameters))
        matrix = np.zeros((len(blocks), x.size + len(parameters)))
        # A row that reads fewer vertices than others repeats one, with derivatives of zero.
        np.add.at(matrix, (np.arange(len(blocks))[:, None], self.columns(*x.shape)), blocks)
        return matrix

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        """Jᵀ · `slopes`, over all the unknowns."""
        products = self.jacobian(measurement) * slopes[:, None]
        sums = np.bincount(
            self.columns(*x.shape).ravel(), products.ravel(), x.size + len(parameters)
        )
        return sums.astype(float, copy=False)

    def curvature(self, measurement: Measurement, weights: Floats, entries: Ints) -> Floats:
        """Some `entries` of the lower triangle of each row's block of JᵀWJ, as its column."""
        jacobian = self.jacobian(measurement).T
        rows, columns = lower_triangle(len(jacobian))
        return (jacobian * weights)[rows[entries]] * jacobian[columns[entries]]


@cache
def lower_triangle(size: int) -> tuple[Ints, Ints]:
    rows, columns = np.tril_indices(size)
    return rows, columns
