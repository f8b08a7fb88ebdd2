"""Other places that fit about as well: of single vertices, of patches, and of the whole."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dgcycle._model._datum import moved_onto
from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._descent import descend
from dgcycle._optimize._levenberg_marquardt import refitted_copies
from dgcycle._results._error_bars import rough_noise
from dgcycle._terms._losses import Loss
from dgcycle._util._geometry import flattest_planes, rigid_motion, row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.diagnostics._uncertainty._adjustment import VISIBLE, Adjustment
from dgcycle.diagnostics._uncertainty._patches import Fold, folds
from dgcycle.graph._arrays import distinct, groups, mask_of, neighbours
from dgcycle.solvers._mirrored_paths import mirror_images
from dgcycle.solvers._resection import Resection, batches
from dgcycle.solvers.starts._orientation import placements

_DISTANT = 3.0  # standard deviations; a place that is nearer lies within the error bar
_UNFORESEEN = 3  # a slope that is only this much gentler than foreseen is no other place
# Noise makes a wrong side win by t² variances no more often than it passes t deviations.
_DEVIATIONS, _CONFIDENCE = 3.0, 0.99  # the second matters where the noise is poorly known
# Readings may share an error, so their number is no evidence. If noise in the anchors' heights is
# all that tells two sides apart, the wrong one can win by up to 2√n variances for n readings.
_PER_READING = 1.0  # variances
_STEPS = 3  # from a mirror image, which is already close
# A plain reflection can be this many times dearer, or nearer, than the best place beside it.
_WORTH_A_FIT = 4
_RELIEF = 30  # how many times cheaper a move may get, once its surroundings give way
_RINGS = 2  # of neighbours that give way
_ALL_GIVE_WAY = 3000  # rows, up to which everything does if the points share an unknown
_ROWS_REFITTED, _REFITS_PER_ROW = 40_000, 0.5  # a floor and a share; the cheapest moves go first
_BATCH = 50_000  # rows
_MOST_DEGREE, _HUB_ROWS = 100, 200_000  # vertices with more rows are searched up to such a total
_QUICK_FITS, _QUICK_ROWS = 200, 2000  # mirrored and searched, by the test after every solve
_POSE_PRECISION = 1e-6
_OTHER_POSE = 0.1  # typical lengths, by which some point must have moved


class Places(NamedTuple):
    """Other positions of some vertices, and what each adds to the cost."""

    vertices: Ints
    positions: Floats
    costs: Floats

    def where(self, rows: Mask | Ints) -> "Places":
        return Places(self.vertices[rows], self.positions[rows], self.costs[rows])

    def cheapest(self) -> "Places":
        """One for each vertex."""
        order = self.costs.argsort(kind="stable")
        return self.where(order[np.unique(self.vertices[order], return_index=True)[1]])


class Allowance(NamedTuple):
    noise: float
    cost: float  # what another place may add to the weighted sum of squares, with few readings


def allowance_for(
    adjustment: Adjustment, shown: float, redundancy: int, noise: float = 0.0
) -> Allowance:
    """A lucky fit must not rule a place out, so stated sigmas and the tolerance are floors.

    A `noise` by which other groups were weighted must stay as it is.
    """
    stated, floor = adjustment.model.has_sigmas, adjustment.prior_noise
    noise = noise or float(np.fmax(shown, floor if stated else max(floor, adjustment.model.goal)))
    doubt = 0.0 if stated or not redundancy else shown * stdtrit(redundancy, _CONFIDENCE)
    return Allowance(noise, float(max(_DEVIATIONS * noise, doubt)) ** 2)


def quickly_ambiguous(adjustment: Adjustment) -> Places:
    """Some vertices that can move alone, with all else held still."""
    model, (sigma0, redundancy) = adjustment.model, rough_noise(adjustment.result)
    search = _Search(adjustment, allowance_for(adjustment, sigma0 / model.noise_unit, redundancy))
    among = _affordable(model, search.may_move)
    found = search.mirrored(among & model.laterable, 1, _QUICK_FITS)
    hard = among & (~model.laterable | _outvoted(adjustment))
    found += search.searched(_fewest_rows(model, hard, _QUICK_ROWS), 1)
    whole = search.turned() if model.rows <= _QUICK_ROWS else []
    whole += search.stretches()
    return search.elsewhere([search.allowed(search.joined(found)), *whole]).cheapest()


def other_places(
    adjustment: Adjustment, allowance: Allowance, stiffness: Floats, precisions: Floats
) -> Places:
    """Each ambiguous vertex's best other place. The `stiffness` is as for `_is_distant`."""
    model, search = adjustment.model, _Search(adjustment, allowance, precisions)
    among = _affordable(model, search.may_move)
    searched = among & (~model.laterable | _outvoted(adjustment))
    if adjustment.loss.robust or not model.network.exact:  # another place may fit other rows
        searched |= among & model.separate
    alone = search.mirrored(search.may_move & model.laterable, _RELIEF)
    singles = search.joined(alone + search.searched(searched, _RELIEF))
    together = [*search.with_others(singles, stiffness), *search.turned(), *search.stretches()]
    places = search.elsewhere([search.allowed(singles), *together])
    leaps = places.positions - adjustment.x[places.vertices]
    distant = _is_distant(leaps, stiffness[places.vertices], places.costs, allowance.noise)
    return places.where(distant).cheapest()


