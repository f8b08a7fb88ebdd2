"""The error bars of a result, below both what computes them and what displays them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dgcycle._results._solution import Solution
from dgcycle._results._tracks import listed_vertices
from dgcycle._terms._noise import noise_level
from dgcycle._util._support import Floats, frozen
from dgcycle.graph._frameworks import degrees_of_freedom, open_coordinates
from dgcycle.instance import Instance

_S = TypeVar("_S", bound=Solution)

SIGNIFICANCE = 0.05


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Uncertainty(Generic[_S]):
    """The findings of :func:`~dgcycle.uncertainty`, in the data's units and the result's frame."""

    covariance: Floats
    """The (n, K, K) covariances, in the order of ``instance.labels``. They are zero for anchors,
    and infinite along a direction that the data leaves free. With latitude and longitude, they
    are in lengths to each point's east, north and up."""
    sigma0: float
    """The standard deviation that the fit implies for a reading of weight 1. With sigmas, that is
    the ratio of the real noise to the stated one. NaN without redundancy."""
    redundancy: int
    """How many measurements are spare. Outliers and intervals do not count."""
    p_value: float | None
    """The chance of so poor a fit if the stated sigmas are right, by the chi-squared test. None
    without sigmas or without redundancy."""
    standardized_residuals: Floats
    """Each edge's residual over that residual's standard deviation; 0 where nothing checks it."""
    redundancy_numbers: Floats
    """The share, from 0 to 1, of an error in each edge that would show in its own residual."""
    _of: _S
    _flips: tuple[int, ...]  # the ambiguous vertices
    _elsewhere: Floats  # and their other places
    _weak: tuple[int, ...]
    _noise: float  # of a typical reading, as the covariances take it
    _assumed: bool  # whether that noise comes from something other than the fit
    _parameters: tuple[tuple[str, float], ...]  # names and standard deviations, the user's last
    _sampled: bool
    # For the rows of the observations: standardized residuals, and then redundancy numbers.
    _observed: Floats = field(default_factory=lambda: np.empty((2, 0)))
    # For observations whose noise is estimated apart: the name, sigma0 and redundancy.
    _groups: tuple[tuple[str, float, int], ...] = ()
    # The rows of which one is wrong, by how many standard deviations, and the first one's residual
    # in a fit without it. Empty if none is.
    _suspect: tuple[Any, ...] = ()
    _misplaced: tuple[int, ...] = ()  # vertices around which a refit was far better
    _allowances: tuple[str, ...] = ()  # in words, what the covariance holds beside the noise

    def __post_init__(self) -> None:
        for array in (
            self.covariance,
            self.standardized_residuals,
            self.redundancy_numbers,
            self._elsewhere,
        ):
            frozen(array)

    @cached_property
    def std(self) -> Floats:
        """The (n, K) standard deviations of the coordinates."""
        return frozen(np.sqrt(np.einsum("nkk->nk", self.covariance)))

    @property
    def ambiguous(self) -> tuple[Hashable, ...]:
        """The labels with another, distant place that fits about as well."""
        return tuple(self._of.labels[vertex] for vertex in self._flips)

    @property
    def alternatives(self) -> dict[Hashable, Floats]:
        """That other place, for each ambiguous label."""
        return dict(zip(self.ambiguous, self._of._as_given(self._elsewhere), strict=True))

    @property
    def weak(self) -> tuple[Hashable, ...]:
        """The labels whose error is over four times that of a reading, worst first."""
        return tuple(self._of.labels[vertex] for vertex in self._weak)

    @cached_property
    def result(self) -> _S:
        """The same result, whose summary, frames, files and plots show these error bars."""
        carrier = replace(self._of, _error_bars=self._of._error_bars._replace(asked=True))
        return carrier._with_cached(_uncertainty=self)

    @property
    def _by_row(self) -> Floats:
        return np.hstack([[self.standardized_residuals, self.redundancy_numbers], self._observed])

    def _spreads(self, *, users: bool = False) -> Floats:
        """The standard deviations of the offsets and then the scale, or of the user's unknowns."""
        split = len(self._parameters) - sum(map(len, self._of.unknowns.values()))
        spreads = np.array([spread for _, spread in self._parameters])
        return spreads[split:] if users else spreads[:split]

    def __repr__(self) -> str:
        return (
            f"Uncertainty(sigma0={self.sigma0:.3g}, redundancy={self.redundancy}, "
            f"ambiguous={len(self._flips)}, weak={len(self._weak)} of {len(self.covariance)})"
        )


class ErrorBars(NamedTuple):
    """How a result gets its error bars. A moved copy keeps this, and so works out its own."""

    compute: Callable[[Solution, bool], Uncertainty | None]
    asked: bool  # if not, only the summary shows them, and only where they are cheap


def error_bars_of(result: Solution, *, even_unasked: bool = False) -> Uncertainty | None:
    source = result._error_bars
    if source is None or not (source.asked or even_unasked):
        return None
    if "_uncertainty" not in vars(result):
        result._with_cached(_uncertainty=source.compute(result, source.asked))
    return vars(result)["_uncertainty"]


