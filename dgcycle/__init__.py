"""Coordinates from some pairwise distances: the Euclidean Distance Geometry Problem."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dgcycle._data._observations import Observations
    from dgcycle._ensemble import ensemble
    from dgcycle._evaluate import evaluate
    from dgcycle._solve import solve
    from dgcycle.diagnostics import check, uncertainty
    from dgcycle.errors import DataWarning, DgcycleError, InputError
    from dgcycle.instance import Instance
    from dgcycle.io import load_result, read, write
    from dgcycle.metrics import align, lde, mde, rmsd
    from dgcycle.recovery import recover
    from dgcycle.result import Result

__version__ = "0.1.0"

__all__ = [
    "DataWarning",
    "DgcycleError",
    "InputError",
    "Instance",
    "Observations",
    "Result",
    "align",
    "check",
    "ensemble",
    "evaluate",
    "lde",
    "load_result",
    "mde",
    "read",
    "recover",
    "rmsd",
    "solve",
    "uncertainty",
    "write",
]

# Names load on first use, so that `dgcycle --help` does not wait for SciPy.
_HOMES = {
    "_data._observations": ("Observations",),
    "_ensemble": ("ensemble",),
    "_evaluate": ("evaluate",),
    "_solve": ("solve",),
    "diagnostics": ("check", "uncertainty"),
    "errors": ("DataWarning", "DgcycleError", "InputError"),
    "instance": ("Instance",),
    "io": ("load_result", "read", "write"),
    "metrics": ("align", "lde", "mde", "rmsd"),
    "recovery": ("recover",),
    "result": ("Result",),
}
_OTHER_MODULES = (
    "benchmark",
    "datasets",
    "estimator",
    "formulations",
    "graph",
    "plotting",
    "restraints",
    "solvers",
)


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"dgcycle.{module}"), name)
    if name in _HOMES or name in _OTHER_MODULES:
        return _import_module(f"dgcycle.{name}")
    raise AttributeError(f"module 'dgcycle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_OTHER_MODULES])
