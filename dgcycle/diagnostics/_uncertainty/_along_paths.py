"""How errors spread along smooth paths: the scatter of linearised fits to simulated errors.

Those have three sources: noise, errors of a link that last, and turns that the path smooths away.
Each gets the size with which simulated fits leave residuals and bends like the real ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from dgcycle._model._paths import Paths
from dgcycle._optimize._problem import IMMOVABLE
from dgcycle._terms._term import TINY
from dgcycle._util._support import Floats
from dgcycle._util._wording import figure
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment, Design
from dgcycle.diagnostics._uncertainty._cofactors import PROBES, Cofactors, least_trace
from dgcycle.errors import InputError

# Fits to simulated errors: as many as so many rows make, within limits. With the least, a standard
# deviation is known to 5%. Fewer show what each source does to the residuals.
_DRAWN_ROWS, _DRAWS = 2e6, (200, 1000)
_TRIAL_ROWS, _TRIAL_DRAWS = 1e5, (2, 40)
_ROWS_AT_ONCE = 4e5
_SHORTEST, _LONGER = 2.0, 4.0  # the durations of lasting errors: in rounds of ranging, and the next
_SIGNIFICANT = 2.5  # standard deviations, by which residuals must outlast those of mere noise
_LEAST_SEEN = 0.1  # of what noise of the same size leaves in the residuals
_LEAST_BENDING = 0.1  # of the variance that the stiffness implies, where the noise hides the turns
# The smoothing's cuts into a gentle path, over those into white acceleration that seems as sharp:
# ∫ u / (1 + u)³ over ∫ u / (1 + u)², where u is the fourth power of the frequency.
_CUT_IF_GENTLE = 3 / 8
_NEAR_AN_END = 1.0  # widths
_WORTH_A_WORD = 0.05  # of the variance
_SHARP_BENDS = 4  # times fewer than the unknowns of the paths
_DAMPING, _UNRESOLVED = 1e-9, 0.01  # a probe that this damping shortens by so much is free


class _Sources(NamedTuple):
    """Variances."""

    noise: float
    lasting: Floats  # for each duration
    bending: Floats  # of each row of the prior, over what its stiffness implies under unit noise


class _Fits(NamedTuple):
    """A column for each."""

    errors: Floats  # of the rows
    changes: Floats  # of the unknowns
    bends: Floats  # of the true path, weighted


class PathErrors:
    """For a fit with `weights` to rows whose noise has the inverse variances `precisions`."""

    def __init__(
        self, adjustment: Adjustment, design: Design, weights: Floats, precisions: Floats
    ) -> None:
        model, (n, dim) = adjustment.model, adjustment.x.shape
        problem = model.on_paths.under(adjustment.loss)
        assert model.paths is not None
        self._design, self._paths, self._weights = design, model.paths, weights
        self._freedom = max(model.unknowns, 1)
        self._rng, self._equations = np.random.default_rng(0), adjustment.linearised[1]
        point = problem.at(adjustment.x, adjustment.parameters)._replace(held=None)
        self._columns = np.append(np.arange(n * dim), (n + np.arange(model.parameters)) * dim)
        self._expansion = problem.layout.expansion
        self._jacobian = design.matrix[:, self._columns] @ self._expansion
        self._diagonal = problem.diagonal(point, _DAMPING)
        normal = problem.band(self._jacobian, weights).plus(problem.prior_band)
        if (solve := normal.factor(self._diagonal)) is None:
            raise InputError("error bars need readings that determine the paths")
        # What the paths share is estimated apart, so their bends do not move it.
        held = np.append((model.paths.tag_of < 0).repeat(dim), model.owners < model.paths.stills)
        held = held[problem.layout.order]
        self._solve_paths = (
            held.any() and normal.factor(self._diagonal + IMMOVABLE * held)
        ) or solve
        self._solve, roots = solve, np.sqrt(problem.prior.row_weights)
        self._prior = sparse.diags_array(roots) @ problem.prior_rows()
        self._bends = roots * point.terms[-1].measurement.residuals
        controls = problem.prior.vertices
        self._axis_of_bend = model.paths.tag_of[controls[:, 0]] * dim + np.arange(len(roots)) % dim
        turns = _turns_in_gaps(model.paths, problem.controls(point))
        stiffness = model.paths.stiffness_for(model.widths)[self._axis_of_bend // dim]
        # Where readings end, even a gentle bend is lost, and with it the velocity across a gap.
        axes, freedoms = self._axis_of_bend, model.paths.freedoms(model.widths).repeat(dim)
        gentle = (np.bincount(axes, self._bends**2) / freedoms)[axes]
        at_an_end = model.paths.unheard_within(_NEAR_AN_END * model.widths).repeat(dim)
        self._in_gaps = np.maximum(turns.ravel() * stiffness, gentle * at_an_end)
        self._deviations = np.divide(1, np.sqrt(precisions), where=weights > 0, out=0 * weights)
        self._durations, self._spells = zip(*_spells(model.paths, len(weights)), strict=True)
        self._sources = self._matched()

    @property
    def allowance(self) -> str:
        """In words, if the errors of links last."""
        if (lasting := self._sources.lasting).sum() < _WORTH_A_WORD:
            return ""
        seconds = np.exp(np.average(np.log(self._durations), weights=lasting))
        return (
            f"errors of a link that last for about {figure(seconds, 's', 1)} "
            f"({lasting.sum():.0%} of the variance)"
        )

    def cofactors(self, motions: Floats) -> Cofactors:
        design, rows = self._design, len(self._weights)
        probes = self._rng.normal(size=(len(self._diagonal), PROBES))
        mechanisms = self._at_nodes(self._solve(self._diagonal[:, None] * probes))
        datum = least_trace(design, motions, mechanisms[..., :0])
        mechanisms = datum.applied(mechanisms)
        mechanisms[np.abs(mechanisms) <= _UNRESOLVED] = 0.0
        blocks, taken, left = np.zeros((*design.free.shape, design.dim)), *np.zeros((2, rows))
        draws = int(np.clip(_DRAWN_ROWS / rows, *_DRAWS))
        for errors, changes, _ in self._fits(self._sources, draws):
            fitted, changes = self._jacobian @ changes, datum.applied(self._at_nodes(changes))
            blocks += changes @ changes.mT
            taken += np.einsum("rd,rd->r", fitted, errors)
            left += np.einsum("rd,rd->r", fitted, fitted)
        per_variance = np.divide(
            1 / draws, self._deviations**2, where=self._weights > 0, out=0 * left
        )
        absorbed = (taken * per_variance).clip(0)  # more than the unknowns, where errors last
        numbers = (1 - absorbed * self._freedom / (absorbed.sum() or 1.0)).clip(0) * (
            self._weights > 0
        )
        shares = (1 + (left - 2 * taken) * per_variance).clip(0) * (self._weights > 0)

        def moves(errors: Floats) -> Floats:
            pulls = self._jacobian.T @ (self._weights[:, None] * errors)
            return datum.applied(self._at_nodes(self._solve(pulls)))

        return Cofactors(blocks / draws, mechanisms, numbers, shares, moves, self.allowance)

    def _at_nodes(self, changes: Floats) -> Floats:
        free = self._design.free
        moves = np.zeros((free.size, changes.shape[1]))
        moves[self._columns] = self._expansion @ changes
        moves[~free.ravel()] = 0.0
        return moves.reshape(*free.shape, -1)

    def _fits(self, sources: _Sources, count: int) -> Iterator[_Fits]:
        rows, width = len(self._weights), int(_ROWS_AT_ONCE / len(self._weights)) + 1

        def signs(size: int, columns: int) -> Floats:
            return 2.0 * self._rng.integers(2, size=(size, columns), dtype=np.int8) - 1

        for columns in np.diff([*range(0, count, width), count]):
            self._design.deadline._check()
            errors = np.sqrt(sources.noise) * signs(rows, columns)
            for variance, spells in zip(sources.lasting, self._spells, strict=True):
                if variance:
                    errors += spells @ (np.sqrt(variance) * signs(spells.shape[1], columns))
            errors *= self._deviations[:, None]
            bends = np.sqrt(sources.bending)[:, None] * signs(len(self._bends), columns)
            pulls, cuts = (
                self._jacobian.T @ (self._weights[:, None] * errors),
                self._prior.T @ bends,
            )
            if self._solve_paths is self._solve:
                yield _Fits(errors, self._solve(pulls - cuts), bends)
            else:
                yield _Fits(errors, self._solve(pulls) - self._solve_paths(cuts), bends)

    def _matched(self) -> _Sources:
        """By the method of moments. The variances of a row's errors add up to 1."""
        count, everywhere = len(self._spells), np.ones(len(self._bends))
        shown, bent = self._moments(self._equations.residuals[:, None], self._bends[:, None])
        if not shown[0] > 0:
            return _Sources(1.0, np.zeros(count), everywhere)
        draws = int(np.clip(_TRIAL_ROWS / len(self._weights), *_TRIAL_DRAWS))
        expected, bending = np.zeros((count + 1, count + 2)), np.zeros((*bent.shape, count + 2))
        for at, one in enumerate(np.eye(count + 2)):
            for fits in self._fits(_Sources(one[0], one[1:-1], one[-1] * everywhere), draws):
                residuals = self._jacobian @ fits.changes - fits.errors
                sums = self._moments(residuals, fits.bends + self._prior @ fits.changes)
                expected[:, at] += sums[0] / draws
                bending[..., at] += sums[1] / draws
        sizes = [len(self._weights), *(spells.shape[1] for spells in self._spells)]
        doubts = np.sqrt(2 / np.array([*sizes, self._freedom / _SHARP_BENDS]))
        table = np.vstack([expected, bending[0].sum(axis=0)])
        shown = np.append(shown, bent[0].sum())
        variances = _fitted(table, shown, doubts, [0, count + 1])
        if (shown > (1 + _SIGNIFICANT * doubts) * (table @ variances))[1:-1].any():
            # With no link to spare, the fit takes up what lasts, and its size would be a guess.
            seen = expected[0, 1:-1] > _LEAST_SEEN * expected[0, 0]
            variances = _fitted(table, shown, doubts, [0, *np.flatnonzero(seen) + 1, count + 1])
        total = variances[:-1].sum() or shown[0] / sizes[0]
        sharp, plain = (bent - bending[..., :-1] @ variances[:-1]) / (bending[..., -1] + TINY)
        sharpness = (sharp / plain.clip(TINY)).clip(0, 1)
        own = sharp * (_CUT_IF_GENTLE + (1 - _CUT_IF_GENTLE) * sharpness)
        own = np.maximum(own[self._axis_of_bend], self._in_gaps)
        own /= total * self._plain_over_robust()
        least = _LEAST_BENDING if self._paths.tracks.acceleration is None else 1.0
        lasting, bending = variances[1:-1] / total, own.clip(least)
        return _Sources(max(1 - lasting.sum(), 0.0), lasting, bending)

    def _plain_over_robust(self) -> float:
        """The variance that the error bars are scaled by, over that which the pulls show."""
        rows = self._equations
        squares, counted = rows.precisions * rows.residuals**2, rows.counts_for_sigma0
        if not squares[counted].any():
            return 1.0
        shown = squares @ rows.robust_shares**2 / rows.robust_shares[self._weights > 0].sum()
        return float(squares[counted].mean() / shown)

    def _moments(self, residuals: Floats, bends: Floats) -> tuple[Floats, Floats]:
        """Sums of squares: of the pulls and of their sums over each duration; and of the bends.

        Those are by each tag's axes: as far as more smoothing would take them away, and in full.
        """
        pulls = residuals * np.sqrt(self._weights * self._equations.robust_shares)[:, None]
        sums = [pulls, *(spells.T @ pulls for spells in self._spells)]
        sharp = np.einsum("rd,rd->r", bends, self._prior @ self._solve_paths(self._prior.T @ bends))
        squares = np.array([np.vdot(each, each) for each in sums])
        plain = np.einsum("rd,rd->r", bends, bends)
        return squares, np.array([np.bincount(self._axis_of_bend, each) for each in (sharp, plain)])


