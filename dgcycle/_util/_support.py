"""Array types, option checks and optional imports that every layer shares."""

import math
from collections.abc import Iterable
from importlib import import_module
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dgcycle.errors import InputError, MissingDependencyError

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | None


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make an array that we own read-only."""
    array.flags.writeable = False
    return array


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


def require(module: str, *, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingDependencyError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with dgcycle's "
            f"'{extra}' extra: run  pip install \".[{extra}]\"  in a clone of dgcycle"
        ) from error
