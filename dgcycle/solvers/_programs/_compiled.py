"""The Pyomo model behind a formulation, compiled for a problem, and what its variables say."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from dgcycle import metrics
from dgcycle._model._datum import origin_of
from dgcycle._model._unknowns import Calibration, Corrections, offset_owners
from dgcycle._optimize._budget import Deadline
from dgcycle._util._arguments import as_numbers
from dgcycle._util._geometry import edge_lengths, excess, into_frame
from dgcycle._util._support import Floats, Ints
from dgcycle._util._wording import figure
from dgcycle.errors import InputError
from dgcycle.formulations import (
    CycleFormulation,
    EdgeFormulation,
    EulerianFormulation,
    Formulation,
    PushPullFormulation,
)
from dgcycle.formulations._base import other_terms
from dgcycle.formulations._errors import corrections_of, fitted_readings, with_corrections
from dgcycle.graph._arrays import component_of
from dgcycle.instance import Instance
from dgcycle.recovery import recover_with_report
from dgcycle.solvers._programs._program import ROUNDING, Program, Quadratics, matched
from dgcycle.solvers._protocols import BROKEN, FullSolution, LocalSolution, Problem, StartPoint

_PUBLISHED = (CycleFormulation, EdgeFormulation, EulerianFormulation, PushPullFormulation)
_DEFINING = (
    "n",
    "dim",
    "edges",
    "lower",
    "upper",
    "weights",
    "anchor_indices",
    "anchor_positions",
    "restraints",
    "observations",
)

# The largest violation, relative to a constraint's own terms, at which it still holds.
FEASIBILITY = 1e-6
# Branch-and-bound holds a squared error to about 1e-8, so it cannot see a scaled error below this.
_RESOLUTION = 1e-4

_POINTS = ("x", "x_middle")


@dataclass(frozen=True)
class Source:
    """A Pyomo model of an instance, and the builder that made it, if any did."""

    instance: Instance
    model: Any
    builder: Formulation | None
    prebuilt: bool
    kinks: bool = False  # whether its solver takes abs

    @classmethod
    def of(cls, problem: Problem, formulation: Any) -> Source:
        if problem.loss != "squared":
            raise InputError(
                f"a Pyomo formulation has its own objective, and cannot take the {problem.loss} "
                "loss, whose scale follows the fit: leave out the formulation to use the default "
                "strategy, which can"
            )
        instance = with_corrections(problem.instance, problem._model.calibration.corrections)
        if is_pyomo_model(formulation):
            source = cls(instance, formulation, _builder_of(formulation, instance), prebuilt=True)
        elif hasattr(formulation, "build") and not isinstance(formulation, type):
            model = formulation.build(instance)
            # Any other object that builds may have changed a model of ours after it was made.
            changed = type(formulation) not in _PUBLISHED
            source = cls(instance, model, _builder_of(model, instance), prebuilt=changed)
        else:
            raise InputError(
                "this local solver needs a formulation, such as CycleFormulation() or "
                f"by_name('cycle'), or a built Pyomo model; got {formulation!r}"
            )
        if source.prebuilt:
            source.check_shapes()
            if not (source._shapes() or _makes_points(source.builder)):
                raise InputError(
                    "the model needs a variable x[i, k] or y[e, k] to read points from, or else a "
                    "Formulation whose to_points says how its solution becomes points"
                )
        if source.builder is None and (terms := other_terms(instance)):
            raise InputError(
                f"a model that no builder of dgcycle made cannot take {terms}: build it with "
                "one, and then change it"
            )
        return source

    @property
    def has_centroid(self) -> bool:
        """Whether the model has a `centroid` of ours, and not a user's row of that name."""
        return type(self.builder) in _PUBLISHED and "centroid" in self.model._origin.components

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.instance, corrections_of(self.instance))

    def compiled(self) -> Program:
        from dgcycle.solvers._programs._compiler import compile_model

        calibration = self.calibration
        # Clocks, like national grids, have many digits before those that matter.
        offsets = np.zeros(self.instance.n)
        offsets[calibration.owners] = calibration.bases[: len(calibration.owners)]
        origins = {"offset": offsets if len(calibration.owners) else calibration.bases}
        centre = np.broadcast_to(origin_of(self.instance), self.instance.dim)
        program = compile_model(
            self.model, centre, origins if len(calibration.bases) else {}, kinks=self.kinks
        )
        units = {"scale": calibration.unit / calibration.length} if calibration.fit_scale else {}
        return program.scaled(calibration.length, units)

    def is_published(self, program: Program) -> bool:
        """Whether the model is one of ours, untouched: a realization is then an optimum."""
        if self.builder is None or type(self.builder) not in _PUBLISHED:
            return False
        if not self.prebuilt:
            return True
        if self.model.nconstraints() != self.model._origin.constraints:
            return False
        fresh = Source(self.instance, self.builder.build(self.instance), self.builder, False)
        return program.same_as(fresh.compiled())

    def current_values(self) -> dict[str, Floats]:
        """The model's x, y, offsets and scale as they stand, with NaN where there is no value."""
        values: dict[str, Floats] = {}
        shapes: dict[str, tuple[int, ...]] = {**self._shapes()}
        if (unknowns := corrections_of(self.instance)).fit_offset or unknowns.offset_per:
            shapes["offset"] = (self.instance.n,) if unknowns.offset_per else ()
        if unknowns.fit_scale:
            shapes["scale"] = ()
        for name, shape in shapes.items():
            values[name] = np.full(shape, np.nan)
            for index, entry in self.model.component(name).items():
                values[name][index] = np.nan if entry.value is None else entry.value
        return values

    def _shapes(self) -> dict[str, tuple[int, int]]:
        import pyomo.environ as pyo

        counts = {"x": self.instance.n, "y": self.instance.m}
        return {
            name: (count, self.instance.dim)
            for name, count in counts.items()
            if getattr(self.model.component(name), "ctype", None) is pyo.Var
        }

    def check_shapes(self) -> None:
        for name, (count, dim) in self._shapes().items():
            if set(self.model.component(name)) != set(product(range(count), range(dim))):
                raise InputError(
                    f"the model's {name} must be indexed by 0 to {count - 1} and 0 to {dim - 1} "
                    "for this instance. A variable with another meaning needs another name"
                )


