"""A graph with lengths as bare arrays: the unchecked working form of an instance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dgcycle._optimize._budget import Budget
from dgcycle._optimize._descent import descend
from dgcycle._optimize._linear_systems import Sparsity
from dgcycle._optimize._problem import LeastSquares, Point
from dgcycle._terms._distance import DenseDistances, Distances
from dgcycle._terms._losses import Loss
from dgcycle._terms._term import Term
from dgcycle._util._arguments import MAX_DISTANCE, is_dense
from dgcycle._util._geometry import edge_lengths, excess, middles
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import Arcs, adjacency, arcs_at, distinct, mask_of, weighted
from dgcycle.graph._frameworks import degrees_of_freedom

_HUGE = 400_000  # edges; from here a single pass over them takes a noticeable time
_EDGES_PER_COORDINATE_TO_SPARE = 3  # with fewer, folds are many and hard to undo
_EDGES_PER_COORDINATE_TO_BRACE = 1.5  # a molecule's bonds and angles give 1
_SMALL_REGION = 50  # times fewer arcs than vertices: sorting them beats a table of all vertices


@dataclass(frozen=True, eq=False)
class Network:
    """Lengths are in units of the instance's scale, so every threshold here is relative."""

    n: int
    dim: int
    edges: Ints
    lower: Floats
    upper: Floats  # the same object as `lower` when every length is exact
    weights: Floats | None = None
    pinned: Mask | None = None  # vertices that do not move
    placeholders_above: float = MAX_DISTANCE

    @property
    def m(self) -> int:
        return len(self.edges)

    @property
    def exact(self) -> bool:
        return self.lower is self.upper

    @property
    def huge(self) -> bool:
        return self.m > _HUGE

    @property
    def barely_rigid(self) -> bool:
        return self.m < _EDGES_PER_COORDINATE_TO_SPARE * self.dim * self.n

    @property
    def braced(self) -> bool:
        """Whether the lengths are likely to fix the shape by themselves."""
        return (
            self.exact and self.m >= _EDGES_PER_COORDINATE_TO_BRACE * self.dim * self.movable.sum()
        )

    @property
    def dense(self) -> bool:
        return is_dense(self.n, self.m)

    @cached_property
    def movable(self) -> Mask:
        return np.ones(self.n, dtype=bool) if self.pinned is None else ~self.pinned

    @property
    def unknowns(self) -> int:
        """How many coordinates the lengths have to determine."""
        return degrees_of_freedom(self.n, self.dim, self.n - int(self.movable.sum()))

    @property
    def bounded(self) -> Mask:
        """The edges that estimate a length. A lower bound alone does not."""
        return self.upper <= self.placeholders_above

    @property
    def lengths_as_read(self) -> Floats:
        return self.lower if self.exact else middles(self.lower, self.upper, self.bounded)

    @cached_property
    def lengths(self) -> Floats:
        """One likely length per edge. A wrong guess at an offset can leave bounds below zero."""
        lengths = self.lengths_as_read
        return lengths if lengths.min(initial=0.0) >= 0 else lengths.clip(0)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        return adjacency(self.n, self.edges)

    @cached_property
    def paths(self) -> sparse.csr_array:
        """The lengths, as shortest paths take them. SciPy would read a zero as no edge."""
        return weighted(self.adjacency, self.lengths + 1e-9)

    @cached_property
    def degree(self) -> Ints:
        return np.diff(self.adjacency.indptr).astype(np.intp)

    @cached_property
    def distances(self) -> Distances:
        return Distances(self.edges, self.lower, self.upper, self.weights)

    @cached_property
    def problem(self) -> LeastSquares:
        if self.dense:
            return self.least_squares(
                DenseDistances(self.n, self.edges, self.lower, self.upper, self.weights)
            )
        return self.least_squares(self.distances)

    @cached_property
    def sparsity(self) -> Sparsity:
        return Sparsity(self.n, self.edges, self.weights, self.pinned)

    def least_squares(self, *terms: Term, dim: int = 0, **options: Any) -> LeastSquares:
        """Some terms on these vertices, in this network's metric, in any dimension."""
        free = self.movable[:, None].repeat(dim or self.dim, axis=1)
        return LeastSquares(terms, free, sparsity=self.sparsity, **options)

    def relaxed(
        self, x: Floats, budget: Budget, loss: Loss | None = None, /, **limits: Any
    ) -> Point:
        """Descend from `x`, within the `limits` that `descend` takes."""
        problem = self.problem.under(loss) if loss else self.problem
        return descend(problem, problem.at(x), budget, **limits)

    def residuals(self, x: Floats) -> Floats:
        return excess(edge_lengths(x, self.edges), self.lower, self.upper)

    def largest_error(self, x: Floats) -> float:
        return float(np.abs(self.residuals(x)).max(initial=0.0))

    def arcs(self, vertices: Ints) -> Arcs:
        return arcs_at(self.adjacency, vertices)

    def triangles(self, edge: int) -> tuple[Ints, Ints]:
        """The edges from each of its ends to the neighbours that the two share."""
        arcs = self.arcs(self.edges[edge])
        one, other = arcs.where(arcs.owner == 0), arcs.where(arcs.owner == 1)
        _, here, there = np.intersect1d(one.neighbour, other.neighbour, return_indices=True)
        return one.edge[here], other.edge[there]

    def has_edges(self, first: Ints, second: Ints) -> Mask:
        return self.adjacency[first, second] > 0 if len(first) else np.zeros(0, dtype=bool)

    def ball(
        self, centre: Ints, size: int, rng: np.random.Generator, within: Mask | None = None
    ) -> Ints:
        """At most `size` vertices, by number of hops from the distinct vertices `centre`."""
        seen = np.zeros(self.n, dtype=bool)
        layers, total = [centre], len(centre)
        while total < size and len(layers[-1]):
            seen[layers[-1]] = True
            reached = self.arcs(layers[-1]).neighbour
            if within is not None:
                reached = reached[within[reached]]
            layers.append(rng.permutation(distinct(reached[~seen[reached]])))
            total += len(layers[-1])
        return np.concatenate(layers)[:size]

    def widened(self, slack: float) -> Network:
        """The network in which an error of `slack` costs nothing."""
        return replace(self, lower=self.lower - slack, upper=self.upper + slack, weights=None)

    def with_edges(self, edges: Ints, lower: Floats, upper: Floats, weight: float) -> Network:
        weights = np.ones(self.m) if self.weights is None else self.weights
        all_lower = np.concatenate([self.lower, lower])
        exact = self.exact and upper is lower
        return replace(
            self,
            edges=np.vstack([self.edges, edges]),
            lower=all_lower,
            upper=all_lower if exact else np.concatenate([self.upper, upper]),
            weights=np.concatenate([weights, np.full(len(edges), weight)]),
        )

    def subnetwork(self, rows: Ints, ends: Ints, n: int, pinned: Mask | None = None) -> Network:
        """Some of the edges, with their `ends` renumbered from 0 to n − 1."""
        lower = self.lower[rows]
        upper = lower if self.exact else self.upper[rows]
        weights = None if self.weights is None else self.weights[rows]
        return Network(n, self.dim, ends, lower, upper, weights, pinned, self.placeholders_above)

    def only(self, kept: Mask) -> Network:
        """The same vertices with some of the edges."""
        if kept.all():
            return self
        return self.subnetwork(np.flatnonzero(kept), self.edges[kept], self.n, self.pinned)

    def estimates(self) -> Network:
        """The same vertices with the edges that estimate a length."""
        if self.exact or self.bounded.all():
            return self
        kept = self.only(self.bounded)
        return replace(kept, upper=kept.lower) if np.array_equal(kept.lower, kept.upper) else kept

    def among(self, vertices: Ints) -> Network:
        """The edges between some vertices, which are renumbered in the order given."""
        local = np.full(self.n, -1)
        local[vertices] = np.arange(len(vertices))
        ends = local[self.edges]
        rows = np.flatnonzero((ends[:, 0] >= 0) & (ends[:, 1] >= 0))
        return self.subnetwork(rows, ends[rows], len(vertices))

    def spanned_by(self, rows: Ints) -> tuple[Network, Ints]:
        """The network of some edges, and the vertices that it stands for."""
        ends = self.edges[rows]
        if _SMALL_REGION * len(rows) < self.n:
            return self.separated(rows, np.zeros_like(rows))[:2]
        used = mask_of(self.n, ends)
        vertices, pinned = np.flatnonzero(used), None if self.pinned is None else self.pinned[used]
        return self.subnetwork(rows, (used.cumsum() - 1)[ends], len(vertices), pinned), vertices

    def separated(self, rows: Ints, part: Ints) -> tuple[Network, Ints, Ints]:
        """Some edges, perhaps repeated, in parts that each have their own copy of a vertex.

        Also returns the vertex and the part of each copy.
        """
        keys = part[:, None] * np.int64(self.n) + self.edges[rows]
        copies, ends = np.unique(keys, return_inverse=True)
        parts, vertices = np.divmod(copies, self.n)
        pinned = None if self.pinned is None else self.pinned[vertices]
        return self.subnetwork(rows, ends.reshape(-1, 2), len(copies), pinned), vertices, parts

    def around(self, free: Ints, arcs: Arcs | None = None) -> tuple[Network, Ints]:
        """The edges at `free`, or some `arcs` of them, with their other ends pinned.

        Also returns the vertices that the result stands for, `free` first.
        """
        arcs = self.arcs(free) if arcs is None else arcs
        if _SMALL_REGION * len(arcs.owner) > self.n:
            local = np.full(self.n, -1)
            local[arcs.neighbour] = -2
            local[free] = np.arange(len(free))
            rim = np.flatnonzero(local == -2)
            local[rim] = np.arange(len(free), len(free) + len(rim))
            vertices = np.concatenate([free, rim])
            other = local[arcs.neighbour]
        else:
            vertices = np.concatenate([free, np.setdiff1d(distinct(arcs.neighbour), free, True)])
            order = vertices.argsort()
            other = order[np.searchsorted(vertices, arcs.neighbour, sorter=order)]
        once = arcs.owner < other
        pinned = np.arange(len(vertices)) >= len(free)
        if self.pinned is not None:
            pinned |= self.pinned[vertices]
        ends = np.column_stack([arcs.owner[once], other[once]])
        return self.subnetwork(arcs.edge[once], ends, len(vertices), pinned), vertices
