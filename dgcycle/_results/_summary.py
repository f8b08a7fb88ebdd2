"""A result, its noise and its error bars in words, for a terminal and for a notebook."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from dgcycle._results._comparison import own_comparison
from dgcycle._results._error_bars import (
    SIGNIFICANCE,
    Uncertainty,
    is_measured,
    rough_noise,
    semi_axes,
    shown_error_bars,
    spare_readings,
    states_its_noise,
)
from dgcycle._results._solution import Solution
from dgcycle._results._tracks import stretches_in_words, tracks_in_words
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._util._support import Floats, Ints
from dgcycle._util._wording import counted, decimals, figure, span
from dgcycle.graph._arrays import mask_of

_MEANINGS = {
    "realized": "every distance holds within the tolerance",
    "approximate": "the best fit found; some distances are off by more than the tolerance",
    "infeasible": "no exact solution exists; this is the best fit found",
}
MEASURED = "the best fit found; readings with noise never agree exactly"
_FLAWS = {
    "readings": "the best fit found to the values as they were read",
    "constraints": "these points do not solve the model",
    "solver": "this is where the solver stopped, and not the best fit",
}
_NOTHING = "the readings determine next to nothing"
STOPS = {
    "tolerance": "stopped on reaching the tolerance",
    "starts": "all that were allowed",
    "no_improvement": "stopped when more starts no longer helped",
    "proven": "stopped because no start can do better",
    "time_limit": "stopped at the time limit",
    "interrupted": "interrupted",
    "models": "stopped on having enough",
    "all": "every realization is listed",
}
_OUTLIERS_SHOWN = 3
_SAME_OBJECTIVE, _SAME_RESIDUAL = 1e-4, 1e-8  # differences that are only rounding

AMBIGUITY_NOTE, NO_ERROR_BARS = "another place fits about as well", "no error bars"
_BARELY_CHECKED = 0.01  # a redundancy number, below which surveyors call a reading uncontrolled
_ORDINARY = 0.1  # of a typical length; more noise than this may well be a mistake in the data
_NAMED = 3
_METRES_PER_DEGREE = 111_000


def rows_of(result: Solution, rmsd: str = "") -> list[tuple[str, str]]:
    measured = result._error_bars is not None and is_measured(result)
    errors = shown_error_bars(result)
    fit = fit_rows(result, errors) if (measured and not result._flaw) or errors else []
    noisy = measured and not result._within_tolerance and is_ordinary(result)
    status = ("status", _status(result, noisy))
    warnings = [*result._warnings, *filter(None, [_next_to_nothing(result, errors)])]
    notes = [
        note
        for note in result.notes
        if not (errors and errors.ambiguous and note.startswith(AMBIGUITY_NOTE))
    ]
    rows = [
        *(("warning", warning) for warning in warnings),
        *([*fit, status] if measured else [status, *fit]),
        *(result.choice._rows() if result.choice else ()),
        ("instance", size(result)),
        ("read as", str(result.instance._how_read or "")),
        ("readings", _readings(result)),
        ("tracks", tracks_in_words(result)),
        ("errors", _errors(result)),
        *_observations(result, errors),
        ("restraints", _restraints(result)),
        ("objective", _objective(result)),
        (
            "bound",
            "" if result.bound is None else f"{figure(result.bound, '', 6)} on the objective",
        ),
        ("search", _search(result)),
        *found_rows(result, errors),
        ("RMSD", rmsd or str(own_comparison(result) or "")),
        ("proof", "" if noisy else result.proof or ""),
        *(("note", note) for note in notes if note not in warnings),
    ]
    return [(key, value) for key, value in rows if value]


def found_rows(result: Solution, errors: Uncertainty | None) -> list[tuple[str, str]]:
    """What a fit finds besides the points."""
    spreads = errors._spreads().tolist() if errors else []
    return [
        ("offset", _offset(result, spreads[0] if spreads else None)),
        ("offsets", _offsets(result, errors)),
        ("scale", _scale(result, spreads[-1] if spreads else None)),
        ("outliers", _outliers(result, errors)),
    ]


def _status(result: Solution, noisy: bool) -> str:
    """Noise alone can be proven infeasible, but that word would send the reader after a mistake."""
    status, by_sigmas = result.status, result._most_misfit is not None
    meaning = MEASURED if noisy else _MEANINGS[status]
    if result._flaw and status != "realized":
        meaning = _FLAWS[result._flaw]
    elif status == "realized" and by_sigmas and not result._within_tolerance:
        meaning = "the readings agree with their stated sigmas"
    elif status != "realized" and (wild := int(result._beyond_sigmas.sum())):
        far = f"off by more than {OUTLIER_DEVIATIONS:g} of the stated sigmas"
        meaning = f"the best fit found; {counted(wild, 'reading is', 'readings are')} {far}"
    elif status != "realized" and by_sigmas and result._misfit > (result._most_misfit or 0.0):
        meaning = "the best fit found; the readings disagree by more than their stated sigmas"
    if result.instance.observations:
        meaning = meaning.replace("distance", "measurement")
    return meaning if noisy and status == "infeasible" else f"{status}: {meaning}"


def is_mere_noise(result: Solution) -> bool:
    """Whether it is infeasible, but only as all measurements are."""
    return result.status == "infeasible" and is_measured(result) and is_ordinary(result)


def _next_to_nothing(result: Solution, errors: Uncertainty | None) -> str:
    """By a count of the readings, or else by the error bars."""
    instance = result.instance
    free = ~mask_of(instance.n, instance._anchored)
    if result._flaw or instance.restraints or not free.any():
        return ""
    rows, lacking = len(result._row_residuals), -spare_readings(result)
    if instance.dim > 1 and 2 * lacking >= free.sum() > 0 and rows and result.noise is None:
        return f"{_NOTHING}: there are {rows:,} for {rows + lacking:,} unknowns"
    if errors is None:
        return ""
    spread = float(np.quantile(semi_axes(errors.covariance)[free], 0.5, method="lower"))
    if math.isinf(spread):
        return f"{_NOTHING}: they leave most points free in some direction"
    if spread > result._length:
        by = result._units.length(spread)
        return f"{_NOTHING}: a typical point is uncertain by {by}, more than an edge is long"
    return ""


def _observations(result: Solution, errors: Uncertainty | None) -> Iterator[tuple[str, str]]:
    own = {name: (noise, spare) for name, noise, spare in (errors._groups if errors else ())}
    differences = result.instance._differences
    for name, residuals in result.observation_residuals.items():
        worst, mean = int(np.abs(residuals).argmax()), math.sqrt(np.mean(residuals**2))
        unit = result._units.of_readings * (differences is not None and name == differences.name)
        text = f"{counted(len(residuals), 'row')} of {name!r}: residuals {figure(mean, unit)} (RMS)"
        text += f", largest {figure(residuals[worst], unit)} in "
        text += _line_of(result, name, worst) or f"row {worst}"
        if name in own and own[name][1]:
            noise, spare = own[name]
            text += f"; noise {figure(noise, unit)}, from {counted(spare, 'spare reading')}"
        yield "observed", text
    spreads = errors._spreads(users=True) if errors else np.empty(0)
    for name, values in result.unknowns.items():
        text = f"{len(values):,} of {name!r}: {span(list(values.values()), digits=6)}"
        some, spreads = np.split(spreads, [len(values)])
        if len(some):
            usual = figure(np.median(some))
            text += f", {'typically ' * (len(some) > 1)}with standard deviation {usual}"
        yield "unknowns", text


def _offset(result: Solution, spread: float | None) -> str:
    if result.offset is None:
        return ""
    amount = result._units.reading
    text = f"{amount(result.offset, _digits(result.offset, result))} in every distance"
    return text if spread is None else f"{text}, with standard deviation {amount(spread)}"


def _offsets(result: Solution, errors: Uncertainty | None) -> str:
    if not (offsets := list(result.offsets.values())):
        return ""
    amount = result._units.reading
    low, high = (amount(value, _digits(value, result)) for value in (min(offsets), max(offsets)))
    text = f"one for each {result._offset_per}: {len(offsets):,}, from {low} to {high}"
    if errors is None:
        return text
    spread = np.median(errors._spreads()[: len(offsets)])
    return f"{text}, typically with standard deviation {amount(spread)}"


def _scale(result: Solution, spread: float | None) -> str:
    if result.scale is None:
        return ""
    text = f"readings are {figure(result.scale, digits=6)} times the distances"
    if all(units := result._units) and units.of_readings != units.of_points:
        text += f" ({units.of_readings} for each {units.of_points})"
    return text if spread is None else f"{text}, with standard deviation {figure(spread)}"


def _digits(value: float, result: Solution) -> int:
    """Enough for a large value to show the tolerance."""
    return min(max(6, len(str(int(abs(value) / (result.tolerance or 1.0))))), 15)


def size(result: Solution) -> str:
    instance = result.instance
    parts = [counted(instance.n, "vertex", "vertices"), counted(instance.m, "edge")]
    if instance.observations == (differences := instance._differences,) and differences:
        parts[1] = counted(len(differences), "range difference")
    elif rows := sum(map(len, instance.observations)):
        parts.append(counted(rows, "observation"))
    if anchors := len(instance.anchor_indices):
        parts.append(counted(anchors, "anchor"))
    if instance._placement:
        parts.append(str(instance._placement))
    name = f"{instance.name}: " if instance.name else ""
    return f"{name}{', '.join(parts)}, dimension {instance.dim}"


def _readings(result: Solution) -> str:
    readings, m = result.instance.readings, result.instance.m
    if readings == m:
        return ""
    how = "" if result.loss == "squared" else " robustly"
    return f"{readings:,} readings with repeated pairs, combined{how} into {counted(m, 'edge')}"


def _errors(result: Solution) -> str:
    applies = result._most_misfit is None or result._within_tolerance
    amount = result._units.reading
    tolerance = f", tolerance {amount(result.tolerance)}" * applies
    if result.instance.observations and not result.instance.m:
        largest = result._observation_error
        return f"as a length, largest {amount(largest)}{tolerance}"
    norm = "" if result.norm == "l2" else f", in the {result.norm} norm"
    return f"mean (MDE) {amount(result.mde)}, largest (LDE) {amount(result.lde)}{tolerance}{norm}"


def _restraints(result: Solution) -> str:
    if not result.instance.restraints:
        return ""
    errors, kinds = result._restraint_errors, result.instance._restraint_kinds
    if not (broken := int((errors > result.tolerance).sum())):
        return f"{kinds}; all hold"
    worst = result.instance.restraints[number := int(errors.argmax())]
    which = f"{worst.name or f'number {number}'} ({type(worst).__name__})"
    unit = worst._unit(result._units.of_points, result.instance.dim)
    by = figure(result.violations[number], unit)
    return f"{kinds}; {broken:,} do not hold, the worst {which} by {by}"


def _objective(result: Solution) -> str:
    what = f"{result.loss} loss"
    if result.method == "quartic":
        what = "quartic: squared errors of squared lengths"
    elif result.method not in ("default", "given"):
        what = f"{result.method} formulation"
    elif result.instance._tracks is not None:
        what += ", with the bending of the paths"
    elif result.instance.observations:
        what += ", with the observations" + " and the restraints" * bool(result.instance.restraints)
    elif result.instance.restraints:
        what += ", with the restraints"
    elif result.instance._placement.soft.any():
        what += ", with the moves of the anchors"
    elif result.loss == "squared":
        stress = float(result.instance.weights @ result.residuals**2)
        slack = float(result.instance.weights.sum()) * (_SAME_RESIDUAL * result.instance.scale) ** 2
        if not math.isclose(result.objective, stress, rel_tol=_SAME_OBJECTIVE, abs_tol=slack):
            what = "the local solver's own"
    return f"{figure(result.objective, digits=7)} ({what})"


def _search(result: Solution) -> str:
    if not result.history:
        return ""
    text = f"{counted(result.starts, 'start')} in {result.seconds:.2f} s"
    if result.stop_reason:
        text += f", {STOPS.get(result.stop_reason, result.stop_reason)}"
    if failed := [record.error for record in result.history if record.error is not None]:
        text += f"; {len(failed)} failed ({failed[0]})"
    return text if result.seed is None else f"{text}; seed {result.seed}"


def _outliers(result: Solution, errors: Uncertainty | None) -> str:
    if result.noise is None:
        return ""
    noise = f"noise on the good rows {figure(result.noise)}"
    if result.instance._differences and errors and not errors._assumed:
        noise = f"noise on the good rows {result._units.reading(errors._noise)}"
    if result.instance.m:  # as a length, and the same as in the row of the fit
        usual = result.noise / math.sqrt(np.median(result.instance.weights))
        usual = errors._noise if errors and not errors._assumed else usual
        noise = f"noise on the good edges {result._units.reading(usual)}"
    suspects, sizes = result._outlier_rows.nonzero()[0], result._row_errors
    untold = counted(len(result._disputed), "wrong reading") + " that the data cannot single out"
    if not len(suspects):
        return untold if result._disputed else f"none suspected; {noise}"
    worst = suspects[(-sizes[suspects]).argsort()[:_OUTLIERS_SHOWN]]
    which = ", the worst" if len(suspects) > len(worst) else ":"
    rest = f"{untold}; {noise}" if result._disputed else noise
    return f"{len(suspects):,} suspected{which} {row_names(result, worst)}; {rest}"


def fit_rows(result: Solution, errors: Uncertainty | None) -> list[tuple[str, str]]:
    if errors is None:
        noise = result._units.reading(level := typical_noise(result))
        parts = [] if math.isnan(level) else [f"noise about {noise} on a typical reading"]
        if not any(note.startswith(NO_ERROR_BARS) for note in result.notes):
            parts.append("--error-bars (dgcycle.uncertainty) tells how well each point is known")
        return [("fit", "; ".join(parts))]
    return [
        ("fit", _fit(result, errors)),
        ("points", _points(result, errors)),
        ("bars include", "; ".join(errors._allowances)),
        ("bars omit", _left_out(result)),
        ("weak", _weak(result, errors)),
        ("ambiguous", _ambiguous(result, errors)),
        ("suspect", _suspect(result, errors)),
        ("misplaced", _misplaced(result, errors)),
        ("unchecked", _unchecked(result, errors)),
    ]


def typical_noise(result: Solution) -> float:
    """Of a distance."""
    if not result.instance.m:
        return math.nan
    return rough_noise(result)[0] / math.sqrt(np.median(result.instance._precisions))


def is_ordinary(result: Solution) -> bool:
    """Whether noise is all that it takes to explain why the measurements do not hold."""
    instance = result.instance
    if instance.has_intervals or result._flaw:
        return False
    if states_its_noise(instance) and rough_noise(result)[0] <= 1:
        return True
    if result._noise_law_chosen:
        return True  # the law of the noise was fitted to these very errors
    if any(np.median(errors) > _ORDINARY * result._length for errors in result._observed_errors):
        return False
    # An estimate from a few readings may be twice the noise.
    doubt = 2 if spare_readings(result) > 1 else 1
    return not instance.m or typical_noise(result) <= doubt * _ORDINARY * _typical_reading(result)


def _typical_reading(result: Solution) -> float:
    if result._offsets is None:
        return result.instance.scale
    return float(np.median(result.instance.distances - result._edge_offsets))


def against_sigmas(errors: Uncertainty) -> str:
    """The two-sided chi-squared test of the stated sigmas; empty if there is none."""
    if errors.p_value is None:
        return ""
    if min(errors.p_value, 1 - errors.p_value) >= SIGNIFICANCE / 2:
        return "agrees with"
    return "worse than" if errors.sigma0 > 1 else "better than"


def verdict(errors: Uncertainty) -> str:
    """That test, with its figures."""
    if errors.p_value is None:
        return ""
    words, tail = against_sigmas(errors), min(errors.p_value, 1 - errors.p_value)
    if words == "better than" and errors._of.instance.readings > errors._of.instance.m:
        words = "as means of repeats, the pairs are better than"
    chance = "p < 0.001" if 2 * tail < 0.001 else f"p = {2 * tail:.2g}"
    return f"{words} the stated sigmas (ratio {figure(errors.sigma0)}, chi-squared test {chance})"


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
            kind, ends = (
                f"{_line_of(result, each.name, row) or f'{each.name} {row}'} ",
                each._ends_of(row),
            )
        names.append(f"{kind}({', '.join(map(str, ends))})")
    return ", ".join(names)


def _line_of(result: Solution, name: str, row: int) -> str:
    """That of a range difference in its input."""
    differences, given = result.instance._differences, result.instance._input_rows
    if not (differences and name == differences.name and given and given.lines is not None):
        return ""
    return f"{given.word} {given.lines[row]}"


def axis_names(result: Solution) -> list[str]:
    """Those of the first three coordinates, as the anchors' file has them."""
    if result.instance._placement.chart:
        return ["east", "north", "height"]
    how_read = result.instance._how_read
    columns = how_read.anchors.columns if how_read and how_read.anchors else {}
    titles = (columns.get(axis, "").lower() for axis in "xy")
    is_grid = all(map(str.startswith, titles, ("east", "north")))
    return ["easting", "northing", "height"] if is_grid else ["x", "y", "z"]


