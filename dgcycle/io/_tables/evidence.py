"""What the shape of a table shows, and the weighing of that evidence."""

from collections.abc import Callable
from enum import IntEnum
from itertools import combinations
from typing import NamedTuple, TypeAlias

from dgcycle.instance import Instance
from dgcycle.io._text.numbers import is_measure, is_missing, is_value, magnitude
from dgcycle.io._text.table import width

Rows: TypeAlias = list[list[str]]

CORNER = 20  # rows and columns from which a matrix of any size is judged
_ROUNDING = 1e-4  # of the largest cell: a diagonal within this is then checked more closely
_SELF = frozenset(["x", "X", "×", "*", "\\", "/", "inf", "Inf"])  # marks on a diagonal


class Evidence(IntEnum):
    FAULTY = 0  # it does not fit, and is kept only to say why
    SHAPE = 1  # the rows have the right lengths
    HINT = 2  # a zero diagonal, a triangle, or a header of single letters
    HEADER = 3  # the columns have known names
    SYMMETRY = 4  # a zero diagonal, and too many mirrored cells for chance
    LABELS = 5  # the same labels above and beside the numbers
    SIGNATURE = 6  # a declared size that the rows bear out


class Interpretation(NamedTuple):
    evidence: Evidence
    format: str  # the option that asks for it
    read: Callable[[], Instance]


def refusal(evidence: Evidence, format: str, error: Exception) -> Interpretation:
    """An interpretation that, if it is the best, ends in this error."""

    def refuse() -> Instance:
        raise error

    return Interpretation(evidence, format, refuse)


def unmarked(cell: str) -> str:
    return "" if cell in _SELF else cell


def mostly_values(rows: Rows) -> bool:
    """One mistyped cell must lead to an error about that cell, not to another layout."""
    cells = [unmarked(cell) for row in rows[:CORNER] for cell in row[:CORNER]]
    wrong = sum(not is_value(cell) for cell in cells)
    return any(map(is_measure, cells)) and wrong <= (len(cells) > 5) + len(cells) // 50


def is_empty(diagonal: list[str], rows: Rows) -> bool:
    """A tiny number is a rounding error only beside large ones: the unit may be tiny too."""
    sizes = (magnitude(unmarked(cell)) for row in rows[:CORNER] for cell in row[:CORNER])
    limit = _ROUNDING * max(sizes, default=0)
    return all(
        is_value(cell) and magnitude(cell) <= (limit if "e-" in cell.lower() else 0)
        for cell in map(unmarked, diagonal)
    )


def is_mirrored(grid: Rows) -> bool:
    """Whether no two cells that face each other differ. Zeros may pad a triangle."""
    pairs = combinations(range(min(CORNER, len(grid), *map(len, grid))), 2)
    return all(len({magnitude(grid[i][j]), magnitude(grid[j][i])} - {0}) < 2 for i, j in pairs)


def staircase(rows: Rows, size: int) -> Rows | None:
    """A triangle whose rows grow or shrink by one cell, filled up with gaps."""
    lengths = list(map(len, rows))
    steps = list(range(min(lengths), max(lengths) + 1))
    if len(rows) < 2 or steps[0] > 1 or steps[-1] > size:
        return None
    if lengths == steps:
        return [[*row, *[""] * (size - len(row))] for row in rows]
    return [[""] * (size - len(row)) + [*row] for row in rows] if lengths == steps[::-1] else None


def square(rows: Rows) -> Rows | None:
    """Lay rows out as a square with nothing on its diagonal, if they make one."""
    size = len(rows)
    if not mostly_values(rows):
        return None
    rows = staircase(rows, size) or rows
    longest, blank = max(size, *map(width, rows)), [[""] * (size + 1)]
    if not size <= longest <= min(size + 1, *map(len, rows)):
        return None
    rows = [row if len(row) == longest else row[:longest] for row in rows]
    is_hollow = is_empty([row[at] for at, row in enumerate(rows)], rows)
    if longest == size and is_hollow:
        return rows if size > 1 else None
    is_upper = all(is_missing(cell) for at, row in enumerate(rows) for cell in row[:at])
    if longest > size:  # an upper triangle without its last row
        return rows + blank if is_upper and is_hollow else None
    # Otherwise the diagonal holds distances, so it lies beside the true one.
    if is_measure(rows[0][0]) and not magnitude(rows[0][0]):
        return None
    if all(is_missing(cell) for at, row in enumerate(rows) for cell in row[at + 1 :]):
        return blank + [[*row, ""] for row in rows]
    return [["", *row] for row in rows] + blank if is_upper else None
