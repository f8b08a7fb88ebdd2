"""A component as it stands in a molecule: linked, charged as at pH 7, and with IUPAC's names."""

from __future__ import annotations

from copy import deepcopy
from functools import lru_cache
from typing import NamedTuple

from dgcycle.errors import InputError
from dgcycle.molecules._amino_acids import CA_C_N, CA_C_O, CARBONYL, PEPTIDE_BOND, amino_acid
from dgcycle.molecules._components import Component
from dgcycle.molecules._skeleton import (
    AFTER,
    BEFORE,
    TO_HYDROGEN,
    TRIGONAL,
    Skeleton,
    element_data,
    is_metal,
)

# The dictionary has free acids, drawn with tetrahedral angles. These are the lengths (Å) and angles
# (degrees) of their esters and anions in crystals.
_PHOSPHOESTER, _DISULPHIDE = 1.60, 2.03
_AT_SULPHUR, _AT_ETHER, _AT_ESTER = 104.0, 114.0, 120.0
_AT_TERTIARY_AMIDE = 118.0
_BETWEEN_ESTERS, _BETWEEN_FREE_OXYGENS = 104.0, 119.6
# Å, beyond the sum of the covalent radii: for each tetrahedral carbon, and for a bond to a metal.
_SATURATED, _DATIVE = 0.03, 0.07
_CARBOXYLATE = 1.25  # Å
_REMEMBERED = 512  # forms


class Port(NamedTuple):
    """A bond from an atom to one of another residue, for which the `ghost` stands."""

    atom: str
    ghost: str
    element: str
    length: float
    to_acyl: bool = False


class Form(NamedTuple):
    """An end that is not a chain's `first` or `last` is bonded, or dangles as in a fragment."""

    component: Component
    first: bool = True
    last: bool = True
    ports: tuple[Port, ...] = ()  # beside those of the chain
    added: frozenset[str] = frozenset()
    removed: frozenset[str] = frozenset()


def link_length(one: Skeleton, first: str, other: Skeleton, second: str) -> float:
    ends = (one, first), (other, second)
    elements = sorted(own.elements[atom] for own, atom in ends)
    if elements == ["C", "N"] and any(own.is_acyl(atom) for own, atom in ends):
        return PEPTIDE_BOND
    if elements in (["S", "S"], ["O", "P"]):
        return _DISULPHIDE if "S" in elements else _PHOSPHOESTER
    saturated = sum(own.elements[atom] == "C" and atom not in own.planar for own, atom in ends)
    length = sum(element_data(element).covalent_r for element in elements)
    return round(length + _SATURATED * saturated + _DATIVE * any(map(is_metal, elements)), 3)


@lru_cache(maxsize=_REMEMBERED)
def template(form: Form) -> Skeleton:
    """It is shared, and must not be changed."""
    component, free = form.component, form.component.skeleton
    # A variant may say which atoms make way for a link.
    displaced = form.removed & {e for port in form.ports for e in free.neighbours[port.atom]}
    absent = {"OXT", "HXT"} if not form.last else set()
    form = form._replace(removed=form.removed - displaced - absent)
    if component.tabled:
        own = amino_acid(component.name, form.first, form.last, form.added, form.removed)
    else:
        own = _in_chain(form)
        _name_as_iupac(own, component)
    for port in form.ports:
        _attach(own, port, component, sorted(displaced))
    if not component.tabled:
        _ionize(own, form)
    for atom in displaced & own.neighbours.keys():
        _take_off(own, atom, component.name)
    return own


def _in_chain(form: Form) -> Skeleton:
    component, own = form.component, deepcopy(form.component.skeleton)
    head, tail = component.head, component.tail
    if component.kind == "nucleotide":
        ports = Port(head, BEFORE, "O", _PHOSPHOESTER), Port(tail, AFTER, "P", _PHOSPHOESTER)
    else:
        ports = Port(head, BEFORE, "C", PEPTIDE_BOND, True), Port(tail, AFTER, "N", PEPTIDE_BOND)
    for port, free in zip(ports, (form.first, form.last), strict=True):
        if port.atom and not free:
            _attach(own, port, component, [])
    if not form.first or not head or any(port.atom == head for port in form.ports):
        return own
    if component.kind == "nucleotide" and head not in form.added and not form.last:
        if "O5'" in own.neighbours[head] and head not in own.beyond(head, "O5'"):
            own.replace("O5'", head, "HO5'", "H", TO_HYDROGEN["O"])
    elif component.kind == "peptide" and head not in own.planar and 0 < len(own.heavy(head)) < 3:
        names = ("H1", "H2", "H3")[len(own.heavy(head)) - 1 :]
        if own.neighbours.keys() & set(names) <= set(own.hydrogens(head)):
            for hydrogen in own.hydrogens(head):
                own.remove(head, hydrogen)
            for name, place in zip(names, own.free_places(head, TO_HYDROGEN["N"]), strict=True):
                own.add(name, "H", head, place)
    return own


