"""Laying out a graph of plain lengths, whole or in blocks, from the cheapest method on."""

from collections.abc import Callable

import numpy as np

from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget, pass_seconds
from dgcycle._optimize._levenberg_marquardt import refitted_copies
from dgcycle._util._arguments import is_table
from dgcycle._util._geometry import edge_lengths, into_frame, rigid_motion, row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import component_of, groups, mask_of
from dgcycle.graph._forest import block_of_edges, centred, spanning_forest
from dgcycle.graph._frameworks import bracing
from dgcycle.solvers._fitting import rough_fit
from dgcycle.solvers._symptoms import Hints, lacks_locality
from dgcycle.solvers.starts._buildup import Growth
from dgcycle.solvers.starts._lifting import (
    BRISK,
    EXTRA_DIMENSIONS,
    lifted_layout,
    random_layout,
    squeezed,
)
from dgcycle.solvers.starts._mds import MOST_POINTS, convex_layout, dense_layout, evolved_layout
from dgcycle.solvers.starts._projections import projected_layout
from dgcycle.solvers.starts._stitching import stitched_layout

# So many blocks of at most so many edges are cheaper as one batch, from a few random starts.
_MANY_BLOCKS, _SMALL_BLOCK, _TRIES = 12, 60, 4
_FRUITLESS_BLOCKS = 3  # in a row, after which the errors of the others are taken for noise
_PASSES_TO_JOIN = 10
_GAP = 2  # between components, in median distances

_MOST_BUILDUP_DIM = 64
_LIFT_EVERY = 3  # starts, in case build-up keeps making the same mistake
# How many vertices build-up may place by a guess: a floor, and one in so many of a whole graph
# or of a block. A block has no other split to fall back on.
_FREE_GUESSES, _GUESS_PER_GRAPH, _GUESS_PER_BLOCK, _MOST_BLOCK_GUESSES = 10, 200, 20, 100
_CLEARLY_WRONG = 0.003  # an error of build-up that is a wrong choice, and not drift
_SLIGHT = 100  # times the goal: so small a flaw is for repair, and not worth another layout
_FEW_FOLDS_UP_TO = 3000  # vertices; among more, MDS and lifting always leave some
_PASSES_TO_SPLIT = 100
# Edges for each unknown. With more, lifting finds the way by itself. With none to spare, near
# misses abound, and a second search by projections would only find another.
_MOST_PROJECTED, _SPARE = 1.4, 1.05
_PROJECTED_FROM = 20  # vertices; a few random starts solve fewer
_SAME_SHAPE = 0.15  # in typical lengths; noise parts two layouts by 0.05, and a wrong turn by 0.5
_FAR_FROM_ANY = 0.012  # a mean error that shows more than a few flips, or than 2% of noise
_ALL_PAIRS_UP_TO = 30  # anchors, which are braced to each other
_BRACE_WEIGHT = 3.0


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


