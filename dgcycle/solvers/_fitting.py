"""Fits that end at the budget's goal, which is all that a search needs."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._descent import ROUGH, Fit, descend, judged, robust_fit
from dgcycle._optimize._problem import LeastSquares, Point
from dgcycle._terms._losses import Loss
from dgcycle._terms._range import Positions
from dgcycle._util._support import Floats
from dgcycle.graph._arrays import distinct

NEAR_MISS = 10  # times the goal
ELSEWHERE = 0.02  # in typical lengths: a shorter move is the descent's business
NOISE_PER_GOAL = 0.2  # so that an error within the goal is never an outlier
_LEAST_NOISE = 1e-12  # for a tolerance of 0
_SLACK = 0.8  # of the goal, which costs nothing in a fit of the largest error
_MINIMAX_LIMITS = {"precision": 1e-2, "patience": 300}
_ACTIVE, _MOST_ACTIVE, _ACTIVE_ROUNDS = 0.6, 0.2, 8  # of the goal, and of the edges
_HOT_SPOT_GROWTHS = (3, 10, 30, 100)  # vertices that move, per vertex at an error
_HOT_SPOT_MARGIN = 10  # vertices, so that even one bad edge gets room
_HOT_SPOT_LIMITS = {"precision": 5e-2, "patience": 100}
_LEAD_OF_START = 9.0  # variances for each move, as three deviations make
_TURNS = 4  # Gauss-Newton steps of a rigid motion
_TIE = 1e-6
_LARGE = 50_000  # edges
_PASSES_NEEDED = 5


class Relaxed(NamedTuple):
    """A fit of a bare network."""

    x: Floats
    largest_error: float
    loss: Loss = Loss()


def rough_model_fit(model: Model, x: Floats, parameters: Floats, budget: Budget) -> Fit:
    problem = model.problem()
    if problem.loss.robust:
        return _robust_fit(problem, problem.at(x, parameters), budget, model.unknowns)
    if problem.ill_conditioned:
        point = problem.at(x, parameters)
    else:  # a network can be relaxed in places, though it knows no limits
        point = problem.at(x := rough_fit(model.network, x, budget, model.loss).x)
        if problem.limits is None or np.array_equal(point.x, x):
            return judged(problem, point)
    return judged(problem, descend(problem, point, budget, precision=ROUGH))


def on_soft_anchors(model: Model, problem: LeastSquares, point: Point) -> Point:
    """Move the whole rigidly, if that is better. Only weak anchors resist, so a descent crawls."""
    anchors, dim = model.blocks[-1], model.dim
    if not isinstance(anchors, Positions) or not model.free.all():
        return point
    x, vertices, axes = point.x, anchors.vertices[:, 0], anchors.axes
    roots = np.sqrt(anchors.row_weights)
    first, second = np.triu_indices(dim, 1)
    for _ in range(_TURNS):
        arms, along = x[vertices], np.eye(dim)[axes]
        turns = along[:, second] * arms[:, first] - along[:, first] * arms[:, second]
        gaps = (model.given - x)[vertices, axes]
        step = np.linalg.lstsq(np.hstack([along, turns]) * roots[:, None], gaps * roots)[0]
        (spin := np.zeros((dim, dim)))[first, second] = step[dim:]
        x = x @ expm(spin - spin.T) + step[:dim]
    moved = problem.at(model.inside(x), point.parameters)
    return moved if moved.value < point.value else point


def lead_of_start(model: Model, moves: int = 1) -> float:
    """The share of its merit that another fit must gain on the user's: more than noise could."""
    spare = model.rows - model.unknowns
    if spare <= 0 or model.restraints is not None or not model.network.exact:
        return _TIE
    power = 1 if model.loss == "squared" else 0.5  # a robust merit is an error, and not its square
    return float((1 + _LEAD_OF_START * moves / spare) ** power - 1)


def _robust_fit(problem: LeastSquares, point: Point, budget: Budget, unknowns: int) -> Fit:
    floor = NOISE_PER_GOAL * budget.goal + _LEAST_NOISE
    return robust_fit(problem, point, budget, unknowns=unknowns, least_noise=floor, precision=ROUGH)


def rough_fit(network: Network, x: Floats, budget: Budget, loss: str) -> Relaxed:
    if budget.runs_out(_PASSES_NEEDED, network.m * network.dim):
        return Relaxed(x, np.inf)
    if loss != "squared":
        problem = network.problem.under(Loss(loss))
        point, scaled, _ = _robust_fit(problem, problem.at(x), budget, network.unknowns)
        return Relaxed(point.x, point.largest_error, scaled)
    found, few_left = with_hot_spots_relaxed(network, x, budget)
    if found.largest_error <= budget.goal or (few_left and network.m > _LARGE):
        return found  # what is left are folds, which moving everything else would not undo
    return within_goal(network, network.relaxed(found.x, budget, precision=ROUGH), budget)


def within_goal(network: Network, point: Point, budget: Budget) -> Relaxed:
    """With rounded data, least squares can miss a goal that other coordinates meet."""
    if budget.goal < point.largest_error < NEAR_MISS * budget.goal and not budget.expired:
        x = _minimax(network, point.x, budget)
        if (error := network.largest_error(x)) <= budget.goal:
            return Relaxed(x, error)
    return Relaxed(point.x, point.largest_error)


def _minimax(network: Network, x: Floats, budget: Budget) -> Floats:
    goal = 0.99 * (1 - _SLACK) * budget.goal
    return network.widened(_SLACK * budget.goal).relaxed(x, budget, goal=goal, **_MINIMAX_LIMITS).x


def _relax_active_edges(network: Network, x: Floats, errors: Floats, budget: Budget) -> None:
    """The same in place, with only the edges that have come near the goal: few, if scattered."""
    active = np.zeros(network.m, dtype=bool)
    for _ in range(_ACTIVE_ROUNDS):
        active |= errors > _ACTIVE * budget.goal
        if active.mean() > _MOST_ACTIVE or errors.max() <= budget.goal or budget.expired:
            break
        part, vertices = network.spanned_by(np.flatnonzero(active))
        x[vertices] = _minimax(part, x[vertices], budget)
        np.abs(network.residuals(x), out=errors)


def with_hot_spots_relaxed(network: Network, x: Floats, budget: Budget) -> tuple[Relaxed, bool]:
    """Move only what is near the edges that miss the goal; also say whether those stayed few."""
    x, errors, few = x.copy(), np.abs(network.residuals(x)), True
    for growth in _HOT_SPOT_GROWTHS:
        if network.huge and errors.max() < NEAR_MISS * budget.goal:
            _relax_active_edges(network, x, errors, budget)
        bad = np.flatnonzero(errors > budget.goal)
        if not len(bad) or budget.expired:
            break
        centre = distinct(network.edges[bad[: network.n]].ravel())
        size = growth * (len(centre) + _HOT_SPOT_MARGIN)
        if 2 * size > network.n:
            few = growth > _HOT_SPOT_GROWTHS[0]
            break
        free = network.ball(centre, size, budget.rng)
        arcs = network.arcs(free)
        region, vertices = network.around(free, arcs)
        moved = region.relaxed(x[vertices], budget, **_HOT_SPOT_LIMITS)
        x[free] = within_goal(region, moved, budget).x[: len(free)]
        touched = network.subnetwork(arcs.edge, network.edges[arcs.edge], network.n)
        errors[arcs.edge] = np.abs(touched.residuals(x))
    return Relaxed(x, float(errors.max(initial=0.0))), few
