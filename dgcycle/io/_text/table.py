"""Text as rows of cells, each with its line number."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from dgcycle._data._times import without_common_part
from dgcycle._util._support import Floats
from dgcycle.errors import InputError
from dgcycle.io._text.labels import SPREADSHEET_ERRORS
from dgcycle.io._text.numbers import (
    WideRow,
    in_one_unit,
    is_measure,
    is_number,
    parse_numbers,
    plain_numbers,
    split_cell,
)
from dgcycle.io._text.source import Source

_NO_ERROR = f"(?!{'|'.join(map(re.escape, SPREADSHEET_ERRORS))})"
COMMENT = re.compile(rf"\s*{_NO_ERROR}(?:#|%|//)")
_MARKED = re.compile(rf"{COMMENT.pattern}\w")
# As in Markdown, or from a database.
_RULE = re.compile(r'(?=[-=+|:,;"\s]*?(?:---|===|:-|-:|\|--?\|-))[-=+|:,;"\s]+')
TOP_ROWS = 60  # how far down a header may be
SAMPLE = 200  # rows from which a column's kind is judged
_WIDE = 1000  # characters in a line: from here on, its cells are not all kept as objects
_DELIMITERS = "\t;|, "  # a tie goes to the first; the space stands for any white space
_DECLARED = re.compile(r'"?sep=([^"\r\n])"?[,;\t ]*[\r\n]', re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_END_COMMENT = rf"([{{}}] *[-+]?[\d.]*\d(?:,\d+)?(?:[eE][-+]?\d+)?)(?:\s*{_NO_ERROR}#|\s+%|\s+//).*"
_DECIMAL_COMMAS = re.compile(r"\s*(?:[^\s,]+\s+)+(?:-?\d+(?:,\d+)?(?:\s+|$)){2,}")


@dataclass
class Table:
    source: Source
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    """What parted the cells; empty for a workbook."""
    comments: dict[int, str] = field(default_factory=dict)
    """By line. The last one above the rows may be their header."""

    def __getitem__(self, part: slice) -> "Table":
        return replace(self, rows=self.rows[part], lines=self.lines[part])

    def tidy(self) -> "Table":
        """Without blank rows, and without empty columns on the left."""
        filled = [index for index, row in enumerate(self.rows) if any(row)]
        rows = [self.rows[index] for index in filled]
        if not rows:
            raise self.source.error("the file is empty: it has only comments and blank rows")
        if margin := min(next(at for at, cell in enumerate(row) if cell) for row in rows):
            rows = [row[margin:] for row in rows]
        return replace(self, rows=rows, lines=[self.lines[index] for index in filled])

    def column(self, at: int) -> list[str]:
        return [row[at] if at < len(row) else "" for row in self.rows]

    def numbers(self, columns: Sequence[int] | None, units: Any = "", wanted: str = "") -> Floats:
        """These columns, or all, as an array. `units` are for the cells that state none."""
        if columns is None and not (self.source.signed or self.source.stored):
            quick = plain_numbers(self.rows, self.source, self.delimiter)
            if quick is not None:
                grid = quick.reshape(len(self.rows), -1)
                return in_one_unit(self.source, grid, units, self.lines.__getitem__, wanted)
        picked = self.rows if columns is None else ([r[at] for at in columns] for r in self.rows)
        cells = list(chain.from_iterable(picked))
        if stored := self.source.stored:  # a further zero shows that 1.234 is no grouped thousand
            cells = [cell + "0" * (cell in stored) for cell in cells]
        size = len(self.rows[0] if columns is None else columns)
        if self.source.signed:  # the first column is the reading, unless all are
            step = 1 if columns is None else size
            cells[::step], common = without_common_part(cells[::step])
            self.source.notes += [f"took {common} off every time and offset"] * bool(common)

        def parsed(texts: Sequence[str]) -> Floats:
            return parse_numbers(
                texts, self.source, lambda at: self.lines[at // size], delimiter=self.delimiter
            ).reshape(-1, size)

        try:
            values = parsed(cells)
        except InputError:
            bare, own = zip(*map(split_cell, cells), strict=True)
            values, stated = parsed(bare), np.reshape(own, (-1, size))
            units = np.where(stated == "", units, stated)
        return in_one_unit(self.source, values, units, self.lines.__getitem__, wanted)

    def possible_headers(self) -> Iterator[tuple[list[str], int, int]]:
        """The top rows and the comment above them, each with its line and the next row's index."""
        yield from zip(self.rows, self.lines, range(1, TOP_ROWS + 1), strict=False)
        for line in [line for line in self.comments if line < self.lines[0]][-1:]:
            yield cells_of(COMMENT.sub("", self.comments[line], 1), self.delimiter), line, 0

    def names_in(self, row: list[str]) -> list[str]:
        """A header's names. White space parts 'distance (m)' into two cells."""
        names: list[str] = []
        for cell in row:
            if names and self.delimiter == " " and cell.startswith(("(", "[")):
                names[-1] += f" {cell}"
            else:
                names.append(cell)
        return names

    def note_rows_above(self, line: int) -> None:
        """Record the titles above a header or the first row, and all comments but a header."""
        self.source.leave_out("title", [at for at in self.lines[:SAMPLE] if at < line])
        self.source.leave_out("comment", [at for at in self.comments if at != line])

    def check_widths(self, least: int, most: int) -> None:
        for row, line in zip(self.rows, self.lines, strict=True):
            if len(row) < least:
                cause = f"the row is cut off: it has {len(row)} of {least} values"
                raise self.source.error(cause, line)
            if len(row) > most and any(row[most:]):
                cause = f"the row has {width(row)} values, where {most} are expected"
                raise self.source.error(cause, line)


