"""STAR files through gemmi: their loops as rows that know their line."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from dgcycle._util._support import require
from dgcycle.io._formats.structures import not_valid
from dgcycle.io._text.source import Source
from dgcycle.molecules._records import Atoms, Place, PlacedError, Row, distance_limits

NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(r"""(?ms)^;.*?^;|\#[^\n]*|(['"])[^\n]*?\1(?=\s|\Z)|\S+""")
_USED = re.compile(r"aria_(?:\w+_)?(?:used?|active|enabled?)(?:_\w+)?")
_NOT_USED = re.compile(r"(?i)reject|unused|not[ _-]?used|inactive")
_REMARKS = ("restraint_origin", "details", "ccpn_comment", "comment")
_TERSE = 3  # words
_TYPICAL_NOE = 3.0  # Å: a log-normal restraint of this length has its stated weight


class Record(NamedTuple):
    """A row of a loop, or the single values of a frame. Tags are in lower case."""

    values: dict[str, str]
    place: Place

    def text(self, *tags: str) -> str:
        """The first that has a value. One that is missing is empty."""
        return next(filter(None, map(self.values.get, tags)), "")

    def needed(self, tag: str) -> str:
        if not self.text(tag):
            raise PlacedError.at(self.place, f"{tag} is missing")
        return self.text(tag)

    def number(self, *tags: str) -> float | None:
        if not (text := self.text(*tags)):
            return None
        if not NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            tag = next(tag for tag in tags if self.text(tag))
            raise PlacedError.at(self.place, f"{tag} is {text!r}, which is not a number")
        return float(text)

    @property
    def is_turned_off(self) -> bool:
        """By a tag of ARIA's."""
        for tag, value in self.values.items():
            if tag.startswith("aria_") and (_NOT_USED.search(tag) or _USED.fullmatch(tag)):
                off = ("true", "yes", "1") if _NOT_USED.search(tag) else ("false", "no", "0")
                if value.lower() in off:
                    return True
        return False


class Loop(NamedTuple):
    category: str  # in lower case, as _nef_sequence
    size: int
    rows: Iterator[Record]


class Frame(NamedTuple):
    name: str
    category: str  # of its single values
    values: Record
    loops: list[Loop]

    def rows(self, category: str) -> list[Record]:
        return [row for loop in self.loops if loop.category == category for row in loop.rows]

    @property
    def is_rejected(self) -> bool:
        """Whether its tags say that its program did not use it."""
        values = self.values.values
        # A person's sentence may well say that unused peaks were removed.
        remarks = [v for tag, v in values.items() if tag in _REMARKS and len(v.split()) <= _TERSE]
        remarks += [value for tag, value in values.items() if tag.startswith("aria_")]
        return any(map(_NOT_USED.search, remarks)) or self.values.is_turned_off


def is_rejected_name(name: str) -> bool:
    return bool(_NOT_USED.search(name))


def blocks(source: Source, form: str) -> tuple[list[Any], str]:
    """Also returns the text that their line numbers refer to."""
    gemmi = require("gemmi", extra="nmr", purpose=f"a file in {form}")
    # gemmi takes only ASCII outside quotes, and people write µ and Å in their remarks.
    text = source.unix_text.replace("\u00a0", " ").encode("ascii", "backslashreplace").decode()
    text = re.sub(r"(?<=\s)\$(?=\S)", "", text)  # nor does it take a reference to a frame
    try:
        return list(gemmi.cif.read_string(text)), text
    except (RuntimeError, ValueError) as error:
        raise not_valid(source, form, error) from None


def frames(source: Source, form: str, looped: tuple[str, ...]) -> tuple[list[Frame], list[str]]:
    """Those of the first block, and the names of the other blocks.

    The categories that are `looped` would be missed if they stood as single values.
    """
    from_file, text = blocks(source, form)
    found = []
    for item in from_file[0] if from_file else ():
        if item.loop is not None:
            raise source.error(f"in {form}, every loop_ is inside a save_ frame", item.line_number)
        if item.frame is not None:
            found.append(_frame(item, source.name, text, looped))
    return found, [f"the block data_{block.name}" for block in from_file[1:]]


