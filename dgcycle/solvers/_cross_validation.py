"""How stiff each path should be: so that it best predicts links that it was not fitted to.

A link's errors last, so its neighbouring readings would vouch for any wiggle that follows them.
Whole links are therefore left out. All is linearised at one fit.
"""

from functools import reduce
from typing import Any

import numpy as np

from dgcycle._model._paths import Paths
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._problem import Point
from dgcycle._optimize._reduced import Reduced
from dgcycle._terms._losses import Loss
from dgcycle._terms._noise import FINEST_ROUNDING, noise_level
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import distinct, mask_of

_FOLDS = 8
# In knot spacings. A path cannot bend more sharply than the least, and past the most its normal
# matrix loses the readings to rounding.
_LEAST_WIDTH, _MOST_WIDTH, _MOST_STATED_WIDTH = 0.1, 400.0, 1000.0
_STEP, _FINE_STEPS = 2.0, 16  # between the widths that are tried, and those interpolated
_WORSE_IN_A_ROW = 2  # widths, after which no further one is tried in that direction
# Errors that all links share look like motion, so the stiffer path is taken within so many standard
# errors, and as large a share of the score as of the errors lasts, up to such a limit.
_NEAR_TIE, _WIDEST_TIE = 1.5, 0.3
# Those are wide where a tag moves only now and then. So a stretch that some path predicts within so
# many times the usual score may lose only so much of that.
_PREDICTABLE, _MOST_LOST = 1.5, 0.6
_LENIENCY = 3.0  # times the noise: a path that misses a good reading pays in full for long
_BY_CHANCE = 0.1  # a correlation that a fit leaves even in white noise
_STRETCHES = 20  # of each track, whose scores are taken to be independent
_IN_MOST_ROWS = 0.6  # such a link is a reference, without which there is no difference
_DAMPING, _PROBED_ROWS = 1e-9, 50_000


def width_limits(paths: Paths, *, stated: bool = False) -> tuple[Floats, Floats]:
    least, most = _LEAST_WIDTH * paths.spacings, _MOST_WIDTH * paths.spacings
    if stated:
        return least / _STEP**4, _MOST_STATED_WIDTH * paths.spacings
    return least, np.minimum(most, [knots[-1] - knots[0] for knots in paths.knots])


def best_widths(
    paths: Paths, problem: Reduced, point: Point, widths: Floats, budget: Budget
) -> Floats:
    """`point` is a fit with these `widths`. All tags are tried together, and judged apart."""
    held_out, (least, most) = _HeldOut(paths, problem, point, budget), width_limits(paths)
    errors: dict[float, Floats] = {0: held_out.errors(1.0)}
    steps, table = held_out.scores(errors)
    for direction, limit in (1, most), (-1, least):
        step = 0
        while not budget.expired:
            best = steps[table.sum(axis=2).argmin(axis=0)]
            has_room = (limit - widths * _STEP**step) * direction > 0
            if not (has_room & ((step - best) * direction < _WORSE_IN_A_ROW)).any():
                break
            step += direction
            errors[step] = held_out.errors(_STEP ** (4.0 * step))
            steps, table = held_out.scores(errors)
    # The score rises steeply on the stiff side, and a curve through whole steps would dip there.
    best = steps[table.sum(axis=2).argmin(axis=0)]
    for half in () if budget.expired else np.unique([best - 0.5, best + 0.5]).tolist():
        errors[half] = held_out.errors(_STEP ** (4 * half))
    steps, table = held_out.scores(errors)
    limits = np.log([least / widths, most / widths]).T / np.log(_STEP)
    ties = (_lasting_shares(paths, point) - _BY_CHANCE).clip(0, _WIDEST_TIE)
    chosen = [
        _stiffest_of_the_best(steps, table[:, tag], limits[tag], tie)
        for tag, tie in enumerate(ties)
    ]
    return widths * _STEP ** np.array(chosen)


def _lasting_shares(paths: Paths, point: Point) -> Floats:
    """For each tag, the correlation of a link's residuals from one to the next, by their signs."""
    links, tag = paths.links, paths.tracks.tag_of[paths.links.vertex]
    residuals = np.concatenate([rows.measurement.residuals for rows in point.terms[:-1]])
    order = np.lexsort((links.link, tag))
    signs, follows = (
        np.sign(links.share * residuals[links.row])[order],
        np.diff(links.link[order]) == 0,
    )
    agreement = np.bincount(tag[1:], signs[1:] * signs[:-1] * follows, tag[-1] + 1) / np.bincount(
        tag
    )
    return np.sin(np.pi / 2 * agreement)


def _stiffest_of_the_best(steps: Floats, scores: Floats, limits: Floats, tie: float) -> float:
    """`scores` has a row for each step, and a column for each stretch of the track."""
    from scipy.interpolate import make_interp_spline

    usable = np.isfinite(scores.sum(axis=1))
    if usable.sum() < 2:
        return 0.0
    steps, scores = steps[usable], scores[usable]
    fine = np.linspace(steps[0], steps[-1], _FINE_STEPS * len(steps)).clip(*limits)
    scores = make_interp_spline(steps, scores, k=1)(fine)
    gaps = scores[(best := int(scores.sum(axis=1).argmin())) :] - scores[best]
    doubts = _NEAR_TIE * gaps.std(axis=1) * np.sqrt(gaps.shape[1])
    is_tie = gaps.sum(axis=1) <= np.minimum(doubts, tie * scores[best].sum())
    usual = np.median(scores[best])
    is_tie &= (gaps[:, scores.min(axis=0) <= _PREDICTABLE * usual] <= _MOST_LOST * usual).all(
        axis=1
    )
    return float(fine[best + np.logical_and.accumulate(is_tie).sum() - 1])


