"""A least-squares problem: terms, a loss, a mask of free coordinates, and extra parameters."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import idamax

from dgcycle._optimize._linear_systems import Solve, Sparsity, System
from dgcycle._terms._losses import Loss
from dgcycle._terms._term import Measurement, Term, lower_triangle
from dgcycle._util._support import Floats, Ints, Mask

_IMMOVABLE = 1e20  # a damping that leaves no step


class Rows(NamedTuple):
    """One term at one point."""

    measurement: Measurement
    costs: Floats
    irls_weights: Floats | None


class Point(NamedTuple):
    """The unknowns, with all that one pass over the terms gives."""

    unknowns: Floats
    x: Floats  # a view of the unknowns, as are the parameters
    parameters: Floats
    value: float
    gradient: Floats  # of half the value
    terms: list[Rows]

    @property
    def residuals(self) -> Floats:
        """Those of the first term."""
        return self.terms[0].measurement.residuals

    @property
    def largest_error(self) -> float:
        errors = (rows.measurement.residuals for rows in self.terms)
        return max(abs(float(some[idamax(some)])) if len(some) else 0.0 for some in errors)


class LeastSquares:
    """The sum of a loss over the rows of some terms. Optimizers see nothing else.

    `free` is an (n, K) mask of the coordinates that may move, and `parameters` names the other
    unknowns. A `sparsity` that is given saves work, or lends the metric of a sparser graph.
    """

    beside: Ints | None = None  # where no two free vertices meet, the one that has each parameter

    def __init__(
        self,
        terms: Sequence[Term],
        free: Mask,
        *,
        loss: Loss = Loss(),  # noqa: B008 (frozen)
        parameters: Sequence[str] = (),
        sparsity: Sparsity | None = None,
    ) -> None:
        self.terms, self.free, self.loss, self.parameters = terms, free, loss, parameters
        self.n, self.dim = free.shape
        self.sparsity = sparsity or _sparsity_of(terms, free)
        self.size = sum(len(term.vertices) for term in terms) * self.dim  # the work of one pass
        self._moves = (
            None if free.all() else np.append(free.astype(float), np.ones(len(parameters)))
        )
        self._normal_system: list[
            tuple[Ints, list[Ints], System]
        ] = []  # shared with copies under other losses

    def under(self, loss: Loss) -> LeastSquares:
        other = copy.copy(self)
        other.loss = loss
        return other

    def at(self, x: Floats, parameters: Floats | Sequence[float] = ()) -> Point:
        return self.evaluate(np.concatenate([x.ravel(), parameters]))

    def evaluate(self, unknowns: Floats) -> Point:
        x, parameters = (
            unknowns[: self.free.size].reshape(self.free.shape),
            unknowns[self.free.size :],
        )
        value, gradients, terms = 0.0, [], []
        for term in self.terms:
            measurement = term.measure(x, parameters)
            loss = self.loss if term.robust else _SQUARED
            costs, weights = loss.costs(measurement.residuals, term.weights)
            slopes = measurement.residuals if weights is None else measurement.residuals * weights
            value += float(costs.sum())
            gradients.append(term.gradient(measurement, slopes, x, parameters))
            terms.append(Rows(measurement, costs, weights))
        gradient = sum(gradients[1:], gradients[0])
        if self._moves is not None:
            gradient *= self._moves
        return Point(unknowns, x, parameters, value, gradient, terms)

    def preconditioned(self, gradient: Floats) -> Floats:
        """The gradient in the cycle metric."""
        split = self.free.size
        step = self.sparsity.cycle_metric(gradient[:split].reshape(self.free.shape)).ravel()
        if self.parameters:
            step = np.append(step, gradient[split:] / self._parameter_weights)
        return step if self._moves is None else step * self._moves

    def normal_solver(self, point: Point, damping: Floats) -> Solve | None:
        """Solve with the normal matrix plus `damping` on each unknown; None if it is singular."""
        if not self._normal_system:
            self._normal_system.append(self._analysed())
        order, entries, system = self._normal_system[0]
        blocks = [
            term.curvature(
                measurement, np.ones(len(costs)) if weights is None else weights, some
            ).ravel()
            for term, (measurement, costs, weights), some in zip(
                self.terms, point.terms, entries, strict=True
            )
        ]
        values = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        if (solve := system.factor(values, damping[order])) is None:
            return None

        def in_order(right: Floats) -> Floats:
            step = np.zeros(len(right))
            step[order] = solve(right[order])
            return step

        return in_order

    def _analysed(self) -> tuple[Ints, list[Ints], System]:
        """The free unknowns in the normal matrix's order, each term's entries, and the pattern."""
        count, vertices = self.free.size + len(self.parameters), self.sparsity.order
        order = (vertices[:, None] * self.dim + np.arange(self.dim))[self.free[vertices]]
        order = np.append(order, np.arange(self.free.size, count))
        if self.beside is not None:
            vertex_of = np.append(np.arange(self.n).repeat(self.dim), self.beside)
            order = order[np.argsort(vertex_of[order], kind="stable")]
        rank = np.full(count, -1)
        rank[order] = np.arange(len(order))
        entries: list[Ints] = []
        rows, columns = [], []
        for term in self.terms:
            ranks = rank[term.columns(self.n, self.dim).T]
            moves, (first, second) = ranks.max(axis=1, initial=-1) >= 0, lower_triangle(len(ranks))
            entries.append(some := np.flatnonzero(moves[first] & moves[second]))
            rows.append(ranks[first[some]].ravel())
            columns.append(ranks[second[some]].ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        # A parameter that many rows read would fill the band.
        banded = not self.parameters or self.beside is not None
        return (
            order,
            entries,
            self.sparsity.system(self.dim, *places, len(order), banded),
        )

    @cached_property
    def _parameter_weights(self) -> Floats:
        total = np.full(len(self.parameters), np.finfo(float).eps)
        for term in self.terms:
            for column in () if term.parameters is None else term.parameters.T:
                total += np.bincount(column, term.weights, len(total))
        return total


_SQUARED = Loss()


def _sparsity_of(terms: Sequence[Term], free: Mask) -> Sparsity:
    """Vertices are linked when a row reads both."""
    pairs, weights = [], []
    for term in terms:
        own = np.ones(len(term.vertices)) if term.weights is None else term.weights
        for ends in zip(*np.triu_indices(term.vertices.shape[1], 1), strict=True):
            pairs.append(term.vertices[:, ends])
            weights.append(own)
    edges, repeats = np.unique(np.sort(np.vstack(pairs)), axis=0, return_inverse=True)
    summed = np.bincount(repeats.ravel(), np.concatenate(weights)).astype(float)
    return Sparsity(len(free), edges, summed, free.sum(axis=1) == 0)


class BoundedProblem(LeastSquares):
    """`limits` are (2, n, K). Every point is moved inside, and a limit holds what pushes on it."""

    def __init__(self, terms: Sequence[Term], limits: Floats, **options: Any) -> None:
        super().__init__(terms, limits[0] < limits[1], **options)
        self._lower, self._upper = (
            np.append(limit, np.full(len(self.parameters), beyond))
            for limit, beyond in zip(limits, (-np.inf, np.inf), strict=True)
        )

    def evaluate(self, unknowns: Floats) -> Point:
        point = super().evaluate(unknowns.clip(self._lower, self._upper))
        point.gradient[self._held(point)] = 0.0
        return point

    def preconditioned(self, gradient: Floats) -> Floats:
        return super().preconditioned(gradient) * (gradient != 0)

    def normal_solver(self, point: Point, damping: Floats) -> Solve | None:
        return super().normal_solver(point, np.where(self._held(point), _IMMOVABLE, damping))

    def _held(self, point: Point) -> Mask:
        at, slope = point.unknowns, point.gradient
        return ((at <= self._lower) & (slope >= 0)) | ((at >= self._upper) & (slope <= 0))
