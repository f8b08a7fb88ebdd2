"""A table as a distance matrix: where its labels are, and how much speaks for that."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from dgcycle._data._matrices import (
    are_like_labels,
    better_labels,
    known_cells,
    matched_columns,
    name_key,
)
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io._instances import MATRIX_FORMATS, matrix_instance
from dgcycle.io._tables.evidence import (
    CORNER,
    Evidence,
    Interpretation,
    Rows,
    holds_fractions,
    holds_times,
    is_coordinate,
    is_empty,
    is_mirrored,
    is_total,
    measure_named,
    mostly_values,
    refusal,
    square,
    staircase,
    unmarked,
)
from dgcycle.io._text.labels import SPREADSHEET_ERRORS, labels_of
from dgcycle.io._text.numbers import (
    is_fraction,
    is_measure,
    is_missing,
    is_value,
    magnitude,
    split_name,
    unit_named,
)
from dgcycle.io._text.source import Source
from dgcycle.io._text.table import Table, is_counter, width

_TITLE_ROWS = 12
_LABELLED_OR_BARE = "labelled-matrix", "bare-matrix"
_SHARED = 0.7  # of the labels on the two sides: the rest are slips, to be named in an error
_SMALL = 3  # so few short rows of an edge list can have zeros on their diagonal by chance


@dataclass
class Matrix:
    layout: str
    table: Table
    top: int  # its first row in the table
    cells: Table
    sides: list[str]
    tops: list[str]
    widths: tuple[int, int] | None = None  # the least and most cells in the table's rows
    unused: list[str] = field(default_factory=list)

    def read(self) -> Instance:
        table, cells, source = self.table, self.cells, self.table.source
        if self.widths:
            table[self.top + 1 :].check_widths(*self.widths)
        source.check_labels(self.sides, cells.lines.__getitem__)
        source.check_labels(self.tops, lambda at: table.lines[self.top])
        labels = labels_of(self.sides + matched_columns(self.sides, self.tops))
        rows, columns = labels[: len(self.sides)], labels[len(self.sides) :]
        if source.format not in MATRIX_FORMATS:
            self._question_corner()
            self._question_labels(rows, columns)
        place = {label: at for at, label in enumerate(columns)}
        for at, (label, row) in enumerate(zip(rows, cells.rows, strict=True)):
            if label in place and (cell := row[place[label]]) != unmarked(cell):
                cells.rows[at] = [*row[: place[label]], "", *row[place[label] + 1 :]]
        table.note_rows_above(table.lines[self.top])
        if set(rows) == set(columns):
            self.layout = self.layout.replace("between two groups", "with labels on both sides")
        corner = table.rows[self.top][0]
        unit = unit_named(split_name(corner)[1]) if self.widths and corner not in self.tops else ""
        grid = cells.numbers(None, unit, unit)
        try:
            entries, (row_of, _) = known_cells(grid, rows, columns)
        except InputError as error:
            raise source.error(str(error)) from None
        return matrix_instance(
            source, entries, np.array(cells.lines)[row_of], self.layout, *self.unused
        )

    def _question_corner(self) -> None:
        """A slip in the first cell of a matrix makes its first distances look like labels."""
        table, row = self.table, self.table.rows[self.top]
        if not (all(map(is_measure, self.tops)) and set(self.tops) <= set(row)):
            return
        words = [cell for cell in row if not is_value(cell)]
        above = table.rows[self.top - 1] if self.top else []
        has_header = len(set(above) - {""}) > len(self.tops)
        if any(map(is_fraction, self.tops)):
            is_doubtful = has_header or len(words) > 1 or any(map(str.isdigit, "".join(words)))
        else:  # a title of several words is no header
            is_title = table.delimiter == " " and _is_title(above, row)
            is_doubtful = has_header and bool(words) and not is_title
        if is_doubtful or not set(words).isdisjoint(SPREADSHEET_ERRORS):
            cause = f"{words[-1][:40]!r} is not a number" if words else "the first cell is not 0"
            option = table.source.option("format", "labelled-matrix")
            raise table.source.error(
                f"{cause}. If the numbers beside it are labels, use {option}", table.lines[self.top]
            )
        tops = self.tops if len(self.tops) > _SMALL or any(map(is_fraction, self.tops)) else []
        ascend = all(map(str.isdecimal, tops)) and tops == sorted(tops, key=int)
        is_open = tops == self.sides and not (words or ascend)
        if is_open and not _are_like_labels(tops, self.cells.rows):
            raise which_format(table.source, *_LABELLED_OR_BARE)

    def _question_labels(self, rows: list[object], columns: list[object]) -> None:
        source, cells = self.table.source, self.cells.rows
        odd = set(rows) ^ set(columns) if set(rows) & set(columns) else set()
        doubt = "these labels have a row or a column, but not both"
        # A triangle without its diagonal needs no first row and no last column, or the reverse.
        is_lower = rows[:-1] == columns[1:] and not any(map(is_measure, cells[0][1:]))
        if is_lower or (rows[1:] == columns[:-1] and not any(map(is_measure, cells[-1][:-1]))):
            odd = set()
        if not odd:
            odd, doubt = set(filter(is_total, (rows[-1], columns[-1]))), "a total would be a point"
        if odd:
            lines = (at for label, at in zip(rows, self.cells.lines, strict=True) if label in odd)
            raise source.error(
                f"{doubt}: {', '.join(sorted(map(repr, odd))[:6])}. "
                f"If that is meant, use {source.option('format', 'matrix')}",
                next(lines, None),
            )


def which_format(source: Source, one: str, other: str) -> InputError:
    doubt = "the first row and column could be labels or distances"
    if other == "edges":
        doubt, one = "this table could be a matrix or an edge list", "matrix"
    options = " or ".join(source.option("format", name) for name in (one, other))
    return source.error(f"{doubt}: say which with {options}")


def _are_like_labels(numbers: list[str], grid: Rows) -> bool:
    sizes = [magnitude(cell) for cell in numbers[:CORNER]]
    body = [list(map(magnitude, row[: len(sizes)])) for row in grid[: len(sizes)]]
    return are_like_labels(np.array(sizes), np.array(body))


def _may_have_labels(grid: Rows) -> bool:
    """Whether the first point's distances are more like whole labels, or like 1.101 and 1.102."""
    first = [row[0] or cell for row, cell in zip(grid[1 : CORNER + 1], grid[0][1:], strict=False)]
    rest = [row[1 : CORNER + 1] for row in grid[1 : CORNER + 1]]
    if not (len(set(first)) == len(first) >= _SMALL and all(map(is_measure, first))):
        return False
    begin_alike = len({cell[:-2] for cell in first}) == 1 < len(first[0]) - 3
    stand_out = begin_alike or all(map(str.isdecimal, first))
    stand_out &= 2 * sum(map(holds_fractions, rest)) > len(rest)
    return stand_out and _are_like_labels(first, rest)


