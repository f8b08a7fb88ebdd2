"""Repair as a stage of the loop: from a local minimum to a start in a better basin."""

from dataclasses import replace

from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._descent import Fit
from dgcycle._terms._losses import Loss
from dgcycle._util._support import Floats
from dgcycle.solvers._fitting import Relaxed, rough_fit, rough_model_fit
from dgcycle.solvers._matrix_free import parameters_of
from dgcycle.solvers._protocols import (
    Attempt,
    FullSolution,
    FullStart,
    LocalSolution,
    StartPoint,
)
from dgcycle.solvers._repair._reheating import reheated
from dgcycle.solvers._repair._relocation import FEW_ROWS, relocated
from dgcycle.solvers._repair._search import searched
from dgcycle.solvers._symptoms import concentration, looks_settled
from dgcycle.solvers.starts._auto import Draft
from dgcycle.solvers.starts._blocks import side_by_side
from dgcycle.solvers.starts._orientation import turned_into_place

_MOST_DIM = 32  # in more, the moves cost much and folds are rare
_RELOCATION_ROUNDS, _PROGRESS = 10, 1e-3  # of the merit, for another round
_SLIGHTLY_WORSE = 1.02  # a merit that relocation's other evidence may outweigh
_SOME_FOLDS = 0.1  # a concentration of errors; noise in proportion to the lengths gives 0.06
# With few rows and this much noise, look again; it takes a far lower noise to be believed.
_SUSPICIOUS_NOISE, _SHARPER, _CONVINCING = 0.01, 20, 5
_MOST_PRECISE_EDGES = 20_000  # a larger fit may be beyond its rounding only for being cut short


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

    def with_vertices_relocated(self, fit: Fit) -> Fit:
        model, budget = self._model, self._budget
        for _ in range(_RELOCATION_ROUNDS):
            if not self._unfinished(fit.point.largest_error):
                break
            reach = None
            if fit.loss.robust and not (model.calibration.count or model.all_separate):
                non_edges = self._draft.hints.of(model.network, budget)
                reach = non_edges and non_edges.reach
            better = self._refitted(relocated(model, fit.point, fit.loss, budget, reach))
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
        network, axes = model.in_plan(model.lengths(point.parameters, point.x)), model.plan_axes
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
        x = turned_into_place(model, x, model.given, point.parameters, budget.rng)
        better = rough_model_fit(model, x, model.with_user_unknowns(x, point.parameters), budget)
        return better if better.merit < fit.merit else fit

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
