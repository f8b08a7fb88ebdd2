"""Solving a graph in parts: peel it, split it at its cut vertices, and join the pieces again."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from dgcycle._geometry import row_norms
from dgcycle._support import Floats, Ints, Mask
from dgcycle.graph._arrays import component_of, distinct, groups
from dgcycle.graph._blocks import block_of_edges
from dgcycle.graph._forest import centred, spanning_forest
from dgcycle.solvers._lateration import gather, locate
from dgcycle.solvers._least_squares._budget import Budget, pass_seconds
from dgcycle.solvers._least_squares._descent import Descent
from dgcycle.solvers._network import Network
from dgcycle.solvers.starts._lifting import BRISK, EXTRA_DIMENSIONS, squeezed

_SMALL_BLOCK = 60  # edges
_MANY_BLOCKS = 12
_PEELING_ROUNDS = 8
_MOST_PEELED_DEGREE = 4


def solved_in_parts(
    network: Network, budget: Budget, loss: str, layouts: Callable[[Network], Iterator[Floats]]
) -> Floats:
    """Blocks give their edge vectors, bridges any of the right length, and sums give points.

    `layouts` yields better and better coordinates for a block. Every block gets its first before
    any gets its second, so that a time limit leaves none without.
    """
    kept, layers = _peeled(network, budget)
    budget.reserve = 10 * pass_seconds(network.m * network.dim)  # for the joining
    rows = np.flatnonzero(kept[network.edges].all(axis=1))
    edges = network.edges[rows]
    y = budget.rng.standard_normal((len(rows), network.dim))
    y *= (network.lengths[rows] / row_norms(y))[:, None]
    if len(rows) and not budget.expired:
        block = block_of_edges(network.n, edges)
        on_cycles = np.flatnonzero(np.bincount(block)[block] > 1)
        waiting: deque[tuple[Ints, Network, Iterator[Floats]]] = deque()
        small = on_cycles[np.bincount(block)[block[on_cycles]] <= _SMALL_BLOCK]
        if len(distinct(block[small])) >= _MANY_BLOCKS:
            y[small], settled = _all_at_once(network, rows[small], block[small], budget, loss)
            on_cycles = np.setdiff1d(on_cycles, small[settled])
        for members in sorted(groups(block[on_cycles]), key=len):
            if budget.expired:
                break
            part = network.spanned_by(rows[on_cycles[members]])[0]
            waiting.append((on_cycles[members], part, layouts(part)))
        while waiting and not budget.expired:
            members, part, better = turn = waiting.popleft()
            if (x := next(better, None)) is not None:
                y[members] = x[part.edges[:, 0]] - x[part.edges[:, 1]]
                waiting.append(turn)
    budget.reserve = 0.0
    x = spanning_forest(network.n, edges).positions(y)
    for vertices in reversed(layers):
        _put_back(network, x, vertices, kept, budget.rng)
        kept[vertices] = True
    return x


def _all_at_once(
    network: Network, rows: Ints, block: Ints, budget: Budget, loss: str
) -> tuple[Floats, Mask]:
    """Lift many small blocks as one graph, and keep the best of a few tries for each.

    Returns the edge vectors, and which edges are in blocks that need no closer look.
    """
    block = np.unique(block, return_inverse=True)[1]
    copies, ends = np.unique(block[:, None] * network.n + network.edges[rows], return_inverse=True)
    union = network.subnetwork(rows, ends.reshape(-1, 2), len(copies))
    y, best = np.zeros((len(rows), network.dim)), np.full(block.max() + 1, np.inf)
    missed = np.ones(len(best), dtype=bool)
    for _ in range(4):
        z = budget.rng.standard_normal((union.n, network.dim + EXTRA_DIMENSIONS))
        x = squeezed(union, z, budget, BRISK, loss, None)
        point = Descent(union, budget).minimise(x, precision=1e-4, patience=200)
        costs = np.bincount(block, np.abs(point.residuals))
        better = costs < best
        best[better], y[better[block]] = costs[better], point.y[better[block]]
        missed[better] = (np.bincount(block, np.abs(point.residuals) > budget.goal) > 0)[better]
        if not missed.any() or budget.expired:
            break
    # If hardly any block fits, the data is noisy, and a closer look at each would not help.
    noisy = np.mean(best > 1e-3 * np.bincount(block)) > 0.7
    return y, ~missed[block] | noisy


def side_by_side(network: Network, x: Floats) -> Floats:
    """Centre the drawing, and set components without anchors apart along the first axis."""
    component = component_of(network.n, network.edges)
    count = int(component.max()) + 1
    anchored = np.zeros(count, dtype=bool)
    if network.pinned is not None:
        anchored[component[network.pinned]] = True
    stays = anchored[component]
    x = np.where(stays[:, None], x, centred(x, component))
    half_width = np.zeros(count)
    np.maximum.at(half_width, component, np.abs(x[:, 0]))
    order = np.argsort(-np.bincount(component), kind="stable")
    order = order[~anchored[order]]
    if not len(order):
        return x
    room = 2 * half_width[order] + 2
    shift = np.zeros(count)
    shift[order] = room.cumsum() - room / 2 + (x[stays, 0].max() if stays.any() else -room[0] / 2)
    x[:, 0] += shift[component]
    return x


def _peeled(network: Network, budget: Budget) -> tuple[Mask, list[Ints]]:
    """Take off vertices with at most K neighbours, all adjacent: those can always be put back."""
    kept = np.ones(network.n, dtype=bool)
    layers: list[Ints] = []
    degree = network.degree.copy()
    for _ in range(_PEELING_ROUNDS):
        low = kept & (degree >= 1) & (degree <= min(network.dim, _MOST_PEELED_DEGREE))
        vertices = np.flatnonzero(low)
        if not len(vertices) or budget.expired:
            break
        arcs = network.arcs(vertices)
        arcs = arcs.where(kept[arcs.neighbour])
        count = degree[vertices]
        first = count.cumsum() - count
        for one, other in combinations(range(int(count.max())), 2):
            has = count > other
            ends = arcs.neighbour[first[has] + one], arcs.neighbour[first[has] + other]
            low[vertices[has]] &= network.has_edges(*ends)
        # Of two neighbours only one goes in a round, so that the other is there to hold it.
        turn = budget.rng.random(network.n)
        owners = vertices[arcs.owner]
        low[owners[low[arcs.neighbour] & (turn[arcs.neighbour] > turn[owners])]] = False
        if not low.any():
            break
        layers.append(np.flatnonzero(low))
        kept &= ~low
        np.subtract.at(degree, arcs.neighbour[low[owners]], 1)
    return kept, layers


def _put_back(
    network: Network, x: Floats, vertices: Ints, placed: Mask, rng: np.random.Generator
) -> None:
    chunk = max(1, 500_000 // network.dim**2)
    for begin in range(0, len(vertices), chunk):
        some = vertices[begin : begin + chunk]
        arcs = network.arcs(some)
        supports = gather(x, arcs.where(placed[arcs.neighbour]), len(some), _MOST_PEELED_DEGREE)
        located = locate(supports, network.lengths[supports.edges])
        open_axes = np.arange(network.dim) <= (network.dim - supports.number)[:, None]
        direction = rng.standard_normal(open_axes.shape) * open_axes
        direction *= (located.height / row_norms(direction))[:, None]
        x[some] = located.foot + (located.axes @ direction[:, :, None])[:, :, 0]
