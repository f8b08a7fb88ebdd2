"""A first, lifted layout from shortest paths along edges and summed distances."""

import numpy as np
from scipy.sparse import csgraph, eye_array

from dgcycle._terms._separation import pair_keys
from dgcycle._terms._summed_distance import SummedDistances
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._network import Network
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers.starts._anchoring import braced
from dgcycle.solvers.starts._landmarks import _triangulated

_LANDMARKS = 100
_STRAIGHTNESS = 0.7  # of a shortest path along upper bounds
# The root sum of squares of the noise on an axis, in typical lengths. It scrambles a few points, so
# that starts differ, and leaves the fold of many.
_JITTER = 6.0
_SAME_PLACE = 4  # hops along edges
_LEAST_CHANCE = 1e-3


def restrained_layout(scaled: Scaled, anchors: Ints, budget: Budget) -> Floats:
    """With one extra dimension, and of either hand."""
    network, rng = scaled.network, budget.rng
    if len(anchors):
        network = braced(network, anchors, scaled.anchors)
    network = network.only(network.bounded)
    # Landmarks on a loose tail would spend the axes on its length. So they go where sums tie
    # distant parts together.
    chances = np.full(network.n, _LEAST_CHANCE)
    for term in scaled.restraints.fixed:
        if isinstance(term, SummedDistances):
            pairs, lengths, local = _sure_pairs(network, term, rng)
            chances[pairs[~local]] = 1
            network = network.with_edges(pairs, lengths, lengths, 1.0)
    landmarks = rng.choice(network.n, min(network.n, _LANDMARKS), False, chances / chances.sum())
    paths = csgraph.dijkstra(network.paths, indices=landmarks)
    finite = np.isfinite(paths)
    paths = _STRAIGHTNESS * np.where(finite, paths, paths[finite].max())
    x = _triangulated(paths, landmarks, network.dim + 1)
    return x + min(_JITTER / network.n**0.5, 1.0) * rng.standard_normal(x.shape)


def _sure_pairs(
    network: Network, sums: SummedDistances, rng: np.random.Generator
) -> tuple[Ints, Floats, Mask]:
    """One pair of each sum that leaves no doubt about the places that it joins.

    Also returns their upper bounds, and which of them join a place to itself.
    """
    step = near = network.adjacency.astype(bool) + eye_array(network.n, dtype=bool)
    for _ in range(_SAME_PLACE - 1):
        near = near @ step
    counts = np.bincount(sums.row_of)
    firsts = counts.cumsum() - counts
    (a, b), (c, d) = sums.pairs.T, sums.pairs[firsts[sums.row_of]].T
    alike = (near[a, c] & near[b, d]) | (near[a, d] & near[b, c])
    rows = np.flatnonzero((np.bincount(sums.row_of, ~alike) == 0) & np.isfinite(sums.upper))
    rows = rows[sums.upper[rows].argsort()]
    drawn = firsts[rows] + rng.integers(counts[rows])
    keys = pair_keys(network.n, np.vstack([network.edges, sums.pairs[drawn]]))
    new = np.unique(keys, return_index=True)[1] - network.m
    new = new[new >= 0]
    return sums.pairs[drawn[new]], sums.upper[rows[new]], near[a, b][drawn[new]]
