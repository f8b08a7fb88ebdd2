"""One candidate model, fitted to some readings and given its score."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dgcycle._model._candidates import Candidate
from dgcycle._model._model import Model
from dgcycle._model._options import by_direction, model_of, without_strays
from dgcycle._model._unknowns import Calibration, Corrections, anchor_spread
from dgcycle._optimize._budget import Budget, Deadline
from dgcycle._optimize._descent import descend, robust_fit
from dgcycle._optimize._levenberg_marquardt import levenberg_marquardt
from dgcycle._optimize._problem import Point
from dgcycle._results._solution import Solution
from dgcycle._terms._losses import Loss
from dgcycle._terms._noise import noise_level, rounding_error
from dgcycle._util._support import Floats, Ints
from dgcycle.diagnostics._selection._evidence import EXACT, Evidence, evidence_for
from dgcycle.errors import InputError
from dgcycle.graph._arrays import pair_keys
from dgcycle.instance import Instance
from dgcycle.solvers._protocols import Attempt, FullStart, Problem
from dgcycle.solvers.starts._auto import AUTOMATIC

QUICK_STEPS = 2  # from a good start, these bring nearly all that a fit would
_DIRECTED = ("source", "target")  # offsets under which a pair's two directions are two edges
_PRECISION = 0.1  # of a fit, as the gain in log-likelihood of one step
_FIRST_NOISE = 1e-3  # of a typical reading, against soft anchors and observations
_SAME_UNIT = (0.5, 5)  # the range of the readings over the spread of the anchors, as a rule


class Estimate(NamedTuple):
    """A fit in the data's units, from which that of another model can begin."""

    x: Floats
    corrections: Corrections
    calibration: Mapping[str, Any]  # as `Calibration.outward` gives it
    error: float  # of a typical reading

    @classmethod
    def of(cls, result: Solution, vertices: Ints | slice = slice(None)) -> "Estimate":
        offsets, owners = result._offsets, result.instance._offset_of
        offsets = (
            None if offsets is None else (offsets if owners is None else offsets[owners])[vertices]
        )
        found = {"offset": result.offset, "offsets": offsets, "scale": result.scale}
        error = noise_level(result.residuals, None, 0)
        return cls(result.x[vertices], result._corrections, found, error)

    def in_terms_of(self, model: Model) -> tuple[Floats, Floats]:
        """The points and the parameters."""
        x, calibration = model.inward(self.x), model.calibration
        if not calibration.count or calibration.corrections != self.corrections:
            return x, model.parameters_at(x)
        own = calibration.inward(*map(self.calibration.get, ("offset", "offsets", "scale")))
        return x, model.with_user_unknowns(x, own)


class Trial(NamedTuple):
    candidate: Candidate
    evidence: Evidence
    fit: Estimate

    @property
    def score(self) -> float:
        return self.evidence.score

    @property
    def options(self) -> dict[str, Any]:
        return self.candidate.options(self.evidence.noise)

    def raised(self, gain: float) -> "Trial":
        return self._replace(evidence=self.evidence._replace(score=self.score + gain))


def refitted(model: Model, x: Floats, parameters: Floats, deadline: Deadline) -> Point:
    """The nearest minimum, found as closely as its likelihood needs."""
    budget = Budget(0.0, np.random.default_rng(0), deadline)
    problem, precision, floor = model.problem(), _PRECISION / model.rows, model.rounding / 2
    point = problem.at(x, parameters)
    if not problem.loss.robust:
        return descend(problem, point, budget, precision=precision, goal=floor)
    limits: dict[str, Any] = {"unknowns": model.unknowns, "least_noise": floor}
    return robust_fit(problem, point, budget, precision=precision, **limits)[0]


