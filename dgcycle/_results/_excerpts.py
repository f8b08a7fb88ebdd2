"""The rows of a result's tables that a reader wants, rounded and with units, as text."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, SupportsFloat

import numpy as np

from dgcycle._results._error_bars import error_bars_of, is_measured, semi_axes
from dgcycle._results._solution import Solution
from dgcycle._results._summary import axis_names, decimals_for, typical_noise
from dgcycle._results._tables import (
    Table,
    Texts,
    cells_of,
    point_table,
    rows_of_table,
)
from dgcycle._results._tracks import listed_vertices, speed_unit
from dgcycle._util._support import Floats, Ints
from dgcycle._util._wording import counted, decimals, figure, printable, titled
from dgcycle.graph._arrays import mask_of

_AS_READ = 12  # digits
_PRINTED, _PRINTED_AXES = 30, 6
_PLAIN = (1e-6, 1e15)  # sizes that need no exponent
_LARGEST = 10  # residuals that are shown, even if nothing is wrong with them
_FINEST = 1e-13  # of the largest coordinate: further digits are rounding
_TITLES = {"semi_major": "semi-major", "semi_minor": "semi-minor"}
_TITLES |= {"standardized_residual": "standardized residual", "redundancy_number": "redundancy"}
_KEYS = {
    "": "A residual is the fitted value less the reading.",
    "standardized residual": "A standardized one is divided by its standard deviation in this fit, "
    "which a blunder inflates; a suspect is judged by the other readings alone. The redundancy is "
    "the share of an error that would show.",
    "worst of": "Where a pair was read several times, its row is the worst of so many readings. "
    "The summary counts pairs.",
}
_KEY_OF_BARS = "Errors are one standard deviation, as the fit shows them."
_KEY_OF_ELLIPSES = (
    " The ellipse is in the plan, and 2.45 times its axes hold 95%. Its azimuth is clockwise from "
    "north, or y."
)


class Excerpt(NamedTuple):
    title: str
    remark: str
    columns: dict[str, list[str]]
    words: Sequence[str]  # the columns that hold no numbers
    key: str = ""  # what the columns mean

    def __str__(self) -> str:
        columns = []
        for name, cells in self.columns.items():
            cells = [printable(cell) for cell in (name, *cells)]
            width, side = max(map(len, cells)), "<" if name in self.words else ">"
            columns.append([f"{cell:{side}{width}}" for cell in cells])
        return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def printed_points(models: Sequence[Solution]) -> list[str]:
    """A table for each model, if they fit on a screen. Anchors give way to the others."""
    instance, most = models[0].instance, _PRINTED // len(models)
    count = len(listed_vertices(models[0]))
    if (
        instance.dim > _PRINTED_AXES
        or not 0 < (count - len(instance.anchor_indices) or count) <= most
    ):
        return []
    tables = [str(points_excerpt(model, most)) for model in models]
    return [f"model {at}\n" * (len(tables) > 1) + table for at, table in enumerate(tables, 1)]


def points_excerpt(
    result: Solution, most: int, spread: Floats | None = None, undetermined: Sequence[int] = ()
) -> Excerpt:
    """`spread` is that of an ensemble, whose best model this is."""
    instance, listed, unit = result.instance, listed_vertices(result), result._units.of_points
    rows, remark = _chosen_points(result, listed, most, spread, undetermined)
    rows = rows[np.isin(listed[rows], instance.anchor_indices).argsort(kind="stable")]
    table, vertices = rows_of_table(point_table(result), rows), listed[rows]
    step = _resolution(result)
    columns, fixed = {"point": _texts(table["label"])}, np.isin(vertices, instance.anchor_indices)
    axes, others = list(table)[1 : instance.dim + 1], list(table)[instance.dim + 1 :]
    titles = dict(zip("xyz", axis_names(result), strict=True))
    for name, places in zip(axes, decimals_for(result, step), strict=True):
        own = "°" if name in ("latitude", "longitude") else unit
        given = (k for k in range(places, places + 3) if _has_decimals(table[name][fixed], k))
        columns[titled(titles.get(name, name), own)] = fixed_cells(table[name], next(given, places))
    if spread is not None:
        table, others = table | {"spread": spread[vertices]}, [*others, "spread"]
    for name in (name for name in others if name not in ("ambiguous", "tag", "time")):
        own, places = ("°", 0) if name == "azimuth" else (unit, decimals(step))
        values = table[name].round() % 180 if name == "azimuth" else table[name]
        cells = fixed_cells(np.where(fixed, np.nan, values), places)
        columns[titled(_TITLES.get(name, name), own)] = cells
    if result._offsets is not None and instance._tracks is None:
        offsets = fixed_cells(result._offsets[vertices], decimals(step * (result.scale or 1.0)))
        columns[titled("offset", result._units.of_readings)] = offsets
    if any(notes := _point_notes(result, vertices, undetermined)):
        columns["note"] = notes
    key = _KEY_OF_BARS * bool(error_bars_of(result)) + _KEY_OF_ELLIPSES * ("azimuth" in table)
    return Excerpt("Points", remark, columns, ("point", "note"), key)


def _has_decimals(values: Floats, places: int) -> bool:
    return bool(np.allclose(values.round(places), values, rtol=0, atol=10.0 ** -(places + 4)))


def _chosen_points(
    result: Solution, listed: Ints, most: int, spread: Floats | None, undetermined: Sequence[int]
) -> tuple[Ints, str]:
    """As positions among the `listed` vertices, and in words if they are not all."""
    instance, errors, of_all = result.instance, error_bars_of(result), f"of {len(listed):,}"
    if len(listed) <= most:
        return np.arange(len(listed)), ""
    rows = np.flatnonzero(~mask_of(instance.n, instance.anchor_indices)[listed])
    if 0 < len(rows) <= most:
        return rows, "The anchors are not listed."
    if (tracks := instance._tracks) is not None:
        moving = np.flatnonzero(tracks.moving[listed])
        stills = np.flatnonzero(~tracks.moving[listed])[: most // 2]
        steps = np.linspace(0, len(moving) - 1, min(most // 2, len(moving))).round()
        rows = np.append(stills, moving[steps.astype(np.intp)])
        return rows, f"{len(rows):,} {of_all} positions, spread along the paths."
    loose = np.isin(listed, undetermined)
    if errors is None and spread is None:
        order = "the undetermined ones first" if loose.any() else "from the first"
        return (~loose).argsort(kind="stable")[:most], f"{most:,} {of_all} points, {order}."
    doubt = spread if errors is None else semi_axes(errors.covariance)
    ambiguous = np.isin(listed, errors._flips if errors else ())
    assert doubt is not None
    rows = np.lexsort((-doubt[listed], ~(ambiguous | loose)))[:most]
    return rows, f"The {most:,} least certain {of_all} points."


def _resolution(result: Solution) -> float:
    """The length down to which coordinates mean something."""
    step = result.tolerance
    if errors := error_bars_of(result):
        sizes = semi_axes(errors.covariance)
        if len(sizes := sizes[np.isfinite(sizes) & (sizes > 0)]) and is_measured(result):
            step = float(np.median(sizes))
    elif is_measured(result) and (noise := typical_noise(result)) > 0:
        step = noise / (result.scale or 1.0)
    return max(step, _FINEST * float(np.abs(result.x).max())) or 1.0


def _point_notes(result: Solution, vertices: Ints, undetermined: Sequence[int]) -> list[str]:
    instance, errors = result.instance, error_bars_of(result)
    kinds: dict[str, Any] = {"anchor": instance._anchored, "not placed": result._unplaced}
    kinds["undetermined"] = undetermined
    if errors:
        kinds |= {"ambiguous": errors._flips, "weak": errors._weak}
    marks = zip(*(np.isin(vertices, some) for some in kinds.values()), strict=True)
    return [", ".join(name for name, on in zip(kinds, own, strict=True) if on) for own in marks]


def suspects_excerpt(result: Solution, table: Table, most: int) -> Excerpt:
    """The readings that something is said of, and then those that fit worst."""
    unit, given = result._units.of_readings, result.instance._input_rows
    sizes = np.nan_to_num(np.abs(table["residual"]), nan=-1.0)
    if np.isfinite(standardized := table["standardized_residual"]).any():
        sizes = np.nan_to_num(np.abs(standardized), nan=-1.0)
    elif "sigma" in table:
        sizes = np.nan_to_num(sizes / table["sigma"], nan=-1.0)
    notes = table["note"]
    noted = np.array([note is not None for note in notes.values])[notes.which]
    alike: Ints = np.ones(len(sizes), dtype=np.intp)
    if result.instance.readings > result.instance.m:
        alike = _worst_of_each_pair(table, sizes)
    marked = _largest(np.flatnonzero(noted & (alike > 0)), sizes, most)
    others = _largest(np.flatnonzero(~noted & (alike > 0)), sizes, _LARGEST - len(marked))
    rows = np.append(marked, others)
    beyond = 0 if is_measured(result) else (np.abs(table["residual"]) > result.tolerance).sum()
    remark = _count_of_suspects(table, int(noted.sum()), beyond)
    if alike[marked].sum() < noted.sum():
        remark += " These are the worst."
    elif len(others):
        remark += f" {'After those come' if len(marked) else 'These have'} the largest residuals."
    table, word = rows_of_table(table, rows), given.word if given else ""
    columns = {word: fixed_cells(table["line"], 0)} if word else {}
    columns |= {name: _texts(table[name]) for name in ("tag", "source", "target") if name in table}
    for name in ("distance", "difference", "lower", "upper", "sigma", "residual"):
        cells = _aligned(table.get(name), 3 if name in ("sigma", "residual") else _AS_READ)
        columns |= {titled(name, unit): cells} if cells else {}
    if "sigma" in table:
        columns["in sigmas"] = fixed_cells(table["residual"] / table["sigma"], 1)
    for name in ("standardized_residual", "redundancy_number"):
        columns |= {_TITLES[name]: cells} if any(cells := fixed_cells(table[name], 2)) else {}
    if (alike[rows] > 1).any():
        columns["worst of"] = [f"{count:,}" for count in alike[rows]]
    if len(marked):
        pairs = zip(table["left_out"], _texts(table["note"]), strict=True)
        columns["note"] = ["left out: " * bool(is_out) + note for is_out, note in pairs]
    key = " ".join(words for name, words in _KEYS.items() if not name or name in columns)
    return Excerpt("Suspect readings", remark, columns, ("tag", "source", "target", "note"), key)


def _worst_of_each_pair(table: Table, sizes: Floats) -> Ints:
    """For the worst of a pair's readings that have one note, their number. Otherwise 0."""
    source, target, note = (table[name].which for name in ("source", "target", "note"))
    keys = np.array([np.minimum(source, target), np.maximum(source, target), note])
    order, alike = np.lexsort((-sizes, *keys)), np.zeros(len(sizes), dtype=np.intp)
    firsts = np.flatnonzero(np.diff(keys[:, order], prepend=-1).any(axis=0))
    alike[order[firsts]] = np.diff(firsts, append=len(sizes))
    return alike


