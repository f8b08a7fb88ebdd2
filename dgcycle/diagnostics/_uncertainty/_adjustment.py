"""A result as the least-squares problem that it solves. Only this file knows how it was posed."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dgcycle._results._error_bars import precisions_of, rough_noise
from dgcycle._results._solution import Solution
from dgcycle._terms._losses import Loss
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.solvers import Problem
from dgcycle.solvers._least_squares._problem import LeastSquares, Point
from dgcycle.solvers._network import Network
from dgcycle.solvers._scaled import Scaled

_FINEST_BESIDE_INTERVALS = 1e-3  # of a typical half-width; any finer, and the intervals round away


class Adjustment:
    """All is in the solver's units and in the anchors' frame. The first rows are the edges."""

    def __init__(self, result: Solution) -> None:
        self.result, instance = result, result.instance
        fit_offset = result.offset is not None
        self.scaled = Scaled(
            Problem(instance=instance, tolerance=result.tolerance, fit_offset=fit_offset)
        )
        self.parameters = [self.scaled.offset_inward(result.offset or 0.0)] * self.scaled.fit_offset
        self.loss = (
            Loss(result.loss, result.noise / self.scaled.noise_unit) if result.noise else Loss()
        )
        # `aligned` moves the anchors too.
        self.rotation: Floats = np.eye(instance.dim)
        shift: Floats = np.zeros(instance.dim)
        if not np.array_equal(now := result.x[instance.anchor_indices], instance.anchor_positions):
            self.rotation, shift = rigid_motion(instance.anchor_positions, now)
        self.x = self.scaled.inward((result.x - shift) @ self.rotation.T)

    def outward(self, vertices: Ints, positions: Floats) -> Floats:
        """Other positions of some vertices, in the result's units and frame."""
        leaps = (positions - self.x[vertices]) * self.scaled.unit
        return self.result.x[vertices] + leaps @ self.rotation

    @cached_property
    def network(self) -> Network:
        """The distances as the fit understood them: each read once, and without its offset."""
        network = self.scaled.network.shortened(sum(self.parameters))
        weights = self._precisions
        if self.loss.robust:
            weights = self.loss.costs(self.result.residuals / self.scaled.unit, weights)[1]  # type: ignore[assignment]
        return replace(network, weights=weights)

    @cached_property
    def linearised(self) -> tuple[LeastSquares, Point]:
        """An interval has a slope wherever in it the fit lies."""
        network = self.scaled.network
        problem = self.scaled.least_squares(network).under(self.loss)
        point = problem.at(self.x, self.parameters)
        if not network.exact:
            sloped = self.scaled.least_squares(replace(network, upper=network.lower))
            edges = sloped.at(self.x, self.parameters).terms[0]
            measurement = edges.measurement._replace(residuals=point.residuals)
            problem, point.terms[0] = sloped, point.terms[0]._replace(measurement=measurement)
        return problem, point

    def row_weights(self) -> tuple[Floats, Floats, Floats]:
        """Each row's weight in the fit, how far the fit trusts it, and its stated precision."""
        problem, point = self.linearised
        stated, fitted = (
            np.concatenate(
                [
                    np.ones(len(r.costs)) if w is None else w
                    for w, r in zip(each, point.terms, strict=True)
                ]
            )
            for each in (
                [term.weights for term in problem.terms],
                [r.irls_weights for r in point.terms],
            )
        )
        shares, m, network = fitted / stated, self.result.instance.m, self.scaled.network
        stated[:m] = self._precisions
        if not network.exact:
            widths = np.where(network.bounded, network.upper - network.lower, np.inf)
            stated[:m] = 1 / (1 / stated[:m] + (widths / (2 * self.prior_noise)) ** 2)
            fitted = stated * shares
        return fitted, stated * shares, stated

    def telling_rows(self, count: int) -> Mask:
        """The rows whose residuals show the noise: no outlier, and no interval that holds."""
        instance, telling = self.result.instance, np.ones(count, dtype=bool)
        telling[: instance.m] = ~self.result.outlier_mask & (instance.lower == instance.upper)
        return telling

    @cached_property
    def prior_noise(self) -> float:
        """What to assume where the fit cannot show the noise of a row of weight 1."""
        result, scaled, network = self.result, self.scaled, self.scaled.network
        if result.instance._has_sigmas:
            return 1 / scaled.noise_unit
        noise = scaled.rounding / np.sqrt(3)
        if not network.exact:
            widths = (network.upper - network.lower)[network.bounded]
            typical = float(np.median(widths[widths > 0])) / 2 if widths.any() else 0.0
            shown = rough_noise(result)[0] / scaled.noise_unit
            noise = np.nanmax([noise, _FINEST_BESIDE_INTERVALS * typical, shown])
        return float(noise)

    @cached_property
    def _precisions(self) -> Floats:
        return (
            precisions_of(self.result.instance) * (self.scaled.unit / self.scaled.noise_unit) ** 2
        )
