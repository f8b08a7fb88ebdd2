"""A table of points: which columns hold the labels, the coordinates or angles, and the sigmas."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import chain, compress, product
from operator import not_
from typing import Any, NamedTuple

import numpy as np

from dgcycle._data._readings import HowRead
from dgcycle._util._support import Floats
from dgcycle._util._wording import METRES
from dgcycle.io._tables.edge_lists import units_in
from dgcycle.io._tables.evidence import is_bookkeeping, key_of, measure_named
from dgcycle.io._tables.roles import columns_named
from dgcycle.io._text.labels import labels_of
from dgcycle.io._text.numbers import (
    is_fraction,
    is_measure,
    is_missing,
    is_number,
    is_value,
    parse_numbers,
    split_name,
    unit_named,
)
from dgcycle.io._text.table import SAMPLE, TOP_ROWS, Table, is_counter, split_text, width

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

_AXIS = re.compile(
    r"(?:p|pos|position|coord|coordinate)?(x\d+|[xyz])(?:pos|position|coord|coordinate)?"
)
_COMPASS = {"east": "x", "easting": "x", "north": "y", "northing": "y"}
_WORD = "|".join(["[xyz]", *_COMPASS])
_QUALIFIED_AXIS = re.compile(rf"({_WORD})[ _.]+[^\W\d]+|[^\W\d]+[ _.]({_WORD})")  # x_true, utm_x
_HEIGHTS = ("up", "u", "h", "height", "elevation", "elev", "altitude", "alt")
_HEIGHT = re.compile(rf"(?:gps|ellipsoid(?:al)?)?(?:z|{'|'.join(_HEIGHTS)})")
_ERROR = re.compile(
    r"(?:^|[\W_])(?:err|error|sd|std|stdd?ev|sigma|var|unc\w*|σ)(?:$|[\W_])|^[sdσ][xyz]$"
)
_DEGREES = re.compile(
    r"(?i)latitud|longitud|°|(?<![a-z])(?:(?:gps)?(?:lat|long?|lng)(?:dd|deg)?|deg(?:rees?)?)(?![a-z])"
)
_LABEL = re.compile(r"(?:label|name|id|node|vertex|anchor|point|station|sensor)(?:id|name)?")
_NO_LABELS = "the points have no labels: the first column must name each vertex"

Matches = Callable[[list[Hashable]], int]  # how many different vertices these labels name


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


class PointRows(NamedTuple):
    labels: list[Hashable]
    x: Floats  # NaN where a cell is empty
    line_of: Callable[[int], Any]
    how_read: HowRead
    axes: tuple[str, ...] = ()  # if they are geographic
    sigmas: Floats | str = ""  # in the unit of `x`; or why they cannot be read


def read_point_list(
    table: Table, matches: Matches | None, dim: int | None, unit: str | None
) -> PointRows:
    """The other arguments are those of an instance."""
    source = table.source
    names, line, start = _header(table)
    units = units_in(table.rows[start]) if names and table.rows[start + 1 :] else {}
    if any(map(unit_named, units.values())):
        source.leave_out("units", [table.lines[start]])
        names = [f"{name} ({units[at]})" if at in units else name for at, name in enumerate(names)]
        start += 1
    body = table[start:]
    if not body.rows:
        raise source.error("the file is empty: it has no points")
    names += [""] * (len(body.rows[0]) - len(names)) * (not any(names))
    if len(names) < 2:
        raise source.error("expected a label and its coordinates", body.lines[0])

    def option(label: int, axes: Sequence[int]) -> str:
        usable = all(name and "," not in name and names.count(name) == 1 for name in names)
        parts = [names[at] if usable else str(at + 1) for at in (label, *axes)]
        return source.option("columns", ",".join(parts))

    if source.columns is not None:
        label, *axes = _chosen(table, names)
    else:
        named = _axes_by_name(table, names, line, dim, unit)
        choices = named or [_axes_by_order(body, names)]
        axes, others = choices[0], [at for at in range(len(names)) if at not in chain(*choices)]
        label, *rivals = _label_columns(body, names, others, min(axes), matches, line)
        answers = [option(label, found) for found in choices[:2]]
        if rivals or choices[1:]:
            what = "coordinates" if choices[1:] else "labels"
            answers += [option(rival, axes) for rival in rivals[:1]]
            cause = f"several columns could hold the {what}: choose with {' or '.join(answers[:2])}"
            raise source.error(cause, line)
        if dim is not None and len(axes) > dim:
            cause = f"the points have {len(axes)} coordinates, but the dimension is {dim}"
            # After a mere count of the rows, the labels may be numbers too.
            is_counted = is_counter(body.column(label))
            is_counted &= not any(map(is_fraction, body.column(axes[0])))
            other = option(axes[0] if is_counted else label, axes[-dim:])
            answers = [option(label, axes[:dim]), *[other] * (not named)]
            raise source.error(f"{cause}. To use fewer, add {' or '.join(answers)}", line)
        # Names such as V1, V2 or a, b give an order, and others may not be coordinates at all.
        stems = {re.sub(r"\d+|^.$", "", key_of(names[at])) for at in axes}
        if not named and len(stems) > 1:
            listed = ", ".join(names[at] for at in axes)
            source.warn(
                f"read the columns {listed} as the coordinates, in that order. To confirm or "
                f"change that, use {option(label, axes)}"
            )
    table.note_rows_above(line)
    is_placed = [not all(is_missing("".join(row[at : at + 1])) for at in axes) for row in body.rows]
    source.leave_out("no position", [*compress(body.lines, map(not_, is_placed))])
    rows, lines = [*compress(body.rows, is_placed)], [*compress(body.lines, is_placed)]
    body = replace(body, rows=rows, lines=lines)
    body.check_widths(max(label, *axes) + 1, len(names))
    source.check_labels(cells := body.column(label), lines.__getitem__)
    for row, number in zip(rows, lines, strict=True):
        if any(row[at].casefold() == "nan" for at in axes):  # more often a failure than a choice
            cause = "a coordinate is not finite: if it is unknown, leave it empty or write NA"
            raise source.error(cause, number)
    own = [split_name(names[at])[1] for at in axes]
    shared, stated = next(filter(None, own), ""), {}
    by_row = [shared]
    for at in (at for at, name in enumerate(names) if measure_named(name) == "unit"):
        if at != label and any(map(unit_named, body.column(at))):
            by_row, stated = [unit_named(c) or c or shared for c in body.column(at)], {"unit": at}
    angles = tuple(angle_named(names[at]) or "height" for at in axes)
    if {"latitude", "longitude"} <= set(angles):
        x, roles = _geographic(body, names, axes, unit), list(angles)
        sigmas = read_sigmas(body, names, len(axes), unit if unit in METRES else "m")
    else:
        x = body.numbers(axes, [[name or cell for name in own] for cell in by_row], unit or shared)
        angles, sigmas = (), read_sigmas(body, names, len(axes), source.unit or unit)
        roles = ["x", "y", "z"] if len(axes) <= 3 else [f"x{at + 1}" for at in range(len(axes))]
    titles = [name or f"#{at + 1}" for at, name in enumerate(names)]
    taken = dict(zip(["label", *roles], (label, *axes), strict=False)) | stated
    used = {role: titles[at] for role, at in taken.items()}
    unused = [titles[at] for at in range(width(names)) if at not in taken.values()]
    how_read = source.how_read("points", used, unused)
    return PointRows(labels_of(cells), x, body.lines.__getitem__, how_read, angles, sigmas)


def _geographic(body: Table, names: list[str], axes: list[int], unit: str | None) -> Floats:
    """Degrees, and any height in the unit of the distances."""
    source, columns = body.source, []
    if len(axes) > 3 or sum(bool(angle_named(names[at])) for at in axes) > 2:
        raise source.error("beside one latitude and one longitude, only a height can stand")
    wanted = unit if unit in METRES else "m"
    for at in axes:
        if angle_named(names[at]):
            columns.append(degrees_in(body, at, names[at]))
            continue
        heights = body.numbers([at], [split_name(names[at])[1]], wanted)[:, 0]
        if (own := source.unit or ("m" if wanted == "m" else "")) not in METRES:
            raise source.error(
                f"the distances are in {wanted}, so the heights need a unit of length too, as in "
                f"'{split_name(names[at])[0]} (m)'"
            )
        columns.append(heights * (METRES[own] / METRES[wanted]))
    source.unit = None
    source.notes.append(f"WGS 84, with distances in {wanted}")
    return np.column_stack(columns)


def _header(table: Table) -> tuple[list[str], int, int]:
    """The names of the columns, if there are any, their line, and the first row of points."""
    rows = table.rows
    size = max(1, sorted(map(width, rows[-SAMPLE:]))[min(len(rows), SAMPLE) // 2])
    for row, line, start in table.possible_headers():
        names, below = table.names_in(row), table[start : start + SAMPLE]
        known = [name for name in names if _axis_of(name) or _DEGREES.search(name)]
        is_datum = is_angle if any(map(angle_named, names)) else is_measure
        has_data = any(is_measure(cell) or is_datum(cell) for cell in chain(*below.rows))
        if not known or any(map(is_number, row)) or not has_data:
            continue
        is_short = all(width(row) == len(names) + 1 for row in below.rows)
        if is_short and (known[0] == names[0] or is_counter(below.column(0))):
            names.insert(0, "")  # R gives its row names no cell in the header
        if (start and table.delimiter != " ") or len(names) == max(map(len, below.rows)):
            return names, line, start
    # Only a row with no number after its first cell, or with more words than a point, is a title.
    for start, row in enumerate(rows):
        if any(map(is_measure, row[1:])) and (width(row) <= size or all(map(is_value, row[1:]))):
            if not row[0] and is_counter(row[1:]):  # pandas' names for unnamed columns
                return [], table.lines[min(start + 1, len(rows) - 1)], start + 1
            names = table.names_in(rows[start - 1]) if start else []
            if width(names) >= size and (table.delimiter != " " or len(names) == size):
                return names, table.lines[start - 1], start
            return [], table.lines[min(start, len(rows) - 1)], start
    raise table.source.error("expected a label and its coordinates", table.lines[-1])


def _axis_of(name: str) -> tuple[str, int] | None:
    """The axis, and how sure its name is: from 0, for x, to 2, for x_true."""
    key, bare = key_of(name), split_name(name)[0]
    if found := _AXIS.fullmatch(key):
        return found[1], 0
    if key in _COMPASS:
        return _COMPASS[key], 1
    found = None if _ERROR.search(bare) else _QUALIFIED_AXIS.fullmatch(bare)
    return found and (_COMPASS.get(word := found[1] or found[2], word), 2)


def _axes_by_name(
    table: Table, names: list[str], line: int, dim: int | None, unit: str | None
) -> list[list[int]]:
    """The set of columns that are named as coordinates, or all the sets if there is a doubt."""
    keys, claims = list(map(key_of, names)), {at: _axis_of(name) for at, name in enumerate(names)}
    if {"e", "n"} <= set(keys):
        claims |= {keys.index("e"): ("x", 1), keys.index("n"): ("y", 1)}
    for at, key in enumerate(keys):
        if key[1:].isdigit() and {"x" + key[1:], "y" + key[1:]} <= set(keys) and key[0] in "xyz":
            claims[at] = key[0], 2  # beside y1, x1 is not the first of x1, x2, ...
    angles = [at for at, name in enumerate(names) if _DEGREES.search(name)]
    found = {at: claim for at, claim in claims.items() if claim and at not in angles}
    if len(found) < 2 <= len(angles):
        return _geographic_axes(table, names, line, dim)
    if not found:
        return []
    surest = min(rank for _, rank in found.values())
    if len(found) > 1 and [axis for axis, rank in found.values() if rank == surest] == ["z"]:
        surest = max(rank for _, rank in found.values())  # as in easting, northing, z
    by_axis: dict[str, list[int]] = {}
    for at, (axis, rank) in sorted(found.items(), key=lambda item: (len(item[1][0]), item[1])):
        if rank <= surest or (axis not in by_axis and len(by_axis) < (dim or 0)):
            by_axis.setdefault(axis, []).append(at)
    heights = [at for at, key in enumerate(keys) if key in _HEIGHTS]
    heights = heights or [at for at, key in enumerate(keys) if key in ("depth", "down")]
    if heights and list(by_axis) == ["x", "y"] and (dim == 3 or (dim is None and surest == 1)):
        by_axis["z"] = heights
    sets = [
        [columns[min(at, len(columns) - 1)] for columns in by_axis.values()]
        for at in range(max(map(len, by_axis.values())))
    ]
    in_unit = [axes for axes in sets if {split_name(names[at])[1] for at in axes} == {unit}]
    return in_unit if len(in_unit) == 1 else sets


def _geographic_axes(table: Table, names: list[str], line: int, dim: int | None) -> list[list[int]]:
    """In the file's own order, which the output keeps."""
    usable = [at for at, name in enumerate(names) if not _ERROR.search(name.casefold())]
    found = [
        [at for at in usable if angle_named(names[at]) == a] for a in ("latitude", "longitude")
    ]
    if not all(found):
        raise table.source.error(
            "the coordinates are angles: name their columns latitude and longitude", line
        )
    heights = [at for at in usable if _HEIGHT.fullmatch(key_of(names[at]))]
    if dim is not None and dim > 2 and not heights:
        raise table.source.error(
            f"the dimension is {dim}, but there is no column of heights beside latitude and "
            "longitude: add one, or use --dim 2 for distances along the ground",
            line,
        )
    found += [heights] * bool(heights and dim != 2)
    return [sorted(columns) for columns in product(*found)]