def as_matrices(raw: Table, table: Table) -> Iterator[Interpretation]:
    """`table` is `raw` without blank rows and margins."""
    if table.source.format != "bare-matrix":
        yield from _with_repeated_labels(table)
    if found := _with_blank_rows(raw) or _with_empty_diagonal(table) or _between_groups(table):
        yield found
    first, size = table.rows[0], max(map(width, table.rows[:_SMALL]))
    is_wide = size > _SMALL + 1 or any(map(is_fraction, first[:2]))
    if is_wide and abs(len(table.rows) - size) <= 1 and 2 * sum(map(is_measure, first)) > size:
        yield refusal(Evidence.FAULTY, "matrix", why_not(table))


def _with_repeated_labels(table: Table) -> Iterator[Interpretation]:
    """One column, not always the first, repeats a row above it."""
    for top, row in enumerate(table.rows[:_TITLE_ROWS]):
        body, header = table[top + 1 :], row[: width(row)]
        if len(header) < 2 or not 2 <= len(body.rows) <= 2 * len(header):
            continue
        longest = max(map(width, body.rows[:CORNER] + body.rows[-CORNER:]))
        is_bare = all(is_value(unmarked(c)) for c in row[:CORNER]) and longest <= len(row)
        if is_bare and row[0] and table.source.format != "labelled-matrix":
            continue  # the first row of a bare matrix repeats its first column too
        if width(body.rows[0]) == 1 and sorted(body.column(0)[1:]) == sorted(header[1:]):
            table.source.leave_out("the name of the rows", body.lines[:1])  # as pandas writes it
            table = replace(table, rows=[*table.rows], lines=[*table.lines])
            del table.rows[top + 1], table.lines[top + 1]
            body = table[top + 1 :]
        keys, last = set(map(name_key, header)) - {""}, min(len(header), len(body.rows[0]) - 1)
        for at in range(last + 1):
            is_named = min(at, last - at) < CORNER and not any(map(is_measure, row[at : at + 1]))
            cells = body[: 1 if at else CORNER].column(at) if is_named or not at else []
            if not keys.isdisjoint(map(name_key, cells)):
                yield from _labelled_by(table, top, at, longest > len(header))


