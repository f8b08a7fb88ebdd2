"""The standard deviations in a table of points, which soft anchors use."""

import re
from collections.abc import Sequence

import numpy as np

from dgcycle._util._support import Floats
from dgcycle._util._units import METRES
from dgcycle.io._tables.vocabulary import key_of
from dgcycle.io._text.numbers import is_missing, is_number, parse_numbers
from dgcycle.io._text.table import Table
from dgcycle.io._text.units import split_name

_SIGMA = "sigma|σ|sd|std|stdd?ev"
_AXES = (
    "x1?|e|east(?:ing)?|lon(?:g|gitude)?",
    "y|x2|n|north(?:ing)?|lat(?:itude)?",
    "z|x3|u|up|h|height|alt(?:itude)?",
)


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
