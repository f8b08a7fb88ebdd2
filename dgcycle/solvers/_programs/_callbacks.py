"""The values and exact sparse derivatives of a program, under the names that cyipopt calls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dgcycle._util._support import Floats, Ints
from dgcycle.solvers._programs._program import (
    Derivatives,
    Pattern,
    Program,
    entries_of_rows,
    extended,
    sums,
)


class Callbacks:
    """Each call is a few whole-array operations on sparsity patterns that never change.

    The outputs of a program's layers count as variables here.
    """

    def __init__(self, program: Program, size: int) -> None:
        self._program = program
        self.size = size
        self._plain, self._squares, self._rows = parts = [
            Derivatives(functions, size)
            for functions in (program.plain, program.squares, program.rows)
        ]
        self._later, self._earlier = self._squares.pairs()
        columns = self._squares.columns
        first = [columns[self._later], *(part.curvature_rows for part in parts)]
        second = [columns[self._earlier], *(part.curvature_columns for part in parts)]
        self._hessian = Pattern(np.concatenate(first), np.concatenate(second), size)
        terms = program.squares
        starts = np.searchsorted(terms.row, np.arange(len(terms) + 1))
        self._summed = csr_array(
            (terms.coefficient, np.arange(len(terms.row)), starts), (len(terms), len(terms.row))
        )
        self._latest: tuple[Floats, Floats, Floats | None] = (np.empty(0), np.empty(0), None)

    def _residuals(self, v: Floats) -> Floats:
        """A solver asks for the value, the gradient and the Hessian at one point in turn."""
        point, residuals, _ = self._latest
        if not np.array_equal(point, v):
            terms, z = self._program.squares, np.concatenate([v, [1.0]])
            residuals = terms.constant + self._summed @ (z.take(terms.first) * z.take(terms.second))
            self._latest = v.copy(), residuals, None
        return residuals

    def _with_slopes(self, v: Floats) -> tuple[Floats, Floats]:
        residuals = self._residuals(v)
        point, known, slopes = self._latest
        if known is not residuals or slopes is None:
            slopes = self._squares.jacobian(v)
        if known is residuals:  # or another thread has moved on
            self._latest = point, residuals, slopes
        return residuals, slopes

    def objective(self, v: Floats) -> float:
        plain = self._program.plain
        rest = plain(v)[0] if len(plain.row) else plain.constant[0]
        return float(rest + self._program.weights @ self._residuals(v) ** 2)

    def gradient(self, v: Floats) -> Floats:
        squares, (residuals, slopes) = self._squares, self._with_slopes(v)
        pulls = 2 * self._program.weights * residuals
        gradient = sums(squares.columns, pulls.take(squares.rows) * slopes, self.size)
        if len(self._plain.columns):
            gradient[self._plain.columns] += self._plain.jacobian(v)
        return gradient

    def constraints(self, v: Floats) -> Floats:
        return self._program.rows(v)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._rows.rows, self._rows.columns

    def jacobian(self, v: Floats) -> Floats:
        return self._rows.jacobian(v)

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian.rows, self._hessian.columns

    def hessian(self, v: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        # The Hessian of w·q² is 2w·(∇q∇qᵀ + q∇²q).
        weights = 2 * objective_factor * self._program.weights
        residuals, slopes = self._with_slopes(v)
        entries = [
            (weights.take(self._squares.rows) * slopes).take(self._later)
            * slopes.take(self._earlier),
            self._plain.curvature(np.array([objective_factor])),
            self._squares.curvature(weights * residuals),
            self._rows.curvature(multipliers),
        ]
        return self._hessian.sum(np.concatenate(entries))


class RowPattern(NamedTuple):
    """Where a matrix has entries, by compressed rows. The chain rule's matrix is called T."""

    starts: Ints
    columns: Ints


class _Slopes(NamedTuple):
    """The first derivatives at one point. A variable counts as its own argument."""

    outer: Floats  # of each column along its argument
    inner: Floats  # of those arguments along the variables: the entries of T, but for `outer`
    curvature: Floats  # each column's second derivative along its argument
    local: list[Floats]  # of each layer's arguments along the columns


class _Product:
    """A Jacobian along the columns, times T."""

    def __init__(self, rows: Ints, columns: Ints, chain: RowPattern, size: int) -> None:
        self._columns = columns
        self._entry, self._factor = entries_of_rows(chain.starts, columns)
        self.pattern = Pattern(rows[self._entry], chain.columns[self._factor], size)

    def __call__(self, jacobian: Floats, outer: Floats, inner: Floats) -> Floats:
        jacobian = jacobian * outer.take(self._columns)
        return self.pattern.sum(jacobian.take(self._entry) * inner.take(self._factor))


class Congruence:
    """MᵀHM, where H has entries at `rows` and `columns`. Only lower triangles are stored."""

    def __init__(self, rows: Ints, columns: Ints, chain: RowPattern, size: int) -> None:
        self._count = len(rows)
        entry, left = entries_of_rows(chain.starts, rows)
        which, right = entries_of_rows(chain.starts, columns[entry])
        entry, left = entry[which], left[which]
        # An entry off the diagonal stands for its mirror image too.
        twice = chain.columns[left] == chain.columns[right]
        copies = np.where((rows == columns)[entry], left >= right, 1 + twice)
        self._entry, self._left, self._right = (a.repeat(copies) for a in (entry, left, right))
        ends = chain.columns[self._left], chain.columns[self._right]
        self.pattern = Pattern(np.maximum(*ends), np.minimum(*ends), size)

    def __call__(self, hessian: Floats, matrix: Floats) -> Floats:
        products = hessian.take(self._entry)
        products *= matrix.take(self._left)
        products *= matrix.take(self._right)
        return self.pattern.sum(products)

    def at(self, matrix: Floats) -> csr_array:
        """The linear map from the entries of H, for an M that never changes."""
        factors = matrix.take(self._left) * matrix.take(self._right)
        shape = len(self.pattern.rows), self._count
        return csr_array((factors, (self.pattern.slots, self._entry)), shape)


