"""A table of range differences: how much further a tag is from a second anchor than a first."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dgcycle._data._differences import Differences
from dgcycle._data._input_rows import IMPOSSIBLE, InputRows
from dgcycle._data._logs import Log
from dgcycle._data._readings import Readings
from dgcycle._util._arguments import MAX_DISTANCE, one_of
from dgcycle._util._wording import METRES
from dgcycle.instance import Instance
from dgcycle.io._instances import EdgeRows
from dgcycle.io._tables.edge_lists import (
    NUMBERED_APART,
    TAG,
    TAG_NAME,
    EdgeList,
    Header,
    stated_units,
    units_in,
    with_units,
)
from dgcycle.io._tables.evidence import (
    Evidence,
    could_be_labels,
    end_pairs,
    holds_times,
    is_bookkeeping,
    key_of,
    measure_named,
)
from dgcycle.io._tables.roles import LENGTHS, SKIP, Columns, columns_named, roles_by_name
from dgcycle.io._text.labels import distinct_ends, folded, in_vertex_order, labels_of
from dgcycle.io._text.numbers import is_measure, is_value
from dgcycle.io._text.table import SAMPLE, TOP_ROWS, Table

_ENDS = ("tag", "first", "second")
_ROLES = (*_ENDS, "difference", "sigma", "unit")
# Tables of dissimilarities also have a column of that name.
_PERHAPS = re.compile(r"diff(?:erence)?s?|delta")
_SURELY = re.compile(
    r"(?:measured)?(?:[tr]doa|(?:range|dist(?:ance)?)diff(?:erence)?|d(?:elta)?(?:range|dist(?:ance)?))"
    r"(?:meas(?:ured|urement)?|value|dist(?:ance)?|range)?"
)
_WIDEST = 30  # columns
_ALIKE = ("first", "a", "i", "u", "0", "1")  # the marks of two ends of one kind, as in idA and idB
_REFERENCE = re.compile(r"(?:anchor)?(?:ref(?:erence)?|master|base)(?:anchor|id|station)*")


def may_be_differences(table: Table) -> bool:
    """At a glance, by the option `columns` or else by the top of the table."""
    if table.source.columns is not None:
        roles = _stated_roles(table.source.columns)
        return "difference" in roles or isinstance(roles.get("first"), str)
    comments = [re.split(r"[,;|\s]+", text) for text in [*table.comments.values()][:TOP_ROWS]]
    top = (row[:_WIDEST] for row in [*table.rows[:TOP_ROWS], *comments])
    keys = (key_of(cell) for row in top if not any(map(is_measure, row)) for cell in row)
    return any(_SURELY.fullmatch(key) or _PERHAPS.fullmatch(key) for key in keys)


def _stated_roles(columns: Any) -> dict[str, str | int]:
    """From the option `columns`: each role's column, by name or by position."""
    parts = columns.split(",") if isinstance(columns, str) else columns
    if not isinstance(parts, Mapping | Sequence):
        return {}
    if named := roles_by_name(parts):
        return dict(named)
    roles = {key: at for at, part in enumerate(parts) if (key := folded(part or "")) not in SKIP}
    return dict(roles) if {"first", "second"} <= roles.keys() else {}


def as_differences(raw: Table) -> Instance | None:
    """None if neither the header nor the option `columns` says that the table holds some."""
    source, stated = raw.source, _stated_roles(raw.source.columns)
    if not may_be_differences(raw):
        return None
    table = raw.tidy()
    for role in stated:
        one_of("column role, beside difference,", role, _ROLES)
    for row, line, start in table.possible_headers():
        names, first = table.names_in(row), start
        if table.rows[start + 1 :] and (units := units_in(table.rows[start])):
            names, first = with_units(names, units), start + 1
        body, at = table[first:], stated.get("difference")
        columns = Columns(source, names, [*map(body[:SAMPLE].column, range(len(names)))], line)
        if isinstance(at, int) and _is_data(row, at, stated, columns):
            columns.names = [""] * len(row)
            _assigned(columns, stated, body)
            return _instance(EdgeList(table, None, max(start - 1, 0), columns))
        if not any(map(is_measure, names)) and body.rows and _assigned(columns, stated, body):
            header = Header(row, line, start, Evidence.HEADER)
            return _instance(EdgeList(table, header, first, columns))
    if stated:
        raise source.error(
            f"found no differences in the column {stated.get('difference', 'difference')!r}; the "
            f"first row is: {', '.join(table.rows[0][:12])}"
        )
    return None


def _is_data(row: list[str], at: int, stated: dict[str, Any], below: Columns) -> bool:
    """Also if its difference is damaged, but its anchors turn up again."""
    if max(stated.values()) >= min(len(row), len(below.cells)):
        return False
    anchors = {cell for end in _ENDS[1:] for cell in below.cells[stated[end]]}
    return is_measure(row[at]) or any(row[stated[end]] in anchors for end in _ENDS[1:])


