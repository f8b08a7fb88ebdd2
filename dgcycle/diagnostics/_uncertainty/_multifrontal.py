"""Chosen blocks of a sparse inverse, from a multifrontal Cholesky factor.

The order is a nested dissection (George) with cuts along coordinate axes. The inverse is by
the recurrence of Takahashi, Fagan and Chen, a dense front at a time.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from dgcycle._optimize._budget import Deadline
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import distinct, link_matrix, mask_of

_LEAF = 64  # nodes; on smaller blocks Python costs more than the arithmetic saved


ZERO_PIVOT = 1e-11  # of the diagonal; rounding leaves about 1e-16 times the size of a mechanism


class Front(NamedTuple):
    """The nodes from `begin` to `end` are eliminated together. All are given by their rank."""

    begin: int
    end: int
    nodes: Ints  # those, and then the later ones that their elimination touches
    parent: int  # the position of a later front; −1 for the last

    @property
    def boundary(self) -> Ints:
        return self.nodes[self.end - self.begin :]


class Dissection(NamedTuple):
    rank: Ints  # of each node in the order
    fronts: list[Front]


def dissect(positions: Floats, links: Ints) -> Dissection:
    """Any positions give a valid order. Those that keep linked nodes close give a sparse one."""
    cell = _cells(positions, links)
    order = np.argsort(-cell, kind="stable")
    rank = np.argsort(order)
    ends = rank[links]
    later = link_matrix(len(rank), ends.min(axis=1), ends.max(axis=1))
    last = int(cell.max())
    stops = np.cumsum(np.bincount(last - cell, minlength=last)).tolist()
    inherited: list[list[Ints]] = [[] for _ in range(last + 1)]
    fronts = []
    for number, begin, end in zip(range(last, 0, -1), [0, *stops], stops, strict=False):
        linked = later.indices[later.indptr[begin] : later.indptr[end]]
        nodes = distinct(np.concatenate([np.arange(begin, end), linked, *inherited[number]]))
        fronts.append(Front(begin, end, nodes, last - number // 2 if number > 1 else -1))
        inherited[number // 2].append(fronts[-1].boundary)
    return Dissection(rank, fronts)


def _cells(positions: Floats, links: Ints) -> Ints:
    """Each node's place in a binary tree, in which cell c separates the cells 2c and 2c + 1."""
    cell, active = np.ones(len(positions), dtype=np.intp), np.arange(len(positions))
    first, second = links.T
    while len(active := active[np.bincount(cell[active])[cell[active]] > _LEAF]):
        own, points = cell[active], positions[active]
        sizes = np.bincount(own)
        spreads = [
            np.bincount(own, axis**2) * sizes - np.bincount(own, axis) ** 2 for axis in points.T
        ]
        along = points[np.arange(len(own)), np.argmax(spreads, axis=0)[own]]
        place = np.empty_like(own)
        place[np.lexsort((along, own))] = np.arange(len(own))
        side = np.full(len(cell), -1, dtype=np.int8)
        side[active] = place >= (sizes.cumsum() - sizes // 2)[own]
        one, other = side[first], side[second]
        cut = one + other == 1
        low = np.where(one[cut] == 0, first[cut], second[cut])
        high = first[cut] + second[cut] - low
        side[_least_cover(len(cell), low, high)] = -1
        inside = (one == other) & (one >= 0)
        first, second, active = first[inside], second[inside], active[side[active] >= 0]
        cell[active] = 2 * cell[active] + side[active]
    return cell


def _least_cover(n: int, low: Ints, high: Ints) -> Ints:
    """The fewest ends that touch every edge from `low` to `high`, by König's theorem."""
    partner = maximum_bipartite_matching(link_matrix(n, low, high), perm_type="column")
    matched, single = np.flatnonzero(partner >= 0), low[partner[low] < 0]
    # Alternating paths, from one more node that leads to every unmatched low end.
    tails = np.concatenate([low, partner[matched], np.full(len(single), n)])
    paths = link_matrix(n + 1, tails, np.concatenate([high, matched, single]))
    reached = mask_of(n + 1, breadth_first_order(paths, n, return_predecessors=False))
    return np.where(reached[low], high, low)


class _Step(NamedTuple):
    """The elimination of A from the front [[A, B], [Bᵀ, C]]."""

    own: slice
    boundary: Ints
    inverse: Floats  # A⁻¹
    coupling: Floats  # A⁻¹B


class Factor:
    """Each node has `width` unknowns, and the matrix's diagonal is about 1.

    An unknown whose pivot vanishes is `held` by a unit spring. The inverse is then a generalized
    one, and its columns at the held unknowns span the null space.
    """

    def __init__(
        self, matrix: sparse.csr_array, dissection: Dissection, width: int, deadline: Deadline
    ) -> None:
        self._deadline = deadline
        self._rank, self._fronts, self._width = dissection.rank, dissection.fronts, width
        self._order = self._unknowns(np.argsort(self._rank))
        upper = sparse.triu(matrix[self._order][:, self._order], format="csr")
        rows = np.arange(upper.shape[0]).repeat(np.diff(upper.indptr))
        local = np.empty(upper.shape[0], dtype=np.intp)
        updates: dict[int, list[tuple[Ints, Floats]]] = defaultdict(list)
        self._steps, held = [], []
        for number, front in enumerate(self._fronts):
            deadline._check()
            own, unknowns = (
                slice(front.begin * width, front.end * width),
                self._unknowns(front.nodes),
            )
            size, span = own.stop - own.start, len(unknowns)
            local[unknowns] = np.arange(span)
            # Only the upper triangle is ever read.
            dense, entries = np.zeros((span, span)), slice(*upper.indptr[[own.start, own.stop]])
            dense[rows[entries] - own.start, local[upper.indices[entries]]] = upper.data[entries]
            for where, update in updates.pop(number, ()):
                at = local[where]
                np.add.at(dense.ravel(), (at[:, None] * span + at).ravel(), update.ravel())
            root, springs = _inverse_root(dense[:size, :size])
            half = root @ dense[:size, size:]
            updates[front.parent].append((unknowns[size:], dense[size:, size:] - half.T @ half))
            self._steps.append(_Step(own, unknowns[size:], root.T @ root, root.T @ half))
            held.append(own.start + springs)
        self.held = self._order[np.concatenate(held)]

    def solve(self, right: Floats) -> Floats:
        """The inverse times some columns."""
        x = right[self._order]
        for own, boundary, _, coupling in self._steps:
            x[boundary] -= coupling.T @ x[own]
        for own, boundary, inverse, coupling in reversed(self._steps):
            x[own] = inverse @ x[own] - coupling @ x[boundary]
        return x[self._unknowns(self._rank)]

    def inverse_at(self, pairs: Ints) -> Floats:
        """The inverse's block for each pair of nodes, which must be linked or the same."""
        width, ranks = self._width, self._rank[pairs]
        earlier = ranks.min(axis=1)
        order = earlier.argsort()
        starts = np.searchsorted(earlier[order], np.arange(len(self._rank) + 1))
        blocks, local = np.empty((len(pairs), width, width)), np.empty_like(self._rank)
        children = defaultdict(list)
        for number, front in enumerate(self._fronts):
            children[front.parent].append(number)
        outer = {len(self._fronts) - 1: np.empty((0, 0))}
        for number in reversed(range(len(self._fronts))):
            self._deadline._check()
            front, (_, _, inverse, coupling) = self._fronts[number], self._steps[number]
            size, count = len(inverse), len(front.nodes)
            dense = np.empty((count * width, count * width))
            dense[size:, size:] = known = outer.pop(number)
            dense[:size, size:] = across = -(coupling @ known)
            dense[size:, :size] = across.T
            dense[:size, :size] = inverse - across @ coupling.T
            local[front.nodes] = np.arange(count)
            wanted = order[starts[front.begin] : starts[front.end]]
            first, second = local[ranks[wanted].T]
            blocks[wanted] = dense.reshape(count, width, count, width)[first, :, second]
            for child in children[number]:
                at = self._unknowns(local[self._fronts[child].boundary])
                outer[child] = dense.take(at, axis=0).take(at, axis=1)
        return blocks

    def _unknowns(self, nodes: Ints) -> Ints:
        return (nodes[:, None] * self._width + np.arange(self._width)).ravel()


class DenseFactor:
    """The same for a matrix that is one small front."""

    def __init__(self, matrix: Floats, width: int) -> None:
        root, self.held = _inverse_root(matrix)
        self._inverse, self._shape = root.T @ root, (len(matrix) // width, width) * 2

    def solve(self, right: Floats) -> Floats:
        return self._inverse @ right

    def inverse_at(self, pairs: Ints) -> Floats:
        return self._inverse.reshape(self._shape)[pairs[:, 0], :, pairs[:, 1]]


def _inverse_root(upper: Floats) -> tuple[Floats, Ints]:
    """R with RᵀR = (A + springs)⁻¹, and the unknowns that needed a spring."""
    size = len(upper)
    if not size:
        return upper, np.empty(0, dtype=np.intp)
    lower, pivots, rank, _ = lapack.dpstrf(upper.T, tol=ZERO_PIVOT, lower=1)
    if upper.diagonal().max() <= ZERO_PIVOT:  # LAPACK does not test its first pivot
        rank = 0
    lower[rank:, rank:] = np.eye(size - rank)
    return blas.dtrsm(1.0, lower, np.eye(size)[pivots - 1], lower=1), pivots[rank:] - 1
