"""From a local minimum to a start in a better basin: move single vertices, and undo folds."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._descent import Fit
from dgcycle._optimize._problem import Point
from dgcycle._terms._distance import Distances
from dgcycle._terms._losses import Loss
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import mask_of
from dgcycle.solvers._fitting import ELSEWHERE, Relaxed, lead_of_start, rough_fit, rough_model_fit
from dgcycle.solvers._matrix_free import parameters_of
from dgcycle.solvers._neighbourhood_search import searched
from dgcycle.solvers._protocols import Attempt, FullSolution, FullStart, LocalSolution, StartPoint
from dgcycle.solvers._reheating import reheated
from dgcycle.solvers._resection import Resection, Tries, batches, write_tries
from dgcycle.solvers._symptoms import concentration, looks_settled
from dgcycle.solvers.starts._auto import Draft
from dgcycle.solvers.starts._layout import side_by_side
from dgcycle.solvers.starts._orientation import turned_into_place

_MOST_DIM = 32  # in more, the moves cost much and folds are rare
_RELOCATION_ROUNDS, _PROGRESS = 10, 1e-3  # of the merit, for another round
_SLIGHTLY_WORSE = 1.02  # a merit that relocation's other evidence may outweigh
_SOME_FOLDS = 0.1  # a concentration of errors; noise in proportion to the lengths gives 0.06
# With few rows and this much noise, look again; it takes a far lower noise to be believed.
_SUSPICIOUS_NOISE, _SHARPER, _CONVINCING = 0.01, 20, 5
_MOST_PRECISE_EDGES = 20_000  # a larger fit may be beyond its rounding only for being cut short

# A move of a point that was only mirrored must lead elsewhere, and be this much cheaper. After a
# full search, whose tries have converged, far less counts.
_WORTHWHILE, _AFTER_A_SEARCH = 0.05, 1e-3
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


def worth_repairing(model: Model, solution: LocalSolution, residuals: Floats, error: float) -> bool:
    """Measurements that are more precise than the default tolerance can hide a flip within it."""
    if solution.proven or solution.norm != "l2" or model.dim > _MOST_DIM:
        return False
    if error > model.tolerance:
        # In a huge noisy graph, the few flips that are left cost more to find than all the rest.
        only_noise = model.loss == "squared" and model.network.huge
        return not only_noise or concentration(residuals**2) > _SOME_FOLDS
    return (
        not model.tolerance_chosen
        and model.network.exact
        and model.instance.m <= _MOST_PRECISE_EDGES
        and solution.y is None
        and model.beyond_rounding(residuals / model.unit)
    )


def resumed(model: Model, solution: LocalSolution, init: str) -> FullStart:
    """A start from where a descent ended."""
    start = StartPoint(solution.x, offset=solution.offset)
    if not isinstance(solution, FullSolution) or (parameters := solution.parameters) is None:
        parameters = parameters_of(start, model, model.inward(solution.x))
    return FullStart(solution.x, offset=solution.offset, init=init, parameters=parameters)


def repaired(
    model: Model, draft: Draft, start: FullStart, error: float, attempt: Attempt
) -> tuple[FullStart, bool]:
    """Undo flipped vertices and folded patches; also say whether there were any."""
    budget = attempt._budget(model)
    if error <= model.tolerance:
        budget.goal = model.rounding
    fit = first = rough_model_fit(model, model.inward(start.x), start.parameters, budget)
    repair = _Repair(model, draft, budget)
    fit = repair.with_vertices_relocated(fit)
    if (better := repair.with_folds_undone(fit)) is not fit:
        fit = repair.with_vertices_relocated(better) if better.loss.robust else better
    if fit is not first:
        x, parameters = model.outward(fit.point.x), fit.point.parameters
        offset = model.calibration.outward(parameters).get("offset")
        start = FullStart(x, offset=offset, init=f"{draft.init}+repair", parameters=parameters)
    return replace(start, work=budget.work), fit is not first


class _Repair:
    def __init__(self, model: Model, draft: Draft, budget: Budget) -> None:
        self._model, self._draft, self._budget = model, draft, budget
        self._lead = lead_of_start(model) if draft.init == "given" else 0.0

    def with_vertices_relocated(self, fit: Fit) -> Fit:
        model, budget = self._model, self._budget
        for _ in range(_RELOCATION_ROUNDS):
            if not self._unfinished(fit.point.largest_error):
                break
            reach = None
            if fit.loss.robust and not (model.calibration.count or model.all_separate):
                non_edges = self._draft.hints.of(model.network, budget)
                reach = non_edges and non_edges.reach
            better = self._refitted(
                relocated(model, fit.point, fit.loss, budget, reach, self._lead)
            )
            if better is None or better.merit > (1 - _PROGRESS) * fit.merit:
                better = self._refit_with_tighter_loss(fit) or better
            if better is None or better.merit > fit.merit * (_SLIGHTLY_WORSE if reach else 1):
                break
            fit, last = better, fit
            if abs(fit.merit - last.merit) < _PROGRESS * last.merit and not reach:
                break
        return fit

    def with_folds_undone(self, fit: Fit) -> Fit:
        """The search knows only lengths, so the whole model judges what it finds."""
        model, budget, draft, point = self._model, self._budget, self._draft, fit.point
        if model.all_separate or not self._unfinished(point.largest_error):
            return fit
        if not model.distances_suffice and model.user.terms:
            return fit
        parameters = model.calibration.without_extremes(point.parameters)
        network, axes = model.in_plan(model.lengths(parameters, point.x)), model.plan_axes
        if draft.blocks is None or draft.blocks.spans_all:
            found = self._searched(
                network, Relaxed(point.x[:, axes], point.largest_error, fit.loss)
            )
        else:
            found = draft.blocks.mended(
                point.x,
                lambda part, x: self._searched(part, rough_fit(part, x, budget, model.loss)),
                budget,
            )
        if found is None:
            return fit
        x = point.x.copy()
        x[:, axes] = found
        if draft.arranged and not draft.biconnected:
            x[:, axes] = side_by_side(network, found)
        x = turned_into_place(model, x, model.given, parameters, budget.rng)
        better = rough_model_fit(model, x, model.with_user_unknowns(x, parameters), budget)
        return better if better.merit * (1 + self._lead) < fit.merit else fit

    def _searched(self, network: Network, found: Relaxed) -> Floats | None:
        budget, x = self._budget, None
        if not network.movable[network.edges].all(axis=1).any():
            return None
        # A robust loss hides the strain of a fold, so only the non-edges can speak.
        residuals = network.residuals(found.x) * (not found.loss.robust)
        if not self._unfinished(found.largest_error) or looks_settled(
            network, found.x, residuals, budget.goal
        ):
            return None
        if not found.loss.robust and (x := reheated(network, found.x, budget)) is not None:
            found = found._replace(x=x)
        better = searched(network, found, budget, self._draft.hints.of(network, budget))
        return x if better is None else better

    def _refit_with_tighter_loss(self, fit: Fit) -> Fit | None:
        """Wild readings can drag a few points so far that all their errors pass for noise."""
        noise = fit.loss.noise
        if not fit.loss.robust or noise < _SUSPICIOUS_NOISE or self._model.rows > FEW_ROWS:
            return None
        tighter = Loss("nlos" if fit.loss.name == "nlos" else "cauchy", noise / _SHARPER)
        trial = self._refitted(relocated(self._model, fit.point, tighter, self._budget, None))
        return trial if trial and trial.loss.noise < noise / _CONVINCING else None

    def _refitted(self, moved: tuple[Floats, Floats] | None) -> Fit | None:
        return moved and rough_model_fit(self._model, *moved, self._budget)

    def _unfinished(self, largest_error: float) -> bool:
        return largest_error > self._budget.goal and not self._budget.expired


def relocated(
    model: Model, point: Point, loss: Loss, budget: Budget, reach: float | None, lead: float = 0.0
) -> tuple[Floats, Floats] | None:
    """The points and parameters, with the vertices moved that fit better elsewhere; or None.

    A robust loss is nearly indifferent to which edges it writes off. So, given the `reach` within
    which pairs have edges, each non-edge that is too close counts as one more outlier. And real
    outliers tend to err one way, so one that errs the other way costs the log of those odds more.
    A move must gain the share `lead` of the whole cost.
    """
    x, parameters, movable = point.x, point.parameters, (model.degree > 0) & ~model.anchored
    tree = KDTree(x) if loss.robust and reach else None
    searched, skew = _worth_a_search(model, point, loss) & movable, 0.0
    if loss.robust and loss.name != "nlos":
        long, short = ((sign * point.residuals > _WILD * loss.scale).sum() for sign in (-1, 1))
        skew = math.log((long + _PRIOR_WILD) / (short + _PRIOR_WILD)) * (not model.all_separate)
    near_tie = _NEAR_TIE * _OUTLIER_COST * loss.scale**2 * bool(skew or tree)
    gains, moves = np.zeros(model.n), []
    whole = 2 * (model.rows - model.unknowns) * loss.noise**2 if loss.robust else point.value
    most = None if model.all_separate else _SUPPORTS_PER_DIM * model.dim + _MORE_SUPPORTS
    for thorough, among in (True, searched), (False, movable & ~searched & ~model.separate):
        vertices = np.flatnonzero(among)
        for some in batches(model, vertices, most):
            if budget.expired:
                return None
            points = Resection(model, x, parameters, vertices[some], budget, most=most)
            at, costs = (
                points.searched(loss, within=near_tie) if thorough else _mirrored(points, loss)
            )
            if skew and isinstance((first := next(points.errors(at)))[0], Distances):
                unlikely = (np.sign(skew) * first[1] > _DISTRUSTED * loss.scale) & (first[2] > 0)
                costs += abs(skew) * loss.scale**2 * unlikely.sum(axis=0)
            leaps = np.linalg.norm(at[: model.dim] - at[: model.dim, :1], axis=0)
            costs[1:][leaps[1:] <= (_AFTER_A_SEARCH if thorough else ELSEWHERE)] = np.inf
            if tree is not None and reach:
                close = costs < costs[0] + near_tie
                tries, who = np.nonzero(close & close[1:].any(axis=0))
                places = at[: model.dim, tries, who].T
                crowd = _intruders(
                    model.network, tree, points.vertices[who], places, _SURELY_IN_REACH * reach
                )
                costs[tries, who] += _OUTLIER_COST * loss.scale**2 * crowd
            gain = costs[0] - costs.min(axis=0)
            enough = (_AFTER_A_SEARCH if thorough else _WORTHWHILE) * costs[0]
            enough = np.maximum(enough, lead * (whole - gain))
            gains[points.vertices] = gain * ((gain > enough) & (costs[0] > budget.goal**2))
            if gains[points.vertices].any():
                moves.append((points.vertices, points.own, Tries(at, costs).best))
    # Of those in one row only the best moves, because each counted on the others to stay.
    for block in model.blocks if moves else ():
        ends = block.vertices[(gains[block.vertices] > 0).sum(axis=1) > 1]
        gains[ends[ends != ends[np.arange(len(ends)), gains[ends].argmax(axis=1), None]]] = 0
    x, parameters = x.copy(), parameters.copy()
    for movers, own, best in moves:
        moved = gains[movers] > 0
        write_tries(x, parameters, movers[moved], own[:, moved], best[:, moved])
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
