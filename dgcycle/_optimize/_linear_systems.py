"""Positive definite systems with a graph's pattern, by a banded or a general sparse factor.

LAPACK's band is quickest on small graphs and in three dimensions. QDLDL (Stellato and others)
wins on large flat graphs, and takes any pattern.
Newton's method, whose matrices are often indefinite, gets its factor from `analysed`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from dgcycle._optimize._supernodal import Factor, Supernodal
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import adjacency, clusters, link_matrix

Solve = Callable[[Floats], Floats]

MOST_FLOPS = 1e10  # half a second for one factor
_ORDERED_FROM = 40  # vertices; the band of fewer is narrow in any order
_ORDERED_UP_TO = 1_000_000  # edges; past that no factor is affordable, whatever the order
# Measured for QDLDL: the widest separator dominates, and every unknown has an overhead.
_FLOPS_PER_CUBED_BANDWIDTH, _FLOPS_PER_UNKNOWN = 5, 10_000
_SHIFT = 1e-2  # makes the Laplacian definite, and tempers steps that bend a whole graph
# A large graph whose band is this full mixes so fast that the Laplacian's diagonal is enough.
_WELL_CONNECTED_FROM, _WELL_CONNECTED_BAND = 150, 0.4
# Past this cost and size, clusters make a step several times cheaper, and nearly as good.
_MOST_METRIC_FLOPS, _COARSENED_FROM = 1e9, 5000
_CLUSTER_SIZE, _SAMPLED_EDGES_PER_VERTEX = 12, 8
_WIDEST_BAND = 150  # on the paper's proteins, a wider one is slower than a supernodal factor
_MOST_IN_BAND = 24  # entries in the row of an unknown that is no part of a chain
_ROUND_OFF = 1e-15  # of the diagonal: a stiff chain is only just definite in floating point
_MOST_CUT = 0.8  # of the edges: if more lie between clusters, the graph has no long waves


class Sparsity:
    """The pattern that some edges give to the matrices of the vertices that are not pinned."""

    def __init__(
        self, n: int, edges: Ints, weights: Floats | None, pinned: Mask | None, coarse: bool = False
    ) -> None:
        self._coarse = coarse
        self._n, self.edges, self._weights = n, edges, weights
        self._free = np.arange(n) if pinned is None else np.flatnonzero(~pinned)

    @cached_property
    def order(self) -> Ints:
        """The free vertices, in Cuthill and McKee's order, which keeps neighbours close."""
        if len(self._free) <= _ORDERED_FROM or self._beyond_ordering or not len(self._inner_edges):
            return self._free
        pattern = adjacency(len(self._free), self._inner_edges)
        return self._free[csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)]

    @cached_property
    def bandwidth(self) -> int:
        if self._beyond_ordering:
            return len(self._free)
        first, second = self._ranks(self.order)
        return int(np.abs(first - second)[np.minimum(first, second) >= 0].max(initial=0)) + 1

    def factor_flops(self, block: int) -> float:
        """The cost of a factor with `block` unknowns per vertex, by the cheaper method."""
        return min(self._flops(block))

    def system(self, block: int, rows: Ints, columns: Ints, size: int) -> "System":
        """Rows that the edges do not show, such as a shared offset's, may widen the band."""
        narrowest, general = self._flops(block)
        if narrowest <= general and (banded := _Banded(rows, columns, size)).flops <= general:
            return banded
        return _General(rows, columns, size)

    @cached_property
    def cycle_metric(self) -> Solve:
        """Multiply by the inverse Laplacian, which projects a step in y onto the cycle constraints.

        Where a factor is too dear, the Laplacian of a coarser graph serves for the long waves,
        and the diagonal for the rest. The diagonal alone does where a factor gains little.
        """
        count, weights = len(self._free), self._weights
        degrees = np.bincount(
            self.edges.ravel(), None if weights is None else weights.repeat(2), self._n
        )
        shift = _SHIFT / _CLUSTER_SIZE if self._coarse else _SHIFT
        diagonal = degrees * (1 + 1e-10) + shift  # the factor keeps huge weights definite
        well_connected = (
            count > _WELL_CONNECTED_FROM and self.bandwidth > _WELL_CONNECTED_BAND * count
        )
        most = MOST_FLOPS if self._coarse else _MOST_METRIC_FLOPS  # a third level is much slower
        dear = count > _COARSENED_FROM and self.factor_flops(1) > most
        if well_connected or self.bandwidth <= 1 or dear or self.factor_flops(1) > MOST_FLOPS:
            inverse = np.zeros((self._n, 1))
            inverse[self._free, 0] = 1 / diagonal[self._free]
            if not dear or self.bandwidth <= 1 or (coarse := self._coarse_metric()) is None:
                return lambda gradient: gradient * inverse
            return lambda gradient: gradient * inverse + coarse(gradient)
        order, (first, second) = self.order, self._ranks(self.order)
        links = np.full(len(first), -1.0) if weights is None else -weights
        solve = self.system(1, first, second, count).factor(links, diagonal[order])
        assert solve is not None

        def apply(gradient: Floats) -> Floats:
            step = np.zeros(gradient.shape)
            step[order] = solve(gradient.take(order, axis=0))
            return step

        return apply

    def _coarse_metric(self) -> Solve | None:
        """The metric of clusters that move as one (Vaněk, Mandel and Brezina)."""
        stride = len(self.edges) // (_SAMPLED_EDGES_PER_VERTEX * self._n) + 1
        edges = self.edges[::stride]
        cluster = clusters(self._n, edges, self._free, _CLUSTER_SIZE)
        first, second = ends = cluster[edges.T]
        between = np.flatnonzero(first != second)
        count = int(cluster.max()) + 1
        if len(between) > _MOST_CUT * len(edges) or count > len(self._free) / 2:
            return None
        weights = np.ones(len(edges)) if self._weights is None else self._weights[::stride]
        cells = np.sort(ends[:, between], axis=0)
        links = sparse.csr_array((weights[between], cells), (count, count)).tocoo()
        pairs = np.column_stack([links.row, links.col]).astype(np.intp)
        metric = Sparsity(
            count, pairs, links.data * stride, np.arange(count) == 0, coarse=True
        ).cycle_metric
        sums = sparse.csc_array((np.ones(self._n), cluster, np.arange(self._n + 1)))
        return lambda gradient: metric(sums @ gradient).take(cluster, axis=0)

    @cached_property
    def _inner_edges(self) -> Ints:
        """The edges between free vertices, which are numbered from 0."""
        if len(self._free) == self._n:
            return self.edges
        first, second = ends = self._ranks(self._free)
        return ends.T[np.minimum(first, second) >= 0]

    @property
    def _beyond_ordering(self) -> bool:
        """Too large, or so dense that the band is full."""
        return len(self._inner_edges) > min(_ORDERED_UP_TO, len(self._free) ** 2 / 4)

    def _ranks(self, order: Ints) -> Ints:
        """The two rows of edges' ends, as positions in `order`; a pinned end is −1."""
        rank = np.full(self._n, -1)
        rank[order] = np.arange(len(order))
        return rank[self.edges.T]

    def _flops(self, block: int) -> tuple[float, float]:
        size, width = float(len(self._free) * block), float(self.bandwidth * block)
        return size * width**2, _FLOPS_PER_CUBED_BANDWIDTH * width**3 + _FLOPS_PER_UNKNOWN * size