def _assigned(columns: Columns, stated: dict[str, str | int], body: Table) -> bool:
    """Whether these are the columns of differences. Then they all have their roles."""
    source, names, roles = columns.source, columns.names, {}
    for role, place in stated.items():
        roles[role] = [place] if isinstance(place, int) else columns_named(place, names)[:1]
    keys = list(map(key_of, names))
    sure = [at for at, key in enumerate(keys) if _SURELY.fullmatch(key)]
    found = sure or [at for at, key in enumerate(keys) if _PERHAPS.fullmatch(key)]
    if not (value := roles.setdefault("difference", found[:1])) or value[0] >= len(names):
        return False
    has_distances = any(measure_named(name) in LENGTHS for name in names)
    if not stated and (has_distances or not any(map(is_value, columns.cells[value[0]]))):
        return False
    for role, place in stated.items():
        if not roles[role] or roles[role][0] >= len(names):
            raise columns.question(f"the table has no column {place!r}, for the role {role}")
    if source.by is not None and not roles.setdefault("by", columns_named(source.by, names)[:1]):
        raise columns.question(f"no header has the column {source.by!r} of --by")
    if len({some[0] for some in roles.values()}) < len(roles):
        raise columns.question("a column cannot have two roles")
    columns.roles = roles
    if not stated and _ranges_to_receivers(columns, keys):
        return False
    lacks_ends = int not in map(type, stated.values()) and _assign_ends(columns, keys, body)
    if not (stated or sure):
        is_named = not lacks_ends and [keys[roles[end][0]] for end in _ENDS[1:]] == [*_ENDS[1:]]
        signed = any(cell[:1] == "-" and is_measure(cell) for cell in body.column(value[0]))
        spare = (at for at in columns.free if not holds_times(names[at], columns.cells[at]))
        numeric = (at for at in spare if any(map(is_measure, columns.cells[at])))
        is_alone = len(names) > 2 and all(is_bookkeeping(names[at]) for at in numeric)
        if not (is_named or (signed and is_alone)):
            return False
    if lacks_ends or (len(found) > 1 and not stated):
        raise columns.question(_advice(columns, found))
    return True


def _labels(columns: Columns, keys: list[str]) -> list[int]:
    """The columns without a role that could name points."""
    names = columns.names
    found = (at for at in columns.free if could_be_labels(names[at], columns.cells[at]))
    return [at for at in found if not is_bookkeeping(names[at]) or keys[at] == "id"]


def _ranges_to_receivers(columns: Columns, keys: list[str]) -> bool:
    """Whether rows name an event and a receiver, as in an edge list of arrival times."""
    ends = [at for at in _labels(columns, keys) if not measure_named(columns.names[at])]
    if len(ends) != 2 or any(_REFERENCE.fullmatch(keys[at]) for at in ends):
        return False
    marks = {mark for *pair, mark, _ in end_pairs(columns.names) if sorted(pair) == ends}
    one, other = (set(columns.cells[at]) for at in ends)
    return "anchor" in marks or (marks.isdisjoint(_ALIKE) and one.isdisjoint(other))


def _assign_ends(columns: Columns, keys: list[str], body: Table) -> bool:
    """The sigma too. Whether the two anchors are still unknown."""
    roles, names = columns.roles, columns.names
    for at in (at for at in columns.free if measure_named(names[at]) == "sigma"):
        roles.setdefault("sigma", [at])
    for at in (at for at in columns.free if TAG_NAME.fullmatch(keys[at])):
        if not any(at in pair[:2] and pair[2] != "anchor" for pair in end_pairs(names)):
            roles.setdefault("tag", [at])
    columns.assign_units()
    labels = _labels(columns, keys)
    pairs = [pair[:2] for pair in end_pairs(names) if set(pair[:2]) <= set(labels)]
    references = [at for at in labels if _REFERENCE.fullmatch(keys[at])]
    if not pairs and len(references) == 1 and len(labels) == 2:
        pairs = [(references[0], sum(labels) - references[0])]
    if len(pairs[:1]) and roles.keys().isdisjoint(_ENDS[1:]):
        roles |= {"first": [pairs[0][0]], "second": [pairs[0][1]]}
    if not set(_ENDS[1:]) <= roles.keys():
        return True
    others = [at for at in labels if at in columns.free and len(set(body.column(at))) > 1]
    if others and "tag" not in roles:
        columns.source.warn(
            f"all rows are taken to be of one tag. If {columns.title(others[0])!r} names several, "
            f"use {_option(columns, roles | {'tag': others[:1]})}"
        )
    return False


def _option(columns: Columns, roles: dict[str, list[int]]) -> str:
    parts = (f"{role}={columns.title(*roles[role])}" for role in _ROLES if role in roles)
    return columns.source.option("columns", ",".join(parts))


