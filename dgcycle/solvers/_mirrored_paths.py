"""Stretches of paths on the other side of the anchors that they hear, where those lie flat.

The start takes each that fits better, and the error bars flag each that fits about as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgcycle._model._model import Model
from dgcycle._model._paths import Paths
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._descent import descend
from dgcycle._optimize._problem import Point
from dgcycle._optimize._reduced import Reduced
from dgcycle._util._geometry import flattest_planes, row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import component_of
from dgcycle.solvers._protocols import Attempt, FullStart, Problem, Start, StartPoint
from dgcycle.solvers._symptoms import Hints
from dgcycle.solvers.starts._auto import Draft

# Of the ranges. Anchors that leave their plane by more tell the sides apart in any likely noise.
_FLAT = 0.12
_LEAST_HEIGHT = 0.05  # of the ranges: in the plane itself, no reading pulls to either side
_VISIBLE = 0.01  # in typical lengths: two fits that are nearer are the same
_VALLEY = 0.3  # of the widest leap nearby; where two fits come closer, a path may change sides
_PRECISION = 1e-4


class Stretches(NamedTuple):
    """Another fit, in the stretches where it differs from the first."""

    x: Floats
    of_vertex: Ints  # −1 where they agree
    costs: Floats  # that each adds
    rows: Ints  # that each holds


def on_the_better_sides(model: Model, problem: Reduced, point: Point, budget: Budget) -> Point:
    """The same point if no stretch is better."""
    for side in 1, -1:
        if (other := _on_one_side(model, problem, point, side, budget)) is None:
            continue
        better = np.append(other.costs < -_PRECISION * other.rows * point.value / model.rows, False)
        if better.any():
            x = np.where(better[other.of_vertex, None], other.x, point.x)
            joined = descend(problem, problem.at(x, point.parameters), budget, precision=_PRECISION)
            point = joined if joined.value < point.value else point
    return point


def other_sides(
    model: Model, problem: Reduced, point: Point, budget: Budget
) -> Iterator[Stretches]:
    """`point` must be a minimum, or any other fit would seem cheaper than it is."""
    return filter(None, (_on_one_side(model, problem, point, side, budget) for side in (1, -1)))


def _on_one_side(
    model: Model, problem: Reduced, point: Point, side: int, budget: Budget
) -> Stretches | None:
    paths = model.paths
    assert paths is not None
    if budget.expired or (x := mirrored_to(model, point.x, side)) is None:
        return None
    held = problem.holding(paths.tag_of < 0)
    other = descend(held, held.at(x, point.parameters), budget, precision=_PRECISION)
    if (of_vertex := _stretches(paths, row_norms(other.x - point.x))).max() < 0:
        return None
    inside, count = of_vertex >= 0, of_vertex.max() + 1
    added = _costs_by_vertex(paths, other) - _costs_by_vertex(paths, point)
    rows = np.bincount(of_vertex[inside], model.degree[inside], count).astype(np.intp)
    costs = np.bincount(of_vertex[inside], added[inside], count).astype(float)
    return Stretches(other.x, of_vertex, costs, rows)


def mirrored_to(model: Model, x: Floats, side: int) -> Floats | None:
    """All positions among flat anchors on one `side` of them, 1 for below. None if none moves."""
    paths = model.paths
    assert paths is not None
    axes = model.free[paths.stills :].any(axis=0)
    links, moving = paths.links, np.arange(paths.stills, model.n)
    _, window = np.unique(paths.windows[1], return_inverse=True)
    heard = links.other < paths.stills
    owner, ends, count = window[links.vertex[heard]], links.other[heard], window.max() + 1
    if not (heard.any() and axes.any()):
        return None
    centres, normals, thickness = flattest_planes(
        owner, x[ends][:, axes].T, np.ones(len(ends)), count
    )
    squares = np.bincount(owner, row_norms(x[ends] - x[links.vertex[heard]]) ** 2, count)
    flat = thickness < _FLAT**2 * squares
    if not flat.any():
        return None
    turns = np.einsum("kn,kn->n", normals[:, flat][:, 1:], normals[:, flat][:, :-1]) < 0
    signs = np.cumprod(np.append(1, 1 - 2 * turns))
    normals[:, flat] *= signs * side * (-1 if normals[-1, flat] @ signs > 0 else 1)
    moving = moving[flat[window[moving]]]
    own, at = window[moving], x[moving][:, axes]
    heights = np.einsum("nk,kn->n", at - centres[:, own].T, normals[:, own])
    if (heights > _VISIBLE).all():
        return None
    least = _LEAST_HEIGHT * np.sqrt(squares[own] / np.bincount(owner, minlength=count)[own])
    x = x.copy()
    x[np.ix_(moving, axes)] = at + (normals[:, own] * (np.abs(heights).clip(least) - heights)).T
    return model.inside(x)


def _stretches(paths: Paths, leaps: Floats) -> Ints:
    """Tags that range to each other change sides together."""
    tag_of = paths.tracks.tag_of
    apart = (leaps > _VISIBLE) & (tag_of >= 0)
    if not apart.any():
        return np.full(len(leaps), -1)

    def begins(inside: Mask) -> Mask:
        return inside & ~(np.roll(inside, 1) & (np.diff(tag_of, prepend=-2) == 0))

    run = begins(apart).cumsum()
    peaks = np.zeros(run[-1] + 1)
    np.maximum.at(peaks, run, leaps * apart)
    wide = leaps > _VALLEY * peaks[run]
    valley = begins(~wide & apart).cumsum() * (~wide & apart)
    depths = np.full(valley.max() + 1, np.inf)
    np.minimum.at(depths, valley, leaps)
    cuts = begins(apart) | ((valley > 0) & (leaps == depths[valley]))
    stretch = np.where(apart, cuts.cumsum() - 1, -1)
    pairs = stretch[np.column_stack([paths.links.vertex, paths.links.other])]
    joined = component_of(stretch.max() + 1, pairs[pairs.min(axis=1) >= 0])
    return np.append(joined, -1)[stretch]


def _costs_by_vertex(paths: Paths, point: Point) -> Floats:
    links, n = paths.links, len(point.x)
    costs = np.concatenate([rows.costs for rows in point.terms[:-1]])
    bending = point.terms[-1].costs.reshape(len(paths.vertex_of_piece), -1).sum(axis=1)
    shared = np.bincount(links.vertex, costs[links.row] / np.bincount(links.row)[links.row], n)
    return (shared + np.bincount(paths.vertex_of_piece, bending, n)).astype(float)


@dataclass(frozen=True)
class SmoothStart:
    """The fit from snapshots first. Then its mirror images, or the starts that were asked for."""

    first: FullStart
    then: Start

    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint | Floats:
        model, first = problem._model, self.first
        if attempt.index and not getattr(self.then, "adaptive", False):
            return self.then.propose(problem, attempt)
        x = model.inward(first.x)
        mirrored = mirrored_to(model, x, (-1) ** attempt.index) if attempt.index else None
        return Draft(
            first.x if mirrored is None else model.outward(mirrored),
            init=first.init if mirrored is None else "mirrored",
            work=first.work * (not attempt.index),
            parameters=first.parameters,
            hints=Hints(attempt.index),
            exhaustive=getattr(self.then, "adaptive", False),
        )
