"""The pruning half of branch-and-prune (Liberti, Lavor and Maculan, 2008).

Edges between bodies decide the mirror choices.
"""

import numpy as np

from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._network import Network
from dgcycle.solvers.starts._buildup._bodies import Bodies, Loop
from dgcycle.solvers.starts._buildup._long_loops import close_long_loops

_SHORT_LOOP = 8  # choices that are enumerated as soon as an edge closes a loop over them
_LONG_LOOP = 15  # the most that are ever enumerated together
_MIDDLE_LOOP = 12  # deciding these first leaves fewer of the dearest
_LONGEST_LOOP = 2000  # that is searched at all
_SECONDS, _SECONDS_PER_VERTEX = 1.0, 3e-3  # nominal, for that search
_MOST_EDGES = 24  # that judge one enumeration
_CLEARLY_WRONG = 0.03
# A combination is plausible within this factor of the best cost, plus errors that add up along it.
_PLAUSIBLE, _NOISES_PER_CHOICE, _LEAST_SLACK = 25, 30, 1e-9
_WORK_PER_CHOICE = 3000


class Pruning:
    def __init__(self, network: Network, bodies: Bodies, budget: Budget) -> None:
        self._network, self._bodies, self._budget = network, bodies, budget
        self.pending: set[int] = set()  # edges whose length depends on open choices
        self.is_pending = np.zeros(network.m, dtype=bool)
        self._watchers: dict[int, set[int]] = {}  # the short loops through each choice
        # The middles of intervals close no loop exactly, however long we search.
        self._most_work = budget.work + (_SECONDS + _SECONDS_PER_VERTEX * network.n) * network.exact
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
        for most in (_SHORT_LOOP, _MIDDLE_LOOP, _LONG_LOOP):
            before = -1
            while self.pending and before != self._bodies.open and not self._budget.expired:
                before = self._bodies.open
                self._decide(self._bodies.loops(sorted(self.pending), most), most, noise)
        if self.pending and not self._budget.expired:
            loops = self._bodies.loops(sorted(self.pending), _LONGEST_LOOP)
            close_long_loops(self._bodies, loops, self._budget, self._most_work)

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
        slack = _NOISES_PER_CHOICE * noise * len(choices) + _LEAST_SLACK
        plausible = np.flatnonzero(costs <= _PLAUSIBLE * costs[best] + slack**2)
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
        self._budget.spend(points.size + _WORK_PER_CHOICE * len(ordered))
        errors = row_norms(points[:, ::2] - points[:, 1::2]) - self._network.lengths[edges]
        return np.einsum("ce,ce->c", errors, errors)
