"""The incidence matrix, and signed bases of the cycle space."""

from itertools import chain, pairwise

import numpy as np
from scipy.sparse import csr_array

from dgcycle._util._names import BASES
from dgcycle._util._support import Ints, one_of
from dgcycle.graph._adjacency import incidence
from dgcycle.graph._forest import Forest, spanning_forest
from dgcycle.graph._minimum_cycles import minimum_cycles
from dgcycle.graph._short_cycles import short_cycles
from dgcycle.graph._swaps import swapped_tree
from dgcycle.instance import Instance


def incidence_matrix(instance: Instance) -> csr_array:
    """The sparse m×n matrix B for which ``B @ x`` is ``x[edges[:, 0]] - x[edges[:, 1]]``.

    Examples
    --------
    >>> path = Instance.from_edges([("a", "b", 1), ("b", "c", 1)], dim=1)
    >>> incidence_matrix(path).toarray()
    array([[ 1., -1.,  0.],
           [ 0.,  1., -1.]])
    """
    return incidence(instance.n, instance.edges)


def cycle_basis(instance: Instance, *, method: str = "short") -> csr_array:
    """A sparse matrix C of independent simple cycles, with ``C @ B == 0``.

    It has m − n + components rows and one column per edge. An entry is +1 where the cycle
    walks an edge from its first end to its second, and −1 where it walks it backwards.

    Parameters
    ----------
    instance : Instance
    method : {"short", "fundamental", "swapped", "minimum"}
        ``short`` closes each edge through nearby earlier ones, in near-linear time.
        ``fundamental`` closes each through a breadth-first tree, and ``swapped`` exchanges
        that tree's edges for as long as the basis shrinks. ``minimum`` has the fewest
        nonzeros, and takes at most 2,500 vertices and 50,000 edges.

    Examples
    --------
    >>> triangle = Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2)
    >>> cycle_basis(triangle).toarray()
    array([[ 1.,  1., -1.]])
    """
    one_of("basis", method, BASES)
    n, edges = instance.n, instance.edges
    forest = spanning_forest(n, edges)
    if method == "short":
        return _signed_rows(n, edges, short_cycles(forest))
    if method == "minimum":
        return _signed_rows(n, edges, minimum_cycles(forest))
    if method == "swapped":
        tree = spanning_forest(n, edges[swapped_tree(_fundamental(forest), forest.chords)])
        forest = Forest(edges, tree.order, tree.parent, tree.component)
    return _fundamental(forest)


def _fundamental(forest: Forest) -> csr_array:
    chords = forest.chords
    paths = forest.paths(*forest.edges[chords].T)
    own = csr_array((np.ones(len(chords)), (np.arange(len(chords)), chords)), shape=paths.shape)
    return own - paths


def _signed_rows(n: int, edges: Ints, cycles: list[list[int]]) -> csr_array:
    """Turn cycles, given as their vertices in order, into rows."""
    steps = chain.from_iterable(pairwise([*cycle, cycle[0]]) for cycle in cycles)
    tails, heads = np.fromiter(chain.from_iterable(steps), dtype=np.int64).reshape(-1, 2).T
    keys = edges.min(axis=1).astype(np.int64) * n + edges.max(axis=1)
    by_key = np.argsort(keys)
    wanted = np.minimum(tails, heads) * n + np.maximum(tails, heads)
    columns = by_key[np.searchsorted(keys[by_key], wanted)]
    signs = np.where(edges[columns, 0] == tails, 1.0, -1.0)
    rows = np.repeat(np.arange(len(cycles)), [len(cycle) for cycle in cycles])
    return csr_array((signs, (rows, columns)), shape=(len(cycles), len(edges)))