def decimals_for(result: Solution, length: float) -> list[int]:
    """For each coordinate as it is given, so that such a length shows with two digits."""
    sizes = [length] * result.instance.dim
    if chart := result.instance._placement.chart:
        degrees = length * chart.metres / _METRES_PER_DEGREE
        sizes = [length if axis == "height" else degrees for axis in chart.axes]
    return list(map(decimals, sizes))


def _fit(result: Solution, errors: Uncertainty) -> str:
    instance, spare = result.instance, counted(errors.redundancy, "spare reading")
    level = result._units.reading(errors._noise)
    if instance.has_intervals:
        if states_its_noise(instance):
            return (
                "the error bars rest on the stated sigmas, with the intervals' widths added: "
                f"{level} on a typical reading"
            )
        return "an interval counts as a reading whose standard deviation is half its width"
    if not errors._assumed:
        noise = f"noise {level} on a typical reading"
        noise += " as a length" * bool(instance.observations)
        parts = [f"{noise}, from {spare}", verdict(errors)]
        return "; ".join(filter(None, parts))
    why = "the readings agree exactly" if errors.redundancy else "no reading is spare"
    stated = states_its_noise(instance)
    basis = "the stated sigmas" if stated else "only the rounding of the data"
    basis = basis if stated or result._within_tolerance else "the misfit that is left"
    advice = "" if stated else ": state sigmas for more"
    return f"{why}, so the error bars rest on {basis}, {level} on a reading{advice}"


