"""A population of layouts of one table, which mutate and compete.

Dissimilarities that are far from Euclidean have many minima, which differ in the places of a few
points. No start that is computed from the table finds the best of them reliably.
"""

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._network import Network
from dgcycle.solvers.starts._smacof import Majorization, Stack, all_lengths

MOST_POINTS = 400  # beyond this, a population that fits in the cache is too small to compete
_MOST_LAYOUTS, _LEAST_LAYOUTS, _CELLS = 64, 4, 200_000
_FIRST_STEPS, _STEPS = 30, 15
_MOST_GENERATIONS, _STALE_PER_POINT, _MOST_STALE = 150, 0.6, 25  # without a new best
_GAIN = 1e-5  # single precision cannot show less
_MOVED, _NEAR = 2.0, 0.2  # points per mutation, and how close each lands to another
_WEIGHT_RANGE = (1e-2, 1e2)  # which single precision can invert
_CELLS_PER_WORK = 4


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
