"""Newton's method in the null space of a model's linear equations.

The steps are those of IPOPT (Wächter and Biegler), whose constants these are. IPOPT factors
a matrix with a row for each variable and each equation. Here a row for each degree of freedom is
enough, which for the cycle model is one for each coordinate of a point.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dgcycle._optimize._budget import Deadline
from dgcycle._optimize._supernodal import TooDenseError
from dgcycle._util._arguments import positive_number, whole_number
from dgcycle._util._support import Floats
from dgcycle.errors import SolverError, UnsupportedModelError
from dgcycle.graph._arrays import mask_of
from dgcycle.solvers._programs._callbacks import Callbacks, LayeredCallbacks, callbacks_of
from dgcycle.solvers._programs._compiled import FEASIBILITY, CompiledModel, Source
from dgcycle.solvers._programs._local import (
    POLISH_STEPS,
    POLISH_TOLERANCE,
    TOLERANCE,
    Duals,
    PreparedDescent,
    Run,
    Setting,
    not_finite,
)
from dgcycle.solvers._programs._null_space import NewtonSystems, NullSpace
from dgcycle.solvers._programs._presolve import Reduction
from dgcycle.solvers._programs._program import Program, sums
from dgcycle.solvers._protocols import PreparedSolver, Problem, StartPoint

# δ, the multiple of the metric that makes a Hessian definite: its first value, how it grows until
# one has served, how it grows and shrinks from then on, and its most.
_FIRST_DELTA, _FIRST_GROWTH, _GROWTH, _SHRINK, _MOST_DELTA = 1e-4, 100, 8, 3, 1e40
_FAR_ABOVE = 1e5  # times the last δ, from where it grows as at first
_NO_DELTA = 1e-12  # stands for 0, which the motions that cost nothing would make singular
_ARMIJO, _SHORTEST_STEP = 1e-8, 1e-14
_MOST_RISE = 1e5  # times the objective, for a step towards the equations
_ROUNDING = 10 * np.finfo(float).eps
# The barrier falls once its own problem is solved to so many times its height.
_SOLVED_BARRIER, _BARRIER_FACTOR, _BARRIER_POWER = 10, 0.2, 1.5
_TO_THE_BOUND = 0.99  # the share of the way that a step may go, at least
_RELAXED = 1e-10  # a user's equations may hold a variable on its bound, and a barrier needs room
_MULTIPLIER_SPREAD = 1e10  # how far one may stray from the barrier over its slack
_INVERSE_ITERATIONS, _PUSH_OFF = 20, 0.1  # to find the way down from a saddle, and how far to go
_DIVERGED = 1e14  # times the start, or typical sizes: no digit of those is left
_MOST_IDLE_STEPS = 5  # that lower neither the objective nor the gradient: rounding sets both

_CONVERGED = "Converged to a local minimum."
_OUT_OF_TIME = "Stopped by the time limit or by Ctrl-C."
_OUT_OF_STEPS = "Newton's method ran out of iterations before it converged"
_INFEASIBLE = "Newton's method ended where the model seems infeasible"
_UNBOUNDED = "Newton's method diverged, so the model may be unbounded"
_STUCK = "Newton's method found no further step before it converged"
_USE_IPOPT = "Use IPOPT, as Ipopt() or --solver ipopt"


@dataclass(frozen=True, kw_only=True)
class Newton:
    """Newton's method, for a smooth Pyomo model whose constraints are linear equations.

    It takes the steps that IPOPT would, in far less time on the cycle and Eulerian models. An
    indefinite Hessian gains a multiple of the identity on the model's own variables, so each model
    keeps its own metric. Variables may have bounds.

    Parameters
    ----------
    tolerance : float
        A start ends when no slope of the scaled model is larger, or when rounding hides them.
    max_iterations : int
        For each start.

    Examples
    --------
    >>> from dgcycle import Instance, solve
    >>> from dgcycle.formulations import CycleFormulation
    >>> from dgcycle.solvers import Multistart
    >>> strategy = Multistart(CycleFormulation(), Newton(), init="random")
    >>> solve(Instance([[0, 1], [1, 2], [2, 0]], [3, 4, 5], dim=2), strategy, seed=0).status
    'realized'
    """

    tolerance: float = TOLERANCE
    max_iterations: int = 10_000

    def __post_init__(self) -> None:
        positive_number("Newton's tolerance", self.tolerance)
        whole_number("max_iterations", self.max_iterations, least=0)

    def prepare(self, problem: Problem, formulation: Any) -> PreparedSolver:
        """Build the model if need be, compile it, and order its unknowns."""
        try:
            return PreparedNewton(CompiledModel(problem, Source.of(problem, formulation)), self)
        except TooDenseError:
            raise UnsupportedModelError(
                "Newton's method would need over 4 GB for this model, whose variables are all "
                f"too closely tied for a sparse factor. {_USE_IPOPT}, or the default strategy"
            ) from None


class PreparedNewton(PreparedDescent):
    def __init__(self, model: CompiledModel, options: Newton) -> None:
        name, polishes = "Newton's method, like IPOPT,", options.tolerance <= TOLERANCE
        super().__init__(model, name, polishes=polishes, most_iterations=options.max_iterations)
        program, self._options = model.program, options
        _check_constraints(program)
        held = mask_of(program.size, model.translations.pins) | (program.lower == program.upper)
        lower, upper = np.where(held, [[-np.inf], [np.inf]], [program.lower, program.upper])
        self._bounds = _Bounds(lower, upper, 0.0 if model.published else _RELAXED)
        self._space = NullSpace(model, held)
        (objective := Reduction(program)).drop_rows(np.ones(len(program.rows), dtype=bool))
        self._callbacks = callbacks_of(objective.program)
        rows, columns = self._callbacks.hessianstructure()
        # Our own models keep no equation but the centroid's, and no force ever acts on that.
        self._systems = NewtonSystems(self._space, rows, columns, may_bear_load=not model.published)

    def _descend(self, start: StartPoint, deadline: Deadline, *, polish: bool) -> Run:
        program, v = self._model.program, self._model.point(start.x, start.y)
        setting, most = self._setting(start, v), self._options.max_iterations
        if polish:
            setting, most = setting._replace(tolerance=POLISH_TOLERANCE), POLISH_STEPS
        elif not setting.resting or self._options.tolerance != TOLERANCE:
            setting = setting._replace(tolerance=self._options.tolerance)
        v = self._bounds.pushed_inside(v.clip(program.lower, program.upper), setting.push)
        descent = _Descent(self._callbacks, self._systems, self._bounds, v, setting)
        try:
            ending = descent.run(most, deadline)
        except FloatingPointError:
            cause = not_finite(program, descent.v) or "the objective or a derivative overflows"
            raise SolverError(f"Newton's method failed: {cause}") from None
        v = descent.v.clip(program.lower, program.upper)
        if ending == _CONVERGED and program.violation(v)[0] > FEASIBILITY:
            ending = _INFEASIBLE
        duals = None
        if ending == _CONVERGED:
            known = np.zeros(len(program.rows))
            duals = Duals(program, known, program.linear_equations, descent.gradient, descent.borne)
        trouble = "" if ending in (_CONVERGED, _OUT_OF_TIME) else ending
        return Run(v, descent.iterations, ending, trouble, duals)


def _check_constraints(program: Program) -> None:
    binding = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    is_read = mask_of(len(program.rows), program.rows.row)
    refused = binding & is_read & ~program.linear_equations
    for name, constraint in program.constraints.items():
        if len(rows := constraint.places[refused[constraint.places]]):
            is_equation = program.row_lower[rows[0]] == program.row_upper[rows[0]]
            raise UnsupportedModelError(
                "Newton's method takes only constraints that are linear equations, and "
                f"{name!r} is {'not linear' if is_equation else 'an inequality'}. {_USE_IPOPT}"
            )


class _Bounds:
    """The finite bounds, as a list. Each one's slack is ``signs * (v[columns] - limits)``."""

    def __init__(self, lower: Floats, upper: Floats, relaxed: float) -> None:
        below, above = (np.flatnonzero(np.isfinite(side)) for side in (lower, upper))
        self._size, self.columns = len(lower), np.append(below, above)
        self.signs = np.append(np.ones(len(below)), -np.ones(len(above)))
        limits = np.append(lower[below], upper[above])
        self._limits = limits - self.signs * relaxed * np.maximum(np.abs(limits), 1)
        self._widths = (upper - lower)[self.columns]

    def slacks(self, v: Floats) -> Floats:
        return self.signs * (v[self.columns] - self._limits)

    def summed(self, values: Floats) -> Floats:
        """For each variable, over its bounds."""
        return sums(self.columns, values, self._size)

    def pushed_inside(self, v: Floats, push: float) -> Floats:
        least = push * np.minimum(np.maximum(np.abs(self._limits), 1), self._widths)
        return v + self.summed(self.signs * (least - self.slacks(v)).clip(min=0))


