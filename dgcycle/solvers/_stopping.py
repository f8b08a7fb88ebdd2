"""When more starts are unlikely to help."""

import math
from typing import Any

import numpy as np

from dgcycle._support import Floats
from dgcycle.solvers._network import Network
from dgcycle.solvers._protocols import Problem
from dgcycle.solvers._stream import Outcome
from dgcycle.solvers._symptoms import looks_folded, negligible_error

# All in nominal seconds of counted work.
_LEAST_WORK = 0.12  # small instances get several starts, because they cost nothing
_PATIENCE_WITH_NOISE = 0.2
_PATIENCE_WITH_FOLDS = 5.0
_ONE_START_IS_ENOUGH = 4.0


def most_starts(formulation: Any) -> int:
    return 100 if formulation is None else 10


class Patience:
    """Decides after each start whether to go on, from the best fit so far."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._best = math.inf
        self._folded = self._close_enough = False
        self._patience_with_noise = _PATIENCE_WITH_NOISE
        self._repeats = 0
        self._work = self._fruitless_work = 0.0

    def runs_out(self, outcome: Outcome) -> bool:
        self._work += outcome.work
        self._fruitless_work += outcome.work
        if outcome.residuals is None:
            return False
        margin = 1e-3 * abs(outcome.merit)
        if outcome.merit < self._best - margin:
            if outcome.merit < self._best - 20 * margin:
                self._fruitless_work = 0.0
            self._best, self._repeats = outcome.merit, 0
            self._judge(outcome.residuals)
        elif outcome.merit <= self._best + margin:
            self._repeats += 1
        if self._work < _LEAST_WORK:
            return False
        if self._folded:
            return self._repeats >= 3 or self._fruitless_work > _PATIENCE_WITH_FOLDS
        return (
            self._close_enough
            or self._repeats >= 1
            or self._fruitless_work > self._patience_with_noise
            or outcome.work > _ONE_START_IS_ENOUGH
        )

    def _judge(self, residuals: Floats) -> None:
        problem, instance = self._problem, self._problem.instance
        network = Network(instance.n, instance.dim, instance.edges, instance.lower, instance.upper)
        self._close_enough = np.abs(residuals).max(initial=0) < negligible_error(
            network, problem.tolerance
        )
        # Starts that keep disagreeing on a sparse graph suggest that none has found the way yet.
        self._patience_with_noise = _PATIENCE_WITH_NOISE * (5 if network.barely_rigid else 1)
        self._folded = (
            problem.loss == "squared"
            and network.barely_rigid
            and looks_folded(network, residuals, problem.tolerance)
        )
