"""The problem: a graph, distances on its edges and a dimension."""

from __future__ import annotations

import copy
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from dgcycle._data._differences import Differences, differences_in
from dgcycle._data._input_rows import InputRows
from dgcycle._data._logs import Log, Tracks
from dgcycle._data._matrices import from_matrix
from dgcycle._data._observations import Observations, joined
from dgcycle._data._placement import (
    Known,
    Placement,
    Points,
    as_points,
    chart_for,
    checked_box,
    position_rows,
    sigma_rows,
    stationary,
)
from dgcycle._data._readings import (
    Clash,
    HowRead,
    Readings,
    Spike,
    combined,
    pair_numbers,
    possible,
    scatter,
    worst_spike,
)
from dgcycle._data._units import Units
from dgcycle._util._arguments import (
    MAX_DISTANCE,
    as_numbers,
    check_size,
    checked_bounds,
    checked_dim,
    checked_graph,
    checked_labels,
    checked_weights,
    positive_number,
)
from dgcycle._util._geometry import edge_lengths, middles
from dgcycle._util._support import Floats, Ints, Mask, frozen
from dgcycle._util._wording import METRES
from dgcycle.errors import DataWarning, EdgeError, InputError
from dgcycle.restraints import _checked

__all__ = ["Instance"]

# Distances printed to six digits pass; a misplaced point does not.
RELATIVE_TOLERANCE = 2e-5
# An upper bound this many times anything else in the data only says "no bound".
_PLACEHOLDER_RATIO = 10
_TIGHT_RATIO = 2  # bounds within this factor of each other measure a length


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Instance:
    """A distance geometry problem: frozen, validated and backed by read-only arrays.

    The constructor takes arrays of vertex numbers. The ``from_...`` methods and
    :func:`dgcycle.read` take labelled data. Readings that repeat a pair become one edge.

    Parameters
    ----------
    edges : (m, 2) array of int
        The two ends of each edge, as positions in `labels`.
    distances : (m,) array, optional
        Exact distances. Zero means that two points coincide.
    dim : int
        The dimension K of the coordinates to find.
    lower, upper : (m,) array, optional
        Bounds, in place of `distances`. NaN is a missing bound.
    labels : sequence of hashable, optional
        One per vertex, isolated ones too. The default is 0, 1, 2, ...
    weights, sigmas : (m,) array, optional
        What each squared error is multiplied by, or standard deviations (weight 1/σ²).
    anchors : mapping of label to position, optional
        Vertices whose coordinates are known and do not move. A coordinate that is NaN or None
        is unknown, and is found with the others.
    reference : (n, K) array, optional
        Coordinates that came with the data, for comparison. No solver looks at them.
    attributes : mapping of str to sequence, optional
        Per-vertex columns that are carried to output files, such as atom names.
    name : str, optional
        Shown in summaries and tables.
    drop_impossible : bool
        Drop negative and other impossible readings with a warning, instead of refusing them.
    signed : bool
        Allow negative readings, such as arrival times. Solving then needs an offset.
    """

    labels: tuple[Hashable, ...]
    edges: Ints
    lower: Floats
    """Lower bound of each edge; 0 where there is none."""
    upper: Floats
    """Upper bound of each edge; infinite where there is none."""
    weights: Floats
    dim: int
    anchor_indices: Ints
    anchor_positions: Floats
    reference: Floats | None
    name: str
    readings: int
    """How many readings the edges were combined from."""
    _attributes: dict[str, tuple[Any, ...]]
    _robust_readings: Readings | None
    restraints: tuple[Any, ...] = ()
    """What else is known about the points: see :meth:`with_restraints`."""
    observations: tuple[Observations, ...] = ()
    """Measurements of the user's own: see :meth:`with_observations`."""
    _how_read: HowRead | None = None
    _input_rows: InputRows | None = None
    _anchor_unit: str | None = None
    _has_sigmas: bool = False  # whether the weights state the noise, and not only its proportions
    _clash: Clash | None = None
    _placement: Placement = Placement()  # noqa: RUF009 (frozen)
    _anchor_sigmas: Mapping[Hashable, Floats] | None = None  # for soft anchors, if asked
    _no_sigmas: str = ""  # why the file's own could not be read
    _log: Log | None = None
    _devices: tuple[Hashable, ...] = ()  # in a log, whose position each vertex is
    _tracks: Tracks | None = None  # where the positions of each tag lie on a smooth path
    _offset_of: Ints | None = None  # the vertex that keeps each one's offset, if they share some
    # Whether each edge runs as its readings did. If not, these are the readings, if still known.
    _directed: bool = True
    _as_read: Readings | None = None  # also where some of a pair's repeats are negative
    _dropped: bool = False  # whether some readings were impossible
    # What only the raw readings show. A saved result keeps just the notes that follow.
    _scatter: ClassVar[Floats | None] = None  # each pair's weighted squares about its mean
    _spike: ClassVar[Spike | None] = None  # the worst of the repeats that were averaged in
    _caveats: ClassVar[tuple[str, ...]] = ()  # from its reader, for every summary

    def __init__(
        self,
        edges: ArrayLike,
        distances: ArrayLike | None = None,
        *,
        dim: int,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        labels: Iterable[Hashable] | None = None,
        weights: ArrayLike | None = None,
        sigmas: ArrayLike | None = None,
        anchors: Mapping[Any, ArrayLike] | None = None,
        reference: ArrayLike | None = None,
        attributes: Mapping[str, Sequence[Any]] | None = None,
        name: str = "",
        drop_impossible: bool = False,
        signed: bool = False,
    ) -> None:
        dim = checked_dim(dim)
        ends, labels = checked_graph(edges, labels, dim)
        given = Readings(
            ends,
            *checked_bounds(distances, lower, upper, len(ends)),
            checked_weights(weights, sigmas, len(ends)),
        )
        readings, lost = possible(given, labels, drop=drop_impossible, signed=signed)
        self._set(labels=labels, dim=dim, name=str(name), _has_sigmas=sigmas is not None)
        self._set(_dropped=bool(len(lost)), _input_rows=InputRows.of(given, labels, readings, lost))
        self._set_readings(readings)
        self._set_anchors({} if anchors is None else anchors)
        if reference is not None:
            reference = frozen(as_numbers("reference", reference, (self.n, dim)))
        columns = {str(key): tuple(column) for key, column in (attributes or {}).items()}
        for key, column in columns.items():
            if len(column) != self.n:
                raise InputError(f"attribute {key!r} has {len(column)} values, not {self.n}")
        self._set(reference=reference, _attributes=columns)

    @classmethod
    def from_edges(
        cls,
        edges: Iterable[Sequence[Any]],
        *,
        dim: int,
        labels: Iterable[Hashable] | None = None,
        **options: Any,
    ) -> Instance:
        """Build from rows ``(u, v, distance)`` or ``(u, v, lower, upper)``.

        A bound of None is missing. `labels` sets the vertex order and adds isolated vertices;
        without it, vertices come in order of appearance. `options` go to :class:`Instance`.

        Examples
        --------
        >>> Instance.from_edges([("a", "b", 3.0), ("b", "c", 3.5, None)], dim=2)
        Instance(n=3, m=2, dim=2)
        """
        if hasattr(edges, "iloc"):
            raise InputError("for a pandas frame of edges, use dgcycle.read(frame, dim=...)")
        given = None if labels is None else checked_labels(labels)
        position = {label: index for index, label in enumerate(given or ())}
        ends, bounds = [], []
        for row, edge in enumerate(edges):
            try:
                first, second, *values = edge
                if len(values) == 1:
                    bounds.append((float(values[0]),) * 2)
                else:
                    low, high = (np.nan if value is None else float(value) for value in values)
                    bounds.append(
                        (0.0 if np.isnan(low) else low, np.inf if np.isnan(high) else high)
                    )
                ends.append([position.setdefault(end, len(position)) for end in (first, second)])
            except (TypeError, ValueError):
                cause = f"expected (u, v, distance) or (u, v, lower, upper), got {edge!r}"
                raise EdgeError(row, cause) from None
            if given is not None and len(position) > len(given):
                raise EdgeError(row, f"{list(position)[-1]!r} is not among the labels")
        lower, upper = np.array(bounds).reshape(-1, 2).T
        lower[np.isnan(lower)] = np.inf if options.get("drop_impossible") else np.nan
        if (unknown := np.isnan(lower)).any():
            raise EdgeError(int(unknown.argmax()), "the distance is NaN (not a number)")
        return cls(ends, lower=lower, upper=upper, dim=dim, labels=position, **options)

    @classmethod
    def from_networkx(
        cls, graph: Any, *, dim: int, distance: str = "weight", **options: Any
    ) -> Instance:
        """Build from a networkx graph.

        Each edge holds its length in the attribute named by `distance`, or its bounds in
        ``lower`` and ``upper``. `options` go to :class:`Instance`.
        """
        rows: list[tuple[Any, ...]] = []
        for u, v, data in graph.edges(data=True):
            if "lower" in data or "upper" in data:
                rows.append((u, v, data.get("lower"), data.get("upper")))
            elif distance in data:
                rows.append((u, v, data[distance]))
            elif distance == "weight" and "distance" in data:
                rows.append((u, v, data["distance"]))
            else:
                raise InputError(
                    f"edge ({u!r}, {v!r}) has no {distance!r} attribute: "
                    "name the one that holds its length with distance="
                )
        return cls.from_edges(rows, dim=dim, labels=graph.nodes, **options)

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        *,
        dim: int,
        labels: Iterable[Hashable] | None = None,
        zeros: str | None = None,
        **options: Any,
    ) -> Instance:
        """Build from a square or condensed array, a SciPy sparse matrix or a pandas frame.

        NaN is a missing distance, and so is an entry that a sparse matrix does not store.
        `zeros`, ``"missing"`` or ``"distance"``, says what a zero off the diagonal means where
        the matrix leaves a doubt. `options` go to :class:`Instance`, with `weights` or `sigmas`
        in the shape of the matrix.

        Examples
        --------
        >>> Instance.from_matrix([[0, 3, np.nan], [3, 0, 4], [np.nan, 4, 0]], dim=2)
        Instance(n=3, m=2, dim=2)
        """
        return from_matrix(cls, matrix, labels, zeros, {"dim": dim, **options})

    @classmethod
    def from_points(cls, points: ArrayLike, cutoff: float, **options: Any) -> Instance:
        """Join every two of the (n, K) `points` that lie within `cutoff` of each other.

        The points are kept as `reference`. `options` go to :class:`Instance`.

        Examples
        --------
        >>> Instance.from_points([[0, 0], [3, 0], [3, 4]], cutoff=4.5).distances
        array([3., 4.])
        """
        from scipy.spatial import KDTree

        x = as_numbers("points", points, None)
        if x.ndim != 2 or not x.size or not np.isfinite(x).all():
            raise InputError("points must be an (n, K) array of finite numbers")
        cutoff = positive_number("cutoff", cutoff)
        tree = KDTree(x)
        sample = x[:: max(1, len(x) // 500)]
        degree = tree.query_ball_point(sample, cutoff, return_length=True).mean() - 1
        check_size(len(x), int(degree * len(x) / 2), checked_dim(x.shape[1]))
        pairs = tree.query_pairs(cutoff, output_type="ndarray")
        keys = np.sort(pairs[:, 0].astype(np.int64) * len(x) + pairs[:, 1])
        pairs = np.column_stack(np.divmod(keys, len(x)))
        options.setdefault("labels", range(len(x)))
        return cls(pairs, edge_lengths(x, pairs), dim=x.shape[1], reference=x, **options)

    def with_anchors(self, anchors: Mapping[Any, ArrayLike]) -> Instance:
        """Return a copy whose anchors are this mapping of label to position.

        A coordinate that is NaN or None is unknown. A pandas frame serves too, with the labels as
        its index. Its columns may be latitude, longitude and height: see :doc:`/ranging`.
        """
        other = copy.copy(self)
        other._set_anchors(anchors)
        return other

    def with_restraints(self, restraints: Iterable[Any]) -> Instance:
        """Return a copy with these :mod:`~dgcycle.restraints`, in place of any that it had.

        Examples
        --------
        >>> from dgcycle.restraints import Volume
        >>> triangle = Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2)
        >>> triangle.with_restraints([Volume(["a", "b", "c"], lower=0)])
        Instance(n=3, m=3, dim=2, restraints=1)
        """
        other = copy.copy(self)
        other._set(restraints=_checked(restraints, self._positions, self.dim))
        for derived in ("scale", "_handed"):
            other.__dict__.pop(derived, None)
        return other

    def with_observations(self, *observations: Observations | Iterable[Observations]) -> Instance:
        """Return a copy that also has these :class:`Observations`, given singly or in lists.

        They replace any of the same name.
        """
        other = copy.copy(self)
        other._set(observations=joined(self.observations, observations, self._positions))
        return other

    @property
    def n(self) -> int:
        """The number of vertices."""
        return len(self.labels)

    @property
    def m(self) -> int:
        """The number of edges."""
        return len(self.edges)

    @property
    def has_intervals(self) -> bool:
        """Whether some edge has bounds instead of one distance."""
        return self.lower is not self.upper

    @cached_property
    def distances(self) -> Floats:
        """One length per edge: for an interval its middle, or its lower bound if unbounded.

        An upper bound that dwarfs every measured length, such as 999 Å, counts as none here.
        """
        if not self.has_intervals:
            return self.lower
        return frozen(middles(self.lower, self.upper, self._bounded))

    @cached_property
    def scale(self) -> float:
        """The median of the positive distances, or 1 if there is none.

        Loose bounds, and then restraints, count only where nothing is known better.
        """
        lengths = self.distances
        kinds: list[Any] = [True]
        if self.has_intervals:
            kinds = [self._tight, self._bounded, True]
        for kind in kinds:
            if len(positive := lengths[(lengths > 0) & kind]):
                return float(np.median(positive, overwrite_input=True))
        stated = [length for each in self.restraints for length in each._lengths()]
        return float(np.median(stated)) if stated else 1.0

    @property
    def default_tolerance(self) -> float:
        """The largest distance error that counts as exact: 2e-5 times `scale`."""
        return RELATIVE_TOLERANCE * self.scale

    @property
    def anchors(self) -> dict[Hashable, Floats]:
        """The known positions, by label, as they were given. NaN is an unknown coordinate."""
        return self._points()

    @property
    def attributes(self) -> Mapping[str, tuple[Any, ...]]:
        """Per-vertex columns, such as atom and residue names."""
        return MappingProxyType(self._attributes)

    def index(self, label: Hashable) -> int:
        """Return the row of a vertex in `labels` and in coordinate arrays."""
        try:
            return self._positions[label]
        except (KeyError, TypeError):
            raise InputError(f"the instance has no vertex {label!r}") from None

    def __repr__(self) -> str:
        name = f"{self.name!r}, " if self.name else ""
        anchors = f", anchors={len(self.anchor_indices)}" if len(self.anchor_indices) else ""
        restraints = f", restraints={len(self.restraints)}" if self.restraints else ""
        rows = sum(map(len, self.observations))
        others = f"{anchors}{restraints}" + f", observations={rows}" * bool(rows)
        return f"Instance({name}n={self.n}, m={self.m}, dim={self.dim}{others})"

    def __getstate__(self) -> dict[str, Any]:
        # Unit weights must stay a view: sums over a real array round differently in a worker.
        return vars(self) | ({"weights": None} if self.weights.strides == (0,) else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["weights"] is None:
            state = state | {"weights": np.broadcast_to(1.0, len(state["edges"]))}
        # Pickling makes arrays writable again.
        self._set(**{k: frozen(v) if isinstance(v, np.ndarray) else v for k, v in state.items()})

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: index for index, label in enumerate(self.labels)}

    @cached_property
    def _handed(self) -> bool:
        """Whether a mirror image can break a restraint. Then nothing may mirror a result."""
        return any(restraint._handed for restraint in self.restraints)

    @property
    def _precisions(self) -> Floats:
        """Each edge's weight as one reading. Repeats share a bias, so they add nothing."""
        repeated = self._robust_readings
        return self.weights if repeated is None or repeated.weights is None else repeated.weights

    @property
    def _unit(self) -> str | None:
        """That of the distances, if their file stated one."""
        return self._how_read.unit if self._how_read else None

    def _units(self, scale: float | None = None) -> Units:
        if self._placement.chart:
            metres = self._placement.chart.metres
            own = next((unit for unit, size in METRES.items() if size == metres), None)
            return Units.of(self._unit, own, scale)
        return Units.of(self._unit, self._anchor_unit, scale)

    @property
    def _restraint_kinds(self) -> str:
        """For a message from whatever cannot honour them."""
        counts = Counter(type(restraint).__name__ for restraint in self.restraints)
        return ", ".join(f"{count:,} {kind}" for kind, count in counts.items())

    @property
    def _observation_kinds(self) -> str:
        return ", ".join(f"{len(each):,} of {each.name!r}" for each in self.observations)

    @property
    def _differences(self) -> Differences | None:
        """Range differences, if there are no distances: then they are the readings."""
        return None if self.m else differences_in(self.observations)

    @property
    def _lacks_functions(self) -> bool:
        """Whether some observations came from a saved result, and so cannot be evaluated."""
        return any(each.function is None for each in self.observations)

    @property
    def _other_terms(self) -> list[str]:
        """In words, all that it knows besides its edges and its fixed anchors."""
        parts = [
            f"restraints ({self._restraint_kinds})" * bool(self.restraints),
            f"observations ({self._observation_kinds})" * bool(self.observations),
            str(self._placement),
            "smooth paths" * (self._tracks is not None),
        ]
        return list(filter(None, parts))

    @property
    def _given(self) -> Floats:
        """Every vertex's known coordinates, exact or soft, and NaN for the others."""
        given = np.full((self.n, self.dim), np.nan)
        given[self.anchor_indices] = self.anchor_positions
        if (known := self._placement.known) is not None:
            given[known.vertices] = known.positions
        return given

    @property
    def _limits(self) -> Floats:
        """Each coordinate's least and greatest value, as (2, n, K). They meet where it is known."""
        limits = self._placement.limits(self.n, self.dim)
        limits[:, self.anchor_indices] = self.anchor_positions
        return limits

    @property
    def _anchored(self) -> Ints:
        """The anchors, fixed or soft."""
        if (known := self._placement.known) is None:
            return self.anchor_indices
        return np.append(
            self.anchor_indices, known.vertices[~np.isnan(known.positions.sum(axis=1))]
        )

    @cached_property
    def _placeholders_above(self) -> float:
        """The upper bound past which all others only say "no bound"."""
        if not self.has_intervals:
            return MAX_DISTANCE
        longest = self.lower.max(initial=0.0)
        ladder = np.unique(self.upper[np.isfinite(self.upper) & (self.upper > longest)])
        if ((self.lower > 0) & (self.upper <= _PLACEHOLDER_RATIO * self.lower)).any():
            ladder = np.append(longest, ladder)
        below_a_gap = ladder[:-1][ladder[1:] > _PLACEHOLDER_RATIO * ladder[:-1]]
        return float(_PLACEHOLDER_RATIO * below_a_gap[0]) if len(below_a_gap) else MAX_DISTANCE

    @property
    def _bounded(self) -> Mask:
        return self.upper <= self._placeholders_above

    @property
    def _tight(self) -> Mask:
        return (self.lower > 0) & (self.upper <= _TIGHT_RATIO * self.lower)

    def _lengths(self, x: Floats, norm: str = "l2", edges: Ints | None = None) -> Floats:
        chart, edges = self._placement.chart, self.edges if edges is None else edges
        return chart.lengths(x, edges) if chart else edge_lengths(x, edges, norm)

    def _points(self) -> Points:
        """What `with_anchors` takes to give the same again."""
        vertices, rows = self.anchor_indices, self.anchor_positions
        known, _, chart = self._placement
        if known is not None:
            vertices, rows = np.append(vertices, known.vertices), np.vstack([rows, known.positions])
        labels = (self.labels[vertex] for vertex in vertices)
        points = Points(zip(labels, chart.outward(rows) if chart else rows, strict=True))
        points.sigmas, points.unit = self._anchor_sigmas, self._anchor_unit
        if known is not None and known.sigmas.any():
            labels = (self.labels[vertex] for vertex in known.vertices)
            points.sigmas, points.soft = dict(zip(labels, known.sigmas, strict=True)), True
        if chart:
            points.axes, points.metres = chart.axes, chart.metres
        return points

    def _by_position(self, by_device: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """What is said of a moving device goes to each of its positions that has nothing else."""
        pairs = list(zip(self.labels, self._devices, strict=False))
        moving = {device for label, device in pairs if label != device}
        shared = {label: by_device[device] for label, device in pairs if device in by_device}
        return shared | {label: value for label, value in by_device.items() if label not in moving}

    def _with_box(self, box: Any) -> Instance:
        other, corners = copy.copy(self), checked_box(box, self.dim)
        other._set(_placement=self._placement._replace(box=corners).checked(self.labels))
        return other

    def _with_log(self, **changes: Any) -> Instance:
        """With other positions, since the log is to be taken otherwise."""
        assert self._log is not None
        assert self._log.points is not None
        other = copy.copy(self)
        other._set(_log=self._log._replace(**changes))
        return other.with_anchors(self._log.points)

    def _with_lengths(self, kept: Mask) -> Instance:
        """With only some edges, each of which has one length."""
        other, lengths = copy.copy(self), self.distances
        other._set_edges(Readings(self.edges, lengths, lengths, self.weights).select(kept))
        other._set(_robust_readings=None, _spike=None, _clash=None, _scatter=None)
        return other

    def _with_reading_noise(self, noise: float) -> Instance:
        """With the noise of the readings by which they are weighed against soft anchors."""
        other, known = copy.copy(self), self._placement.known
        other._set(_placement=self._placement._replace(known=known and known._replace(noise=noise)))
        return other

    def _robustly_combined(self) -> Instance:
        """The same instance with the median of each pair's readings instead of the mean."""
        if self._robust_readings is None:
            return self
        other = copy.copy(self)
        other._set_edges(self._robust_readings)
        other._set(_robust_readings=None, _spike=None)
        return other

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def _set_anchors(self, anchors: Any) -> None:
        points = as_points(anchors)
        rows = position_rows(points, self.dim)
        if self._log is not None:
            if points is not self._log.points:
                points = points.like(dict(zip(points, rows, strict=True)))
            points = self._unroll(self._log, points)
            rows = position_rows(points, self.dim)
        for label in points:
            if label not in self._positions:
                raise InputError(f"the anchor {label!r} is not a vertex of the instance")
        vertices = np.array([self._positions[label] for label in points], dtype=np.intp)
        if chart := chart_for(points, rows, self._unit):
            rows = chart.inward(rows)
        sigmas = sigma_rows(points, rows)
        loose = (np.isnan(rows) | (sigmas > 0)).any(axis=1)
        known = Known(frozen(vertices[loose]), frozen(rows[loose]), frozen(sigmas[loose]))
        placement = self._placement._replace(known=known if loose.any() else None, chart=chart)
        self._set(
            anchor_indices=frozen(vertices[~loose]),
            anchor_positions=frozen(rows[~loose]),
            _placement=placement.checked(self.labels),
            _anchor_sigmas=points.sigmas,
            _anchor_unit=points.unit,
            _no_sigmas=points.no_sigmas,
        )

    def _unroll(self, log: Log, points: Points) -> Points:
        """An anchor has one position. A known height, or the like, holds at every time."""
        others = [each for each in self.observations if not isinstance(each, Differences)]
        is_new = points is not log.points
        if is_new and (self.restraints or others):
            raise InputError(
                "a log that is read by time takes its anchors before its restraints and "
                "observations"
            )
        still = stationary(points, self.dim)
        lost = [name for name in log.columns if name not in still and name not in log.still]
        if points and lost and is_new:
            warnings.warn(
                f"the column {lost[0]!r} of the log names no anchor, so it is read as ranges to "
                "another moving point",
                DataWarning,
                stacklevel=2,
            )
        ends, labels, devices, tracks = log.unrolled(still)
        self._set(labels=tuple(labels), _devices=tuple(devices), _tracks=tracks, _offset_of=None)
        self._set(_log=log._replace(points=points))
        vars(self).pop("_positions", None)
        readings, rows = log.readings._replace(edges=ends), self._input_rows
        self._set(_input_rows=rows and rows._replace(readings=readings))
        if ends.shape[1] == 2:
            self._set_readings(readings)
        else:
            self._set(observations=(Differences(self.labels, readings),))
        self._set(observations=joined(self.observations, (others,), self._positions))
        self._set(restraints=_checked(self.restraints, self._positions, self.dim))
        unrolled = points.like(self._by_position(points))
        unrolled.sigmas = points.sigmas and self._by_position(points.sigmas)
        return unrolled

    def _set_readings(self, readings: Readings, *, directed: bool = False) -> None:
        """One edge for each pair, or if `directed` for each pair and direction."""
        self._set(readings=len(readings.edges), _robust_readings=None, _clash=None)
        self._set(_directed=True, _as_read=None, _spike=None, _scatter=None)
        pair = pair_numbers(readings.edges, self.n, directed=directed)
        if pair is not None:
            robust = combined(readings, pair, robust=True)[0]
            if (robust.edges[pair, 0] != readings.edges[:, 0]).any():
                self._set(_directed=False, _as_read=readings)
            elif readings.lower.min() < 0:
                self._set(_as_read=readings)
            self._set(_spike=worst_spike(readings, pair, robust.lower))
            merged, clash = combined(readings, pair, robust=False)
            self._set(
                _robust_readings=robust, _clash=clash, _scatter=scatter(readings, pair, merged)
            )
            readings = merged
        self._set_edges(readings)

    def _set_edges(self, readings: Readings) -> None:
        edges, lower, upper, weights = readings
        if upper is not lower and np.array_equal(lower, upper):
            upper = lower
        weights = np.broadcast_to(1.0, len(edges)) if weights is None else frozen(weights)
        self._set(edges=frozen(edges), lower=frozen(lower), upper=frozen(upper), weights=weights)
        for derived in ("distances", "scale", "_placeholders_above"):
            self.__dict__.pop(derived, None)
