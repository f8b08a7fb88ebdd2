"""Whether a solve without `auto` would have gained from it."""

from dgcycle._model._candidates import Candidate, as_flags
from dgcycle._model._model import Model
from dgcycle._optimize._budget import Deadline
from dgcycle._results._solution import Solution
from dgcycle.diagnostics._selection._sample import sample_of
from dgcycle.diagnostics._selection._search import ASPECTS, Search
from dgcycle.diagnostics._selection._trials import Estimate, Trials

_MOST_OBSERVATIONS = 20_000  # no sample is drawn of those


def advice_on_the_model(result: Solution, model: Model) -> list[str]:
    """By the criterion of `auto`, so that the advice and the choice do not disagree."""
    instance = result.instance
    if result.choice or instance.has_intervals or model.rows - instance.m > _MOST_OBSERVATIONS:
        return []
    sample = sample_of(model, result.x, abs(result.residuals) * instance.weights**0.5)
    assert sample is not None
    aspects = [aspect for aspect in ASPECTS if aspect != "scale" or not sample.held]
    search = Search(Trials(sample.instance, {}, Deadline()), aspects if instance.m else ["loss"])
    own = Candidate.of(result._corrections._asdict() | {"loss": result.loss})
    fit, sampled = Estimate.of(result, sample.vertices), sample.instance is not model.instance
    if (better := search.clearly_better(own, fit, sampled=sampled)) is None:
        return []
    ((aspect, words),) = better.departures.items() - own.departures.items()
    change = Candidate()._replace(**{aspect: getattr(better, aspect)})
    flag = "--relative-sigma" if change.knee else as_flags(change.options())
    stated = {"loss": "--loss", "offsets": "the option for offsets"}.get(aspect)
    return [
        f"another model fits far better, such as with {words} ({flag}): try --auto (auto=True)"
        + f" in place of {stated}" * (aspect in own.departures)
    ]
