"""The fields of a result and the figures that follow from them, below all that displays it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from dgcycle import metrics
from dgcycle._anchoring import hardened
from dgcycle._data._placement import as_points, chart_for
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._terms._offset import offset_owners
from dgcycle._terms._restraints import in_own_units, restraint_errors
from dgcycle._util._arguments import as_numbers, one_of
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Mask, frozen
from dgcycle._util._wording import OFFSET_OWNERS
from dgcycle.errors import InputError
from dgcycle.instance import Instance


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
    """The largest distance error that counts as realized."""
    stop_reason: str = ""
    """Why the search ended: ``tolerance``, ``starts``, ``no_improvement``, ``proven``,
    ``time_limit`` or ``interrupted``."""
    history: tuple[StartRecord, ...] = ()
    seconds: float = 0.0
    seed: int | None = None
    """The seed that repeats this run."""
    method: str = "default"
    """``default``, ``quartic``, or the name of the formulation."""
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
    # Sets of edges in each of which one is wrong, and the data cannot tell which.
    _disputed: tuple[tuple[int, ...], ...] = ()
    _offset_per: str | None = None
    _offsets: Floats | None = None  # by vertex; NaN where there is none
    _error_bars: Any = None  # what `uncertainty` found, where that was asked for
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

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The vertex of each row of `x`."""
        return self.instance.labels

    @property
    def positions(self) -> dict[Hashable, Floats]:
        """The coordinates by label; as latitude and longitude if the anchors are."""
        return dict(zip(self.labels, self._as_given(self.x), strict=True))

    @property
    def offsets(self) -> dict[Hashable, float]:
        """The offset found for each label that has its own, with ``offset_per``."""
        pairs = () if self._offsets is None else zip(self.labels, self._offsets, strict=True)
        return {label: float(offset) for label, offset in pairs if not np.isnan(offset)}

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
        return frozen(in_own_units(self.instance, self._restraint_errors))

    @property
    def status(self) -> Literal["realized", "approximate", "infeasible"]:
        """``realized`` within the tolerance, proven ``infeasible``, or else ``approximate``."""
        clash = self.instance._clash
        error = max(self.lde, self._restraint_errors.max(initial=0.0))
        if error <= self.tolerance and not (clash and clash.exceeds(self.tolerance)):
            return "realized"
        return "approximate" if self.proof is None else "infeasible"

    @property
    def starts(self) -> int:
        """How many starts ran."""
        return len(self.history)

    @cached_property
    def outlier_mask(self) -> Mask:
        """Which edges a robust loss treats as outliers. All false under the squared loss."""
        if self.noise is None:
            return frozen(np.zeros(self.instance.m, dtype=bool))
        limit = OUTLIER_DEVIATIONS * self.noise / np.sqrt(self.instance.weights)
        mask = np.abs(self.residuals) > limit
        mask[[edge for edges in self._disputed for edge in edges]] = False
        return frozen(mask)

    @property
    def outliers(self) -> list[tuple[Hashable, Hashable]]:
        """The suspected outliers, as pairs of labels."""
        ends = self.instance.edges[self.outlier_mask].tolist()
        return [(self.labels[first], self.labels[second]) for first, second in ends]

    @cached_property
    def _restraint_errors(self) -> Floats:
        """The violations as lengths, which the tolerance applies to."""
        return restraint_errors(self.instance, self.x)[0]

    @property
    def _trusted(self) -> Instance:
        """The instance as the fit understood it: plain lengths, without the outliers."""
        instance, offset, scale = self.instance, self._edge_offsets, self.scale or 1.0
        if instance._placement.chart:
            stretch = instance._lengths(self.x) - edge_lengths(self.x, instance.edges)
            offset = offset + scale * stretch
        return hardened(instance)._corrected(offset, ~self.outlier_mask, scale)

    @property
    def _edge_offsets(self) -> Floats | float:
        if self._offsets is None:
            return self.offset or 0.0
        return self._offsets[offset_owners(self.instance.edges, self._offset_per)].sum(axis=1)

    @property
    def _beyond_lengths(self) -> bool:
        """Whether the fit knew more than lengths, fixed anchors, restraints and one offset."""
        return bool(self.instance._placement or self._offset_per or self.scale)

    def _as_given(self, x: Floats) -> Floats:
        chart = self.instance._placement.chart
        return chart.outward(x) if chart else x

    def _knowing(self, **facts: Any) -> Self:
        """Keep what was already found out about this `x`."""
        self.__dict__.update(facts)
        return self

    def _rows(self, reference: ArrayLike | Mapping[Any, ArrayLike]) -> ArrayLike:
        if hasattr(reference, "iloc") and set(getattr(reference, "index", ())) <= set(self.labels):
            reference = as_points(reference)
        if not isinstance(reference, Mapping):
            return reference
        rows = np.full(self.x.shape, np.nan)
        for label, position in reference.items():
            point = as_numbers(
                f"the position of {label!r}", np.atleast_1d(position), rows.shape[1:]
            )
            rows[self.instance.index(label)] = point
        chart, points = self.instance._placement.chart, as_points(reference)
        if chart:  # a plain mapping is in the anchors' terms, as `positions` is
            return chart._replace(axes=points.axes or chart.axes).inward(rows)
        if own := chart_for(points, rows, self.instance._unit):
            if len(self.instance.anchor_indices):
                raise InputError("the reference has latitude and longitude, but the anchors do not")
            return own.inward(rows)
        return rows
