"""A sheet of an Excel workbook as a table, through openpyxl."""

import io
import re
import warnings
from typing import Any

from dgcycle._util._support import require
from dgcycle.io._text.numbers import is_measure, is_number
from dgcycle.io._text.source import Source
from dgcycle.io._text.table import COMMENT, Table, width

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')


def load_sheet(source: Source) -> Table:
    openpyxl = require("openpyxl", extra="excel", purpose="reading an .xlsx file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=only)
                for only in (True, False)
            )
            sheets = {sheet.title: sheet for sheet in values.worksheets}
            loaded = {title: _grid(sheet, formulas[title]) for title, sheet in sheets.items()}
    except Exception as error:  # openpyxl lets the errors of zipfile and of XML parsers through
        raise source.error(f"not a readable .xlsx workbook: {error}") from None
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    title = _chosen_sheet(source, {title: grid for title, (grid, *_) in loaded.items()}, visible)
    source.name, source.row_word = f"{source.name}, sheet {title!r}", "row"
    source.notes.append(f"sheet {title!r}")
    grid, source.uncalculated, source.stored = loaded[title]
    table = Table(source, [], [], "")
    for line, row in enumerate(grid, 1):
        if any(row) and COMMENT.match(row[0]) and not any(map(is_number, row)):
            table.comments[line] = ""
        elif any(row):
            table.rows.append(row)
            table.lines.append(line)
    return table


def _grid(values: Any, formulas: Any) -> tuple[list[list[str]], set[str], set[str]]:
    """The cells, the formulas that have no value and so show as text, and `Source.stored`."""
    from openpyxl.utils import range_boundaries

    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs record a wrong size
    grid, computed, numbers = [], {}, set[str]()
    for row, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True)):
        grid.append([_cell_text(cell.value) for cell in pair[0]])
        numbers.update(repr(cell.value) for cell in pair[0] if isinstance(cell.value, float))
        for at, (cell, typed) in enumerate(zip(*pair, strict=True)):
            if typed.data_type == "f" and cell.data_type == "n":
                computed[row, at] = cell.value, str(getattr(typed.value, "text", typed.value))
    # Programs that cannot calculate store either nothing or a zero for every formula.
    is_blank = len(computed) > 1 and not any(value for value, _ in computed.values())
    uncalculated = set()
    for (row, at), (value, formula) in computed.items():
        if value is None or is_blank:
            grid[row][at] = formula
            uncalculated.add(formula)
    longest = max(map(width, grid), default=0)
    grid = [(row + [""] * longest)[:longest] for row in grid]
    with values._get_source() as xml:  # a sheet that is only read does not list its merged cells
        merged = _MERGED.findall(xml.read())
    for left, top, right, bottom in (range_boundaries(span.decode()) for span in merged):
        for cell in grid[top - 1][left - 1 : left] if top <= len(grid) else ():
            # Text that is merged across columns is a title, and stays one cell.
            end = min(right, longest) if is_measure(cell) else left
            for cells in grid[top - 1 : bottom]:
                cells[left - 1 : end] = [cell] * (end - left + 1)
    return grid, uncalculated, {text for text in numbers if text[-4:-3] == "."}


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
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
        if any(sum(map(bool, row)) > 1 and any(map(is_measure, row)) for row in grids[title])
    ]
    if len(with_data) > 1:
        raise source.error(
            f"several sheets hold numbers ({', '.join(map(repr, with_data))}): "
            f"choose one, as in {source.option('sheet', with_data[0])}"
        )
    if not titles:
        raise source.error("the workbook is empty")
    return (with_data or titles)[0]
