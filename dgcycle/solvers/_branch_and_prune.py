"""Every realization of a graph whose choices are discrete (Liberti, Lavor and Maculan).

A vertex with K placed neighbours has at most two positions, and further neighbours rule some out.
Where K vertices cut a part off, its mirror image fits too. Such a flip is noted and not searched,
so that realizations can be counted without being made.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget, Deadline
from dgcycle._terms._restraints import RestraintTerms
from dgcycle._terms._separation import Spheres
from dgcycle._util._geometry import rigid_motion, row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.errors import InputError
from dgcycle.graph._arrays import component_of, mask_of
from dgcycle.restraints import Separation
from dgcycle.solvers._lateration import Supports, locate
from dgcycle.solvers.starts._layout import braced

# All in typical lengths. An error past the first is a wrong choice. A smaller one may be rounding
# that has grown along a chain, and a fit of all that is placed decides.
_CLEARLY_WRONG = 0.05
# Where the best branch has always fitted closely, there is less room for that doubt.
_DOUBT_PER_DRIFT, _DOUBT_PER_GOAL = 1000, 300
_THIN = 1e-6  # supports that spread less than this in some direction do not span it
_FLAT_PER_ROUNDING = 10  # a squared height within so many roundings of zero is zero
_LEAST_ROUNDING = 1e-13
_SAME_BRANCH = 1e-3  # two fits that end this close have found one minimum
_PRECISION, _CONVERGED = 1e-6, 1e-14
_MOST_COORDINATES = 2e7  # of all open branches together


class NotDiscreteError(InputError):
    """No order places each vertex from K earlier ones."""


class _Flip(NamedTuple):
    hinge: Ints  # K vertices
    first: int  # the vertex of the part that was placed first
    part: Mask  # what the hinge cuts off


class Tree:
    """All branches advance together, a vertex at a time."""

    def __init__(self, model: Model, deadline: Deadline) -> None:
        self._instance, self._model, network = model.instance, model, model.network
        self._anchors = model.given[model.instance.anchor_indices]
        if network.pinned is not None:
            network = braced(network, self._instance.anchor_indices, self._anchors)
        self.network = network
        self._budget = Budget(model.goal, np.random.default_rng(0), deadline)
        self._flat = _FLAT_PER_ROUNDING * max(min(model.rounding, model.goal), _LEAST_ROUNDING)
        self._drift = 0.0  # the largest error that the best branch has had
        self._placed = np.zeros(network.n, dtype=bool)
        self._x = np.zeros((1, network.n, network.dim))
        self._flips: list[_Flip] = []
        self._can_flip = np.zeros((1, 0), dtype=bool)  # in each branch
        self._waiting: dict[int, list[tuple[Ints, object]]] = {}  # the restraints at each vertex

    def grow(self) -> None:
        network, restraints = self.network, self._instance.restraints
        root = self._root()
        self._x[0, root], self._placed[root] = self._simplex(root), True
        for each in restraints:
            if not isinstance(each, Separation):
                vertices = np.unique([self._instance.index(label) for label in each._labels()])
                for vertex in vertices.tolist():
                    self._waiting.setdefault(vertex, []).append((vertices, each))
        for vertex in _order(network, self._placed, root, self._place):
            if restraints:
                self._keep(self._restraints_hold(vertex))
            if not len(self._x):
                return
        if not self._placed.all():
            label = self._instance.labels[int(self._placed.argmin())]
            raise NotDiscreteError(f"the neighbours of {label!r} can line up, and let it turn")

    @property
    def count(self) -> int:
        return sum(2 ** int(flips) for flips in self._can_flip.sum(axis=1))

    def realizations(self) -> Iterator[Floats]:
        """In the frame of the anchors."""
        anchors = self._instance.anchor_indices
        for branch, can_flip in zip(self._x, self._can_flip, strict=True):
            images = self._fitted(branch)[0][None]
            for number in np.flatnonzero(can_flip):
                images = np.vstack([images, _mirrored(images, self._flips[number])])
            for x in images:
                if len(anchors):
                    mirror = not self._instance._handed
                    turn, shift = rigid_motion(x[anchors], self._anchors, reflection=mirror)
                    x = x @ turn + shift
                yield x

    def _root(self) -> Ints:
        """K vertices, all joined, from which every other can be reached."""
        import networkx

        network = self.network
        graph = networkx.empty_graph(network.n)
        graph.add_edges_from(network.edges.tolist())
        size, dead_ends = min(network.dim, network.n), list[Mask]()
        for clique in networkx.find_cliques(graph):
            self._budget.deadline._check()
            if len(clique) < size or any(reached[clique].all() for reached in dead_ends):
                continue
            roots = map(np.array, combinations(sorted(clique), size))
            spans = (root for root in roots if size == network.n or self._spans(root))
            if (root := next(spans, None)) is not None:
                reached = mask_of(network.n, root)
                for _ in _order(network, reached, root, lambda vertex: True):
                    pass
                if reached.all():
                    return root
                dead_ends.append(reached)
        raise NotDiscreteError(f"no order places each vertex from {network.dim} earlier ones")

    def _simplex(self, root: Ints) -> Floats:
        """Coordinates for a clique, with zeros on the last axis."""
        among, size = self.network.among(root), len(root)
        squares = np.zeros((size, size))
        squares[tuple(among.edges.T)] = among.lower**2
        squares += squares.T
        values, axes = np.linalg.eigh((squares[:1] + squares[:, :1] - squares) / 2)
        x = (axes * np.sqrt(values.clip(0)))[:, :0:-1]
        return np.pad(x, ((0, 0), (0, self.network.dim - size + 1)))

    def _spans(self, root: Ints) -> bool:
        x = self._simplex(root)[:, : len(root) - 1]
        return bool((row_norms(x.T) ** 2 > self._flat).all())

    def _place(self, vertex: int) -> bool:
        """Branch on a vertex, unless its placed neighbours leave it a circle in some branch."""
        self._budget.deadline._check()
        network, x = self.network, self._x
        arcs = network.arcs(np.array([vertex]))
        arcs = arcs.where(self._placed[arcs.neighbour])
        supports, lengths = x[:, arcs.neighbour], network.lower[arcs.edge]
        centre, shape = supports.mean(axis=1), supports.shape[:2]
        number = np.full(len(x), len(lengths))
        at = locate(
            Supports(centre, supports - centre[:, None], arcs.edge, np.ones(shape), number),
            np.broadcast_to(lengths, shape),
        )
        flat = at.height**2 <= self._flat * max(lengths.max(), 1.0)
        if network.dim > 1 and (~flat & (at.spreads[:, 1] < _THIN**2)).any():
            return False
        one_side = flat.copy()
        # While all lies in one hyperplane, the two sides are mirror images of the whole.
        unbent = ~x[:, :, -1].any(axis=1) & (not self._instance._handed)
        one_side |= unbent
        if not unbent.all() and (part := self._cut_off(vertex, arcs.neighbour)) is not None:
            self._flips.append(_Flip(arcs.neighbour, vertex, part))
            self._can_flip = np.column_stack([self._can_flip, ~one_side])
            one_side[:] = True
        parents = np.append(np.arange(len(x)), np.flatnonzero(~one_side))
        near_side = np.where(flat[:, None], at.foot, at.position)
        positions = np.vstack([near_side, at.mirror[~one_side]])
        positions[(unbent & flat)[parents], -1] = 0
        errors = np.abs(row_norms(supports[parents] - positions[:, None]) - lengths).max(axis=1)
        self._drift, goal = max(self._drift, errors.min()), self._budget.goal
        doubt = max(_DOUBT_PER_DRIFT * self._drift, _DOUBT_PER_GOAL * goal)
        alive = errors <= max(min(doubt, _CLEARLY_WRONG), goal)
        if alive.sum() * x[0].size > _MOST_COORDINATES:
            raise InputError(
                f"there are too many choices to follow: {alive.sum():,} are open after "
                f"{self._placed.sum():,} of the {network.n:,} vertices"
            )
        self._keep(parents[alive])
        self._x[:, vertex], self._placed[vertex] = positions[alive], True
        self._settle(np.flatnonzero(errors[alive] > min(goal, self._flat)))
        return True

    def _cut_off(self, vertex: int, hinge: Ints) -> Mask | None:
        """The vertex's side of a hinge of K vertices, if none of it is placed yet."""
        network = self.network
        if len(hinge) > network.dim or self._instance.restraints:
            return None
        apart = ~mask_of(network.n, hinge)[network.edges].any(axis=1)
        component = component_of(network.n, network.edges[apart])
        part = component == component[vertex]
        return None if (part & self._placed).any() else part

    def _settle(self, doubtful: Ints) -> None:
        """Keep a doubtful branch if a fit brings it within the tolerance, and to a new place."""
        if not len(doubtful):
            return
        alive, fitting = ~mask_of(len(self._x), doubtful), []
        for branch in doubtful.tolist():
            self._budget.deadline._check()
            self._x[branch], error = self._fitted(self._x[branch])
            fitting += [branch] * (error <= self._budget.goal)
        if fitting and len(self._x) > 1:
            self._turn_flips_alike()
        for branch in fitting:
            alive[branch] = not self._has_twin(branch, np.flatnonzero(alive))
        self._keep(np.flatnonzero(alive))

    def _turn_flips_alike(self) -> None:
        """Or two branches that differ only by flips, and so list the same, would look distinct."""
        x = self._x
        for flip, can_flip in zip(self._flips, self._can_flip.T, strict=True):
            spokes = x[:, flip.hinge] - x[:, flip.first, None]
            turned = can_flip & (np.linalg.det(spokes) < 0)
            x[turned] = _mirrored(x[turned], flip)

    def _has_twin(self, branch: int, others: Ints) -> bool:
        own, rest = self._x[branch, self._placed], self._x[others][:, self._placed]
        radii = [row_norms(x - x.mean(axis=-2, keepdims=True)) for x in (own, rest)]
        for other in rest[np.abs(radii[1] - radii[0]).max(axis=1) <= 2 * _SAME_BRANCH]:
            turn, shift = rigid_motion(own, other, reflection=not self._instance._handed)
            if row_norms(own @ turn + shift - other).max() <= _SAME_BRANCH:
                return True
        return False

    def _fitted(self, x: Floats) -> tuple[Floats, float]:
        """The placed part of a branch at its best fit, and the largest error there."""
        placed, x = np.flatnonzero(self._placed), x.copy()
        part = self.network.among(placed)
        if not part.m:
            return x, 0.0
        fit = part.relaxed(x[placed], self._budget, precision=_PRECISION, goal=_CONVERGED)
        x[placed] = fit.x
        return x, fit.largest_error

    def _restraints_hold(self, vertex: int) -> Ints:
        """The branches that no restraint clearly rules out. The caller checks the finished ones."""
        x, model = self._x, self._model
        alive = np.ones(len(x), dtype=bool)
        for spheres in model.restraints.spheres if model.restraints else ():
            alive &= self._clear_of_others(vertex, spheres)
        due = [each for ends, each in self._waiting.get(vertex, ()) if self._placed[ends].all()]
        for term in RestraintTerms(self._instance, due, model.unit).fixed:
            for branch in np.flatnonzero(alive):
                errors = term.measure(x[branch], np.empty(0)).residuals
                alive[branch] = np.abs(errors).max() <= max(_CLEARLY_WRONG, model.goal)
        return np.flatnonzero(alive)

    def _clear_of_others(self, vertex: int, spheres: Spheres) -> Mask:
        others = np.setdiff1d(np.flatnonzero(self._placed), vertex)
        least = spheres.least(np.column_stack([others, np.full(len(others), vertex)]))
        overlaps = least - row_norms(self._x[:, others] - self._x[:, vertex, None])
        return overlaps.max(axis=1) <= max(_CLEARLY_WRONG, self._model.goal)

    def _keep(self, branches: Ints) -> None:
        self._x, self._can_flip = self._x[branches], self._can_flip[branches]


