"""Anchors, while a layout is made: first as extra edges, then as the frame to move it into."""

import numpy as np

from dgcycle._geometry import edge_lengths, rigid_motion
from dgcycle._support import Floats, Ints
from dgcycle.graph._arrays import distinct_pairs
from dgcycle.solvers._network import Network

_ALL_PAIRS_UP_TO = 30


def braced(network: Network, anchors: Ints, positions: Floats) -> Network:
    """An unpinned network whose anchors hold each other rigid."""
    count = len(anchors)
    hubs = np.arange(count) if count <= _ALL_PAIRS_UP_TO else _spread_out(positions)
    pairs = distinct_pairs(count, np.dstack(np.meshgrid(np.arange(count), hubs)).reshape(-1, 2))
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


def _spread_out(positions: Floats) -> Ints:
    """K + 1 anchors that span as much as all do, and as many more that are far from those."""
    chosen = [int(np.linalg.norm(positions - positions.mean(axis=0), axis=1).argmax())]
    across = positions - positions[chosen[0]]
    for _ in range(positions.shape[1]):
        chosen.append(int(np.linalg.norm(across, axis=1).argmax()))
        axis = across[chosen[-1]]
        across = across - np.outer(across @ axis, axis) / max(axis @ axis, 1e-300)
    nearest = np.min([np.linalg.norm(positions - positions[c], axis=1) for c in chosen], axis=0)
    for _ in range(positions.shape[1] + 1):
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, np.linalg.norm(positions - positions[chosen[-1]], axis=1))
    return np.unique(chosen)
