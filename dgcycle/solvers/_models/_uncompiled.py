"""Solving a model that the compiler cannot take, just as it stands and without scaling."""

from dataclasses import replace
from typing import Any

import numpy as np

from dgcycle.errors import SolverError
from dgcycle.solvers._models._backends import Backend
from dgcycle.solvers._models._reading import Reader
from dgcycle.solvers._models._source import Source
from dgcycle.solvers._protocols import Attempt, LocalSolution, Problem, StartPoint


class UncompiledModel:
    """Each start works on its own copy of the model, so the user's is left untouched."""

    def __init__(self, problem: Problem, source: Source, backend: Backend) -> None:
        self._reader = Reader.of(problem, source)
        self._source, self._backend = source, backend

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        import pyomo.environ as pyo

        model = self._source.model.clone()
        for name, array in self._reader.initial_values(start.x, start.y).items():
            if getattr(variable := model.component(name), "ctype", None) is pyo.Var:
                for index, entry in variable.items():
                    if not entry.fixed:
                        value = np.asarray(array)[() if index is None else index]
                        entry.set_value(float(value), skip_validation=True)
        answer = self._backend.solve_model(model, attempt.deadline)
        if answer.point is None:
            raise SolverError(f"{self._backend.name} found no point: {answer.message}")
        goal = next(model.component_data_objects(pyo.Objective, active=True), None)
        objective = 0.0 if goal is None else float(pyo.value(goal))
        is_global = self._backend.is_global
        return self._reader.solution(
            replace(self._source, model=model).current_values(),
            attempt.deadline,
            objective=objective,
            violation=max(
                map(_violation, model.component_data_objects(pyo.Constraint, active=True)),
                default=(0.0, ""),
            ),
            merit=objective if goal is None or goal.is_minimizing() else -objective,
            message=answer.message,
            bound=answer.bound if is_global else None,
            proven=is_global and answer.optimal,
        )


def _violation(constraint: Any) -> tuple[float, str]:
    # Solvers hold constraints to about 1e-6, in absolute terms for small ones.
    size = 10 * max(1.0, abs(constraint.lb or 0.0), abs(constraint.ub or 0.0))
    return -constraint.slack() / size, constraint.parent_component().name
