"""Formulations whose variables are edge vectors: over a cycle basis, or Eulerian circuits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgcycle._util._arguments import one_of
from dgcycle._util._geometry import NORM_ORDERS
from dgcycle._util._support import Floats
from dgcycle._util._wording import BASES
from dgcycle.errors import InputError
from dgcycle.formulations import _pyomo as pyo
from dgcycle.formulations._base import BOUNDED, Formulation, check_switches
from dgcycle.formulations._components import (
    add_cycle_closure,
    add_edge_vectors,
    add_points,
    add_rows,
    add_tree_points,
    coordinate_limits,
    placed_points,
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
from dgcycle.graph import Circuit, eulerian_circuits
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


@dataclass(frozen=True, kw_only=True)
class EulerianFormulation(Formulation):
    """Minimise the length errors of edge vectors y that sum to zero along an Eulerian circuit.

    Parameters
    ----------
    errors : {"squared", "absolute", "lengths"}
        The paper states Eq. (31) with absolute errors, and solves it with squared ones.
        ``"lengths"`` squares the errors of the lengths
        themselves, which is the default strategy's objective.
    linked : bool
        Tie y to points x, which makes the model exact. Without the link it is the relaxation
        of Eq. (29), whose y seldom belongs to any points.
    bounds : bool
        Add the paper's bounds on x and y.

    Examples
    --------
    >>> model = EulerianFormulation().build(Instance.from_edges([("a", "b", 3.0)], dim=1))
    >>> print(model.circuit_closure[0, 0].expr)
    y[0,0] - y_half[0,1,0] - y_half[0,0,0]  ==  0
    """

    errors: str = "squared"
    linked: bool = True
    bounds: bool = False

    def __post_init__(self) -> None:
        one_of("errors", self.errors, ERRORS)
        check_switches(self, "linked", "bounds")

    @property
    def name(self) -> str:
        if not self.linked:
            return "eulerian-unlinked"
        return "eulerian" + SUFFIXES[self.errors]

    @property
    def _no_place_for_terms(self) -> str | None:
        if not self.linked:
            return "its edge vectors belong to no points"
        return BOUNDED if self.bounds else None

    def define(self, model: Any, instance: Instance) -> None:
        circuits = eulerian_circuits(instance)
        doubled = {e for circuit in circuits for e in circuit.edges[circuit.added].tolist()}
        model.D = pyo.Set(initialize=sorted(doubled), doc="edges doubled by a 2-path")
        model.H = pyo.RangeSet(0, 1, doc="the two arcs of a 2-path")
        add_edge_vectors(model, instance, coordinate_limits(instance) if self.bounds else None)
        model.y_half = pyo.Var(model.D, model.H, model.K, doc="arcs that have no distance")
        squares = [squared_norm(y) for y in rows_of(model.y, instance.dim)]
        add_errors(model, instance, squares, self.errors)
        _add_circuit_closure(model, instance, circuits)
        if self.linked:
            add_points(model, instance, bounds=self.bounds, centroid=True)
            _add_links(model, instance)
            add_restraints(model, instance, self.errors)

    def initial_values(self, instance: Instance, x: Floats, y: Floats) -> dict[str, Floats]:
        x = placed_points(instance, x, bounds=self.bounds, centroid=True)
        return {
            "x": x,
            "y": y,
            "x_middle": x[instance.edges].mean(axis=1),
            "y_half": np.stack([y / 2, y / 2], axis=1),
            **error_values(instance, np.linalg.norm(y, axis=1), self.errors),
            **restraint_values(instance, x, self.errors),
        }


def _add_circuit_closure(model: Any, instance: Instance, circuits: list[Circuit]) -> None:
    model.C = pyo.RangeSet(0, len(circuits) - 1, doc="one circuit per component")
    model.circuit_closure = pyo.Constraint(model.C, model.K)
    for c, circuit in enumerate(circuits):
        # Half 0 is the arc at the edge's first end, whichever way the circuit takes it.
        halves = (circuit.vertices[:-1] >= instance.n) == (circuit.signs > 0)
        columns = (circuit.edges, circuit.signs, circuit.added, halves.astype(int))
        arcs = list(zip(*(column.tolist() for column in columns), strict=True))
        for k in model.K:
            total = sum(
                sign * (model.y_half[e, half, k] if added else model.y[e, k])
                for e, sign, added, half in arcs
            )
            model.circuit_closure[c, k] = total == 0


def _add_links(model: Any, instance: Instance) -> None:
    x, y = rows_of(model.x, instance.dim), rows_of(model.y, instance.dim)
    ends = instance.edges.tolist()
    axes = range(instance.dim)
    links = ([x[i][k] - x[j][k] == y[e][k] for k in axes] for e, (i, j) in enumerate(ends))
    add_rows(model, "link", (model.E, model.K), links)
    model.x_middle = pyo.Var(model.D, model.K, doc="the new vertex of each 2-path")
    model.link_half = pyo.Constraint(model.D, model.H, model.K)
    for (e, k), middle in model.x_middle.items():
        i, j = ends[e]
        model.link_half[e, 0, k] = x[i][k] - middle == model.y_half[e, 0, k]
        model.link_half[e, 1, k] = middle - x[j][k] == model.y_half[e, 1, k]
