"""Classical scaling from a few landmarks (de Silva and Tenenbaum, 2004)."""

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Ints
from dgcycle.solvers.starts._majorization import guttman_steps

_LANDMARKS = 40
_STRAIGHTNESS = 0.9  # of a shortest path
_JITTER = 0.05  # parts vertices that have the same paths
_DENSE_LANDMARKS = 100  # they cost no paths there, and more of them average out the noise
_EDGES_PER_BATCH = 50_000  # between looks at the deadline
_PASSES_PER_PATH_TREE, _PASSES_NEEDED = 5, 10
_MOST_STRETCH = 1.5  # a thin axis of the landmarks would magnify the errors of all other paths
# A region is convex enough if its thinnest axis and the misfit of its paths have these shares.
_PLUMP, _MOST_MISFIT = 0.6, 0.06
_SMOOTHING_STEPS, _SAMPLED, _BEYOND_SINGLE_PRECISION = 16, 200, 1e-3
_FLAT = 1e-9  # an eigenvalue this much below the largest is rounding


def landmark_layout(
    network: Network, dim: int, budget: Budget, landmarks: int = _LANDMARKS, jitter: float = _JITTER
) -> Floats:
    """From shortest paths. It is all jitter when time is short."""
    shake = jitter * budget.rng.standard_normal((network.n, dim))
    if not budget.can_afford(_PASSES_NEEDED, network.m * dim):
        return shake
    landmarks = landmarks // 2 if network.huge else landmarks
    return shake + triangulated(*_paths(network, max(landmarks, 2 * dim), budget), dim)


def convex_layout(network: Network, budget: Budget) -> Floats | None:
    """The same in K dimensions, if the region is plump and its paths are straight. Else None."""
    if not budget.can_afford(_PASSES_NEEDED, network.m * network.dim):
        return None
    paths, chosen = _paths(network, max(_LANDMARKS, 2 * network.dim), budget)
    x = triangulated(paths, chosen, network.dim)
    spreads = np.linalg.svd(x - x.mean(axis=0), compute_uv=False)
    misfit = np.linalg.norm(cdist(x[chosen], x) - paths) / np.linalg.norm(paths)
    if spreads[-1] < _PLUMP * spreads[0] or misfit > _MOST_MISFIT:
        return None
    return x + _JITTER * budget.rng.standard_normal(x.shape)


def _paths(network: Network, landmarks: int, budget: Budget) -> tuple[Floats, Ints]:
    chosen, size = _chosen(network, landmarks, budget), network.m * network.dim
    rows: list[Floats] = []
    for batch in np.array_split(chosen, min(len(chosen), network.m // _EDGES_PER_BATCH + 1)):
        if rows and not budget.can_afford(_PASSES_NEEDED, size):
            break
        rows.append(csgraph.dijkstra(network.paths, indices=batch))
        budget.spend(_PASSES_PER_PATH_TREE * network.m * len(batch))
    paths = np.vstack(rows)
    finite = np.isfinite(paths)
    return _STRAIGHTNESS * np.where(finite, paths, paths[finite].max()), chosen[: len(paths)]


def dense_layout(network: Network, budget: Budget) -> Floats | None:
    """From the lengths themselves, and paths of two edges. None if those miss a vertex."""
    chosen = _chosen(network, max(_DENSE_LANDMARKS, 2 * network.dim), budget)
    row = np.full(network.n, len(chosen))  # one more row takes what is not wanted
    row[chosen] = np.arange(len(chosen))
    table = np.full((len(chosen) + 1, network.n), np.inf)
    first, second = network.edges.T
    table[row[first], second] = table[row[second], first] = network.lengths
    table = table[:-1]
    table[row[chosen], chosen] = 0
    budget.spend(network.m * network.dim)
    among, whole = table[:, chosen], table.copy()
    for landmark in np.flatnonzero(np.isinf(table).any(axis=1)):
        missing = np.isinf(table[landmark])
        whole[landmark, missing] = (among[landmark, :, None] + table[:, missing]).min(axis=0)
    if not np.isfinite(whole).all():
        return None
    x = triangulated(whole, chosen, network.dim)
    return _smoothed(network, x, budget) if _worth_smoothing(network, x, budget) else x


def _worth_smoothing(network: Network, x: Floats, budget: Budget) -> bool:
    complete = 2 * network.m == network.n * (network.n - 1)
    if not (complete and network.exact and network.weights is None):
        return False
    errors = edge_lengths(x, network.edges[:_SAMPLED]) - network.lengths[:_SAMPLED]
    in_time = budget.can_afford(_PASSES_NEEDED, network.m * network.dim)
    return in_time and bool(np.abs(errors).mean() > _BEYOND_SINGLE_PRECISION)


def _smoothed(network: Network, x: Floats, budget: Budget) -> Floats:
    """Most of the descent, in steps of single precision that cost a sixth as much."""
    table = np.zeros((network.n, network.n), np.float32)
    table.ravel()[network.edges[:, 0] * network.n + network.edges[:, 1]] = network.lengths
    budget.spend(_SMOOTHING_STEPS * network.m * network.dim / 6)
    return guttman_steps(table + table.T, x.astype(np.float32), _SMOOTHING_STEPS).astype(float)


def _chosen(network: Network, count: int, budget: Budget) -> Ints:
    return budget.rng.choice(network.n, min(network.n, count), replace=False)


def triangulated(lengths: Floats, landmarks: Ints, dim: int) -> Floats:
    """Classical MDS of the landmarks, then every vertex from its column of `lengths`."""
    squares = lengths**2
    among = squares[:, landmarks]
    squares -= among.mean(axis=1, keepdims=True)
    among = among - among.mean(axis=0)
    values, vectors = np.linalg.eigh(-0.5 * (among - among.mean(axis=1, keepdims=True)))
    values, vectors = values[::-1][:dim], vectors[:, ::-1][:, :dim]
    real = values > _FLAT * max(values[0], 1e-30)
    layout = -0.5 * squares.T @ (vectors[:, real] / np.sqrt(values[real]))
    layout *= np.minimum(1, np.sqrt(values[real] / len(among)) * _MOST_STRETCH / layout.std(axis=0))
    return np.pad(layout, ((0, 0), (0, dim - layout.shape[1])))