def _longest_step(values: Floats, changes: Floats, share: float) -> float:
    """Up to 1, that takes no more than a `share` from any of some positive values."""
    return share / max(share, float((-changes / values).max(initial=0.0)))


class _Descent:
    """One run. Any bounds have a logarithmic barrier, and multipliers."""

    def __init__(
        self,
        callbacks: Callbacks | LayeredCallbacks,
        systems: NewtonSystems,
        bounds: _Bounds,
        v: Floats,
        setting: Setting,
    ) -> None:
        self._callbacks, self._systems, self._bounds = callbacks, systems, bounds
        self.v, self.iterations, self._tolerance = v, 0, setting.tolerance
        self._least_barrier = setting.tolerance / (_SOLVED_BARRIER + 1)
        self._barrier = setting.barrier if len(bounds.columns) else 0.0
        self._slacks = bounds.slacks(v)
        # At a realization no bound bears anything, however near it is.
        self._multipliers = self._barrier / self._slacks.clip(min=float(setting.resting))
        self._gap = systems.way_in(v)  # what is left of it; empty once the equations hold
        self._last_delta, self._is_resting = 0.0, setting.resting
        self._value, self._delta = np.nan, np.inf
        self.gradient: Floats = callbacks.gradient(v)
        self.borne: Floats = np.zeros(len(v))  # the bounds' part of it

    @np.errstate(all="ignore")
    def run(self, most: int, deadline: Deadline) -> str:
        """Return how it ended."""
        idle, least_error, bounds = 0, np.inf, self._bounds
        self._value, far = self._value_at(self.v), _DIVERGED * np.abs(self.v).max(initial=1.0)
        while True:
            self.borne = bounds.summed(bounds.signs * self._multipliers)
            slopes = self._systems.space.reduced(self.gradient - self.borne)
            slope = max(np.abs(each).max(initial=0.0) for each in (slopes, self._gap))
            if not np.isfinite(slope + self._value):
                raise FloatingPointError
            if (error := max(slope, self._off_centre(self._barrier))) < least_error / 2:
                idle, least_error = 0, error
            is_settled = idle >= _MOST_IDLE_STEPS
            if max(slope, self._off_centre(0.0)) <= self._tolerance or (
                is_settled and self._barrier <= self._least_barrier
            ):
                if self.iterations >= most or not self._left_saddle(deadline):
                    return _CONVERGED
                idle, least_error, self.iterations = 0, np.inf, self.iterations + 1
                continue
            if self._barrier > self._least_barrier and (
                is_settled or error <= _SOLVED_BARRIER * self._barrier
            ):
                self._lower_barrier(slope)
                idle, least_error = 0, np.inf
            if np.abs(self.v).max() > far:
                return _UNBOUNDED
            if self.iterations >= most:
                return _OUT_OF_STEPS
            slopes = self.gradient - bounds.summed(bounds.signs * self._barrier / self._slacks)
            if (step := self._newton_step(slopes, deadline)) is None:
                return _OUT_OF_TIME if deadline.expired else _STUCK
            if (gained := self._advance(step, float(slopes @ step))) is None:
                return _INFEASIBLE if len(self._gap) else _STUCK
            idle = 0 if gained else idle + 1
            self.iterations += 1

    def _off_centre(self, barrier: float) -> float:
        """At a minimum under a barrier, each slack times its multiplier is the barrier's height."""
        return float(np.abs(self._slacks * self._multipliers - barrier).max(initial=0.0))

    def _lower_barrier(self, slope: float) -> None:
        while self._barrier > self._least_barrier:
            lower = min(_BARRIER_FACTOR * self._barrier, self._barrier**_BARRIER_POWER)
            self._barrier = max(lower, self._least_barrier)
            if max(slope, self._off_centre(self._barrier)) > _SOLVED_BARRIER * self._barrier:
                break
        self._value = self._value_at(self.v)

    def _value_at(self, v: Floats) -> float:
        return self._callbacks.objective(v) - self._barrier * np.log(self._bounds.slacks(v)).sum()

    def _curvature(self) -> tuple[Floats, Floats]:
        """The objective's Hessian, and the diagonal that the bounds add."""
        hessian = self._callbacks.hessian(self.v, np.empty(0), 1.0)
        if not np.isfinite(hessian.sum()):
            raise FloatingPointError
        return hessian, self._bounds.summed(self._multipliers / self._slacks)

    def _left_saddle(self, deadline: Deadline) -> bool:
        """Newton's steps keep points in the plane where they began. Push them, if that gains."""
        if self._is_resting or len(self._gap) or self._delta <= _FIRST_DELTA:
            return False
        entries = self._systems.reduced(*self._curvature())
        if self._systems.factor(entries, _FIRST_DELTA) or not (
            solve := self._regularised(entries, deadline)
        ):
            return False
        step: Floats = np.random.default_rng(0).standard_normal(len(self.v))
        for _ in range(_INVERSE_ITERATIONS):
            step = solve(step / np.abs(step).max())
        return bool(self._advance(step * (_PUSH_OFF / np.abs(step).max()), 0.0))

    def _newton_step(self, slopes: Floats, deadline: Deadline) -> Floats | None:
        hessian, diagonal = self._curvature()
        if (solve := self._regularised(self._systems.reduced(hessian, diagonal), deadline)) is None:
            return None
        if not len(gap := self._gap):
            return solve(slopes)
        lower = sparse.csr_array((hessian, self._callbacks.hessianstructure()), (len(gap),) * 2)
        change = lower @ gap + gap @ lower + (diagonal + self._delta - lower.diagonal()) * gap
        return gap + solve(slopes + change)

    def _regularised(
        self, entries: Floats, deadline: Deadline
    ) -> Callable[[Floats], Floats] | None:
        """The factor with the first δ on IPOPT's schedule that gives the model a minimum."""
        last = self._last_delta
        first = max(last / _SHRINK, _GROWTH * _NO_DELTA) if last else _FIRST_DELTA
        # Where nothing curves some unknown, as the middle of a 2-path, IPOPT never goes without.
        delta = first if self._systems.is_flat(entries) and not self._is_resting else _NO_DELTA
        while delta < _MOST_DELTA and not deadline.expired:
            if (solve := self._systems.factor(entries, delta)) is not None:
                self._last_delta = last if delta == _NO_DELTA else delta
                self._delta = delta
                return solve
            growth = _GROWTH if delta <= _FAR_ABOVE * last else _FIRST_GROWTH
            delta = first if delta == _NO_DELTA else growth * delta
        return None

    def _advance(self, step: Floats, slope: float) -> bool | None:
        """Backtrack along a step. Say if that gained more than rounding; None if no length did."""
        value, changes = self._value, self._bounds.signs * step[self._bounds.columns]
        share, rounding = max(_TO_THE_BOUND, 1 - self._barrier), _ROUNDING * abs(value)
        length, is_outside = _longest_step(self._slacks, changes, share), len(self._gap) > 0
        while length >= _SHORTEST_STEP:
            reached = self._value_at(v := self.v + length * step)
            most = _MOST_RISE * max(abs(value), 10) if is_outside else _ARMIJO * length * slope
            # On a line a full step can bring two points together, where a length has no slope.
            if -np.inf < reached <= value + most + rounding and (
                np.isfinite((gradient := self._callbacks.gradient(v)).sum())
            ):
                self.v, self._value, self.gradient = v, reached, gradient
                self._gap = self._gap[:0] if length == 1 else (1 - length) * self._gap
                if len(changes):
                    self._follow_slacks(changes, share)
                return bool(is_outside or reached < value - rounding)
            length /= 2
        return None

    def _follow_slacks(self, changes: Floats, share: float) -> None:
        """The multipliers take their own Newton step, and stay positive."""
        multipliers = self._multipliers
        moves = (self._barrier - multipliers * changes) / self._slacks - multipliers
        multipliers = multipliers + _longest_step(multipliers, moves, share) * moves
        self._slacks = self._bounds.slacks(self.v)
        centre = self._barrier / self._slacks
        self._multipliers = multipliers.clip(
            centre / _MULTIPLIER_SPREAD, centre * _MULTIPLIER_SPREAD
        )
