"""A range difference: how much further a tag is from a second anchor than from a first."""

from __future__ import annotations

import numpy as np

from dgcycle._data._differences import Differences
from dgcycle._data._placement import Chart
from dgcycle._terms._observed import Observed
from dgcycle._terms._range import scale_from
from dgcycle._terms._term import TINY, Measurement, net_tensions
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, Mask


class RangeDifferences(Observed):
    """Each row's `parameters` are offsets, times its `signs`, and last any scale's logarithm."""

    per_row = ("_values", "_signs")

    def __init__(
        self,
        source: Differences,
        vertices: Ints,
        origin: Floats,
        length: float,
        chart: Chart | None,
    ) -> None:
        super().__init__(source, vertices, None, origin, length)
        self._chart, self._scaled, self.unit = chart, False, length
        self._signs: Floats = np.empty((len(vertices), 0))

    def calibrate(self, parameters: Ints, signs: Floats, unit: float) -> None:
        self.parameters, self._signs, self.unit = parameters, signs, unit
        self._scaled = parameters.shape[1] > signs.shape[1]

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        lengths, slopes = self._legs(x)
        differences, scale, offsets = lengths[1] - lengths[0], np.ones(1), 0.0
        if self.parameters is not None:
            own = parameters[self.parameters]
            scale = scale_from(own[:, -1]) if self._scaled else scale
            offsets = np.einsum("rc,rc->r", own[:, : self._signs.shape[1]], self._signs)
        residuals = scale * differences + offsets - self._values / self.unit
        return Measurement(residuals, (slopes, differences, scale))

    def jacobian(self, measurement: Measurement) -> Floats:
        (at_tag, at_anchor), differences, scale = measurement.details
        by_points = np.hstack([at_tag[1] - at_tag[0], -at_anchor[0], at_anchor[1]])
        if self.parameters is None:
            return by_points
        by_scale = [(scale * differences)[:, None]] * self._scaled
        return np.hstack([by_points * scale[:, None], self._signs, *by_scale])

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        if self.parameters is not None or self._chart is not None:
            return super().gradient(measurement, slopes, x, parameters)
        first, second = measurement.details[0][0] * slopes[:, None]
        tags, firsts, seconds = self.vertices.T
        return net_tensions(np.array([tags, seconds]), second, x, parameters) - net_tensions(
            np.array([tags, firsts]), first, x, parameters
        )

    def is_defined(self, x: Floats, parameters: Floats) -> Mask:
        return np.ones(len(self.vertices), dtype=bool)

    def levers(self, measurement: Measurement) -> Floats:
        """A difference is a length already, but for any scale."""
        return np.broadcast_to(measurement.details[2], len(self.vertices))

    def _legs(self, x: Floats) -> tuple[Floats, tuple[Floats, Floats]]:
        """To each anchor: the lengths, and their derivatives by the tag and by that anchor."""
        tags, anchors = self.vertices[:, 0], self.vertices.T[1:]
        if self._chart is None:
            arms = x.take(tags, axis=0) - x.take(anchors, axis=0)
            lengths = row_norms(arms)
            arms /= (lengths + TINY)[..., None]
            return lengths, (arms, -arms)
        legs = np.column_stack([np.tile(tags, 2), anchors.ravel()])
        lengths, slopes = self._chart.slopes(self._origin + self._length * x, legs)
        slopes = slopes.reshape(2, len(tags), 2, -1)
        return lengths.reshape(2, -1) / self._length, (slopes[:, :, 0], slopes[:, :, 1])
