"""Overlapping patches of a graph, each laid out in a frame of its own."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import mask_of, weighted
from dgcycle.solvers.starts._majorization import Majorization, Stack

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
