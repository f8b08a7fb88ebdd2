"""From records to an instance: what chemistry says of the atoms, and what was measured."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.graph._arrays import component_of
from dgcycle.instance import Instance
from dgcycle.molecules import _inference
from dgcycle.molecules._components import Component
from dgcycle.molecules._covalent import Covalent
from dgcycle.molecules._matching import Matcher, Unmatched
from dgcycle.molecules._measured import Matched, Skipped, matched, refuse_if_misnumbered, weighted
from dgcycle.molecules._records import (
    Atom,
    Atoms,
    PlacedError,
    Residue,
    RestraintList,
    Row,
    named_in,
    plain_parts,
)
from dgcycle.molecules._sequence import Link, Sequence, number_and_insertion
from dgcycle.restraints import SummedDistance

PSEUDOATOM = "Q"  # in place of an element
COLUMNS = ("chain", "residue_number", "insertion_code", "residue", "atom", "element")

Folder = Callable[[Instance], list[Floats]]  # trial models, best first


@dataclass
class Molecule:
    """All that the files and the options state."""

    residues: list[Residue]
    links: list[Row]
    lists: list[RestraintList]
    components: Mapping[str, Component]


class Built(NamedTuple):
    instance: Instance  # only its measured restraints have names
    notes: list[str]  # what was inferred
    skipped: list[Skipped]


def built(molecule: Molecule, name: str, fold: Folder) -> Built:
    builder = _Builder(molecule)
    builder.complete_residues()
    builder.match()
    refuse_if_misnumbered(builder.restraints, builder.skipped, builder.matcher)
    builder.complete_bonds(fold)
    instance = builder.instance(name, [])
    notes = [
        *builder.sequence.notes,
        *builder.matcher.notes,
        *builder.notes,
        *_loose_parts(instance),
    ]
    return Built(instance, notes, builder.skipped)


class _Builder:
    """Each finding changes the sequence, and so the atoms that names can match."""

    def __init__(self, molecule: Molecule) -> None:
        self._molecule, self._residues = molecule, list(molecule.residues)
        self._lists, self._stated = molecule.lists, molecule.links
        self._named = named_in(self._lists)
        self._links: list[Link] = []
        self.notes: list[str] = []
        self.restraints: list[Matched] = []
        self.skipped: list[Skipped] = []
        # A variant may remove an atom for the sake of a link, and links are matched to residues.
        bare = [each._replace(variant="") if self._stated else each for each in self._residues]
        self.sequence = Sequence(bare, molecule.components)
        self.matcher = Matcher(self.sequence, self._named)

    def _rebuild(self, changed: list[Residue]) -> None:
        new = {residue.key: residue for residue in changed}
        self._residues = [new.pop(residue.key, residue) for residue in self._residues]
        for residue in new.values():  # at the end of its chain
            ends = [at + 1 for at, r in enumerate(self._residues) if r.chain == residue.chain]
            self._residues.insert(max(ends, default=len(self._residues)), residue)
        self.sequence = Sequence(self._residues, self._molecule.components, self._links)
        self.matcher = Matcher(self.sequence, self._named)

    def complete_residues(self) -> None:
        if self._stated:
            self._links = list(map(self._link, self._stated))
            self._rebuild([])
        angles = [row for each in self._lists for row in each.rows if row.angle]
        ions, renamed, notes = _inference.implied_ions(self.matcher, self._residues[-1].place)
        forms, more = _inference.implied_forms(self.matcher, angles)
        self.notes += [*notes, *more]
        if renamed:
            self._lists = [_with_names(each, renamed) for each in self._lists]
            self._named = named_in(self._lists)
        if renamed or forms:
            self._rebuild([*ions, *forms])

    def _link(self, row: Row) -> Link:
        try:
            first, second = (
                (self.matcher.stated_residues(atoms)[0].key, atoms.name)
                for end in row.ends
                for atoms in plain_parts(end)
            )
        except Unmatched as failure:
            raise PlacedError.at(row.place, f"this link cannot be built: {failure}") from None
        return Link(first, second, row.place)

    def match(self) -> None:
        self.restraints, self.skipped = matched(self._lists, self.matcher)

    def complete_bonds(self, fold: Folder) -> None:
        links, notes = _inference.implied_links(self.sequence, self.restraints)
        cis, more = _inference.implied_cis_bonds(self.sequence, self.restraints)
        self.notes += [*notes, *more]
        self._add(links, cis)
        if bridges := _inference.ambiguous_disulphides(self.sequence, self.restraints):

            def positions(labels: list[str]) -> list[Floats]:
                trial = self.instance("", bridges.candidates)
                return [x[list(map(trial.index, labels))] for x in fold(trial)]

            links, note = _inference.paired(bridges, self.sequence, positions)
            self.notes.append(note)
            self._add(links, [])

    def _add(self, links: list[Link], changed: list[Residue]) -> None:
        if links or changed:
            self._links += links
            self._rebuild(changed)
            self.match()

    def instance(self, name: str, may_bond: list[tuple[Atom, Atom]]) -> Instance:
        sequence, centres = self.sequence, self.matcher.centres
        measured = weighted(self.restraints, sequence)
        covalent, atoms = Covalent(sequence, centres, measured, may_bond), {}
        if not covalent.edges:
            raise PlacedError.at(self._residues[0].place, "the sequence has only single atoms")
        for key, residue in sequence.residues.items():
            own = sequence.templates[key]
            names = sorted(own.neighbours, key=lambda atom: own.elements[atom] == "H")
            kinds = {atom: own.elements[atom] for atom in names}
            for atom, kind in (kinds | dict.fromkeys(centres[key], PSEUDOATOM)).items():
                place = residue.chain, *number_and_insertion(residue), residue.name
                atoms[sequence.label((key, atom))] = *place, atom, kind
        return Instance.from_edges(
            [(*ends, length) for ends, (length, _) in covalent.edges.items()],
            dim=3,
            labels=atoms,
            weights=[weight for _, weight in covalent.edges.values()],
            attributes=dict(zip(COLUMNS, zip(*atoms.values(), strict=True), strict=True)),
            name=name,
        ).with_restraints([*measured, *covalent.restraints])


def _with_names(restraints: RestraintList, new: dict[Atoms, Atoms]) -> RestraintList:
    def renamed(row: Row) -> Row:
        return row._replace(
            ends=tuple(new.get(end, end) if isinstance(end, Atoms) else end for end in row.ends)
        )

    changed = {number: list(map(renamed, rows)) for number, rows in restraints.restraints.items()}
    return replace(restraints, restraints=changed)


def _loose_parts(instance: Instance) -> list[str]:
    leaves = [leaf for each in instance.restraints for leaf in each._leaves()]
    sums = [leaf for leaf in leaves if isinstance(leaf, SummedDistance) and leaf.upper < np.inf]
    if not sums:
        return ["there is no upper limit on any distance, so nothing folds the chain"]
    pairs = [[instance.index(label) for label in pair] for each in sums for pair in each.pairs]
    if parts := int(component_of(instance.n, np.vstack([instance.edges, pairs])).max()):
        return [f"no restraint joins the molecule's {parts + 1} parts: their places are arbitrary"]
    return []
