"""A proof that an instance has no realization, the bounds that it may use, and one from limits."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.spatial import KDTree

from dgcycle._data._readings import Readings
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._terms._noise import grid_error, on_grid
from dgcycle._util._geometry import edge_lengths, row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle._util._wording import figure, shown
from dgcycle.instance import Instance

# Covers the rounding of our own sums, so that even a tolerance of 0 gives a true proof.
_ARITHMETIC = 1e-12
_SAMPLE = 20_000  # edges; a grid shows in far fewer


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """Why no realization exists, even with each distance off by the tolerance.

    ``str()`` gives the proof as one sentence, with the labels and the numbers.
    """

    kind: Literal["cycle", "clique", "exact", "limits", "stress"]
    """A cycle with one edge too long, a clique that does not fit, the exact K = 1 model, a
    distance that known coordinates or the box rule out, or weights that rule out every
    dimension."""
    vertices: tuple[Hashable, ...]
    """The labels involved. A cycle's are in order, and its long edge joins the last to the
    first."""
    text: str
    """The proof in words."""
    distances: tuple[tuple[Hashable, Hashable, float, float], ...] = ()
    """The rows ``(u, v, lower, upper)`` that contradict each other."""
    weights: tuple[float, ...] = ()
    """For a stress, one for each of `distances`. Their Laplacian is positive semidefinite, and yet
    the weighted sum of the squared distances is negative."""

    def __str__(self) -> str:
        return self.text

    def to_dict(self) -> dict[str, Any]:
        """The same fields as plain JSON values. A missing upper bound is None."""
        return {
            "kind": self.kind,
            "vertices": [plain(label) for label in self.vertices],
            "text": self.text,
            "distances": [
                [plain(u), plain(v), lower, upper if np.isfinite(upper) else None]
                for u, v, lower, upper in self.distances
            ],
            **({"weights": list(self.weights)} if self.weights else {}),
        }


def plain(label: Hashable) -> Any:
    """A label as a JSON value."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return [plain(item) for item in label]
    finite = isinstance(label, float) and np.isfinite(label)
    return label if finite or isinstance(label, str | int) else str(label)


def out_of_limits(instance: Instance, room: Floats) -> Certificate | None:
    """`room` is how far off each distance may be."""
    (low, high), (first, second) = instance._limits, instance.edges.T
    nearest = row_norms(np.maximum(low[first] - high[second], low[second] - high[first]).clip(0))
    furthest = row_norms(np.maximum(high[first] - low[second], high[second] - low[first]))
    misses = np.maximum(nearest - instance.upper, instance.lower - furthest) - room
    if not (misses > 0).any():
        return None
    edge = int(misses.argmax())
    u, v = (instance.labels[end] for end in instance.edges[edge])
    lower, upper = float(instance.lower[edge]), float(instance.upper[edge])
    must, can = f"at most {quoted(instance, upper)}", f"at least {quoted(instance, nearest[edge])}"
    if nearest[edge] <= upper:
        must, can = (
            f"at least {quoted(instance, lower)}",
            f"at most {quoted(instance, furthest[edge])}",
        )
    return Certificate(
        kind="limits",
        vertices=(u, v),
        text=f"{shown(u)} and {shown(v)} must be {must} apart, but what is known of their "
        f"coordinates keeps them {can} apart.",
        distances=((u, v, lower, upper),),
    )


@dataclass(frozen=True)
class Bounds:
    """Rows of bounds. The first `given` come from edges and the rest from anchors, so a pair of
    anchors may appear twice."""

    instance: Instance
    edges: Ints
    lower: Floats
    upper: Floats
    given: int
    tolerance: float

    @property
    def least(self) -> Floats:
        """The shortest length that each row tolerates."""
        return np.maximum(self.lower * (1 - _ARITHMETIC) - self.tolerance, 0.0)

    @property
    def most(self) -> Floats:
        """The longest length that each row tolerates; never 0, which SciPy reads as no edge."""
        return self.upper * (1 + _ARITHMETIC) + self.tolerance + np.finfo(float).tiny

    def row(self, number: int) -> tuple[Hashable, Hashable, float, float]:
        u, v = (self.instance.labels[end] for end in self.edges[number])
        return u, v, float(self.lower[number]), float(self.upper[number])

    def tightest_uppers(self) -> Ints:
        """The rows with a finite upper bound, keeping the lower of a pair's two."""
        rows = np.flatnonzero(np.isfinite(self.upper))
        if self.given == len(self.edges):
            return rows
        rows = rows[np.argsort(self.upper[rows], kind="stable")]
        low, high = np.sort(self.edges[rows], axis=1).T
        return rows[np.unique(low * np.int64(self.instance.n) + high, return_index=True)[1]]


