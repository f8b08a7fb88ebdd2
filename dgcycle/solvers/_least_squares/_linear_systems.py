"""The linear algebra of a descent: the cycle metric, and banded Gauss-Newton systems."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from dgcycle._support import Floats, Ints
from dgcycle.graph._adjacency import incidence
from dgcycle.solvers._network import Network

_SHIFT = 1e-2  # makes the Laplacian definite, and tempers steps that bend a whole graph
_MOST_FACTOR_FLOPS = 1e10
_FEW_EDGES = 1500  # below this, SciPy's checks cost more than its sparse product saves
_MOST_ORDERED_EDGES = 1_000_000


class Sparsity:
    """The pattern that the free vertices of a network give to its matrices."""

    def __init__(self, network: Network) -> None:
        self.network = network
        pinned = network.pinned
        self.free = np.arange(network.n) if pinned is None else np.flatnonzero(~pinned)
        self._slots: dict[int, Ints] = {}

    def differences(self, x: Floats) -> Floats:
        """The edge vectors Bx."""
        if self.network.m > _FEW_EDGES:
            return self._incidence @ x
        return x.take(self._ends[0], axis=0) - x.take(self._ends[1], axis=0)

    def net_forces(self, y: Floats) -> Floats:
        """Bᵀy."""
        if self.network.m > _FEW_EDGES:
            return self._transposed @ y
        n, dim = self.network.n, y.shape[1]
        if dim not in self._slots:
            self._slots[dim] = (self._ends[:, :, None] * dim + np.arange(dim)).reshape(2, -1)
        (first, second), flat = self._slots[dim], y.ravel()
        forces = np.bincount(first, flat, n * dim) - np.bincount(second, flat, n * dim)
        return forces.astype(float, copy=False).reshape(n, dim)

    @cached_property
    def _ends(self) -> Ints:
        return np.ascontiguousarray(self.network.edges.T)

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self._incidence.T

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        return incidence(self.network.n, self.network.edges)

    @cached_property
    def order(self) -> Ints:
        """The free vertices, in an order that keeps neighbours close."""
        if len(self.free) <= 40:
            return self.free
        network = self.network
        pattern = (network if network.pinned is None else network.among(self.free)).adjacency
        return self.free[csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)]

    @cached_property
    def ranks(self) -> Ints:
        """Each edge's ends as positions in `order`, lower first; a pinned end is −1."""
        rank = np.full(self.network.n, -1)
        rank[self.order] = np.arange(len(self.order))
        first, second = rank[self.network.edges.T]
        return np.array([np.minimum(first, second), np.maximum(first, second)])

    @cached_property
    def bandwidth(self) -> int:
        if self.network.m > _MOST_ORDERED_EDGES:
            return len(self.free)
        low, high = self.ranks
        return int((high - low)[low >= 0].max(initial=0)) + 1

    def factor_flops(self, block: int = 1) -> float:
        """A bound on the cost of a Cholesky factor with `block` unknowns per vertex."""
        return float(len(self.free)) * self.bandwidth**2 * block**3

    def cycle_metric(self) -> Callable[[Floats], Floats]:
        """Multiply by the inverse Laplacian, which projects a step in y onto the cycle constraints.

        Its diagonal stands in where a factor is too dear. Such a graph is huge, or so well
        connected that the diagonal is nearly as good.
        """
        network, count = self.network, len(self.free)
        weights = np.ones(network.m) if network.weights is None else network.weights
        diagonal = np.bincount(network.edges.ravel(), weights.repeat(2), network.n) + _SHIFT
        well_connected = count > 150 and self.bandwidth > 0.4 * count
        # A sparse factor of a flat graph is far cheaper than its band suggests.
        flat = self.bandwidth**2 < 50 * count
        if well_connected or not count or (self.factor_flops() > _MOST_FACTOR_FLOPS and not flat):
            inverse = np.zeros((network.n, 1))
            inverse[self.free, 0] = 1 / diagonal[self.free]
            return lambda gradient: gradient * inverse
        order, (low, high) = self.order, self.ranks
        inner = low >= 0
        low, high, weights = low[inner], high[inner], weights[inner]
        diagonal = diagonal[order] * (1 + 1e-10)
        if self.bandwidth <= 64:
            band = np.zeros((self.bandwidth, count), order="F")
            band[0], band[high - low, low] = diagonal, -weights
            factor = lapack.dpbtrf(band, lower=1, overwrite_ab=1)[0]

            def solve(right: Floats) -> Floats:
                return lapack.dpbtrs(factor, right, lower=1)[0]
        else:
            half = sparse.csc_array((weights, (low, high)), shape=(count, count))
            solve = splu(
                (sparse.diags_array(diagonal) - half - half.T).tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            ).solve

        def apply(gradient: Floats) -> Floats:
            step = np.zeros(gradient.shape)
            step[order] = solve(gradient.take(order, axis=0))
            return step

        return apply


class BandedSystem:
    """Sums one K×K block per edge into a banded matrix with the Laplacian's pattern."""

    def __init__(self, sparsity: Sparsity, dim: int) -> None:
        self._order, self._dim = sparsity.order, dim
        self._shape = (len(self._order) * dim, sparsity.bandwidth * dim)
        size = self._shape[0] * self._shape[1]
        low, high = sparsity.ranks[:, :, None]
        row, column = np.divmod(np.arange(dim * dim), dim)

        def slots(block_row: Ints, block_column: Ints) -> Ints:
            i, j = block_row * dim + row, block_column * dim + column
            return np.where((block_column >= 0) & (i >= j), j * self._shape[1] + i - j, size)

        self._slots = np.concatenate([slots(low, low), slots(high, high), slots(high, low)]).ravel()

    def factor(self, blocks: Floats, diagonal: Floats) -> Callable[[Floats], Floats] | None:
        """Factor the sum plus a per-coordinate `diagonal`; None if it is not positive definite."""
        size = self._shape[0] * self._shape[1]
        flat = blocks.ravel()
        sums = np.bincount(self._slots, np.concatenate([flat, flat, -flat]), size + 1)
        band = sums[:size].astype(float, copy=False).reshape(self._shape)
        band.reshape(-1, self._dim, self._shape[1])[:, :, 0] += diagonal
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed:
            return None

        def solve(right: Floats) -> Floats:
            step = np.zeros(right.shape)
            solution = lapack.dpbtrs(factor, right.take(self._order, axis=0).ravel(), lower=1)[0]
            step[self._order] = solution.reshape(-1, self._dim)
            return step

        return solve
