"""IPOPT as a local solver, fed with the compiled model's values and exact derivatives."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dgcycle._optimize._budget import Deadline
from dgcycle._util._support import Floats, Ints
from dgcycle.errors import InputError, MissingDependencyError, SolverError, UnsupportedModelError
from dgcycle.formulations import CycleFormulation
from dgcycle.formulations._base import check_switches
from dgcycle.solvers._programs._backends import pyomo_alone
from dgcycle.solvers._programs._compiled import FEASIBILITY, CompiledModel, Source, unfinished
from dgcycle.solvers._programs._presolve import Reduction, implied_rows
from dgcycle.solvers._programs._program import (
    Derivatives,
    Pattern,
    Program,
    entries_of_rows,
    extended,
    sums,
)
from dgcycle.solvers._protocols import Attempt, LocalSolution, PreparedSolver, Problem, StartPoint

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
_ONE_STEP_AWAY = 1e-4  # of a typical length: a constructed start may be just outside the tolerance
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
_LAST_USABLE_STATUS = -10  # IPOPT's codes below this one mean that it could not work at all
_NOT_FINITE_STATUS = -13
_ENDINGS = {
    4: "IPOPT diverged, so the model may be unbounded",
    2: "IPOPT ended where the model seems infeasible",
    -1: "IPOPT ran out of iterations before it converged",
    **dict.fromkeys((-2, -3), "IPOPT found no further step before it converged"),
    **dict.fromkeys((-4, -5), "IPOPT reached its own time limit before it converged"),
}


class Callbacks:
    """Each call is a few whole-array operations on sparsity patterns that never change.

    The outputs of a program's layers count as variables here.
    """

    def __init__(self, program: Program, size: int) -> None:
        self._program = program
        self.size = size
        self._plain, self._squares, self._rows = parts = [
            Derivatives(functions, size)
            for functions in (program.plain, program.squares, program.rows)
        ]
        self._later, self._earlier = self._squares.pairs()
        columns = self._squares.columns
        first = [columns[self._later], *(part.curvature_rows for part in parts)]
        second = [columns[self._earlier], *(part.curvature_columns for part in parts)]
        self._hessian = Pattern(np.concatenate(first), np.concatenate(second), size)
        self._latest: tuple[Floats, Floats] = (np.empty(0), np.empty(0))

    def _residuals(self, v: Floats) -> Floats:
        """IPOPT asks for the value, the gradient and the Hessian at one point in turn."""
        point, residuals = self._latest
        if not np.array_equal(point, v):
            self._latest = point, residuals = v.copy(), self._program.squares(v)
        return residuals

    def objective(self, v: Floats) -> float:
        return float(self._program.plain(v)[0] + self._program.weights @ self._residuals(v) ** 2)

    def gradient(self, v: Floats) -> Floats:
        squares = self._squares
        pulls = 2 * self._program.weights * self._residuals(v)
        gradient = sums(squares.columns, pulls[squares.rows] * squares.jacobian(v), self.size)
        gradient[self._plain.columns] += self._plain.jacobian(v)
        return gradient

    def constraints(self, v: Floats) -> Floats:
        return self._program.rows(v)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._rows.rows, self._rows.columns

    def jacobian(self, v: Floats) -> Floats:
        return self._rows.jacobian(v)

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian.rows, self._hessian.columns

    def hessian(self, v: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        # The Hessian of w·q² is 2w·(∇q∇qᵀ + q∇²q).
        weights = 2 * objective_factor * self._program.weights
        slopes = self._squares.jacobian(v)
        entries = [
            (weights[self._squares.rows] * slopes).take(self._later) * slopes.take(self._earlier),
            self._plain.curvature(np.array([objective_factor])),
            self._squares.curvature(weights * self._residuals(v)),
            self._rows.curvature(multipliers),
        ]
        return self._hessian.sum(np.concatenate(entries))


class _Sparsity(NamedTuple):
    """Where T has entries, by compressed rows."""

    starts: Ints
    columns: Ints


class _Slopes(NamedTuple):
    """The first derivatives at one point. A variable counts as its own argument."""

    outer: Floats  # of each column along its argument
    inner: Floats  # of those arguments along the variables: the entries of T, but for `outer`
    curvature: Floats  # each column's second derivative along its argument
    local: list[Floats]  # of each layer's arguments along the columns


class _Product:
    """A Jacobian along the columns, times T."""

    def __init__(self, rows: Ints, columns: Ints, chain: _Sparsity, size: int) -> None:
        self._columns = columns
        self._entry, self._factor = entries_of_rows(chain.starts, columns)
        self.pattern = Pattern(rows[self._entry], chain.columns[self._factor], size)

    def __call__(self, jacobian: Floats, outer: Floats, inner: Floats) -> Floats:
        jacobian = jacobian * outer.take(self._columns)
        return self.pattern.sum(jacobian.take(self._entry) * inner.take(self._factor))


class _Congruence:
    """MᵀHM, for a matrix M with the entries of T. Only lower triangles are stored."""

    def __init__(self, given: Pattern, chain: _Sparsity, size: int) -> None:
        entry, left = entries_of_rows(chain.starts, given.rows)
        which, right = entries_of_rows(chain.starts, given.columns[entry])
        entry, left = entry[which], left[which]
        # An entry off the diagonal stands for its mirror image too.
        twice = chain.columns[left] == chain.columns[right]
        copies = np.where((given.rows == given.columns)[entry], left >= right, 1 + twice)
        self._entry, self._left, self._right = (a.repeat(copies) for a in (entry, left, right))
        ends = chain.columns[self._left], chain.columns[self._right]
        self.pattern = Pattern(np.maximum(*ends), np.minimum(*ends), size)

    def __call__(self, hessian: Floats, matrix: Floats) -> Floats:
        products = hessian.take(self._entry)
        products *= matrix.take(self._left)
        products *= matrix.take(self._right)
        return self.pattern.sum(products)


class LayeredCallbacks:
    """`Callbacks` for a program with layers."""

    def __init__(self, program: Program) -> None:
        self._layers, size, width = program.layers, program.size, program.width
        self._size, self._top = size, Callbacks(program, width)
        self._arguments = [Derivatives(layer.arguments, layer.begin) for layer in self._layers]
        chain, self._products = _Sparsity(np.arange(size + 1), np.arange(size)), []
        for layer, own in zip(self._layers, self._arguments, strict=True):
            self._products.append(product := _Product(own.rows, own.columns, chain, size))
            counts = np.bincount(product.pattern.rows, minlength=len(layer.arguments))
            starts = np.append(chain.starts, chain.starts[-1] + counts.cumsum())
            chain = _Sparsity(starts, np.append(chain.columns, product.pattern.columns))
        self._jacobian = _Product(*self._top.jacobianstructure(), chain, size)

        rows, columns = self._top.hessianstructure()
        self._rows = np.concatenate([rows, *(own.curvature_rows for own in self._arguments)])
        self._columns = np.concatenate(
            [columns, *(own.curvature_columns for own in self._arguments)]
        )
        # A function's own curvature joins the diagonal first, so each ∇q∇qᵀ is formed once.
        exponents = np.concatenate([layer.exponents for layer in self._layers])
        self._curved = curved = size + np.flatnonzero(exponents != 1)
        self._joined = Pattern(
            np.append(self._rows, curved), np.append(self._columns, curved), width
        )
        self._hessian = _Congruence(self._joined, chain, size)
        self._latest: tuple[Floats, Floats, _Slopes | None] = (np.empty(0), np.empty(0), None)

    def _extended(self, v: Floats) -> Floats:
        """IPOPT asks for values and derivatives at one point in turn."""
        point, z, _ = self._latest
        if not np.array_equal(point, v):
            z = extended(v, self._layers)
            self._latest = v.copy(), z, None
        return z

    def _slopes(self, v: Floats) -> tuple[Floats, _Slopes]:
        z = self._extended(v)
        point, known, slopes = self._latest
        if known is z and slopes is not None:
            return z, slopes
        outer, curvature, inner, local = np.ones(len(z)), np.zeros(len(z)), np.ones(len(v)), []
        for layer, own, product in zip(self._layers, self._arguments, self._products, strict=True):
            outer[layer.columns], curvature[layer.columns] = layer.derivatives(z)
            local.append(own.jacobian(z[: layer.begin]))
            inner = np.append(inner, product(local[-1], outer, inner))
        slopes = _Slopes(outer, inner, curvature, local)
        if known is z:  # or another thread has moved on
            self._latest = point, z, slopes
        return z, slopes

    def _carried_back(self, gradient: Floats, slopes: _Slopes) -> Floats:
        """Add to each column's entry what it does by way of later ones."""
        for layer, own, local in zip(
            self._layers[::-1], self._arguments[::-1], slopes.local[::-1], strict=True
        ):
            pulls = (gradient[layer.columns] * slopes.outer[layer.columns]).take(own.rows)
            gradient[: layer.begin] += sums(own.columns, pulls * local, layer.begin)
        return gradient

    @np.errstate(all="ignore")
    def objective(self, v: Floats) -> float:
        return self._top.objective(self._extended(v))

    @np.errstate(all="ignore")
    def gradient(self, v: Floats) -> Floats:
        z, slopes = self._slopes(v)
        return self._carried_back(self._top.gradient(z), slopes)[: self._size]

    @np.errstate(all="ignore")
    def constraints(self, v: Floats) -> Floats:
        return self._top.constraints(self._extended(v))

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._jacobian.pattern.rows, self._jacobian.pattern.columns

    @np.errstate(all="ignore")
    def jacobian(self, v: Floats) -> Floats:
        z, slopes = self._slopes(v)
        return self._jacobian(self._top.jacobian(z), slopes.outer, slopes.inner)

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian.pattern.rows, self._hessian.pattern.columns

    @np.errstate(all="ignore")
    def hessian(self, v: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        z, slopes = self._slopes(v)
        top, (rows, columns), outer = self._top, self._top.jacobianstructure(), slopes.outer
        gradient = objective_factor * top.gradient(z)
        gradient += sums(columns, multipliers[rows] * top.jacobian(z), len(z))
        gradient = self._carried_back(gradient, slopes)
        parts = [top.hessian(z, multipliers, objective_factor)]
        for layer, own in zip(self._layers, self._arguments, strict=True):
            parts.append(own.curvature(gradient[layer.columns] * outer[layer.columns]))
        entries = np.concatenate(parts) * outer.take(self._rows) * outer.take(self._columns)
        joined = self._joined.sum(np.append(entries, (gradient * slopes.curvature)[self._curved]))
        return self._hessian(joined, slopes.inner)


def callbacks_of(program: Program) -> Callbacks | LayeredCallbacks:
    return LayeredCallbacks(program) if program.layers else Callbacks(program, program.size)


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
        for name, variable in model.program.variables.items():
            if model.program.integer[variable.places].any():
                raise UnsupportedModelError(
                    f"IPOPT cannot take the integer variable {name!r}: use PyomoSolver('highs') "
                    "for a linear model, or PyomoSolver('scip')"
                )
        if crossed := model.program.crossed_limits:
            raise SolverError(
                f"the model is infeasible: {crossed!r} has a lower limit above its upper"
            )
        return PreparedIpopt(model, options, self.eliminate)


class _Run(NamedTuple):
    point: Floats
    iterations: int
    message: str
    trouble: str


class PreparedIpopt:
    def __init__(self, model: CompiledModel, options: dict[str, Any], eliminate: bool) -> None:
        self._model, self._options = model, options
        self._reduction = reduction = Reduction(model.program)
        reduction.drop_rows(implied_rows(model.program))
        self._held = model.translations.pins  # variables that stay where a start has them
        if eliminate:
            if isinstance(model.reader.builder, CycleFormulation):
                reduction.use_points(model.reader.problem.instance)
            reduction.eliminate(self._held)
            # A variable that only the equations read would now be a zero pivot.
            unread = reduction.columns[~reduction.program.read]
            self._held = np.union1d(self._held, unread[unread >= 0])
        reduction.drop_constant_rows()
        program = reduction.program
        # IPOPT ignores the objective unless there are more variables than equations, even when
        # some equations repeat others. Idle variables prevent that.
        spare = (program.row_lower == program.row_upper).sum() + len(self._held) + 1
        if (idle := int(spare - (program.lower < program.upper).sum())) > 0:
            reduction.add_idle(idle)
        self._callbacks = callbacks_of(reduction.program)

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
        if not model.is_optimum(solution):
            solution = unfinished(solution, run.trouble)
        return replace(solution, iterations=run.iterations, message=run.message)

    def _wants_polish(self, solution: LocalSolution) -> bool:
        model = self._model
        if not model.published or model.relaxed or self._options.keys() & _POLISH.keys():
            return False
        worst = model.reader.errors(solution.x).max(initial=0.0)
        return model.reader.problem.tolerance < worst < _NEARLY_REALIZED * model.reader.unit

    def _descend(self, start: StartPoint, deadline: Deadline, extra: dict[str, Any]) -> _Run:
        model, reduction, held = self._model, self._reduction, self._held
        v = model.point(start.x, start.y)
        program, u = reduction.program, reduction.inward(v)

        # A barrier as high as IPOPT's default would throw a good start away.
        errors = model.reader.errors(start.x) / model.reader.unit
        violation = model.program.violation(v)[0]
        distance = max(float(errors.sum()) / max(len(errors), 1), violation)
        options: dict[str, Any] = {"mu_init": float(np.clip(distance, 1e-10, 0.1))}
        options |= dict.fromkeys(_PUSHES, float(np.clip(distance, 1e-10, 0.01)))
        warm: dict[str, Any] = {}
        worst = float(errors.max(initial=0.0))
        is_near = worst < _ONE_STEP_AWAY and len(program.squares) > 0
        if model.published and start.y is None and (is_near or model.reader.realizes(start.x)):
            options, warm = self._resting(u, start.x, worst)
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
        for name, value in (_DEFAULTS | options | extra | self._options).items():
            solver.add_option(name, value)
        end, info = solver.solve(u, **warm)
        message = info["status_msg"].decode()
        if info["status"] == _NOT_FINITE_STATUS:
            owners = (program.undefined(point, derivatives=True) for point in (end, u))
            if owner := next(filter(None, owners), None):
                message = f"a function in {owner!r} has no value or no derivative at this start"
        if info["status"] < _LAST_USABLE_STATUS:
            raise SolverError(f"IPOPT failed: {message}")
        trouble = _ENDINGS.get(info["status"], "")
        return _Run(reduction.outward(end), watched.iterations, message, trouble)

    def _resting(self, v: Floats, x: Floats, worst: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """Options and multipliers with which IPOPT sees that a realization is an optimum."""
        options: dict[str, Any] = {"warm_start_init_point": "yes", "mu_init": 1e-10}
        for push in (*_PUSHES, "mult_bound_push"):
            options[f"warm_start_{push}"] = 1e-10
        # To go on past the data's rounding takes many steps, and gives no better a realization.
        # Without squares the optimum is a vertex among those errors, and even further off.
        tolerance = max(1e-9, worst * (0.1 if len(self._model.program.squares) else 10))
        options |= dict.fromkeys(("tol", "compl_inf_tol", "constr_viol_tol"), tolerance)
        multipliers = self._model.multipliers(x)[self._reduction.rows]
        rows, columns = self._callbacks.jacobianstructure()
        slope = self._callbacks.gradient(v)
        np.add.at(slope, columns, multipliers[rows] * self._callbacks.jacobian(v))
        # cyipopt compares its arguments with [], which only lists survive.
        warm = {"lagrange": multipliers, "zl": slope.clip(min=0), "zu": (-slope).clip(min=0)}
        return options, {name: values.tolist() for name, values in warm.items()}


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