def _turns_in_gaps(paths: Paths, controls: Floats) -> Floats:
    """For each knot in a gap, the variance of the white acceleration to expect along each axis.

    A real tag turns more over some spans of time than over others. So its path is bridged by a
    cubic wherever a gap as long could be. White acceleration q misses by q t³ / 192 in the middle.
    """
    found = []
    for tag, (knots, in_gap) in enumerate(zip(paths.knots, paths.gaps_by_tag, strict=True)):
        found.append(np.zeros((len(knots), paths.dim)))
        heard, own = knots[~in_gap], controls[slice(*paths.firsts[tag : tag + 2])]
        edges = np.concatenate([knots[:1], heard, knots[-1:]])
        gaps = np.diff(edges)[np.searchsorted(heard, knots[in_gap])]
        step = paths.spacings[tag]
        halves = 2 ** ((2 * np.log2(gaps.clip(step, np.ptp(knots) / 2) / 2)).round() / 2)
        for half in np.unique(halves):
            if len(middles := heard[(heard - half >= knots[0]) & (heard + half <= knots[-1])]):
                lags = np.array([0, -half, half, -half - step, half + step])
                now, *ends = (paths.at(tag, middles + lag) @ own for lag in lags)
                inner, outer = ends[0] + ends[1], ends[2] + ends[3]
                misses = now - inner / 2 - half / 4 * (inner - outer) / step
                variances = 192 * np.mean(misses**2, axis=0) / (2 * half) ** 3
                found[-1][np.flatnonzero(in_gap)[halves == half]] = variances
    return np.vstack(found)


