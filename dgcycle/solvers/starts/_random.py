"""The paper's starts."""

from dataclasses import dataclass

import numpy as np

from dgcycle._anchoring import given_rows
from dgcycle.solvers._protocols import Attempt, Problem, StartPoint
from dgcycle.solvers._scaled import Scaled


@dataclass(frozen=True)
class RandomStart:
    """Uniform points in a box that could hold them, and uniform edge vectors within ±d."""

    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint:
        instance, rng = problem.instance, attempt.rng
        scaled = Scaled.of(problem)
        half_side = scaled.length * instance.n ** (1 / instance.dim) / 2
        x = rng.uniform(-half_side, half_side, (instance.n, instance.dim)) + scaled._origin
        given = given_rows(instance)
        x = np.where(np.isnan(given), x, given)
        if scaled.calibration.names:  # the readings then say little about the lengths
            return StartPoint(x, init="random")
        y = rng.uniform(-1, 1, (instance.m, instance.dim)) * instance.distances[:, None]
        return StartPoint(x, y, init="random")
