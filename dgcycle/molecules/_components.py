"""Chemical components: the twenty amino acids, the wwPDB's dictionary, and the user's own."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from dgcycle._util._support import Floats, require
from dgcycle.errors import InputError
from dgcycle.molecules._amino_acids import AMINO_ACIDS, amino_acid
from dgcycle.molecules._skeleton import TO_HYDROGEN, Skeleton, element_data, is_metal

Kind = Literal["peptide", "nucleotide", "other"]
Columns = Callable[[str, str], list[str]]  # by category and tag; what is missing is empty
_COORDINATES = ("pdbx_model_Cartn_{}_ideal", "model_Cartn_{}", "{}")
_FLAT = 8.0  # degrees by which the angles of a trigonal atom may fall short; an amine's do by 30
_LARGEST_FLAT_RING = 6
_LONGEST_TITLE = 50
_PLAUSIBLE = 0.7, 1.35  # a bond, in sums of covalent radii


@dataclass(frozen=True, eq=False)
class Component:
    """A free monomer. In a chain, the residue before bonds to its `head`."""

    name: str
    kind: Kind
    skeleton: Skeleton
    head: str = ""
    tail: str = ""
    leaving: frozenset[str] = frozenset()
    tabled: bool = False  # one of the twenty, which `amino_acid` builds in any form
    title: str = ""  # what the dictionary means by a name that may mean another thing to the user


def component(name: str, own: Mapping[str, Component]) -> Component:
    """The user's `own` come first."""
    return own[name] if name in own else _known(name)


@cache
def _known(name: str) -> Component:
    if name in AMINO_ACIDS:
        return Component(name, "peptide", amino_acid(name, True, True), "N", "C", tabled=True)
    info = require("biotite.structure.info", extra="nmr", purpose=f"the residue {name}")

    def columns(category: str, tag: str) -> list[str]:
        try:
            column = info.get_from_ccd(category, name, tag)
        except KeyError:
            return []
        return [] if column is None else column.as_array(str, "").tolist()

    if not columns("chem_comp", "type"):
        raise InputError(
            f"unknown residue {name!r}: the wwPDB's dictionary has no such component. Use its "
            "name there, or define it with --components (in Python, components=)"
        )
    meant = "".join(" ".join(columns("chem_comp", "name")).split("\n")).lower()
    if len(meant) > _LONGEST_TITLE:
        meant = meant[:_LONGEST_TITLE] + "…"
    title = "" if re.fullmatch("D?[ACGU]|DT", name) else f"{name} is {meant}"
    return replace(defined_by(name, columns), title=title)


def defined_by(name: str, columns: Columns) -> Component:
    """From the dictionary's tables, or from their like in a refinement program's library."""
    atoms = [atom.upper() for atom in columns("chem_comp_atom", "atom_id")]

    def of_atoms(tag: str) -> dict[str, str]:
        return dict(zip(atoms, columns("chem_comp_atom", tag), strict=False))

    elements = {atom: symbol.capitalize() for atom, symbol in of_atoms("type_symbol").items()}
    elements = {atom: "H" if symbol == "D" else symbol for atom, symbol in elements.items()}
    if not atoms or len(elements) < len(atoms) or not all(atom[:1].isalnum() for atom in atoms):
        raise InputError(f"the component {name} needs atoms, each with its own name and an element")
    for atom, symbol in elements.items():
        if element_data(symbol).name != symbol or symbol == "X":
            raise InputError(f"the atom {atom} of {name} has the unknown element {symbol!r}")
    neighbours, multiple = _bonds(name, elements, columns)
    own = Skeleton(_positions(name, elements, neighbours, of_atoms), elements, neighbours, set())
    own.puckers = True
    others = {other.upper(): atom for atom, other in of_atoms("alt_atom_id").items()}
    own.other_names = {other: atom for other, atom in others.items() if other not in ("", atom)}
    leaving = frozenset(a for a, flag in of_atoms("pdbx_leaving_atom_flag").items() if flag == "Y")
    stated = " ".join([*columns("chem_comp", "type"), *columns("chem_comp", "group")]).upper()
    kind: Kind = "peptide" if "PEPTIDE" in stated.replace("PEPTIDE-LIKE", "") else "other"
    if "DNA" in stated or "RNA" in stated:
        kind = "nucleotide"
    _order_outward(own, "CA" if kind == "peptide" else "P")
    _find_planes(own, multiple)
    return Component(name, kind, own, *_ends(own, kind, leaving), leaving)


def _bonds(
    name: str, elements: dict[str, str], columns: Columns
) -> tuple[dict[str, list[str]], set[frozenset[str]]]:
    """Each atom's neighbours, and the bonds that are more than single."""
    neighbours: dict[str, list[str]] = {atom: [] for atom in elements}
    firsts, seconds = (columns("chem_comp_bond", f"atom_id_{end}") for end in (1, 2))
    orders = columns("chem_comp_bond", "value_order") or columns("chem_comp_bond", "type")
    if not len(firsts) == len(seconds) == len(orders):
        raise InputError(f"each bond of {name} needs atom_id_1, atom_id_2 and value_order")
    multiple = set()
    for *ends, order in zip(firsts, seconds, orders, strict=True):
        first, second = (atom.upper() for atom in ends)
        if first == second or {first, second} - neighbours.keys() or second in neighbours[first]:
            raise InputError(f"{name} cannot have the bond from {first} to {second}")
        neighbours[first].append(second)
        neighbours[second].append(first)
        if not order.lower().startswith(("sing", "metal")):
            multiple.add(frozenset((first, second)))
    for atom, around in neighbours.items():
        if (len(around) != 1 and elements[atom] == "H") or (not around and len(elements) > 1):
            raise InputError(f"the atom {atom} of {name} has {len(around)} bonds")
    return neighbours, multiple


