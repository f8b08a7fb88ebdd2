"""The one reading that least squares shows to be wrong, if there is one.

A large residual only makes a candidate: a point beside it may be stuck in the wrong place. So its
surroundings are fitted again from several starts, with the reading and without it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc

from dgcycle._model._model import Model
from dgcycle._optimize._levenberg_marquardt import refitted_copies
from dgcycle._results._error_bars import SIGNIFICANCE
from dgcycle._util._support import Floats, Ints
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment
from dgcycle.graph._arrays import distinct, neighbours
from dgcycle.solvers._resection import Resection

_CANDIDATES = 6
_RIVAL = 0.7  # of the largest standardized residual: a blunder bends the fit, and with it the order
_ROWS_THAT_GIVE_WAY = 1500
_MOVED_ALONE = 8  # the nearest vertices, each of which is tried in its other places
_SHAKES, _SHAKE, _SHAKEN = 6, 0.5, 12  # starts, in typical lengths, and of the nearest vertices
_CLEAR_ODDS = 5  # by which the suspect must beat a reading that would also explain it
_EXPLAINED = 0.5  # of a residual, that is left once the reading behind it is out


class _Trial(NamedTuple):
    row: int
    relief: float  # what a better fit gains, even with the reading
    gain: float  # and what leaving it out gains beyond that
    residuals: Floats  # of all the candidates, without it


def suspect(
    adjustment: Adjustment, standardized: Floats, precisions: Floats, noise: float, spare: int
) -> tuple[Any, ...]:
    """As `Uncertainty._suspect`. The test is Pope's tau, allowing for the number of readings."""
    sizes, total = np.abs(standardized), spare * noise**2

    def fails(gain: float, total: float) -> bool:
        chance = betainc((spare - 1) / 2, 0.5, max(1 - gain / total, 0.0))
        return bool(chance * np.count_nonzero(sizes) <= SIGNIFICANCE)

    if spare < 2 or not fails((sizes.max() * noise) ** 2, total):
        return ()
    rows = np.argsort(-sizes, kind="stable")[:_CANDIDATES]
    rows = rows[sizes[rows] >= _RIVAL * sizes[rows[0]]]
    model = adjustment.with_precisions(precisions)
    trials = [_tried(adjustment, model, rows, row) for row in rows.tolist()]
    best = max(trials, key=lambda trial: trial.gain)
    if (total := total - best.relief) <= 0 or not fails(best.gain, total):
        return ()
    before = _residuals(model, rows, adjustment.x, adjustment.parameters)
    left = max(total - best.gain, 0.0) + total * np.finfo(float).eps ** 0.5
    twins = [
        trial.row
        for trial, then, now in zip(trials, before, best.residuals, strict=True)
        if abs(now) < _EXPLAINED * abs(then)
        and (spare - 1) / 2 * np.log1p((best.gain - trial.gain) / left) < np.log(_CLEAR_ODDS)
    ]
    if twins:  # readings that only check each other may be more than the candidates
        twins += np.flatnonzero(np.isclose(sizes, sizes[best.row], rtol=1e-3)).tolist()
    at = int(np.flatnonzero(rows == best.row)[0])
    unit = adjustment.result._row_residuals[best.row] / before[at]
    deviations = float(np.sqrt(min(best.gain / total, 1.0) * spare))
    return tuple(sorted({best.row, *twins})), deviations, float(best.residuals[at] * unit)


def _tried(adjustment: Adjustment, model: Model, rows: Ints, row: int) -> _Trial:
    x, parameters, budget = adjustment.x, adjustment.parameters, adjustment.budget()
    block, own = next(pair for pair in model.rows_by_block() if row < pair[1].stop)
    near = _surroundings(model, distinct(block.vertices[row - own.start]))
    members = np.sort(near)
    movers = near[model.free[near].any(axis=1)]
    alone, shaken = movers[:_MOVED_ALONE], np.searchsorted(members, movers[:_SHAKEN])
    starts = [x[members][None]]
    if len(alone):
        points = Resection(model, x, parameters, alone, budget, without=np.full(len(alone), row))
        for places in points.likely()[: model.dim].transpose(1, 2, 0):
            starts.append(x[members][None].repeat(len(alone), axis=0))
            starts[-1][np.arange(len(alone)), np.searchsorted(members, alone)] = places
        starts.append(x[members][None].repeat(_SHAKES, axis=0))
        starts[-1][:, shaken] += budget.rng.normal(0, _SHAKE, (_SHAKES, len(shaken), model.dim))
    stack = np.where(model.free[members], np.vstack(starts), x[members])
    stack = stack if model.limits is None else stack.clip(*model.limits[:, members])
    fits = refitted_copies(
        model.measurements,
        x,
        parameters,
        np.tile(members, 2),
        np.arange(2).repeat(len(members)),
        np.tile(stack, (1, 2, 1)),
        budget,
        without=np.array([-1, row]),
        race=True,
    )
    (with_it, without), best = fits.costs.min(axis=0), fits.costs[:, 1].argmin()
    x, parameters, second = x.copy(), parameters.copy(), fits.keys >= model.parameters
    x[members] = fits.x[best, len(members) :]
    parameters[fits.keys[second] - model.parameters] = fits.parameters[best, second]
    relief, gain = fits.costs[0, 0] - with_it, max(with_it - without, 0.0)
    return _Trial(row, relief, gain, _residuals(model, rows, x, parameters))


def _surroundings(model: Model, ends: Ints) -> Ints:
    """The nearest vertices first. Those that are fixed lead on only if all share an unknown."""
    leads_on = (model.free.sum(axis=1) > 0) | bool(model.shared.any())
    near = ring = ends
    while len(ring) and model.degree[near].sum() < 2 * _ROWS_THAT_GIVE_WAY:
        ring = np.setdiff1d(neighbours(model.adjacency, ring[leads_on[ring]])[1], near)
        near = np.append(near, ring := ring[leads_on[ring]])
    counted = (model.degree * leads_on)[near].cumsum()
    return near[: max(len(ends), int(np.searchsorted(counted, 2 * _ROWS_THAT_GIVE_WAY)))]


def _residuals(model: Model, rows: Ints, x: Floats, parameters: Floats) -> Floats:
    return np.concatenate([block.measure(x, parameters).residuals for block in model.blocks])[rows]
