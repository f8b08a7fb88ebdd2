"""Multidimensional scaling: from landmarks (de Silva and Tenenbaum), and by SMACOF.

SMACOF is de Leeuw's. Single precision is enough for a start, and twice as quick.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Ints

Stack = NDArray[np.float32]

_LEAST_SQUARE = np.float32(1e-6)  # below this, single precision has lost a squared length
_MOMENTUM = np.float32(0.9)  # as a heavy ball: it also rolls through shallow minima
_STEADY_MOMENTUM = np.float32(0.45)  # the quickest way to the nearest minimum


MOST_POINTS = 400  # beyond this, a population that fits in the cache is too small to compete
_MOST_LAYOUTS, _LEAST_LAYOUTS, _CELLS = 64, 4, 200_000
_FIRST_STEPS, _STEPS = 30, 15
_MOST_GENERATIONS, _STALE_PER_POINT, _MOST_STALE = 150, 0.6, 25  # without a new best
_GAIN = 1e-5  # single precision cannot show less
_MOVED, _NEAR = 2.0, 0.2  # points per mutation, and how close each lands to another
_WEIGHT_RANGE = (1e-2, 1e2)  # which single precision can invert
_CELLS_PER_WORK = 4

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


class Majorization:
    """The weighted stress of (..., n, n) `lengths`. Those marked `at_least` only push."""

    def __init__(self, lengths: Stack, weights: Stack, at_least: Stack | None = None) -> None:
        n = lengths.shape[-1]
        self._pulls = weights * lengths
        self._floors = None if at_least is None else weights * at_least
        laplacian = np.float32(1 / n) - weights
        laplacian[..., range(n), range(n)] += weights.sum(axis=-1)
        self._inverse = np.linalg.inv(laplacian)

    def descended(self, x: Stack, steps: int) -> Stack:
        """Take Guttman's step with momentum."""
        before = x
        for _ in range(steps):
            x, before = x + _MOMENTUM * (x - before), x
            ratios = all_lengths(x)
            np.divide(self._pulls, ratios, out=ratios)
            if self._floors is not None:
                np.maximum(ratios, self._floors, out=ratios)
            sums = ratios @ np.concatenate([x, np.ones_like(x[..., :1])], axis=-1)
            x = self._inverse @ (sums[..., -1:] * x - sums[..., :-1])
        return x


def guttman_steps(lengths: Stack, x: Stack, steps: int) -> Stack:
    """For one complete table with equal weights, whose Laplacian needs no inverse."""
    n, before, table = len(x), x, np.empty_like(lengths)
    for _ in range(steps):
        x, before = x + _STEADY_MOMENTUM * (x - before), x
        np.divide(lengths, all_lengths(x, table), out=table)
        sums = table @ np.column_stack([x, np.ones_like(x[:, 0])])
        x = (sums[:, -1:] * x - sums[:, :-1]).astype(np.float32) / np.float32(n)
    return x


def all_lengths(x: Stack, out: Stack | None = None) -> Stack:
    """The table of distances within each layout, from one product."""
    dim = x.shape[-1]
    left = np.ones((*x.shape[:-1], dim + 2), np.float32)
    right = np.ones((*x.shape[:-2], dim + 2, x.shape[-2]), np.float32)
    left[..., :dim], right[..., :dim, :] = x, -2 * x.swapaxes(-1, -2)
    left[..., dim] = right[..., dim + 1, :] = (x * x) @ np.ones(dim, np.float32) + _LEAST_SQUARE
    squares = np.matmul(left, right, out=out)
    return np.sqrt(np.maximum(squares, _LEAST_SQUARE, out=squares), out=squares)


def evolved_layout(network: Network, budget: Budget) -> Floats:
    """For a connected network."""
    n, rng = network.n, budget.rng
    lengths, weights = np.zeros((2, n, n), np.float32)
    lengths[tuple(network.edges.T)] = network.lengths
    own = 1 if network.weights is None else network.weights.clip(*_WEIGHT_RANGE)
    weights[tuple(network.edges.T)] = own
    stress = Majorization(lengths + lengths.T, weights + weights.T)

    def fitted(x: Stack, steps: int) -> tuple[Stack, Stack]:
        for _ in range(steps):
            budget.spend(len(x) * n * n / _CELLS_PER_WORK)
        x = stress.descended(x, steps)
        return x, ((all_lengths(x) - lengths) ** 2 * weights).sum(axis=(1, 2))

    count = int(np.clip(_CELLS // n**2, _LEAST_LAYOUTS, _MOST_LAYOUTS))
    x, costs = fitted(rng.standard_normal((count, n, network.dim), np.float32), _FIRST_STEPS)
    stale = 0
    for _ in range(_MOST_GENERATIONS):
        if budget.expired or stale > min(_STALE_PER_POINT * n, _MOST_STALE):
            break
        parents = costs.argsort()[(count * rng.random(count) ** 2).astype(int)]
        children, their_costs = fitted(_mutated(x[parents], rng), _STEPS)
        stale = 0 if their_costs.min() < (1 - _GAIN) * costs.min() else stale + 1
        better = their_costs < costs
        x[better], costs[better] = children[better], their_costs[better]
    return x[costs.argmin()].astype(float)


def _mutated(x: Stack, rng: np.random.Generator) -> Stack:
    """Move a few points of each layout next to others, or just a little."""
    layout, point = np.nonzero(rng.random(x.shape[:2]) * x.shape[1] < _MOVED)
    beside = np.where(
        rng.integers(2, size=len(point)), point, rng.integers(x.shape[1], size=len(point))
    )
    x[layout, point] = x[layout, beside] + _NEAR * rng.standard_normal((len(point), x.shape[2]))
    return x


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