def _positions(
    name: str,
    elements: dict[str, str],
    neighbours: dict[str, list[str]],
    of_atoms: Callable[[str], dict[str, str]],
) -> dict[str, Floats]:
    """The first set of coordinates that is whole, and that agrees with the bonds."""
    if len(elements) == 1:
        return dict.fromkeys(elements, np.zeros(3))
    radii = {atom: element_data(symbol).covalent_r for atom, symbol in elements.items()}
    for tag in _COORDINATES:
        axes = [of_atoms(tag.format(axis)) for axis in "xyz"]
        try:
            x = {atom: np.array([float(axis[atom]) for axis in axes]) for atom in elements}
        except (KeyError, ValueError):
            continue
        if all(
            _PLAUSIBLE[0] < math.dist(x[a], x[b]) / (radii[a] + radii[b]) < _PLAUSIBLE[1]
            and all(math.dist(x[b], x[c]) > radii[b] for c in around if c != b)
            for a, around in neighbours.items()
            for b in around
        ):
            return x
    raise InputError(
        f"the definition of {name} lacks coordinates that fit its bonds, for all of its atoms: "
        "give one that has them with --components (in Python, components=)"
    )


def _order_outward(own: Skeleton, root: str) -> None:
    """IUPAC's numbers go by which neighbour is nearer the backbone."""
    reached = [root] * (root in own.neighbours)
    for atom in reached:
        onward = () if (root, atom) == ("CA", "N") else own.neighbours[atom]
        reached += [each for each in onward if each not in reached]
    rank = {atom: number for number, atom in enumerate(dict.fromkeys([*reached, *own.neighbours]))}
    for atom, around in own.neighbours.items():
        ring_closure = "N" if root == "CA" != atom else None
        around.sort(key=lambda each: (own.elements[each] == "H", each == ring_closure, rank[each]))


def _find_planes(own: Skeleton, multiple: set[frozenset[str]]) -> None:
    unsaturated = {atom for bond in multiple for atom in bond}
    for atom, around in own.neighbours.items():
        element = own.elements[atom]
        conjugated = any(each in unsaturated and own.elements[each] == "C" for each in around)
        if element == "N" and conjugated and len(around) == 3 and own.hydrogens(atom):
            own.planar.add(atom)
            _flatten(own, atom)
        elif len(around) == 2 and not is_metal(element):
            ring = own.ring_through(atom, around[0])
            in_flat_ring = 0 < len(ring) <= _LARGEST_FLAT_RING and unsaturated >= set(ring) - {atom}
            own.planar |= {atom} if in_flat_ring or atom in unsaturated else set()
        elif own.is_flat_at(atom, _FLAT):
            own.planar.add(atom)
        elif element == "N" and len(around) == 3:
            own.either_hand.add(atom)
    for b, c, *_ in own.inner_bonds():
        bond, ring = frozenset((b, c)), own.ring_through(b, c)
        amino = any(own.elements[n] == "N" and len(own.heavy(n)) == 1 for n in bond)
        in_flat_ring = 0 < len(ring) <= _LARGEST_FLAT_RING and own.planar >= set(ring)
        if bond <= own.planar and bond not in multiple and not (amino or in_flat_ring):
            own.turning.add(bond)


def _flatten(own: Skeleton, nitrogen: str) -> None:
    """The dictionary draws some amino groups of bases as pyramids."""
    places = own.free_places(nitrogen, TO_HYDROGEN["N"])
    for hydrogen in own.hydrogens(nitrogen):
        places.sort(key=lambda place: -math.dist(place, own.positions[hydrogen]))
        own.positions[hydrogen] = places.pop()


def _ends(own: Skeleton, kind: Kind, leaving: frozenset[str]) -> tuple[str, str]:
    """The atoms by which it joins a chain. A cap has only one."""
    if kind == "nucleotide":
        marked = [a for a, around in own.neighbours.items() if not leaving.isdisjoint(around)]
        heads = [atom for atom in ("P", *marked) if own.elements.get(atom) == "P"]
        hydroxyls = (a for a in ("O3'", *marked) if own.hydrogens(a) and own.elements[a] == "O")
        tails = [atom for atom in hydroxyls if "P" not in map(own.elements.get, own.heavy(atom))]
        return heads[0] if heads else "", tails[0] if tails else ""
    acyls = [atom for atom in own.neighbours if own.is_acyl(atom)]
    marked = [atom for atom in acyls if not leaving.isdisjoint(own.neighbours[atom])]
    acids = [atom for atom in acyls if len(own.end_oxygens(atom)) == 2 or own.hydrogens(atom)]
    tails = sorted(marked or acids, key=lambda atom: atom != "C")
    amines = [a for a in own.neighbours if own.elements[a] == "N" and own.hydrogens(a)]
    heads = [atom for atom in amines if atom == "N"]
    heads += [atom for atom in amines if not leaving.isdisjoint(own.hydrogens(atom))]
    heads += amines * (kind == "peptide" and len(amines) == 1)
    return heads[0] if heads else "", tails[0] if tails else ""
