"""The units that a problem is known to be in, and its figures written with them."""

from collections.abc import Collection
from typing import NamedTuple, SupportsFloat

from dgcycle._util._wording import METRES, figure, span

OTHER_UNIT = 1.8  # the least factor that is a unit's, as a round trip's 2, and no mere error
_OTHERS = ("px", "s", "ms", "μs", "ns", "ps")  # a header's brackets may also hold mere remarks


class Units(NamedTuple):
    """Each is empty if unknown. They differ where a fitted scale turns times into lengths."""

    of_readings: str = ""
    of_points: str = ""

    @classmethod
    def of(cls, readings: str | None, anchors: str | None, *, alike: bool) -> "Units":
        """If they are `alike`, what only one of the two files states holds for both."""
        ours = readings if readings in (*METRES, *_OTHERS) else ""
        theirs = anchors if anchors in (*METRES, *_OTHERS) else ""
        if not alike:
            return cls(ours, theirs)
        return cls(ours or theirs * (not readings), theirs or ours)

    def reading(self, value: SupportsFloat, digits: int = 3) -> str:
        return figure(value, self.of_readings, digits)

    def readings(self, values: Collection[float], digits: int = 3) -> str:
        return span(values, self.of_readings, digits)

    def length(self, value: SupportsFloat, digits: int = 3) -> str:
        return figure(value, self.of_points, digits)
