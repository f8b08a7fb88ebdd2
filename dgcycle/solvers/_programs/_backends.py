"""Running a compiled program on HiGHS, or on any solver through Pyomo."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dgcycle._optimize._budget import Deadline
from dgcycle._util._libraries import linear_program
from dgcycle._util._support import Floats, require
from dgcycle.errors import InputError, MissingDependencyError, SolverError
from dgcycle.solvers._programs._program import ABS, POWER, Program, Quadratics

# The default tolerance is 2e-5 of the scaled lengths, so the solvers' own must be far below.
_HIGHS_OPTIONS = {
    "mip_feasibility_tolerance": 1e-8,
    "primal_feasibility_tolerance": 1e-8,
    "mip_abs_gap": 1e-7,
    "mip_rel_gap": 1e-6,
}
_SCIP_OPTIONS = {"numerics/feastol": 1e-8, "limits/gap": 1e-4, "limits/absgap": 1e-12}
_PYOMO_LOCK = threading.RLock()


class Answer(NamedTuple):
    point: Floats | None
    message: str
    optimal: bool = False
    infeasible: bool = False
    bound: float | None = None
    """A lower bound on the objective that was minimised."""
    duals: tuple[Floats, Floats] | None = None
    """Of a linear program's rows and bounds: what a unit more in each adds to the objective."""

    @property
    def trouble(self) -> str:
        """Why there is no optimum, unless it is only that the search was cut short."""
        ending = self.message.lower()
        if "unbounded" in ending:
            return (
                f"the solver found the model {'infeasible or ' * ('infeasible' in ending)}unbounded"
            )
        if self.infeasible:
            return "the solver found the model infeasible: its constraints contradict each other"
        return "the solver ran out of iterations before it converged" * ("iteration" in ending)


@dataclass(frozen=True)
class Backend:
    """A solver by its Pyomo name."""

    name: str
    options: dict[str, Any]
    is_global: bool

    def solve(
        self,
        program: Program,
        start: Floats,
        deadline: Deadline,
        *,
        share: float = 1.0,
        **highs: Any,
    ) -> Answer:
        """Use up to `share` of the time that is left. `highs` holds options for HiGHS alone."""
        if not program.size:
            holds = program.violation(start)[0] <= 0
            return Answer(start if holds else None, "no variable is free", holds, not holds)
        if deadline.expired:
            return Answer(None, "no time was left")
        if "highs" in self.name and "threads" in self.options:
            import highspy

            # HiGHS keeps the threads of its first run, and refuses any other number.
            highspy.Highs.resetGlobalScheduler(True)
        if self.name == "highs" and program.is_linear:
            options = _HIGHS_OPTIONS | {"time_limit": deadline.remaining * share} | highs
            return _solve_on_highs(program, start, deadline, options | self.options)
        model = _pyomo_model(program, start, name_residuals=self.is_global)
        answer = self.solve_model(model, deadline, share=share)
        if answer.point is None:
            return answer
        return answer._replace(point=np.array([v.value for v in model.v.values()], dtype=float))

    def solve_model(self, model: Any, deadline: Deadline, *, share: float = 1.0) -> Answer:
        """Solve a Pyomo model in place. The point is empty if a solution was loaded into it."""
        import pyomo.environ as pyo
        from pyomo.opt import SolverStatus, TerminationCondition

        _split_ranges(model)
        with pyomo_alone():
            solver, is_scip = pyomo_solver(self.name), "scip" in self.name
            options = (_SCIP_OPTIONS if is_scip else {}) | self.options
            arguments: dict[str, Any] = {"load_solutions": False, "options": options}
            if math.isfinite(deadline.remaining):
                arguments["timelimit"] = max(deadline.remaining * share, 0.01)
            with _without_pipes() if is_scip and hasattr(solver, "config") else nullcontext():
                results = solver.solve(model, **arguments)
            ending = results.solver.termination_condition
            infeasible = ending == TerminationCondition.infeasible
            found = len(results.solution) > 0 and not infeasible
            if found:
                results.solver.status = SolverStatus.ok  # Pyomo will not load a stopped run
                model.solutions.load_from(results)
        # Such a solver catches Ctrl-C itself, so the loop has not seen it.
        if ending in (TerminationCondition.userInterrupt, TerminationCondition.resourceInterrupt):
            deadline.interrupted = True
        optimal = ending in (TerminationCondition.optimal, TerminationCondition.globallyOptimal)
        if not found and ending in (TerminationCondition.error, TerminationCondition.unknown):
            raise SolverError(f"{self.name} could not solve this model, and ended with: {ending}")
        goals = model.component_data_objects(pyo.Objective, active=True)
        maximises = not all(goal.is_minimizing() for goal in goals)
        bound = _finite(results.problem.upper_bound if maximises else results.problem.lower_bound)
        return Answer(np.empty(0) if found else None, str(ending), optimal, infeasible, bound)


