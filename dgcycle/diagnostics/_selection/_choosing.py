"""`auto`: look at the data, choose a model, solve it, and see whether that changes the choice."""

import copy
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from dgcycle._model._candidates import CHOOSABLE, KEYWORDS, Candidate
from dgcycle._model._model import Model
from dgcycle._model._options import has_negatives, model_of, without_strays
from dgcycle._model._parts import Sample
from dgcycle._optimize._budget import Deadline
from dgcycle._util._support import one_blas_thread
from dgcycle.diagnostics._selection._evidence import log_likelihood
from dgcycle.diagnostics._selection._reasons import Verdict, choice_from
from dgcycle.diagnostics._selection._sample import SAMPLED_EDGES, errors_on, sample_of
from dgcycle.diagnostics._selection._search import ASPECTS, CLEAR_GAIN, Search
from dgcycle.diagnostics._selection._trials import Estimate, Trials, refitted
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Problem
from dgcycle.solvers._symptoms import looks_folded
from dgcycle.solvers._wild_readings import MOST_ROWS

_MOST_SOLVES = 3
_SAMPLED_FIRST = 20_000  # edges, from which a sample shows at no cost whether the data is exact
_SPARSE = 2  # readings for each unknown; with fewer, a first start often misses an exact answer
_SHARE_OF_TIME = 0.5  # for choosing

Pose = Callable[[Instance, dict[str, Any]], Problem]
Solve = Callable[..., Result]  # of a problem, as the caller would or with some `starts`


class Chosen(NamedTuple):
    problem: Problem
    result: Result  # whose `choice` is None where there was nothing to choose


def chosen(
    instance: Instance, options: Mapping[str, Any], pose: Pose, solve: Solve, deadline: Deadline
) -> Chosen:
    """`options` are those of `model_of`, where None leaves one to be chosen.

    The result is that of a solve with the chosen options, so that those repeat it.
    """
    began = time.perf_counter()
    problem, result = _Chooser(instance, options, pose, solve, deadline).run()
    return Chosen(problem, result._told(seconds=time.perf_counter() - began))


