"""AMPL data files, in the layout of the paper's instances."""

import re
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from dgcycle._util._support import Floats, Ints
from dgcycle.instance import Instance
from dgcycle.io._instances import EdgeRows, edge_instance
from dgcycle.io._text.labels import distinct_ends, is_integer
from dgcycle.io._text.numbers import parse_numbers
from dgcycle.io._text.source import Source

_STRING = r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_COMMENT = re.compile(rf"({_STRING})|#.*|/\*(?s:.*?)\*/")
_STATEMENT = re.compile(rf"""(?:[^;'"]++|{_STRING}|['"])*+(;?)""")
_TOKEN = re.compile(rf"{_STRING}|[^\s,]+")
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_KEYWORD = re.compile(r"(?i)\b(?:param|set)\b")


_DISTANCES = {"c", "d", "cl", "cu"}

_Rows: TypeAlias = tuple[Ints, list[Hashable], dict[str, Floats]]


class _Statement(NamedTuple):
    head: list[str]  # the words and colons between `param` and `:=`
    body: str
    line: int  # where the body starts


def read_ampl(source: Source) -> Instance:
    dim, table = None, None
    for statement in _statements(source):
        head = [word.lower() for word in statement.head]
        if head in (["kdim"], ["k"], ["dim"]):
            value = statement.body.strip()
            if not re.fullmatch(r"\+?0*[1-9]\d{0,8}(\.0*)?", value):
                cause = f"the dimension K must be a whole number, at least 1; got {value[:40]!r}"
                raise source.error(cause, statement.line)
            dim = int(float(value))
        elif head[:1] == [":"] or head in (["c"], ["d"], ["cl"], ["cu"]):
            names = " ".join(head).rpartition(":")[2].split()
            if _DISTANCES.intersection(names):
                if table is not None:
                    raise source.error("a second table of distances", statement.line)
                table = statement, names
    if table is None:
        raise source.error("found no table of distances, such as 'param : E : c I :='")
    statement, names = table
    roles = {"cl": "lower", "cu": "upper"}
    if not roles.keys() & names:
        roles = {"c" if "c" in names else "d": "distance"}
    if not statement.body.strip():
        raise source.error("the table of distances is empty", statement.line)
    ends, labels, numbers = _plain_rows(statement, names) or _any_rows(source, statement, names)
    values = {role: numbers[name] for name, role in roles.items() if name in numbers}
    if "c" in numbers and "distance" not in values:
        # Beside bounds, c counts only on rows that leave both of them out.
        counts = np.isnan(list(values.values())).all(axis=0) & (numbers["c"] != 0)
        values["distance"] = np.where(counts, numbers["c"], np.nan)
    lines: Ints = np.flatnonzero([bool(row.strip()) for row in statement.body.split("\n")])
    lines += statement.line
    if len(lines) != len(ends):  # some line holds several rows
        lines = _columns(source, statement, 2 + len(names))[1]
    used = {role: name for name, role in roles.items() if name in numbers}
    instance = edge_instance(source, EdgeRows(ends, labels, values, lines), dim=dim)
    return source.described(instance, "AMPL data", used, [n for n in names if n not in roles])


def _plain_rows(statement: _Statement, names: list[str]) -> _Rows | None:
    """NumPy's C parser takes the usual table: one row a line, and only numbers."""
    try:
        dtype = [("_ends", "i8", 2), *((name, "f8") for name in names)]
        rows = np.loadtxt(statement.body.split("\n"), dtype, comments=None, ndmin=1)
    except ValueError:
        return None
    labels, ends = np.unique(rows["_ends"], return_inverse=True)
    return ends.reshape(-1, 2), labels.tolist(), {name: rows[name] for name in names}


def _any_rows(source: Source, statement: _Statement, names: list[str]) -> _Rows:
    columns, lines = _columns(source, statement, 2 + len(names))
    ends, tokens = distinct_ends(columns[0], columns[1])
    numbers = {
        name: parse_numbers(column, source, lines.item)
        for name, column in zip(names, columns[2:], strict=True)
        if name in _DISTANCES
    }
    return ends, list(map(_label, tokens)), numbers


