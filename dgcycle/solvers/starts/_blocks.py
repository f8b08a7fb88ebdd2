"""A graph in parts: split at its cut vertices (the paper's 1-decomposition), and joined again."""

from collections.abc import Callable

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget, pass_seconds
from dgcycle._optimize._copies import refitted_copies
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import component_of, groups
from dgcycle.graph._decomposition import block_of_edges
from dgcycle.graph._forest import centred, spanning_forest
from dgcycle.solvers.starts._lifting import BRISK, EXTRA_DIMENSIONS, squeezed

# So many blocks of at most so many edges are cheaper as one batch, from a few random starts.
_MANY_BLOCKS, _SMALL_BLOCK, _TRIES = 12, 60, 4
_FRUITLESS_BLOCKS = 3  # in a row, after which the errors of the others are taken for noise
_PASSES_TO_JOIN = 10
_GAP = 2  # between components, in median distances


class Blocks:
    """Blocks give their edge vectors, bridges any of the right length, and sums give points."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._block = block_of_edges(network.n, network.edges)
        self._members = [some for some in groups(self._block) if len(some) > 1]
        self._parts: dict[int, tuple[Network, Ints]] = {}
        self.whole = len(self._members) == 1 and len(self._members[0]) == network.m
        self.spans_all = self.whole and bool(network.degree.all())
        if self.spans_all:
            self._parts[0] = network, np.arange(network.n)

    def laid_out(self, layout: Callable[[Network], Floats], budget: Budget, loss: str) -> Floats:
        network, sizes = self.network, np.array([len(some) for some in self._members])
        y = budget.rng.standard_normal((network.m, network.dim))
        y *= (network.lengths / row_norms(y))[:, None]
        budget.reserve = _PASSES_TO_JOIN * pass_seconds(network.m * network.dim)
        batched = (sizes <= _SMALL_BLOCK) & ((sizes <= _SMALL_BLOCK).sum() >= _MANY_BLOCKS)
        if batched.any():
            small = np.concatenate([self._members[number] for number in np.flatnonzero(batched)])
            y[small] = _all_at_once(network, small, self._block[small], budget, loss)
        for number in sizes.argsort(kind="stable").tolist():
            if not batched[number] and not budget.expired:
                part = self._part(number)[0]
                y[self._members[number]] = np.subtract(*layout(part)[part.edges.T])
        return self._joined(y, budget)

    def mended(
        self, x: Floats, mend: Callable[[Network, Floats], Floats | None], budget: Budget
    ) -> Floats | None:
        """Mend the blocks that miss the goal, the worst first. None if no block changed."""
        network, changed, fruitless = self.network, False, 0
        y = np.subtract(*x[network.edges.T])
        errors = np.abs(network.residuals(x))
        worst = np.array([errors[some].max() for some in self._members])
        budget.reserve = _PASSES_TO_JOIN * pass_seconds(network.m * network.dim)
        for number in (-worst).argsort(kind="stable").tolist():
            if worst[number] <= budget.goal or fruitless == _FRUITLESS_BLOCKS or budget.expired:
                break
            part, vertices = self._part(number)
            fruitless += 1
            if (better := mend(part, x[vertices])) is not None:
                y[self._members[number]] = np.subtract(*better[part.edges.T])
                changed, fruitless = True, 0
        return self._joined(y, budget) if changed else None

    def _part(self, number: int) -> tuple[Network, Ints]:
        if number not in self._parts:
            self._parts[number] = self.network.spanned_by(self._members[number])
        return self._parts[number]

    def _joined(self, y: Floats, budget: Budget) -> Floats:
        budget.reserve = 0.0
        return spanning_forest(self.network.n, self.network.edges).positions(y)


def _all_at_once(network: Network, rows: Ints, block: Ints, budget: Budget, loss: str) -> Floats:
    """The edge vectors of many small blocks, lifted as one graph. Those that miss try again."""
    y, least = np.zeros((len(rows), network.dim)), np.full(len(rows), np.inf)
    missed = np.arange(len(rows))
    for _ in range(_TRIES):
        own = np.unique(block[missed], return_inverse=True)[1]
        union, _, part = network.separated(rows[missed], own)
        z = budget.rng.standard_normal((union.n, network.dim + EXTRA_DIMENSIONS))
        x = squeezed(union, z, budget, BRISK, loss, None)
        problem, members = union.least_squares(union.distances), np.arange(union.n)
        (x,), (costs,), *_ = refitted_copies(
            problem, x, np.empty(0), members, part, x[None], budget
        )
        better = costs[own] < least[missed]
        least[missed[better]] = costs[own[better]]
        y[missed[better]] = np.subtract(*x[union.edges[better].T])
        missed = missed[np.bincount(own, np.abs(union.residuals(x)) > budget.goal)[own] > 0]
        if not len(missed) or budget.expired:
            break
    return y


def side_by_side(network: Network, x: Floats, gap: float | None = _GAP) -> Floats:
    """Centre the drawing, and set components without anchors apart along the first axis.

    With no `gap` they stay on top of each other.
    """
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
    if gap is None or not len(order):
        return x
    room = 2 * half_width[order] + gap
    shift = np.zeros(count)
    shift[order] = room.cumsum() - room / 2 + (x[stays, 0].max() if stays.any() else -room[0] / 2)
    x[:, 0] += shift[component]
    return x
