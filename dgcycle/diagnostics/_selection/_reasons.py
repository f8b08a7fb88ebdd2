"""What a search found, as the record and the words that a result carries."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dgcycle._model._candidates import Candidate, odds_in_words, words_for
from dgcycle._results._choice import Choice
from dgcycle._util._wording import counted
from dgcycle.diagnostics._selection._trials import Trial

_LEAST_CHANCE, _MOST_RIVALS = 0.02, 4  # of the models whose doubt goes into the error bars


class Verdict(NamedTuple):
    best: Trial
    ranked: Sequence[Trial]  # those that could be chosen
    tried: Mapping[Candidate, Trial]
    aspects: Sequence[str]  # that were open
    sampled: int  # how many edges it saw, if not all
    finished: bool
    ruled_out: str  # why the plain model is no candidate, if it is none

    @property
    def others(self) -> list[Trial]:
        return [trial for trial in self.ranked if trial.candidate != self.best.candidate]

    @property
    def lead(self) -> float:
        return self.best.score - others[0].score if (others := self.others) else math.inf

    def with_a_worse_loss(self, gain: float) -> "Verdict":
        """Where a solve under the best one's loss ends at a less likely fit than its trial."""
        loss = self.best.candidate.loss
        tried = {c: t.raised(gain * (c.loss == loss)) for c, t in self.tried.items()}
        ranked = sorted((tried[t.candidate] for t in self.ranked), key=lambda t: -t.score)
        return self._replace(best=ranked[0], ranked=ranked, tried=tried) if ranked else self

    def with_scale(self, gain: float) -> "Verdict":
        """Where the whole instance showed a scale that the sample could not."""

        def scaled(trial: Trial) -> Trial:
            return trial.raised(gain)._replace(candidate=trial.candidate._replace(scale=True))

        ranked = [scaled(trial) for trial in self.ranked if not trial.candidate.scale]
        tried = {trial.candidate: trial for trial in [self.best, *ranked]}
        aspects = [*self.aspects, "scale"]
        return self._replace(best=scaled(self.best), ranked=ranked, tried=tried, aspects=aspects)


def choice_from(
    verdict: Verdict | None, candidate: Candidate, stated: Mapping[str, Any], *, hurried: bool
) -> Choice:
    stated = {name: value for name, value in stated.items() if value}
    if verdict is None:
        why = "no reading is spare, so the data cannot tell one model from another"
        why = "the run ended before another model was tried" if hurried else why
        options = candidate.options() | stated
        return Choice(options=options, model=words_for(options, stated), reason=why)
    best, others = verdict.best, verdict.others
    odds = np.exp([0.0, *(min(trial.score - best.score, 0.0) for trial in others)])
    chances = zip(
        others[: 1 if verdict.sampled else _MOST_RIVALS],
        (odds / odds.sum())[1:].tolist(),
        strict=False,
    )
    return Choice(
        options=best.options | stated,
        model=words_for(best.options | stated, stated),
        reason="; ".join(_reasons(verdict)),
        runner_up=others[0].options | stated if others else None,
        lead=float(verdict.lead) if others else None,
        _rivals=tuple(
            (t.options | stated, chance) for t, chance in chances if chance > _LEAST_CHANCE
        ),
    )


def _reasons(verdict: Verdict) -> Iterator[str]:
    best, tried, own = verdict.best, verdict.tried, verdict.best.candidate
    departures = {a: words for a, words in own.departures.items() if a in verdict.aspects}
    odds = []
    for aspect, words in departures.items():
        simpler = {"": own.plainer(aspect), " over a single one": own._replace(offsets="shared")}
        for other, candidate in list(simpler.items())[: 1 + (aspect == "offsets")]:
            if (gain := best.score - tried.get(candidate, best).score) > 0:
                odds.append(f"{words}{other} by {odds_in_words(gain)} to 1")
                break
    if odds:
        yield f"the readings favour {', and '.join(odds)}"
    if verdict.ruled_out and len(odds) < len(departures):
        yield verdict.ruled_out
    elif departures and not odds:
        yield "no simpler model could be fitted"
    if not departures:
        others = counted(len(tried) - 1, "other model")
        yield f"of {others}, none explains the readings clearly better"
    for aspect, richer in (
        ("offsets", own._replace(offsets="shared")),
        ("scale", own._replace(scale=True)),
    ):
        evidence = tried.get(richer, best).evidence
        if (
            aspect not in departures
            and richer in tried
            and not (evidence.determined and evidence.firm)
        ):
            yield f"the geometry cannot determine {richer.departures[aspect]}"
    if verdict.sampled:
        yield f"judged on a sample of {verdict.sampled:,} readings"
    if not verdict.finished:
        yield "the run ended before all models were tried"
