"""Which residues are bonded, in what form each is, and which atoms a name stands for."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from dgcycle.errors import InputError
from dgcycle.molecules._residues import AMINO_ACIDS, Form, Template, element, template

Key = tuple[str, str]  # a residue's chain code and sequence code, both text


_LINKINGS = ("start", "middle", "end", "single", "cyclic", "break", "dummy")
_BONDED_SULPHURS = 2.6  # Å: an upper limit below this can only mean a disulphide
# Å. Hα to a proline's Hα is about 2.3 across a cis bond, and no less than 4.3 across a trans one,
# where Hα to Hδ is the short one.
_CIS_CONTACT = 5.0


class PlacedError(InputError):
    """A fault, with the `place` of the record that has it, which only its reader understands."""

    def __init__(self, place: Any, cause: str) -> None:
        super().__init__(cause)
        self.place = place


class Residue(NamedTuple):
    chain: str
    code: str
    name: str
    linking: str = ""  # start, middle, end, single, cyclic, break or dummy; or not stated
    variant: str = ""  # atoms added and removed, as "-HD1,+HE2"
    cis: bool | None = None  # of the peptide bond before it
    place: Any = None

    @property
    def key(self) -> Key:
        return self.chain, self.code

    def __str__(self) -> str:
        return f"{self.chain}:{self.name}{self.code}".removeprefix(":")


class Atoms(NamedTuple):
    """One atom, or with wildcards a set of them."""

    chain: str
    code: str
    residue: str  # may be empty
    name: str

    @property
    def key(self) -> Key:
        return self.chain, self.code


class Row(NamedTuple):
    """A link between two atoms, or limits on the distance of two or the dihedral angle of four."""

    atoms: tuple[Atoms, ...]
    lower: float = 0.0
    upper: float = 0.0
    weight: float = 1.0
    combination: str = ""  # rows that share one must all hold
    place: Any = None


@dataclass
class Protein:
    residues: list[Residue]
    links: list[Row] = field(default_factory=list)
    # By name. A restraint holds if one of its rows, or of its combinations, does.
    distances: dict[str, list[Row]] = field(default_factory=dict)
    dihedrals: dict[str, list[Row]] = field(default_factory=dict)


class Sequence:
    def __init__(self, protein: Protein) -> None:
        self.warnings: list[str] = []
        self.residues = _checked(protein.residues)
        self.next: dict[Key, Key] = dict(_peptide_bonds(protein.residues))
        self.disulphides: dict[Key, Key] = {}  # both ways round
        for link in protein.links:
            self._link(link)
        self.previous = {second: first for first, second in self.next.items()}
        rows = [row for restraint in protein.distances.values() for row in restraint]
        for row, *others in protein.distances.values():
            if not others:
                self._infer_disulphide(row)
        named = {(atoms.key, atoms.name) for row in rows for atoms in row.atoms}
        self.templates = {key: self._template(key, named) for key in self.residues}
        self.cis = {key for key, residue in self.residues.items() if residue.cis}
        self._infer_cis_prolines(protein)
        self._matches: dict[Atoms, list[str]] = {}
        self.pseudoatoms: dict[Key, dict[str, list[str]]] = {key: {} for key in self.residues}

    def label(self, key: Key, atom: str) -> str:
        return f"{self.residues[key]}:{atom}"

    def labels(self, atoms: Atoms, row: Row) -> list[str]:
        """The vertices that a name stands for. A pseudoatom becomes one when it is first named."""
        if atoms not in self._matches:
            residue = self._residue(atoms, row)
            own = self.templates[atoms.key]
            centres = _pseudoatoms(atoms.name, own)
            self.pseudoatoms[atoms.key] |= centres
            if not (names := list(centres) or _matching(atoms.name, own)):
                raise PlacedError(
                    row.place,
                    f"{residue} has no atom {atoms.name}: it has {' '.join(own.neighbours)}",
                )
            self._matches[atoms] = [self.label(atoms.key, name) for name in names]
        return self._matches[atoms]

    def _residue(self, atoms: Atoms, row: Row) -> Residue:
        if (residue := self.residues.get(atoms.key)) is None:
            which = f"residue {atoms.code} in chain {atoms.chain or '.'}"
            raise PlacedError(row.place, f"the sequence has no amino acid as {which}")
        if atoms.residue not in ("", residue.name):
            raise PlacedError(row.place, f"the sequence has {residue} here, not {atoms.residue}")
        return residue

    def _link(self, link: Row) -> None:
        first, second = sorted(link.atoms, key=lambda atoms: atoms.name)
        one, other = (self._residue(atoms, link) for atoms in (first, second))
        if (first.name, second.name) == ("C", "N") and one != other:
            if self.next.get(one.key) != other.key and (
                one.key in self.next or other.key in self.next.values()
            ):
                raise PlacedError(link.place, f"{one} or {other} has that peptide bond already")
            self.next[one.key] = other.key
        elif {first.name, second.name, one.name, other.name} == {"SG", "CYS"} and one != other:
            for key, partner in ((one.key, other.key), (other.key, one.key)):
                if self.disulphides.setdefault(key, partner) != partner:
                    raise PlacedError(link.place, f"{self.residues[key]} is in two disulphides")
        else:
            raise PlacedError(
                link.place,
                f"the link from {one}:{first.name} to {other}:{second.name} cannot be built: "
                "only disulphides and peptide bonds can",
            )

    def _infer_disulphide(self, row: Row) -> None:
        """CYANA and XPLOR state one by restraints, and converters leave it so."""
        bonded = row.upper < _BONDED_SULPHURS and all(atoms.name == "SG" for atoms in row.atoms)
        if bonded and not any(atoms.key in self.disulphides for atoms in row.atoms):
            self._link(row)
            first, second = (self.residues[atoms.key] for atoms in row.atoms)
            self.warnings.append(f"a restraint bonds {first} to {second}: built as a disulphide")

    def _template(self, key: Key, named: set[tuple[Key, str]]) -> Template:
        residue = self.residues[key]
        changes = residue.variant.replace(",", " ").upper().split()
        if residue.name == "HIS" and not changes and (key, "HE2") in named:
            changes = ["+HE2"] + ["-HD1"] * ((key, "HD1") not in named)
            self.warnings.append(f"a restraint names {residue}:HE2: built as {','.join(changes)}")
        if any(change[0] not in "+-" for change in changes):
            cause = (
                f"the variant {residue.variant!r} must list atoms to add or remove, as -HD1,+HE2"
            )
            raise PlacedError(residue.place, cause)
        form = Form(
            residue.name,
            residue.linking in ("start", "single") and key not in self.previous,
            residue.linking in ("end", "single") and key not in self.next,
            key in self.disulphides,
            *(frozenset(each[1:] for each in changes if each[0] == sign) for sign in "+-"),
        )
        try:
            return template(form)
        except InputError as error:
            raise PlacedError(residue.place, str(error)) from None

    def _infer_cis_prolines(self, protein: Protein) -> None:
        """Where the file does not say, go by the sequential NOEs (Wüthrich, 1986)."""
        limits: dict[tuple[Key, str], float] = {}
        for rows in protein.distances.values():
            sure = len({frozenset(atoms.key for atoms in row.atoms) for row in rows}) == 1
            for row in rows if sure else ():
                for before, after in (row.atoms, row.atoms[::-1]):
                    if before.name[:2] in ("HA", "QA") and self.next.get(before.key) == after.key:
                        kind = after.key, after.name[1:2]
                        limits[kind] = min(row.upper, limits.get(kind, row.upper))
        for key, residue in self.residues.items():
            alpha, delta = (limits.get((key, kind), float("inf")) for kind in "AD")
            undeclared = residue.name == "PRO" and residue.cis is None
            if undeclared and alpha <= _CIS_CONTACT and alpha < delta:
                self.cis.add(key)
                self.warnings.append(
                    f"the bond before {residue} is built cis, because its HA is within {alpha:g} Å "
                    "of the HA before: set cis_peptide to true or false to decide it yourself"
                )


def number_and_insertion(residue: Residue) -> tuple[int, str]:
    if not (found := re.fullmatch(r"(-?[0-9]{1,6})([A-Za-z]?)", residue.code)):
        cause = (
            f"the sequence code {residue.code!r} must be a number, perhaps with a letter, as 24B"
        )
        raise PlacedError(residue.place, cause)
    return int(found[1]), found[2]


def _checked(residues: list[Residue]) -> dict[Key, Residue]:
    """Without the dummies, which are linkers and the origins of tensors."""
    found: dict[Key, Residue] = {}
    for residue in residues:
        if residue.linking not in ("", *_LINKINGS):
            cause = f"unknown linking {residue.linking!r}: choose from {', '.join(_LINKINGS)}"
            raise PlacedError(residue.place, cause)
        if residue.linking == "dummy":
            continue
        if residue.name not in AMINO_ACIDS:
            cause = f"unknown residue {residue.name!r}: only the 20 standard amino acids are built"
            raise PlacedError(residue.place, cause)
        if residue.key in found:
            raise PlacedError(residue.place, f"{residue} has the same code as {found[residue.key]}")
        number_and_insertion(residue)
        found[residue.key] = residue
    if not found:
        raise InputError("the sequence has no amino acid")
    return found


def _peptide_bonds(residues: list[Residue]) -> Iterator[tuple[Key, Key]]:
    """A first `break` ends a stretch of a chain, and a second one straight after it begins one."""
    for _, in_chain in groupby(residues, key=lambda residue: residue.chain):
        chain = list(in_chain)
        ring: Residue | None = None
        opened = True  # whether this residue begins a stretch
        for residue, after in pairwise([*chain, None]):
            assert residue is not None
            ends = residue.linking in ("end", "single", "dummy")
            ends |= residue.linking == "break" and not opened
            if residue.linking == "cyclic" and ring is None:
                ring = residue
            elif residue.linking == "cyclic" and ring is not None:
                yield residue.key, ring.key
                ring, ends = None, True
            opened = True
            if after is not None and not ends:
                begins = after.linking in ("start", "single", "dummy")
                if not begins and not (after.linking == "cyclic" and ring is None):
                    yield residue.key, after.key
                    opened = False
        if ring is not None:
            raise PlacedError(ring.place, f"{ring} is cyclic, but no later residue of its chain is")


def _matching(name: str, own: Template) -> list[str]:
    """% is any digits and * anything. x and y are the two of a pair, so either may be meant."""
    if name in own.neighbours:
        return [name]
    pattern = "H[123]" if name == "H" else re.escape(name).replace(r"\*", ".*")
    for digits in ("[0-9]+", "[0-9]*"):
        expression = re.sub("(?<=.)[xyXY]%?$", "[0-9]+", pattern).replace("%", digits)
        if found := [atom for atom in own.neighbours if re.fullmatch(expression, atom)]:
            return found
    return []


def _pseudoatoms(name: str, own: Template) -> dict[str, list[str]]:
    """The hydrogens of which a name such as MB, QB, QQD or QR is the centre."""
    if not (found := re.fullmatch(r"(M|QQ?)([A-Z][1-3]?)([xy]?)", name)):
        return {}
    kind, position, either = found.groups()
    if either:
        both = (_pseudoatoms(f"{kind}{position}{number}", own) for number in "12")
        return {centre: members for each in both for centre, members in each.items()}
    groups: dict[str, list[str]] = {}
    for atom, (parent, *_) in own.neighbours.items():
        ring = position == "R" and parent in own.planar and element(parent) == "C"
        if element(atom) == "H" and (ring or parent[1:].startswith(position)):
            groups.setdefault(parent, []).append(atom)
    sizes = {len(members) for members in groups.values()}
    # Ile's QG is its methylene and MG its methyl. Thr's QG is not its hydroxyl.
    size = 3 if kind == "M" else min(sizes - {1} or sizes, default=0)
    members = [atom for group in groups.values() if len(group) == size for atom in group]
    return {name: members} if len(members) > 1 else {}
