"""NMR-STAR 3, as the wwPDB and the BMRB serve it (Ulrich and others)."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from dgcycle._util._wording import counted
from dgcycle.io._restraints.star import Frame, Parameters, Record, frames
from dgcycle.io._text.source import Source
from dgcycle.molecules._records import (
    RESIDUE_NUMBER,
    Atoms,
    PlacedError,
    Records,
    Residue,
    RestraintList,
    Row,
    chain_names,
    checked_weight,
)
from dgcycle.molecules._sequence import with_termini

_ENDS = {"_gen_dist_constraint": 2, "_distance_constraint": 2, "_torsion_angle_constraint": 4}
_ASSIGNMENTS = {"_atom_chem_shift": "chemical shift list", "_peak": "peak list"}
_OTHER_RESTRAINTS = re.compile(r"_\w+_constraint(?:_tree)?|_rdc")
_PARAMETERS = {
    2: (
        ("distance_lower_bound_val",),
        ("distance_upper_bound_val",),
        ("target_val", "distance_val"),
        ("target_val_uncertainty",),
    ),
    4: (
        ("angle_lower_bound_val",),
        ("angle_upper_bound_val",),
        ("angle_target_val",),
        ("angle_target_val_err",),
    ),
}
_BONDS = ("covalent", "disulfide", "peptide", "amide", "ester", "ether", "thioether", "diselenide")
_INDEX = re.compile(RESIDUE_NUMBER)

Index = tuple[str, str]  # a residue's entity in the assembly, and its number in that


class _List(NamedTuple):
    frame: Frame
    ends: int
    rows: list[Record]


def read_nmr_star(source: Source) -> Records:
    saved, others = frames(source, "NMR-STAR", tuple(_ENDS))
    records, lists, assignments = Records("NMR-STAR restraints", unused=others), [], Counter[str]()
    for frame in saved:
        for loop in frame.loops:
            if loop.category in _ENDS:
                lists.append(_List(frame, _ENDS[loop.category], list(loop.rows)))
            elif loop.category in _ASSIGNMENTS:
                assignments[_ASSIGNMENTS[loop.category]] += 1
            elif _OTHER_RESTRAINTS.fullmatch(loop.category):
                records.unused.append(f"{frame.name} ({counted(loop.size, 'row')})")
    records.unused += [counted(count, kind) for kind, count in assignments.items()]
    assembly = _Assembly(saved, lists)
    records.residues = list(assembly.residues.values())
    records.links = list(assembly.links())
    records.lists = [_restraints(each, assembly) for each in lists]
    return records


class _Assembly:
    """The residues, by the chains and numbers of the PDB's entry where the file has them."""

    def __init__(self, saved: list[Frame], lists: list[_List]) -> None:
        self._frame = next((frame for frame in saved if frame.category == "_assembly"), None)
        self._entities = {f.values.text("id"): f for f in saved if f.category == "_entity"}
        self._members = self._frame.rows("_entity_assembly") if self._frame else []
        self._ends = [(row, end) for each in lists for row in each.rows for end in _ends(each.ends)]
        self.residues: dict[Index, Residue] = {}
        listed = self._frame.rows("_chem_comp_assembly") if self._frame else []
        owners = {row.text("entity_assembly_id"): row.place for row in listed}
        self._members = self._members or [Record({"id": k}, place) for k, place in owners.items()]
        monomers = {name: _monomers(entity) for name, entity in self._entities.items()}
        for member, spare in zip(self._members, chain_names(), strict=False):
            own = [r for r in listed if r.text("entity_assembly_id") == member.text("id")]
            self._add(member, own or monomers.get(member.text("entity_id"), []), spare)
        # The authors' own numbers, for the rows that have no others.
        self._as_authored: dict[tuple[str, str], set[Index]] = {}
        for row, end in self._ends:
            if (index := _index(row, end)) in self.residues:
                self._as_authored.setdefault(_authored(row, end), set()).add(index)

    def _add(self, member: Record, monomers: list[Record], spare: str) -> None:
        monomers = [row for row in monomers if row.text("comp_id", "mon_id") != "HOH"]
        if not monomers:
            return
        entity = member.text("id")
        indices = [row.text("comp_index_id", "id", "num") or "1" for row in monomers]
        ends = [(row, end) for row, end in self._ends if _index(row, end)[0] == entity]
        codes = self._codes(monomers, indices, ends)
        strands = [row.text(f"pdb_strand_id{end}") for row, end in ends]
        chains = monomers[0].text("auth_asym_id"), member.text("pdb_chain_id"), *strands[:1]
        taken = {residue.key for residue in self.residues.values()}
        chain = next(
            name
            for name in (*chains, member.text("asym_id"), spare, f"E{entity}", f"E{len(taken)}_")
            if name and taken.isdisjoint((name, code) for code in codes)
        )
        residues = [
            Residue(
                chain,
                code,
                (row.text("mon_id", "nonpolymer_comp_id") or row.needed("comp_id")).upper(),
                row.place,
                row.text("sequence_linking").lower(),
                row.text("auth_variant_id"),
                {"yes": True, "true": True, "no": False, "false": False}.get(
                    row.text("cis_residue")
                ),
            )
            for row, code in zip(monomers, codes, strict=True)
        ]
        for index, residue in zip(indices, with_termini(residues), strict=True):
            if self.residues.setdefault((entity, index), residue) is not residue:
                raise PlacedError.at(residue.place, f"the entity has the index {index} twice")

    @staticmethod
    def _codes(
        monomers: list[Record], indices: list[str], ends: list[tuple[Record, str]]
    ) -> list[str]:
        pairs = {(row.text(f"pdb_residue_no{end}"), _index(row, end)[1]) for row, end in ends}
        shifts = {int(a) - int(b) for a, b in pairs if _INDEX.fullmatch(a) and _INDEX.fullmatch(b)}
        if len(shifts) == 1 and all(map(_INDEX.fullmatch, indices)):
            return [str(int(index) + min(shifts)) for index in indices]
        authored = [row.text("auth_seq_id") for row in monomers]
        usable = all(re.fullmatch(rf"{RESIDUE_NUMBER}[A-Za-z]?", code) for code in authored)
        return authored if usable and len(set(authored)) == len(authored) else indices

    def atoms(self, row: Record, end: str) -> Atoms:
        """Where the archive could not name an atom, its authors' name is in XPLOR's style."""
        index, name = _index(row, end), row.text(f"atom_id{end}")
        if not index[1] and len(known := self._as_authored.get(_authored(row, end), set())) == 1:
            (index,) = known
        if residue := self.residues.get(index):
            chain, code = residue.key
        elif self.residues:
            chain, code = f"entity {index[0] or '?'}", index[1]
        else:
            chain, code = _authored(row, end)[0], _authored(row, end)[1] or index[1]
        stated = row.text(f"comp_id{end}").upper()
        if name or not (authored := row.text(f"auth_atom_id{end}", f"auth_atom_name{end}")):
            return Atoms(chain, code, stated, name, "nmr-star")
        return Atoms(
            chain, code, stated, authored.upper(), "cyana" if authored[0] in "QM" else "xplor"
        )

    def links(self) -> Iterator[Row]:
        for row in self._frame.rows("_bond") if self._frame else ():
            kind = row.text("type").lower()
            if not kind or kind in _BONDS or "coordination" in kind or "metal" in kind:
                yield Row(tuple(self.atoms(row, end) for end in _ends(2)), row.place)
        bonds = {name: entity.rows("_entity_bond") for name, entity in self._entities.items()}
        for member in self._members:
            owners = {f"entity_assembly_id{end}": member.text("id") for end in _ends(2)}
            for row in bonds.get(member.text("entity_id"), ()):
                if row.text("type").lower() in ("", *_BONDS):
                    row = Record(row.values | owners, row.place)
                    yield Row(tuple(self.atoms(row, end) for end in _ends(2)), row.place)


