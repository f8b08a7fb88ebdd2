"""The pruning half of branch-and-prune: edges between bodies decide the mirror choices."""

import numpy as np

from dgcycle._geometry import row_norms
from dgcycle._support import Floats, Ints
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._network import Network
from dgcycle.solvers.starts._buildup._bodies import Bodies, Loop
from dgcycle.solvers.starts._buildup._long_loops import close_long_loops

_SHORT_LOOP = 8  # choices that are enumerated as soon as an edge closes a loop over them
_LONG_LOOP = 15  # the most that are ever enumerated together
_LONGEST_LOOP = 2000
_MOST_EDGES = 24
_CLEARLY_WRONG = 0.03


class Pruning:
    def __init__(self, network: Network, bodies: Bodies, budget: Budget) -> None:
        self._network, self._bodies, self._budget = network, bodies, budget
        self.pending: set[int] = set()  # edges whose length depends on open choices
        self.is_pending = np.zeros(network.m, dtype=bool)
        self._watchers: dict[int, set[int]] = {}  # the short loops through each choice
        self._given_up: set[int] = set()
        # The middles of intervals close no loop exactly, however long we search.
        self._most_work = budget.work + (1.0 + 3e-3 * network.n) * network.exact
        self.misfits = 0  # edges that no reflection can mend

    def add(self, edges: Ints, noise: float) -> list[int]:
        """Take new edges between bodies; return the edges that are now decided."""
        self.pending.update(edges.tolist())
        self.is_pending[edges] = True
        loops = self._bodies.loops(edges.tolist(), _SHORT_LOOP)
        self.misfits += sum(any(self._bodies.loose[c] for c in loop.choices) for loop in loops)
        return self._decide(loops, _SHORT_LOOP, noise)

    def finish(self, noise: float) -> None:
        """Decide the remaining loops, shortest first, and search those that stay too long."""
        for most in (_SHORT_LOOP, 12, _LONG_LOOP):
            before = -1
            while self.pending and before != self._bodies.open and not self._budget.expired:
                before = self._bodies.open
                self._decide(
                    self._bodies.loops(sorted(self.pending - self._given_up), most), most, noise
                )
        if self.pending and not self._budget.expired:
            loops = self._bodies.loops(sorted(self.pending - self._given_up), _LONGEST_LOOP)
            close_long_loops(self._bodies, loops, self._budget, self._most_work)

    def commit(self, noise: float) -> list[int]:
        """Make final the best choices on all loops that close, so that growth can go on.

        Returns the edges that this decided.
        """
        bodies, before = self._bodies, set(self.pending)
        if before <= self._given_up:
            return []
        self.finish(noise)
        loops = self._bodies.loops(sorted(self.pending - self._given_up), _LONGEST_LOOP)
        errors = np.abs(self._bodies.errors([loop.edge for loop in loops]))
        unsettled = {body for body, loose in enumerate(bodies.loose) if loose}
        for loop, error in zip(loops, errors, strict=True):
            if error > _CLEARLY_WRONG:
                unsettled |= loop.choices
        closed = [loop for loop in loops if not loop.choices & unsettled]
        for choice in sorted(set().union(*(loop.choices for loop in closed)), reverse=True):
            bodies.merge(choice)
        self._release([loop.edge for loop in closed])
        self._given_up |= self.pending
        return sorted(before - self.pending)

    def _decide(self, loops: list[Loop], most: int, noise: float) -> list[int]:
        bodies, closed, tried = self._bodies, [], set()
        for loop in loops:
            choices = frozenset(c for c in loop.choices if bodies.root[c] == c)
            for choice in choices:
                self._watchers.setdefault(choice, set()).add(loop.edge)
        for loop in loops:
            choices = frozenset(c for c in loop.choices if bodies.root[c] == c)
            if choices and choices not in tried and not self._budget.expired:
                tried.add(choices)
                closed += self._enumerate(choices, most, noise)
            elif not choices:
                closed.append(loop.edge)
        return self._release(closed)

    def _release(self, edges: list[int]) -> list[int]:
        closed = [edge for edge in edges if edge in self.pending]
        self.pending.difference_update(closed)
        self.is_pending[closed] = False
        return closed

    def _enumerate(self, choices: frozenset[int], most: int, noise: float) -> list[int]:
        """Apply the best combination, and make final what every plausible one agrees on."""
        bodies = self._bodies
        if any(bodies.loose[choice] for choice in choices):
            return []
        nearby = set().union(*(self._watchers[choice] for choice in choices)) & self.pending
        loops = [
            loop for loop in self._bodies.loops(sorted(nearby), most) if loop.choices <= choices
        ]
        ordered = sorted(choices, reverse=True)
        costs = self._costs(ordered, loops[-_MOST_EDGES:])
        best = int(costs.argmin())
        self._bodies.reflect_some(ordered, best)
        if costs[best] > _CLEARLY_WRONG**2 * len(loops):
            self.misfits += 1
            return []
        slack = 30 * noise * len(choices) + 1e-9
        plausible = np.flatnonzero(costs <= 25 * costs[best] + slack**2)
        disputed = int(np.bitwise_or.reduce(plausible ^ best))
        final = {choice for bit, choice in enumerate(ordered) if not disputed >> bit & 1}
        for choice in sorted(final, reverse=True):
            bodies.merge(choice)
        return [loop.edge for loop in loops if loop.choices <= final]

    def _costs(self, ordered: list[int], loops: list[Loop]) -> Floats:
        """The squared error of each combination; bit i reflects `ordered[i]`, deepest first."""
        bodies, edges = self._bodies, [loop.edge for loop in loops]
        sides = [side for loop in loops for side in (loop.moves_first, loop.moves_second)]
        ends = self._network.edges[edges].ravel()
        points = bodies.images(ends, ordered, sides)
        self._budget.spend(points.size + 3000 * len(ordered))
        errors = row_norms(points[:, ::2] - points[:, 1::2]) - self._network.lengths[edges]
        return np.einsum("ce,ce->c", errors, errors)
