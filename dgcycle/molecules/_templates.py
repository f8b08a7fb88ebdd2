"""One residue in space, from which all its lengths and hands are read, so that they agree."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.errors import InputError
from dgcycle.molecules import _amino_acids as table

_TETRAHEDRAL, _TRIGONAL, _THIOL, _GEMINAL = 109.5, 120.0, 96.0, 107.5  # degrees


class Form(NamedTuple):
    """A kind of residue. An end that is neither bonded nor a terminus dangles, as in a fragment."""

    name: str
    amino_terminus: bool = False
    carboxy_terminus: bool = False
    disulphide: bool = False
    added: frozenset[str] = frozenset()
    removed: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Template:
    positions: dict[str, Floats]  # also of the bonded atoms in other residues
    neighbours: dict[str, list[str]]  # of its own atoms: heavy ones first, from the backbone out
    planar: frozenset[str]

    def distance(self, first: str, second: str) -> float:
        return float(np.linalg.norm(self.positions[first] - self.positions[second]))


def element(atom: str) -> str:
    return atom.lstrip("+-")[0]


@cache
def template(form: Form) -> Template:
    acid, proline = table.AMINO_ACIDS[form.name], form.name == "PRO"
    bend = np.radians(table.N_CA_C)
    x = {
        "N": np.array([table.N_CA, 0, 0]),
        "CA": np.zeros(3),
        "C": table.CA_C * np.array([np.cos(bend), np.sin(bend), 0]),
    }
    neighbours = {"N": ["CA"], "CA": ["N", "C"], "C": ["CA"]}
    rows = [table.CARBOXYL if form.carboxy_terminus else table.CARBONYL, acid.heavy]
    if not form.amino_terminus:
        rows.append(table.PREVIOUS_OF_PROLINE if proline else table.PREVIOUS)
    if form.disulphide:
        rows.append(table.DISULPHIDE)
    for atom, parent, second, third, *numbers in _rows(*rows):
        x[atom] = _placed(x[third], x[second], x[parent], *map(float, numbers))
        neighbours[parent].append(atom)
        if atom[0] not in "+-":
            neighbours[atom] = [parent]
    for first, second in _rows(acid.closures):
        neighbours[first].append(second)
        neighbours[second].append(first)

    planar = frozenset({"C", *acid.planar.split(), *["N"] * (not form.amino_terminus)})
    groups, present = _hydrogens(form)
    for parent, *names in groups:
        places = _hydrogen_places(x, neighbours, parent, parent in planar)
        for name, place in zip(names, places, strict=False):
            if name in present:
                x[name], neighbours[name] = place, [parent]
                neighbours[parent].append(name)
    return Template(x, neighbours, planar)


def _hydrogens(form: Form) -> tuple[list[list[str]], set[str]]:
    """Each atom with all the hydrogens that it can have, and those that this form has."""
    acid, proline = table.AMINO_ACIDS[form.name], form.name == "PRO"
    amide, amine = ("", "N H2 H3") if proline else ("N H", "N H1 H2 H3")
    alpha = "CA HA2 HA3" if form.name == "GLY" else "CA HA"
    usual = _rows(amine if form.amino_terminus else amide, alpha, acid.hydrogens)
    optional = _rows(acid.optional, "OXT HXT" * form.carboxy_terminus)
    added, removed = form.added, form.removed | ({"HG"} if form.disulphide else set())
    if proline and form.amino_terminus and "H" in added:  # the neutral amine's has another name
        usual[0], added, removed = ["N", "H"], added - {"H"}, removed - {"H2", "H3"}
    groups = usual + optional
    acidic = {name for parent, *names in groups if parent[0] != "C" for name in names}
    if unknown := sorted((added | removed) - acidic):
        raise InputError(
            f"a variant of {form.name} here can add or remove only {', '.join(sorted(acidic))}, "
            f"and not {unknown[0]}"
        )
    return groups, ({name for _, *names in usual for name in names} | added) - removed


def _hydrogen_places(
    x: dict[str, Floats], neighbours: dict[str, list[str]], parent: str, planar: bool
) -> list[Floats]:
    """In the order of IUPAC's numbers."""
    heavy, length = neighbours[parent], table.TO_HYDROGEN[element(parent)]
    if len(heavy) == 1:
        before = next(atom for atom in neighbours[heavy[0]] if atom != parent)
        angle = _TRIGONAL if planar else _THIOL if element(parent) == "S" else _TETRAHEDRAL
        turns = (0, 180) if planar else (180, 60, -60)
        return [_placed(x[before], x[heavy[0]], x[parent], length, angle, turn) for turn in turns]
    bonds = [_unit(x[atom] - x[parent]) for atom in heavy]
    away = -_unit(np.sum(bonds, axis=0))
    if planar or len(heavy) == 3:
        return [x[parent] + length * away]
    half, side = np.radians(_GEMINAL / 2), _unit(np.cross(bonds[1], bonds[0]))
    return [x[parent] + length * (np.cos(half) * away + s * np.sin(half) * side) for s in (1, -1)]


def _placed(a: Floats, b: Floats, c: Floats, length: float, angle: float, torsion: float) -> Floats:
    along = _unit(c - b)
    normal = _unit(np.cross(b - a, along))
    angle, torsion = np.radians([angle, torsion])
    across = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return c + length * (np.sin(angle) * across - np.cos(angle) * along)


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector)


def _rows(*texts: str) -> list[list[str]]:
    return [row.split() for row in ";".join(texts).split(";") if row.strip()]
