"""The columns of a table of points that are no plain coordinates: angles, and sigmas."""

import re
from collections.abc import Sequence

import numpy as np

from dgcycle._util._support import Floats
from dgcycle._util._wording import METRES
from dgcycle.io._tables.vocabulary import key_of
from dgcycle.io._text.numbers import is_missing, is_number, parse_numbers
from dgcycle.io._text.table import TOP_ROWS, Table, split_text
from dgcycle.io._text.units import split_name

_NAMES = {
    "latitude": re.compile(r"(?i)latitud|(?<![a-z])(?:gps)?lat(?:dd|deg)?(?![a-z])"),
    "longitude": re.compile(r"(?i)longitud|(?<![a-z])(?:gps)?(?:long?|lng)(?:dd|deg)?(?![a-z])"),
}
_NOT_DEGREES = re.compile(
    r"(?i)(?<![a-z])(?:rad(?:ians?)?|gon|grad|e7|[dD]+m+(?:s+)?\.m+)(?![a-z])"
)
_WESTWARD = re.compile(r"(?i)[(\[°_ ](?:w|s|west|south)[)\]]?$")
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW]?) *([-+−]?){_PART} *(?:[°º:d ] *(?:{_PART} *(?:['′’:m ] *"
    rf"(?:{_PART} *(?:[\"″”s]|'')?)?)?)?)? *([NSEW]?)"
)
_HEMISPHERES = {"latitude": "NS", "longitude": "EW"}


_SIGMA = "sigma|σ|sd|std|stdd?ev"
_AXES = (
    "x1?|e|east(?:ing)?|lon(?:g|gitude)?",
    "y|x2|n|north(?:ing)?|lat(?:itude)?",
    "z|x3|u|up|h|height|alt(?:itude)?",
)


def angle_named(name: str) -> str | None:
    found = [axis for axis, pattern in _NAMES.items() if pattern.search(name)]
    return found[0] if len(found) == 1 else None


def is_angle(cell: str) -> bool:
    return bool(_ANGLE.fullmatch(cell))


def with_whole_angles(table: Table) -> Table:
    """Spaces between degrees, minutes and seconds can pass for the delimiter. The header knows."""
    for row in table.rows[:TOP_ROWS] if table.delimiter == " " else ():
        for delimiter in ",;":
            if {*map(angle_named, " ".join(row).split(delimiter))} >= _NAMES.keys():
                return split_text(table.source, table.source.text, delimiter=delimiter).tidy()
    return table


def degrees_in(body: Table, at: int, name: str) -> Floats:
    source, axis, cells = body.source, angle_named(name), body.column(at)
    assert axis is not None
    if _NOT_DEGREES.search(name) or _WESTWARD.search(name):
        raise source.error(
            f"the column {name!r} must hold degrees, positive to the north and east: convert it"
        )
    spelt = [not is_number(cell) and not is_missing(cell) and is_angle(cell) for cell in cells]
    plain = ["" if is_spelt else cell for cell, is_spelt in zip(cells, spelt, strict=True)]
    # No angle has thousands, so a comma in one is a decimal mark.
    plain = [f"{cell.replace(',', '.')}e0" if _is_bare(cell) else cell for cell in plain]
    degrees = parse_numbers(_in_own_marks(plain, body), source, body.lines.__getitem__)
    for row in np.flatnonzero(spelt):
        if np.isnan(angle := _spelt_out(cells[row], _HEMISPHERES[axis])):
            raise source.error(f"{cells[row]!r} is not a {axis}", body.lines[row])
        degrees[row] = angle
    return degrees


def _is_bare(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?\d+[.,]\d+", cell))


def _in_own_marks(cells: Sequence[str], body: Table) -> list[str]:
    return [cell.replace(".", body.source.decimal or ".") for cell in cells]


def _spelt_out(cell: str, hemispheres: str) -> float:
    found = _ANGLE.fullmatch(cell)
    assert found is not None
    before, sign, *parts, after = found.groups()
    letter, numbers = before + after, [float(part.replace(",", ".")) for part in parts if part]
    is_valid = letter in ("", *hemispheres) and not (letter and sign)
    if not is_valid or max(numbers[1:], default=0) >= 60 or any(n % 1 for n in numbers[:-1]):
        return np.nan
    size = sum(number / 60**place for place, number in enumerate(numbers))
    return -size if letter == hemispheres[1] or sign in ("-", "−") else size


def sigma_columns(names: Sequence[str], dim: int) -> list[int | None]:
    """Each coordinate's own column, or else the one for all."""

    def named(pattern: str) -> list[int]:
        return [at for at, name in enumerate(names) if re.fullmatch(pattern, key_of(name))]

    axes = _AXES[:dim] if dim <= len(_AXES) else [f"x{axis + 1}" for axis in range(dim)]
    own = [named(f"(?:s|{_SIGMA})(?:{axis})|(?:{axis})(?:{_SIGMA})") for axis in axes]
    return [found[0] if len(found := some or named(_SIGMA)) == 1 else None for some in own]


def read_sigmas(body: Table, names: Sequence[str], dim: int, unit: str | None) -> Floats | str:
    """In `unit`; or why there are none, which matters only if they are asked for."""
    columns = sigma_columns(names, dim)
    if all(at is None for at in columns):
        return ""
    sigmas = np.zeros((len(body.rows), dim))
    for axis, at in enumerate(columns):
        if at is None:
            continue
        own, cells = split_name(names[at])[1], body.column(at)
        if own and own != unit and not (own in METRES and unit in METRES):
            return f"{names[at]!r} is in {own}, and the coordinates are not known to be"
        for cell, line in zip(cells, body.lines, strict=True):
            if not (is_number(cell) or is_missing(cell)):
                return f"{cell!r}, in {body.source.row_word} {line}, is not a number"
        try:
            values = parse_numbers(
                cells, body.source, body.lines.__getitem__, delimiter=body.delimiter
            )
        except ValueError as error:
            return str(error)
        sigmas[:, axis] = values * (
            METRES[own] / METRES[unit] if own and unit and own != unit else 1
        )
    return sigmas