def pyomo_solver(name: str) -> Any:
    """Pyomo's interface to a solver that is installed."""
    import pyomo.environ as pyo

    with pyomo_alone():
        if name == "scip":
            # The pyscipopt extra has no executable, which is what Pyomo means by this name.
            if (executable := pyo.SolverFactory(name)).available(exception_flag=False):
                return executable
            require("pyscipopt", extra="scip", purpose="SCIP")
            name = "scip_direct"
        solver = pyo.SolverFactory(name)
        if solver.available(exception_flag=False):
            return solver
    if name not in pyo.SolverFactory:
        raise InputError(f"Pyomo knows no solver {name!r}, and finds no program of that name")
    raise MissingDependencyError(f"Pyomo cannot run the solver {name!r}: is it installed?")


def check_highs_options(options: dict[str, Any]) -> None:
    nothing = np.empty(0)
    _configure(linear_program(nothing, (0, 0), (nothing, nothing), (nothing, nothing)), options)


def _configure(highs: Any, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value).name != "kOk":
            raise InputError(f"HiGHS has no option {name!r} that takes {value!r}")


def _solve_on_highs(
    program: Program, start: Floats, deadline: Deadline, options: dict[str, Any]
) -> Answer:
    """Pyomo's interface to HiGHS takes no start, and cannot be stopped by Ctrl-C."""
    import highspy

    rows = program.rows
    highs = linear_program(
        program.plain.linear_part(program.size).toarray().ravel(),
        rows.linear_part(program.size),
        (program.lower, program.upper),
        (program.row_lower - rows.constant, program.row_upper - rows.constant),
    )
    _configure(highs, options)
    highs.changeObjectiveOffset(program.plain.constant[0])
    integers = np.flatnonzero(program.integer).astype(np.int32)
    highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), dtype=np.uint8))
    if len(integers) and program.violation(start)[0] <= 1e-9:
        incumbent = highspy.HighsSolution()
        incumbent.col_value = start.tolist()
        highs.setSolution(incumbent)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(deadline.interrupted))
    if highs.run().name == "kError":
        raise SolverError(f"HiGHS failed: {highs.modelStatusToString(highs.getModelStatus())}")
    status, info = highs.getModelStatus(), highs.getInfo()
    found = info.primal_solution_status == highspy.kSolutionStatusFeasible
    optimal = status.name == "kOptimal"
    bound = info.objective_function_value if optimal else None
    solution, has_duals = highs.getSolution(), optimal and not len(integers)
    return Answer(
        point=np.array(solution.col_value) if found else None,
        duals=(np.array(solution.row_dual), np.array(solution.col_dual)) if has_duals else None,
        message=highs.modelStatusToString(status),
        optimal=optimal,
        infeasible=status.name == "kInfeasible",
        bound=_finite(info.mip_dual_bound if len(integers) else bound),
    )


