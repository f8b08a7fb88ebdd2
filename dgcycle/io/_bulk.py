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

from dgcycle._limits import check_size
from dgcycle._support import Floats
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io._edges import Layout, data_rows, edge_instance, row_limit
from dgcycle.io._formats import detect_format
from dgcycle.io._labels import labels_of
from dgcycle.io._layout import find_layout
from dgcycle.io._numbering import Numbering
from dgcycle.io._scan import LONGEST_CELL, Scan
from dgcycle.io._source import Source
from dgcycle.io._table import Table, split_text

_SMALLEST = 1 << 18  # bytes: below this, the careful code is quick enough
_HEAD = 1 << 15
_BLOCK = 1 << 19  # small enough for the arrays of one block to stay in cache


class _NotPlain(Exception):
    """The file needs the careful reader."""


class _Block(NamedTuple):
    cells: NDArray[np.bytes_]  # source, target, source, target, ...
    values: Floats
    lines: Sequence[int]


def read_bulk(source: Source) -> Instance | None:
    """The instance that the careful reader would give, or None to leave the file to it."""
    path = source.path
    if not path or not os.path.isfile(path) or os.path.getsize(path) < _SMALLEST:
        return None
    if source.encoding or source.decimal == "," or source.cutoff or source.sheet is not None:
        return None
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            head, layout = _head(source, file.read(_HEAD))
            source.dimension()
            file.seek(0)
            numbering, ends, parts, lines = Numbering(), [], [], []
            for block in _blocks(file, head, layout):
                ends.append(numbering.add(block.cells))
                parts.append(block.values)
                lines.append(block.lines)
        distinct, places = numbering.distinct()
        cells = [cell.decode().replace("\ufeff", "").strip() for cell in distinct]
    except (_NotPlain, OSError, EOFError, UnicodeError, zlib.error):
        return None
    values = np.concatenate(parts)
    edges = np.concatenate([places.take(part) for part in ends]).reshape(-1, 2)
    del parts, ends, numbering
    if "" in cells or any(cell[0] == "#" for cell in cells):
        return None
    if layout.only_if_exact and not np.array_equal(values[:, 0], values[:, 1]):
        return None

    def line_of(row: int) -> int:
        starts = np.cumsum([0, *map(len, lines)])
        block = int(np.searchsorted(starts, row, side="right")) - 1
        return lines[block][row - starts[block]]

    if layout.guess:
        source.warn(layout.guess)
    columns = dict(zip(layout.measures, values.T, strict=True))
    return edge_instance(source, edges, labels_of(cells), columns, line_of)


def _head(source: Source, data: bytes) -> tuple[Table, Layout]:
    data = data[: data.rfind(b"\n") + 1]
    if b"\0" in data or data.count(b"\r") != data.count(b"\r\n") or b"\r\r" in data:
        raise _NotPlain
    sample = replace(source, origin=io.StringIO(data.decode()))
    sample.name = source.name
    try:
        if detect_format(sample) not in ("csv", "tsv", "edges"):
            raise _NotPlain
        raw = split_text(sample, sample.text)
        # Many short rows cannot be the top of a square matrix.
        if len(raw.rows) < 100 or len(raw.rows[-1]) > 50 or raw.delimiter not in ",\t| ":
            raise _NotPlain
        layout = find_layout(raw)
    except InputError:
        raise _NotPlain from None
    if not isinstance(layout, Layout) or not any(row[0] for row in raw.rows if row):
        raise _NotPlain
    return replace(raw.tidy(), source=source), layout


def _blocks(file: Any, head: Table, layout: Layout) -> Iterator[_Block]:
    line = head.lines[layout.start]
    for _ in range(line - 1):
        file.readline()
    rows = 0
    while data := file.read(_BLOCK) + file.readline():
        data = data.removeprefix(codecs.BOM_UTF8)
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n")
        if b"\r" in data or b"\0" in data:
            raise _NotPlain
        clean = _clean_block(data, line, head, layout)
        block = clean or _careful_block(data, line, head, layout)
        if block.cells.itemsize > LONGEST_CELL:
            raise _NotPlain
        line += len(block.lines) if clean else data.count(b"\n")
        rows += len(block.lines)
        check_size(0, rows, 1)
        yield block


def _clean_block(data: bytes, line: int, head: Table, layout: Layout) -> _Block | None:
    if b"#" in data or b"%" in data or (b"/" in data and b"//" in data):
        return None
    if not data.isascii():
        text = data.decode()  # a file in a code page is left to the careful reader
        if head.delimiter == " " and re.search(r"[^\S \t\n]", text):
            return None
    size = len(head.rows[layout.start])
    if not max(layout.roles.values()) < size <= row_limit(head, layout):
        return None
    try:
        scan = Scan(data, head.delimiter, size)
        cells = scan.cells([layout.roles["source"], layout.roles["target"]])
        values = np.column_stack([scan.numbers(at) for at in layout.measures.values()])
    except ValueError:
        return None
    if not cells.view(np.uint8)[:: cells.itemsize].all():  # a blank row, or an empty label
        return None
    return _Block(cells, values, range(line, line + scan.rows))


def _careful_block(data: bytes, line: int, head: Table, layout: Layout) -> _Block:
    text = data.decode().replace("\ufeff", "")
    try:
        table = split_text(head.source, text, delimiter=head.delimiter, first_line=line)
    except InputError:  # a quoted cell may go on in the next block
        raise _NotPlain from None
    if "\x1a" in text:
        raise _NotPlain
    body = data_rows(table, layout, row_limit(head, layout))
    measures = list(layout.measures.values())
    if any("," in row[at] for row in body.rows for at in measures):  # whose decimal mark?
        raise _NotPlain
    ends = [layout.roles["source"], layout.roles["target"]]
    cells = np.array([row[at].encode() for row in body.rows for at in ends], dtype=bytes)
    return _Block(cells, body.numbers(measures), body.lines)
