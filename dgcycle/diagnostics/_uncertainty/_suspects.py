"""The one reading that least squares shows to be wrong, if there is one.

A large residual only makes a candidate: a point beside it may be stuck in the wrong place. So its
surroundings are fitted again from several starts, with the reading and without it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc

from dgcycle._model._model import Model
from dgcycle._optimize._levenberg_marquardt import Refits, refitted_copies
from dgcycle._results._error_bars import SIGNIFICANCE
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Ints
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment
from dgcycle.diagnostics._uncertainty._ambiguity import Places
from dgcycle.graph._arrays import distinct, neighbours
from dgcycle.instance import Instance
from dgcycle.solvers import Problem
from dgcycle.solvers._multistart import run_by
from dgcycle.solvers._resection import Resection
from dgcycle.solvers._wild_readings import CLEAR_ODDS

_CANDIDATES = 6  # each costs two refits
_FEW_ROWS, _BENT = 30, 0.1  # the latter in typical lengths
_RIVAL = 0.7  # of the largest standardized residual: a blunder bends the fit, and with it the order
_ROWS_SEARCHED, _ROWS_THAT_GIVE_WAY = 120, 2000  # each counted at all its free ends
_ROWS_LAID_OUT, _LAYOUTS = 1000, 3  # about a hundred points, which holds most folds
_MOVED, _SHAKES, _SHAKE = 12, 12, 0.5  # the nearest vertices, starts, and in typical lengths
_ALIKE, _LEAST_ALIKE = 0.2, 30  # the share of the edges that are about as long, and their number
_TYPICAL_LARGE = 0.9  # a quantile that shows the tail, and that a blunder's echo does not reach
_EXPLAINED = 0.5  # of a residual, that is left once the reading behind it is out


class _Trial(NamedTuple):
    row: int
    relief: float  # what a better fit gains, even with the reading
    gain: float  # and what leaving it out gains beyond that
    residuals: Floats  # of all the candidates, without it


class Blame(NamedTuple):
    """As the fields of `Uncertainty`."""

    suspect: tuple[Any, ...] = ()
    misplaced: tuple[int, ...] = ()


def blamed(
    adjustment: Adjustment,
    standardized: Floats,
    precisions: Floats,
    noise: float,
    spare: int,
    places: Places,
) -> Blame:
    """The test is Pope's tau, allowing for the number of readings.

    The other `places` of ambiguous points are among the starts.
    """
    sizes, total = np.abs(standardized), spare * noise**2

    def fails(row: int, gain: float, total: float) -> bool:
        gain /= _noisier(adjustment, sizes, row) ** 2
        chance = betainc((spare - 1) / 2, 0.5, max(1 - gain / total, 0.0))
        return bool(chance * np.count_nonzero(sizes) <= SIGNIFICANCE)

    # A gross blunder bends a small fit so far that no residual of it stands out.
    bent = len(sizes) <= _FEW_ROWS and np.abs(adjustment.linearised[1].residuals).max() > _BENT
    if spare < 2 or not (bent or fails(int(sizes.argmax()), (sizes.max() * noise) ** 2, total)):
        return Blame()
    rows = np.argsort(-sizes, kind="stable")[:_CANDIDATES]
    rows = rows[sizes[rows] > (0.0 if bent else _RIVAL * sizes[rows[0]])]
    model = adjustment.with_precisions(precisions)
    better, elsewhere = places.where(places.costs < 0), adjustment.x.copy()
    elsewhere[better.vertices] = better.positions
    others = [elsewhere, *_laid_out_anew(adjustment, int(rows[0]))]
    trials = [_tried(adjustment, model, others, rows, row) for row in rows.tolist()]
    best = max(trials, key=lambda trial: trial.gain)
    if total <= best.relief or not fails(best.row, best.gain, total - best.relief):
        stuck = max(trials, key=lambda trial: trial.relief)
        free = [end for end in _ends(model, stuck.row).tolist() if not model.anchored[end]]
        return Blame(misplaced=tuple(free) * fails(stuck.row, stuck.relief, total))
    total -= best.relief
    before = _residuals(model, rows, adjustment.x, adjustment.parameters)
    left = max(total - best.gain, 0.0) + total * np.finfo(float).eps ** 0.5
    twins = [
        trial.row
        for trial, then, now in zip(trials, before, best.residuals, strict=True)
        if abs(now) < _EXPLAINED * abs(then)
        and (spare - 1) / 2 * np.log1p((best.gain - trial.gain) / left) < np.log(CLEAR_ODDS)
    ]
    if twins:  # readings that only check each other may be more than the candidates
        twins += np.flatnonzero(np.isclose(sizes, sizes[best.row], rtol=1e-3)).tolist()
    at = int(np.flatnonzero(rows == best.row)[0])
    unit = adjustment.result._row_residuals[best.row] / before[at]
    deviations = float(np.sqrt(best.gain / left * (spare - 1)))  # by the noise of the others
    return Blame((tuple(sorted({best.row, *twins})), deviations, float(best.residuals[at] * unit)))


def _noisier(adjustment: Adjustment, sizes: Floats, row: int) -> float:
    """How much noisier than all others are the readings of about its length, if they are."""
    lengths = adjustment.result.instance.distances
    if row >= len(lengths) or (count := int(_ALIKE * len(lengths))) < _LEAST_ALIKE:
        return 1.0
    alike = sizes[np.argpartition(np.abs(lengths - lengths[row]), count)[:count]]
    own, usual = (np.quantile(some, _TYPICAL_LARGE) for some in (alike, sizes))
    return max(float(own / usual), 1.0) if usual else 1.0


def _laid_out_anew(adjustment: Adjustment, edge: int) -> Iterator[Floats]:
    """A fold that a large network hid from the search is plain in its own part, solved alone."""
    model, x = adjustment.read_once, adjustment.x.copy()
    if edge >= model.instance.m or model.all_separate or model.rows <= _ROWS_SEARCHED:
        return
    near = _surroundings(model, model.network.edges[edge], _ROWS_LAID_OUT)
    part = model.lengths(adjustment.parameters, x).among(near)
    lower, upper = part.lower.clip(0), part.upper.clip(0)
    instance = Instance(
        part.edges,
        lower=lower,
        upper=upper,
        dim=model.dim,
        labels=range(len(near)),
        weights=part.weights,
    )
    found = run_by(adjustment.deadline, Problem._of(Model(instance)), starts=_LAYOUTS)
    rim = slice(len(near) // 2, None)
    rotation, shift = rigid_motion(found.x[rim], x[near[rim]])
    x[near] = found.x @ rotation + shift
    yield x


def _tried(
    adjustment: Adjustment, model: Model, others: list[Floats], rows: Ints, row: int
) -> _Trial:
    """Search among the nearest points, and then let many give way around the best places."""
    x, parameters, budget = adjustment.x, adjustment.parameters, adjustment.budget()
    ends = _ends(model, row)

    def refitted(members: Ints, starts: Floats) -> Refits:
        """The first copy has the reading, and the second has not."""
        starts = np.where(model.free[members], starts, x[members])
        starts = starts if model.limits is None else starts.clip(*model.limits[:, members])
        copies = np.tile(members, 2), np.arange(2).repeat(len(members)), np.tile(starts, (1, 2, 1))
        without = np.array([-1, row])
        return refitted_copies(
            model.measurements, x, parameters, *copies, budget, without=without, race=True
        )

    near = _surroundings(model, ends, _ROWS_SEARCHED)
    fits, starts = (
        refitted(near, _starts(adjustment, model, near, row)),
        np.stack([x, x, x, *others]),
    )
    for copy, best in enumerate(fits.costs.argmin(axis=0)):
        starts[1 + copy, near] = np.split(fits.x[best], 2)[copy]
    members = _surroundings(model, ends, _ROWS_THAT_GIVE_WAY)
    fits = refitted(members, starts[:, members])
    (with_it, without), best = fits.costs.min(axis=0), fits.costs[:, 1].argmin()
    x, parameters, second = x.copy(), parameters.copy(), fits.keys >= model.parameters
    x[members] = fits.x[best, len(members) :]
    parameters[fits.keys[second] - model.parameters] = fits.parameters[best, second]
    relief, gain = fits.costs[0, 0] - with_it, max(with_it - without, 0.0)
    return _Trial(row, relief, gain, _residuals(model, rows, x, parameters))


def _ends(model: Model, row: int) -> Ints:
    block, own = next(pair for pair in model.rows_by_block() if row < pair[1].stop)
    return distinct(block.vertices[row - own.start])


def _starts(adjustment: Adjustment, model: Model, near: Ints, row: int) -> Floats:
    """As they are, each of the nearest on either side of its neighbours, and those all shaken."""
    x, budget = adjustment.x, adjustment.budget()
    movers = np.flatnonzero(model.free[near].sum(axis=1))[:_MOVED]
    starts = [x[near][None], x[near][None].repeat(_SHAKES, axis=0)]
    starts[1][:, movers] += budget.rng.normal(0, _SHAKE, (_SHAKES, len(movers), model.dim))
    if len(movers):
        without = np.full(len(movers), row)
        points = Resection(model, x, adjustment.parameters, near[movers], budget, without=without)
        for places in points.likely()[: model.dim, :2].transpose(1, 2, 0):
            starts.append(x[near][None].repeat(len(movers), axis=0))
            starts[-1][np.arange(len(movers)), movers] = places
    return np.vstack(starts)


def _surroundings(model: Model, ends: Ints, rows: int) -> Ints:
    """The nearest vertices first. Those that are fixed lead on only if all share an unknown."""
    leads_on = (model.free.sum(axis=1) > 0) | bool(model.shared.any())
    degrees, near, ring = model.degree * (model.free.sum(axis=1) > 0), ends, ends
    while len(ring) and degrees[near].sum() < rows:
        ring = np.setdiff1d(neighbours(model.adjacency, ring[leads_on[ring]])[1], near)
        near = np.append(near, ring := ring[leads_on[ring]])
    return near[: max(len(ends), int(np.searchsorted(degrees[near].cumsum(), rows)))]


def _residuals(model: Model, rows: Ints, x: Floats, parameters: Floats) -> Floats:
    return np.concatenate([block.measure(x, parameters).residuals for block in model.blocks])[rows]
