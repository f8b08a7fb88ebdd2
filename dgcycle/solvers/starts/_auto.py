"""The starts that are computed from the distances, from the cheapest method to the dearest."""

from dataclasses import dataclass

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._descent import descend, robust_fit
from dgcycle._terms._losses import Loss
from dgcycle._util._arguments import is_table
from dgcycle._util._support import Floats
from dgcycle.graph._arrays import component_of
from dgcycle.solvers._fitting import ROUGH, rough_fit
from dgcycle.solvers._protocols import Attempt, Problem, StartPoint
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers._stages import Draft
from dgcycle.solvers.starts._anchoring import braced, into_frame
from dgcycle.solvers.starts._blocks import Blocks, side_by_side
from dgcycle.solvers.starts._buildup._growth import Growth
from dgcycle.solvers.starts._landmarks import convex_layout, dense_layout
from dgcycle.solvers.starts._lifting import lifted_layout
from dgcycle.solvers.starts._majorization import MOST_POINTS, evolved_layout
from dgcycle.solvers.starts._non_edges import Hints
from dgcycle.solvers.starts._separate_points import place_separately, separate_points
from dgcycle.solvers.starts._stitching._layout import stitched_layout

_MOST_BUILDUP_DIM = 64
_LIFT_EVERY = 3  # starts, in case build-up keeps making the same mistake
# How many vertices build-up may place by a guess: a floor, and one in so many of a whole graph
# or of a block. A block has no other split to fall back on.
_FREE_GUESSES, _GUESS_PER_GRAPH, _GUESS_PER_BLOCK, _MOST_BLOCK_GUESSES = 10, 200, 20, 100
_CLEARLY_WRONG = 0.003  # an error of build-up that is a wrong choice, and not drift
_SLIGHT = 100  # times the goal: so small a flaw is for repair, and not worth another layout
_FEW_FOLDS_UP_TO = 3000  # vertices; among more, MDS and lifting always leave some
_PASSES_TO_BEGIN, _PASSES_TO_SPLIT, _PASSES_TO_ARRANGE = 5, 100, 3
# The first guess at an offset makes the shortest edge this long. Later starts spread around it.
_SHORTEST_EDGE, _SHORTEST_EDGE_LOG_RANGE = 0.15, (-3.0, 1.5)
_OFFSET_ROUNDS, _OFFSET_SETTLED = 2, 0.1


@dataclass(frozen=True, kw_only=True)
class ConstructedStart:
    """Build-up gives way to lifting wherever it cannot go on, so every setting gives a start."""

    buildup: bool
    adaptive: bool  # choose among all methods, and let repair follow

    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint:
        return _Construction(self, problem, attempt).start()


