"""The readings as their input had them: one by one, in order, each with its line."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from dgcycle._data._readings import Readings
from dgcycle._util._support import Ints

IMPOSSIBLE = "impossible"


class Omitted(NamedTuple):
    """Readings that never became part of the instance, for one reason."""

    reason: str
    labels: tuple[Hashable, ...]  # their own, since they need not be vertices
    readings: Readings
    lines: Ints

    @classmethod
    def of(
        cls, reason: str, labels: Sequence[Hashable], readings: Readings, lines: Ints
    ) -> "Omitted":
        used, ends = np.unique(readings.edges, return_inverse=True)
        readings = readings._replace(edges=ends.reshape(readings.edges.shape), weights=None)
        return cls(reason, tuple(labels[at] for at in used), readings, lines)


class InputRows(NamedTuple):
    """Where no pair repeats, the `readings` share their arrays with the instance."""

    readings: Readings  # between vertices; those of range differences have three ends
    lines: Ints | None = None  # None if they count up from 0
    omitted: tuple[Omitted, ...] = ()
    word: str = ""  # for a line of this input; with none, the lines only put the rows in order

    @classmethod
    def of(
        cls, given: Readings, labels: Sequence[Hashable], kept: Readings, lost: Ints
    ) -> "InputRows":
        """`lost` numbers those of the `given` rows that are impossible."""
        if not len(lost):
            return cls(kept)
        omitted = Omitted.of(IMPOSSIBLE, labels, given.select(lost), lost)
        return cls(kept, np.delete(np.arange(len(given.edges)), lost), (omitted,))

    def in_file(self, lines: Ints, word: str, omitted: Sequence[Omitted] = ()) -> "InputRows":
        """`lines` has an entry for each row so far. The reader had `omitted` others before."""
        own = (each._replace(lines=lines[each.lines]) for each in self.omitted)
        kept = lines if self.lines is None else lines[self.lines]
        return InputRows(self.readings, kept, (*omitted, *own), word)