class _Banded:
    """Sums values at `rows` and `columns`, in either triangle. An index of −1 drops the value."""

    def __init__(self, rows: Ints, columns: Ints, size: int) -> None:
        low, below = np.minimum(rows, columns), np.abs(rows - columns)
        below[low < 0] = 0
        self._shape = size, int(below.max(initial=0)) + 1
        self.flops = size * float(self._shape[1]) ** 2
        self._slots = np.maximum(low * self._shape[1] + below + 1, 0)

    def factor(self, values: Floats, diagonal: Floats) -> Solve | None:
        """Factor the sum plus a `diagonal`; None if it is not positive definite."""
        sums = np.bincount(self._slots, values, self._shape[0] * self._shape[1] + 1)
        band = sums[1:].astype(float, copy=False).reshape(self._shape)
        band[:, 0] += diagonal
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        return None if failed else lambda right: lapack.dpbtrs(factor, right, lower=1)[0]


class _General:
    """As `_Banded`. The pattern is analysed once, and each factor replaces the one before."""

    def __init__(self, rows: Ints, columns: Ints, size: int) -> None:
        low, high = np.minimum(rows, columns), np.maximum(rows, columns).astype(np.int64)
        keys = np.where(low < 0, 0, high * size + low)
        self._kept = low >= 0
        keys, self._slots = np.unique(
            np.append(keys, np.arange(size, dtype=np.int64) * (size + 1)), return_inverse=True
        )
        starts = np.searchsorted(keys, np.arange(size + 1, dtype=np.int64) * size)
        self._upper = sparse.csc_matrix((np.ones(len(keys)), keys % size, starts), (size, size))
        self._solver: qdldl.Solver | None = None

    def factor(self, values: Floats, diagonal: Floats) -> Solve | None:
        self._upper.data = np.bincount(self._slots, np.append(values * self._kept, diagonal))
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return None
        solve = self._solver.solve
        return lambda right: (
            solve(right) if right.ndim == 1 else np.column_stack([solve(b) for b in right.T.copy()])
        )