def _attach(own: Skeleton, port: Port, component: Component, chosen: list[str]) -> None:
    """The other residue's atom takes the place of one that leaves, or of a lone pair."""
    atom, name = port.atom, component.name
    # A few of the dictionary's nucleotides mark another oxygen than OP3.
    leaving = [*chosen, "OP3", *sorted(component.leaving)]
    if atom not in own.neighbours:
        raise InputError(f"{name} has no atom {atom} here")
    element, hydrogens = own.elements[atom], own.hydrogens(atom)
    if is_metal(element) or (is_metal(port.element) and not _aims_at_metal(own, atom)):
        return
    if element == "N" and port.to_acyl and len(own.heavy(atom)) < 3 and hydrogens:
        _make_amide(own, port, leaving)
        return
    around = own.neighbours[atom]
    marked = [each for each in leaving if each in around and atom not in own.beyond(atom, each)]
    is_acid = (own.is_acyl(atom) or element == "P") and len(own.end_oxygens(atom)) > 1
    hydroxyls = sorted(own.end_oxygens(atom) * is_acid, key=lambda o: (bool(own.hydrogens(o)), o))
    lone_pair = len(around) < {"N": 3 if atom in own.planar else 4, "O": 2, "S": 2}.get(element, 0)
    if old := next(iter([*marked, *hydroxyls[::-1], *hydrogens[::-1]]), None):
        if (
            element == "C"
            and len(around) == 4
            and len(hydrogens) == 2
            and old in hydrogens
            and old not in chosen
        ):
            own.either_hand.add(atom)
        own.replace(atom, old, port.ghost, port.element, port.length)
    elif lone_pair and around:
        own.add(port.ghost, port.element, atom, own.free_places(atom, port.length)[0])
    else:
        raise InputError(
            f"{atom} of {name} has no room for another bond: no atom on it is known to leave"
        )
    others = [each for each in own.neighbours[atom] if each != port.ghost]
    if element in ("O", "S") and len(others) == 1:
        wide = port.to_acyl or port.element != "C"
        angle = _AT_SULPHUR if element == "S" else _AT_ESTER if wide else _AT_ETHER
        own.bend(others[0], atom, port.ghost, angle)
    elif own.is_acyl(atom) and len(others) == 2:
        (oxygen,) = own.end_oxygens(atom)
        (before,) = set(others) - {oxygen}
        own.stretch(atom, oxygen, CARBONYL)
        own.bend(before, atom, oxygen, CA_C_O)
        own.bend(before, atom, port.ghost, CA_C_N)


def _aims_at_metal(own: Skeleton, atom: str) -> bool:
    """A nitrogen or a thiolate points its lone pair at a metal. Others only keep their distance."""
    element, heavy = own.elements[atom], own.heavy(atom)
    if element == "N":
        return 0 < len(heavy) < (3 if atom in own.planar else 4)
    return element == "C" or (element in ("S", "Se") and len(heavy) == 1)


def _make_amide(own: Skeleton, port: Port, leaving: list[str]) -> None:
    nitrogen, heavy = port.atom, own.heavy(port.atom)
    hydrogens = sorted(own.hydrogens(nitrogen), key=lambda each: each in leaving)
    own.planar.add(nitrogen)
    own.either_hand.discard(nitrogen)
    for hydrogen in hydrogens[2 - len(heavy) :]:
        own.remove(nitrogen, hydrogen)
    kept = own.hydrogens(nitrogen)
    if not heavy and len(kept) == 2:  # a C-terminal amide
        own.bend(kept[0], nitrogen, kept[1], TRIGONAL)
        heavy, kept = kept, []
    if len(heavy) == 2 and own.elements[heavy[1]] != "H":
        own.bend(heavy[0], nitrogen, heavy[1], _AT_TERTIARY_AMIDE)
    if not heavy:
        raise InputError(f"{nitrogen} has too few neighbours to form an amide")
    place = own.free_places(nitrogen, port.length, heavy)[-1]
    for hydrogen in kept:
        own.positions[hydrogen] = own.free_places(nitrogen, TO_HYDROGEN["N"])[0]
    own.add(port.ghost, port.element, nitrogen, place)


