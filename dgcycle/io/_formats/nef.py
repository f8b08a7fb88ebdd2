"""The NMR Exchange Format (Gutmanas and others, 2015), through gemmi's reader of STAR files."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from dgcycle._util._support import require
from dgcycle._util._wording import counted
from dgcycle.instance import Instance
from dgcycle.io._text.source import Source
from dgcycle.molecules._build import instance_of
from dgcycle.molecules._sequence import Atoms, PlacedError, Protein, Residue, Row

_TOKEN = re.compile(r"""(?ms)^;.*?^;|\#[^\n]*|(['"])[^\n]*?\1(?=\s|\Z)|\S+""")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_ENDS = {"_nef_covalent_links": 2, "_nef_distance_restraint": 2, "_nef_dihedral_restraint": 4}
_ASSIGNMENTS = ("_nef_chemical_shift", "_nef_peak")  # what restraints are made from
_TRUTH = {"true": True, "false": False, "": None}


class _Place(NamedTuple):
    loop_line: int
    tokens: int  # how many come before the row, from that line on


class _Record(NamedTuple):
    """A row of a loop. A value that is missing is empty."""

    values: dict[str, str]
    place: _Place

    def text(self, tag: str) -> str:
        return self.values.get(tag, "")

    def needed(self, tag: str) -> str:
        if not self.text(tag):
            raise PlacedError(self.place, f"{tag} is missing")
        return self.text(tag)

    def number(self, tag: str) -> float | None:
        if not (text := self.text(tag)):
            return None
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise PlacedError(self.place, f"{tag} is {text!r}, which is not a number")
        return float(text)

    def atoms(self, count: int) -> tuple[Atoms, ...]:
        return tuple(
            Atoms(
                self.text(f"chain_code_{end}"),
                self.needed(f"sequence_code_{end}"),
                self.text(f"residue_name_{end}").upper(),
                self.needed(f"atom_name_{end}"),
            )
            for end in range(1, count + 1)
        )


def read_nef(source: Source) -> Instance:
    if source.dim not in (None, 3):
        raise source.error(f"a NEF file holds a molecule, of dimension 3, not {source.dim}")
    # gemmi takes only ASCII outside quotes, and people write µ and Å in their remarks.
    text = source.unix_text.replace("\u00a0", " ").encode("ascii", "backslashreplace").decode()
    try:
        protein, unused = _protein(source, text)
        instance, assumed = instance_of(protein, source.stem)
    except PlacedError as error:
        raise source.error(str(error), error.place and _line_of(error.place, text)) from None
    if unused:
        assumed.insert(0, f"these lists are not used: {', '.join(unused)}")
    for message in assumed:
        source.warn(message)
    source.notes += assumed
    source.unit = "Å"
    return source.described(instance, "NEF restraints")


def _protein(source: Source, text: str) -> tuple[Protein, list[str]]:
    protein, unused, off = Protein([]), [], 0
    assignments: Counter[str] = Counter()
    for frame in _frames(source, text):
        name = re.sub(r"^nef_\w+?_restraint_list_(?=.)", "", frame.name)
        for item in frame:
            if item.loop is None or not item.loop.length():
                if item.pair is not None and item.pair[0].lower().split(".")[0] in _ENDS:
                    raise source.error("restraints and links must be in a loop_", item.line_number)
                continue
            category = item.loop.tags[0].lower().partition(".")[0]
            if category == "_nef_sequence":
                protein.residues += map(_residue, _records(item))
            elif category == "_nef_covalent_links":
                protein.links += (Row(r.atoms(2), place=r.place) for r in _records(item))
            elif category in _ENDS:
                off += _add_restraints(protein, frame, item, name, _ENDS[category])
            elif category in _ASSIGNMENTS:
                assignments[category] += 1
            elif re.search("restraint|constraint", category) and "_peak_" not in category:
                unused.append(f"{frame.name} ({counted(item.loop.length(), 'row')})")
    if not protein.residues:
        raise source.error("this NEF file has no sequence, which is the loop _nef_sequence")
    unused += [counted(n, f"{kind[5:].replace('_', ' ')} list") for kind, n in assignments.items()]
    if off:
        source.notes.append(f"left out {counted(off, 'row')} of weight 0")
    return protein, unused


