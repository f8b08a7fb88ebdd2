"""From one model to the likeliest, by one change at a time, each fitted from the fit before."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dgcycle._data._readings import EXTREMES
from dgcycle._model._candidates import Candidate, two_digits
from dgcycle._model._unknowns import anchor_spread, offset_owners
from dgcycle._terms._noise import typical
from dgcycle.diagnostics._selection._evidence import TOLL_ON_TRACKS
from dgcycle.diagnostics._selection._trials import QUICK_STEPS, Estimate, Trial, Trials
from dgcycle.graph._arrays import group_medians

CLEAR_GAIN = 7.0  # in the score: odds of 1,000 to 1

# Each aspect's values, the simplest first. The noise comes before the unknowns, which would
# otherwise bend to explain a few wild readings.
ASPECTS: dict[str, tuple[Any, ...]] = {
    "loss": ("squared", "cauchy", "nlos"),
    "knee": (None, 1.0, 0.3, 0.1, 0.03),  # in typical readings
    "offsets": (None, "shared", "target", "source", "vertex"),
    "scale": (False, True),
}
_FIRST_KNEE = 2
_MOST_PASSES = 4
_GROSS = 0.03  # a typical error, as a share of the extent: such a fit may mislead the next
_FAR_BETTER = 0.6  # of a fit's typical error; from such a start, an earlier trial is run again
_LARGE_OFFSETS = 0.3  # of the spread of the readings: smaller ones leave a fit near the right one


class Search:
    """Only some `aspects` are open. A model that is not `allowed` can only be passed through."""

    def __init__(
        self,
        trials: Trials,
        aspects: Sequence[str],
        allowed: Callable[[Candidate], bool] = lambda _: True,
    ) -> None:
        self._trials, self.aspects, self._allowed = trials, aspects, allowed
        self.tried: dict[Candidate, Trial] = {}
        self.finished = False
        self._errors_at_start: dict[Candidate, float] = {}
        self._started: set[Candidate] = set()

    def best(self, candidate: Candidate, start: Estimate | None) -> Trial | None:
        """None if even that first candidate leaves no reading spare."""
        if (trial := self._trial(candidate, start)) is None:
            return None
        if "scale" in self.aspects and not candidate.scale and self._is_in_another_unit(trial):
            trial = self._best_with_a_scale(trial)
        if self._is_gross(trial):  # its errors may say nothing about the noise
            other = self._best_in(trial, "offsets", "scale")
            trial = other if other.fit.error < _FAR_BETTER * trial.fit.error else trial
        for _ in range(_MOST_PASSES):
            before, trial = trial, self._best_in(trial, *ASPECTS)
            if trial.candidate == before.candidate:
                trial = self._simplified(trial)
            if trial.candidate == before.candidate:
                break
        self.finished = not self._trials.deadline.expired
        return next(iter(self.ranked()), trial)

    def ranked(self) -> list[Trial]:
        """The models that could be chosen, best first, each with only its best knee."""
        best: dict[Candidate, Trial] = {}
        for trial in sorted(self.tried.values(), key=lambda trial: -trial.score):
            if self._is_eligible(trial):
                candidate = trial.candidate
                best.setdefault(candidate._replace(knee=candidate.knee and 1.0), trial)
        return list(best.values())

    def clearly_better(
        self, candidate: Candidate, fit: Estimate, *, sampled: bool
    ) -> Candidate | None:
        """A quick look: the best model with one thing more, after no more than a step or two.

        A fit of the whole is no minimum of a sample, where any model would gain by those steps.
        """
        if (own := self._trials.fitted(candidate, fit, QUICK_STEPS * sampled)) is None:
            return None
        others = (
            self._trials.fitted(other, own.fit, QUICK_STEPS)
            for aspect in self.aspects
            for other in self._variants(candidate, aspect, richer=True)
        )
        eligible = (other for other in others if other and self._is_eligible(other))
        best = max(eligible, key=lambda trial: trial.score, default=own)
        # Errors that last make a small offset or scale seem sure.
        toll = TOLL_ON_TRACKS * self._trials.instance.m / 2 * self._trials.of_tracks
        return best.candidate if best.score > own.score + CLEAR_GAIN + toll else None

    def _best_in(self, trial: Trial, *aspects: str) -> Trial:
        for aspect in aspects:
            swaps = self._scale_for_offsets(trial) if aspect == "scale" else []
            for candidate in self._variants(trial.candidate, aspect) + swaps:
                if self._trials.deadline.expired:
                    return trial
                other = self._trial(candidate, self._start_for(candidate, trial))
                if other and self._is_gross(other) and self._may_lie_elsewhere(trial, candidate):
                    other = self._trial(candidate, None)
                if other and candidate.knee and self._trials.is_exact(other.fit.error):
                    other = self._trial(candidate.plainer("knee"), other.fit)
                if other and self._rank(other) > self._rank(trial):
                    trial = other
        return trial

    def _is_in_another_unit(self, trial: Trial) -> bool:
        """A tag at rest seems so by its readings alone, and also fits a far place at some scale."""
        return self._trials.in_another_unit and (
            not self._trials.of_tracks or self._is_gross(self._best_in(trial, "offsets"))
        )

    def _best_with_a_scale(self, trial: Trial) -> Trial:
        """In a wrong unit, no fit is a start for another, and no offset shows until it is right."""
        own = trial.candidate._replace(scale=True)
        kinds = [None, *self._large_offsets] if "offsets" in self.aspects else []
        for kind in dict.fromkeys([own.offsets, *kinds]):
            if not self._trials.deadline.expired:
                other = self._trial(own._replace(offsets=kind), None)
                trial = max(trial, other or trial, key=self._rank)
        return trial

    def _simplified(self, trial: Trial) -> Trial:
        """A plainer model may have lost only by a start that had a few points out of place."""
        for aspect in (aspect for aspect in ("scale", "offsets") if aspect in self.aspects):
            plainer = trial.candidate.plainer(aspect)
            known = None if plainer == trial.candidate else self.tried.get(plainer)
            if known and _FAR_BETTER * known.fit.error < trial.fit.error:
                self._errors_at_start.pop(plainer, None)
                other = None if self._trials.deadline.expired else self._trial(plainer, trial.fit)
                if other and self._rank(other) > self._rank(trial):
                    return other
        return trial

    def _rank(self, trial: Trial) -> tuple[bool, float]:
        return self._is_eligible(trial), trial.score

    def _is_eligible(self, trial: Trial) -> bool:
        error, trials = trial.fit.error, self._trials
        if trial.candidate.knee and (trials.is_exact(error) or error > trials.instance.scale):
            return False  # neither is noise
        if not (trial.evidence.firm or self._is_stated(trial.candidate)):
            return False
        return self._allowed(trial.candidate) and trial.evidence.determined

    def _is_stated(self, candidate: Candidate) -> bool:
        """Whether it has no offset and no scale that was open to choice."""
        return {"offsets", "scale"}.isdisjoint(candidate.departures.keys() & self.aspects)

    def _variants(self, candidate: Candidate, aspect: str, richer: bool = False) -> list[Candidate]:
        if aspect not in self.aspects:
            return []
        values, own = list(ASPECTS[aspect]), getattr(candidate, aspect)
        if aspect == "loss" and not self._trials.instance.m:  # only a distance has a long side
            values.remove("nlos")
        if aspect == "offsets":  # one for each of one is one for all
            owners = offset_owners(self._trials.instance, "vertex").T
            ends = zip(("source", "target"), owners, strict=True)
            alone = [kind for kind, owners in ends if len(owners) and not np.ptp(owners)]
            values = [value for value in values if value not in alone]
        if aspect == "knee":  # it moves by steps
            values[1:] = (two_digits(knee * self._trials.instance.scale) for knee in values[1:])
            at = 1 + int(np.abs(np.log(np.divide(values[1:], own))).argmin()) if own else 0
            near = [None, *values[at - 1 : at + 2 : 2]] if own else [values[_FIRST_KNEE]]
            values = [] if richer and own else list(dict.fromkeys(near))
        elif richer:
            values = values[values.index(own) + 1 :] if own in values else []
        return [candidate._replace(**{aspect: value}) for value in values if value != own]

    def _scale_for_offsets(self, trial: Trial) -> list[Candidate]:
        """Small offsets can mimic a scale so well that adding one to them gains nothing."""
        kind, found = trial.candidate.offsets, trial.fit.calibration
        if not (kind and {"scale", "offsets"} <= {*self.aspects}):
            return []
        sizes = np.abs(found["offset" if kind == "shared" else "offsets"])
        fewer = [None] if kind == "shared" else [None, "shared"]
        small = np.nanmax(sizes) < _LARGE_OFFSETS * self._trials.extent
        return [trial.candidate._replace(offsets=each, scale=True) for each in fewer if small]

    def _trial(self, candidate: Candidate, start: Estimate | None) -> Trial | None:
        """The best fit of each is kept."""
        known, before = self.tried.get(candidate), self._errors_at_start.get(candidate, math.inf)
        if start is not None and start.error >= _FAR_BETTER * before:
            return known
        self._errors_at_start[candidate] = before if start is None else start.error
        if (trial := self._trials.fitted(candidate, start)) and start is None:
            self._errors_at_start[candidate] = min(before, trial.fit.error)
        if trial and (known is None or trial.score > known.score):
            self.tried[candidate] = trial
        return self.tried.get(candidate)

    def _start_for(self, candidate: Candidate, trial: Trial) -> Estimate:
        """The present fit, unless one with the same unknowns has found a far better place."""
        same = (each.fit for each in self.tried.values() if each.candidate[1:3] == candidate[1:3])
        best = min(same, key=lambda fit: fit.error, default=trial.fit)
        return best if best.error < _FAR_BETTER * trial.fit.error else trial.fit

    def _is_gross(self, trial: Trial) -> bool:
        reach = self._trials.extent
        if self._trials.of_tracks:  # the readings of a tag at rest reach next to nowhere
            reach = max(reach, anchor_spread(self._trials.instance))
        return trial.fit.error > _GROSS * reach or not trial.evidence.determined

    def _may_lie_elsewhere(self, trial: Trial, candidate: Candidate) -> bool:
        """Whether a start of its own is worth its cost. Each set of unknowns gets one or two."""
        before = trial.candidate
        robust = before.loss != candidate.loss != "squared"
        key = Candidate("cauchy" if robust else "squared", candidate.offsets, candidate.scale)
        richer = robust or candidate.scale > before.scale
        richer |= candidate.offsets != before.offsets and candidate.offsets in self._large_offsets
        if not (richer and self._is_gross(trial)) or key in self._started:
            return False
        self._started.add(key)
        return True

    @cached_property
    def _large_offsets(self) -> list[str]:
        """The kinds that the bare readings leave room for."""
        instance = self._trials.instance
        shortest, longest = np.quantile(readings := instance.lower, EXTREMES)
        far_from_zero = not 0 <= shortest < _LARGE_OFFSETS * (longest - shortest)
        kinds = ["shared", "target", "source"] * far_from_zero
        spread = typical(np.abs(readings - np.median(readings)))
        for kind, ends in zip(("source", "target"), instance.edges.T, strict=True):
            owner = np.unique(ends, return_inverse=True)[1]
            within = readings - group_medians(owner, readings)[owner]
            if typical(np.abs(within[within != 0])) < (1 - _LARGE_OFFSETS) * spread:
                kinds += [kind, "vertex"]
        return kinds
