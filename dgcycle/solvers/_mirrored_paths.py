"""Stretches of paths on the other side of the anchors that they hear, where those lie flat.

The start takes each that fits better, and the error bars flag each that fits about as well.
"""

from dataclasses import dataclass
from functools import cached_property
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
from dgcycle.graph._arrays import distinct
from dgcycle.solvers._protocols import Attempt, FullStart, Problem, Start, StartPoint
from dgcycle.solvers._symptoms import Hints
from dgcycle.solvers.starts._auto import Draft

# Of the ranges. Anchors that leave their plane by more tell the sides apart in any likely noise.
_FLAT = 0.12
_LEAST_HEIGHT = 0.05  # of the ranges: in the plane itself, no reading pulls to either side
_VALLEY = 0.5  # of the lower of the heights on both sides; a path that dips so far may cross
_WILDER_IN_GAPS = 4.0  # times the variance of the turns that the readings show
_UNSEEN = 4.0  # variances of a reading: the wrong side may have absorbed a bias of each link
_PRECISION = 1e-4


class Planes(NamedTuple):
    """For each vertex, that of the points that its tag hears then."""

    flat: Mask
    centres: Floats
    normals: Floats  # alike from one vertex to the next, and on the whole downwards
    least: Floats  # height, for a start

    def heights(self, x: Floats) -> Floats:
        return np.einsum("nk,nk->n", x - self.centres, self.normals) * self.flat

    def on_sides(self, x: Floats, sides: Floats | int) -> Floats:
        heights = self.heights(x)
        moves = (sides * np.abs(heights).clip(self.least) - heights) * self.flat
        return x + moves[:, None] * self.normals


