"""What the names, the cells and the shape of a table show, and the weighing of that evidence."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from itertools import combinations, product
from typing import NamedTuple, TypeAlias

from dgcycle._util._wording import METRES
from dgcycle.instance import Instance
from dgcycle.io._text.numbers import (
    is_fraction,
    is_measure,
    is_missing,
    is_value,
    magnitude,
    split_cell,
    split_name,
)
from dgcycle.io._text.table import width

_END_NAMES = (
    "source/target source/destination source/dest src/dst src/dest src/tgt from/to "
    "origin/destination origin/dest start/end tx/rx sender/receiver transmitter/receiver "
    "initiator/responder anchor/tag tail/head first/second row/col row/column "
    "i/j u/v a/b/c 1/2/3/0 0/1/2"  # where a third is there too, the first two are no pair
)
_NOUNS = re.compile(
    "^(?:{0})+(?=.)|(?<=.)(?:{0})+$".format(
        "node|vertex|point|atom|sensor|station|site|city|item|object|device|label|name|index|idx|id"
    )
)
_LENGTH = "distances?|dist|d|dij|ranges?|length|len"
_MEASURES = {
    "distance": rf"(slope|slant)?({_LENGTH})|measurement|measured(distance|range)?|separation",
    "lower": rf"lower(bound|limit)?|lb|lo|low|cl|({_LENGTH})?min(imum)?|min({_LENGTH})",
    "upper": rf"upper(bound|limit)?|ub|hi|high|cu|({_LENGTH})?max(imum)?|max({_LENGTH})",
    "weight": "weights?|w|wt",
    "sigma": rf"({_LENGTH})?(sigmas?|σ|sd|std|stdd?ev|standarddeviation|stderr|uncertainty)",
    "unit": rf"({_LENGTH})?units?",
    "average": rf"({_LENGTH})?(mean|median|avg|average)({_LENGTH})?",
}
_TIME_NAME = re.compile(
    r"t|ts|time\w*|\w*(?:time|stamp)|date\w*|epoch|elapsed\w*|clock|ticks?|millis|sec(?:ond)?s"
)
_COORDINATE = re.compile(r"[xyz]|lat(?:itude)?|lon(?:g|gitude)?|lng|(?:east|north)ing")
_BOOKKEEPING = re.compile(r"|unnamed\d+|(?:edge|object)?id|index|key|seq\w*|no|n|count|rssi|snr")
_ANGLE = re.compile(
    r"(?<![a-z])(?:angle|bearing|azimuth|heading|zenith)|°|(?<![a-z])(?:azi?|aoa|brg|direction|"
    r"deg(?:rees?)?|gon|rad|theta|yaw)s?(?![a-z\d])|^(?:hz|[hvz]a)$"
)
_SHORT_HEIGHTS = "hi", "ih", "ht", "th", "hr", "sh", "rod"  # of the instrument, then the target
_MOUNTED = "inst(?:rument)?|target|prism|reflector|rod|pole|from|to"
_HEIGHT_ABOVE_MARK = re.compile(rf"(?:{_MOUNTED})h(?:eigh)?t|h(?:eight(?:of)?)?(?:{_MOUNTED})")
_TOTAL = re.compile(r"(?i)(?:(?:grand |sub)?total[es]?|sum(?:me)?|gesamt|mean|average):?")
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M|Z|[+-]\d\d:?\d\d)?"
_DATE = r"(?:\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})"
_TIME = re.compile(rf"{_DATE}(?:[T ]{_CLOCK})?|{_CLOCK}")
_EPOCH = re.compile(r"1[3-9]\d{8}(?:\d{3}){0,3}(?:\.\d+)?")  # Unix time, from 2011 to 2033

Rows: TypeAlias = list[list[str]]

CORNER = 20  # rows and columns from which a matrix of any size is judged
_ROUNDING = 1e-4  # of the largest cell: a diagonal within this is then checked more closely
_SELF = frozenset(["x", "X", "×", "*", "\\", "/", "inf", "Inf"])  # marks on a diagonal


def key_of(name: str) -> str:
    return re.sub(r"[\W_]", "", split_name(name)[0])


def measure_named(name: str) -> str | None:
    """A role, or "average" for a name that is a distance only where there is no better one."""
    key, unit = key_of(name), split_name(name)[1]
    role = next((role for role, names in _MEASURES.items() if re.fullmatch(names, key)), None)
    return role or ("average" if unit in METRES and split_name(key)[1] == unit else None)


def end_pairs(names: Sequence[str]) -> Iterator[tuple[int, int, str, bool]]:
    """Columns named as two ends, the word that marks the first, and whether the names are usual.

    Usual ones such as from and to come first, and then any such as res1 and res2.
    """
    places: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        if not (key := re.sub(r"[\W_]", "", name.casefold())).isdigit():
            places.setdefault(_NOUNS.sub("", key), []).append(at)
    for usual, marks in product((True, False), _END_NAMES.split()):
        first, second, *third = marks.split("/")
        forms = ["{}"] if usual else _forms(places, first)
        for form in forms:
            ones, others = (places.get(form.format(mark), []) for mark in (first, second))
            if not any(form.format(mark) in places for mark in third):
                same = len(ones) == len(others)
                for pair in zip(ones, others, strict=True) if same else product(ones, others):
                    yield *pair, first, usual


def _forms(keys: Iterable[str], mark: str) -> Iterator[str]:
    """The keys that start or end with a mark, with {} in its place."""
    for key in keys:
        for stem, form in ((key.removesuffix(mark), "%s{}"), (key.removeprefix(mark), "{}%s")):
            if stem != key and stem.isalpha() and not (measure_named(stem) or is_coordinate(stem)):
                yield form % stem


def holds_times(name: str, cells: Sequence[str]) -> bool:
    cells = [cell for cell in cells if cell]
    if is_named_as_time(name) and all(cell[0].isdigit() for cell in cells):
        return True
    is_log = all(map(_EPOCH.fullmatch, cells)) and sorted(cells) == cells
    return bool(cells) and (is_log or all(map(_TIME.fullmatch, cells)))


def is_named_as_time(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(key_of(name)))


def is_named_as_point(name: str) -> bool:
    return not _NOUNS.sub("", f"_{key_of(name)}").strip("_") and bool(name)


def is_total(label: object) -> bool:
    return isinstance(label, str) and bool(_TOTAL.fullmatch(label))


def is_coordinate(name: str) -> bool:
    return bool(_COORDINATE.fullmatch(key_of(name)))


def is_angle(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{2})", " ", name).casefold()
    return bool(_ANGLE.search(words)) and not re.search("dist|range|length|separation", words)


def heights_above_marks(names: Sequence[str]) -> list[int]:
    """The columns of a surveyor's instrument and target. HI is a bound, unless it follows SD."""
    keys = list(map(key_of, names))
    short = [at for at, key in enumerate(keys) if key in _SHORT_HEIGHTS]
    own = [at for at in short if keys[at] in _SHORT_HEIGHTS[:2]]
    is_survey = own and (own != short or "sd" in keys[: own[0]])
    short = short if is_survey and "lower" not in map(measure_named, names) else []
    return sorted(short + [at for at, key in enumerate(keys) if _HEIGHT_ABOVE_MARK.fullmatch(key)])


def is_bookkeeping(name: str) -> bool:
    """Whether a column is known to hold neither an end of an edge nor its length."""
    return bool(_BOOKKEEPING.fullmatch(key_of(name))) or is_angle(name)


def could_be_labels(name: str, cells: Sequence[str]) -> bool:
    return any(cells) and not holds_times(name, cells) and not holds_fractions(cells)


def holds_fractions(cells: Sequence[str]) -> bool:
    """Among words, 1.10 is one more label."""
    is_measured = any(map(is_fraction, cells)) or any(split_cell(cell)[1] == "ft" for cell in cells)
    return is_measured and 2 * sum(map(is_value, cells)) > len(cells)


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
