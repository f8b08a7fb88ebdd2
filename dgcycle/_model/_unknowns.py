"""The unknowns beside the coordinates: offsets, a scale and the user's, each of the size of 1."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from dgcycle._data._differences import Differences
from dgcycle._data._observations import Observations
from dgcycle._data._readings import EXTREMES
from dgcycle._model._datum import Symmetry
from dgcycle._terms._difference import RangeDifferences
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._terms._noise import noise_level, typical
from dgcycle._terms._observed import Observed
from dgcycle._terms._range import scale_from
from dgcycle._terms._term import TINY
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import group_medians, mask_of
from dgcycle.instance import Instance

# Readings within this factor of the anchors' spread are taken to be in the anchors' unit.
_SAME_UNIT = 5.0
_EXACT = 1e-14  # clocks may read many digits more than the lengths

_PROBES = 8  # sets of random points; a function may have no value at some
_SIZES = 10.0 ** np.arange(-10, 10)  # of a network, where only the function can tell
_MAGNITUDES = 10.0 ** np.arange(-20, 20.5, 0.5)  # of an unknown that cannot be 0, such as a speed
_CLEARLY_LESS = 0.8  # of the residuals at 1 and at the extremes, for another magnitude to be taken

UnknownValues = Mapping[str, Mapping[Hashable, float]]


class Corrections(NamedTuple):
    """What is estimated, besides the points, to turn lengths into readings."""

    fit_offset: bool = False
    offset_per: str | None = None
    fit_scale: bool = False

    def __bool__(self) -> bool:
        return any(self)

    def __str__(self) -> str:
        names = ("a fitted offset", f"an offset per {self.offset_per}", "a fitted scale")
        return ", ".join(name for name, applies in zip(names, self, strict=True) if applies)


def offset_owners(instance: Instance, offset_per: str | None, edges: Ints | None = None) -> Ints:
    """The vertices whose offsets are in each edge's reading, as its row."""
    edges = instance.edges if edges is None else edges
    ends = edges[:, {None: [], "source": [0], "target": [1], "vertex": [0, 1]}[offset_per]]
    return ends if instance._offset_of is None else instance._offset_of[ends]


