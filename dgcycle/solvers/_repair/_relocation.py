"""Better places for single vertices, with all their neighbours held still."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._problem import Point
from dgcycle._terms._distance import Distances
from dgcycle._terms._losses import Loss
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import mask_of
from dgcycle.solvers._resection import Resection, Tries, batches, write_tries

# A move of a point that was only mirrored must be this long and this much cheaper. Less is the
# descent's business. After a full search, whose tries have converged, far less counts.
_ELSEWHERE, _WORTHWHILE, _AFTER_A_SEARCH = 0.02, 0.05, 1e-3
_SUPPORTS_PER_DIM, _MORE_SUPPORTS = 10, 20  # more would not change where a vertex belongs
_STEPS, _LENIENCY = 2, 3  # from a mirror image: under a loss so much wider, and as many under it
_MOST_SEARCHED = 5000  # rows; of a larger network only the vertices that fit worst are searched
# In loss scales: an error that is distrusted, and one that is plainly wild.
_DISTRUSTED, _WILD = 2, 4
_SUSPECT_SHARE = 0.22  # of a vertex's edges: if more are distrusted, it is searched
FEW_ROWS = 200  # among so few, wild ones can drag the points until all errors pass for noise
_PRIOR_WILD = 5  # on each side, so that a few outliers show no skew
_OUTLIER_COST = 4.0  # about what a robust loss charges, in squared scales
_NEAR_TIE = 6  # outliers, within which intruders are counted
_SURELY_IN_REACH = 0.8


def relocated(
    model: Model, point: Point, loss: Loss, budget: Budget, reach: float | None
) -> tuple[Floats, Floats] | None:
    """The points and parameters, with the vertices moved that fit better elsewhere; or None.

    A robust loss is nearly indifferent to which edges it writes off. So, given the `reach` within
    which pairs have edges, each non-edge that is too close counts as one more outlier. And real
    outliers tend to err one way, so one that errs the other way costs the log of those odds more.
    """
    x, parameters, movable = point.x, point.parameters, (model.degree > 0) & ~model.anchored
    tree = KDTree(x) if loss.robust and reach else None
    searched, skew = _worth_a_search(model, point, loss) & movable, 0.0
    if loss.robust and loss.name != "nlos":
        long, short = ((sign * point.residuals > _WILD * loss.scale).sum() for sign in (-1, 1))
        skew = math.log((long + _PRIOR_WILD) / (short + _PRIOR_WILD)) * (not model.all_separate)
    gains, moves = np.zeros(model.n), []
    most = None if model.all_separate else _SUPPORTS_PER_DIM * model.dim + _MORE_SUPPORTS
    for thorough, among in (True, searched), (False, movable & ~searched & ~model.separate):
        vertices = np.flatnonzero(among)
        for some in batches(model, vertices, most):
            if budget.expired:
                return None
            points = Resection(model, x, parameters, vertices[some], budget, most=most)
            at, costs = points.searched(loss) if thorough else _mirrored(points, loss)
            if skew and isinstance((first := next(points.errors(at)))[0], Distances):
                unlikely = (np.sign(skew) * first[1] > _DISTRUSTED * loss.scale) & (first[2] > 0)
                costs += abs(skew) * loss.scale**2 * unlikely.sum(axis=0)
            leaps = np.linalg.norm(at[: model.dim] - at[: model.dim, :1], axis=0)
            costs[1:][leaps[1:] <= (_AFTER_A_SEARCH if thorough else _ELSEWHERE)] = np.inf
            if tree is not None and reach:
                close = costs < costs[0] + _NEAR_TIE * _OUTLIER_COST * loss.scale**2
                tries, who = np.nonzero(close & close[1:].any(axis=0))
                places = at[: model.dim, tries, who].T
                crowd = _intruders(
                    model.network, tree, points.vertices[who], places, _SURELY_IN_REACH * reach
                )
                costs[tries, who] += _OUTLIER_COST * loss.scale**2 * crowd
            gain = costs[0] - costs.min(axis=0)
            enough = (_AFTER_A_SEARCH if thorough else _WORTHWHILE) * costs[0]
            gains[points.vertices] = gain * ((gain > enough) & (costs[0] > budget.goal**2))
            if gains[points.vertices].any():
                moves.append((points.vertices, points.own, Tries(at, costs).best))
    # Of those in one row only the best moves, because each counted on the others to stay.
    for block in model.blocks if moves else ():
        ends = block.vertices[(gains[block.vertices] > 0).sum(axis=1) > 1]
        gains[ends[ends != ends[np.arange(len(ends)), gains[ends].argmax(axis=1), None]]] = 0
    x, parameters = x.copy(), parameters.copy()
    for vertices, own, best in moves:
        moved = gains[vertices] > 0
        write_tries(x, parameters, vertices[moved], own[:, moved], best[:, moved])
    return (x, parameters) if gains.any() else None


def _worth_a_search(model: Model, point: Point, loss: Loss) -> Mask:
    """For the others the mirror image is the only likely place."""
    borne, pairs = np.zeros(model.n), zip(model.blocks, point.terms, strict=False)
    for block, rows in pairs:
        borne += np.bincount(
            block.vertices.ravel(), rows.costs.repeat(block.vertices.shape[1]), model.n
        )
    others = ~model.laterable & ~model.anchored & ~model.separate
    order = np.flatnonzero(others)[np.argsort(-(borne / model.degree.clip(1))[others])]
    worth = mask_of(model.n, order[model.degree[order].cumsum() <= _MOST_SEARCHED])
    if loss.robust:
        distrusted = model.network.edges[np.abs(point.residuals) > _DISTRUSTED * loss.scale]
        worth |= np.bincount(distrusted.ravel(), minlength=model.n) > _SUSPECT_SHARE * model.degree
        worth |= model.rows <= FEW_ROWS
    changed = loss.robust or model.shared.any() or model.instance._placement.soft.any()
    return worth | (model.separate & changed)  # or else they are where the start's search put them


def _mirrored(points: Resection, loss: Loss) -> Tries:
    there, home = points.mirrored(), points.home[:, None]
    if loss.robust:
        there = points.descended(there, replace(loss, noise=_LENIENCY * loss.noise), steps=_STEPS)[
            0
        ]
    there, costs = points.descended(there, loss, steps=_STEPS * (1 if loss.robust else 2))
    return Tries(np.hstack([home, there]), np.vstack([points.costs(home, loss), costs]))


def _intruders(network: Network, tree: KDTree, vertices: Ints, at: Floats, radius: float) -> Ints:
    """How many vertices without an edge to each of `vertices` are within `radius` of `at`."""
    arcs = network.arcs(vertices)
    near = row_norms(tree.data[arcs.neighbour] - at[arcs.owner]) <= radius
    known = np.bincount(arcs.owner[near], minlength=len(vertices))
    known += row_norms(tree.data[vertices] - at) <= radius
    return tree.query_ball_point(at, radius, return_length=True) - known
