"""Repair as a stage of the loop: from a local minimum to a start in a better basin."""

from dataclasses import replace

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._terms._losses import Loss
from dgcycle._util._support import Floats
from dgcycle.solvers._fitting import Fit, rough_fit
from dgcycle.solvers._protocols import Attempt, LocalSolution, Problem, StartPoint
from dgcycle.solvers._repair._reheating import reheated
from dgcycle.solvers._repair._relocation import relocated
from dgcycle.solvers._repair._search import searched
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers._stages import Draft
from dgcycle.solvers._symptoms import concentration, looks_settled
from dgcycle.solvers.starts._blocks import side_by_side
from dgcycle.solvers.starts._non_edges import Hints

_MOST_DIM = 32  # in more, the moves cost much and folds are rare
_RELOCATION_ROUNDS = 5
_SOME_FOLDS = 0.1  # a concentration of errors; noise in proportion to the lengths gives 0.06
# With few edges and this much noise, look again; it takes a far lower noise to be believed.
_FEW_EDGES, _SUSPICIOUS_NOISE, _SHARPER, _CONVINCING = 200, 0.03, 20, 5
_MOST_PRECISE_EDGES = (
    20_000  # a larger fit may be beyond its rounding only because it was cut short
)


def worth_repairing(problem: Problem, solution: LocalSolution, residuals: Floats) -> bool:
    """Measurements that are more precise than the default tolerance can hide a flip within it."""
    if solution.proven or solution.norm != "l2" or problem.instance.dim > _MOST_DIM:
        return False
    scaled, instance = Scaled.of(problem), problem.instance
    if np.abs(residuals).max(initial=0.0) > problem.tolerance:
        # In a huge noisy graph, the few flips that are left cost more to find than all the rest.
        only_noise = problem.loss == "squared" and scaled.network.huge
        return not only_noise or concentration(residuals**2) > _SOME_FOLDS
    return (
        problem._default_tolerance
        and not instance.has_intervals
        and instance.m <= _MOST_PRECISE_EDGES
        and solution.y is None
        and scaled.beyond_rounding(residuals / scaled.unit)
    )


def repaired(
    problem: Problem, draft: Draft, minimum: StartPoint, attempt: Attempt
) -> tuple[StartPoint, bool]:
    """Undo flipped vertices and folded patches; also say whether there were any."""
    scaled = Scaled.of(problem)
    budget, x = scaled.budget(attempt), scaled.inward(minimum.x)
    network = scaled.network.shortened(scaled.offset_inward(minimum.offset or 0.0))
    if network.largest_error(x) <= budget.goal:
        budget.goal = scaled.rounding

    def mended(part: Network, x: Floats) -> Floats | None:
        return _Repair(part, budget, problem.loss, draft.hints).run(x)

    better = draft.blocks.mended(x, mended, budget) if draft.blocks else mended(network, x)
    if better is None:
        return replace(minimum, work=budget.work), False
    x = scaled.outward(better if draft.biconnected else side_by_side(network, better))
    return replace(minimum, x=x, init=f"{draft.init}+repair", work=budget.work), True


class _Repair:
    def __init__(self, network: Network, budget: Budget, loss: str, hints: Hints) -> None:
        self._network, self._budget, self._loss, self._hints = network, budget, loss, hints
        self._moved = False

    def run(self, x: Floats) -> Floats | None:
        network, budget = self._network, self._budget
        found = self._with_vertices_relocated(rough_fit(network, x, budget, self._loss))
        coupled = network.movable[network.edges].all(axis=1).any()
        if coupled and self._unfinished(found) and not self._settled(found):
            if not found.loss.robust and (better := reheated(network, found.x, budget)) is not None:
                found, self._moved = found._replace(x=better), True
            better = searched(network, found, budget, self._hints.of(network, budget))
            if better is not None:
                found, self._moved = found._replace(x=better), True
                if found.loss.robust:
                    found = self._with_vertices_relocated(self._refitted(better))
        return found.x if self._moved else None

    def _with_vertices_relocated(self, found: Fit) -> Fit:
        network, budget = self._network, self._budget
        for _ in range(_RELOCATION_ROUNDS):
            if not self._unfinished(found):
                break
            non_edges = self._hints.of(network, budget) if found.loss.robust else None
            x = relocated(network, found.x, budget, found.loss, non_edges and non_edges.reach)
            better = self._under_a_sharper_loss(found) if x is None else self._refitted(x)
            if better is None:
                break
            found, self._moved = better, True
        return found

    def _under_a_sharper_loss(self, found: Fit) -> Fit | None:
        """Wild readings can drag a few points so far that all their errors pass for noise."""
        noise = found.loss.noise
        if not found.loss.robust or noise < _SUSPICIOUS_NOISE or self._network.m > _FEW_EDGES:
            return None
        x = relocated(self._network, found.x, self._budget, Loss("cauchy", noise / _SHARPER), None)
        trial = None if x is None else self._refitted(x)
        return trial if trial and trial.loss.noise < noise / _CONVINCING else None

    def _refitted(self, x: Floats) -> Fit:
        return rough_fit(self._network, x, self._budget, self._loss)

    def _settled(self, found: Fit) -> bool:
        """A robust loss hides the strain of a fold, so only the non-edges can speak."""
        residuals = self._network.residuals(found.x) * (not found.loss.robust)
        return looks_settled(self._network, found.x, residuals, self._budget.goal)

    def _unfinished(self, found: Fit) -> bool:
        return found.largest_error > self._budget.goal and not self._budget.expired