def _frames(source: Source, text: str) -> list[Any]:
    gemmi = require("gemmi", extra="nmr", purpose="a NEF file")
    try:
        blocks = list(gemmi.cif.read_string(text))
    except (RuntimeError, ValueError) as error:
        place = re.match(r"(?:data|string):(\d+)\S*\s*(.*)", str(error), re.DOTALL)
        cause = f"not valid NEF: {place[2] if place else error}"
        raise source.error(cause, int(place[1]) if place else None) from None
    if len(blocks) > 1:
        raise source.error(f"a NEF file has one data_ block, and this has {len(blocks)}")
    frames = [item.frame for block in blocks for item in block if item.frame is not None]
    for item in (item for block in blocks for item in block if item.loop is not None):
        raise source.error("in NEF, every loop_ is inside a save_ frame", item.line_number)
    return frames


def _records(item: Any) -> Iterator[_Record]:
    from gemmi.cif import as_string

    tags, values = [tag.lower().partition(".")[2] for tag in item.loop.tags], item.loop.values
    for first in range(0, len(values), len(tags)):
        cells = (as_string(value).strip() for value in values[first : first + len(tags)])
        place = _Place(item.line_number, 1 + len(tags) + first)
        yield _Record(dict(zip(tags, cells, strict=True)), place)


def _line_of(place: _Place, text: str) -> int:
    """gemmi knows only where a loop begins."""
    rest = text.split("\n", place.loop_line - 1)[-1]
    rest = rest[max(rest.lower().find("loop_"), 0) :]
    tokens = (token for token in _TOKEN.finditer(rest) if token[0][0] != "#")
    token = next(islice(tokens, place.tokens, None), None)
    return place.loop_line + (rest.count("\n", 0, token.start()) if token else 0)


def _residue(record: _Record) -> Residue:
    if (cis := record.text("cis_peptide").lower()) not in _TRUTH:
        raise PlacedError(record.place, f"cis_peptide must be true or false, not {cis!r}")
    return Residue(
        record.text("chain_code"),
        record.needed("sequence_code"),
        record.needed("residue_name").upper(),
        record.text("linking").lower(),
        record.text("residue_variant"),
        _TRUTH[cis],
        record.place,
    )


def _add_restraints(protein: Protein, frame: Any, item: Any, name: str, ends: int) -> int:
    """Returns how many rows are turned off."""
    restraints, off = protein.distances if ends == 2 else protein.dihedrals, 0
    if any(known.rpartition(" ")[0] == name for known in restraints):
        name = frame.name
    potential = (frame.find_value("_nef_distance_restraint_list.potential_type") or "").strip("'\"")
    for record in _records(item):
        weight = record.number("weight")
        if weight is not None and weight < 0:
            raise PlacedError(record.place, f"the weight {weight:g} is negative")
        if weight == 0:
            off += 1
            continue
        limits = _distance_limits(record, potential) if ends == 2 else _arc(record)
        combination = record.text("restraint_combination_id")
        row = Row(record.atoms(ends), *limits, weight or 1.0, combination, record.place)
        restraints.setdefault(f"{name} {record.needed('restraint_id')}", []).append(row)
    return off


def _distance_limits(record: _Record, potential: str) -> tuple[float, float]:
    lower, upper = record.number("lower_limit"), record.number("upper_limit")
    if lower is None and upper is None:
        lower, upper = _around_target(record)
        lower = None if potential.startswith("upper-bound") else max(lower, 0.0)
        upper = None if potential.startswith("lower-bound") else upper
    lower, upper = lower or 0.0, math.inf if upper is None else upper
    if lower > upper or upper <= 0:
        raise PlacedError(record.place, f"no distance is from {lower:g} to {upper:g}")
    return max(lower, 0.0), upper


def _arc(record: _Record) -> tuple[float, float]:
    lower, upper = record.number("lower_limit"), record.number("upper_limit")
    if lower is None and upper is None:
        return _around_target(record)
    if lower is None or upper is None:
        raise PlacedError(record.place, "a dihedral restraint needs both of its limits")
    return lower, upper


def _around_target(record: _Record) -> tuple[float, float]:
    if (target := record.number("target_value")) is None:
        raise PlacedError(record.place, "the restraint has no limit and no target_value")
    margin = abs(record.number("target_value_uncertainty") or 0.0)
    return target - margin, target + margin