class Layout:
    """Build-up gives way to lifting wherever it cannot go on, so every setting gives a layout.

    An `adaptive` one chooses among all methods, and varies them with the `index` of its start.
    """

    def __init__(
        self,
        model: Model,
        index: int,
        budget: Budget,
        hints: Hints,
        *,
        buildup: bool,
        adaptive: bool,
    ) -> None:
        self._index, self._budget, self._hints, self._adaptive = index, budget, hints, adaptive
        self._loss = "cauchy" if model.loss == "nlos" else model.loss  # early errors go both ways
        self._plain = model.loss == "squared" and not model.calibration.count
        self._lifts_only = adaptive and index % _LIFT_EVERY == _LIFT_EVERY - 1
        self._buildup = buildup and not self._lifts_only and model.dim <= _MOST_BUILDUP_DIM
        # With most pairs known, MDS lands in the basin of the best fit, and leaves no fold.
        self.by_mds = adaptive and index == 0 and model.network.dense
        self.used: set[str] = set()
        self.blocks: Blocks | None = None
        self.connected = self.biconnected = self.polished = self.stitched = self._noisy = False

    def anchored(self, network: Network, anchors: Ints, positions: Floats) -> Floats:
        if not len(anchors):
            return self.free(network)
        x = into_frame(self.free(braced(network, anchors, positions)), anchors, positions)
        self.biconnected = False  # the braces may be what joins it
        return x

    def _by_evolution(self, network: Network) -> bool:
        """Later starts on a table would only repeat the first."""
        later = self._adaptive and self._index % _LIFT_EVERY != 0 and self._plain
        table = network.exact and is_table(network.n, network.m) and network.n > network.dim + 2
        return later and table and not component_of(network.n, network.edges).any()

    def free(self, network: Network) -> Floats:
        budget, loss = self._budget, self._loss
        if self.by_mds and (x := dense_layout(network, budget)) is not None:
            self.used.add("mds")
            self.connected = True
            return x
        if self._by_evolution(network):
            self.used.add("evolved")
            self.connected = self.polished = True
            if network.n <= MOST_POINTS:
                return evolved_layout(network, budget)
            return budget.rng.standard_normal((network.n, network.dim))
        growth = self._grown(network, _FREE_GUESSES + network.n // _GUESS_PER_GRAPH)
        if growth is not None:
            self.connected = growth.components == 1
            # Every vertex had two supports, so none is a cut vertex.
            self.biconnected = self.connected and not growth.dangling and not budget.expired
            if not network.barely_rigid:
                return growth.x  # its mistakes are few and local, for repair to find
            if self.connected or network.largest_error(growth.x) <= _CLEARLY_WRONG:
                return self._unless_lifting_is_better(network, growth.x)
        if network.huge and not budget.can_afford(_PASSES_TO_SPLIT, network.m * network.dim):
            self.used.add("lifted")  # splitting cannot be interrupted, and would use up the time
            return lifted_layout(network, budget, loss, None)
        self.blocks = Blocks(network)
        if not self.blocks.whole:
            self.used.add("parts")
        return self.blocks.laid_out(self._block_layout, budget, loss)

    def _block_layout(self, block: Network) -> Floats:
        guesses = _FREE_GUESSES + min(block.n // _GUESS_PER_BLOCK, _MOST_BLOCK_GUESSES)
        growth = self._grown(block, guesses)
        if growth is not None:
            return self._unless_lifting_is_better(block, growth.x)
        if self._suits_projections(block):
            return self._projected(block)
        small = block.n <= _FEW_FOLDS_UP_TO
        squared = self._loss == "squared"
        if self._adaptive and self._noisy and small and not block.barely_rigid:
            x = None if squared and self._index else convex_layout(block, self._budget)
            if x is not None and squared:
                self.used.add("mds")  # often enough, and the fit will show if it was not
                return x
            return self._unfolded(block, stitch=x is None)
        # In space, build-up can run out of guesses before it has seen any noise.
        return self._unfolded(block, stitch=self._noisy or not small or block.dim > 2)

    def _suits_projections(self, block: Network) -> bool:
        is_thin = (_SPARE if self._index else 1) <= block.m / block.unknowns <= _MOST_PROJECTED
        wanted = self._adaptive and self._plain and not block.huge
        return wanted and is_thin and block.n >= _PROJECTED_FROM and lacks_locality(block)

    def _projected(self, block: Network) -> Floats:
        """Lifting goes first, because it is quicker where it works at all.

        Large errors are the data's own if a second, random layout ends in the same shape.
        """
        budget, loss = self._budget, self._loss
        lifted = rough_fit(block, self._unfolded(block, stitch=False), budget, loss).x
        if np.abs(block.residuals(lifted)).mean() < _FAR_FROM_ANY or budget.expired:
            return lifted
        other = rough_fit(block, random_layout(block, budget, loss), budget, loss).x
        rotation, shift = rigid_motion(other, lifted)
        if np.median(row_norms(other @ rotation + shift - lifted)) < _SAME_SHAPE or budget.expired:
            return lifted
        self.used.add("projected")
        return projected_layout(block, lifted, budget)

    def _unless_lifting_is_better(self, network: Network, grown: Floats) -> Floats:
        """One wrong mirror choice can spoil all that was built on it. A trial fit shows that."""
        budget, loss = self._budget, self._loss
        if not self._adaptive or budget.expired or network.largest_error(grown) <= _CLEARLY_WRONG:
            return grown
        fits = [rough_fit(network, grown, budget, loss)]
        if fits[0].largest_error > _SLIGHT * budget.goal and self._index % _LIFT_EVERY != 1:
            other = self._unfolded(network, stitch=network.n > _FEW_FOLDS_UP_TO)
            fits.append(rough_fit(network, other, budget, loss))
        return min((fit.x for fit in fits), key=lambda x: np.abs(network.residuals(x)).sum())

    def _unfolded(self, network: Network, *, stitch: bool) -> Floats:
        """Lifting does better where repair can see the folds, and they are few."""
        budget, loss = self._budget, self._loss
        non_edges = self._hints.of(network, budget)
        pairs = non_edges and non_edges.pairs
        wanted = stitch and self._adaptive and not self._lifts_only
        x = stitched_layout(network, budget, self._index, loss, pairs) if wanted else None
        if x is not None:
            self.used.add("stitched")
            self.stitched = True
            return x
        self.used.add("lifted")
        return lifted_layout(network, budget, loss, pairs)

    def _grown(self, network: Network, most_guesses: int) -> Growth | None:
        if not self._buildup or self._noisy:
            return None
        growth = Growth(network, self._budget)
        if not growth.run(most_guesses) and not self._budget.expired:
            self._noisy = growth.found_noise
            return None
        self.used.add("buildup")
        return growth


def braced(network: Network, anchors: Ints, positions: Floats) -> Network:
    """An unpinned network whose anchors hold each other rigid."""
    count = len(anchors)
    hubs = count if count <= _ALL_PAIRS_UP_TO else 2 * (network.dim + 1)
    pairs = bracing(np.arange(count), positions, hubs)[1]
    rows = np.flatnonzero(~mask_of(network.n, anchors)[network.edges].all(axis=1))
    lengths = edge_lengths(positions, pairs)
    measured = network.subnetwork(rows, network.edges[rows], network.n)
    return measured.with_edges(anchors[pairs], lengths, lengths, _BRACE_WEIGHT)
