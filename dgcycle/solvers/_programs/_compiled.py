"""A compiled model bound to a problem, and the shifts that change nothing in it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dgcycle._optimize._budget import Deadline
from dgcycle._util._support import Floats, Ints
from dgcycle.formulations import EulerianFormulation
from dgcycle.graph._arrays import component_of
from dgcycle.solvers._programs._extraction import FEASIBILITY, Reader
from dgcycle.solvers._programs._program import Program, matched
from dgcycle.solvers._programs._quadratics import ROUNDING, Quadratics
from dgcycle.solvers._programs._source import Source
from dgcycle.solvers._protocols import LocalSolution, Problem, StartPoint

_POINTS = ("x", "x_middle")


@dataclass(frozen=True)
class Translations:
    """Groups of columns to which any one number can be added."""

    pins: Ints
    """One column of each group. Holding it still excludes no fit."""
    columns: Ints
    leaders: Ints
    """The pin of the group of each of `columns`."""

    @classmethod
    def of(cls, program: Program, *, has_centroid: bool) -> Translations:
        """The rows that hold the centroid stop only one group on each axis."""
        rows = program.constraints.get("centroid") if has_centroid else None
        centroid = np.empty(0) if rows is None else rows.places
        axis = np.full(program.width, -1)
        for name in _POINTS:
            if (points := program.variables.get(name)) and points.indices is not None:
                axis[points.places] = points.indices[:, -1]
        others = program.rows.only(~np.isin(np.arange(len(program.rows)), centroid))
        held = program.integer | np.isfinite(program.lower) | np.isfinite(program.upper)
        held |= axis[: program.size] < 0
        links = []
        arguments = (layer.arguments for layer in program.layers)
        for functions in (program.plain, program.squares, others, *arguments):
            pairs, resisting = _couplings(functions, axis)
            links.append(pairs)
            held[resisting] = True
        group = component_of(program.size, np.concatenate(links))
        columns = np.flatnonzero(~np.isin(group, group[held]))
        _, first, which = np.unique(group[columns], return_index=True, return_inverse=True)
        pins = columns[first]
        if len(centroid):  # no group can move alone, and one must be left to make up for the rest
            spared = np.unique(axis[pins], return_index=True)[1]
            return cls(np.delete(pins, spared), columns[:0], columns[:0])
        return cls(pins, columns, pins[which])

    def shift(self, v: Floats) -> Floats:
        """What to take from `v` to bring each group to the origin."""
        shift = np.zeros_like(v)
        shift[self.columns] = v[self.leaders]
        return shift

    def pinned(self, program: Program, v: Floats) -> Program:
        """The program with each group held where it is in `v`."""
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[self.pins] = upper[self.pins] = v[self.pins]
        return replace(program, lower=lower, upper=upper)


def _couplings(functions: Quadratics, axis: Ints) -> tuple[Ints, Ints]:
    """Pairs of columns that must move together, and columns that change a function even then."""
    curved = functions.second >= 0
    moved = functions.columns
    is_point = axis[moved] >= 0
    row, cofactor, slope = (
        np.append(every, extra[curved])[is_point]
        for every, extra in (
            (functions.row, functions.row),
            (functions.second, functions.first),
            (functions.coefficient, functions.coefficient),
        )
    )
    moved = moved[is_point]
    # A function stays the same if, along each axis, the slopes that share a cofactor cancel.
    keys = (row * np.int64(len(axis) + 1) + cofactor + 1) * (axis.max(initial=0) + 1) + axis[moved]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    remainder, size = np.bincount(which, slope), np.bincount(which, np.abs(slope))
    pairs = np.column_stack([moved, moved[first][which]])
    return pairs, moved[first][np.abs(remainder) > ROUNDING * size]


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