def planes_of(model: Model, x: Floats) -> Planes | None:
    """None if no anchors lie flat. A known height leaves a mirror in the plan."""
    paths = model.paths
    assert paths is not None
    links, axes = paths.links, model.free[paths.stills :].any(axis=0)
    tag, middles, count = paths.tracks.tag_of[links.vertex], paths.windows[1], links.link.max() + 1
    # Other tags may change sides too, so they count only for a tag that hears too little else.
    stays = links.other < paths.stills
    stills = np.bincount(
        distinct((tag * count + links.link)[stays]) // count, minlength=tag[-1] + 1
    )
    heard = stays | (stills < axes.sum())[tag]
    ends, pairs = links.other[heard], distinct((middles[links.vertex] * count + links.link)[heard])
    spans = np.bincount(pairs // count, minlength=model.n) >= axes.sum()
    if not (spans.any() and axes.any()):
        return None
    # A window that hears too few to span a plane takes that of the nearest in time.
    seconds = np.nan_to_num(paths.tracks.seconds)
    moments = seconds + 3 * (seconds.max() + 1) * paths.tracks.tag_of
    window = np.searchsorted((moments[spans][1:] + moments[spans][:-1]) / 2, moments[middles])
    owner, count = window[links.vertex[heard]], int(spans.sum())
    centres, normals = np.zeros((2, model.dim, count))
    centres[axes], normals[axes], thickness = flattest_planes(
        owner, x[ends][:, axes].T, np.ones(len(ends)), count
    )
    squares = np.bincount(owner, row_norms(x[ends] - x[links.vertex[heard]]) ** 2, count)
    if not (flat := thickness < _FLAT**2 * squares).any():
        return None
    turns = np.einsum("kn,kn->n", normals[:, flat][:, 1:], normals[:, flat][:, :-1]) < 0
    normals[:, flat] *= np.cumprod(np.append(1, 1 - 2 * turns))
    normals *= -1 if normals[axes][-1, flat].sum() > 0 else 1
    least = _LEAST_HEIGHT * np.sqrt(squares / np.bincount(owner, minlength=count).clip(1))
    return Planes(
        flat[window] & paths.tracks.moving, centres.T[window], normals.T[window], least[window]
    )


class Sides:
    """Fits with the paths on one side, on the other, and crossing wherever they come near.

    Two fits on the same side agree, so a path may change from one to the other there. The places
    where it may are the marks. Dynamic programming then finds the cheapest way through the fits.
    """

    def __init__(
        self, model: Model, problem: Reduced, point: Point, planes: Planes, budget: Budget
    ) -> None:
        assert model.paths is not None
        self._model, self._paths, self._planes = model, model.paths, planes
        held, self.fits = problem.holding(model.paths.tag_of < 0), [point]

        def fit_on(sides: Floats | int, x: Floats) -> None:
            start = held.at(model.inside(planes.on_sides(x, sides)), point.parameters)
            self.fits.append(descend(held, start, budget, precision=_PRECISION))

        for side in 1, -1:
            if (side * planes.heights(point.x) > 0)[planes.flat].all():
                self.fits.append(point)
            else:
                fit_on(side, point.x)
        heights = np.abs([planes.heights(fit.x) for fit in self.fits[1:]]).max(axis=0)
        self._marks, self._stretch, crosses = _marks(self._paths, planes, heights)
        for side in (1, -1) if crosses else ():
            fit_on(side * (1 - 2.0 * (self._stretch % 2)), self.fits[1].x)
        self._sides = np.sign([planes.heights(fit.x)[self._marks] for fit in self.fits]).T
        # A piece runs up to its mark. Each tag has one more, after its last.
        self._piece = np.searchsorted(self._marks, np.arange(model.n)) + self._paths.tracks.tag_of
        self._piece = self._piece.clip(0)

    def cheapest(self) -> Floats:
        """The points, each piece from the best fit for it."""
        readings, bending = (costs - costs[:, :1] for costs in self._costs())
        tie = _PRECISION * self.fits[0].value / self._model.rows * self._rows()
        costs = readings + bending + tie[:, None] * (np.arange(len(self.fits)) > 0)
        before, chosen = self._ways(costs)[0], np.zeros(len(costs), dtype=np.intp)
        may_follow = self._may_follow
        for piece in reversed(range(len(costs))):
            allowed = may_follow[piece][:, chosen[piece + 1]] if piece + 1 < len(costs) else True
            chosen[piece] = np.where(allowed, before[piece] + costs[piece], np.inf).argmin()
        return np.array([fit.x for fit in self.fits])[chosen[self._piece], np.arange(self._model.n)]

    def elsewhere(self, per_row: float, limit: float) -> tuple[Ints, Floats]:
        """The vertices that cost at most the `limit` more on the other side, and those places.

        Each reading is first forgiven `per_row`, and each piece as much bending again as it has.
        """
        readings, bending = self._costs()
        costs = _forgiven(readings, per_row * self._rows()) + _forgiven(bending, bending[:, 0])
        before, after = self._ways(costs)
        pieces = self._piece[self._marks]
        totals = (before + costs + after)[pieces]
        opposite = self._sides * self._sides[:, :1] < 0
        least = np.where(opposite, np.inf, totals).min(axis=1, keepdims=True)
        totals = np.where(opposite, totals - least, np.inf)
        vertices = np.flatnonzero(np.append(totals.min(axis=1) <= limit, False)[self._stretch])
        # The fit that is on one side throughout has the best places up to a stretch's ends.
        other = np.where(self._sides[:, 1] == self._sides[:, 0], 2, 1)[self._stretch[vertices]]
        return vertices, np.array([fit.x[vertices] for fit in self.fits[:3]])[
            other, np.arange(len(vertices))
        ]

    @cached_property
    def _may_follow(self) -> Mask:
        """After each piece: whether one fit may give way to another."""
        table = np.ones((self._piece.max() + 2, len(self.fits), len(self.fits)), dtype=bool)
        table[self._piece[self._marks]] = self._sides[:, :, None] == self._sides[:, None]
        return table

    def _ways(self, costs: Floats) -> tuple[Floats, Floats]:
        """For each piece and fit, the least cost of all the pieces before it, and after it."""
        before, after = np.zeros((2, *costs.shape))
        bars = np.where(self._may_follow, 0.0, np.inf)
        for piece in range(1, len(costs)):
            before[piece] = (before[piece - 1] + costs[piece - 1] + bars[piece - 1]).min(axis=1)
        for piece in reversed(range(len(costs) - 1)):
            after[piece] = (after[piece + 1] + costs[piece + 1] + bars[piece]).min(axis=1)
        return before, after

    def _rows(self) -> Floats:
        links, count = self._paths.links, self._piece.max() + 1
        return np.bincount(self._piece[links.vertex], np.abs(links.share), count).astype(float)

    def _costs(self) -> tuple[Floats, Floats]:
        """Of the readings and of the bending, by piece and fit."""
        links, count, found = self._paths.links, self._piece.max() + 1, []
        for fit in self.fits:
            costs = np.concatenate([rows.costs for rows in fit.terms[:-1]])[links.row]
            bends = fit.terms[-1].costs.reshape(-1, self._model.dim).sum(axis=1)
            shares = costs / np.bincount(links.row)[links.row]
            found.append(
                [
                    np.bincount(self._piece[links.vertex], shares, count),
                    np.bincount(self._piece[self._paths.vertex_of_knot], bends, count),
                ]
            )
        readings, bending = np.array(found).transpose(1, 2, 0)
        return readings, bending


def _forgiven(costs: Floats, allowances: Floats) -> Floats:
    """What each fit adds to the first, beyond the allowance of each piece."""
    added = costs - costs[:, :1]
    return (added - allowances[:, None]).clip(np.minimum(added, 0))


def _marks(paths: Paths, planes: Planes, heights: Floats) -> tuple[Ints, Ints, bool]:
    """One vertex of each stretch, each vertex's stretch or −1, and whether a path may cross.

    Stretches end where the anchors become flat or cease to be, in valleys, and in gaps.
    """
    from scipy.signal import find_peaks

    tracks, stills = paths.tracks, paths.stills
    begins = np.diff(2 * tracks.tag_of + planes.flat, prepend=-2) != 0
    valleys = np.zeros(len(heights), dtype=bool)
    for run in np.split(np.arange(len(heights)), np.flatnonzero(begins)):
        if len(run) > 2 and planes.flat[run[0]]:
            depths = -np.log(heights[run] + planes.least[run])
            valleys[run[find_peaks(depths, prominence=-np.log(_VALLEY))[0]]] = True
    valleys |= paths.after_a_gap & planes.flat & ~begins
    stretch = (begins | valleys).cumsum() - 1
    middles = (np.searchsorted(stretch, stretch) + np.searchsorted(stretch, stretch, "right")) // 2
    ranks = np.where(planes.flat, -heights, np.abs(np.arange(len(heights)) - middles))
    order = stills + np.lexsort((ranks[stills:], stretch[stills:]))
    return order[np.diff(stretch[order], prepend=-1) > 0], stretch, bool(valleys.any())


def on_the_better_sides(model: Model, problem: Reduced, point: Point, budget: Budget) -> Point:
    """The same point if no other is better."""
    if budget.expired or (planes := planes_of(model, point.x)) is None:
        return point
    sides = Sides(model, problem, point, planes, budget)
    # Tags that range to each other may have to change sides together, as in the whole fits.
    found = [problem.evaluate(fit.unknowns.copy()) for fit in sides.fits[1:]]
    if not np.array_equal(x := sides.cheapest(), point.x):
        found.append(
            descend(problem, problem.at(x, point.parameters), budget, precision=_PRECISION)
        )
    best = min(found, key=lambda each: each.value)
    return best if best.value < (1 - _PRECISION) * point.value else point


def mirror_images(
    model: Model, problem: Reduced, point: Point, per_row: float, limit: float, budget: Budget
) -> tuple[Ints, Floats]:
    """As `Sides.elsewhere`, where `per_row` is a reading's variance.

    The stiffness was chosen among readings, and would vouch for far too much in a gap.
    """
    if (planes := planes_of(model, point.x)) is None:
        return np.empty(0, dtype=np.intp), point.x[:0]
    assert model.paths is not None
    in_a_gap = model.paths.in_a_gap.repeat(model.dim)
    if in_a_gap.any():
        turns = point.terms[-1].costs[~in_a_gap].sum() / (per_row * max(model.unknowns, 1))
        slack = np.where(in_a_gap, _WILDER_IN_GAPS * max(turns, 1.0), 1.0)
        problem = problem.slackened(slack)
        point = descend(problem, problem.evaluate(point.unknowns), budget, precision=_PRECISION)
    return Sides(model, problem, point, planes, budget).elsewhere(_UNSEEN * per_row, limit)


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
        planes = planes_of(model, x) if attempt.index else None
        return Draft(
            model.outward(model.inside(planes.on_sides(x, (-1) ** attempt.index)))
            if planes
            else first.x,
            init="mirrored" if planes else first.init,
            work=first.work * (not attempt.index),
            parameters=first.parameters,
            hints=Hints(attempt.index),
            settled=True,
            exhaustive=getattr(self.then, "adaptive", False),
        )
