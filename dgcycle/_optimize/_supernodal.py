"""A supernodal Cholesky factor, for one sparse pattern and many sets of values.

Newton's method needs to know at once when a matrix is indefinite, and dense arithmetic for the
separators of a graph in space. QDLDL gives neither. The order is SuperLU's multiple minimum degree,
and columns are merged into dense panels wherever that saves time (Ashcraft and Grimes).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import spilu

from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import link_matrix, ranges

# What a panel costs, in nanoseconds: for its calls, for each flop, and for each entry moved.
_PER_PANEL, _PER_FLOP, _PER_ENTRY = 10_000, 0.04, 3.0
_MOST_LEAF_LINKS = 16  # the work on a leaf grows as their square, and is not dense
MOST_ENTRIES = 500_000_000  # 4 GB, for a factor and for the places of its updates


class TooDenseError(Exception):
    """The factor would take more than `MOST_ENTRIES`."""


class Factor(NamedTuple):
    solve: Callable[[Floats], Floats]
    negative: int  # how many of the matrix's eigenvalues are


class _Panel(NamedTuple):
    """Columns that are eliminated together. Their rows are stored one after another."""

    own: slice
    boundary: Ints  # the later rows in which they have entries
    start: int
    targets: Ints  # where the lower triangle of its update goes

    def views(self, numbers: Floats) -> tuple[Floats, Floats]:
        """The square and what lies below it, both transposed, as LAPACK takes them."""
        width = self.own.stop - self.own.start
        rows = numbers[self.start : self.start + width * (width + len(self.boundary))]
        both = rows.reshape(-1, width).T
        return both[:, :width], both[:, width:]


class Supernodal:
    """Leaves go first, all at once, and then one dense panel after another.

    Leaves have few links, and none to each other. The variable of an interval is one, and there may
    be one for each edge.
    """

    def __init__(self, rows: Ints, columns: Ints, size: int, most_negative: int) -> None:
        self._most_negative, off = most_negative, rows != columns
        graph = link_matrix(size, rows[off], columns[off])
        graph = (graph + graph.T).tocsr()
        is_leaf = _leaves(graph)
        leaves, core = np.flatnonzero(is_leaf), np.flatnonzero(~is_leaf)
        spokes = graph[leaves][:, core]
        order, widths, boundaries = _supernodes(graph[core][:, core] + spokes.T @ spokes)
        self._order = np.append(leaves, core[order])
        self._rank, self._leaves = np.argsort(self._order), len(leaves)

        # The numbers are the leaves' pivots, then their links, and then the panels.
        first, second = np.sort(self._rank[np.stack([rows, columns])], axis=0)
        links = np.flatnonzero((first < len(leaves)) & off)
        links = links[np.lexsort((second[links], first[links]))]
        self._link_leaf, self._link_row = first[links], second[links]
        boundaries = [len(leaves) + boundary for boundary in boundaries]
        layout = _Layout(len(leaves), len(leaves) + len(links), widths, boundaries)
        self._count, self._panels = layout.end, layout.panels()
        self._places = first.copy()
        self._places[links] = len(leaves) + np.arange(len(links))
        inner = first >= len(leaves)
        self._places[inner] = layout.places(second[inner], first[inner])
        begins = np.searchsorted(self._link_leaf, self._link_leaf)
        self._later, self._earlier = ranges(begins, np.arange(len(links)) - begins + 1)
        self._fill = layout.places(self._link_row[self._later], self._link_row[self._earlier])

    def factor(self, values: Floats) -> Factor | None:
        numbers, signs = np.zeros(self._count), np.ones(len(self._order))
        numbers[self._places] = values
        pivots, links = self._leaf_views(numbers)
        if (most_negative := self._most_negative - int((pivots < 0).sum())) < 0 or not pivots.all():
            return None
        if len(links):
            shares = links / pivots[self._link_leaf]
            np.subtract.at(numbers, self._fill, shares[self._later] * links[self._earlier])
        for panel in self._panels:
            square, side = panel.views(numbers)
            if (negative := _signed_root(square, most_negative)) is None:
                return None
            most_negative -= len(negative)
            signs[panel.own][negative] = -1
            if len(panel.boundary):
                blas.dtrsm(1.0, square, side, trans_a=1, overwrite_b=1)
                update = blas.dsyrk(1.0, side, trans=1)
                if negative:
                    update -= blas.dsyrk(2.0, side[negative], trans=1)
                np.subtract.at(numbers, panel.targets, lapack.dtrttp(update)[0])
        return Factor(partial(self._solve, numbers, signs), self._most_negative - most_negative)

    def _leaf_views(self, numbers: Floats) -> tuple[Floats, Floats]:
        return numbers[: self._leaves], numbers[self._leaves :][: len(self._link_leaf)]

    def _solve(self, numbers: Floats, signs: Floats, right: Floats) -> Floats:
        x, (pivots, links) = right[self._order], self._leaf_views(numbers)
        leaf, row, count = self._link_leaf, self._link_row, len(pivots)
        np.subtract.at(x, row, links * (x[:count] / pivots)[leaf])
        steps = [(each.own, each.boundary, *each.views(numbers)) for each in self._panels]
        for own, boundary, square, side in steps:
            x[own] = part = blas.dtrsv(square, x[own], trans=1) * signs[own]
            x[boundary] -= part @ side
        for own, boundary, square, side in reversed(steps):
            x[own] = blas.dtrsv(square, x[own] - signs[own] * (side @ x[boundary]))
        x[:count] = (x[:count] - np.bincount(leaf, links * x[row], count)) / pivots
        return x[self._rank]


def _signed_root(square: Floats, most_negative: int) -> list[int] | None:
    """Replace A by the triangle U with A = UᵀSU, and list where the diagonal S has −1, not 1."""
    if not most_negative:
        return None if lapack.dpotrf(square, overwrite_a=1, clean=0)[1] else []
    root, failed = lapack.dpotrf(square)
    if not failed:
        square[:] = root
        return []
    at = failed - 1
    top, side, rest = square[:at, :at], square[:at, at:], square[at:, at:]
    if at:
        top[:] = lapack.dpotrf(top)[0]
        side[:] = blas.dtrsm(1.0, top, side, trans_a=1)
        rest -= side.T @ side
    if not rest[0, 0] < 0:
        return None
    rest[0] /= -np.sqrt(-rest[0, 0])
    tail = np.asfortranarray(rest[1:, 1:] + np.outer(rest[0, 1:], rest[0, 1:]))
    if (others := _signed_root(tail, most_negative - 1) if tail.size else []) is None:
        return None
    rest[1:, 1:] = tail
    return [at, *(at + 1 + other for other in others)]


def _leaves(graph: sparse.csr_array) -> Mask:
    """The nodes with few links, and with fewer than any of their neighbours."""
    degree = np.diff(graph.indptr)
    owner = np.arange(len(degree)).repeat(degree)
    is_leaf = degree <= _MOST_LEAF_LINKS
    is_leaf[owner[degree[graph.indices] <= degree[owner]]] = False
    return is_leaf


class _Supernode(NamedTuple):
    nodes: list[int]
    width: int
    boundary: set[int]
    height: int


def _supernodes(graph: sparse.csr_array) -> tuple[Ints, Ints, list[Ints]]:
    """An order of elimination, the widths of its panels, and their boundaries in that order."""
    if not (size := graph.shape[0]):
        return np.empty(0, np.intp), np.empty(0, np.intp), []
    # The coordinates of a point have the same links, and are ordered as one node.
    closed = ((graph + sparse.eye_array(size)) != 0).astype(np.int64).tocsr()
    marks = closed @ np.random.default_rng(0).integers(2**40, size=size)
    node = np.unique(marks, return_inverse=True)[1]
    members = sparse.csr_array((np.ones(size), (np.arange(size), node)))
    nodes = sparse.csc_array(members.T @ closed @ members)
    nodes.setdiag(nodes.sum(axis=0))
    nodes.indices, nodes.indptr = nodes.indices.astype(np.int32), nodes.indptr.astype(np.int32)
    # SciPy offers the order only with a factor, and one that drops every entry costs nothing.
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    rank = spilu(nodes, drop_tol=1e9, fill_factor=1, diag_pivot_thresh=0, **options).perm_c
    node, by_rank = rank[node], np.argsort(rank)
    sizes = np.bincount(node)
    found = _merged(sparse.triu(nodes[by_rank][:, by_rank], 1, format="csr"), sizes.tolist())

    sequence = np.concatenate([each.nodes for each in found])
    begin = np.empty_like(sizes)
    begin[sequence] = sizes[sequence].cumsum() - sizes[sequence]
    outside = (np.fromiter(each.boundary, np.intp) for each in found)
    boundaries = [np.sort(ranges(begin[some], sizes[some])[1]) for some in outside]
    order = np.argsort(begin[node], kind="stable")
    return order, np.array([each.width for each in found]), boundaries


def _merged(later: sparse.csr_array, sizes: list[int]) -> list[_Supernode]:
    """Climb the elimination tree. A child joins its parent where one panel is cheaper than two."""
    links, ends = later.indices.tolist(), later.indptr.tolist()
    children: list[list[_Supernode]] = [[] for _ in sizes]
    found = []
    for node, width in enumerate(sizes):
        below, children[node] = children[node], []
        boundary = set(links[ends[node] : ends[node + 1]])
        boundary.update(*(child.boundary for child in below))
        boundary.discard(node)
        nodes, height = [node], sum(map(sizes.__getitem__, boundary))
        if height**2 > MOST_ENTRIES:
            raise TooDenseError
        for child in sorted(below, key=lambda child: -child.height):
            apart = _cost(width, height) + _cost(child.width, child.height)
            if _cost(width + child.width, height) <= apart:
                nodes, width = child.nodes + nodes, width + child.width
            else:
                found.append(child)
        own = _Supernode(nodes, width, boundary, height)
        (children[min(boundary)] if boundary else found).append(own)
    return found


def _cost(width: int, height: int) -> float:
    flops = width * (width**2 / 3 + width * height + height**2)
    return _PER_PANEL + _PER_FLOP * flops + _PER_ENTRY * (height**2 / 2 + width * (width + height))


class _Layout:
    """Where each entry of the panels is stored, which begin at a `column` and a `place`."""

    def __init__(self, column: int, place: int, widths: Ints, boundaries: list[Ints]) -> None:
        self._widths, self._boundaries = widths, boundaries
        self._begins = begins = column + widths.cumsum() - widths
        self._size = column + int(widths.sum())
        self._owner = np.append(np.zeros(column, np.intp), np.arange(len(widths)).repeat(widths))
        heights = np.array([len(each) for each in boundaries], dtype=np.intp)
        counts = widths * (widths + heights)
        self._starts, self.end = place + counts.cumsum() - counts, place + int(counts.sum())
        if self.end + heights @ heights / 2 > MOST_ENTRIES:
            raise TooDenseError
        panel, within = ranges(np.zeros_like(widths), widths + heights)
        rows = begins[panel] + within
        rows[within >= widths[panel]] = np.concatenate([rows[:0], *boundaries])
        self._keys = panel * self._size + rows
        # Where column 0 would be, in each stored row.
        self._origins = self._starts[panel] + within * widths[panel] - begins[panel]

    def places(self, rows: Ints, columns: Ints) -> Ints:
        return self._row_origins(self._owner[columns], rows) + columns

    def panels(self) -> list[_Panel]:
        parts = zip(self._begins.tolist(), self._widths.tolist(), self._starts, strict=True)
        return [
            _Panel(slice(begin, begin + width), boundary, int(start), self._triangle(boundary))
            for (begin, width, start), boundary in zip(parts, self._boundaries, strict=True)
        ]

    def _row_origins(self, panels: Ints, rows: Ints) -> Ints:
        return self._origins[np.searchsorted(self._keys, panels * self._size + rows)]

    def _triangle(self, indices: Ints) -> Ints:
        """The places of all pairs of some sorted indices, by rows of the lower triangle."""
        panels, which = np.unique(self._owner[indices], return_inverse=True)
        places = self._row_origins(panels, indices[:, None])[:, which] + indices
        return places[np.tri(len(indices), dtype=bool)]