def shown_error_bars(result: Solution) -> Uncertainty | None:
    """Those that were asked for, or else the cheap ones of measured data."""
    return error_bars_of(
        result, even_unasked=result._error_bars is not None and is_measured(result)
    )


def is_measured(result: Solution) -> bool:
    """Whether the readings have noise. Intervals state theirs, and are meant to hold."""
    instance = result.instance
    if result.norm != "l2" or not (instance.m or instance.observations):
        return False
    if instance._has_sigmas or any(each.sigmas is not None for each in instance.observations):
        return True
    if result._observation_error > result.tolerance:
        return True
    if result._restraint_errors.max(initial=0.0) > result.lde:
        return False  # the edges are strained by restraints, as a protein's bonds are
    return result.lde > result.tolerance and not instance.has_intervals


def states_its_noise(instance: Instance) -> bool:
    """Whether the first kind of measurement has sigmas. That is the one that sigma0 speaks of."""
    if instance.m or not instance.observations:
        return instance._has_sigmas
    return instance.observations[0].sigmas is not None


def spare_readings(result: Solution) -> int:
    """The readings that are no outliers, less the unknowns."""
    instance = result.instance
    if instance._tracks is not None and instance._tracks.motion is not None:
        return int((~result._wild_rows).sum()) - round(instance._tracks.motion.freedom)
    unknowns = degrees_of_freedom(instance.n, instance.dim, len(instance.anchor_indices))
    if instance._placement.known is not None:
        unknowns = open_coordinates(instance._given)
    unknowns += (result.offset is not None) + (result.scale is not None)
    unknowns += 0 if result._offsets is None else int(np.isfinite(result._offsets).sum())
    return int((~result._wild_rows).sum()) - unknowns - sum(map(len, result.unknowns.values()))


def rough_noise(result: Solution) -> tuple[float, int]:
    """Sigma0 and the redundancy by counting, which is right if the graph is rigid."""
    instance, kept = result.instance, ~result._wild_rows
    spare = spare_readings(result)
    if spare <= 0 and result._within_tolerance:
        return math.nan, 0
    weights, stated = [instance._precisions], states_its_noise(instance)
    for number, each in enumerate(instance.observations):
        counts = each.sigmas is not None if stated else not (number or instance.m)
        weights.append(each._weights * counts)
    squares = float((np.concatenate(weights) * kept) @ result._row_residuals**2)
    spare = max(spare * sum(len(some) for some in weights if some.any()) // max(len(kept), 1), 1)
    return math.sqrt(squares / spare), spare


def semi_axes(covariance: Floats) -> Floats:
    """Each point's standard deviation along its worst direction."""
    finite = np.isfinite(covariance).all(axis=(1, 2))
    largest = np.full(len(covariance), np.inf)
    largest[finite] = np.sqrt(np.linalg.eigvalsh(covariance[finite])[:, -1].clip(0))
    return largest


def ellipses(covariance: Floats) -> dict[str, Floats]:
    """The standard ellipses in the plan. An azimuth runs clockwise from y, from 0 up to 180°."""
    xx, xy, yy = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
    is_open = ~np.isfinite([xx, xy, yy]).all(axis=0)
    xx, xy, yy = np.where(is_open, np.nan, [xx, xy, yy])
    mean, reach = (xx + yy) / 2, np.hypot((yy - xx) / 2, xy)
    return {
        "semi_major": np.where(is_open, np.inf, np.sqrt(mean + reach)),
        "semi_minor": np.sqrt((mean - reach).clip(0)),
        "azimuth": (np.degrees(np.arctan2(2 * xy, yy - xx)) / 2 + 180) % 180,
    }


def edge_deviations(result: Solution) -> Floats | None:
    """How many standard deviations each edge is off: stated ones, if any. None for exact data."""
    instance, errors = result.instance, shown_error_bars(result)
    if not (instance.m and is_measured(result)):
        return None
    stated = instance._has_sigmas
    if errors is None or errors._assumed or instance.has_intervals:
        sizes = np.abs(result.residuals) * np.sqrt(instance._precisions)
        unknowns = len(result._row_residuals) - spare_readings(result)
        return sizes / (1.0 if stated else noise_level(sizes, None, unknowns) or sizes.max() or 1.0)
    sizes = np.abs(errors._by_row[0]) * (errors.sigma0 if stated else 1.0)
    if errors._suspect and not stated:  # it has inflated the noise that it was divided by
        rows, deviations, _ = errors._suspect
        sizes[list(rows)] = deviations
    return sizes[: instance.m]


def point_columns(result: Solution) -> dict[str, np.ndarray]:
    """What a table of the points holds: coordinates, and error bars if they were asked for."""
    dim = result.instance.dim
    axes = list("xyz"[:dim]) if dim <= 3 else [f"x{k}" for k in range(1, dim + 1)]
    chart = result.instance._placement.chart
    names = chart.axes if chart else axes
    columns: dict[str, np.ndarray] = dict(zip(names, result._placed_points.T, strict=True))
    if errors := error_bars_of(result):
        columns |= {f"s{axis}": std for axis, std in zip(axes, errors.std.T, strict=True)}
        columns["ambiguous"] = np.isin(np.arange(result.instance.n), errors._flips)
    vertices = listed_vertices(result)
    return {name: column[vertices] for name, column in columns.items()}
