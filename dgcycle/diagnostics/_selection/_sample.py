"""A part of a large instance that has about as much to spare, for each reading, as the whole."""

import numpy as np

from dgcycle._data._readings import Readings
from dgcycle._model._model import Model
from dgcycle._model._parts import Sample, points_alone, snapshots
from dgcycle._results._solution import Solution
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._terms._noise import noise_level
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import distinct, mask_of, pair_keys, peel
from dgcycle.instance import Instance

SAMPLED_EDGES = 1200  # enough to show any model that would change the errors by a few percent
_SNAPSHOT_ROWS = 500  # more would lie so close in time that they share their errors
_GROWTH = 0.15  # of the vertices so far, that join at a time
_LEAST_SPARE = 0.2  # of the edges


def sample_of(model: Model, x: Floats | None = None, errors: Floats | None = None) -> Sample | None:
    """With the largest of a fit's `errors` if that is wild, since chance would miss a rare one.

    In a graph without locality no small part is rigid. There the points around the sample are held
    at `x`, and without that there is none. Tracks give snapshots.
    """
    instance, rng = model.instance, np.random.default_rng(0)
    if instance.m <= SAMPLED_EDGES and model.paths is None:
        return Sample(instance, np.arange(instance.n))
    worst = np.empty(0, dtype=np.intp)
    if errors is not None and errors.max() > OUTLIER_DEVIATIONS * noise_level(errors, None, 0):
        worst = np.array([errors.argmax()])
    if model.paths is not None:
        return snapshots(model, _SNAPSHOT_ROWS, x, wanted=worst)
    edges = _grown(model, instance.edges[worst].ravel(), rng)
    vertices, ends = np.unique(instance.edges[edges], return_inverse=True)
    ends, anchored = ends.reshape(-1, 2), model.anchored[vertices]
    firm = peel(len(vertices), ends, int(model.plan_axes.sum()), anchored)
    edges = edges[firm[ends].all(axis=1)]
    unknowns = model.free[vertices[firm & ~anchored]].sum()
    if len(edges) - unknowns >= _LEAST_SPARE * SAMPLED_EDGES:
        return _part(instance, edges)
    if x is None:
        return None
    order = np.append(instance.edges[worst], rng.permutation(model.n))
    order = order[~model.anchored[order]]
    moving = distinct(order[: np.searchsorted(model.degree[order].cumsum(), SAMPLED_EDGES) + 1])
    edges = distinct(model.network.arcs(moving).edge)[:SAMPLED_EDGES]
    return _part(instance, edges, x, ~mask_of(model.n, moving))


def errors_on(model: Model, result: Solution) -> Floats:
    """The sizes of a fit's residuals, on edges that may be merged or dropped otherwise."""
    if (differences := result.instance._differences) is not None:
        return np.abs(result.observation_residuals[differences.name]) * differences._weights**0.5
    errors = np.abs(result.residuals) * np.sqrt(result.instance.weights)
    if np.array_equal(result.instance.edges, model.instance.edges):
        return errors
    worst = np.zeros(model.n)
    np.maximum.at(worst, result.instance.edges, errors[:, None])
    return worst[model.instance.edges].min(axis=1)


def _grown(model: Model, seeds: Ints, rng: np.random.Generator) -> Ints:
    """Edges, as those vertices join that have the most to earlier ones. Anchors are in already."""
    network, joined = model.network, model.anchored.copy()
    among_anchors = np.flatnonzero(joined[network.edges].all(axis=1))
    share = len(among_anchors) * SAMPLED_EDGES // network.m + 1
    found, links = [rng.permutation(among_anchors)[:share]], np.zeros(model.n)
    frontier: Ints = np.empty(0, dtype=np.intp)
    spare = rng.permutation(np.flatnonzero(~joined & (network.degree > 0)))
    wave, count = distinct(seeds[~joined[seeds]]), 0
    while sum(map(len, found)) < SAMPLED_EDGES:
        size = int(_GROWTH * count) + 1
        if not len(wave) and len(frontier):
            wave = frontier[np.argsort(-links[frontier] - rng.random(len(frontier)))[:size]]
        elif not len(wave):
            if not len(spare := spare[~joined[spare]]):
                break
            wave = spare[:size]
        joined[wave], count = True, count + len(wave)
        arcs = network.arcs(wave)
        found.append(rng.permutation(distinct(arcs.edge[joined[arcs.neighbour]])))
        np.add.at(links, arcs.neighbour, 1)
        frontier = distinct(np.append(frontier, arcs.neighbour))
        frontier, wave = frontier[~joined[frontier]], wave[:0]
    edges = np.concatenate(found)
    return np.sort(edges[: SAMPLED_EDGES + int(_GROWTH * SAMPLED_EDGES)])


def _part(
    instance: Instance, edges: Ints, x: Floats | None = None, held: Mask | None = None
) -> Sample:
    """Distances alone, with their repeats and what is known of their ends."""
    vertices = distinct(instance.edges[edges].ravel())
    part, number = points_alone(instance, vertices, x, held)

    def renumbered(readings: Readings, rows: Ints | Mask) -> Readings:
        some = readings.select(rows)
        return some._replace(edges=number[some.edges])

    merged = Readings(instance.edges, instance.lower, instance.lower, instance.weights)
    part._set_edges(renumbered(merged, edges))
    if (robust := instance._robust_readings) is not None:
        part._set(_robust_readings=renumbered(robust, edges))
    if (raw := instance._as_read) is not None:
        keys = pair_keys(instance.n, raw.edges), pair_keys(instance.n, instance.edges[edges])
        part._set(_as_read=renumbered(raw, np.isin(*keys)))
    return Sample(part, vertices, held is not None)
