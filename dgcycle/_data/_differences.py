"""Range differences: observations of a kind that dgcycle knows, and can read and save whole."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

from dgcycle._data._observations import Observations
from dgcycle._data._readings import Readings
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, frozen


def range_difference(points: Floats, values: Floats) -> Floats:
    """How much further a tag is from the second anchor than from the first, less the reading."""
    first, second = (row_norms(points[:, 0] - points[:, end]) for end in (1, 2))
    return second - first - values


class Differences(Observations):
    """Each row's ends are a tag, a first anchor and a second, as positions in some `labels`.

    A log has too many rows for the checks of `Observations`, which its reader has made already.
    """

    _labels: Sequence[Hashable]
    _readings: Readings

    def __init__(self, labels: Sequence[Hashable], readings: Readings) -> None:
        sigmas = None if readings.weights is None else frozen(readings.weights**-0.5)
        vars(self).update(name="difference", function=range_difference, jacobian=None, unknowns={})
        vars(self).update(values=frozen(readings.lower), sigmas=sigmas)
        vars(self).update(_labels=labels, _readings=readings)

    @cached_property
    def ends(self) -> tuple[tuple[Hashable, ...], ...]:
        rows = self._readings.edges.tolist()
        return tuple(tuple(self._labels[end] for end in row) for row in rows)

    def __len__(self) -> int:
        return len(self.values)

    def _ends_of(self, row: int) -> tuple[Hashable, ...]:
        return tuple(self._labels[end] for end in self._readings.edges[row])

    def _vertices(self, positions: Mapping[Hashable, int]) -> Ints:
        if tuple(positions) == self._labels:
            return self._readings.edges
        return super()._vertices(positions)


def differences_in(observations: Sequence[Observations]) -> Differences | None:
    return next((each for each in observations if isinstance(each, Differences)), None)
