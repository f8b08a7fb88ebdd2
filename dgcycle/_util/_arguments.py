"""Checks of what a caller passes, and the largest problems that dgcycle accepts."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dgcycle._util._support import Floats, Ints, Seed
from dgcycle.errors import EdgeError, InputError

MAX_DIM = 1024
MAX_VERTICES = 20_000_000
MAX_EDGES = 200_000_000
MAX_EDGE_COORDINATES = 1_000_000_000
# Squares and fourth powers of distances must stay inside floating point.
MAX_DISTANCE = 1e60
_MANY_POINTS = 64  # among fewer, errors do not average out, and local minima abound


def one_of(option: str, value: Any, choices: Iterable[str]) -> str:
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {option} {value!r}: choose from {', '.join(choices)}")
    return str(value)


def whole_number(option: str, value: Any, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number, at least {least}; got {value!r}")
    return int(value)


def positive_number(option: str, value: Any, *, zero_allowed: bool = False) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero_allowed):
        kind = "a finite number, at least 0" if zero_allowed else "a finite number above 0"
        raise InputError(f"{option} must be {kind}; got {value!r}")
    return number


def random_generator(seed: Seed) -> np.random.Generator:
    if seed is not None and not isinstance(seed, np.random.Generator):
        seed = whole_number("seed", seed, least=0)
    return np.random.default_rng(seed)


def by_row_label(points: Any) -> Any:
    """A pandas frame or series as a mapping of its index to its rows; anything else as it is."""
    if hasattr(points, "iloc"):
        return dict(zip(points.index, points.to_numpy(), strict=True))
    return points


def checked_dim(dim: object) -> int:
    dim = whole_number("the dimension K", dim)
    if dim > MAX_DIM:
        raise InputError(f"the dimension K is {dim:,}, past the limit of {MAX_DIM:,}")
    return dim


def check_size(n: int, m: int, dim: int) -> None:
    for size, limit, what in (
        (n, MAX_VERTICES, "vertices"),
        (m, MAX_EDGES, "edges"),
        (max(n, m) * dim, MAX_EDGE_COORDINATES, "coordinates (K times the edges or vertices)"),
    ):
        if size > limit:
            raise InputError(f"the instance has {size:,} {what}, past the limit of {limit:,}")


def is_table(n: int, m: int) -> bool:
    """Whether most pairs have a distance."""
    return 4 * m > n * n


def is_dense(n: int, m: int) -> bool:
    """Whether most of many pairs have a distance."""
    return n >= _MANY_POINTS and is_table(n, m)


def as_numbers(what: str, values: ArrayLike, shape: tuple[int, ...] | None) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}") from None
    if shape is not None and array.shape != shape:
        raise InputError(f"{what} must have shape {shape}, not {array.shape}")
    return array


def checked_labels(labels: Iterable[Hashable]) -> tuple[Hashable, ...]:
    if isinstance(labels, range):
        check_size(len(labels), 0, 1)
        return tuple(labels)
    labels = tuple(labels.tolist() if isinstance(labels, np.ndarray) else labels)
    try:
        distinct = len(set(labels))
    except TypeError as error:
        raise InputError(f"labels must be hashable: {error}") from None
    if distinct != len(labels):
        raise InputError(f"the label {Counter(labels).most_common(1)[0][0]!r} appears twice")
    return labels


def checked_graph(
    edges: ArrayLike, labels: Iterable[Hashable] | None, dim: int
) -> tuple[Ints, tuple[Hashable, ...]]:
    wrong_form = "edges must be an (m, 2) array of vertex numbers; Instance.from_edges takes labels"
    try:
        ends = np.asarray(edges)
    except ValueError:
        raise InputError(wrong_form) from None
    if not ends.size:
        ends = np.empty((0, 2), dtype=np.intp)
    if ends.ndim != 2 or ends.shape[1] != 2 or ends.dtype.kind not in "iu":
        raise InputError(wrong_form)
    check_size(0, len(ends), dim)
    highest = int(ends.max()) if ends.size else -1
    labels = checked_labels(range(highest + 1) if labels is None else labels)
    check_size(len(labels), len(ends), dim)
    if ends.size and (ends.min() < 0 or highest >= len(labels)):
        row = int(((ends < 0) | (ends >= len(labels))).any(axis=1).argmax())
        raise EdgeError(row, f"vertex numbers must be from 0 to {len(labels) - 1}")
    if not labels:
        raise InputError("the instance is empty: it has no vertices")
    return np.array(ends, dtype=np.intp, order="C"), labels


def checked_bounds(
    distances: ArrayLike | None, lower: ArrayLike | None, upper: ArrayLike | None, m: int
) -> tuple[Floats, Floats]:
    if (distances is None) == (lower is None and upper is None):
        raise InputError("give either distances, or lower and upper bounds")
    if distances is not None:
        exact = as_numbers("distances", distances, (m,))
        return exact, exact
    low = np.zeros(m) if lower is None else as_numbers("lower", lower, (m,))
    high = np.full(m, np.inf) if upper is None else as_numbers("upper", upper, (m,))
    low[np.isnan(low)] = 0.0
    high[np.isnan(high)] = np.inf
    return low, high


def checked_weights(weights: ArrayLike | None, sigmas: ArrayLike | None, m: int) -> Floats | None:
    if sigmas is None:
        return None if weights is None else as_numbers("weights", weights, (m,))
    if weights is not None:
        raise InputError("give weights or sigmas, not both")
    deviations = as_numbers("sigmas", sigmas, (m,))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sign(deviations) / deviations**2