def _order(
    network: Network, placed: Mask, root: Ints, place: Callable[[int], bool]
) -> Iterator[int]:
    """Offer vertices with K placed neighbours to `place`, and yield those that it takes.

    The one with the most comes first, for it prunes. Among equals the latest does, which follows
    a chain to where it closes. One that is refused comes again when it has another neighbour.
    """
    supports = np.zeros(network.n, dtype=np.intp)
    queue: list[tuple[int, int, int]] = []

    def announce(vertex: int, step: int) -> None:
        neighbours = network.arcs(np.array([vertex])).neighbour
        neighbours = neighbours[~placed[neighbours]]
        supports[neighbours] += 1
        for other in neighbours[supports[neighbours] >= network.dim].tolist():
            heapq.heappush(queue, (-int(supports[other]), -step, other))

    for vertex in root.tolist():
        announce(vertex, 0)
    step = 0
    while queue:
        count, _, vertex = heapq.heappop(queue)
        if not placed[vertex] and -count == supports[vertex] and place(vertex):
            placed[vertex], step = True, step + 1
            announce(vertex, step)
            yield vertex


def _mirrored(images: Floats, flip: _Flip) -> Floats:
    """Each of some layouts, with a part reflected in the hyperplane of its hinge."""
    hinge, _, part = flip
    origin = images[:, hinge[:1]]
    normal = np.linalg.svd(images[:, hinge] - origin)[2][:, -1:]
    mirrored = images.copy()
    mirrored[:, part] -= 2 * ((images[:, part] - origin) * normal).sum(2, keepdims=True) * normal
    return mirrored
