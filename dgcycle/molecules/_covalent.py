"""What chemistry says of a molecule's atoms: lengths, angles, hands, planes and rotamers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, product
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from dgcycle.molecules._records import Atom, Key
from dgcycle.molecules._sequence import Link, Sequence
from dgcycle.molecules._skeleton import TETRAHEDRAL, Skeleton, element_data, is_metal
from dgcycle.restraints import Separation, Torsion, Volume

# Weights, where a measured distance has 1. Bonds must outweigh all that can pull on an atom.
BOND, _ANGLE, _ACROSS_A_PLANE = 60.0, 20.0, 10.0
_HAND, _PLANE = 10.0, 20.0
_PEPTIDE, _ROTAMER, _OVERLAP = 5.0, 0.2, 1.0
LEAST_OF_A_HAND = 0.8  # of the ideal volume; the lengths see to the rest
_PEPTIDE_TWIST, _ROTAMER_WIDTH, _DISULPHIDE_WIDTH = 5.0, 20.0, 20.0  # degrees to each side
# Degrees. Most nucleotides of DNA and RNA, in helices and outside, have α, β, γ, ε and ζ in these.
_COMMONEST_BACKBONE = {
    "ALPHA": (-85, -45),
    "BETA": (158, 198),
    "GAMMA": (35, 75),
    "EPSI": (-185, -140),
    "ZETA": (-100, -55),
}
_STRAIGHT = 160.0  # degrees: past this angle, a torsion has no meaning
# Degrees, in a five-membered ring, averaged over its puckers: at an oxygen, beside it, and beyond.
_IN_FURANOSE = 109.5, 105.5, 102.5
_IN_PROLINE = 112.0, 103.7  # at a nitrogen that a link has made flat, and at the others
_SMALLEST_STAGGERED_RING = 6
# Å. Smaller than van der Waals radii, as usual where atoms only repel. A polar hydrogen must be
# able to reach an oxygen, and so must a metal.
_RADII = {"H": 1.05, "C": 1.6, "N": 1.4, "O": 1.3, "S": 1.7}
_POLAR_HYDROGEN, _METAL, _OF_VAN_DER_WAALS = 0.65, 0.7, 0.9
_REMEMBERED = 512  # forms


class Geometry(NamedTuple):
    """That of one form of residue, by the names of its template."""

    lengths: dict[tuple[str, str], tuple[float, float]]  # and weights
    volumes: list[tuple[tuple[str, ...], float, float, float]]
    torsions: list[tuple[tuple[str, ...], float, float, float, float]]  # arc, period and weight


class Covalent:
    """`centres` are each residue's pseudoatoms, with the hydrogens that they lie amid.

    The sulphurs that `may_bond` do not repel each other, nor the atoms on each other.
    """

    def __init__(
        self,
        sequence: Sequence,
        centres: dict[Key, dict[str, tuple[str, ...]]],
        measured: list[Any],
        may_bond: list[tuple[Atom, Atom]],
    ) -> None:
        self._sequence = sequence
        self.edges: dict[tuple[str, ...], tuple[float, float]] = {}  # lengths and weights
        self.restraints: list[Any] = []
        self._bonded: dict[str, list[str]] = {}
        self._radii: dict[str, float] = {}
        for key in sequence.residues:
            self._add_residue(key, centres[key])
        for link in sequence.bonds.values():
            self._add_link(link)
        self._add_tetrahedral_sites()
        self._prefer_commonest_backbone(measured)
        exempt: list[Any] = list(self._three_bonds_apart())
        for pair in may_bond:
            exempt += product(*([end, *self._bonded[end]] for end in map(sequence.label, pair)))
        self.restraints.append(Separation(radii=self._radii, exempt=exempt, weight=_OVERLAP))

    def _add_residue(self, key: Key, centres: dict[str, tuple[str, ...]]) -> None:
        sequence = self._sequence
        own = sequence.templates[key]
        labels = {atom: sequence.label((key, atom)) for atom in own.neighbours}
        labels |= {ghost: sequence.label(atom) for ghost, atom in sequence.ghosts[key].items()}

        def named(atoms: tuple[str, ...]) -> tuple[str, ...]:
            """Nothing, if one of the atoms is past a dangling end, or two are one."""
            found = tuple(labels[atom] for atom in atoms if atom in labels)
            return found if len(set(found)) == len(atoms) else ()

        geometry = _geometry(own)
        for pair, length in geometry.lengths.items():
            if ends := named(pair):
                self.edges[tuple(sorted(ends))] = length
        for atoms, lower, upper, weight in geometry.volumes:
            if vertices := named(atoms):
                self.restraints.append(Volume(vertices, lower, upper, weight=weight))
        for atoms, lower, upper, period, weight in geometry.torsions:
            if vertices := named(atoms):
                self.restraints.append(
                    Torsion(vertices, lower, upper, period=period, weight=weight)
                )
        for atom, neighbours in own.neighbours.items():
            self._bonded[labels[atom]] = [labels[other] for other in neighbours if other in labels]
            polar = own.elements[atom] == "H" and own.elements[neighbours[0]] in ("N", "O")
            self._radii[labels[atom]] = _POLAR_HYDROGEN if polar else _radius(own.elements[atom])
        for name, members in centres.items():
            self._add_pseudoatom(sequence.label((key, name)), members, own, labels)

    def _add_pseudoatom(
        self, label: str, members: tuple[str, ...], own: Skeleton, labels: dict[str, str]
    ) -> None:
        """Tie it to the atoms that keep their distance from it, however the bonds turn."""
        parents = {own.neighbours[atom][0] for atom in members}
        shared = set.intersection(*({parent, *own.neighbours[parent]} for parent in parents))
        if len(parents) > 1 and (parents <= own.planar or not shared):
            ties = {atom for parent in parents for atom in (parent, *own.neighbours[parent])}
        else:
            hub = min(parents if len(parents) == 1 else shared)
            ties = {hub, *own.neighbours[hub]}
        centre = np.mean([own.positions[atom] for atom in members], axis=0)
        for atom in sorted(ties & labels.keys()):
            self.edges[label, labels[atom]] = math.dist(own.positions[atom], centre), _ANGLE

    def _add_link(self, link: Link) -> None:
        sequence, ends = self._sequence, (link.first, link.second)
        b, c = labels = [sequence.label(atom) for atom in ends]
        self.edges[tuple(sorted(labels))] = link.length, BOND
        for one, other in (labels, labels[::-1]):
            self._bonded[one] += [other] * (other not in self._bonded[one])
        outer = [self._behind(atom) for atom in ends]
        if None in outer or any(map(sequence.is_metal, ends)):
            return
        elements = sorted(map(sequence.element, ends))
        planar = sum(atom in sequence.templates[key].planar for key, atom in ends)
        if elements == ["S", "S"]:
            torsion = 90.0, _DISULPHIDE_WIDTH, 180.0, _PEPTIDE
        elif (
            any(sequence.templates[key].is_acyl(atom) for key, atom in ends) and elements[1] != "C"
        ):
            in_chain = sequence.previous.get(link.second[0]) == link.first[0]
            cis = in_chain and sequence.residues[link.second[0]].cis
            # On a bare NH2, either hydrogen may be the one across.
            period = (
                180.0 if not all(sequence.templates[k].heavy(a)[1:] for k, a in ends) else 360.0
            )
            torsion = 0.0 if cis else 180.0, _PEPTIDE_TWIST, period, _PEPTIDE
        elif not planar:
            torsion = 60.0, _ROTAMER_WIDTH, 120.0, _ROTAMER
        else:
            return
        centre, width, period, weight = torsion
        if len(set(vertices := (outer[0], b, c, outer[1]))) == 4:
            arc = centre - width, centre + width
            self.restraints.append(Torsion(vertices, *arc, period=period, weight=weight))

    def _behind(self, end: Atom) -> str | None:
        """The neighbour of a link's end that leads into its own residue."""
        key, atom = end
        own = self._sequence.templates[key]
        around = [each for each in own.neighbours[atom] if each in own.neighbours]
        around.sort(key=lambda each: (len(own.neighbours[each]) == 1, each != "CA"))
        return self._sequence.label((key, around[0])) if around else None

    def _prefer_commonest_backbone(self, measured: list[Any]) -> None:
        """In place of any staggered rotamer, where no angle is measured. Few NOEs reach these."""
        sequence = self._sequence
        torsions = (
            leaf for each in measured for leaf in each._leaves() if isinstance(leaf, Torsion)
        )
        known, preferred = {frozenset(each.vertices[1:3]) for each in torsions}, {}
        for key, (angle, arc) in product(sequence.residues, _COMMONEST_BACKBONE.items()):
            if sequence.components[key].kind == "nucleotide" and (
                atoms := sequence.angle(key, angle)
            ):
                vertices = list(map(sequence.label, atoms))
                preferred[frozenset(vertices[1:3])] = Torsion(vertices, *arc, weight=_ROTAMER)
        self.restraints = [
            *(
                each
                for each in self.restraints
                if not isinstance(each, Torsion) or frozenset(each.vertices[1:3]) not in preferred
            ),
            *(torsion for bond, torsion in preferred.items() if bond not in known),
        ]

    def _add_tetrahedral_sites(self) -> None:
        """Zinc with four donors is tetrahedral, and so is any metal with four sulphurs."""
        sequence = self._sequence
        sites: dict[Atom, dict[Atom, float]] = {}
        for link in sequence.bonds.values():
            for metal, donor in ((link.first, link.second), (link.second, link.first)):
                if sequence.is_metal(metal):
                    sites.setdefault(metal, {})[donor] = link.length
        for metal, donors in sites.items():
            sulphurs = all(sequence.element(donor) == "S" for donor in donors)
            alone = len(self._bonded[sequence.label(metal)]) == len(donors) == 4
            if alone and (sulphurs or sequence.element(metal) == "Zn"):
                for a, b in combinations(donors, 2):
                    length = _across(donors[a], donors[b], TETRAHEDRAL)
                    ends = tuple(sorted(map(sequence.label, (a, b))))
                    self.edges.setdefault(ends, (length, _ACROSS_A_PLANE))

    def _three_bonds_apart(self) -> Iterator[tuple[str, str]]:
        """They may touch. Only the two carbonyls of φ repel, which keeps it from 0."""
        for b, neighbours in self._bonded.items():
            for c in neighbours:
                for a, d in product(neighbours, self._bonded[c]) if b < c else ():
                    phi = a.endswith(":C") and d.endswith(":C")
                    if len({a, b, c, d}) == 4 and not phi:
                        yield a, d


