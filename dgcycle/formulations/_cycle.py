"""The formulation over a cycle basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgcycle._util._arguments import one_of
from dgcycle._util._geometry import NORM_ORDERS
from dgcycle._util._support import Floats
from dgcycle._util._wording import BASES
from dgcycle.errors import InputError
from dgcycle.formulations._base import BOUNDED, Formulation, check_switches
from dgcycle.formulations._components import (
    add_cycle_closure,
    add_edge_vectors,
    add_tree_points,
    coordinate_limits,
    rows_of,
    squared_norm,
    widest_layout,
)
from dgcycle.formulations._errors import (
    ERRORS,
    SUFFIXES,
    add_errors,
    add_lengths,
    add_objective,
    charge_values,
    charges,
    error_values,
    length_values,
)
from dgcycle.formulations._restraints import add_restraints, restraint_values
from dgcycle.instance import Instance


@dataclass(frozen=True, kw_only=True)
class CycleFormulation(Formulation):
    """Minimise the length errors of edge vectors y that sum to zero round every cycle.

    Parameters
    ----------
    errors : {"squared", "absolute", "lengths"}, optional
        Squared errors, the default in the ℓ2 norm, give the paper's Eq. (32). Absolute ones
        give its Eq. (27), and are the only kind in the other norms.
        ``"lengths"`` squares the errors of the lengths
        themselves, which is the default strategy's objective.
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
        if one_of("errors", self.errors, ERRORS) != "absolute" and self.norm != "l2":
            raise InputError(f"the {self.norm} model is linear, so its errors must be 'absolute'")

    @property
    def name(self) -> str:
        if self.norm != "l2":
            return f"cycle-{self.norm}"
        return "cycle" + SUFFIXES[str(self.errors)]

    @property
    def _no_place_for_terms(self) -> str | None:
        if self.norm != "l2":
            return "it is linear"
        return BOUNDED if self.bounds else None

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
            lengths = add_lengths(model, instance, self.norm)
            terms = charges(model, lengths, instance.lower, instance.upper, "absolute")
            add_objective(model, instance, terms)
        add_cycle_closure(model, instance, self.basis)
        if instance.restraints or instance._placement:
            add_tree_points(model, instance)
            add_restraints(model, instance, str(self.errors))

    def initial_values(self, instance: Instance, x: Floats, y: Floats) -> dict[str, Floats]:
        lengths = np.linalg.norm(y, NORM_ORDERS[self.norm], axis=1)
        if self.norm != "l2":
            errors = charge_values(lengths, instance.lower, instance.upper)
            return {"y": y, **length_values(y), **errors}
        errors = error_values(instance, lengths, str(self.errors))
        return {"y": y, **errors, **restraint_values(instance, x, str(self.errors))}
