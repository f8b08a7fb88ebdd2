"""The local solver of the default strategy."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgcycle import metrics
from dgcycle._model._model import Model
from dgcycle._model._unknowns import FittedObservations
from dgcycle._optimize._budget import Deadline, pass_seconds
from dgcycle._optimize._descent import (
    ROUGH,
    Fit,
    descend,
    judged,
    needs_newton,
    newton_seconds,
    robust_fit,
)
from dgcycle._optimize._levenberg_marquardt import levenberg_marquardt
from dgcycle._optimize._problem import Point
from dgcycle._terms._distance import SquaredDistances
from dgcycle._terms._losses import OUTLIER_DEVIATIONS, Loss
from dgcycle._terms._noise import FINEST_ROUNDING, typical
from dgcycle._terms._observed import Observed
from dgcycle._util._arguments import one_of
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Ints
from dgcycle.errors import InputError
from dgcycle.graph._arrays import degrees
from dgcycle.solvers._fitting import (
    NEAR_MISS,
    NOISE_PER_GOAL,
    on_soft_anchors,
    with_hot_spots_relaxed,
    within_goal,
)
from dgcycle.solvers._protocols import (
    Attempt,
    FullSolution,
    FullStart,
    LocalSolution,
    PreparedSolver,
    Problem,
    StartPoint,
)
from dgcycle.solvers._wild_readings import by_block, snooped, unconfirmed

# A small fit goes to its last digits. A large one is finished when steps gain a small share of one
# edge's variance. Huge graphs cannot pay even for that, and the kinks of intervals never allow it.
_SMALL, _FINEST_PRECISION, _GAIN_PER_VARIANCE, _COARSE_PRECISION = 2000, 1e-10, 3e-3, 1e-4
# A path is finished when steps gain a small share of one variance, or that of a whole long log.
_GAIN_ON_PATHS, _FINEST_ON_PATHS = 1e-2, 2e-6
_DENSE_PRECISION = 5e-7  # dense graphs converge so fast that far less than this is left
_QUARTIC_PRECISION = 1e-12
_CONVERGED = 1e-13  # an error that floating point cannot improve
# What is cheap once the tolerance holds, in nominal seconds: for errors that the data's rounding
# does not explain, and for each of a few Newton steps where it does.
_POLISH_SECONDS, _LEAST_POLISH_PASSES = 1.0, 10
_NEWTON_SECONDS, _NEWTON_SHARE, _NEWTON_STEPS = 0.004, 0.3, 2
_POLISHED = 0.1  # of the tolerance, where each further digit takes hundreds of steps
_NEWTON_FINISHES, _FINISHING_STEPS = 0.05, 15  # so many, if this cheap, give a fit its last digits
_BENT_VALLEYS = 10  # times coarser: there a loosely held point gains a little for hundreds of steps
_FINISHED_UP_TO = 100_000  # edges
_PASSES_NEEDED = 5
_SAMPLED_ERRORS = 2000
_IGNORED = 1e-20  # of its weight: a rejected reading keeps its row, and so its number
_ASTRAY = 0.5  # of a typical length: a point that was never placed has most errors above this
_ASTRAY_AS_OBSERVED = 0.05  # there the length may be that of the whole network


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
        model = problem._model
        if self.objective == "quartic" and (others := _beside_plain_lengths(model)):
            raise InputError(f"the quartic objective cannot be combined with {others}")
        return _Solver(problem, self.objective == "quartic")


def _beside_plain_lengths(model: Model) -> str:
    instance, placement = model.instance, model.instance._placement
    parts = [
        f"the {model.loss} loss" * (model.loss != "squared"),
        str(model.calibration.corrections),
        f"restraints ({instance._restraint_kinds})" * bool(instance.restraints),
        f"observations ({instance._observation_kinds})" * bool(instance.observations),
        "smooth paths" * (instance._tracks is not None),
        str(placement) * bool(placement.chart or placement.soft.any()),
    ]
    return ", ".join(filter(None, parts))


@dataclass(frozen=True)
class _Solver:
    problem: Problem
    quartic: bool

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        solve = _LocalSolve(self.problem._model, start, attempt)
        if self.quartic:
            return solve.quartic()
        return solve.squared() if self.problem.loss == "squared" else solve.robust()


class _LocalSolve:
    def __init__(self, model: Model, start: StartPoint, attempt: Attempt) -> None:
        self._model, self._start, self._budget = model, start, attempt._budget(model)
        self._x, self._problem = model.inward(start.x), model.problem()
        if model.paths is not None and isinstance(start, FullStart) and start.settled:
            stay, shared = model.paths.tag_of < 0, model.owners < model.paths.stills
            self._problem = model.on_paths.holding(stay, shared).under(self._problem.loss)
        self._parameters = parameters_of(start, model, self._x)
        self._rough = isinstance(start, FullStart) and start.repairable
        network, rows = model.network, max(model.rows, 1)
        self._precision = _FINEST_PRECISION if rows < _SMALL else _GAIN_PER_VARIANCE / rows
        if model.paths is not None:
            self._precision = max(_GAIN_ON_PATHS / rows, _FINEST_ON_PATHS)
        elif network.exact and network.dense and rows >= _SMALL:
            self._precision = _DENSE_PRECISION
        elif not (network.exact and self._problem.factorable) or network.huge:
            self._precision = _COARSE_PRECISION
        elif self._problem.ill_conditioned and rows >= _SMALL:
            self._precision *= _BENT_VALLEYS
        self._late = self._budget.runs_out(_PASSES_NEEDED, rows * model.dim)
        self._idle = self._late or not (self._problem.size or model.restraints)

    def unmoved(self) -> FullSolution:
        return self._solution(self._x, self._parameters)

    def squared(self) -> LocalSolution:
        model, problem, budget, x = self._model, self._problem, self._budget, self._x
        if self._idle:
            return self.unmoved()
        if not problem.ill_conditioned and not model.network.dense:
            x, error, _ = with_hot_spots_relaxed(model.network, x, budget)[0]
            holds = error <= budget.goal and np.array_equal(x, model.inside(x))
            if holds and not self._polish_passes(x) and not self._newton_is_cheap:
                return self._solution(x, self._parameters)  # spare a huge graph its gradient
        point = problem.at(x, self._parameters)
        flawless = typical(np.abs(point.residuals)) < FINEST_ROUNDING
        precision = ROUGH if self._rough else self._precision
        point = first = descend(problem, point, budget, precision=precision)
        if self._rough and point.largest_error >= NEAR_MISS * budget.goal:
            return self._solution(point.x, point.parameters, rough=True)
        if self._rough or point.largest_error <= budget.goal or self._can_finish:
            point = self._polished(point, flawless)
        if (turned := on_soft_anchors(model, problem, point)).value < point.value:
            point = descend(problem, turned, budget, precision=self._precision)
        if (
            not model.paths
            and budget.goal < point.largest_error < NEAR_MISS * budget.goal
            and (self._tolerance_outranks_the_fit(point, flawless))
        ):
            network = model.lengths(point.parameters, point.x)
            found = problem.at(within_goal(network, point, budget).x, point.parameters)
            point = next((p for p in (found, first) if p.largest_error <= budget.goal), point)
        return self._solution(point.x, point.parameters)

    def robust(self) -> LocalSolution:
        model, problem = self._model, self._problem
        fit = self._robustly(model, self._x, self._parameters, 0)
        if self._rough or self._idle or model.paths:  # a path leaves no small part to snoop in
            rough = self._rough and not self._idle
            return self._solution(fit.point.x, fit.point.parameters, fit, rough=rough)
        if (turned := on_soft_anchors(model, problem.under(fit.loss), fit.point)) is not fit.point:
            fit = judged(problem.under(fit.loss), turned)
        verdict = snooped(model, fit, self._budget, self._least_noise)
        if rejected := int(verdict.rejected.sum()):
            kept = by_block(model, np.where(verdict.rejected, _IGNORED, 1.0))
            rest = model.reweighted([block.row_weights * share for block, share in kept])
            point, loss, _ = self._robustly(rest, verdict.x, verdict.parameters, rejected)
            problem = problem.under(loss)
            fit = judged(problem, problem.evaluate(point.unknowns))
        errors = np.abs(fit.point.residuals) * np.sqrt(model.blocks[0].row_weights)
        outliers = (errors > OUTLIER_DEVIATIONS * fit.loss.noise) & ~verdict.judged[: len(errors)]
        disputed = [*verdict.disputed, *unconfirmed(model, outliers)]
        return self._solution(fit.point.x, fit.point.parameters, fit, disputed=disputed)

    def quartic(self) -> LocalSolution:
        model, instance, budget = self._model, self._model.instance, self._budget
        problem = copy.copy(self._problem)
        problem.terms = [SquaredDistances(model.network.distances)]
        point = descend(
            problem, problem.at(self._x), budget, precision=_QUARTIC_PRECISION, goal=_CONVERGED
        )
        x = model.outward(point.x)
        lengths = edge_lengths(x, instance.edges)
        errors = lengths**2 - np.clip(lengths, instance.lower, instance.upper) ** 2
        objective = float(instance.weights @ errors**2)
        return LocalSolution(
            x=x, objective=objective, iterations=budget.iterations, work=budget.work
        )

    def _polished(self, point: Point, flawless: bool) -> Point:
        """The tolerance decides a status, not where the descent ends: go on while that is cheap."""
        problem, budget, precision = self._problem, self._budget, self._precision
        if needs_newton(problem, point) and self._model.network.exact:
            if self._rough or point.largest_error <= budget.goal:
                point = descend(problem, point, budget, precision=precision, goal=_CONVERGED)
            if not self._can_finish:
                return point
            limits = budget, _FINISHING_STEPS, _FINEST_PRECISION, _CONVERGED
            return levenberg_marquardt(problem, point, *limits).point
        if not flawless and (passes := self._polish_passes(point.x)):
            crawls = self._model.network.barely_rigid and not self._newton_is_cheap
            goal = _POLISHED * self._model.goal if crawls else _CONVERGED
            return descend(problem, point, budget, precision=precision, patience=passes, goal=goal)
        if point.largest_error > self._model.rounding / 10 and self._newton_is_cheap:
            limits = budget, _NEWTON_STEPS, precision, _CONVERGED
            return levenberg_marquardt(problem, point, *limits).point
        return point

    def _polish_passes(self, x: Floats) -> int:
        """0 unless the errors are more than the data's rounding explains."""
        network = self._model.network
        rows = np.arange(0, network.m, network.m // _SAMPLED_ERRORS + 1)
        errors = network.subnetwork(rows, network.edges[rows], network.n).residuals(x)
        if self._problem.ill_conditioned or not (
            network.exact and self._model.beyond_rounding(errors)
        ):
            return 0
        return max(int(_POLISH_SECONDS / pass_seconds(self._problem.size)), _LEAST_POLISH_PASSES)

    @property
    def _can_finish(self) -> bool:
        """A long traverse bends by millimetres for a gain that no statistic would notice."""
        coarse = self._problem.ill_conditioned and self._precision > _FINEST_PRECISION
        cheap = coarse and not self._model.paths
        return cheap and newton_seconds(self._problem) < _NEWTON_FINISHES

    @property
    def _newton_is_cheap(self) -> bool:
        cheap = max(_NEWTON_SECONDS, _NEWTON_SHARE * (self._start.work + self._budget.work))
        return newton_seconds(self._problem, cheap) <= cheap

    def _tolerance_outranks_the_fit(self, point: Point, flawless: bool) -> bool:
        """It does when the user chose it, or when the lengths are exact but for their rounding."""
        model, network = self._model, self._model.network
        if model.tolerance_chosen or not network.exact:
            return True
        measured = model.has_sigmas or network.weights is not None or len(model.blocks) > 1
        # A large fit is not taken to its last digits, so its errors need not be the data's.
        unfinished = network.m > _FINISHED_UP_TO
        return not measured and (
            flawless or unfinished or not model.beyond_rounding(point.residuals)
        )

    @property
    def _least_noise(self) -> float:
        within_tolerance = self._rough or self._model.tolerance_chosen
        return max(self._model.rounding / 2, NOISE_PER_GOAL * self._model.goal * within_tolerance)

    def _robustly(self, model: Model, x: Floats, parameters: Floats, rejected: int) -> Fit:
        problem = self._problem if model is self._model else model.problem()
        return robust_fit(
            problem,
            problem.at(x, parameters),
            self._budget,
            unknowns=model.unknowns + rejected,
            least_noise=self._least_noise,
            precision=ROUGH if self._rough else self._precision,
        )

    def _solution(
        self,
        x: Floats,
        parameters: Floats,
        fit: Fit | None = None,
        *,
        rough: bool = False,
        disputed: Sequence[Ints] = (),
    ) -> FullSolution:
        """Only a robust `fit` is given."""
        model, instance, unit = self._model, self._model.instance, self._model.noise_unit
        loss, points = Loss() if fit is None else fit.loss, model.outward(x)
        found, offsets = (
            model.calibration.outward(parameters),
            model.calibration.edge_offsets(parameters),
        )
        residuals = metrics.residuals(instance, points, offset=offsets, scale=found.get("scale", 1))
        objective = (
            replace(loss, noise=loss.noise * unit).costs(residuals, instance.weights)[0].sum()
        )
        for block in model.blocks[1:]:
            errors = block.measure(x, parameters).residuals
            objective += loss.of(block).costs(errors, block.weights)[0].sum() * unit**2
        if model.paths is not None:
            objective += self._problem.at(x, parameters).terms[-1].costs.sum() * unit**2
        noises = {
            block.source.name: loss.of(block).noise * unit
            for block in model.blocks
            if loss.robust and isinstance(block, Observed)
        }
        observed = None
        if instance.observations:
            observed = model.user.fitted(x, parameters, noises)._replace(x=points)
        return FullSolution(
            x=points,
            residuals=residuals,
            parameters=parameters,
            observed=observed,
            objective=float(objective) + model.restraint_errors(points)[1],
            merit=None if fit is None else fit.merit * unit,
            noise=None if fit is None else loss.noise * unit,
            iterations=self._budget.iterations,
            work=self._budget.work,
            rough=rough,
            disputed=tuple(tuple(rows.tolist()) for rows in disputed),
            unplaced=self._unplaced(residuals, observed) if self._late else (),
            **found,
        )

    def _unplaced(self, residuals: Floats, observed: FittedObservations | None) -> tuple[int, ...]:
        """The time ran out within the start, which may not have come to every vertex."""
        model = self._model
        counts = degrees(model.n, model.instance.edges[np.abs(residuals) > _ASTRAY * model.unit])
        for term, errors in zip(
            model.user.terms, observed.errors.values() if observed else (), strict=True
        ):
            astray = errors > _ASTRAY_AS_OBSERVED * model.length
            counts = counts + degrees(model.n, term.vertices[astray])
        return tuple(np.flatnonzero((2 * counts > model.degree) & ~model.anchored).tolist())


def solution_at(model: Model, x: Floats) -> FullSolution:
    """Points as they stand, with the objective and the unknowns that they imply."""
    attempt = Attempt(index=0, rng=np.random.default_rng(0), deadline=Deadline())
    return _LocalSolve(model, StartPoint(x), attempt).unmoved()


def parameters_of(start: StartPoint, model: Model, x: Floats) -> Floats:
    if isinstance(start, FullStart):
        return start.parameters
    parameters, calibration = model.parameters_at(x), model.calibration
    if start.offset is not None and calibration.corrections.fit_offset and model.instance.m:
        parameters[0] = calibration.inward(start.offset, None, None)[0]
    return parameters
