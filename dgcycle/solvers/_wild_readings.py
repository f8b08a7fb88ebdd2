"""Finding one wild reading where there is too little to spare for a robust loss to do it.

Each small independent part of the network is fitted again without each of its readings in turn,
from several starts. Student's t then says whether leaving one out gains more than noise explains.
This is data snooping (Baarda), with global fits in place of a linear model.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from dgcycle._model._model import Model
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._descent import Fit
from dgcycle._optimize._levenberg_marquardt import refitted_copies
from dgcycle._optimize._problem import Point
from dgcycle._terms._losses import OUTLIER_DEVIATIONS, Loss
from dgcycle._terms._noise import noise_level, pooled_variance
from dgcycle._terms._term import Term
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import component_of, distinct, groups, ranges
from dgcycle.graph._frameworks import open_coordinates
from dgcycle.solvers._resection import Resection

MOST_ROWS = 60  # in a part; the work grows with their square
# With more to spare, in a network large enough to show its noise, the robust loss needs no help.
_MOST_SPARE, _SHOWS_ITS_NOISE = 6, 200
_BELOW_THE_NOISE = 10  # how far the trial fits go, so that their own errors count for nothing
_BATCH = 12_000  # rows of all the copies
_SHAKES, _SHAKE = 4, 0.7  # further starts for parts that are more than one point
# The chance of accusing a part that has no wild reading. A misfit as long as a good share of the
# edges is itself evidence, so the chance allowed grows with its square.
_LEAST_RISK, _MOST_RISK, _RISK_PER_GAIN = 1e-3, 0.25, 25
CLEAR_ODDS = 5  # by which the suspect must beat every other reading
# What outside knowledge of the noise counts for, in spare readings. Stated sigmas are often
# optimistic, and other parts of a network may be quieter than this one.
_WORTH_OF_SIGMAS, _LEAST_POOLED, _MOST_POOLED = 4, 5, 10
_ASSUMED_NOISE, _WORTH_OF_ASSUMED = 0.01, 30  # where one spare reading is all there is


class Verdict(NamedTuple):
    """Rows count through the model's blocks."""

    x: Floats
    parameters: Floats
    judged: Mask
    rejected: Mask
    disputed: list[Ints]  # in each set of rows one is wrong, and the data cannot tell which


class _Parts(NamedTuple):
    of_row: Ints  # −1 where there is nothing to fit
    of_vertex: Ints  # −1 for one that holds still
    spare: Ints  # each part's rows less its unknowns


class _Prior(NamedTuple):
    variance: Floats | float
    worth: Floats | float


@dataclass
class _Trials:
    """One row per reading of the small parts: the best fit of its part without it."""

    part: Ints
    spare: Ints
    cost_with: Floats
    cost_without: Floats

    def judged(self, prior: _Prior, least_noise: float) -> tuple[Mask, Mask]:
        """The wild readings, and those that might be wild in their place, themselves included."""
        alone = (self.spare == 1) & (np.asarray(prior.worth) == 0)
        worth = np.where(alone, _WORTH_OF_ASSUMED, prior.worth)
        freedom = worth + self.spare - 1
        known = worth * np.where(alone, _ASSUMED_NOISE**2, prior.variance)
        variance = (known + self.cost_without) / freedom + least_noise**2
        gain = (self.cost_with - self.cost_without).clip(0)
        t = np.sqrt(gain / variance)
        order = np.lexsort((variance, self.part))
        best = order[np.searchsorted(self.part[order], self.part)]
        risk = np.clip(_RISK_PER_GAIN * gain, _LEAST_RISK, _MOST_RISK)
        chance = 2 * stdtr(freedom, -t) * np.bincount(self.part)[self.part]
        guilty = ((t > OUTLIER_DEVIATIONS) & (chance < risk))[best]
        log_odds = freedom / 2 * np.log(variance / variance[best])
        return guilty & (best == np.arange(len(t))), guilty & (log_odds < np.log(CLEAR_ODDS))

    def pooled(self, wild: Mask) -> _Prior:
        """The noise that the parts show together, once their wild readings are out."""
        first = np.unique(self.part, return_index=True)[1]
        costs, spare = self.cost_with[first], self.spare[first]
        own = np.searchsorted(self.part[first], self.part[wild])
        costs[own], spare[own] = self.cost_without[wild], spare[own] - 1
        if (spare > 0).sum() < _LEAST_POOLED:
            return _Prior(0.0, 0)
        variance = pooled_variance(costs[spare > 0], spare[spare > 0])
        return _Prior(variance, min(int((spare > 0).sum()), _MOST_POOLED))