class Calibration:
    """A reading is `base`, plus `unit` times its scaled length and the offsets of `offset_of`.

    The parameters are the offsets, and then the logarithm of the scale.
    """

    def __init__(self, instance: Instance, corrections: Corrections) -> None:
        fit_offset, offset_per, fit_scale = self.corrections = corrections
        fit_offset = fit_offset and instance.m > 0
        self._n, self._per, self.fit_scale = instance.n, offset_per, fit_scale
        self.owners: Ints = np.empty(0, dtype=np.intp)
        self.offset_of: Ints = np.broadcast_to(0, (instance.m, int(fit_offset)))
        self.bases: Floats = np.empty(0)  # the part of each offset that is taken off beforehand
        spread = anchor_spread(instance) if corrections else 0.0
        lengths: Floats = np.empty(0)
        if offset_per and instance.m:
            ends = offset_owners(instance, offset_per)
            self.owners, numbers = np.unique(ends, return_inverse=True)
            self.offset_of = numbers.reshape(ends.shape)
            self.bases = self.offsets_in(instance.lower)
            lengths = instance.lower - self.bases[self.offset_of].sum(axis=1)
        elif fit_offset:
            self.bases, lengths = np.zeros(1), instance.distances[instance._bounded]
        self.unit = instance.scale
        if len(lengths):
            # From the middle of its anchors all of a point's readings are the same, so their
            # range alone can be far too small.
            shortest, longest = np.quantile(lengths, EXTREMES)
            self.bases = self.bases + shortest / self.offset_of.shape[1]
            self.unit = float(max(longest - shortest, spread * (not fit_scale))) or self.unit
        self.length = self.unit  # the unit of the coordinates
        if fit_scale and len(anchors := instance._anchored):
            spread = spread or float(np.ptp(instance._given[anchors], axis=0).max()) or self.unit
            self.length = self.unit if 1 / _SAME_UNIT < self.unit / spread < _SAME_UNIT else spread
        self.of_differences: tuple[Ints, Floats] | None = None  # their parameters and signs
        if corrections and (differences := instance._differences) is not None:
            self._correct(differences, instance)
        self.count = len(self.bases) + fit_scale

    def _correct(self, differences: Differences, instance: Instance) -> None:
        """A tag's own offset cancels, and each anchor's counts from that of the first of them."""
        anchors, rows = differences._vertices(instance._positions)[:, 1:], len(differences)
        columns = np.zeros((rows, int(self.corrections.fit_offset)), dtype=np.intp)
        signs = np.ones(columns.shape)
        if self._per:
            owners, numbers = np.unique(anchors, return_inverse=True)
            self.owners, numbers = owners[1:], numbers.reshape(anchors.shape)
            columns, signs = (numbers - 1).clip(0), (numbers > 0) * np.array([-1.0, 1.0])
        self.bases = np.zeros(columns.max(initial=-1) + 1)
        self.unit = self.length = natural_length(instance, np.zeros(instance.dim), None)
        largest = float(np.quantile(np.abs(differences.values), EXTREMES[1]))
        if self.fit_scale and largest and not 1 / _SAME_UNIT < largest / self.unit < _SAME_UNIT:
            self.unit = largest
        scale = np.full((rows, int(self.fit_scale)), len(self.bases))
        self.of_differences = np.hstack([columns, scale]), signs

    @property
    def names(self) -> list[str]:
        return ["offset"] * len(self.bases) + ["scale"] * self.fit_scale

    @property
    def columns(self) -> Ints | None:
        """The parameters that each edge reads."""
        scale = np.full((len(self.offset_of), int(self.fit_scale)), len(self.bases))
        return np.hstack([self.offset_of, scale]) if self.count else None

    @property
    def base(self) -> Floats | float:
        each = self._per and not self.of_differences
        return self.bases[self.offset_of].sum(axis=1) if each else float(self.bases.sum())

    def scale(self, parameters: Floats) -> float:
        return float(scale_from(parameters[len(self.bases)])) if self.fit_scale else 1.0

    def guessed(self, readings: Floats, lengths: Floats) -> Floats:
        """The parameters with which some lengths give about these readings."""
        if self.of_differences:
            return np.zeros(self.count)
        if not self.fit_scale:
            return self.offsets_in(readings - lengths)
        left = [
            each - self.offsets_in(each)[self.offset_of].sum(axis=1) for each in (readings, lengths)
        ]
        ours, theirs = (float(np.abs(each).mean()) for each in left)
        scale = ours / theirs if ours and theirs else 1.0
        return np.append(self.offsets_in(readings - scale * lengths), math.log(scale))

    def offsets_in(self, gaps: Floats) -> Floats:
        """The offsets that best explain a value on each edge: medians, where each has one."""
        m, width = self.offset_of.shape
        if not width or not m:
            return np.empty(0)
        if width == 1:
            return group_medians(self.offset_of[:, 0], gaps)
        design = sparse.csr_array((np.ones(2 * m), self.offset_of.ravel(), np.arange(m + 1) * 2))
        middle = np.median(gaps)
        return middle / 2 + lsqr(design, gaps - middle, atol=_EXACT, btol=_EXACT)[0]

    def inward(self, offset: float | None, offsets: Floats | None, scale: float | None) -> Floats:
        own = (offset or 0.0) if offsets is None else offsets[self.owners]
        logarithm = np.log((scale or 1.0) * self.length / self.unit)
        return np.append((own - self.bases) / self.unit, [logarithm] * self.fit_scale)

    def without_extremes(self, parameters: Floats) -> Floats:
        """A misplaced point's own offset hides its errors, by straying far from all the others."""
        if not self._per:
            return parameters
        offsets, tamed = self._offsets(parameters), parameters.copy()
        gaps = offsets - np.median(offsets)
        strays = np.flatnonzero(np.abs(gaps) > OUTLIER_DEVIATIONS * noise_level(gaps, None, 0))
        tamed[strays] -= gaps[strays] / self.unit
        return tamed

    def edge_offsets(self, parameters: Floats) -> Floats:
        """In the data's units."""
        return self._offsets(parameters)[self.offset_of].sum(axis=1)

    def _offsets(self, parameters: Floats) -> Floats:
        return self.bases + self.unit * parameters[: len(self.bases)]

    def outward(self, parameters: Floats) -> dict[str, Any]:
        """As the fields of a local solution."""
        values = self._offsets(parameters)
        fields: dict[str, Any] = {}
        if self._per:
            fields["offsets"] = np.full(self._n, np.nan)
            fields["offsets"][self.owners] = values
        elif self.corrections.fit_offset:
            fields["offset"] = float(values.sum())
        if self.fit_scale:
            fields["scale"] = self.scale(parameters) * self.unit / self.length
        return fields


