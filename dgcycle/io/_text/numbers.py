"""Numbers and their units, as people and spreadsheets spell them."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from dgcycle._util._support import Floats, Ints
from dgcycle._util._wording import METRES
from dgcycle.io._text.labels import folded
from dgcycle.io._text.source import Source

NO_LENGTH = "-"  # the unit of a column of weights, which is never converted
_PREFIXES = {"": "", "kilo": "k", "centi": "c", "milli": "m", "micro": "μ", "nano": "n"}
_SPELLINGS = {
    **{f"{p}m": f"{word}meter {word}metre" for word, p in _PREFIXES.items()},
    **{"Å": "å ang angstrom ångström", "mi": "mile", "yd": "yard", "ft": "feet foot ' ′"},
    **{"in": 'inch inches " ″', "dm": "", "pm": "", "px": "pixel"},
    **{"s": "sec second", "ms": "", "μs": "us", "ns": "", "ps": ""},
}
_UNITS = {"um": "μm", "micron": "μm"} | {
    folded(name + "s" * (plural and len(name) > 3)): unit
    for unit, names in _SPELLINGS.items()
    for name in (unit, *names.split())
    for plural in (False, True)
}
_IN_NAME = re.compile(r"\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]$|[\s_./-]+(?:in[\s_]+)?([^\W\d_]+)$")
_IN_CELL = re.compile(r"""(.*[\d.])\s*([^\W\d_]+|['"′″])\.?""")
_FEET_AND_INCHES = re.compile(
    r"""(\d{1,9})\s*(?:['′’]|ft)[\s-]*(\d{1,2}(?:\.\d+)?)(?:[ -](\d\d?)/([1-9]\d?))?"""
    r"""\s*(?:["″”]|''|in)"""
)

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "null", "none", "-", "--", "–", "—", ".", "?"]
)
_AS_NAN = {spelled: "nan" for gap in MISSING for spelled in (gap, gap.upper(), gap.title())}
# Whole numbers this many times larger than the others suggest that 1.612 stands for 1612.
_GROUPED_RATIO = 10
_SPACERS = " \u00a0\u202f\u2009'’"
_GROUP_SPACE = re.compile(rf"(?<=\d)[{_SPACERS}](?=\d{{3}}(?!\d))")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]\d+$)")
_NUMBER = re.compile(r"(?ai)[+-]?(?:[.,]?\d[\d.,]*(?:e[+-]?\d+)?|inf|infinity)")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPELLING = {
    mark: re.compile(
        rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def unit_named(text: str) -> str:
    """The symbol of a unit, or nothing if this is none."""
    return _UNITS.get(folded(text), "")


def split_name(name: str) -> tuple[str, str]:
    """A column's name without its unit, and the unit. Brackets may hold an unknown one."""
    if found := _IN_NAME.search(name := folded(name)):
        unit = found[1] or found[2] or ""
        if found[2] is None or unit_named(unit) or unit == "a":
            return name[: found.start()], "Å" if unit == "a" else unit_named(unit) or unit
    is_unit = name == "m" or (len(name) > 1 and name != "px")  # px goes with py
    return name, unit_named(name) if is_unit else ""


def split_cell(cell: str) -> tuple[str, str]:
    """A cell without its unit, and the unit."""
    if found := _FEET_AND_INCHES.fullmatch(cell):
        inches = float(found[2]) + int(found[3] or 0) / int(found[4] or 1)
        return f"{int(found[1]) + inches / 12:.17e}", "ft"
    found = _IN_CELL.fullmatch(cell)
    # 1M and 2S are more likely labels.
    if found and (unit := unit_named(found[2])) and not re.search(r"^\d+[A-Z]$", cell):
        return found[1], unit
    return cell, ""


def in_one_unit(
    source: Source, values: Floats, units: Any, line_of: Callable[[int], Any], wanted: str = ""
) -> Floats:
    """Convert rows of values, whose `units` broadcast to their shape, if those differ."""
    units = np.asarray(units, dtype=str)
    found = [unit for unit in dict.fromkeys(units.ravel().tolist()) if unit not in ("", NO_LENGTH)]
    if len(found) < 2:
        source.unit = found[0] if found and any(np.atleast_2d(units)[:, 0]) else None
        return values
    units, listed = np.broadcast_to(units, values.shape), " and ".join(found[:5])
    if others := [unit for unit in found if unit not in METRES]:
        line = line_of(int((units == others[-1]).any(axis=1).argmax()))
        raise source.error(f"the values are in different units, {listed}: convert them", line)
    if (bare := (units == "") & (np.nan_to_num(values) != 0)).any():
        line = line_of(int(bare.any(axis=1).argmax()))
        raise source.error(f"a value has no unit, where others are in {listed}", line)
    source.unit = wanted if wanted in METRES else "m" if "m" in found else found[0]
    values = values.copy()
    for unit in found:
        values[units == unit] *= METRES[unit] / METRES[source.unit]
    others = [unit for unit in found if unit != source.unit]
    source.notes.append(f"converted {' and '.join(others)} to {source.unit}")
    source.warn(source.notes[-1])
    return values


class WideRow(Sequence[str]):
    """Some leading cells, and then those of a text with no quotes, cut out on demand.

    `starts` has the place of each cell in the text, and where one more would start.
    """

    def __init__(self, head: list[str], text: str, delimiter: str, starts: Ints) -> None:
        self._head, self._text, self._delimiter, self._starts = head, text, delimiter, starts

    @classmethod
    def of(cls, head: list[str], rest: str, delimiter: str, text: str, at: int) -> "WideRow":
        """`rest` is ASCII, begins with a delimiter, and stands in `text` from `at` on."""
        codes = np.frombuffer(rest.encode(), np.uint8)
        is_cut = codes <= ord(" ") if delimiter == " " else codes == ord(delimiter)
        cuts = np.flatnonzero(is_cut[:-1] & ~is_cut[1:] if delimiter == " " else is_cut)
        starts = np.append(cuts, len(rest.rstrip("\r\n"))) + (at + 1)
        return cls(head, text, delimiter, starts.astype(np.min_scalar_type(len(text) + 1)))

    def __len__(self) -> int:
        return len(self._head) + len(self._starts) - 1

    def __getitem__(self, at: Any) -> Any:
        places, skipped = range(len(self))[at], len(self._head)
        if isinstance(places, range):
            first = max(places.start - skipped, 0)
            starts = self._starts[first : max(places.stop - skipped, first) + 1]
            return WideRow(
                self._head[places.start : places.stop], self._text, self._delimiter, starts
            )
        if places < skipped:
            return self._head[places]
        return self._between(places - skipped, places - skipped + 1).strip()

    def __iter__(self) -> Iterator[str]:
        return chain(self._head, chain.from_iterable(self._rest()))

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and [*self] == [*other]

    def floats(self) -> Floats:
        """By NumPy's parser, which raises ValueError for any cell that is no plain number."""
        line = self._delimiter.join(self._head + [self._between(0, -1)] * (len(self._starts) > 1))
        parting = self._delimiter.strip(" ") or None
        return np.loadtxt([line or "?"], delimiter=parting, comments=None).reshape(len(self))

    def _between(self, first: int, last: int) -> str:
        return self._text[self._starts[first] : self._starts[last] - 1]

    def _rest(self) -> Iterator[Iterable[str]]:
        if len(self._starts) > 1:
            yield map(str.strip, self._between(0, -1).split(self._delimiter.strip(" ") or None))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_plain(cell)))


