"""The fields of a result and the figures that follow from them, below all that displays it."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dgcycle import metrics
from dgcycle._data._placement import as_points, chart_for
from dgcycle._data._units import Units
from dgcycle._model._datum import Symmetry
from dgcycle._model._model import Model
from dgcycle._model._unknowns import (
    Calibration,
    Corrections,
    FittedObservations,
    natural_length,
    offset_owners,
)
from dgcycle._results._choice import Choice
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._terms._restraints import RestraintTerms, in_own_units
from dgcycle._util._arguments import as_numbers, one_of
from dgcycle._util._support import Floats, Ints, Mask, frozen
from dgcycle._util._wording import OFFSET_OWNERS
from dgcycle.errors import InputError
from dgcycle.instance import Instance


class Origin(NamedTuple):
    """What it takes to repeat a run, besides its seed."""

    software: str  # with versions
    command: str = ""
    rmsd: str = ""  # in words, to a --reference, which a result does not keep


@dataclass(frozen=True, kw_only=True)
class StartRecord:
    """What became of one start. A failed one has an `error`, and NaN for its figures."""

    index: int
    init: str
    objective: float
    mde: float
    lde: float
    seconds: float
    iterations: int = 0
    message: str = ""
    error: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution:
    """Coordinates, how well they fit, and how they were found."""

    instance: Instance
    x: Floats
    """The (n, K) coordinates, with rows in the order of ``instance.labels``. Where the anchors
    are geographic, these are lengths east and north of their middle: see `positions`."""
    objective: float
    """What the strategy minimised: the weighted loss of the distance errors for the default
    strategy, and the model's own objective for a Pyomo formulation."""
    tolerance: float
    """The largest distance error that counts as realized, unless stated sigmas decide that."""
    stop_reason: str = ""
    """Why the search ended: ``tolerance``, ``starts``, ``no_improvement``, ``proven``,
    ``time_limit`` or ``interrupted``."""
    history: tuple[StartRecord, ...] = ()
    seconds: float = 0.0
    seed: int | None = None
    """The seed that repeats this run."""
    method: str = "default"
    """``default``, ``quartic``, the name of the formulation, or ``given`` for :func:`evaluate`."""
    norm: str = "l2"
    """The norm in which lengths are measured: ``l2``, ``l1`` or ``linf``."""
    loss: str = "squared"
    noise: float | None = None
    """Under a robust loss, the estimated standard deviation of a good edge of weight 1."""
    offset: float | None = None
    """The constant found in every range, when one was fitted."""
    scale: float | None = None
    """The factor found on every range, when one was fitted."""
    y: Floats | None = None
    """The model's own (m, K) edge vectors, when it has any."""
    bound: float | None = None
    """A bound on the objective, from a global solver or a relaxation."""
    proof: str | None = None
    """Why no realization exists, when that was proven."""
    notes: tuple[str, ...] = ()
    """What to know before trusting the coordinates."""
    variables: Mapping[str, Any] = field(default_factory=dict)
    """The values of a Pyomo model's variables, by name. Each is indexed as in the model: a number,
    an array if its indices count from 0 with no gap, or else a dict. They stay as the solver left
    them when the points are moved."""
    duals: Mapping[str, Any] = field(default_factory=dict)
    """In the same form, what the objective gains for each unit by which a constraint's limit
    rises, and under a variable's name the same for its bounds. IPOPT and Newton's method give them
    where they converge, and HiGHS for a linear program."""
    choice: Choice | None = None
    """The model that ``auto=True`` chose, and why. None without it, and for exact data."""
    _warnings: tuple[str, ...] = ()  # the notes that a summary leads with
    # "readings" if they seem to be no distances, "constraints" if those of a model do not hold, and
    # "solver" if that did not converge.
    _flaw: str = ""
    _most_misfit: float | None = None  # that passes the test of the sigmas, where they decide
    # Sets of rows in each of which one is wrong, and the data cannot tell which. Rows count through
    # the edges, and then through the observations.
    _disputed: tuple[tuple[int, ...], ...] = ()
    _offset_per: str | None = None
    _offsets: Floats | None = None  # by vertex; NaN where there is none
    _observed: FittedObservations | None = None
    _unplaced: tuple[int, ...] = ()  # the vertices that the time limit left with arbitrary places
    _scale_sigma: float | None = None  # stated errors that readings share, for the error bars
    _offset_sigma: float | None = None
    _error_bars: Any = None  # what `uncertainty` found, where that was asked for
    _origin: Origin | None = None
    _biconnected: ClassVar[bool] = False  # whether the solver showed that there is no cut vertex

    def __post_init__(self) -> None:
        shape = (self.instance.n, self.instance.dim)
        object.__setattr__(self, "x", frozen(as_numbers("the coordinates", self.x, shape)))
        if self.y is not None:
            object.__setattr__(self, "y", frozen(np.array(self.y, dtype=float)))
        if self._offsets is not None:
            offsets = frozen(as_numbers("the offsets", self._offsets, shape[:1]))
            object.__setattr__(self, "_offsets", offsets)
            one_of("offset_per", self._offset_per, OFFSET_OWNERS)
        object.__setattr__(self, "_observed", self._up_to_date(self._observed))

    def _up_to_date(self, found: FittedObservations | None) -> FittedObservations | None:
        """`dataclasses.replace` may have changed the points, or the observations."""
        if not (observations := self.instance.observations):
            return None
        if found and found.sources == observations and np.array_equal(found.x, self.x):
            return found
        found = found if found and found.suits(self.instance) else None
        model = self._new_model()
        return model.observed_at(self.x, self._calibration_in(model), found)

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The vertex of each row of `x`."""
        return self.instance.labels

    @property
    def positions(self) -> dict[Hashable, Floats]:
        """The coordinates by label; as latitude and longitude if the anchors are."""
        return dict(zip(self.labels, self._placed_points, strict=True))

    @property
    def offsets(self) -> dict[Hashable, float]:
        """The offset found for each label that has its own, with ``offset_per``."""
        labels = self._offset_labels
        pairs = () if self._offsets is None else zip(labels, self._offsets, strict=True)
        return {label: float(offset) for label, offset in pairs if not np.isnan(offset)}

    @property
    def _offset_labels(self) -> tuple[Hashable, ...]:
        """A tag on a smooth path has one offset, under its own name."""
        shared = self.instance._offset_of is not None
        return (shared and self.instance._devices) or self.labels

    @property
    def accelerations(self) -> dict[Hashable, float]:
        """With ``smooth``, how sharply each tag turns, as ``acceleration=`` would state it."""
        tracks = self.instance._tracks
        if tracks is None or tracks.motion is None:
            return {}
        return dict(zip(tracks.tags, tracks.motion.accelerations.tolist(), strict=True))

    @property
    def unknowns(self) -> dict[str, dict[Hashable, float]]:
        """The further unknowns of the :class:`~dgcycle.Observations`, by name and then by owner."""
        found = self._observed.unknowns if self._observed else {}
        return {name: dict(values) for name, values in found.items()}

    @property
    def observation_residuals(self) -> dict[str, Floats]:
        """What the function of each of the :class:`~dgcycle.Observations` returns here, by name."""
        found = self._observed.residuals if self._observed else {}
        return {name: frozen(residuals) for name, residuals in found.items()}

    @cached_property
    def residuals(self) -> Floats:
        """Each edge's signed distance error, in the order of ``instance.edges``."""
        offset, scale = self._edge_offsets, self.scale or 1.0
        return frozen(
            metrics.residuals(self.instance, self.x, norm=self.norm, offset=offset, scale=scale)
        )

    @cached_property
    def mde(self) -> float:
        """The mean distance error of `x`."""
        return float(np.abs(self.residuals).sum() / max(self.instance.m, 1))

    @cached_property
    def lde(self) -> float:
        """The largest distance error of `x`."""
        return float(np.abs(self.residuals).max(initial=0.0))

    @cached_property
    def violations(self) -> Floats:
        """How far each of ``instance.restraints`` is from holding, in its own units."""
        return frozen(in_own_units(self.instance, self._restraint_errors, self._length))

    @property
    def status(self) -> Literal["realized", "approximate", "infeasible"]:
        """``realized``, proven ``infeasible``, or else ``approximate``.

        Realized readings hold within the tolerance. If sigmas are stated and no tolerance is, they
        agree with those instead.
        """
        holds = self._within_tolerance if self._most_misfit is None else self._within_sigmas
        if holds and self._flaw in ("", "solver"):
            return "realized"
        return "approximate" if self.proof is None else "infeasible"

    @property
    def _noise_law_chosen(self) -> bool:
        """Whether its weights are those that `auto` estimated, and not stated ones."""
        grows = self.choice is not None and "relative_sigma" in self.choice.options
        return grows and not self.instance._has_sigmas

    @property
    def _within_tolerance(self) -> bool:
        return max(self.lde, self._observation_error) <= self.tolerance and self._limits_hold

    @property
    def _within_sigmas(self) -> bool:
        """Rows that state no sigma must still hold within the tolerance."""
        stated = self._stated_precisions > 0
        return bool(
            self._misfit <= (self._most_misfit or 0.0)
            and not self._beyond_sigmas.any()
            and (self._row_errors[~stated] <= self.tolerance).all()
            and self._limits_hold
        )

    @property
    def _limits_hold(self) -> bool:
        clash, broken = self.instance._clash, self._restraint_errors > self.tolerance
        # Repeated distances never clash, so this is a contradiction of bounds.
        return not (broken.any() or (clash and clash.exceeds(self.tolerance)))

    @cached_property
    def _stated_precisions(self) -> Floats:
        """Each row's inverse variance as one reading; 0 where it states none."""
        instance = self.instance
        others = (each._weights * (each.sigmas is not None) for each in instance.observations)
        return np.concatenate([instance._precisions * instance._has_sigmas, *others])

    @property
    def _misfit(self) -> float:
        """The sum of the squared errors, in stated standard deviations."""
        misfit = float(self._stated_precisions @ self._row_residuals**2)
        if (known := self.instance._placement.known) is not None and self._stated_precisions.any():
            soft = known.sigmas > 0
            moves = (self.x[known.vertices] - known.positions)[soft] / known.sigmas[soft]
            misfit += float(moves @ moves)
        return misfit

    @property
    def _beyond_sigmas(self) -> Mask:
        return self._stated_precisions * self._row_residuals**2 > OUTLIER_DEVIATIONS**2

    @property
    def _wild_rows(self) -> Mask:
        """The outliers, less any that their stated sigmas allow."""
        if self.noise is None:
            return self._outlier_rows
        return self._outlier_rows & (self._beyond_sigmas | (self._stated_precisions == 0))

    @property
    def starts(self) -> int:
        """How many starts ran."""
        return len(self.history)

    @cached_property
    def outlier_mask(self) -> Mask:
        """Which edges a robust loss treats as outliers. All false under the squared loss."""
        return self._outlier_rows[: self.instance.m]

    @property
    def outliers(self) -> list[tuple[Hashable, Hashable]]:
        """The suspected outliers, as pairs of labels."""
        ends = self.instance.edges[self.outlier_mask].tolist()
        return [(self.labels[first], self.labels[second]) for first, second in ends]

    @cached_property
    def _row_residuals(self) -> Floats:
        others = self.observation_residuals.values()
        return np.concatenate([self.residuals, *others]) if others else self.residuals

    @cached_property
    def _outlier_rows(self) -> Mask:
        instance, mask = self.instance, np.zeros(len(self._row_residuals), dtype=bool)
        if self.noise is not None:
            noises = self._observed.noises if self._observed else {}
            limits = [self.noise / np.sqrt(instance.weights)]
            for each in instance.observations:
                limits.append(noises.get(each.name, np.inf) / np.sqrt(each._weights))
            mask = np.abs(self._row_residuals) > OUTLIER_DEVIATIONS * np.concatenate(limits)
            mask[[row for rows in self._disputed for row in rows]] = False
        return frozen(mask)

    @cached_property
    def _restraint_errors(self) -> Floats:
        """The violations as lengths, which the tolerance applies to."""
        if not self.instance.restraints:
            return np.empty(0)
        return RestraintTerms.of(self.instance, self._length).errors(self.x)[0]

    @property
    def _observation_error(self) -> float:
        """The largest, as a length."""
        return max((float(some.max()) for some in self._observed_errors), default=0.0)

    @property
    def _row_errors(self) -> Floats:
        """As lengths."""
        return np.concatenate([np.abs(self.residuals), *self._observed_errors])

    @property
    def _hurried(self) -> bool:
        return self.stop_reason in ("time_limit", "interrupted")

    @property
    def _observed_errors(self) -> list[Floats]:
        return list(self._observed.errors.values()) if self._observed else []

    @cached_property
    def _length(self) -> float:
        """A typical one. Unlike a model, this needs no function of the user's."""
        instance = self.instance
        if instance.observations and not instance.m:
            return natural_length(instance, self.x.mean(axis=0), self.x)
        return Calibration(instance, self._corrections).length

    @property
    def _units(self) -> Units:
        return self.instance._units(math.nan if self._flaw == "readings" else self.scale)

    @property
    def _corrections(self) -> Corrections:
        return Corrections(self.offset is not None, self._offset_per, self.scale is not None)

    @property
    def _symmetry(self) -> Symmetry:
        return (self._observed and self._observed.symmetry) or Symmetry.of_distances(self.instance)

    def _new_model(self) -> Model:
        """A result does not keep one: it is large, and a saved one could not."""
        options: dict[str, Any] = {"tolerance": self.tolerance, "loss": self.loss, "near": self.x}
        return Model(self.instance, self._corrections, **options)

    def _calibration_in(self, model: Model) -> Floats:
        if not model.calibration.count:
            return np.empty(0)
        return model.calibration.inward(self.offset, self._offsets, self.scale)

    @property
    def _edge_offsets(self) -> Floats | float:
        return self._offsets_in(self.instance.edges)

    def _offsets_in(self, edges: Ints) -> Floats | float:
        if self._offsets is None:
            return self.offset or 0.0
        return self._offsets[offset_owners(self.instance, self._offset_per, edges)].sum(axis=1)

    @property
    def _placed_points(self) -> Floats:
        """In the anchors' terms, and NaN for those that have no place."""
        points = self._as_given(self.x)
        if self._unplaced:
            points = points.copy()
            points[list(self._unplaced)] = np.nan
        return points

    def _as_given(self, x: Floats) -> Floats:
        chart = self.instance._placement.chart
        return chart.outward(x) if chart else x

    def _told(self, **verdicts: Any) -> Self:
        """With other words on the same points, and so with what is known of those."""
        known = {"residuals": self.residuals, "_biconnected": self._biconnected}
        return replace(self, **verdicts)._with_cached(**known)

    def _with_origin(self, origin: Origin) -> Self:
        """All that is known of it stays, even error bars."""
        return copy.copy(self)._with_cached(_origin=origin)

    def _warned(self, warning: str) -> Self:
        return self._told(notes=(*self.notes, warning), _warnings=(*self._warnings, warning))

    def _with_cached(self, **facts: Any) -> Self:
        """Keep what was already found out about this `x`."""
        self.__dict__.update(facts)
        return self

    def _rows(self, reference: ArrayLike | Mapping[Any, ArrayLike]) -> ArrayLike:
        return rows_by_label(self.instance, reference, "the reference")


def rows_by_label(instance: Instance, given: Any, what: str) -> ArrayLike:
    """A mapping or a frame as rows, with NaN for the vertices that it lacks."""
    if hasattr(given, "iloc"):
        index, labels = list(given.index), set(instance.labels)
        numbered = index == list(range(instance.n))  # as a frame is that was given no labels
        if labels.issuperset(index) or not (numbered or labels.isdisjoint(index)):
            given = as_points(given)
    if not isinstance(given, Mapping):
        return given
    rows = np.full((instance.n, instance.dim), np.nan)
    for label, position in instance._by_position(given).items():
        point = as_numbers(f"the position of {label!r}", np.atleast_1d(position), rows.shape[1:])
        rows[instance.index(label)] = point
    chart, points = instance._placement.chart, as_points(given)
    if chart:  # a plain mapping is in the anchors' terms, as `positions` is
        return chart._replace(axes=points.axes or chart.axes).inward(rows)
    if own := chart_for(points, rows, instance._unit):
        if len(instance.anchor_indices):
            raise InputError(f"{what} has latitude and longitude, but the anchors do not")
        return own.inward(rows)
    return rows
