"""The mirror choices of a build-up as a tree of rigid bodies, and the pruning of that tree."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._util._geometry import principal_axes, row_norms
from dgcycle._util._support import Floats, Ints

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


_STRETCH = 19  # choices per step
_MOST_STEPS, _STEPS_PER_CHOICE_MORE = 250, 4  # each choice past the stretch multiplies the steps
_SCREENING_EDGES, _FINALISTS = 6, 32  # all pairs are ranked by a few edges, and the best by all
_SAME_CONTACT = 0.7  # the share of choices that two loops then have in common
_GAP_PER_CHOICE = 0.3  # of the goal: a long loop is soft, and the descent spreads a gap over it
_STUCK, _KICKED = 0.9, 4  # a step that leaves this share of the cost reflects so many at random
_SHORTEST_WEIGHED = 0.1  # shorter edges would dominate the screening
_STEP_WORK = 100_000


class Loop(NamedTuple):
    """An edge between bodies, and the open choices that move each end, deepest first.

    A vertex whose supports are flat has two positions. It starts a new body, which hangs from its
    parent by those supports, the hinge. Reflecting a body and all below it across the hinge keeps
    every distance inside them, so a choice can be revised without placing anything again.
    """

    edge: int
    moves_first: list[int]
    moves_second: list[int]
    choices: frozenset[int]


class Bodies:
    def __init__(self, network: Network) -> None:
        self.network, n = network, network.n
        self.x = np.zeros((n, network.dim))
        self.order = np.empty(n, dtype=np.intp)  # of placement
        self.placed = 0
        self.home = np.full(n, -1, dtype=np.int32)  # the body that each vertex was placed in
        self.root = np.zeros(n + 1, dtype=np.int32)  # the body that each body was merged into
        self.parent: list[int] = [-1]
        self.hinge: list[frozenset[int]] = [frozenset()]
        self.size: list[int] = [0]
        self.loose: list[bool] = [False]  # too small a hinge: the body can also turn
        self.open = 0  # how many choices are still to be made
        self._birth: list[int] = [0]
        self._last_on: dict[frozenset[int], int] = {}

    def place(self, vertices: Ints, positions: Floats, bodies: Ints | int) -> None:
        self.x[vertices] = positions
        self.home[vertices] = bodies
        self.order[self.placed : self.placed + len(vertices)] = vertices
        self.placed += len(vertices)
        if isinstance(bodies, int):
            self.size[bodies] += len(vertices)
        else:
            for body in bodies.tolist():
                self.size[body] += 1

    def branch(self, parent: int, hinge: Ints, *, loose: bool) -> int:
        body, members = len(self.parent), frozenset(hinge.tolist())
        if not loose:
            # Two bodies on one hinge hang from each other, or only their difference would show.
            parent = int(self.root[self._last_on.get(members, parent)])
            self._last_on[members] = body
        self.root[body] = body
        self.parent.append(parent)
        self.hinge.append(members)
        self.size.append(len(hinge))
        self.loose.append(loose)
        self._birth.append(self.placed)
        self.open += 1
        return body

    def merge(self, body: int) -> None:
        """Make a choice final."""
        target = int(self.root[self.parent[body]])
        later = self.root[body : len(self.parent)]
        later[later == body] = target
        self.size[target] += self.size[body] - len(self.hinge[body])
        self.open -= 1

    def loops(self, edges: list[int], most: int) -> list[Loop]:
        """Those of `edges` that depend on at most `most` choices, shortest first."""
        loops = []
        for edge, (u, v) in zip(edges, self.network.edges[edges].tolist(), strict=True):
            if (sides := self._sides(u, v, most)) is not None:
                loops.append(Loop(edge, *sides, frozenset(sides[0] + sides[1])))
        return sorted(loops, key=lambda loop: len(loop.choices))

    def errors(self, edges: list[int]) -> Floats:
        first, second = self.network.edges[edges].T
        return row_norms(self.x[first] - self.x[second]) - self.network.lengths[edges]

    def images(
        self, vertices: Ints, choices: list[int], movers: Sequence[Collection[int]]
    ) -> Floats:
        """The vertices under every combination of reflections, taken in the order of `choices`.

        Bit i of the first index stands for `choices[i]`, which moves vertex j if in `movers[j]`.
        """
        points = np.empty((1 << len(choices), len(vertices), self.network.dim))
        points[0] = self.x[vertices]
        for bit, choice in enumerate(choices):
            centre, normal = self._plane(choice)
            old = points[: 1 << bit]
            moved = np.array([2.0 * (choice in some) for some in movers])
            heights = (old.reshape(-1, len(normal)) @ normal).reshape(len(old), -1)
            heights = (heights - centre @ normal) * moved
            points[1 << bit : 2 << bit] = old - heights[:, :, None] * normal
        return points

    def reflect_some(self, choices: list[int], combination: int) -> set[int]:
        reflected = [choice for bit, choice in enumerate(choices) if combination >> bit & 1]
        for choice in reflected:
            self.reflect(choice)
        return set(reflected)

    def _sides(self, u: int, v: int, most: int) -> tuple[list[int], list[int]] | None:
        """The open choices that move u, and v, against the other; None if more than `most`."""
        ends = [int(self.root[self.home[u]]), int(self.root[self.home[v]])]
        sides: tuple[list[int], list[int]] = [], []
        while ends[0] != ends[1]:
            side = int(ends[1] > ends[0])
            body = ends[side]
            if u not in self.hinge[body] and v not in self.hinge[body]:
                if most == 0:
                    return None
                most -= 1
                sides[side].append(body)
            ends[side] = int(self.root[self.parent[body]])
        return sides

    def _plane(self, body: int) -> tuple[Floats, Floats]:
        """A point of the hinge, and a unit normal to it."""
        points = self.x[list(self.hinge[body])]
        centre = points.sum(axis=0) / len(points)
        points -= centre
        return centre, principal_axes(points)[:, 0]

    def reflect(self, body: int) -> None:
        below = [True]
        for parent in self.parent[body + 1 :]:
            below.append(parent >= body and below[parent - body])
        later = self.order[self._birth[body] : self.placed]
        depth = self.home[later] - body
        moved = later[(depth >= 0) & np.array(below)[np.maximum(depth, 0)]]
        centre, normal = self._plane(body)
        self.x[moved] -= np.outer(2 * (self.x[moved] - centre) @ normal, normal)


class Pruning:
    """The pruning half of branch-and-prune (Liberti, Lavor and Maculan).

    Edges between bodies decide the mirror choices.
    """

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


def close_long_loops(bodies: Bodies, loops: list[Loop], budget: Budget, most_work: float) -> None:
    """Take the loops shortest first, and keep the earlier ones closed."""
    loops = [loop for loop in loops if not any(bodies.loose[c] for c in loop.choices)]
    through: dict[int, list[Loop]] = {}
    for index, loop in enumerate(loops):
        for choice in loop.choices:
            through.setdefault(choice, []).append(loop)
        # The edges of one contact come together; each alone would mislead.
        following = loops[index + 1].choices if index + 1 < len(loops) else frozenset()
        if len(following & loop.choices) > _SAME_CONTACT * len(following):
            continue
        tangle = {other.edge: other for choice in loop.choices for other in through[choice]}
        if tangle and budget.work < most_work:
            _close(
                bodies, [tangle[edge] for edge in sorted(tangle)], _path(loop), budget, most_work
            )


def _path(loop: Loop) -> list[int]:
    """The choices in the order met on the way from the edge's first end to its second."""
    return loop.moves_first + loop.moves_second[::-1]


