"""The paper's starts."""

from dataclasses import dataclass

from dgcycle.solvers._protocols import Attempt, Problem, StartPoint
from dgcycle.solvers._scaled import Scaled


@dataclass(frozen=True)
class RandomStart:
    """Uniform points in a box that could hold them, and uniform edge vectors within ±d."""

    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint:
        instance, rng = problem.instance, attempt.rng
        half_side = Scaled.of(problem).unit * instance.n ** (1 / instance.dim) / 2
        x = rng.uniform(-half_side, half_side, (instance.n, instance.dim))
        if len(instance.anchor_indices):
            x += instance.anchor_positions.mean(axis=0)
            x[instance.anchor_indices] = instance.anchor_positions
        y = rng.uniform(-1, 1, (instance.m, instance.dim)) * instance.distances[:, None]
        return StartPoint(x, y, init="random")
