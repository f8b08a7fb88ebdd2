"""From a protein to an instance: a vertex for each atom, and edges and restraints between them."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from statistics import median
from typing import Any

import numpy as np

from dgcycle.errors import InputError
from dgcycle.graph._arrays import component_of
from dgcycle.instance import Instance
from dgcycle.molecules._covalent import Covalent
from dgcycle.molecules._sequence import PlacedError, Protein, Row, Sequence, number_and_insertion
from dgcycle.molecules._templates import element
from dgcycle.restraints import AnyOf, SummedDistance, Torsion

PSEUDOATOM = "Q"  # in place of an element
_DIHEDRAL = 2.0  # the weight of a measured angle: 10° off costs as much as a distance 0.5 Å off
_COLUMNS = ("chain", "residue_number", "insertion_code", "residue", "atom", "element")


def instance_of(protein: Protein, name: str = "") -> tuple[Instance, list[str]]:
    """Also returns what was assumed on the way. Only the measured restraints have names."""
    sequence = Sequence(protein)
    measured = [
        *_measured(protein.distances, sequence, _distances, 1.0),
        *_measured(protein.dihedrals, sequence, _dihedrals, _DIHEDRAL),
    ]
    covalent, atoms = Covalent(sequence), {}
    for key, residue in sequence.residues.items():
        names = sorted(sequence.templates[key].neighbours, key=lambda atom: element(atom) == "H")
        kinds = {atom: element(atom) for atom in names}
        for atom, kind in (kinds | dict.fromkeys(sequence.pseudoatoms[key], PSEUDOATOM)).items():
            place = residue.chain, *number_and_insertion(residue), residue.name
            atoms[sequence.label(key, atom)] = *place, atom, kind
    instance = Instance.from_edges(
        [(*ends, length) for ends, (length, _) in covalent.edges.items()],
        dim=3,
        labels=atoms,
        weights=[weight for _, weight in covalent.edges.values()],
        attributes=dict(zip(_COLUMNS, zip(*atoms.values(), strict=True), strict=True)),
        name=name,
    ).with_restraints([*measured, *covalent.restraints])
    return instance, [*sequence.warnings, *_loose_parts(instance, measured)]


def _measured(
    restraints: dict[str, list[Row]],
    sequence: Sequence,
    alternatives: Callable[[list[Row], Sequence, float, str], list[Any]],
    weight: float,
) -> list[Any]:
    """Programs scale their weights as they please, so only those of one kind are compared."""
    if not restraints:
        return []
    weight /= median(row.weight for rows in restraints.values() for row in rows)
    found = []
    for name, rows in restraints.items():
        combinations: dict[str, list[Row]] = {}
        for row in rows:
            combinations.setdefault(row.combination, []).append(row)
        try:
            options = alternatives(combinations.pop("", []), sequence, weight, name)
            for together in combinations.values():
                options += product(*(alternatives([r], sequence, weight, name) for r in together))
        except PlacedError:
            raise
        except InputError as error:
            raise PlacedError(rows[0].place, str(error)) from None
        plain = len(options) == 1 and not combinations
        found.append(options[0] if plain else AnyOf(options, name=name))
    return found


def _distances(rows: list[Row], sequence: Sequence, weight: float, name: str) -> list[Any]:
    """Rows with the same limits are one sum."""
    pairs: dict[tuple[float, float], list[tuple[str, str]]] = {}
    for row in rows:
        ends = product(*(sequence.labels(atoms, row) for atoms in row.atoms))
        pairs.setdefault((row.lower, row.upper), []).extend((a, b) for a, b in ends if a != b)
    if rows and not any(pairs.values()):
        raise PlacedError(rows[0].place, "this is a distance from an atom to itself")
    weight *= max((row.weight for row in rows), default=0.0)
    return [
        SummedDistance(own, *limits, weight=weight, name=name)
        for limits, own in pairs.items()
        if own
    ]


def _dihedrals(rows: list[Row], sequence: Sequence, weight: float, name: str) -> list[Any]:
    torsions = []
    for row in rows:
        choices = product(*(sequence.labels(atoms, row) for atoms in row.atoms))
        if not (distinct := [vertices for vertices in choices if len(set(vertices)) == 4]):
            raise PlacedError(row.place, "a dihedral angle needs four different atoms")
        torsions += [
            Torsion(vertices, row.lower, row.upper, weight=weight * row.weight, name=name)
            for vertices in distinct
        ]
    return torsions


def _loose_parts(instance: Instance, measured: list[Any]) -> list[str]:
    leaves = [leaf for each in measured for leaf in each._leaves()]
    sums = [leaf for leaf in leaves if isinstance(leaf, SummedDistance) and leaf.upper < np.inf]
    if not sums:
        return ["there is no upper limit on any distance, so nothing folds the chain"]
    pairs = [[instance.index(label) for label in pair] for each in sums for pair in each.pairs]
    if parts := int(component_of(instance.n, np.vstack([instance.edges, pairs])).max()):
        return [f"no restraint joins the molecule's {parts + 1} parts: their places are arbitrary"]
    return []