def _radius(element: str) -> float:
    if element in _RADII:
        return _RADII[element]
    return (
        _METAL if is_metal(element) else round(_OF_VAN_DER_WAALS * element_data(element).vdw_r, 2)
    )


def _across(first: float, second: float, angle: float) -> float:
    """The distance between the far ends of two bonds."""
    return math.sqrt(first**2 + second**2 - 2 * first * second * math.cos(math.radians(angle)))


@lru_cache(maxsize=_REMEMBERED)
def _geometry(own: Skeleton) -> Geometry:
    geometry = Geometry({}, [], [])

    def join(first: str, second: str, weight: float) -> None:
        pair = min(first, second), max(first, second)
        if weight > geometry.lengths.get(pair, (0, 0))[1]:
            geometry.lengths[pair] = own.distance(*pair), weight

    def prefer(atoms: tuple[str, ...], centre: float, period: float) -> None:
        arc = centre - _ROTAMER_WIDTH, centre + _ROTAMER_WIDTH
        geometry.torsions.append((atoms, *arc, period, _ROTAMER))

    for centre, around in own.neighbours.items():
        for atom in around:
            join(centre, atom, BOND)
        for first, second in combinations(around, 2):
            join(first, second, _ANGLE)
        geometry.volumes.extend(_volume_at(own, centre))
    for b, c, before, after in own.inner_bonds():
        atoms, planar = (before[0], b, c, after[0]), len({b, c} & own.planar)
        elements = {own.elements[b], own.elements[c]}
        straight = max(own.angle(*atoms[:3]), own.angle(*atoms[1:])) > _STRAIGHT
        if len(set(atoms)) < 4 or straight or any(map(is_metal, elements)):
            continue
        if frozenset((b, c)) in own.turning:
            if "N" in elements and (own.is_acyl(b) or own.is_acyl(c)):
                geometry.torsions.append(_amide(own, b, c, atoms))
            else:
                prefer(atoms, 0, 180)
        elif planar == 2:
            geometry.volumes.append((atoms, 0.0, 0.0, _PLANE))
            for a, d in product(before, after):
                join(a, d, _ACROSS_A_PLANE)
        elif planar == 1 and "O" in elements and not own.ring_through(b, c):  # a phenol or an acid
            prefer(atoms, 0, 180)
        elif not planar and not 0 < len(own.ring_through(b, c)) < _SMALLEST_STAGGERED_RING:
            prefer(atoms, 60, 120)
    for first, centre, second, angle in _puckering_angles(own):
        length = _across(own.distance(first, centre), own.distance(centre, second), angle)
        geometry.lengths[min(first, second), max(first, second)] = length, _ACROSS_A_PLANE
    return geometry


