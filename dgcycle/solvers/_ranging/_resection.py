"""Each vertex's best places, with its own clock, while all the others stay where they are."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._terms._losses import Loss
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.solvers._batches import fitted_from_each, within
from dgcycle.solvers._lateration import likely_places
from dgcycle.solvers._ranging._model import RangingModel

_BATCH = 10_000  # edges, before each is copied for every try
_SCATTERED = 3  # pairs of opposite tries around the neighbours, beside the computed ones
_FEW_EDGES, _MORE_SCATTERED = 200, 12  # in so small a batch, more tries cost nothing
_SUBSETS = 8  # with a sixth of the readings wild, one subset is then nearly always clean
_WIDE_NOISE = 0.05  # in typical lengths: under a sharper loss, a try stays where it began


class Resections(NamedTuple):
    """The first axis is the try. Try 0 starts from where the vertex is."""

    vertices: Ints
    places: Floats
    costs: Floats
    clocks: Ints  # the parameter that moves with each vertex, or −1
    shifts: Floats  # of that parameter


def resections(
    model: RangingModel,
    network: Network,
    x: Floats,
    parameters: Floats,
    loss: Loss,
    among: Mask,
    budget: Budget,
) -> Iterator[Resections]:
    corrected, clocks = model.corrected(network, parameters), model.own_clocks(network)
    among = among & (network.degree > 0)
    for timed in False, True:
        vertices = np.flatnonzero(among & ((clocks >= 0) == timed))
        batches = min(network.degree[vertices].sum() // _BATCH + 1, len(vertices))
        for some in np.array_split(vertices, batches) if batches else ():
            if budget.expired:
                return
            places, costs, shifts = _tried(model, corrected, x, some, loss, timed, budget)
            shifts = shifts * model.calibration.scale(parameters)
            yield Resections(some, places, costs, clocks[some], shifts)


def _tried(
    model: RangingModel,
    network: Network,
    x: Floats,
    some: Ints,
    loss: Loss,
    timed: bool,
    budget: Budget,
) -> tuple[Floats, Floats, Floats]:
    arcs, count = network.arcs(some), len(some)
    others, rim = np.unique(arcs.neighbour, return_inverse=True)
    size = count + len(others)
    ends = np.column_stack([arcs.owner, count + rim])
    stars = network.subnetwork(arcs.edge, ends, size, np.arange(size) >= count)
    at = x[np.append(some, others)]
    limits = np.concatenate([model.limits[:, some], [x[others]] * 2], axis=1)
    sampled = loss.robust and timed
    pairs = _MORE_SCATTERED if stars.m < _FEW_EDGES else 1 if sampled else _SCATTERED
    starts = _tries(stars, at, count, pairs, budget.rng)
    starts = np.concatenate([starts, _on_the_faces(starts[1], limits)]).clip(*limits)
    part = np.arange(size) * stars.movable

    if loss.robust and loss.noise < _WIDE_NOISE:
        wide = within(limits, replace(loss, noise=_WIDE_NOISE), model.readings)
        found = fitted_from_each(stars, part, starts[1:], budget, fit_offsets=timed, pose=wide).x
        starts = np.concatenate([starts[:1], found])
    if sampled:
        starts = np.concatenate([starts, _from_subsets(model, stars, at, limits, budget)])
    pose = within(limits, loss, model.readings)
    fits = fitted_from_each(stars, part, starts, budget, fit_offsets=timed, pose=pose)
    return fits.x[:, :count], fits.costs, fits.offsets


def _from_subsets(
    model: RangingModel, stars: Network, x: Floats, limits: Floats, budget: Budget
) -> Floats:
    """Fits to a few readings each, as in RANSAC: a clock lets wild ones hide among the rest."""
    rows = np.tile(np.arange(stars.m), _SUBSETS)
    owner = stars.edges[rows, 0] + stars.n * np.arange(_SUBSETS).repeat(stars.m)
    order = np.lexsort((budget.rng.random(len(rows)), owner))
    drawn = order[
        np.arange(len(rows)) - np.searchsorted(owner[order], owner[order]) < stars.dim + 2
    ]
    ends = stars.edges[rows[drawn]] + (owner[drawn] // stars.n * stars.n)[:, None]
    union = stars.subnetwork(
        rows[drawn], ends, _SUBSETS * stars.n, np.tile(~stars.movable, _SUBSETS)
    )
    part = np.arange(union.n) * union.movable
    pose = within(np.tile(limits, (1, _SUBSETS, 1)), Loss(), model.readings)
    start = np.tile(x, (1, _SUBSETS, 1))
    found = fitted_from_each(union, part, start, budget, fit_offsets=True, pose=pose).x
    return found.reshape(_SUBSETS, *x.shape)


def _on_the_faces(x: Floats, limits: Floats) -> Floats:
    """Each face of a box can hold a minimum of its own."""
    faces = np.isfinite(limits) & (limits[0] < limits[1])
    sides, axes = np.nonzero(faces.any(axis=1))
    moves = faces[sides] & np.eye(x.shape[1], dtype=bool)[axes, None]
    return np.where(moves, limits[sides], x)


def _tries(stars: Network, x: Floats, count: int, pairs: int, rng: np.random.Generator) -> Floats:
    """Where the points are, where lateration puts them, and all around their neighbours."""
    owner, neighbour = stars.edges.T
    degree = stars.degree[:count]
    centres = np.column_stack([np.bincount(owner, axis) / degree for axis in x[neighbour].T])
    spreads = np.bincount(owner, row_norms(x[neighbour] - centres[owner])) / degree
    reaches = np.maximum(spreads, np.bincount(owner, stars.lengths) / degree - spreads)
    arms = rng.normal(size=(pairs, *centres.shape)) * reaches[:, None] / np.sqrt(stars.dim)
    scattered = np.tile(x, (2 * pairs, 1, 1))
    scattered[:, :count] = centres + np.concatenate([arms, -arms])
    return np.concatenate([x[None], likely_places(stars, x), scattered])
