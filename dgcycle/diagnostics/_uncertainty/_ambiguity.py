"""Other places that fit about as well: propose reflections, refit around each, and compare."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._results._error_bars import rough_noise
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment
from dgcycle.diagnostics._uncertainty._mirrors import Places, is_distant, mirrored_vertices
from dgcycle.diagnostics._uncertainty._patches import Fold, folds
from dgcycle.diagnostics._uncertainty._rivals import is_past_refitting, rival_places
from dgcycle.graph._arrays import distinct, groups, neighbours
from dgcycle.result import Result
from dgcycle.solvers import Deadline
from dgcycle.solvers._batches import fitted_from_each

# Noise makes a wrong side win by t² variances no more often than it passes t deviations.
_DEVIATIONS, _CONFIDENCE = 3.0, 0.99  # the second matters where the noise is poorly known
_RELIEF = 30  # how many times cheaper a reflection may get, once its surroundings give way
_RINGS = 2  # of neighbours that give way
_EDGES_REFITTED, _REFITS_PER_EDGE = 40_000, 0.5  # a floor and a share; the cheapest folds go first
_BATCH = 50_000  # edges
_QUICK_FITS, _QUICK_DEGREE = 200, 100  # what the test after every solve looks at, at most


class Allowance(NamedTuple):
    noise: float
    cost: float  # what another place may add to the weighted sum of squares


def allowance_for(adjustment: Adjustment, shown: float, redundancy: int) -> Allowance:
    """A lucky fit must not rule a place out, so stated sigmas and the tolerance are floors."""
    stated, floor = adjustment.result.instance._has_sigmas, adjustment.prior_noise
    noise = float(np.fmax(shown, floor if stated else max(floor, adjustment.scaled.goal)))
    doubt = 0.0 if stated or not redundancy else shown * stdtrit(redundancy, _CONFIDENCE)
    return Allowance(noise, float(max(_DEVIATIONS * noise, doubt)) ** 2)


def quickly_ambiguous(result: Result) -> tuple[Ints, Floats]:
    """The vertices that can flip alone, with all else held still, and their other places."""
    n = result.instance.n
    if n - 1 > _QUICK_DEGREE and 2 * result.instance.m == n * (n - 1):
        return np.empty(0, dtype=np.intp), result.x[:0]
    adjustment, (sigma0, redundancy) = Adjustment(result), rough_noise(result)
    noise, limit = allowance_for(adjustment, sigma0 / adjustment.scaled.noise_unit, redundancy)
    network = adjustment.network
    among = _may_flip(network, _QUICK_DEGREE)
    places = mirrored_vertices(network, adjustment.x, among, noise, limit, _QUICK_FITS)
    places = _singles_within(adjustment, places, limit)
    return places.vertices, adjustment.outward(places)


def other_places(adjustment: Adjustment, stiffness: Floats, allowance: Allowance) -> Places:
    """Each ambiguous vertex's best other place. The `stiffness` is as for `is_distant`."""
    scaled, x, found = adjustment.scaled, adjustment.x, []
    if scaled.beyond_lengths or (scaled.fit_offset and _are_tags(adjustment)):
        found.append(rival_places(adjustment, stiffness, *allowance))
    if not scaled.beyond_lengths or is_past_refitting(adjustment):
        found += _reflections(adjustment, stiffness, allowance)
    places = Places(*map(np.concatenate, zip(*found, strict=True)))
    leaps = places.positions - x[places.vertices]
    places = places.where(
        is_distant(leaps, stiffness[places.vertices], places.costs, allowance.noise)
    )
    places = places.where(places.costs.argsort(kind="stable"))
    return places.where(np.unique(places.vertices, return_index=True)[1])


def _are_tags(adjustment: Adjustment) -> bool:
    scaled = adjustment.scaled
    return not adjustment.result.instance.restraints and scaled.ranging.separate(scaled.network)


