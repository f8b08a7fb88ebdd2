"""What IPOPT and Newton's method share: from a start to a solution, with its duals."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import lsqr

from dgcycle._optimize._budget import Deadline
from dgcycle._util._support import Floats, Mask
from dgcycle.errors import DataWarning, SolverError, UnsupportedModelError
from dgcycle.solvers._programs._compiled import CompiledModel, unfinished
from dgcycle.solvers._programs._program import Program
from dgcycle.solvers._protocols import Attempt, LocalSolution, StartPoint

# Both are for the scaled model's gradient. Zero distances and tight intervals make flat minima,
# where the first is not enough, and a polish of a few steps follows.
TOLERANCE, POLISH_TOLERANCE, POLISH_STEPS = 1e-9, 1e-15, 50
_NEARLY_REALIZED = 1e-2  # of a typical length: the largest error that a polish may remove
_ONE_STEP_AWAY = 1e-4  # of a typical length: a constructed start may be just outside the tolerance
# IPOPT's own barrier and push from the bounds, and the least that a good start gets.
_MOST_BARRIER, _MOST_PUSH, LEAST_BARRIER = 0.1, 0.01, 1e-10
_DUAL_PRECISION = 1e-12
_IGNORES_STARTS = (
    "no start reaches this model, so every descent begins at the same values: it has neither x "
    "nor y, and its formulation's initial_values names none of its variables"
)


class Setting(NamedTuple):
    """How a descent begins and ends, given how good its start is."""

    barrier: float
    push: float  # how far inside its bounds a variable begins
    tolerance: float
    resting: bool  # the start is an optimum already, but for the data's rounding


class Run(NamedTuple):
    point: Floats
    iterations: int
    message: str
    trouble: str
    duals: Duals | None  # unless it was cut short


class PreparedDescent(ABC):
    """A compiled model, and a method that goes downhill on it."""

    def __init__(
        self, model: CompiledModel, name: str, *, polishes: bool, most_iterations: float = np.inf
    ) -> None:
        program, self._most_iterations = model.program, most_iterations
        for own, variable in program.variables.items():
            if program.integer[variable.places].any():
                raise UnsupportedModelError(
                    f"{name} cannot take the integer variable {own!r}: use PyomoSolver('highs') "
                    "for a linear model, or PyomoSolver('scip'). dgcycle's own such models choose "
                    "HiGHS if you name no solver"
                )
        if crossed := program.crossed_limits:
            raise SolverError(
                f"the model is infeasible: {crossed!r} has a lower limit above its upper"
            )
        if model.ignores_starts:
            warnings.warn(_IGNORES_STARTS, DataWarning, stacklevel=2)
        self._model, self._polishes = model, polishes and model.published and not model.relaxed

    @abstractmethod
    def _descend(self, start: StartPoint, deadline: Deadline, *, polish: bool) -> Run: ...

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        model, deadline = self._model, attempt.deadline
        if deadline.expired:
            return replace(model.best(start, None, deadline), message="no time was left")
        run = self._descend(start, deadline, polish=False)
        solution = model.best(start, run.point, deadline, run.duals)
        may_polish = self._polishes and run.iterations + POLISH_STEPS <= self._most_iterations
        if may_polish and self._is_nearly_realized(solution) and not deadline.expired:
            start = StartPoint(solution.x)
            polish = self._descend(start, deadline, polish=True)
            solution = model.best(start, polish.point, deadline, polish.duals or run.duals)
            run = run._replace(iterations=run.iterations + polish.iterations)
        if not model.is_optimum(solution):
            solution = unfinished(solution, run.trouble)
        return replace(solution, iterations=run.iterations, message=run.message)

    def _is_nearly_realized(self, solution: LocalSolution) -> bool:
        reader = self._model.reader
        worst = reader.errors(solution.x).max(initial=0.0)
        return reader.problem.tolerance < worst < _NEARLY_REALIZED * reader.unit

    def _setting(self, start: StartPoint, v: Floats) -> Setting:
        """A barrier as high as IPOPT's default would throw a good start away."""
        model, has_squares = self._model, len(self._model.program.squares) > 0
        errors = model.reader.errors(start.x) / model.reader.unit
        distance = max(float(errors.sum()) / max(len(errors), 1), model.program.violation(v)[0])
        barrier, push = np.clip(distance, LEAST_BARRIER, [_MOST_BARRIER, _MOST_PUSH]).tolist()
        worst = float(errors.max(initial=0.0))
        is_near = (worst < _ONE_STEP_AWAY and has_squares) or model.reader.realizes(start.x)
        if not (model.published and start.y is None and is_near):
            return Setting(barrier, push, TOLERANCE, resting=False)
        # To go on past the data's rounding takes many steps, and gives no better a realization.
        # Without squares the optimum is a vertex among those errors, and even further off.
        tolerance = max(TOLERANCE, worst * (0.1 if has_squares else 10))
        return Setting(LEAST_BARRIER, push, tolerance, resting=True)


def not_finite(program: Program, *points: Floats) -> str | None:
    """In words, what has no value or no slope at one of these points."""
    owner = next(filter(None, (program.undefined(v, derivatives=True) for v in points)), None)
    return owner and f"a function in {owner!r} has no value or no derivative at this start"


class Duals(Mapping[str, Any]):
    """What a unit more in each constraint's limit, or variable's bound, does to the objective.

    A solver has no multipliers for the linear rows that it `eliminated`. Those are found on first
    use, as the ones that cancel the `slopes` of the Lagrangian, but for what the bounds bear.
    """

    def __init__(
        self, program: Program, multipliers: Floats, eliminated: Mask, slopes: Floats, borne: Floats
    ) -> None:
        self._multipliers, self._eliminated, self._slopes = multipliers, eliminated, slopes
        self._borne, self._movable = borne, program.lower < program.upper
        self._matrix = program.rows.only(eliminated).linear_part(program.size).T
        self._row_factors = -program.objective_size / program.row_sizes
        bounded = np.isfinite(program.lower) | np.isfinite(program.upper)
        self._bound_factors = bounded * program.objective_size / program.units
        self._rows = program.constraints
        self._bounds = {
            k: each for k, each in program.variables.items() if bounded[each.places].any()
        }

    @cached_property
    def _found(self) -> dict[str, Any]:
        multipliers, slopes = self._multipliers.copy(), self._slopes
        if self._eliminated.any():
            limits = {"atol": _DUAL_PRECISION, "btol": _DUAL_PRECISION, "conlim": 0}
            rest = (self._borne - slopes)[self._movable]
            found = lsqr(self._matrix.tocsr()[self._movable], rest, **limits)[0]
            multipliers[self._eliminated], slopes = found, slopes + self._matrix @ found
        rows, bounds = multipliers * self._row_factors, slopes * self._bound_factors
        return {name: each.filled(rows) for name, each in self._rows.items()} | {
            name: each.filled(bounds, otherwise=np.nan) for name, each in self._bounds.items()
        }

    def __getitem__(self, name: str) -> Any:
        return self._found[name]

    def __iter__(self) -> Iterator[str]:
        return iter([*self._rows, *self._bounds])

    def __len__(self) -> int:
        return len(self._rows) + len(self._bounds)

    def __repr__(self) -> str:
        return repr(self._found)
