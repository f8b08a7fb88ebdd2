"""The one search for single points: each by itself, with its own unknowns, while all else holds.

Starts, repairs, the test for a wild reading and the search for ambiguity all use it. Every array
has the points, or their tries, along its last axis, where NumPy is quickest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgcycle._model._model import Model
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._problem import pushes_on_limits
from dgcycle._terms._distance import Distances
from dgcycle._terms._losses import Loss
from dgcycle._terms._range import Ranges, scale_from
from dgcycle._terms._term import Term
from dgcycle._util._geometry import edge_lengths, excess, inverses
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import distinct
from dgcycle.solvers._lateration import locate, supports_of

_BATCH = 12_000  # rows, before each is copied for every try, so that temporaries stay in cache
_MOST_OWN = 4  # unknowns that move with one point
_MOST_STEPS, _PRECISION, _WIDE_PRECISION = 50, 1e-6, 1e-2
_FIRST_DAMPING, _LEAST_DAMPING, _HOPELESS_DAMPING = 1e-3, 1e-12, 1e6  # of the mean curvature
_GOOD_SHARE, _POOR_SHARE, _DAMPING_FACTOR = 0.5, 0.1, 8.0  # of the gain that a step predicted
_IMMOVABLE = 1e20
_COMPACTED_FROM, _STILL_GOING = 200, 0.7  # tries; those that are done leave below this share
# A try loses the race if all its later gains, at an optimist's guess in units of the next, would
# not reach the best; or if it is this near the best, and so on its way to the same minimum.
_GAINS_TO_COME, _TWINS = 8, 0.01
_SCATTERED, _FEW_ROWS, _MORE_SCATTERED = 3, 200, 8  # pairs of tries; few rows can afford more
_SUBSETS, _SUBSETS_KEPT = 24, 4  # drawn at random, and the best of their places
_TIE = 1e-4  # of a cost
_NEAR_TIE = 2e-3  # squared typical lengths; dearer rivals may lie anywhere
_AGREEING, _THICK = 0.02, 0.08  # an error in typical lengths, and a share of the neighbours' width
_NEARBY = 0.1  # in typical lengths: such a place leads back to where the point is
_LENIENCY = 2  # times the noise, for judging the place that only K rows gave
_WIDE_NOISE = 0.05  # in typical lengths: under a sharper loss, a try stays where it began
_FLAT_ENOUGH = 1e-4  # the distortion up to which a chart's lengths, corrected at home, will do
_FAR_FROM_FLAT = 0.1  # among satellites, lateration misleads: the ground below them is a start
_STEP_WORK, _TINY = 5000, 1e-30


class Tries(NamedTuple):
    unknowns: Floats  # (K and the own parameters, tries, points)
    costs: Floats  # (tries, points)

    @property
    def best(self) -> Floats:
        return self.unknowns[:, self.costs.argmin(axis=0), np.arange(self.costs.shape[1])]


class _RangeRows(NamedTuple):
    """Flat distances, as (width, points) tables that are padded with the weight 0."""

    supports: Floats  # with a first axis of coordinates
    lower: Floats  # less the offsets that do not move
    upper: Floats | None
    weights: Floats
    scale: Floats  # the logarithm of each point's, if that does not move
    offset_in: Floats  # how often each own parameter is in each row
    is_scale: Floats  # which own parameter is the scale

    def take(self, columns: Ints) -> _RangeRows:
        return _RangeRows._make(None if a is None else a.take(columns, axis=-1) for a in self)

    def __call__(self, at: Floats) -> tuple[Floats, Floats, Floats | None]:
        """The residuals, their derivatives, and how far tension resists a sideways move."""
        dim = len(self.supports)
        slopes = np.empty((len(at), *self.lower.shape))
        arms = np.subtract(at[:dim, None], self.supports, out=slopes[:dim])
        lengths = np.sqrt(np.einsum("kwn,kwn->wn", arms, arms)) + _TINY
        arms /= lengths
        readings = lengths
        if self.scale.size:
            scale = scale_from(self.scale[0] + (self.is_scale * at[dim:]).sum(axis=0))
            arms *= scale
            readings = lengths = lengths * scale
        if len(at) > dim:
            slopes[dim:] = self.offset_in
            if self.scale.size:
                slopes[dim:] += self.is_scale[:, None] * lengths
            readings = lengths + np.einsum("jwn,jn->wn", self.offset_in, at[dim:])
        residuals = excess(readings, self.lower, self.lower if self.upper is None else self.upper)
        if self.upper is not None:
            slopes *= (residuals != 0) | (self.lower == self.upper)
        return residuals, slopes, np.minimum(np.maximum(residuals / lengths, 0), 1)


class _TermRows(NamedTuple):
    """The same for any term, through copies of its rows."""

    term: Term
    rows: Ints
    weights: Floats
    points: Floats  # (ends, K, width, points)
    is_centre: Mask  # (ends, width, points)
    values: Floats  # (columns, width, points), of the parameters that do not move
    is_own: Floats  # (own, columns, width, points)

    def take(self, columns: Ints) -> _TermRows:
        return _TermRows._make([self.term, *(array.take(columns, axis=-1) for array in self[1:])])

    def __call__(self, at: Floats) -> tuple[Floats, Floats, Floats | None]:
        (ends, dim, *shape), count = self.points.shape, self.rows.size
        points = np.where(self.is_centre[:, None], at[:dim, None], self.points)
        values = self.values + np.einsum("jcwn,jn->cwn", self.is_own, at[dim:])
        vertices, columns = (np.arange(count * k).reshape(k, count).T for k in (ends, len(values)))
        term = self.term.take(self.rows.ravel(), vertices, columns if len(values) else None)
        measurement = term.measure(np.moveaxis(points, 1, -1).reshape(-1, dim), values.ravel())
        jacobian = term.jacobian(measurement).T.reshape(-1, *shape)
        by_ends = jacobian[: ends * dim].reshape(self.points.shape)
        slopes = [
            (by_ends * self.is_centre[:, None]).sum(axis=0),
            np.einsum("jcwn,cwn->jwn", self.is_own, jacobian[ends * dim :]),
        ]
        return measurement.residuals.reshape(shape), np.concatenate(slopes), None


_Rows = list[tuple[Term, _RangeRows | _TermRows]]
Watch = Callable[[Ints, Floats, Floats], None]  # is shown some points' unknowns and costs


def batches(model: Model, vertices: Ints, most: int | None = None) -> Iterator[Ints]:
    """Positions in `vertices`, in sets of similar degree, so that little is padding."""
    degrees = np.minimum(model.degree[vertices], most or np.iinfo(np.intp).max)
    order = degrees.argsort(kind="stable")
    while len(order):
        sizes = degrees[order[:_BATCH]] * np.arange(1, min(len(order), _BATCH) + 1)
        count = max(int(np.searchsorted(sizes, _BATCH)), 1)
        yield order[:count]
        order = order[count:]


class Resection:
    """Some `vertices`, which may repeat, each with the rows that read it.

    With `placed`, those are the rows whose other ends are, and the `unsettled` parameters in them
    move too. `without` leaves one row out for each, counted over all blocks, and `most` all but
    the first so many of a block.
    """

    def __init__(
        self,
        model: Model,
        x: Floats,
        parameters: Floats,
        vertices: Ints,
        budget: Budget,
        *,
        placed: Mask | None = None,
        unsettled: Mask | None = None,
        without: Ints | None = None,
        most: int | None = None,
    ) -> None:
        self.vertices, self._model, self._budget = vertices, model, budget
        self._x, self._parameters, self._dim = x, parameters, model.dim
        self._tables: list[tuple[Term, Ints, Mask]] = []
        first = 0
        for term in model.blocks:
            owner, rows = term.rows_at(vertices)
            kept = np.ones(len(rows), bool) if without is None else first + rows != without[owner]
            if placed is not None:
                ends = term.vertices[rows]
                kept &= (placed[ends] | (ends == vertices[owner, None])).all(axis=1)
            if kept.any():
                self._tables.append((term, *_padded(owner[kept], rows[kept], len(vertices), most)))
            first += len(term.vertices)
        self.own = self._own_parameters(unsettled)
        self.home = np.vstack([x[vertices].T, np.append(parameters, 0.0)[self.own]])
        self.held = np.vstack([~model.free[vertices].T, self.own < 0])
        self._limits = None
        if model.limits is not None:
            self._limits = np.empty((2, *self.home.shape))
            self._limits[0], self._limits[1] = -np.inf, np.inf
            self._limits[:, : self._dim] = model.limits[:, vertices].mT
        self._flat: _Rows = [(table[0], self._rows_of(*table, flat=True)) for table in self._tables]
        self._rows = self._flat
        if model.distortion > _FLAT_ENOUGH:
            self._rows = [(table[0], self._rows_of(*table, flat=False)) for table in self._tables]

    @property
    def row_counts(self) -> Ints:
        return sum((present.sum(axis=0) for *_, present in self._tables), 0 * self.vertices)

    # Where to begin.

    def searched(self, loss: Loss, *, within: float = 0.0) -> Tries:
        """The minima from every likely start. Try 0 began where the point is.

        Only those are finished that may cost at most `within` more than the best.
        """
        roots, well_posed = self._roots()
        if well_posed and not loss.robust and within < _NEAR_TIE and self._nearly_hold(roots):
            starts = np.concatenate([self.home[:, None], roots], axis=1)
        else:
            starts = self._starts(loss, roots)
        at, costs = self.descended(starts, loss, within=within)
        if len(self.own):  # anchors on a circle allow two scales: the nearer one is the likelier
            tie = _TIE * (costs.min(axis=0) + self._budget.goal**2)
            leaps = np.abs(at - self.home[:, None]).sum(axis=0)
            costs += tie * leaps / (1 + leaps)
        return Tries(at, costs)

    def _starts(self, loss: Loss, roots: Floats) -> Floats:
        starts = self.likely()
        pressed = self._limits is not None and (self._inside(starts) != starts)[: self._dim].any()
        laterable = self._model.laterable[self.vertices].all()
        if pressed or not laterable:
            starts = np.concatenate([starts, self._scattered()], axis=1)
        if self._model.distortion > _FAR_FROM_FLAT and self._dim > 2:
            ground = self.home[:, None].copy()
            ground[: self._dim] = -self._model.origin[:, None, None] / self._model.length
            starts = np.concatenate([starts, ground], axis=1)
        if pressed:
            starts = np.concatenate([starts, self._on_the_faces(starts[:, 0])], axis=1)
        wide, exact = replace(loss, noise=max(loss.noise, _WIDE_NOISE)), [self.home[:, None]]
        if loss.robust and laterable:  # good rows meet at the place itself
            exact.append(self._from_subsets(replace(loss, noise=_LENIENCY * loss.noise)))
        elif loss.robust:
            starts = np.concatenate([starts, self._from_subsets(wide)], axis=1)
        starts = np.concatenate([self._with_own_parameters(starts), roots], axis=1)
        if loss.robust and loss.noise < _WIDE_NOISE:
            starts = self.descended(starts, wide, precision=_WIDE_PRECISION).unknowns
        return np.concatenate([*exact, starts], axis=1)

    def _nearly_hold(self, roots: Floats) -> bool:
        """Whether the readings agree so well that every low minimum lies near a root."""
        _, errors, weights = next(self.errors(roots))
        return bool((np.abs(errors * (weights > 0)).max(axis=0).min(axis=0) < _AGREEING).all())

    def likely(self) -> Floats:
        """Each side of the neighbours. All of them give the usual pair of minima.

        The nearest K give the pair that lies close around one, which the rest cannot tell apart.
        """
        if (spheres := self._spheres) is None:
            return self.home[:, None]
        lengths = np.where(spheres[2] > 0, spheres[1], np.inf)
        nearest = self._laterated(lengths.argsort(axis=0)[None, : self._dim])
        return np.concatenate([self._laterated(), nearest], axis=1)

    def mirrored(self) -> Floats:
        """The side of the neighbours that the point is not on."""
        if self._spheres is None:
            return self.home[:, None]
        sides = self._laterated()
        gaps = np.abs(sides - self.home[:, None]).sum(axis=0)
        return np.where(gaps[0] > gaps[1], sides[:, :1], sides[:, 1:])

    @cached_property
    def _spheres(self) -> tuple[Floats, Floats, Floats] | None:
        """The neighbours, the likely lengths to them, and which of those count."""
        if not self._flat or not isinstance(rows := self._flat[0][1], _RangeRows):
            return None
        present, lengths = rows.weights > 0, rows.lower
        if rows.upper is not None:
            bounded = self._model.network.bounded[self._tables[0][1]]
            lengths = np.where(bounded, (rows.lower + rows.upper) / 2, rows.lower)
            present &= bounded | ~(present & bounded).any(axis=0)
        own = self.home[self._dim :]
        if len(own):
            lengths = lengths - np.einsum("jwn,jn->wn", rows.offset_in, own)
        if rows.scale.size:
            lengths = lengths / scale_from(rows.scale[0] + (rows.is_scale * own).sum(axis=0))
        return rows.supports, np.maximum(lengths, 0), present.astype(float)

    def _laterated(self, subsets: Ints | None = None) -> Floats:
        """Both sides, from all the rows or from each of a stack of (rows, points) subsets."""
        assert self._spheres is not None
        centres, lengths, present = (each.T for each in self._spheres)
        if subsets is not None:
            chosen = np.arange(len(self.vertices))[:, None], subsets.mT
            centres = centres[chosen].reshape(-1, subsets.shape[1], self._dim)
            lengths, present = (
                each[chosen].reshape(centres.shape[:2]) for each in (lengths, present)
            )
        located = locate(supports_of(centres, present), lengths)
        places = np.stack([located.position.T, located.mirror.T], axis=1)
        places = places.reshape(self._dim, -1, len(self.vertices))
        starts = self.home[:, None].repeat(places.shape[1], axis=1)
        starts[: self._dim] = places
        return starts

    def _roots(self) -> tuple[Floats, bool]:
        """Both places of points that have one offset or scale of their own (Bancroft).

        The squared equations are linear but for one term, which is the same in every row. Also say
        whether they are the whole problem, and their neighbours far from flat.
        """
        if len(self.own) != 1 or self._spheres is None:
            return self.home[:, None][:, :0], False
        rows, (supports, _, present), dim = self._flat[0][1], self._spheres, self._dim
        assert isinstance(rows, _RangeRows)
        shares = present / present.sum(axis=0).clip(1)
        scaled = rows.is_scale[0] if rows.scale.size else 0
        factor = scale_from(rows.scale[0]) if rows.scale.size else 1.0
        centre = np.where(self.held[:dim], self.home[:dim], (supports * shares).sum(axis=1))
        arms, lengths = supports - centre[:, None], rows.lower / factor
        lengths = lengths - (shift := ((lengths * shares).sum(axis=0) - 1) * (1 - scaled))
        # The last unknown is the offset, or else the inverse square of the scale.
        last = np.where(scaled, -(lengths**2), 2 * lengths)
        matrix = np.concatenate([-2 * arms * ~self.held[:dim, None], last[None]]) * present
        known = lengths**2 * (1 - scaled) - (arms**2).sum(axis=0)
        sides = np.stack([known, -np.ones(known.shape)])
        normal = np.einsum("iwn,jwn->ijn", matrix, matrix)
        np.einsum("iin->in", normal)[:] += _LEAST_DAMPING * np.einsum("iin->n", normal) + _TINY
        base, slope = np.einsum("ijn,jwn,swn->sin", inverses(normal), matrix, sides)
        signs = np.vstack([np.ones(centre.shape), scaled - np.ones(len(self.vertices))])
        a, b, c = (
            (signs * u * v).sum(axis=0) for u, v in [(slope, slope), (base, slope), (base, base)]
        )
        root = np.sqrt(np.maximum((b - 0.5) ** 2 - a * c, 0))
        with np.errstate(all="ignore"):
            at = base[:, None] + slope[:, None] * (0.5 - b + [[-1], [1]] * root) / a
            at[dim] = np.where(scaled, -np.log(at[dim]) / 2, (at[dim] + shift) * factor)
        at[:dim] += centre[:, None]
        at = np.where(np.isfinite(at.sum(axis=0)), at, self.home[:, None])
        if len(self._flat) > 1 or self._limits is not None or self.held.any():
            return at, False
        spreads = np.linalg.eigvalsh(normal[:dim, :dim].T)
        return at, bool((spreads[:, 0] > _THICK**2 * spreads[:, -1]).all())

    def _from_subsets(self, loss: Loss) -> Floats:
        """As in RANSAC: K readings are likelier than all to hold no wild one."""
        if self._spheres is None or len(present := self._spheres[2]) <= self._dim:
            return self.home[:, None][:, :0]
        draws = self._budget.rng.random((_SUBSETS, *present.shape)) - present
        starts = self._with_own_parameters(self._laterated(draws.argsort(axis=1)[:, : self._dim]))
        costs = self.costs(starts, loss)
        if not self._model.all_separate:  # the network's fit has been all over home's basin
            costs[np.linalg.norm(starts - self.home[:, None], axis=0) < _NEARBY] = np.inf
        return np.take_along_axis(starts, costs.argsort(axis=0)[None, :_SUBSETS_KEPT], axis=1)

    def _on_the_faces(self, start: Floats) -> Floats:
        """A box makes minima of its own."""
        assert self._limits is not None
        sides, axes = np.nonzero(np.isfinite(self._limits).any(axis=2))
        starts, faces = start[:, None].repeat(len(axes), axis=1), self._limits[sides, axes]
        starts[axes, np.arange(len(axes))] = np.where(np.isfinite(faces), faces, start[axes])
        return starts

    def _scattered(self) -> Floats:
        """Opposite pairs, all around the other points that the rows read."""
        ends, counted = [self.home[: self._dim, None]], [np.full((1, len(self.vertices)), _TINY)]
        for term, rows, present in self._tables:
            others = term.vertices.T[:, rows]
            ends.append(self._x.T[:, others].reshape(self._dim, -1, len(self.vertices)))
            counted.append((present & (others != self.vertices)).reshape(-1, len(self.vertices)))
        points, counts = np.concatenate(ends, axis=1), np.concatenate(counted)
        shares = counts / counts.sum(axis=0)
        centres = (points * shares).sum(axis=1, keepdims=True)
        reach = (np.sqrt(((points - centres) ** 2).sum(axis=0)) * shares).sum(axis=0)
        pairs = _MORE_SCATTERED if self.row_counts.sum() < _FEW_ROWS else _SCATTERED
        reach = np.tile(reach, (pairs, 1))
        if self._spheres is not None:
            _, lengths, used = self._spheres
            mean = (lengths * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
            # A point's own offset may have run away with it, and then the lengths are no guide.
            far = slice(None, None, 2 if len(self.own) else 1)
            reach[far] = np.maximum(reach[far], mean - reach[far])
        arms = self._budget.rng.normal(size=(self._dim, pairs, len(self.vertices)))
        arms *= np.where(reach > _TWINS, reach, 1.0) / math.sqrt(self._dim)
        starts = self.home[:, None].repeat(2 * pairs, axis=1)
        starts[: self._dim] = centres + np.concatenate([arms, -arms], axis=1)
        return starts

    def _with_own_parameters(self, starts: Floats) -> Floats:
        """Each gets the median of what single rows ask for, which no wild one spoils."""
        if len(starts) == self._dim or not starts.size:
            return starts
        point_of, at = self._columns(starts)
        rows = [own.take(point_of) for _, own in self._flat]
        for slot in reversed(range(self._dim, len(at))):  # a scale comes last, and matters most
            asked = []
            for own in rows:
                residuals, slopes, _ = own(at)
                counts = (slopes[slot] != 0) & (own.weights > 0)
                asked.append(
                    np.where(counts, -residuals / np.where(counts, slopes[slot], 1), np.inf)
                )
            steps = np.sort(np.concatenate(asked), axis=0)
            steps = steps[np.isfinite(steps).sum(axis=0) // 2, np.arange(len(point_of))]
            most: Floats | float = np.inf
            if isinstance(rows[0], _RangeRows):
                most = np.where(rows[0].is_scale[slot - self._dim], 1.0, np.inf)
            at[slot] += np.where(np.isfinite(steps), steps, 0.0).clip(-most, most)
        return at.reshape(starts.shape)

    # The descent.

    def costs(self, starts: Floats, loss: Loss) -> Floats:
        return sum(
            (
                loss.of(term).costs(errors, weights)[0].sum(axis=0)
                for term, errors, weights in self.errors(starts)
            ),
            np.zeros(starts.shape[1:]),
        )

    def errors(self, starts: Floats) -> Iterator[tuple[Term, Floats, Floats]]:
        """For each block, its (rows, tries, points) residuals and their weights."""
        point_of, at = self._columns(starts)
        for term, rows in self._flat:
            rows, shape = rows.take(point_of), (-1, *starts.shape[1:])
            yield term, rows(at)[0].reshape(shape), rows.weights.reshape(shape)

    def stiffness(self, at: Floats, loss: Loss) -> tuple[Floats, Floats]:
        """Each point's cost, and the (points, K, K) curvature of that once its unknowns follow."""
        costs, _, normal = self._state(self._rows, at, loss, tension=False)
        if len(at) > self._dim:
            ridge = _LEAST_DAMPING * np.einsum("iin->n", normal) + self.held[self._dim :] + _TINY
            np.einsum("iin->in", normal)[self._dim :] += ridge
            across, own = normal[self._dim :, : self._dim], normal[self._dim :, self._dim :]
            normal = normal[: self._dim, : self._dim]
            normal = normal - np.einsum("ian,ijn,jbn->abn", across, inverses(own), across)
        return costs, normal.T

    def descended(
        self,
        starts: Floats,
        loss: Loss,
        *,
        within: float = np.inf,
        steps: int = _MOST_STEPS,
        precision: float = _PRECISION,
        watch: Watch | None = None,
    ) -> Tries:
        """Levenberg-Marquardt from each start. `within` is as for `searched`."""
        point_of, at = self._columns(starts)
        found, columns = Tries(at.copy(), np.empty(len(point_of))), np.arange(len(point_of))
        rows = [(term, own.take(point_of)) for term, own in self._rows]
        pins = _IMMOVABLE * self.held.take(point_of, axis=-1) + _TINY
        limits = None if self._limits is None else self._limits.take(point_of, axis=-1)
        costs, gradient, normal = self._state(rows, at, loss)
        damping, going = np.full(len(costs), _FIRST_DAMPING), np.ones(len(costs), dtype=bool)
        for taken in range(steps + 1):
            found.unknowns[:, columns], found.costs[columns] = at, costs
            if watch is not None:
                watch(point_of, at, costs)
            damped = normal.copy()
            diagonal = np.einsum("iin->in", damped)
            diagonal += damping * diagonal.mean(axis=0) + pins
            if limits is not None:
                diagonal += _IMMOVABLE * pushes_on_limits(at, gradient, limits)
            step = np.einsum("ijn,jn->in", inverses(damped), gradient) * (pins < 1)
            predicted = np.einsum("in,in->n", step, gradient)
            going &= (predicted > precision * costs + _TINY) & (damping < _HOPELESS_DAMPING)
            if taken and within < np.inf:
                going &= self._may_win(
                    found, point_of, at, costs - _GAINS_TO_COME * predicted - within, costs
                )
            if taken == steps or not going.any() or self._budget.expired:
                break
            if len(going) > _COMPACTED_FROM and going.mean() < _STILL_GOING:
                kept = np.flatnonzero(going)
                rows = [(term, own.take(kept)) for term, own in rows]
                limits = None if limits is None else limits.take(kept, axis=-1)
                state = at, costs, gradient, normal, step, predicted, damping, pins, going
                at, costs, gradient, normal, step, predicted, damping, pins, going = (
                    each.take(kept, axis=-1) for each in state
                )
                columns, point_of = columns[kept], point_of[kept]
            trial = (
                at - step
                if limits is None
                else np.minimum(np.maximum(at - step, limits[0]), limits[1])
            )
            there = trial, *self._state(rows, trial, loss)
            gains = costs - there[1]
            at, costs, gradient, normal = (
                np.where(gains > 0, new, old)
                for new, old in zip(there, (at, costs, gradient, normal), strict=True)
            )
            damping[gains > _GOOD_SHARE * predicted] /= _DAMPING_FACTOR
            damping[~(gains > _POOR_SHARE * predicted)] *= _DAMPING_FACTOR**2
            np.maximum(damping, _LEAST_DAMPING, out=damping)
        return Tries(found.unknowns.reshape(starts.shape), found.costs.reshape(starts.shape[1:]))

    def _may_win(
        self, found: Tries, point_of: Ints, at: Floats, estimated_best_cost: Floats, costs: Floats
    ) -> Mask:
        count = len(self.vertices)
        leader = found.costs.reshape(-1, count).argmin(axis=0)[point_of] * count + point_of
        least = found.costs[leader]
        apart = np.abs(at - found.unknowns[:, leader]).max(axis=0) > _TWINS
        return (costs <= least) | ((estimated_best_cost < least) & apart)

    def _state(
        self, tables: _Rows, at: Floats, loss: Loss, tension: bool = True
    ) -> tuple[Floats, Floats, Floats]:
        """The costs, the gradient of their half, and the normal matrix."""
        parts, dim = [], self._dim
        for term, rows in tables:
            residuals, slopes, sideways = rows(at)
            costs, weights = loss.of(term).costs(residuals, rows.weights)
            pulls = slopes * np.asarray(weights)
            gradient = np.einsum("iwn,wn->in", pulls, residuals)
            normal = np.einsum("iwn,jwn->ijn", pulls, slopes)
            if tension and sideways is not None:
                pulls = pulls[:dim] * sideways
                across = np.einsum("iwn,jwn->ijn", pulls, slopes[:dim])
                normal[:dim, :dim] -= across
                np.einsum("iin->in", normal)[:dim] += np.einsum("iin->n", across)
            parts.append((costs.sum(axis=0), gradient, normal))
            self._budget.spend(_STEP_WORK + slopes.size)
        if not parts:
            return 0 * at[0], 0 * at, np.zeros((len(at), *at.shape))
        return parts[0] if len(parts) == 1 else tuple(map(sum, zip(*parts, strict=True)))  # type: ignore[return-value]

    def _columns(self, starts: Floats) -> tuple[Ints, Floats]:
        """Every try as a column, and the point that it belongs to."""
        point_of = np.arange(starts[0].size) % len(self.vertices)
        return point_of, self._inside(starts).reshape(len(starts), -1)

    def _inside(self, starts: Floats) -> Floats:
        if self._limits is not None:
            starts = starts.clip(*self._limits[:, :, None])
        return np.where(self.held[:, None], self.home[:, None], starts)

    # The tables.

    def _own_parameters(self, unsettled: Mask | None) -> Ints:
        """As (slots, points), with −1 for none."""
        count, keys = self._model.parameters, [np.empty(0, dtype=np.intp)]
        for term, rows, present in self._tables:
            if term.parameters is not None:
                read = term.parameters.T[:, rows]
                own = self._model.owners[read] == self.vertices
                own = present & (own if unsettled is None else own | unsettled[read])
                keys.append((np.arange(len(self.vertices)) * count + read)[own])
        if not len(found := distinct(np.concatenate(keys))):
            return np.empty((0, len(self.vertices)), dtype=np.intp)
        own, present = _padded(*np.divmod(found, count), len(self.vertices), _MOST_OWN)
        return np.where(present, own, -1)

    def _rows_of(
        self, term: Term, rows: Ints, present: Mask, *, flat: bool
    ) -> _RangeRows | _TermRows:
        weights = present * (1.0 if term.weights is None else term.weights[rows])
        ends = term.vertices.T[:, rows]
        read = rows[None][:0] if term.parameters is None else term.parameters.T[:, rows]
        is_own = (read == self.own[:, None, None]) * 1.0
        values = self._parameters[read] * (1 - is_own.sum(axis=0))
        if not (flat and isinstance(term, Distances)):
            points = np.moveaxis(self._x.T[:, ends], 0, 1)
            return _TermRows(term, rows, weights, points, ends == self.vertices, values, is_own)
        others = np.where(ends[0] == self.vertices, ends[1], ends[0])
        split = len(read) - (isinstance(term, Ranges) and term.scaled)
        offsets, model = values[:split].sum(axis=0), self._model
        if chart := model.instance._placement.chart:
            used, pairs = np.unique(ends.reshape(2, -1).T, return_inverse=True)
            at, pairs = self._x[used], pairs.reshape(-1, 2)
            true = chart.lengths(model.origin + model.length * at, pairs) / model.length
            stretch = (true - edge_lengths(at, pairs)).reshape(rows.shape)
            offsets = offsets + model.calibration.scale(self._parameters) * stretch
        return _RangeRows(
            self._x.T[:, others],
            term.lower[rows] - offsets,
            None if term.upper is term.lower else term.upper[rows] - offsets,
            weights,
            values[split:, 0],
            is_own[:, :split].sum(axis=1),
            is_own[:, split:, 0].sum(axis=1),
        )


