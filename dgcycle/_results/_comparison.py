"""How far a result is from known points, after only the motions that its model allows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dgcycle._model._datum import moved_onto
from dgcycle._results._solution import Solution
from dgcycle._util._arguments import as_numbers
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Mask
from dgcycle.errors import InputError
from dgcycle.graph._arrays import component_of, groups

_S = TypeVar("_S", bound=Solution)

_ROUNDS = 3  # of fitting models to their mean, which hardly moves after the second


class Comparison(NamedTuple, Generic[_S]):
    """An RMSD, the words that say to what, and the points as they were moved for measuring."""

    rmsd: float
    words: str
    x: Floats
    rotation: Floats
    unmoved: _S

    def __str__(self) -> str:
        return f"{self.unmoved._units.length(self.rmsd)} {self.words}"

    @property
    def result(self) -> _S:
        result, observed = self.unmoved, self.unmoved._observed
        if result.norm != "l2" and result.instance.dim > 1:  # a rotation changes those lengths
            return result
        if result.instance._lacks_functions and observed and not observed.unknowns:
            observed = observed._replace(x=self.x)  # no unknown has to follow the move
        y = None if result.y is None else result.y @ self.rotation
        return replace(result, x=self.x, y=y, _observed=observed)


def own_comparison(result: _S) -> Comparison[_S] | None:
    """The RMSD to the coordinates that came with the data, if any did."""
    reference = result.instance.reference
    if reference is None or not np.isfinite(reference).all(axis=1).any():
        return None
    return compare(result, reference, "the data's own coordinates")


def compare(result: _S, reference: Any, name: str, *, reflection: bool = True) -> Comparison[_S]:
    targets = as_numbers(name or "the reference", result._rows(reference), result.x.shape)
    if not (known := np.isfinite(targets).all(axis=1)).any():
        raise InputError(f"{name} has no known point to compare with")
    symmetry = result._symmetry._replace(mirror=result._symmetry.mirror and reflection)
    x, rotation, how = moved_onto(result.instance, symmetry, result.x, targets)
    rmsd = float(np.sqrt(((x - targets)[known] ** 2).sum(axis=1).mean()))
    return Comparison(rmsd, f"to {name}, {how}", x, rotation, result)


def in_frame_of(result: _S, targets: Floats, *, turn: bool = True) -> _S:
    """As near some points, which may be NaN, as it can be moved.

    Distances alone fix neither the hand of a component nor its place among the others.
    """
    instance, known = result.instance, np.isfinite(targets.sum(axis=1))
    if not known.any():
        return result
    if len(instance.anchor_indices) or instance._other_terms:
        return compare(result, targets, "").result if turn else result
    x, y = result.x.copy(), None if result.y is None else result.y.copy()
    component = component_of(instance.n, instance.edges)
    for members in groups(component):
        if len(guides := members[known[members]]):
            rotation, shift = rigid_motion(x[guides], targets[guides])
            if not turn:
                rotation, shift = np.eye(instance.dim), (targets - x)[guides].mean(axis=0)
            x[members] = x[members] @ rotation + shift
            if y is not None:
                y[component[instance.edges[:, 0]] == component[members[0]]] @= rotation
    return replace(result, x=x, y=y)


def superposed(models: Sequence[_S], guides: Mask) -> tuple[_S, ...]:
    """Fit some points of each model to their mean, by the motions that the instance allows."""
    mean = models[0].x
    for _ in range(_ROUNDS if len(models) > 1 else 0):
        targets = np.where(guides[:, None], mean, np.nan)
        models = [compare(model, targets, "the mean").result for model in models]
        mean = np.mean([model.x for model in models], axis=0)
    return tuple(models)
