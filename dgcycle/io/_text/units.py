"""Units in headers and in cells."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from dgcycle._util._support import Floats
from dgcycle._util._wording import METRES
from dgcycle.io._source import Source
from dgcycle.io._text.labels import folded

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