class _Chooser:
    def __init__(
        self,
        instance: Instance,
        options: Mapping[str, Any],
        pose: Pose,
        solve: Solve,
        deadline: Deadline,
    ) -> None:
        self._instance, self._pose, self._solve, self._deadline = instance, pose, solve, deadline
        self._stated = {name: value for name, value in options.items() if value is not None}
        self._aspects = [
            aspect
            for aspect in ASPECTS
            if self._stated.keys().isdisjoint(KEYWORDS[aspect]) and (instance.m or aspect == "loss")
        ]
        self._first = self._as_stated = Candidate.of(options)
        as_distances = self._first.loss == options.get("loss") == "squared"
        if not self._first.offsets and (as_distances or options.get("relative_sigma")):
            self._instance = instance = without_strays(instance, warn=True)
        self._negative = has_negatives(instance) and not self._first.offsets
        spiky = bool(instance._spike and instance._spike.moves_the_mean)
        self._suspect = (instance._dropped or spiky) and "loss" in self._aspects
        # A path follows a wild reading far, so its first fit is robust too.
        if self._negative and "offsets" in self._aspects:
            self._first = self._first._replace(offsets="shared")
        elif (self._negative or instance._tracks) and "loss" in self._aspects:
            self._first = self._first._replace(loss="cauchy")

    def run(self) -> Chosen:
        candidate, verdict = self._first, None
        problem = self._pose(self._readings_for(candidate), self._stated | candidate.options())
        if self._instance.has_intervals or not (self._aspects and problem._model.rows):
            return Chosen(problem, self._solve(problem))
        result, finished = self._first_look(problem)
        exact = result is not None and self._is_exact(problem._model, result)
        for _ in range(0 if exact else _MOST_SOLVES):
            with one_blas_thread(), self._deadline._on_ctrl_c():
                if (new := self._reconsidered(candidate, result, verdict)) is None:
                    break
            verdict = new
            if not finished or verdict.best.candidate != candidate:
                candidate, finished = verdict.best.candidate, True
                problem, result = self._solved(verdict, result)
        if result is None or not finished:
            result = self._solve(problem)
        if self._deadline.expired and not result._hurried and not exact:
            reason = "interrupted" if self._deadline.interrupted else "time_limit"
            result = result._told(stop_reason=reason)
        if result._within_tolerance and candidate == self._as_stated:
            return Chosen(problem, result)
        if candidate.knee:  # sigmas that were estimated cannot judge the fit that gave them
            instance = copy.copy(result.instance)
            instance._set(_has_sigmas=False)
            result, problem = (
                replace(result, instance=instance),
                replace(problem, instance=instance),
            )
        stated = {name: self._stated[name] for name in CHOOSABLE if name in self._stated}
        choice = choice_from(verdict, candidate, stated, hurried=result._hurried)
        return Chosen(problem, result._told(choice=choice))

    def _first_look(self, problem: Problem) -> tuple[Result | None, bool]:
        """A fit of the first model if that may be exact, and whether it is the whole solve."""
        model = problem._model
        if model.paths is not None:  # which posing it has all but solved
            return self._solve(problem), True
        if self._negative and self._first_sample is not None:
            return None, False
        if model.rows > _SAMPLED_FIRST and self._deadline.remaining == math.inf:
            return (None, False) if self._is_noisy() else (self._solve(problem), True)
        if model.rows < _SPARSE * model.unknowns:
            return self._solve(problem), True
        result = self._solve(problem, starts=1)
        if result._within_tolerance or result._hurried:
            return result, True
        folded = looks_folded(model.network, result.residuals / model.unit, model.goal)
        if folded and not (model.rows > SAMPLED_EDGES and self._is_noisy()):
            return self._solve(problem), True
        return result, False

    def _is_noisy(self) -> bool:
        """As far as a sample shows."""
        with one_blas_thread(), self._deadline._on_ctrl_c():
            sample = self._first_sample
            trial = sample and self._trials(sample, self._deadline).fitted(self._first, None)
        return bool(trial and trial.fit.error > self._whole.tolerance)

    def _is_exact(self, model: Model, result: Result) -> bool:
        """The tolerance alone cannot say: precise surveys and large clock times are within it."""
        if self._negative or not result._within_tolerance:
            return False
        if model.tolerance_chosen or not model.instance.m or self._deadline.expired:
            return True
        sample = sample_of(model, result.x)
        assert sample is not None
        trials = Trials(sample.instance, {}, self._deadline)
        fit = Estimate.of(result, sample.vertices)
        if trials.is_exact(fit.error):
            return True
        with one_blas_thread(), self._deadline._on_ctrl_c():
            trial = trials.fitted(self._first, fit)
        return trial is None or trials.is_exact(trial.fit.error)

    @cached_property
    def _whole(self) -> Model:
        """All the readings, with the limits of the points."""
        placed = {name: self._stated.get(name) for name in ("box", "soft_anchors")}
        return model_of(self._instance, fit_offset=has_negatives(self._instance), **placed)

    @cached_property
    def _first_sample(self) -> Sample | None:
        """Before there is a fit."""
        return sample_of(self._whole)

    def _readings_for(self, candidate: Candidate) -> Instance:
        drops = self._negative and not candidate.offsets and candidate.loss != "squared"
        return self._without_strays if drops else self._instance

    @cached_property
    def _without_strays(self) -> Instance:
        return without_strays(self._instance, warn=True)

    def _trials(self, sample: Sample, deadline: Deadline) -> Trials:
        sigmas = {name: self._stated.get(name) for name in KEYWORDS["knee"]}
        return Trials(sample.instance, sigmas, deadline, sample.of_tracks)

    def _allowed(self, candidate: Candidate) -> bool:
        """Impossible readings and spikes are no Gaussian noise, though the edges may hide them."""
        if candidate.loss != "squared":
            return True
        return not (self._suspect or (self._negative and not candidate.offsets))

    @property
    def _ruled_out(self) -> str:
        if self._suspect:
            return "some readings were impossible, or far from their repeats"
        return "some readings are negative, which no distance is" * self._negative

    def _reconsidered(
        self, candidate: Candidate, result: Result | None, before: Verdict | None
    ) -> Verdict | None:
        """The best model in the light of the latest solve; None if that showed nothing new."""
        if self._deadline.expired:
            return None
        whole, deadline = self._whole, self._deadline._share(_SHARE_OF_TIME)
        if result is None:
            sample = self._first_sample
        else:
            sample = sample_of(whole, result.x, errors_on(whole, result))
        assert sample is not None
        trials, sampled = self._trials(sample, deadline), sample.instance is not whole.instance
        aspects = sample.can_show(self._aspects)
        search = Search(trials, aspects, self._allowed)
        fit = None if result is None else Estimate.of(result, sample.vertices)
        if before is not None and result is not None and fit is not None:
            if not sampled:  # the solve may have undone a fold that hid a better model
                again = trials.fitted(candidate, fit, 0)
                gain = again.score - before.best.score if again else 0.0
                if -math.inf < gain < -CLEAR_GAIN and candidate.loss != "squared":
                    return before.with_a_worse_loss(gain)
                if gain < max(CLEAR_GAIN, before.lead):
                    return None
            elif (gain := self._gain_of_a_scale(result, deadline)) > CLEAR_GAIN:
                return before.with_scale(gain)
            elif result._within_tolerance and candidate.loss != "squared":
                pass  # a fold in the sample may have looked like wild readings
            elif search.clearly_better(candidate, fit, sampled=True) is None:
                return None
        if (best := search.best(candidate, fit)) is None:
            return None
        is_small = whole.rows <= MOST_ROWS and not sampled
        if best.candidate.loss == "squared" and "loss" in aspects and is_small:
            best = search.best(*self._snooped(best.candidate)) or best
        size = sample.rows if sampled else 0
        return Verdict(
            best, search.ranked(), search.tried, aspects, size, search.finished, self._ruled_out
        )

    def _snooped(self, candidate: Candidate) -> tuple[Candidate, Estimate]:
        """With little to spare, only a solve finds the one wild reading, by leaving each out."""
        robust = candidate._replace(loss="cauchy", knee=None)
        problem = self._pose(self._readings_for(robust), self._stated | robust.options())
        return robust, Estimate.of(self._solve(problem, starts=1))

    def _gain_of_a_scale(self, result: Result, deadline: Deadline) -> float:
        """Only anchors show one, and a sample of a network may hold too few."""
        is_open = "scale" in self._aspects and not (result.scale or result._within_tolerance)
        shown = self._whole.all_separate or self._whole.paths
        if not is_open or shown or len(result.instance._anchored) < 2:
            return 0.0
        corrections = result._corrections._replace(fit_scale=True)
        model = Model(result.instance, corrections, loss=result.loss, near=result.x)
        x, parameters = Estimate.of(result)._replace(corrections=corrections).in_terms_of(model)
        points = model.problem().at(x, parameters), refitted(model, x, parameters, deadline)
        return log_likelihood(model, points[1]) - log_likelihood(model, points[0])

    def _solved(self, verdict: Verdict, earlier: Result | None) -> tuple[Problem, Result]:
        best = verdict.best
        problem = self._pose(self._readings_for(best.candidate), self._stated | best.options)
        result = self._solve(problem)
        x = earlier.x if earlier and not earlier._unplaced else None
        if result._hurried and (x := x if verdict.sampled else best.fit.x) is not None:
            other = self._solve(replace(problem, _start=x), starts=1)  # a fit that was finished
            if result._unplaced or other.mde < result.mde:
                result = other._told(stop_reason=result.stop_reason)
        return problem, result
