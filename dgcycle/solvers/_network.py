"""A graph with lengths as bare arrays: the unchecked working form of an instance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dgcycle._geometry import edge_lengths, excess
from dgcycle._support import Floats, Ints, Mask
from dgcycle.graph._adjacency import Arcs, adjacency, arcs_at
from dgcycle.graph._arrays import distinct, mask_of
from dgcycle.graph._frameworks import degrees_of_freedom
from dgcycle.instance import Instance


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

    @classmethod
    def of(cls, instance: Instance, unit: float, unit_weight: float = 1.0) -> Network:
        lower = instance.lower / unit
        upper = instance.upper / unit if instance.has_intervals else lower
        weights, pinned = None, None
        if instance.m and instance.weights.min() < instance.weights.max():
            weights = instance.weights / unit_weight
        if len(instance.anchor_indices):
            pinned = mask_of(instance.n, instance.anchor_indices)
        return cls(instance.n, instance.dim, instance.edges, lower, upper, weights, pinned)

    @property
    def m(self) -> int:
        return len(self.edges)

    @property
    def exact(self) -> bool:
        return self.lower is self.upper

    @property
    def unknowns(self) -> int:
        """How many coordinates the lengths have to determine."""
        pinned = 0 if self.pinned is None else int(self.pinned.sum())
        return degrees_of_freedom(self.n, self.dim, pinned)

    @property
    def huge(self) -> bool:
        return self.m > 400_000

    @property
    def barely_rigid(self) -> bool:
        """With under three lengths per coordinate, folds are many and hard to undo."""
        return self.m < 3 * self.dim * self.n

    @cached_property
    def lengths(self) -> Floats:
        """One likely length per edge."""
        if self.exact:  # a wrong guess at an offset can leave some below zero
            return self.lower if self.lower.min(initial=0.0) >= 0 else np.maximum(self.lower, 0)
        # The middle of a very wide interval, such as one up to a placeholder 999, says nothing.
        wide = self.upper - self.lower > 10
        middle = np.where(wide, self.lower + 0.5, (self.lower + self.upper) / 2)
        return np.maximum(middle, 0)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        return adjacency(self.n, self.edges)

    @cached_property
    def degree(self) -> Ints:
        return np.diff(self.adjacency.indptr).astype(np.intp)

    def arcs(self, vertices: Ints) -> Arcs:
        return arcs_at(self.adjacency, vertices)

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

    def has_edges(self, first: Ints, second: Ints) -> Mask:
        return self.adjacency[first, second] > 0 if len(first) else np.zeros(0, dtype=bool)

    def residuals(self, x: Floats) -> Floats:
        return excess(edge_lengths(x, self.edges), self.lower, self.upper)

    def largest_error(self, x: Floats) -> float:
        return float(np.abs(self.residuals(x)).max(initial=0.0))

    def shortened(self, offset: float) -> Network:
        """The network with `offset` taken off every length."""
        lower = self.lower - offset
        return replace(self, lower=lower, upper=lower if self.exact else self.upper - offset)

    def rescaled(self, unit: float) -> Network:
        lower = self.lower / unit
        return replace(self, lower=lower, upper=lower if self.exact else self.upper / unit)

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
        return Network(n, self.dim, ends, lower, upper, weights, pinned)

    def among(self, vertices: Ints) -> Network:
        """The edges between some vertices, which are renumbered in the order given."""
        local = np.full(self.n, -1)
        local[vertices] = np.arange(len(vertices))
        ends = local[self.edges]
        rows = np.flatnonzero((ends[:, 0] >= 0) & (ends[:, 1] >= 0))
        return self.subnetwork(rows, ends[rows], len(vertices))

    def spanned_by(self, rows: Ints) -> tuple[Network, Ints]:
        """The network of some edges, and the vertices that it stands for."""
        vertices, ends = np.unique(self.edges[rows], return_inverse=True)
        return self.subnetwork(rows, ends.reshape(-1, 2), len(vertices)), vertices

    def around(self, free: Ints, arcs: Arcs | None = None) -> tuple[Network, Ints]:
        """The edges at `free`, or some `arcs` of them, with their other ends pinned.

        Also returns the vertices that the result stands for, `free` first.
        """
        arcs = self.arcs(free) if arcs is None else arcs
        if 50 * len(arcs.owner) > self.n:
            local = np.full(self.n, -1)
            local[arcs.neighbour] = -2
            local[free] = np.arange(len(free))
            rim = np.flatnonzero(local == -2)
            local[rim] = np.arange(len(free), len(free) + len(rim))
            vertices = np.concatenate([free, rim])
            other = local[arcs.neighbour]
        else:  # a small region of a large graph must not pay for all of it
            vertices = np.concatenate([free, np.setdiff1d(distinct(arcs.neighbour), free, True)])
            order = vertices.argsort()
            other = order[np.searchsorted(vertices, arcs.neighbour, sorter=order)]
        once = arcs.owner < other
        pinned = np.arange(len(vertices)) >= len(free)
        if self.pinned is not None:
            pinned |= self.pinned[vertices]
        ends = np.column_stack([arcs.owner[once], other[once]])
        return self.subnetwork(arcs.edge[once], ends, len(vertices), pinned), vertices
