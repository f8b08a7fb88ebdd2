"""The rows of a summary that tell of noise and error bars, in the data's units."""

import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from scipy.special import betainc

from dgcycle._results._error_bars import (
    Uncertainty,
    precisions_of,
    rough_noise,
    semi_axes,
    states_its_noise,
)
from dgcycle._results._solution import Solution
from dgcycle._util._support import Floats, Ints
from dgcycle._util._wording import counted
from dgcycle.graph._arrays import mask_of

AMBIGUITY_NOTE = "another place fits about as well"
_SIGNIFICANCE = 0.05
_BARELY_CHECKED = 0.01  # a redundancy number, below which surveyors call a reading uncontrolled
_ORDINARY = 0.1  # of a typical length; more noise than this may well be a mistake in the data
_NAMED = 3
_METRES_PER_DEGREE = 111_000


def fit_rows(result: Solution, errors: Uncertainty | None) -> list[tuple[str, str]]:
    if errors is None:
        noise = typical_noise(result)
        told = "" if math.isnan(noise) else f"noise about {noise:.3g} on a typical reading; "
        return [
            ("fit", f"{told}--error-bars (dgcycle.uncertainty) tells how well each point is known")
        ]
    return [
        ("fit", _fit(result, errors)),
        ("points", _points(result, errors)),
        ("weak", _weak(result, errors)),
        ("ambiguous", _ambiguous(result, errors)),
        ("suspect", _suspect(result, errors)),
        ("unchecked", _unchecked(result, errors)),
    ]


def typical_noise(result: Solution) -> float:
    """Of a distance."""
    if not result.instance.m:
        return math.nan
    return rough_noise(result)[0] / math.sqrt(np.median(precisions_of(result.instance)))


def is_ordinary(result: Solution) -> bool:
    """Whether noise is all that it takes to explain why the measurements do not hold."""
    instance = result.instance
    if instance.has_intervals:
        return False
    if states_its_noise(instance) and rough_noise(result)[0] <= 1:
        return True
    others = result._observed.errors.values() if result._observed else ()
    if any(np.median(errors) > _ORDINARY * result._length for errors in others):
        return False
    return not instance.m or typical_noise(result) <= _ORDINARY * _typical_reading(result)


def _typical_reading(result: Solution) -> float:
    if result._offsets is None:
        return result.instance.scale
    return float(np.median(result.instance.distances - result._edge_offsets))


def verdict(errors: Uncertainty) -> str:
    """The two-sided chi-squared test of the stated sigmas."""
    if errors.p_value is None:
        return ""
    tail = min(errors.p_value, 1 - errors.p_value)
    words = (
        "agrees with"
        if tail >= _SIGNIFICANCE / 2
        else "worse than"
        if errors.sigma0 > 1
        else "better than"
    )
    chance = "p < 0.001" if 2 * tail < 0.001 else f"p = {2 * tail:.2g}"
    return f"{words} the stated sigmas (ratio {errors.sigma0:.3g}, chi-squared test {chance})"


def row_names(result: Solution, rows: Iterable[int]) -> str:
    """Rows count through the edges, and then through the observations."""
    instance, names = result.instance, []
    firsts = np.cumsum([instance.m, *map(len, instance.observations)])
    for row in rows:
        if row < instance.m:
            kind, ends = "", tuple(result.labels[end] for end in instance.edges[row])
        else:
            number = int(np.searchsorted(firsts, row, side="right")) - 1
            each, row = instance.observations[number], row - firsts[number]
            kind, ends = f"{each.name} {row} ", each.ends[row]
        names.append(f"{kind}({', '.join(map(str, ends))})")
    return ", ".join(names)


def _place(position: Floats, leap: float) -> str:
    """With enough decimals to tell it from a place that is `leap` away."""
    decimals = max(0, 2 - math.floor(math.log10(leap)))
    return f"({', '.join(f'{value:z.{decimals}f}' for value in position)})"


def _fit(result: Solution, errors: Uncertainty) -> str:
    instance, spare = result.instance, counted(errors.redundancy, "spare reading")
    if instance.has_intervals:
        return "an interval counts as a reading whose standard deviation is half its width"
    if not errors._assumed:
        noise = f"noise {errors._noise:.3g} on a typical reading"
        noise += " as a length" * bool(instance.observations)
        parts = [f"{noise}, from {spare}", verdict(errors)]
        return "; ".join(filter(None, parts))
    why = "the readings agree exactly" if errors.redundancy else "no reading is spare"
    stated = states_its_noise(instance)
    basis = "the stated sigmas" if stated else "only the rounding of the data"
    advice = "" if stated else ": state sigmas for more"
    return f"{why}, so the error bars rest on {basis}, {errors._noise:.3g} on a reading{advice}"


