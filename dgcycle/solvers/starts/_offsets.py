"""Guesses at the offsets and the scale, which a layout needs before it can find better ones."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._util._support import Floats, Mask
from dgcycle.graph._arrays import group_medians, mask_of

# Guesses at the shortest edge, in typical lengths, and at the scale. The first start tries these,
# as far as its work allows, and later ones draw their own.
_SHORTEST_EDGES, _SHORTEST_LOG_RANGE = (0.15, 0.02, 1.0), (-3.0, 1.5)
_LOG_SCALES, _LOG_SCALE_RANGE = (0.0, -0.5, 0.5, -1.2, 1.2), (-1.5, 1.5)
_PLAUSIBLE_OFFSET = 3.0  # typical lengths: readings that lie further out are no distances
_TRIMS, _TRIM_RANGE = (0.15, 0.03), (0.0, 0.25)
_MOST_RECEIVERS, _MOST_EVENTS = 100, 500  # a table of all pairs at all events must stay small
_LEAST_SHARED = 4  # events that both of a pair heard


def guesses(model: Model, index: int, rng: np.random.Generator) -> list[Floats]:
    """Values of all the parameters, the likeliest first. A network's anchors give it its scale."""
    scales: list[list[float]] = [[0.0] * model.calibration.fit_scale]
    if model.calibration.fit_scale and model.all_separate:
        drawn = [rng.uniform(*_LOG_SCALE_RANGE)] if index else _LOG_SCALES
        scales = [[scale] for scale in drawn]
    pairs = product(scales, _offsets(model, index, rng))
    return [np.concatenate([offsets, scale, model.user.initial]) for scale, offsets in pairs]


def _offsets(model: Model, index: int, rng: np.random.Generator) -> list[Floats]:
    """No offsets, the same for all, and each such that its shortest edge is short."""
    calibration, network = model.calibration, model.network
    if not (width := calibration.offset_of.shape[1]):
        return [np.zeros(len(calibration.bases))]
    none, found = -calibration.bases / calibration.unit, []
    shortest = (network.lengths_as_read - none[calibration.offset_of].sum(axis=1)).min()
    if 0 <= shortest < _PLAUSIBLE_OFFSET:
        found.append(none)
    for edge in [np.exp(rng.uniform(*_SHORTEST_LOG_RANGE))] if index else _SHORTEST_EDGES:
        if np.ptp(none) < _PLAUSIBLE_OFFSET and len(none) > 1:
            found.append(none - none.mean() - edge / width)
        found.append(np.full(len(none), -edge / width))
    return [found[rng.integers(len(found))]] if index else found


def events_of(model: Model) -> Mask:
    """The vertices with clocks of their own; if all have, the side with fewer readings."""
    calibration, network = model.calibration, model.network
    readers = np.bincount(calibration.offset_of.ravel())[: len(calibration.owners)]
    events = mask_of(model.n, calibration.owners[readers == network.degree[calibration.owners]])
    if calibration.offset_of.shape[1] > 1:
        used, number = np.unique(network.edges.ravel(), return_inverse=True)
        around = group_medians(number, network.degree[network.edges[:, ::-1].ravel()] * 1.0)
        events[used] &= network.degree[used] < around
    return events


def trims(index: int, rng: np.random.Generator) -> Sequence[float]:
    """For `receiver_network`."""
    return [rng.uniform(*_TRIM_RANGE)] if index else _TRIMS


def receiver_network(
    network: Network, events: Mask, trim: float, rng: np.random.Generator
) -> Network | None:
    """Edges between the vertices that are no `events`; None if the graph is not of that kind.

    The difference of two arrival times is at most the distance between the receivers, and reaches
    that, with either sign, for events in line with them (Pertilä, Mieskolainen and Hämäläinen).
    The share `trim` of the differences at each extreme is taken to be wild.
    """
    is_event = events[network.edges]
    if not network.m or (is_event[:, 0] == is_event[:, 1]).any():
        return None
    receivers, row = np.unique(network.edges[~is_event], return_inverse=True)
    column = np.unique(network.edges[is_event], return_inverse=True)[1]
    if len(receivers) > _MOST_RECEIVERS:
        return None
    arrivals = np.full((len(receivers), column.max() + 1), np.nan)
    arrivals[row, column] = network.lower
    arrivals = rng.permutation(arrivals, axis=1)[:, :_MOST_EVENTS]
    first, second = np.triu_indices(len(receivers), 1)
    differences = np.sort(arrivals[first] - arrivals[second], axis=1)
    shared = (~np.isnan(differences)).sum(axis=1)
    if not len(pairs := np.flatnonzero(shared >= _LEAST_SHARED)):
        return None
    wild = (trim * shared[pairs]).astype(int)
    spans = differences[pairs, shared[pairs] - 1 - wild] - differences[pairs, wild]
    lengths = spans / 2 / (1 - 2 * trim)  # as if the events came evenly from all directions
    ends = receivers[np.column_stack([first, second])[pairs]]
    return Network(network.n, network.dim, ends, lengths, lengths)
