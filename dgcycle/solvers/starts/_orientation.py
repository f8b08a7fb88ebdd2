"""Turning a layout, which knows only lengths, to suit all else that the model knows."""

from collections.abc import Iterator

import numpy as np

from dgcycle._model._datum import open_axes
from dgcycle._model._model import Model
from dgcycle._terms._losses import Loss
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Mask

_TURNS, _TURN_STEPS = 8, 30
_GUIDES = 300  # vertices that steer a turn
_MET = 1e-9  # a coordinate this near its known value has it


def turned_into_place(
    model: Model, x: Floats, given: Floats, parameters: Floats, rng: np.random.Generator
) -> Floats:
    """Of some rigid motions and mirror images, the one with the least cost in the whole model."""
    judges = model.instance._handed or bool(model.instance.observations)
    if not judges and (not model.instance._placement or _misfit(model, x, given) <= _MET):
        return model.inside(x)
    moved = [model.inside(each) for each in placements(model, x, given, rng, mirror=True)]
    if len(moved) == 1:
        return moved[0]
    problem = model.problem(Loss())
    return min(moved, key=lambda at: problem.at(at, model.with_user_unknowns(at, parameters)).value)


def turned_unmirrored(model: Model, x: Floats, given: Floats, rng: np.random.Generator) -> Floats:
    """The rigid motion that best meets the known coordinates and the box."""
    if _misfit(model, x, given) <= _MET:
        return x
    moved = placements(model, x, given, rng, mirror=False)
    return min(moved, key=lambda at: _misfit(model, at, given))


def placements(
    model: Model, x: Floats, given: Floats, rng: np.random.Generator, *, mirror: bool
) -> Iterator[Floats]:
    """Random turns about any anchors, each followed by steps towards what is known."""
    flat = ~model.plan_axes
    axes = model.plan_axes | (np.abs(x - given)[:, flat].max(initial=0.0) > _MET)
    anchors = given[~np.isnan(given.sum(axis=1))][:, axes]
    open_ = open_axes(anchors, int(axes.sum()))
    pivot = anchors[0] if len(anchors) else x[:, axes].mean(axis=0)
    for turn in range({0: 1, 1: 1 + mirror}.get(len(open_), _TURNS)):
        moved = x.copy()
        if turn:
            rotation = np.eye(len(open_))
            if turn > 1:  # QR's own signs would favour one half of all turns
                rotation, upper = np.linalg.qr(rng.normal(size=rotation.shape))
                rotation *= np.sign(upper.diagonal())
            rotation[:, 0] *= np.linalg.det(rotation) * (-1) ** (turn * mirror)
            moved[:, axes] += (x[:, axes] - pivot) @ open_.T @ (rotation @ open_ - open_)
        if len(open_) > bool(len(anchors)) and _misfit(model, moved, given) > _MET:
            moved[:, axes] = _drawn_in(model, moved, given, axes, rng)
        yield moved


def _drawn_in(
    model: Model, x: Floats, given: Floats, axes: Mask, rng: np.random.Generator
) -> Floats:
    """Iterate closest points: move rigidly towards the nearest points that meet what is known."""
    stated = ~np.isnan(given[:, axes])
    bound = stated.any(axis=1) | (model.limits is not None)
    guides = np.argsort(-(stated.sum(axis=1) + bound + rng.random(len(x))))[
        : min(_GUIDES, bound.sum())
    ]
    points, stated, known = x[guides][:, axes], stated[guides], given[guides][:, axes]
    limits = (-np.inf, np.inf) if model.limits is None else model.limits[:, guides][..., axes]
    rotation, shift = rigid_motion(points, points, reflection=False)
    for _ in range(_TURN_STEPS):
        nearest = np.where(stated, known, (points @ rotation + shift).clip(*limits))
        rotation, shift = rigid_motion(points, nearest, reflection=False)
    return x[:, axes] @ rotation + shift


def _misfit(model: Model, x: Floats, given: Floats) -> float:
    """Anchors are left out, since a layout has been fitted to those."""
    gaps = (x - model.inside(x))[np.isnan(given.sum(axis=1))]
    return float(np.abs(gaps).sum())
