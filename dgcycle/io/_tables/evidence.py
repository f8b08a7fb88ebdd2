"""How strongly a table speaks for one interpretation of it."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from dgcycle.instance import Instance


class Evidence(IntEnum):
    FAULTY = 0  # it does not fit, and is kept only to say why
    SHAPE = 1  # the rows have the right lengths
    HINT = 2  # a zero diagonal, a triangle, or a header of single letters
    HEADER = 3  # the columns have known names
    SYMMETRY = 4  # a zero diagonal, and too many mirrored cells for chance
    LABELS = 5  # the same labels above and beside the numbers
    SIGNATURE = 6  # a declared size that the rows bear out


class Interpretation(NamedTuple):
    evidence: Evidence
    format: str  # the option that asks for it
    read: Callable[[], Instance]


def refusal(evidence: Evidence, format: str, error: Exception) -> Interpretation:
    """An interpretation that, if it is the best, ends in this error."""

    def refuse() -> Instance:
        raise error

    return Interpretation(evidence, format, refuse)
