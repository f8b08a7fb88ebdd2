"""Keeping many solutions from the stream of starts, where `run` keeps one."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgcycle._results._comparison import compare
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, one_blas_thread
from dgcycle.result import Result, StartRecord
from dgcycle.solvers._multistart import Multistart, ctrl_c_expires, empty_handed, result_of
from dgcycle.solvers._parallel import outcomes
from dgcycle.solvers._protocols import Attempt, Problem, Start, StartPoint
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers._stream import Job, Outcome
from dgcycle.solvers.starts._anchoring import into_frame
from dgcycle.solvers.starts._lifting import BRISK, EXTRA_DIMENSIONS, squeezed

# In typical lengths. Two descents into one minimum end nearer than this at every point.
_SAME_PLACE = 0.02
# Give up after so many starts in a row that add nothing: a floor, and more for each model that
# is known, because the last of many takes the longest to draw.
_FRUITLESS, _FRUITLESS_PER_MODEL = 20, 5
_FRUITLESS_WORK, _LEAST_FRUITLESS = 20.0, 3  # or, where starts are dear, after so many seconds


class Found(NamedTuple):
    models: list[Result]  # best first
    history: list[StartRecord]
    stop_reason: str
    unfinished: bool  # the only model is that of a start that was cut short


class Shapes:
    """Solutions of which no two are the same after a motion that the instance allows."""

    def __init__(self, same_within: float) -> None:
        self._within = same_within
        self._results: list[Result] = []
        self._radii: list[Floats] = []

    def place_of(self, result: Result) -> int:
        """The number of its shape, counted in order of appearance."""
        # No motion changes the distances from the centre, so they rule most shapes out at once.
        radii = row_norms(result.x - result.x.mean(axis=0))
        gaps = np.abs(np.reshape(self._radii, (-1, len(radii))) - radii).max(axis=1)
        for place in np.flatnonzero(gaps <= 2 * self._within).tolist():
            known = self._results[place].x
            if row_norms(compare(result, known, "").result.x - known).max() <= self._within:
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
    began, problem, deadline = time.perf_counter(), job.problem, job.deadline
    if strategy.init == "auto" and not problem.instance.restraints:
        job = replace(job, source=_Varied(job.source))
    shapes = Shapes(_SAME_PLACE * Scaled.of(problem).unit)
    best_of: dict[int, Outcome] = {}
    unfinished: list[Outcome] = []
    history: list[StartRecord] = []

    def ranked() -> list[Outcome]:
        order = sorted(best_of.values(), key=lambda outcome: outcome.rank(problem))
        if near_misses or not order:
            return order
        return [each for each in order if each.rank(problem)[:2] == order[0].rank(problem)[:2]]

    most = strategy.starts or count * (_FRUITLESS + _FRUITLESS_PER_MODEL * count)
    stream = outcomes(job, most, jobs=jobs, executor=executor)
    reason, known, fruitless = "starts", 0, list[float]()
    with one_blas_thread(), ctrl_c_expires(deadline), closing(stream):
        try:
            for outcome in stream:
                history.append(outcome.record)
                if outcome.solution is not None and outcome.cut_short:
                    unfinished.append(outcome)
                elif outcome.solution is not None:
                    place = shapes.place_of(result_of(outcome, strategy, job, (), "", 0.0))
                    rivals = best_of.get(place, outcome), outcome
                    best_of[place] = min(rivals, key=lambda each: each.rank(problem))
                if progress is not None:
                    progress(outcome.record)
                before, known = known, len(ranked())
                fruitless = [*fruitless, outcome.work] if known == before else []
                if strategy.starts is None and known >= count:
                    reason = "models"
                    break
                if strategy.starts is None and not deadline.expired and _hopeless(fruitless, known):
                    reason = "no_improvement"
                    break
        except KeyboardInterrupt:
            deadline.interrupted = True
    if reason == "starts" and deadline.expired:
        reason = "interrupted" if deadline.interrupted else "time_limit"
    kept = ranked()[:count] or sorted(unfinished, key=lambda each: each.rank(problem))[:1]
    if not kept:
        raise empty_handed(history, deadline)
    seconds, records = time.perf_counter() - began, tuple(history)
    models = [result_of(outcome, strategy, job, records, reason, seconds) for outcome in kept]
    return Found(models, history, reason, not best_of)


def _hopeless(works: list[float], known: int) -> bool:
    dear = len(works) >= _LEAST_FRUITLESS and sum(works) > _FRUITLESS_WORK
    return dear or len(works) >= _FRUITLESS + _FRUITLESS_PER_MODEL * known


@dataclass(frozen=True)
class _Varied:
    """Starts that are built from the distances tend to agree, so every other one is random."""

    source: Start

    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint | Floats:
        scaled = Scaled.of(problem)
        if attempt.index % 2 == 0 or scaled.fit_offset or not problem.instance.m:
            return self.source.propose(problem, attempt)
        network, budget = replace(scaled.network, pinned=None), scaled.budget(attempt)
        x: Floats = attempt.rng.standard_normal((network.n, network.dim + EXTRA_DIMENSIONS))
        x = squeezed(network, x * network.n ** (1 / network.dim), budget, BRISK, problem.loss, None)
        if len(anchors := problem.instance.anchor_indices):
            x = into_frame(x, anchors, scaled.anchors)
        return StartPoint(scaled.outward(x), init="random+lifted", work=budget.work)
