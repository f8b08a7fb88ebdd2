"""A result in words, for a terminal and for a notebook."""

import math
from collections.abc import Iterator
from html import escape

import numpy as np

from dgcycle._results._comparison import Comparison, own_comparison
from dgcycle._results._error_bars import Uncertainty, error_bars_of, is_measured
from dgcycle._results._fit_summary import AMBIGUITY_NOTE, fit_rows, is_ordinary, row_names
from dgcycle._results._solution import Solution
from dgcycle._util._wording import counted, printable, span

_MEANINGS = {
    "realized": "every distance holds within the tolerance",
    "approximate": "the best fit found; some distances are off by more than the tolerance",
    "infeasible": "no exact solution exists; this is the best fit found",
}
_MEASURED = "the best fit found; readings with noise never agree exactly"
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


def as_text(result: Solution, comparison: Comparison | None = None) -> str:
    rows = _rows(result, comparison)
    width = max(len(key) for key, _ in rows)
    return "\n".join(f"{key:<{width}}  {printable(value)}" for key, value in rows)


def as_html(result: Solution) -> str:
    cell = 'style="text-align: left; vertical-align: top"'
    body = "".join(
        f"<tr><th {cell}>{escape(key)}</th><td {cell}>{escape(value)}</td></tr>"
        for key, value in _rows(result)
    )
    return f"<table>{body}</table>"


def _rows(result: Solution, comparison: Comparison | None = None) -> list[tuple[str, str]]:
    comparison = comparison or own_comparison(result)
    measured = result._error_bars is not None and is_measured(result)
    errors = error_bars_of(result, even_unasked=measured)
    fit = fit_rows(result, errors) if measured or errors else []
    ordinary = measured and result.status != "realized" and is_ordinary(result)
    meaning = _MEASURED if ordinary else _MEANINGS[result.status]
    if result.instance.observations:
        meaning = meaning.replace("distance", "measurement")
    status = ("status", f"{result.status}: {meaning}")
    notes = [
        note
        for note in result.notes
        if not (errors and errors.ambiguous and note.startswith(AMBIGUITY_NOTE))
    ]
    spreads = errors._spreads().tolist() if errors else []
    rows = [
        *([*fit, status] if measured else [status, *fit]),
        ("instance", size(result)),
        ("read as", str(result.instance._how_read or "")),
        ("readings", _readings(result)),
        ("errors", _errors(result)),
        *_observations(result, errors),
        ("restraints", _restraints(result)),
        ("objective", _objective(result)),
        ("bound", "" if result.bound is None else f"{result.bound:.6g} on the objective"),
        ("search", _search(result)),
        ("offset", _offset(result, spreads[0] if spreads else None)),
        ("offsets", _offsets(result, errors)),
        ("scale", _scale(result, spreads[-1] if spreads else None)),
        ("outliers", _outliers(result)),
        ("RMSD", "" if comparison is None else f"{comparison.rmsd:.3g} {comparison.words}"),
        ("proof", "" if ordinary else result.proof or ""),
        *(("note", note) for note in notes),
    ]
    return [(key, value) for key, value in rows if value]


def _observations(result: Solution, errors: Uncertainty | None) -> Iterator[tuple[str, str]]:
    own = {name: (noise, spare) for name, noise, spare in (errors._groups if errors else ())}
    for name, residuals in result.observation_residuals.items():
        worst, mean = int(np.abs(residuals).argmax()), math.sqrt(np.mean(residuals**2))
        text = f"{counted(len(residuals), 'row')} of {name!r}: residuals {mean:.3g} (RMS), "
        text += f"largest {residuals[worst]:.3g} in row {worst}"
        if name in own and own[name][1]:
            text += f"; noise {own[name][0]:.3g}, from {counted(own[name][1], 'spare reading')}"
        yield "observed", text
    spreads = errors._spreads(users=True) if errors else np.empty(0)
    for name, values in result.unknowns.items():
        text = f"{len(values):,} of {name!r}: {span(list(values.values()), '.6g')}"
        some, spreads = np.split(spreads, [len(values)])
        if len(some):
            text += (
                f", {'typically ' * (len(some) > 1)}with standard deviation {np.median(some):.3g}"
            )
        yield "unknowns", text


