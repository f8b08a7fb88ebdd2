"""From restraints, which name labels in the data's units, to terms on arrays."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dgcycle._terms._chirality import Torsions, Volumes
from dgcycle._terms._separation import Separations, Spheres
from dgcycle._terms._summed_distance import SummedDistances
from dgcycle._terms._term import Measurement, Term
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import pair_keys
from dgcycle.instance import Instance
from dgcycle.restraints import AnyOf, Separation, SummedDistance, Torsion, Volume

_NO_PARAMETERS = np.empty(0)
_compiled: WeakKeyDictionary[Instance, dict[tuple[float, float], RestraintTerms]] = (
    WeakKeyDictionary()
)


class Alternatives(Term):
    """The rows of some terms. `option_of` each row, and `choice_of` each option, count from 0."""

    robust = False
    weights: Floats

    def __init__(self, terms: Sequence[Term], option_of: Ints, choice_of: Ints) -> None:
        self._terms, self._option_of, self._choice_of = terms, option_of, choice_of
        arity = max(term.vertices.shape[1] for term in terms)
        self.vertices = np.vstack([_widened(term.vertices, arity, "edge") for term in terms])
        self.weights = np.hstack([term.row_weights for term in terms])
        self._splits = np.cumsum([len(term.vertices) for term in terms[:-1]], dtype=np.intp)
        self._firsts = np.unique(np.sort(choice_of), return_index=True)[1]

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        parts = [term.measure(x, parameters) for term in self._terms]
        residuals = np.concatenate([part.residuals for part in parts])
        costs = np.bincount(self._option_of, self.weights * residuals**2)
        chosen = np.zeros(len(costs))
        chosen[np.lexsort((costs, self._choice_of))[self._firsts]] = 1
        counts = chosen[self._option_of]
        return Measurement(residuals * counts, (parts, counts))

    def jacobian(self, measurement: Measurement) -> Floats:
        parts, counts = measurement.details
        blocks = [term.jacobian(part) for term, part in zip(self._terms, parts, strict=True)]
        width = max(block.shape[1] for block in blocks)
        return np.vstack([_widened(block, width, "constant") for block in blocks]) * counts[:, None]

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        parts, counts = measurement.details
        each = zip(self._terms, parts, np.split(slopes * counts, self._splits), strict=True)
        return np.sum([term.gradient(part, own, x, parameters) for term, part, own in each], axis=0)


def _widened(rows: np.ndarray, width: int, mode: str) -> np.ndarray:
    return np.pad(rows, ((0, 0), (0, width - rows.shape[1])), mode)  # type: ignore[call-overload]


class RestraintTerms:
    """Terms for coordinates in multiples of `unit`, in which every residual is a length.

    That of an angle is its arc at a radius of 1, and that of a volume a height over sides of 1.
    """

    def __init__(
        self, instance: Instance, restraints: Sequence[Any], unit: float, unit_weight: float = 1.0
    ) -> None:
        self._index, self._dim = instance._positions, instance.dim
        self._unit, self._unit_weight = unit, unit_weight
        self._compile(restraints)
        self._separations = _numbers(restraints, Separation)
        self.spheres = [self._spheres(instance, restraints[k]) for k in self._separations]
        self._count, self._restraints = len(restraints), restraints

    @staticmethod
    def of(instance: Instance, unit: float = 0.0, unit_weight: float = 1.0) -> RestraintTerms:
        """All of an instance's, by default in units of its scale."""
        known, units = _compiled.setdefault(instance, {}), (unit or instance.scale, unit_weight)
        if units not in known:
            known[units] = RestraintTerms(instance, instance.restraints, *units)
        return known[units]

    def links(self) -> Iterator[Ints]:
        """Pairs that connect the vertices of each restraint, other than a `Separation`."""
        for term, owners in zip(self.fixed, self._owners, strict=True):
            hubs = np.zeros(self._count, dtype=np.intp)
            hubs[owners] = term.vertices[:, 0]
            yield np.column_stack(
                [hubs[owners].repeat(term.vertices.shape[1]), term.vertices.ravel()]
            )

    def among(self, vertices: Ints) -> RestraintTerms:
        """Those of some vertices that `links` joins to no others, renumbered in their order."""
        part, local = copy.copy(self), np.full(len(self._index), -1)
        local[vertices] = np.arange(len(vertices))
        part._index = dict(
            zip(self._index, local[list(self._index.values())].tolist(), strict=True)
        )
        each = zip(self.fixed, self._owners, strict=True)
        numbers = {k for term, owners in each for k in owners[local[term.vertices[:, 0]] >= 0]}
        part._compile([self._restraints[number] for number in sorted(numbers)])
        part.spheres = [spheres.among(local) for spheres in self.spheres]
        return part

    def _compile(self, restraints: Sequence[Any]) -> None:
        self.fixed, self._owners = self._by_kind(restraints)
        if choices := _numbers(restraints, AnyOf):
            self._add_choices(restraints, choices)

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


def in_own_units(instance: Instance, errors: Floats, scale: float) -> Floats:
    """Errors of torsions in degrees, and those of volumes as volumes."""
    dim, converted = instance.dim, errors.copy()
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
