"""One frame for many patches, from their overlaps.

Cucuringu, Lipman and Singer (2012) do this with eigenvectors, which fail on large graphs and at
narrow necks. Merging from fine to coarse, as Leung and Toh (2009) do, does not: each choice of a
mirror image is made as late as can be, with all the evidence along a seam.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dgcycle._optimize._linear_systems import Sparsity
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import incidence
from dgcycle.solvers.starts._stitching._patches import Patches, by_vertex

_LEAST_MISFIT = 0.01  # per vertex, squared: the noise that any layout of a patch has
_LEAST_WEIGHT = 1e-6  # an overlap of one vertex still joins two patches
_SMOOTHING_ROUNDS, _SMOOTHING_STEPS, _INERTIA = 2, 30, 0.2  # fewer steps leave islands
_GROUNDING = 1e-9  # makes the Laplacian definite


class _Overlaps(NamedTuple):
    pairs: Ints
    centres: Floats  # (overlaps, 2, K), in the frames of both patches
    turns: Floats  # from the first frame to the second, times the evidence against its mirror image
    weights: Floats  # of the shift


def synchronized(patches: Patches, n: int) -> Floats:
    """Each vertex at the mean of its places in the patches."""
    overlaps, count = _overlaps(patches, n), len(patches.members)
    turns = _turns(count, overlaps.pairs, overlaps.turns)
    gaps = np.einsum("esk,eskl->esl", overlaps.centres, turns[overlaps.pairs])
    shifts = _integrated(count, overlaps.pairs, gaps[:, 1] - gaps[:, 0], overlaps.weights)
    places = (patches.x @ turns + shifts[:, None]).reshape(patches.members.size, -1)
    weights = patches.weights.ravel() ** 2
    mean = sparse.csr_array((weights, (patches.members.ravel(), np.arange(len(weights)))))
    return (mean @ places) / mean.sum(axis=1)[:, None]


def _overlaps(patches: Patches, n: int) -> _Overlaps:
    members, x, weights = patches
    dim = x.shape[2]

    def table(values: Floats) -> sparse.csr_array:
        return by_vertex(members, values, n)

    # A product of two tables sums over each overlap. Entries that cancel would drop out of it.
    factors = [table(weights), *(table(weights * x[:, :, k]) for k in range(dim))]
    across = [factor.T.tocsr() for factor in factors]
    pairs = np.column_stack(sparse.triu(factors[0] @ across[0], 1).nonzero())

    def sums(factor: sparse.csr_array, other: sparse.csr_array) -> Floats:
        product = factor @ other
        return np.stack([product[pairs[:, 0], pairs[:, 1]], product[pairs[:, 1], pairs[:, 0]]])

    moments = np.empty((len(pairs), dim + 1, dim + 1))
    for row, column in zip(*np.triu_indices(dim + 1), strict=True):
        moments[:, row, column], moments[:, column, row] = sums(factors[row], across[column])
    total = moments[:, 0, 0]
    centres = np.stack([moments[:, 1:, 0], moments[:, 0, 1:]], axis=1) / total[:, None, None]
    covariance = (
        moments[:, 1:, 1:] / total[:, None, None] - centres[:, 0, :, None] * centres[:, 1, None]
    )
    spread = sums(table(weights * (x * x).sum(axis=2)), across[0]).sum(axis=0) / total
    left, values, right = np.linalg.svd(covariance)
    misfit = (spread - (centres**2).sum(axis=(1, 2)) - 2 * values.sum(axis=1)).clip(
        0
    ) + _LEAST_MISFIT
    evidence = total * values[:, -1] / misfit + _LEAST_WEIGHT * values[:, 0] + _LEAST_WEIGHT**2
    evidence = np.sqrt(evidence)  # or one wrong patch could outvote a whole seam
    return _Overlaps(pairs, centres, left @ right * evidence[:, None, None], total / misfit)


def _turns(count: int, pairs: Ints, links: Floats) -> Floats:
    """A turn for each group. Groups merge, take the turn of the whole, and then adjust it."""
    if not len(pairs):
        return np.tile(np.eye(links.shape[1]), (count, 1, 1))
    group, turns = _merged(count, pairs, links)
    turned = turns[pairs[:, 0]].swapaxes(1, 2) @ links @ turns[pairs[:, 1]]
    groups = int(group.max()) + 1
    turns = turns @ _turns(groups, *_added(group[pairs], turned, groups))[group]
    return _smoothed(pairs, links, turns)


def _merged(count: int, pairs: Ints, links: Floats) -> tuple[Ints, Floats]:
    """Join the surer half of the groups to their surest neighbours: new groups, and turns."""
    own, identity = np.arange(count), np.eye(links.shape[1])
    order = np.argsort(-np.linalg.svd(links, compute_uv=False)[:, -1], kind="stable")
    joining, slot = np.unique(pairs[order], return_index=True)
    sure = slot <= np.median(slot)
    joining, best, side = joining[sure], order[slot[sure] // 2], slot[sure] % 2
    parent, turns = own.copy(), np.tile(identity, (count, 1, 1))
    parent[joining], turn = pairs[best, 1 - side], _nearest_orthogonal(links[best])
    turns[joining] = np.where(side[:, None, None], turn.swapaxes(1, 2), turn)
    roots = np.flatnonzero((parent[parent] == own) & (parent > own))  # two that chose each other
    parent[roots], turns[roots] = roots, identity
    while (parent[parent] != parent).any():
        parent, turns = parent[parent], turns @ turns[parent]
    return np.unique(parent, return_inverse=True)[1], turns


def _added(pairs: Ints, links: Floats, count: int) -> tuple[Ints, Floats]:
    """One link for each pair of different groups."""
    first, second = pairs.T
    links = np.where((first > second)[:, None, None], links.swapaxes(1, 2), links)[first != second]
    keys = np.minimum(first, second) * np.int64(count) + np.maximum(first, second)
    keys, slot = np.unique(keys[first != second], return_inverse=True)
    sums = np.zeros((len(keys), *links.shape[1:]))
    np.add.at(sums, slot, links)
    return np.column_stack(np.divmod(keys, count)), sums


def _smoothed(pairs: Ints, links: Floats, turns: Floats) -> Floats:
    """Let the turns diffuse, as in the power method. That dissolves a mirrored island."""
    (count, dim), (first, second) = turns.shape[:2], pairs.T
    order = np.argsort(first, kind="stable")
    starts = np.searchsorted(first[order], np.arange(count + 1))
    half = sparse.bsr_array((links[order], second[order], starts), (count * dim,) * 2)
    sizes = np.linalg.norm(links, axis=(1, 2)) / np.sqrt(dim)
    totals = np.bincount(pairs.ravel(), sizes.repeat(2), count).repeat(dim) + _LEAST_WEIGHT**3
    mean = sparse.diags_array((1 - _INERTIA) / totals) @ (half + half.T).tocsr()
    for _ in range(_SMOOTHING_ROUNDS):
        flat = turns.reshape(-1, dim)
        for _ in range(_SMOOTHING_STEPS):
            flat = _INERTIA * flat + mean @ flat
        turns = _nearest_orthogonal(flat.reshape(turns.shape))
    return turns


def _nearest_orthogonal(matrices: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def _integrated(count: int, pairs: Ints, differences: Floats, weights: Floats) -> Floats:
    """The positions whose differences fit best: the paper's recovery step, by least squares."""
    weights = weights / weights.mean()
    system = Sparsity(count, pairs, weights, None).system(1, pairs[:, 0], pairs[:, 1], count)
    solve = system.factor(-weights, np.bincount(pairs.ravel(), weights.repeat(2)) + _GROUNDING)
    assert solve is not None
    return solve(incidence(count, pairs).T @ (differences * weights[:, None]))
