"""From the rows of an edge list or a matrix to an instance, with warnings of likely misreadings."""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dgcycle._data._input_rows import Omitted
from dgcycle._data._logs import Log, Times
from dgcycle._data._matrices import FAR_FOR_MOST, FAR_FOR_ONE, Entries, readings, triangle_doubt
from dgcycle._data._readings import LISTED, Readings, impossible_rows, pair_numbers
from dgcycle._data._times import numbered_times
from dgcycle._util._arguments import checked_bounds, checked_weights
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle._util._wording import figure
from dgcycle.errors import EdgeError
from dgcycle.instance import Instance
from dgcycle.io._text.labels import folded, in_vertex_order
from dgcycle.io._text.numbers import is_missing
from dgcycle.io._text.source import Source

_IDLE_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0+$")
_COMPARED = 100_000  # labels: a habit of spelling shows in so many, and more would cost seconds
_TRIED = 20  # pairs of look-alikes that are searched for among the edges
_BEYOND_NOISE = 10  # times the usual spread between the readings of a pair
_DEGREES_RATIO = 30  # of distances to the points' extent; a degree is about 69 miles, or 111 km


_PARTS = {
    "bounds-matrix": ", as bounds",
    "upper-triangle": ", upper triangle only",
    "lower-triangle": ", lower triangle only",
}
MATRIX_FORMATS = ("matrix", "labelled-matrix", "bare-matrix", *_PARTS)


