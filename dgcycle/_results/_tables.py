"""A result as whole tables, of its points and of its readings, for files and frames."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dgcycle._data._input_rows import InputRows, Omitted
from dgcycle._data._readings import FEW_REPEATS, Readings, repeats_among
from dgcycle._results._error_bars import (
    Uncertainty,
    ellipses,
    error_bars_of,
    point_columns,
    shown_error_bars,
)
from dgcycle._results._solution import Solution
from dgcycle._results._tracks import listed_vertices, tags_and_times
from dgcycle._terms._chirality import dihedral_angles
from dgcycle._terms._noise import MEDIAN_OF_HALF_NORMAL
from dgcycle._util._geometry import edge_lengths, excess
from dgcycle._util._support import Floats, Ints
from dgcycle.instance import Instance
from dgcycle.restraints import SummedDistance, Torsion

# What can be said of a reading. The fit leaves out those from `_OUTLIER` on.
_NOTES = (None, "suspect", "far from its repeats", "outlier", "far from its repeats", "negative")
_SUSPECT, _SPIKE, _OUTLIER, _OUTVOTED, _NEGATIVE = range(1, len(_NOTES))


class Texts(NamedTuple):
    """A column of labels or words, as positions among its `values`. None is an empty cell."""

    values: Sequence[Any]
    which: Ints
    verbatim: bool = False  # text of our own making, which needs no guard in a spreadsheet

    @classmethod
    def of(cls, cells: Sequence[Any], *, verbatim: bool = False) -> "Texts":
        return cls(cells, np.arange(len(cells)), verbatim)

    @classmethod
    def repeated(cls, cell: Any, count: int) -> "Texts":
        return cls([cell], np.zeros(count, dtype=np.intp))


Table = dict[str, Any]  # each column is `Texts`, or an array in which NaN is an empty cell


def rows_of_table(table: Table, rows: Ints) -> Table:
    return {
        name: column._replace(which=column.which[rows])
        if isinstance(column, Texts)
        else column[rows]
        for name, column in table.items()
    }


def cells_of(column: Any) -> Any:
    return [column.values[at] for at in column.which] if isinstance(column, Texts) else column


def point_table(result: Solution, *, with_ellipses: bool = True) -> Table:
    vertices = listed_vertices(result)
    table: Table = {"label": Texts(result.labels, vertices), **point_columns(result)}
    if (errors := error_bars_of(result)) and result.instance.dim > 1 and with_ellipses:
        table |= ellipses(errors.covariance[vertices])
    if (tracks := result.instance._tracks) is not None:
        times = tags_and_times(result)[1]
        # Each time is spelt as in the log, so that none of its digits is lost.
        spelt = Texts.of([time.replace(",", ".") for time in times], verbatim=True)
        table |= {"tag": Texts((*tracks.tags, None), tracks.tag_of[vertices]), "time": spelt}
    return table


def reading_table(result: Solution) -> Table:
    """A row for each reading, in the order of the input."""
    instance, differences = result.instance, result.instance._differences
    if any(restraint._place for restraint in instance.restraints):
        return _restraint_table(result)
    rows = instance._input_rows or InputRows(edge_readings(instance))
    if differences is not None:
        ends = differences._vertices(instance._positions)
        rows = rows._replace(readings=differences._readings._replace(edges=ends))
    readings, count = rows.readings, len(rows.readings.edges)
    lines = np.arange(count) if rows.lines is None else rows.lines
    fit = _fit_of_differences(result) if differences else _fit_of_distances(result, readings)
    notes = fit.pop("note")
    table = _as_read(instance, result.labels, readings, lines) | fit
    table |= {"left_out": notes >= _OUTLIER, "note": Texts(_NOTES, notes)}
    if rows.omitted:
        table = _joined([table, *(_omitted_table(result, each) for each in rows.omitted)])
    if (np.diff(table["line"].astype(np.int64)) < 0).any():
        table = rows_of_table(table, table["line"].argsort(kind="stable"))
    if unit := result._units.of_readings:
        table["unit"] = Texts.repeated(unit, len(table["line"]))
    if not rows.word:
        table["line"] = np.full(len(table["line"]), np.nan)
    return table


def edge_readings(instance: Instance) -> Readings:
    return Readings(instance.edges, instance.lower, instance.upper, None)


def _as_read(
    instance: Instance, labels: Sequence[Hashable], readings: Readings, lines: Ints
) -> Table:
    *tag, source, target = (Texts(labels, ends) for ends in readings.edges.T)
    table = {"line": lines, "source": source, "target": target}
    if tag:
        return table | {"tag": tag[0], "difference": readings.lower}
    own = instance._input_rows.readings if instance._input_rows else edge_readings(instance)
    if own.lower is own.upper or np.array_equal(own.lower, own.upper):
        return table | {"distance": readings.lower}
    return table | {"lower": readings.lower, "upper": readings.upper}


def _fitted(result: Solution, ends: Ints) -> Floats:
    """What each reading would be, if it agreed with the result."""
    fitted = result.instance._lengths(result.x, result.norm, ends) * (result.scale or 1.0)
    fitted += result._offsets_in(ends)
    if result._unplaced:
        fitted[np.isin(ends, result._unplaced).any(axis=1)] = np.nan
    return fitted


def _fit_of_distances(result: Solution, readings: Readings) -> Table:
    instance, errors = result.instance, shown_error_bars(result)
    edge, fitted = _edge_of(instance, readings.edges), _fitted(result, readings.edges)
    if len(edge) > instance.readings:  # the solve dropped them, since it fitted no offset
        edge = np.where(readings.lower < 0, -1, edge)
    residuals, used = excess(fitted, readings.lower, readings.upper), np.flatnonzero(edge >= 0)
    table = _judged(result, errors, edge)
    if len(used) > instance.m:
        _judge_repeats(result, readings.select(used), edge[used], used, residuals, table)
    sigmas = {}
    if instance._has_sigmas:
        weights = instance._precisions[edge] if readings.weights is None else readings.weights
        sigmas["sigma"] = np.where(edge < 0, np.nan, weights**-0.5)
    return {**sigmas, "fitted": fitted, "residual": residuals, **table}


def _edge_of(instance: Instance, ends: Ints) -> Ints:
    """The edge that holds each reading, or −1. Each direction may have its own."""
    if len(ends) == instance.m and np.array_equal(ends, instance.edges):
        return np.arange(instance.m)
    keys = instance.edges @ np.array([instance.n, 1], dtype=np.int64)
    order, edge = keys.argsort(), np.full(len(ends), -1)
    for factors in ([1, instance.n], [instance.n, 1]):
        wanted = ends @ np.array(factors, dtype=np.int64)
        found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=instance.m - 1)]
        edge = np.where(keys[found] == wanted, found, edge)
    return edge


def _judged(result: Solution, errors: Uncertainty | None, rows: Ints) -> Table:
    """What the fit says of these rows of its model, of which −1 is none."""
    notes = np.where(result._outlier_rows, _OUTLIER, result._beyond_sigmas * _SUSPECT)
    notes = np.append(notes, _NEGATIVE)
    doubted = [row for some in result._disputed for row in some]
    notes[doubted + list(errors._suspect[0] if errors and errors._suspect else ())] = _SUSPECT
    standardized = redundancy = np.broadcast_to(np.nan, len(rows))
    if errors:
        standardized, redundancy = np.where(rows < 0, np.nan, errors._by_row[:, rows])
        standardized[redundancy == 0] = np.nan
    return {
        "standardized_residual": standardized,
        "redundancy_number": redundancy,
        "note": notes[rows],
    }


def _judge_repeats(
    result: Solution, readings: Readings, edge: Ints, rows: Ints, residuals: Floats, table: Table
) -> None:
    """A repeat errs as its pair does, and besides by the scatter within the pair."""
    instance = result.instance
    medians = (instance._robust_readings or edge_readings(instance)).lower
    if (repeats := repeats_among(readings, edge, medians)) is None:
        return
    rows, edge = rows[repeats.rows], edge[repeats.rows]
    outvoted = (repeats.counts > 2) & (result.loss != "squared")  # in the pair's median
    notes = np.where(outvoted, _OUTVOTED, _SPIKE) * repeats.wild
    table["note"][rows] = np.maximum(table["note"][rows], notes)
    if errors := shown_error_bars(result):
        standardized = errors.standardized_residuals[edge]
        of_pair = result.residuals[edge] / np.where(standardized == 0, np.inf, standardized)
        within = repeats.spread / MEDIAN_OF_HALF_NORMAL
        if readings.weights is not None:
            within = within / np.sqrt(readings.weights[repeats.rows])
        if (1 - 1 / repeats.counts).sum() < FEW_REPEATS:  # their scatter may be one blunder's
            usual = errors._noise * np.sqrt(np.median(instance._precisions))
            within = np.minimum(within, usual / np.sqrt(instance._precisions[edge]))
        table["standardized_residual"][rows] = residuals[rows] / np.hypot(of_pair, within)


def _fit_of_differences(result: Solution) -> Table:
    observations, differences = result.instance.observations, result.instance._differences
    assert differences is not None
    first = sum(map(len, observations[: observations.index(differences)]))
    rows = first + np.arange(len(differences))
    residuals = result._row_residuals[rows]
    sigmas = {} if differences.sigmas is None else {"sigma": differences.sigmas}
    fit = {**sigmas, "fitted": differences.values + residuals, "residual": residuals}
    return fit | _judged(result, shown_error_bars(result), rows)


def _omitted_table(result: Solution, omitted: Omitted) -> Table:
    table = _as_read(result.instance, omitted.labels, omitted.readings, omitted.lines)
    return table | _left_out(omitted.reason, len(omitted.lines))


def _left_out(reason: str, count: int) -> Table:
    return {"left_out": np.ones(count, dtype=bool), "note": Texts.repeated(reason, count)}


def _joined(tables: Sequence[Table]) -> Table:
    """One below the other. The first has all the columns, and the others leave some empty."""
    joined: Table = {}
    sizes = [len(table["left_out"]) for table in tables]
    for name, kind in tables[0].items():
        if not isinstance(kind, Texts):
            parts = zip(tables, sizes, strict=True)
            joined[name] = np.concatenate([t.get(name, np.full(n, np.nan)) for t, n in parts])
            continue
        values: list[Any] = []
        which = []
        for table, size in zip(tables, sizes, strict=True):
            column = table.get(name) or Texts.repeated(None, size)
            which.append(column.which + len(values))
            values += column.values
        joined[name] = Texts(values, np.concatenate(which))
    return joined


def _restraint_table(result: Solution) -> Table:
    """The readings of a molecule are its measured restraints. A residual is a violation."""
    instance, units = result.instance, result._units
    numbers = [number for number, each in enumerate(instance.restraints) if each._place]
    restraints = [instance.restraints[number] for number in numbers]
    files, lines = zip(*(each._place for each in restraints), strict=True)
    sources, targets = zip(*map(sides_of, restraints), strict=True)
    table = {
        "file": Texts.of(files),
        "line": np.array(lines),
        "restraint": Texts.of([each.name for each in restraints]),
        "source": Texts.of(sources),
        "target": Texts.of(targets),
        **{
            limit: np.array([getattr(each, limit, np.nan) for each in restraints], dtype=float)
            for limit in ("lower", "upper")
        },
        "fitted": np.array([_value_of(each, result) for each in restraints]),
        "residual": result.violations[numbers],
        "unit": Texts.of([each._unit(units.of_points, instance.dim) for each in restraints]),
        "left_out": np.zeros(len(numbers), dtype=bool),
        "note": Texts.repeated(None, len(numbers)),
    }
    tables = [table]
    for group in instance._how_read.rows_left_out if instance._how_read else ():
        file, _, cause = group.reason.partition(": ")
        place = {"file": Texts.repeated(file, len(group.rows)), "line": np.array(group.rows)}
        tables.append(place | _left_out(cause, len(group.rows)))
    return _joined(tables)


def _value_of(restraint: Any, result: Solution) -> float:
    """NaN for one with alternatives."""
    index = result.instance._positions
    if isinstance(restraint, SummedDistance):
        ends = np.array([[index[label] for label in pair] for pair in restraint.pairs])
        return float((edge_lengths(result.x, ends) ** -6).sum() ** (-1 / 6))
    if isinstance(restraint, Torsion):
        corners = np.array([[index[label] for label in restraint.vertices]])
        return float(np.degrees(dihedral_angles(result.x, corners)[0]))
    return np.nan


def sides_of(restraint: Any) -> tuple[str, str]:
    """The atoms at the two ends of a distance, or on the two sides of a dihedral's bond."""
    halves = [
        zip(*leaf.pairs, strict=True)
        if isinstance(leaf, SummedDistance)
        else (leaf.vertices[:2], leaf.vertices[2:])
        for leaf in restraint._leaves()
    ]
    source, target = map(_distinct, zip(*halves, strict=True))
    return source, target


def _distinct(groups: Iterable[Iterable[Hashable]]) -> str:
    return " ".join(dict.fromkeys(str(label) for group in groups for label in group))
