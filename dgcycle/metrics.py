"""How well coordinates fit distances, and how close two sets of coordinates are."""

import numpy as np
from numpy.typing import ArrayLike

from dgcycle._util._arguments import as_numbers, one_of
from dgcycle._util._geometry import NORM_ORDERS, excess, rigid_motion
from dgcycle._util._support import Floats
from dgcycle.errors import InputError
from dgcycle.instance import Instance

__all__ = ["align", "lde", "mde", "residuals", "rmsd", "stress"]


def residuals(
    instance: Instance,
    x: ArrayLike,
    *,
    norm: str = "l2",
    offset: Floats | float = 0.0,
    scale: float = 1.0,
) -> Floats:
    """Each edge's length in `x`, times `scale`, plus `offset`, minus the nearest allowed value.

    `norm` is ``"l2"``, ``"l1"`` or ``"linf"``. There may be an offset for each edge.
    """
    points = as_numbers("the coordinates", x, (instance.n, instance.dim))
    lengths = instance._lengths(points, one_of("norm", norm, NORM_ORDERS))
    if scale != 1:
        lengths *= scale
    lengths += offset
    return excess(lengths, instance.lower, instance.upper)


def mde(instance: Instance, x: ArrayLike, *, norm: str = "l2") -> float:
    """The mean distance error over the edges."""
    return float(np.abs(residuals(instance, x, norm=norm)).sum() / max(instance.m, 1))


def lde(instance: Instance, x: ArrayLike, *, norm: str = "l2") -> float:
    """The largest distance error over the edges.

    Examples
    --------
    >>> lde(Instance.from_edges([("a", "b", 4.0)], dim=2), [[0, 0], [3, 4]])
    1.0
    """
    return float(np.abs(residuals(instance, x, norm=norm)).max(initial=0.0))


def stress(instance: Instance, x: ArrayLike) -> float:
    """The weighted sum of squared distance errors, which the default strategy minimises."""
    return float(instance.weights @ residuals(instance, x) ** 2)


def align(x: ArrayLike, reference: ArrayLike, *, reflection: bool = True) -> Floats:
    """Move `x` rigidly to where it is closest to `reference`.

    A row of `reference` that holds NaN is unknown, and takes no part in the fit.
    """
    points = as_numbers("the coordinates", x, None)
    if points.ndim != 2 or not np.isfinite(points).all():
        raise InputError("the coordinates must be an (n, K) array of finite numbers")
    targets = as_numbers("the reference", reference, points.shape)
    known = np.isfinite(targets).all(axis=1)
    if not known.any():
        raise InputError("the reference has no known point to align to")
    rotation, shift = rigid_motion(points[known], targets[known], reflection=reflection)
    return points @ rotation + shift


def rmsd(x: ArrayLike, reference: ArrayLike, *, reflection: bool = True) -> float:
    """The root mean square distance from `x` to `reference`, after :func:`align`.

    Examples
    --------
    >>> round(rmsd([[0, 0], [2, 0], [0, 1]], [[5, 5], [5, 7], [6, 5]]), 9)
    0.0
    """
    gaps = align(x, reference, reflection=reflection) - np.asarray(reference, dtype=float)
    squares = (gaps**2).sum(axis=1)
    return float(np.sqrt(squares[np.isfinite(squares)].mean()))
