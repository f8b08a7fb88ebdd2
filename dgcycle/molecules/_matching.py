"""From the names in restraints to the atoms of a sequence, and what to say of those that fail."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from dgcycle._util._wording import listed
from dgcycle.molecules._names import (
    Dialect,
    Meaning,
    angle_atoms,
    by_position,
    contradicts,
    meaning,
    standard_form,
    xplor_pattern,
)
from dgcycle.molecules._records import (
    RESIDUE_NUMBER,
    Atom,
    Atoms,
    End,
    Key,
    Naming,
    PlacedError,
    Residue,
    Row,
    plain_parts,
)
from dgcycle.molecules._sequence import Sequence, number_and_insertion
from dgcycle.molecules._skeleton import AFTER, BEFORE

# Of the names used for a ligand. If more are unknown, the rest fit its atoms only by chance.
_FOREIGN_SHARE = 1 / 3
_CURED_SHARE = 0.5  # of the names that fail: another numbering that mends these is worth advising
_MOST_PAIRS, _MOST_CORNERS = 10_000, 6  # in one row, and at one corner of a dihedral angle
# So many residues in a row of twice as many, in each of which this share of the names fails, are
# out of register. Any residue has the commonest names.
_MISFITS, _MISFIT_SHARE = 3, 0.2
_CODE = re.compile(r"-?[0-9]+[A-Za-z]?")
_RANGE = re.compile(r"(-?[0-9]+):(-?[0-9]+)")


class Unmatched(Exception):
    """Why a row names no atom.

    Its residue is `absent`, or is there and the name is `wrong` for it. What is `void` could match
    in no sequence.
    """

    def __init__(self, cause: str, kind: Literal["absent", "wrong", "unassigned", "void"]) -> None:
        super().__init__(cause)
        self.kind = kind


class Match(NamedTuple):
    atoms: tuple[Atom, ...]
    swapped: tuple[Atom, ...] = ()  # see `Meaning`
    lacking: tuple[str, ...] = ()  # why some branches of a selection hold nothing

    @property
    def either(self) -> tuple[Atom, ...]:
        return tuple(sorted({*self.atoms, *self.swapped})) if self.swapped else self.atoms


class Matcher:
    """`named` is all that the restraints name, which shows the habits of their programs."""

    def __init__(self, sequence: Sequence, named: list[Atoms]) -> None:
        self.sequence, self.named = sequence, named
        self.notes: dict[str, None] = {}
        self.centres: dict[Key, dict[str, tuple[str, ...]]] = {key: {} for key in sequence.residues}
        self._matches: dict[tuple[End, bool], Match | Unmatched] = {}
        self._by_code: dict[str, list[Residue]] = {}
        for residue in sequence.residues.values():
            self._by_code.setdefault(residue.code.upper(), []).append(residue)
        self._chains = list(dict.fromkeys(chain for chain, _ in sequence.residues))
        self._dialects = {naming: Dialect(naming) for naming in {each.naming for each in named}}
        self._segments: dict[str, list[str]] = {}
        self._assign_segments()
        self._dialects = {naming: self._dialect(naming) for naming in self._dialects}
        self._foreign = self._foreign_ligands()

    def pairs(self, row: Row, floating: bool) -> list[tuple[Atom, Atom]]:
        first, second = (self.match(end, floating) for end in row.ends)
        if (count := len(first.atoms) * len(second.atoms)) > _MOST_PAIRS:
            cause = f"this selects {count:,} pairs of atoms, and the limit is {_MOST_PAIRS:,}"
            raise PlacedError.at(row.place, cause)
        if first.swapped and second.swapped and _same_pair(first, second):
            both = *product(first.atoms, second.atoms), *product(first.swapped, second.swapped)
        else:
            both = (*product(first.either, second.either),)
        if not (pairs := [(a, b) for a, b in both if a != b]):
            raise Unmatched("a distance from an atom to itself", "void")
        return pairs

    def floats(self, row: Row, floating: bool) -> bool:
        """Whether a name that its file gives as one atom is taken as either of two."""
        unsure = (end for end in row.ends if floating or next(plain_parts(end)).naming == "xplor")
        return any(self.match(end, floating).swapped for end in unsure)

    def corners(self, row: Row) -> list[tuple[Atom, ...]]:
        """Each choice of four atoms for a dihedral angle."""
        if row.angle:
            return [self._named_angle(row)]
        ends = [self.match(end).either for end in row.ends]
        if any(len({key[0] for key, _ in atoms}) > 1 for atoms in ends):
            raise Unmatched("an angle names no segid, and its atoms are in several chains", "wrong")
        if any(len({key for key, _ in atoms}) > 1 or len(atoms) > _MOST_CORNERS for atoms in ends):
            cause = "each selection of a dihedral angle must be one atom, or one of a few like it"
            raise PlacedError.at(row.place, cause)
        if not (choices := [atoms for atoms in product(*ends) if len(set(atoms)) == 4]):
            raise PlacedError.at(row.place, "a dihedral angle needs four different atoms")
        return choices

    def match(self, end: End, floating: bool = False) -> Match:
        if (found := self._matches.get((end, floating))) is None:
            try:
                found = self._match(end, floating)
            except Unmatched as failure:
                found = failure
            self._matches[end, floating] = found
        if isinstance(found, Unmatched):
            raise found.with_traceback(None)
        return found

    def residues(self, atoms: Atoms) -> list[Residue]:
        """By chain and number alone."""
        code = atoms.code.upper()
        if atoms.naming != "xplor" or _CODE.fullmatch(code):
            found = self._by_code.get(code, [])
        else:
            found = [each for each in self.sequence.residues.values() if _has_code(each, code)]
        chains = self._chains_of(atoms)
        return [residue for residue in found if residue.chain in chains]

    def better_numbering(self) -> str:
        """The first residue numbers under which many more names would match, if there are any."""
        left = [a for a in self.named if a.name and re.fullmatch(RESIDUE_NUMBER, a.code)]
        failing = sum(not any(self._fits(a, at) for at in self.residues(a)) for a in left)
        chains: dict[str, dict[int, Residue]] = {chain: {} for chain in self._chains}
        for residue in self.sequence.residues.values():
            chains[residue.chain][number_and_insertion(residue)[0]] = residue
        firsts = {}
        for chain, own in sorted(chains.items(), key=lambda item: -len(item[1])):
            here = [atoms for atoms in left if chain in self._chains_of(atoms)]
            shift = self._best_shift(here, own)
            firsts[chain] = next(iter(own)) + shift
            fit = {a for a in here if (at := own.get(int(a.code) - shift)) and self._fits(a, at)}
            left = [atoms for atoms in left if atoms not in fit]
        if not failing or len(left) > (1 - _CURED_SHARE) * failing:
            return ""
        return ",".join(f"{chain}:" * (len(chains) > 1) + str(firsts[chain]) for chain in chains)

    def out_of_register(self) -> Residue | None:
        """Where a residue too many or too few first spoils the names, if one does."""
        fits: dict[Key, list[bool]] = {key: [] for key in self.sequence.residues}
        for atoms in self.named:
            found = self.residues(atoms) if _CODE.fullmatch(atoms.code) and atoms.name else []
            if len(found) == 1 and self.sequence.components[found[0].key].tabled:
                fits[found[0].key].append(self._fits(atoms, found[0]))
        residues = list(self.sequence.residues.values())
        bad = [at for at, own in enumerate(fits.values()) if _many_fail(own, _MISFIT_SHARE)]
        runs = zip(bad, bad[_MISFITS - 1 :], strict=False)
        return next((residues[first] for first, last in runs if last - first < 2 * _MISFITS), None)

    def _best_shift(self, named: list[Atoms], residues: dict[int, Residue]) -> int:
        """Each name votes for every shift that would bring it to a residue that has it."""
        numbers: dict[Atoms, list[int]] = {}
        for atoms in named:
            numbers.setdefault(atoms._replace(code=""), []).append(int(atoms.code))
        votes = [np.zeros(1, dtype=int)]
        for atoms, stated in numbers.items():
            fits = [number for number, residue in residues.items() if self._fits(atoms, residue)]
            votes.append(np.subtract.outer(stated, np.array(fits, dtype=int)).ravel())
        shifts, counts = np.unique(np.concatenate(votes), return_counts=True)
        return int(min(shifts[counts == counts.max()], key=abs))

    def _chains_of(self, atoms: Atoms) -> list[str]:
        if not atoms.chain:
            return self._chains if atoms.naming != "nef" or "" not in self._chains else [""]
        return self._segments.get(atoms.chain, [atoms.chain])

    def _fits(self, atoms: Atoms, residue: Residue) -> bool:
        wrong = atoms.residue and contradicts(atoms.residue, residue.name)
        return not wrong and bool(self._meaning(atoms, residue, False).atoms)

    def _meaning(self, atoms: Atoms, residue: Residue, floating: bool) -> Meaning:
        own = self.sequence.templates[residue.key]
        return meaning(atoms.name or "*", own, self._dialects[atoms.naming], floating)

    def _match(self, end: End, floating: bool) -> Match:
        if isinstance(end, Atoms) and (end.naming != "xplor" or _CODE.fullmatch(end.code)):
            return self._in_one_residue(end, floating)
        residues = {each.key: each for each in self._candidates(end)}.values()
        for each in residues:
            self._check_names_of(each)
        atoms = [(each.key, atom) for each in residues for atom in self._selected(end, each, False)]
        branches = list(_branches(end))
        if not atoms:
            for branch in branches:  # one of them may say why
                self._in_one_residue(branch, floating)
            names = " and ".join(each.name for each in plain_parts(end) if each.name)
            raise Unmatched(f"a selection holds no atom{f', by {names}' * bool(names)}", "void")
        found = {key for key, _ in atoms}
        lacking = (
            f"a selection holds no atom of residue {each.code}"
            for each in branches
            if found.isdisjoint(residue.key for residue in self.residues(each))
        )
        others = [(r.key, a) for r in residues if floating for a in self._selected(end, r, True)]
        return Match(
            tuple(atoms), tuple(atom for atom in others if atom not in atoms), tuple(lacking)
        )

    def _in_one_residue(self, atoms: Atoms, floating: bool) -> Match:
        if not atoms.name and atoms.naming != "xplor":
            raise Unmatched("an atom is not assigned", "unassigned")
        found: list[Atom] = []
        swapped: list[Atom] = []
        for residue in self.stated_residues(atoms):
            self._check_names_of(residue)
            meant = self._meaning(atoms, residue, floating)
            if not meant.atoms:
                meant = self._guessed(atoms, residue)
            self.centres[residue.key] |= dict(meant.centres)
            found += [(residue.key, atom) for atom in meant.atoms]
            swapped += [(residue.key, atom) for atom in meant.swapped]
        return Match(tuple(found), tuple(swapped))

    def stated_residues(self, atoms: Atoms) -> list[Residue]:
        if "@" in atoms.chain + atoms.code or not atoms.code:
            raise Unmatched("an atom is not assigned", "unassigned")
        if not (numbered := self.residues(atoms)):
            where = f" in chain {atoms.chain}" * bool(atoms.chain)
            raise Unmatched(f"the sequence has no residue {atoms.code}{where}", "absent")
        residues = [r for r in numbered if not contradicts(atoms.residue, r.name)]
        if not residues:
            raise Unmatched(f"the sequence has {numbered[0]} here, not {atoms.residue}", "wrong")
        if len(residues) > 1:
            chains = " and ".join(residue.chain for residue in residues)
            if len({residue.name for residue in residues}) > 1 or atoms.naming != "xplor":
                cause = f"no chain is named, and the chains {chains} share their numbers"
                raise Unmatched(cause, "wrong")
            note = f"where no segid is named, an atom may be in any of the chains {chains}"
            self.notes[note] = None
        for residue in residues:
            if not _has_name(residue, atoms.residue):
                self.notes[f"{atoms.residue} in the restraints is read as {residue.name}"] = None
        return residues

    def _guessed(self, atoms: Atoms, residue: Residue) -> Meaning:
        component, own = self.sequence.components[residue.key], self.sequence.templates[residue.key]
        meant = Meaning()
        if len(own.neighbours) == 1 and atoms.name == "ME":  # CYANA's name for any metal
            return Meaning(tuple(own.neighbours))
        if component.kind != "other" and own.other_names.get(atoms.name) in own.neighbours:
            return Meaning((own.other_names[atoms.name],))
        linked = len(self.sequence.ghosts[residue.key].keys() - {BEFORE, AFTER}) > 0
        if component.kind == "peptide" and (linked or not component.tabled):
            meant = by_position(atoms.name, own)
        if not meant.atoms:
            kind: Literal["absent", "wrong"] = "absent" if component.kind == "other" else "wrong"
            raise Unmatched(f"{residue} has no atom {atoms.name}", kind)
        self.notes[f"{atoms.name} of {residue.name} is read as {'/'.join(meant.atoms)}"] = None
        return meant

    def _check_names_of(self, residue: Residue) -> None:
        if residue.name in self._foreign:
            cause = f"{residue.name} has other atom names than these: define it with --components"
            raise Unmatched(cause, "absent")

    def _candidates(self, end: End) -> list[Residue]:
        """No other residue has an atom in the selection."""
        if isinstance(end, Atoms):
            if not (found := self.residues(end)) and _CODE.fullmatch(end.code):
                self.stated_residues(end)
            return found
        if end.operator == "not":
            return list(self.sequence.residues.values())
        each = [self._candidates(part) for part in end.parts]
        return min(each, key=len) if end.operator == "and" else [r for some in each for r in some]

    def _selected(self, end: End, residue: Residue, floating: bool) -> list[str]:
        everything = list(self.sequence.templates[residue.key].neighbours)
        if isinstance(end, Atoms):
            here = residue.chain in self._chains_of(end) and _has_code(residue, end.code.upper())
            if not here or not _has_name(residue, end.residue):
                return []
            meant = self._meaning(end, residue, floating)
            return [*meant.atoms, *meant.swapped]
        floating &= end.operator != "not"
        parts = [set(self._selected(part, residue, floating)) for part in end.parts]
        if end.operator == "not":
            return [atom for atom in everything if atom not in parts[0]]
        combine = all if end.operator == "and" else any
        return [atom for atom in everything if combine(atom in part for part in parts)]

    def _named_angle(self, row: Row) -> tuple[Atom, ...]:
        (stated,) = plain_parts(row.ends[0])
        (residue,) = self.stated_residues(stated)
        if atoms := self.sequence.angle(residue.key, row.angle):
            return atoms
        if angle_atoms(row.angle, self.sequence.templates[residue.key]):
            raise Unmatched(f"the {row.angle} of {residue} runs past its chain's end", "void")
        raise Unmatched(f"{residue} has no angle {row.angle}", "wrong")

    def _assign_segments(self) -> None:
        """XPLOR's segments need not have the names of the chains."""
        stated = {each.chain: None for each in self.named if each.naming == "xplor" and each.chain}
        for segment in stated:
            pattern = xplor_pattern(segment.upper())
            self._segments[segment] = [c for c in self._chains if pattern.fullmatch(c.upper())]
        unknown = [segment for segment in stated if not self._segments[segment]]
        free = [c for c in self._chains if not any(c in own for own in self._segments.values())]
        if len(unknown) > len(free):
            return
        codes = Counter(code for chain, code in self.sequence.residues if chain in free)
        for segment in unknown:
            self._segments[segment] = list(free)
            if max(codes.values()) > 1:  # the numbers cannot tell
                named = [each for each in self.named if each.chain == segment]
                fits = Counter(r.chain for a in named for r in self.residues(a) if self._fits(a, r))
                free.remove(best := max(free, key=fits.__getitem__))
                self._segments[segment] = [best]
            if len(self._chains) > 1:
                chains = listed(self._segments[segment])
                self.notes[f"segid {segment.strip()!r} is read as chain {chains}"] = None

    def _dialect(self, naming: Naming) -> Dialect:
        def is_named(names: tuple[str, ...], telltale: str) -> bool:
            return naming in ("xplor", "cyana") and any(
                telltale in self.sequence.templates[residue.key].neighbours
                for each in self.named
                if each.naming == naming and each.name in names
                for residue in self.residues(each)
            )

        if old_ribose := is_named(("H2''", 'H2"'), "HO2'"):
            self.notes["a ribose has an H2'', so that is on its C2', and H2' on its O2'"] = None
        return Dialect(naming, naming == "cyana" and is_named(("HA1",), "HA3"), old_ribose)

    def _foreign_ligands(self) -> set[str]:
        known: dict[str, dict[str, bool]] = {}
        for atoms, residue in self._on_ligands():
            known.setdefault(residue.name, {})[atoms.name] = self._fits(atoms, residue)
        return {
            name for name, fits in known.items() if _many_fail(list(fits.values()), _FOREIGN_SHARE)
        }

    def _on_ligands(self) -> Iterator[tuple[Atoms, Residue]]:
        for atoms in self.named:
            for residue in self.residues(atoms) if atoms.name and atoms.code else ():
                if self.sequence.components[residue.key].kind == "other":
                    yield atoms, residue


