"""The formulation over a cycle basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgcycle._util._geometry import NORM_ORDERS
from dgcycle._util._names import BASES
from dgcycle._util._support import Floats, one_of
from dgcycle.errors import InputError
from dgcycle.formulations._base import Formulation, check_switches
from dgcycle.formulations._components import (
    add_cycle_closure,
    add_edge_vectors,
    coordinate_limits,
    rows_of,
    squared_norm,
    widest_layout,
)
from dgcycle.formulations._errors import ERRORS, add_errors, error_values
from dgcycle.formulations._norms import add_lengths, length_values
from dgcycle.instance import Instance


@dataclass(frozen=True, kw_only=True)
class CycleFormulation(Formulation):
    """Minimise the length errors of edge vectors y that sum to zero round every cycle.

    Parameters
    ----------
    errors : {"squared", "absolute"}, optional
        Squared errors, the default in the ℓ2 norm, give the paper's ``dgpnew1``. Absolute ones
        give its ``dgpnew``, and are the only kind in the other norms.
    basis : {"short", "fundamental", "swapped", "minimum"}
        See :func:`dgcycle.graph.cycle_basis`.
    bounds : bool
        Add the paper's bounds −d ≤ y ≤ d. They keep every realization, but may cut off the
        best fit to data that has none.
    norm : {"l2", "l1", "linf"}
        The last two give mixed-integer linear models. In K = 1 all three norms are the same,
        so ``l1`` is then an exact method for the ordinary problem.

    Examples
    --------
    >>> triangle = Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2)
    >>> print(CycleFormulation().build(triangle).cycle_closure[0, 1].expr)
    y[0,1] + y[1,1] - y[2,1]  ==  0
    """

    errors: str | None = None
    basis: str = "short"
    bounds: bool = False
    norm: str = "l2"

    def __post_init__(self) -> None:
        one_of("norm", self.norm, NORM_ORDERS)
        one_of("basis", self.basis, BASES)
        check_switches(self, "bounds")
        if self.errors is None:
            object.__setattr__(self, "errors", "squared" if self.norm == "l2" else "absolute")
        if one_of("errors", self.errors, ERRORS) == "squared" and self.norm != "l2":
            raise InputError(f"the {self.norm} model is linear, so its errors must be 'absolute'")

    @property
    def name(self) -> str:
        if self.norm != "l2":
            return f"cycle-{self.norm}"
        return "cycle" if self.errors == "squared" else "cycle-abs"

    def define(self, model: Any, instance: Instance) -> None:
        limits = coordinate_limits(instance) if self.bounds else None
        if self.norm == "l2":
            add_edge_vectors(model, instance, limits)
            squares = [squared_norm(y) for y in rows_of(model.y, instance.dim)]
            add_errors(model, instance, squares, str(self.errors))
        else:
            # The binary variables need some bound, and this one cuts off no best fit.
            loose = np.full(instance.m, widest_layout(instance))
            add_edge_vectors(model, instance, loose if limits is None else limits)
            add_errors(
                model, instance, add_lengths(model, instance, self.norm), "absolute", power=1
            )
        add_cycle_closure(model, instance, self.basis)

    def initial_values(self, instance: Instance, x: Floats, y: Floats) -> dict[str, Floats]:
        lengths = np.linalg.norm(y, NORM_ORDERS[self.norm], axis=1)
        if self.norm == "l2":
            return {"y": y, **error_values(instance, lengths**2)}
        return {"y": y, **length_values(y), **error_values(instance, lengths, power=1)}
