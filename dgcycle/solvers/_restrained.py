"""Least squares with restraints: the problem, and the descent that suits it."""

from __future__ import annotations

from collections.abc import Sequence

from dgcycle._optimize._budget import Budget
from dgcycle._optimize._descent import descend
from dgcycle._optimize._lbfgs import Lbfgs
from dgcycle._optimize._linear_systems import Solve
from dgcycle._optimize._problem import LeastSquares, Point
from dgcycle._terms._separation import Separations
from dgcycle._terms._term import Term
from dgcycle._util._support import Floats
from dgcycle.errors import InputError
from dgcycle.solvers._protocols import Problem

_NEWTON_UP_TO = 300  # unknowns; contacts fill the normal matrix, so more cost too much
_NEWTON_ROWS = 2e6  # entries in the blocks of that matrix; a sum over many pairs has a wide one
_PRECISION, _STEPS = 1e-4, 100
_FINE_PRECISION = 1e-7
# A cost that falls by this factor in so many steps may be on its way to zero, and gets more.
_VANISHING, _MOST_ROUNDS = 1.5, 40


class RestrainedProblem(LeastSquares):
    """Another problem's terms and some more, whose rows may change with the point."""

    def __init__(self, problem: LeastSquares, terms: Sequence[Term]) -> None:
        super().__init__(
            [*problem.terms, *terms],
            problem.free,
            loss=problem.loss,
            parameters=problem.parameters,
            sparsity=problem.sparsity,  # most restraints are slack, so the edges set the metric
        )

    def normal_solver(self, point: Point, damping: Floats) -> Solve | None:
        if not any(isinstance(term, Separations) for term in self.terms):
            return super().normal_solver(point, damping)
        terms = [
            term.fixed_at(point.x) if isinstance(term, Separations) else term for term in self.terms
        ]
        fixed = LeastSquares(
            terms, self.free, loss=self.loss, parameters=self.parameters, sparsity=self.sparsity
        )
        return fixed.normal_solver(fixed.evaluate(point.unknowns), damping)


def check_restrained_fit(problem: Problem, objective: str) -> None:
    if problem.instance.restraints and (problem.loss != "squared" or objective != "stress"):
        what = f"{objective} objective" if problem.loss == "squared" else f"{problem.loss} loss"
        kinds = problem.instance._restraint_kinds
        raise InputError(f"the {what} cannot be used with restraints ({kinds})")


def restrained_descent(problem: LeastSquares, point: Point, budget: Budget) -> Point:
    blocks = sum(term.vertices.size * term.vertices.shape[1] for term in problem.terms)
    if problem.free.size <= _NEWTON_UP_TO and blocks * problem.dim**2 <= _NEWTON_ROWS:
        return descend(problem, point, budget, precision=_FINE_PRECISION)
    lbfgs = Lbfgs(problem, point, budget, _PRECISION, budget.goal)
    point = lbfgs.run(_STEPS)
    for _ in range(_MOST_ROUNDS):
        before, point = point.value, lbfgs.run(_STEPS)
        if lbfgs.done or point.value * _VANISHING > before:
            break
    return point
