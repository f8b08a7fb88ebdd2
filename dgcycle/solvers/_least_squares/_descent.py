"""Local minimisation of the distance errors: L-BFGS in the cycle metric, then Gauss-Newton."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dnrm2

from dgcycle._geometry import excess, row_norms
from dgcycle._support import Floats
from dgcycle._terms._losses import Loss
from dgcycle.solvers._least_squares._budget import Budget, pass_seconds
from dgcycle.solvers._least_squares._linear_systems import BandedSystem, Sparsity
from dgcycle.solvers._network import Network

_MEMORY = 6
_MOST_NEWTON_FLOPS = 1e10
_MOST_NEWTON_BLOCK_ENTRIES = 5e6
_LONGEST_STEP = 1e6
_TINY = 1e-300


class Point(NamedTuple):
    """Coordinates, with everything that one pass over the edges gives."""

    x: Floats
    offset: float
    value: float
    gradient: Floats  # of half the value
    y: Floats
    lengths: Floats
    residuals: Floats
    irls_weights: Floats | None

    @property
    def largest_error(self) -> float:
        return float(np.abs(self.residuals).max(initial=0.0))


@dataclass
class Descent:
    """Minimises a loss over a network, in its own dimension or a higher one."""

    network: Network
    budget: Budget
    loss: Loss = Loss()  # noqa: RUF009 (frozen)
    fit_offset: bool = False
    squeeze: float = 0.0  # the cost of the squared coordinates past the network's dimension
    quartic: bool = False  # the paper's errors of squared lengths
    strictness: float = 1.0  # how many times below the budget's goal to go
    metric_of: "Descent | None" = None  # borrow a sparser network's metric

    def minimise(
        self,
        x: Floats,
        *,
        offset: float = 0.0,
        precision: float = 1e-6,
        patience: int = 2000,
        incumbent: float = np.inf,
    ) -> Point:
        """Descend until the goal holds, or until steps gain less than `precision`, relatively.

        `patience` bounds the work, in passes over the edges. With a `incumbent` value, give up once
        progress is too slow to get below it.
        """
        point = self.evaluate(x, offset)
        if self._reached(point):
            return point
        point, done = self.lbfgs(point, min(patience, 8), precision)
        if done:
            return point
        dim, size = x.shape[1], self.network.m * x.shape[1]
        flops = self._sparsity.factor_flops(dim)
        if flops > _MOST_NEWTON_FLOPS or size * dim > _MOST_NEWTON_BLOCK_ENTRIES:
            return self.lbfgs(point, patience, precision)[0]
        # Give the cheap method as long as a few steps of the dear one would take.
        newton_cost = pass_seconds(size * dim, flops) / pass_seconds(size)
        point, done = self.lbfgs(point, min(patience, int(3 * newton_cost - 3)), precision)
        if done:
            return point
        return self._gauss_newton(point, int(patience / newton_cost) + 3, precision, incumbent)

    def evaluate(self, x: Floats, offset: float = 0.0) -> Point:
        network = self.network
        self.budget.spend(network.m * x.shape[1])
        y = self._sparsity.differences(x)
        lengths = row_norms(y)
        if self.fit_offset:
            offset = self._best_offset(lengths, offset)
        residuals = excess(lengths + offset if offset else lengths, network.lower, network.upper)
        if self.quartic:
            stretch = 2 * lengths - residuals
            costs, irls_weights = self.loss.costs(residuals * stretch, network.weights)
            slopes = 2 * residuals * stretch
        else:
            costs, irls_weights = self.loss.costs(residuals, network.weights)
            slopes = residuals / np.maximum(lengths, 1e-30)
        if irls_weights is not None:
            slopes *= irls_weights
        value = float(costs.sum())
        gradient = self._sparsity.net_forces(y * slopes[:, None])
        if self.squeeze:
            extra = x[:, network.dim :]
            value += self.squeeze * float(np.einsum("ij,ij->", extra, extra))
            gradient[:, network.dim :] += self.squeeze * extra
        if network.pinned is not None:
            gradient *= self._movable
        return Point(x, offset, value, gradient, y, lengths, residuals, irls_weights)

    def lbfgs(self, point: Point, iterations: int, precision: float) -> tuple[Point, bool]:
        """Take at most `iterations` steps; also say whether there is nothing left to do."""
        if self._out_of_time(point):
            return point, True
        pairs: list[tuple[Floats, Floats, Floats, float]] = []
        values = [point.value]
        metric = self._metric
        natural = metric(point.gradient)
        for _ in range(iterations):
            if self._out_of_time(point) or self._reached(point):
                return point, True
            direction = _two_loop(point.gradient.ravel(), natural.ravel(), pairs)
            trial = self._line_search(point, direction.reshape(point.x.shape))
            if trial is None:
                return point, True
            trial_natural = metric(trial.gradient)
            step, change = (trial.x - point.x).ravel(), (trial.gradient - point.gradient).ravel()
            curvature = float(step @ change)
            if curvature > _TINY:
                pair = (step, change, (trial_natural - natural).ravel(), curvature)
                pairs = [*pairs[1 - _MEMORY :], pair]
            point, natural = trial, trial_natural
            values.append(point.value)
            if len(values) > 5 and values[-6] - point.value <= precision * point.value:
                return point, True
        return point, self._reached(point)

    def _line_search(self, point: Point, direction: Floats) -> Point | None:
        slope = 2 * float(np.vdot(point.gradient, direction))
        # Where the loss is flat, as past an open bound, the step would grow without end.
        length = min(1.0, _LONGEST_STEP / max(dnrm2(direction.ravel()), _TINY))
        for _ in range(20):
            if not slope > 1e-15 * point.value or self._out_of_time(point):
                break
            trial = self.evaluate(point.x - length * direction, point.offset)
            gain = point.value - trial.value
            if gain >= 1e-4 * length * slope:
                return trial
            length *= min(0.5, max(0.1, 0.5 * length * slope / (length * slope - gain)))
        return None

    def _gauss_newton(
        self, point: Point, iterations: int, precision: float, incumbent: float
    ) -> Point:
        """Levenberg-Marquardt, for the nearly flexible graphs on which L-BFGS crawls."""
        network, dim = self.network, point.x.shape[1]
        system = BandedSystem(self._sparsity, dim)
        identity = np.eye(dim)
        damping, slow = 1e-3, 0.0
        for _ in range(iterations):
            if self.budget.expired or self._reached(point) or slow >= 1 or damping > 1e6:
                break
            self.budget.spend(network.m * dim * dim, self._sparsity.factor_flops(dim))
            lengths = np.maximum(point.lengths, 1e-30)
            units = point.y / lengths[:, None]
            irls_weights = np.ones(network.m) if point.irls_weights is None else point.irls_weights
            if not network.exact:
                # A bound that the next step may cross has to be felt, or steps zigzag across it.
                measured = point.lengths + point.offset
                gap = np.minimum(measured - network.lower, network.upper - measured).clip(0)
                irls_weights = irls_weights / (1 + (gap / (0.1 * point.largest_error + 1e-30)) ** 2)
            if self.quartic:
                irls_weights = irls_weights * 4 * lengths**2
            # An edge in tension also resists sideways; one of length zero does so fully.
            sideways = irls_weights * np.clip(point.residuals / lengths, 0, 1)
            blocks = np.einsum("ei,ej->eij", units * (irls_weights - sideways)[:, None], units)
            blocks += sideways[:, None, None] * identity
            solve = system.factor(blocks, damping + self.squeeze * (np.arange(dim) >= network.dim))
            if solve is None:
                damping *= 10
                continue
            step = solve(point.gradient)
            if self.fit_offset:
                step = self._with_offset_eliminated(step, solve, units, irls_weights)
            trial = self.evaluate(point.x - step, point.offset)
            if trial.value > point.value:
                # Turning a stiff part stretches it to second order; one more solve undoes that.
                trial = self.evaluate(trial.x - solve(trial.gradient), trial.offset)
            gain = point.value - trial.value
            predicted = float(np.vdot(step, point.gradient))
            if gain <= precision * point.value:
                slow += 0.5 if predicted <= precision * point.value else 0.1
            else:
                slow = 0.0
            if gain > 0:
                point = trial
            if point.value - 8 * max(gain, predicted) > incumbent:
                break
            damping *= 0.2 if gain > 0.5 * predicted else 1.0 if gain > 0.1 * predicted else 5.0
            damping = max(damping, 1e-11)
        return point

    def _with_offset_eliminated(
        self, step: Floats, solve: Callable[[Floats], Floats], units: Floats, irls_weights: Floats
    ) -> Floats:
        coupling = self._sparsity.net_forces(units * irls_weights[:, None])
        response = solve(coupling)
        remainder = float(irls_weights.sum() - np.vdot(coupling, response))
        return step + response * float(np.vdot(coupling, step)) / max(remainder, 1e-12)

    def _best_offset(self, lengths: Floats, offset: float) -> float:
        network = self.network
        for _ in range(20):
            residuals = excess(lengths + offset, network.lower, network.upper)
            irls_weights = self.loss.costs(residuals, network.weights)[1]
            change = float(np.average(residuals, weights=irls_weights))
            offset -= change
            if abs(change) <= 1e-3 * self.budget.goal:
                break
        return offset

    def _out_of_time(self, point: Point) -> bool:
        return self.budget.runs_out(3, point.y.size)

    def _reached(self, point: Point) -> bool:
        return not self.squeeze and point.largest_error * self.strictness <= self.budget.goal

    @cached_property
    def _sparsity(self) -> Sparsity:
        return Sparsity(self.network)

    @cached_property
    def _metric(self) -> Callable[[Floats], Floats]:
        return self.metric_of._metric if self.metric_of else self._sparsity.cycle_metric()

    @cached_property
    def _movable(self) -> Floats:
        assert self.network.pinned is not None
        return (~self.network.pinned).astype(float)[:, None]


def _two_loop(
    gradient: Floats, natural: Floats, pairs: list[tuple[Floats, Floats, Floats, float]]
) -> Floats:
    """The L-BFGS direction. Each pair keeps its change in the metric, to save a second solve."""
    if not pairs:
        return natural
    gradient, direction, amounts = gradient.copy(), natural.copy(), []
    for step, change, natural_change, curvature in reversed(pairs):
        amount = ddot(step, gradient) / curvature
        daxpy(change, gradient, a=-amount)
        daxpy(natural_change, direction, a=-amount)
        amounts.append(amount)
    _, change, natural_change, curvature = pairs[-1]
    direction *= curvature / max(change.dot(natural_change), _TINY)
    for (step, change, _, curvature), amount in zip(pairs, reversed(amounts), strict=True):
        daxpy(step, direction, a=amount - ddot(change, direction) / curvature)
    return direction
