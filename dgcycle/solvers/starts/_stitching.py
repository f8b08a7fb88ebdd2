"""A layout from overlapping patches, each laid out alone, and then brought into one frame.

Cucuringu, Lipman and Singer find that frame by eigenvectors, which fail on large graphs and
at narrow necks. Merging from fine to coarse, as Leung and Toh do, does not: each choice of a
mirror image is made as late as can be, with all the evidence along a seam.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._linear_systems import Sparsity
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import component_of, incidence, mask_of, weighted
from dgcycle.solvers.starts._lifting import Schedule, squeezed
from dgcycle.solvers.starts._mds import Majorization, Stack

_PATCH_SIZES = {1: 20, 2: 50, 3: 120}  # by dimension: a few hops across
_SIZE_RANGE = (0.7, 1.5)  # later starts vary them
_LEAST_PATCHES = 3  # the graph's size, in patches
_LONG, _USUAL = 3, 0.75  # an edge so many times that quantile would tear a patch apart
# What is left are small flips. They come undone in one more dimension.
_SETTLING = Schedule((1e-3, 1e-2, 0.1, 1), (0.1, 0.03, 0.01, 0), 60, 3e-3)
_BRIEFLY = Schedule((3e-3, 0.03, 0.3), (0, 0, 0), 30, 1e-2)
_FIRST_FIT = {"precision": 0.1, "patience": 20}
_LAST_FIT = {"precision": 2e-5, "patience": 100}
_JITTER = 0.03
# In passes over the edges. With less time than the first, lifting gives the better layout.
_PASSES_TO_BEGIN, _PASSES_TO_SYNCHRONIZE = 1000, 250

# Each edge should lie in the core of a patch, so that even a narrow neck is seen whole. Where both
# its ends are in several cores already, one more would add nothing.
_CORE, _ENOUGH_CORES, _ENOUGH_CORES_IF_HUGE = 0.6, 3, 1
_DRAWS = (0.5, 1.0, 1.5, 2.5, 4.0, 8.0, np.inf)  # centres per core's worth of the vertices left
_CELLS, _CENTRES = 150_000, 5000  # at a time, so that temporaries stay in cache
_FAR = np.float32(1e4)
# First all shortest paths are fitted, which allows no fold. Then they only push, and weakly.
_PATH_STEPS, _EDGE_STEPS, _PUSH, _STRAIGHTNESS = 12, 25, 0.01, 0.7
_SPARE_AXES, _POWER_STEPS = 3, 2  # the few axes of a patch stand well out
# Patches need nearly 2K edge ends per vertex to be rigid, and a fair share of all that they have.
_SAMPLED, _ENDS_PER_AXIS, _KEPT = 8, 1.6, 0.3
_MOST_DEGREE, _MOST_MEAN_DEGREE = 10, 0.8  # in patch sizes; past them a patch is only a star
_LEAST_HOLD = 0.1  # of a vertex that can flip within its patch
_WORK_PER_CELL = 12

_LEAST_MISFIT = 0.01  # per vertex, squared: the noise that any layout of a patch has
_LEAST_WEIGHT = 1e-6  # an overlap of one vertex still joins two patches
_SMOOTHING_ROUNDS, _SMOOTHING_STEPS, _INERTIA = 2, 30, 0.2  # fewer steps leave islands
_GROUNDING = 1e-9  # makes the Laplacian definite


def stitched_layout(
    network: Network, budget: Budget, start: int, loss: str, non_edges: Network | None
) -> Floats | None:
    """Coordinates for a connected network, or None if it is not one of many neighbourhoods."""
    size = _PATCH_SIZES.get(network.dim, network.n)
    work = network.m * network.dim
    if network.n < _LEAST_PATCHES * size or not budget.can_afford(_PASSES_TO_BEGIN, work):
        return None
    size = int(size * (budget.rng.uniform(*_SIZE_RANGE) if start else 1))
    if not network.huge or non_edges is not None:
        return _stitched(network, size, budget, loss, non_edges)
    near, rank = _neighbours_together(network)
    x = _stitched(near, size, budget, loss, None)
    if x is not None and loss == "squared":  # steps cost half as much in this order
        x = near.relaxed(x, budget, **_LAST_FIT).x
    return None if x is None else x[rank]


def _neighbours_together(network: Network) -> tuple[Network, Ints]:
    """The network renumbered for the cache's sake, and each vertex's new number."""
    rank = np.empty(network.n, dtype=np.intp)
    rank[breadth_first_order(network.adjacency, 0, return_predecessors=False)] = range(network.n)
    ends = rank[network.edges]
    rows = np.argsort(ends[:, 0])
    return network.subnetwork(rows, ends[rows], network.n), rank


def _stitched(
    network: Network, size: int, budget: Budget, loss: str, non_edges: Network | None
) -> Floats | None:
    work = network.m * network.dim
    short = network.only(network.lengths <= _LONG * np.quantile(network.lengths, _USUAL))
    if short is not network and component_of(short.n, short.edges).any():
        short = network
    if not is_local(short, size, budget.rng):
        return None
    patches = patches_of(short, size, budget)
    if patches is None or not budget.can_afford(_PASSES_TO_SYNCHRONIZE, work):
        return None
    x = synchronized(patches, network.n)
    x = network.relaxed(x, budget, **_FIRST_FIT).x  # or its bends would grow out of the space
    x = np.column_stack([x, _JITTER * budget.rng.standard_normal(network.n)])
    return squeezed(network, x, budget, _BRIEFLY if network.huge else _SETTLING, loss, non_edges)


class Patches(NamedTuple):
    members: Ints  # (patches, size)
    x: Floats  # (patches, size, K)
    weights: Floats  # how well each member is held within its patch


def patches_of(network: Network, size: int, budget: Budget) -> Patches | None:
    """Cover a connected network of more than `size` vertices. None if time runs out."""
    if (members := _cover(network, size, budget)) is None:
        return None
    x, weights = np.empty((*members.shape, network.dim)), np.empty(members.shape)
    step = _CELLS // size**2 + 1
    for begin in range(0, len(members), step):
        if budget.expired:
            return None
        rows = slice(begin, begin + step)
        tables = _tables(network, members[rows])
        x[rows] = _laid_out(tables, network.dim, budget.rng)
        spare_edges = (tables < _FAR).sum(axis=2) - network.dim + 0.5
        weights[rows] = spare_edges.clip(_LEAST_HOLD, 2 * network.dim)
        budget.spend(_WORK_PER_CELL * tables.size)
    return Patches(members, x, weights)


def is_local(network: Network, size: int, rng: np.random.Generator) -> bool:
    """Whether patches reach beyond their centre's neighbours, and hold enough edges to be rigid."""
    degrees = network.degree / size
    if degrees.max() > _MOST_DEGREE or degrees.mean() > _MOST_MEAN_DEGREE:
        return False
    sample = _grown(_links(network), rng.integers(network.n, size=_SAMPLED), size, rng)
    ends = np.count_nonzero(_tables(network, sample) < _FAR)
    return bool(
        ends > max(_ENDS_PER_AXIS * network.dim * sample.size, _KEPT * network.degree[sample].sum())
    )


