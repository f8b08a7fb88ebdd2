"""Finding one wild reading where there is too little to spare for a robust loss to do it.

Each small independent part of the network is fitted again without each of its readings in turn,
from several starts. Student's t then says whether leaving one out gains more than noise explains.
This is data snooping (Baarda, 1968), with global fits in place of a linear model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtr

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._terms._losses import OUTLIER_DEVIATIONS, Loss, noise_level
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import component_of, groups
from dgcycle.graph._frameworks import degrees_of_freedom
from dgcycle.solvers._batches import best_fits, within
from dgcycle.solvers._lateration import likely_places

_MOST_EDGES = 60  # in a part; the work grows with their square
# With more to spare, in a network large enough to show its noise, the robust loss needs no help.
_MOST_SPARE, _SHOWS_ITS_NOISE = 6, 200
_BELOW_THE_NOISE = 10  # how far the trial fits go, so that their own errors count for nothing
_BATCH = 30_000  # edges of all the copies
_SHAKES, _SHAKE = 4, 0.7  # further starts for parts that are more than one point
# The chance of accusing a part that has no wild reading. A misfit as long as a good share of the
# edges is itself evidence, so the chance allowed grows with its square.
_LEAST_RISK, _MOST_RISK, _RISK_PER_GAIN = 1e-3, 0.25, 25
_CLEAR_ODDS = 5  # by which the suspect must beat every other reading
# What outside knowledge of the noise counts for, in spare readings. Stated sigmas are often
# optimistic, and other parts of a network may be quieter than this one.
_WORTH_OF_SIGMAS, _LEAST_POOLED, _MOST_POOLED = 4, 5, 10
_ASSUMED_NOISE, _WORTH_OF_ASSUMED = 0.01, 30  # where one spare reading is all there is


class Verdict(NamedTuple):
    x: Floats
    offset: float  # to add to the network's own
    judged: Mask
    rejected: Mask
    disputed: list[Ints]  # in each set of edges one is wrong, and the data cannot tell which


class Tags(NamedTuple):
    """What else is known where every part is one point."""

    limits: Floats  # of each coordinate, as (2, n, K)
    timed: bool  # whether each has an offset of its own


class _Prior(NamedTuple):
    variance: Floats | float
    worth: Floats | float


@dataclass
class _Trials:
    """One row per reading of the small parts: the best fit of its part without it."""

    edge: Ints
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
        return guilty & (best == np.arange(len(t))), guilty & (log_odds < np.log(_CLEAR_ODDS))

    def pooled(self, wild: Mask) -> _Prior:
        """The noise that the parts show together, once their wild readings are out."""
        first = np.unique(self.part, return_index=True)[1]
        costs, spare = self.cost_with[first], self.spare[first]
        own = np.searchsorted(self.part[first], self.part[wild])
        costs[own], spare[own] = self.cost_without[wild], spare[own] - 1
        if (spare > 0).sum() < _LEAST_POOLED:
            return _Prior(0.0, 0)
        variances = costs[spare > 0] / chdtri(spare[spare > 0], 0.5)
        return _Prior(float(np.median(variances)), min(len(variances), _MOST_POOLED))


def snooped(
    network: Network,
    x: Floats,
    budget: Budget,
    *,
    fit_offset: bool,
    sigma: float | None,
    least_noise: float,
    tags: Tags | None = None,
    only_long: bool = False,
) -> Verdict:
    """Judge the small parts. `sigma` is the stated noise of an edge of weight 1, if any."""
    fit_offset = fit_offset and network.m <= _MOST_EDGES  # a larger network has settled its offset
    part, spare = _parts(network, fit_offset)
    if tags is not None:
        known = (tags.limits[0] == tags.limits[1]).sum(axis=1) - tags.timed
        spare[part] += (known * network.movable)[network.edges].sum(axis=1)
    sizes = np.bincount(part)
    thin = (spare <= _MOST_SPARE) | (network.m < _SHOWS_ITS_NOISE)
    small = ((sizes <= _MOST_EDGES) & (spare >= 1) & thin)[part]
    verdict = Verdict(x.copy(), 0.0, small, np.zeros(network.m, dtype=bool), [])
    if not small.any():
        return verdict
    rows = np.flatnonzero(small)
    rows = rows[part[rows].argsort(kind="stable")]
    work = sizes[part[rows]].cumsum()[np.searchsorted(part[rows], part[rows])]
    budget.goal, columns = least_noise / _BELOW_THE_NOISE, []
    for batch in groups(work // _BATCH):
        columns.append(_left_out_in_turn(network, x, rows[batch], part, budget, fit_offset, tags))
        if budget.expired:
            return verdict
    *figures, offsets, row, vertex, position = (
        np.concatenate(c) for c in zip(*columns, strict=True)
    )
    trials = _Trials(rows, part[rows], spare[part[rows]], *figures)
    if only_long:  # a reading that the others make out too short is above suspicion
        ends = x[network.edges]
        for end in range(2):
            own = (row >= 0) & (network.edges[row, end] == vertex)
            ends[row[own], end] = position[own]
        short = row_norms(ends[rows, 0] - ends[rows, 1]) + offsets > network.upper[rows]
        trials.cost_without[short] = trials.cost_with[short]

    prior = _Prior(0.0, 0) if sigma is None else _Prior(sigma**2, _WORTH_OF_SIGMAS)
    if (elsewhere := int(spare[np.unique(part[~small])].clip(0).sum())) >= _LEAST_POOLED:
        rest = network.only(~small)
        noise = noise_level(rest.residuals(x), rest.weights, rest.m - elsewhere)
        prior = _Prior(noise**2, min(elsewhere, _MOST_POOLED))
    elif (pooled := trials.pooled(trials.judged(prior, least_noise)[0])).worth:
        prior = pooled
    wild, candidates = trials.judged(prior, least_noise)

    tied = np.bincount(trials.part, candidates)[trials.part] > 1
    wild &= ~tied | (trials.spare > 1)  # among equals, the compromise is the least wrong
    verdict.rejected[rows[wild]] = True
    moved = (row >= 0) & verdict.rejected[row]
    verdict.x[vertex[moved]] = position[moved]
    disputed = candidates & tied
    return verdict._replace(
        offset=float(offsets[wild].sum()),
        disputed=[rows[disputed][some] for some in groups(trials.part[disputed])],
    )


def unconfirmed(network: Network, outliers: Mask) -> list[Ints]:
    """The edges at each vertex that has an outlier, and only just enough others to place it."""
    doubted = np.bincount(network.edges[outliers].ravel(), minlength=network.n)
    if not doubted.any():
        return []
    thin = (doubted == 1) & (network.degree == network.dim + 1) & network.movable
    arcs = network.arcs(np.flatnonzero(thin))
    return [arcs.edge[rows] for rows in groups(arcs.owner)]


def _parts(network: Network, joined: bool) -> tuple[Ints, Ints]:
    """Each edge's independent part, and each part's readings less its unknowns."""
    movable, edges = network.movable, network.edges
    component = component_of(network.n, edges[movable[edges].all(axis=1)])
    part = component[np.where(movable[edges[:, 0]], *edges.T)] * (not joined)
    part[~movable[edges].any(axis=1) & (not joined)] = network.n  # nothing to fit between anchors
    part = np.unique(part, return_inverse=True)[1]
    _, vertices, own = network.separated(np.arange(network.m), part)
    sizes = np.column_stack([np.bincount(own), np.bincount(own, ~movable[vertices]).astype(int)])
    kinds, kind = np.unique(sizes, axis=0, return_inverse=True)
    needed = np.array([degrees_of_freedom(n, network.dim, pinned) for n, pinned in kinds.tolist()])
    needed = needed[kind.ravel()]
    return part, np.where(needed > 0, np.bincount(part) - needed - joined, 0)


def _left_out_in_turn(
    network: Network,
    x: Floats,
    rows: Ints,
    part: Ints,
    budget: Budget,
    fit_offset: bool,
    tags: Tags | None,
) -> tuple[np.ndarray, ...]:
    """The figures of `_Trials` for `rows`, which are whole parts in order, and each fit's offset.

    Then the fitted vertices: the reading left out (−1 for none), the vertex, and its position.
    """
    own = np.unique(part[rows], return_inverse=True)[1]
    sizes = np.bincount(own)
    # Copy i lacks reading i. One more copy of each part, numbered after those, lacks nothing.
    copy = np.arange(len(rows)).repeat(sizes[own])
    member = (
        np.arange(len(copy))
        - (sizes[own].cumsum() - sizes[own] - (sizes.cumsum() - sizes)[own])[copy]
    )
    kept = member != copy
    union, vertices, copy_of = network.separated(
        np.append(rows[member[kept]], rows), np.append(copy[kept], len(rows) + own)
    )
    starts = [x[vertices], *likely_places(union, x[vertices])]
    pose = tags and within(tags.limits[:, vertices], Loss(), Network.readings)
    fit_offset = fit_offset or bool(tags and tags.timed)
    if fit_offset or tags or np.bincount(copy_of, union.movable).max() > 1:
        middle = (starts[1] + starts[2]) / 2 * (not fit_offset)
        shakes = budget.rng.normal(middle, _SHAKE, (_SHAKES, *middle.shape))
        starts += list(np.where(union.movable[:, None], shakes, starts[0]))
    tries = np.array(starts).clip(*tags.limits[:, vertices]) if tags else np.array(starts)
    fits = best_fits(union, copy_of, tries, budget, fit_offsets=fit_offset, pose=pose)

    left_out = np.append(rows, np.full(len(sizes), -1))[copy_of]
    with_all, without = fits.costs[len(rows) + own], fits.costs[: len(rows)]
    return with_all, without, fits.offsets[: len(rows)], left_out, vertices, fits.x
