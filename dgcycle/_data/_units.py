"""The units that a problem is known to be in, and its figures written with them."""

from collections.abc import Collection
from typing import NamedTuple, SupportsFloat

from dgcycle._util._wording import METRES, figure, span

_SAME_UNIT = 0.05  # by which a fitted scale may differ from 1: a yard is 9% short of a metre
_OTHERS = ("px", "s", "ms", "μs", "ns", "ps")  # a header's brackets may also hold mere remarks


class Units(NamedTuple):
    """Each is empty if unknown. They differ where a fitted scale turns times into lengths."""

    of_readings: str = ""
    of_points: str = ""

    @classmethod
    def of(cls, readings: str | None, anchors: str | None, scale: float | None) -> "Units":
        """What only one file states holds for both, unless a fitted `scale` speaks against it."""
        ours = readings if readings in (*METRES, *_OTHERS) else ""
        theirs = anchors if anchors in (*METRES, *_OTHERS) else ""
        if scale is not None and not (abs(scale - 1) < _SAME_UNIT and (ours or theirs) in METRES):
            return cls(ours, theirs)
        return cls(ours or theirs * (not readings), theirs or ours)

    def reading(self, value: SupportsFloat, digits: int = 3) -> str:
        return figure(value, self.of_readings, digits)

    def readings(self, values: Collection[float], digits: int = 3) -> str:
        return span(values, self.of_readings, digits)

    def length(self, value: SupportsFloat, digits: int = 3) -> str:
        return figure(value, self.of_points, digits)