def bounds_of(
    instance: Instance,
    tolerance: float,
    *,
    rows: Ints | slice = slice(None),
    anchor_pairs: Ints | None = None,
) -> Bounds:
    """The chosen edges, and the pairs of anchors given as positions among the anchors."""
    edges, lower, upper = instance.edges[rows], instance.lower[rows], instance.upper[rows]
    given = len(edges)
    if anchor_pairs is not None and len(anchor_pairs):
        lengths = edge_lengths(instance.anchor_positions, anchor_pairs)
        edges = np.vstack([edges, instance.anchor_indices[anchor_pairs]])
        lower, upper = np.append(lower, lengths), np.append(upper, lengths)
    return Bounds(instance, edges, lower, upper, given, tolerance)


def anchor_pairs(instance: Instance, *, all_up_to: int) -> Ints:
    """Every pair of a few anchors; of many, each with its nearest ones."""
    points = instance.anchor_positions
    count = len(points)
    if count <= all_up_to:
        return np.column_stack(np.triu_indices(count, 1))
    nearest = KDTree(points).query(points, min(count, 4 * instance.dim + 4))[1]
    pairs = np.column_stack([np.repeat(np.arange(count), nearest.shape[1]), nearest.ravel()])
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)


def measurements(instance: Instance) -> Floats:
    """A sample of the numbers whose digits show the data's precision. A loose bound's do not."""
    lower, upper = instance.lower, instance.upper
    if instance.has_intervals and (tight := instance._tight).any():
        lower, upper = lower[tight], upper[tight]
    elif instance.has_intervals:
        upper = upper[instance._bounded]
    values = np.concatenate([side[:: max(1, len(side) // _SAMPLE)] for side in (lower, upper)])
    return values[values > 0]


def proof_tolerance(instance: Instance, tolerance: float) -> float:
    """A chosen tolerance as it is; the default one widened to the rounding that the data shows."""
    # Rounding keeps numbers in order, so it never parts two intervals that overlap.
    clash = instance._clash
    if tolerance != instance.default_tolerance or (clash and clash.exceeds(tolerance)):
        return tolerance
    values = measurements(instance)
    # Whole lengths on a line are a number puzzle, not measurements.
    if not values.size or (instance.dim == 1 and on_grid(values, 1.0).all()):
        return tolerance
    return max(tolerance, grid_error(values, instance.scale, however_coarse=True))


def allowances(instance: Instance) -> Floats:
    """The largest error that noise explains, for each edge."""
    return OUTLIER_DEVIATIONS / np.sqrt(instance._precisions)


def widened(instance: Instance) -> Instance:
    """The instance whose bounds take in those errors."""
    room, other = allowances(instance), copy.copy(instance)
    lower, upper = (instance.lower - room).clip(0), instance.upper + room
    other._set_edges(Readings(instance.edges, lower, upper, None))
    other._set(_clash=None)
    return other


def for_proofs(instance: Instance) -> Instance:
    """In a chart, the lengths between anchors are not the true ones, so no proof may use them."""
    if instance._placement.chart is None:
        return instance
    other = copy.copy(instance)
    other._set(
        anchor_indices=instance.anchor_indices[:0], anchor_positions=instance.anchor_positions[:0]
    )
    return other


def quoted(instance: Instance, distance: float) -> str:
    """With enough digits to verify a proof by hand. It may be one between anchors."""
    units = instance._units()
    return figure(distance, units.of_readings * (units.of_readings == units.of_points), 9)
