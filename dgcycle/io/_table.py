"""Text or a workbook as rows of cells, each with its line number."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dgcycle._support import Floats, require
from dgcycle.io._numbers import is_number, parse_numbers
from dgcycle.io._source import Source, option

COMMENT = re.compile(r"\s*(?:#(?!N/A)|%|//)")
_DELIMITERS = "\t;|, "  # a tie goes to the first; the space stands for any white space
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*[\r\n]', re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_END_COMMENT = re.compile(r"([\t;|, ][-+]?[\d.]*\d(?:[eE][-+]?\d+)?)(?:\s*#|\s+%|\s+//).*")
_DECIMAL_COMMAS = re.compile(r"\s*(?:[^\s,]+\s+)+(?:-?\d+(?:,\d+)?(?:\s+|$)){2,}")


@dataclass
class Table:
    source: Source
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    """What parted the cells; empty for a workbook."""
    remark: list[str] = field(default_factory=list)
    """The last comment above the rows, split into cells: it may be their header."""

    def __getitem__(self, part: slice) -> "Table":
        return replace(self, rows=self.rows[part], lines=self.lines[part])

    def tidy(self) -> "Table":
        """Without blank rows, and without empty columns on the left."""
        filled = [index for index, row in enumerate(self.rows) if any(row)]
        rows = [self.rows[index] for index in filled]
        if not rows:
            raise self.source.error("the file is empty: it has only comments and blank rows")
        while not any(row[0] for row in rows):
            rows = [row[1:] for row in rows]
        return replace(self, rows=rows, lines=[self.lines[index] for index in filled])

    def numbers(self, columns: Sequence[int]) -> Floats:
        """These columns, which every row has, as an array."""
        cells = [row[column] for row in self.rows for column in columns]
        values = parse_numbers(
            cells, self.source, lambda at: self.lines[at // len(columns)], delimiter=self.delimiter
        )
        return values.reshape(len(self.rows), len(columns))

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


def is_workbook(source: Source) -> bool:
    if source.data.startswith(b"\xd0\xcf\x11\xe0"):
        raise source.error("an old or encrypted Excel file: save it as plain .xlsx or as CSV")
    return source.data.startswith(b"PK\x03\x04")


def load_table(source: Source) -> Table:
    return _sheet(source) if is_workbook(source) else split_text(source, source.text)


def split_text(source: Source, text: str, *, delimiter: str = "", first_line: int = 1) -> Table:
    if not delimiter and (declared := _DECLARED.match(text)):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    table = Table(source, [], [], delimiter or _delimiter(text))
    # Where a label such as #2 stands in the second column, one in the first is no comment.
    hashed = "#" in text and re.search(
        rf"(?m)^[^\s#{re.escape(table.delimiter)}]*#?\w+[{re.escape(table.delimiter)}] *#\w", text
    )
    for line, row in _records(table, text, first_line=first_line, hashed=bool(hashed)):
        table.rows.append(row)
        table.lines.append(line)
    return table


def _records(
    table: Table, text: str, *, first_line: int, hashed: bool
) -> Iterator[tuple[int, list[str]]]:
    delimiter = table.delimiter
    lines = enumerate(io.StringIO(text, newline=""), first_line)
    for number, line in lines:
        if line.isspace() and delimiter not in line.replace(" ", ""):
            continue
        if "#" in line or "%" in line or "//" in line:
            if (mark := COMMENT.match(line)) and not (hashed and re.match(r"#\w", line)):
                if not table.rows:
                    table.remark = _cells(line[mark.end() :], delimiter)
                continue
            if '"' not in line:
                line = _END_COMMENT.sub(r"\1", line)
        # A quoted cell may hold line ends.
        while delimiter != " " and '"' in line and _is_open(line, delimiter):
            more = next(lines, None)
            if more is None or more[0] > number + 100:
                raise table.source.error("a quotation mark is never closed", number)
            line += more[1]
        try:
            yield number, _cells(line, delimiter)
        except csv.Error as error:
            raise table.source.error(str(error), number) from None


def _is_open(line: str, delimiter: str) -> bool:
    part = re.escape(delimiter)
    closed = rf'(?: *+"(?:[^"]|"")*+"[^{part}]*+|(?! *")[^{part}]*+)'
    return not re.fullmatch(rf"{closed}(?:{part}{closed})*+", line)


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else list(map(str.strip, line.split(delimiter)))
    if delimiter == " ":
        return [word or quoted.replace('""', '"').strip() for quoted, word in _WORD.findall(line)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _delimiter(text: str) -> str:
    """The one that parts the most lines into cells with a number among them."""
    lines = [line[:2000] for line in re.split(r"[\r\n]+", text[:200_000], maxsplit=100)[:100]]
    lines = [line for line in lines if line.strip() and not COMMENT.match(line)] or lines
    lines = [line if '"' in line else _END_COMMENT.sub(r"\1", line) for line in lines]

    def score(delimiter: str) -> float:
        total = 0.0
        for line in lines:
            cells = _cells(line, delimiter)
            if delimiter in "\t " and any(cell.endswith((",", ";")) for cell in cells[:1]):
                continue
            if delimiter == "," and _DECIMAL_COMMAS.fullmatch(line) and line.count(",") > 1:
                continue
            if len(cells) > 1 and any(map(is_number, cells)):
                total += min(len(cells), 3)
            elif len(cells) > 1 and delimiter != " ":
                total += 0.5
        return total

    best = max(_DELIMITERS, key=score) if any(map(score, _DELIMITERS)) else " "
    return "\t" if best == " " and _is_tabbed(lines) else best


def _is_tabbed(lines: list[str]) -> bool:
    """Whether tabs alone make a table, though labels such as 'Node 1' look like two cells."""
    rows = [_cells(line, "\t") for line in lines]
    top = next((at for at, row in enumerate(rows) if len(row) > 2), len(rows))
    if len(rows) - top < 2 or any(sum(map(is_number, line.split())) > 1 for line in lines[:top]):
        return False
    return all(any(map(is_number, row[1:])) for row in rows[top + 1 :]) and not any(
        map(is_number, rows[top])
    )


def _sheet(source: Source) -> Table:
    openpyxl = require("openpyxl", extra="excel", purpose="reading an .xlsx file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=only)
                for only in (True, False)
            )
            sheets = {sheet.title: sheet for sheet in values.worksheets}
            grids = {title: _grid(sheet, formulas[title]) for title, sheet in sheets.items()}
    except Exception as error:  # openpyxl lets the errors of zipfile and of XML parsers through
        raise source.error(f"not a readable .xlsx workbook: {error}") from None
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    title = _chosen_sheet(source, grids, visible)
    source.name, source.unit = f"{source.name}, sheet {title!r}", "row"
    table = Table(source, [], [], "")
    longest = max(map(width, grids[title]), default=0)
    for line, row in enumerate(grids[title], 1):
        if any(row) and not (COMMENT.match(row[0]) and not any(map(is_number, row))):
            table.rows.append((row + [""] * longest)[:longest])
            table.lines.append(line)
    return table


def _grid(values: Any, formulas: Any) -> list[list[str]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs record a wrong size
    # A formula that was never calculated shows as its text, so that it cannot pass for a gap.
    return [
        [
            _cell_text(typed.value if cell.value is None and cell.data_type == "n" else cell.value)
            for cell, typed in zip(*pair, strict=True)
        ]
        for pair in zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    ]


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # The extra zero keeps a stored 1.234 from looking like a grouped thousand.
        text = repr(value).removesuffix(".0")
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text
    return "" if value is None else str(value).strip()


def _chosen_sheet(source: Source, grids: dict[str, list[list[str]]], visible: list[str]) -> str:
    titles, wanted = list(grids), source.sheet
    listing = ", ".join(map(repr, titles))
    if wanted is not None:
        for title in titles:
            if isinstance(wanted, str) and title.casefold() == wanted.casefold():
                return title
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
            return titles[int(wanted) - 1]
        raise source.error(f"no sheet {wanted!r}: give one of {listing}, or its number from 1")
    with_data = [
        title
        for title in visible
        if any(sum(map(bool, row)) > 1 and any(map(is_number, row)) for row in grids[title])
    ]
    if len(with_data) > 1:
        raise source.error(
            f"several sheets hold numbers ({', '.join(map(repr, with_data))}): "
            f"choose one, as in {option('sheet', with_data[0])}"
        )
    if not titles:
        raise source.error("the workbook is empty")
    return (with_data or titles)[0]
