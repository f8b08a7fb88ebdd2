"""The design matrix of any least-squares problem: its Jacobian, a block for each node."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dgcycle._optimize._problem import LeastSquares
from dgcycle._util._support import Floats, Ints


class _Rows(NamedTuple):
    nodes: Ints  # (rows, arity)
    blocks: Floats  # (rows, arity, K)


class Design:
    """The nodes are the vertices, and then the parameters, each padded to K unknowns.

    Known coordinates and padding have columns of zeros. Rows run through the terms in order.
    """

    def __init__(self, problem: LeastSquares, x: Floats, jacobians: Sequence[Floats]) -> None:
        self.n, self.dim = n, dim = problem.n, problem.dim
        self.x, extra = x, len(problem.parameters)
        self.free = np.vstack([problem.free, np.tile(np.arange(dim) == 0, (extra, 1))])
        self.positions = np.vstack([x, np.zeros((extra, dim))])
        self._terms = []
        for term, jacobian in zip(problem.terms, jacobians, strict=True):
            nodes = term.vertices
            split = nodes.shape[1] * dim
            blocks = jacobian[:, :split].reshape(*nodes.shape, dim)
            if term.parameters is not None:
                # A parameter is ordered as if it lay beside a vertex that it is read with.
                self.positions[n + term.parameters] = x[nodes[:, :1]]
                nodes = np.hstack([nodes, n + term.parameters])
                blocks = np.hstack([blocks, jacobian[:, split:, None] * np.eye(dim)[0]])
            self._terms.append(_Rows(nodes, blocks * self.free[nodes]))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        parts = []
        for nodes, blocks in self._terms:
            columns = (nodes[:, :, None] * self.dim + np.arange(self.dim)).ravel()
            starts = np.arange(len(nodes) + 1) * nodes.shape[1] * self.dim
            shape = len(nodes), self.free.size
            parts.append(sparse.csr_array((blocks.ravel(), columns, starts), shape, copy=True))
        matrix = sparse.vstack(parts, format="csr")
        matrix.sum_duplicates()  # a row may name a vertex twice
        matrix.eliminate_zeros()
        return matrix

    def normal(self, weights: Floats) -> tuple[sparse.csr_array, Floats]:
        """S JᵀWJ S with a diagonal of about 1, and the diagonal S, which is 0 for what is known.

        A node's unknowns share one scale, so that no axis is special.
        """
        sums = (self.matrix.power(2).T @ weights).reshape(self.free.shape).sum(axis=1)
        scales = (self.free / np.sqrt(np.where(sums > 0, sums, 1.0))[:, None]).ravel()
        rows = self.matrix.copy()
        rows.data *= np.sqrt(weights).repeat(np.diff(rows.indptr)) * scales[rows.indices]
        return (rows.T.tocsr() @ rows + sparse.diags_array(1.0 * (scales == 0))).tocsr(), scales

    @cached_property
    def links(self) -> Ints:
        """The pairs of movable nodes that a row reads together, with repeats."""
        pairs = [term.nodes[rows][:, ends] for term, _, rows, ends in self._couplings]
        return np.vstack([np.empty((0, 2), dtype=np.intp), *pairs])

    def row_variances(self, at_nodes: Floats, at_links: Floats) -> Floats:
        """The diagonal of J Q Jᵀ, from the blocks of Q at the nodes and at the `links`."""
        sums = [np.zeros(len(term.nodes)) for term in self._terms]
        for total, (nodes, blocks) in zip(sums, self._terms, strict=True):
            for end in range(nodes.shape[1]):
                total += _forms(blocks[:, end], at_nodes[nodes[:, end]], blocks[:, end])
        for term, number, rows, (first, second) in self._couplings:
            own, at_links = np.split(at_links, [len(rows)])
            sums[number][rows] += 2 * _forms(
                term.blocks[rows, first], own, term.blocks[rows, second]
            )
        return np.concatenate(sums)

    @cached_property
    def _couplings(self) -> list[tuple[_Rows, int, Ints, list[int]]]:
        moves = self.free.sum(axis=1) > 0
        return [
            (term, number, np.flatnonzero(moves[term.nodes[:, ends]].all(axis=1)), ends)
            for number, term in enumerate(self._terms)
            for ends in map(list, combinations(range(term.nodes.shape[1]), 2))
        ]


def _forms(left: Floats, matrices: Floats, right: Floats) -> Floats:
    return np.einsum("ri,rij,rj->r", left, matrices, right)
