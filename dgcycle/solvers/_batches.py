"""Many small independent problems, solved together as the parts of one network."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._levenberg_marquardt import levenberg_marquardt
from dgcycle._optimize._problem import BoundedProblem, LeastSquares
from dgcycle._terms._losses import Loss
from dgcycle._terms._term import Term
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import group_medians

_ROUNDS = (2, 3, 5, 10, 40)  # steps, after each of which the parts that are done leave the batch
_PRECISION = 1e-6
_HANDICAP = 100  # no start that is this many times worse than another has been seen to win
_TWINS = 0.01  # two tries this close are on their way to one minimum

# The problem of some tries, from the vertices that theirs stand for and each edge's row of offsets.
Pose = Callable[[Network, Ints, Ints], LeastSquares]


class Fits(NamedTuple):
    x: Floats
    costs: Floats  # of each part
    offsets: Floats


def fitted_from_each(
    network: Network,
    part: Ints,
    starts: Floats,
    budget: Budget,
    *,
    fit_offsets: bool = False,
    race: bool = False,
    pose: Pose | None = None,
) -> Fits:
    """Fit each part from each of a stack of starts; every field has that first axis too.

    `part` numbers the vertices, and parts share only pinned ones. In a `race`, a try is dropped
    once it can no longer beat its part's best.
    """
    tries, count, turn = len(starts), int(part.max()) + 1, np.arange(len(starts))[:, None]
    x = starts.reshape(-1, network.dim).copy()
    ends = (network.edges + network.n * turn[:, :, None]).reshape(-1, 2)
    union = network.subnetwork(
        np.tile(np.arange(network.m), tries), ends, len(x), np.tile(~network.movable, tries)
    )
    try_of = ((part + count * turn) * network.movable).ravel()
    try_of_edge = np.maximum(*try_of[ends.T])
    costs, offsets = np.full(tries * count, np.inf), np.zeros(tries * count)
    if fit_offsets:
        sizes = np.bincount(try_of_edge, minlength=len(costs)).clip(1)
        offsets -= np.bincount(try_of_edge, union.residuals(x), len(costs)) / sizes
        if pose is not None:  # its loss may be robust, and a mean is not
            used, number = np.unique(try_of_edge, return_inverse=True)
            offsets[used] = -group_medians(number, union.residuals(x))
    going = np.bincount(try_of_edge, minlength=len(costs)) > 0
    if race and not fit_offsets:
        first = np.bincount(try_of_edge, union.residuals(x) ** 2, len(costs)).reshape(tries, -1)
        going &= (first <= _HANDICAP * first.min(axis=0)).ravel()
    rows = np.arange(union.m)
    for steps in _ROUNDS:
        rows = rows[going[try_of_edge[rows]]]
        active, vertices = union.spanned_by(rows)
        number = (going.cumsum() - 1).clip(0)
        own, part_of = number[try_of_edge[rows]], number[try_of[vertices]].repeat(network.dim)
        if pose is not None:
            problem = pose(active, vertices % network.n, own[:, None][:, : int(fit_offsets)])
        else:
            problem = active.problem_with_offsets(own) if fit_offsets else active.problem
        start = problem.at(x[vertices], offsets[going] if fit_offsets else ())
        part_of = np.append(part_of, np.arange(len(start.parameters)))
        point, done, hopes = levenberg_marquardt(
            problem, start, budget, steps, _PRECISION, budget.goal, part_of=part_of
        )
        x[vertices], costs[going] = point.x, np.bincount(own, point.terms[0].costs)
        if fit_offsets:
            offsets[going] = point.parameters
        if race:
            done |= _beaten(x.reshape(starts.shape), part, costs.reshape(tries, -1), going, hopes)
        going[going] = ~done
        if not going.any() or budget.expired:
            break
    return Fits(x.reshape(starts.shape), costs.reshape(tries, -1), offsets.reshape(tries, -1))


def within(limits: Floats, loss: Loss, readings: Callable[[Network, Ints], Term]) -> Pose:
    """Poses tries of one point each, within `limits`, with the term that `readings` makes."""

    def pose(active: Network, vertices: Ints, offset_of: Ints) -> LeastSquares:
        problem = BoundedProblem(
            [readings(active, offset_of)],
            limits[:, vertices],
            loss=loss,
            parameters=["offset"] * (int(offset_of.max(initial=-1)) + 1),
            sparsity=active._sparsity,
        )
        if problem.parameters:
            problem.beside = np.flatnonzero(active.movable)
        return problem

    return pose


def best_fits(
    network: Network,
    part: Ints,
    starts: Floats,
    budget: Budget,
    *,
    fit_offsets: bool = False,
    pose: Pose | None = None,
) -> Fits:
    """Each part's best fit from any of the starts."""
    x, costs, offsets = fitted_from_each(
        network, part, starts, budget, fit_offsets=fit_offsets, race=True, pose=pose
    )
    best = costs.argmin(axis=0)
    chosen = best, np.arange(len(best))
    return Fits(x[best[part], np.arange(network.n)], costs[chosen], offsets[chosen])


def _beaten(x: Floats, part: Ints, costs: Floats, going: Mask, hopes: Floats) -> Mask:
    """Which of the tries that are going cannot hope to reach the leader, or only follow it."""
    leader, least = costs.argmin(axis=0), np.tile(costs.min(axis=0), len(x))[going]
    gaps = row_norms(x - x[leader[part], np.arange(len(part))])
    apart = np.array([np.bincount(part, gap > _TWINS) for gap in gaps]).ravel()[going]
    return (costs.ravel()[going] > least) & ((hopes > least) | (apart == 0))
