"""How far a result is from known points, after only the motions that its anchors allow."""

from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dgcycle._results._solution import Solution
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Mask
from dgcycle.errors import InputError
from dgcycle.instance import Instance

_S = TypeVar("_S", bound=Solution)

# Anchors lie in a line or a plane if they leave it by no more than this many roundings.
_ROUNDINGS = 16


class Comparison(NamedTuple, Generic[_S]):
    """An RMSD, the words that say to what, and the result moved as it was for measuring."""

    rmsd: float
    words: str
    result: _S


def own_comparison(result: _S) -> Comparison[_S] | None:
    """The RMSD to the coordinates that came with the data, if any did."""
    reference = result.instance.reference
    if reference is None or not np.isfinite(reference).all(axis=1).any():
        return None
    return compare(result, reference, "the data's own coordinates")


def compare(result: _S, reference: Any, name: str, *, reflection: bool = True) -> Comparison[_S]:
    instance, targets = result.instance, np.asarray(result._rows(reference), dtype=float)
    if not (known := np.isfinite(targets).all(axis=1)).any():
        raise InputError(f"{name} has no known point to compare with")
    x, rotation, how = moved_onto(instance, result.x, targets, reflection=reflection)
    rmsd = float(np.sqrt(((x - targets)[known] ** 2).sum(axis=1).mean()))
    if result.norm == "l2" or instance.dim == 1:  # a rotation changes lengths in the other norms
        result = replace(result, x=x, y=None if result.y is None else result.y @ rotation)
    return Comparison(rmsd, f"to {name}, {how}", result)


def moved_onto(
    instance: Instance, x: Floats, targets: Floats, *, reflection: bool = True
) -> tuple[Floats, Floats, str]:
    """The points as near the targets as all that is known allows, the rotation, and in words."""
    placement, reflection = instance._placement, reflection and not instance._handed
    if placement.chart or placement.soft.any():
        return x, np.eye(instance.dim), "in the anchors' frame"
    found = _moved(instance, x, targets, np.zeros(instance.dim, dtype=bool), reflection)
    if not placement:
        return found
    free = ~np.isin(np.arange(instance.n), instance.anchor_indices)
    inside = found[0].copy()
    inside[free] = inside[free].clip(*placement.limits(instance.n, instance.dim)[:, free])
    if np.abs(inside - found[0]).max() <= _ROUNDINGS * np.spacing(np.abs(inside).max()):
        return inside, *found[1:]
    return _moved(instance, x, targets, placement.held_axes(instance.dim), reflection)


def _moved(
    instance: Instance, x: Floats, targets: Floats, held: Mask, reflection: bool
) -> tuple[Floats, Floats, str]:
    """No point moves along the `held` axes."""
    free = ~np.isin(np.arange(instance.n), instance.anchor_indices)
    guides, holding = free & np.isfinite(targets).all(axis=1), holding_anchors(instance)[:, ~held]
    x, rotation = x.copy(), np.eye(instance.dim)
    if held.all() or not guides.any() or not len(axes := _open_axes(holding, int((~held).sum()))):
        return (
            x,
            rotation,
            "in the anchors' frame" if len(holding) or not held.any() else "as it lies",
        )
    how = "after alignment about the anchors" if len(holding) else "after alignment"
    how += "" if reflection else " without reflection"
    how += " that keeps what is known" * bool(held.any())
    points, goals = x[guides][:, ~held], targets[guides][:, ~held]
    if len(holding):
        pivot = holding[0]
        points, goals = ((each - pivot) @ axes.T for each in (points, goals))
        # With their opposites the points are centred on the pivot, so the best motion keeps it.
        turn, _ = rigid_motion(
            np.vstack([points, -points]), np.vstack([goals, -goals]), reflection=reflection
        )
        turn = np.eye(len(pivot)) + axes.T @ (turn - np.eye(len(axes))) @ axes
        shift = pivot
    else:
        pivot = np.zeros(points.shape[1])
        turn, shift = rigid_motion(points, goals, reflection=reflection)
    x[np.ix_(free, ~held)] = (x[np.ix_(free, ~held)] - pivot) @ turn + shift
    rotation[np.ix_(~held, ~held)] = turn
    return x, rotation, how


def holding_anchors(instance: Instance) -> Floats:
    """The positions of the anchors, less those that nothing ties to another point."""
    tied = np.isin(instance.anchor_indices, instance.edges) | bool(instance.restraints)
    return instance.anchor_positions[tied]


def _open_axes(anchors: Floats, dim: int) -> Floats:
    """An orthonormal basis, as rows, of the directions in which the anchors have no extent."""
    if not len(anchors):
        return np.eye(dim)
    spans = anchors - anchors[0]
    _, extents, axes = np.linalg.svd(spans, full_matrices=len(spans) < dim)
    rounding = _ROUNDINGS * np.spacing(np.abs(anchors).max()) * np.sqrt(spans.size)
    return axes[np.count_nonzero(extents > rounding) :]
