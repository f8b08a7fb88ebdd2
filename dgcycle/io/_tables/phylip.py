"""PHYLIP distance matrices: a count, then a name and its distances, on as many lines as needed."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np

from dgcycle._data._matrices import Entries
from dgcycle.errors import EdgeError
from dgcycle.instance import Instance
from dgcycle.io._instances import matrix_instance
from dgcycle.io._tables.evidence import Evidence, Interpretation, refusal
from dgcycle.io._text.labels import labels_of
from dgcycle.io._text.numbers import is_number, is_value, magnitude
from dgcycle.io._text.table import Table, is_counter

_NAME_WIDTH = 10  # in the strict format, where a name may touch its first distance
_LIKE_A_ROW = re.compile(r"[,;|].*[,;|]|(?:^|\s)[-.\d]+\s+[-.\d]+$")  # and so not like a name
_ROUNDING = 1e-6  # on the diagonal; PHYLIP itself prints six decimals
# The columns that row i of n holds.
_SHAPES: dict[str, Callable[[int, int], range]] = {
    "square": lambda i, n: range(n),
    "lower triangle with its diagonal": lambda i, n: range(i + 1),
    "upper triangle with its diagonal": lambda i, n: range(i, n),
    "lower triangle": lambda i, n: range(i),
    "upper triangle": lambda i, n: range(i + 1, n),
}
# Where the name ends in a row's first line, given how many distances the row has.
_NAMINGS: tuple[Callable[[str, int], int], ...] = (
    lambda line, size: re.match(r"\s*\S*", line).end(),  # type: ignore[union-attr]
    lambda line, size: len(line.rsplit(maxsplit=size)[0]),
    lambda line, size: _NAME_WIDTH,
    lambda line, size: re.match(r".*?(?=\s+-?\d*\.\d|$)", line).end(),  # type: ignore[union-attr]
)

_Record = tuple[int, str, list[str]]  # line, name and distances


def as_phylip(table: Table) -> Iterator[Interpretation]:
    source, first = table.source, table.rows[0]
    if (
        not table.delimiter
        or sum(map(bool, first)) > 1
        or len(table.rows) + len(table.comments) < 3
    ):
        return
    lines = [pair for pair in enumerate(source.unix_text.split("\n"), 1) if pair[1].strip()]
    lines = [(at, line) for at, line in lines if at >= table.lines[0]]
    if len(lines) < 3 or not re.fullmatch(r"\s*0*[1-9][0-9]{0,8}\s*", lines[0][1]):
        return
    # A name may start with # or %, which is then no comment.
    rows = [(at, line) for at, line in lines[1:] if not re.match(r"\s*(#|%|//)(?!\w)", line)]
    n, faults = int(lines[0][1]), []
    for shape, naming in product(_SHAPES, _NAMINGS):
        try:
            records = _records(rows, n, _SHAPES[shape], naming)
        except EdgeError as error:
            faults.append(error)
            continue
        # Numbers in place of names could be the first column of a bare triangle.
        names = [name for _, name, _ in records]
        is_sure = 0 in _SHAPES[shape](0, n) or is_counter(names) or not all(map(is_value, names))
        read = partial(_read, table, records, shape)
        yield Interpretation(Evidence.SIGNATURE if is_sure else Evidence.HINT, "phylip", read)
        return
    if source.format == "phylip" or not is_value(re.split(r"[\s,;|]", lines[1][1].strip())[0]):
        fault = max(faults, key=lambda error: error.row)
        cause = f"not a PHYLIP matrix of {n:,} points: {fault.cause}"
        yield refusal(Evidence.FAULTY, "phylip", source.error(cause, fault.row))


def read_phylip(table: Table) -> Instance:
    for found in as_phylip(table.tidy()):
        return found.read()
    raise table.source.error("a PHYLIP matrix has its number of points alone on the first line")


def _records(
    lines: list[tuple[int, str]],
    n: int,
    shape: Callable[[int, int], range],
    naming: Callable[[str, int], int],
) -> list[_Record]:
    """A layout that does not fit raises EdgeError, with the line at which it fails."""
    records: dict[str, _Record] = {}
    rest = iter(lines)
    for number, line in rest:
        if len(records) == n:
            raise EdgeError(number, "more rows follow, as if of a second matrix")
        row, columns = len(records), shape(len(records), n)
        end = naming(line, len(columns))
        name, cells = line[:end].strip().strip('"'), line[end:].split()
        while len(cells) < len(columns) and (more := next(rest, None)):
            if not is_number((words := more[1].split() or [""])[0]):
                break
            cells += words
        if len(cells) != len(columns) or not all(map(is_value, cells[:_NAME_WIDTH])):
            raise EdgeError(number, f"the row does not have {len(columns)} distances")
        if row in columns and magnitude(cells[row - columns[0]]) > _ROUNDING:
            raise EdgeError(number, "the row has no zero on the diagonal")
        if not name or name in records or _LIKE_A_ROW.search(name):
            raise EdgeError(number, f"the name {name[:40]!r} is empty, repeated or not a name")
        records[name] = number, name, cells
    if len(records) < n:
        raise EdgeError(
            lines[-1][0] if lines else 1, f"the file is cut off after {len(records):,} of them"
        )
    return list(records.values())


def _read(table: Table, records: list[_Record], shape: str) -> Instance:
    source = table.source
    n, (lines, names, cells) = len(records), zip(*records, strict=True)
    source.check_labels(names, lines.__getitem__)
    spans = [_SHAPES[shape](row, n) for row in range(n)]
    padded = [
        [""] * span.start + row + [""] * (n - span.stop)
        for span, row in zip(spans, cells, strict=True)
    ]
    table.comments = {at: text for at, text in table.comments.items() if at not in lines}
    table.note_rows_above(table.lines[0])
    grid = Table(source, padded, list(lines), " ").numbers(None)
    if (gaps := grid == -1).any():  # dnadist's mark for a distance that it could not compute
        source.notes.append("-1 is a gap")
    rows, columns = np.nonzero((grid < np.inf) & ~gaps)
    entries = Entries(rows, columns, grid[rows, columns], labels_of(names))
    return matrix_instance(source, entries, np.array(lines)[rows], f"PHYLIP {shape}")
