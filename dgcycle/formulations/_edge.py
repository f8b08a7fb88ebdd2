"""Formulations whose variables are the points, and the paper's feasibility system."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgcycle._util._arguments import one_of
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats
from dgcycle.formulations import _pyomo as pyo
from dgcycle.formulations._base import BOUNDED, Formulation, check_switches
from dgcycle.formulations._components import (
    add_cycle_closure,
    add_edge_vectors,
    add_points,
    coordinate_limits,
    difference,
    placed_points,
    rows_of,
    squared_norm,
)
from dgcycle.formulations._errors import (
    ERRORS,
    add_errors,
    add_lengths,
    between,
    error_values,
    weighted_sum,
)
from dgcycle.formulations._restraints import add_restraints, restraint_values
from dgcycle.instance import Instance


@dataclass(frozen=True, kw_only=True)
class EdgeFormulation(Formulation):
    """Minimise the errors of the squared lengths ‖x[i] − x[j]‖² over the points.

    Parameters
    ----------
    errors : {"squared", "absolute", "lengths"}
        Squared errors give the paper's Eq. (4), and absolute ones its Eq. (5).
        ``"lengths"`` squares the errors of the lengths
        themselves, which is the default strategy's objective.
    centroid : bool, optional
        Hold the centroid at the origin, unless there are anchors. As in the paper, the
        default is to do so unless errors are absolute. Without it, Eq. (4) becomes Eq. (3).
    bounds : bool
        Keep x in a box that holds a realization if there is one.

    Examples
    --------
    >>> model = EdgeFormulation().build(Instance.from_edges([("a", "b", 3.0)], dim=1))
    >>> print(model.error.expr)
    ((x[0,0] - x[1,0])**2 - 9.0)**2
    """

    errors: str = "squared"
    centroid: bool | None = None
    bounds: bool = False

    def __post_init__(self) -> None:
        one_of("errors", self.errors, ERRORS)
        if self.centroid is None:
            object.__setattr__(self, "centroid", self.errors != "absolute")
        check_switches(self, "centroid", "bounds")

    @property
    def name(self) -> str:
        if self.errors == "absolute":
            return "edge-abs"
        if self.errors == "lengths":
            return "edge-lengths"
        return "edge" if self.centroid else "edge-unconstrained"

    @property
    def _no_place_for_terms(self) -> str | None:
        return BOUNDED if self.bounds else None

    def define(self, model: Any, instance: Instance) -> None:
        add_points(model, instance, bounds=self.bounds, centroid=bool(self.centroid))
        add_errors(model, instance, _squared_lengths(model, instance), self.errors)
        add_restraints(model, instance, self.errors)

    def initial_values(self, instance: Instance, x: Floats, y: Floats) -> dict[str, Floats]:
        x = placed_points(instance, x, bounds=self.bounds, centroid=bool(self.centroid))
        errors = error_values(instance, edge_lengths(x, instance.edges), self.errors)
        return {"x": x, **errors, **restraint_values(instance, x, self.errors)}


@dataclass(frozen=True, kw_only=True)
class PushPullFormulation(Formulation):
    """The paper's Eq. (6): maximise the squared lengths, with none above its distance.

    An edge with an interval earns only up to its lower bound. The maximum is the weighted sum
    of the squared (lower) distances exactly when there is a realization.

    Parameters
    ----------
    bounds : bool
        Keep x in a box that holds a realization if there is one.

    Examples
    --------
    >>> model = PushPullFormulation().build(Instance.from_edges([("a", "b", 3.0)], dim=1))
    >>> print(model.length[0].expr)
    (x[0,0] - x[1,0])**2  <=  9.0
    """

    bounds: bool = False

    def __post_init__(self) -> None:
        check_switches(self, "bounds")

    @property
    def name(self) -> str:
        return "push-pull"

    def define(self, model: Any, instance: Instance) -> None:
        add_points(model, instance, bounds=self.bounds, centroid=False)
        earnings = _squared_lengths(model, instance)
        # Nothing can shorten an edge between two anchors.
        movable = ~np.isin(instance.edges, instance.anchor_indices).all(axis=1)
        model.length = pyo.Constraint(model.E)
        for e in np.flatnonzero(movable & np.isfinite(instance.upper)).tolist():
            model.length[e] = earnings[e] <= float(instance.upper[e] ** 2)
        if instance.has_intervals:
            intervals = np.flatnonzero(instance.lower < instance.upper).tolist()
            model.I = pyo.Set(initialize=intervals, doc="edges with an interval")
            model.earned = pyo.Var(model.I, doc="the squared length, up to the lower bound")
            model.earning = pyo.Constraint(model.I)
            for e in intervals:
                model.earned[e].setub(float(instance.lower[e] ** 2))
                model.earning[e] = model.earned[e] - earnings[e] <= 0
                earnings[e] = model.earned[e]
        model.spread = pyo.Objective(
            expr=weighted_sum(instance.weights, earnings), sense=pyo.maximize
        )

    def initial_values(self, instance: Instance, x: Floats, y: Floats) -> dict[str, Floats]:
        x = placed_points(instance, x, bounds=self.bounds, centroid=False)
        return {
            "x": x,
            "earned": np.minimum(edge_lengths(x, instance.edges), instance.lower) ** 2,
            "length": instance.weights * (instance.lower == instance.upper),
        }


def _squared_lengths(model: Any, instance: Instance) -> list[Any]:
    x = rows_of(model.x, instance.dim)
    return [squared_norm(difference(x[i], x[j])) for i, j in instance.edges.tolist()]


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
