"""Whether a solve without `auto` would have gained from it."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dgcycle._model._candidates import Candidate, as_flags
from dgcycle._model._unknowns import offset_owners
from dgcycle._optimize._budget import Deadline
from dgcycle._results._error_bars import spare_readings
from dgcycle._util._libraries import least_squares_solution
from dgcycle._util._support import Floats
from dgcycle._util._wording import OFFSET_OWNERS
from dgcycle.diagnostics._selection._sample import SAMPLED_EDGES, errors_on, sample_of
from dgcycle.diagnostics._selection._search import Search
from dgcycle.diagnostics._selection._trials import Estimate, Trials
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment

_MOST_OBSERVATIONS = 20_000  # no sample is drawn of those
_LEAST_SPARE = 3
_WORTH_A_TRIAL = 2.5  # standard deviations of a test; a model that is far better passes it by far
_MOST_EXPLAINED = 0.8  # of the squares, since few readings cannot reach that many deviations


def advice_on_the_model(adjustment: Adjustment) -> list[str]:
    """By the criterion of `auto`, so that the advice and the choice do not disagree."""
    result, model, instance = adjustment.result, adjustment.model, adjustment.result.instance
    unsampled = 0 if model.paths else model.rows - instance.m
    if result.choice or instance.has_intervals or unsampled > _MOST_OBSERVATIONS:
        return []
    if not (doubted := list(_doubted(adjustment)) if instance.m else ["loss"]):
        return []
    sample = sample_of(model, result.x, errors_on(model, result))
    assert sample is not None
    search = Search(
        Trials(sample.instance, {}, Deadline(), sample.of_tracks), sample.can_show(doubted)
    )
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


def _doubted(adjustment: Adjustment) -> Iterator[str]:
    """The aspects that quick tests of the residuals do not clear. Trials would slow every solve."""
    result, instance = adjustment.result, adjustment.result.instance
    roots, spare = np.sqrt(instance.weights), spare_readings(result)
    errors = result.residuals * roots
    if spare < _LEAST_SPARE or not errors.any():
        return
    errors /= np.abs(errors).max()
    scores, limit = errors / math.sqrt(np.mean(errors**2)), _WORTH_A_TRIAL**2
    squares = scores * scores  # higher powers of a whole array are many times slower
    jarque_bera = np.mean(squares * scores) ** 2 / 6 + (np.mean(squares * squares) - 3) ** 2 / 24
    if instance.m * jarque_bera > limit or instance.m < adjustment.model.rows:
        yield "loss"
    if result.noise and (most := _WORTH_A_TRIAL * np.median(np.abs(scores))):
        scores = scores.clip(-most, most)  # a robust fit leaves its outliers whole
    sizes, lengths = np.abs(scores), instance._lengths(result.x)
    if instance.m * _share(sizes - sizes.mean(), lengths - lengths.mean()) > limit:
        yield "knee"
    columns = _unabsorbed(adjustment, np.column_stack([roots, roots * lengths]))
    shared, scale = (_share(scores, c) > min(limit / spare, _MOST_EXPLAINED) for c in columns.T)
    for ends in (offset_owners(instance, per) for per in OFFSET_OWNERS):
        pulls, weights = (
            np.bincount(ends.ravel(), each.repeat(ends.shape[1]))
            for each in (scores * roots, roots**2)
        )
        gain = spare * (pulls[weights > 0] ** 2 / weights[weights > 0]).sum() / (scores @ scores)
        owners = np.count_nonzero(weights)
        shared |= gain > owners + _WORTH_A_TRIAL * math.sqrt(2 * owners)
    yield from ["offsets"] * bool(shared) + ["scale"] * bool(scale)


def _share(values: Floats, direction: Floats) -> float:
    """Of their squares, along it."""
    return float((values @ direction) ** 2 / ((values @ values) * (direction @ direction) or 1.0))


def _unabsorbed(adjustment: Adjustment, columns: Floats) -> Floats:
    """What no move of the points can mimic. Many readings show enough without that."""
    if adjustment.model.paths or not len(columns) == adjustment.model.rows <= SAMPLED_EDGES:
        return columns
    design, roots = adjustment.linearised[0], np.sqrt(adjustment.result.instance.weights)
    if design.dense:
        jacobian = roots[:, None] * design.matrix[: len(roots), design.free.ravel()]
    else:
        jacobian = sparse.diags_array(roots) @ design.matrix.tocsr()[: len(roots)]
        jacobian = jacobian.tocsc()[:, design.free.ravel()]
    return columns - jacobian @ least_squares_solution(jacobian, columns)
