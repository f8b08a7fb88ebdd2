"""The motions that a model leaves free, and moving points by no others."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dgcycle._terms._observed import Observed, matched_unknowns
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats
from dgcycle.graph._arrays import mask_of
from dgcycle.instance import Instance

# Anchors lie in a line or a plane if they leave it by no more than this many roundings.
_ROUNDINGS = 16
_SHIFT, _TURN, _GROWTH = 0.37, 0.7, 1.3  # trial motions, of no special size
_UNCHANGED = 1e-6  # in typical lengths


class Symmetry(NamedTuple):
    """What can be done to all the points without changing a residual, if the unknowns follow."""

    shifts: tuple[bool, ...]  # along each axis
    turns: tuple[bool, ...]  # within the span of these axes
    mirror: bool  # of those axes
    scales: bool = False

    @classmethod
    def of_distances(cls, instance: Instance) -> Symmetry:
        return cls((True,) * instance.dim, (True,) * instance.dim, not instance._handed)


def symmetry_of(
    instance: Instance, terms: Sequence[Observed], x: Floats, parameters: Floats
) -> Symmetry:
    """Observations do not say what they are blind to, so each motion is tried on them."""
    if not terms:
        return Symmetry.of_distances(instance)
    dim = instance.dim
    before, arms = [term.measure(x, parameters).residuals for term in terms], x - x.mean(axis=0)

    def keeps(change: Floats) -> bool:
        following = matched_unknowns(terms, x + change, parameters, before)
        after = [term.measure(x + change, following).residuals for term in terms]
        return bool(np.abs(np.concatenate(after) - np.concatenate(before)).max() < _UNCHANGED)

    def turn(first: int, second: int) -> Floats:
        change = np.zeros(x.shape)
        moves = (arms[:, first] + 1j * arms[:, second]) * (np.exp(1j * _TURN) - 1)
        change[:, first], change[:, second] = moves.real, moves.imag
        return change

    axes = np.eye(dim)
    planes = [pair for pair in combinations(range(dim), 2) if keeps(turn(*pair))]
    flips = [axis for axis in range(dim) if keeps(-2 * arms * axes[axis])]
    turning = {axis for pair in planes if planes[0][0] in pair for axis in pair} or set(flips[:1])
    return Symmetry(
        shifts=tuple(keeps(_SHIFT * axis) for axis in axes),
        turns=tuple(axis in turning for axis in range(dim)),
        mirror=bool(turning & set(flips)) and not instance._handed,
        scales=not (instance.m or instance.restraints) and keeps((_GROWTH - 1) * arms),
    )


def moved_onto(
    instance: Instance, symmetry: Symmetry, x: Floats, targets: Floats
) -> tuple[Floats, Floats, str]:
    """The points as near the targets as all that is known allows, the rotation, and in words."""
    placement = instance._placement
    if placement.chart or placement.soft.any():
        return x, np.eye(instance.dim), "in the anchors' frame"
    found = _moved(instance, symmetry, x, targets)
    if not placement:
        return found
    inside = found[0].copy()
    free = ~mask_of(instance.n, instance.anchor_indices)
    inside[free] = inside[free].clip(*instance._limits[:, free])
    if np.abs(inside - found[0]).max() <= _ROUNDINGS * np.spacing(np.abs(inside).max()):
        return inside, *found[1:]
    open_ = ~placement.held_axes(instance.dim)
    level = Symmetry(tuple(open_ & symmetry.shifts), tuple(open_ & symmetry.turns), symmetry.mirror)
    return _moved(instance, level, x, targets)


def _moved(
    instance: Instance, symmetry: Symmetry, x: Floats, targets: Floats
) -> tuple[Floats, Floats, str]:
    free, holding = ~mask_of(instance.n, instance.anchor_indices), holding_anchors(instance)
    guides = free & np.isfinite(targets).all(axis=1)
    shifts, turns = np.array(symmetry.shifts) & (not len(holding)), np.array(symmetry.turns)
    if not len(holding):
        turns &= shifts
    axes = open_axes(holding[:, turns], int(turns.sum())) @ np.eye(instance.dim)[turns]
    scales = (
        symmetry.scales and not np.ptp(holding, axis=0).any() if len(holding) else symmetry.scales
    )
    rotation, whole = np.eye(instance.dim), all(symmetry.shifts) and all(symmetry.turns)
    if not guides.any() or not (len(axes) or shifts.any() or scales):
        return x, rotation, "in the anchors' frame" if len(holding) or whole else "as it lies"
    how = "after alignment about the anchors" if len(holding) else "after alignment"
    how += " without reflection" * (not symmetry.mirror) + " that keeps what is known" * (not whole)
    pivot = holding[0] if len(holding) else x[guides].mean(axis=0)
    goal = np.where(shifts, targets[guides].mean(axis=0), pivot)
    points, goals = x[guides] - pivot, targets[guides] - goal
    if len(axes):
        # With their opposites the points are centred on the pivot, so the best motion keeps it.
        pair = (np.vstack([each, -each]) @ axes.T for each in (points, goals))
        turn = rigid_motion(*pair, reflection=symmetry.mirror)[0]
        rotation += axes.T @ (turn - np.eye(len(axes))) @ axes
    size = (
        abs(np.vdot(points @ rotation, goals)) / np.vdot(points, points)
        if scales and points.any()
        else 1.0
    )
    moving, x = shifts | turns | scales, x.copy()
    x[np.ix_(free, moving)] = ((size or 1.0) * (x[free] - pivot) @ rotation + goal)[:, moving]
    return x, rotation, how + " and scaling" * scales


def holding_anchors(instance: Instance) -> Floats:
    """The positions of the anchors, less those that nothing ties to another point."""
    tied = mask_of(instance.n, instance.edges) | bool(instance.restraints)
    for observations in instance.observations:
        tied[observations._vertices(instance._positions)] = True
    return instance.anchor_positions[tied[instance.anchor_indices]]


def open_axes(anchors: Floats, dim: int) -> Floats:
    """An orthonormal basis, as rows, of the directions in which the anchors have no extent."""
    if not anchors.size:
        return np.eye(dim)
    spans = anchors - anchors[0]
    _, extents, axes = np.linalg.svd(spans, full_matrices=len(spans) < dim)
    rounding = _ROUNDINGS * np.spacing(np.abs(anchors).max()) * np.sqrt(spans.size)
    return axes[np.count_nonzero(extents > rounding) :]


def origin_of(instance: Instance, near: Floats | None = None) -> Floats:
    """The middle of what is known along each axis, or else of some points `near` the answer.

    A box counts only if it does not hold the origin, so that one that binds nothing is not felt.
    """
    (known, box, _), positions = instance._placement, instance.anchor_positions
    if known is not None:
        positions = np.vstack([positions, known.positions])
    if near is not None and not len(positions):
        positions = near
    stated = ~np.isnan(positions)
    counts = stated.sum(axis=0)
    origin = np.where(stated, positions, 0.0).sum(axis=0) / np.maximum(counts, 1)
    if box is None:
        return origin
    closed = np.isfinite(box).all(axis=0) & ((box[0] >= 0) | (box[1] <= 0))
    inside = np.where(closed, np.where(closed, box, 0.0).mean(axis=0), origin.clip(*box))
    return np.where(counts > 0, origin, inside)
