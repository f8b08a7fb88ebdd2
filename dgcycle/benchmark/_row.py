"""The record of one benchmark run."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Row:
    """One run of a formulation on an instance. One that failed has an `error`, and NaN figures."""

    instance: str
    formulation: str
    """A formulation's name, or ``default`` for the default strategy."""
    m: int = 0
    n: int = 0
    status: str = "failed"
    """The result's status, or ``failed``."""
    mde: float = math.nan
    lde: float = math.nan
    objective: float = math.nan
    """The solution value: the formulation's own objective."""
    cpu: float = math.nan
    """Processor seconds of the solve, building the model included."""
    seconds: float = math.nan
    """The same by the wall clock."""
    starts: int = 0
    error: str | None = None
    seed: int = 0
    cut: bool = False
    """Whether the time limit ended the run."""