def is_measure(cell: str) -> bool:
    """A number, with or without a unit."""
    return is_number(cell) or is_number(split_cell(cell)[0])


def is_value(cell: str) -> bool:
    return is_missing(cell) or is_measure(cell)


def magnitude(cell: str) -> float:
    """Roughly the size of a number, before its file's decimal mark is known. A gap has none."""
    try:
        return 0.0 if is_missing(cell) else abs(float(split_cell(cell)[0].replace(",", ".")))
    except ValueError:  # digits in groups, or a slip that is reported later
        return 0.0 if is_number(cell) and not re.search("[1-9]", re.split("[dD]", cell)[0]) else 1.5


def is_fraction(cell: str) -> bool:
    """Whether this is a number that is not whole, and so hardly a label."""
    return is_number(cell) and cell.count(".") < 2 and not magnitude(cell).is_integer()


def may_be_grouped(values: Floats) -> bool:
    """Whether these could be whole numbers whose points mark thousands, as 1.612 beside 943."""
    for part in (values[:1000], values):  # the first few nearly always settle it
        part = part[np.isfinite(part) & (part != 0)]
        if ((part < 1) | (part >= 1000) | (part.round(3) != part)).any():
            return False
    whole = part % 1 == 0
    return 0 < whole.sum() < len(part) and part[whole].max() > _GROUPED_RATIO * np.median(
        part[~whole]
    )