def _points(result: Solution, errors: Uncertainty) -> str:
    instance, sizes = result.instance, semi_axes(errors.covariance)
    anchors = (
        instance._anchored if len(instance._anchored) < instance.n else instance.anchor_indices
    )
    known = np.flatnonzero(np.isfinite(sizes) & ~mask_of(instance.n, anchors))
    if not len(known):
        return ""
    worst = known[sizes[known].argmax()]
    text = f"{result._units.length(sizes[worst])} ({result.labels[worst]})"
    if len(known) > 1:
        text = f"typically {result._units.length(np.median(sizes[known]))}, at worst {text}"
    if len(instance._anchored):
        text += ", relative to the anchors"
    elif any(result._symmetry.shifts):
        text += ", relative to the network as a whole"
    return f"standard deviation {text}" + "; by sampling" * errors._sampled


def _left_out(result: Solution) -> str:
    """The errors that move the points, and that the readings show little or nothing of."""
    instance = result.instance
    wanted = result.choice or result._error_bars.asked
    if not (wanted and instance.m and is_measured(result)) or instance.has_intervals:
        return ""
    scale_shows = result.scale or len(instance._anchored) > 1
    errors = {
        "the scale (--scale-sigma)": result._scale_sigma is None and not scale_shows,
        "each device (--offset-sigma)": result._offset_sigma is None
        and result._offset_per != "vertex",
        "the anchors (--soft-anchors)": len(instance.anchor_indices) > 1,
    }
    unstated = [words for words, applies in errors.items() if applies]
    return f"any error of {' or of '.join(unstated)}, which readings hardly show" * bool(unstated)


