"""Solving a model that the compiler cannot take, just as it stands and without scaling."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dgcycle.errors import SolverError, UnsupportedModelError
from dgcycle.solvers._models._backends import Backend
from dgcycle.solvers._models._extraction import Reader, unsettled
from dgcycle.solvers._models._source import Source
from dgcycle.solvers._models._translations import Translations
from dgcycle.solvers._protocols import Attempt, LocalSolution, Problem, StartPoint


class UncompiledModel:
    """Each start works on its own copy of the model, so the user's is left untouched."""

    def __init__(self, problem: Problem, source: Source, backend: Backend) -> None:
        self._reader = Reader.of(problem, source)
        self._source, self._backend = source, backend
        self._pins = _pins(source)

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        import pyomo.environ as pyo

        model = self._source.model.clone()
        for name, array in self._reader.initial_values(start.x, start.y).items():
            if getattr(variable := model.component(name), "ctype", None) is pyo.Var:
                for index, entry in variable.items():
                    if not entry.fixed:
                        value = np.asarray(array)[() if index is None else index]
                        entry.set_value(float(value), skip_validation=True)
        for index in self._pins:
            model.x[index].fix()
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        answer = self._backend.solve_model(model, attempt.deadline)
        if answer.point is None:
            raise SolverError(f"{self._backend.name} found no point: {answer.message}")
        goal = next(model.component_data_objects(pyo.Objective, active=True), None)
        objective = 0.0 if goal is None else float(pyo.value(goal))
        is_global = self._backend.is_global
        solution = self._reader.solution(
            replace(self._source, model=model).current_values(),
            attempt.deadline,
            objective=objective,
            violation=max(map(_violation, constraints), default=(0.0, "")),
            merit=objective if goal is None or goal.is_minimizing() else -objective,
            message=answer.message,
            bound=answer.bound if is_global else None,
            proven=is_global and answer.optimal,
        )
        is_doubtful = solution.proven and self._reader.misses_unseen(solution.x)
        return unsettled(solution) if is_doubtful else solution


def _pins(source: Source) -> list[tuple[int, ...]]:
    """Entries of x to hold still. What changes no quadratic part of a model changes nothing."""
    import pyomo.environ as pyo
    from pyomo.common.modeling import unique_component_name

    model = source.model.clone()
    stated = list(model.component_data_objects((pyo.Constraint, pyo.Objective), active=True))
    model.add_component(unique_component_name(model, "parts"), parts := pyo.ConstraintList())
    for each in stated:
        if not (source.has_centroid and each.parent_component().name == "centroid"):
            each.deactivate()
            for part in _quadratic_parts(each.expr):
                parts.add(part == 0)
    try:
        program = replace(source, model=model).compiled()
    except UnsupportedModelError:  # it has other kinds of constraint, which may hold any point
        return []
    if (x := program.variables.get("x")) is None or x.indices is None:
        return []
    pins = Translations.of(program, has_centroid=source.has_centroid).pins
    return list(map(tuple, x.indices[np.isin(x.places, pins)].tolist()))


def _quadratic_parts(node: Any) -> Iterator[Any]:
    from pyomo.core.expr import is_fixed

    if is_fixed(node):
        return
    if node.is_numeric_type() and node.polynomial_degree() in (1, 2):
        yield node
    else:
        for argument in node.args:
            yield from _quadratic_parts(argument)


def _violation(constraint: Any) -> tuple[float, str]:
    # Solvers hold constraints to about 1e-6, in absolute terms for small ones.
    sides = ((constraint.lslack(), constraint.lb), (constraint.uslack(), constraint.ub))
    worst = max(-slack / (10 * max(1.0, abs(limit or 0.0))) for slack, limit in sides)
    return worst, constraint.parent_component().name