def _is_distant(leaps: Floats, stiffness: Floats, costs: Floats | float, noise: float) -> Mask:
    """Whether each leap leaves its error bar, and costs far less than that bar implies.

    The `stiffness` is the inverse covariance under unit noise.
    """
    implied = np.einsum("ni,nij,nj->n", leaps, stiffness, leaps)
    beyond = implied > np.maximum((_DISTANT * noise) ** 2, _UNFORESEEN * costs)
    return beyond & (row_norms(leaps) > VISIBLE)


def _outvoted(adjustment: Adjustment) -> Mask:
    """The vertices most of whose distances are outliers."""
    model, wild = adjustment.model, adjustment.result.outlier_mask
    return 2 * np.bincount(model.network.edges[wild].ravel(), minlength=model.n) > model.degree


def _affordable(model: Model, among: Mask) -> Mask:
    """In a full table every vertex is a hub, and none has another place."""
    hubs = among & (model.degree > _MOST_DEGREE)
    return (among & ~hubs) | _fewest_rows(
        model, hubs & (model.separate | (not model.network.dense)), _HUB_ROWS
    )


def _fewest_rows(model: Model, among: Mask, rows: int) -> Mask:
    if not among.any():
        return among
    order = np.flatnonzero(among)[model.degree[among].argsort(kind="stable")]
    before = model.degree[order].cumsum() - model.degree[order]
    return mask_of(model.n, order[before < rows])


