"""The starts that are computed from the distances, from the cheapest method to the dearest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dgcycle._support import Floats
from dgcycle.solvers._least_squares._robust_fit import Fit, fit
from dgcycle.solvers._network import Network
from dgcycle.solvers._protocols import Attempt, Problem, StartPoint
from dgcycle.solvers._repair._search import repaired
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers.starts._anchoring import braced, into_frame
from dgcycle.solvers.starts._blocks import side_by_side, solved_in_parts
from dgcycle.solvers.starts._buildup._growth import Growth
from dgcycle.solvers.starts._lifting import lifted_layout
from dgcycle.solvers.starts._non_edges import NonEdges, non_edges_of

_MOST_BUILDUP_DIM = 64
# Starts take turns at trusting the hints less, or not at all, in case they mislead.
_STRAIGHTNESS = (0.9, 0.7, 0.8, None)


@dataclass(frozen=True, kw_only=True)
class ConstructedStart:
    """Build-up gives way to lifting wherever it cannot go on, so every setting gives a start."""

    buildup: bool
    search: bool  # also fit and repair, which makes the start a finished answer

    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint:
        return _Construction(self, problem, attempt).start()


class _Construction:
    def __init__(self, method: ConstructedStart, problem: Problem, attempt: Attempt) -> None:
        self._problem, self._index, self._search = problem, attempt.index, method.search
        self._scaled = Scaled(problem, attempt)
        self._budget = self._scaled.budget
        # Later starts take turns, in case build-up keeps making the same mistake.
        lifts_only = method.search and attempt.index % 3 == 2
        self._buildup = (
            method.buildup and not lifts_only and problem.instance.dim <= _MOST_BUILDUP_DIM
        )
        self._used: set[str] = set()
        self._connected = False

    def start(self) -> StartPoint:
        instance, scaled, budget = self._problem.instance, self._scaled, self._budget
        if instance.m > 100_000 and budget.runs_out(5, instance.m * instance.dim):
            return StartPoint(scaled.outward(np.zeros((instance.n, instance.dim))), init="none")
        network, offset = scaled.network, None
        if self._problem.fit_offset and instance.m:
            x, offset = self._with_offset(network)
        else:
            x = self._layout(network, finish=self._search)
        if self._connected and network.pinned is None:
            x = x - x.mean(axis=0)
        elif budget.can_afford(3, instance.m * instance.dim) or instance.m < 100_000:
            x = side_by_side(network, x)
        return StartPoint(
            scaled.outward(x),
            offset=None if offset is None else offset * scaled.unit,
            init="+".join(sorted(self._used)),
            work=budget.work,
        )

    def _with_offset(self, network: Network) -> tuple[Floats, float]:
        """Alternate between laying the graph out for an offset and fitting a better one."""
        budget, loss = self._budget, self._problem.loss
        shortest, typical = np.quantile(network.lengths, [0.02, 0.5])
        margin = 0.3 if self._index == 0 else np.exp(budget.rng.uniform(-2, 2))
        offset = float(shortest - margin * (typical - shortest))
        for _ in range(3):
            # A large offset hides the true scale, on which the layout methods rely.
            unit = max(float(typical - offset), 1e-9)
            shortened = network.shortened(offset).rescaled(unit)
            budget.goal /= unit
            x = self._layout(shortened, finish=False, unit=unit)
            found = fit(shortened, x, budget, loss=loss, offset=0.0)
            if self._search:
                mended = self._repaired(shortened.shortened(found.offset), found)
                found = fit(shortened, mended.x, budget, loss=loss, offset=found.offset)
            budget.goal *= unit
            x, offset = found.x * unit, offset + found.offset * unit
            if (
                abs(found.offset) < 0.1
                or found.largest_error * unit <= budget.goal
                or budget.expired
            ):
                break
        return x, offset

    def _layout(self, network: Network, *, finish: bool, unit: float = 1.0) -> Floats:
        anchors, positions = self._problem.instance.anchor_indices, self._scaled.anchors / unit
        free = braced(network, anchors, positions) if len(anchors) else network
        growth = self._grown(free, 10 + network.n // 200)
        self._connected = growth is not None and growth.components == 1
        finish_blocks = False
        if growth is None or growth.dangling or not self._connected:
            self._used.add("parts")
        if growth is not None:
            x = growth.x
        elif free.huge and not self._budget.can_afford(100, free.m * free.dim):
            self._used.add("lifted")  # splitting cannot be interrupted, and would use up the time
            x = lifted_layout(free, self._budget, self._problem.loss, None)
        else:
            # With anchors, the search waits until they are pinned.
            finish_blocks = finish and not len(anchors)
            x = solved_in_parts(
                free,
                self._budget,
                self._problem.loss,
                lambda b: self._block_layouts(b, finish_blocks),
            )
        if len(anchors):
            x = into_frame(x, anchors, positions)
        if not finish or finish_blocks or self._budget.expired:
            return x
        return self._repaired(network, self._fitted(network, x)).x

    def _block_layouts(self, block: Network, finish: bool) -> Iterator[Floats]:
        budget, loss, best = self._budget, self._problem.loss, None
        if (growth := self._grown(block, 10 + min(block.n // 20, 100))) is not None:
            yield growth.x
            if not finish:
                return
            best = self._fitted(block, growth.x)
            yield best.x
            if best.largest_error <= budget.goal:
                return
        non_edges = self._non_edges(block)
        if best is None or (best.largest_error > 100 * budget.goal and self._index % 3 != 1):
            self._used.add("lifted")
            x = lifted_layout(block, budget, loss, non_edges and non_edges.pairs)
            if not finish:
                yield x
                return
            lifted = self._fitted(block, x)
            if best is None or _mean_error(block, lifted.x) < _mean_error(block, best.x):
                best = lifted
            yield best.x
        yield self._repaired(block, best, non_edges).x

    def _grown(self, network: Network, most_guesses: int) -> Growth | None:
        if not self._buildup:
            return None
        growth = Growth(network, self._budget)
        if not growth.run(most_guesses) and not self._budget.expired:
            return None
        self._used.add("buildup")
        return growth

    def _fitted(self, network: Network, x: Floats) -> Fit:
        return fit(network, x, self._budget, loss=self._problem.loss, precision=1e-3)

    def _repaired(self, network: Network, found: Fit, non_edges: NonEdges | None = None) -> Fit:
        if found.largest_error <= self._budget.goal or self._budget.expired:
            return found
        self._used.add("repair")
        return repaired(network, found, self._budget, non_edges or self._non_edges(network))

    def _non_edges(self, network: Network) -> NonEdges | None:
        if network.huge and not network.barely_rigid:
            return None
        straightness = _STRAIGHTNESS[self._index % len(_STRAIGHTNESS)]
        return non_edges_of(network, self._budget, straightness) if straightness else None


def _mean_error(network: Network, x: Floats) -> float:
    return float(np.abs(network.residuals(x)).mean())