def _pyomo_model(program: Program, start: Floats, *, name_residuals: bool) -> Any:
    """State the scaled program in Pyomo again."""
    import pyomo.environ as pyo
    from pyomo.core.expr import UnaryFunctionExpression

    model = pyo.ConcreteModel()
    model.v = pyo.Var(range(program.size))
    v = list(model.v.values())
    for column, entry in enumerate(v):
        entry.domain = pyo.Integers if program.integer[column] else pyo.Reals
        entry.bounds = (_finite(program.lower[column]), _finite(program.upper[column]))
        entry.set_value(float(start[column]), skip_validation=True)
    for layer in program.layers:
        arguments, exponents = _expressions(layer.arguments, v), layer.exponents.tolist()
        for function, rows in layer.functions.items():
            for s, p in zip(arguments[rows], exponents[rows], strict=True):
                if function == ABS:  # Pyomo's interface to SCIP knows only this form of it
                    v.append(UnaryFunctionExpression((s,), ABS, abs))
                else:
                    v.append(s**p if function == POWER else getattr(pyo, function)(s))
    model.rows = pyo.ConstraintList()
    bodies = _expressions(program.rows, v)
    for lower, body, upper in zip(program.row_lower, bodies, program.row_upper, strict=True):
        if lower == upper:
            model.rows.add(body == float(lower))
        elif (limits := (_finite(lower), _finite(upper))) != (None, None):
            model.rows.add((limits[0], body, limits[1]))
    residuals = _expressions(program.squares, v)
    if name_residuals:
        # Multiplied out, a sum of squares would not even be bounded below by zero.
        model.residual = pyo.Var(range(len(residuals)))
        for entry, residual in zip(model.residual.values(), residuals, strict=True):
            model.rows.add(entry == residual)
        residuals = list(model.residual.values())
    squares = sum(w * r**2 for w, r in zip(program.weights.tolist(), residuals, strict=True))
    model.objective = pyo.Objective(expr=_expressions(program.plain, v)[0] + squares)
    return model


def _split_ranges(model: Any) -> None:
    """State each side by itself: Pyomo's interface to SCIP drops a constant inside a range."""
    import pyomo.environ as pyo
    from pyomo.common.modeling import unique_component_name
    from pyomo.core.expr import RangedExpression

    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    model.add_component(unique_component_name(model, "sides"), sides := pyo.ConstraintList())
    for row in rows:
        if isinstance(row.expr, RangedExpression):
            lower, body, upper = row.expr.args
            row.deactivate()
            for side in ((lower, body, None), (None, body, upper)):
                sides.add(side)


def _expressions(functions: Quadratics, v: list[Any]) -> list[Any]:
    from pyomo.core.expr import MonomialTermExpression

    # The zero term keeps a row without variables an expression, as Pyomo wants.
    totals = [c + MonomialTermExpression((0, v[0])) for c in functions.constant.tolist()]
    columns = (functions.row, functions.first, functions.second, functions.coefficient)
    for row, i, j, coefficient in zip(*(column.tolist() for column in columns), strict=True):
        totals[row] += coefficient * (v[i] if j < 0 else v[i] ** 2 if i == j else v[i] * v[j])
    return totals


def _finite(number: Any) -> float | None:
    # Solvers write 1e20 and more for infinity.
    return float(number) if isinstance(number, int | float) and abs(number) < 1e19 else None


@contextmanager
def _without_pipes() -> Iterator[None]:
    """Discard what PySCIPOpt prints. It blocks the thread that would empty Pyomo's pipe."""
    from pyomo.common import tee
    from pyomo.common.enums import CaptureOutputMode

    mode = tee.OVERRIDE_CAPTURE_OUTPUT
    tee.OVERRIDE_CAPTURE_OUTPUT = CaptureOutputMode.DISABLE_FD_CAPTURE
    try:
        with tee.redirect_fd(1, synchronize=False), tee.redirect_fd(2, synchronize=False):
            yield
    finally:
        tee.OVERRIDE_CAPTURE_OUTPUT = mode


@contextmanager
def pyomo_alone() -> Iterator[None]:
    """Silence Pyomo, and let one thread in at a time: it captures the whole process's output."""
    logger = logging.getLogger("pyomo")
    with _PYOMO_LOCK:
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)
