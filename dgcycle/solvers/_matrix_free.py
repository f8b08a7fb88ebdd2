"""The local solver of the default strategy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgcycle import metrics
from dgcycle._geometry import edge_lengths
from dgcycle._support import Floats, one_of
from dgcycle._terms._losses import Loss
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._least_squares._descent import Descent
from dgcycle.solvers._least_squares._robust_fit import fit
from dgcycle.solvers._protocols import Attempt, LocalSolution, PreparedSolver, Problem, StartPoint
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers._stream import Measured


@dataclass(frozen=True, kw_only=True)
class MatrixFree:
    """Solve the cycle formulation without building a model or a cycle basis.

    The edge vectors that close every cycle are exactly y = Bx, so each step is taken in y and
    projected back by one solve with the graph's Laplacian.

    Parameters
    ----------
    objective : {"stress", "quartic"}
        ``"stress"`` sums the weighted loss of the distance errors. ``"quartic"`` sums the squared
        errors of the squared distances, as the paper's models do.
    """

    objective: str = "stress"

    def __post_init__(self) -> None:
        one_of("objective", self.objective, ("stress", "quartic"))

    def prepare(self, problem: Problem, formulation: Any) -> PreparedSolver:
        """Bind the solver to a problem."""
        if formulation is not None:
            raise InputError("MatrixFree solves no Pyomo model: use Ipopt, or give no formulation")
        if self.objective == "quartic" and (problem.loss != "squared" or problem.fit_offset):
            raise InputError("the quartic objective takes neither a robust loss nor an offset")
        return _Solver(problem, self.objective == "quartic")


@dataclass(frozen=True)
class _Solver:
    problem: Problem
    quartic: bool

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        problem, instance = self.problem, self.problem.instance
        scaled = Scaled(problem, attempt)
        if self.quartic:
            return self._solve_quartic(scaled, scaled.inward(start.x))
        x = np.array(start.x, dtype=float)
        x[instance.anchor_indices] = instance.anchor_positions
        offset, noise = (start.offset or 0.0) * problem.fit_offset, 1.0
        residuals = metrics.residuals(instance, x, offset=offset)
        done = attempt.deadline.expired or np.abs(residuals).max(initial=0.0) <= problem.tolerance
        if instance.m and not (done and problem.loss == "squared"):
            found = fit(
                scaled.network,
                scaled.inward(x),
                scaled.budget,
                loss=problem.loss,
                offset=offset / scaled.unit if problem.fit_offset else None,
                precision=_precision(instance),
                thorough=True,
            )
            x, offset = scaled.outward(found.x), found.offset * scaled.unit
            noise = found.loss.noise * scaled.unit * math.sqrt(scaled.unit_weight)
            residuals = metrics.residuals(instance, x, offset=offset)
        loss = Loss(problem.loss, noise)
        objective = float(loss.costs(residuals, instance.weights)[0].sum())
        return Measured(
            x=x,
            residuals=residuals,
            objective=objective,
            merit=_comparable(objective, loss, instance.m) if loss.robust else None,
            noise=noise if loss.robust else None,
            offset=offset if problem.fit_offset else None,
            **_spent(scaled.budget),
        )

    def _solve_quartic(self, scaled: Scaled, x: Floats) -> LocalSolution:
        instance = self.problem.instance
        descent = Descent(scaled.network, scaled.budget, quartic=True)
        x = scaled.outward(descent.minimise(x, precision=1e-12).x)
        lengths = edge_lengths(x, instance.edges)
        errors = lengths**2 - np.clip(lengths, instance.lower, instance.upper) ** 2
        objective = float(instance.weights @ errors**2)
        return LocalSolution(x=x, objective=objective, **_spent(scaled.budget))


def _precision(instance: Instance) -> float:
    """The last digits are cheap on small graphs, but never at the kinks that intervals make."""
    if instance.has_intervals or instance.m > 300_000:
        return 1e-4
    return 1e-9 if instance.m < 5000 else 1e-6


def _spent(budget: Budget) -> dict[str, Any]:
    return {"iterations": budget.iterations, "work": budget.work}


def _comparable(objective: float, loss: Loss, m: int) -> float:
    """Each start finds its own scale, so robust objectives do not compare. These means do."""
    mean_cost = objective / max(m, 1)
    if loss.name == "cauchy":  # the geometric mean of √(scale² + r²)
        return loss.scale * math.exp(mean_cost / loss.scale**2 / 2)
    return (mean_cost / loss.scale + loss.scale) / 2  # the mean of |r|, rounded off near 0
