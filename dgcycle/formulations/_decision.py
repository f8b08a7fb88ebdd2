"""The paper's feasibility system, widened by a tolerance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgcycle.formulations import _pyomo as pyo
from dgcycle.formulations._base import Formulation
from dgcycle.formulations._components import (
    add_cycle_closure,
    add_edge_vectors,
    coordinate_limits,
    rows_of,
    squared_norm,
)
from dgcycle.formulations._errors import add_lengths, between
from dgcycle.instance import Instance


@dataclass(frozen=True, kw_only=True)
class WithinTolerance(Formulation):
    """A model that is feasible exactly when some points miss no distance by over `tolerance`.

    A positive sum of errors does not settle that: it may be rounding, spread over many edges.
    """

    tolerance: float
    norm: str = "l2"

    def define(self, model: Any, instance: Instance) -> None:
        add_edge_vectors(model, instance, coordinate_limits(instance) + self.tolerance)
        add_cycle_closure(model, instance, "short")
        if instance.m and not len(instance.anchor_indices):
            # Mirror images need not be searched twice.
            longest = int(instance.lower.argmax())
            for k in model.K:
                model.y[longest, k].setlb(0)
        lower, upper = instance.lower.tolist(), instance.upper.tolist()
        if self.norm == "l2":
            model.length = pyo.Constraint(model.E)
            for e, y in enumerate(rows_of(model.y, instance.dim)):
                least, most = max(lower[e] - self.tolerance, 0), upper[e] + self.tolerance
                model.length[e] = between(least**2, squared_norm(y), most**2)
            return
        model.worst = pyo.Var(bounds=(0, self.tolerance))
        model.error = pyo.Objective(expr=model.worst)
        model.long_enough = pyo.Constraint(model.E)
        model.short_enough = pyo.Constraint(model.E)
        for e, length in enumerate(add_lengths(model, instance, self.norm)):
            model.long_enough[e] = length + model.worst >= lower[e]
            if np.isfinite(upper[e]):
                model.short_enough[e] = length - model.worst <= upper[e]
