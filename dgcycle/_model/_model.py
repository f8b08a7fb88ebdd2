"""The model: blocks of measurements, their unknowns, and the limits of the coordinates."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dgcycle._model._datum import origin_of, symmetry_of
from dgcycle._model._network import Network
from dgcycle._model._paths import Paths
from dgcycle._model._unknowns import (
    Calibration,
    Corrections,
    FittedObservations,
    UnknownValues,
    UserUnknowns,
    natural_length,
)
from dgcycle._optimize._linear_systems import Sparsity
from dgcycle._optimize._problem import LeastSquares
from dgcycle._optimize._reduced import Reduced
from dgcycle._terms._distance import Distances
from dgcycle._terms._losses import Loss
from dgcycle._terms._noise import rounding_error, typical
from dgcycle._terms._observed import matched_unknowns
from dgcycle._terms._range import GeodesicRanges, Positions, Ranges
from dgcycle._terms._restraints import RestraintTerms
from dgcycle._terms._term import Term
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import adjacency, degrees, mask_of
from dgcycle.graph._frameworks import degrees_of_freedom, open_coordinates
from dgcycle.instance import RELATIVE_TOLERANCE, Instance

_INSIDE = 0.999  # a hair inside the tolerance, so that rounding on the way out cannot cross it
_TOLERANCE_IN_SIGMAS = 0.5  # errors within that pass any test of the sigmas
_BEYOND_ROUNDING = 1.5  # rounding alone leaves a median error of a half, and build-up doubles that
_FINEST_BESIDE_INTERVALS = 1e-3  # of a typical half-width; any finer, and the intervals round away
_LEAST_LEVEL = 0.1  # of a reading: noise can make it shorter than the rise between its ends
# Restraints fill the normal matrix: contacts do past so many coordinates, and sums past so many
# entries in their blocks.
_FACTORED_WITH_CONTACTS, _MOST_RESTRAINT_ENTRIES = 300, 2e6
_DISTANCES_PER_UNKNOWN = 1.5  # a traverse, and the spokes of a total station, have at most 1.1
_EARTH_RADIUS = 6.4e6
_KNOWN_ON_A_PATH = 1e8  # the weight of a coordinate that is known of a tag at only some times


class Model:
    """An instance and the options of a solve, as the sum that every verb minimises or examines.

    All is in the solver's units: coordinates count from `origin` in multiples of `length`, a
    typical reading is 1, and so is its weight. Each block is a term with the rows of one kind of
    measurement. The first holds the distances, whose bare graph is the `network`. The parameters
    are the offsets, the logarithm of the scale, and then the unknowns of the observations.
    With `paths`, the positions of each tag lie on a spline, whose bending is one more term.
    """

    def __init__(
        self,
        instance: Instance,
        corrections: Corrections = Corrections(),  # noqa: B008 (frozen)
        *,
        tolerance: float | None = None,
        loss: str = "squared",
        near: Floats | None = None,
        guesses: UnknownValues | None = None,
    ) -> None:
        """Points `near` the answer, with NaN for some, give units where nothing else does.

        `guesses` are first values for some of the observations' unknowns.
        """
        self.instance, self.n, self.dim, self.loss = instance, instance.n, instance.dim, loss
        self.calibration = calibration = Calibration(instance, corrections)
        self.unit, self.length = calibration.unit, calibration.length
        self.origin = origin_of(instance, near if instance.observations else None)
        self._unit_weight = typical(instance.weights) or 1.0
        if instance.observations and not (instance.m or calibration.count):
            self.unit = self.length = natural_length(instance, self.origin, near)
        frame = self.origin, self.length
        self.user = UserUnknowns(instance, calibration, *frame, near, guesses or {})
        if instance.observations and not instance.m:
            weights = [term.weights * term.unit**2 for term in self.user.terms]
            self._unit_weight = typical(np.concatenate(weights)) / self.unit**2
        self.noise_unit = self.unit * math.sqrt(self._unit_weight)  # of a row of weight 1
        self.parameters = calibration.count + self.user.count
        self.tolerance_chosen = tolerance is not None
        share = RELATIVE_TOLERANCE
        if self.has_sigmas:  # or the search would end at a fit that they reject
            share = min(share, _TOLERANCE_IN_SIGMAS / self.noise_unit)
        self.tolerance = share * self.unit if tolerance is None else tolerance
        self.goal = _INSIDE * self.tolerance / self.unit

    @cached_property
    def network(self) -> Network:
        """The readings, less the part of each offset that is taken off beforehand."""
        instance, base, weights, pinned = self.instance, self.calibration.base, None, None
        lower = (instance.lower - base) / self.unit
        upper = (instance.upper - base) / self.unit if instance.has_intervals else lower
        if instance.m and instance.weights.min() < instance.weights.max():
            weights = instance.weights / self._unit_weight
        if len(instance.anchor_indices):
            pinned = mask_of(self.n, instance.anchor_indices)
        above = (instance._placeholders_above - float(np.max(base))) / self.unit
        return Network(self.n, self.dim, instance.edges, lower, upper, weights, pinned, above)

    @cached_property
    def blocks(self) -> list[Term]:
        """The distances, each kind of observation, and any soft anchors. Rows count through all."""
        blocks: list[Term] = [self._distance_block()]
        for term, group in zip(self.user.terms, self._groups, strict=True):
            blocks.append(term.reweighted(term.weights * (term.unit / self.noise_unit) ** 2))
            blocks[-1].group = list(self.variance_groups).index(group)
        if (known := self.instance._placement.known) is not None and known.sigmas.any():
            rows, axes = np.nonzero(known.sigmas)
            vertices = known.vertices[rows]
            weights = (self.length / self.noise_unit * known.noise / known.sigmas[rows, axes]) ** 2
            blocks.append(Positions(vertices, axes, self.given[vertices, axes], weights))
        return blocks

    def _distance_block(self) -> Distances:
        calibration, chart = self.calibration, self.instance._placement.chart
        if not (calibration.count or chart) or calibration.of_differences:
            return self.network.distances
        ranges = Ranges(self.network.distances, calibration.columns, calibration.fit_scale)
        return GeodesicRanges(ranges, chart, self.origin, self.length) if chart else ranges

    @cached_property
    def variance_groups(self) -> dict[str | None, bool]:
        """Whether each states its noise. Those that do are one group, and any other is its own."""
        own = [None if self.instance._has_sigmas else ""] if self.instance.m else []
        return {group: group is None for group in [*own, *self._groups] or [""]}

    @property
    def _groups(self) -> list[str | None]:
        return [each.name if each.sigmas is None else None for each in self.instance.observations]

    @property
    def has_sigmas(self) -> bool:
        """Whether the first group states its noise."""
        return next(iter(self.variance_groups.values()))

    @property
    def sigmas_decide(self) -> bool:
        """Whether some are stated and no tolerance is, so that they say what fits."""
        return any(self.variance_groups.values()) and not self.tolerance_chosen

    @property
    def plain(self) -> bool:
        """Whether it has nothing but distances, fixed anchors and perhaps a box."""
        return not (self.paths or self.measurements.ill_conditioned or self.instance.restraints)

    @property
    def distances_suffice(self) -> bool:
        """Whether they are likely to fix the shape without the observations."""
        return self.instance.m >= _DISTANCES_PER_UNKNOWN * (self.unknowns - self.user.count)

    @property
    def rows(self) -> int:
        """How many measure something, as those of soft anchors and restraints do not."""
        return self.instance.m + sum(map(len, self.instance.observations))

    def rows_by_block(self) -> Iterator[tuple[Term, slice]]:
        ends = np.cumsum([0, *(len(block.vertices) for block in self.blocks)]).tolist()
        return zip(self.blocks, map(slice, ends, ends[1:]), strict=True)

    @cached_property
    def restraints(self) -> RestraintTerms | None:
        if not self.instance.restraints:
            return None
        return RestraintTerms.of(self.instance, self.length, (self.noise_unit / self.length) ** 2)

    def reweighted(self, weights: Sequence[Floats]) -> Model:
        """With other weights for the first few blocks."""
        other, blocks = copy.copy(self), self.blocks
        other.blocks = [*map(Term.reweighted, blocks, weights), *blocks[len(weights) :]]
        other.network = replace(self.network, weights=weights[0])
        for derived in "measurements", "on_paths":
            vars(other).pop(derived, None)
        return other

    def unanchored(self) -> Model:
        """The same measurements, with nothing known of any position."""
        other = self.reweighted([block.row_weights * block.robust for block in self.blocks])
        other.free, other.limits = np.ones_like(self.free), None
        other.anchored = np.zeros_like(self.anchored)
        return other

    @cached_property
    def measurements(self) -> LeastSquares:
        """The problem of the blocks alone, whose rows can be copied."""
        return self._problem_of(self.blocks)

    def problem(self, loss: Loss | None = None) -> LeastSquares:
        """The whole sum, by default under the model's kind of loss."""
        if self.paths is not None:
            return self.on_paths.under(loss or Loss(self.loss))
        return self.pointwise(loss)

    def pointwise(self, loss: Loss | None = None) -> LeastSquares:
        """The same as if no path joined the positions of a tag."""
        problem, network = self.measurements, self.network
        if self.restraints is not None:
            others = self.restraints.terms()
            problem = self._problem_of([*self.blocks, *others], problem.sparsity)
            entries = sum(term.vertices.size * term.vertices.shape[1] for term in others)
            problem.factorable = entries * self.dim**2 <= _MOST_RESTRAINT_ENTRIES and (
                self.n * self.dim <= _FACTORED_WITH_CONTACTS
                or (network.braced and not self.restraints.spheres)
            )
        elif network.dense and not problem.ill_conditioned:
            problem = copy.copy(problem)
            problem.terms = network.problem.terms
        return problem.under(loss or Loss(self.loss))

    def _problem_of(self, terms: Sequence[Term], sparsity: Sparsity | None = None) -> LeastSquares:
        if not self.instance.observations:
            sparsity = self.network.sparsity
        problem = LeastSquares(
            terms, self.free, parameters=self.parameters, limits=self.limits, sparsity=sparsity
        )
        plain = len(terms) == 1 and type(terms[0]) is Distances
        problem.ill_conditioned = not plain or self.instance._placement.known is not None
        return problem

    @cached_property
    def paths(self) -> Paths | None:
        return None if self.instance._tracks is None else Paths(self.instance)

    @property
    def widths(self) -> Floats:
        """The seconds over which each path averages its readings; at first one round of them."""
        tracks, paths = self.instance._tracks, self.paths
        assert tracks is not None
        assert paths is not None
        return paths.cycles if tracks.motion is None else tracks.motion.widths

    @cached_property
    def on_paths(self) -> Reduced:
        paths, terms = self.paths, [*self.blocks]
        assert paths is not None
        free = paths.free(np.where(self.free, np.nan, self.given))
        vertices, axes = np.nonzero(~self.free & (paths.basis.matrix @ free > 0))
        if len(vertices):
            weights = np.full(len(vertices), _KNOWN_ON_A_PATH)
            terms.append(Positions(vertices, axes, self.given[vertices, axes], weights))
        return Reduced(
            [*terms, *(self.restraints.terms() if self.restraints else ())],
            paths.acceleration(paths.stiffness_for(self.widths), self.dim),
            paths.basis,
            free,
            parameters=self.parameters,
            limits=None if self.limits is None else paths.limits(self.limits),
            sparsity=Sparsity(len(free), self.instance.edges[:0], None, None),
        )

    # Where the points are known to be.

    @cached_property
    def given(self) -> Floats:
        """The known coordinates, exact or soft, and NaN for the others."""
        return (self.instance._given - self.origin) / self.length

    @cached_property
    def anchored(self) -> Mask:
        """The anchors, fixed or soft."""
        return mask_of(self.n, self.instance._anchored)

    @cached_property
    def free(self) -> Mask:
        """The coordinates that are not known exactly."""
        free = np.ones((self.n, self.dim), dtype=bool)
        free[self.instance.anchor_indices] = False
        if (known := self.instance._placement.known) is not None:
            free[known.vertices] = np.isnan(known.positions) | (known.sigmas > 0)
        return free

    @cached_property
    def limits(self) -> Floats | None:
        """Each coordinate's least and greatest value, as (2, n, K). None without a box."""
        if self.instance._placement.box is None:
            return None
        return (self.instance._limits - self.origin) / self.length

    @cached_property
    def plan_axes(self) -> Mask:
        """Those that are not known of every vertex."""
        known = self.instance._placement.known
        axes: Mask = np.ones(self.dim, dtype=bool)
        if known is not None and len(known.vertices) + len(self.instance.anchor_indices) == self.n:
            axes = np.isnan(known.positions.sum(axis=0))
        return axes if axes.any() else ~axes

    @cached_property
    def distortion(self) -> float:
        """About how much the ratio of true lengths to those in the chart varies."""
        if (chart := self.instance._placement.chart) is None:
            return 0.0
        reach = np.nanmax(np.abs(self.instance._given[:, :2])) + self.length
        return float(reach * chart.metres / _EARTH_RADIUS) ** (1 if self.dim > 2 else 2)

    def inside(self, x: Floats) -> Floats:
        """The nearest points that have the known coordinates and lie in the box."""
        if not self.instance._placement and not len(self.instance.anchor_indices):
            return x
        return np.where(self.free, x if self.limits is None else x.clip(*self.limits), self.given)

    def canonical(self, x: Floats) -> Floats:
        """The same places by their usual coordinates, of which a chart has several."""
        if (chart := self.instance._placement.chart) is None:
            return x
        return (chart.canonical(x * self.length + self.origin) - self.origin) / self.length

    def inward(self, x: Floats) -> Floats:
        return self.inside((x - self.origin) / self.length)

    def outward(self, x: Floats) -> Floats:
        x = self.canonical(x) * self.length + self.origin
        if self.instance._placement:
            return x.clip(*self.instance._limits)
        x[self.instance.anchor_indices] = self.instance.anchor_positions
        return x

    # The graph of plain lengths, which starts and repairs work on.

    def lengths(self, parameters: Floats, x: Floats | None = None) -> Network:
        """What the readings stand for, with every anchor pinned. Near `x`, a chart is flat."""
        network, block = self.network, self.blocks[0]
        if self.instance._placement.soft.any() and self.anchored.any():
            network = replace(network, pinned=self.anchored)
        if not isinstance(block, Ranges):
            return network
        scale, offsets = self.calibration.scale(parameters), block.calibration(parameters)[1]
        if x is not None and self.distortion:
            offsets = offsets + scale * (self.true_lengths(x) - edge_lengths(x, network.edges))
        lower = (network.lower - offsets) / scale
        upper = lower if network.exact else (network.upper - offsets) / scale
        weights = network.weights if scale == 1 else block.row_weights * scale**2
        above = (network.placeholders_above - float(np.max(offsets, initial=0.0))) / scale
        return replace(network, lower=lower, upper=upper, weights=weights, placeholders_above=above)

    def true_lengths(self, x: Floats) -> Floats:
        return self.instance._lengths(x * self.length + self.origin) / self.length

    def in_plan(self, network: Network) -> Network:
        """The same network along the `plan_axes`."""
        if self.plan_axes.all():
            return network
        rises = edge_lengths(self.given[:, ~self.plan_axes], network.edges)

        def level(lengths: Floats) -> Floats:
            return np.sqrt(np.maximum(lengths**2 - rises**2, (_LEAST_LEVEL * lengths) ** 2))

        lower = level(network.lower.clip(0))
        upper = lower if network.exact else level(network.upper.clip(0))
        return replace(network, dim=int(self.plan_axes.sum()), lower=lower, upper=upper)

    # The unknowns beside the coordinates, and what they join.

    def parameters_at(self, x: Floats) -> Floats:
        """A robust guess, for points that came without them."""
        own: Floats = np.empty(0)
        if self.calibration.count:
            own = self.calibration.guessed(self.network.lengths_as_read, self.true_lengths(x))
        return self.with_user_unknowns(x, own)

    def with_user_unknowns(self, x: Floats, calibration: Floats) -> Floats:
        if not self.user.count:
            return calibration
        parameters = np.append(calibration[: self.calibration.count], self.user.initial)
        return matched_unknowns(self.user.terms, x, parameters)

    def observed_at(
        self, x: Floats, calibration: Floats, before: FittedObservations | None
    ) -> FittedObservations:
        """For points in the data's units. The unknowns follow any move since `before`."""
        user, at = self.user, (x - self.origin) / self.length
        parameters, targets = np.append(calibration, user.initial), []
        if before is not None:
            parameters = np.append(calibration, user.inward(before.unknowns))
            targets = [before.residuals[term.source.name] / term.unit for term in user.terms]
        if before is None or not np.array_equal(before.x, x):
            parameters = matched_unknowns(user.terms, at, parameters, targets)
        found = user.fitted(at, parameters, before.noises if before else {})
        symmetry = before and before.symmetry
        symmetry = symmetry or symmetry_of(self.instance, user.opaque, at, parameters)
        return found._replace(x=x, symmetry=symmetry, sources=self.instance.observations)

    @cached_property
    def unknowns(self) -> int:
        """How many rows a fit can satisfy whatever they say."""
        if (tracks := self.instance._tracks) is not None and self.paths is not None:
            guess = self.paths.freedom_for(self.paths.cycles) + self.parameters
            return guess if tracks.motion is None else round(tracks.motion.freedom)
        if self.instance._placement.known is not None:
            return open_coordinates(self.given) + self.parameters
        return degrees_of_freedom(self.n, self.dim, len(self.instance._anchored)) + self.parameters

    @cached_property
    def degree(self) -> Ints:
        """How many rows read each vertex."""
        return np.sum([degrees(self.n, block.vertices) for block in self.blocks], axis=0)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """Of the vertices that a row reads together."""
        if not self.instance.observations:
            return self.network.adjacency
        return adjacency(self.n, self.measurements.sparsity.edges)

    @cached_property
    def owners(self) -> Ints:
        """For each parameter, a vertex that is in all of its rows, a free one first; or −1."""
        if not self.parameters:
            return np.empty(0, dtype=np.intp)
        readers = [
            (block.vertices, column)
            for block in self.blocks
            for column in (() if block.parameters is None else block.parameters.T)
        ]
        tried = np.full((max(ends.shape[1] for ends, _ in readers), self.parameters), -1)
        for ends, column in readers:
            tried[: ends.shape[1], column] = ends.T
        for ends, column in readers:
            for vertices in tried:
                vertices[column[(ends != vertices[column, None]).all(axis=1)]] = -1
        ranks = (tried >= 0) * (2 - self.anchored[tried])
        return tried[ranks.argmax(axis=0), np.arange(self.parameters)]

    @cached_property
    def shared(self) -> Mask:
        """The parameters that no free point has to itself."""
        return (self.owners < 0) | self.anchored[self.owners]

    @cached_property
    def separate(self) -> Mask:
        """The free vertices whose rows read no other free one."""
        separate = ~self.anchored & (self.degree > 0) & self.anchored.any() & (self.paths is None)
        for block in self.blocks if separate.any() else ():
            separate[block.vertices[(~self.anchored)[block.vertices].sum(axis=1) > 1]] = False
        return separate

    @cached_property
    def all_separate(self) -> bool:
        return bool(
            self.separate.any() and (self.separate | self.anchored | (self.degree == 0)).all()
        )

    @property
    def independent(self) -> bool:
        """Whether each free point is a problem of its own, with any unknowns that it has."""
        joined = self.shared.any() or self.instance._placement.soft.any() or self.restraints
        return self.all_separate and not joined

    @cached_property
    def laterable(self) -> Mask:
        """The vertices whose minima lie where spheres meet, so that lateration lists them."""
        laterable = self.free.sum(axis=1) == self.dim
        laterable[self.owners[self.owners >= 0]] = False
        for block in self.blocks[1:]:
            laterable[block.vertices] = False
        return laterable

    # What the data says of its own noise.

    @cached_property
    def rounding(self) -> float:
        """The largest error that writing the distances down can have made."""
        return rounding_error(self.instance.lower, self.unit)

    def beyond_rounding(self, errors: Floats) -> bool:
        """Whether the typical error shows noise, or a fit that is not finished."""
        return typical(np.abs(errors)) > _BEYOND_ROUNDING * self.rounding

    def prior_noise(self, shown: float) -> float:
        """What to assume of a row of weight 1, where the noise that is `shown` is no guide."""
        if self.has_sigmas:
            return 1 / self.noise_unit
        noise, network = self.rounding / math.sqrt(3), self.network
        if not network.exact:
            widths = (network.upper - network.lower)[network.bounded]
            half_width = float(np.median(widths[widths > 0])) / 2 if widths.any() else 0.0
            noise = np.nanmax([noise, _FINEST_BESIDE_INTERVALS * half_width, shown])
        return float(noise)

    def restraint_errors(self, x: Floats) -> tuple[Floats, float]:
        """In the data's units: each restraint's error as a length, and the cost of them all."""
        return (np.empty(0), 0.0) if self.restraints is None else self.restraints.errors(x)
