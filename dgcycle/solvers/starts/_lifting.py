"""Lifted layouts: solve in more dimensions, where folds come undone, then squeeze those out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from dgcycle._support import Floats
from dgcycle._terms._losses import Loss, noise_level
from dgcycle.graph._adjacency import weighted
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._least_squares._descent import Descent
from dgcycle.solvers._network import Network

EXTRA_DIMENSIONS = 2
_STRAIGHTNESS = 0.9  # of a shortest path


class Schedule(NamedTuple):
    """Stage by stage, the cost of the extra dimensions grows and the push on non_edges fades."""

    squeezes: tuple[float, ...]
    pushes: tuple[float, ...]
    iterations: int
    precision: float


_SLOW = Schedule(
    (0, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 1), (0.1, 0.03, 0.01, 3e-3, 1e-3, 0, 0, 0), 100, 1e-3
)
BRISK = Schedule((0, 1e-3, 1e-2, 0.1, 1), (0.3, 0.3, 0.3, 0.1, 0), 60, 3e-3)
_HUGE = Schedule((1e-2, 1), (0, 0), 12, 3e-2)
QUICK = Schedule((1e-3, 3e-2, 1), (0.1, 0.02, 0), 25, 1e-2)


def lifted_layout(network: Network, budget: Budget, loss: str, non_edges: Network | None) -> Floats:
    """Coordinates for a connected network."""
    x = pivot_layout(network, budget, pivots=20 if network.huge else 40, jitter=0.05)
    if network.huge and not network.barely_rigid:
        return squeezed(network, x, budget, _HUGE, loss, None)
    return squeezed(network, x, budget, _SLOW if network.barely_rigid else BRISK, loss, non_edges)


def pivot_layout(network: Network, budget: Budget, *, pivots: int, jitter: float) -> Floats:
    """Landmark MDS on shortest paths from some pivots, with the extra dimensions."""
    rng, dim = budget.rng, network.dim + EXTRA_DIMENSIONS
    x = jitter * rng.standard_normal((network.n, dim))
    if not budget.can_afford(10, network.m * dim):
        return x
    graph = weighted(network.adjacency, network.lengths + 1e-9)
    chosen = rng.choice(network.n, min(network.n, max(pivots, 2 * dim)), replace=False)
    rows: list[Floats] = []
    for batch in np.array_split(chosen, min(len(chosen), network.m // 50_000 + 1)):
        if rows and not budget.can_afford(6, network.m * dim):
            break
        rows.append(csgraph.dijkstra(graph, indices=batch))
        budget.spend(5 * network.m * len(batch))
    paths = np.vstack(rows)
    finite = np.isfinite(paths)
    squares = np.where(finite, paths, paths[finite].max()) ** 2
    among = squares[:, chosen[: len(squares)]]
    squares -= among.mean(axis=1, keepdims=True)
    among = among - among.mean(axis=0)
    values, vectors = np.linalg.eigh(-0.5 * (among - among.mean(axis=1, keepdims=True)))
    values, vectors = values[::-1][:dim], vectors[:, ::-1][:, :dim]
    real = values > 1e-9 * max(values[0], 1e-30)
    layout = -0.5 * squares.T @ (vectors[:, real] / np.sqrt(values[real]))
    # A thin axis of the landmarks would magnify the errors of the paths to everything else.
    layout *= np.minimum(1, np.sqrt(values[real] / len(among)) * 1.5 / layout.std(axis=0))
    x[:, : layout.shape[1]] += _STRAIGHTNESS * layout
    return x


def squeezed(
    network: Network,
    x: Floats,
    budget: Budget,
    schedule: Schedule,
    loss: str,
    non_edges: Network | None,
) -> Floats:
    """Descend through the schedule's stages, then drop the extra dimensions."""
    plain = pushed = Descent(network, budget)
    if non_edges is not None and non_edges.m and not budget.expired:
        both = network.with_edges(non_edges.edges, non_edges.lower, non_edges.upper, 1.0)
        pushed = Descent(both, budget, metric_of=plain)
    for squeeze, push in zip(schedule.squeezes, schedule.pushes, strict=True):
        if network.pinned is None:  # squeeze the thinnest directions
            x = x - x.mean(axis=0)
            x = x @ np.linalg.eigh(x.T @ x)[1][:, ::-1]
        if budget.runs_out(6, network.m * x.shape[1]):
            break
        descent = pushed if push else plain
        if descent is not plain:
            assert pushed.network.weights is not None
            weights = pushed.network.weights.copy()
            weights[network.m :] = push
            descent.network = replace(pushed.network, weights=weights)
        if loss != "squared":
            noise = noise_level(network.residuals(x), network.weights, network.unknowns)
            descent.loss = Loss(loss, max(noise, 0.02))
        descent.squeeze = squeeze
        x = descent.lbfgs(descent.evaluate(x), schedule.iterations, schedule.precision)[0].x
    return x[:, : network.dim].copy()