def _offset(result: Solution, spread: float | None) -> str:
    if result.offset is None:
        return ""
    text = f"{result.offset:.{_digits(result.offset, result)}g} in every distance"
    return text if spread is None else f"{text}, with standard deviation {spread:.3g}"


def _offsets(result: Solution, errors: Uncertainty | None) -> str:
    if not (offsets := list(result.offsets.values())):
        return ""
    low, high = (f"{value:.{_digits(value, result)}g}" for value in (min(offsets), max(offsets)))
    text = f"one for each {result._offset_per}: {len(offsets):,}, from {low} to {high}"
    if errors is None:
        return text
    spread = np.median(errors._spreads()[: len(offsets)])
    return f"{text}, typically with standard deviation {spread:.3g}"


def _scale(result: Solution, spread: float | None) -> str:
    if result.scale is None:
        return ""
    text = f"readings are {result.scale:.6g} times the distances"
    return text if spread is None else f"{text}, with standard deviation {spread:.3g}"


def _digits(value: float, result: Solution) -> int:
    """Enough for a large value to show the tolerance."""
    return min(max(6, len(str(int(abs(value) / (result.tolerance or 1.0))))), 15)


def size(result: Solution) -> str:
    instance = result.instance
    parts = [counted(instance.n, "vertex", "vertices"), counted(instance.m, "edge")]
    if rows := sum(map(len, instance.observations)):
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
    if result.instance.observations and not result.instance.m:
        largest = result._observation_error
        return f"as a length, largest {largest:.3g}, tolerance {result.tolerance:.3g}"
    norm = "" if result.norm == "l2" else f", in the {result.norm} norm"
    return (
        f"mean (MDE) {result.mde:.3g}, largest (LDE) {result.lde:.3g}, "
        f"tolerance {result.tolerance:.3g}{norm}"
    )


def _restraints(result: Solution) -> str:
    if not result.instance.restraints:
        return ""
    errors, kinds = result._restraint_errors, result.instance._restraint_kinds
    if not (broken := int((errors > result.tolerance).sum())):
        return f"{kinds}; all hold"
    worst = result.instance.restraints[number := int(errors.argmax())]
    which = f"{worst.name or f'number {number}'} ({type(worst).__name__})"
    return f"{kinds}; {broken:,} do not hold, the worst {which} by {result.violations[number]:.3g}"


def _objective(result: Solution) -> str:
    what = f"{result.loss} loss"
    if result.method == "quartic":
        what = "quartic: squared errors of squared lengths"
    elif result.method != "default":
        what = f"{result.method} formulation"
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
    return f"{result.objective:.7g} ({what})"


def _search(result: Solution) -> str:
    if not result.history:
        return ""
    text = f"{counted(result.starts, 'start')} in {result.seconds:.2f} s"
    if result.stop_reason:
        text += f", {STOPS.get(result.stop_reason, result.stop_reason)}"
    if failed := [record.error for record in result.history if record.error is not None]:
        text += f"; {len(failed)} failed ({failed[0]})"
    return text if result.seed is None else f"{text}; seed {result.seed}"


def _outliers(result: Solution) -> str:
    if result.noise is None:
        return ""
    noise = f"noise on the good edges {result.noise:.3g}"
    if not result.instance.m:
        noise = noise.replace("edges", "rows")
    suspects, sizes = result._outlier_rows.nonzero()[0], np.abs(result.residuals)
    if result._observed:
        sizes = np.concatenate([sizes, *result._observed.errors.values()])
    untold = counted(len(result._disputed), "wrong reading") + " that the data cannot single out"
    if not len(suspects):
        return untold if result._disputed else f"none suspected; {noise}"
    worst = suspects[(-sizes[suspects]).argsort()[:_OUTLIERS_SHOWN]]
    which = ", the worst" if len(suspects) > len(worst) else ":"
    rest = f"{untold}; {noise}" if result._disputed else noise
    return f"{len(suspects):,} suspected{which} {row_names(result, worst)}; {rest}"