def _largest(rows: Ints, sizes: Floats, most: int) -> Ints:
    if len(rows) > most > 0:  # a full sort of millions would take seconds
        rows = np.sort(rows[np.argpartition(-sizes[rows], most)[:most]])
    return rows[np.argsort(-sizes[rows], kind="stable")][: max(most, 0)]


def _count_of_suspects(table: Table, noted: int, beyond: int) -> str:
    count, left_out = len(table["left_out"]), int(table["left_out"].sum())
    counts = [f"{left_out:,} left out"] * bool(left_out)
    counts += [f"{noted - left_out:,} in doubt"] * (noted > left_out)
    counts += [f"{beyond:,} beyond the tolerance"] * bool(beyond)
    return f"Of {counted(count, 'reading')}, {' and '.join(counts) or 'none is suspect'}."


def observations_excerpts(result: Solution, most: int) -> Iterator[Excerpt]:
    """The same for each kind of the user's own measurements."""
    errors, first = error_bars_of(result), result.instance.m
    for each in result.instance.observations:
        own, first = first + np.arange(len(each)), first + len(each)
        if each is result.instance._differences:
            continue
        residuals, outliers = result._row_residuals[own], result._outlier_rows[own]
        sizes = np.abs(errors._by_row[0, own] if errors else residuals * np.sqrt(each._weights))
        rows = _largest(np.arange(len(each)), sizes, min(max(outliers.sum(), _LARGEST), most))
        columns = {
            "row": list(map(str, rows)),
            "ends": [", ".join(map(str, each._ends_of(row))) for row in rows],
            "residual": figure_cells(residuals[rows]),
        }
        if errors:
            cells = (fixed_cells(values, 2) for values in errors._by_row[:, own[rows]])
            columns |= zip(("standardized residual", "redundancy"), cells, strict=True)
        if outliers.any():
            columns["note"] = ["left out: outlier" * bool(wild) for wild in outliers[rows]]
        remark = f"The largest residuals of {counted(len(each), 'row')}."
        yield Excerpt(f"Observations: {each.name}", remark, columns, ("ends", "note"))


