"""Raw distance readings: which are possible, and how repeats of a pair become one edge."""

import warnings
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from dgcycle._limits import MAX_DISTANCE
from dgcycle._support import Floats, Ints, Mask
from dgcycle.errors import DataWarning, EdgeError


class Readings(NamedTuple):
    edges: Ints
    lower: Floats
    upper: Floats  # the same object as `lower` when every reading is exact
    weights: Floats | None

    def select(self, rows: Mask | Ints) -> "Readings":
        lower = self.lower[rows]
        upper = lower if self.upper is self.lower else self.upper[rows]
        weights = None if self.weights is None else self.weights[rows]
        return Readings(self.edges[rows], lower, upper, weights)


class Clash(NamedTuple):
    """Readings of one pair that no length can satisfy: `at_least` is above `at_most`."""

    edge: int
    at_least: float
    at_most: float

    def exceeds(self, tolerance: float) -> bool:
        return self.at_least - self.at_most > 2 * tolerance


def possible(readings: Readings, labels: Sequence[Hashable], *, drop: bool) -> Readings:
    """Refuse the first impossible reading, or drop them all with one warning."""
    edges, lower, upper, weights = readings
    loops = edges[:, 0] == edges[:, 1]
    too_large = (lower > MAX_DISTANCE) | (np.isfinite(upper) & (upper > MAX_DISTANCE))
    impossible = loops | too_large | ~((lower >= 0) & (lower <= upper))
    if impossible.any() and not drop:
        row = int(impossible.argmax())
        first, second = (labels[vertex] for vertex in edges[row])
        cause = (
            f"self-loop: {first!r} is at both ends"
            if loops[row]
            else f"between {first!r} and {second!r}, {_fault(lower[row], upper[row])}"
        )
        raise EdgeError(
            row,
            f"{cause}. A robust loss (--loss huber or --loss cauchy; in Python, "
            "drop_impossible=True) drops such readings",
        )
    if weights is not None:
        unusable = ~(np.isfinite(weights) & (weights > 0)) & ~impossible
        if unusable.any():
            row = int(unusable.argmax())
            raise EdgeError(row, "a weight or standard deviation must be finite and above 0")
    if not impossible.any():
        return readings
    warnings.warn(
        f"dropped {int(impossible.sum()):,} impossible of {len(edges):,} readings "
        "(negative, not finite, crossed bounds, or from a vertex to itself)",
        DataWarning,
        stacklevel=3,
    )
    return readings.select(~impossible)


def _fault(lower: float, upper: float) -> str:
    if np.isnan(lower) or np.isnan(upper):
        return "the distance is NaN (not a number)"
    if min(lower, upper) < 0:
        return f"the distance {min(lower, upper):g} is negative"
    if np.isinf(lower):
        return "the distance is infinite"
    if lower > upper:
        return f"the lower bound {lower:g} is above the upper bound {upper:g}"
    return f"the distance is past the limit of {MAX_DISTANCE:g}"


def pair_numbers(edges: Ints, n: int) -> Ints | None:
    """Number the distinct pairs by first appearance; None when no pair repeats."""
    first, second = edges.T
    keys = np.minimum(first, second).astype(np.int64) * n + np.maximum(first, second)
    ordered = np.sort(keys)
    if not (ordered[1:] == ordered[:-1]).any():
        return None
    _, first_rows, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows))[inverse]


def combined(readings: Readings, pair: Ints, *, robust: bool) -> Readings:
    """One edge per pair.

    The plain rule, a weighted mean that carries the summed weight, leaves the least-squares
    problem unchanged. The robust rule takes the median and the mean weight, because a bad link
    is usually bad in every reading and must not gain authority by repeating itself. Intervals
    are intersected; ones that do not overlap meet in the middle of their gap.
    """
    edges, lower, upper, weights = readings
    weights = np.ones(len(pair)) if weights is None else weights
    order = np.lexsort((lower, pair))
    counts = np.bincount(pair)
    starts = np.cumsum(counts) - counts
    total = np.bincount(pair, weights).astype(float)
    highest = np.maximum.reduceat(lower[order], starts)
    lowest = np.minimum.reduceat(upper[order], starts)
    if robust:
        ranked = lower[order]
        centre = (ranked[starts + (counts - 1) // 2] + ranked[starts + counts // 2]) / 2
    else:
        centre = np.bincount(pair, weights * lower) / total
    has_interval = np.bincount(pair, lower < upper) > 0
    centre = np.where(has_interval, (highest + lowest) / 2, centre)
    agree = highest <= lowest
    new_lower = np.where(agree, highest, centre)
    new_upper = np.where(agree, lowest, centre) if has_interval.any() else new_lower
    first_rows = np.minimum.reduceat(order, starts)
    return Readings(edges[first_rows], new_lower, new_upper, total / counts if robust else total)


def worst_clash(readings: Readings, pair: Ints) -> Clash | None:
    """The widest gap between bounds on one pair. Its distances may scatter: their mean counts."""
    _, lower, upper, weights = readings
    exact = lower == upper
    if exact.all():
        return None
    weights = exact * (1.0 if weights is None else weights)
    total = np.bincount(pair, weights)
    mean = (np.bincount(pair, weights * lower) / np.where(total > 0, total, 1))[pair]
    at_least, at_most = np.zeros(len(total)), np.full(len(total), np.inf)
    np.maximum.at(at_least, pair, np.where(exact, mean, lower))
    np.minimum.at(at_most, pair, np.where(exact, mean, upper))
    edge = int((at_least - at_most).argmax())
    clash = Clash(edge, float(at_least[edge]), float(at_most[edge]))
    return clash if clash.exceeds(0.0) else None
