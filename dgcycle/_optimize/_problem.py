"""A least-squares problem: terms, a loss, free coordinates within limits, and extra parameters."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.blas import idamax

from dgcycle._optimize._linear_systems import Solve, Sparsity, System
from dgcycle._terms._losses import Loss
from dgcycle._terms._term import Measurement, Term, lower_triangle
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import pair_keys

IMMOVABLE = 1e20  # a damping that leaves no step


class Rows(NamedTuple):
    """One term at one point."""

    measurement: Measurement
    costs: Floats
    irls_weights: Floats | None


class Point(NamedTuple):
    """The unknowns, with all that one pass over the terms gives."""

    unknowns: Floats
    x: Floats  # as a rule a view of the unknowns, as the parameters are
    parameters: Floats
    value: float
    gradient: Floats  # of half the value
    terms: list[Rows]
    held: Mask | None  # the unknowns that push on a limit, if any do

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

    `free` is an (n, K) mask of the coordinates that may move. `parameters` counts the other
    unknowns, or is a mask of those that may. Every point is moved inside the (2, n, K) `limits`,
    and a limit holds what pushes on it (Bertsekas). A `sparsity` that is given saves work,
    or lends the metric of a sparser graph.
    """

    ill_conditioned = False  # whether L-BFGS would stop too soon, in a long and bent valley
    banded = False  # whether a factor costs a few passes, whatever the size
    factorable = True  # false where the normal matrix is far fuller than the sparsity says

    def __init__(
        self,
        terms: Sequence[Term],
        free: Mask,
        *,
        loss: Loss = Loss(),  # noqa: B008 (frozen)
        parameters: int | Mask = 0,
        limits: Floats | None = None,
        sparsity: Sparsity | None = None,
    ) -> None:
        self.terms, self.free, self.loss, self.limits = terms, free, loss, limits
        self.n, self.dim = free.shape
        unheld = parameters if isinstance(parameters, np.ndarray) else np.ones(parameters, bool)
        self.parameters = len(unheld)
        self.sparsity = sparsity or sparsity_of(terms, free)
        self.size = sum(len(term.vertices) for term in terms) * self.dim  # the work of one pass
        self._unheld = np.append(free, unheld)
        self._moves = None if self._unheld.all() else self._unheld.astype(float)
        self._normal_system: list[tuple[Ints, list[Ints], System]] = []  # shared with copies

    def under(self, loss: Loss) -> Self:
        other = copy.copy(self)
        other.loss = loss
        return other

    def at(self, x: Floats, parameters: Floats | Sequence[float] = ()) -> Point:
        return self.evaluate(np.concatenate([x.ravel(), parameters]))

    def evaluate(self, unknowns: Floats) -> Point:
        """It takes the array for its own."""
        split = self.free.size
        x, parameters = unknowns[:split].reshape(self.free.shape), unknowns[split:]
        if self.limits is not None:
            np.minimum(np.maximum(x, self.limits[0], out=x), self.limits[1], out=x)
        points, gradient, terms = self._summed(x, parameters)
        value, held = sum(float(rows.costs.sum()) for rows in terms), None
        if self._moves is not None:
            gradient *= self._moves
        if self.limits is not None:
            pushing = pushes_on_limits(x, gradient[:split].reshape(x.shape), self.limits)
            if pushing.any():
                held = np.append(pushing, np.zeros(self.parameters, dtype=bool))
                gradient[held] = 0.0
        return Point(unknowns, points, parameters, value, gradient, terms, held)

    def _summed(self, x: Floats, parameters: Floats) -> tuple[Floats, Floats, list[Rows]]:
        """The points that the terms read, the gradient, and each term's rows."""
        return x, *self._pulls(self.terms, x, parameters)

    def _pulls(
        self, terms: Sequence[Term], x: Floats, parameters: Floats
    ) -> tuple[Floats, list[Rows]]:
        gradients, found = [], []
        for term in terms:
            measurement = term.measure(x, parameters)
            costs, weights = self.loss.of(term).costs(measurement.residuals, term.weights)
            slopes = measurement.residuals if weights is None else measurement.residuals * weights
            gradients.append(term.gradient(measurement, slopes, x, parameters))
            found.append(Rows(measurement, costs, weights))
        return sum(gradients[1:], gradients[0]), found

    def preconditioned(self, point: Point) -> Floats:
        """The gradient in the cycle metric."""
        split, gradient = self.free.size, point.gradient
        step = self.sparsity.cycle_metric(gradient[:split].reshape(self.free.shape)).ravel()
        if self.parameters:
            step = np.append(step, gradient[split:] / self._parameter_weights)
        if point.held is not None:
            step[point.held] = 0.0
        return step if self._moves is None else step * self._moves

    @property
    def factor_flops(self) -> float:
        return self.sparsity.factor_flops(self._block)

    def normal_solver(self, point: Point, damping: Floats) -> Solve | None:
        """Solve with the normal matrix plus `damping` on each unknown; None if it is singular."""
        if (terms := [term.fixed_at(point.x) for term in self.terms]) != list(self.terms):
            fixed = copy.copy(self)
            fixed.terms, fixed._normal_system = terms, []
            return fixed.normal_solver(fixed.evaluate(point.unknowns), damping)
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
        if point.held is not None:
            damping = np.where(point.held, IMMOVABLE, damping)
        if (solve := system.factor(values, damping[order])) is None:
            return None

        def in_order(right: Floats) -> Floats:
            step = np.zeros(len(right))
            step[order] = solve(right[order])
            return step

        return in_order

    def _analysed(self) -> tuple[Ints, list[Ints], System]:
        """The free unknowns in the normal matrix's order, each term's entries, and the pattern."""
        vertices = self.sparsity.order
        order = (vertices[:, None] * self.dim + np.arange(self.dim)).ravel()
        if self.parameters:  # each among the vertices that it is read with, for a narrow band
            places = np.append(np.arange(len(vertices)).repeat(self.dim), self._places(vertices))
            order = np.append(order, self.free.size + np.arange(self.parameters))
            order = order[places.argsort(kind="stable")]
        order = order[self._unheld[order]]
        rank = np.full(len(self._unheld), -1)
        rank[order] = np.arange(len(order))
        entries: list[Ints] = []
        rows, columns = [], []
        for term in self.terms:
            ranks = rank[term.columns(self.n, self.dim).T]
            moves, (first, second) = ranks.max(axis=1, initial=-1) >= 0, lower_triangle(len(ranks))
            entries.append(some := np.flatnonzero(moves[first] & moves[second]))
            rows.append(ranks[first[some]].ravel())
            columns.append(ranks[second[some]].ravel())
        pattern = np.concatenate(rows), np.concatenate(columns)
        return order, entries, self.sparsity.system(self._block, *pattern, len(order))

    def _places(self, order: Ints) -> Floats:
        ranks = np.zeros((self.n, 1))
        ranks[order, 0] = np.arange(len(order))
        return self.at_parameters(ranks)[:, 0]

    def at_parameters(self, per_vertex: Floats) -> Floats:
        """For each parameter, the mean of some columns over the free vertices in its rows."""
        moves = self.free.any(axis=1, keepdims=True)
        columns = np.hstack([per_vertex * moves, moves])
        sums = np.zeros((columns.shape[1], self.parameters))
        for term in self.terms:
            for readers in () if term.parameters is None else term.parameters.T:
                for total, values in zip(sums, columns[term.vertices].sum(axis=1).T, strict=True):
                    total += np.bincount(readers, values, self.parameters)
        return (sums[:-1] / np.maximum(sums[-1], 1)).T

    @property
    def _block(self) -> int:
        """About how many unknowns each vertex has."""
        return self.dim + (2 * self.parameters > self.n)

    @cached_property
    def _parameter_weights(self) -> Floats:
        total = np.full(self.parameters, np.finfo(float).eps)
        for term in self.terms:
            for column in () if term.parameters is None else term.parameters.T:
                total += np.bincount(column, term.weights, len(total))
        return total


def pushes_on_limits(at: Floats, slopes: Floats, limits: Floats) -> Mask:
    return ((at <= limits[0]) & (slopes > 0)) | ((at >= limits[1]) & (slopes < 0))


def sparsity_of(terms: Sequence[Term], free: Mask) -> Sparsity:
    """Vertices are linked when a row reads both."""
    pairs: list[Ints] = [np.empty((0, 2), dtype=np.intp)]
    weights: list[Floats] = [np.empty(0)]
    n = len(free)
    for term in terms:
        for ends in combinations(range(term.vertices.shape[1]), 2):
            pairs.append(term.vertices[:, ends])
            weights.append(term.row_weights)
    edges, summed = np.vstack(pairs), np.concatenate(weights)
    if len(pairs) > 2:
        apart = edges[:, 0] != edges[:, 1]
        keys, repeats = np.unique(pair_keys(n, edges[apart]), return_inverse=True)
        edges = np.column_stack(np.divmod(keys, n))
        summed = np.bincount(repeats, summed[apart]).astype(float)
    return Sparsity(n, edges, summed, free.sum(axis=1) == 0)
