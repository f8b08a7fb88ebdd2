"""The residues, bonds and handed centres of a molecule, found again in its instance."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dgcycle._terms._chirality import dihedral_angles
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import pair_keys
from dgcycle.instance import Instance
from dgcycle.molecules._build import COLUMNS, PSEUDOATOM
from dgcycle.molecules._covalent import BOND, LEAST_OF_A_HAND
from dgcycle.restraints import Separation, Volume

_PEPTIDE, _NUCLEOTIDE = ("N", "CA", "C"), ("P", "O5'", "C5'", "C4'", "C3'", "O3'")
_LONGEST_BOND = 2.06  # Å: a disulphide is shorter, and two heavy atoms at an angle are further
_ORDERED = 1.8  # S(φ) + S(ψ), from the order parameters of Hyberts and others
# A helix on a loose linker has ordered angles too. So a residue is dropped if its spread is over
# this many times the median, within these limits in Å.
_STRAYS, _ALWAYS_CLOSE, _NEVER_CLOSE = 3.0, 1.5, 4.0
_TRIMMINGS, _FEWEST = 5, 3
FLAT = 0.3  # of a centre's ideal volume


def is_built(instance: Instance) -> bool:
    """Whether it was made from a sequence. One that was read from a structure has more columns."""
    if instance.dim != 3 or instance.attributes.keys() != set(COLUMNS):
        return False
    repels = any(isinstance(each, Separation) for each in instance.restraints[::-1])
    return repels and bool((instance.weights == BOND).any())


def is_molecule(instance: Instance) -> bool:
    """Whether it has restraints, and is made of whole residues."""
    if not instance.restraints or instance.dim != 3 or set(COLUMNS) - instance.attributes.keys():
        return False
    return is_built(instance) or all(
        own.keys() >= {*_PEPTIDE} for own in _residues(instance).values()
    )


def are_bonds(instance: Instance) -> Mask:
    """Which edges are bonds between heavy atoms."""
    heavy = ~np.isin(instance.attributes["element"], ("H", PSEUDOATOM))
    bonds = instance.weights == BOND if is_built(instance) else instance.distances < _LONGEST_BOND
    return bonds & heavy[instance.edges].all(axis=1)


class Backbone:
    """A ligand's or an ion's is all of its heavy atoms."""

    def __init__(self, instance: Instance) -> None:
        residues = _residues(instance)
        self.chains = [chain for chain, *_ in residues]
        self.codes = [f"{number}{insertion}" for _, number, insertion, _ in residues]
        self.names = [f"{c}:{name}{n}{i}".removeprefix(":") for c, n, i, name in residues]
        self.heavy: Mask = ~np.isin(instance.attributes["element"], ("H", PSEUDOATOM))
        self.residue_of = np.empty(instance.n, dtype=np.intp)
        for number, atoms in enumerate(residues.values()):
            self.residue_of[list(atoms.values())] = number
        ends = self.residue_of[instance.edges[are_bonds(instance)]]
        count, steps = len(residues), np.arange(len(residues) - 1)
        # Whether each residue but the last is bonded to the next.
        self.bonded = np.isin(
            pair_keys(count, np.column_stack([steps, steps + 1])), pair_keys(count, ends)
        )
        self.peptide = np.array([own.keys() >= {*_PEPTIDE} for own in residues.values()])
        linked = np.append(self.bonded, False) | np.append(False, self.bonded)
        nucleotide = linked & [own.keys() >= {*_NUCLEOTIDE[1:]} for own in residues.values()]
        self.polymer: Mask = self.peptide | nucleotide
        members, frames = list[int](), []
        for own, peptide, polymer in zip(
            residues.values(), self.peptide, self.polymer, strict=True
        ):
            names = _PEPTIDE if peptide else _NUCLEOTIDE if polymer else own
            vertices = [own[name] for name in names if name in own and self.heavy[own[name]]]
            middle = own["C4'"] if polymer and not peptide else vertices[len(vertices) // 2]
            members += vertices
            frames.append((vertices[0], middle, vertices[-1]))
        self._members = np.array(members)
        self.frames: Ints = np.array(frames)  # N, CA and C, or P, C4' and O3'

    def atoms(self, chosen: Mask) -> Ints:
        """The backbone of some residues."""
        return self._members[chosen[self.residue_of[self._members]]]

    def well_ordered(self, x: Floats) -> Mask:
        """Among the models `x`, which need not be superposed. None is, if too few are."""
        links = np.flatnonzero(self.bonded & self.polymer[:-1] & self.polymer[1:])
        here, after = self.frames[links], self.frames[links + 1]
        order = np.zeros(len(self.frames))
        order[links] += _order_parameters(x, np.column_stack([here, after[:, 0]]))
        order[links + 1] += _order_parameters(x, np.column_stack([here[:, 2], after]))
        candidates = core = order >= _ORDERED
        if candidates.sum() < _FEWEST:
            return np.zeros(len(order), dtype=bool)
        for _ in range(_TRIMMINGS):  # fitting the better half settles on the largest rigid part
            spread = self.spread(_fitted(x, self.atoms(core)))
            middle = np.median(spread[candidates])
            core = candidates & (spread <= middle)
        kept = candidates & (spread <= np.clip(_STRAYS * middle, _ALWAYS_CLOSE, _NEVER_CLOSE))
        return kept & (kept.sum() >= _FEWEST)

    def spread(self, x: Floats) -> Floats:
        """Of each residue's backbone, among superposed models."""
        owners, variances = (
            self.residue_of[self._members],
            x[:, self._members].var(axis=0).sum(axis=1),
        )
        return np.sqrt(np.bincount(owners, variances) / np.bincount(owners))

    def ranges(self, chosen: Mask) -> list[str]:
        """As "A:3-20"."""
        ranges = []
        for (chain, wanted), run in groupby(
            range(len(chosen)), key=lambda number: (self.chains[number], chosen[number])
        ):
            codes = [self.codes[number] for number in run]
            if wanted:
                span = "-".join(dict.fromkeys([codes[0], codes[-1]]))
                ranges.append(f"{chain}:{span}".removeprefix(":"))
        return ranges