class Trials:
    """Fits of any candidates to one instance, whose scores can be compared.

    `options` are those of `model_of` that all of them share.
    """

    def __init__(
        self,
        instance: Instance,
        options: Mapping[str, Any],
        deadline: Deadline,
        of_tracks: bool = False,
    ) -> None:
        self.instance, self.deadline, self._options = instance, deadline, dict(options)
        self.of_tracks = of_tracks

    def fitted(
        self, candidate: Candidate, start: Estimate | None, steps: int | None = None
    ) -> Trial | None:
        """With no `start`, it gets one of its own. With `steps`, it is not fitted to the end.

        None if its options do not combine, or if it would leave no reading spare.
        """
        if (trial := self._trial(candidate, start, steps, candidate.offsets in _DIRECTED)) is None:
            return None
        if candidate.offsets in _DIRECTED or self.instance.m == self._directed.m:
            return trial
        # This model merges the two directions of a pair, whose errors may be alike or independent.
        apart = self._trial(candidate, trial.fit, QUICK_STEPS, directed=True)
        gain = apart.score - trial.score if apart and trial.evidence.determined else -math.inf
        return trial.raised(max(gain, self._score_of_directions))

    def _trial(
        self, candidate: Candidate, start: Estimate | None, steps: int | None, directed: bool
    ) -> Trial | None:
        instance = self._directed if directed else self.instance
        if (model := self._model(instance, candidate, start)) is None:
            return None
        x, parameters = self._own_start(model) if start is None else start.in_terms_of(model)
        if steps is None:
            point = refitted(model, x, parameters, self.deadline)
        else:
            point = self._stepped(model, x, parameters, steps)
        evidence = evidence_for(
            model, point, self.extent or model.unit, candidate.knee, self.of_tracks
        )
        if candidate.knee:
            evidence = evidence._replace(noise=evidence.noise * self._law(candidate.knee, start))
        if lost := instance.m - model.instance.m:
            # Negative readings as accidents, which could as well have had any other such value.
            reach = max(self.extent, -float(instance.lower.min()))
            score = evidence.score + lost * (math.log(lost / instance.m / reach) - 1)
            evidence = evidence._replace(score=score)
        error = noise_level(point.residuals, None, model.unknowns) * model.unit
        found = model.calibration.corrections, model.calibration.outward(point.parameters)
        return Trial(candidate, evidence, Estimate(model.outward(point.x), *found, error))

    def points_under(self, candidate: Candidate, start: Estimate) -> Floats | None:
        """A fit without its score, which on a large instance would cost more."""
        instance = self._directed if candidate.offsets in _DIRECTED else self.instance
        if (model := self._model(instance, candidate, start)) is None:
            return None
        return model.outward(refitted(model, *start.in_terms_of(model), self.deadline).x)

    def _model(
        self, instance: Instance, candidate: Candidate, start: Estimate | None
    ) -> Model | None:
        instance = instance if candidate.offsets else without_strays(instance)
        options = self._options | candidate.options()
        if candidate.knee:
            relative = self._law(candidate.knee, start)
            options |= {"sigma": candidate.knee * relative, "relative_sigma": relative}
        try:
            model = model_of(instance, **options)
        except InputError:
            return None
        if model.instance._placement.soft.any() and (candidate.knee or not model.has_sigmas):
            noise = max(start.error / model.unit if start else _FIRST_NOISE, model.rounding)
            instance = model.instance._with_reading_noise(noise * model.noise_unit)
            model = Model(instance, model.calibration.corrections, loss=model.loss)
        return model if model.rows > model.unknowns else None

    def _law(self, knee: float, start: Estimate | None) -> float:
        """A relative sigma of about the right size, since other readings may state theirs."""
        typical = self.instance.scale
        error = max(start.error, EXACT * self.extent) if start else _FIRST_NOISE * typical
        return error / math.hypot(knee, typical)

    def _own_start(self, model: Model) -> tuple[Floats, Floats]:
        attempt = Attempt(index=0, rng=np.random.default_rng(0), deadline=self.deadline)
        start = AUTOMATIC.propose(Problem._of(model), attempt)
        x = model.inward(start.x)
        return x, start.parameters if isinstance(start, FullStart) else model.parameters_at(x)

    def _stepped(self, model: Model, x: Floats, parameters: Floats, steps: int) -> Point:
        problem = model.problem()
        if problem.loss.robust:
            residuals = model.blocks[0].measure(x, parameters).residuals
            noise = noise_level(residuals, model.blocks[0].weights, model.unknowns)
            problem = problem.under(Loss(model.loss, max(noise, model.rounding)))
        budget = Budget(0.0, np.random.default_rng(0), self.deadline)
        return levenberg_marquardt(problem, problem.at(x, parameters), budget, steps, 0, 0).point

    @cached_property
    def extent(self) -> float:
        """About how far the readings reach, under whichever offsets leave the least; 0 if none."""
        instance = self.instance
        kinds = [Corrections(not end, end, True) for end in (None, *_DIRECTED)]
        return min(Calibration(instance, kind).unit for kind in kinds) if instance.m else 0.0

    @property
    def in_another_unit(self) -> bool:
        """Whether the readings may well be, than the anchors."""
        spread = anchor_spread(self.instance)
        return bool(spread) and not _SAME_UNIT[0] < self.extent / spread < _SAME_UNIT[1]

    def is_exact(self, error: float) -> bool:
        """Whether so typical an error is no more than writing and arithmetic would leave."""
        return error <= max(EXACT * self.extent, 2 * self._rounding)

    @cached_property
    def _rounding(self) -> float:
        return rounding_error(self.instance.lower, self.extent or 1.0) * self.extent

    @cached_property
    def _directed(self) -> Instance:
        with suppress(InputError):
            return by_direction(self.instance)
        return self.instance

    @cached_property
    def _score_of_directions(self) -> float:
        """A model that merges the two directions of a pair leaves their difference to noise."""
        directed = self._directed._robustly_combined()
        keys = pair_keys(directed.n, directed.edges)
        order = keys.argsort(kind="stable")
        gaps = np.abs(np.diff(directed.lower[order])[np.diff(keys[order]) == 0])
        floor = np.finfo(float).eps * self.instance.scale
        gaussian = -math.log(2 * math.pi * math.e * max(np.mean(gaps**2), floor**2)) / 2
        width = max(float(np.median(gaps)), floor)
        cauchy = -float(np.log(math.pi * width * (1 + (gaps / width) ** 2)).mean())
        return len(gaps) * max(gaussian, cauchy)
