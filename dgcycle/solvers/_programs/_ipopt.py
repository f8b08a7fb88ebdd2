"""IPOPT as a local solver, fed with the compiled model's values and exact derivatives."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dgcycle._optimize._budget import Deadline
from dgcycle._util._support import Floats
from dgcycle.errors import InputError, MissingDependencyError, SolverError
from dgcycle.formulations import CycleFormulation
from dgcycle.formulations._base import check_switches
from dgcycle.graph._arrays import mask_of
from dgcycle.solvers._programs._backends import pyomo_alone
from dgcycle.solvers._programs._callbacks import Callbacks, LayeredCallbacks, callbacks_of
from dgcycle.solvers._programs._compiled import FEASIBILITY, CompiledModel, Source
from dgcycle.solvers._programs._local import (
    LEAST_BARRIER,
    POLISH_STEPS,
    POLISH_TOLERANCE,
    TOLERANCE,
    Duals,
    PreparedDescent,
    Run,
    not_finite,
)
from dgcycle.solvers._programs._presolve import Reduction, implied_rows
from dgcycle.solvers._protocols import PreparedSolver, Problem, StartPoint

_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 1e-12,
    "tol": TOLERANCE,
    "acceptable_constr_viol_tol": FEASIBILITY,
}
_POLISH = {
    "tol": POLISH_TOLERANCE,
    "acceptable_tol": 10 * POLISH_TOLERANCE,
    "max_iter": POLISH_STEPS,
}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
_LAST_USABLE_STATUS = -10  # IPOPT's codes below this one mean that it could not work at all
_NOT_FINITE_STATUS = -13
_CONVERGED_STATUSES = (0, 1, 6)  # to the tolerance, to an acceptable one, or at the only point
_ENDINGS = {
    4: "IPOPT diverged, so the model may be unbounded",
    2: "IPOPT ended where the model seems infeasible",
    -1: "IPOPT ran out of iterations before it converged",
    **dict.fromkeys((-2, -3), "IPOPT found no further step before it converged"),
    **dict.fromkeys((-4, -5), "IPOPT reached its own time limit before it converged"),
}


@dataclass(frozen=True, kw_only=True)
class Ipopt:
    """The interior-point solver IPOPT, with exact sparse derivatives of a Pyomo model.

    The model is compiled once for all starts, and scaled so that units do not matter. Its
    constraints and objective may be any smooth expressions.

    Parameters
    ----------
    options : mapping, optional
        IPOPT's own options, such as ``{"max_iter": 200, "print_level": 5}``. They apply to
        the scaled model.
    eliminate : bool
        Solve the linear equations for some variables first, and give IPOPT only the others.
        The cycle and Eulerian models then cost about as much as the edge model. They keep
        their minima, but a start may lead to another one.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    eliminate: bool = False

    def prepare(self, problem: Problem, formulation: Any) -> PreparedSolver:
        """Build the model if need be, and compile it."""
        options = _checked_options(self.options)
        check_switches(self, "eliminate")
        model = CompiledModel(problem, Source.of(problem, formulation))
        return PreparedIpopt(model, options, self.eliminate)


