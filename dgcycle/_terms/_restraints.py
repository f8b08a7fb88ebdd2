"""From restraints, which name labels in the data's units, to terms on arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dgcycle._terms._alternatives import Alternatives
from dgcycle._terms._separation import Separations, Spheres, pair_keys
from dgcycle._terms._summed_distance import SummedDistances
from dgcycle._terms._term import Term
from dgcycle._terms._torsion import Torsions
from dgcycle._terms._volume import Volumes
from dgcycle._util._support import Floats, Ints
from dgcycle.instance import Instance
from dgcycle.restraints import AnyOf, Separation, SummedDistance, Torsion, Volume

_NO_PARAMETERS = np.empty(0)
_compiled: WeakKeyDictionary[Instance, RestraintTerms] = WeakKeyDictionary()


class RestraintTerms:
    """Terms for coordinates in multiples of `unit`, in which every residual is a length.

    That of an angle is its arc at a radius of 1, and that of a volume a height over sides of 1.
    """

    def __init__(
        self, instance: Instance, restraints: Sequence[Any], unit: float, unit_weight: float = 1.0
    ) -> None:
        self._index, self._dim = instance._positions, instance.dim
        self._unit, self._unit_weight = unit, unit_weight
        self.fixed, self._owners = self._by_kind(restraints)
        if choices := _numbers(restraints, AnyOf):
            self._add_choices(restraints, choices)
        self._separations = _numbers(restraints, Separation)
        self.spheres = [self._spheres(instance, restraints[k]) for k in self._separations]
        self._count = len(restraints)

    @staticmethod
    def of(instance: Instance) -> RestraintTerms:
        """All of an instance's, in units of its scale."""
        if instance not in _compiled:
            _compiled[instance] = RestraintTerms(instance, instance.restraints, instance.scale)
        return _compiled[instance]

    def terms(self) -> list[Term]:
        """With new neighbour lists, so that no start depends on the one before."""
        return [*self.fixed, *map(Separations, self.spheres)]

    def errors(self, x: Floats) -> tuple[Floats, float]:
        """Each restraint's largest error, and the sum of all costs, in the data's units."""
        x, errors, cost = (x - x[0]) / self._unit, np.zeros(self._count), 0.0
        all_owners = [*self._owners, *map(np.array, self._separations)]
        for term, owners in zip(self.terms(), all_owners, strict=True):
            sizes = np.abs(term.measure(x, _NO_PARAMETERS).residuals)
            np.maximum.at(errors, np.broadcast_to(owners, len(sizes)), sizes)
            cost += float(term.weights @ sizes**2)
        return errors * self._unit, cost * self._unit**2 * self._unit_weight

    def _by_kind(self, restraints: Sequence[Any]) -> tuple[list[Term], list[Ints]]:
        """A term for each kind, and the restraint behind each of its rows."""
        terms, owners = [], []
        kinds = {Volume: self._volumes, Torsion: self._torsions, SummedDistance: self._sums}
        for kind, build in kinds.items():
            if numbers := _numbers(restraints, kind):
                own = [restraints[number] for number in numbers]
                terms.append(build(own, _column(own, "weight") / self._unit_weight))
                owners.append(np.array(numbers))
        return terms, owners

    def _add_choices(self, restraints: Sequence[Any], numbers: list[int]) -> None:
        options = [
            (choice, option)
            for choice, number in enumerate(numbers)
            for option in restraints[number].alternatives
        ]
        choice_of = np.array([choice for choice, _ in options])
        terms, leaves = self._by_kind([leaf for _, option in options for leaf in option])
        option_of = np.arange(len(options)).repeat([len(option) for _, option in options])
        option_of = option_of[np.concatenate(leaves)]
        self.fixed.append(Alternatives(terms, option_of, choice_of))
        self._owners.append(np.array(numbers)[choice_of[option_of]])

    def _volumes(self, volumes: list[Any], weights: Floats) -> Term:
        factor = math.factorial(self._dim) / self._unit**self._dim
        lower, upper = (_column(volumes, side) * factor for side in ("lower", "upper"))
        return Volumes(self._rows([each.vertices for each in volumes]), lower, upper, weights)

    def _torsions(self, torsions: list[Any], weights: Floats) -> Term:
        lower, width, period = (
            np.radians(_column(torsions, name)) for name in ("lower", "_width", "period")
        )
        vertices = self._rows([each.vertices for each in torsions])
        return Torsions(vertices, lower + width / 2, width / 2, period, weights)

    def _sums(self, sums: list[Any], weights: Floats) -> Term:
        pairs = self._rows([pair for each in sums for pair in each.pairs])
        row_of = np.arange(len(sums)).repeat([len(each.pairs) for each in sums])
        lower, upper = (_column(sums, side) / self._unit for side in ("lower", "upper"))
        return SummedDistances(pairs, row_of, lower, upper, weights)

    def _spheres(self, instance: Instance, separation: Separation) -> Spheres:
        radii = np.full(instance.n, separation.distance / 2)
        for label, radius in dict(separation.radii).items():
            radii[self._index[label]] += radius
        stated = instance.edges[(instance.lower > 0) | (instance.upper == 0)]
        exempt = np.vstack([stated, self._rows(separation.exempt).reshape(-1, 2)])
        keys = np.unique(pair_keys(instance.n, exempt))
        return Spheres(radii / self._unit, keys, separation.weight / self._unit_weight)

    def _rows(self, rows: Sequence[Sequence[Any]]) -> Ints:
        return np.array([[self._index[label] for label in row] for row in rows], dtype=np.intp)


def restraint_errors(instance: Instance, x: Floats) -> tuple[Floats, float]:
    """Each restraint's error as a length, and what they add to the objective."""
    return RestraintTerms.of(instance).errors(x) if instance.restraints else (np.empty(0), 0.0)


def in_own_units(instance: Instance, errors: Floats) -> Floats:
    """Errors of torsions in degrees, and those of volumes as volumes."""
    scale, dim = instance.scale, instance.dim
    converted = errors.copy()
    for number, restraint in enumerate(instance.restraints):
        kinds = set(map(type, restraint._leaves()))
        if kinds == {Torsion}:
            converted[number] *= math.degrees(1 / scale)
        elif kinds == {Volume}:
            converted[number] *= scale ** (dim - 1) / math.factorial(dim)
    return converted


def _numbers(restraints: Sequence[Any], kind: type) -> list[int]:
    return [number for number, each in enumerate(restraints) if isinstance(each, kind)]


def _column(restraints: Sequence[Any], field: str) -> Floats:
    return np.array([getattr(each, field) for each in restraints])
