"""Files of labelled coordinates: anchors, surveys and solutions."""

import os
import re
from collections.abc import Callable, Hashable
from typing import TypeAlias

import numpy as np

from dgcycle._support import Floats
from dgcycle.instance import Instance
from dgcycle.io import _ampl, _structures
from dgcycle.io._formats import detect_format
from dgcycle.io._json import result_from
from dgcycle.io._labels import folded, labels_of
from dgcycle.io._numbers import is_fraction, is_number, is_value
from dgcycle.io._source import Source
from dgcycle.io._table import Table, load_table, width

_Points: TypeAlias = tuple[list[Hashable], Floats, Callable[[int], int | None]]

_AXIS = re.compile(r"(?:pos|position|coord)?[ _.]?([xyz]|x_?\d+)(?:[ _]+[a-zå]+|\s*[(\[].*[)\]])?")
_LABEL = re.compile(r"(?:label|name|id|node|vertex|anchor|point|station|sensor)[ _]?(?:id|name)?")


def read_points(
    path: str | os.PathLike[str],
    *,
    instance: Instance | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[Hashable, Floats]:
    """Read positions by label, such as anchors, surveyed points or a saved solution.

    Parameters
    ----------
    path : path
        A table (text or .xlsx) with a label and K coordinates in each row, an AMPL table of
        coordinates, a PDB, mmCIF or XYZ file, or a JSON result.
    instance : Instance, optional
        Match the labels to this instance's, and check the dimension. A point that is not one of
        its vertices is left out with a warning.
    sheet, encoding, decimal : optional
        As for :func:`dgcycle.read`.

    Examples
    --------
    >>> from io import StringIO
    >>> read_points(StringIO("node,x,y\\n8,0,0\\nroof,4.5,1\\n"))
    {8: array([0., 0.]), 'roof': array([4.5, 1. ])}
    """
    source = Source(origin=path, sheet=sheet, encoding=encoding, decimal=decimal)
    labels, x, line_of = _load(source)
    if not labels:
        raise source.error("the file is empty: it has no points")
    if (wrong := ~np.isfinite(x).all(axis=1)).any():
        raise source.error("a coordinate is missing or not finite", line_of(int(wrong.argmax())))
    rows = range(len(labels))
    if instance is not None:
        if x.shape[1] != instance.dim:
            cause = f"the points have {x.shape[1]} coordinates, but the dimension is {instance.dim}"
            raise source.error(cause, line_of(0))
        matched = _matched(source, labels, instance)
    else:
        matched = dict(zip(rows, labels, strict=True))
    points: dict[Hashable, Floats] = {}
    for row, label in matched.items():
        if label in points and not np.array_equal(points[label], x[row]):
            raise source.error(f"{label!r} is given a second, different position", line_of(row))
        points[label] = x[row]
    return points


def _load(source: Source) -> _Points:
    form = detect_format(source)
    if form == "ampl":
        return _ampl.read_ampl_points(source)
    if form == "json":
        result = result_from(source)
        return list(result.labels), np.array(result.x), lambda row: None
    if form in ("pdb", "mmcif", "xyz"):
        labels, x, _ = _structures.read_atoms(source, form)
        return labels, x, lambda row: None
    return _table_points(load_table(source).tidy())


def _table_points(table: Table) -> _Points:
    start, label, axes = _named_columns(table) or _columns_in_order(table)
    body = table[start:]
    size = max(label, *axes) + 1
    body.check_widths(size, max(size, *map(len, table.rows[max(start - 1, 0) : start + 1])))
    cells = [row[label] for row in body.rows]
    if "" in cells:
        raise table.source.error("the label is empty", body.lines[cells.index("")])
    return labels_of(cells), body.numbers(axes), body.lines.__getitem__


def _named_columns(table: Table) -> tuple[int, int, list[int]] | None:
    for start, row in enumerate(table.rows[:60], 1):
        if any(map(is_number, row)):
            continue
        names = [folded(name) for name in row]
        axes = {found[1]: at for at, name in enumerate(names) if (found := _AXIS.fullmatch(name))}
        if not axes or (
            table.delimiter == " "
            and len(row) != len(table.rows[start:][0:1] and table.rows[start])
        ):
            continue
        others = [at for at in range(width(row)) if at not in axes.values()]
        if not others:
            cause = "the points have no labels: the first column must name each vertex"
            raise table.source.error(cause, table.lines[start - 1])
        label = min(others, key=lambda at: (not _LABEL.fullmatch(names[at]), not names[at]))
        return start, label, [axes[name] for name in sorted(axes, key=lambda n: (len(n), n))]
    return None


def _columns_in_order(table: Table) -> tuple[int, int, list[int]]:
    rows = table.rows
    size = max(1, sorted(map(width, rows[-50:]))[min(len(rows), 50) // 2])
    # Only a row with no number after its first cell, or with more words than a point, is a title.
    start = next(
        (
            at
            for at, row in enumerate(rows)
            if any(map(is_number, row[1:2])) and (width(row) <= size or all(map(is_value, row[1:])))
        ),
        None,
    )
    if start is None:
        raise table.source.error("expected a label and its coordinates", table.lines[-1])
    if rows[start][1:] == [str(axis) for axis in range(size - 1)] and not rows[start][0]:
        start += 1  # the header that pandas gives to unnamed columns
    if any(is_fraction(row[0]) for row in rows[start : start + 50]):
        cause = "the points have no labels: the first column must name each vertex"
        raise table.source.error(cause, table.lines[start])
    if start and any(map(is_number, rows[start - 1][2:])) and width(rows[start - 1]) == size:
        start -= rows[start - 1][0] != ""  # a damaged point, for the error to name
    sample = rows[start : start + 50]
    while size > 2 and not any(is_number("".join(row[size - 1 : size])) for row in sample):
        size -= 1  # a column of notes
    return start, 0, list(range(1, max(size, 2)))


def _matched(source: Source, labels: list[Hashable], instance: Instance) -> dict[int, Hashable]:
    """The vertex of each row: by equality, then as text, then whatever the letter case."""
    matched: dict[int, Hashable] = {}
    keys: tuple[Callable[[Hashable], Hashable], ...] = (lambda label: label, str, folded)
    for key in keys:
        if len(matched) == len(labels):
            break
        taken = set(matched.values())
        vertices: dict[Hashable, list[Hashable]] = {}
        for vertex in instance.labels:
            if vertex not in taken:
                vertices.setdefault(key(vertex), []).append(vertex)
        for row, label in enumerate(labels):
            if row not in matched and len(found := vertices.get(key(label), [])) == 1:
                matched[row] = found[0]
    unknown = [label for row, label in enumerate(labels) if row not in matched]
    listed = ", ".join(map(repr, unknown[:5])) + (", ..." if len(unknown) > 5 else "")
    if not matched:
        raise source.error(f"none of the labels is a vertex of the instance: {listed}")
    if unknown:
        source.warn(f"left out {len(unknown):,} of the points, which are not vertices: {listed}")
    return dict(sorted(matched.items()))
