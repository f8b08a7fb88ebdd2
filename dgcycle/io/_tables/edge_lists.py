"""A table as an edge list or a log: its header, where its rows begin, and their instance."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dgcycle._data._matrices import ZEROS
from dgcycle._data._readings import numbered_apart
from dgcycle.instance import Instance
from dgcycle.io._instances import EdgeRows, edge_instance
from dgcycle.io._tables.evidence import (
    CORNER,
    Evidence,
    end_pairs,
    holds_fractions,
    holds_times,
    is_bookkeeping,
    is_coordinate,
    is_named_as_time,
    is_total,
    key_of,
    measure_named,
)
from dgcycle.io._tables.roles import (
    ENDS,
    LENGTHS,
    ROLES,
    Columns,
    Roles,
    columns_named,
    parse_columns,
)
from dgcycle.io._text.labels import distinct_ends, labels_of
from dgcycle.io._text.numbers import (
    NO_LENGTH,
    is_fraction,
    is_measure,
    is_missing,
    is_number,
    is_value,
    magnitude,
    split_cell,
    split_name,
    unit_named,
)
from dgcycle.io._text.table import SAMPLE, TOP_ROWS, Table, is_counter, width

_PLAIN = {"source": [0], "target": [1], "distance": [2]}

TAG = "tag"  # the label of a moving point that the table does not name
NUMBERED_APART = f"tags and anchors share numbers, so each tag's label begins with {TAG!r}"
TAG_NAME = re.compile(r"(?:tag|device|node|target|label|name)(?:id|name)?")
_RANGE = re.compile(r"(?i)^(?:range|dist(?:ance)?|[dr])[ _.-]+(?:to[ _.-]+)?(?=.)")
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]+)[)\]]$|[ _]([^\W\d_]+)$")


class Header(NamedTuple):
    cells: list[str]
    line: int
    start: int  # the first row below it
    evidence: Evidence


class EdgeList(NamedTuple):
    table: Table
    header: Header | None
    start: int
    columns: Columns

    def evidence(self) -> Evidence:
        """The header's, unless the rows speak against it."""
        evidence, columns = self.header.evidence if self.header else Evidence.SHAPE, self.columns
        ends = [columns.cells[columns.roles[end][0]] for end in ENDS]
        if any(map(holds_fractions, ends)):
            evidence = min(evidence, Evidence.HINT)
        lengths = [columns.cells[at] for at in columns.measures.values()]
        for one, other, *cells in zip(*ends, *lengths, strict=True):
            # Three rows with a loop or a gap among them are more likely a matrix.
            is_odd = len(ends[0]) <= len(_PLAIN) and (one == other or is_missing(other))
            if is_odd or not (one and other) or all(map(is_missing, cells)):
                return evidence if evidence == Evidence.HEADER else Evidence.FAULTY
        return evidence

    def data_rows(self, table: Table) -> Table:
        """Rows checked for length, without the headers of logs that were joined end to end."""
        header, roles = self.header and self.header.cells, self.columns.roles
        kept = [at for at, row in enumerate(table.rows) if any(row) and row != header]
        body = replace(
            table, rows=[table.rows[i] for i in kept], lines=[table.lines[i] for i in kept]
        )
        least, most = max(map(max, roles.values())) + 1, len(self.columns.names)
        if header and table.delimiter == " " and least < most:
            # A note at the end may have any number of words, but a number there has been pushed.
            body.rows = [
                r[:most] if r[most:] and not is_value(r[most - 1]) else r for r in body.rows
            ]
        body.check_widths(least, most)
        return body

    def repeats(self, table: Table) -> list[int]:
        header = self.header and self.header.cells
        return [line for line, row in zip(table.lines, table.rows, strict=True) if row == header]

    def read(self) -> Instance:
        below, columns = self.table[self.start :], self.columns
        body = self.data_rows(below)
        columns.source.leave_out("the header again", self.repeats(below))
        units, wanted = stated_units(columns, body.column(columns.roles.get("unit", [0])[0]))
        values = body.numbers(list(columns.measures.values()), units, wanted)
        parts = ([body.column(at) for at in columns.roles[end]] for end in ENDS)
        ends, cells = distinct_ends(*map(joined, parts))
        by_role = dict(zip(columns.measures, values.T, strict=True))
        rows = EdgeRows(ends, cells, by_role, np.array(body.lines))
        if "by" in columns.roles:
            at = columns.roles["by"][0]
            rows = rows.by(columns.source, columns.title(at), body.column(at))
        return self.instance(rows)

    def instance(self, rows: EdgeRows) -> Instance:
        """From rows whose labels are still cells."""
        table, columns = self.table, self.columns
        table.note_rows_above(self.header.line if self.header else table.lines[self.start])
        if self.header:
            table.source.leave_out("units", table.lines[self.header.start : self.start])
        elif table.source.first_row is None:
            rows = _without_false_start(columns, rows, table.rows[self.start])
            for row in table.rows[: self.start]:
                if width(row) <= len(_PLAIN) and any(map(is_number, row)):
                    table.source.warn(f"passed over {' '.join(row)!r} as a title")
        rows = labelled_rows(columns, rows)
        return described_instance(columns, rows._replace(labels=labels_of(rows.labels)))


