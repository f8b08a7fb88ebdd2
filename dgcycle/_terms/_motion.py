"""The motion prior: a tag's acceleration is white noise, so a path costs its ∫ |x''|² dt."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky_banded

from dgcycle._terms._term import Measurement, Term
from dgcycle._util._support import Floats, Ints

ORDER = 4  # control points, that each piece of a cubic B-spline reads


class Acceleration(Term):
    """Each row is one axis of a combination of the control points around one knot of a path."""

    robust = False
    per_row = ("_axes", "_factors")

    def __init__(self, controls: Ints, factors: Floats, weights: Floats, dim: int) -> None:
        self.vertices, self._factors = controls.repeat(dim, axis=0), factors.repeat(dim, axis=0)
        self.weights, self._axes = weights.repeat(dim), np.tile(np.arange(dim), len(weights))

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        along = x.ravel().take(self._slots(x.shape[1]))
        return Measurement(np.einsum("rc,rc->r", along, self._factors), x.shape[1])

    def jacobian(self, measurement: Measurement) -> Floats:
        axes = np.eye(measurement.details)[self._axes]
        return (self._factors[:, :, None] * axes[:, None]).reshape(len(axes), -1)

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        pulls = (self._factors * slopes[:, None]).ravel()
        sums = np.bincount(self._slots(x.shape[1]).ravel(), pulls, x.size + len(parameters))
        return sums.astype(float, copy=False)

    def sparse_jacobian(self, measurement: Measurement, x: Floats, parameters: Floats) -> Any:
        pattern = self._slots(x.shape[1]).ravel(), np.arange(len(self._axes) + 1) * ORDER
        shape = len(self._axes), x.size + len(parameters)
        return sparse.csr_array((self._factors.ravel(), *pattern), shape)

    def _slots(self, dim: int) -> Ints:
        return self.vertices * dim + self._axes[:, None]


def bending(knots: Floats) -> tuple[Ints, Floats, Floats]:
    """A row for each knot, whose weighted squares sum to exactly ∫ x''² dt.

    Returns their control points, their factors, which make each a length, and their weights.
    """
    padded, lengths = np.pad(knots, ORDER - 1, mode="edge"), np.diff(knots, append=knots[-1])
    slopes = 3 / (padded[4:-1] - padded[1:-4])  # of the differences of control points
    at_knots = np.column_stack([slopes[:-1], -slopes[:-1] - slopes[1:], slopes[1:]])
    at_knots *= 2 / (padded[4:-2] - padded[2:-4])[:, None]
    # x'' is linear between knots, so the integral is a tridiagonal form in its values there.
    spans = lengths + np.roll(lengths, 1)
    own, following = cholesky_banded(np.array([spans / 3, lengths / 6]), lower=True)[:, :, None]
    factors = own * np.pad(at_knots, ((0, 0), (0, 1)))
    factors[:-1, 1:] += following[:-1] * at_knots[1:]
    factors[-1] = np.roll(factors[-1], 1)
    controls = np.arange(len(knots)).clip(0, len(knots) - 2)[:, None] + np.arange(ORDER)
    return controls, factors * spans[:, None] ** 1.5, spans**-3.0