def plain_numbers(rows: Iterable[Sequence[str]], source: Source, delimiter: str) -> Floats | None:
    """All the cells, quickly, if they are gaps or numbers that leave no doubt to float()."""
    if source.decimal == "," or (source.decimal is None and delimiter == ";"):
        return None
    parts = []
    for row in rows:
        try:
            parts.append(row.floats() if isinstance(row, WideRow) else _floats(row))
        except ValueError:
            try:
                parts.append(_floats([*map(_AS_NAN.get, cells := list(row), cells)]))
            except ValueError:
                return None
    numbers = np.concatenate(parts)
    return None if delimiter != "," and not source.decimal and may_be_grouped(numbers) else numbers


def parse_numbers(
    cells: Sequence[str], source: Source, line_of: Callable[[int], int], *, delimiter: str = ","
) -> Floats:
    """All the numbers of one file, which share a decimal mark. Missing ones become NaN."""
    if (numbers := plain_numbers([cells], source, delimiter)) is not None:
        return numbers
    spelled = {cell: _plain(cell) for cell in dict.fromkeys(cells) if not is_missing(cell)}

    def refuse(cell: str, cause: str) -> Exception:
        return source.error(f"{cell[:40]!r} {cause}", line_of(cells.index(cell)))

    for cell, plain in spelled.items():
        if not _NUMBER.fullmatch(plain):
            raise refuse(cell, "is not a number")
    mark = source.decimal or _decimal_mark(source, spelled, delimiter, refuse)
    group, values = ",."[mark == ","], {}
    for cell, plain in spelled.items():
        if plain[-1] not in "fFyY" and not _SPELLING[mark].fullmatch(plain):
            raise refuse(cell, f"is not a number in a file whose decimal mark is {mark!r}")
        values[cell] = float(plain.replace(group, "").replace(mark, "."))
    return np.array([values.get(cell, np.nan) for cell in cells], dtype=float)


def _floats(cells: Sequence[str]) -> Floats:
    if "_" in "".join(cells):
        raise ValueError("only Python takes 1_000 for a number")
    return np.fromiter(map(float, cells), float, len(cells))


def _plain(cell: str) -> str:
    cell = cell.removeprefix("'").replace("−", "-").replace("∞", "inf")
    return _FORTRAN_EXPONENT.sub("e", _GROUP_SPACE.sub("", cell))


def _decimal_mark(
    source: Source,
    spelled: dict[str, str],
    delimiter: str,
    refuse: Callable[[str, str], Exception],
) -> str:
    """Tell a decimal mark from a thousands separator, or refuse to guess."""
    doubtful: dict[str, str] = {}
    proven = None
    for cell, plain in spelled.items():
        if _EITHER.fullmatch(plain):
            doubtful.setdefault(plain[-4], cell)
        elif proven is None and ("," in plain or "." in plain):
            proven = next((mark for mark in ".," if _SPELLING[mark].fullmatch(plain)), None)
    if proven:
        # 1,234 among numbers such as 5.6 is a thousand only if the large ones are all grouped.
        other = doubtful.get(",."[proven == ","])
        grouped = any("," in plain and "." in plain for plain in spelled.values())
        if other is None or grouped or delimiter == ",":
            return proven
    elif "," in doubtful:
        other = doubtful[","]
        if delimiter == ";" and "." not in doubtful:
            return ","
    else:
        sizes = np.array([magnitude(plain) for plain in spelled.values()])
        is_suspect = delimiter == ";" or (delimiter != "," and may_be_grouped(sizes))
        other = doubtful.get(".") if is_suspect else None
        # 817 beside 3.313 is how much of Europe writes 817 and 3313.
        whole = [float(plain) for plain in spelled.values() if plain.isdecimal()]
        if other is None or not 0 < max(whole, default=0) < 1000:
            return "."
    raise refuse(
        other,
        "may have a decimal mark or a thousands separator: name the decimal mark with "
        f"{source.option('decimal', '.')} or {source.option('decimal', ',')}",
    )