def find_header(table: Table) -> Header | None:
    """The last of the rows at the top whose names are known, or else a comment above them."""
    by_position, wanted = parse_columns(table.source.columns)
    for row, line, start in () if by_position else table.possible_headers():
        names, below = table.names_in(row), table.rows[start : start + SAMPLE] or [row]
        if not (evidence := _recognition(names, below, wanted)):
            continue
        if (table.delimiter == " " or not start) and len(names) > max(map(len, below)) > 2:
            continue  # a title that happens to hold such words
        is_text = not any(map(is_value, filter(None, below[0])))
        if below[0] == row or not is_text or not _recognition(below[0], below[1:], wanted):
            return Header(row, line, start, evidence)
    if wanted:
        raise table.source.error(
            f"no header has the columns {', '.join(map(repr, wanted.values()))}; "
            f"the first row is: {', '.join(table.rows[0][:12])}"
        )
    return None


def _recognition(names: list[str], below: list[list[str]], wanted: dict[str, str]) -> Evidence:
    if wanted:
        return Evidence(Evidence.HEADER * all(columns_named(n, names) for n in wanted.values()))
    if sum(map(bool, names)) < len(_PLAIN) or any(map(is_number, names)):
        return Evidence.FAULTY
    *pair, _, is_usual = next(end_pairs(names), ("", False))
    lengths = (*LENGTHS, "weight", "average")
    known = [at for at, name in enumerate(names) if measure_named(name) in lengths]
    leads = [*map(is_measure, below[0][:3])] == [True, False, False] if below else False
    if known and (pair or known[-1] > 1 or (leads and not known[0])):
        # Single letters, or one known word among others, could be the labels of a matrix.
        is_sure = pair and any(len(names[at]) > 1 for at in known + pair)
        return Evidence.HEADER if is_sure else Evidence.HINT
    # A row such as a,b,oops is damaged data if its cells turn up again as labels.
    if not pair or any(names[at] in row for at in pair for row in below if row != names):
        return Evidence.FAULTY
    is_sure = (is_usual and len(names[pair[0]]) > 1) or names[-1].casefold() == "value"
    return Evidence.HEADER if is_sure else Evidence.SHAPE