def width(row: Sequence[str]) -> int:
    """The length of a row without its empty cells at the end."""
    length = len(row)
    while length and not row[length - 1]:
        length -= 1
    return length


def is_counter(cells: Sequence[str]) -> bool:
    """Whether the cells only count from 0 or 1, as pandas and R do where names are lacking."""
    return any(all(c == str(at) for at, c in enumerate(cells, first)) for first in (0, 1))


def split_text(source: Source, text: str, *, delimiter: str = "", first_line: int = 1) -> Table:
    if not delimiter and (declared := _DECLARED.match(text)):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    table = Table(source, [], [], delimiter or _delimiter(text))
    found = dict(_records(table, text, first_line))
    found = (
        dict(sorted((found | marked).items())) if (marked := _marked_data(table, found)) else found
    )
    table.lines, table.rows = list(found), list(found.values())
    return table


def _marked_data(table: Table, rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """Take back the comments that are rows whose first label is like #2 or %B."""
    marked = {
        line: cells_of(text, table.delimiter)
        for line, text in table.comments.items()
        if _MARKED.match(text)
    }
    if not marked:
        return {}
    top = [*islice(rows.values(), SAMPLE)]
    known = {cell for row in rows.values() for cell in row[:2]}.union(*top)
    seconds = {
        row[1][0] for row in [*rows.values(), *marked.values()] if row[1:] and _MARKED.match(row[1])
    }
    sizes = {len(row) for row in top if any(map(is_measure, row))}
    data, doubtful = {}, []
    for line, (label, *rest) in marked.items():
        is_row = any(map(is_measure, rest))
        fits = len(rest) + 1 in sizes and (is_row or line + 1 == next(iter(rows)))
        # A row that was commented out starts with a label that other rows have.
        is_new = fits and label.lstrip("#%/") not in known
        is_numbered = fits and label[1:].isdigit() and not "".join(rest[:1]).isdigit()
        is_label = is_numbered or (is_new and label[0] == "%" and table.delimiter != " ")
        if label in known or is_label or (is_row and (label[0] in seconds or not sizes)):
            data[line] = [label, *rest]
            del table.comments[line]
        elif is_new and is_row and rest[0] in known:
            doubtful.append(f"line {line} is read as a comment: if {label} is a label, quote it")
    for doubt in doubtful[:1]:
        table.source.warn(doubt)
    return data


def _records(table: Table, text: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    delimiter = table.delimiter
    lines, count = enumerate(_lines(text), first_line), 0
    for number, (at, line) in lines:
        size = len(line)
        if line.isspace() and delimiter not in line.replace(" ", ""):
            continue
        if _RULE.fullmatch(line):
            table.source.leave_out("a ruled line", [number])
            continue
        if "#" in line or "%" in line or "/" in line:
            line = _without_end_comment(line, "\t " if delimiter == " " else delimiter)
            if COMMENT.match(line):
                table.comments[number] = line.lstrip()
                continue
        # A quoted cell may hold line ends.
        while delimiter != " " and '"' in line and _is_open(line, delimiter):
            more = next(lines, None)
            if more is None or more[0] > number + 100:
                raise table.source.error("a quotation mark is never closed", number)
            line += more[1][1]
        is_wide = len(line) == size > _WIDE and (count := count + 1) > TOP_ROWS  # never a header
        yield (
            number,
            (is_wide and _wide_row(line, delimiter, text, at)) or cells_of(line, delimiter),
        )


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line, with its end, and its place in the text."""
    if "\r" in text and text.count("\r") != text.count("\r\n"):
        yield from (
            (line.start(), line[0]) for line in re.finditer(r"(?=[\s\S])[^\r\n]*\r?\n?", text)
        )
        return
    at = 0
    while at < len(text):  # many times faster than a pattern, on long lines
        end = text.find("\n", at) + 1 or len(text)
        yield at, text[at:end]
        at = end


def _without_end_comment(line: str, delimiters: str) -> str:
    if '"' in line or not ("#" in line or "%" in line or "//" in line):
        return line
    return re.sub(_END_COMMENT.format(re.escape(delimiters)), r"\1", line)


def _wide_row(line: str, delimiter: str, text: str, at: int) -> Any:
    """A stand-in for the list of cells, if only the first needs care."""
    start = len(line) - len(line.lstrip()) if delimiter == " " else 0
    end = line.find(delimiter, max(start, line.rfind('"')))
    if 0 <= end < _WIDE and (rest := line[end:]).isascii():
        return WideRow.of(cells_of(line[:end], delimiter), rest, delimiter, text, at + end)
    return None


def _is_open(line: str, delimiter: str) -> bool:
    part = re.escape(delimiter)
    closed = rf'(?: *+"(?:[^"]|"")*+"[^{part}]*+|(?! *")[^{part}]*+)'
    return not re.fullmatch(rf"{closed}(?:{part}{closed})*+", line[: line.rfind('"') + 1])


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        if '"' not in line:
            return line.split()
        return [word or quoted.replace('""', '"').strip() for quoted, word in _WORD.findall(line)]
    # The csv module is slower than split(), so it gets no more of the line than has quotes.
    end = line.find(delimiter, line.rfind('"')) % (len(line) + 1) if '"' in line else -1
    cells = line[end + 1 :].split(delimiter) if end < len(line) else []
    if end >= 0:
        try:
            cells[:0] = next(csv.reader([line[:end]], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell of absurd length, which is then refused for what it holds
            cells = line.split(delimiter)
    return list(map(str.strip, cells))


def _delimiter(text: str) -> str:
    """The one that parts the most lines into cells with a number among them."""
    lines = [line[:2000] for line in re.split(r"[\r\n]+", text[:200_000], maxsplit=100)[:100]]
    lines = [line for line in lines if line.strip() and not COMMENT.match(line)] or lines
    lines = [_without_end_comment(line, _DELIMITERS) for line in lines]

    def score(delimiter: str) -> float:
        total = 0.0
        for line in lines:
            cells = cells_of(line, delimiter)
            if delimiter in "\t " and any(cell.endswith((",", ";")) for cell in cells[:1]):
                continue
            if delimiter == " " and any(cell.startswith('"') for cell in cells):
                continue  # a quoted label was torn apart
            if delimiter == "," and _DECIMAL_COMMAS.fullmatch(line) and line.count(",") > 1:
                continue
            # Words after a number, as in a,b,4.5 ± 0.1, must not make a case for white space.
            starts = [cell.partition(" ")[0] for cell in cells[2:3]]
            if len(cells) > 1 and any(map(is_measure, cells[:SAMPLE] + starts)):
                total += min(len(cells), 3)
            elif len(cells) > 1 and delimiter != " ":
                total += 0.5
        return total

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__) if any(scores.values()) else " "
    return "\t" if best == " " and _is_tabbed(lines) else best


def _is_tabbed(lines: list[str]) -> bool:
    """Whether tabs alone make a table, though labels such as 'Node 1' look like two cells."""
    rows = [cells_of(line, "\t") for line in lines]
    top = next((at for at, row in enumerate(rows) if len(row) > 2), len(rows))
    if len(rows) - top < 2 or any(sum(map(is_number, line.split())) > 1 for line in lines[:top]):
        return False
    return all(any(map(is_measure, row[1:])) for row in rows[top + 1 :]) and not any(
        map(is_number, rows[top])
    )
