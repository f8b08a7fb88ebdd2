"""A compiled model: arrays alone, which pickle and evaluate without Pyomo."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import mask_of
from dgcycle.solvers._programs._layers import Layer, extended
from dgcycle.solvers._programs._quadratics import Quadratics


@dataclass(frozen=True)
class Component:
    """Which columns or rows stand for a named variable or constraint of the model."""

    places: Ints
    indices: Ints | None
    """The index of each place, when all are tuples of whole numbers."""


@dataclass(frozen=True, kw_only=True)
class Program:
    """Minimise ``plain(v) + weights @ squares(v)**2`` within bounds on v and on ``rows(v)``.

    The model's own variables are ``origin + units * v``, its constraints are `row_sizes` times
    the rows, and its objective is `objective_size` times this one: negative, if it maximises.
    The quadratics read v and, in further columns, the outputs of the `layers`.
    """

    plain: Quadratics
    squares: Quadratics
    weights: Floats
    rows: Quadratics
    layers: tuple[Layer, ...]
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    initial: Floats
    origin: Floats
    units: Floats
    row_sizes: Floats
    objective_size: float
    variables: dict[str, Component]
    constraints: dict[str, Component]

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def width(self) -> int:
        return self.layers[-1].columns.stop if self.layers else self.size

    @property
    def read(self) -> Mask:
        """The variables that some function depends on."""
        return mask_of(self.width, np.concatenate([f.columns for f in self._functions]))[
            : self.size
        ]

    @property
    def _functions(self) -> list[Quadratics]:
        return [self.plain, self.squares, self.rows, *(each.arguments for each in self.layers)]

    @property
    def is_linear(self) -> bool:
        is_curved = self.layers or len(self.squares)
        return self.plain.is_linear and self.rows.is_linear and not is_curved

    @property
    def linear_equations(self) -> Mask:
        found = self.row_lower == self.row_upper
        found[self.rows.row[(self.rows.second >= 0) | (self.rows.first >= self.size)]] = False
        return found

    def objective(self, v: Floats) -> float:
        """Infinite outside a function's domain."""
        if not np.isfinite(z := extended(v, self.layers)).all():
            return np.inf
        return float(self.plain(z)[0] + self.weights @ self.squares(z) ** 2)

    @np.errstate(all="ignore")
    def undefined(self, v: Floats, *, derivatives: bool = False) -> str | None:
        """The name of a constraint or objective with a function that is not finite at `v`."""
        z = extended(v, self.layers)
        for layer in self.layers:
            figures = np.vstack([z[layer.columns], *(layer.derivatives(z) if derivatives else ())])
            if not (finite := np.isfinite(figures).all(axis=0)).all():
                return layer.owners[finite.argmin()]
        return None

    def violation(self, v: Floats) -> tuple[float, str]:
        """The most by which `v` breaks a bound or a constraint, and the name of that one."""
        if (owner := self.undefined(v)) is not None:
            return np.inf, owner
        values = self.rows(extended(v, self.layers))
        outside = np.maximum(self.lower - v, v - self.upper)
        outside = np.maximum(outside, np.abs(v - v.round()) * self.integer)
        worst = (0.0, "")
        for gaps, components in (
            (outside, self.variables),
            (np.maximum(self.row_lower - values, values - self.row_upper), self.constraints),
        ):
            for name, component in components.items():
                worst = max(worst, (float(gaps[component.places].max(initial=0.0)), name))
        return worst

    def with_integers_at(self, v: Floats) -> Program:
        """The continuous program that is left when the integer variables are fixed."""
        return replace(
            self,
            lower=np.where(self.integer, v.round(), self.lower),
            upper=np.where(self.integer, v.round(), self.upper),
            integer=np.zeros_like(self.integer),
        )

    def same_as(self, other: Program) -> bool:
        """Whether two programs state the same problem in the same order."""
        ours, theirs = self._statement(), other._statement()
        return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))

    def scaled(self, length: float, known: dict[str, float] | None = None) -> Program:
        """The same problem with every quantity near 1, if x and y are about `length`.

        Other variables may have `known` units.
        """
        units, layers = self._units(length, known or {}), []
        for layer in self.layers:
            layer, outputs = layer.scaled(units)
            layers.append(layer)
            units = np.append(units, outputs)
        own = units[: self.size]
        row_sizes, square_sizes = (
            _first_positive(functions.largest_terms(units), np.abs(functions.constant), 1.0)
            for functions in (self.rows, self.squares)
        )
        weights = self.weights * square_sizes**2
        parts = np.abs(np.append(weights, self.plain.terms(units)))
        size = float(np.median(parts[parts > 0])) if parts.any() else 1.0
        return replace(
            self,
            plain=self.plain.scaled(units, np.array([size])),
            squares=self.squares.scaled(units, square_sizes),
            weights=weights / size,
            rows=self.rows.scaled(units, row_sizes),
            layers=tuple(layers),
            row_lower=self.row_lower / row_sizes,
            row_upper=self.row_upper / row_sizes,
            lower=self.lower / own,
            upper=self.upper / own,
            initial=self.initial / own,
            units=own,
            row_sizes=row_sizes,
            objective_size=self.objective_size * size,
        )

    def _units(self, length: float, known: dict[str, float]) -> Floats:
        """Give each other variable the unit of the known terms that it is added to."""
        units = np.zeros(self.width)
        integer = np.append(self.integer, np.zeros(self.width - self.size, dtype=bool))
        for name, unit in ({"x": length, "y": length} | known).items():
            if name in self.variables:
                units[self.variables[name].places] = unit
        # A variable that only ever stands beside numbers takes its unit from those.
        for use_constants in (False, False, False, True):
            for layer in self.layers:
                outputs = layer.output_units(units)
                units[layer.columns] = _first_positive(outputs, units[layer.columns], 0.0)
            hints: list[tuple[Quadratics, Any]] = [(self.rows, 0.0), (self.squares, 0.0)]
            hints += [(layer.arguments, layer.argument_units(units)) for layer in self.layers]
            found = np.zeros(self.width)
            for functions, hint in hints:
                sizes = _first_positive(functions.largest_terms(units), hint, 0.0)
                if use_constants:
                    sizes = _first_positive(sizes, np.abs(functions.constant), 0.0)
                linear = functions.second < 0
                implied = sizes[functions.row[linear]] / np.abs(functions.coefficient[linear])
                np.maximum.at(found, functions.first[linear], implied)
            units = np.where((units > 0) | integer, units, found)
        return np.where(self.integer, 1.0, _first_positive(units[: self.size], length, length))

    def _statement(self) -> list[Any]:
        return [
            *(part for each in self.layers for part in (each.exponents, str(each.functions))),
            *(array for function in self._functions for array in vars(function).values()),
            *(self.weights, self.row_lower, self.row_upper, self.lower, self.upper, self.integer),
            self.objective_size,
        ]


def matched(
    components: dict[str, Component], arrays: dict[str, Floats]
) -> list[tuple[Ints, Floats]]:
    matches = []
    for name, array in arrays.items():
        if (component := components.get(name)) is None or not len(component.places):
            continue
        index = () if component.indices is None else tuple(component.indices.T)
        matches.append((component.places, np.asarray(array, dtype=float)[index]))
    return matches


def _first_positive(first: Floats, second: Floats | float, otherwise: float) -> Floats:
    return np.where(first > 0, first, np.where(np.greater(second, 0), second, otherwise))
