"""What every kind of measurement provides, and the sums that they share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import ranges, rows_by_vertex

_NONE = np.empty(0)


TINY = 1e-30  # keeps directions finite where points coincide
CYCLIC = np.array([0, 1, 2, 0, 1])  # the rows of a vector that `cross` takes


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
    group = 0  # terms of one group share a variance factor
    one_sided = False  # whether a negative residual is a reading that a blocked path made too long
    per_row: tuple[str, ...] = ()  # the other attributes that `take` selects from

    @abstractmethod
    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        """Each row's residual."""

    @abstractmethod
    def jacobian(self, measurement: Measurement) -> Floats:
        """Each row's derivatives by the unknowns in `columns`."""

    def take(self, rows: Ints, vertices: Ints, parameters: Ints | None) -> Self:
        """Some rows, perhaps repeated, that read other vertices and parameters than here.

        Searches for single points, and local refits, work on such copies.
        """
        other = object.__new__(type(self))
        vars(other).update(vars(self), vertices=vertices, parameters=parameters)
        for name in ("weights", *self.per_row):
            if (column := getattr(self, name)) is not None:
                setattr(other, name, column[rows])
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(other)[name]
        return other

    def reweighted(self, weights: Floats) -> Self:
        other = copy.copy(self)
        other.weights = weights
        return other

    @property
    def row_weights(self) -> Floats:
        return np.ones(len(self.vertices)) if self.weights is None else self.weights

    def rows_at(self, vertices: Ints) -> tuple[Ints, Ints]:
        """Every row that reads one of the `vertices`, after that vertex's position among them."""
        starts, rows = self._by_vertex
        begin, end = starts.take([vertices, vertices + 1], mode="clip")
        owner, slots = ranges(begin, end - begin)
        return owner, rows[slots].astype(np.intp)

    @cached_property
    def _by_vertex(self) -> tuple[Ints, Ints]:
        return rows_by_vertex(self.vertices)

    def columns(self, n: int, dim: int) -> Ints:
        """The unknowns that each row reads: its vertices' coordinates, then its parameters."""
        shape = len(self.vertices), self.vertices.shape[1] * dim
        own = (self.vertices[:, :, None] * dim + np.arange(dim)).reshape(shape)
        return own if self.parameters is None else np.hstack([own, n * dim + self.parameters])

    def fixed_at(self, x: Floats) -> "Term":
        """The rows that count at these points, if that is not always the same ones."""
        return self

    def dense_jacobian(self, x: Floats, parameters: Floats = _NONE) -> Floats:
        """For a small problem. That of distances is the rigidity matrix."""
        return self.sparse_jacobian(self.measure(x, parameters), x, parameters).toarray()

    def sparse_jacobian(self, measurement: Measurement, x: Floats, parameters: Floats) -> Any:
        """Where a row names a vertex twice, its derivatives add up."""
        blocks, columns = self.jacobian(measurement), self.columns(*x.shape)
        pattern = columns.ravel(), np.arange(len(columns) + 1) * columns.shape[1]
        return sparse.csr_array((blocks.ravel(), *pattern), (len(blocks), x.size + len(parameters)))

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


def reader_counts(terms: Sequence[Term], parameters: int) -> Ints:
    """How many rows read each parameter."""
    read = [term.parameters.ravel() for term in terms if term.parameters is not None]
    return np.bincount(np.concatenate([np.empty(0, dtype=np.intp), *read]), minlength=parameters)


@cache
def lower_triangle(size: int) -> tuple[Ints, Ints]:
    rows, columns = np.tril_indices(size)
    return rows, columns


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