def edge_list(table: Table, header: Header | None) -> EdgeList:
    """Lay out the columns under a header that is known, or else under one that is not, or none."""
    source, by_position = table.source, parse_columns(table.source.columns)[0]
    start = header.start if header else _first_data_row(table, by_position or _PLAIN)
    if not header and start:
        names = table.names_in(table.rows[start - 1])
        if width(names) > 2 and (len(names) == len(table.rows[start]) or table.delimiter != " "):
            header = Header(table.rows[start - 1], table.lines[start - 1], start, Evidence.SHAPE)
    names = table.names_in(header.cells) if header else []
    if header and table.rows[start + 1 :] and (units := units_in(table.rows[start])):
        names, start = with_units(names, units), start + 1
    rows = table.rows[start : start + (SAMPLE if len(table.rows[-1]) < SAMPLE else CORNER)]
    rows = [row for row in rows if not header or row != header.cells]
    if not rows:
        raise source.error("the file is empty below its header: it has no distances")
    sample, usual = replace(table, rows=rows), sorted(map(width, rows))[len(rows) // 2]
    unnamed = [""] * max(usual, len(rows[0]), len(_PLAIN))
    columns = Columns(
        source, unnamed, [*map(sample.column, range(len(unnamed)))], table.lines[start]
    )
    if header and (names := _fitted(names, sample)):
        columns = Columns(source, names, [*map(sample.column, range(len(names)))], header.line)
    elif header and not by_position:
        doubt = f"the rows have {usual} values, but the header has {len(header.cells)} names"
        if table.delimiter == "," and all(map(str.isdecimal, sample.column(usual - 1))):
            raise columns.question(f"{doubt}. A number with a decimal comma needs quotes")
        raise columns.question(doubt, *columns.likeliest())
    elif len(rows[0]) < usual and all(map(str.isdecimal, rows[0])):
        advice = f"If it holds the graph's sizes, use {source.option('first_row', 'skip')}"
        raise columns.question(f"the row is cut off: it has {len(rows[0])} values. {advice}")
    columns.assign(table[start:].column)
    labels = {cell for end in ENDS for cell in columns.cells[columns.roles[end][0]]}
    for row, line in zip(table.rows[: max(start - 1, 0)], table.lines, strict=False):
        if header and _is_data(row, columns.roles) and labels & _ends_in(row, columns.roles):
            raise source.error("this row of data stands above the header", line)
    return EdgeList(table, header, start, columns)


def _fitted(names: list[str], sample: Table) -> list[str]:
    """A name for each column, or none if the rows have cells that the header cannot account for."""
    extra, first = min(map(width, sample.rows)) - len(names), sample.column(0)
    if extra == 1 and all(map(unit_named, sample.column(len(names)))):
        return [*names, ""]
    # R gives its row numbers no name. After a comma, the extra cell may be decimals instead.
    is_split = sample.delimiter == "," and not any(map(is_fraction, chain(*sample.rows)))
    if extra == 1 and first[:2] == ["1", "2"] and is_counter(first) and not is_split:
        return ["", *names]
    is_note = sample.delimiter == " " and not any(map(is_value, sample.column(len(names) - 1)))
    return names if extra < 1 or (is_note and not measure_named(names[-1])) else []


def units_in(row: list[str]) -> dict[int, str]:
    """By column, if this is a row of units."""
    if any(map(is_measure, row)) or not any(cell in ("", "-") for cell in row[:2]):
        return {}
    found = {at: cell.strip("()[]") for at, cell in enumerate(row)}
    return {at: unit for at, unit in found.items() if unit.strip("-")}


def with_units(names: list[str], units: dict[int, str]) -> list[str]:
    return [f"{name} ({units[at]})" if at in units else name for at, name in enumerate(names)]


def _ends_in(row: list[str], roles: Roles) -> set[str]:
    return {cell for end in ENDS for at in roles[end] for cell in row[at : at + 1] if cell}


def _is_data(row: list[str], roles: Roles) -> bool:
    measures = [columns[0] for role, columns in roles.items() if role in LENGTHS]
    return len(row) > max(map(max, roles.values())) and any(is_measure(row[at]) for at in measures)


def _first_data_row(table: Table, roles: Roles) -> int:
    """Skip titles and a header, but never a damaged row of data."""
    rows = table.rows[: TOP_ROWS + SAMPLE]
    # pandas heads unnamed columns with 0, 1, 2.
    rows = [[] if not row[0] and row[3:] and is_counter(row[1:]) else row for row in rows]
    found = [at for at, row in enumerate(rows) if _is_data(row, roles)]
    found = found or [
        at for at, r in enumerate(rows) if roles is _PLAIN and any(map(is_measure, r[2:]))
    ]
    if not found:
        raise table.source.error(
            "found no distances: rows need two labels and a number, or must form a matrix. "
            f"This one has: {', '.join(rows[-1])[:80]}",
            table.lines[len(rows) - 1],
        )
    sizes = sorted(len(rows[at]) for at in found)

    def is_title(row: list[str]) -> bool:
        is_prose = len(row) > sizes[len(sizes) // 2] and sum(not is_number(c) for c in row) > 2
        return is_prose and table.delimiter == " "

    start = next((at for at in found if not is_title(rows[at])), found[-1])
    labels = set().union(*(_ends_in(row, roles) for row in rows[start:]))
    for index, row in enumerate(rows[:start]):
        named = _ends_in(row, roles)
        is_pair = len(named) > 1 and len(row) <= sizes[-1]
        if is_pair and (labels & named or all(map(is_number, named))):
            return index
    return start


def _without_false_start(columns: Columns, rows: EdgeRows, first: list[str]) -> EdgeRows:
    """A first row of whole numbers may hold the graph's sizes, or pandas' names 0, 1, 2."""
    if len(rows.ends) < 3 or not all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in first):
        return rows
    source, ends, rest = columns.source, rows.ends[0], rows.ends[1:]
    is_new = [not (rest == end).any() for end in ends]
    repeats = np.isin(rest, ends).all(axis=1).any()
    others = np.concatenate([column[1:] for column in rows.values.values()])
    stands_out = len(rest) > 2 and (others % 1 > 0).mean() > 0.5
    numbers, n = list(map(int, first)), len(rows.labels) - sum(is_new)
    if numbers == list(range(len(first))):
        what, sure, likely = "the names of the columns", all(is_new), repeats or stands_out
        likely |= all(is_new) or (any(is_new) and len(rest) >= n)  # a stray edge on a dense graph
        sure &= not any(map(is_number, (rows.labels[end] for end in rest[0])))
    elif len(rest) in numbers[1:] and n <= numbers[0] <= 2 * n:
        what, sure = "the numbers of vertices and edges", ends[0] == ends[1]
        likely = (numbers[0] == n and (any(is_new) or repeats) and len(rest) > 2) or stands_out
        if not (sure or likely):
            return rows
    else:
        return rows
    if sure:
        return rows.without(source, np.arange(len(rows.ends)) == 0, what, prune=True)
    doubt = (
        f"the row {' '.join(first)!r} could be an edge, or {what}: say which with "
        f"{source.option('first_row', 'skip')} or {source.option('first_row', 'data')}"
    )
    if likely:
        raise source.error(doubt, rows.line_of(0))
    source.warn(f"{doubt}. It is read as an edge")
    return rows


def joined(parts: Sequence[list[Any]]) -> list[Any]:
    """The labels of an end that is named by one column, or by several."""
    if len(parts) == 1:
        return parts[0]
    return [":".join(str(c) for c in cells if c is not None) for cells in zip(*parts, strict=True)]


def stated_units(
    columns: Columns, unit_cells: Sequence[str], measures: dict[str, int] | None = None
) -> tuple[Any, str]:
    """The unit of each measure, in each row if a column gives them, and the one to prefer."""
    measures = measures or columns.measures
    named = {role: split_name(columns.names[at])[1] for role, at in measures.items()}
    lengths = (*LENGTHS, "difference")
    wanted = next((unit for role, unit in named.items() if unit and role in lengths), "")
    if "weight" in named:
        named["weight"] = NO_LENGTH
    if "unit" not in columns.roles:
        return [unit or wanted for unit in named.values()], wanted
    symbols = {cell: unit_named(cell) or cell or wanted for cell in set(unit_cells)}
    by_row = np.array([symbols[cell] for cell in unit_cells])[:, None]
    own = np.array(list(named.values()))
    return np.where(own == "", by_row, own), wanted


def labelled_rows(columns: Columns, rows: EdgeRows) -> EdgeRows:
    """Leave out totals, and refuse what cannot name a vertex."""
    source, ends, labels = columns.source, rows.ends, rows.labels
    totals = [at for at, cell in enumerate(labels) if is_total(cell)]
    if totals:
        blanks = [at for at, cell in enumerate(labels) if cell is None or is_missing(str(cell))]
        found = np.logical_or(*np.isin(ends, totals).T)
        # A point may be called Mean or Sum, but not beside a dash, nor in the last row alone.
        if found[:-1].any() or "total" not in str([labels[end] for end in ends[-1]]).lower():
            found &= np.isin(ends, blanks).any(axis=1)
        if found.any():
            source.warn(f"left out {source.row_word} {rows.line_of(int(found.argmax()))}, a total")
            rows = rows.without(source, found, "a total", prune=True)
    source.check_labels(rows.labels, lambda at: rows.line_of(int((rows.ends == at).argmax()) // 2))
    return rows


def _with_tags_apart(columns: Columns, rows: EdgeRows) -> EdgeRows:
    """Where tags and anchors are each numbered from the start, tag 1 is not anchor 1."""
    sides = [TAG in key_of(columns.title(*columns.roles[end])) for end in ENDS]
    sides[1] |= bool(columns.source.still)
    if sum(sides) != 1:
        return rows
    ranged = np.nan_to_num(rows.values.get("distance", np.ones(len(rows.ends)))) != 0
    if not numbered_apart(rows.ends[ranged]):
        return rows
    columns.source.notes.append(NUMBERED_APART)
    columns.source.warn(NUMBERED_APART)
    used, ends = np.unique(rows.ends + len(rows.labels) * np.array(sides), return_inverse=True)
    labels = [*rows.labels, *(f"{TAG} {label}" for label in rows.labels)]
    return rows._replace(ends=ends.reshape(-1, 2), labels=[labels[at] for at in used])


def described_instance(columns: Columns, rows: EdgeRows, layout: str = "edge list") -> Instance:
    def choice(role: str) -> str:
        return columns.option(**{role: columns.roles[role]})

    rows = _with_tags_apart(columns, rows)
    instance = edge_instance(columns.source, rows, choice=choice, clock=columns.clock)
    if heights := [at for at in columns.heights if [at] not in columns.roles.values()]:
        caveat = (
            f"the heights of instrument and target ({', '.join(map(columns.title, heights))}) are "
            "not applied, so each reading is taken to run from mark to mark: reduce them first"
        )
        columns.source.warn(caveat)
        instance._set(_caveats=(caveat,))
    sigmas = [columns.names[at] for at in columns.roles.get("sigma", ())]
    if sigmas and split_name(sigmas[0])[1] and not columns.source.unit:
        columns.source.warn(
            f"{sigmas[0]!r} has a unit and the distances have none, so it is taken as theirs too. "
            "If it is not, add their unit to the header"
        )
    for guess, answer in columns.guesses:
        columns.source.warn(f"{guess}, use {columns.option(**answer)}")
    roles = {
        role: columns.title(*columns.roles[role])
        for role in (*ROLES, "by")
        if role in columns.roles
    }
    unused = [
        columns.title(at)
        for at in sorted(columns.free + heights)
        if columns.names[at] or any(columns.cells[at])
    ]
    return columns.source.described(instance, layout, roles, unused)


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
    clocks = [at for at, some in cells.items() if holds_times(names[at], some)]
    stamps = [
        at for at in clocks if all(map(is_value, cells[at])) and not is_named_as_time(names[at])
    ]
    skipped = set(clocks).difference(stamps if len(stamps) > 2 else ())  # or they are arrivals
    others = [
        at
        for at in cells
        if not (at in skipped or is_bookkeeping(names[at]) or is_coordinate(names[at]))
    ]
    measures = [at for at in others if len(names[at]) > 1 and measure_named(names[at])]
    if source.columns is not None or source.format == "edges" or not body.rows:
        return table
    if measures:
        ends = [at for at in others if at not in measures and not holds_fractions(cells[at])]
        return _with_a_tag(table, names, line, start, ends[0]) if len(ends) == 1 else table
    tags = [at for at in others if TAG_NAME.fullmatch(key_of(names[at]))]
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
        header if row == names else [*(row + [""] * len(names))[: len(names)], TAG]
        for row in body.rows
    ]
    table.source.notes.append(f"each row is a range from its {names[end]} to one {TAG}")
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
            if source.doubts_zeros and is_number(cell) and not magnitude(cell):
                ways = " or ".join(source.option("zeros", way) for way in ZEROS)
                raise source.error(f"a zero could be a range or a gap: use {ways}", number)
            rows.append([row[time], anchor, row[tags[0]] if tags else TAG, cell])
            lines.append(number)
    source.still = anchors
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
