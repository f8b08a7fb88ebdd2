"""SMACOF (de Leeuw, 1977) on a stack of small problems at once, as dense tables.

Single precision is enough for a start, and twice as quick.
"""

import numpy as np
from numpy.typing import NDArray

Stack = NDArray[np.float32]

_LEAST_SQUARE = np.float32(1e-6)  # below this, single precision has lost a squared length
_MOMENTUM = np.float32(0.9)  # as a heavy ball: it also rolls through shallow minima
_STEADY_MOMENTUM = np.float32(0.45)  # the quickest way to the nearest minimum


class Majorization:
    """The weighted stress of (..., n, n) `lengths`. Those marked `at_least` only push."""

    def __init__(self, lengths: Stack, weights: Stack, at_least: Stack | None = None) -> None:
        n = lengths.shape[-1]
        self._pulls = weights * lengths
        self._floors = None if at_least is None else weights * at_least
        laplacian = np.float32(1 / n) - weights
        laplacian[..., range(n), range(n)] += weights.sum(axis=-1)
        self._inverse = np.linalg.inv(laplacian)

    def descended(self, x: Stack, steps: int) -> Stack:
        """Take Guttman's step with momentum."""
        before = x
        for _ in range(steps):
            x, before = x + _MOMENTUM * (x - before), x
            ratios = all_lengths(x)
            np.divide(self._pulls, ratios, out=ratios)
            if self._floors is not None:
                np.maximum(ratios, self._floors, out=ratios)
            sums = ratios @ np.concatenate([x, np.ones_like(x[..., :1])], axis=-1)
            x = self._inverse @ (sums[..., -1:] * x - sums[..., :-1])
        return x


def guttman_steps(lengths: Stack, x: Stack, steps: int) -> Stack:
    """For one complete table with equal weights, whose Laplacian needs no inverse."""
    n, before, table = len(x), x, np.empty_like(lengths)
    for _ in range(steps):
        x, before = x + _STEADY_MOMENTUM * (x - before), x
        np.divide(lengths, all_lengths(x, table), out=table)
        sums = table @ np.column_stack([x, np.ones_like(x[:, 0])])
        x = (sums[:, -1:] * x - sums[:, :-1]).astype(np.float32) / np.float32(n)
    return x


def all_lengths(x: Stack, out: Stack | None = None) -> Stack:
    """The table of distances within each layout, from one product."""
    dim = x.shape[-1]
    left = np.ones((*x.shape[:-1], dim + 2), np.float32)
    right = np.ones((*x.shape[:-2], dim + 2, x.shape[-2]), np.float32)
    left[..., :dim], right[..., :dim, :] = x, -2 * x.swapaxes(-1, -2)
    left[..., dim] = right[..., dim + 1, :] = (x * x) @ np.ones(dim, np.float32) + _LEAST_SQUARE
    squares = np.matmul(left, right, out=out)
    return np.sqrt(np.maximum(squares, _LEAST_SQUARE, out=squares), out=squares)
