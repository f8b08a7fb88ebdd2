"""Strategies: one multistart loop, sources of starts, and local solvers."""

from dgcycle._optimize._budget import Deadline
from dgcycle.solvers._matrix_free import MatrixFree
from dgcycle.solvers._multistart import Multistart
from dgcycle.solvers._programs._ipopt import Ipopt
from dgcycle.solvers._programs._newton import Newton
from dgcycle.solvers._programs._pyomo_solver import PyomoSolver
from dgcycle.solvers._protocols import (
    Attempt,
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
    "Ipopt",
    "LocalSolution",
    "LocalSolver",
    "MatrixFree",
    "Multistart",
    "Newton",
    "PreparedSolver",
    "Problem",
    "PyomoSolver",
    "Start",
    "StartPoint",
]
