"""The points that satisfy a program's linear equations, and Newton's systems among them.

They are ``basis @ u + offset``. For the cycle model the basis is the incidence matrix B, so a step
in u is one in the cycle space, and the identity on y becomes the Laplacian BᵀB.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr

from dgcycle._optimize._linear_systems import analysed
from dgcycle._optimize._supernodal import MOST_ENTRIES, TooDenseError
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.errors import SolverError
from dgcycle.formulations import CycleFormulation
from dgcycle.graph._arrays import mask_of
from dgcycle.recovery import recover_with_report
from dgcycle.solvers._programs._callbacks import Congruence, RowPattern
from dgcycle.solvers._programs._compiled import CompiledModel
from dgcycle.solvers._programs._presolve import eliminated, implied_rows, point_basis
from dgcycle.solvers._programs._program import ROUNDING

_DEPENDENT = 1e-10  # of a row's length: what is left of one that the others imply
_SAMPLE_PRECISION, _CLOSED = 1e-13, 1e-7  # of a random y, and of its sums round the cycles
_INSIDE = 1e-11  # of the largest variable: what solving the equations may lose to rounding
_ARRAYS_PER_PRODUCT = 8  # while the map to the reduced matrix is made


class NullSpace:
    """Short equations are solved for a variable each. Long ones, as the centroid's, remain."""

    def __init__(self, model: CompiledModel, held: Mask) -> None:
        program = model.program
        rows = program.linear_equations
        matrix = program.rows.linear_part(program.size)
        right_side = np.where(rows, program.row_lower - program.rows.constant, 0.0)
        basis, columns = _first_basis(model, matrix[rows], right_side[rows], held)
        if basis.shape[1] == program.size or not model.published:
            rows = rows & ~implied_rows(program)
        is_held = mask_of(basis.shape[1], np.flatnonzero(held[columns]))
        matrix = _product(matrix, basis)
        rows = rows & (np.diff(matrix.indptr) > 0)
        matrix, right_side = matrix[rows], right_side[rows]
        found = eliminated(matrix, right_side, np.ones(len(right_side), dtype=bool), ~is_held)
        self._offset, basis = basis @ found.offset, _product(basis, found.basis)
        matrix, right_side = matrix[~found.solved], right_side[~found.solved]
        right_side, matrix = right_side - matrix @ found.offset, _product(matrix, found.basis)

        # A variable that is held is no unknown. It moves the offset, from start to start.
        is_held, self._held = is_held[found.kept], np.flatnonzero(held)
        self._with_held, self._rows_with_held = basis[:, is_held], matrix[:, is_held]
        self.basis: csr_array = basis[:, ~is_held]
        self._transposed = csr_array(self.basis.T)
        self._right_side = right_side
        self.normals, self._combinations = _orthonormal(matrix[:, ~is_held])
        """Orthonormal rows that say what the remaining equations do."""

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def some_point(self, v: Floats) -> Floats:
        """One that satisfies the equations, if any does, and agrees with `v` on what is held."""
        held = v[self._held]
        u = self._combinations @ (self._right_side - self._rows_with_held @ held) @ self.normals
        return self._offset + self._with_held @ held + self.basis @ u

    def reduced(self, gradient: Floats) -> Floats:
        """The slopes along the unknowns u, less what the remaining equations bear."""
        return self.along(self._transposed @ gradient)

    def along(self, u: Floats) -> Floats:
        """The part of a vector that leaves the remaining equations as they are."""
        return u - (self.normals @ u) @ self.normals if len(self.normals) else u


def _first_basis(
    model: CompiledModel, matrix: csr_array, right_side: Floats, held: Mask
) -> tuple[csr_array, Ints]:
    """Points for y, if rows say that it closes the cycles. Also the variables that stay.

    Solving those rows one by one would give sums along a tree's paths, which are far less sparse.
    """
    program = model.program
    if "y" in model.values and len(y := program.variables["y"].places) and not held[y].any():
        basis, others = point_basis(program, model.reader.problem.instance)
        if model.published and isinstance(model.reader.builder, CycleFormulation):
            return basis, others
        # Rows that tie y to the model's own points would stay, and repeat each other.
        vanished = (np.diff(_product(matrix, basis).indptr) == 0).sum()
        if 2 * vanished > program.size - basis.shape[1] and _closes_cycles(
            model, matrix, right_side
        ):
            return basis, others
    return sparse.eye_array(program.size, format="csr"), np.arange(program.size)


