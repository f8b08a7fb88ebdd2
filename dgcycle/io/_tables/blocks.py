"""Large edge lists, a block of bytes at a time.

The top of the file settles the layout, as for any table. A block that is not clean goes through
the careful code, and so does the whole file when something in it needs a view of all the rows.
"""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dgcycle._data._times import CLOCK_SIZE
from dgcycle._util._arguments import check_size
from dgcycle._util._support import Floats, Ints
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io._detect import detect_format
from dgcycle.io._instances import EdgeRows
from dgcycle.io._tables.decision import without_first_row
from dgcycle.io._tables.differences import may_be_differences
from dgcycle.io._tables.edge_lists import EdgeList, edge_list, find_header, stated_units
from dgcycle.io._tables.roles import ENDS
from dgcycle.io._text.bulk import LONGEST_CELL, Scan
from dgcycle.io._text.labels import Numbering
from dgcycle.io._text.numbers import in_one_unit, may_be_grouped, parse_numbers, split_cell
from dgcycle.io._text.source import Source
from dgcycle.io._text.table import split_text

_SMALLEST = 1 << 18  # bytes: below this, the careful code is quick enough
_HEAD = 1 << 15
_BLOCK = 1 << 19  # small enough for the arrays of one block to stay in cache
_FEWEST_ROWS, _MOST_COLUMNS = 100, 50  # so many short rows cannot be the top of a square matrix
_MARKED_ROW = re.compile(rb"(?m)^[ \t]*(?:#|%|//)[^\s#%].*\d")  # data or a comment?


class _NotPlain(Exception):
    """The file needs the careful reader."""


class _Block(NamedTuple):
    cells: NDArray[np.bytes_]  # source, target, source, target, ...
    values: Floats
    lines: Ints
    repeated_headers: Sequence[int] = ()


def read_in_blocks(source: Source) -> Instance | None:
    """The instance that the careful reader would give, or None to leave the file to it."""
    path = source.path
    if not path or not os.path.isfile(path) or os.path.getsize(path) < _SMALLEST:
        return None
    if source.by is not None:
        return None
    if source.encoding or source.decimal == "," or source.cutoff or source.sheet is not None:
        return None
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            layout = _layout(source, file.read(_HEAD))
            source.dimension()
            file.seek(0)
            # Buffers that grow: the memory of many small arrays would never be given back.
            ends, parts, numbers = bytearray(), bytearray(), bytearray()
            numbering, headers = Numbering(), list[int]()
            for block in _blocks(file, layout):
                ends += numbering.add(block.cells).astype(np.int32).tobytes()
                parts += block.values.astype(float).tobytes()
                numbers += block.lines.astype(np.uint32).tobytes()
                headers += block.repeated_headers
        distinct, places = numbering.distinct()
        cells = [cell.decode().replace("\ufeff", "").strip() for cell in distinct]
    except (_NotPlain, OSError, EOFError, UnicodeError, zlib.error):
        return None
    columns = layout.columns
    values: Floats = np.frombuffer(parts).reshape(-1, len(columns.measures))
    edges = places[np.frombuffer(ends, np.int32)].reshape(-1, 2)
    del ends, numbering
    is_guessed = "upper" in columns.roles and not layout.header and source.columns is None
    if is_guessed and not np.array_equal(values[:, 0], values[:, 1]):
        return None
    if layout.table.delimiter != "," and not source.decimal and may_be_grouped(values.ravel()):
        return None
    if source.signed and (np.abs(values) >= CLOCK_SIZE).any():
        return None
    lines = np.frombuffer(numbers, np.uint32)
    source.leave_out("the header again", headers)
    units, wanted = stated_units(columns, ())
    values = in_one_unit(source, values, units, lines.item, wanted)
    by_role = dict(zip(columns.measures, values.T, strict=True))
    return layout.instance(EdgeRows(edges, cells, by_role, lines))


