"""Anchors, while a layout is made: first as extra edges, then as the frame to move it into."""

import numpy as np

from dgcycle._model._network import Network
from dgcycle._util._geometry import edge_lengths, rigid_motion
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._frameworks import bracing

_ALL_PAIRS_UP_TO = 30


def braced(network: Network, anchors: Ints, positions: Floats) -> Network:
    """An unpinned network whose anchors hold each other rigid."""
    count = len(anchors)
    hubs = count if count <= _ALL_PAIRS_UP_TO else 2 * (network.dim + 1)
    pairs = bracing(np.arange(count), positions, hubs)[1]
    assert network.pinned is not None
    rows = np.flatnonzero(~network.pinned[network.edges].all(axis=1))
    lengths = edge_lengths(positions, pairs)
    measured = network.subnetwork(rows, network.edges[rows], network.n)
    return measured.with_edges(anchors[pairs], lengths, lengths, 3.0)


def into_frame(x: Floats, anchors: Ints, positions: Floats) -> Floats:
    rotation, shift = rigid_motion(x[anchors], positions)
    x = x @ rotation + shift
    x[anchors] = positions
    return x