def _points(result: Solution, errors: Uncertainty) -> str:
    instance, sizes = result.instance, semi_axes(errors.covariance)
    known = np.flatnonzero(np.isfinite(sizes) & ~mask_of(instance.n, instance.anchor_indices))
    if not len(known):
        return ""
    worst = known[sizes[known].argmax()]
    text = f"{sizes[worst]:.3g} ({result.labels[worst]})"
    if len(known) > 1:
        text = f"typically {np.median(sizes[known]):.3g}, at worst {text}"
    base = "the anchors" if len(instance._anchored) else "the network as a whole"
    return f"standard deviation {text}, relative to {base}" + "; by sampling" * errors._sampled


def _weak(result: Solution, errors: Uncertainty) -> str:
    free = int(np.isinf(errors.std).any(axis=1).sum())  # these come first
    loose, vague = errors.weak[:free], errors.weak[free:]
    parts = [f"no reading holds {some_labels(loose)} in some direction"] if loose else []
    if vague:
        worst = semi_axes(errors.covariance[[errors._weak[free]]])[0] / errors._noise
        times = f"{'up to ' * (len(vague) > 1)}{worst:,.0f} times"
        parts.append(f"the geometry magnifies the noise {times} at {some_labels(vague)}")
    return "; ".join(parts)


def _ambiguous(result: Solution, errors: Uncertainty) -> str:
    if not errors._flips:
        return ""
    vertices = np.array(errors._flips)
    words = flips_in_words(result, vertices, errors._elsewhere)
    leaps = np.abs(errors._elsewhere - result.x[vertices]).sum(axis=0)
    if len(leaps) == 3 and len(result.instance.anchor_indices) and leaps[2] > leaps[:2].sum():
        words += "; a known height (--anchors) or a limit to it (--box) can settle that"
    return words


def flips_in_words(result: Solution, vertices: Ints, places: Floats) -> str:
    leaps = np.linalg.norm(places - result.x[vertices], axis=1)
    order = np.argsort(-leaps, kind="stable")
    labels, leap = [result.labels[vertex] for vertex in vertices[order]], leaps[order[0]]
    # Without anchors, coordinates mean nothing once the result is moved.
    place, apart = result._as_given(places[order[:1]])[0], leap
    if chart := result.instance._placement.chart:
        apart *= chart.metres / _METRES_PER_DEGREE
    where = f", at {_place(place, apart)}" * bool(len(result.instance._anchored))
    example = f"{labels[0]} could be {leap:.3g} away{where}"
    return example if len(labels) == 1 else f"{some_labels(labels)}; {example}"


def _suspect(result: Solution, errors: Uncertainty) -> str:
    """Pope's tau test of the largest standardized residual, allowing for how many there are."""
    (standardized, numbers), spare = errors._by_row, errors.redundancy
    sizes = np.abs(standardized)
    if spare < 2 or errors._assumed or result.noise is not None:
        return ""
    row = int(sizes.argmax())
    chance = betainc((spare - 1) / 2, 0.5, max(1 - sizes[row] ** 2 / spare, 0.0))
    if chance * np.count_nonzero(sizes) > _SIGNIFICANCE:
        return ""
    blunder = -result._row_residuals[row] / numbers[row]
    twins = np.flatnonzero(np.isclose(sizes, sizes[row], rtol=1e-3))
    if len(twins) > 1:
        return (
            f"one of {_some_rows(result, twins)}: each is {sizes[row]:.2g} standard deviations off"
        )
    amount = f"it reads about {abs(blunder):.2g} too {'long' if blunder > 0 else 'short'}"
    if row >= result.instance.m:
        amount = f"the others would leave it a residual of about {-blunder:.2g}"
    return f"{_some_rows(result, twins)} is {sizes[row]:.2g} standard deviations off: {amount}"


def _unchecked(result: Solution, errors: Uncertainty) -> str:
    exact = result.instance.lower == result.instance.upper
    exact = np.append(exact, np.ones(errors._observed.shape[1], dtype=bool))
    edges = np.flatnonzero((errors._by_row[1] < _BARELY_CHECKED) & exact)
    if not len(edges) or not errors.redundancy:
        return ""
    return (
        f"a mistake would not show in {counted(len(edges), 'reading')}: {_some_rows(result, edges)}"
    )


def _some_rows(result: Solution, rows: Ints) -> str:
    return row_names(result, rows[:_NAMED]) + ", ..." * (len(rows) > _NAMED)


def some_labels(labels: Sequence[Hashable]) -> str:
    names = ", ".join(map(str, labels[:_NAMED])) + ", ..." * (len(labels) > _NAMED)
    return names if len(labels) == 1 else f"{len(labels):,} points ({names})"