def _weak(result: Solution, errors: Uncertainty) -> str:
    free = int(np.isinf(errors.std).any(axis=1).sum())  # these come first
    loose, vague = np.split(np.array(errors._weak, dtype=np.intp), [free])
    parts = [f"no reading holds {some_points(result, loose)} in some direction"] if free else []
    if len(vague):
        worst = semi_axes(errors.covariance[[errors._weak[free]]])[0] / errors._noise
        times = f"{'up to ' * (len(vague) > 1)}{worst:,.0f} times"
        parts.append(f"the geometry magnifies the noise {times} at {some_points(result, vague)}")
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
    label, leap = result.labels[vertices[order[0]]], leaps[order[0]]
    # Without anchors, coordinates mean nothing once the result is moved.
    place = zip(
        result._as_given(places[order[:1]])[0], decimals_for(result, leap / 10), strict=True
    )
    where = f", at ({', '.join(f'{value:z.{count}f}' for value, count in place)})"
    where *= bool(len(result.instance._anchored))
    example = f"{label} could be {result._units.length(leap)} away{where}"
    return example if len(order) == 1 else f"{some_points(result, vertices[order])}; {example}"


def _suspect(result: Solution, errors: Uncertainty) -> str:
    if not errors._suspect:
        return ""
    rows, deviations, residual = errors._suspect
    size = f"{deviations:.3g}" if deviations < 999 else "over 1,000"
    names, off = (
        _some_rows(result, np.array(rows)),
        f"{size} standard deviations off",
    )
    if len(rows) > 1:
        return f"one of {names}: each is {off}"
    by = result._units.reading(abs(residual), 2)
    amount = f"it reads about {by} too {'long' if residual < 0 else 'short'}"
    if rows[0] >= result.instance.m:
        amount = f"the others would leave it a residual of about {figure(residual, digits=2)}"
    return f"{names} is {off}: {amount}"


def _misplaced(result: Solution, errors: Uncertainty) -> str:
    if not errors._misplaced:
        return ""
    names = " and ".join(str(result.labels[vertex]) for vertex in errors._misplaced)
    return f"the points around {names} fit far better elsewhere: more --starts may move them"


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


def some_points(result: Solution, vertices: Ints) -> str:
    """The first few by name, or those on paths by their stretches."""
    tracks = result.instance._tracks
    moving = np.zeros(len(vertices), dtype=bool) if tracks is None else tracks.moving[vertices]
    labels = [result.labels[vertex] for vertex in vertices[~moving]]
    parts = [some_labels(labels)] if labels else []
    parts += [stretches_in_words(result, np.sort(vertices[moving]))] if moving.any() else []
    return ", and ".join(parts)


def some_labels(labels: Sequence[Hashable]) -> str:
    names = ", ".join(map(str, labels[:_NAMED])) + ", ..." * (len(labels) > _NAMED)
    return names if len(labels) == 1 else f"{len(labels):,} points ({names})"