System = _Banded | _General


class BorderedBand(NamedTuple):
    """A symmetric matrix that is a band, but for its last few rows and columns."""

    band: Floats  # each row holds a column, from the diagonal down
    border: Floats  # the last columns, whole

    @classmethod
    def of(cls, matrix: Any, border: int) -> "BorderedBand":
        """From a sparse matrix with no entry twice."""
        cells, inner = matrix.tocoo(), matrix.shape[0] - border
        rows, columns = cells.coords
        lower = np.flatnonzero((rows >= columns) & (rows < inner))
        below, outer = rows[lower] - columns[lower], np.flatnonzero(columns >= inner)
        band, last = np.zeros((inner, below.max(initial=0) + 1)), np.zeros((inner + border, border))
        band[columns[lower], below] = cells.data[lower]
        last[rows[outer], columns[outer] - inner] = cells.data[outer]
        return cls(band, last)

    def plus(self, other: "BorderedBand", times: float = 1.0) -> "BorderedBand":
        band = np.zeros((len(self.band), max(self.band.shape[1], other.band.shape[1])))
        band[:, : other.band.shape[1]] = times * other.band
        band[:, : self.band.shape[1]] += self.band
        return BorderedBand(band, self.border + times * other.border)

    def factor(self, diagonal: Floats) -> Solve | None:
        """Of itself plus a `diagonal`; None if that is not positive definite."""
        band, inner = self.band.copy(), len(self.band)
        band[:, 0] += diagonal[:inner] + _ROUND_OFF * band[:, 0]
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed:
            return None

        def within(right: Floats) -> Floats:
            return lapack.dpbtrs(factor, right, lower=1)[0] if right.size else right

        if not self.border.size:
            return within
        side, corner = self.border[:inner], self.border[inner:]
        coupling = within(side)
        ridge = np.diag(diagonal[inner:] + _ROUND_OFF * corner.diagonal())
        schur, failed = lapack.dpotrf(corner + ridge - side.T @ coupling, lower=1)

        def solve(right: Floats) -> Floats:
            outer = lapack.dpotrs(schur, right[inner:] - coupling.T @ right[:inner], lower=1)[0]
            return np.concatenate([within(right[:inner]) - coupling @ outer, outer])

        return None if failed else solve


def bordered_order(pattern: Any, local: Mask) -> tuple[Ints, int]:
    """An order that makes a `BorderedBand`, and its border. What is `local` is never in that."""
    is_outer = ~local & (np.diff(pattern.indptr) > _MOST_IN_BAND)
    inner = np.flatnonzero(~is_outer)
    if len(inner):
        within = sparse.csr_array(pattern[inner][:, inner])
        inner = inner[csgraph.reverse_cuthill_mckee(within, symmetric_mode=True)]
    return np.append(inner, np.flatnonzero(is_outer)), int(is_outer.sum())


def analysed(
    rows: Ints, columns: Ints, size: int, most_negative: int = 0
) -> "Supernodal | _Reordered":
    """The quicker method for a pattern of distinct places in one triangle, with the whole diagonal.

    Its `factor` takes the values at those places. It gives None if the matrix is singular, or has
    more than so many negative eigenvalues.
    """
    if size and not most_negative and (band := _Reordered(rows, columns, size)).is_narrow:
        return band
    return Supernodal(rows, columns, size, most_negative)


class _Reordered:
    """A band is one call of LAPACK, which on a chain costs less than the calls for panels would."""

    def __init__(self, rows: Ints, columns: Ints, size: int) -> None:
        self._order = csgraph.reverse_cuthill_mckee(link_matrix(size, rows, columns))
        self._rank = np.argsort(self._order)
        self._system = _Banded(self._rank[rows], self._rank[columns], size)
        self.is_narrow = self._system.flops <= size * _WIDEST_BAND**2

    def factor(self, values: Floats) -> Factor | None:
        solve = self._system.factor(values, np.zeros(1))
        return (
            None
            if solve is None
            else Factor(lambda right: solve(right[self._order])[self._rank], 0)
        )
