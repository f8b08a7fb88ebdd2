"""The formulations that the command line can name."""

from dataclasses import fields
from typing import Any

from dgcycle._util._arguments import one_of
from dgcycle._util._wording import FORMULATIONS
from dgcycle.formulations._base import Formulation
from dgcycle.formulations._cycle import CycleFormulation, EulerianFormulation
from dgcycle.formulations._edge import EdgeFormulation, PushPullFormulation

_SETTINGS: dict[str, tuple[Any, dict[str, Any]]] = {
    "edge": (EdgeFormulation, {}),
    "cycle": (CycleFormulation, {}),
    "eulerian": (EulerianFormulation, {}),
    "edge-abs": (EdgeFormulation, {"errors": "absolute"}),
    "cycle-abs": (CycleFormulation, {"errors": "absolute"}),
    "eulerian-abs": (EulerianFormulation, {"errors": "absolute"}),
    "push-pull": (PushPullFormulation, {}),
    "edge-unconstrained": (EdgeFormulation, {"centroid": False}),
    "eulerian-unlinked": (EulerianFormulation, {"errors": "absolute", "linked": False}),
    "cycle-l1": (CycleFormulation, {"norm": "l1"}),
    "cycle-linf": (CycleFormulation, {"norm": "linf"}),
}


def by_name(name: str, **options: Any) -> Formulation:
    """The builder that ``--formulation name`` stands for, with `options` on top.

    Examples
    --------
    >>> by_name("cycle-abs", basis="minimum")
    CycleFormulation(errors='absolute', basis='minimum', bounds=False, norm='l2')
    """
    builder, settings = _SETTINGS[one_of("formulation", name, FORMULATIONS)]
    for option in options:
        one_of(f"option of {name}", option, (field.name for field in fields(builder)))
    return builder(**settings | options)