class _Construction:
    def __init__(self, method: ConstructedStart, problem: Problem, attempt: Attempt) -> None:
        self._problem, self._index, self._adaptive = problem, attempt.index, method.adaptive
        self._scaled = Scaled.of(problem)
        self._budget, self._hints = self._scaled.budget(attempt), Hints(attempt.index)
        self._lifts_only = method.adaptive and attempt.index % _LIFT_EVERY == _LIFT_EVERY - 1
        self._buildup = (
            method.buildup and not self._lifts_only and problem.instance.dim <= _MOST_BUILDUP_DIM
        )
        self._used: set[str] = set()
        self._blocks: Blocks | None = None
        self._connected = self._biconnected = self._exhaustive = self._noisy = False
        self._polished = self._stitched = False
        self._plain = problem.loss == "squared" and not self._scaled.fit_offset

    def start(self) -> StartPoint:
        instance, scaled, budget = self._problem.instance, self._scaled, self._budget
        network, size = scaled.network, instance.m * instance.dim
        if network.huge and budget.runs_out(_PASSES_TO_BEGIN, size):
            return StartPoint(scaled.outward(np.zeros((instance.n, instance.dim))), init="none")
        x, offset = (
            self._with_offset(network) if scaled.fit_offset else (self._layout(network), 0.0)
        )
        if self._connected and network.pinned is None:
            x = x - x.mean(axis=0)
        elif not network.huge or budget.can_afford(_PASSES_TO_ARRANGE, size):
            x = side_by_side(network, x)
        exhaustive = self._exhaustive and self._plain
        finished = exhaustive or self._polished or (self._by_mds and self._plain)
        return Draft(
            scaled.outward(x),
            offset=scaled.offset_outward(offset),
            init="+".join(sorted(self._used)),
            work=budget.work,
            hints=self._hints,
            blocks=self._blocks if self._blocks and self._blocks.network is network else None,
            repairable=self._adaptive and not finished,
            biconnected=self._biconnected and network.pinned is None,
            exhaustive=exhaustive,
            stitched=self._stitched,
        )

    @property
    def _by_mds(self) -> bool:
        """With most pairs known, MDS lands in the basin of the best fit, and leaves no fold."""
        return self._adaptive and self._index == 0 and self._scaled.network.dense

    def _by_evolution(self, network: Network) -> bool:
        """Later starts on a table would only repeat the first."""
        later = self._adaptive and self._index % _LIFT_EVERY != 0 and self._plain
        table = network.exact and is_table(network.n, network.m) and network.n > network.dim + 2
        return later and table and not component_of(network.n, network.edges).any()

    def _with_offset(self, network: Network) -> tuple[Floats, float]:
        """Lay the graph out for a guess at the offset, and again while a fit disowns the guess."""
        budget, loss = self._budget, self._problem.loss
        offset = -float(np.exp(budget.rng.uniform(*_SHORTEST_EDGE_LOG_RANGE)))
        offset = offset if self._index else -_SHORTEST_EDGE
        problem = self._scaled.least_squares(network).under(Loss(loss))
        x = self._layout(network.shortened(offset))
        for _ in range(_OFFSET_ROUNDS):
            point = problem.at(x, [offset])
            if loss == "squared":
                point = descend(problem, point, budget, precision=ROUGH)
            else:
                limits = {"least_noise": self._scaled.rounding, "precision": ROUGH}
                point = robust_fit(problem, point, budget, unknowns=network.unknowns + 1, **limits)[
                    0
                ]
            better = float(point.parameters[0])
            if abs(better - offset) < _OFFSET_SETTLED or budget.expired:
                break
            x, offset = self._layout(network.shortened(better)), better
        return x, offset

    def _layout(self, network: Network) -> Floats:
        anchors, positions = self._problem.instance.anchor_indices, self._scaled.anchors
        network = network.estimates()
        if not len(anchors):
            return self._free_layout(network)
        separate = separate_points(network) & self._adaptive
        rest = network.only(separate[network.edges].sum(axis=1) == 0)
        x: Floats = np.zeros((network.n, network.dim))
        self._exhaustive = bool(separate.any() and (separate | ~network.movable).all())
        if not self._exhaustive:
            x = self._free_layout(braced(rest, anchors, positions))
        x = into_frame(x, anchors, positions)
        if separate.any():
            self._used.add("lateration")
            place_separately(network, x, np.flatnonzero(separate), self._budget)
        self._exhaustive &= network.m == self._scaled.network.m
        return x

    def _free_layout(self, network: Network) -> Floats:
        budget, loss = self._budget, self._problem.loss
        if self._by_mds and (x := dense_layout(network, budget)) is not None:
            self._used.add("mds")
            self._connected = True
            return x
        if self._by_evolution(network):
            self._used.add("evolved")
            self._connected = self._polished = True
            if network.n <= MOST_POINTS:
                return evolved_layout(network, budget)
            return budget.rng.standard_normal((network.n, network.dim))
        growth = self._grown(network, _FREE_GUESSES + network.n // _GUESS_PER_GRAPH)
        if growth is not None:
            self._connected = growth.components == 1
            # Every vertex had two supports, so none is a cut vertex.
            self._biconnected = self._connected and not growth.dangling and not budget.expired
            if not network.barely_rigid:
                return growth.x  # its mistakes are few and local, for repair to find
            if self._connected or network.largest_error(growth.x) <= _CLEARLY_WRONG:
                return self._unless_lifting_is_better(network, growth.x)
        if network.huge and not budget.can_afford(_PASSES_TO_SPLIT, network.m * network.dim):
            self._used.add("lifted")  # splitting cannot be interrupted, and would use up the time
            return lifted_layout(network, budget, loss, None)
        self._blocks = Blocks(network)
        if not self._blocks.whole:
            self._used.add("parts")
        return self._blocks.laid_out(self._block_layout, budget, loss)

    def _block_layout(self, block: Network) -> Floats:
        guesses = _FREE_GUESSES + min(block.n // _GUESS_PER_BLOCK, _MOST_BLOCK_GUESSES)
        growth = self._grown(block, guesses)
        if growth is not None:
            return self._unless_lifting_is_better(block, growth.x)
        small = block.n <= _FEW_FOLDS_UP_TO
        squared = self._problem.loss == "squared"
        if self._adaptive and self._noisy and small and not block.barely_rigid:
            x = None if squared and self._index else convex_layout(block, self._budget)
            if x is not None and squared:
                self._used.add("mds")  # often enough, and the fit will show if it was not
                return x
            return self._unfolded(block, stitch=x is None)
        # In space, build-up can run out of guesses before it has seen any noise.
        return self._unfolded(block, stitch=self._noisy or not small or block.dim > 2)

    def _unless_lifting_is_better(self, network: Network, grown: Floats) -> Floats:
        """One wrong mirror choice can spoil all that was built on it. A trial fit shows that."""
        budget, loss = self._budget, self._problem.loss
        if not self._adaptive or budget.expired or network.largest_error(grown) <= _CLEARLY_WRONG:
            return grown
        fits = [rough_fit(network, grown, budget, loss)]
        if fits[0].largest_error > _SLIGHT * budget.goal and self._index % _LIFT_EVERY != 1:
            other = self._unfolded(network, stitch=network.n > _FEW_FOLDS_UP_TO)
            fits.append(rough_fit(network, other, budget, loss))
        return min((fit.x for fit in fits), key=lambda x: np.abs(network.residuals(x)).sum())

    def _unfolded(self, network: Network, *, stitch: bool) -> Floats:
        """Lifting does better where repair can see the folds, and they are few."""
        budget, loss = self._budget, self._problem.loss
        non_edges = self._hints.of(network, budget)
        pairs = non_edges and non_edges.pairs
        wanted = stitch and self._adaptive and not self._lifts_only
        x = stitched_layout(network, budget, self._index, loss, pairs) if wanted else None
        if x is not None:
            self._used.add("stitched")
            self._stitched = True
            return x
        self._used.add("lifted")
        return lifted_layout(network, budget, loss, pairs)

    def _grown(self, network: Network, most_guesses: int) -> Growth | None:
        if not self._buildup or self._noisy:
            return None
        growth = Growth(network, self._budget)
        if not growth.run(most_guesses) and not self._budget.expired:
            self._noisy = growth.found_noise
            return None
        self._used.add("buildup")
        return growth
