"""Tables that are read by time, and are no edge lists: they name only the anchors."""

import re
from dataclasses import replace

from dgcycle._data._matrices import ZEROS
from dgcycle.io._tables.roles import columns_named
from dgcycle.io._tables.vocabulary import (
    end_pairs,
    holds_fractions,
    holds_times,
    is_bookkeeping,
    is_coordinate,
    key_of,
    measure_named,
)
from dgcycle.io._text.numbers import is_missing, is_number, is_value, magnitude
from dgcycle.io._text.table import SAMPLE, Table
from dgcycle.io._text.units import split_cell, split_name, unit_named

_TAG = "tag"  # the label of a moving point that the table does not name
_TAG_NAME = re.compile(r"(?:tag|device|node|target|label|name)(?:id|name)?")
_RANGE = re.compile(r"(?i)^(?:range|dist(?:ance)?|[dr])[ _.-]+(?:to[ _.-]+)?(?=.)")
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]+)[)\]]$|[ _]([^\W\d_]+)$")


def as_edge_list(table: Table) -> Table:
    """With a row for each reading, if the table has a column for each anchor or only one end."""
    source, by = table.source, str(table.source.by)
    headers = ((table.names_in(row), line, start) for row, line, start in table.possible_headers())
    names, line, start = next((h for h in headers if columns_named(by, h[0])), ([], 0, 0))
    if not names:
        raise source.error(
            f"no header has the column {by!r} of --by; the first row is: "
            + ", ".join(table.rows[0][:12])
        )
    time, body = columns_named(by, names)[0], table[start:]
    kept = [at for at, row in enumerate(body.rows) if table.names_in(row) != names]
    body = replace(body, rows=[body.rows[at] for at in kept], lines=[body.lines[at] for at in kept])
    cells = {at: body[:SAMPLE].column(at) for at in range(len(names)) if at != time}
    others = [
        at
        for at, some in cells.items()
        if not (
            is_bookkeeping(names[at]) or holds_times(names[at], some) or is_coordinate(names[at])
        )
    ]
    measures = [at for at in others if len(names[at]) > 1 and measure_named(names[at])]
    if source.columns is not None or source.format == "edges" or not body.rows:
        return table
    if measures:
        ends = [at for at in others if at not in measures and not holds_fractions(cells[at])]
        return _with_a_tag(table, names, line, start, ends[0]) if len(ends) == 1 else table
    tags = [at for at in others if _TAG_NAME.fullmatch(key_of(names[at]))]
    texts = [at for at in others if at not in tags and _is_text(cells[at])]
    if len(set(times := body.column(time))) < len(times):
        tags += texts
    else:  # with one row for each time, words under another name are only remarks
        others = [at for at in others if at not in texts]
    if len(tags) > 1 or (_names_ends(names) and len(others) <= 3) or len(others) - len(tags) < 2:
        return table
    table.note_rows_above(line)
    if unused := [names[at] for at in cells if at not in others and names[at]]:
        source.notes.append(f"left out {', '.join(unused)}")
    return _melted(body, names, line, time, tags, [at for at in others if at not in tags])


def clock_of_a_log(table: Table) -> str:
    """The name of the first column, if it holds times and the header names no two ends."""
    names = table.names_in(table.rows[0])
    if not names[0][:1].isalpha() or not table.rows[1:] or _names_ends(names):
        return ""
    return names[0] if holds_times(names[0], table[1:SAMPLE].column(0)) else ""


def _names_ends(names: list[str]) -> bool:
    return any(len(names[first]) > 1 and is_usual for first, *_, is_usual in end_pairs(names))


def _is_text(cells: list[str]) -> bool:
    return any(cells) and not any(is_value(split_cell(cell)[0]) for cell in cells if cell)


def _with_a_tag(table: Table, names: list[str], line: int, start: int, end: int) -> Table:
    """The rows name only anchors, so they all are of one point."""
    body = table[start:]
    body.check_widths(1, len(names))
    table.note_rows_above(line)
    header = [*names[:end], "source", *names[end + 1 :], "target"]
    rows = [
        header if row == names else [*(row + [""] * len(names))[: len(names)], _TAG]
        for row in body.rows
    ]
    table.source.notes.append(f"each row is a range from its {names[end]} to one {_TAG}")
    return replace(table, rows=[header, *rows], lines=[line, *body.lines], comments={})


def _melted(
    body: Table, names: list[str], line: int, time: int, tags: list[int], columns: list[int]
) -> Table:
    source = body.source
    body.check_widths(max(time, *tags, 0) + 1, len(names))
    anchors, unit = _anchor_names([names[at] for at in columns])
    if len(set(anchors)) < len(anchors):
        raise source.error("two columns have the same name", line)
    rows, lines = (
        [[names[time], "source", "target", f"distance ({unit})" if unit else "distance"]],
        [line],
    )
    for row, number in zip(body.rows, body.lines, strict=True):
        for anchor, at in zip(anchors, columns, strict=True):
            if at >= len(row) or is_missing(cell := row[at]):
                continue
            if is_number(cell) and not magnitude(cell):
                if source.zeros is None and not source.signed:
                    ways = " or ".join(source.option("zeros", way) for way in ZEROS)
                    raise source.error(f"a zero could be a range or a gap: use {ways}", number)
                if source.zeros == "missing":
                    continue
            rows.append([row[time], anchor, row[tags[0]] if tags else _TAG, cell])
            lines.append(number)
    source.zeros, source.still = None, anchors
    source.notes.append("from a column for each anchor")
    return replace(body, rows=rows, lines=lines, comments={})


def _anchor_names(names: list[str]) -> tuple[list[str], str]:
    """Without the word for a range and the unit, where all the columns have the same."""
    if all(map(_RANGE.match, names)):
        names = [_RANGE.sub("", name) for name in names]
    units = {unit_named(split_name(name)[1]) if _UNIT.search(name) else "" for name in names}
    if len(units) == 1 and (unit := units.pop()):
        return [_UNIT.sub("", name) for name in names], unit
    return names, ""
