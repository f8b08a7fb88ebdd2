"""A compiled model: arrays alone, which pickle and evaluate without Pyomo."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.solvers._models._quadratics import Quadratics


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
    """

    plain: Quadratics
    squares: Quadratics
    weights: Floats
    rows: Quadratics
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
    def is_linear(self) -> bool:
        return self.plain.is_linear and self.rows.is_linear and not len(self.squares)

    def objective(self, v: Floats) -> float:
        return float(self.plain(v)[0] + self.weights @ self.squares(v) ** 2)

    def violation(self, v: Floats) -> tuple[float, str]:
        """The most by which `v` breaks a bound or a constraint, and the name of that one."""
        values = self.rows(v)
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
        pairs = zip(self._statement(), other._statement(), strict=True)
        return all(np.array_equal(ours, theirs) for ours, theirs in pairs)

    def scaled(self, length: float) -> Program:
        """The same problem with every quantity near 1, if x and y are about `length`."""
        units = self._units(length)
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
            row_lower=self.row_lower / row_sizes,
            row_upper=self.row_upper / row_sizes,
            lower=self.lower / units,
            upper=self.upper / units,
            initial=self.initial / units,
            units=units,
            row_sizes=row_sizes,
            objective_size=self.objective_size * size,
        )

    def _units(self, length: float) -> Floats:
        """Give each other variable the unit of the known terms that it is added to."""
        units = np.zeros(self.size)
        for name in ("x", "y"):
            if name in self.variables:
                units[self.variables[name].places] = length
        # A variable that only ever stands beside numbers takes its unit from those.
        for use_constants in (False, False, False, True):
            found = np.zeros(self.size)
            for functions in (self.rows, self.squares):
                sizes = functions.largest_terms(units)
                if use_constants:
                    sizes = _first_positive(sizes, np.abs(functions.constant), 0.0)
                linear = functions.second < 0
                implied = sizes[functions.row[linear]] / np.abs(functions.coefficient[linear])
                np.maximum.at(found, functions.first[linear], implied)
            units = np.where((units > 0) | self.integer, units, found)
        return np.where(self.integer, 1.0, _first_positive(units, length, length))

    def _statement(self) -> list[Any]:
        functions = (self.plain, self.squares, self.rows)
        return [
            *(array for function in functions for array in vars(function).values()),
            *(self.weights, self.row_lower, self.row_upper, self.lower, self.upper, self.integer),
            self.objective_size,
        ]


def _first_positive(first: Floats, second: Floats | float, otherwise: float) -> Floats:
    return np.where(first > 0, first, np.where(np.greater(second, 0), second, otherwise))
