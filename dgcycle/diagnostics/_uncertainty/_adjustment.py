"""A result as the least-squares problem that it solves. Only this file knows how it was posed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._problem import LeastSquares
from dgcycle._results._error_bars import precisions_of, rough_noise
from dgcycle._results._solution import Solution
from dgcycle._terms._losses import Loss
from dgcycle._terms._term import Term
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.diagnostics._uncertainty._design import Design
from dgcycle.diagnostics._uncertainty._mirrors import VISIBLE, Places
from dgcycle.solvers import Problem
from dgcycle.solvers._scaled import Scaled

_FINEST_BESIDE_INTERVALS = 1e-3  # of a typical half-width; any finer, and the intervals round away


class Observations(NamedTuple):
    """The rows of all the terms. The edges come first."""

    residuals: Floats
    weights: Floats  # in the fit
    precisions: Floats  # inverse variances under unit noise; 0 for a mere bound
    trust: Floats  # the share of its weight that a robust loss leaves to each
    telling: Mask  # whether the residual shows the noise, as no outlier or interval does


class Adjustment:
    """All is in the solver's units, and in the anchors' frame."""

    def __init__(self, result: Solution) -> None:
        self.result, instance = result, result.instance
        self.scaled = scaled = Scaled(
            Problem(
                instance=instance,
                tolerance=result.tolerance,
                fit_offset=result.offset is not None,
                offset_per=result._offset_per,
                fit_scale=result.scale is not None,
            )
        )
        self._offset = scaled.offset_inward(result.offset or 0.0)
        self.parameters = scaled.calibration.inward(result.offset, result._offsets, result.scale)
        self._loss = Loss(result.loss, result.noise / scaled.noise_unit) if result.noise else Loss()
        self.precisions = precisions_of(instance) * (scaled.unit / scaled.noise_unit) ** 2
        x, anchors = result.x, result.x[instance.anchor_indices]
        self.rotation: Floats = np.eye(instance.dim)
        if not np.array_equal(anchors, instance.anchor_positions):  # `aligned` moved them
            self.rotation, shift = rigid_motion(instance.anchor_positions, anchors)
            x = (x - shift) @ self.rotation.T
        self.x = scaled.inward(x)

    def outward(self, places: Places) -> Floats:
        """Their positions in the result's units and frame."""
        leaps = (places.positions - self.x[places.vertices]) * self.scaled.length
        return self.result.x[places.vertices] + leaps @ self.rotation

    @cached_property
    def problem(self) -> LeastSquares:
        return self.scaled.least_squares(self.scaled.network).under(self._loss)

    @cached_property
    def network(self) -> Network:
        """The distances as the fit understood them: each read once, and without its offset."""
        weights = self.precisions
        if self._loss.robust:
            weights = np.asarray(self._loss.costs(self._residuals, weights)[1])
        if self.scaled.beyond_lengths:
            network = replace(self.scaled.network, weights=weights)
            return self.scaled.ranging.corrected(network, self.parameters, self.x)
        return replace(self.scaled.network.shortened(self._offset), weights=weights)

    def linearised(self) -> tuple[Design, Observations]:
        network, problem, instance = self.scaled.network, self.problem, self.result.instance
        point, m = problem.at(self.x, self.parameters), network.m
        measurements = [rows.measurement for rows in point.terms]
        residuals = np.concatenate([measurement.residuals for measurement in measurements])
        weights = _joined(problem.terms, [rows.irls_weights for rows in point.terms])
        precisions = _joined(problem.terms, [term.weights for term in problem.terms])
        trust, precisions[:m] = weights / precisions, self.precisions
        terms = list(problem.terms)
        if not network.exact:  # an interval has a slope wherever in it the fit lies
            terms[0] = self.scaled.least_squares(replace(network, upper=network.lower)).terms[0]
            widths = np.where(network.bounded, network.upper - network.lower, np.inf)
            precisions[:m] = 1 / (1 / self.precisions + (widths / (2 * self.prior_noise)) ** 2)
            weights = precisions * trust
        jacobians = [term.jacobian(each) for term, each in zip(terms, measurements, strict=True)]
        # A row that has a slope only while it is violated is a bound, and no measurement.
        measures = [np.ones(m, dtype=bool)] + [
            term.jacobian(each._replace(residuals=np.zeros(len(each.residuals)))).any(axis=1)
            for term, each in zip(terms[1:], measurements[1:], strict=True)
        ]
        counts = np.concatenate(measures)
        telling = counts.copy()
        telling[:m] = ~self.result.outlier_mask & (instance.lower == instance.upper)
        observations = Observations(
            residuals, weights * counts, precisions * counts, trust, telling
        )
        return Design(problem, self.x, jacobians), observations

    @property
    def only_distances(self) -> bool:
        return len(self.problem.terms) == 1 and not self.result.instance._placement

    def surcharge(self, vertices: Ints, positions: Floats) -> float:
        """What a move adds to the cost of the terms other than the distances."""
        if self.only_distances:
            return 0.0
        x = self.x.copy()
        x[vertices] = positions
        if self.scaled.beyond_lengths:
            limits = self.scaled.ranging.limits[:, vertices]
            if np.abs(positions - positions.clip(*limits)).max() > VISIBLE:
                return np.inf
        return self._other_costs(x) - self._other_costs_now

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

    @property
    def _residuals(self) -> Floats:
        return self.result.residuals / self.scaled.unit

    @cached_property
    def _other_costs_now(self) -> float:
        return self._other_costs(self.x)

    def _other_costs(self, x: Floats) -> float:
        total = 0.0
        for term in self.problem.terms[1:]:
            residuals = term.measure(x, self.parameters).residuals
            total += float(Loss().costs(residuals, term.weights)[0].sum())
        return total


def _joined(terms: Sequence[Term], weights: list[Floats | None]) -> Floats:
    pairs = zip(terms, weights, strict=True)
    return np.concatenate(
        [np.ones(len(term.vertices)) if own is None else own for term, own in pairs]
    )