def _ionize(own: Skeleton, form: Form) -> None:
    """Acids lose their protons, unless the variant adds them. Their oxygens are then alike."""
    name, free = form.component.name, form.component.skeleton
    if unknown := sorted((form.added | form.removed) - {*own.neighbours, *free.neighbours, "HO5'"}):
        raise InputError(f"a variant cannot add or remove {unknown[0]}, which {name} does not have")
    for atom in sorted(form.removed):
        if atom in own.neighbours:
            _take_off(own, atom, name)
    for centre in [atom for atom in own.neighbours if own.elements[atom] in ("C", "P", "S")]:
        oxygens = own.end_oxygens(centre)
        if len(oxygens) < 2 or all(map(own.hydrogens, oxygens)):
            continue
        for oxygen in oxygens:
            for hydrogen in set(own.hydrogens(oxygen)) - form.added:
                own.remove(oxygen, hydrogen)
        bare = [oxygen for oxygen in oxygens if not own.hydrogens(oxygen)]
        lengths = [own.distance(centre, oxygen) for oxygen in bare]
        length = _CARBOXYLATE if centre in own.planar else min(lengths, default=0.0)
        for oxygen in bare if len(bare) > 1 else ():
            own.stretch(centre, oxygen, length)
        if own.elements[centre] == "P" and len(own.neighbours[centre]) == 4:
            _shape_phosphate(own, centre, bare, length)


def _shape_phosphate(own: Skeleton, centre: str, bare: list[str], length: float) -> None:
    esters = [atom for atom in own.neighbours[centre] if atom not in bare]
    for oxygen in esters:
        if own.elements[oxygen] == "O" and len(own.heavy(oxygen)) == 2:
            (other,) = set(own.heavy(oxygen)) - {centre}
            own.bend(other, oxygen, centre, _AT_ESTER)
    if len(bare) == 2:
        esters.sort(key=lambda atom: atom != "O5'")  # which makes OP1 the pro-R oxygen
        own.bend(esters[0], centre, esters[1], _BETWEEN_ESTERS)
        places = own.free_places(centre, length, esters, _BETWEEN_FREE_OXYGENS)
        own.positions |= dict(zip(sorted(bare), places, strict=True))


def _take_off(own: Skeleton, atom: str, name: str) -> None:
    if len(own.heavy(atom)) != 1:
        raise InputError(f"a variant can remove only an atom at an end of {name}, and not {atom}")
    own.remove(own.heavy(atom)[0], atom)


def _name_as_iupac(own: Skeleton, component: Component) -> None:
    """Which of two like atoms has which name, by the rules of Markley and others."""
    for centre, around in own.neighbours.items():
        sugar = component.kind == "nucleotide" and centre in ("C5'", "C2'")
        pair = _like_pair(own, centre) if sugar or component.kind == "peptide" else []
        if len(around) == 4 and len(pair) == 2:
            others = [atom for atom in around if atom not in pair]
            near, far = sorted(others, key=lambda atom: atom not in ("O5'", "C1'"))
            if (own.volume(centre, near, far, pair[0]) > 0) != sugar:
                own.swap(centre, *pair)
        elif component.kind == "nucleotide" and centre in own.planar:
            _name_amino_group(own, centre)


def _like_pair(own: Skeleton, centre: str) -> list[str]:
    """The two hydrogens of a methylene, or the two methyls of an isopropyl group."""
    hydrogens = own.hydrogens(centre)
    methyls = [atom for atom in own.heavy(centre) if len(own.hydrogens(atom)) == 3]
    if own.elements[centre] != "C":
        return []
    return sorted(hydrogens if len(hydrogens) == 2 else methyls if len(hydrogens) == 1 else [])


def _name_amino_group(own: Skeleton, nitrogen: str) -> None:
    """The first hydrogen is the one that pairs: it is beside N1, or a pyrimidine's N3."""
    if own.elements[nitrogen] != "N" or len(pair := sorted(own.hydrogens(nitrogen))) != 2:
        return
    ring = own.neighbours.get(own.heavy(nitrogen)[0], ())
    beside = next((atom for atom in ("N1", "N3") if atom in ring), None)
    if beside and own.distance(pair[0], beside) > own.distance(pair[1], beside):
        own.swap(nitrogen, *pair)
