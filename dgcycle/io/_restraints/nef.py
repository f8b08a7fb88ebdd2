"""The NMR Exchange Format (Gutmanas and others)."""

from __future__ import annotations

import re
from collections import Counter

from dgcycle._util._wording import counted
from dgcycle.io._restraints.star import Frame, Loop, Parameters, Record, frames
from dgcycle.io._text.source import Source
from dgcycle.molecules._records import (
    Atoms,
    PlacedError,
    Records,
    Residue,
    RestraintList,
    Row,
    checked_weight,
)

_ENDS = {"_nef_covalent_links": 2, "_nef_distance_restraint": 2, "_nef_dihedral_restraint": 4}
_ASSIGNMENTS = ("_nef_chemical_shift", "_nef_peak")  # what restraints are made from
_PARAMETERS = ("lower_limit", "upper_limit", "target_value", "target_value_uncertainty")
_TRUTH = {"true": True, "false": False, "": None}


def read_nef(source: Source) -> Records:
    saved, others = frames(source, "NEF", tuple(_ENDS))
    records, assignments = Records("NEF restraints", unused=others), Counter[str]()
    for frame in saved:
        for loop in frame.loops:
            if loop.category == "_nef_sequence":
                records.residues += map(_residue, loop.rows)
            elif loop.category == "_nef_covalent_links":
                records.links += (Row(_atoms(row, 2), row.place) for row in loop.rows)
            elif loop.category in _ENDS:
                records.lists.append(_restraints(frame, loop, records))
            elif loop.category in _ASSIGNMENTS:
                assignments[f"{loop.category[5:].replace('_', ' ')} list"] += 1
            elif re.search("restraint|constraint", loop.category) and "_peak_" not in loop.category:
                records.unused.append(f"{frame.name} ({counted(loop.size, 'row')})")
    records.unused += [counted(count, kind) for kind, count in assignments.items()]
    return records


def _residue(record: Record) -> Residue:
    if (cis := record.text("cis_peptide").lower()) not in _TRUTH:
        raise PlacedError.at(record.place, f"cis_peptide must be true or false, not {cis!r}")
    return Residue(
        record.text("chain_code"),
        record.needed("sequence_code"),
        record.needed("residue_name").upper(),
        record.place,
        record.text("linking").lower(),
        record.text("residue_variant"),
        _TRUTH[cis],
    )


def _atoms(record: Record, count: int) -> tuple[Atoms, ...]:
    tags = ("chain_code", "sequence_code", "residue_name", "atom_name")
    ends = ([record.text(f"{tag}_{end}") for tag in tags] for end in range(1, count + 1))
    return tuple(Atoms(chain, code, name.upper(), atom, "nef") for chain, code, name, atom in ends)


def _restraints(frame: Frame, loop: Loop, records: Records) -> RestraintList:
    count, potential = _ENDS[loop.category], frame.values.text("potential_type").lower()
    name = re.sub(r"^nef_\w+?_restraint_list_(?=.)", "", frame.name)
    taken = any(
        each.name == name and each.holds_distances == (count == 2) for each in records.lists
    )
    found = RestraintList(frame.name if taken else name, rejected=frame.is_rejected)
    for record in loop.rows:
        weight = checked_weight(record.number("weight"), record.place)
        if not weight or record.is_turned_off:
            found.turned_off += 1
            continue
        stated = Parameters(*map(record.number, _PARAMETERS))
        combination = record.text("restraint_combination_id")
        row = stated.row(_atoms(record, count), record.place, potential, weight, combination)
        found.add(record.needed("restraint_id"), row)
    return found
