"""Edge lists: where the rows begin, what their columns mean, and the instance that they give."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgcycle._support import Floats, Ints
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io import _columns
from dgcycle.io._columns import ROLES, Roles, header_roles
from dgcycle.io._labels import distinct_ends, folded, in_vertex_order, labels_of
from dgcycle.io._numbers import is_fraction, is_number, is_value
from dgcycle.io._source import Source, option
from dgcycle.io._table import Table, width

TOP_ROWS = 60  # how far down a header may be
_PLAIN = {"source": 0, "target": 1, "distance": 2}


class Layout(NamedTuple):
    roles: Roles
    start: int  # the first row of data
    header: list[str] | None
    guess: str = ""  # a warning, when the names did not settle the roles
    only_if_exact: bool = False  # an unnamed fourth column is a bound as it repeats the third

    @property
    def measures(self) -> Roles:
        return {role: at for role, at in self.roles.items() if role not in ROLES[:2]}


def read_edges(table: Table, layout: Layout) -> Instance:
    source, roles = table.source, layout.roles
    body = data_rows(table[layout.start :], layout, row_limit(table, layout))
    if not body.rows:
        raise source.error("the file is empty below its header: it has no distances")
    values = body.numbers(list(layout.measures.values()))
    ends, cells = distinct_ends(*([row[roles[end]] for row in body.rows] for end in ROLES[:2]))
    if "" in cells:
        row = int((ends == cells.index("")).any(axis=1).argmax())
        raise source.error("a vertex label is empty", body.lines[row])
    if layout.guess:
        source.warn(layout.guess)
    columns = dict(zip(layout.measures, values.T, strict=True))
    return edge_instance(source, ends, labels_of(cells), columns, body.lines.__getitem__)


def data_rows(table: Table, layout: Layout, limit: int) -> Table:
    """The rows, checked for length, without the headers of logs that were joined end to end."""
    kept = [at for at, row in enumerate(table.rows) if any(row) and row != layout.header]
    body = replace(table, rows=[table.rows[i] for i in kept], lines=[table.lines[i] for i in kept])
    body.check_widths(max(layout.roles.values()) + 1, limit)
    return body


def row_limit(table: Table, layout: Layout) -> int:
    """The most cells that a row may have: more would mean a shifted or split value."""
    if layout.header and table.delimiter == " " and len(layout.header) > len(layout.roles):
        return 10**9  # a note at the end may have any number of words
    first = layout.header or table.rows[layout.start]
    return max(len(first), max(layout.roles.values()) + 1)


def edge_instance(
    source: Source,
    ends: Ints,
    labels: list[Hashable],
    columns: dict[str, Floats],
    line_of: Callable[[int], int],
    *,
    dim: int | None = None,
) -> Instance:
    """The one way from parsed columns to an instance, for every reader of edge lists."""
    ends, labels = in_vertex_order(ends, labels)
    _warn_of_lookalikes(source, labels)
    distance, lower, upper = (columns.get(role) for role in ROLES[2:5])
    if distance is not None and (lower is not None or upper is not None):
        lower, upper = _bounds_or_distance(source, distance, lower, upper, line_of)
        distance = None
    if "weight" in columns and "sigma" in columns:
        raise source.error(
            "there are both weights and standard deviations: choose one, as in "
            + option("columns", "weight=NAME")
        )
    return source.instance(
        ends,
        line_of,
        dim=dim,
        labels=labels,
        distances=distance,
        lower=lower,
        upper=upper,
        weights=columns.get("weight"),
        sigmas=columns.get("sigma"),
    )


def _bounds_or_distance(
    source: Source,
    distance: Floats,
    lower: Floats | None,
    upper: Floats | None,
    line_of: Callable[[int], int],
) -> tuple[Floats, Floats]:
    """Each row gives its bounds, or else its distance."""
    low, high = (np.full(len(distance), np.nan) if b is None else b for b in (lower, upper))
    exact = np.isnan(low) & np.isnan(high)
    if (both := ~exact & ~np.isnan(distance) & (low != high)).any():
        if lower is None or upper is None:
            raise source.error(
                "the row has both a distance and one bound: say which to use, as in "
                + option("columns", "distance=NAME"),
                line_of(int(both.argmax())),
            )
        source.warn(
            "rows with both a distance and bounds are read as bounds; for the distances, use "
            + option("columns", "distance=NAME")
        )
    return np.where(exact, distance, low), np.where(exact, distance, high)


def _warn_of_lookalikes(source: Source, labels: list[Hashable]) -> None:
    seen: dict[str, str] = {}
    for label in labels[:100_000]:
        if isinstance(label, str) and len(label) > 2:
            other = seen.setdefault(folded(label), label)
            if other != label:
                source.warn(f"{other!r} and {label!r} look alike, but are read as two vertices")
                return


def named_layout(table: Table) -> Layout | None:
    """The layout that the `columns` option or a header with usual names gives, if any."""
    source = table.source
    wanted = {} if source.columns is None else _columns.parse_columns(source.columns)
    if any(isinstance(at, int) for at in wanted.values()):
        start = _first_data_row(table, wanted)
        above = table.rows[start - 1] if start else []
        return Layout(wanted, start, above if len(above) >= len(table.rows[start]) else None)
    candidates = [*enumerate(table.rows[:TOP_ROWS], 1), (0, table.remark)]
    for start, row in candidates:
        if not wanted and any(map(is_number, row)):
            continue
        names = _joined_units(row) if table.delimiter == " " else row
        try:
            roles = header_roles(names, wanted)
        except InputError as error:
            raise source.error(str(error), table.lines[max(start - 1, 0)]) from None
        below = table.rows[start : start + 1]
        if roles is None or (not start and len(names) != len(below[0])):
            continue
        if table.delimiter == " " and below and len(names) > len(below[0]) > max(roles.values()):
            continue  # a title that happens to hold such words
        if below and below[0] != row and _is_header(below[0], wanted):
            continue
        labels = _labels_in(table.rows[start : start + 200], roles)
        for above, line in zip(table.rows[: max(start - 1, 0)], table.lines, strict=False):
            if _is_data(above, roles) and _labels_in([above], roles) & labels:
                raise source.error("this row of data stands above the header", line)
        if table.delimiter != "," and _has_row_names(names, table.rows[start : start + 20]):
            names, roles = ["", *names], {role: at + 1 for role, at in roles.items()}
        if below and not any(map(is_number, below[0])) and not _labels_in(below, roles):
            start += len(table.rows) > start + 1  # a row of units
        return Layout(roles, start, names)
    if wanted:
        listed = ", ".join(map(repr, wanted.values()))
        found = ", ".join(table.rows[0][:12])
        raise source.error(
            f"no header has the columns {listed} along with a source, a target and a distance; "
            f"the first row is: {found}"
        )
    return None


def _is_header(row: list[str], wanted: dict[str, str]) -> bool:
    try:
        return not any(map(is_value, filter(None, row))) and bool(header_roles(row, wanted))
    except InputError:
        return True


def _joined_units(row: list[str]) -> list[str]:
    """White space parts 'distance (m)' into two cells."""
    names: list[str] = []
    for cell in row:
        if names and cell.startswith(("(", "[")):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """R numbers its rows, and gives that column no cell in the header."""
    return len(rows) > 1 and all(
        width(row) == len(header) + 1 and row[0] == str(at) for at, row in enumerate(rows, 1)
    )


def positional_layout(table: Table) -> Layout:
    """The layout of a list with no header, or with names that are not known."""
    source = table.source
    start = _first_data_row(table, _PLAIN)
    rows = table.rows[start : start + 200]
    header = table.rows[start - 1] if start and width(table.rows[start - 1]) > 2 else None
    if header and table.delimiter == " " and len(header) != len(rows[0]):
        header = None
    line = table.lines[start]
    advice = "name the columns in order, as in " + option("columns", "source,target,distance")
    if any(is_fraction(cell) for row in rows for cell in row[:2]):
        raise source.error(
            "this is neither a square or triangular matrix with zeros on its diagonal, nor rows "
            f"that start with two labels. For an edge list, {advice}",
            line,
        )
    usual = sorted(map(width, rows))[len(rows) // 2]
    extra = [at for at in range(3, usual) if any(is_number("".join(r[at : at + 1])) for r in rows)]
    if extra == [3] and not header and all(row[2:3] == row[3:4] for row in table.rows[start:]):
        return Layout({"source": 0, "target": 1, "lower": 2, "upper": 3}, start, None, "", True)
    if extra == [3]:
        raise source.error(
            "the fourth column could be an upper bound or a weight: say which with "
            f"{option('columns', 'source,target,lower,upper')}, or with source,target,distance "
            "followed by weight, sigma or skip. Other layouts need --format dgsol or matrix",
            line,
        )
    if extra:
        raise source.error(
            f"cannot tell which of the {usual} columns holds the distance: {advice}. "
            f"If this is a matrix, use {option('format', 'matrix')}",
            line,
        )
    if header is None:
        near = [row for row in table.rows[:start] if width(row) <= 3 and any(map(is_number, row))]
        guess = f"passed over {' '.join(near[0])!r} as a title" if near else ""
        return Layout(_PLAIN, start, None, guess)
    if {folded(name) for name in header[1:3]} == {"x", "y"}:
        raise source.error("this holds coordinates, not distances", table.lines[start - 1])
    guess = f"read the columns {', '.join(header[:3])} as source, target and distance"
    return Layout(_PLAIN, start, header, f"{guess}. If that is wrong, {advice}")


def _labels_in(rows: list[list[str]], roles: Roles) -> set[str]:
    return {row[roles[end]] for row in rows for end in ROLES[:2] if roles[end] < len(row)} - {""}


def _is_data(row: list[str], roles: Roles) -> bool:
    measures = [at for role, at in roles.items() if role not in ROLES[:2]]
    return len(row) > max(roles.values()) and any(is_number(row[at]) for at in measures)


def _first_data_row(table: Table, roles: Roles) -> int:
    """Skip titles and a header, but never a damaged row of data."""
    rows = table.rows[: TOP_ROWS + 200]
    sizes = sorted(len(row) for row in rows if _is_data(row, roles))
    if not sizes:
        raise table.source.error(
            "found no distances: rows need two labels and a number, or must form a matrix. "
            f"This one has: {', '.join(rows[-1])[:80]}",
            table.lines[len(rows) - 1],
        )
    start = next(
        at
        for at, row in enumerate(rows)
        if _is_data(row, roles) and not (table.delimiter == " " and _is_prose(row, sizes))
    )
    ends = [roles[end] for end in ROLES[:2]]
    labels = _labels_in(rows[start:], roles)
    for index, row in enumerate(rows[:start]):
        named = [row[at] for at in ends if at < len(row)]
        is_pair = len(named) == 2 and all(named) and len(row) <= sizes[-1]
        if is_pair and (labels.intersection(named) or all(map(is_number, named))):
            return index
    return start


def _is_prose(row: list[str], sizes: list[int]) -> bool:
    return len(row) > sizes[len(sizes) // 2] and sum(not is_number(cell) for cell in row) > 2