def _axes_by_order(body: Table, names: list[str]) -> list[int]:
    """The numbers after the first column, but not those that are named as errors."""
    sample = body[:SAMPLE]
    if any(map(is_fraction, sample.column(0))):
        raise body.source.error(_NO_LABELS, body.lines[0])
    if any(measure_named(name) == "distance" and len(name) > 1 for name in names[2:3]):
        raise body.source.error("this holds distances, not a label and its coordinates")
    return [
        at
        for at, name in enumerate(names)
        if at and any(map(is_measure, sample.column(at))) and not _ERROR.search(name.casefold())
    ] or [1]


def _label_columns(
    body: Table, names: list[str], others: list[int], axis: int, matches: Matches | None, line: int
) -> list[int]:
    """The column of labels, and any rival. Naming the instance's vertices is the best evidence."""
    others = [
        at for at in others if any(body.column(at)) and not _ERROR.search(names[at].casefold())
    ]
    if not others:
        raise body.source.error(_NO_LABELS, line)
    named = [at for at in others if _LABEL.fullmatch(key_of(names[at]))]
    # Any column of small numbers matches vertices that are numbered, so it needs a fitting name.
    texts = [at for at in others if at not in named and not all(map(is_value, body.column(at)))]
    first = min(
        others, key=lambda at: not names[at] and at not in texts and is_counter(body.column(at))
    )
    if not named and is_bookkeeping(names[first]):  # as in index, mic, x, y
        named = [at for at in others if first <= at < axis and at not in texts]
    candidates = [*named, *texts] if named else list(dict.fromkeys([first, *texts]))
    if matches:
        counts = [matches(labels_of(body.column(at))) for at in candidates]
        candidates = [
            at for at, count in zip(candidates, counts, strict=True) if count == max(counts)
        ]
        if not max(counts):
            return candidates[:1]
    best = candidates[0]
    return [
        best,
        *(at for at in candidates if at in named and body.column(at) != body.column(best)),
    ]


def _chosen(table: Table, names: list[str]) -> list[int]:
    """The option `columns`: the label and then each coordinate, by name or by number from 1."""
    given = table.source.columns
    found = []
    for part in map(str, given.split(",") if isinstance(given, str) else given):
        numbers = [at for at in range(len(names)) if str(at + 1) == part.strip()]
        found += (columns_named(part, names) or numbers)[:1] or [-1]
    if -1 in found or len(set(found)) < max(2, len(found)):
        raise table.source.error(
            f"the columns {given!r} must be the label and then each coordinate, by number from 1 "
            f"or by name: there are {len(names)}, {', '.join(filter(None, names)) or 'unnamed'}"
        )
    return found
