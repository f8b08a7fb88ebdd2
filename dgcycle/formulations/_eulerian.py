"""The formulation over one Eulerian circuit per component."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgcycle._util._arguments import one_of
from dgcycle._util._support import Floats
from dgcycle.formulations import _pyomo as pyo
from dgcycle.formulations._base import BOUNDED, Formulation, check_switches
from dgcycle.formulations._components import (
    add_edge_vectors,
    add_points,
    coordinate_limits,
    placed_points,
    rows_of,
    squared_norm,
)
from dgcycle.formulations._errors import ERRORS, SUFFIXES, add_errors, error_values
from dgcycle.formulations._restraints import add_restraints, restraint_values
from dgcycle.graph import Circuit, eulerian_circuits
from dgcycle.instance import Instance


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
    model.link = pyo.Constraint(model.E, model.K)
    for e, (i, j) in enumerate(ends):
        for k in range(instance.dim):
            model.link[e, k] = x[i][k] - x[j][k] == y[e][k]
    model.x_middle = pyo.Var(model.D, model.K, doc="the new vertex of each 2-path")
    model.link_half = pyo.Constraint(model.D, model.H, model.K)
    for (e, k), middle in model.x_middle.items():
        i, j = ends[e]
        model.link_half[e, 0, k] = x[i][k] - middle == model.y_half[e, 0, k]
        model.link_half[e, 1, k] = middle - x[j][k] == model.y_half[e, 1, k]
