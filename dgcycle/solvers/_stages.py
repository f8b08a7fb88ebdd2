"""What our own stages of a start tell each other, beyond the public protocols."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dgcycle._util._support import Floats
from dgcycle.solvers._protocols import LocalSolution, StartPoint

if TYPE_CHECKING:
    from dgcycle.solvers.starts._blocks import Blocks
    from dgcycle.solvers.starts._non_edges import Hints


@dataclass(frozen=True, kw_only=True)
class Draft(StartPoint):
    """A start that was computed from the distances, with what was learnt on the way."""

    hints: Hints
    blocks: Blocks | None = None
    repairable: bool = False  # repair may follow, so the first descent can be rough
    biconnected: bool = False
    stitched: bool = False  # a neck may be mirrored, which only another start can show
    exhaustive: bool = False  # no other start would find a better minimum


@dataclass(frozen=True, kw_only=True)
class Measured(LocalSolution):
    """A solution whose residuals came from its `x` already; on a huge graph that pass counts."""

    residuals: Floats
    rough: bool = False  # it needs another descent
    disputed: tuple[tuple[int, ...], ...] = ()
