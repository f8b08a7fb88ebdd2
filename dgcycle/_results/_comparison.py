"""How far a result is from known points, after only the motions that its anchors allow."""

from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dgcycle._results._solution import Solution
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats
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
    anchors, reflection = instance.anchor_indices, reflection and not instance._handed
    free = ~np.isin(np.arange(instance.n), anchors)
    holding = holding_anchors(instance)
    x = result.x.copy()
    rotation: Floats = np.eye(instance.dim)
    how = "after alignment about the anchors" if len(holding) else "after alignment"
    how += "" if reflection else " without reflection"
    guides = (x[known & free], targets[known & free])
    if not len(guides[0]) or not len(axes := _open_axes(holding, instance.dim)):
        how = "in the anchors' frame"
    elif len(holding):
        pivot = holding[0]
        points, goals = ((each - pivot) @ axes.T for each in guides)
        # With their opposites the points are centred on the pivot, so the best motion keeps it.
        turn, _ = rigid_motion(
            np.vstack([points, -points]), np.vstack([goals, -goals]), reflection=reflection
        )
        rotation += axes.T @ (turn - np.eye(len(axes))) @ axes
        x[free] = (x[free] - pivot) @ rotation + pivot
    else:
        rotation, shift = rigid_motion(*guides, reflection=reflection)
        x[free] = x[free] @ rotation + shift
    rmsd = float(np.sqrt(((x - targets)[known] ** 2).sum(axis=1).mean()))
    if result.norm == "l2" or instance.dim == 1:  # a rotation changes lengths in the other norms
        result = replace(result, x=x, y=None if result.y is None else result.y @ rotation)
    return Comparison(rmsd, f"to {name}, {how}", result)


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
