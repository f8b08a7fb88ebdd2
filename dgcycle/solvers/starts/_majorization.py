"""SMACOF (de Leeuw, 1977) on stacks of dense tables, and a population of layouts that it fits.

Single precision is enough for a start, and twice as quick.
"""

import numpy as np
from numpy.typing import NDArray

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._util._support import Floats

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
