"""A part of a large instance that has about as much to spare, for each reading, as the whole."""

import copy
from typing import NamedTuple

import numpy as np

from dgcycle._data._placement import Known
from dgcycle._data._readings import Readings
from dgcycle._model._model import Model
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._terms._noise import noise_level
from dgcycle._util._support import Floats, Ints, Mask, frozen
from dgcycle.graph._arrays import distinct, mask_of, pair_keys, peel
from dgcycle.instance import Instance

SAMPLED_EDGES = 1200  # enough to show any model that would change the errors by a few percent
_GROWTH = 0.15  # of the vertices so far, that join at a time
_LEAST_SPARE = 0.2  # of the edges


class Sample(NamedTuple):
    instance: Instance
    vertices: Ints  # of the whole
    held: bool = False  # whether some of its anchors are only points of a fit

    def can_show(self, aspects: list[str]) -> list[str]:
        """Points that are held where a fit put them have its scale."""
        return [aspect for aspect in aspects if aspect != "scale" or not self.held]


def sample_of(model: Model, x: Floats | None = None, errors: Floats | None = None) -> Sample | None:
    """With the largest of a fit's `errors` if that is wild, since chance would miss a rare one.

    In a graph without locality no small part is rigid. There the points around the sample are held
    at `x`, and without that there is none.
    """
    instance, rng = model.instance, np.random.default_rng(0)
    if instance.m <= SAMPLED_EDGES:
        return Sample(instance, np.arange(instance.n))
    worst = np.empty(0, dtype=np.intp)
    if errors is not None and errors.max() > OUTLIER_DEVIATIONS * noise_level(errors, None, 0):
        worst = np.array([errors.argmax()])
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
    number = np.full(instance.n, -1)
    number[vertices] = np.arange(len(vertices))

    def renumbered(readings: Readings, rows: Ints | Mask) -> Readings:
        some = readings.select(rows)
        return some._replace(edges=number[some.edges])

    fixed, positions = mask_of(instance.n, instance.anchor_indices), instance._given
    if x is not None and held is not None:
        fixed, positions = fixed | held, x
    known = instance._placement.known
    if known is not None:
        kept = (number[known.vertices] >= 0) & ~fixed[known.vertices]
        rest = (number[known.vertices[kept]], known.positions[kept], known.sigmas[kept])
        known = Known(*rest, known.noise) if kept.any() else None
    part = copy.copy(instance)
    vars(part).pop("_positions", None)
    part._set(
        labels=tuple(instance.labels[vertex] for vertex in vertices),
        anchor_indices=np.flatnonzero(fixed[vertices]),
        anchor_positions=frozen(positions[vertices[fixed[vertices]]]),
        _placement=instance._placement._replace(known=known),
        **dict.fromkeys(("reference", "_log", "_spike", "_scatter", "_clash")),
        **dict.fromkeys(("restraints", "observations", "_devices"), ()),
    )
    merged = Readings(instance.edges, instance.lower, instance.lower, instance.weights)
    part._set_edges(renumbered(merged, edges))
    if (robust := instance._robust_readings) is not None:
        part._set(_robust_readings=renumbered(robust, edges))
    if (raw := instance._as_read) is not None:
        keys = pair_keys(instance.n, raw.edges), pair_keys(instance.n, instance.edges[edges])
        part._set(_as_read=renumbered(raw, np.isin(*keys)))
    return Sample(part, vertices, held is not None)
