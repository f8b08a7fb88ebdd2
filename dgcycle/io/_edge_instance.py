"""The one way from parsed rows of edges to an instance, whatever the format."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dgcycle._how_read import LISTED
from dgcycle._log import Log
from dgcycle._readings import Readings, impossible_rows
from dgcycle._util._arguments import checked_bounds, checked_weights
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.instance import Instance
from dgcycle.io import _misreadings
from dgcycle.io._source import Source
from dgcycle.io._text.labels import in_vertex_order
from dgcycle.io._text.numbers import is_missing


class EdgeRows(NamedTuple):
    ends: Ints  # positions in `labels`
    labels: list[Any]
    values: dict[str, Floats]  # by role
    line_of: Callable[[int], Any]
    times: tuple[str, ...] = ()  # what the numbers of the role "by" stand for

    def by(self, source: Source, cells: Sequence[Any]) -> "EdgeRows":
        """With each row's time, or whatever else tells a moving point's positions apart."""
        numbers: dict[str, int] = {}
        for row, cell in enumerate(cells):
            if cell is None or is_missing(str(cell)):
                raise source.error(f"the column {source.by!r} has no value", self.line_of(row))
        column = [numbers.setdefault(str(cell), len(numbers)) for cell in cells]
        return self._replace(
            values=self.values | {"by": np.array(column, float)}, times=(*numbers,)
        )

    def without(self, source: Source, rows: Mask, reason: str, *, prune: bool) -> "EdgeRows":
        """Leave rows out, on record. With `prune`, labels that only they had go too."""
        lines = [self.line_of(int(row)) for row in np.flatnonzero(rows)[:LISTED]]
        source.leave_out(reason, lines, int(rows.sum()))
        kept = np.flatnonzero(~rows)
        ends, labels = self.ends[kept], self.labels
        if prune:
            used, ends = np.unique(ends, return_inverse=True)
            labels = [labels[at] for at in used]
        values = {role: column[kept] for role, column in self.values.items()}
        return EdgeRows(
            ends.reshape(-1, 2), labels, values, lambda at: self.line_of(int(kept[at])), self.times
        )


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
    ends, labels, values, line_of, _ = rows = _without_diagonal(source, rows)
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
        line_of,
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
        kept = ~impossible_rows(readings, drop=source.drop_impossible, signed=source.signed)
        time_of = values["by"][kept].astype(np.intp)
        columns = tuple(label for label in labels if str(label) in source.still)
        instance._set(
            _log=Log(instance.labels, rows.times, readings.select(kept), time_of, columns)
        )
        return instance.with_anchors({})
    if distance is not None and instance.readings > instance.m:
        _misreadings.warn_of_repeats(source, ends, distance, labels, line_of, clock)
    _misreadings.warn_of_graph(source, instance)
    return instance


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
