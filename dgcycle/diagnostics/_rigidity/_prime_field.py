"""Exact linear algebra modulo a prime, so that a rank needs no threshold."""

import numpy as np

from dgcycle._util._support import Ints

PRIME = 2**31 - 1  # a product of two residues fits in 63 bits


def null_vectors(matrix: Ints, count: int, rng: np.random.Generator) -> tuple[int, Ints]:
    """The rank of a matrix, and `count` uniformly random columns from its null space."""
    rows = np.ascontiguousarray(matrix % PRIME, dtype=np.int64)
    waiting = np.ones(len(rows), dtype=bool)
    pivots = []
    for column in range(rows.shape[1]):
        holders = np.flatnonzero(waiting & (rows[:, column] != 0))
        if not holders.size:
            continue
        row, below = holders[0], holders[1:]
        waiting[row] = False
        pivots.append((row, column))
        span = slice(column, np.flatnonzero(rows[row])[-1] + 1)
        rows[row, span] = rows[row, span] * pow(int(rows[row, column]), -1, PRIME) % PRIME
        block = rows[below, span]
        block -= block[:, :1] * rows[row, span]
        block -= block // PRIME * PRIME  # several times faster than %
        rows[below, span] = block
    vectors = rng.integers(PRIME, size=(rows.shape[1], count))
    for row, column in reversed(pivots):
        later = np.flatnonzero(rows[row])[1:]
        vectors[column] = -(rows[row, later, None] * vectors[later] % PRIME).sum(axis=0) % PRIME
    return len(pivots), vectors
