"""A problem in its own units, in which a typical length and the median weight are 1."""

from __future__ import annotations

from functools import cached_property
from typing import TypeVar

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._problem import LeastSquares
from dgcycle._terms._restraints import RestraintTerms
from dgcycle._util._rounding import digits_error, grid_error
from dgcycle._util._support import Floats
from dgcycle.graph._arrays import mask_of
from dgcycle.instance import Instance
from dgcycle.solvers._protocols import Attempt, Problem
from dgcycle.solvers._ranging._calibration import Calibration
from dgcycle.solvers._ranging._model import RangingModel
from dgcycle.solvers._restrained import RestrainedProblem

_Length = TypeVar("_Length", float, Floats)

_INSIDE = 0.999  # a hair inside the tolerance, so that rounding on the way out cannot cross it
_SAMPLED_FOR_A_MEDIAN, _SAMPLED_DIGITS = 2000, 100
_FINEST_ROUNDING = 1e-10  # what sums of many lengths keep of floating point's digits
_BEYOND_ROUNDING = 1.5  # rounding alone leaves a median error of a half, and build-up doubles that


class Scaled:
    """Where an offset is fitted, the shortest reading is taken off first, and enters nothing."""

    def __init__(self, problem: Problem) -> None:
        self._instance = instance = problem.instance
        self.fit_offset = problem.fit_offset and instance.m > 0
        self.beyond_lengths = bool(problem._beyond_lengths)
        self.calibration = calibration = Calibration(
            instance, self.fit_offset, problem.offset_per, problem.fit_scale
        )
        self.unit, self._shortest = calibration.unit, float(calibration.bases[:1].sum())
        self.length = calibration.length  # of coordinates; only a fitted scale makes it another
        self._origin = _origin_of(instance)
        self.anchors = (instance.anchor_positions - self._origin) / self.length
        self.goal = _INSIDE * problem.tolerance / self.unit
        self._unit_weight = _typical(instance.weights) or 1.0
        self.noise_unit = self.unit * np.sqrt(self._unit_weight)  # of an edge of weight 1

    @staticmethod
    def of(problem: Problem) -> Scaled:
        """The one that all stages of all starts share."""
        if "_scaled" not in vars(problem):
            vars(problem)["_scaled"] = Scaled(problem)
        return vars(problem)["_scaled"]

    @cached_property
    def network(self) -> Network:
        instance, weights, pinned = self._instance, None, None
        lower = (instance.lower - self.calibration.base) / self.unit
        upper = self.offset_inward(instance.upper) if instance.has_intervals else lower
        if instance.m and instance.weights.min() < instance.weights.max():
            weights = instance.weights / self._unit_weight
        if len(instance.anchor_indices):
            pinned = mask_of(instance.n, instance.anchor_indices)
        above = self.offset_inward(instance._placeholders_above)
        return Network(
            instance.n, instance.dim, instance.edges, lower, upper, weights, pinned, above
        )

    @cached_property
    def restraints(self) -> RestraintTerms:
        instance = self._instance
        return RestraintTerms(instance, instance.restraints, self.unit, self._unit_weight)

    @cached_property
    def ranging(self) -> RangingModel:
        return RangingModel(self._instance, self.calibration, self._origin, self.noise_unit)

    def least_squares(self, network: Network) -> LeastSquares:
        """All the terms of the problem, on its own network or on some of its edges."""
        if self.beyond_lengths:
            return self.ranging.least_squares(network)
        if self.fit_offset:
            problem = network.problem_with_offsets(np.zeros(network.m, dtype=np.intp))
        else:
            problem = network.problem
        if self._instance.restraints:
            return RestrainedProblem(problem, self.restraints.terms())
        return problem

    @cached_property
    def rounding(self) -> float:
        """The largest error that writing the lengths down can have made."""
        lengths = self._instance.lower[:: self._instance.m // _SAMPLED_DIGITS + 1]
        if not len(lengths := np.abs(lengths[lengths != 0])):
            return _FINEST_ROUNDING
        error = grid_error(lengths, self.unit) or digits_error(lengths)
        return max(error / self.unit, _FINEST_ROUNDING)

    def beyond_rounding(self, errors: Floats) -> bool:
        """Whether the typical error shows noise, or a fit that is not finished."""
        return _typical(np.abs(errors)) > _BEYOND_ROUNDING * self.rounding

    def flawless(self, errors: Floats) -> bool:
        """Whether the typical edge fits as no measurement does."""
        return _typical(np.abs(errors)) < _FINEST_ROUNDING

    def budget(self, attempt: Attempt) -> Budget:
        return Budget(self.goal, attempt.rng, attempt.deadline)

    def inward(self, x: Floats) -> Floats:
        x = (x - self._origin) / self.length
        x[self._instance.anchor_indices] = self.anchors
        return x

    def outward(self, x: Floats) -> Floats:
        x = x * self.length + self._origin
        if self.beyond_lengths:
            return x.clip(*self.ranging.outer_limits)
        x[self._instance.anchor_indices] = self._instance.anchor_positions
        return x

    def offset_inward(self, offset: _Length) -> _Length:
        return (offset - self._shortest) / self.unit

    def offset_outward(self, offset: float) -> float | None:
        return offset * self.unit + self._shortest if self.fit_offset else None


def _origin_of(instance: Instance) -> Floats:
    """The middle of what is known along each axis, or else a place in the box."""
    (known, box, _), positions = instance._placement, instance.anchor_positions
    if known is not None:
        positions = np.vstack([positions, known.positions])
    counts = (~np.isnan(positions)).sum(axis=0)
    origin = np.nansum(positions, axis=0) / counts.clip(1)
    if box is None:
        return origin
    closed = np.isfinite(box).all(axis=0)
    inside = np.where(closed, np.where(closed, box, 0.0).mean(axis=0), origin.clip(*box))
    return np.where(counts > 0, origin, inside)


def _typical(values: Floats) -> float:
    sample = np.sort(values[:: len(values) // _SAMPLED_FOR_A_MEDIAN + 1])
    return float(sample[len(sample) // 2]) if len(sample) else 0.0
