"""Lifted layouts: solve in more dimensions, where folds come undone, then squeeze those out."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from dgcycle._geometry import edge_lengths
from dgcycle._support import Floats, Ints
from dgcycle.solvers._descent import Descent
from dgcycle.solvers._effort import Effort
from dgcycle.solvers._losses import Loss, noise_level
from dgcycle.solvers._network import Network, distinct

EXTRA_DIMENSIONS = 2
_SQUEEZES = (0.0, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
_WEDGES_PER_VERTEX = 30
_MOST_WEDGES = 2_000_000


def lifted_layout(
    network: Network, effort: Effort, *, loss: str = "squared", reach: float | None = None
) -> Floats:
    """Coordinates for a connected network. With `reach`, strangers are kept that far apart."""
    x = pivot_layout(network, effort, pivots=40 if network.m < 1_000_000 else 12, jitter=0.05)
    return squeezed(network, x, effort, _SQUEEZES, 100, 1e-3, loss=loss, reach=reach)


def pivot_layout(network: Network, effort: Effort, *, pivots: int, jitter: float) -> Floats:
    """Brandes and Pich's pivot MDS on shortest paths, with the extra dimensions."""
    rng, dim = effort.rng, network.dim + EXTRA_DIMENSIONS
    x = jitter * rng.standard_normal((network.n, dim))
    if not effort.can_afford(10, network.m * dim):
        return x
    graph = network.graph(network.lengths + 1e-9)
    chosen = rng.choice(network.n, min(network.n, max(pivots, 2 * dim)), replace=False)
    rows = []
    for batch in np.array_split(chosen, min(len(chosen), network.m // 50_000 + 1)):
        if rows and not effort.can_afford(4, network.m * dim):
            break
        rows.append(csgraph.dijkstra(graph, indices=batch))
        effort.spend(5 * network.m * len(batch))
    paths = np.vstack(rows)
    finite = np.isfinite(paths)
    squares = np.where(finite, paths, paths[finite].max()) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(squares @ squares.T)
    values, vectors = values[::-1][:dim], vectors[:, ::-1][:, :dim]
    real = values > 1e-12 * values[0]
    layout = squares.T @ (vectors[:, real] / values[real] ** 0.25)
    if layout.size:
        lengths = edge_lengths(layout, network.edges)
        stretch = np.linalg.norm(network.lengths) / max(float(np.linalg.norm(lengths)), 1e-30)
        x[:, : layout.shape[1]] += stretch * layout
    return x


def squeezed(
    network: Network,
    x: Floats,
    effort: Effort,
    squeezes: Sequence[float],
    iterations: int,
    precision: float,
    *,
    loss: str = "squared",
    reach: float | None = None,
) -> Floats:
    """Descend under each penalty on the extra dimensions in turn, then drop them."""
    if effort.expired:
        return x[:, : network.dim].copy()
    repelled = network if reach is None else _with_repulsion(network, reach, effort.rng)
    descent = Descent(repelled, effort)
    for squeeze in squeezes:
        if network.pinned is None:  # squeeze the thinnest directions
            x = x - x.mean(axis=0)
            x = x @ np.linalg.eigh(x.T @ x)[1][:, ::-1]
        if effort.expired:
            break
        if loss != "squared":
            noise = noise_level(network.residuals(x), network.weights, network.unknowns)
            descent.loss = Loss(loss, max(noise, 0.02))
        descent.squeeze = squeeze
        x = descent.lbfgs(descent.evaluate(x), iterations, precision)[0].x
    return x[:, : network.dim].copy()


def reach_of(network: Network, rng: np.random.Generator) -> float | None:
    """The range within which nearly every pair has an edge, if the graph was made that way.

    Two edges at a vertex bound the distance between their far ends. When that bound is short
    and the third edge is always there, a missing edge says that its ends are far apart.
    """
    first, second, detour = _wedges(network, rng, 4000)
    if len(detour) < 20:
        return None
    reach = float(np.quantile(network.lengths[:: network.m // 10_000 + 1], 0.85))
    short = detour <= max(reach, np.quantile(detour, 0.03))
    return reach if network.has_edges(first[short], second[short]).mean() > 0.7 else None


def _with_repulsion(network: Network, reach: float, rng: np.random.Generator) -> Network:
    first, second, _ = _wedges(network, rng, min(_WEDGES_PER_VERTEX * network.n, _MOST_WEDGES))
    strangers = ~network.has_edges(first, second)
    if network.pinned is not None:
        strangers &= ~(network.pinned[first] & network.pinned[second])
    keys = distinct((np.minimum(first, second) * network.n + np.maximum(first, second))[strangers])
    pairs = np.column_stack(np.divmod(keys, network.n))
    return network.with_edges(pairs, np.full(len(keys), reach), np.full(len(keys), np.inf), 0.3)


def _wedges(network: Network, rng: np.random.Generator, count: int) -> tuple[Ints, Ints, Floats]:
    """Random walks of two edges: their ends, and their length."""
    pattern, degree = network.adjacency, network.degree
    begin = rng.integers(network.n, size=count)
    begin = begin[degree[begin] > 0]
    first_slot = pattern.indptr[begin] + rng.integers(degree[begin])
    middle = pattern.indices[first_slot]
    second_slot = pattern.indptr[middle] + rng.integers(degree[middle])
    end = pattern.indices[second_slot].astype(np.intp)
    detour = network.lengths[pattern.data[[first_slot, second_slot]] - 1].sum(axis=0)
    return begin[begin != end], end[begin != end], detour[begin != end]
