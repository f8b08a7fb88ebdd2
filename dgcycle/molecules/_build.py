"""From a protein to an instance: what chemistry says of its atoms, and what was measured."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations, product
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from dgcycle.errors import InputError
from dgcycle.graph._arrays import component_of
from dgcycle.instance import Instance
from dgcycle.molecules._residues import Template, element
from dgcycle.molecules._sequence import (
    Key,
    PlacedError,
    Protein,
    Row,
    Sequence,
    number_and_insertion,
)
from dgcycle.restraints import AnyOf, Separation, SummedDistance, Torsion, Volume

# Weights, where a measured distance has 1. Bonds must outweigh all that can pull on an atom.
_BOND, _ANGLE, _ACROSS_A_PLANE = 60.0, 20.0, 10.0
_HAND, _PLANE = 10.0, 20.0
_PEPTIDE, _ROTAMER, _OVERLAP = 5.0, 0.2, 1.0
_LEAST_OF_A_HAND = 0.8  # of the ideal volume; the lengths see to the rest
_PEPTIDE_TWIST, _ROTAMER_WIDTH, _DISULPHIDE_WIDTH = 5.0, 20.0, 20.0  # degrees to each side
# Å. Smaller than van der Waals radii, as usual where atoms only repel. A polar hydrogen must be
# able to reach an oxygen.
_RADII = {"H": 1.05, "C": 1.6, "N": 1.4, "O": 1.3, "S": 1.7}
_POLAR_HYDROGEN = 0.65

PSEUDOATOM = "Q"  # in place of an element
_DIHEDRAL = 2.0  # the weight of a measured angle: 10° off costs as much as a distance 0.5 Å off
_COLUMNS = ("chain", "residue_number", "insertion_code", "residue", "atom", "element")


class Geometry(NamedTuple):
    """That of one form of residue, by the names of its template."""

    lengths: dict[tuple[str, str], tuple[float, float]]  # and weights
    volumes: list[tuple[tuple[str, ...], float, float, float]]
    torsions: list[tuple[tuple[str, ...], float, float]]  # each with its centre and period


class Covalent:
    def __init__(self, sequence: Sequence) -> None:
        self._sequence = sequence
        self.edges: dict[tuple[str, ...], tuple[float, float]] = {}  # lengths and weights
        self.restraints: list[Any] = []
        self._bonded: dict[str, list[str]] = {}
        self._radii: dict[str, float] = {}
        for key in sequence.residues:
            self._add_residue(key)
        for first, second in sequence.next.items():
            centre = 0 if second in sequence.cis else 180
            self._add_torsion(first, ("CA", "C"), second, ("N", "CA"), centre, _PEPTIDE_TWIST)
        for first, second in sequence.disulphides.items():
            if first < second:
                self._add_torsion(
                    first, ("CB", "SG"), second, ("SG", "CB"), 90, _DISULPHIDE_WIDTH, period=180
                )
        exempt = list(self._three_bonds_apart())
        self.restraints.append(Separation(radii=self._radii, exempt=exempt, weight=_OVERLAP))

    def _add_residue(self, key: Key) -> None:
        sequence = self._sequence
        own = sequence.templates[key]
        labels = {atom: sequence.label(key, atom) for atom in own.neighbours}
        others = {"-C": sequence.previous, "+N": sequence.next, "+SG": sequence.disulphides}
        for atom, partners in others.items():
            if key in partners:
                labels[atom] = sequence.label(partners[key], atom[1:])

        def named(atoms: tuple[str, ...]) -> tuple[str, ...]:
            """Nothing, if one of the atoms is past a dangling end."""
            return tuple(map(labels.__getitem__, atoms)) if labels.keys() >= set(atoms) else ()

        geometry = _geometry(own)
        for pair, length in geometry.lengths.items():
            if ends := named(pair):
                self.edges[tuple(sorted(ends))] = length
        for atoms, lower, upper, weight in geometry.volumes:
            if vertices := named(atoms):
                self.restraints.append(Volume(vertices, lower, upper, weight=weight))
        for atoms, centre, period in geometry.torsions:
            if vertices := named(atoms):
                arc = centre - _ROTAMER_WIDTH, centre + _ROTAMER_WIDTH
                self.restraints.append(Torsion(vertices, *arc, period=period, weight=_ROTAMER))
        for atom, neighbours in own.neighbours.items():
            self._bonded[labels[atom]] = [labels[other] for other in neighbours if other in labels]
            polar = element(atom) == "H" and element(neighbours[0]) in "NO"
            self._radii[labels[atom]] = _POLAR_HYDROGEN if polar else _RADII[element(atom)]
        for name, members in sequence.pseudoatoms[key].items():
            self._add_pseudoatom(sequence.label(key, name), members, own, labels)

    def _add_pseudoatom(
        self, label: str, members: list[str], own: Template, labels: dict[str, str]
    ) -> None:
        """Tie it to the atoms that keep their distance from it, however the bonds turn."""
        parents = {own.neighbours[atom][0] for atom in members}
        shared = set.intersection(*({parent, *own.neighbours[parent]} for parent in parents))
        if parents <= own.planar:
            ties = (own.planar - {"N", "C"}) | set(members)
        else:
            hub = min(parents if len(parents) == 1 else shared)
            ties = frozenset({hub, *own.neighbours[hub]})
        centre = np.mean([own.positions[atom] for atom in members], axis=0)
        for atom in sorted(ties):
            length = float(np.linalg.norm(own.positions[atom] - centre))
            self.edges[label, labels[atom]] = length, _ANGLE

    def _add_torsion(
        self,
        first: Key,
        before: tuple[str, str],
        second: Key,
        after: tuple[str, str],
        centre: float,
        width: float,
        period: float = 360,
    ) -> None:
        label = self._sequence.label
        vertices = [label(first, atom) for atom in before] + [label(second, atom) for atom in after]
        arc = centre - width, centre + width
        self.restraints.append(Torsion(vertices, *arc, period=period, weight=_PEPTIDE))

    def _three_bonds_apart(self) -> Iterator[tuple[str, str]]:
        """They may touch. Only the two carbonyls of φ repel, which keeps it from 0."""
        for b, neighbours in self._bonded.items():
            for c in neighbours:
                for a, d in product(neighbours, self._bonded[c]) if b < c else ():
                    phi = a.endswith(":C") and d.endswith(":C")
                    if len({a, b, c, d}) == 4 and not phi:
                        yield a, d


@cache
def _geometry(own: Template) -> Geometry:
    geometry = Geometry({}, [], [])

    def join(first: str, second: str, weight: float) -> None:
        pair = min(first, second), max(first, second)
        if weight > geometry.lengths.get(pair, (0, 0))[1]:
            geometry.lengths[pair] = own.distance(*pair), weight

    for centre, around in own.neighbours.items():
        for atom in around:
            join(centre, atom, _BOND)
        for first, second in combinations(around, 2):
            join(first, second, _ANGLE)
        corners = (centre, *around)[-4:]
        if len(corners) == 4 and centre in own.planar:
            geometry.volumes.append((corners, 0.0, 0.0, _PLANE))
        elif len(corners) == 4:
            x = np.array([own.positions[atom] for atom in corners])
            least = _LEAST_OF_A_HAND * float(np.linalg.det(x[1:] - x[0])) / 6
            limits = (least, np.inf) if least > 0 else (-np.inf, least)
            geometry.volumes.append((corners, *limits, _HAND))
    for b, c, before, after in _inner_bonds(own):
        atoms, planar = (before[0], b, c, after[0]), len({b, c} & own.planar)
        if planar == 2:
            geometry.volumes.append((atoms, 0.0, 0.0, _PLANE))
            for a, d in product(before, after):
                join(a, d, _ACROSS_A_PLANE)
        elif planar == 1 and "O" in (element(b), element(c)):  # a phenol or an acid
            geometry.torsions.append((atoms, 0, 180))
        elif not planar and not ("CD" in own.neighbours["N"] and "C" not in (b, c)):  # proline
            geometry.torsions.append((atoms, 60, 120))
    return geometry


def _inner_bonds(own: Template) -> Iterator[tuple[str, str, list[str], list[str]]]:
    """Each bond that has a torsion, and the other neighbours of its two ends."""
    for b, around in own.neighbours.items():
        for c in around:
            before = [atom for atom in around if atom != c]
            after = [atom for atom in own.neighbours.get(c, ()) if atom != b]
            if b < c and before and after:
                yield b, c, before, after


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
