"""Other places for a fit that knew more than lengths, under all that it knew.

A known height, a box or a clock changes where the second minimum is, so no mirror image will do.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dgcycle._optimize._budget import Budget
from dgcycle._results._comparison import moved_onto
from dgcycle._terms._losses import Loss
from dgcycle._util._support import Floats, Ints
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment
from dgcycle.diagnostics._uncertainty._mirrors import DISTANT, Places, flattest_planes, is_distant
from dgcycle.diagnostics._uncertainty._patches import folds
from dgcycle.solvers import Deadline
from dgcycle.solvers._ranging._fit import descended
from dgcycle.solvers._ranging._resection import resections
from dgcycle.solvers.starts._known_coordinates import plan_of

_MOST_DEGREE = 100  # a vertex with more readings than this is not in doubt
_RELIEF = 30  # how many times cheaper a move may get, once all the rest gives way
_MOST_REFITTED, _WORK_FOR_REFITS = 3000, 0.3  # edges, and nominal seconds
_PRECISION = 1e-4

Move = tuple[float, Ints, Floats]  # its cost, the vertices, and where they go


def is_past_refitting(adjustment: Adjustment) -> bool:
    """Whether there may be folds that `rival_places` cannot afford to look for."""
    network = adjustment.scaled.network
    return network.m > _MOST_REFITTED and not adjustment.scaled.ranging.separate(network)


def rival_places(adjustment: Adjustment, stiffness: Floats, noise: float, limit: float) -> Places:
    """Places that add at most `limit` to the cost. A vertex may have several."""
    model, x = adjustment.scaled.ranging, adjustment.x
    network = replace(adjustment.scaled.network, weights=adjustment.precisions)
    budget = Budget(0.0, np.random.default_rng(0), Deadline())
    loss: Loss = adjustment.problem.loss
    among = ~model.anchored & (network.degree <= _MOST_DEGREE)
    if not model.anchored.any():  # to mirror one vertex across all the others mirrors the whole
        among &= network.n > network.dim + 1

    def allowed(places: Places) -> Floats:
        """A place that only a face of the box holds back gets no benefit of the doubt."""
        lower, upper = model.limits[:, places.vertices]
        held = ((places.positions <= lower) | (places.positions >= upper)) & (lower < upper)
        return np.where(held.any(axis=1), min(limit, (DISTANT * noise) ** 2), limit)

    found = [Places(np.empty(0, dtype=np.intp), x[:0], np.empty(0))]
    for tries in resections(model, network, x, adjustment.parameters, loss, among, budget):
        vertices = np.tile(tries.vertices, len(tries.costs))
        costs = (tries.costs - tries.costs[0]).ravel()
        found.append(Places(vertices, tries.places.reshape(-1, network.dim), costs))
    singles = Places(*map(np.concatenate, zip(*found, strict=True)))
    leaps = singles.positions - x[singles.vertices]
    singles = singles.where(is_distant(leaps, stiffness[singles.vertices], 0.0, noise))
    found = [singles.where(singles.costs <= allowed(singles))]
    if model.independent(network) or network.m > _MOST_REFITTED or model.anchored.all():
        return found[0]

    problem = model.least_squares(network).under(loss)

    def refitted(start: Floats) -> tuple[Floats, float]:
        point = problem.at(start, adjustment.parameters)
        point = descended(problem, point, budget, precision=_PRECISION, goal=0.0)
        return point.x, point.value

    budget.work = 0.0
    home, least = refitted(x)
    for _, vertices, positions in sorted(_moves(adjustment, singles, limit), key=lambda m: m[0]):
        start = home.copy()
        start[vertices] += positions - x[vertices]
        there, value = refitted(start)
        if value - least <= allowed(Places(vertices, there[vertices], there[vertices, 0])).min():
            if not model.anchored.any():
                there = _laid_over(adjustment, there, home, vertices)
            moved = np.flatnonzero(~model.anchored)
            found.append(
                Places(moved, (x + there - home)[moved], np.full(len(moved), value - least))
            )
        if budget.work > _WORK_FOR_REFITS:
            break
    return Places(*map(np.concatenate, zip(*found, strict=True)))


def _moves(adjustment: Adjustment, singles: Places, limit: float) -> Iterator[Move]:
    """Single vertices, folded patches, and the mirror image of all the free points."""
    model, x, network = adjustment.scaled.ranging, adjustment.x, adjustment.network
    singles = singles.where(np.argsort(singles.costs, kind="stable"))
    singles = singles.where(np.unique(singles.vertices, return_index=True)[1])
    for vertex, position, cost in zip(
        *singles.where(singles.costs <= _RELIEF * limit), strict=True
    ):
        yield cost, vertex[None], position[None]
    network = replace(network, pinned=model.anchored if model.anchored.any() else None)
    network, axes = plan_of(network, model.given)
    for fold in folds(network, x[:, axes], _RELIEF * limit):
        positions = x[fold.vertices]
        positions[:, axes] = fold.positions
        yield fold.cost, fold.vertices, positions
    if count := int(model.anchored.sum()):
        anchors = x[model.anchored][:, axes].T
        centre, normal, _ = flattest_planes(np.zeros(count, np.intp), anchors, np.ones(count), 1)
        free = np.flatnonzero(~model.anchored)
        positions = x[free]
        positions[:, axes] -= 2 * (positions[:, axes] - centre.T) @ normal * normal.T
        yield 0.0, free, positions


def _laid_over(adjustment: Adjustment, points: Floats, targets: Floats, moved: Ints) -> Floats:
    """A few points that `moved` far must not drag the rest along."""
    scaled, instance = adjustment.scaled, adjustment.result.instance
    targets = scaled.outward(targets)
    if len(moved) + instance.dim < instance.n:
        targets[moved] = np.nan
    return scaled.inward(moved_onto(instance, scaled.outward(points), targets)[0])