def _fitted(table: Floats, shown: Floats, doubts: Floats, sources: list[int]) -> Floats:
    """The variances of some `sources`. Each moment is in doubt by a share of what it should be."""
    variances, expected = np.zeros(table.shape[1]), shown
    for _ in range(2):
        scales = doubts * np.maximum(expected, np.finfo(float).eps * shown.max())
        rows = table[:, sources] / scales[:, None]
        norms = np.linalg.norm(rows, axis=0) + np.finfo(float).tiny
        variances[sources] = nnls(rows / norms, shown / scales)[0] / norms
        expected = table @ variances
    return variances


def _spells(paths: Paths, rows: int) -> Iterator[tuple[float, Any]]:
    """Durations, each with the matrix that turns white noise into errors that last so long.

    Each link's error runs straight from one random value to the next, with the variance 1.
    """
    links, seconds = paths.links, paths.tracks.seconds[paths.links.vertex]
    phases = np.random.default_rng(0).random(links.link.max() + 1)[links.link]
    duration = _SHORTEST * float(np.median(paths.cycles))
    while True:
        steps, shares = np.divmod(seconds / duration + phases, 1)
        keys = links.link * (int(steps.max()) + 2) + steps.astype(np.int64)
        used, columns = np.unique(np.append(keys, keys + 1), return_inverse=True)
        values = np.append(1 - shares, shares) * np.tile(
            links.share / np.hypot(shares, 1 - shares), 2
        )
        values /= np.tile(np.sqrt(np.bincount(links.row, np.abs(links.share))[links.row]), 2)
        yield (
            duration,
            sparse.csr_array((values, (np.tile(links.row, 2), columns)), (rows, len(used))),
        )
        if (duration := _LONGER * duration) > _LONGER * np.ptp(seconds):
            return
