"""Strategies: one multistart loop, sources of starts, and local solvers."""

from dgcycle.solvers._matrix_free import MatrixFree
from dgcycle.solvers._multistart import Multistart
from dgcycle.solvers._protocols import (
    Attempt,
    Deadline,
    LocalSolution,
    LocalSolver,
    PreparedSolver,
    Problem,
    Start,
    StartPoint,
)

__all__ = [
    "Attempt",
    "Deadline",
    "LocalSolution",
    "LocalSolver",
    "MatrixFree",
    "Multistart",
    "PreparedSolver",
    "Problem",
    "Start",
    "StartPoint",
]