def by_block(model: Model, per_row: np.ndarray) -> Iterator[tuple[Term, np.ndarray]]:
    """Each block that a loss applies to, with its share of a column."""
    return ((block, per_row[rows]) for block, rows in model.rows_by_block() if block.robust)


def snooped(model: Model, fit: Fit, budget: Budget, least_noise: float) -> Verdict:
    """Judge the small parts."""
    x, parameters, parts = fit.point.x, fit.point.parameters, _parts(model)
    sizes = np.bincount(parts.of_row[parts.of_row >= 0], minlength=len(parts.spare))
    thin = (parts.spare <= _MOST_SPARE) | (model.rows < _SHOWS_ITS_NOISE)
    is_small = (sizes <= MOST_ROWS) & (parts.spare >= 1) & thin
    small = np.append(is_small, False)[parts.of_row]
    verdict = Verdict(x.copy(), parameters.copy(), small, np.zeros(model.rows, dtype=bool), [])
    if not small.any():
        return verdict
    if fit.loss.ratios:  # so that one variance serves all groups
        blocks = (block for block in model.blocks if block.robust)
        model = model.reweighted(
            [b.row_weights * (fit.loss.noise / fit.loss.of(b).noise) ** 2 for b in blocks]
        )
    rows = np.flatnonzero(small)
    rows = rows[parts.of_row[rows].argsort(kind="stable")]
    part = parts.of_row[rows]
    work = sizes[part].cumsum()[np.searchsorted(part, part)]
    goal, budget.goal, fits = budget.goal, least_noise / _BELOW_THE_NOISE, []
    for batch in groups(work // _BATCH):
        fits.append(_LeftOut(model, fit.point, rows[batch], parts, budget))
        if budget.expired:
            return verdict
    budget.goal = goal
    trials = _Trials(part, parts.spare[part], *np.hstack([each.costs() for each in fits]))
    prior = _Prior(model.noise_unit**-2, _WORTH_OF_SIGMAS) if model.has_sigmas else _Prior(0.0, 0)
    if (elsewhere := int(parts.spare[~is_small].clip(0).sum())) >= _LEAST_POOLED:
        pairs = zip(by_block(model, ~small), fit.point.terms, strict=False)
        rest = np.concatenate(
            [(own.measurement.residuals * b.row_weights**0.5)[some] for (b, some), own in pairs]
        )
        prior = _Prior(
            noise_level(rest, None, len(rest) - elsewhere) ** 2, min(elsewhere, _MOST_POOLED)
        )
    elif (pooled := trials.pooled(trials.judged(prior, least_noise)[0])).worth:
        prior = pooled
    wild, candidates = trials.judged(prior, least_noise)
    tied = np.bincount(part, candidates)[part] > 1
    wild &= ~tied | (trials.spare > 1)  # among equals, the compromise is the least wrong
    verdict.rejected[rows[wild]] = True
    for each in fits:
        each.write(verdict)
    disputed = candidates & tied
    return verdict._replace(disputed=[rows[disputed][some] for some in groups(part[disputed])])


def unconfirmed(model: Model, outliers: Mask) -> list[Ints]:
    """The edges at each vertex that has an outlier, and only just enough others to place it."""
    network = model.network
    doubted = np.bincount(network.edges[outliers].ravel(), minlength=network.n)
    if not doubted.any():
        return []
    thin = (doubted == 1) & (model.degree == model.free.sum(axis=1) + 1) & ~model.anchored
    arcs = network.arcs(np.flatnonzero(thin & (model.degree == network.degree)))
    return [arcs.edge[rows] for rows in groups(arcs.owner)]


def _parts(model: Model) -> _Parts:
    """A large model has settled what its parts share: an offset, a scale, or its soft anchors."""
    shares = model.shared.any() or model.instance._placement.soft.any()
    joined = bool(shares and model.rows <= MOST_ROWS)
    member = (model.degree > 0) & (~model.anchored | joined)
    ends = [block.vertices for block in model.blocks if block.robust]
    leaders = [np.where(member[each], each, -1).max(axis=1) for each in ends]
    links = np.vstack(
        [
            np.column_stack([leader, end])[member[end]]
            for each, leader in zip(ends, leaders, strict=True)
            for end in each.T
        ]
    )
    of_vertex = np.full(model.n + 1, -1)
    component = component_of(model.n, links)[member] * (not joined)
    of_vertex[:-1][member] = np.unique(component, return_inverse=True)[1]
    of_row, count = of_vertex[np.concatenate(leaders)], int(of_vertex.max()) + 1
    of_vertex = of_vertex[:-1]
    unknowns = np.bincount(of_vertex[member], model.free[member].sum(axis=1), count)
    sizes = np.bincount(of_row[of_row >= 0], minlength=count)
    # Few points, or few anchors, leave a part free to move as a whole.
    for part in np.flatnonzero((np.bincount(of_vertex[member]) > 1) & (sizes <= MOST_ROWS)):
        pairs = zip(ends, leaders, strict=True)
        vertices = np.concatenate(
            [each[of_vertex[leader] == part].ravel() for each, leader in pairs]
        )
        unknowns[part] = open_coordinates(model.given[distinct(vertices)])
    own = np.zeros(model.parameters, np.intp) if joined else of_vertex[model.owners[~model.shared]]
    unknowns = unknowns + np.bincount(own, minlength=count)
    return _Parts(of_row, of_vertex, sizes - unknowns.astype(np.intp))


class _LeftOut:
    """Global fits of some whole parts. Copy i lacks row i, and one more of each part lacks none."""

    def __init__(
        self, model: Model, point: Point, rows: Ints, parts: _Parts, budget: Budget
    ) -> None:
        self._model, self._point, self._rows = model, point, rows
        names, self._whole = np.unique(parts.of_row[rows], return_inverse=True)
        part, without = np.append(parts.of_row[rows], names), np.append(rows, 0 * names - 1)
        order = parts.of_vertex.argsort(kind="stable")
        begin, end = np.searchsorted(parts.of_vertex[order], [part, part + 1])
        self._copy_of, slots = ranges(begin, end - begin)
        self._members = members = order[slots]
        at = model, point.x, point.parameters
        points = Resection(*at, members, budget, without=without[self._copy_of])
        if len(members) == len(part):
            tries = points.searched(Loss())
            self._costs, best = tries.costs.min(axis=0), tries.best
            own = np.nonzero(points.own.T >= 0)
            self._x, self._values = best[: model.dim].T, best[model.dim :].T[own]
            self._keys: Ints = own[0] * model.parameters + points.own.T[own]
            return
        starts = np.moveaxis(np.hstack([points.home[:, None], points.likely()])[: model.dim], 0, -1)
        middle = starts[1:3].mean(axis=0) * (not model.parameters)
        shakes = budget.rng.normal(middle, _SHAKE, (_SHAKES, *middle.shape))
        fits = refitted_copies(
            model.measurements,
            *at[1:],
            members,
            self._copy_of,
            np.where(model.free[members], np.vstack([starts, shakes]), starts[0]),
            budget,
            without=without,
            race=True,
        )
        best, self._keys = fits.costs.argmin(axis=0), fits.keys
        self._costs, self._x = (
            fits.costs.min(axis=0),
            fits.x[best[self._copy_of], range(len(members))],
        )
        self._values = fits.parameters[
            best[fits.keys // max(model.parameters, 1)], range(len(fits.keys))
        ]

    def costs(self) -> Floats:
        """For each row, the cost of its part with it and without it."""
        count = len(self._rows)
        with_all, without = self._costs[count + self._whole], self._costs[:count]
        if self._model.loss == "nlos":  # a reading that the others make out too short is innocent
            without = np.where(self._too_short(), with_all, without)
        return np.array([with_all, without])

    def write(self, verdict: Verdict) -> None:
        """Put each part that has a rejected row where it fits without it."""
        chosen, width = np.flatnonzero(verdict.rejected[self._rows]), max(self._model.parameters, 1)
        moved, changed = np.isin(self._copy_of, chosen), np.isin(self._keys // width, chosen)
        verdict.x[self._members[moved]] = self._x[moved]
        verdict.parameters[self._keys[changed] % width] = self._values[changed]

    def _too_short(self) -> Mask:
        model, block, point = self._model, self._model.blocks[0], self._point
        copies = np.flatnonzero(self._rows < len(block.vertices))
        rows, members = self._rows[copies], self._copy_of * model.n + self._members
        ends = _places(copies, block.vertices[rows], model.n, members)
        columns = block.parameters
        if columns is not None:
            columns = _places(copies, columns[rows], model.parameters, self._keys)
        at = np.vstack([point.x, self._x]), np.append(point.parameters, self._values)
        short = np.zeros(len(self._rows), dtype=bool)
        short[copies] = block.take(rows, ends, columns).measure(*at).residuals > 0
        return short


def _places(copies: Ints, numbers: Ints, count: int, keys: Ints) -> Ints:
    """Where each copy has its own of some `numbers`, after the `count` that all share."""
    wanted = copies[:, None] * count + numbers
    at = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[at] == wanted, count + at, numbers)
