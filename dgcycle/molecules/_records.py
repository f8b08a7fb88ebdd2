"""What every reader of restraints yields: plain records, with the names as the file has them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, product
from pathlib import Path
from string import ascii_uppercase
from typing import Literal, NamedTuple

from dgcycle._util._wording import listed
from dgcycle.errors import InputError

Key = tuple[str, str]  # a residue's chain code and sequence code, both text
Atom = tuple[Key, str]
RESIDUE_NUMBER = "-?[0-9]{1,6}"  # the pattern of a residue's number
Naming = Literal["nef", "nmr-star", "cyana", "xplor"]


class Place(NamedTuple):
    file: str
    line: int | None = None

    def __str__(self) -> str:
        return self.file if self.line is None else f"{self.file}, line {self.line}"


class PlacedError(InputError):
    """A fault of one record."""

    @classmethod
    def at(cls, place: Place, cause: str) -> PlacedError:
        return cls(f"{place}: {cause}")


class Residue(NamedTuple):
    chain: str
    code: str
    name: str
    place: Place
    linking: str = ""  # start, middle, end, single, cyclic, break or dummy; or not stated
    variant: str = ""  # atoms added and removed, as "-HD1,+HE2"
    cis: bool | None = None  # of the peptide bond before it

    @property
    def key(self) -> Key:
        return self.chain, self.code

    def __str__(self) -> str:
        return f"{self.chain}:{self.name}{self.code}".removeprefix(":")


class Atoms(NamedTuple):
    """One atom, or with wildcards a set of them. What is empty is not stated."""

    chain: str
    code: str
    residue: str
    name: str
    naming: Naming


class Selection(NamedTuple):
    """Sets of atoms, combined."""

    operator: Literal["and", "or", "not"]
    parts: tuple[Atoms | Selection, ...]


End = Atoms | Selection


class Row(NamedTuple):
    """A link between two atoms, or limits on the distance of two or the dihedral angle of four."""

    ends: tuple[End, ...]
    place: Place
    lower: float = 0.0
    upper: float = 0.0
    weight: float = 1.0
    combination: str = ""  # rows that share one must all hold
    angle: str = ""  # the name of a dihedral angle, such as PHI: the one end is then its residue

    @property
    def is_distance(self) -> bool:
        return len(self.ends) == 2


@dataclass(eq=False)
class RestraintList:
    name: str
    # By number. A restraint holds if one of its rows, or of its combinations, does.
    restraints: dict[str, list[Row]] = field(default_factory=dict)
    turned_off: int = 0  # rows of weight 0
    rejected: bool = False  # marked by its program as not used
    floating: bool = False  # the two of a prochiral pair are named in no known order

    def add(self, number: str, row: Row) -> None:
        self.restraints.setdefault(number, []).append(row)

    @property
    def rows(self) -> Iterator[Row]:
        return (row for rows in self.restraints.values() for row in rows)

    @property
    def holds_distances(self) -> bool:
        return any(row.is_distance for row in self.rows)

    @property
    def holds_dihedrals(self) -> bool:
        return not all(row.is_distance for row in self.rows)


@dataclass
class Records:
    """Those of one file, or of one of the files that were joined in it."""

    layout: str
    residues: list[Residue] = field(default_factory=list)
    links: list[Row] = field(default_factory=list)
    lists: list[RestraintList] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)  # what it holds besides
    notes: list[str] = field(default_factory=list)


def plain_parts(end: End) -> Iterator[Atoms]:
    if isinstance(end, Atoms):
        yield end
    else:
        for part in end.parts:
            yield from plain_parts(part)


def named_in(lists: list[RestraintList]) -> list[Atoms]:
    """Each once, in the order of the files."""
    ends = dict.fromkeys(end for each in lists for row in each.rows for end in row.ends)
    return list(dict.fromkeys(atoms for end in ends for atoms in plain_parts(end)))


def chain_names() -> Iterator[str]:
    """For chains that their file does not name."""
    return ("".join(name) for size in count(1) for name in product(ascii_uppercase, repeat=size))


def distance_limits(lower: float, upper: float, place: Place) -> tuple[float, float]:
    if lower > upper or upper <= 0:
        raise PlacedError.at(place, f"no distance is from {lower:g} to {upper:g}")
    return max(lower, 0.0), upper


def unread(found: RestraintList, error: PlacedError, is_joined: bool) -> Records:
    """A part of a joined file that fails at once is of another kind, and must not stop the rest."""
    if found.restraints or not is_joined:
        raise error
    return Records("", unused=[f"{found.name} ({error})"])


def stray_text(file: str, lines: list[int]) -> list[str]:
    where = f"{Path(file).name}, line{'s' * (len(lines) > 1)} {listed(lines, 5)}"
    return [f"left out text that is no restraint: {where}"] * bool(lines)


def checked_weight(weight: float | None, place: Place) -> float:
    """0 turns a row off."""
    if weight is not None and weight < 0:
        raise PlacedError.at(place, f"the weight {weight:g} is negative")
    return 1.0 if weight is None else weight