class _Search:
    def __init__(
        self, adjustment: Adjustment, allowance: Allowance, precisions: Floats | None = None
    ) -> None:
        self._adjustment, self._x, self._model = adjustment, adjustment.x, adjustment.read_once
        self._noise, self.limit = allowance
        model, self._loss, self._budget = self._model, adjustment.loss, adjustment.budget()
        self._limits = self._limit_for(model.degree)
        if precisions is not None:
            self._model = adjustment.with_precisions(precisions)
            self._loss = replace(self._loss, ratios=())
        self.may_move = ~model.anchored & (model.degree > 0)
        if model.paths is not None:
            self.may_move[model.paths.stills :] = False
        if not model.anchored.any():  # to mirror one vertex across all the others mirrors the whole
            self.may_move &= np.where(
                model.laterable, model.degree < model.n - 1, model.n > model.dim + 1
            )

    def joined(self, some: list[Places]) -> Places:
        none = Places(np.empty(0, dtype=np.intp), self._x[:0], np.empty(0))
        return Places(*map(np.concatenate, zip(*some, strict=True))) if some else none

    def elsewhere(self, some: list[Places]) -> Places:
        """Without those that only go once round the Earth, or through it."""
        places = self.joined(some)
        places = places._replace(positions=self._model.canonical(places.positions))
        return places.where(row_norms(places.positions - self._x[places.vertices]) > VISIBLE)

    def allowed(self, singles: Places) -> Places:
        singles = singles.where(
            singles.costs <= self._limits_at(singles.vertices, singles.positions)
        )
        if self._model.restraints is None:
            return singles
        cost = partial(self._adjustment.other_terms_cost, blocks=False)
        more = list(map(cost, singles.vertices, singles.positions))
        return singles.where(singles.costs + more <= self._limits[singles.vertices])

    def _limit_for(self, rows: Ints | int) -> Floats:
        """What a move may add to the cost, if it changes so many rows."""
        return np.maximum(self.limit, _PER_READING * self._noise**2 * np.asarray(rows))

    def _limit_across(self, vertices: Ints) -> float:
        """The same for a patch that moves as a whole."""
        if len(vertices) == 1:
            return float(self._limits[vertices[0]])
        around = neighbours(self._model.adjacency, vertices)[1]
        return float(self._limit_for(int((~np.isin(around, vertices)).sum())))

    def _limits_at(self, vertices: Ints, positions: Floats, limit: float | None = None) -> Floats:
        """A place that only a face of the box holds back gets no benefit of the doubt."""
        limits = self._limits[vertices] if limit is None else np.full(len(vertices), limit)
        if self._model.limits is not None:
            lower, upper = self._model.limits[:, vertices]
            held = (((positions <= lower) | (positions >= upper)) & (lower < upper)).any(axis=1)
            limits[held] = min(self.limit, (_DISTANT * self._noise) ** 2)
        return limits

    def mirrored(self, among: Mask, times: float, most: int | None = None) -> list[Places]:
        """Across the neighbours, for the `most` promising vertices, within `times` their limits."""
        if not among.any():
            return []
        model, limits, found = self._adjustment.reweighted, times * self._limits, []
        vertices, starts = self._reflections(model.network, among, limits, most)
        for some in batches(model, vertices):
            self._budget.deadline._check()
            points = Resection(
                model, self._x, self._adjustment.parameters, vertices[some], self._budget
            )
            places = self._on_the_way_down(points, starts[:, some])
            found.append(places.where(places.costs <= limits[places.vertices]))
        return found

    def _reflections(
        self, network: Network, among: Mask, limits: Floats, most: int | None
    ) -> tuple[Ints, Floats]:
        """Those that may be cheap, judged by how flat the neighbours lie."""
        n, edges, noise, columns = network.n, network.edges, self._noise, self._x.T.copy()
        edge, end = among[edges].nonzero()
        owner = edges[edge, end]
        arms = columns.take(edges[edge, 1 - end], axis=1) - columns.take(owner, axis=1)
        # Mirroring a point at height h changes its distance d to one at height g by 2hg / d.
        weights = np.asarray(network.weights)[edge] / (np.einsum("ka,ka->a", arms, arms) + noise**2)
        weights *= self._model.calibration.scale(self._adjustment.parameters) ** 2
        centres, normals, thickness = flattest_planes(owner, arms, weights, n)
        leaps = 2 * np.einsum("kn,kn->n", centres, normals)
        estimates = leaps**2 * thickness if network.exact else np.zeros(n)
        implied = leaps**2 * (thickness + np.bincount(owner, weights, n) * leaps**2 / 4)
        hopeful = (np.abs(leaps) > VISIBLE) & (_WORTH_A_FIT * implied > (_DISTANT * noise) ** 2)
        vertices = np.flatnonzero(hopeful & (estimates <= _WORTH_A_FIT * limits))
        promise = (estimates[vertices] + noise**2) / implied[vertices]
        vertices = np.sort(vertices[promise.argsort(kind="stable")[:most]])
        return vertices, (columns + leaps * normals)[:, vertices]

    def _on_the_way_down(self, points: Resection, starts: Floats) -> Places:
        """The cheapest distant place that a descent passes. There need be no second minimum."""
        at_home, stiffness = points.stiffness(points.home, Loss())
        best = Places(points.vertices, starts.T.copy(), np.full(len(at_home), np.inf))

        def watch(which: Ints, at: Floats, costs: Floats) -> None:
            leaps, costs = (at - points.home[:, which]).T, costs - at_home[which]
            better = _is_distant(leaps, stiffness[which], costs, self._noise)
            better &= costs < best.costs[which]
            best.positions[which[better]], best.costs[which[better]] = at.T[better], costs[better]

        points.descended(starts[:, None], Loss(), steps=_STEPS, watch=watch)
        return best

    def searched(self, among: Mask, times: float) -> list[Places]:
        """Every distant minimum. A known height or a clock moves it off the mirror image."""
        model, vertices, found = self._model, np.flatnonzero(among), []
        loss = self._loss.redescending
        for some in batches(model, vertices):
            points = Resection(
                model, self._x, self._adjustment.parameters, vertices[some], self._budget
            )
            self._budget.deadline._check()
            limit = times * self._limits[points.vertices]
            at, costs = points.searched(loss, within=float(limit.max()))
            home = points.home[:, None]
            costs = costs - points.costs(home, loss)
            tries, which = np.nonzero((costs <= limit) & (np.abs(at - home).max(axis=0) > VISIBLE))
            if len(which):
                places = Places(
                    points.vertices[which], at[: model.dim, tries, which].T, costs[tries, which]
                )
                stiffness = points.stiffness(points.home, self._loss)[1][which]
                leaps = places.positions - self._x[places.vertices]
                found.append(places.where(_is_distant(leaps, stiffness, 0.0, self._noise)))
        return found

    def turned(self) -> list[Places]:
        """The whole network, mirrored or turned. Observations may hold it in two such poses."""
        model, adjustment, result = self._model, self._adjustment, self._adjustment.result
        rigid = model.instance.m >= model.unknowns - model.user.count  # by a count
        if not (model.user.terms and rigid) or model.all_separate or model.paths:
            return []
        problem, x, found = model.problem(self._loss), self._x, []
        home = problem.at(x, adjustment.parameters).value
        poses = placements(model, x, model.given, self._budget.rng, mirror=True)
        # The first pose is the result's own. If no turn shows, one mirror image stands for all.
        for pose in islice(poses, 1, 2 if all(result._symmetry.turns) else None):
            pose = model.inside(pose)
            point = problem.at(pose, model.with_user_unknowns(pose, adjustment.parameters))
            point = descend(problem, point, self._budget, precision=_POSE_PRECISION)
            if (added := point.value - home) > self._limit_for(model.rows - model.instance.m):
                continue
            other = point.x
            if not model.anchored.any():
                both = model.outward(other), model.outward(x)
                other = model.inward(moved_onto(model.instance, result._symmetry, *both)[0])
            moved = np.flatnonzero((row_norms(other - x) > _OTHER_POSE) & ~model.anchored)
            found.append(Places(moved, other[moved], np.full(len(moved), added)))
        return found

    def stretches(self) -> list[Places]:
        """Of smooth paths, mirrored. No single position bears the cost of that."""
        if (model := self._model).paths is None:
            return []
        noise, problem = self._noise, model.on_paths.under(self._loss)
        home, limits = problem.at(self._x, self._adjustment.parameters), (noise**2, self.limit)
        vertices, positions = mirror_images(model, problem, home, *limits, self._budget)
        places = Places(vertices, positions, np.zeros(len(vertices)))
        return [places.where(row_norms(positions - self._x[vertices]) > _DISTANT * noise)]

    def with_others(self, singles: Places, stiffness: Floats) -> Iterator[Places]:
        """Folded patches, and single vertices once their surroundings give way."""
        model, x, adjustment = self._model, self._x, self._adjustment
        if model.independent or model.paths:
            return
        joined = model.shared.any() or model.instance._placement.soft.any()
        whole = bool(joined and model.rows <= _ALL_GIVE_WAY)
        singles = singles.cheapest()
        singles = singles.where(~model.separate[singles.vertices] | whole)
        proposals = [
            Fold(vertex[None], at[None], cost) for vertex, at, cost in zip(*singles, strict=True)
        ]
        network, axes = (
            model.in_plan(adjustment.reweighted.lengths(adjustment.parameters, x)),
            model.plan_axes,
        )
        tied = int((model.anchored[network.edges].sum(axis=1) == 1).sum())  # the widest seam
        limit = max(_RELIEF * self.limit, float(self._limit_for(tied)))
        for fold in folds(network, x[:, axes], limit, self._budget.deadline) if network.m else ():
            positions = x[fold.vertices]
            positions[:, axes] = fold.positions
            proposals.append(fold._replace(positions=positions))
            if fold.cost <= (limit := self._limit_across(fold.vertices)):
                cost = fold.cost + adjustment.other_terms_cost(fold.vertices, positions)
                if cost <= limit:
                    yield Places(fold.vertices, positions, np.full(len(positions), cost))
        for batch in self._batches(sorted(proposals, key=lambda fold: fold.cost), whole):
            self._budget.deadline._check()
            yield from self._refitted(batch, stiffness)

    def _batches(self, proposals: list[Fold], whole: bool) -> Iterator[list[tuple[Fold, Ints]]]:
        """Each move with the region that gives way around it, as far as the work allows."""
        model, batch, size = self._model, [], 0
        left = _ROWS_REFITTED + _REFITS_PER_ROW * model.rows
        for fold in proposals:
            region = np.arange(model.n) if whole else fold.vertices
            for _ in range(0 if whole else _RINGS):
                around = neighbours(model.adjacency, region)[1]
                region = distinct(np.append(region, around[~model.anchored[around]]))
            batch.append((fold, region))
            if (size := size + model.degree[region].sum() // 2) > min(_BATCH, left):
                yield batch
                left, batch, size = left - size, [], 0
                if left <= 0:
                    return
        if batch:
            yield batch

    def _refitted(self, batch: list[tuple[Fold, Ints]], stiffness: Floats) -> Iterator[Places]:
        """Fit each region with its move and without, and keep the moves that cost little more."""
        model, x, adjustment = self._model, self._x, self._adjustment
        members = np.concatenate([region for _, region in batch])
        copy_of = np.arange(len(batch)).repeat([len(region) for _, region in batch])
        starts, copies = np.stack([x[members]] * 2), groups(copy_of)
        for (fold, region), own in zip(batch, copies, strict=True):
            starts[1, own[np.searchsorted(region, fold.vertices)]] = fold.positions
        problem = model.measurements.under(self._loss)
        fits = refitted_copies(
            problem, x, adjustment.parameters, members, copy_of, starts, self._budget
        )
        for (fold, region), own, added in zip(
            batch, copies, fits.costs[1] - fits.costs[0], strict=True
        ):
            (plain, folded), limit = fits.x[:, own], self._limit_across(fold.vertices)
            if added > self._limits_at(region, folded, limit)[np.isin(region, fold.vertices)].min():
                continue
            around = neighbours(model.adjacency, region)[1]
            if not model.anchored[around].any() and np.isin(around, region).all():
                # Nothing holds it, so it may have drifted, or be mirrored as a whole.
                lay = partial(_laid_over, targets=plain, axes=model.plan_axes)
                folded = lay(folded, ~np.isin(region, fold.vertices))
                leaps = (lay(folded, np.ones(len(region), dtype=bool)) - plain) * model.free[region]
                if not _is_distant(leaps, stiffness[region], added, self._noise).any():
                    continue
            moves = ~model.anchored[region]
            region, positions = (
                region[moves],
                (x[region] + (folded - plain) * model.free[region])[moves],
            )
            if model.restraints is not None:
                added += adjustment.other_terms_cost(region, positions, blocks=False)
            if added <= limit:
                yield Places(region, positions, np.full(len(region), added))


def _laid_over(points: Floats, guides: Mask, targets: Floats, axes: Mask) -> Floats:
    """Only a fit of all the points may mirror them."""
    if not guides.any():
        return points
    pair, points = (points[guides][:, axes], targets[guides][:, axes]), points.copy()
    rotation, shift = rigid_motion(*pair, reflection=bool(guides.all()))
    points[:, axes] = points[:, axes] @ rotation + shift
    return points
