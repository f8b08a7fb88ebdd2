"""Tables that hold a distance matrix: labelled or bare, full or triangular."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgcycle import _matrices
from dgcycle.errors import EdgeError, InputError
from dgcycle.instance import Instance
from dgcycle.io._labels import folded, labels_of
from dgcycle.io._numbers import is_fraction, is_missing, is_number, is_value, is_zero
from dgcycle.io._source import option
from dgcycle.io._table import Table, width

_TITLE_ROWS = 12


class Matrix(NamedTuple):
    cells: Table  # a rectangle of values
    row_labels: Sequence[Hashable]
    column_labels: Sequence[Hashable]


def read_matrix(matrix: Matrix) -> Instance:
    table, source = matrix.cells, matrix.cells.source
    grid = table.numbers(range(len(matrix.column_labels)))
    try:
        entries, (rows, _) = _matrices.known_cells(grid, matrix.row_labels, matrix.column_labels)
        kept = _matrices.readings(entries, source.zeros)
    except EdgeError as error:
        raise source.error(error.cause, table.lines[rows[error.row]]) from None
    except InputError as error:
        raise source.error(str(error)) from None
    if not len(kept):
        raise source.error("the matrix is empty: it has no distances")
    return source.instance(
        np.column_stack([entries.rows[kept], entries.columns[kept]]),
        lambda at: table.lines[rows[kept[at]]],
        distances=entries.values[kept],
        labels=entries.labels,
    )


def labelled_matrix(table: Table, *, forced: bool = False) -> Matrix | None:
    """A matrix with labels above and on the left.

    Unless `forced`, the two sets of labels must be nearly the same.
    """
    table = _labels_first(table)
    for top, header in enumerate(table.rows[: min(_TITLE_ROWS, len(table.rows) - 1)]):
        names = header[: width(header)]
        if len(names) < 2 or not all(names[1:]):
            continue
        if not forced and len(table.rows) - top - 1 > 2 * len(names):
            continue
        body = table[top + 1 :]
        sides = [row[0] for row in body.rows]
        keys = set(map(folded, sides))
        while len(names) > 3 and folded(names[-1]) not in keys and _are_notes(body, len(names) - 1):
            names = names[:-1]
            body.rows = [row[: len(names)] for row in body.rows]
        if not _mostly_values(body.rows, first=1) or not any(map(_is_numeric, body.rows[:2])):
            continue
        longest = max(map(width, body.rows))
        has_corner = not names[0] or (folded(names[0]) not in keys and longest <= len(names))
        if not forced and longest == len(names) == 3 and all(map(is_number, names[:2])):
            continue  # the first row of an edge list, whatever its third cell holds
        columns = names[has_corner:]
        shared = len(keys.intersection(map(folded, columns)))
        alike = shared >= max(1 + bool(names[0]), 0.7 * min(len(keys), len(columns)) - 1)
        alike |= sides[:-1] == columns[1:] and list(map(len, body.rows[:2])) == [
            2,
            3,
        ]  # as R prints
        if not forced and not alike:
            continue
        if (
            not forced
            and all(map(is_value, columns))
            and not _numbers_are_labels(table, top, columns)
        ):
            continue
        if not all(sides):
            raise table.source.error("the row has no label", body.lines[sides.index("")])
        return _labelled(body, sides, columns)
    return None


def _labels_first(table: Table) -> Table:
    """Bring a matrix's column of labels to the front, and drop its counters and notes.

    That column is the one whose cells repeat the header. Other tables are left as they are.
    """
    for top, header in enumerate(table.rows[:_TITLE_ROWS]):
        size = width(header)
        if not 2 <= len(table.rows) - top - 1 <= size:
            continue
        body, names = table[top + 1 :], set(map(folded, header))
        for at in range(min(size + 1, *map(len, body.rows))):
            corner = header[at] if at < size else ""
            sides = {folded(row[at]) for row in body.rows} - {""}
            if len(sides) < len(body.rows) or len(sides & names) < max(2, len(sides) - 1):
                continue
            if is_number(corner) or (not corner and at and any(map(is_value, sides))):
                continue
            is_last = sides.isdisjoint(map(folded, header[at + 1 :]))
            first, end = (0, at) if is_last else (at + 1, None)
            while first < size and folded(header[first]) not in sides and _are_notes(body, first):
                first += 1
            if (at, first) == (0, 1):
                return table
            rows = [["", *header[first:end]], *([row[at], *row[first:end]] for row in body.rows)]
            if _mostly_values(rows[1:], first=1) and folded(corner) not in sides:
                return replace(table[top:], rows=rows)
    return table


def _is_numeric(row: list[str]) -> bool:
    return all(map(is_value, row[1:])) or any(map(is_number, row[1:]))


def _are_notes(body: Table, column: int) -> bool:
    cells = [cell for row in body.rows for cell in row[column : column + 1]]
    return not all(map(is_missing, cells)) and not any(map(is_number, cells))


def _numbers_are_labels(table: Table, top: int, columns: list[str]) -> bool:
    """A bare symmetric matrix also has a first row that repeats its first column."""
    header, rows = table.rows[top], table.rows[top + 1 :]
    sides = [row[0] for row in rows]
    if any(map(is_fraction, columns)) or any(map(is_missing, columns)):
        return False
    if len(set(columns)) < len(columns) or len(set(sides) ^ set(columns)) > 2:
        return False
    if not is_value(header[0]):
        return set(sides) == set(columns)
    if header[0]:  # no corner cell, so the rows must be one longer
        return sides == header and max(map(len, rows)) == len(header) + 1
    diagonal = [row[at] for at, row in enumerate(rows, 1) if at < len(row)]
    counted = [[str(at + first) for at in range(len(columns))] for first in (0, 1)]
    if any(map(is_number, diagonal)) or columns in counted or sides != columns:
        return True
    if table.source.format == "labelled-matrix":
        return True
    raise table.source.error(
        "the first row and column could be labels or distances: say which with "
        f"{option('format', 'labelled-matrix')} or --format bare-matrix",
        table.lines[top],
    )


def _labelled(body: Table, sides: list[str], columns: list[str]) -> Matrix:
    size = len(columns)
    lengths = [len(row) - 1 for row in body.rows]
    steps = set(np.diff(lengths).tolist())
    if steps == {-1} and lengths[-1] <= 1:  # an upper triangle, pushed to the left
        body.rows = [[row[0], *[""] * (size + 1 - len(row)), *row[1:]] for row in body.rows]
    elif steps == {1} and lengths[0] <= 1:
        body.rows = [row + [""] * (size + 1 - len(row)) for row in body.rows]
    body.check_widths(size + 1, size + 1)
    body.rows = [row[1 : size + 1] for row in body.rows]
    if len(spelling := {folded(side): side for side in sides}) == len(sides):
        columns = [name if name in sides else spelling.get(folded(name), name) for name in columns]
    labels = labels_of(sides + columns)
    rows, tops = labels[: len(sides)], labels[len(sides) :]
    matrix = Matrix(body, rows, tops)
    odd = set(rows) ^ set(tops)
    is_declared = "matrix" in (body.source.format or "")
    if odd and not (is_declared or set(rows).isdisjoint(tops) or _lacks_only_diagonal(matrix)):
        lines = [line for label, line in zip(rows, body.lines, strict=True) if label in odd]
        listed = ", ".join(sorted(map(repr, odd))[:6])
        raise body.source.error(
            f"these labels have a row or a column, but not both: {listed}. "
            f"If that is meant, use {option('format', 'matrix')}",
            lines[0] if lines else None,
        )
    return matrix


def _lacks_only_diagonal(matrix: Matrix) -> bool:
    """A triangle without its diagonal needs no first row and no last column, or the reverse."""
    body, rows, tops = matrix
    if not set(rows) ^ set(tops) <= {rows[0], rows[-1], tops[0], tops[-1]}:
        return False
    pairs = [
        frozenset((label, top))
        for label, row in zip(rows, body.rows, strict=True)
        for top, cell in zip(tops, row, strict=True)
        if not is_missing(cell)
    ]
    return len(set(pairs)) == len(pairs) and all(len(pair) == 2 for pair in pairs)


def bare_matrix(table: Table) -> Matrix | None:
    """A matrix with no labels, or with labels on one side only."""
    for top in range(min(_TITLE_ROWS, len(table.rows))):
        body = table[top:]
        above = table.rows[top - 1] if top else []
        names = above[: width(above)]
        if len(body.rows) > max(len(body.rows[0]), len(body.rows[-1])) + 1:
            grid = None
        elif is_value(body.rows[0][0]):
            grid = _square(body.rows)
        else:
            names = [row[0] for row in body.rows]
            grid = None if any(map(is_value, names)) else _square([row[1:] for row in body.rows])
            grid = grid if grid and len(grid) == len(names) else None
        if grid:
            lines = (body.lines + body.lines[-1:])[: len(grid)]
            if len(grid) > len(body.rows) and not any(grid[0]):
                lines = body.lines[:1] + body.lines
            labels = labels_of(names) if len(names) == len(grid) else list(range(len(grid)))
            return Matrix(Table(table.source, grid, lines, table.delimiter), labels, labels)
        if not _is_title(table.rows[top], len(body.rows) - 1):
            return None
    return None


def _is_title(row: list[str], rows_below: int) -> bool:
    """Whether a row above a bare matrix can be passed over: it must not be one of its rows."""
    row = row[: width(row)]
    if row in ([str(rows_below)], [str(at) for at in range(rows_below)]):  # PHYLIP and pandas
        return True
    if not is_value(row[-1]) or not any(map(is_number, row)):
        return not is_number(row[0])
    return not is_value(row[0]) and not (len(row) > 2 and all(map(is_value, row[2:])))


def gapped_matrix(raw: Table) -> Matrix | None:
    """A bare square with an empty diagonal, in which a whole row or column is empty too."""
    size = len(raw.rows)
    if size < 3 or any(len(row) != size or row[at] for at, row in enumerate(raw.rows)):
        return None
    if all(map(any, raw.rows)) or not _mostly_values(raw.rows):
        return None
    return Matrix(raw, range(size), range(size))


def _square(rows: list[list[str]]) -> list[list[str]] | None:
    """Lay rows out as a square with nothing but zeros on its diagonal, if they make one."""
    size = len(rows)
    lengths = list(map(len, rows))
    if not _mostly_values(rows):
        return None
    if lengths in (list(range(size, 0, -1)), list(range(size - 1, -1, -1))):
        rows = [[""] * (size - len(row)) + row for row in rows]
    elif lengths in (list(range(1, size + 1)), list(range(size))):
        rows = [row + [""] * (size - len(row)) for row in rows]
    elif (
        max(map(width, rows)) == size + 1
        and all(
            all(is_missing(cell) or is_zero(cell) for cell in row[: at + 1]) and len(row) > size
            for at, row in enumerate(rows)
        )
        and not any(is_zero(row[0]) for row in rows[1:])
    ):  # an upper triangle without its last row
        return [row[: size + 1] for row in rows] + [[""] * (size + 1)]
    if any(len(row) < size or width(row) > size for row in rows):
        return None
    rows = [row[:size] for row in rows]
    if size > 1 and _has_empty_diagonal(rows):
        return rows
    if size < 2 or is_zero(rows[0][0]):
        return None
    if all(is_missing(cell) for at, row in enumerate(rows) for cell in row[at + 1 :]):
        return [[""] * (size + 1)] + [[*row, ""] for row in rows]
    if all(is_missing(cell) for at, row in enumerate(rows) for cell in row[:at]):
        return [["", *row] for row in rows] + [[""] * (size + 1)]
    return None


def _has_empty_diagonal(rows: list[list[str]]) -> bool:
    """A tiny number is a rounding error only beside large ones: the unit may be tiny too."""
    diagonal = [row[at] for at, row in enumerate(rows)]
    if not all(map(is_nothing, diagonal)):
        return False
    others = (cell for row in rows[:20] for cell in row[:20])
    largest = max(map(_magnitude, others))
    return max(map(_magnitude, diagonal)) <= 1e-4 * largest


def _magnitude(cell: str) -> float:
    try:
        return 0.0 if is_missing(cell) else abs(float(cell.replace(",", ".")))
    except ValueError:  # digits in groups, or a slip that is reported later
        return 0.0 if is_zero(cell) else 1.0


def is_nothing(cell: str) -> bool:
    """Whether this can stand on a diagonal: a gap, a zero or a rounding error."""
    return is_missing(cell) or is_zero(cell) or bool(re.search(r"[eE]-(0?[7-9]|[1-9]\d)$", cell))


def _mostly_values(rows: list[list[str]], first: int = 0) -> bool:
    """One mistyped cell must lead to an error about that cell, not to another layout."""
    cells = [cell for row in rows[:20] for cell in row[first : first + 20]]
    wrong = sum(not is_value(cell) for cell in cells)
    return any(map(is_number, cells)) and wrong <= (len(cells) > 5) + len(cells) // 50