def _layout(source: Source, data: bytes) -> EdgeList:
    data = data[: data.rfind(b"\n") + 1]
    if b"\0" in data or re.search(rb"\r(?!\n)", data) or _MARKED_ROW.search(data):
        raise _NotPlain
    sample = replace(source, origin=io.StringIO(data.decode()))
    sample.name = source.name
    try:
        if detect_format(sample) not in ("csv", "tsv", "edges"):
            raise _NotPlain
        table = without_first_row(split_text(source, sample.text))
        if may_be_differences(table):
            raise _NotPlain
        if len(table.rows) < _FEWEST_ROWS or len(table.rows[-1]) > _MOST_COLUMNS:
            raise _NotPlain
        if table.delimiter not in ",\t| " or not any(row[0] for row in table.rows if row):
            raise _NotPlain
        layout = edge_list(table := table.tidy(), find_header(table))
    except InputError:
        raise _NotPlain from None
    roles = layout.columns.roles
    if "unit" in roles or any(len(roles[end]) > 1 for end in ENDS):
        raise _NotPlain
    if layout.header and not layout.header.cells[0] and len(layout.columns.free) != 1:
        raise _NotPlain  # an empty corner may be that of a matrix between two groups
    return layout


def _blocks(file: Any, layout: EdgeList) -> Iterator[_Block]:
    line, rows = layout.table.lines[layout.start], 0
    for _ in range(line - 1):
        file.readline()
    while data := file.read(_BLOCK) + file.readline():
        data = data.removeprefix(codecs.BOM_UTF8)
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n")
        if b"\r" in data or b"\0" in data or b"\x1a" in data:
            raise _NotPlain
        clean = _clean_block(data, line, layout)
        block = clean or _careful_block(data, line, layout)
        if block.cells.itemsize > LONGEST_CELL:
            raise _NotPlain
        line += len(block.lines) if clean else data.count(b"\n")
        rows += len(block.lines)
        check_size(0, rows, 1)
        yield block


def _clean_block(data: bytes, line: int, layout: EdgeList) -> _Block | None:
    columns, delimiter = layout.columns, layout.table.delimiter
    if b"#" in data or b"%" in data or (b"/" in data and b"//" in data):
        return None
    if not data.isascii():
        text = data.decode()  # a file in a code page is left to the careful reader
        if delimiter == " " and re.search(r"[^\S \t\n]", text):
            return None
    ends, measures = [columns.roles[end][0] for end in ENDS], list(columns.measures.values())
    size = len(layout.table.rows[layout.start])
    if not max(ends + measures) < size <= len(columns.names):
        return None
    try:
        scan = Scan(data, delimiter, size)
        cells, values = scan.cells(ends), np.column_stack(list(map(scan.numbers, measures)))
    except ValueError:
        return None
    if not cells.view(np.uint8)[:: cells.itemsize].all():  # a blank row, or an empty label
        return None
    return _Block(cells, values, np.arange(line, line + scan.rows))


def _careful_block(data: bytes, line: int, layout: EdgeList) -> _Block:
    source, head, columns = layout.columns.source, layout.table, layout.columns
    if _MARKED_ROW.search(data):
        raise _NotPlain
    try:
        text = data.decode().replace("\ufeff", "")
        table = split_text(source, text, delimiter=head.delimiter, first_line=line)
    except InputError:  # a quoted cell may go on in the next block
        raise _NotPlain from None
    head.comments.update(table.comments)
    body, measures = layout.data_rows(table), list(columns.measures.values())
    texts = [row[at] for row in body.rows for at in measures]
    # A decimal mark and a unit must suit the whole file.
    if any("," in cell or (not cell[-1:].isdigit() and split_cell(cell)[1]) for cell in texts):
        raise _NotPlain
    values = parse_numbers(texts, source, lambda at: body.lines[at // len(measures)])
    ends = [row[columns.roles[end][0]].encode() for row in body.rows for end in ENDS]
    return _Block(
        np.array(ends, dtype=bytes),
        values.reshape(-1, len(measures)),
        np.array(body.lines, dtype=np.intp),
        layout.repeats(table),
    )
