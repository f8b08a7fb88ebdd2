"""A result in words, for a terminal and for a notebook. It imports nothing heavy."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dgcycle._comparison import Comparison
    from dgcycle.result import Result

_MEANINGS = {
    "realized": "every distance holds within the tolerance",
    "approximate": "the best fit found; some distances are off by more than the tolerance",
    "infeasible": "no exact solution exists; this is the best fit found",
}
_STOPS = {
    "tolerance": "stopped on reaching the tolerance",
    "starts": "all that were allowed",
    "no_improvement": "stopped when more starts no longer helped",
    "proven": "stopped because no start can do better",
    "time_limit": "stopped at the time limit",
    "interrupted": "interrupted",
}
_OUTLIERS_SHOWN = 3


def as_text(result: Result, comparison: Comparison | None = None) -> str:
    rows = _rows(result, comparison)
    width = max(len(key) for key, _ in rows)
    return "\n".join(f"{key:<{width}}  {printable(value)}" for key, value in rows)


def as_html(result: Result) -> str:
    cell = 'style="text-align: left; vertical-align: top"'
    body = "".join(
        f"<tr><th {cell}>{escape(key)}</th><td {cell}>{escape(value)}</td></tr>"
        for key, value in _rows(result)
    )
    return f"<table>{body}</table>"


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot command the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def _rows(result: Result, comparison: Comparison | None = None) -> list[tuple[str, str]]:
    from dgcycle._comparison import own_comparison

    comparison = comparison or own_comparison(result)
    rows = [
        ("status", f"{result.status}: {_MEANINGS[result.status]}"),
        ("instance", _size(result)),
        ("read as", str(result.instance._how_read or "")),
        ("readings", _readings(result)),
        ("errors", _errors(result)),
        ("objective", _objective(result)),
        ("bound", "" if result.bound is None else f"{result.bound:.6g} on the objective"),
        ("search", _search(result)),
        ("offset", "" if result.offset is None else f"{result.offset:.6g} in every distance"),
        ("outliers", _outliers(result)),
        ("RMSD", "" if comparison is None else f"{comparison.rmsd:.3g} {comparison.words}"),
        ("proof", result.proof or ""),
        *(("note", note) for note in result.notes),
    ]
    return [(key, value) for key, value in rows if value]


def _size(result: Result) -> str:
    instance = result.instance
    parts = [counted(instance.n, "vertex", "vertices"), counted(instance.m, "edge")]
    if anchors := len(instance.anchor_indices):
        parts.append(counted(anchors, "anchor"))
    name = f"{instance.name}: " if instance.name else ""
    return f"{name}{', '.join(parts)}, dimension {instance.dim}"


def _readings(result: Result) -> str:
    readings, m = result.instance.readings, result.instance.m
    if readings == m:
        return ""
    how = "" if result.loss == "squared" else " robustly"
    return f"{readings:,} readings with repeated pairs, combined{how} into {counted(m, 'edge')}"


def _errors(result: Result) -> str:
    norm = "" if result.norm == "l2" else f", in the {result.norm} norm"
    return (
        f"mean (MDE) {result.mde:.3g}, largest (LDE) {result.lde:.3g}, "
        f"tolerance {result.tolerance:.3g}{norm}"
    )


def _objective(result: Result) -> str:
    what = f"{result.loss} loss" if result.method == "default" else f"{result.method} formulation"
    return f"{result.objective:.7g} ({what})"


def _search(result: Result) -> str:
    if not result.history:
        return ""
    text = f"{counted(result.starts, 'start')} in {result.seconds:.2f} s"
    if result.stop_reason:
        text += f", {_STOPS.get(result.stop_reason, result.stop_reason)}"
    if failed := [record.error for record in result.history if record.error is not None]:
        text += f"; {len(failed)} failed ({failed[0]})"
    return text if result.seed is None else f"{text}; seed {result.seed}"


def _outliers(result: Result) -> str:
    if result.noise is None:
        return ""
    noise = f"noise on the good edges {result.noise:.3g}"
    suspects = result.outlier_mask.nonzero()[0]
    if not len(suspects):
        return f"none suspected; {noise}"
    worst = suspects[(-abs(result.residuals[suspects])).argsort()[:_OUTLIERS_SHOWN]]
    pairs = ", ".join(
        f"({result.labels[first]}, {result.labels[second]})"
        for first, second in result.instance.edges[worst]
    )
    which = ", the worst" if len(suspects) > len(worst) else ":"
    return f"{len(suspects):,} suspected{which} {pairs}; {noise}"
