"""Simplifying a program: rows that others imply, and variables that linear rows define."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array, hstack
from scipy.sparse.linalg import spsolve

from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import incidence, mask_of
from dgcycle.graph._forest import spanning_forest
from dgcycle.instance import Instance
from dgcycle.solvers._programs._program import Program

# A variable that stands for many others makes the Hessian dense, as the centroid's row would.
_LONGEST_ROW = 12
_LEAST_PIVOT = 0.1  # of the row's largest coefficient, so that errors do not grow
_ONE = sparse.eye_array(1)


def implied_rows(program: Program) -> Mask:
    """Linear equations that are a sum of shorter ones, each of which cancels one variable."""
    rows, is_equation = program.rows, program.linear_equations
    matrix = csr_array(rows.linear_part(program.width).multiply(is_equation[:, None]))
    matrix.eliminate_zeros()
    # A strict order keeps two copies of a row from each excusing the other.
    rank = np.diff(matrix.indptr) * np.int64(len(rows)) - np.arange(len(rows))

    by_column = matrix.tocsc()
    first = by_column.indptr[:-1][np.diff(by_column.indptr) == 2]
    swap = rank[by_column.indices[first]] < rank[by_column.indices[first + 1]]
    long, short = first + swap, first + 1 - swap
    ratios = by_column.data[long] / by_column.data[short]
    places = (by_column.indices[long], by_column.indices[short])
    combination = csr_array((ratios, places), shape=(len(rows), len(rows)))

    right_side = np.where(is_equation, program.row_lower - rows.constant, 0.0)
    system = hstack([matrix, csr_array(right_side[:, None])], format="csr")
    remainder = abs(system - combination @ system).sum(axis=1)
    return is_equation & (remainder <= 1e-12 * abs(system).sum(axis=1))


class Reduction:
    """A program in other variables u, from which the original ones are ``basis @ u + offset``."""

    def __init__(self, program: Program) -> None:
        self.program = program
        """Only its functions and limits are in terms of u."""
        self.rows = np.arange(len(program.rows))
        """The original rows that are left."""
        self.columns = np.arange(program.size)
        """The original variable that each of u is, or −1 for a new one."""
        self._map: sparse.csr_array | None = None  # from (u, 1) to (v, 1); None is the identity

    def outward(self, u: Floats) -> Floats:
        return u if self._map is None else (self._map @ np.append(u, 1.0))[:-1]

    def inward(self, v: Floats) -> Floats:
        """The u that comes nearest to `v`."""
        if self._map is None:
            return v
        basis, u = self._map[:-1, :-1], np.append(v, 0.0)[self.columns]
        gap, read = v - self.outward(u), np.unique(basis.indices)
        if len(read) and gap.any():
            basis = basis[:, read]
            normal = sparse.csc_array(basis.T @ basis)
            u[read] += spsolve(normal, basis.T @ gap, permc_spec="MMD_AT_PLUS_A")
        return u

    def drop_rows(self, dropped: Mask) -> None:
        program, kept = self.program, ~dropped
        self.rows = self.rows[kept]
        self.program = replace(
            program,
            rows=program.rows.only(kept),
            row_lower=program.row_lower[kept],
            row_upper=program.row_upper[kept],
        )

    def add_idle(self, count: int) -> None:
        """Add variables that nothing reads."""
        size = self.program.size
        self._substitute(sparse.eye_array(size, size + count), np.zeros(size), np.arange(size))

    def use_points(self, instance: Instance) -> None:
        """Write y = Bx, if the cycle rows say no more and no less than that.

        Solving them one by one would give sums along a tree's paths, which are far less sparse.
        """
        program, dim = self.program, instance.dim
        y, closure = program.variables.get("y"), program.constraints.get("cycle_closure")
        if y is None or closure is None or not len(closure.places):
            return
        if _is_free(program)[y.places].sum() < instance.m * dim:
            return
        basis, others = point_basis(program, instance)
        closes = np.isin(self.rows, closure.places) & program.linear_equations
        closes &= program.row_lower == program.rows.constant
        left_over = program.rows.only(closes).linear_part(program.size) @ basis
        if closes.sum() == program.size - basis.shape[1] and not left_over.count_nonzero():
            self.drop_rows(closes)
            self._substitute(basis, np.zeros(program.size), others)

    def eliminate(self, held: Ints) -> None:
        """Solve equations for free variables. The original variables `held` stay."""
        program, size = self.program, self.program.size
        matrix = program.rows.linear_part(program.width)[:, :size]
        right_side = program.row_lower - program.rows.constant
        allowed = _is_free(program) & ~np.isin(self.columns, held)
        found = eliminated(matrix, right_side, program.linear_equations, allowed)
        self.drop_rows(found.solved)
        self._substitute(found.basis, found.offset, found.kept)

    def drop_constant_rows(self) -> None:
        """No step can change a row that has no terms, and IPOPT refuses a program of only those."""
        self.drop_rows(~mask_of(len(self.rows), self.program.rows.row))

    def _substitute(self, basis: sparse.sparray, offset: Floats, kept: Ints) -> None:
        """The first new variables are the old ones `kept`."""
        program, size = self.program, basis.shape[1]
        outputs, shift = sparse.eye_array(program.width - program.size), size - program.size
        column = sparse.csr_array(offset[:, None])
        step = sparse.block_array([[basis, column], [None, _ONE]], format="csr")
        wide = [[basis, None, column], [None, outputs, None], [None, None, _ONE]]
        matrix = sparse.block_array(wide, format="csr")
        places = np.append(kept, np.full(size - len(kept), -1))
        self.columns = np.append(self.columns, -1)[places]
        self._map = step if self._map is None else self._map @ step
        self.program = replace(
            program,
            plain=program.plain.substituted(matrix),
            squares=program.squares.substituted(matrix),
            rows=program.rows.substituted(matrix),
            layers=tuple(
                replace(
                    each, begin=each.begin + shift, arguments=each.arguments.substituted(matrix)
                )
                for each in program.layers
            ),
            lower=np.append(program.lower, -np.inf)[places],
            upper=np.append(program.upper, np.inf)[places],
        )


def point_basis(program: Program, instance: Instance) -> tuple[csr_array, Ints]:
    """The variables from new ones, with y = Bx; and the first of those, which stay as they are."""
    y, dim = program.variables["y"], instance.dim
    assert y.indices is not None
    # Each axis has a graph of its own, without the entries of y that are fixed.
    edge, axis = y.indices.T
    size, pairs = instance.n * dim, instance.edges[edge] * dim + axis[:, None]
    moves = spanning_forest(size, pairs).depth > 0
    identity = sparse.eye_array(program.size, format="csc")
    others = np.flatnonzero(~mask_of(program.size, y.places))
    vectors = identity[:, y.places] @ incidence(size, pairs)[:, moves]
    return sparse.hstack([identity[:, others], vectors], format="csr"), others


class Elimination(NamedTuple):
    """The variables are ``basis @ u + offset``, for the ones u that are `kept`."""

    basis: csr_array
    offset: Floats
    kept: Ints
    solved: Mask  # the rows that then hold


def eliminated(matrix: csr_array, right_side: Floats, rows: Mask, allowed: Mask) -> Elimination:
    """Again and again, solve the short ones among `rows` for a variable that no other one has."""
    size = matrix.shape[1]
    unsolved = (eligible := rows & (np.diff(matrix.indptr) <= _LONGEST_ROW)).copy()
    basis = identity = sparse.eye_array(size, format="csc")
    offset, stays = np.zeros(size), np.ones(size, dtype=bool)
    while len((pivots := _pivots(matrix, unsolved, allowed)).row):
        solved = basis @ identity[:, pivots.col] @ sparse.diags_array(1 / pivots.data)
        offset += solved @ right_side[pivots.row]
        basis = basis - solved @ matrix[pivots.row]
        unsolved[pivots.row] = stays[pivots.col] = False
    basis = csr_array(sparse.csc_array(basis)[:, stays])
    return Elimination(basis, offset, np.flatnonzero(stays), eligible & ~unsolved)


def _is_free(program: Program) -> Mask:
    return np.isinf(program.lower) & np.isinf(program.upper)


def _pivots(matrix: sparse.csr_array, rows: Mask, allowed: Mask) -> sparse.coo_array:
    """At most one entry of each of these rows, which among them is alone in its column."""
    entries = sparse.coo_array(matrix)
    row, column, number = (a[rows[entries.row]] for a in (entries.row, entries.col, entries.data))
    largest = np.zeros(len(rows))
    np.maximum.at(largest, row, np.abs(number))
    is_alone = np.bincount(column, minlength=len(allowed)) == 1
    is_large = np.abs(number) >= _LEAST_PIVOT * largest[row]
    candidates = np.flatnonzero((allowed & is_alone)[column] & is_large)
    chosen = candidates[np.unique(row[candidates], return_index=True)[1]]
    return sparse.coo_array((number[chosen], (row[chosen], column[chosen])), matrix.shape)
