"""A problem in its own units, in which the median distance and the median weight are 1."""

from functools import cached_property

import numpy as np

from dgcycle._support import Floats
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._network import Network
from dgcycle.solvers._protocols import Attempt, Problem


class Scaled:
    def __init__(self, problem: Problem, attempt: Attempt) -> None:
        self._instance = instance = problem.instance
        self.unit = instance.scale
        anchored = len(instance.anchor_indices) > 0
        self._origin = instance.anchor_positions.mean(axis=0) if anchored else 0.0
        self.anchors = (instance.anchor_positions - self._origin) / self.unit
        # A hair inside the tolerance, so that rounding on the way out cannot cross it.
        self.budget = Budget(0.999 * problem.tolerance / self.unit, attempt.rng, attempt.deadline)

    @cached_property
    def unit_weight(self) -> float:
        weights = self._instance.weights
        return float(np.median(weights[:: len(weights) // 10_000 + 1])) if len(weights) else 1.0

    @cached_property
    def network(self) -> Network:
        return Network.of(self._instance, self.unit, self.unit_weight)

    def inward(self, x: Floats) -> Floats:
        x = (x - self._origin) / self.unit
        x[self._instance.anchor_indices] = self.anchors
        return x

    def outward(self, x: Floats) -> Floats:
        x = x * self.unit + self._origin
        x[self._instance.anchor_indices] = self._instance.anchor_positions
        return x
