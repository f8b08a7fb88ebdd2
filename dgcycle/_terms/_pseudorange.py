"""Readings that are a length times an unknown scale, plus unknown offsets."""

import numpy as np

from dgcycle._terms._term import Measurement, Term
from dgcycle._util._geometry import excess
from dgcycle._util._support import Floats, Ints

_LARGEST_EXPONENT = 50.0  # a wild trial step must not overflow


class Pseudoranges(Term):
    """The residuals of `lengths` are bare lengths. Each column of `offset_of` adds a parameter.

    The parameter `scale_at` is the logarithm of the scale, which so stays positive.
    """

    def __init__(
        self,
        lengths: Term,
        lower: Floats,
        upper: Floats,
        weights: Floats | None,
        offset_of: Ints,
        scale_at: int | None = None,
    ) -> None:
        self.vertices, self.weights = lengths.vertices, weights
        self._lengths, self._lower, self._upper = lengths, lower, upper
        self._offset_of, self._scale_at = offset_of, scale_at
        columns = offset_of
        if scale_at is not None:
            columns = np.column_stack([offset_of, np.full(len(offset_of), scale_at)])
        self.parameters = columns if columns.shape[1] else None

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        lengths = self._lengths.measure(x, parameters)
        scale = 1.0 if self._scale_at is None else scale_from(parameters[self._scale_at])
        readings = scale * lengths.residuals + parameters[self._offset_of].sum(axis=1)
        return Measurement(excess(readings, self._lower, self._upper), (lengths, scale))

    def jacobian(self, measurement: Measurement) -> Floats:
        lengths, scale = measurement.details
        blocks = [scale * self._lengths.jacobian(lengths), np.ones(self._offset_of.shape)]
        if self._scale_at is not None:
            blocks.append(scale * lengths.residuals[:, None])
        binding = (measurement.residuals != 0) | (self._lower == self._upper)
        return np.hstack(blocks) * binding[:, None]


def scale_from(parameter: float) -> float:
    return float(np.exp(min(max(parameter, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)))
