"""All that an instance knows of positions beyond its fixed anchors."""

from typing import NamedTuple

import numpy as np

from dgcycle._placement._chart import Chart
from dgcycle._placement._points import Known
from dgcycle._util._support import Floats, Mask
from dgcycle._util._wording import counted


class Placement(NamedTuple):
    known: Known | None = None
    box: Floats | None = None  # the lower and the upper corner, infinite where there is no limit
    chart: Chart | None = None

    def __bool__(self) -> bool:
        return any(part is not None for part in self)

    def __str__(self) -> str:
        """For summaries, and for a message from whatever cannot honour it."""
        soft = int(self.soft.sum())
        partial = len(self.soft) - soft
        parts = {
            f"known coordinates of {counted(partial, 'point')}": partial,
            counted(soft, "soft anchor"): soft,
            "a box": self.box is not None,
            "latitude and longitude": self.chart is not None,
        }
        return ", ".join(part for part, applies in parts.items() if applies)

    @property
    def soft(self) -> Mask:
        """Which of the `known` vertices have a sigma."""
        return np.zeros(0, dtype=bool) if self.known is None else self.known.sigmas.sum(axis=1) > 0

    def held_axes(self, dim: int) -> Mask:
        """The axes that a known coordinate or the box gives a meaning."""
        held = np.full(dim, self.chart is not None)
        if self.known is not None:
            held |= ~np.isnan(self.known.positions).all(axis=0)
        return held if self.box is None else held | np.isfinite(self.box).any(axis=0)

    def limits(self, n: int, dim: int) -> Floats:
        """Each coordinate's least and greatest value, as (2, n, K). They meet where it is known.

        Fixed anchors are left to the caller. The box does not bind what has a sigma.
        """
        limits = np.empty((2, n, dim))
        limits[:] = [[[-np.inf]], [[np.inf]]] if self.box is None else self.box[:, None]
        if self.known is not None:
            vertices, positions, sigmas = self.known
            slack = np.where(sigmas > 0, np.inf, 0.0)
            own = np.stack([positions - slack, positions + slack])
            limits[:, vertices] = np.where(np.isnan(positions), limits[:, vertices], own)
        return limits