def _monomers(entity: Frame) -> list[Record]:
    polymer = entity.rows("_entity_comp_index") or entity.rows("_entity_poly_seq")
    if polymer or not (name := entity.values.text("nonpolymer_comp_id")):
        return polymer
    return [Record({"comp_id": name}, entity.values.place)]


def _ends(count: int) -> list[str]:
    return [f"_{end}" for end in range(1, count + 1)]


def _index(row: Record, end: str) -> Index:
    entity = row.text(f"entity_assembly_id{end}", f"entity_id{end}")
    return entity or "1", row.text(f"comp_index_id{end}", f"seq_id{end}")


def _authored(row: Record, end: str) -> tuple[str, str]:
    return row.text(f"auth_asym_id{end}"), row.text(f"auth_seq_id{end}")


def _restraints(stated: _List, assembly: _Assembly) -> RestraintList:
    frame, count = stated.frame, stated.ends
    potential = frame.values.text("potential_type").lower()
    found = RestraintList(frame.name, rejected=frame.is_rejected)
    firsts: dict[str, Parameters] = {}
    for record in stated.rows:
        number, weight = record.needed("id"), checked_weight(record.number("weight"), record.place)
        values = Parameters(*(record.number(*tags) for tags in _PARAMETERS[count]))
        first = firsts.setdefault(number, values)
        if not weight:
            found.turned_off += 1
            continue
        if not any(value is not None for value in values):  # only the first member may have any
            values = first
        together = record.text("member_logic_code").upper() == "AND"
        combination = record.text("combination_id") or "all" * together
        ends = tuple(assembly.atoms(record, end) for end in _ends(count))
        found.add(number, values.row(ends, record.place, potential, weight, combination))
    return found