class _HeldOut:
    """The readings of each fold, as the fit to all the others predicts them."""

    def __init__(self, paths: Paths, problem: Reduced, point: Point, budget: Budget) -> None:
        # An offset of a link that is left out could be anything, so all but the paths are held.
        problem = problem.holding(paths.tag_of < 0)
        point, links = problem.evaluate(point.unknowns.copy()), paths.links
        jacobian, self._residuals, weights = problem.linearised(point)
        self._prior, self._diagonal = problem.prior_band, problem.diagonal(point, _DAMPING)
        bends = point.terms[-1].measurement.residuals * problem.prior.row_weights
        self._bending = problem.prior_rows().T @ bends
        whole, gradient = problem.band(jacobian, weights), jacobian.T @ (weights * self._residuals)
        self._folds: list[tuple[Ints, Any, Any, Floats]] = []
        fold_of = _folds(paths, int(problem.free.any(axis=0).sum()))
        for fold in np.unique(fold_of[fold_of >= 0]):
            rows = np.flatnonzero(mask_of(len(weights), links.row[fold_of == fold]))
            own, pulls = jacobian[rows], (weights * self._residuals)[rows]
            rest = whole.plus(problem.band(own, weights[rows]), -1.0)
            self._folds.append((rows, own, rest, gradient - own.T @ pulls))
        self._roots = np.sqrt(np.concatenate([term.row_weights for term in problem.terms[:-1]]))
        self._links, self._budget, self._size = links, budget, problem.size
        self._tag_of = paths.tracks.tag_of[links.vertex]
        counts = np.bincount(self._tag_of)
        ranks = np.arange(len(links.row)) - (counts.cumsum() - counts)[self._tag_of]
        self._cell = self._tag_of * _STRETCHES + ranks * _STRETCHES // counts[self._tag_of]
        self._rows = np.concatenate([np.empty(0, np.intp), *(rows for rows, *_ in self._folds)])

    def errors(self, factor: float) -> Floats:
        """Their sizes, under a prior that is so many times as stiff."""
        errors = [np.empty(0)]
        self._budget.spend(len(self._folds) * self._size)
        for rows, jacobian, rest, gradient in self._folds:
            if (solve := rest.plus(self._prior, factor).factor(self._diagonal)) is None:
                return np.full(len(self._rows), np.inf)
            step = solve(gradient + factor * self._bending)
            errors.append((self._residuals[rows] - jacobian @ step) * self._roots[rows])
        return np.abs(np.concatenate(errors))

    def scores(self, errors: dict[float, Floats]) -> tuple[Floats, Floats]:
        """The steps in order, and their costs by tag and stretch.

        A reading that no path predicts is wild, and has next to no say.
        """
        noise = max(noise_level(errors[0], None, 0), FINEST_ROUNDING)
        shares = Loss("cauchy", noise).costs(reduce(np.minimum, errors.values()), None)[1]
        say, table, cells = np.asarray(shares) ** 2, [], (self._tag_of[-1] + 1) * _STRETCHES
        for step in sorted(errors):
            costs = say * Loss("cauchy", _LENIENCY * noise).costs(errors[step], None)[0]
            costs = np.bincount(self._rows, costs, len(self._residuals))[self._links.row]
            table.append(np.bincount(self._cell, costs, cells).reshape(-1, _STRETCHES))
        return np.array(sorted(errors)), np.array(table)


def _folds(paths: Paths, dim: int) -> Ints:
    """For each of the `links`, or −1. While a tag has no link to spare, single readings go."""
    links, count = paths.links, paths.links.link.max() + 1
    tag, window = paths.tracks.tag_of[links.vertex], paths.windows[1][links.vertex]
    ends = np.bincount(links.row, np.abs(links.share))[links.row]  # 2 for a difference
    heard = np.bincount(distinct(window * count + links.link) // count)[window]
    own, link, readings = np.unique(
        tag * count + links.link, return_inverse=True, return_counts=True
    )
    ranks = np.arange(len(own)) - np.searchsorted(own, own // count * count)
    is_reference = (ends > 1) & (readings[link] > _IN_MOST_ROWS * np.bincount(tag, 1 / ends)[tag])
    by_link = np.where(is_reference, -1, ranks[link] % _FOLDS)
    by_row = np.random.default_rng(0).integers(_FOLDS, size=links.row.max() + 1)[links.row]
    return np.where(heard >= dim + ends, by_link, by_row)


def freedom_of(problem: Reduced, point: Point) -> float:
    """How many unknowns the fit amounts to: the trace of its hat matrix (Hutchinson)."""
    jacobian, _, weights = problem.linearised(point)
    normal = problem.band(jacobian, weights).plus(problem.prior_band)
    if (solve := normal.factor(problem.diagonal(point, _DAMPING))) is None:
        return float(min(jacobian.shape))
    probes = min(_PROBED_ROWS // len(weights) + 1, len(weights))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(weights), probes))
    signs = signs if probes < len(weights) else np.sqrt(probes) * np.eye(probes)
    pulls = jacobian.T @ (np.sqrt(weights)[:, None] * signs)
    return float(np.vdot(pulls, solve(pulls)) / probes)
