"""Other places that fit about as well: propose reflections, refit around each, and compare."""

from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.diagnostics._uncertainty._mirrors import Places, is_distant, mirrored_vertices
from dgcycle.diagnostics._uncertainty._patches import Fold, folds
from dgcycle.graph._adjacency import neighbours
from dgcycle.graph._arrays import distinct, groups
from dgcycle.solvers import Deadline
from dgcycle.solvers._batches import fitted_from_each
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._network import Network

# Noise makes a wrong side win by t² variances no more often than it passes t deviations.
_DEVIATIONS, _CONFIDENCE = 3.0, 0.99  # the second matters where the noise is poorly known
_RELIEF = 30  # how many times cheaper a reflection may get, once its surroundings give way
_RINGS = 2  # of neighbours that give way
_EDGES_REFITTED, _REFITS_PER_EDGE = 40_000, 0.5  # a floor and a share; the cheapest folds go first
_BATCH = 50_000  # edges


def cost_limit(noise: float, redundancy: float) -> float:
    """What another place may add to the weighted sum of squares, and still fit about as well."""
    return float((noise * max(_DEVIATIONS, stdtrit(max(redundancy, 1), _CONFIDENCE))) ** 2)


def may_flip(network: Network) -> Mask:
    """Without anchors, to mirror one vertex across all the others is to mirror the whole."""
    if network.pinned is not None:
        return network.movable
    return np.bincount(network.edges.ravel(), minlength=network.n) < network.n - 1


def other_places(
    network: Network, x: Floats, stiffness: Floats, noise: float, limit: float
) -> Places:
    """Each ambiguous vertex's best other place. The `stiffness` is as for `is_distant`."""
    alone = mirrored_vertices(network, x, may_flip(network), noise, _RELIEF * limit)
    found = [alone.where(alone.costs <= limit)]
    # Nothing gives way around a vertex that sees only anchors.
    coupled = (network.adjacency @ network.movable)[alone.vertices] > 0
    proposals = [
        Fold(vertex[None], position[None], cost)
        for vertex, position, cost in zip(*alone.where(coupled), strict=True)
    ]
    proposals = sorted(
        [*proposals, *folds(network, x, _RELIEF * limit)], key=lambda fold: fold.cost
    )
    allowance, batch, size = _EDGES_REFITTED + _REFITS_PER_EDGE * network.m, [], 0
    for number, fold in enumerate(proposals, 1):
        if fold.cost <= limit:
            found.append(
                Places(fold.vertices, fold.positions, np.full(len(fold.vertices), fold.cost))
            )
        if allowance > 0:
            batch.append((fold, region := _surroundings(network, fold.vertices)))
            size += network.degree[region].sum() // 2
        if batch and (size > _BATCH or number == len(proposals)):
            found.append(_refitted(network, x, batch, stiffness, noise, limit))
            allowance, batch, size = allowance - size, [], 0
    places = Places(*map(np.concatenate, zip(*found, strict=True)))
    places = places.where(
        is_distant(
            places.positions - x[places.vertices], stiffness[places.vertices], places.costs, noise
        )
    )
    places = places.where(places.costs.argsort(kind="stable"))
    return places.where(np.unique(places.vertices, return_index=True)[1])


def _surroundings(network: Network, vertices: Ints) -> Ints:
    for _ in range(_RINGS):
        around = neighbours(network.adjacency, vertices)[1]
        vertices = distinct(np.append(vertices, around[network.movable[around]]))
    return vertices


def _refitted(
    network: Network,
    x: Floats,
    batch: list[tuple[Fold, Ints]],
    stiffness: Floats,
    noise: float,
    limit: float,
) -> Places:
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
    (plain, folded), costs, _ = fitted_from_each(
        replace(union, pinned=pinned), part, starts, budget
    )
    added = costs[1] - costs[0]
    kept = (added <= limit)[part] & ~pinned
    for (fold, _), own in zip(batch, copies, strict=True):
        if kept[own].all():  # nothing holds it, so it may have drifted, or be mirrored as a whole
            folded[own] = _laid_over(
                folded[own], plain[own], ~np.isin(vertices[own], fold.vertices)
            )
            whole = _laid_over(folded[own], plain[own], kept[own])
            kept[own] = is_distant(whole - plain[own], stiffness[vertices[own]], 0.0, noise).any()
    return Places(vertices, x[vertices] + folded - plain, added[part]).where(kept)


def _laid_over(points: Floats, targets: Floats, guides: Mask) -> Floats:
    rotation, shift = rigid_motion(points[guides], targets[guides], reflection=bool(guides.all()))
    return points @ rotation + shift
