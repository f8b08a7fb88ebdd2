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

    def with_prior(self, prior: Term) -> Reduced:
        other = copy.copy(self)
        other.terms = [*self.terms[:-1], prior]
        vars(other).pop("prior_band", None)
        return other

    def holding(self, controls: Mask, *, parameters: bool = True) -> Reduced:
        """With those held where they are, and perhaps the `parameters` too."""
        options = {"loss": self.loss, "limits": self.limits, "sparsity": self.sparsity}
        free, moves = self.free & ~controls[:, None], np.full(self.parameters, not parameters)
        if np.array_equal(np.append(free, moves), self._unheld):
            return self
        return Reduced(
            self.terms[:-1], self.terms[-1], self.basis, free, parameters=moves, **options
        )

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
        order = self.layout(point).order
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
        return jacobian @ self.layout(point).expansion, residuals, weights

    def band(self, jacobian: Any, weights: Floats) -> BorderedBand:
        """JᵀWJ."""
        weighted = jacobian.copy()
        weighted.data *= weights.repeat(np.diff(jacobian.indptr))
        return BorderedBand.of(weighted.T.tocsr() @ jacobian, self._layouts[0].border)

    def prior_rows(self) -> Any:
        """The prior's Jacobian, in the layout's order."""
        return self._prior_jacobian()[:, self._layouts[0].order]

    @cached_property
    def prior_band(self) -> BorderedBand:
        return self.band(self.prior_rows(), self.terms[-1].row_weights)

    def diagonal(self, point: Point, damping: Floats | float) -> Floats:
        """What is added to the normal matrix, in the layout's order."""
        reach = np.append(self.basis.reach.repeat(self.dim) + _UNREAD, np.ones(self.parameters))
        diagonal = damping * reach
        if point.held is not None:
            diagonal = np.where(point.held, IMMOVABLE, diagonal)
        return diagonal[self.layout(point).order]

    def layout(self, point: Point) -> _Layout:
        if not self._layouts:
            by_axis = sparse.kron(self.basis.matrix, sparse.eye_array(self.dim), format="csr")
            expansion = sparse.block_diag([by_axis, sparse.eye_array(self.parameters)], "csr")
            rows, free = self._by_points(point)[0], np.flatnonzero(self._unheld)
            rows.data = np.ones(rows.nnz)  # a derivative may be 0 only here
            pattern = sparse.vstack([rows @ expansion, abs(self._prior_jacobian())], "csr")[:, free]
            local = np.append(self.basis.local.repeat(self.dim), np.zeros(self.parameters, bool))
            order, border = bordered_order(pattern.T.tocsr() @ pattern, local[free])
            self._layouts.append(_Layout(free[order], border, expansion[:, free[order]]))
        return self._layouts[0]

    def _by_points(self, point: Point) -> tuple[Any, Floats, Floats]:
        blocks, residuals, weights = [], [], []
        for term, (measurement, _, own) in zip(self.terms[:-1], point.terms, strict=False):
            if (fixed := term.fixed_at(point.x)) is not term:
                measurement, own = fixed.measure(point.x, point.parameters), fixed.weights
            blocks.append(fixed.sparse_jacobian(measurement, point.x, point.parameters))
            residuals.append(measurement.residuals)
            weights.append(fixed.row_weights if own is None else own)
        return sparse.vstack(blocks, "csr"), np.concatenate(residuals), np.concatenate(weights)

    def _prior_jacobian(self) -> Any:
        anywhere = np.zeros(self.free.shape), np.zeros(self.parameters)
        jacobian = self.terms[-1].sparse_jacobian(self.terms[-1].measure(*anywhere), *anywhere)
        jacobian.eliminate_zeros()
        return jacobian