def is_pyomo_model(formulation: Any) -> bool:
    return hasattr(formulation, "component_data_objects")


def solution_set_on(model: Any, instance: Instance) -> LocalSolution:
    """What another solver has loaded into a built model. Only its points are judged."""
    from dgcycle.solvers._programs._compiler import variable_values

    problem = Problem(instance=instance, tolerance=instance.default_tolerance)
    source = Source.of(problem, model)
    reader, values = Reader.of(problem, source), source.current_values()
    name = "x" if "x" in values else "y"
    if not reader.makes_points and len(missing := np.argwhere(np.isnan(values[name]))):
        raise InputError(
            f"the model's {name}{missing[0].tolist()} has no value: solve the model, or load a "
            "solution into it"
        )
    return reader.solution(
        values, variable_values(model), Deadline(), objective=0, violation=(0, "")
    )


def points_set_on(model: Any, instance: Instance) -> tuple[Floats | None, Floats | None]:
    """The values of a built model's x and y, with NaN for any that it lacks.

    Either is None if no entry that is free has a value, and so if the model has no such variable.
    """
    source = Source(instance, model, None, prebuilt=True)
    source.check_shapes()
    values = source.current_values()
    for name in list(values):
        if all(entry.fixed or entry.value is None for entry in model.component(name).values()):
            del values[name]
    return values.get("x"), values.get("y")


def _makes_points(builder: Formulation | None) -> bool:
    return builder is not None and type(builder).to_points is not Formulation.to_points


def _builder_of(model: Any, instance: Instance) -> Formulation | None:
    if (origin := getattr(model, "_origin", None)) is None:
        return None
    for (field, ours), theirs in zip(
        _definition(origin.instance).items(), _definition(instance).values(), strict=True
    ):
        if not (ours == theirs if isinstance(ours, tuple) else np.array_equal(ours, theirs)):
            raise InputError(
                f"the model was built for another instance, {origin.instance!r}, which differs "
                f"from this one in `{field}`: build it from the instance that you solve. For "
                "options of `solve` that change the model, pass a builder in its place"
            )
    return origin.formulation


def _definition(instance: Instance) -> dict[str, Any]:
    known = instance._placement.known
    return {field: getattr(instance, field) for field in _DEFINING} | {
        "known coordinates or box": instance._limits,
        "soft_anchors": tuple(np.asarray(part).tobytes() for part in known or ()),
        **{option: (value,) for option, value in corrections_of(instance)._asdict().items()},
    }


def unsettled(solution: LocalSolution) -> LocalSolution:
    """Take back a global solver's claim that no fit is better."""
    note = "The errors are too small for the solver to resolve, so a realization may still exist."
    return replace(solution, proven=False, _ends="", notes=(*solution.notes, note))


def unfinished(solution: LocalSolution, why: str) -> LocalSolution:
    """Say first why the solver's point is no optimum."""
    return replace(solution, _fault="; ".join(filter(None, [why, solution._fault])))