class LayeredCallbacks:
    """`Callbacks` for a program with layers."""

    def __init__(self, program: Program) -> None:
        self._layers, size, width = program.layers, program.size, program.width
        self._size, self._top = size, Callbacks(program, width)
        self._arguments = [Derivatives(layer.arguments, layer.begin) for layer in self._layers]
        chain, self._products = RowPattern(np.arange(size + 1), np.arange(size)), []
        for layer, own in zip(self._layers, self._arguments, strict=True):
            self._products.append(product := _Product(own.rows, own.columns, chain, size))
            counts = np.bincount(product.pattern.rows, minlength=len(layer.arguments))
            starts = np.append(chain.starts, chain.starts[-1] + counts.cumsum())
            chain = RowPattern(starts, np.append(chain.columns, product.pattern.columns))
        self._jacobian = _Product(*self._top.jacobianstructure(), chain, size)

        rows, columns = self._top.hessianstructure()
        self._rows = np.concatenate([rows, *(own.curvature_rows for own in self._arguments)])
        self._columns = np.concatenate(
            [columns, *(own.curvature_columns for own in self._arguments)]
        )
        # A function's own curvature joins the diagonal first, so each ∇q∇qᵀ is formed once.
        exponents = np.concatenate([layer.exponents for layer in self._layers])
        self._curved = curved = size + np.flatnonzero(exponents != 1)
        self._joined = Pattern(
            np.append(self._rows, curved), np.append(self._columns, curved), width
        )
        self._hessian = Congruence(self._joined.rows, self._joined.columns, chain, size)
        self._latest: tuple[Floats, Floats, _Slopes | None] = (np.empty(0), np.empty(0), None)

    def _extended(self, v: Floats) -> Floats:
        """A solver asks for values and derivatives at one point in turn."""
        point, z, _ = self._latest
        if not np.array_equal(point, v):
            z = extended(v, self._layers)
            self._latest = v.copy(), z, None
        return z

    def _slopes(self, v: Floats) -> tuple[Floats, _Slopes]:
        z = self._extended(v)
        point, known, slopes = self._latest
        if known is z and slopes is not None:
            return z, slopes
        outer, curvature, inner, local = np.ones(len(z)), np.zeros(len(z)), np.ones(len(v)), []
        for layer, own, product in zip(self._layers, self._arguments, self._products, strict=True):
            outer[layer.columns], curvature[layer.columns] = layer.derivatives(z)
            local.append(own.jacobian(z[: layer.begin]))
            inner = np.append(inner, product(local[-1], outer, inner))
        slopes = _Slopes(outer, inner, curvature, local)
        if known is z:  # or another thread has moved on
            self._latest = point, z, slopes
        return z, slopes

    def _carried_back(self, gradient: Floats, slopes: _Slopes) -> Floats:
        """Add to each column's entry what it does by way of later ones."""
        for layer, own, local in zip(
            self._layers[::-1], self._arguments[::-1], slopes.local[::-1], strict=True
        ):
            pulls = (gradient[layer.columns] * slopes.outer[layer.columns]).take(own.rows)
            gradient[: layer.begin] += sums(own.columns, pulls * local, layer.begin)
        return gradient

    @np.errstate(all="ignore")
    def objective(self, v: Floats) -> float:
        return self._top.objective(self._extended(v))

    @np.errstate(all="ignore")
    def gradient(self, v: Floats) -> Floats:
        z, slopes = self._slopes(v)
        return self._carried_back(self._top.gradient(z), slopes)[: self._size]

    @np.errstate(all="ignore")
    def constraints(self, v: Floats) -> Floats:
        return self._top.constraints(self._extended(v))

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._jacobian.pattern.rows, self._jacobian.pattern.columns

    @np.errstate(all="ignore")
    def jacobian(self, v: Floats) -> Floats:
        z, slopes = self._slopes(v)
        return self._jacobian(self._top.jacobian(z), slopes.outer, slopes.inner)

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian.pattern.rows, self._hessian.pattern.columns

    @np.errstate(all="ignore")
    def hessian(self, v: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        z, slopes = self._slopes(v)
        top, (rows, columns), outer = self._top, self._top.jacobianstructure(), slopes.outer
        gradient = objective_factor * top.gradient(z)
        gradient += sums(columns, multipliers[rows] * top.jacobian(z), len(z))
        gradient = self._carried_back(gradient, slopes)
        parts = [top.hessian(z, multipliers, objective_factor)]
        for layer, own in zip(self._layers, self._arguments, strict=True):
            parts.append(own.curvature(gradient[layer.columns] * outer[layer.columns]))
        entries = np.concatenate(parts) * outer.take(self._rows) * outer.take(self._columns)
        joined = self._joined.sum(np.append(entries, (gradient * slopes.curvature)[self._curved]))
        return self._hessian(joined, slopes.inner)


def callbacks_of(program: Program) -> Callbacks | LayeredCallbacks:
    return LayeredCallbacks(program) if program.layers else Callbacks(program, program.size)
