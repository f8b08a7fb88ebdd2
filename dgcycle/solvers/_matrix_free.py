"""The local solver of the default strategy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgcycle import metrics
from dgcycle._model._network import Network
from dgcycle._optimize._budget import pass_seconds
from dgcycle._optimize._descent import descend, newton_seconds, robust_fit
from dgcycle._optimize._levenberg_marquardt import levenberg_marquardt
from dgcycle._optimize._problem import LeastSquares, Point
from dgcycle._terms._distance import SquaredDistances
from dgcycle._terms._losses import OUTLIER_DEVIATIONS, Loss
from dgcycle._terms._restraints import restraint_errors
from dgcycle._util._arguments import one_of
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Ints
from dgcycle.errors import InputError
from dgcycle.solvers._fitting import (
    NEAR_MISS,
    NOISE_PER_GOAL,
    ROUGH,
    with_hot_spots_relaxed,
    within_goal,
)
from dgcycle.solvers._protocols import Attempt, LocalSolution, PreparedSolver, Problem, StartPoint
from dgcycle.solvers._ranging._fit import RangingSolver
from dgcycle.solvers._restrained import check_restrained_fit, restrained_descent
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers._stages import Draft, Measured
from dgcycle.solvers._wild_readings import snooped, unconfirmed

# A small fit goes to its last digits. A large one is finished when steps gain a small share of one
# edge's variance. Huge graphs cannot pay even for that, and the kinks of intervals never allow it.
_SMALL, _FINEST_PRECISION, _GAIN_PER_VARIANCE, _COARSE_PRECISION = 2000, 1e-10, 3e-3, 1e-4
_DENSE_PRECISION = 5e-7  # dense graphs converge so fast that far less than this is left
_QUARTIC_PRECISION = 1e-12
_ROBUST_PRECISION = (
    1e-7  # outliers hold most of a robust objective, and its scale is only an estimate
)
_CONVERGED = 1e-13  # an error that floating point cannot improve
# What is cheap once the tolerance holds, in nominal seconds: for errors that the data's rounding
# does not explain, and for each of a few Newton steps where it does.
_POLISH_SECONDS, _LEAST_POLISH_PASSES = 1.0, 10
_NEWTON_SECONDS, _NEWTON_SHARE, _NEWTON_STEPS = 0.004, 0.3, 2
_FINISHED_UP_TO = 100_000  # edges
_PASSES_NEEDED = 5


@dataclass(frozen=True, kw_only=True)
class MatrixFree:
    """Solve the cycle formulation without building a model or a cycle basis.

    The edge vectors that close every cycle are exactly y = Bx, so each step is taken in y and
    projected back by one solve with the graph's Laplacian.

    Parameters
    ----------
    objective : {"stress", "quartic"}
        ``"stress"`` sums the weighted loss of the distance errors. ``"quartic"`` sums the squared
        errors of the squared distances, as the paper's models do.
    """

    objective: str = "stress"

    def __post_init__(self) -> None:
        one_of("objective", self.objective, ("stress", "quartic"))

    def prepare(self, problem: Problem, formulation: Any) -> PreparedSolver:
        """Bind the solver to a problem."""
        if formulation is not None:
            raise InputError("MatrixFree solves no Pyomo model: use Ipopt, or give no formulation")
        if self.objective == "quartic" and (problem.loss != "squared" or problem.fit_offset):
            raise InputError("the quartic objective takes neither a robust loss nor an offset")
        check_restrained_fit(problem, self.objective)
        if beyond := problem._beyond_lengths:
            if self.objective == "quartic" or problem.instance.restraints:
                other = "restraints" if problem.instance.restraints else "the quartic objective"
                raise InputError(f"{other} cannot be combined with {beyond}")
            return RangingSolver(problem)
        return _Solver(problem, self.objective == "quartic")


@dataclass(frozen=True)
class _Solver:
    problem: Problem
    quartic: bool

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        solve = _LocalSolve(self.problem, start, attempt)
        if self.quartic:
            return solve.quartic()
        if self.problem.instance.restraints:
            return solve.restrained()
        return solve.squared() if self.problem.loss == "squared" else solve.robust()


class _LocalSolve:
    def __init__(self, problem: Problem, start: StartPoint, attempt: Attempt) -> None:
        self._problem, self._start = problem, start
        self._scaled = scaled = Scaled.of(problem)
        self._network, self._budget = scaled.network, scaled.budget(attempt)
        self._x, self._offsets = scaled.inward(start.x), np.empty(0)
        if scaled.fit_offset and start.offset is not None:
            self._offsets = np.array([scaled.offset_inward(start.offset)])
        elif scaled.fit_offset:
            gaps = self._network.lower - edge_lengths(self._x, self._network.edges)
            self._offsets = np.median(gaps, keepdims=True)
        self._rough = isinstance(start, Draft) and start.repairable
        m = max(self._network.m, 1)
        self._precision = _FINEST_PRECISION if m < _SMALL else _GAIN_PER_VARIANCE / m
        if not self._network.exact or self._network.huge:
            self._precision = _COARSE_PRECISION
        if self._network.exact and self._network.dense and m >= _SMALL:
            self._precision = _DENSE_PRECISION
        self._idle = not self._network.m or self._budget.runs_out(
            _PASSES_NEEDED, m * self._network.dim
        )

    def squared(self) -> LocalSolution:
        network, budget, scaled = self._network, self._budget, self._scaled
        if self._idle:
            return self._solution(self._x, self._offsets, Loss(), rough=False)
        x, problem = self._x, scaled.least_squares(network)
        if not scaled.fit_offset and not network.dense:
            x = with_hot_spots_relaxed(network, x, budget)[0].x
        precision = ROUGH if self._rough else self._precision
        point = problem.at(x, self._offsets)
        flawless = scaled.flawless(point.residuals)
        point = first = descend(problem, point, budget, precision=precision)
        if self._rough and point.largest_error >= NEAR_MISS * budget.goal:
            return self._solution(point.x, point.parameters, Loss(), rough=True)
        if self._rough or point.largest_error <= budget.goal:
            point = self._polished(problem, point, flawless)
        x = point.x
        if point.largest_error > budget.goal and self._tolerance_outranks_the_fit(point, flawless):
            found = within_goal(network.shortened(point.parameters.sum()), point, budget)
            x = found.x
            if first.largest_error <= budget.goal < found.largest_error:
                x, point = first.x, first
        return self._solution(x, point.parameters, Loss(), rough=False)

    def restrained(self) -> LocalSolution:
        problem = self._scaled.least_squares(self._network)
        point = restrained_descent(problem, problem.at(self._x, self._offsets), self._budget)
        return self._solution(point.x, point.parameters, Loss(), rough=False)

    def robust(self) -> LocalSolution:
        network, scaled = self._network, self._scaled
        if self._idle:
            point = scaled.least_squares(network).at(self._x, self._offsets)
            noise = float(np.abs(point.residuals).mean()) if network.m else 0.0
            loss = Loss(self._problem.loss, max(noise, self._least_noise))
            return self._solution(self._x, self._offsets, loss, rough=False)
        point, loss = self._robustly(network, self._x, self._offsets)
        if self._rough:
            return self._solution(point.x, point.parameters, loss, rough=True)
        verdict = snooped(
            network.shortened(point.parameters.sum()),
            point.x,
            self._budget,
            fit_offset=scaled.fit_offset,
            sigma=1 / scaled.noise_unit if self._problem.instance._has_sigmas else None,
            least_noise=self._least_noise,
            only_long=self._problem.loss == "nlos",
        )
        if verdict.rejected.any():
            offsets = point.parameters + verdict.offset
            point, loss = self._robustly(network.only(~verdict.rejected), verdict.x, offsets)
        errors = network.shortened(point.parameters.sum()).residuals(point.x)
        if network.weights is not None:
            errors *= np.sqrt(network.weights)
        outliers = (np.abs(errors) > OUTLIER_DEVIATIONS * loss.noise) & ~verdict.judged
        disputed = [*verdict.disputed, *unconfirmed(network, outliers)]
        return self._solution(point.x, point.parameters, loss, rough=False, disputed=disputed)

    def quartic(self) -> LocalSolution:
        instance, budget = self._problem.instance, self._budget
        problem = self._network.least_squares(SquaredDistances(self._network.distances))
        point = descend(
            problem, problem.at(self._x), budget, precision=_QUARTIC_PRECISION, goal=_CONVERGED
        )
        x = self._scaled.outward(point.x)
        lengths = edge_lengths(x, instance.edges)
        errors = lengths**2 - np.clip(lengths, instance.lower, instance.upper) ** 2
        objective = float(instance.weights @ errors**2)
        return LocalSolution(
            x=x, objective=objective, iterations=budget.iterations, work=budget.work
        )

    def _polished(self, problem: LeastSquares, point: Point, flawless: bool) -> Point:
        """The tolerance decides a status, not where the descent ends: go on while that is cheap."""
        budget, precision = self._budget, self._precision
        if self._network.exact and not flawless and self._scaled.beyond_rounding(point.residuals):
            passes = max(int(_POLISH_SECONDS / pass_seconds(problem.size)), _LEAST_POLISH_PASSES)
            return descend(
                problem, point, budget, precision=precision, patience=passes, goal=_CONVERGED
            )
        cheap = max(_NEWTON_SECONDS, _NEWTON_SHARE * (self._start.work + budget.work))
        if (
            point.largest_error > self._scaled.rounding / 10
            and newton_seconds(problem, cheap) <= cheap
        ):
            return levenberg_marquardt(
                problem, point, budget, _NEWTON_STEPS, precision, _CONVERGED
            )[0]
        return point

    def _tolerance_outranks_the_fit(self, point: Point, flawless: bool) -> bool:
        """It does when the user chose it, or when the lengths are exact but for their rounding."""
        if not self._problem._default_tolerance or not self._network.exact:
            return True
        measured = self._problem.instance._has_sigmas or self._network.weights is not None
        # A large fit is not taken to its last digits, so its errors need not be the data's.
        unfinished = self._network.m > _FINISHED_UP_TO
        return not measured and (
            flawless or unfinished or not self._scaled.beyond_rounding(point.residuals)
        )

    @property
    def _least_noise(self) -> float:
        within_tolerance = self._rough or not self._problem._default_tolerance
        return max(self._scaled.rounding / 2, NOISE_PER_GOAL * self._scaled.goal * within_tolerance)

    def _robustly(self, network: Network, x: Floats, offsets: Floats) -> tuple[Point, Loss]:
        problem = self._scaled.least_squares(network).under(Loss(self._problem.loss))
        return robust_fit(
            problem,
            problem.at(x, offsets),
            self._budget,
            unknowns=network.unknowns + len(offsets),
            least_noise=self._least_noise,
            precision=ROUGH if self._rough else max(self._precision, _ROBUST_PRECISION),
        )

    def _solution(
        self, x: Floats, offsets: Floats, loss: Loss, *, rough: bool, disputed: Sequence[Ints] = ()
    ) -> Measured:
        instance, scaled = self._problem.instance, self._scaled
        x, offset = scaled.outward(x), scaled.offset_outward(float(offsets.sum()))
        residuals = metrics.residuals(instance, x, offset=offset or 0.0)
        loss = Loss(loss.name, float(loss.noise * scaled.noise_unit))
        objective = float(loss.costs(residuals, instance.weights)[0].sum())
        merit = _comparable(residuals**2 * instance.weights, loss) if loss.robust else None
        return Measured(
            x=x,
            residuals=residuals,
            objective=objective + restraint_errors(instance, x)[1],
            merit=loss.merit(objective, instance.m) if loss.name == "nlos" else merit,
            noise=loss.noise if loss.robust else None,
            offset=offset or (0.0 if self._problem.fit_offset else None),
            iterations=self._budget.iterations,
            work=self._budget.work,
            rough=rough,
            disputed=tuple(tuple(edges.tolist()) for edges in disputed),
        )


def _comparable(squares: Floats, loss: Loss) -> float:
    """Each start finds its own scale, so robust objectives do not compare. This mean error does."""
    return float(np.exp(np.log(loss.scale**2 + squares).sum() / max(2 * len(squares), 1)))