def _close(
    bodies: Bodies, loops: list[Loop], path: list[int], budget: Budget, most_work: float
) -> None:
    rng, edges = budget.rng, [loop.edge for loop in loops]
    close_enough = (_GAP_PER_CHOICE * budget.goal * len(path)) ** 2
    best = current = float((bodies.errors(edges) ** 2).sum())
    since_best: set[int] = set()
    for _ in range(min(_MOST_STEPS, _STEPS_PER_CHOICE_MORE ** max(0, len(path) - _STRETCH))):
        if best <= close_enough or budget.expired or budget.work > most_work:
            break
        places = np.sort(rng.choice(len(path), min(_STRETCH, len(path)), replace=False))
        picked = [path[place] for place in places]
        since_best ^= bodies.reflect_some(picked, _best_combination(bodies, loops, picked, budget))
        previous, current = current, float((bodies.errors(edges) ** 2).sum())
        if current < best:
            best, since_best = current, set()
        if current > _STUCK * previous:
            kicked = rng.choice(path, min(len(path), _KICKED), replace=False).tolist()
            since_best ^= bodies.reflect_some(kicked, -1)
            current = np.inf
    bodies.reflect_some(sorted(since_best), -1)


def _best_combination(bodies: Bodies, loops: list[Loop], picked: list[int], budget: Budget) -> int:
    """Half of the reflections move one end of each edge, and half, backwards, the other."""
    network, half = bodies.network, len(picked) // 2
    place = {choice: index for index, choice in enumerate(picked)}
    ends = network.edges[[loop.edge for loop in loops]]
    crosses = np.zeros(len(loops), dtype=bool)
    for row, loop in enumerate(loops):
        met = [place[choice] for choice in _path(loop) if choice in place]
        if met and met[0] > met[-1]:
            ends[row] = ends[row, ::-1]
        crosses[row] = bool(met) and min(met) < half <= max(met)
    movers = [loop.choices for loop in loops]
    near = bodies.images(ends[:, 0], picked[:half], movers)
    far = bodies.images(ends[:, 1], picked[half:][::-1], movers)
    lengths = network.lengths[[loop.edge for loop in loops]]

    def cost(first: Floats, second: Floats, among: slice | np.ndarray) -> Floats:
        return ((row_norms(first[:, among] - second[:, among]) - lengths[among]) ** 2).sum(axis=1)

    screening = budget.rng.permutation(np.flatnonzero(crosses))[:_SCREENING_EDGES]
    costs = _pair_costs(near[:, screening], far[:, screening], lengths[screening])
    costs += cost(near, far[:1], ~crosses)[:, None]
    costs += cost(near[:1], far, ~crosses)
    budget.spend(_STEP_WORK + 2 * (near.size + far.size) + costs.size // 2)
    partner = costs.argmin(axis=1)
    rows = costs[np.arange(len(near)), partner].argsort()[:_FINALISTS]
    row = int(rows[cost(near[rows], far[partner[rows]], slice(None)).argmin()])
    backwards = format(partner[row], f"0{len(picked) - half}b")[::-1]
    return row | int(backwards, 2) << half


def _pair_costs(near: Floats, far: Floats, lengths: Floats) -> Floats:
    """Σ ((‖a − b‖² − d²) / 2d)² over the edges, for every a and b, as one matrix product."""
    near, far = near - near[0], far - near[0]
    scale = 2 * np.maximum(lengths, _SHORTEST_WEIGHED)[:, None]
    left = np.dstack([-2 * near, (near**2).sum(axis=2) - lengths**2, np.ones(near.shape[:2])])
    right = np.dstack([far, np.ones(far.shape[:2]), (far**2).sum(axis=2)]) / scale
    i, j = np.triu_indices(left.shape[2])
    left = (left[:, :, i] * left[:, :, j] * np.where(i == j, 1, 2)).reshape(len(near), -1)
    return left @ (right[:, :, i] * right[:, :, j]).reshape(len(far), -1).T
