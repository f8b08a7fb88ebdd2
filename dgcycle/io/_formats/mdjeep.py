"""The lists of bounds that MD-jeep (.nmr) and DGSOL read."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from dgcycle.instance import Instance
from dgcycle.io._text.labels import distinct_ends, in_vertex_order
from dgcycle.io._text.numbers import is_number
from dgcycle.io._text.source import Source
from dgcycle.io._text.table import Table, split_text

_LAYOUTS = {
    4: "i j lower upper",
    8: "i j lower upper atom atom residue residue",
    10: "i j group group lower upper atom atom residue residue",
}


def read_bounds(source: Source) -> Instance:
    """DGSOL's format is the shortest of MD-jeep's three."""
    table = split_text(source, source.text).tidy()
    numbered = (
        at for at, row in enumerate(table.rows) if is_number(row[0]) or sum(map(is_number, row)) > 2
    )
    start = next(numbered, 0)
    table.note_rows_above(table.lines[start])
    table = table[start:]
    sizes = sorted(len(row) for row in table.rows[:100])
    size = sizes[len(sizes) // 2]
    layouts = {4: _LAYOUTS[4]} if source.format == "dgsol" else _LAYOUTS
    if size not in layouts:
        expected = " or ".join(map(repr, layouts.values()))
        raise source.error(f"the row has {size} values; expected {expected}", table.lines[0])
    table.check_widths(size, size)
    ends, cells = distinct_ends(*([row[end] for row in table.rows] for end in (0, 1)))
    for at, cell in enumerate(cells):
        if not re.fullmatch(r"[-+]?\d{1,18}", cell):
            line = table.lines[int((ends == at).any(axis=1).argmax())]
            raise source.error(f"{cell[:40]!r} is not a vertex number", line)
    ends, labels = in_vertex_order(ends, list(map(int, cells)))
    lower, upper = table.numbers((4, 5) if size == 10 else (2, 3)).T
    for bound in (lower, upper):
        if (bound != bound).any():
            line = table.lines[int((bound != bound).argmax())]
            if not source.drop_impossible:
                raise source.error("a bound is NaN (not a number)", line)
            lower[bound != bound] = -1.0
    instance = source.instance(
        ends,
        np.array(table.lines),
        dim=3,
        lower=lower,
        upper=upper,
        labels=labels,
        attributes=_atoms(table, labels, size) if size > 4 else None,
    )
    source.unit = "Å" if size > 4 else None  # those layouts name atoms
    return source.described(
        instance, f"{'DGSOL' if size == 4 else 'MD-jeep'} rows of {layouts[size]}"
    )


def _atoms(table: Table, labels: list[Hashable], size: int) -> dict[str, Any]:
    described: dict[Hashable, tuple[str, str, str]] = {}
    for row, line in zip(table.rows, table.lines, strict=True):
        for end in (0, 1):
            atom = row[size - 4 + end], row[size - 2 + end], row[2 + end] if size == 10 else "0"
            if not atom[2].removeprefix("-").isdecimal():
                raise table.source.error(f"{atom[2]!r} is not a group number", line)
            earlier = described.setdefault(int(row[end]), atom)
            if earlier != atom and str(earlier).upper() != str(atom).upper():
                now, before = (" ".join(names[: 2 + (size == 10)]) for names in (atom, earlier))
                raise table.source.error(f"vertex {row[end]} is {now} here, but was {before}", line)
    atoms, residues, groups = zip(*(described[label] for label in labels), strict=True)
    numbers = list(map(int, groups)) if size == 10 else _residue_numbers(atoms, residues)
    return {"atom": atoms, "residue": residues, "residue_number": numbers}


def _residue_numbers(atoms: tuple[str, ...], residues: tuple[str, ...]) -> list[int]:
    """A new residue starts where the residue's name changes or an atom's name comes again."""
    numbers: list[int] = []
    number, current, seen = 0, None, set[str]()
    for atom, residue in zip(atoms, residues, strict=True):
        if residue != current or atom in seen:
            number, current, seen = number + 1, residue, set()
        seen.add(atom)
        numbers.append(number)
    return numbers
