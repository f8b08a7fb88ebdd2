"""Files of labelled coordinates: anchors, surveys and solutions."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from dgcycle._data._placement import Points, fault_in_angles
from dgcycle._data._readings import HowRead
from dgcycle._util._support import Floats
from dgcycle._util._wording import METRES
from dgcycle.instance import Instance
from dgcycle.io._detect import TABLES, detect_format, load_table
from dgcycle.io._formats import ampl, structures
from dgcycle.io._formats.saved_result import result_from
from dgcycle.io._instances import warn_of_degrees
from dgcycle.io._tables.point_lists import PointRows, read_point_list, with_whole_angles
from dgcycle.io._text.labels import folded
from dgcycle.io._text.source import Source


def read_points(
    path: str | os.PathLike[str],
    *,
    instance: Instance | None = None,
    columns: str | Sequence[str | int] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[Hashable, Floats]:
    """Read positions by label, such as anchors, surveyed points or a saved solution.

    Parameters
    ----------
    path : path
        A table (text or .xlsx) with a label and K coordinates in each row, an AMPL table of
        coordinates, a PDB, mmCIF or XYZ file, or a JSON result. An empty cell is an unknown
        coordinate, and becomes NaN. The mapping remembers columns of latitude and longitude, and
        of standard deviations, for :meth:`~dgcycle.Instance.with_anchors`.
    instance : Instance, optional
        Match the labels to this instance's, and check the dimension. A point that is not one of
        its vertices is left out with a warning. If both files state units of length, the
        points are converted to the instance's.
    columns : str or sequence, optional
        The column of labels and then those of the coordinates, by name or by number from 1, as
        ``"name,east,north"``.
    sheet, encoding, decimal : optional
        As for :func:`dgcycle.read`.

    Examples
    --------
    >>> from io import StringIO
    >>> read_points(StringIO("node,x,y\\n8,0,0\\nroof,4.5,1\\n"))
    {8: array([0., 0.]), 'roof': array([4.5, 1. ])}
    """
    source = Source(origin=path, columns=columns, sheet=sheet, encoding=encoding, decimal=decimal)
    return load_points(source, instance)[0]


def load_points(
    source: Source, instance: Instance | None, *, whole: bool = False
) -> tuple[Points, HowRead]:
    """With `whole`, a point that lacks only some of its coordinates is refused."""
    unit = instance._unit if instance else None
    labels, x, line_of, how_read, axes, sigmas = _load(source, instance, unit)
    if not labels:
        raise source.error("the file is empty: it has no points")
    if (wrong := (~np.isfinite(x) if whole else np.isinf(x)).any(axis=1)).any():
        raise source.error("a coordinate is missing or not finite", line_of(int(wrong.argmax())))
    for row, point in enumerate(x if axes else ()):
        if fault := fault_in_angles(point, axes):
            raise source.error(fault, line_of(row))
    if unit in METRES and how_read.unit in METRES and unit != how_read.unit:
        x = x * (factor := METRES[how_read.unit] / METRES[unit])
        sigmas = sigmas if isinstance(sigmas, str) else sigmas * factor
        source.warn(note := f"converted {how_read.unit} to {unit}, the unit of the distances")
        how_read = replace(how_read, notes=(*how_read.notes, note))
    if instance is not None:
        if x.shape[1] != instance.dim:
            cause = f"the points have {x.shape[1]} coordinates, but the dimension is {instance.dim}"
            raise source.error(cause, line_of(0))
        matched = _matched(labels, instance)
        unknown = [label for row, label in enumerate(labels) if row not in matched]
        listed = ", ".join(map(repr, unknown[:5])) + (", ..." if len(unknown) > 5 else "")
        if not matched:
            raise source.error(f"none of the labels is a vertex of the instance: {listed}")
        if unknown:
            note = f"left out {len(unknown):,} of the points, which are not vertices: {listed}"
            source.warn(note)
            how_read = replace(how_read, notes=(*how_read.notes, note))
    else:
        matched = dict(enumerate(labels))
    points = Points()
    points.axes = axes
    points.unit = unit if unit in METRES and how_read.unit in METRES else how_read.unit
    if isinstance(sigmas, str):
        points.no_sigmas = sigmas
    else:
        points.sigmas = {label: sigmas[row] for row, label in matched.items()}
    for row, label in matched.items():
        if label in points and not np.array_equal(points[label], x[row], equal_nan=True):
            raise source.error(f"{label!r} is given a second, different position", line_of(row))
        points[label] = x[row]
    if instance is not None and not axes:
        rows = np.array([*points.values()])
        warn_of_degrees(source, rows[~np.isnan(rows[:, :2]).any(axis=1)], instance)
    return points, how_read


def _load(source: Source, instance: Instance | None, unit: str | None) -> PointRows:
    form = detect_format(source)
    if form in TABLES:

        def matches(labels: list[Hashable]) -> int:
            return len(set(_matched(labels, instance).values())) if instance else 0

        table, dim = (
            with_whole_angles(load_table(source).tidy()),
            instance.dim if instance else None,
        )
        return read_point_list(table, matches if instance else None, dim, unit)
    if source.columns is not None:
        raise source.error("only the columns of a table can be chosen")
    if form == "ampl":
        return PointRows(*ampl.read_ampl_points(source), source.how_read("AMPL data"))
    if form == "json":
        result = result_from(source)
        chart, x = result.instance._placement.chart, np.array(result._placed_points)
        axes = chart.axes if chart else ()
        how_read = HowRead("saved result", unit=None if chart else result._units.of_points or None)
        return PointRows(list(result.labels), x, lambda row: None, how_read, axes)
    if form not in structures.NAMES:
        raise source.error(f"a file in the format {form} holds no labelled points: use CSV")
    labels, x, _ = structures.read_atoms(source, form)
    return PointRows(
        labels, x, lambda row: None, source.how_read(f"{structures.NAMES[form]} atoms")
    )


def _matched(labels: list[Hashable], instance: Instance) -> dict[int, Hashable]:
    """The vertex of each row: by equality, then as text, then whatever the letter case."""
    matched: dict[int, Hashable] = {}
    keys: tuple[Callable[[Hashable], Hashable], ...] = (lambda label: label, str, folded)
    # A log has many positions, which only a label with a time can name.
    timed = not instance._devices or any("@" in str(label) for label in labels)
    candidates = dict.fromkeys(instance.labels * timed + instance._devices)
    for key in keys:
        if len(matched) == len(labels):
            break
        taken = set(matched.values())
        vertices: dict[Hashable, list[Hashable]] = {}
        for vertex in candidates:
            if vertex not in taken:
                vertices.setdefault(key(vertex), []).append(vertex)
        for row, label in enumerate(labels):
            if row not in matched and len(found := vertices.get(key(label), [])) == 1:
                matched[row] = found[0]
    return dict(sorted(matched.items()))