def _reflections(adjustment: Adjustment, stiffness: Floats, allowance: Allowance) -> list[Places]:
    network, x, (noise, limit) = adjustment.network, adjustment.x, allowance
    alone = mirrored_vertices(network, x, _may_flip(network, network.n), noise, _RELIEF * limit)
    # Nothing gives way around a vertex that sees only anchors.
    coupled = (network.adjacency @ network.movable)[alone.vertices] > 0
    singles = zip(*alone.where(coupled), strict=True)
    proposals = [Fold(vertex[None], position[None], cost) for vertex, position, cost in singles]
    patches = list(folds(network, x, _RELIEF * limit))
    moves = [fold for fold in patches if fold.cost <= limit]
    for batch in _batches(network, sorted(proposals + patches, key=lambda fold: fold.cost)):
        moves += _refitted(network, x, batch, stiffness, allowance)

    found = [_singles_within(adjustment, alone, limit)]
    for vertices, positions, cost in moves:
        if (total := cost + adjustment.surcharge(vertices, positions)) <= limit:
            found.append(Places(vertices, positions, np.full(len(vertices), total)))
    return found


def _may_flip(network: Network, most_degree: int) -> Mask:
    """Without anchors, to mirror one vertex across all the others is to mirror the whole."""
    most = min(most_degree, network.n - 2) if network.pinned is None else most_degree
    return network.movable & (np.bincount(network.edges.ravel(), minlength=network.n) <= most)


def _singles_within(adjustment: Adjustment, places: Places, limit: float) -> Places:
    places = places.where(places.costs <= limit)
    if not len(places.vertices) or adjustment.only_distances:
        return places
    more = [
        adjustment.surcharge(vertex, position) for vertex, position, _ in zip(*places, strict=True)
    ]
    return places.where(places.costs + more <= limit)


def _batches(network: Network, proposals: list[Fold]) -> Iterator[list[tuple[Fold, Ints]]]:
    """Each fold with the region that gives way around it, as far as the work allows."""
    left, batch, size = _EDGES_REFITTED + _REFITS_PER_EDGE * network.m, [], 0
    for fold in proposals:
        region = fold.vertices
        for _ in range(_RINGS):
            around = neighbours(network.adjacency, region)[1]
            region = distinct(np.append(region, around[network.movable[around]]))
        batch.append((fold, region))
        if (size := size + network.degree[region].sum() // 2) > min(_BATCH, left):
            yield batch
            left, batch, size = left - size, [], 0
            if left <= 0:
                return
    if batch:
        yield batch


def _refitted(
    network: Network,
    x: Floats,
    batch: list[tuple[Fold, Ints]],
    stiffness: Floats,
    allowance: Allowance,
) -> Iterator[Fold]:
    """Fit each region with its fold and without, and keep the folds that cost little more."""
    rows = [distinct(network.arcs(region).edge) for _, region in batch]
    numbers = np.arange(len(batch)).repeat([len(some) for some in rows])
    union, vertices, part = network.separated(np.concatenate(rows), numbers)
    starts, pinned = np.stack([x[vertices]] * 2), np.ones(union.n, dtype=bool)
    copies = groups(part)
    for (fold, region), own in zip(batch, copies, strict=True):
        pinned[own[np.searchsorted(vertices[own], region)]] = False
        starts[1, own[np.searchsorted(vertices[own], fold.vertices)]] = fold.positions
    budget = Budget(0.0, np.random.default_rng(0), Deadline())
    fits, costs, _ = fitted_from_each(replace(union, pinned=pinned), part, starts, budget)
    for (fold, _), own, added in zip(batch, copies, costs[1] - costs[0], strict=True):
        if added > allowance.cost:
            continue
        moved = vertices[own[~pinned[own]]]
        plain, folded = fits[:, own[~pinned[own]]]
        if not pinned[own].any():  # it may have drifted, or be mirrored as a whole
            folded = _laid_over(folded, plain, ~np.isin(moved, fold.vertices))
            leaps = _laid_over(folded, plain, np.ones(len(moved), dtype=bool)) - plain
            if not is_distant(leaps, stiffness[moved], added, allowance.noise).any():
                continue
        yield Fold(moved, x[moved] + folded - plain, added)


def _laid_over(points: Floats, targets: Floats, guides: Mask) -> Floats:
    """Only a fit of all the points may mirror them."""
    if not guides.any():
        return points
    rotation, shift = rigid_motion(points[guides], targets[guides], reflection=bool(guides.all()))
    return points @ rotation + shift