def anchor_spread(instance: Instance) -> float:
    """How far the anchors that one point ranges to typically are from their middle."""
    x = instance._given
    points, anchors = np.vstack([instance.edges, instance.edges[:, ::-1]]).T
    ranged = mask_of(instance.n, instance._anchored)[anchors]
    points, at = points[ranged], x[anchors[ranged]]
    centres = np.zeros(x.shape)
    np.add.at(centres, points, at / np.bincount(points)[points, None])
    return float(np.median(row_norms(at - centres[points]))) if len(at) else 0.0


class FittedObservations(NamedTuple):
    """In the data's units, and by name. It outlives the functions, in a saved result."""

    x: Floats  # the points at which all this holds
    unknowns: dict[str, dict[Hashable, float]]
    residuals: dict[str, Floats]
    errors: dict[str, Floats]  # as lengths: how far the end that matters most would have to move
    noises: dict[str, float]  # under a robust loss, that of a good row of weight 1
    symmetry: Symmetry | None = None
    sources: tuple[Observations, ...] = ()

    def suits(self, instance: Instance) -> bool:
        """Whether it has the rows and the unknowns that the instance has."""
        rows = [(name, len(residuals)) for name, residuals in self.residuals.items()]
        owners = {name: tuple(values) for name, values in self.unknowns.items()}
        wanted = [(each.name, len(each)) for each in instance.observations]
        return rows == wanted and owners == owners_of(instance)


class Unknowns(NamedTuple):
    """One value for each owner. They are the parameters from `first` on, times `unit`."""

    name: str
    owners: tuple[Hashable, ...]
    first: int
    unit: float

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + len(self.owners))


class UserUnknowns:
    """The terms of the observations, and their unknowns. Observations may share one, by name.

    A function does not state its units, so its derivatives at some probing points are asked.
    """

    def __init__(
        self,
        instance: Instance,
        calibration: Calibration,
        origin: Floats,
        length: float,
        near: Floats | None,
        guesses: UnknownValues,
    ) -> None:
        first = calibration.count
        self._first, self._origin, self._length = first, origin, length
        self.unknowns: dict[str, Unknowns] = {}
        for name, owners in owners_of(instance).items():
            self.unknowns[name] = Unknowns(name, owners, first, 0.0)
            first += len(owners)
        self.count = first - self._first
        self.terms = [self._term(each, instance, calibration) for each in instance.observations]
        self.opaque = [term for term in self.terms if not isinstance(term, RangeDifferences)]
        """Those whose function is the user's own."""
        self.initial: Floats = np.zeros(self.count)
        if self.opaque:
            self._find_units(list(_probes(instance, origin, length, near)), guesses)

    def _term(self, each: Observations, instance: Instance, calibration: Calibration) -> Observed:
        vertices, frame = each._vertices(instance._positions), (self._origin, self._length)
        if not isinstance(each, Differences):
            return Observed(each, vertices, self._columns(each), *frame)
        term = RangeDifferences(each, vertices, *frame, instance._placement.chart)
        if calibration.of_differences:
            term.calibrate(*calibration.of_differences, calibration.unit)
        return term

    def _columns(self, observations: Observations) -> Ints | None:
        columns = []
        for name, owners in observations.unknowns.items():
            unknowns = self.unknowns[name]
            places = {owner: at for at, owner in enumerate(unknowns.owners, unknowns.first)}
            columns.append([places[owner] for owner in owners])
        return np.array(columns, dtype=np.intp).T if columns else None

    def _find_units(self, probes: list[Floats], guesses: UnknownValues) -> None:
        values = np.zeros(self._first + self.count)
        for name, unknowns in self.unknowns.items():
            values[unknowns.places] = [guesses.get(name, {}).get(o, 0.0) for o in unknowns.owners]
        for term in self.opaque:
            x = _best_probe(term, probes, values)
            mute = not (term.is_defined(x, values).all() and _lever(term, x, values))
            if mute and term.parameters is not None:  # as where a factor or a divisor is 0
                values[term.parameters] = 1.0
                x = _best_probe(term, probes, values)
                for column in term.parameters.T:
                    values[column] = _magnitude(term, x, values, column)
            if not (
                defined := np.any([term.is_defined(at, values) for at in probes], axis=0)
            ).all():
                cause = "the function returns NaN or infinity, wherever the points are put"
                raise term.source._error(cause, int(defined.argmin()))
            levers = (_lever(term, at, values) for at in [x, *probes])
            term.unit = next(filter(None, levers), 1.0)
            slopes = np.abs(term.jacobian(term.measure(x, values)))[:, -len(term.units) :]
            for name, column in zip(term.source.unknowns, slopes.T, strict=False):
                unit = self.unknowns[name].unit or 1 / (typical(column[column > 0]) or 1.0)
                self.unknowns[name] = self.unknowns[name]._replace(unit=unit)
        for unknowns in self.unknowns.values():
            values[unknowns.places] /= unknowns.unit
        self.initial = values[self._first :]
        for term in self.opaque:
            term.units = np.array([self.unknowns[name].unit for name in term.source.unknowns])
            term.check(_best_probe(term, probes, values), values)

    def inward(self, values: UnknownValues) -> Floats:
        each = self.unknowns.values()
        return np.array([values[u.name][owner] / u.unit for u in each for owner in u.owners])

    def fitted(self, x: Floats, parameters: Floats, noises: dict[str, float]) -> FittedObservations:
        found = FittedObservations(self._origin + self._length * x, {}, {}, {}, noises)
        for name, unknowns in self.unknowns.items():
            values = (parameters[unknowns.places] * unknowns.unit).tolist()
            found.unknowns[name] = dict(zip(unknowns.owners, values, strict=True))
        for term in self.terms:
            if not (defined := term.is_defined(x, parameters)).all():
                cause = "the function returns NaN or infinity at the points that were found"
                raise term.source._error(cause, int(defined.argmin()))
            measurement, name = term.measure(x, parameters), term.source.name
            levers = term.levers(measurement)
            found.residuals[name] = measurement.residuals * term.unit
            found.errors[name] = self._length * np.abs(measurement.residuals)
            found.errors[name] /= np.where(levers > 0, levers, 1.0)
        return found


