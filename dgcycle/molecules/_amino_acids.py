"""The twenty amino acids: their atoms by IUPAC's names (Markley and others), in space.

Lengths and angles are the usual ones of refinement, after Engh and Huber, rounded. They spare a
plain protein the dictionary of components, which is slow to open and holds free amino acids.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dgcycle.errors import InputError
from dgcycle.molecules._skeleton import AFTER, BEFORE, TO_HYDROGEN, Skeleton, placed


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

_N_CA, _CA_C, _N_CA_C = 1.458, 1.525, 111.0
PEPTIDE_BOND, CARBONYL, CA_C_N, CA_C_O = 1.329, 1.231, 116.4, 120.6  # Å and degrees
_PREVIOUS = f"{BEFORE} N CA C {PEPTIDE_BOND} 121.7 -120"
_PREVIOUS_OF_PROLINE = f"{BEFORE} N CA CD {PEPTIDE_BOND} 122.0 180"
_AMIDE = f"O C CA N {CARBONYL} {CA_C_O} -40; {AFTER} C CA O {PEPTIDE_BOND} {CA_C_N} 180"
_CARBOXYL = "O C CA N 1.249 118.0 -40; OXT C CA O 1.249 118.0 180"


def amino_acid(
    name: str,
    first: bool,
    last: bool,
    added: frozenset[str] = frozenset(),
    removed: frozenset[str] = frozenset(),
) -> Skeleton:
    """The `first` of a chain has a free amine and the `last` a free acid."""
    acid, bend = AMINO_ACIDS[name], np.radians(_N_CA_C)
    x = {
        "N": np.array([_N_CA, 0, 0]),
        "CA": np.zeros(3),
        "C": _CA_C * np.array([np.cos(bend), np.sin(bend), 0]),
    }
    own = Skeleton(
        x,
        {atom: atom[0] for atom in x},
        {"N": ["CA"], "CA": ["N", "C"], "C": ["CA"]},
        {"C", *acid.planar.split(), *["N"] * (not first)},
    )
    rows = [_CARBOXYL if last else _AMIDE, acid.heavy]
    if not first:
        rows.append(_PREVIOUS_OF_PROLINE if name == "PRO" else _PREVIOUS)
    for atom, parent, second, third, *numbers in _rows(*rows):
        position = placed(x[third], x[second], x[parent], *map(float, numbers))
        own.add(atom, {BEFORE: "C", AFTER: "N"}.get(atom, atom[0]), parent, position)
    for one, other in _rows(acid.closures):
        own.neighbours[one].append(other)
        own.neighbours[other].append(one)
    groups, present = _hydrogens(name, first, last, added, removed)
    for parent, *names in groups:
        places = own.free_places(parent, TO_HYDROGEN[parent[0]])
        for hydrogen, place in zip(names, places, strict=False):
            if hydrogen in present:
                own.add(hydrogen, "H", parent, place)
    return own


def _hydrogens(
    name: str, first: bool, last: bool, added: frozenset[str], removed: frozenset[str]
) -> tuple[list[list[str]], set[str]]:
    """Each atom with all the hydrogens that it can have, and those that this form has."""
    acid, proline = AMINO_ACIDS[name], name == "PRO"
    amide, amine = ("", "N H2 H3") if proline else ("N H", "N H1 H2 H3")
    alpha = "CA HA2 HA3" if name == "GLY" else "CA HA"
    usual = _rows(amine if first else amide, alpha, acid.hydrogens)
    optional = _rows(acid.optional, "OXT HXT" * last)
    if proline and first and "H" in added:  # the neutral amine's has another name
        usual[0], added, removed = ["N", "H"], added - {"H"}, removed - {"H2", "H3"}
    groups = usual + optional
    acidic = {each for parent, *names in groups if parent[0] != "C" for each in names}
    if unknown := sorted((added | removed) - acidic):
        raise InputError(
            f"a variant of {name} here can add or remove only {', '.join(sorted(acidic))}, "
            f"and not {unknown[0]}"
        )
    return groups, ({each for _, *names in usual for each in names} | added) - removed


def _rows(*texts: str) -> list[list[str]]:
    return [row.split() for row in ";".join(texts).split(";") if row.strip()]
