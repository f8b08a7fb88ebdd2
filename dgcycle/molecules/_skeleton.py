"""A few atoms in space with their bonds, and the edits that turn a free monomer into a residue."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations, product
from typing import Any

import numpy as np

from dgcycle._util._support import Floats, require

# In a residue, these stand for the atoms that the residues before and after it bond to it.
BEFORE, AFTER = "-", "+"
TETRAHEDRAL, TRIGONAL = 109.5, 120.0  # degrees
TO_HYDROGEN = {"C": 1.09, "N": 1.01, "O": 0.96, "S": 1.34}  # Å
_THIOL, _GEMINAL = 96.0, 107.5  # degrees
_ORGANIC = frozenset("HCNOSP")


@cache
def element_data(symbol: str) -> Any:
    return require("gemmi", extra="nmr", purpose=f"a molecule with {symbol}").Element(symbol)


def is_metal(symbol: str) -> bool:
    return symbol not in _ORGANIC and bool(element_data(symbol).is_metal)


@dataclass(eq=False)
class Skeleton:
    """An atom of another residue has a position and an element, and no neighbours of its own."""

    positions: dict[str, Floats]
    elements: dict[str, str]
    neighbours: dict[str, list[str]]  # heavy ones first, from the backbone out
    planar: set[str]  # the trigonal atoms
    turning: set[frozenset[str]] = field(default_factory=set)  # single bonds between two of those
    either_hand: set[str] = field(default_factory=set)  # centres that nothing gives a hand
    other_names: dict[str, str] = field(default_factory=dict)
    puckers: bool = False  # whether its rings are drawn in one of several shapes

    def distance(self, first: str, second: str) -> float:
        return float(np.linalg.norm(self.positions[first] - self.positions[second]))

    def angle(self, first: str, centre: str, second: str) -> float:
        cosine = self._along(centre, first) @ self._along(centre, second)
        return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))

    def volume(self, *corners: str) -> float:
        x = np.array([self.positions[atom] for atom in corners])
        return float(np.linalg.det(x[1:] - x[0])) / 6

    def hydrogens(self, atom: str) -> list[str]:
        return [each for each in self.neighbours.get(atom, ()) if self.elements[each] == "H"]

    def heavy(self, atom: str) -> list[str]:
        return [each for each in self.neighbours.get(atom, ()) if self.elements[each] != "H"]

    def end_oxygens(self, atom: str) -> list[str]:
        """Those of a carbonyl, an acid or a hydroxyl on this atom."""
        oxygens = (each for each in self.neighbours[atom] if self.elements[each] == "O")
        return [each for each in oxygens if self.heavy(each) == [atom]]

    def is_acyl(self, atom: str) -> bool:
        trigonal = self.elements[atom] == "C" and atom in self.planar
        return trigonal and any(not self.hydrogens(each) for each in self.end_oxygens(atom))

    def beyond(self, near: str, far: str) -> list[str]:
        """The atoms on the far side of a bond. In a ring, `near` is among them."""
        found = [far]
        for atom in found:
            around = self.neighbours.get(atom, ())
            found += [each for each in around if each not in found and (atom, each) != (far, near)]
        return found

    def inner_bonds(self) -> Iterator[tuple[str, str, list[str], list[str]]]:
        """Each bond that has a torsion, and the other neighbours of its two ends."""
        for b, around in self.neighbours.items():
            for c in around:
                before = [atom for atom in around if atom != c]
                after = [atom for atom in self.neighbours.get(c, ()) if atom != b]
                if b < c and before and after:
                    yield b, c, before, after

    def ring_through(self, first: str, second: str) -> list[str]:
        """The smallest that has this bond, in order; or nothing."""
        paths, seen = [[first, second]], {first, second}
        for path in paths:
            for atom in self.neighbours.get(path[-1], ()):
                if atom == first and len(path) > 2:
                    return path
                if atom not in seen:
                    seen.add(atom)
                    paths.append([*path, atom])
        return []

    def add(self, atom: str, element: str, parent: str, position: Floats) -> None:
        self.positions[atom], self.elements[atom] = position, element
        self.neighbours[parent].append(atom)
        self.neighbours[parent].sort(key=lambda each: self.elements[each] == "H")
        if atom[0] not in (BEFORE, AFTER):
            self.neighbours[atom] = [parent]

    def remove(self, parent: str, atom: str) -> None:
        """With all that hangs on it."""
        for each in self.beyond(parent, atom):
            self.neighbours.pop(each, None)
            self.planar.discard(each)
            del self.positions[each], self.elements[each]
        self.neighbours[parent].remove(atom)

    def replace(self, parent: str, old: str, new: str, element: str, length: float) -> None:
        position = self.positions[parent] + length * self._along(parent, old)
        self.remove(parent, old)
        self.add(new, element, parent, position)

    def stretch(self, parent: str, atom: str, length: float) -> None:
        shift = (length - self.distance(parent, atom)) * self._along(parent, atom)
        for each in self.beyond(parent, atom):
            self.positions[each] = self.positions[each] + shift

    def bend(self, first: str, centre: str, second: str, angle: float) -> None:
        """By turning the side of `second`, unless that is in a ring."""
        from scipy.spatial.transform import Rotation

        if centre in (side := self.beyond(centre, second)):
            return
        axis = _unit(np.cross(self._along(centre, first), self._along(centre, second)))
        turn = Rotation.from_rotvec(axis * np.radians(angle - self.angle(first, centre, second)))
        origin = self.positions[centre]
        for each in side:
            self.positions[each] = origin + turn.apply(self.positions[each] - origin)

    def swap(self, centre: str, first: str, second: str) -> None:
        """Two like groups change places."""
        x = self.positions
        for one, other in zip(self.beyond(centre, first), self.beyond(centre, second), strict=True):
            x[one], x[other] = x[other], x[one]

    def free_places(
        self, parent: str, length: float, taken: list[str] | None = None, apart: float = _GEMINAL
    ) -> list[Floats]:
        """Where more atoms go beside the heavy or `taken` ones, in the order of IUPAC's numbers."""
        x, planar = self.positions, parent in self.planar
        heavy = self.heavy(parent) if taken is None else taken
        if len(heavy) == 1:
            behind = [x[atom] for atom in self.neighbours.get(heavy[0], ()) if atom != parent]
            before = behind[0] if behind else x[heavy[0]] + np.roll(x[parent] - x[heavy[0]], 1) + 1
            angle = TRIGONAL if planar else _THIOL if self.elements[parent] == "S" else TETRAHEDRAL
            turns = (0, 180) if planar else (180, 60, -60)
            return [placed(before, x[heavy[0]], x[parent], length, angle, turn) for turn in turns]
        bonds = [self._along(parent, atom) for atom in heavy]
        away = -_unit(np.sum(bonds, axis=0))
        if planar or len(heavy) == 3:
            return [x[parent] + length * away]
        half, side = np.radians(apart / 2), _unit(np.cross(bonds[1], bonds[0]))
        return [
            x[parent] + length * (np.cos(half) * away + s * np.sin(half) * side) for s in (1, -1)
        ]

    def is_flat_at(self, atom: str, slack: float) -> bool:
        """Whether its three angles add up to a full turn, within `slack` degrees."""
        pairs = list(combinations(self.neighbours[atom], 2))
        return len(pairs) == 3 and sum(self.angle(a, atom, b) for a, b in pairs) > 360 - slack

    def twins(self) -> dict[str, list[str]]:
        """For each atom, all that the bonds alone cannot tell from it."""
        colours: dict[str, Any] = {
            atom: element if atom in self.neighbours else atom
            for atom, element in self.elements.items()
        }
        count = 0
        while count < (count := len(set(colours.values()))):
            marks = {
                atom: (colour, *sorted(colours[each] for each in self.neighbours.get(atom, ())))
                for atom, colour in colours.items()
            }
            numbers = {mark: number for number, mark in enumerate(dict.fromkeys(marks.values()))}
            colours = {atom: numbers[mark] for atom, mark in marks.items()}
        found: dict[str, list[str]] = {atom: [] for atom in self.neighbours}
        for atom, other in product(found, repeat=2):
            found[atom] += [other] * (colours[atom] == colours[other])
        return found

    def _along(self, origin: str, atom: str) -> Floats:
        return _unit(self.positions[atom] - self.positions[origin])


def placed(a: Floats, b: Floats, c: Floats, length: float, angle: float, torsion: float) -> Floats:
    """The point D with this length CD, angle BCD and torsion ABCD."""
    along = _unit(c - b)
    normal = _unit(np.cross(b - a, along))
    angle, torsion = np.radians([angle, torsion])
    across = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return c + length * (np.sin(angle) * across - np.cos(angle) * along)


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector)