def _labelled_by(table: Table, top: int, at: int, is_short: bool) -> Iterator[Interpretation]:
    """`at` is the column of labels, and `is_short` whether the header has fewer cells than rows."""
    body, names = table[top + 1 :], [*table.rows[top][: width(table.rows[top])], ""]
    if table.delimiter == " " and table.source.text.lstrip("\r\n").startswith("  "):
        # A header that R has printed is indented, and its first name may have two words.
        is_split = names[2:-1] == body.column(0)[:-1] and len(body.rows[0]) == 2 < len(names) - 1
        names[:2] = [" ".join(names[:2])] if is_split and not top else names[:2]
    sides = body.column(at)
    known = set(map(name_key, sides))
    if not at and names[0] and (is_short or name_key(names[0]) in known):
        names, used = ["", *names], list(range(1, len(names)))  # R leaves the corner out
    else:
        is_last = at and known.isdisjoint(map(name_key, names[at + 1 :]))
        span = range(at) if is_last else range(at + 1, len(names) - 1)
        used = [c for c in span if name_key(names[c]) in known or not _is_notes(body, c)]
    tops = [names[column] for column in used]
    enough = max(1 + bool(names[at]), _SHARED * min(len(known), len(tops)) - 1)
    is_data = is_measure(names[at]) and table.source.format != "labelled-matrix"
    if len(known.intersection(map(name_key, tops))) < enough or is_data:
        return
    is_whole = used == list(range(used[0], used[-1] + 1))
    rows = [
        row[used[0] : used[-1] + 1] if is_whole else [row[c] for c in used if c < len(row)]
        for row in body.rows
    ]
    filled = None if at else staircase(rows, len(tops))
    if all(name == "NA" or not is_missing(name) for name in tops) and mostly_values(rows):
        widths = at + 1 if filled else max(at, *used) + 1, max(len(names) - 1, at + 1)
        unused = [names[c] or f"#{c + 1}" for c in sorted({*range(len(names) - 1)} - {at, *used})]
        cells, layout = replace(body, rows=filled or rows), "matrix with labels on both sides"
        matrix = Matrix(layout, table, top, cells, sides, tops, widths, unused)
        evidence = _evidence_of_labels(matrix, names[at], is_triangle=bool(filled))
        yield Interpretation(evidence, "labelled-matrix", matrix.read)


def _evidence_of_labels(matrix: Matrix, corner: str, *, is_triangle: bool) -> Evidence:
    tops, sides, rows = matrix.tops, matrix.sides, matrix.cells.rows
    place = {name_key(name): at for at, name in enumerate(tops)}
    places = [place.get(name_key(side), len(tops)) for side in sides]
    diagonal = [cell for at, row in zip(places, rows, strict=True) for cell in row[at : at + 1]]
    is_distinct = len(set(sides)) == len(sides) and len(set(tops)) == len(tops)
    if not (is_distinct and is_empty(diagonal, rows) and min(map(len, rows)) == len(tops)):
        # A damaged matrix is still one, unless its header could be the first row of an edge list.
        is_likely = is_distinct and len(diagonal) > 1 and not any(map(is_measure, tops))
        return Evidence.HINT if is_likely else Evidence.FAULTY
    if not all(map(is_value, [corner, *tops])) or any(map(is_measure, diagonal)):
        return Evidence.LABELS
    # Numbers around an empty diagonal could be distances as well as labels.
    if any(is_fraction(name) or is_missing(name) for name in tops) or len({*sides} ^ {*tops}) > 2:
        return Evidence.FAULTY
    if is_triangle or is_counter(tops) or sides != tops:
        return Evidence.LABELS
    return _evidence_of_cells(rows, len(rows) + 1)


def _evidence_of_cells(grid: Rows, size: int, *, is_named: bool = False) -> Evidence:
    if size > _SMALL:
        return Evidence.SYMMETRY if is_mirrored(grid) else Evidence.HINT
    return Evidence.HINT if is_named and is_mirrored(grid) else Evidence.SHAPE