def _volume_at(own: Skeleton, centre: str) -> Iterator[tuple[tuple[str, ...], float, float, float]]:
    around = own.neighbours[centre]
    corners = (centre, *around)[-4:]
    if len(around) not in (3, 4) or is_metal(own.elements[centre]):
        return
    if centre in own.planar:
        yield corners, 0.0, 0.0, _PLANE
    elif centre not in own.either_hand:
        least = LEAST_OF_A_HAND * own.volume(*corners)
        yield (corners, least, np.inf, _HAND) if least > 0 else (corners, -np.inf, least, _HAND)


def _amide(
    own: Skeleton, b: str, c: str, atoms: tuple[str, ...]
) -> tuple[tuple[str, ...], float, float, float, float]:
    """Within a residue. It is flat, and trans if it is like a peptide's."""
    carbon, nitrogen = (b, c) if own.is_acyl(b) else (c, b)
    oxygen, hydrogens = own.end_oxygens(carbon)[0], own.hydrogens(nitrogen)
    carbons = [atom for atom in own.neighbours[carbon] if own.elements[atom] == "C"]
    if hydrogens and carbons and not own.ring_through(b, c):
        atoms, period = (oxygen, carbon, nitrogen, hydrogens[0]), 360.0
    else:
        period = 180.0
    return atoms, 180 - _PEPTIDE_TWIST, 180 + _PEPTIDE_TWIST, period, _PEPTIDE


