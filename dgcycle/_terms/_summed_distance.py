"""Distances summed as r⁻⁶ over a set of pairs: the ambiguous restraints of Nilges."""

from typing import NamedTuple

import numpy as np

from dgcycle._terms._term import Measurement, Term, net_tensions
from dgcycle._util._geometry import excess
from dgcycle._util._support import Floats, Ints

_LEAST_SQUARE = 1e-10  # keeps the powers of coincident points finite


class _Sums(NamedTuple):
    vectors: Floats  # of each pair
    inverse_squares: Floats
    sums: Floats  # of each row
    lengths: Floats


class SummedDistances(Term):
    """`row_of` gives each pair's row, and does not decrease. Short rows repeat a vertex."""

    robust = False

    def __init__(
        self, pairs: Ints, row_of: Ints, lower: Floats, upper: Floats, weights: Floats | None = None
    ) -> None:
        self.pairs, self.row_of, self.lower, self.upper = pairs, row_of, lower, upper
        self.weights, self._ends = weights, pairs.T.copy()
        n = np.int64(pairs.max()) + 1
        keys, places = np.unique(row_of[:, None] * n + pairs, return_inverse=True)
        rows, members = np.divmod(keys, n)
        firsts = np.searchsorted(rows, np.arange(len(lower)))
        ranks = np.arange(len(keys)) - firsts[rows]
        self.vertices = members[firsts, None].repeat(ranks.max() + 1, axis=1)
        self.vertices[rows, ranks] = members
        self._places = ranks[places.reshape(-1, 2)]  # of each pair's ends, within their row

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        vectors = x.take(self._ends[0], axis=0)
        vectors -= x.take(self._ends[1], axis=0)
        inverse = 1 / np.maximum((vectors * vectors).dot(np.ones(x.shape[1])), _LEAST_SQUARE)
        sums = np.bincount(self.row_of, inverse * inverse * inverse).astype(float, copy=False)
        lengths = sums ** (-1 / 6)
        residuals = excess(lengths, self.lower, self.upper)
        return Measurement(residuals, _Sums(vectors, inverse, sums, lengths))

    def jacobian(self, measurement: Measurement) -> Floats:
        binding = (measurement.residuals != 0) | (self.lower == self.upper)
        pairs, tensions = self._tensions(measurement.details, binding.astype(float))
        blocks = np.zeros((*self.vertices.shape, tensions.shape[1]))
        np.add.at(blocks, (self.row_of[pairs], self._places[pairs, 0]), tensions)
        np.add.at(blocks, (self.row_of[pairs], self._places[pairs, 1]), -tensions)
        return blocks.reshape(len(blocks), -1)

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        pairs, tensions = self._tensions(measurement.details, slopes)
        return net_tensions(self._ends.take(pairs, axis=1), tensions, x, parameters)

    def _tensions(self, details: _Sums, slopes: Floats) -> tuple[Ints, Floats]:
        """The pairs of the rows that have a slope, and what each adds to the gradient."""
        pairs = (slopes != 0).take(self.row_of).nonzero()[0]
        factors = (slopes * details.lengths / details.sums).take(self.row_of.take(pairs))
        factors *= np.square(np.square(details.inverse_squares.take(pairs)))
        return pairs, details.vectors.take(pairs, axis=0) * factors[:, None]