def read_ampl_points(source: Source) -> tuple[list[Hashable], Floats, Callable[[int], int]]:
    for statement in _statements(source):
        axes = statement.head[2:]
        if statement.head[1:2] == [":"] and axes and all(map(str.isdecimal, axes)):
            columns, lines = _columns(source, statement, 1 + len(axes))
            ranks = np.argsort(list(map(int, axes)))
            values = [parse_numbers(columns[1 + axis], source, lines.item) for axis in ranks]
            return list(map(_label, columns[0])), np.column_stack(values), lines.item
    for statement in _statements(source):  # rows of a vertex, an axis and a coordinate
        name = "".join(statement.head).replace(":", "").lower()
        if name not in _DISTANCES and statement.head[2:] == [] and statement.body.split()[2:]:
            (vertices, axes, cells), lines = _columns(source, statement, 3)
            order = sorted(set(axes), key=lambda axis: (len(axis), axis))
            if order != [str(axis + 1) for axis in range(len(order))]:
                continue
            row_of = {place: row for row, place in enumerate(zip(vertices, axes, strict=True))}
            tokens = list(dict.fromkeys(vertices))
            if not len(cells) == len(row_of) == len(tokens) * len(order):
                raise source.error("each vertex needs one value for each axis", statement.line)
            rows = [[row_of[token, axis] for axis in order] for token in tokens]
            x = parse_numbers(cells, source, lines.item)[np.array(rows)]
            return list(map(_label, tokens)), x, lines[[own[0] for own in rows]].item
    raise source.error("found no table of coordinates, such as 'param chi : 1 2 3 :='")


def ampl_token(label: Hashable) -> str:
    return str(label) if is_integer(label) else "'" + str(label).replace("'", "''") + "'"


def _label(token: str) -> Hashable:
    quote = token[0]
    if quote in "'\"" and len(token) > 1 and token.endswith(quote):
        return token[1:-1].replace(2 * quote, quote)
    return int(token) if _INTEGER.fullmatch(token) else token  # to AMPL, 007 is 7


def _statements(source: Source) -> Iterator[_Statement]:
    text = source.unix_text
    # Comments are mostly at the top, and the search for them is slow.
    last = max(text.rfind("#"), text.rfind("*/"))
    if last >= 0:
        stop = text.find("\n", last) % (len(text) + 1)
        kept = _COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text[:stop])
        text = kept + text[stop:]
    line = 1
    for found in _STATEMENT.finditer(text):
        whole = found[0]
        head, assigns, body = whole.removesuffix(";").partition(":=")
        body_line = line + head.count("\n")
        if ":=" in body and (keyword := _KEYWORD.search(body)):
            at = body_line + body.count("\n", 0, len(body[: keyword.start()].rstrip()))
            raise source.error("the closing ';' is missing", at)
        if not found[1] and whole.strip().lower() not in ("", "end"):
            at = line + whole.rstrip().count("\n")
            raise source.error("the file is cut off: the closing ';' is missing", at)
        words = head.replace(":", " : ").replace(",", " ").split()
        starts = [at for at, word in enumerate(words) if word.lower() == "param"]
        if assigns and starts:
            yield _Statement(words[starts[-1] + 1 :], body, body_line)
        elif not assigns and len(words) > 2 and not starts:
            at = line + whole.count("\n", 0, len(whole) - len(whole.lstrip()))
            raise source.error("these values stand outside any 'param' statement", at)
        line += whole.count("\n")


def _columns(source: Source, statement: _Statement, size: int) -> tuple[list[list[str]], Ints]:
    body = statement.body
    if found := re.search(r"[\[(]", re.sub(_STRING, "", body)):
        cause = "AMPL's slices and brackets are not read: write each row in full, as '1 2 3.5'"
        raise source.error(cause, statement.line + found.string.count("\n", 0, found.start()))
    split = _TOKEN.findall if any(mark in body for mark in "'\",") else str.split
    counts = np.fromiter(map(len, map(split, body.split("\n"))), int)
    if (wrong := counts % size != 0).any():
        at = int(wrong.argmax())
        fault = "is cut off" if counts[at] < size else "is too long"
        cause = f"the row {fault}: it has {counts[at]} values, where {size} are expected"
        raise source.error(cause, statement.line + at)
    tokens, lines = split(body), statement.line + np.arange(len(counts)).repeat(counts // size)
    return [tokens[at::size] for at in range(size)], lines
