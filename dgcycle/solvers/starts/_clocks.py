"""The lengths between receivers, from events that they all heard at unknown times."""

import numpy as np

from dgcycle._model._network import Network
from dgcycle._util._support import Mask

_MOST_RECEIVERS, _MOST_EVENTS = 100, 500  # a table of all pairs at all events must stay small
_LEAST_SHARED = 4  # events that both of a pair heard


def receiver_network(
    network: Network, events: Mask, trim: float, rng: np.random.Generator
) -> Network | None:
    """Edges between the vertices that are no `events`; None if the graph is not of that kind.

    The difference of two arrival times is at most the distance between the receivers, and reaches
    that, with either sign, for events in line with them (Pertilä, Mieskolainen and Hämäläinen,
    2012). The share `trim` of the differences at each extreme is taken to be wild.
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