def _frame(saved: Any, file: str, text: str, looped: tuple[str, ...]) -> Frame:
    from gemmi.cif import as_string

    values, loops, category = {}, [], ""
    for item in saved.frame:
        if item.pair is not None:
            category, _, tag = item.pair[0].lower().partition(".")
            if category in looped:
                place = Place(file, item.line_number)
                raise PlacedError.at(place, "restraints and links must be in a loop_")
            values[tag] = as_string(item.pair[1]).strip()
        elif item.loop is not None and item.loop.length():
            name = item.loop.tags[0].lower().partition(".")[0]
            loops.append(Loop(name, item.loop.length(), _records(item, file, text)))
    return Frame(saved.frame.name, category, Record(values, Place(file, saved.line_number)), loops)


def _records(item: Any, file: str, text: str) -> Iterator[Record]:
    from gemmi.cif import as_string

    tags, values = [tag.lower().partition(".")[2] for tag in item.loop.tags], item.loop.values
    lines = _lines_of_rows(text, item.line_number, len(tags))
    for first in range(0, len(values), len(tags)):
        cells = (as_string(value).strip() for value in values[first : first + len(tags)])
        place = Place(file, next(lines, item.line_number))
        yield Record(dict(zip(tags, cells, strict=True)), place)


def _lines_of_rows(text: str, line: int, width: int) -> Iterator[int]:
    """gemmi knows only the line on which a loop begins."""
    rest = text.split("\n", line - 1)[-1]
    at = begins.start() if (begins := re.search("(?i)loop_", rest)) else 0
    tokens = (token for token in _TOKEN.finditer(rest, at) if token[0][0] != "#")
    for token in islice(tokens, 1 + width, None, width):
        line, at = line + rest.count("\n", at, token.start()), token.start()
        yield line


class Parameters(NamedTuple):
    """What a row of NEF or NMR-STAR may state of its potential."""

    lower: float | None
    upper: float | None
    target: float | None
    uncertainty: float | None

    def row(
        self, ends: tuple[Atoms, ...], place: Place, potential: str, weight: float, combination: str
    ) -> Row:
        if len(ends) == 4:
            return Row(ends, place, *self._arc(potential, place), weight, combination)
        if potential == "log-normal" and self.target:  # which counts an error as a share
            weight *= (_TYPICAL_NOE / self.target) ** 2
        return Row(ends, place, *self._distance(potential, place), weight, combination)

    def _distance(self, potential: str, place: Place) -> tuple[float, float]:
        lower, upper = self._limits(potential, place)
        if potential.startswith("upper-bound"):
            lower, upper = None, self._around_target(place)[1] if upper is None else upper
        elif potential.startswith("lower-bound"):
            lower, upper = self._around_target(place)[0] if lower is None else lower, None
        return distance_limits(lower or 0.0, math.inf if upper is None else upper, place)

    def _arc(self, potential: str, place: Place) -> tuple[float, float]:
        lower, upper = self._limits(potential, place)
        if lower is None or upper is None:
            raise PlacedError.at(place, "a dihedral restraint needs both of its limits")
        return lower, upper

    def _limits(self, potential: str, place: Place) -> tuple[float | None, float | None]:
        aimed = potential in ("parabolic", "log-normal") and self.target is not None
        if aimed or (self.lower is None and self.upper is None):
            return self._around_target(place)
        return self.lower, self.upper

    def _around_target(self, place: Place) -> tuple[float, float]:
        if self.target is None:
            raise PlacedError.at(place, "the restraint has no limit and no target value")
        margin = abs(self.uncertainty or 0.0)
        return self.target - margin, self.target + margin
