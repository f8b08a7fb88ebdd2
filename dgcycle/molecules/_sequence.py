"""Which residues are bonded to which, and in what form each then is."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby, pairwise
from typing import NamedTuple

from dgcycle._util._wording import listed
from dgcycle.errors import InputError
from dgcycle.molecules._components import Component, component
from dgcycle.molecules._names import angle_atoms
from dgcycle.molecules._records import RESIDUE_NUMBER, Atom, Key, Place, PlacedError, Residue
from dgcycle.molecules._skeleton import AFTER, BEFORE, Skeleton, is_metal
from dgcycle.molecules._templates import Form, Port, link_length, template

_LINKINGS = ("start", "middle", "end", "single", "cyclic", "break", "dummy")


class Link(NamedTuple):
    first: Atom
    second: Atom
    place: Place
    length: float = 0.0  # where restraints state one


class Sequence:
    def __init__(
        self, residues: list[Residue], own: Mapping[str, Component], links: Iterable[Link] = ()
    ) -> None:
        self.residues = _checked(residues)
        self.components = {key: _component(each, own) for key, each in self.residues.items()}
        self.next: dict[Key, Key] = {}
        self.previous: dict[Key, Key] = {}
        self.bonds: dict[frozenset[Atom], Link] = {}  # all between residues, with their lengths
        # What each residue's template calls the atoms of others.
        self.ghosts: dict[Key, dict[str, Atom]] = {key: {} for key in self.residues}
        self._ports: dict[Key, list[Port]] = {key: [] for key in self.residues}
        self._displaced: dict[Key, list[str]] = {key: [] for key in self.residues}
        self._places = {key: residue.place for key, residue in self.residues.items()}
        self.notes: list[str] = []
        self._open: set[tuple[Key, str]] = set()  # ends that found nothing to bond to
        for first, second in _in_order(residues):
            self._join(first, second)
        for link in links:
            self._link(link)
        self.templates = {key: self._template(key) for key in self.residues}
        if titles := {each.title: None for each in self.components.values() if each.title}:
            self.notes.insert(0, f"from the dictionary, {'; '.join(titles)}")
        if spare := sorted(own.keys() - {residue.name for residue in residues}):
            self.notes.append(f"--components defines {listed(spare)}, which the sequence lacks")

    def label(self, atom: Atom) -> str:
        return f"{self.residues[atom[0]]}:{atom[1]}"

    def element(self, atom: Atom) -> str:
        return self.templates[atom[0]].elements[atom[1]]

    def angle(self, key: Key, name: str) -> tuple[Atom, ...]:
        """The atoms of a named dihedral angle, or nothing if any is missing."""
        atoms = []
        for atom in angle_atoms(name, self.templates[key]):
            if atom[0] not in (BEFORE, AFTER):
                atoms.append((key, atom))
            elif other := self.ghosts[key].get(atom[0]):
                atoms.append((other[0], atom[1:] or other[1]))
        present = [(own, atom) for own, atom in atoms if atom in self.templates[own].neighbours]
        return tuple(present) if len(present) == 4 else ()

    def _join(self, first: Key, second: Key) -> None:
        """Neighbours in a chain are bonded if they can be. A ligand or an ion cannot."""
        one, other = self.components[first], self.components[second]
        if self._in_backbone((first, one.tail), (second, other.head)):
            self._add_to_backbone(first, second, self.residues[second].place)
            for key, partner in ((first, second), (second, first)):
                if self.components[key].kind == "other":
                    names = self.residues[key], self.residues[partner]
                    self.notes.append("{} is bonded to {}, as a cap".format(*names))
            return
        self._open |= {(first, AFTER), (second, BEFORE)}
        if "other" not in (one.kind, other.kind):
            names = self.residues[first], self.residues[second]
            self.notes.append(
                "{} cannot be bonded to {}: the chain ends there, unless --link joins it".format(
                    *names
                )
            )

    def _in_backbone(self, tail: Atom, head: Atom) -> bool:
        one, other = self.components[tail[0]], self.components[head[0]]
        ends = bool(tail[1] and head[1]) and (tail[1], head[1]) == (one.tail, other.head)
        return ends and (one.kind == "nucleotide") == (other.kind == "nucleotide")

    def _add_to_backbone(self, first: Key, second: Key, place: Place) -> None:
        one, other = self.components[first], self.components[second]
        tail, head = (first, one.tail), (second, other.head)
        self.next[first], self.previous[second] = second, first
        self.ghosts[first][AFTER], self.ghosts[second][BEFORE] = head, tail
        length = link_length(one.skeleton, one.tail, other.skeleton, other.head)
        self.bonds[frozenset((tail, head))] = Link(tail, head, place, length)

    def _link(self, link: Link) -> None:
        ends = link.first, link.second
        if frozenset(ends) in self.bonds:
            return
        free = [self.components[key].skeleton for key, _ in ends]
        for (key, atom), own in zip(ends, free, strict=True):
            if atom not in own.neighbours:
                cause = (
                    f"{self.residues[key]} has no atom {atom}: it has {' '.join(own.neighbours)}"
                )
                raise PlacedError.at(link.place, cause)
            if own.elements[atom] == "H":  # the bond takes its place
                self._displaced[key].append(f"-{atom}")
                first, second = (
                    (key, own.neighbours[atom][0]) if e == (key, atom) else e for e in ends
                )
                self._link(link._replace(first=first, second=second))
                return
        if link.first[0] == link.second[0]:
            if link.second[1] in free[0].neighbours[link.first[1]]:
                return
            cause = "a link joins two residues: a bond within one belongs in --components"
            raise PlacedError.at(link.place, cause)
        for tail, head in (ends, ends[::-1]):
            if self._in_backbone(tail, head):
                if tail[0] in self.next or head[0] in self.previous:
                    names = self.residues[tail[0]], self.residues[head[0]]
                    cause = "{} or {} has that bond of its backbone already".format(*names)
                    raise PlacedError.at(link.place, cause)
                self._add_to_backbone(tail[0], head[0], link.place)
                return
        length = link.length or link_length(free[0], link.first[1], free[1], link.second[1])
        self.bonds[frozenset(ends)] = link._replace(length=length)
        for (key, atom), other, theirs in zip(ends, ends[::-1], free[::-1], strict=True):
            ghost, element = f"{AFTER}{len(self._ports[key])}", theirs.elements[other[1]]
            port = Port(atom, ghost, element, length, theirs.is_acyl(other[1]))
            self._ports[key].append(port)
            self.ghosts[key][ghost], self._places[key] = other, link.place

    def _template(self, key: Key) -> Skeleton:
        residue, own, ports = self.residues[key], self.components[key], self._ports[key]
        changes = re.findall(r"[^\s,.]+", residue.variant.upper())
        if any(change[0] not in "+-" for change in changes):
            cause = (
                f"the variant {residue.variant!r} must list atoms to add or remove, as -HD1,+HE2"
            )
            raise PlacedError.at(residue.place, cause)
        linked = {port.atom for port in ports}
        if residue.name == "HIS" and "ND1" in linked and "NE2" not in linked and not changes:
            changes = ["+HE2"]  # the ring keeps one proton
        changes += self._displaced[key]
        # A ligand has no chain to dangle from.
        alone = own.kind == "other"
        first = residue.linking in ("start", "single") or (key, BEFORE) in self._open or alone
        last = residue.linking in ("end", "single") or (key, AFTER) in self._open or alone
        form = Form(
            own,
            (first or own.head in linked) and key not in self.previous,
            (last or own.tail in linked) and key not in self.next,
            tuple(ports),
            *(frozenset(each[1:] for each in changes if each[0] == sign) for sign in "+-"),
        )
        try:
            built = template(form)
        except InputError as error:
            raise PlacedError.at(self._places[key], f"in {residue}, {error}") from None
        if lost := sorted(linked - built.neighbours.keys()):
            raise PlacedError.at(self._places[key], f"{residue} has lost {lost[0]} to another link")
        for atom in sorted(linked & built.either_hand - own.skeleton.either_hand):
            names = " or ".join(own.skeleton.hydrogens(atom))
            self.notes.append(
                f"a link makes {residue}:{atom} chiral, and each model takes the hand that suits "
                f"it: to fix one, link to the hydrogen that leaves, {names}"
            )
        return built

    def is_metal(self, atom: Atom) -> bool:
        return is_metal(self.element(atom))


def number_and_insertion(residue: Residue) -> tuple[int, str]:
    if not (found := re.fullmatch(rf"({RESIDUE_NUMBER})([A-Za-z]?)", residue.code)):
        cause = (
            f"the sequence code {residue.code!r} must be a number, perhaps with a letter, as 24B"
        )
        raise PlacedError.at(residue.place, cause)
    return int(found[1]), found[2]


def with_termini(chain: list[Residue]) -> list[Residue]:
    """A whole chain, where its file does not say how the residues are linked."""
    linkings = {0: "start", len(chain) - 1: "end"} if len(chain) > 1 else {0: "single"}
    return [
        residue._replace(linking=residue.linking or linkings.get(at, "middle"))
        for at, residue in enumerate(chain)
    ]


def _component(residue: Residue, own: Mapping[str, Component]) -> Component:
    try:
        return component(residue.name, own)
    except InputError as error:
        raise PlacedError.at(residue.place, str(error)) from None


def _checked(residues: list[Residue]) -> dict[Key, Residue]:
    """Without the dummies, which are linkers and the origins of tensors."""
    found: dict[Key, Residue] = {}
    for residue in residues:
        if residue.linking not in ("", *_LINKINGS):
            cause = f"unknown linking {residue.linking!r}: choose from {', '.join(_LINKINGS)}"
            raise PlacedError.at(residue.place, cause)
        if residue.linking == "dummy":
            continue
        if residue.key in found:
            cause = f"{residue} has the same code as {found[residue.key]}"
            raise PlacedError.at(residue.place, cause)
        number_and_insertion(residue)
        found[residue.key] = residue
    if not found:
        raise PlacedError.at(residues[0].place, "the sequence has only dummy residues")
    return found


def _in_order(residues: list[Residue]) -> Iterator[tuple[Key, Key]]:
    """The pairs that follow each other in a chain. Nothing follows a `break`."""
    for _, in_chain in groupby(residues, key=lambda residue: residue.chain):
        ring: Residue | None = None
        for residue, after in pairwise([*in_chain, None]):
            assert residue is not None
            ends = residue.linking in ("end", "single", "dummy", "break")
            if residue.linking == "cyclic" and ring is None:
                ring = residue
            elif residue.linking == "cyclic" and ring is not None:
                yield residue.key, ring.key
                ring, ends = None, True
            if after is not None and not ends:
                begins = after.linking in ("start", "single", "dummy")
                if not begins and not (after.linking == "cyclic" and ring is None):
                    yield residue.key, after.key
        if ring is not None:
            cause = f"{ring} is cyclic, but no later residue of its chain is"
            raise PlacedError.at(ring.place, cause)
