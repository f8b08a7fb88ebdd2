"""The mirror choices of a build-up, as a tree of rigid bodies.

A vertex whose supports are flat has two positions. It starts a new body, which hangs from its
parent by those supports, the hinge. Reflecting a body and all below it across the hinge keeps
every distance inside them, so a choice can be revised without placing anything again.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from dgcycle._model._network import Network
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints


class Loop(NamedTuple):
    """An edge between bodies, and the open choices that move each end, deepest first."""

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
        return centre, np.linalg.eigh(points.T @ points)[1][:, 0]

    def reflect(self, body: int) -> None:
        below = [True]
        for parent in self.parent[body + 1 :]:
            below.append(parent >= body and below[parent - body])
        later = self.order[self._birth[body] : self.placed]
        depth = self.home[later] - body
        moved = later[(depth >= 0) & np.array(below)[np.maximum(depth, 0)]]
        centre, normal = self._plane(body)
        self.x[moved] -= np.outer(2 * (self.x[moved] - centre) @ normal, normal)