def _links(network: Network) -> sparse.csr_array:
    return weighted(network.adjacency, np.ones(network.m, np.float32))


def by_vertex(members: Ints, values: Floats | Ints | Stack, n: int) -> sparse.csr_array:
    """A row for each patch, with a value at each of its members."""
    starts = np.arange(len(members) + 1) * members.shape[1]
    return sparse.csr_array((values.ravel(), members.ravel(), starts), (len(members), n))


def _cover(network: Network, size: int, budget: Budget) -> Ints | None:
    links, rng = _links(network), budget.rng
    bare, core, cores = network.edges, int(_CORE * size), np.zeros(network.n)
    enough, found = _ENOUGH_CORES_IF_HUGE if network.huge else _ENOUGH_CORES, []
    for rate in _DRAWS:
        centres = np.flatnonzero(mask_of(network.n, bare) & (rng.random(network.n) < rate / core))
        members = np.empty((len(centres), size), dtype=np.intp)
        for begin in range(0, len(centres), _CENTRES):
            if budget.expired:
                return None
            rows = slice(begin, begin + _CENTRES)
            members[rows] = _grown(links, centres[rows], size, rng)
        found.append(members)
        inner = members[:, :core]
        cores += np.bincount(inner.ravel(), minlength=network.n)
        bare = bare[np.minimum(*cores[bare.T]) < enough]
        if enough > 1:
            homes = by_vertex(inner, np.ones(inner.shape), network.n).T.tocsr()
            bare = bare[homes[bare[:, 0]].multiply(homes[bare[:, 1]]).sum(axis=1) == 0]
    return np.vstack(found)


