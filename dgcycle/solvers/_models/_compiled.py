"""A program together with its meaning: how starts go in, and how solutions come out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.formulations import EulerianFormulation
from dgcycle.solvers._models._extraction import FEASIBILITY, Reader
from dgcycle.solvers._models._program import matched
from dgcycle.solvers._models._source import Source
from dgcycle.solvers._models._translations import Translations
from dgcycle.solvers._protocols import Deadline, LocalSolution, Problem, StartPoint


class CompiledModel:
    """Everything that the starts share. It holds no Pyomo object, so it pickles cheaply."""

    def __init__(self, problem: Problem, source: Source) -> None:
        self.reader = Reader.of(problem, source)
        self.program = source.compiled()
        self.published = source.is_published(self.program)
        builder = source.builder
        self.relaxed = isinstance(builder, EulerianFormulation) and not builder.linked
        self._values = source.current_values()
        self.translations = Translations.of(self.program, has_centroid=source.has_centroid)

    def point(self, x: Floats, y: Floats | None = None) -> Floats:
        """Where a solver begins: whatever is free to slide is at the origin, for accuracy."""
        v = self._variables(x, y)
        return v - self.translations.shift(v)

    def _variables(self, x: Floats, y: Floats | None = None) -> Floats:
        program = self.program
        v = program.initial.copy()
        for places, values in matched(program.variables, self.reader.initial_values(x, y)):
            v[places] = (values - program.origin[places]) / program.units[places]
        return v

    def multipliers(self, x: Floats) -> Floats:
        """The multipliers of the program's rows, if `x` is a realization."""
        program = self.program
        multipliers = np.zeros(len(program.rows))
        for places, values in matched(program.constraints, self.reader.initial_values(x)):
            multipliers[places] = values
        return multipliers * program.row_sizes / abs(program.objective_size)

    def solution(self, v: Floats, deadline: Deadline) -> LocalSolution:
        """Read a point of the program."""
        program = self.program
        own = program.origin + program.units * v
        values = {name: array.copy() for name, array in self._values.items()}
        for name, array in values.items():
            if (component := program.variables[name]).indices is not None:
                array[tuple(component.indices.T)] = own[component.places]
            elif len(component.places):
                array[()] = own[component.places[0]]
        v = v - self.translations.shift(v)
        merit = program.objective(v)
        objective = merit * program.objective_size
        merit *= abs(program.objective_size)
        solution = self.reader.solution(
            values, deadline, objective=objective, violation=program.violation(v), merit=merit
        )
        if self.published and not solution.feasible and self.reader.realizes(solution.x):
            # Rounded data can put a realization a hair outside the bounds that it sets.
            return replace(solution, feasible=True, notes=())
        return solution

    def best(self, start: StartPoint, end: Floats | None, deadline: Deadline) -> LocalSolution:
        """Where the solver ended, unless the start itself was better."""
        candidates = []
        begin = self._variables(start.x)
        if end is not None and np.isfinite(end).all():
            candidates.append(self.solution(end + self.translations.shift(begin), deadline))
            if self.published and not self.relaxed and not self.reader.unknowns:
                # The other variables follow from x, so this is the objective that x deserves,
                # without what the solver's tolerances or an early stop left in the slacks.
                exact = self.solution(self._variables(candidates[0].x), deadline)
                if exact.feasible:
                    candidates = [exact]
        candidates.append(self.solution(begin, deadline))
        best = min(candidates, key=self._rank)
        return self._with_relaxation_bound(best) if self.published and self.relaxed else best

    def _rank(self, solution: LocalSolution) -> tuple[bool, bool, float | None]:
        missed = self.published and not self.reader.realizes(solution.x)
        return not solution.feasible, missed, solution.merit

    def _with_relaxation_bound(self, solution: LocalSolution) -> LocalSolution:
        if not solution.feasible:
            return solution
        scale = self.program.objective_size * max(self.reader.problem.instance.m, 1)
        if solution.objective <= FEASIBILITY * scale or self.reader.realizes(solution.x):
            return replace(solution, bound=0.0, proven=True)
        caveat = "The relaxation's value is a bound only if this local minimum is a global one."
        return replace(solution, bound=solution.objective, notes=(*solution.notes, caveat))
