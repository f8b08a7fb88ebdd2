"""The motion prior: a tag's acceleration is white noise, so a path costs its ∫ |x''|² dt."""

import numpy as np

from dgcycle._terms._term import Measurement, Term
from dgcycle._util._support import Floats, Ints

ORDER = 4  # control points, that each piece of a cubic B-spline reads


class Acceleration(Term):
    """Each row is one axis of a combination of the control points of one piece of a path."""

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

    def _slots(self, dim: int) -> Ints:
        return self.vertices * dim + self._axes[:, None]


def bending(knots: Floats) -> tuple[Ints, Floats, Floats]:
    """Rows whose weighted squares sum to exactly ∫ x''² dt: control points, factors and weights.

    x'' is linear between two knots, so its mean and its rise there are two rows. Each is scaled
    to a length, by the square of the time between the knots.
    """
    padded, lengths = np.pad(knots, ORDER - 1, mode="edge"), np.diff(knots)
    slopes = 3 / (padded[4:-1] - padded[1:-4])  # of the differences of control points
    turns = 2 / (padded[4:-2] - padded[2:-4])
    at_knots = turns[:, None] * np.column_stack(
        [slopes[:-1], -slopes[:-1] - slopes[1:], slopes[1:]]
    )
    before, after = np.pad(at_knots[:-1], ((0, 0), (0, 1))), np.pad(at_knots[1:], ((0, 0), (1, 0)))
    factors = np.stack([(before + after) / 2, after - before], axis=1) * lengths[:, None, None] ** 2
    weights = np.column_stack([lengths**-3, lengths**-3 / 12])
    controls = np.arange(len(lengths)).repeat(2)[:, None] + np.arange(ORDER)
    return controls, factors.reshape(-1, ORDER), weights.ravel()