def _closes_cycles(model: CompiledModel, matrix: csr_array, right_side: Floats) -> bool:
    """Whether the equations imply that y = Bx for some x: they do if a random solution has one."""
    program, instance = model.program, model.reader.problem.instance
    v = np.random.default_rng(0).standard_normal(program.size)
    v += lsqr(matrix, right_side - matrix @ v, atol=_SAMPLE_PRECISION, btol=_SAMPLE_PRECISION)[0]
    vectors = model.arrays(v)["y"]
    mismatch = recover_with_report(instance.with_anchors({}), vectors, time_limit=0).mismatch
    return bool(np.abs(mismatch).max() <= _CLOSED * np.abs(vectors).max())


def _product(first: csr_array, second: csr_array) -> csr_array:
    """Without the entries that cancel but for rounding."""
    product = csr_array(first @ second)
    if product.nnz:
        product = csr_array(product * (abs(product) > ROUNDING * (abs(first) @ abs(second))))
    return product


def _orthonormal(matrix: csr_array) -> tuple[Floats, Floats]:
    """Q, whose rows span those of the matrix A, and the C with Q = CA."""
    if _ARRAYS_PER_PRODUCT * matrix.shape[0] * max(matrix.shape) > MOST_ENTRIES:
        raise TooDenseError
    if not matrix.nnz:
        return np.zeros((0, matrix.shape[1])), np.zeros((0, matrix.shape[0]))
    dense = matrix.toarray()
    lengths = np.linalg.norm(dense, axis=1)
    lengths[lengths == 0] = 1
    left, values, right = linalg.svd(dense / lengths[:, None], full_matrices=False)
    kept = values > _DEPENDENT
    return right[kept], (left[:, kept] / values[kept]).T / lengths


class NewtonSystems:
    """ZᵀHZ + δZᵀZ for the basis Z, on a pattern that is analysed once.

    Along the remaining equations the matrix may be indefinite, if they `may_bear_load`.
    """

    def __init__(self, space: NullSpace, rows: Ints, columns: Ints, may_bear_load: bool) -> None:
        self.space, basis = space, space.basis
        # In the identity's metric, a step that no force shifts leaves the centroid where it is.
        is_plain = basis.nnz == space.size == basis.shape[0] and not may_bear_load
        self._keeps_equations = is_plain or not len(space.normals)
        diagonal, counts = np.arange(basis.shape[0]), np.diff(basis.indptr).astype(float)
        rows, columns = np.append(rows, diagonal), np.append(columns, diagonal)
        if _ARRAYS_PER_PRODUCT * (counts[rows] @ counts[columns]) > MOST_ENTRIES:
            raise TooDenseError
        congruence = Congruence(rows, columns, RowPattern(basis.indptr, basis.indices), space.size)
        self._map = congruence.at(basis.data)
        self._metric = self.reduced(np.zeros(len(rows) - len(diagonal)), np.ones(len(diagonal)))
        rows, columns = congruence.pattern.rows, congruence.pattern.columns
        self._diagonal = np.flatnonzero(rows == columns)
        self._cholesky = analysed(rows, columns, space.size, len(space.normals) * may_bear_load)

    def way_in(self, v: Floats) -> Floats:
        """The shortest step to where the equations hold; empty if they do but for rounding."""
        point, step = self.space.some_point(v), self.factor(0.0, 1.0)
        if step is None:
            raise SolverError("the model's equations are too nearly dependent for Newton's method")
        gap = point - v + step(point - v)
        return (
            gap if np.abs(gap).max(initial=0.0) > _INSIDE * np.abs(v).max(initial=1.0) else gap[:0]
        )

    def is_flat(self, entries: Floats) -> bool:
        """Whether a reduced matrix has no curvature along one of the unknowns."""
        return not entries[self._diagonal].all()

    def reduced(self, hessian: Floats, diagonal: Floats) -> Floats:
        """The entries of ZᵀHZ, where H is a Hessian plus a diagonal."""
        return self._map @ np.append(hessian, diagonal)

    def factor(self, entries: Floats | float, delta: float) -> Callable[[Floats], Floats] | None:
        """The map from a gradient to Newton's step, unless the quadratic model has no minimum."""
        space, normals = self.space, self.space.normals
        factor = self._cholesky.factor(entries + delta * self._metric)
        if factor is None:
            return None
        if self._keeps_equations:
            return lambda gradient: (
                -(space.basis @ space.along(factor.solve(space.reduced(gradient))))
            )
        responses = np.array([factor.solve(normal) for normal in normals])
        values, vectors = np.linalg.eigh(responses @ normals.T)
        # By Sylvester's law, the equations must block every direction of negative curvature.
        if (values < 0).sum() < factor.negative or not values.all():
            return None

        def step(gradient: Floats) -> Floats:
            u = factor.solve(space.reduced(gradient))
            u -= vectors @ (normals @ u @ vectors / values) @ responses
            return -(space.basis @ space.along(u))

        return step