@dataclass(frozen=True)
class Reader:
    """Translates between coordinates and named arrays of variable values."""

    problem: Problem
    builder: Formulation | None
    components: frozenset[str]
    """The names that the builder defined. A user may have given any other a new meaning."""
    unit: float
    """A typical length, as the readings measure it."""

    @classmethod
    def of(cls, problem: Problem, source: Source) -> Reader:
        defined = frozenset() if source.builder is None else source.model._origin.components
        problem = replace(problem, instance=source.instance)
        return cls(problem, source.builder, defined, source.calibration.unit)

    @property
    def unknowns(self) -> Corrections:
        return corrections_of(self.problem.instance)

    @property
    def norm(self) -> str:
        return getattr(self.builder, "norm", "l2")

    @property
    def makes_points(self) -> bool:
        return _makes_points(self.builder)

    def errors(self, x: Floats) -> Floats:
        """Those of the edges, with the best offsets and scale, and then those of other terms."""
        instance = self.problem.instance
        readings = fitted_readings(instance, edge_lengths(x, instance.edges, self.norm))[0]
        errors = [
            excess(readings, instance.lower, instance.upper),
            self.problem._model.restraint_errors(x)[0],
        ]
        if (known := instance._placement.known) is not None:
            errors.append((x[known.vertices] - known.positions)[known.sigmas > 0])
        return np.abs(np.concatenate(errors))

    def realizes(self, x: Floats) -> bool:
        return bool(self.errors(x).max(initial=0.0) <= self.problem.tolerance)

    def misses_unseen(self, x: Floats) -> bool:
        """Whether `x` misses the tolerance by too little to show in the squared lengths."""
        instance = self.problem.instance
        errors = self.errors(x)[: instance.m]
        lengths = self.unit if self.unknowns else instance.lower
        in_squares = (errors * (2 * lengths + errors)).max(initial=0.0)
        return not self.realizes(x) and in_squares < _RESOLUTION * self.unit**2

    def initial_values(self, x: Floats, y: Floats | None = None) -> dict[str, Floats]:
        instance = self.problem.instance
        x = np.clip(x, *instance._limits)
        if y is None:
            y = x[instance.edges[:, 0]] - x[instance.edges[:, 1]]
        own = {} if self.builder is None else self.builder.initial_values(instance, x, y)
        return {"x": x, "y": y} | {name: own[name] for name in own.keys() & self.components}

    def solution(
        self,
        values: dict[str, Floats],
        variables: dict[str, Any],
        deadline: Deadline,
        *,
        objective: float,
        violation: tuple[float, str],
        **fields: Any,
    ) -> LocalSolution:
        """Read the points from `values`, and note whatever is wrong with them."""
        instance = self.problem.instance
        x, y = values.get("x"), values.get("y")
        notes = []
        if self.makes_points:
            x = self._own_points(variables)
        elif x is None:
            assert y is not None
            # Even past the deadline there must be points: they then follow a spanning tree.
            recovery = recover_with_report(instance, y, time_limit=min(deadline.remaining, 1e9))
            x = recovery.x
            if np.abs(recovery.mismatch).max(initial=0.0) > self.problem.tolerance:
                verdict = "" if self.realizes(x) else ", so it gives no realization"
                notes.append(
                    f"The model's y does not sum to zero round every cycle{verdict}. x is the "
                    f"nearest set of points, and misses y by {figure(recovery.inconsistency)} "
                    "in all."
                )
        if not (feasible := violation[0] <= FEASIBILITY):
            fields["_fault"] = f"{BROKEN}: {violation[1]!r} is the furthest from holding"
        kind: Any = LocalSolution
        if self.unknowns:
            kind, fields = FullSolution, fields | self._calibration(x, values)
        return kind(
            x=x,
            y=y,
            variables=variables,
            objective=objective,
            feasible=feasible,
            norm=self.norm,
            notes=tuple(notes),
            **fields,
        )

    def _own_points(self, variables: dict[str, Any]) -> Floats:
        """Such a model may know nothing of the anchors, so its points are moved onto them."""
        instance, builder = self.problem.instance, self.builder
        assert builder is not None
        try:
            points = builder.to_points(instance, variables)
        except Exception as error:
            raise InputError(f"{builder.name}.to_points raised {error!r}") from error
        what = f"what {builder.name}.to_points returns"
        x = as_numbers(what, points, (instance.n, instance.dim))
        if not np.isfinite(x).all():
            raise InputError(f"{what} must be finite")
        return into_frame(x, instance.anchor_indices, instance.anchor_positions)

    def _calibration(self, x: Floats, values: dict[str, Floats]) -> dict[str, Any]:
        """The fields of a solution that has offsets or a scale."""
        instance, offset_per = self.problem.instance, self.unknowns.offset_per
        fields: dict[str, Any] = {"scale": float(values["scale"])} if "scale" in values else {}
        offset: Any = values.get("offset", 0.0)
        if offset_per:
            fields["offsets"] = offset
            offset = offset[offset_owners(instance, offset_per)].sum(axis=1)
        elif "offset" in values:
            fields["offset"] = offset = float(offset)
        scale = fields.get("scale", 1.0)
        return fields | {"residuals": metrics.residuals(instance, x, offset=offset, scale=scale)}