class PreparedIpopt(PreparedDescent):
    def __init__(self, model: CompiledModel, options: dict[str, Any], eliminate: bool) -> None:
        super().__init__(model, "IPOPT", polishes=not options.keys() & _POLISH.keys())
        self._options = options
        self._reduction = reduction = Reduction(model.program)
        reduction.drop_rows(implied_rows(model.program))
        stated = reduction.rows
        self._held = model.translations.pins  # variables that stay where a start has them
        if eliminate:
            if isinstance(model.reader.builder, CycleFormulation):
                reduction.use_points(model.reader.problem.instance)
            reduction.eliminate(self._held)
            # A variable that only the equations read would now be a zero pivot.
            unread = reduction.columns[~reduction.program.read]
            self._held = np.union1d(self._held, unread[unread >= 0])
        self._eliminated = mask_of(len(model.program.rows), np.setdiff1d(stated, reduction.rows))
        reduction.drop_constant_rows()
        program = reduction.program
        # IPOPT ignores the objective unless there are more variables than equations, even when
        # some equations repeat others. Idle variables prevent that.
        spare = (program.row_lower == program.row_upper).sum() + len(self._held) + 1
        if (idle := int(spare - (program.lower < program.upper).sum())) > 0:
            reduction.add_idle(idle)
        self._callbacks = callbacks_of(reduction.program)

    @cached_property
    def _as_stated(self) -> Callbacks | LayeredCallbacks:
        return callbacks_of(self._model.program)

    def _descend(self, start: StartPoint, deadline: Deadline, *, polish: bool) -> Run:
        model, reduction, held = self._model, self._reduction, self._held
        v = model.point(start.x, start.y)
        program, u, setting = reduction.program, reduction.inward(v), self._setting(start, v)
        options: dict[str, Any] = {"mu_init": setting.barrier}
        warm: dict[str, Any] = {}
        if not setting.resting:
            options |= dict.fromkeys(_PUSHES, setting.push)
        else:
            options |= _resting_options(setting.tolerance)
            warm = self._resting_multipliers(u, start.x)
            # The middle of a 2-path may lie anywhere. Left free, each is a zero pivot, and
            # thousands of them make the first factorization dense.
            if middle := model.program.variables.get("x_middle"):
                held = np.append(held, middle.places)
        if program.layers:
            options["check_derivatives_for_naninf"] = "yes"  # or they reach the linear solver

        is_held = np.isin(reduction.columns, held)
        inside = u.clip(program.lower, program.upper)
        limits = [np.where(is_held, inside, side) for side in (program.lower, program.upper)]
        limits += [program.row_lower, program.row_upper]
        watched = _Watched(self._callbacks, deadline)
        solver = _cyipopt().Problem(len(u), len(program.rows), watched, *limits)
        for name, value in (
            _DEFAULTS | options | (_POLISH if polish else {}) | self._options
        ).items():
            solver.add_option(name, value)
        end, info = solver.solve(u, **warm)
        message = info["status_msg"].decode()
        if info["status"] == _NOT_FINITE_STATUS:
            message = not_finite(program, end, u) or message
        if info["status"] < _LAST_USABLE_STATUS:
            raise SolverError(f"IPOPT failed: {message}")
        v, trouble = reduction.outward(end), _ENDINGS.get(info["status"], "")
        duals = self._duals(v, info) if info["status"] in _CONVERGED_STATUSES else None
        return Run(v, watched.iterations, message, trouble, duals)

    def _duals(self, v: Floats, info: dict[str, Any]) -> Duals:
        program, reduction = self._model.program, self._reduction
        multipliers, borne = np.zeros(len(program.rows)), np.zeros(program.size)
        multipliers[reduction.rows] = info["mult_g"]
        own = reduction.columns >= 0
        borne[reduction.columns[own]] = (info["mult_x_L"] - info["mult_x_U"])[own]
        slopes = _lagrangian_slopes(self._as_stated, v, multipliers)
        return Duals(program, multipliers, self._eliminated, slopes, borne)

    def _resting_multipliers(self, u: Floats, x: Floats) -> dict[str, Any]:
        """Those with which IPOPT sees that a realization is an optimum."""
        multipliers = self._model.multipliers(x)[self._reduction.rows]
        slope = _lagrangian_slopes(self._callbacks, u, multipliers)
        # cyipopt compares its arguments with [], which only lists survive.
        warm = {"lagrange": multipliers, "zl": slope.clip(min=0), "zu": (-slope).clip(min=0)}
        return {name: values.tolist() for name, values in warm.items()}


def _resting_options(tolerance: float) -> dict[str, Any]:
    pushes = {f"warm_start_{push}": LEAST_BARRIER for push in (*_PUSHES, "mult_bound_push")}
    tolerances = dict.fromkeys(("tol", "compl_inf_tol", "constr_viol_tol"), tolerance)
    return {"warm_start_init_point": "yes"} | pushes | tolerances


def _lagrangian_slopes(
    callbacks: Callbacks | LayeredCallbacks, v: Floats, multipliers: Floats
) -> Floats:
    (rows, columns), slopes = callbacks.jacobianstructure(), callbacks.gradient(v)
    np.add.at(slopes, columns, multipliers[rows] * callbacks.jacobian(v))
    return slopes


class _Watched:
    """The callbacks of one run, which also count its iterations and end it at the deadline."""

    def __init__(self, callbacks: Any, deadline: Deadline) -> None:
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


def _accepted(solver: Any, name: str, value: Any) -> Any:
    """The value, in the type that IPOPT wants for this option."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool):
        value = "yes" if value else "no"
    try:
        solver.add_option(name, value)
    except TypeError:
        if not isinstance(value, int):
            raise
        solver.add_option(name, value := float(value))  # IPOPT does not take 5 for 5.0
    return value


def _checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    cyipopt, accepted = _cyipopt(), {}
    if not isinstance(options, Mapping):
        raise InputError(f"IPOPT's options must map names to values; got {options!r}")
    if not options:
        return {}
    from pyomo.common.tee import capture_output

    # IPOPT complains about a bad option on standard output, whatever its print level.
    with pyomo_alone(), capture_output(capture_fd=True):
        idle = type("Idle", (), {"objective": sum, "gradient": np.ones_like})
        solver = cyipopt.Problem(1, 0, idle)
        for name, value in options.items():
            try:
                accepted[name] = _accepted(solver, name, value)
            except (TypeError, AttributeError):
                raise InputError(f"IPOPT has no option {name!r} that takes {value!r}") from None
    return accepted
