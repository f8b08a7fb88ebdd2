"""The local solver of the default strategy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from dgcycle import metrics
from dgcycle.solvers._protocols import Attempt, LocalSolution, PreparedSolver, Problem, StartPoint


class MatrixFree:
    """Minimise the squared distance errors."""

    def prepare(self, problem: Problem, formulation: Any) -> PreparedSolver:
        return _Descent(problem)


@dataclass
class _Descent:
    problem: Problem

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        instance = self.problem.instance
        fit = least_squares(
            lambda v: metrics.residuals(instance, v.reshape(start.x.shape)), np.ravel(start.x)
        )
        x = fit.x.reshape(start.x.shape)
        return LocalSolution(x=x, objective=metrics.stress(instance, x))
