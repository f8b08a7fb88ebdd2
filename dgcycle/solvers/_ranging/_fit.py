"""The fit of a ranging model: descend, move stray vertices to better places, and again."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dgcycle import metrics
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._descent import descend, newton_seconds, robust_fit
from dgcycle._optimize._levenberg_marquardt import levenberg_marquardt
from dgcycle._optimize._problem import LeastSquares, Point
from dgcycle._terms._losses import Loss
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import mask_of
from dgcycle.solvers._fitting import ROUGH
from dgcycle.solvers._protocols import Attempt, LocalSolution, Problem, StartPoint
from dgcycle.solvers._ranging._resection import resections
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers._stages import Draft, Measured
from dgcycle.solvers._wild_readings import Tags, snooped

_PRECISION, _ROBUST_PRECISION, _CONVERGED = 1e-10, 1e-7, 1e-13
_ROUGH_STEPS, _FINE_STEPS = 25, 200
_NEWTON_SECONDS = 0.5  # nominal, for one step; past that L-BFGS has to do
_RELOCATION_ROUNDS, _PROGRESS = 10, 1e-3  # of the merit, for another round
_PRESSES = (0.35, 0.2)  # of the noise, one after another
_IGNORED = 1e-20  # of its weight: a rejected reading keeps its row, and so its offset's number
_WORTH_A_MOVE = 1e-3  # of a vertex's cost, and in typical lengths
_MOST_RELOCATED = 5000  # edges; of a larger network only the vertices that fit worst are tried
# With few readings, wild ones can drag the points until all errors pass for noise. It takes a far
# lower noise under a sharper loss to be believed.
_FEW_EDGES, _SHARPER, _CONVINCING = 200, 20, 5


@dataclass(frozen=True, kw_only=True)
class Calibrated(Draft):
    """A start with its offsets and scale, as the solver's parameters."""

    parameters: Floats
    placed: bool  # whether every vertex is at its best place already


class Fit(NamedTuple):
    point: Point
    loss: Loss

    @property
    def merit(self) -> float:
        return self.loss.merit(self.point.value, len(self.point.residuals))


class Fitter:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.scaled = scaled = Scaled.of(problem)
        self.model, self.network, self.budget = scaled.ranging, scaled.network, budget
        self._least_squares, self._loss = scaled.least_squares(self.network), problem.loss
        self._unknowns = self.model.unknowns
        self._least_noise = max(scaled.rounding / 2, budget.goal / _CONVINCING)

    def fitted(self, x: Floats, parameters: Floats, precision: float = ROUGH) -> Fit:
        problem = self._least_squares.under(Loss(self._loss))
        point = problem.at(x, parameters)
        if not self.network.m:
            return Fit(point, problem.loss)
        if not problem.loss.robust:
            goal = self.budget.goal if precision == ROUGH else _CONVERGED
            point = descended(problem, point, self.budget, precision=precision, goal=goal)
            return Fit(point, problem.loss)
        point, loss = robust_fit(
            problem,
            point,
            self.budget,
            unknowns=self._unknowns,
            least_noise=self._least_noise,
            precision=max(precision, _ROBUST_PRECISION),
            descend=descended,
        )
        return Fit(problem.under(loss).evaluate(point.unknowns), loss)

    def placed(
        self, x: Floats, parameters: Floats, among: Mask, loss: Loss | None = None
    ) -> tuple[Floats, Floats]:
        """With each of some vertices, no two of them neighbours, at its best place."""
        x, parameters = x.copy(), parameters.copy()
        loss = loss or Loss(self._loss, 1 / _SHARPER)
        state = x.copy(), parameters.copy()
        for found in resections(self.model, self.network, *state, loss, among, self.budget):
            best = found.costs.argmin(axis=0), np.arange(len(found.vertices))
            x[found.vertices], timed = found.places[best], found.clocks >= 0
            parameters[found.clocks[timed]] += found.shifts[best][timed]
        return x, parameters

    def improved(self, fit: Fit) -> Fit:
        for _ in range(_RELOCATION_ROUNDS):
            if fit.point.largest_error <= self.budget.goal or self.budget.expired:
                break
            better = self._relocated(fit, fit.loss)
            if better is None and fit.loss.robust and self.network.m <= _FEW_EDGES:
                better = self._relocated(fit, Loss(self._loss, fit.loss.noise / _SHARPER))
                if better and better.loss.noise > fit.loss.noise / _CONVINCING:
                    better = None
            if not _gains(better, fit) and fit.loss.robust:
                better = self._pressed(fit)
            if better is None or better.merit >= fit.merit:
                break
            fit, last = better, fit
            if not _gains(fit, last):
                break
        return fit

    def _pressed(self, fit: Fit) -> Fit | None:
        """Events and receivers can agree on a bent layout, whose errors then pass for noise."""
        events = self.model.events(self.network) & ~self.model.anchored
        apart = events.any() and not events[self.network.edges].all(axis=1).any()
        if not apart or self.model.separate(self.network):
            return None
        point = fit.point
        for share in _PRESSES:
            problem = self._least_squares.under(loss := Loss(self._loss, share * fit.loss.noise))
            point = problem.at(*self.placed(point.x, point.parameters, events, loss))
            point = descended(problem, point, self.budget, precision=ROUGH, goal=self.budget.goal)
        return self.fitted(point.x, point.parameters)

    def without_wild_readings(self, fit: Fit, stated: bool) -> tuple[Fit, list[Ints]]:
        """A tag with few readings cannot show which is wild, but fits without each can.

        Also returns the sets of readings that the data cannot choose among.
        """
        model, network, (point, loss) = self.model, self.network, fit
        corrected = model.corrected(network, point.parameters, point.x)
        limits = np.where(model.anchored[:, None], point.x, model.limits)
        timed = bool((model.own_clocks(network)[~model.anchored] >= 0).all())
        verdict = snooped(
            replace(corrected, pinned=model.anchored),
            point.x,
            replace(self.budget),  # it sets a goal of its own
            fit_offset=False,
            sigma=1 / self.scaled.noise_unit if stated else None,
            least_noise=self._least_noise,
            tags=Tags(limits, timed),
            only_long=self._loss == "nlos",
        )
        if not verdict.rejected.any():
            return fit, verdict.disputed
        weights = np.ones(network.m) if network.weights is None else network.weights
        rest = copy.copy(self)
        rest.network = replace(network, weights=weights * np.where(verdict.rejected, _IGNORED, 1))
        rest._least_squares = self.scaled.least_squares(rest.network)
        rest._unknowns += int(verdict.rejected.sum())
        moved = mask_of(network.n, network.edges[verdict.rejected]) & ~model.anchored
        point, loss = rest.fitted(*rest.placed(verdict.x, point.parameters, moved), _PRECISION)
        return Fit(self._least_squares.under(loss).evaluate(point.unknowns), loss), verdict.disputed

    def _relocated(self, fit: Fit, loss: Loss) -> Fit | None:
        """Of neighbours that would both move, only the one that gains more does."""
        network, point = self.network, fit.point
        x, parameters = point.x.copy(), point.parameters.copy()
        gains, moves = np.zeros(network.n), []
        among = self._worst(point)
        for found in resections(self.model, network, x, parameters, loss, among, self.budget):
            best = found.costs.argmin(axis=0), np.arange(len(found.vertices))
            gain = found.costs[0] - found.costs[best]
            clear = row_norms(found.places[best] - found.places[0]) > _WORTH_A_MOVE
            clear &= gain > _WORTH_A_MOVE * found.costs[0]
            gains[found.vertices] = gain * clear if loss is fit.loss else 1 + gain
            moves.append((found.vertices, found.places[best], found.clocks, found.shifts[best]))
        edges = network.edges
        gains[edges[np.arange(len(edges)), gains[edges].argmin(axis=1)]] = 0
        for vertices, places, clocks, shifts in moves:
            moved = gains[vertices] > 0
            x[vertices[moved]] = places[moved]
            parameters[clocks[moved & (clocks >= 0)]] += shifts[moved & (clocks >= 0)]
        return self.fitted(x, parameters) if gains.any() else None

    def _worst(self, point: Point) -> Mask:
        network, among = self.network, ~self.model.anchored
        coupled = np.bincount(
            network.edges[among[network.edges].all(axis=1)].ravel(), None, network.n
        )
        costs = np.bincount(network.edges.ravel(), point.terms[0].costs.repeat(2), network.n)
        order = np.argsort(-costs * among / network.degree.clip(1), kind="stable")
        beyond = order[network.degree[order].cumsum() > _MOST_RELOCATED]
        among[beyond[coupled[beyond] > 0]] = False  # a separate point has no other search
        return among