def _padded(owner: Ints, rows: Ints, count: int, most: int | None) -> tuple[Ints, Mask]:
    """Rows that are sorted by their owner as a (width, count) table, and which cells hold one."""
    sizes = np.bincount(owner, minlength=count)
    ranks = np.arange(sizes.max() if most is None else min(sizes.max(), most))[:, None]
    present = ranks < sizes
    return rows.take(sizes.cumsum() - sizes + ranks * present, mode="clip"), present


def write_tries(x: Floats, parameters: Floats, vertices: Ints, own: Ints, unknowns: Floats) -> None:
    """Move some points, and their own parameters, in place."""
    x[vertices] = unknowns[: x.shape[1]].T
    parameters[own[own >= 0]] = unknowns[x.shape[1] :][own >= 0]


def placed_alone(
    model: Model, x: Floats, parameters: Floats, vertices: Ints, loss: Loss, budget: Budget
) -> tuple[Floats, Floats]:
    """With each of some vertices, no two of them in one row, at its best place.

    Past the deadline they still get the place that lateration gives.
    """
    new_x, new_parameters = x.copy(), parameters.copy()
    for some in batches(model, vertices):
        points = Resection(model, x, parameters, vertices[some], budget)
        if budget.expired:
            best = points.descended(points.likely()[:, :1], Loss()).best
        else:
            best = points.searched(loss).best
        write_tries(new_x, new_parameters, points.vertices, points.own, best)
    return new_x, new_parameters
