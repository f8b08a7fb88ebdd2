"""The exceptions and the warning that dgcycle raises."""

__all__ = [
    "DataWarning",
    "DgcycleError",
    "EdgeError",
    "InputError",
    "MissingDependencyError",
    "SolverError",
    "UnsupportedModelError",
]


class DgcycleError(Exception):
    """Base class of every error that dgcycle raises on purpose."""


class InputError(DgcycleError, ValueError):
    """Data or an option that cannot be used. The message names the cause and the place."""


class EdgeError(InputError):
    """An unusable edge: ``row`` is its position in the input, from 0, and ``cause`` says why."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row = row
        self.cause = cause

    def __str__(self) -> str:
        return f"edge {self.row}: {self.cause}"


class UnsupportedModelError(DgcycleError, ValueError):
    """A Pyomo model has a component that the solver cannot take. The message names it."""


class SolverError(DgcycleError, RuntimeError):
    """A solver produced no coordinates at all."""


class MissingDependencyError(DgcycleError, ImportError):
    """An optional package is needed. The message says how to install it."""


class DataWarning(UserWarning):
    """Part of the input was dropped or reinterpreted."""
