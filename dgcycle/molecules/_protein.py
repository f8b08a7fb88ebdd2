"""A protein as a file states it: residues, links between them, and measured restraints."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dgcycle.errors import InputError

Key = tuple[str, str]  # a residue's chain code and sequence code, both text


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
