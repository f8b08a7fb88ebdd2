"""A program's values and exact derivatives, under the names that cyipopt calls."""

import numpy as np

from dgcycle._util._support import Floats, Ints
from dgcycle.solvers._models._program import Program
from dgcycle.solvers._models._quadratics import Derivatives, Pattern, sums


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
        self._latest: tuple[Floats, Floats] = (np.empty(0), np.empty(0))

    def _residuals(self, v: Floats) -> Floats:
        """IPOPT asks for the value, the gradient and the Hessian at one point in turn."""
        point, residuals = self._latest
        if not np.array_equal(point, v):
            self._latest = point, residuals = v.copy(), self._program.squares(v)
        return residuals

    def objective(self, v: Floats) -> float:
        return float(self._program.plain(v)[0] + self._program.weights @ self._residuals(v) ** 2)

    def gradient(self, v: Floats) -> Floats:
        squares = self._squares
        pulls = 2 * self._program.weights * self._residuals(v)
        gradient = sums(squares.columns, pulls[squares.rows] * squares.jacobian(v), self.size)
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
        slopes = self._squares.jacobian(v)
        entries = [
            (weights[self._squares.rows] * slopes).take(self._later) * slopes.take(self._earlier),
            self._plain.curvature(np.array([objective_factor])),
            self._squares.curvature(weights * self._residuals(v)),
            self._rows.curvature(multipliers),
        ]
        return self._hessian.sum(np.concatenate(entries))
