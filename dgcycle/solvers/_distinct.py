"""Keeping many solutions from the stream of starts, where `run` keeps one."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from dgcycle._results._comparison import compare
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats
from dgcycle.result import Result, StartRecord
from dgcycle.solvers._multistart import Multistart, empty_handed, loop, result_of
from dgcycle.solvers._stream import Job, Outcome

# In typical lengths. Two descents into one minimum end nearer than this at every point.
_SAME_PLACE = 0.02
# Give up after so many starts in a row that add nothing: a floor, and more for each model that
# is known, because the last of many takes the longest to draw.
_FRUITLESS, _FRUITLESS_PER_MODEL = 20, 5
_FRUITLESS_WORK, _LEAST_FRUITLESS = 20.0, 3  # or, where starts are dear, after so many seconds


class Found(NamedTuple):
    models: list[Result]  # best first
    history: tuple[StartRecord, ...]
    stop_reason: str
    unfinished: bool  # the only model is that of a start that was cut short


class Shapes:
    """Solutions of which no two are the same after a motion that the instance allows."""

    def __init__(self, typical_length: float) -> None:
        self._within = _SAME_PLACE * typical_length
        self._results: list[Result] = []
        self._radii: list[Floats] = []

    def place_of(self, result: Result) -> int:
        """The number of its shape, counted in order of appearance."""
        # No motion changes the distances from the centre, so they rule most shapes out at once.
        radii = row_norms(result.x - result.x.mean(axis=0))
        gaps = np.abs(np.reshape(self._radii, (-1, len(radii))) - radii).max(axis=1)
        gaps *= not result._symmetry.scales
        for place in np.flatnonzero(gaps <= 2 * self._within).tolist():
            known = self._results[place].x
            if row_norms(compare(result, known, "").x - known).max() <= self._within:
                return place
        self._results.append(result)
        self._radii.append(radii)
        return len(self._results) - 1


def distinct_solutions(
    strategy: Multistart,
    job: Job,
    count: int,
    *,
    near_misses: bool,
    progress: Callable[[StartRecord], object] | None,
    jobs: int,
    executor: Executor | None,
) -> Found:
    """Without `near_misses`, one realization rules out all solutions that are none."""
    began, keeper = time.perf_counter(), _Distinct(strategy, job, count, near_misses)
    most = strategy.starts or count * (_FRUITLESS + _FRUITLESS_PER_MODEL * count)
    history, reason = loop(job, keeper, most, strategy.starts is None, progress, jobs, executor)
    kept = keeper.ranked()[:count]
    if not (kept := kept or sorted(keeper.unfinished, key=lambda each: each.rank(job.problem))[:1]):
        raise empty_handed(history, job.deadline)
    seconds = time.perf_counter() - began
    models = [result_of(outcome, strategy, job, history, reason, seconds) for outcome in kept]
    return Found(models, history, reason, not keeper.ranked())


class _Distinct:
    def __init__(self, strategy: Multistart, job: Job, count: int, near_misses: bool) -> None:
        self._strategy, self._job, self._count = strategy, job, count
        self._near_misses = near_misses
        self._shapes = Shapes(job.problem._model.length)
        self._best_of: dict[int, Outcome] = {}
        self._known, self._fruitless = 0, list[float]()  # the work of each start that added none
        self.unfinished: list[Outcome] = []

    def keep(self, outcome: Outcome) -> None:
        if outcome.solution is not None and outcome.cut_short:
            self.unfinished.append(outcome)
        elif outcome.solution is not None:
            place = self._shapes.place_of(result_of(outcome, self._strategy, self._job, (), "", 0))
            rivals = self._best_of.get(place, outcome), outcome
            self._best_of[place] = min(rivals, key=self._rank)
        before, self._known = self._known, len(self.ranked())
        self._fruitless = [*self._fruitless, outcome.work] if self._known == before else []

    def stop_reason(self, outcome: Outcome, patient: bool) -> str | None:
        works = self._fruitless
        if patient and self._known >= self._count:
            return "models"
        dear = len(works) >= _LEAST_FRUITLESS and sum(works) > _FRUITLESS_WORK
        hopeless = dear or len(works) >= _FRUITLESS + _FRUITLESS_PER_MODEL * self._known
        return "no_improvement" if patient and hopeless else None

    def ranked(self) -> list[Outcome]:
        order = sorted(self._best_of.values(), key=self._rank)
        if self._near_misses or not order:
            return order
        return [each for each in order if self._rank(each)[:2] == self._rank(order[0])[:2]]

    def _rank(self, outcome: Outcome) -> tuple[bool, bool, float]:
        return outcome.rank(self._job.problem)