def _with_blank_rows(raw: Table) -> Interpretation | None:
    """In a bare square with an empty diagonal, a blank row is a point with no distance."""
    size = len(raw.rows)
    if size < _SMALL or any(len(row) != size or row[at] for at, row in enumerate(raw.rows)):
        return None
    if all(map(any, raw.rows)) or not mostly_values(raw.rows):
        return None
    matrix = Matrix("matrix without labels", raw, 0, raw, _counted(size), _counted(size))
    return Interpretation(Evidence.SIGNATURE, "bare-matrix", matrix.read)


def _with_empty_diagonal(table: Table) -> Interpretation | None:
    """The same points along both sides, whatever their labels."""
    form = table.source.format
    for top in range(min(_TITLE_ROWS, len(table.rows))):
        rows, found = table.rows[top:], None
        if len(rows) <= max(len(rows[0]), len(rows[-1])) + 1:
            sides = table[top:].column(0)
            if form != "labelled-matrix" and is_value(unmarked(sides[0])):
                found = _square_at(table, top, [])
            are_labels = form != "bare-matrix" and all(sides) and len(set(sides)) == len(sides)
            if not found and (are_labels or not all(map(is_value, sides))):
                found = _square_at(table, top, sides)
        # Only the row just above the matrix may itself be numbers: a count, or names.
        if found or (top and not _is_title(table.rows[top - 1], rows[0])):
            return found
    return None


def _square_at(table: Table, top: int, sides: list[str]) -> Interpretation | None:
    body, above = table[top:], table.rows[top - 1][: width(table.rows[top - 1])] if top else []
    form, rows = table.source.format, [row[1:] for row in body.rows] if sides else [*body.rows]
    if form == "bare-matrix" and len(rows[0]) + 1 == len(rows) == len(rows[1]) > _SMALL:
        rows[0] = ["0", *rows[0]]  # a blank corner is lost in white space
    grid = square(rows)
    if not grid or (sides and len(sides) != len(grid)):
        return None
    n = len(grid)
    tops = above[-n:] if n <= len(above) <= n + bool(sides) and all(above[-n:]) else []
    is_counted, is_even = above == [str(n)], is_mirrored(grid)
    is_counted |= form == "labelled-matrix" and len(above) == 1 and above[0].isdecimal()
    zeros = [is_measure(row[at]) for at, row in enumerate(grid)]
    if not (is_counted or _is_title(above, body.rows[0])):
        are_names = all(zeros) and (is_even or not any(map(is_fraction, tops)))
        if len(set(tops)) < n or not (are_names or is_counter(tops)):
            return None
    if not sides and not body.rows[0][0] and all(zeros[1:]):
        return None  # a diagonal that is empty only in its corner has labels around it
    if sides and tops and not (all(zeros) or is_even):
        return None  # two groups, with gaps that happen to lie on the diagonal
    if tops and holds_fractions(sides) and holds_fractions(tops) and sides != tops:
        return None  # a bare matrix whose first row is damaged
    names = list(better_labels(sides, tops)) if sides and tops else sides or tops
    where = "labels on top" if names == tops else "labels on the left"
    layout = f"matrix with {where}" if names else "matrix without labels"
    layout += ", and others for the same points opposite" * bool(sides and tops)
    lines = body.lines[:1] * (n > len(body.rows) and not any(grid[0])) + body.lines
    cells, names = replace(body, rows=grid, lines=[*lines, lines[-1]][:n]), names or _counted(n)
    matrix = Matrix(layout, table, top - bool(tops or is_counted), cells, names, names)
    evidence = _evidence_of_cells(grid, n, is_named=not all(map(is_value, tops + sides)))
    evidence = max(evidence, Evidence.HEADER) if is_counted else evidence
    if not (sides or tops or form in MATRIX_FORMATS) and _may_have_labels(grid):
        return refusal(evidence, "bare-matrix", which_format(table.source, *_LABELLED_OR_BARE))
    return Interpretation(evidence, "labelled-matrix" if sides else "bare-matrix", matrix.read)


