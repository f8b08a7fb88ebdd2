"""The twenty amino acids: their atoms by IUPAC's names (Markley and others, 1998), in space.

Lengths and angles are the usual ones of refinement, after Engh and Huber, rounded.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.errors import InputError

_TETRAHEDRAL, _TRIGONAL, _THIOL, _GEMINAL = 109.5, 120.0, 96.0, 107.5  # degrees


class AminoAcid(NamedTuple):
    heavy: str
    """Rows of an atom D, atoms C, B and A, the length CD, the angle BCD and the torsion ABCD.

    C and D are bonded. Where A is a sibling of D, the torsion gives their centre its hand.
    """
    hydrogens: str  # those of the side chain at pH 7, each after the atom that it is on
    planar: str = ""  # the side chain's trigonal atoms
    closures: str = ""  # the bonds that close rings
    optional: str = ""  # hydrogens that a variant may add


_BETA = "CB CA N C 1.530 110.4 -122.5;"
_BRANCHED_BETA = "CB CA N C 1.540 111.3 -124;"
_GAMMA = _BETA + "CG CB CA N 1.520 113.8 -60;"
_DELTA = _GAMMA + "CD CG CB CA 1.520 111.5 180;"
_BENZYL = (
    _BETA
    + "CG CB CA N 1.507 113.8 -60; CD1 CG CB CA 1.389 120.8 90; CD2 CG CB CD1 1.389 120.8 180;"
    "CE1 CD1 CG CB 1.389 121.0 180; CE2 CD2 CG CB 1.389 121.0 180; CZ CE1 CD1 CG 1.381 119.9 0;"
)
_HB, _HG, _HD = "CB HB2 HB3;", "CG HG2 HG3;", "CD HD2 HD3;"
_RING = "CD1 HD1; CD2 HD2; CE1 HE1; CE2 HE2;"

AMINO_ACIDS = {
    "ALA": AminoAcid("CB CA N C 1.521 110.4 -122.5", "CB HB1 HB2 HB3"),
    "ARG": AminoAcid(
        _DELTA + "NE CD CG CB 1.460 112.0 180; CZ NE CD CG 1.329 124.2 180;"
        "NH1 CZ NE CD 1.326 120.3 0; NH2 CZ NE CD 1.326 119.9 180",
        _HB + _HG + _HD + "NE HE; NH1 HH11 HH12; NH2 HH21 HH22",
        "NE CZ NH1 NH2",
    ),
    "ASN": AminoAcid(
        _BETA + "CG CB CA N 1.516 112.6 -60; OD1 CG CB CA 1.231 120.8 -60;"
        "ND2 CG CB OD1 1.328 116.4 180",
        _HB + "ND2 HD21 HD22",
        "CG ND2",
    ),
    "ASP": AminoAcid(
        _BETA + "CG CB CA N 1.516 112.6 -60; OD1 CG CB CA 1.249 118.4 -30;"
        "OD2 CG CB OD1 1.249 118.4 180",
        _HB,
        "CG",
        optional="OD2 HD2",
    ),
    "CYS": AminoAcid(_BETA + "SG CB CA N 1.808 114.0 -60", _HB + "SG HG"),
    "GLN": AminoAcid(
        _GAMMA + "CD CG CB CA 1.516 112.6 180; OE1 CD CG CB 1.231 120.8 -30;"
        "NE2 CD CG OE1 1.328 116.4 180",
        _HB + _HG + "NE2 HE21 HE22",
        "CD NE2",
    ),
    "GLU": AminoAcid(
        _GAMMA + "CD CG CB CA 1.516 112.6 180; OE1 CD CG CB 1.249 118.4 -30;"
        "OE2 CD CG OE1 1.249 118.4 180",
        _HB + _HG,
        "CD",
        optional="OE2 HE2",
    ),
    "GLY": AminoAcid("", ""),
    "HIS": AminoAcid(
        _BETA + "CG CB CA N 1.497 113.8 -60; ND1 CG CB CA 1.378 122.7 -75;"
        "CD2 CG CB ND1 1.356 131.2 180; CE1 ND1 CG CB 1.321 109.2 180;"
        "NE2 CD2 CG CB 1.374 107.2 180",
        _HB + "ND1 HD1; CD2 HD2; CE1 HE1",
        "CG ND1 CD2 CE1 NE2",
        "CE1 NE2",
        "NE2 HE2",
    ),
    "ILE": AminoAcid(
        _BRANCHED_BETA + "CG1 CB CA N 1.530 110.4 -60; CG2 CB CA CG1 1.521 110.5 -123;"
        "CD1 CG1 CB CA 1.513 113.8 170",
        "CB HB; CG1 HG12 HG13; CG2 HG21 HG22 HG23; CD1 HD11 HD12 HD13",
    ),
    "LEU": AminoAcid(
        _BETA + "CG CB CA N 1.530 116.3 -60; CD1 CG CB CA 1.521 110.7 175;"
        "CD2 CG CB CD1 1.521 110.7 123",
        _HB + "CG HG; CD1 HD11 HD12 HD13; CD2 HD21 HD22 HD23",
    ),
    "LYS": AminoAcid(
        _DELTA + "CE CD CG CB 1.520 111.5 180; NZ CE CD CG 1.489 111.9 180",
        _HB + _HG + _HD + "CE HE2 HE3; NZ HZ1 HZ2 HZ3",
    ),
    "MET": AminoAcid(
        _GAMMA + "SD CG CB CA 1.803 112.7 180; CE SD CG CB 1.791 100.9 70",
        _HB + _HG + "CE HE1 HE2 HE3",
    ),
    "PHE": AminoAcid(_BENZYL, _HB + _RING + "CZ HZ", "CG CD1 CD2 CE1 CE2 CZ", "CE2 CZ"),
    "PRO": AminoAcid(
        "CB CA N C 1.530 103.2 -118.5; CG CB CA N 1.500 104.0 29.7; CD CG CB CA 1.510 104.5 -36.3",
        _HB + _HG + _HD,
        closures="CD N",
    ),
    "SER": AminoAcid(_BETA + "OG CB CA N 1.417 111.1 60", _HB + "OG HG"),
    "THR": AminoAcid(
        _BRANCHED_BETA + "OG1 CB CA N 1.433 109.6 60; CG2 CB CA OG1 1.521 111.0 -121",
        "CB HB; OG1 HG1; CG2 HG21 HG22 HG23",
    ),
    "TRP": AminoAcid(
        _BETA + "CG CB CA N 1.498 113.6 -60; CD1 CG CB CA 1.365 126.9 90;"
        "CD2 CG CB CD1 1.433 126.8 180; NE1 CD1 CG CB 1.374 110.2 180;"
        "CE2 CD2 CG CB 1.409 107.2 180; CE3 CD2 CG CB 1.398 133.9 0;"
        "CZ2 CE2 CD2 CG 1.394 122.4 180; CZ3 CE3 CD2 CG 1.382 118.7 180;"
        "CH2 CZ2 CE2 CD2 1.368 117.5 0",
        _HB + "CD1 HD1; NE1 HE1; CE3 HE3; CZ2 HZ2; CZ3 HZ3; CH2 HH2",
        "CG CD1 CD2 NE1 CE2 CE3 CZ2 CZ3 CH2",
        "NE1 CE2; CZ3 CH2",
    ),
    "TYR": AminoAcid(
        _BENZYL + "OH CZ CE1 CD1 1.376 119.9 180",
        _HB + _RING + "OH HH",
        "CG CD1 CD2 CE1 CE2 CZ",
        "CE2 CZ",
    ),
    "VAL": AminoAcid(
        _BRANCHED_BETA + "CG1 CB CA N 1.521 110.5 175; CG2 CB CA CG1 1.521 110.5 123",
        "CB HB; CG1 HG11 HG12 HG13; CG2 HG21 HG22 HG23",
    ),
}

N_CA, CA_C, N_CA_C = 1.458, 1.525, 111.0
# The atoms of other residues that a residue's own angles reach are -C, +N and +SG.
PREVIOUS = "-C N CA C 1.329 121.7 -120"
PREVIOUS_OF_PROLINE = "-C N CA CD 1.329 122.0 180"
CARBONYL = "O C CA N 1.231 120.6 -40; +N C CA O 1.329 116.4 180"
CARBOXYL = "O C CA N 1.249 118.0 -40; OXT C CA O 1.249 118.0 180"
DISULPHIDE = "+SG SG CB CA 2.030 104.0 180"
TO_HYDROGEN = {"C": 1.09, "N": 1.01, "O": 0.96, "S": 1.34}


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
    acid, proline = AMINO_ACIDS[form.name], form.name == "PRO"
    bend = np.radians(N_CA_C)
    x = {
        "N": np.array([N_CA, 0, 0]),
        "CA": np.zeros(3),
        "C": CA_C * np.array([np.cos(bend), np.sin(bend), 0]),
    }
    neighbours = {"N": ["CA"], "CA": ["N", "C"], "C": ["CA"]}
    rows = [CARBOXYL if form.carboxy_terminus else CARBONYL, acid.heavy]
    if not form.amino_terminus:
        rows.append(PREVIOUS_OF_PROLINE if proline else PREVIOUS)
    if form.disulphide:
        rows.append(DISULPHIDE)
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
    acid, proline = AMINO_ACIDS[form.name], form.name == "PRO"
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
    heavy, length = neighbours[parent], TO_HYDROGEN[element(parent)]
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