@dataclass(frozen=True)
class Translations:
    """Groups of columns to which any one number can be added."""

    pins: Ints
    """One column of each group. Holding it still excludes no fit."""
    columns: Ints
    leaders: Ints
    """The pin of the group of each of `columns`."""
    groups: int
    """How many there are, if nothing but a centroid holds any point; otherwise 0."""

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
        groups = len(pins) if len(columns) == (axis >= 0).sum() else 0
        if len(centroid):  # no group can move alone, and one must be left to make up for the rest
            spared = np.unique(axis[pins], return_index=True)[1]
            return cls(np.delete(pins, spared), columns[:0], columns[:0], groups)
        return cls(pins, columns, pins[which], groups)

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
        self.values = source.current_values()
        self.translations = Translations.of(self.program, has_centroid=source.has_centroid)
        self._movable = self._allowed_motion(source.instance)

    @property
    def ignores_starts(self) -> bool:
        if not self.reader.makes_points:
            return False
        instance = self.reader.problem.instance
        some_points = np.random.default_rng(0).random((instance.n, instance.dim))
        return not matched(self.program.variables, self.reader.initial_values(some_points))

    def _allowed_motion(self, instance: Instance) -> str:
        if self.published and self.reader.norm == "l2":
            return "rigidly"
        components = int(component_of(instance.n, instance.edges).max()) + 1
        slides = "x" not in self.values or self.translations.groups == components * instance.dim
        return "by shifts" * (slides and not self.reader.makes_points)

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

    def arrays(self, v: Floats) -> dict[str, Floats]:
        """The model's x, y, offsets and scale at a point of the program."""
        program = self.program
        own = program.origin + program.units * v
        values = {name: array.copy() for name, array in self.values.items()}
        for name, array in values.items():
            if (component := program.variables[name]).indices is not None:
                array[tuple(component.indices.T)] = own[component.places]
            elif len(component.places):
                array[()] = own[component.places[0]]
        return values

    def solution(self, v: Floats, deadline: Deadline) -> LocalSolution:
        """Read a point of the program."""
        program, values = self.program, self.arrays(v)
        own = program.origin + program.units * v
        variables = {name: each.filled(own) for name, each in program.variables.items()}
        v = v - self.translations.shift(v)
        merit = program.objective(v)
        objective = merit * program.objective_size
        merit *= abs(program.objective_size)
        solution = self.reader.solution(
            values,
            variables,
            deadline,
            objective=objective,
            violation=program.violation(v),
            merit=merit,
            _movable=self._movable,
        )
        if self.published and not solution.feasible and self.reader.realizes(solution.x):
            # Rounded data can put a realization a hair outside the bounds that it sets.
            return replace(solution, feasible=True, _fault="")
        return solution

    def best(
        self,
        start: StartPoint,
        end: Floats | None,
        deadline: Deadline,
        duals: Mapping[str, Any] | None = None,
    ) -> LocalSolution:
        """Where the solver ended, unless the start itself was better. The `duals` are the end's."""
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
        if not candidates or self._may_beat(begin, start, candidates[0]):
            candidates.append(self.solution(begin, deadline))
        best = min(candidates, key=self._rank)
        margin = FEASIBILITY * (abs(best.objective) + abs(self.program.objective_size))
        if duals is not None and abs(best.objective - candidates[0].objective) <= margin:
            best = replace(best, duals=duals)
        return self._with_relaxation_bound(best) if self.published and self.relaxed else best

    def _may_beat(self, begin: Floats, start: StartPoint, end: LocalSolution) -> bool:
        """To read a start's points takes time, and a formulation's own code may fail on them."""
        program, v = self.program, begin - self.translations.shift(begin)
        if self.published and self.reader.realizes(start.x):
            return True
        merit = program.objective(v) * abs(program.objective_size)
        is_lower = not end.feasible or end.merit is None or merit < end.merit
        if self.reader.makes_points:
            return is_lower and program.violation(v)[0] <= FEASIBILITY
        return is_lower

    def is_optimum(self, solution: LocalSolution) -> bool:
        """Whether nothing can be better, however the solver ended."""
        return self.published and solution.feasible and self.reader.realizes(solution.x)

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