def _many_fail(fits: list[bool], share: float) -> bool:
    return fits.count(False) > max(share * len(fits), 1)


def _branches(end: End) -> Iterator[Atoms]:
    """The parts of a selection that each add atoms of one residue."""
    if isinstance(end, Atoms):
        yield from [end] * bool(_CODE.fullmatch(end.code))
    elif end.operator == "or":
        for part in end.parts:
            yield from _branches(part)


def _same_pair(first: Match, second: Match) -> bool:
    """Whether two ends swap together, as HDx% and HDy% of one leucine do, or HDx% and CDx."""

    def places(match: Match) -> set[tuple[Key, str]]:
        size = min(len(name) for _, name in match.either)
        return {(key, name[1 : min(size - 1, 2)]) for key, name in match.either}

    return first.either == second.either or places(first) == places(second)


def _has_code(residue: Residue, code: str) -> bool:
    if span := _RANGE.fullmatch(code):
        return int(span[1]) <= number_and_insertion(residue)[0] <= int(span[2])
    return not code or bool(xplor_pattern(code).fullmatch(residue.code.upper()))


def _has_name(residue: Residue, stated: str) -> bool:
    meant = standard_form(stated)[0].lstrip("D") == residue.name.lstrip("D")
    return not stated or meant or bool(xplor_pattern(stated).fullmatch(residue.name))
