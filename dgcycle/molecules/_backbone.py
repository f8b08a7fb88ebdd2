"""The backbone of an instance that is a protein, and which of its residues the models agree on."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from dgcycle._terms._chirality import dihedral_angles
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import pair_keys
from dgcycle.instance import Instance

_COLUMNS = ("chain", "residue_number", "insertion_code", "residue", "atom", "element")
_ORDERED = 1.8  # S(φ) + S(ψ), from the order parameters of Hyberts and others (1992)
# A helix on a loose linker has ordered angles too. So a residue is dropped if its spread is over
# this many times the median, within these limits in Å.
_STRAYS, _ALWAYS_CLOSE, _NEVER_CLOSE = 3.0, 1.5, 4.0
_TRIMMINGS, _FEWEST = 5, 3


def is_protein(instance: Instance) -> bool:
    """Whether it has restraints, and is made of whole residues."""
    if not instance.restraints or instance.dim != 3 or set(_COLUMNS) - instance.attributes.keys():
        return False
    return all({"N", "CA", "C"} <= atoms.keys() for atoms in _residues(instance).values())


class Backbone:
    def __init__(self, instance: Instance) -> None:
        residues = _residues(instance)
        self.chains = [chain for chain, *_ in residues]
        self.codes = [f"{number}{insertion}" for _, number, insertion, _ in residues]
        self.names = [f"{c}:{name}{n}{i}".removeprefix(":") for c, n, i, name in residues]
        self.atoms: Ints = np.array(
            [[atoms[name] for name in ("N", "CA", "C")] for atoms in residues.values()]
        )
        self.residue_of = np.empty(instance.n, dtype=np.intp)
        for number, atoms in enumerate(residues.values()):
            self.residue_of[list(atoms.values())] = number
        self.heavy: Mask = ~np.isin(instance.attributes["element"], ("H", "Q"))
        peptides = np.column_stack([self.atoms[:-1, 2], self.atoms[1:, 0]])
        # Whether each residue but the last is bonded to the next.
        self.bonded = np.isin(
            pair_keys(instance.n, peptides), pair_keys(instance.n, instance.edges)
        )

    def well_ordered(self, x: Floats) -> Mask:
        """Among the models `x`, which need not be superposed. None is, if too few are."""
        links = np.flatnonzero(self.bonded)
        here, after = self.atoms[links], self.atoms[links + 1]
        order = np.zeros(len(self.atoms))
        order[links] += _order_parameters(x, np.column_stack([here, after[:, 0]]))
        order[links + 1] += _order_parameters(x, np.column_stack([here[:, 2], after]))
        candidates = core = order >= _ORDERED
        if candidates.sum() < _FEWEST:
            return np.zeros(len(order), dtype=bool)
        for _ in range(_TRIMMINGS):  # fitting the better half settles on the largest rigid part
            spread = self.spread(_fitted(x, self.atoms[core].ravel()))
            middle = np.median(spread[candidates])
            core = candidates & (spread <= middle)
        kept = candidates & (spread <= np.clip(_STRAYS * middle, _ALWAYS_CLOSE, _NEVER_CLOSE))
        return kept & (kept.sum() >= _FEWEST)

    def spread(self, x: Floats) -> Floats:
        """Of each residue's N, CA and C, among superposed models."""
        return np.sqrt(x[:, self.atoms].var(axis=0).sum(axis=2).mean(axis=1))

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
    columns: Sequence[tuple] = [instance.attributes[name] for name in _COLUMNS[:-1]]
    for vertex, (*residue, atom) in enumerate(zip(*columns, strict=True)):
        residues.setdefault(tuple(residue), {})[atom] = vertex
    return dict(sorted(residues.items()))


def _order_parameters(x: Floats, vertices: Ints) -> Floats:
    return np.abs(np.mean([np.exp(1j * dihedral_angles(one, vertices)) for one in x], axis=0))


def _fitted(x: Floats, guides: Ints) -> Floats:
    motions = (rigid_motion(one[guides], x[0, guides], reflection=False) for one in x)
    return np.array([one @ turn + shift for one, (turn, shift) in zip(x, motions, strict=True)])
