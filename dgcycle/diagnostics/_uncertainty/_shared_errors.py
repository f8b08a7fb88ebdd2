"""What the covariance of independent readings lacks: errors that many share, and a doubtful model.

All is in the solver's units, and in the anchors' frame.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dgcycle._data._readings import Readings
from dgcycle._model._candidates import Candidate
from dgcycle._model._datum import moved_onto
from dgcycle._results._solution import Solution
from dgcycle._util._support import Floats
from dgcycle.diagnostics._selection._trials import Estimate, Trials
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment, Equations
from dgcycle.diagnostics._uncertainty._cofactors import Cofactors
from dgcycle.instance import Instance

_DRAWS, _AT_A_TIME = 200, 20  # of all devices' offsets, where there are more devices than that
_HUB, _HUBS_TRIED = 24, 40  # readings of a point, from which their correlation shows; and points
_NEAREST = 12  # other ends, up to which it is followed
_SIGNIFICANT = 3.0  # standard deviations of a correlation


class Widened(NamedTuple):
    blocks: Floats  # (n, K, K) covariances
    allowances: tuple[str, ...]  # what they hold besides, in words


def widened(adjustment: Adjustment, cofactors: Cofactors, rows: Equations, noise: float) -> Widened:
    result, count, words = adjustment.result, len(rows.weights), [cofactors.allowance]
    blocks = noise**2 * cofactors.blocks[: adjustment.model.n]
    if result.choice and (factors := _for_correlation(adjustment, rows)).max() > 1:
        blocks = blocks * factors[:, None, None]
        words.append(f"errors that nearby readings share (up to {factors.max() ** 0.5:.2g} times)")
    if result.choice and (moves := _moves_of_rivals(adjustment)).any():
        blocks = blocks + moves @ moves.mT
        words.append("doubt about the model")
    if result._scale_sigma:
        blocks = blocks + result._scale_sigma**2 * _from_the_scale(adjustment, cofactors, count)
        words.append(f"a scale that is known to {100 * result._scale_sigma:.3g}%")
    if result._offset_sigma:
        blocks = blocks + result._offset_sigma**2 * _from_offsets(adjustment, cofactors, count)
        words.append(
            f"each device's offset, known to {result._units.reading(result._offset_sigma)}"
        )
    return Widened(blocks, tuple(filter(None, words)))


def _for_correlation(adjustment: Adjustment, rows: Equations) -> Floats:
    """A point's many readings average out less, if those to neighbouring points err alike.

    The factor on its variance is the sum of their correlations, as far as those are significant.
    """
    model, x = adjustment.model, adjustment.x
    is_hub = (model.network.degree >= _HUB) & ~model.anchored & (model.paths is None)
    pulls = rows.residuals * rows.robust_shares * np.sqrt(rows.precisions)
    sums, count = np.zeros(_NEAREST + 1), 0
    for hub in np.flatnonzero(is_hub)[:: int(is_hub.sum()) // _HUBS_TRIED + 1]:
        arcs = model.network.arcs(np.array([hub]))
        ends, once = np.unique(arcs.neighbour, return_index=True)
        own, nearest = pulls[arcs.edge[once]], KDTree(x[ends]).query(x[ends], _NEAREST + 1)[1]
        sums, count = sums + own @ np.append(own, 0.0)[nearest], count + len(own)
    if not sums[0] > 0:
        return np.ones(model.n)
    correlations = sums[1:] / sums[0]
    # Neighbours are mostly mutual, so each product is there twice.
    significant = np.logical_and.accumulate(correlations > _SIGNIFICANT * math.sqrt(2 / count))
    return 1 + is_hub * correlations[significant].sum()


def _moves_of_rivals(adjustment: Adjustment) -> Floats:
    """As (n, K, rivals): where each would put the points, times the root of its probability."""
    result, model = adjustment.result, adjustment.model
    assert result.choice is not None
    start, moves = Estimate.of(result)._replace(x=model.outward(adjustment.x)), []
    trials = Trials(_without_the_law(result), {}, adjustment.deadline)
    for options, chance in result.choice._rivals:
        rival = Candidate.of(options)
        if "relative_sigma" in options and not result.instance._has_sigmas:
            rival = rival._replace(knee=options["sigma"] / options["relative_sigma"])
        if (x := trials.points_under(rival, start)) is not None:
            x = moved_onto(result.instance, result._symmetry, x, start.x)[0]
            moves.append(math.sqrt(chance) * (x - start.x) / model.length)
    return np.stack(moves, axis=-1) if moves else np.empty(0)


def _without_the_law(result: Solution) -> Instance:
    """With the weights that the readings had before a law of noise was chosen for them."""
    instance = result.instance
    if not result._noise_law_chosen:
        return instance
    other, repeats = copy.copy(instance), (instance.weights / instance._precisions).round()
    other._set_edges(Readings(instance.edges, instance.lower, instance.upper, repeats))
    if (robust := instance._robust_readings) is not None:
        other._set(_robust_readings=robust._replace(weights=np.ones(instance.m)))
    return other


def _from_the_scale(adjustment: Adjustment, cofactors: Cofactors, rows: int) -> Floats:
    model, errors = adjustment.model, np.zeros((rows, 1))
    lengths = model.true_lengths(adjustment.x) * model.calibration.scale(adjustment.parameters)
    errors[: len(lengths), 0] = lengths
    moves = cofactors.moves(errors)[: model.n]
    return moves @ moves.mT


def _from_offsets(adjustment: Adjustment, cofactors: Cofactors, rows: int) -> Floats:
    model, rng = adjustment.model, np.random.default_rng(0)
    tracks, ends = model.instance._tracks, model.instance.edges.T
    if tracks is not None:  # all the positions of a tag are one device
        ends = tracks.device_of[ends]
    (first, second), n = ends, model.n if tracks is None else int(ends.max()) + 1
    blocks = np.zeros((model.n, model.dim, model.dim))
    for done in range(0, min(n, _DRAWS), _AT_A_TIME):
        adjustment.deadline._check()
        if n <= _DRAWS:
            offsets = np.eye(n)[:, done : done + _AT_A_TIME]
        else:
            offsets = rng.choice([-1.0, 1.0], (n, _AT_A_TIME)) / math.sqrt(_DRAWS)
        errors = np.zeros((rows, offsets.shape[1]))
        errors[: len(first)] = (offsets[first] + offsets[second]) / model.unit
        moves = cofactors.moves(errors)[: model.n]
        blocks += moves @ moves.mT
    return blocks