def _advice(columns: Columns, found: list[int]) -> str:
    roles = dict(columns.roles)
    labels = [at for at in columns.free if could_be_labels(columns.names[at], columns.cells[at])]
    for end in reversed(_ENDS):
        roles |= {end: [labels.pop()]} if labels and end not in roles else {}
    doubt = "cannot tell which columns name the two anchors of each difference"
    if set(_ENDS[1:]) <= columns.roles.keys():
        doubt = f"both {' and '.join(map(columns.title, found[:2]))} could be the difference"
    if not set(_ENDS[1:]) <= roles.keys():
        return f"{doubt}: each row needs both, as in the header first,second,difference"
    return (
        f"{doubt}. A reading is the distance to the second less that to the first: name the "
        f"columns, as in {_option(columns, roles)}"
    )


def _instance(layout: EdgeList) -> Instance:
    columns, below = layout.columns, layout.table[layout.start :]
    source, roles, body = columns.source, columns.roles, layout.data_rows(below)
    layout.table.note_rows_above(layout.header.line if layout.header else below.lines[0])
    if layout.header:
        source.leave_out("units", layout.table.lines[layout.header.start : layout.start])
    source.leave_out("the header again", layout.repeats(below))
    measures = {role: roles[role][0] for role in _ROLES[3:-1] if role in roles}
    units = stated_units(columns, body.column(*roles["unit"]) if "unit" in roles else (), measures)
    values = body.numbers(list(measures.values()), *units)
    cells = [body.column(roles[end][0]) if end in roles else [TAG] * len(values) for end in _ENDS]
    # In a network whose nodes both send and listen, no row names a number twice.
    if not {*cells[0]}.isdisjoint([*cells[1], *cells[2]]) and any(
        tag.isdigit() and tag in anchors for tag, *anchors in zip(*cells, strict=True)
    ):
        cells[0] = [f"{TAG} {cell}" for cell in cells[0]]
        source.notes.append(NUMBERED_APART)
        source.warn(NUMBERED_APART)
    ends, names = distinct_ends(*cells)
    source.check_labels(names, lambda at: body.lines[int((ends == at).any(axis=1).argmax())])
    ends, labels = in_vertex_order(ends, labels_of(names))
    by_role = dict(zip(measures, values.T, strict=True))
    rows = EdgeRows(ends, labels, by_role, np.array(body.lines))
    if source.by:
        rows = rows.by(source, columns.title(roles["by"][0]), body.column(roles["by"][0]))
    rows = _possible(columns, rows)
    sigmas, values = rows.values.get("sigma"), rows.values["difference"]
    readings = Readings(rows.ends, values, values, None if sigmas is None else sigmas**-2.0)
    instance = source.instance([], None, labels=labels, distances=[])
    instance._set(observations=(Differences(instance.labels, readings),))
    instance._set(_dropped=len(values) < len(ends))
    instance._set(_input_rows=InputRows(readings, rows.lines, rows.omitted, source.row_word))
    if rows.times is not None:
        log = Log(instance.labels, rows.times, readings, rows.values["by"].astype(np.intp))
        instance._set(_log=log)
        instance = instance.with_anchors({})
    elif columns.clock:
        source.warn(
            "each tag is taken to stand still. If one moves, use "
            f"{source.option('by', columns.clock)} and --smooth"
        )
    if source.unit and source.unit not in METRES:
        source.warn(
            f"the differences are in {source.unit}, which is no length: they need --fit-scale, "
            "unless they are multiplied by the signal's speed"
        )
    unused = [columns.title(at) for at in columns.free if columns.names[at]]
    titles = {role: columns.title(*roles[role]) for role in (*_ROLES, "by") if role in roles}
    return source.described(instance, "range differences", titles, unused)


def _possible(columns: Columns, rows: EdgeRows) -> EdgeRows:
    source, (tag, first, second) = columns.source, rows.ends.T
    sigmas = rows.values.get("sigma", np.ones(len(tag)))
    faults = {
        "the difference is missing or not finite": ~(abs(rows.values["difference"]) < MAX_DISTANCE),
        "a point is named twice": (first == second) | (tag == first) | (tag == second),
    }
    impossible = np.logical_or(*faults.values())
    for cause, wrong in faults.items():
        if wrong.any() and (not source.drop_impossible or impossible.all()):
            advice = (
                "A robust loss (--loss cauchy; in Python, drop_impossible=True) drops such rows"
            )
            raise source.error(f"{cause}. {advice}", rows.line_of(int(wrong.argmax())))
    if (wrong := ~(np.isfinite(sigmas) & (sigmas > 0)) & ~impossible).any():
        cause = "a standard deviation must be finite and above 0"
        raise source.error(cause, rows.line_of(int(wrong.argmax())))
    if not impossible.any():
        return rows
    source.warn(f"dropped {impossible.sum():,} impossible of {len(tag):,} differences")
    return rows.without_readings(source, impossible, IMPOSSIBLE, "difference")