def _puckering_angles(own: Skeleton) -> Iterator[tuple[str, str, str, float]]:
    """The dictionary draws a five-membered ring in one pucker, and its angles would keep it so."""
    if not own.puckers:
        return
    rings = {
        frozenset(r): r for b, c, *_ in own.inner_bonds() if len(r := own.ring_through(b, c)) == 5
    }
    for members, ring in rings.items():
        others = (other for other in rings if other != members and not other <= own.planar)
        saturated = [atom for atom in ring if atom not in own.planar]
        if len(saturated) < 4 or any(len(members & other) > 1 for other in others):
            continue
        corners = {atom: (ring[at - 1], atom, ring[(at + 1) % 5]) for at, atom in enumerate(ring)}
        mean = fmean(own.angle(*corners[atom]) for atom in saturated)
        for atom in set(ring) - set(saturated):
            if own.elements[atom] == "N" and len(outer := set(own.neighbours[atom]) - members) == 1:
                mean = _IN_PROLINE[1]
                yield *corners[atom], _IN_PROLINE[0]
                for side in corners[atom][::2]:
                    yield side, atom, min(outer), 180 - _IN_PROLINE[0] / 2
        furanose = sorted(own.elements[atom] for atom in saturated) == [*"CCCCO"]
        for atom in saturated:
            sides = [own.elements[each] for each in corners[atom]]
            place = 0 if sides[1] == "O" else 1 if "O" in sides else 2
            yield *corners[atom], _IN_FURANOSE[place] if furanose else mean
