"""Shrinking a fundamental cycle basis by exchanging tree edges for chords."""

from collections import defaultdict
from itertools import chain

import numpy as np
from scipy.sparse import csr_array

from dgcycle._util._support import Ints, Mask


def swapped_tree(basis: csr_array, chords: Ints) -> Mask:
    """The edges of a spanning forest whose basis no single exchange makes smaller."""
    cycles = [set(row.tolist()) for row in np.split(basis.indices, basis.indptr[1:-1])]
    chord_of = chords.tolist()
    through: dict[int, set[int]] = defaultdict(set)
    for row, cycle in enumerate(cycles):
        for edge in cycle:
            through[edge].add(row)

    unsettled = set(through)
    while unsettled:
        sweep, unsettled = sorted(unsettled, key=lambda edge: (-len(through[edge]), edge)), set()
        for edge in sweep:
            unsettled.discard(edge)
            rows = sorted(through[edge])
            best = _best_exchange([cycles[row] for row in rows])
            if best is None:
                continue
            # The edge leaves the tree, so the other cycles through it go round by this one.
            pivot = rows.pop(best)
            chord_of[pivot] = edge
            for row in rows:
                unsettled |= cycles[row]
                cycles[row] ^= cycles[pivot]
            unsettled |= cycles[pivot]
            for other in cycles[pivot]:
                through[other].symmetric_difference_update(rows)
    in_tree = np.ones(basis.shape[1], dtype=bool)
    in_tree[chord_of] = False
    return in_tree


def _best_exchange(cycles: list[set[int]]) -> int | None:
    """Which of the cycles through one edge shortens the others most when added to them."""
    if len(cycles) < 2:
        return None
    lengths = np.array([len(cycle) for cycle in cycles])
    edges = np.fromiter(chain.from_iterable(cycles), dtype=np.intp)
    shared = np.add.reduceat(np.bincount(edges)[edges] - 1, np.cumsum(lengths) - lengths)
    gains = 2 * shared - lengths * (len(cycles) - 1)
    return int(gains.argmax()) if gains.max() > 0 else None
