"""A problem whose points are fixed combinations of fewer control points, as on a spline."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dgcycle._optimize._linear_systems import BorderedBand, Solve, bordered_order
from dgcycle._optimize._problem import IMMOVABLE, LeastSquares, Point, Rows
from dgcycle._terms._term import Term
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import ranges

# Of the damping, for a control point that no row reads. Only the prior holds it, and that is
# quadratic, so each step may put it right where it belongs.
_UNREAD = 1e-12


class Basis(NamedTuple):
    matrix: Any  # sparse: the points from the control points
    controls_of: Callable[[Floats], Floats]  # the way back
    reach: Floats  # how far the rows feel each control point, from 0 to 1
    local: Mask  # the control points that only a stretch of the rows reads


class _Layout(NamedTuple):
    order: Ints  # of the free unknowns in the normal matrix
    border: int  # how many of the last are read all along
    expansion: Any  # sparse: the points and the parameters, from the unknowns in that order


class Reduced(LeastSquares):
    """The `terms` read the points, and the quadratic `prior` reads the control points.

    `free` and `limits` speak of the control points, and so do the unknowns of a `Point`. Its `x`
    is the points.
    """

    ill_conditioned = banded = True

    def __init__(
        self, terms: Sequence[Term], prior: Term, basis: Basis, free: Mask, **options: Any
    ) -> None:
        super().__init__([*terms, prior], free, **options)
        self.basis, self._transposed = basis, basis.matrix.T.tocsr()
        self._layouts: list[_Layout] = []  # shared with copies

    @property
    def prior(self) -> Term:
        """The last of the terms, as it is in each `Point`."""
        return self.terms[-1]

    def with_prior(self, prior: Term) -> Reduced:
        other = copy.copy(self)
        other.terms = [*self.terms[:-1], prior]
        vars(other).pop("prior_band", None)
        return other

    def slackened(self, slack: Floats | float) -> Reduced:
        """With the prior, or each of its rows, so many times weaker."""
        return self.with_prior(self.prior.reweighted(self.prior.row_weights / slack))

    def holding(self, controls: Mask, parameters: Mask | bool = True) -> Reduced:
        """With those held where they are."""
        options = {"loss": self.loss, "limits": self.limits, "sparsity": self.sparsity}
        free, moves = (
            self.free & ~controls[:, None],
            self._unheld[self.free.size :] & ~np.asarray(parameters),
        )
        if np.array_equal(np.append(free, moves), self._unheld):
            return self
        return Reduced(self.terms[:-1], self.prior, self.basis, free, parameters=moves, **options)

    def at(self, x: Floats, parameters: Floats | Sequence[float] = ()) -> Point:
        return super().at(self.basis.controls_of(x), parameters)

    def controls(self, point: Point) -> Floats:
        return point.unknowns[: self.free.size].reshape(self.free.shape)

    def _summed(self, x: Floats, parameters: Floats) -> tuple[Floats, Floats, list[Rows]]:
        points = self.basis.matrix @ x
        pulls, terms = self._pulls(self.terms[:-1], points, parameters)
        gradient, prior = self._pulls(self.terms[-1:], x, parameters)
        gradient[: x.size] += (
            self._transposed @ pulls[: points.size].reshape(points.shape)
        ).ravel()
        gradient[x.size :] += pulls[points.size :]
        return points, gradient, terms + prior

    @property
    def factor_flops(self) -> float:
        return 0.0  # less than the products that fill the band

    def normal_solver(self, point: Point, damping: Floats) -> Solve | None:
        jacobian, _, weights = self.linearised(point)
        order = self.layout.order
        normal = self.band(jacobian, weights).plus(self.prior_band)
        if (solve := normal.factor(self.diagonal(point, damping))) is None:
            return None

        def in_order(right: Floats) -> Floats:
            step = np.zeros(right.shape)
            step[order] = solve(right[order])
            return step

        return in_order

    def linearised(self, point: Point) -> tuple[Any, Floats, Floats]:
        """All rows but the prior's: the Jacobian in the layout's order, residuals, IRLS weights."""
        jacobian, residuals, weights = self._by_points(point)
        return jacobian @ self.layout.expansion, residuals, weights

    def band(self, jacobian: Any, weights: Floats) -> BorderedBand:
        """JᵀWJ."""
        weighted = jacobian.T.tocsr()
        weighted.data *= weights[weighted.indices]
        return BorderedBand.of(weighted @ jacobian, self.layout.border)

    def prior_rows(self) -> Any:
        """The prior's Jacobian, in the layout's order."""
        return self._prior_jacobian()[:, self.layout.order]

    @cached_property
    def prior_band(self) -> BorderedBand:
        return self.band(self.prior_rows(), self.prior.row_weights)

    def diagonal(self, point: Point, damping: Floats | float) -> Floats:
        """What is added to the normal matrix, in the layout's order."""
        reach = np.append(self.basis.reach.repeat(self.dim) + _UNREAD, np.ones(self.parameters))
        diagonal = damping * reach
        if point.held is not None:
            diagonal = np.where(point.held, IMMOVABLE, diagonal)
        return diagonal[self.layout.order]

    @property
    def layout(self) -> _Layout:
        if not self._layouts:
            nodes, outer = bordered_order(self._pattern(), self._local)
            nodes, sizes = (
                self._movable[nodes],
                np.where(self._movable[nodes] < self.n, self.dim, 1),
            )
            node, order = ranges(
                np.minimum(nodes * self.dim, nodes + self.free.size - self.n), sizes
            )
            border = int(self._unheld[order[node >= len(nodes) - outer]].sum())
            order = order[self._unheld[order]]
            by_axis = sparse.kron(self.basis.matrix, sparse.eye_array(self.dim), format="csr")
            expansion = sparse.block_diag([by_axis, sparse.eye_array(self.parameters)], "csr")
            self._layouts.append(_Layout(order, border, _compact(expansion[:, order])))
        return self._layouts[0]

    @property
    def _movable(self) -> Ints:
        """The nodes are the control points, and then the parameters."""
        return np.flatnonzero(np.append(self.free.any(axis=1), self._unheld[self.free.size :]))

    @property
    def _local(self) -> Mask:
        return np.append(self.basis.local, np.zeros(self.parameters, dtype=bool))[self._movable]

    def _pattern(self) -> Any:
        """Which movable nodes a row reads together."""

        def read_by(term: Term, points: int) -> Any:
            ends = term.vertices
            ends = ends if term.parameters is None else np.hstack([ends, points + term.parameters])
            cells = np.ones(ends.size), ends.ravel(), np.arange(len(ends) + 1) * ends.shape[1]
            return sparse.csr_array(cells, (len(ends), points + self.parameters))

        nodes = sparse.block_diag([self.basis.matrix, sparse.eye_array(self.parameters)], "csr")
        nodes, points = nodes[:, self._movable], self.basis.matrix.shape[0]
        rows = [read_by(term, points) @ nodes for term in self.terms[:-1]]
        rows = sparse.vstack([*rows, read_by(self.prior, self.n)[:, self._movable]], "csr")
        return rows.T.tocsr() @ rows

    def _by_points(self, point: Point) -> tuple[Any, Floats, Floats]:
        blocks, residuals, weights = [], [], []
        for term, (measurement, _, own) in zip(self.terms[:-1], point.terms, strict=False):
            if (fixed := term.fixed_at(point.x)) is not term:
                measurement, own = fixed.measure(point.x, point.parameters), fixed.weights
            blocks.append(fixed.sparse_jacobian(measurement, point.x, point.parameters))
            residuals.append(measurement.residuals)
            weights.append(fixed.row_weights if own is None else own)
        blocks = [_compact(block) for block in blocks if block.shape[0]]
        jacobian = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, "csr")
        return jacobian, np.concatenate(residuals), np.concatenate(weights)

    def _prior_jacobian(self) -> Any:
        anywhere = np.zeros(self.free.shape), np.zeros(self.parameters)
        return _compact(self.prior.sparse_jacobian(self.prior.measure(*anywhere), *anywhere))


def _compact(matrix: Any) -> Any:
    """With short indices, on which products need less memory and less time."""
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
