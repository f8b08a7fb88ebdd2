"""Approximate coordinates as a surveyor finds them: each point from rows to those before it.

It asks of a row only its residual, so it serves any kind of observation.
"""

from typing import Self

import numpy as np

from dgcycle._model._model import Model
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._descent import ROUGH, descend
from dgcycle._terms._losses import Loss
from dgcycle._terms._observed import matched_unknowns
from dgcycle._terms._term import reader_counts
from dgcycle._util._support import Floats, Ints
from dgcycle.solvers._fitting import ELSEWHERE
from dgcycle.solvers._resection import Resection, write_tries

_RANK = 1e-9  # of the largest curvature: below this, a direction is free
# A place elsewhere that costs at most so many times as much as the best, plus a floor, leaves the
# point in doubt. The floor is the square of a hundredth of a typical length.
_RIVAL_RATIO, _RIVAL_FLOOR = 10, 1e-4
_REFIT_GROWTH = 1.5  # of the placed points, after which all are fitted, so that errors stay small
_MOST_TRIED = 200  # of the points that have too few rows to be sure of, in one wave


class IncrementalStart:
    def __init__(
        self, model: Model, given: Floats, parameters: Floats, loss: Loss, budget: Budget
    ) -> None:
        self._model, self._loss, self._budget = model, loss, budget
        self._placed = ~np.isnan(given.sum(axis=1))
        self.x = np.where(np.isnan(given), budget.rng.normal(size=given.shape), given)
        self.parameters = parameters.copy()
        self._unsettled = np.arange(model.parameters) >= model.calibration.count
        self.guesses = 0  # points that were placed though the rows left them a choice

    def run(self) -> Self:
        model, fitted = self._model, self._placed.sum()
        while (left := ~self._placed & (model.degree > 0)).any() and not self._budget.expired:
            self._settle_unknowns()
            if (counts := self._usable_rows()).any():
                self._place(counts)
            else:
                self._placed[self._budget.rng.choice(np.flatnonzero(left))] = True
                self.guesses += 1
            if self._placed.sum() > _REFIT_GROWTH * fitted + model.dim:
                self._refit()
                fitted = self._placed.sum()
        self._settle_unknowns()
        return self

    def _usable_rows(self) -> Ints:
        """For each vertex, the rows in which it is the only one that is not placed."""
        counts = np.zeros(self._model.n, dtype=np.intp)
        for block in self._model.blocks:
            waiting = np.where(self._placed[block.vertices], -1, block.vertices)
            last = waiting.max(axis=1)
            alone = ((waiting < 0) | (waiting == last[:, None])).all(axis=1) & (last >= 0)
            counts += np.bincount(last[alone], minlength=len(counts))
        self._budget.spend(self._model.rows)
        return counts

    def _place(self, counts: Ints) -> None:
        model, budget, rng = self._model, self._budget, self._budget.rng
        order = np.argsort(-(counts + rng.random(model.n)))[: np.count_nonzero(counts)]
        enough = np.count_nonzero(counts[order] >= model.free[order].sum(axis=1))
        points = Resection(
            model,
            self.x,
            self.parameters,
            order[: min(max(enough, 1), _MOST_TRIED)],
            budget,
            placed=self._placed,
            unsettled=self._unsettled,
        )
        tries = points.searched(self._loss, within=np.inf)
        best, least = tries.best, tries.costs.min(axis=0)
        close = tries.costs <= _RIVAL_RATIO * least + _RIVAL_FLOOR
        leaps = np.abs(tries.unknowns - best[:, None])[: model.dim].max(axis=0)
        stiffness = points.stiffness(best, self._loss)[1]
        sizes = np.einsum("nkk->n", stiffness)
        stiffness = stiffness + (sizes + 1)[:, None, None] * points.held[: model.dim].T[
            :, None
        ] * np.eye(model.dim)
        sure = np.linalg.eigvalsh(stiffness)[:, 0] > _RANK * sizes
        sure &= ~(close & (leaps > ELSEWHERE)).any(axis=0)
        if not sure.any():
            best[:, 0] = tries.unknowns[:, rng.choice(np.flatnonzero(close[:, 0])), 0]
            sure[0], self.guesses = True, self.guesses + 1
        write_tries(
            self.x, self.parameters, points.vertices[sure], points.own[:, sure], best[:, sure]
        )
        self._placed[points.vertices[sure]] = True

    def _settle_unknowns(self) -> None:
        """Those that a row of placed points reads for the first time."""
        terms = []
        for term in self._model.user.terms:
            if term.parameters is not None:
                whole = self._placed[term.vertices].all(axis=1)
                if len(
                    rows := np.flatnonzero(whole & self._unsettled[term.parameters].any(axis=1))
                ):
                    terms.append(term.take(rows, term.vertices[rows], term.parameters[rows]))
        if terms:
            found = matched_unknowns(terms, self.x, self.parameters)
            self.parameters[self._unsettled] = found[self._unsettled]
            self._unsettled &= reader_counts(terms, len(found)) == 0

    def _refit(self) -> None:
        self._settle_unknowns()
        blocks = self._model.blocks
        weights = [block.row_weights * self._placed[block.vertices].all(axis=1) for block in blocks]
        problem = self._model.reweighted(weights).measurements.under(self._loss)
        point = descend(problem, problem.at(self.x, self.parameters), self._budget, precision=ROUGH)
        self.x, self.parameters = point.x, point.parameters