@dataclass(frozen=True)
class RangingSolver:
    problem: Problem

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        scaled = Scaled.of(self.problem)
        fitter, x = Fitter(self.problem, budget := scaled.budget(attempt)), scaled.inward(start.x)
        if isinstance(start, Calibrated):
            parameters = start.parameters
        else:
            parameters = fitter.model.parameters_at(scaled.network, x)
        fit = fitter.fitted(x, parameters)
        if not (isinstance(start, Calibrated) and start.placed):
            fit = fitter.improved(fit)
        fit = fitter.fitted(fit.point.x, fit.point.parameters, _PRECISION)
        disputed: list[Ints] = []
        # Many tags show their noise, and then each one's search under the loss needs no help.
        few = scaled.network.m <= _FEW_EDGES and fitter.model.separate(scaled.network)
        if fit.loss.robust and few and not budget.expired:
            fit, disputed = fitter.without_wild_readings(fit, self.problem.instance._has_sigmas)
        point, robust, unit = fit.point, fit.loss.robust, float(scaled.noise_unit)
        x, found = scaled.outward(point.x), scaled.calibration.outward(point.parameters)
        offset = scaled.calibration.edge_offsets(point.parameters)
        return Measured(
            x=x,
            residuals=metrics.residuals(
                self.problem.instance, x, offset=offset, scale=found.get("scale", 1.0)
            ),
            objective=point.value * unit**2,
            merit=fit.merit * unit if robust else None,
            noise=fit.loss.noise * unit if robust else None,
            iterations=budget.iterations,
            work=budget.work,
            disputed=tuple(tuple(edges.tolist()) for edges in disputed),
            **found,
        )


def _gains(new: Fit | None, old: Fit) -> bool:
    return new is not None and new.merit < (1 - _PROGRESS) * old.merit


def descended(problem: LeastSquares, point: Point, budget: Budget, **limits: Any) -> Point:
    """Clocks and limits make long, bent valleys, in which L-BFGS would stop too soon."""
    if newton_seconds(problem) > _NEWTON_SECONDS and problem.sparsity.bandwidth > 1:
        return descend(problem, point, budget, **limits)
    precision = limits["precision"]
    steps = _ROUGH_STEPS if precision >= ROUGH else _FINE_STEPS
    return levenberg_marquardt(problem, point, budget, steps, precision, limits["goal"]).point
