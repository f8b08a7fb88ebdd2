"""The rows of a summary that tell of noise and error bars, in the data's units."""

import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from scipy.special import betainc

from dgcycle._anchoring import hardened
from dgcycle._results._error_bars import Uncertainty, precisions_of, rough_noise, semi_axes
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
    return rough_noise(result)[0] / math.sqrt(np.median(precisions_of(result.instance)))


def is_ordinary(result: Solution) -> bool:
    """Whether noise is all that it takes to explain why the distances do not hold."""
    instance = result.instance
    if instance.has_intervals:
        return False
    within_sigmas = instance._has_sigmas and rough_noise(result)[0] <= 1
    return within_sigmas or typical_noise(result) <= _ORDINARY * _typical_reading(result)


def _typical_reading(result: Solution) -> float:
    if result._offsets is None:
        return result.instance.scale
    return result._trusted.scale * (result.scale or 1.0)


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


def pair_names(result: Solution, edges: Iterable[int]) -> str:
    ends = result.instance.edges[list(edges)]
    return ", ".join(f"({result.labels[first]}, {result.labels[second]})" for first, second in ends)


def _place(position: Floats, leap: float) -> str:
    """With enough decimals to tell it from a place that is `leap` away."""
    decimals = max(0, 2 - math.floor(math.log10(leap)))
    return f"({', '.join(f'{value:z.{decimals}f}' for value in position)})"


def _fit(result: Solution, errors: Uncertainty) -> str:
    instance, spare = result.instance, counted(errors.redundancy, "spare reading")
    if instance.has_intervals:
        return "an interval counts as a reading whose standard deviation is half its width"
    if not errors._assumed:
        parts = [f"noise {errors._noise:.3g} on a typical reading, from {spare}", verdict(errors)]
        return "; ".join(filter(None, parts))
    why = "the readings agree exactly" if errors.redundancy else "no reading is spare"
    basis = "the stated sigmas" if instance._has_sigmas else "only the rounding of the data"
    advice = "" if instance._has_sigmas else ": state sigmas for more"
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
    base = "the anchors" if len(hardened(instance).anchor_indices) else "the network as a whole"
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
    where = f", at {_place(place, apart)}" * bool(len(hardened(result.instance).anchor_indices))
    example = f"{labels[0]} could be {leap:.3g} away{where}"
    return example if len(labels) == 1 else f"{some_labels(labels)}; {example}"


def _suspect(result: Solution, errors: Uncertainty) -> str:
    """Pope's tau test of the largest standardized residual, allowing for how many there are."""
    sizes, spare = np.abs(errors.standardized_residuals), errors.redundancy
    if spare < 2 or errors._assumed or result.noise is not None:
        return ""
    edge = int(sizes.argmax())
    chance = betainc((spare - 1) / 2, 0.5, max(1 - sizes[edge] ** 2 / spare, 0.0))
    if chance * np.count_nonzero(sizes) > _SIGNIFICANCE:
        return ""
    blunder = -result.residuals[edge] / errors.redundancy_numbers[edge]
    twins = np.flatnonzero(np.isclose(sizes, sizes[edge], rtol=1e-3))
    if len(twins) > 1:
        return f"one of {_pairs(result, twins)}: each is {sizes[edge]:.2g} standard deviations off"
    return (
        f"{_pairs(result, twins)} is {sizes[edge]:.2g} standard deviations off: it reads about "
        f"{abs(blunder):.2g} too {'long' if blunder > 0 else 'short'}"
    )


def _unchecked(result: Solution, errors: Uncertainty) -> str:
    exact = result.instance.lower == result.instance.upper
    edges = np.flatnonzero((errors.redundancy_numbers < _BARELY_CHECKED) & exact)
    if not len(edges) or not errors.redundancy:
        return ""
    return f"a mistake would not show in {counted(len(edges), 'reading')}: {_pairs(result, edges)}"


def _pairs(result: Solution, edges: Ints) -> str:
    return pair_names(result, edges[:_NAMED]) + ", ..." * (len(edges) > _NAMED)


def some_labels(labels: Sequence[Hashable]) -> str:
    names = ", ".join(map(str, labels[:_NAMED])) + ", ..." * (len(labels) > _NAMED)
    return names if len(labels) == 1 else f"{len(labels):,} points ({names})"