def warn_of_repeats(
    source: Source,
    ends: Ints,
    distances: Floats,
    labels: Sequence[Hashable],
    line_of: Callable[[int], Any],
    clock: str,
) -> None:
    """Quartiles are compared, so that a few wild readings among many do not count."""
    rows = np.flatnonzero((distances > 0) & np.isfinite(distances))
    pairs = ends[rows].min(axis=1).astype(np.int64) * len(labels) + ends[rows].max(axis=1)
    order = np.lexsort((distances[rows], pairs))
    _, starts, counts = np.unique(pairs[order], return_index=True, return_counts=True)
    starts, counts, rows = starts[counts > 1], counts[counts > 1], rows[order]
    if not len(starts):
        return
    low, high = rows[starts + counts // 4], rows[starts + counts - 1 - counts // 4]
    spread = np.log(distances[high]) - np.log(distances[low])
    far = spread > np.log(FAR_FOR_MOST)
    if far.mean() < 0.5:
        far = spread > max(np.log(FAR_FOR_ONE), _BEYOND_NOISE * np.median(spread))
        far &= not source.drop_impossible  # a robust loss expects single outliers
    if far.any():
        least, most = rows[starts[far]], rows[(starts + counts - 1)[far]]
        worst = (distances[most] - distances[least]).argmax()
        one, other = int(least[worst]), int(most[worst])
        first, second = (labels[end] for end in ends[one])
        source.warn(
            f"repeated readings disagree far beyond noise, for {far.sum():,} of {len(far):,} "
            f"pairs. Those between {first!r} and {second!r} are "
            f"{figure(distances[other] - distances[one], source.unit or '')} apart: "
            f"{distances[one]:g} and "
            f"{distances[other]:g} ({source.row_word}s {line_of(one)} and {line_of(other)}). They "
            "are combined as if no point had moved, and as if all were in one unit"
            + (f". If one moves, use {source.option('by', clock)} and --smooth" if clock else "")
        )


def warn_of_degrees(source: Source, x: Floats, instance: Instance) -> None:
    """Latitude and longitude under other names: a speck, far from the origin for its size."""
    plane, lengths = x[:, :2], instance.upper[np.isfinite(instance.upper)]
    if (
        not len(plane)
        or plane.shape[1] < 2
        or (size := np.abs(plane).max()) > 180
        or not len(lengths)
    ):
        return
    extent = np.ptp(plane, axis=0).max()
    if 0 < _DEGREES_RATIO * extent < min(size, usual := np.median(lengths)):
        source.warn(
            f"the points span only {figure(extent)}, and the median distance is {figure(usual)}. "
            "If they are latitude and longitude, give the columns those names"
        )


def warn_of_graph(source: Source, instance: Instance) -> None:
    labels, edges = instance.labels, instance.edges
    seen: dict[str, int] = {}
    alike = [
        (other, at)
        for at, label in enumerate(labels[:_COMPARED] if str in set(map(type, labels)) else ())
        if (other := seen.setdefault(_IDLE_ZEROS.sub("", folded(label)), at)) != at
    ]
    for pair in alike[:_TRIED]:
        if not np.isin(edges, pair).all(axis=1).any():  # a distance between them shows intent
            first, second = (labels[at] for at in pair)
            source.warn(f"{first!r} and {second!r} look alike, but are read as two vertices")
            break
    if 2 < instance.m < instance.n:
        single = (np.bincount(edges.ravel())[edges] == 1).all(axis=1).sum()
        if 2 * single > instance.m:
            source.warn(
                f"the graph falls into single edges: {single:,} of {instance.m:,} share no vertex "
                "with another. Check that the columns read as labels do name the points"
            )


class EdgeRows(NamedTuple):
    ends: Ints  # positions in `labels`
    labels: list[Any]
    values: dict[str, Floats]  # by role
    lines: Ints
    times: Times | None = None  # what the numbers of the role "by" stand for
    omitted: tuple[Omitted, ...] = ()

    def line_of(self, row: int) -> int:
        return int(self.lines[row])

    def by(self, source: Source, column: str, cells: Sequence[Any]) -> "EdgeRows":
        """With each row's time, or whatever else tells a moving point's positions apart."""
        for row, cell in enumerate(cells):
            if cell is None or is_missing(str(cell)):
                raise source.error(f"the column {column!r} has no value", self.line_of(row))
        time_of, distinct, rounds = numbered_times(list(map(str, cells)), self.ends)
        lines = self.lines[np.unique(time_of, return_index=True)[1]]
        times = Times(distinct, rounds, column, f"{source.name}, {source.row_word}", lines)
        source.notes += filter(None, [times.note])
        return self._replace(values=self.values | {"by": time_of.astype(float)}, times=times)

    def without(self, source: Source, rows: Mask, reason: str, *, prune: bool) -> "EdgeRows":
        """Leave rows out, on record. With `prune`, labels that only they had go too."""
        source.leave_out(reason, self.lines[rows][:LISTED].tolist(), int(rows.sum()))
        kept = np.flatnonzero(~rows)
        ends, labels = self.ends[kept], self.labels
        if prune:
            used, ends = np.unique(ends, return_inverse=True)
            labels = [labels[at] for at in used]
        values = {role: column[kept] for role, column in self.values.items()}
        ends = ends.reshape(len(kept), self.ends.shape[1])
        return self._replace(ends=ends, labels=labels, values=values, lines=self.lines[kept])

    def without_readings(self, source: Source, rows: Mask, reason: str, role: str) -> "EdgeRows":
        """The same for rows that are readings, and so are listed among the residuals."""
        values = self.values[role][rows]
        readings = Readings(self.ends[rows], values, values, None)
        omitted = Omitted.of(reason, self.labels, readings, self.lines[rows])
        rest = self.without(source, rows, reason, prune=False)
        return rest._replace(omitted=(*self.omitted, omitted))


def edge_instance(
    source: Source,
    rows: EdgeRows,
    *,
    dim: int | None = None,
    choice: Callable[[str], str] = str,
    clock: str = "",
) -> Instance:
    """`choice` gives the option that prefers a role to its rivals. `clock` is for `--by`."""
    ends, labels = in_vertex_order(rows.ends, rows.labels)
    rows = rows._replace(ends=ends, labels=labels)
    rows = _without_silence(source, _without_diagonal(source, rows), bool(rows.times or clock))
    ends, labels, values, line_of = rows.ends, rows.labels, rows.values, rows.line_of
    if not len(ends):
        raise source.error("there are no distances between two different points")

    distance, lower, upper = (values.get(role) for role in ("distance", "lower", "upper"))
    if distance is not None and (lower is not None or upper is not None):
        # Each row gives its bounds, or else its distance.
        low, high = (np.full(len(ends), np.nan) if b is None else b for b in (lower, upper))
        exact = np.isnan(low) & np.isnan(high)
        if (both := ~exact & ~np.isnan(distance) & (low != high)).any():
            if lower is None or upper is None:
                raise source.error(
                    "the row has both a distance and one bound: say which to use, with "
                    f"{choice('distance')} or {choice('upper' if lower is None else 'lower')}",
                    line_of(int(both.argmax())),
                )
            source.warn(
                "rows with both a distance and bounds are read as bounds; for the distances, use "
                + choice("distance")
            )
        distance, lower, upper = None, *(np.where(exact, distance, b) for b in (low, high))
    if "weight" in values and "sigma" in values:
        raise source.error(
            "there are both weights and standard deviations: choose with "
            f"{choice('weight')} or {choice('sigma')}"
        )
    instance = source.instance(
        ends,
        rows.lines,
        rows.omitted,
        dim=dim,
        labels=labels,
        distances=distance,
        lower=lower,
        upper=upper,
        weights=values.get("weight"),
        sigmas=values.get("sigma"),
    )
    if rows.times:
        readings = Readings(
            ends,
            *checked_bounds(distance, lower, upper, len(ends)),
            checked_weights(values.get("weight"), values.get("sigma"), len(ends)),
        )
        kept = ~impossible_rows(readings, drop=source.drop_impossible, signed=bool(source.signed))
        time_of = values["by"][kept].astype(np.intp)
        columns = tuple(label for label in labels if str(label) in source.still)
        instance._set(
            _log=Log(instance.labels, rows.times, readings.select(kept), time_of, columns)
        )
        return instance.with_anchors({})
    if distance is not None and instance.readings > instance.m:
        warn_of_repeats(source, ends, distance, labels, line_of, clock)
    if (spike := instance._spike) and distance is not None and not source.drop_impossible:
        pair = np.isin(ends, instance.edges[spike.edge]).all(axis=1)
        line = line_of(int((pair & (distance == spike.value)).argmax()))
        instance._set(_spike=spike._replace(place=f" in {source.row_word} {line}"))
    warn_of_graph(source, instance)
    return instance


def _without_silence(source: Source, rows: EdgeRows, is_log: bool) -> EdgeRows:
    """Radios write 0 when no reply came."""
    role = "distance" if "distance" in rows.values else "upper"
    zeros = rows.values.get(role, np.ones(1)) == 0
    if zeros.any() or source.zeros:
        pairs = pair_numbers(rows.ends, len(rows.labels))
        is_log = is_log or (pairs is not None and len(pairs) > 2 * (pairs.max() + 1))
    if zeros.any() and source.zeros == "missing":
        return rows.without_readings(source, zeros, "a zero, for no reading", role)
    if source.zeros == "missing" and not is_log:
        raise source.error(
            "--zeros missing (in Python, zeros='missing') has nothing to leave out: this is no "
            "log, and no zero says that two points coincide"
        )
    if zeros.any() and is_log and source.doubts_zeros:
        source.warn(
            f"a range of 0 ({zeros.sum():,} in all) is read as a distance. If it stands for no "
            f"reply, use {source.option('zeros', 'missing')}"
        )
    return rows


def _without_diagonal(source: Source, rows: EdgeRows) -> EdgeRows:
    """Rows such as a,a,0 come from a matrix, and with them its gaps and both triangles."""
    diagonal = rows.ends[:, 0] == rows.ends[:, 1]
    if not diagonal.any():
        return rows
    lengths = [rows.values[role] for role in ("distance", "lower", "upper") if role in rows.values]
    diagonal &= (np.nan_to_num(lengths) == 0).all(axis=0)
    if not diagonal.any():
        return rows
    rows = rows.without(source, diagonal, "from a point to itself", prune=False)
    if (
        gaps := np.logical_and.reduce(
            np.isnan([v for role, v in rows.values.items() if role != "by"])
        )
    ).any():
        rows = rows.without(source, gaps, "no distance", prune=False)
    first, second = rows.ends.T.astype(np.int64)
    there, back = first * len(rows.labels) + second, second * len(rows.labels) + first
    order, mirror = np.argsort(there), np.argsort(back)
    if np.array_equal(there[order], back[mirror]) and all(
        np.array_equal(column[order], column[mirror], equal_nan=True)
        for column in rows.values.values()
    ):
        later = np.zeros(len(order), dtype=bool)
        later[order] = order > mirror
        rows = rows.without(source, later, "mirror images of earlier rows", prune=False)
    return rows


def matrix_instance(
    source: Source, entries: Entries, lines: Ints | None, layout: str, *unused: str
) -> Instance:
    """`lines` has that of each entry."""
    form, (rows, columns, values, labels) = source.format or "", entries
    if form.endswith("-triangle"):
        wanted = np.flatnonzero(rows <= columns if form == "upper-triangle" else rows >= columns)
        entries = Entries(rows[wanted], columns[wanted], values[wanted], labels)
    try:
        kept = readings(entries, source.zeros or ("distance" if "bounds" in form else None))
    except EdgeError as error:
        row = wanted[error.row] if form.endswith("-triangle") else error.row
        raise source.error(error.cause, None if lines is None else lines[row]) from None
    if not len(kept):
        raise source.error("the matrix is empty: it has no distances")
    if form == "bounds-matrix":
        kept, fields = _bounds(entries)
    else:
        _question_triangles(source, entries, kept)
        kept = wanted[kept] if form.endswith("-triangle") else kept
        fields = {"distances": values[kept]}
    edges = np.column_stack([rows[kept], columns[kept]])
    instance = source.instance(
        edges, None if lines is None else lines[kept], labels=labels, **fields
    )
    warn_of_graph(source, instance)
    return source.described(instance, layout + _PARTS.get(form, ""), {}, unused)


def _question_triangles(source: Source, entries: Entries, kept: Ints) -> None:
    if not (doubt := triangle_doubt(entries, kept)):
        return
    bounds = f"For upper and lower bounds, use {source.option('format', 'bounds-matrix')}. "
    sides = f"{source.option('format', 'upper-triangle')} or --format lower-triangle"
    advice = f"{bounds * doubt.could_be_bounds}To read one side, use {sides}"
    if doubt.is_grave and source.format not in MATRIX_FORMATS:
        raise source.error(f"{doubt.text}. {advice}. To average them, use --format matrix")
    source.warn(f"{doubt.text}. They are averaged. {advice}")


def _bounds(entries: Entries) -> tuple[Ints, dict[str, Any]]:
    """Upper bounds are above the diagonal, as RDKit has them, unless the larger ones are below."""
    rows, columns, values, labels = entries
    cells = np.flatnonzero(rows != columns)
    pairs = np.minimum(rows, columns).astype(np.int64) * len(labels) + np.maximum(rows, columns)
    _, first, pair = np.unique(pairs[cells], return_index=True, return_inverse=True)
    sides = np.full((2, len(first)), np.nan)
    sides[(rows < columns)[cells].astype(int), pair] = values[cells]
    is_flipped = (sides[0] > sides[1]).sum() > (sides[0] < sides[1]).sum()
    return cells[first], dict(zip(("lower", "upper"), sides[:: 1 - 2 * is_flipped], strict=True))
