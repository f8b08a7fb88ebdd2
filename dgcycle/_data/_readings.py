"""Raw readings: which are possible, how repeats become one edge, and how they were read."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from dgcycle._util._arguments import MAX_DISTANCE
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle._util._wording import figure
from dgcycle.errors import DataWarning, EdgeError

EXTREMES = (0.02, 0.98)  # the range of the readings, less the wild ones
SIGNED_ADVICE = (
    "Arrival times and their differences to one receiver need --auto, --fit-offset or --offset-per "
    "(in Python, also signed=True when reading). If each row names two anchors, use --columns "
    "first=...,second=...,difference=..."
)

_DROP_ADVICE = (
    "A robust loss (--loss huber or --loss cauchy; in Python, drop_impossible=True) drops such "
    "readings"
)
_STRAYS = 0.2  # of the readings: more negative ones than this are no accidents
_SPIKE = 12  # median deviations, or about 8 standard ones
FEW_REPEATS = 12  # spare readings, at which a scatter is so uncertain that the limit doubles
_STEPS_OF_A_GRID = 3
_COARSEST_STEP = 0.01  # of a typical reading: what a step counts for where no grid shows
_AS_READ = 9  # digits, so that a reading can be found in its file

LISTED = 8  # rows or columns named in a record, which must stay short for a file of any size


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


def possible(
    readings: Readings, labels: Sequence[Hashable], *, drop: bool, signed: bool = False
) -> tuple[Readings, Ints]:
    """Refuse the first impossible reading, or drop them all with one warning and number them."""
    edges, lower, upper, weights = readings
    impossible = impossible_rows(readings, drop=drop, signed=signed)
    if impossible.any() and not drop:
        row = int(impossible.argmax())
        first, second = (labels[vertex] for vertex in edges[row])
        is_loop = edges[row, 0] == edges[row, 1]
        cause = (
            f"self-loop: {first!r} is at both ends"
            if is_loop
            else f"between {first!r} and {second!r}, {_fault(lower[row], upper[row])}"
        )
        advice = [_DROP_ADVICE, *[SIGNED_ADVICE] * bool(lower[row] < 0 and not (signed or is_loop))]
        if is_loop and isinstance(first, Integral) and numbered_apart(edges):
            advice = ["If tags and anchors share numbers, give the tags labels of their own"]
        elif advice[1:] and not are_strays(lower < 0) and (lower < 0).sum() > 3:
            advice = advice[1:]
        raise EdgeError(row, ". ".join([cause, *advice]))
    if weights is not None:
        unusable = ~(np.isfinite(weights) & (weights > 0)) & ~impossible
        if unusable.any():
            row = int(unusable.argmax())
            raise EdgeError(row, "a weight or standard deviation must be finite and above 0")
    if not len(lost := np.flatnonzero(impossible)):
        return readings, lost
    warnings.warn(
        f"dropped {int(impossible.sum()):,} impossible of {len(edges):,} readings "
        "(negative, not finite, crossed bounds, or from a vertex to itself)",
        DataWarning,
        stacklevel=3,
    )
    return readings.select(~impossible), lost


def are_strays(negative: Mask) -> bool:
    return bool(negative.sum() <= _STRAYS * len(negative))


def numbered_apart(edges: Ints) -> bool:
    """Whether the two ends seem to be of two kinds, which have some labels in common."""
    loops, (first, second) = edges[edges[:, 0] == edges[:, 1], 0], edges.T
    if not len(loops):
        return False
    shared = np.intersect1d(first, second)
    busy = max(np.isin(ends, shared).sum() for ends in edges.T) > 2 * len(loops)
    return bool(busy and 2 * len(np.unique(loops)) > len(shared))


def impossible_rows(readings: Readings, *, drop: bool, signed: bool) -> Mask:
    edges, lower, upper, _ = readings
    too_large = (lower > MAX_DISTANCE) | (np.isfinite(upper) & (upper > MAX_DISTANCE))
    least = -MAX_DISTANCE if signed and not (drop and _far_above_zero(lower)) else 0.0
    return (edges[:, 0] == edges[:, 1]) | too_large | ~((lower >= least) & (lower <= upper))


def _far_above_zero(values: Floats) -> bool:
    """Then the offset is large and positive, and a negative reading is as impossible as ever."""
    if not len(values := values[np.isfinite(values)]):
        return False
    low, high = np.quantile(values, EXTREMES, method="nearest")
    return bool(low > high - low)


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


def pair_numbers(edges: Ints, n: int, *, directed: bool = False) -> Ints | None:
    """Number the distinct pairs by first appearance; None when no pair repeats."""
    first, second = edges.T
    keys = (first if directed else np.minimum(first, second)) * np.int64(n)
    keys += second if directed else np.maximum(first, second)
    ordered = np.sort(keys)
    if not (ordered[1:] == ordered[:-1]).any():
        return None
    _, first_rows, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows))[inverse]


def combined(readings: Readings, pair: Ints, *, robust: bool) -> tuple[Readings, Clash | None]:
    """One edge per pair, and the widest gap between the readings of any pair.

    The plain rule, a weighted mean that carries the summed weight, leaves the least-squares
    problem unchanged. The robust rule takes the median and the mean weight, because a bad link
    is usually bad in every reading and must not gain authority by repeating itself. That one
    distance and the pair's intervals are then intersected, or meet in the middle of their gap.
    """
    edges, lower, upper, weights = readings
    exact = lower == upper
    measured = np.bincount(pair, exact).astype(np.intp)
    # Beside a distance, a bound that holds adds no weight.
    counted = exact | (measured == 0)[pair]
    weights = counted * (1.0 if weights is None else weights)
    order, counts = np.lexsort((lower, ~exact, pair)), np.bincount(pair)
    total = np.bincount(pair, weights).astype(float)
    starts = np.cumsum(counts) - counts
    if robust:
        ranked = lower[order]
        centre = (ranked[starts + (measured - 1).clip(0) // 2] + ranked[starts + measured // 2]) / 2
        total /= np.bincount(pair, counted)
    else:
        centre = np.bincount(pair, weights * lower) / total
        least, most = lower[order[starts]], lower[order[starts + (measured - 1).clip(0)]]
        centre = centre.clip(
            least, most
        )  # equal readings keep their digits, which a mean may round
    at_least = np.maximum.reduceat(np.where(exact, centre[pair], lower)[order], starts)
    at_most = np.minimum.reduceat(np.where(exact, centre[pair], upper)[order], starts)
    edge = int((at_least - at_most).argmax())
    clash = Clash(edge, float(at_least[edge]), float(at_most[edge]))
    agree, middle = at_least <= at_most, (at_least + at_most) / 2
    merged = Readings(
        edges[np.minimum.reduceat(order, starts)],
        np.where(agree, at_least, middle),
        np.where(agree, at_most, middle),
        total,
    )
    return merged, clash if clash.exceeds(0.0) else None


def scatter(readings: Readings, pair: Ints, merged: Readings) -> Floats:
    squares = (readings.lower - merged.lower[pair]) ** 2 * (readings.lower == readings.upper)
    squares = squares if readings.weights is None else squares * readings.weights
    return np.bincount(pair, squares).astype(float)


class Spike(NamedTuple):
    """A reading that lies far from the others of its pair."""

    edge: int
    value: float
    usual: float  # the median of the pair
    in_all: int  # how many readings do
    moves_the_mean: bool  # by more than the pair scatters
    place: str = ""  # in its file

    def words(self, first: Hashable, second: Hashable, unit: str) -> str:
        value, usual = (figure(each, unit, _AS_READ) for each in (self.value, self.usual))
        more = f", as {self.in_all - 1:,} more are from theirs" * (self.in_all > 1)
        return (
            f"the reading {value}{self.place} is far from the others between {first!r} and "
            f"{second!r}, whose median is {usual}{more}. The squared loss averages it in: "
            'try --loss cauchy (loss="cauchy")'
        )


class Repeats(NamedTuple):
    """The exact readings of the pairs that have several. Sizes are scaled to a weight of 1."""

    rows: Ints
    sizes: Floats  # of the gap to the pair's median
    spread: Floats  # the median size in the pair, or the usual one if that is more
    wild: Mask
    counts: Ints  # of the readings in the pair


def repeats_among(readings: Readings, pair: Ints, medians: Floats) -> Repeats | None:
    """None if no two readings of a pair differ."""
    exact = readings.lower == readings.upper
    counts = np.bincount(pair, exact).astype(np.intp)
    rows = np.flatnonzero(exact & (counts > 1)[pair])
    values, pair, repeated = readings.lower[rows], pair[rows], np.flatnonzero(counts > 1)
    if not (gaps := np.abs(values - medians[pair])).any():
        return None
    roots = np.ones(len(rows)) if readings.weights is None else np.sqrt(readings.weights[rows])
    sizes, own, repeats = gaps * roots, np.zeros(len(counts)), counts[repeated]
    own[repeated] = sizes[np.lexsort((sizes, pair))][repeats.cumsum() - repeats + repeats // 2]
    # Coarse readings are mostly equal, and then one step of their grid is no spike.
    steps = np.diff(np.unique(values))
    if np.isclose(steps, step := steps.min()).sum() < _STEPS_OF_A_GRID:
        step = min(step, _COARSEST_STEP * np.median(np.abs(values)))
    spread = np.maximum(own * (counts > 2), np.median(own[repeated]))[pair].clip(step * roots)
    doubt = 1 + FEW_REPEATS / (len(rows) - len(repeated))
    return Repeats(rows, sizes, spread, sizes > _SPIKE * doubt * spread, counts[pair])


def worst_spike(readings: Readings, pair: Ints, medians: Floats) -> Spike | None:
    if (repeats := repeats_among(readings, pair, medians)) is None or not repeats.wild.any():
        return None
    rows, sizes, spread, wild, counts = repeats
    values, pair, shifts = readings.lower[rows], pair[rows], wild * sizes / counts
    worst = int(np.lexsort((values, shifts))[-1])  # of two readings, the longer
    edge, matters = int(pair[worst]), bool(shifts[worst] > spread[worst])
    count = int(np.where(counts == 2, 0.5, 1.0) @ wild + 0.5)
    return Spike(edge, float(values[worst]), float(medians[edge]), count, matters)


@dataclass(frozen=True)
class LeftOut:
    """Rows that were passed over for one reason: how many, and the numbers of some or all."""

    reason: str
    count: int
    rows: tuple[int, ...]

    def __str__(self) -> str:
        rows = self.rows[:LISTED]
        more = f" and {self.count - len(rows):,} more" if self.count > len(rows) else ""
        return f"row{'s' * (self.count > 1)} {', '.join(map(str, rows))}{more} ({self.reason})"


@dataclass(frozen=True)
class HowRead:
    layout: str
    columns: dict[str, str] = field(default_factory=dict)
    """The column that took each role."""
    columns_left_out: tuple[str, ...] = ()
    rows_left_out: tuple[LeftOut, ...] = ()
    unit: str | None = None
    notes: tuple[str, ...] = ()
    anchors: "HowRead | None" = None

    def __str__(self) -> str:
        roles = self.roles()
        parts = [self.layout + f" ({roles})" * bool(roles) + f", in {self.unit}" * bool(self.unit)]
        parts += [f"left out {what}" for what in self.left_out()]
        return "; ".join([*parts, *self.notes, *[f"anchors: {self.anchors}"] * bool(self.anchors)])

    def roles(self) -> str:
        pairs = self.columns.items()
        return ", ".join(role if role == name else f"{role} = {name}" for role, name in pairs)

    def left_out(self) -> list[str]:
        left_out = list(map(str, self.rows_left_out[:LISTED]))
        if others := sum(each.count for each in self.rows_left_out[LISTED:]):
            left_out.append(f"{others:,} more for other reasons")
        if unused := self.columns_left_out:
            listed = ", ".join(unused[:LISTED]) + ", ..." * (len(unused) > LISTED)
            left_out.insert(0, f"column{'s' * (len(unused) > 1)} {listed}")
        return left_out

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "HowRead":
        return cls(
            str(record["layout"]),
            {role: str(name) for role, name in record["columns"].items()},
            tuple(map(str, record["columns_left_out"])),
            tuple(
                LeftOut(str(rows["reason"]), int(rows["count"]), tuple(rows["rows"]))
                for rows in record["rows_left_out"]
            ),
            record["unit"],
            tuple(map(str, record["notes"])),
            record["anchors"] and cls.from_dict(record["anchors"]),
        )
