"""Any solver that Pyomo knows, as a local solver."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dgcycle._optimize._budget import Deadline
from dgcycle._util._support import Floats
from dgcycle.errors import InputError, SolverError, UnsupportedModelError
from dgcycle.formulations._base import other_terms
from dgcycle.formulations._edge import WithinTolerance
from dgcycle.solvers._matrix_free import MatrixFree
from dgcycle.solvers._programs._backends import Answer, Backend, check_highs_options, pyomo_solver
from dgcycle.solvers._programs._compiled import (
    CompiledModel,
    Reader,
    Source,
    Translations,
    unfinished,
    unsettled,
)
from dgcycle.solvers._programs._local import Duals
from dgcycle.solvers._programs._program import Program
from dgcycle.solvers._protocols import Attempt, LocalSolution, PreparedSolver, Problem, StartPoint

_GLOBAL_SOLVERS = ("baron", "cbc", "couenne", "glpk", "gurobi", "highs", "maingo", "scip")
# Below this share of the scale, a solver's own rounding could pass for a proof.
_SMALLEST_TOLERANCE = 1e-6
# Once no realization can exist, the best fit is not worth an exhaustive search.
_NODES_AFTER_PROOF = 1_000
_GAP = 1e-3  # ten times what we ask of SCIP
_BOUNDS_MAY_CUT = (
    "The model's bounds may exclude a better fit to these distances: try bounds=False."
)


@dataclass(frozen=True)
class PyomoSolver:
    """Hand a model to any solver that Pyomo knows.

    A global solver also gives `Result.bound` and, for an unchanged formulation of the paper,
    proves when no realization lies within the tolerance.

    Parameters
    ----------
    name : str
        As for Pyomo's ``SolverFactory``. ``"highs"`` comes with dgcycle and takes the
        mixed-integer models. ``"scip"`` comes with the ``scip`` extra and takes them all.
    options : mapping, optional
        The solver's own options. They apply to the scaled model.
    is_global : bool, optional
        Whether the solver's optimum is a global one. By default that is assumed of BARON,
        CBC, Couenne, GLPK, Gurobi, HiGHS, MAiNGO and SCIP.

    Examples
    --------
    >>> from dgcycle import Instance, solve
    >>> from dgcycle.formulations import CycleFormulation
    >>> from dgcycle.solvers import Multistart
    >>> exact = Multistart(CycleFormulation(norm="l1"), PyomoSolver("highs"), init="random")
    >>> solve(Instance([[0, 1], [1, 2], [2, 0]], [2, 3, 4], dim=1), exact, seed=0).status
    'infeasible'
    """

    name: str
    _: KW_ONLY
    options: Mapping[str, Any] = field(default_factory=dict)
    is_global: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not isinstance(self.options, Mapping):
            raise InputError("PyomoSolver takes a solver's name, and a mapping of its options")

    def prepare(self, problem: Problem, formulation: Any) -> PreparedSolver:
        """Build the model if need be, and scale it."""
        pyomo_solver(self.name)
        known = any(name in self.name for name in _GLOBAL_SOLVERS)
        is_global = known if self.is_global is None else self.is_global
        backend = Backend(self.name, dict(self.options), is_global)
        source = replace(Source.of(problem, formulation), kinks="scip" in self.name)
        try:
            model = CompiledModel(problem, source)
        except UnsupportedModelError as error:
            if "highs" in self.name:
                raise _not_for_highs(str(error).partition(". ")[0]) from None
            return UncompiledModel(problem, source, backend, str(error).partition(". ")[0])
        if "highs" in self.name:
            check_highs_options(backend.options)
            _check_fits_highs(model.program)
        decision = None
        if model.published and is_global and not other_terms(source.instance):
            tolerance = max(problem.tolerance, _SMALLEST_TOLERANCE * problem.instance.scale)
            system = WithinTolerance(tolerance=tolerance, norm=model.reader.norm)
            decision = CompiledModel(problem, Source.of(problem, system))
        return _Prepared(model, decision, backend)


def _meets(objective: float, bound: float | None, unit: float) -> bool:
    """A solver also reports an optimum when it reaches a gap that its options allow."""
    return bound is None or math.isclose(objective, bound, rel_tol=_GAP, abs_tol=_GAP**2 * unit)


def _check_fits_highs(program: Program) -> None:
    if program.layers:
        raise _not_for_highs(f"{program.layers[0].owners[0]!r} is not linear")
    if len(program.squares) or not program.rows.is_linear:
        raise _not_for_highs("this one is not linear")
    if program.integer.any() and not program.plain.is_linear:
        raise _not_for_highs("this one has integer variables and a quadratic objective")


def _not_for_highs(cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"HiGHS takes linear models, such as CycleFormulation(norm='l1'); {cause}. "
        "Use PyomoSolver('scip'), or Ipopt() for a continuous model"
    )


class _Verdict(NamedTuple):
    impossible: bool = False
    witness: Floats | None = None


@dataclass(frozen=True)
class _Prepared:
    model: CompiledModel
    decision: CompiledModel | None
    backend: Backend

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        model, deadline = self.model, attempt.deadline
        verdict = None
        if self.decision is not None:
            if model.reader.realizes(start.x):
                return self._realized(start.x, deadline, "the start is already a realization")
            if model.program.is_linear:
                # Pruning on infeasibility is far quicker than pruning on a bound.
                verdict = self._decide(attempt, share=0.9)
                if verdict.witness is not None:
                    return self._realized(verdict.witness, deadline, "found a realization")
        answer = self._minimise(start, deadline, verdict)
        solution = self._solution(start, answer, deadline)
        if model.reader.realizes(solution.x):
            return solution
        if self.decision is None:
            has_squares = solution.proven and not model.program.is_linear
            is_doubtful = has_squares and model.reader.misses_unseen(solution.x)
            return unsettled(solution) if is_doubtful else solution
        verdict = verdict or self._decide(attempt, share=1.0)
        if verdict.witness is not None and not model.relaxed:
            return self._realized(verdict.witness, deadline, "found a realization")
        if not verdict.impossible:
            if model.relaxed or not solution.proven:
                return solution
            return (
                replace(solution, proven=False, _ends="")
                if deadline.expired
                else unsettled(solution)
            )
        problem = model.reader.problem
        norm = model.reader.norm if problem.instance.dim > 1 else "l2"
        proof = (
            f"branch-and-bound ({self.backend.name}) ruled out all points whose "
            f"{'' if norm == 'l2' else f'{norm} '}distances are within "
            f"{problem.instance._units().reading(problem.tolerance)} of the data"
        )
        if getattr(model.reader.builder, "bounds", False):
            solution = replace(solution, notes=(*solution.notes, _BOUNDS_MAY_CUT))
        ends = "time_limit" if "time" in answer.message.lower() else "no_improvement"
        return replace(solution, proof=proof, _ends=ends)

    def _minimise(self, start: StartPoint, deadline: Deadline, verdict: _Verdict | None) -> Answer:
        v = self.model.point(start.x, None if self.backend.is_global else start.y)
        share = 0.7 if self.decision is not None and verdict is None else 1.0
        limit = {"mip_max_nodes": _NODES_AFTER_PROOF} if verdict and verdict.impossible else {}
        program = self.model.translations.pinned(self.model.program, v)
        v = self._settled(program, v, deadline)
        answer = self.backend.solve(program, v, deadline, share=share, **limit)
        if answer.point is None and program.integer.any():
            return answer._replace(point=v)
        return answer

    def _settled(self, program: Program, v: Floats, deadline: Deadline) -> Floats:
        """The best point with the same integer values as `v`: one linear program."""
        if not (program.is_linear and program.integer.any()):
            return v
        point = self.backend.solve(program.with_integers_at(v), v, deadline).point
        return v if point is None else point

    def _solution(self, start: StartPoint, answer: Answer, deadline: Deadline) -> LocalSolution:
        program, duals = self.model.program, None
        if answer.duals is not None:
            rows, bounds = answer.duals
            duals = Duals(program, -rows, np.zeros(len(rows), dtype=bool), bounds, bounds)
        solution = self.model.best(start, answer.point, deadline, duals)
        solution = replace(solution, message=answer.message)
        if not self.model.is_optimum(solution):
            solution = unfinished(solution, answer.trouble)
        if not self.backend.is_global:
            return solution
        bound = None if answer.bound is None else answer.bound * program.objective_size
        if bound is not None and self.model.published and program.objective_size > 0:
            bound = max(bound, 0.0)  # errors are never negative, though the solver's rounding is
        notes = [note for note in solution.notes if "local minimum" not in note]
        ending = "a gap was allowed" if answer.optimal else answer.message
        proven = answer.optimal and _meets(solution.objective, bound, abs(program.objective_size))
        if not (proven or answer.trouble):
            notes.append(f"The solver stopped before it proved its point the best: {ending}.")
        # Another start would only repeat the search.
        ends = "no_improvement" * bool(answer.optimal or answer.trouble)
        return replace(solution, bound=bound, proven=proven, notes=tuple(notes), _ends=ends)

    def _decide(self, attempt: Attempt, *, share: float) -> _Verdict:
        assert self.decision is not None
        program, reader, deadline = self.decision.program, self.model.reader, attempt.deadline
        # Any point of this system will do, however large the gap.
        answer = self.backend.solve(
            program, np.zeros(program.size), deadline, share=share, mip_abs_gap=np.inf
        )
        if answer.point is None:
            return _Verdict(impossible=answer.infeasible)
        # That point may use up the whole tolerance where its signs allow an exact one.
        x = self.decision.solution(self._settled(program, answer.point, deadline), deadline).x
        if reader.norm == "l2" and not reader.realizes(x):
            # The solver's rounding in a squared length is large in a short length itself. Its
            # points often lie in a line, which a descent would never leave unshaken.
            shaken = StartPoint(attempt.rng.normal(x, reader.problem.tolerance))
            x = MatrixFree().prepare(reader.problem, None)(shaken, attempt).x
        return _Verdict(witness=x if reader.realizes(x) else None)

    def _realized(self, x: Floats, deadline: Deadline, message: str) -> LocalSolution:
        return replace(self.model.best(StartPoint(x), None, deadline), message=message)


class UncompiledModel:
    """Each start works on its own copy of the model, so the user's is left untouched."""

    def __init__(self, problem: Problem, source: Source, backend: Backend, why: str = "") -> None:
        self._why = why
        self._reader = Reader.of(problem, source)
        self._source, self._backend = source, backend
        self._pins = _pins(source)

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        import pyomo.environ as pyo

        from dgcycle.solvers._programs._compiler import variable_values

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
        try:
            answer = self._backend.solve_model(model, attempt.deadline)
        except NotImplementedError:
            cause = f"{self._why}, and Pyomo cannot state it to {self._backend.name}"
            raise UnsupportedModelError(cause) from None
        if answer.point is None:
            raise SolverError(f"{self._backend.name} found no point: {answer.message}")
        goal = next(model.component_data_objects(pyo.Objective, active=True), None)
        objective = 0.0 if goal is None else float(pyo.value(goal))
        is_global = self._backend.is_global
        solution = self._reader.solution(
            replace(self._source, model=model).current_values(),
            variable_values(model),
            attempt.deadline,
            objective=objective,
            violation=max(map(_violation, constraints), default=(0.0, "")),
            merit=objective if goal is None or goal.is_minimizing() else -objective,
            message=answer.message,
            bound=answer.bound if is_global else None,
            proven=is_global and answer.optimal and _meets(objective, answer.bound, 1.0),
        )
        solution = unfinished(solution, answer.trouble)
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