def owners_of(instance: Instance) -> dict[str, tuple[Hashable, ...]]:
    """The distinct owners of each unknown, in the order of their parameters."""
    owners: dict[str, dict[Hashable, None]] = {}
    for observations in instance.observations:
        for name, some in observations.unknowns.items():
            owners.setdefault(name, {}).update(dict.fromkeys(some))
    return {name: tuple(some) for name, some in owners.items()}


def natural_length(instance: Instance, origin: Floats, near: Floats | None) -> float:
    """A typical length where there is no distance: from known points, or else by trying sizes."""
    for points in instance._given, instance._given if near is None else near:
        points = points[~np.isnan(points.sum(axis=1))]
        if len(points) and (spread := typical(row_norms(points - points.mean(axis=0)))):
            return spread
    if (differences := instance._differences) is not None:
        return float(np.quantile(np.abs(differences.values), EXTREMES[1])) or 1.0
    cloud, misses = np.random.default_rng(0).normal(size=(instance.n, instance.dim)), []
    for size in _SIZES:
        misses.append(0.0)
        for each in instance.observations:
            points = origin + size * cloud[each._vertices(instance._positions)]
            residuals = each._residuals(
                points, each.values, np.ones((len(each), len(each.unknowns)))
            )
            misses[-1] += math.log(typical(np.abs(np.nan_to_num(residuals, nan=np.inf))) + TINY)
    best = len(misses) - 1 - int(np.nan_to_num(misses[::-1], posinf=1e300).round(2).argmin())
    return 1.0 if best == len(misses) - 1 else float(_SIZES[best])


def _probes(
    instance: Instance, origin: Floats, length: float, near: Floats | None
) -> Iterator[Floats]:
    rng, given = np.random.default_rng(0), instance._given
    for probe in range(_PROBES):
        known = (given if near is None or probe else near) - origin
        yield np.where(np.isnan(known), rng.normal(size=known.shape) / 2**probe, known / length)


def _best_probe(term: Observed, probes: list[Floats], parameters: Floats) -> Floats:
    """The first at which the function has a value in every row, or else in the most."""
    counts = []
    for x in probes:
        counts.append(term.is_defined(x, parameters).sum())
        if counts[-1] == len(term.vertices):
            break
    return probes[int(np.argmax(counts))]


def _magnitude(term: Observed, x: Floats, parameters: Floats, column: Ints) -> float:
    """The value for all of one unknown's owners that leaves the least residuals, or else 1."""
    trial, misses = parameters.copy(), []
    for trial[column] in _MAGNITUDES:
        sizes = np.abs(term.measure(x, trial).residuals)
        misses.append(np.median(np.where(term.is_defined(x, trial), sizes, np.inf)))
    rivals = misses[0], misses[len(misses) // 2], misses[-1]
    return float(_MAGNITUDES[np.argmin(misses)]) if min(misses) < _CLEARLY_LESS * min(rivals) else 1


def _lever(term: Observed, x: Floats, parameters: Floats) -> float:
    levers = term.levers(term.measure(x, parameters)) * term.unit
    return typical(levers[levers > 0])
