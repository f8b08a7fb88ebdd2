"""Limited-memory BFGS (Liu and Nocedal), preconditioned by the cycle metric."""

from collections.abc import Callable
from typing import NamedTuple

from scipy.linalg.blas import daxpy, ddot, dnrm2

from dgcycle._optimize._budget import Budget
from dgcycle._optimize._problem import LeastSquares, Point
from dgcycle._util._support import Floats

_MEMORY = 6
_WINDOW = 5  # steps whose gain is judged together, because single ones are erratic
_FAST = 0.2  # gains that shrink by this much, twice running, need no window
_NEXT_TO_NOTHING = 0.005  # of what is enough: nor do two gains as small as this
_ARMIJO = 1e-4
_BACKTRACKS, _LEAST_CUT, _MOST_CUT = 20, 0.5, 0.1
_LONGEST_STEP = 1e6  # where the loss is flat, as past an open bound, steps would grow without end
_ROUNDING = 1e-15
_PASSES_TO_FINISH = 3  # kept in hand before the deadline
_TINY = 1e-300


class _Pair(NamedTuple):
    step: Floats
    change: Floats  # of the gradient
    natural_change: Floats  # the same in the metric, which saves a second solve
    curvature: float


class Lbfgs:
    """It is `done` when no error exceeds `goal`, or steps gain less than `precision`.

    A `metric` turns a point's gradient into a step, in place of the problem's own.
    """

    def __init__(
        self,
        problem: LeastSquares,
        point: Point,
        budget: Budget,
        precision: float,
        goal: float,
        metric: Callable[[Point], Floats] | None = None,
    ) -> None:
        self._problem, self._budget, self._precision, self._goal = problem, budget, precision, goal
        self._metric = metric or problem.preconditioned
        self._pairs: list[_Pair] = []
        self._gains: list[float] = []
        self.point = point
        self.done = self._reached() or budget.runs_out(_PASSES_TO_FINISH, problem.size)
        if not self.done:
            self._natural = self._metric(point)

    def run(self, steps: float) -> Point:
        """Take at most so many more steps."""
        while steps >= 1 and not self.done:
            self._step()
            steps -= 1
        return self.point

    def _step(self) -> None:
        point, natural = self.point, self._natural
        direction = _direction(point.gradient, natural, self._pairs)
        if (trial := _line_search(self._problem, point, direction, self._budget)) is not None:
            self.point = trial
            self._gains.append(point.value - trial.value)
        if trial is None or _stalled(self._gains, self._precision * trial.value) or self._reached():
            self.done = True
            return
        self._natural = self._metric(trial)
        step, change = trial.unknowns - point.unknowns, trial.gradient - point.gradient
        if (curvature := ddot(step, change)) > _TINY:
            pair = _Pair(step, change, self._natural - natural, curvature)
            self._pairs = [*self._pairs[1 - _MEMORY :], pair]

    def _reached(self) -> bool:
        return self._goal > 0 and self.point.largest_error <= self._goal


def _stalled(gains: list[float], enough: float) -> bool:
    if len(gains) > 1 and sum(gains[-2:]) <= _NEXT_TO_NOTHING * enough:
        return True
    if len(gains) < 3 or gains[-1] > enough:
        return False
    fast = gains[-1] < _FAST * gains[-2] < _FAST**2 * gains[-3]
    return fast or (len(gains) >= _WINDOW and sum(gains[-_WINDOW:]) <= enough)


def _line_search(
    problem: LeastSquares, point: Point, direction: Floats, budget: Budget
) -> Point | None:
    slope = 2 * ddot(point.gradient, direction)
    length = min(1.0, _LONGEST_STEP / max(dnrm2(direction), _TINY))
    for _ in range(_BACKTRACKS):
        if not slope > _ROUNDING * point.value or budget.runs_out(_PASSES_TO_FINISH, problem.size):
            break
        budget.spend(problem.size)
        trial = problem.evaluate(point.unknowns - length * direction)
        gain = point.value - trial.value
        if gain >= _ARMIJO * length * slope:
            return trial
        length *= min(_LEAST_CUT, max(_MOST_CUT, length * slope / (length * slope - gain) / 2))
    return None


def _direction(gradient: Floats, natural: Floats, pairs: list[_Pair]) -> Floats:
    """The two-loop recursion."""
    if not pairs:
        return natural
    gradient, direction, amounts = gradient.copy(), natural.copy(), []
    for step, change, natural_change, curvature in reversed(pairs):
        amount = ddot(step, gradient) / curvature
        daxpy(change, gradient, a=-amount)
        daxpy(natural_change, direction, a=-amount)
        amounts.append(amount)
    _, change, natural_change, curvature = pairs[-1]
    direction *= curvature / max(ddot(change, natural_change), _TINY)
    for (step, change, _, curvature), amount in zip(pairs, reversed(amounts), strict=True):
        daxpy(step, direction, a=amount - ddot(change, direction) / curvature)
    return direction