def _between_groups(table: Table) -> Interpretation | None:
    """Shops down the side and depots along the top. An empty corner is the only sign of it."""
    form, top = table.source.format, _top_of_groups(table)
    if top is None:
        return None
    header, body = table.rows[top][: width(table.rows[top])], table[top + 1 :]
    sides, corner = body.column(0), header[0]
    if form not in MATRIX_FORMATS and set(matched_columns(sides, header)) != set(sides):
        # Counted rows are how pandas and R save any table at all, such as one of coordinates.
        is_saved = is_counter(sides) and (sides[0] == "0" or header[1] == "V1")
        is_saved &= any(is_fraction(cell) for row in body.rows[:CORNER] for cell in row[1:3])
        if corner or is_saved or len(header) < _SMALL or sum(map(is_coordinate, header)) > 1:
            return None
    elif is_measure(corner) and form != "labelled-matrix":
        return None
    if corner and max(map(width, body.rows)) > len(header):
        if not is_value(corner) and all(map(is_value, header[1:])):
            cause = f"the row is cut off: it has {len(header)} of {width(body.rows[0])} values"
            return refusal(Evidence.FAULTY, "matrix", table.source.error(cause, table.lines[top]))
        header = ["", *header]
    # The first column holds distances too if it has fractions, or is named like the others.
    is_alike = len({re.sub(r"\d+|^[A-Z]$", "*", name) for name in header}) == 1
    is_data = header[0] and all(map(is_value, sides)) and not holds_times(corner, sides)
    is_data = form == "bare-matrix" or (is_data and (is_alike or any(map(is_fraction, sides))))
    first = int(form == "labelled-matrix" or not is_data)
    sides, tops = sides if first else _counted(len(sides)), header[first:]
    cells = replace(body, rows=[row[first : len(header)] for row in body.rows])
    matrix = Matrix("matrix between two groups", table, top, cells, sides, tops, (len(header),) * 2)
    is_apart = form not in MATRIX_FORMATS and set(sides).isdisjoint(tops)
    return Interpretation(Evidence.SHAPE if is_apart else Evidence.FAULTY, "matrix", matrix.read)


def _top_of_groups(table: Table) -> int | None:
    for top, header in enumerate(table.rows[: min(_TITLE_ROWS, len(table.rows) - 1)]):
        below, size = [row[1:] for row in table.rows[top + 1 : top + CORNER]], width(header)
        is_full = size > 1 and all(header[1:size]) and size >= max(map(width, below))
        is_numeric = all(map(is_value, below[0])) or any(map(is_measure, below[0]))
        if is_full and is_numeric and mostly_values(below):
            return top
    return None


def could_be_two_groups(table: Table) -> bool:
    """Whether to offer that reading, when the table makes no edge list."""
    if (top := _top_of_groups(table)) is None:
        return False
    header, *rows = (row[: width(row)] for row in table.rows[top : top + CORNER])
    return not (
        any(map(is_value, header[1:]))
        or (measure_named(header[-1]) and len(header[-1]) > 1)
        or sum(map(is_coordinate, header)) > 1
        or max(map(len, rows)) > len(header)
        or any(re.match(r"-\d", cell) for row in rows for cell in row)
    )


def why_not(table: Table) -> InputError:
    """What keeps a table from being a bare matrix."""
    size = len(table.rows)
    for at, (row, line) in enumerate(zip(table.rows, table.lines, strict=True)):
        if len(row) < size or width(row) > size:
            cause = f"the row has {len(row)} values, but the matrix has {size} rows"
            return table.source.error(cause, line)
        if magnitude(unmarked(row[at])):
            return table.source.error(f"the diagonal holds {row[at][:40]!r}, not 0", line)
    return table.source.error("this is not a square or triangular matrix of numbers")


def _counted(size: int) -> list[str]:
    return list(map(str, range(size)))


def _is_title(row: list[str], below: list[str]) -> bool:
    """Whether a row above a matrix can be passed over: it must not be one of its rows."""
    row = row[: width(row)]
    words = sum(not is_value(cell) for cell in row[:CORNER])
    if sum(map(is_measure, row[:CORNER])) > words and abs(len(row) - width(below)) <= 1:
        return False  # one of its rows, with a mistyped cell
    if not row or not is_value(row[-1]) or not any(map(is_measure, row)):
        return not any(map(is_measure, row[:1]))
    return not is_value(row[0]) and not (len(row) > 2 and all(map(is_value, row[2:])))


def _is_notes(body: Table, column: int) -> bool:
    cells = body[:CORNER].column(column)
    return not all(map(is_missing, cells)) and not any(map(is_measure, cells))