def _grown(links: sparse.csr_array, centres: Ints, size: int, rng: np.random.Generator) -> Ints:
    """The vertices fewest hops from each centre, in order. The better linked come first."""
    members = np.zeros((len(centres), size), dtype=np.intp)
    members[:, 0], count = centres, np.ones(len(centres), dtype=np.intp)
    while len(growing := np.flatnonzero(count < size)):
        row, column = np.nonzero(np.arange(size) < count[growing, None])
        cells = row.astype(np.int32), members[growing[row], column].astype(np.int32)
        inside = sparse.csr_array(
            (np.ones(len(row), np.float32), cells), (len(growing), links.shape[0])
        )
        ties = (inside @ links - 2 * size * inside).tocoo()
        new = ties.data > 0
        row, vertex = ties.row[new], ties.col[new]
        order = np.argsort(row - (ties.data[new] + rng.random(len(row))) / (2.0 * size))
        added = np.bincount(row, minlength=len(growing))
        column = np.arange(len(row)) + (count[growing] + added - added.cumsum())[row]
        fits = column < size
        members[growing[row[fits]], column[fits]] = vertex[order[fits]]
        count[growing] += added
    return members


def _tables(network: Network, members: Ints) -> Stack:
    """The lengths within each patch, and `_FAR` where there is no edge."""
    count, size = members.shape
    arcs, order = network.arcs(members.ravel()), members.argsort(axis=1)
    places = by_vertex(np.sort(members), order + 1, network.n)
    place = places[arcs.owner // size, arcs.neighbour] - 1
    tables = np.full((count * size, size), _FAR)
    inside = np.flatnonzero(place >= 0)
    tables[arcs.owner[inside], place[inside]] = network.lengths[arcs.edge[inside]]
    return tables.reshape(count, size, size)


def _laid_out(tables: Stack, dim: int, rng: np.random.Generator) -> Stack:
    size = tables.shape[1]
    known, paths = tables < _FAR, tables.copy()
    paths[:, range(size), range(size)] = 0
    for via in range(size):  # Floyd and Warshall
        np.minimum(paths, paths[:, :, via, None] + paths[:, None, via], out=paths)
    unknown = (~known & (paths > 0)).astype(np.float32)
    typical = paths.mean(axis=(1, 2), keepdims=True, where=known) + np.float32(1e-6)
    trust = unknown * (typical / np.maximum(paths, typical)) ** 2
    x = _classical(paths, dim, rng)
    x = Majorization(paths, known + trust).descended(x, _PATH_STEPS)
    lengths = np.where(known, tables, np.float32(_STRAIGHTNESS) * paths)
    weights = known + np.float32(_PUSH) * trust
    return Majorization(lengths, weights, unknown).descended(x, _EDGE_STEPS)


def _classical(paths: Stack, dim: int, rng: np.random.Generator) -> Stack:
    """Classical MDS, by a few steps of subspace iteration."""
    gram = np.float32(-0.5) * paths**2
    gram -= gram.mean(axis=1, keepdims=True)
    gram -= gram.mean(axis=2, keepdims=True)
    basis = rng.standard_normal((*gram.shape[:2], dim + _SPARE_AXES), dtype=np.float32)
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(gram @ (gram @ basis))[0]
    values, vectors = np.linalg.eigh(basis.swapaxes(1, 2) @ gram @ basis)
    return (basis @ (vectors * np.sqrt(np.abs(values))[:, None]))[:, :, : -dim - 1 : -1]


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
