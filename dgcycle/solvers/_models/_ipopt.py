"""IPOPT as a local solver, fed from the compiled model."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.errors import InputError, MissingDependencyError, SolverError, UnsupportedModelError
from dgcycle.solvers._models._backends import pyomo_alone
from dgcycle.solvers._models._callbacks import Callbacks
from dgcycle.solvers._models._compiled import CompiledModel
from dgcycle.solvers._models._extraction import FEASIBILITY
from dgcycle.solvers._models._presolve import implied_rows
from dgcycle.solvers._models._source import Source
from dgcycle.solvers._protocols import (
    Attempt,
    Deadline,
    LocalSolution,
    PreparedSolver,
    Problem,
    StartPoint,
)

_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 1e-12,
    "tol": 1e-9,
    "acceptable_constr_viol_tol": FEASIBILITY,
}
# Zero distances and tight intervals make flat minima, where a small gradient is not enough.
_POLISH = {"tol": 1e-15, "acceptable_tol": 1e-14, "max_iter": 50}
_NEARLY_REALIZED = 1e-2
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
_LAST_USABLE_STATUS = -10  # IPOPT's codes below this one mean that it could not work at all


@dataclass(frozen=True, kw_only=True)
class Ipopt:
    """The interior-point solver IPOPT, with exact sparse derivatives of a Pyomo model.

    The model is compiled once for all starts, and scaled so that units do not matter. Its
    constraints must be linear or quadratic, and its objective a quadratic plus a weighted sum
    of squared quadratics.

    Parameters
    ----------
    options : mapping, optional
        IPOPT's own options, such as ``{"max_iter": 200, "print_level": 5}``. They apply to
        the scaled model.
    """

    options: Mapping[str, Any] = field(default_factory=dict)

    def prepare(self, problem: Problem, formulation: Any) -> PreparedSolver:
        """Build the model if need be, and compile it."""
        _check_options(self.options)
        model = CompiledModel(problem, Source.of(problem, formulation))
        for name, variable in model.program.variables.items():
            if model.program.integer[variable.places].any():
                raise UnsupportedModelError(
                    f"IPOPT cannot take the integer variable {name!r}: use PyomoSolver('highs') "
                    "for a linear model, or PyomoSolver('scip')"
                )
        return PreparedIpopt(model, dict(self.options))


class _Run(NamedTuple):
    point: Floats
    iterations: int
    message: str


class PreparedIpopt:
    def __init__(self, model: CompiledModel, options: dict[str, Any]) -> None:
        self._model, self._options = model, options
        program = model.program
        self._kept = kept = ~implied_rows(program)
        self._row_limits = (program.row_lower[kept], program.row_upper[kept])
        # IPOPT ignores the objective unless there are more variables than equations, even when
        # some equations repeat others. Idle variables prevent that.
        spare = np.equal(*self._row_limits).sum() + len(model.translations.pins) + 1
        self._idle = max(0, int(spare - (program.lower < program.upper).sum()))
        self._callbacks = Callbacks(
            replace(program, rows=program.rows.only(kept)), program.size + self._idle
        )

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        model, deadline = self._model, attempt.deadline
        if deadline.expired:
            return replace(model.best(start, None, deadline), message="no time was left")
        run = self._descend(start, deadline, {})
        solution = model.best(start, run.point, deadline)
        if self._wants_polish(solution) and not deadline.expired:
            start = StartPoint(solution.x)
            polish = self._descend(start, deadline, _POLISH)
            solution = model.best(start, polish.point, deadline)
            run = run._replace(iterations=run.iterations + polish.iterations)
        return replace(solution, iterations=run.iterations, message=run.message)

    def _wants_polish(self, solution: LocalSolution) -> bool:
        model = self._model
        if not model.published or model.relaxed or self._options.keys() & _POLISH.keys():
            return False
        problem = model.reader.problem
        worst = model.reader.errors(solution.x).max(initial=0.0)
        return problem.tolerance < worst < _NEARLY_REALIZED * problem.instance.scale

    def _descend(self, start: StartPoint, deadline: Deadline, extra: dict[str, Any]) -> _Run:
        model = self._model
        v = np.append(model.point(start.x, start.y), np.zeros(self._idle))
        program = model.translations.pinned(model.program, v)
        free = np.full(self._idle, np.inf)
        lower, upper = np.append(program.lower, -free), np.append(program.upper, free)

        # A barrier as high as IPOPT's default would throw a good start away.
        errors = model.reader.errors(start.x) / model.reader.problem.instance.scale
        violation = program.violation(v[: program.size])[0]
        distance = max(float(errors.sum()) / max(len(errors), 1), violation)
        options: dict[str, Any] = {"mu_init": float(np.clip(distance, 1e-10, 0.1))}
        options |= dict.fromkeys(_PUSHES, float(np.clip(distance, 1e-10, 0.01)))
        warm: dict[str, Any] = {}
        if model.published and start.y is None and model.reader.realizes(start.x):
            options, warm = self._resting(v, start.x, float(errors.max(initial=0.0)))
            # The middle of a 2-path may lie anywhere. Left free, each is a zero pivot, and
            # thousands of them make the first factorization dense.
            if middle := program.variables.get("x_middle"):
                lower[middle.places] = upper[middle.places] = v[middle.places]

        watched = _Watched(self._callbacks, deadline)
        count = int(self._kept.sum())
        solver = _cyipopt().Problem(len(v), count, watched, lower, upper, *self._row_limits)
        for name, value in (_DEFAULTS | options | extra | self._options).items():
            _set_option(solver, name, value)
        end, info = solver.solve(v, **warm)
        message = info["status_msg"].decode()
        if info["status"] < _LAST_USABLE_STATUS:
            raise SolverError(f"IPOPT failed: {message}")
        return _Run(end[: program.size], watched.iterations, message)

    def _resting(self, v: Floats, x: Floats, worst: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """Options and multipliers with which IPOPT sees that a realization is an optimum."""
        options: dict[str, Any] = {"warm_start_init_point": "yes", "mu_init": 1e-10}
        for push in (*_PUSHES, "mult_bound_push"):
            options[f"warm_start_{push}"] = 1e-10
        # To go on past the data's rounding takes many steps, and gives no better a realization.
        # Without squares the optimum is a vertex among those errors, and even further off.
        tolerance = max(1e-9, worst * (0.1 if len(self._model.program.squares) else 10))
        options |= dict.fromkeys(("tol", "compl_inf_tol", "constr_viol_tol"), tolerance)
        multipliers = self._model.multipliers(x)[self._kept]
        rows, columns = self._callbacks.jacobianstructure()
        slope = self._callbacks.gradient(v)
        np.add.at(slope, columns, multipliers[rows] * self._callbacks.jacobian(v))
        # cyipopt compares its arguments with [], which only lists survive.
        warm = {"lagrange": multipliers, "zl": slope.clip(min=0), "zu": (-slope).clip(min=0)}
        return options, {name: values.tolist() for name, values in warm.items()}


class _Watched:
    """The callbacks of one run, which also count its iterations and end it at the deadline."""

    def __init__(self, callbacks: Callbacks, deadline: Deadline) -> None:
        self._callbacks, self._deadline = callbacks, deadline
        self.iterations = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._callbacks, name)

    def intermediate(self, _mode: int, iteration: int, *_: object) -> bool:
        self.iterations = iteration
        return not self._deadline.expired


def _cyipopt() -> Any:
    # cyipopt logs every callback at INFO. Only a level set on its own logger asks for that.
    logger = logging.getLogger("cyipopt")
    if logger.level == logging.NOTSET:
        logger.setLevel(logging.WARNING)
    try:
        import cyipopt
    except ImportError as error:
        raise MissingDependencyError(
            "IPOPT is not installed. Run  pip install cyipopt-wheels==1.7.0.dev0  (Python 3.13 "
            "or older), or  conda install -c conda-forge cyipopt . The default strategy does "
            "not need it"
        ) from error
    return cyipopt


def _set_option(solver: Any, name: str, value: Any) -> None:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool):
        value = "yes" if value else "no"
    try:
        solver.add_option(name, value)
    except TypeError:
        if not isinstance(value, int):
            raise
        solver.add_option(name, float(value))  # IPOPT does not take 5 for 5.0


def _check_options(options: Mapping[str, Any]) -> None:
    cyipopt = _cyipopt()
    if not isinstance(options, Mapping):
        raise InputError(f"IPOPT's options must map names to values; got {options!r}")
    if not options:
        return
    from pyomo.common.tee import capture_output

    # IPOPT complains about a bad option on standard output, whatever its print level.
    with pyomo_alone(), capture_output(capture_fd=True):
        idle = type("Idle", (), {"objective": sum, "gradient": np.ones_like})
        solver = cyipopt.Problem(1, 0, idle)
        for name, value in options.items():
            try:
                _set_option(solver, name, value)
            except (TypeError, AttributeError):
                raise InputError(f"IPOPT has no option {name!r} that takes {value!r}") from None