def tags_excerpt(result: Solution, most: int) -> Excerpt:
    tracks, errors, units = result.instance._tracks, error_bars_of(result), result._units
    assert tracks is not None
    tags, times = tracks.tags[:most], tracks.times(result.labels)
    paths = list(tracks.by_tag())[:most]
    travelled = (np.linalg.norm(np.diff(result.x[own], axis=0), axis=1).sum() for own in paths)
    columns: dict[str, list[str]] = {
        "tag": list(map(str, tags)),
        "from": [times[own.start] for own in paths],
        "to": [times[own.stop - 1] for own in paths],
        titled("path length", units.of_points): figure_cells(travelled),
    }
    for name, unit, found in (
        ("acceleration", speed_unit(result), result.accelerations),
        ("offset", units.of_readings, result.offsets),
    ):
        if any(cells := figure_cells(found.get(tag, math.nan) for tag in tags)):
            columns[titled(name, unit)] = cells
    if errors:
        sizes = (np.median(semi_axes(errors.covariance[own])) for own in paths)
        columns[titled("typical standard deviation", units.of_points)] = figure_cells(sizes)
    return Excerpt("Tags", first_of(most, len(tracks.tags), "tags"), columns, ("tag",))


def models_excerpt(models: Sequence[Solution], most: int) -> Excerpt:
    shown, unit = models[:most], models[0]._units.of_readings
    columns: dict[str, list[str]] = {
        "model": [str(number) for number in range(1, len(shown) + 1)],
        "status": [str(model.status) for model in shown],
        "objective": figure_cells((model.objective for model in shown), 5),
        titled("mean error", unit): figure_cells(model.mde for model in shown),
        titled("largest error", unit): figure_cells(model.lde for model in shown),
    }
    return Excerpt("Models", first_of(most, len(models), "models"), columns, ("status",))


def first_of(most: int, count: int, noun: str) -> str:
    return f"The first {most:,} of {count:,} {noun}." * (count > most)


def _texts(column: Texts) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells_of(column)]


def fixed_cells(values: Floats, places: int) -> list[str]:
    return ["" if math.isnan(value) else f"{value:z.{places}f}" for value in values.tolist()]


def _aligned(values: Floats | None, digits: int) -> list[str]:
    """All with the decimals that a typical one needs for so many digits, less idle zeros."""
    if values is None:
        return []
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes) or not _PLAIN[0] < sizes.max() < _PLAIN[1]:
        return figure_cells(values, digits)
    most = decimals(max(float(np.median(sizes)), _PLAIN[0]) / 10 ** (digits - 2))
    places = next(k for k in range(most + 1) if (sizes.round(k) == sizes.round(most)).all())
    return ["" if math.isnan(value) else f"{value:z,.{places}f}" for value in values.tolist()]


def figure_cells(values: Iterable[SupportsFloat], digits: int = 3) -> list[str]:
    return ["" if math.isnan(value) else figure(value, digits=digits) for value in values]
