"""Turning what a caller passes into arrays of the right shape, or into a clear error."""

from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from dgcycle._util._limits import check_size
from dgcycle._util._support import Floats, Ints
from dgcycle.errors import EdgeError, InputError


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
