"""Signs that the values are not what they were taken for: no other advice helps with those."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from dgcycle._data._differences import Differences
from dgcycle._data._times import CLOCK_SIZE
from dgcycle._model._model import Model
from dgcycle._model._movement import unsurveyed_in_words
from dgcycle._model._parts import snapshots
from dgcycle._model._unknowns import anchor_spread
from dgcycle._optimize._budget import Deadline
from dgcycle._results._error_bars import spare_readings
from dgcycle._util._wording import METRES, figure
from dgcycle.errors import SolverError
from dgcycle.graph._arrays import group_medians, mask_of
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Problem
from dgcycle.solvers._multistart import run_by

_GROSS = 0.05  # a typical error, as a share of the readings or of the anchors' spread
_MOSTLY_READ = 0.7  # of the pairs of a tag and an anchor, where the two are of different kinds

# The times of one event differ by little of their size, and by far less than events do. Those of
# a single event must differ by a tiny share.
_ONE_EVENT, _BETWEEN_EVENTS, _TINY_SHARE = 0.025, 20, 5e-5
_UNEXPLAINED = 0.2  # a typical error, as a share of those differences and of the anchors' spread
_NO_RANGE = 1e6  # times that spread: no point is ranged from so far
_PROBES = 5  # edges, whose events show at once that most readings are no times
_LOST_DIGITS = 1e-3  # of the range of the readings

_LEAST_FACTOR = 1.8  # a round trip is the least; what is nearer 1 is left to the advice on scales
_VAST_FACTOR, _NOISY = 8, 0.25  # no mistake of another kind looks like that, even in such noise
_BETTER = 0.7  # of the mean error, that a fit with a factor may leave
_BY_LUCK = 0.05  # about the chance that a modest factor explains so much by accident
_NEAR_A_UNIT = 0.06  # a fitted factor is seldom further than this share from the true one
_COMMON_UNITS = ("m", "mm", "cm", "km", "ft", "in", "mi", "dm", "yd")  # the likeliest first
# A refit costs as much as the solve. So past a few edges, it needs paths between some anchors that
# noise and detours cannot explain, and it takes few starts, edges and separate points.
_ALWAYS_REFITTED, _ANCHORS_TRIED, _DIRECT = 200, 6, (0.6, 1.7)
_REFIT_STARTS, _MOST_REFITTED, _POINTS_REFITTED = 2, 100_000, 200

# Range differences, over the distance between their anchors: below the first, a tag would have to
# stay within that share of the middle. Then an error, of the anchors' spread, and a share of it.
_TINY_DIFFERENCES, _TOO_WIDE = 1e-4, 1.5
_GROSS_DIFFERENCE, _OTHER_SIGN, _SAMPLED_ROWS = 0.02, 0.4, 1000

# Similarities show as a rank correlation, over edges whose ends have some neighbours in common.
_SAMPLED_EDGES, _LEAST_SAMPLED, _LEAST_COMMON = 300, 10, 2
_LEAST_REVERSAL, _REVERSAL_DEVIATIONS = 0.3, 2.5  # its size, and its significance


def misreading(result: Result, model: Model, deadline: Deadline) -> str:
    """The likeliest one, in words; empty if there is no sign of any."""
    if result.instance._differences is not None and not result._flaw:
        return _lone_ranges(model) or _other_differences(result, model, deadline)
    if not result.instance.m or result.instance.restraints or result._flaw:
        return ""
    return next(filter(None, _signs(result, model, deadline)), "")


def _signs(result: Result, model: Model, deadline: Deadline) -> Iterator[str]:
    instance = result.instance
    yield _lone_ranges(model)
    yield _shared_labels(result, model.unit)
    step, error = float(np.spacing(np.abs(instance.lower).max())), _typical_error(result)
    has_offsets, spread = bool(len(model.calibration.bases)), _spread(instance)
    if has_offsets and step > _LOST_DIGITS * model.unit:
        yield (
            f"digits were lost: as floating-point numbers these times are good only to "
            f"{result._units.reading(step)}. Take the earliest time of each event off its readings"
        )
    if result.status == "realized" and (model.tolerance_chosen or result._most_misfit is not None):
        return  # the user has said that such errors are expected
    unexplained = max(error, step) > _UNEXPLAINED * spread or model.unit > _NO_RANGE * spread
    if not instance.has_intervals and (unexplained or model.calibration.count):
        yield _clock_times(result, max(error, step), spread)
    spread *= not result.scale
    if error > _GROSS * min(model.unit, spread or math.inf):
        yield _other_unit(result, model, deadline) if spread else ""
        yield "" if has_offsets or instance.has_intervals or model.paths else _similarities(model)


def _typical_error(result: Result) -> float:
    """Beyond the residuals that any fit can make vanish, and unmoved by a few wild readings."""
    sizes, spare = np.abs(result.residuals), max(spare_readings(result), 1)
    rank = max(len(sizes) - (spare + 1) // 2, len(sizes) // 2)
    return float(np.partition(sizes, rank)[rank])


def _spread(instance: Instance) -> float:
    """Of the anchors that one point ranges to, or else of them all."""
    if not len(anchors := instance._given[instance._anchored]):
        return 0.0
    return anchor_spread(instance) or float(np.ptp(anchors, axis=0).max()) / 2


def _lone_ranges(model: Model) -> str:
    instance = model.instance
    if not instance._devices or model.paths or model.user.opaque or instance.dim == 1:
        return ""
    moving = np.array([a != b for a, b in zip(instance.labels, instance._devices, strict=True)])
    lone = int((model.degree[moving] == 1).sum())
    if 2 * lone <= moving.sum():
        return ""
    return unsurveyed_in_words(instance) or (
        f"the readings determine next to nothing: {lone:,} of {moving.sum():,} positions have one "
        "reading each, because their rows share no time with another. --smooth (smooth=True) fits "
        "a path, with each reading at its own time"
    )


def _other_differences(result: Result, model: Model, deadline: Deadline) -> str:
    """Programs disagree on the sign of a difference, and many write times."""
    instance = model.instance if model.paths is None else snapshots(model, _SAMPLED_ROWS).instance
    differences, spread = instance._differences, _spread(instance)
    assert differences is not None
    if len(instance._anchored) < 2:
        return (
            "range differences place a tag only among known points: give --anchors. If these are "
            "distances, name their columns with --columns source=...,target=...,distance=..."
        ) * (spare_readings(result) < 0)
    baselines = instance._given[differences._vertices(instance._positions)[:, 1:]]
    baselines = np.linalg.norm(baselines[:, 0] - baselines[:, 1], axis=1)
    ratios = np.abs(differences.values[baselines > 0]) / baselines[baselines > 0]
    ratio = float(np.quantile(ratios, 0.7)) if len(ratios) and not result.scale else 0.0
    if ratio > _TOO_WIDE or 0 < ratio < _TINY_DIFFERENCES:
        return (
            "the differences and the anchors seem to be in different units: many a difference is "
            f"{figure(ratio)} times the distance between its anchors, where it is usually a good "
            "part of that, and never more. Convert one of them, or use --fit-scale (fit_scale=True)"
        )
    gross = np.median(result._row_errors) > _GROSS_DIFFERENCE * spread
    if not gross or deadline.expired or len(differences) > 2 * _SAMPLED_ROWS:
        return ""
    readings, errors = differences._readings, []
    for sign in 1, -1:
        signed = Differences(differences._labels, readings._replace(lower=sign * readings.lower))
        other = Model(instance.with_observations(signed), model.calibration.corrections)
        try:
            errors.append(np.median(run_by(deadline, Problem._of(other), starts=1)._row_errors))
        except (SolverError, KeyboardInterrupt):
            return ""
    return (
        "the differences fit far better with the opposite sign. Each is read as the distance to "
        "the second anchor less that to the first: swap the two, with "
        "--columns first=...,second=...,difference=..."
    ) * bool(errors[1] < _OTHER_SIGN * errors[0] and spare_readings(result) > 1)


def _clock_times(result: Result, error: float, spread: float) -> str:
    """Ranges to distant points look the same, but the fit explains their differences."""
    instance = result.instance
    anchored, values, size = mask_of(instance.n, instance._anchored), instance.lower, instance.scale
    for end, events in zip(("target", "source"), instance.edges.T[::-1], strict=True):
        probes = (values[events == event] for event in events[:: instance.m // _PROBES + 1])
        if not any(len(some) > 2 and np.ptp(some) < 4 * _ONE_EVENT * some.max() for some in probes):
            continue
        rows = np.flatnonzero((np.bincount(events)[events] > 2) & ~anchored[events])
        if 2 * len(rows) <= instance.m or result._offset_per in (end, "vertex"):
            continue
        event = np.unique(events[rows], return_inverse=True)[1]
        middles = group_medians(event, values[rows])
        within = float(np.quantile(np.abs(values[rows] - middles[event]), 0.75))
        runs = np.subtract(*np.quantile(middles, [0.75, 0.25])) > _BETWEEN_EVENTS * within
        huge = within < _TINY_SHARE * size and size > (_VAST_FACTOR * spread or CLOCK_SIZE)
        if within < _ONE_EVENT * size and (runs or huge) and error > _UNEXPLAINED * within:
            advice = f'--offset-per {end} --fit-scale (offset_per="{end}", fit_scale=True)'
            if not spread:
                advice = (
                    f'--offset-per {end} (offset_per="{end}") on the times multiplied by the speed'
                )
            return (
                "the readings look like clock times, and not distances: they are about "
                f"{result._units.reading(size)}, and those of one {end} differ by only "
                f"{result._units.reading(2 * within, 2)}. For arrival "
                f"times use {advice}{', without --fit-offset' * (result.offset is not None)}"
                + _or_auto(result)
            )
    return ""


def _shared_labels(result: Result, unit: float) -> str:
    """A few labels are each read with most anchors, and some are anchors that do not fit."""
    instance = result.instance
    between = mask_of(instance.n, instance._anchored)[instance.edges].all(axis=1)
    if not between.any() or np.median(np.abs(result.residuals[between])) < 2 * _GROSS * unit:
        return ""
    fewer, more = sorted((set(ends.tolist()) for ends in instance.edges.T), key=len)
    is_two_sided = len(fewer) < len(more) and instance.m >= _MOSTLY_READ * len(fewer) * (
        len(more) - 1
    )
    if not (is_two_sided and fewer & more and more <= set(instance._anchored.tolist())):
        return ""
    label = instance.labels[min(fewer & more)]
    return (
        f"a tag may have the label of an anchor: {label!r} is in both columns, and its readings do "
        "not fit that anchor's place. If tags and anchors are numbered apart, relabel the tags"
    )


def _other_unit(result: Result, model: Model, deadline: Deadline) -> str:
    """Fit a factor on the readings, and see whether that explains them."""
    if deadline.expired or _paths_agree(model) or (instance := _sample(model)).m > _MOST_REFITTED:
        return ""
    corrections = model.calibration.corrections
    starts = None if model.all_separate else _REFIT_STARTS  # separate points need only a few

    def refitted(**more: Any) -> Result:
        problem = Problem._of(Model(instance, corrections._replace(**more), loss=model.loss))
        return run_by(deadline, problem, starts=starts)

    try:
        other, spread = refitted(fit_scale=True), _spread(instance)
        factor, left = other.scale or 1.0, _typical_error(other)
        # With nothing spare, some modest factor explains a wild reading too.
        is_vast, spare = max(factor, 1 / factor) > _VAST_FACTOR, spare_readings(other)
        if not is_vast and (max(factor, 1 / factor) < _LEAST_FACTOR or spare <= 0):
            return ""
        rough = left > (_GROSS, _NOISY)[is_vast] * min(model.unit, factor * spread)
        share = other.mde / result.mde
        if rough or share > _BETTER or (not is_vast and share**spare > _BY_LUCK):
            return ""
        # A long delay also makes all readings long, and a factor can hide it among the anchors.
        may_be_delayed = factor > 1 and not corrections and spare > 0
        if may_be_delayed and (delayed := refitted(fit_offset=True)).mde < other.mde:
            return _delay(delayed.offset or 0.0, spread, result)
    except (SolverError, KeyboardInterrupt):
        return ""
    units = _units_in_words(factor, instance)
    size = f"{factor:,.0f}" if factor > 100 else f"{factor:.3g}"
    size = f"1/{1 / factor:,.0f} of" if factor < 0.02 else f"{size} times"
    mend = "Convert one of them" + f", or use --fit-scale (fit_scale=True){_or_auto(result)}" * (
        not result.instance.has_intervals
    )
    return (
        f"the readings and the anchors seem to be in different units: the readings are about "
        f"{size} what the anchors imply{units}. {mend}"
    )


def _paths_agree(model: Model) -> bool:
    """Whether the ways between anchors are about as long as those are apart: a refit is dear."""
    separate = model.all_separate or model.paths
    if separate or model.instance.m <= _ALWAYS_REFITTED or model.calibration.count:
        return False
    anchors = np.flatnonzero(model.anchored)
    some = anchors[:: -(-len(anchors) // _ANCHORS_TRIED)]
    paths = dijkstra(model.network.paths, indices=some)[:, some]
    apart = cdist(model.given[some], model.given[some])
    joined = np.isfinite(paths) & (apart > 0)
    return not joined.any() or _DIRECT[0] < np.median(paths[joined] / apart[joined]) < _DIRECT[1]


def _delay(offset: float, spread: float, result: Result) -> str:
    return (
        f"every reading seems to hold a constant of about {result._units.reading(offset, 4)}, "
        f"such as a delay: use --fit-offset (fit_offset=True){_or_auto(result)}"
    ) * (offset > spread)


def _or_auto(result: Result) -> str:
    return ", or try --auto (auto=True)" * (not (result.choice or result.instance.has_intervals))


def _sample(model: Model) -> Instance:
    """Of points that range only to anchors, a few tell as much as all. Bounds become middles."""
    instance = model.instance if model.paths is None else snapshots(model, _SAMPLED_ROWS).instance
    kept = instance._bounded.copy()
    if model.all_separate and (free := np.flatnonzero(model.separate)).size > _POINTS_REFITTED:
        chosen = mask_of(model.n, free[:: len(free) // _POINTS_REFITTED])
        kept &= chosen[instance.edges].any(axis=1)
    return instance._with_lengths(kept)


def _units_in_words(factor: float, instance: Instance) -> str:
    """A pair of units with that ratio, if there is one. A unit that is known must be in it."""
    chart, known = instance._placement.chart, instance._unit
    if (stated := instance._units().of_readings) and stated not in METRES:
        return f", and {stated} is no length"
    theirs = [unit for unit in _COMMON_UNITS if not chart or METRES[unit] == chart.metres]
    pairs = [(ours, other) for other in theirs for ours in _COMMON_UNITS]
    pairs.sort(key=lambda pair: (pair[0] != known, "m" not in pair))
    for ours, other in pairs:
        if abs(math.log(factor * METRES[ours] / METRES[other])) < _NEAR_A_UNIT:
            ours, other = (unit + "ches" * (unit == "in") for unit in (ours, other))
            if chart:
                return f", as if they were in {ours} and not in {other}"
            return f", as if they were in {ours} and the anchors in {other}"
    return ", as a round trip is" * (abs(math.log(factor / 2)) < _NEAR_A_UNIT)


def _similarities(model: Model) -> str:
    """Two close points have much the same values to third points. So is theirs small, or large?"""
    network, values = model.network, model.instance.lower
    ranks = np.searchsorted(np.sort(values), values)
    sample = np.random.default_rng(0).permutation(network.m)[:_SAMPLED_EDGES]
    pairs: list[tuple[float, float]] = []
    for edge in sample.tolist():
        one, other = network.triangles(edge)
        if len(one) >= _LEAST_COMMON:
            pairs.append((ranks[edge], float(np.abs(ranks[one] - ranks[other]).mean())))
    if len(pairs) < _LEAST_SAMPLED or not np.ptp(table := np.array(pairs), axis=0).all():
        return ""
    reversal = -np.corrcoef(table.T)[0, 1]
    if reversal < max(_LEAST_REVERSAL, _REVERSAL_DEVIATIONS / math.sqrt(len(pairs))):
        return ""
    whole = (values == np.round(values)).all()
    kind, example = ("counts", "count^(-1/3)") if whole else ("similarities", "max - value")
    return (
        f"the values look like {kind}{' or other similarities' * bool(whole)}, and not distances: "
        f"they are largest where points are closest. Convert them first, such as to {example}"
    )