def _residues(instance: Instance) -> dict[tuple, dict[str, int]]:
    """In the order of the sequence, whatever that of the vertices."""
    residues: dict[tuple, dict[str, int]] = {}
    columns: Sequence[tuple] = [instance.attributes[name] for name in COLUMNS[:-1]]
    for vertex, (*residue, atom) in enumerate(zip(*columns, strict=True)):
        residues.setdefault(tuple(residue), {})[atom] = vertex
    return dict(sorted(residues.items()))


def _order_parameters(x: Floats, vertices: Ints) -> Floats:
    return np.abs(np.mean([np.exp(1j * dihedral_angles(one, vertices)) for one in x], axis=0))


def _fitted(x: Floats, guides: Ints) -> Floats:
    motions = (rigid_motion(one[guides], x[0, guides], reflection=False) for one in x)
    return np.array([one @ turn + shift for one, (turn, shift) in zip(x, motions, strict=True)])


class Hands(NamedTuple):
    """The centres that must keep a hand.

    A centre and three of its four neighbours can turn over while the four together do not: an
    alpha carbon is then D, with its hydrogen on the wrong side. So each three are looked at.
    """

    corners: Ints  # of tetrahedra, several to a centre
    volumes: Floats  # what each would have if it were ideal, with its sign
    centre_of: Ints

    @classmethod
    def of(cls, instance: Instance) -> Hands:
        lengths: list[dict[int, float]] = [{} for _ in range(instance.n)]
        for (a, b), length in zip(
            instance.edges.tolist(), instance.distances.tolist(), strict=True
        ):
            lengths[a][b] = lengths[b][a] = length
        pseudoatoms = {
            at for at, kind in enumerate(instance.attributes["element"]) if kind == PSEUDOATOM
        }
        found: dict[frozenset[int], tuple[list[int], float, int]] = {}
        for each in instance.restraints:
            if isinstance(each, Volume) and (each.lower > 0 or each.upper < 0):
                corners = list(map(instance.index, each.vertices))
                ideal = (each.lower if each.lower > 0 else each.upper) / LEAST_OF_A_HAND
                near = set.intersection(*({at, *lengths[at]} for at in corners)) - pseudoatoms
                centre = min(
                    near or corners, key=lambda at: max(lengths[at].get(c, 0) for c in corners)
                )
                parts = [[centre if c == left_out else c for c in corners] for left_out in corners]
                for part in [corners] if centre in corners else parts:
                    found[frozenset(part)] = part, ideal if centre in corners else ideal / 4, centre
        tetrahedra, volumes, centres = zip(*found.values(), strict=True) if found else ((), (), ())
        return cls(
            np.array(tetrahedra, np.intp).reshape(-1, 4),
            np.array(volumes),
            np.array(centres, np.intp),
        )

    def hold(self, x: Floats) -> bool:
        return not self.below(FLAT, x)

    def below(self, share: float, x: Floats) -> int:
        """How many centres have less than this share of their ideal volume, or the other sign."""
        volumes = np.linalg.det(x[self.corners[:, 1:]] - x[self.corners[:, :1]]) / 6
        return len(set(self.centre_of[volumes / self.volumes < share].tolist()))
