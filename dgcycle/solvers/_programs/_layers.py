"""Any smooth expression, as layers of quadratics that each pass through one function.

The outputs of a layer are further columns, after the variables, that later quadratics may read.
So √q − d is linear in the column √q, and a·b·c is the product of the column a·b with c.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.solvers._programs._functions import derivatives, values
from dgcycle.solvers._programs._quadratics import Quadratics


@dataclass(frozen=True)
class Layer:
    """All the function calls of one depth. Row r gives the column ``begin + r``."""

    begin: int
    arguments: Quadratics
    functions: dict[str, slice]
    """The rows of each function."""
    exponents: Floats
    """Of the powers; 0 in the other rows."""
    owners: tuple[str, ...]
    """For each row, the name of a constraint or an objective that uses it."""

    @property
    def columns(self) -> slice:
        return slice(self.begin, self.begin + len(self.arguments))

    def __call__(self, z: Floats) -> Floats:
        s = self.arguments(z)
        groups = self.functions.items()
        return np.concatenate([values(f, s[at], self.exponents[at]) for f, at in groups])

    def derivatives(self, z: Floats) -> Floats:
        """Each function's first and second, as two rows. `z` already holds this layer's values."""
        s, outputs = self.arguments(z), z[self.columns]
        parts = [
            derivatives(function, s[at], outputs[at], self.exponents[at])
            for function, at in self.functions.items()
        ]
        return np.concatenate(parts, axis=1)

    def output_units(self, units: Floats) -> Floats:
        """A power has that power of its argument's unit, or 0 while that is unknown."""
        sizes = self._argument_sizes(units)
        known = (sizes > 0) | (self.exponents == 0)
        return np.power(sizes, self.exponents, out=np.zeros(len(sizes)), where=known)

    def argument_units(self, units: Floats) -> Floats:
        """What the units of the outputs say of the arguments': an angle, say, is about 1."""
        outputs, is_power = units[self.columns], self.exponents != 0
        sizes = np.where(is_power, 0.0, 1.0)
        np.power(outputs, 1 / np.where(is_power, self.exponents, 1), out=sizes, where=outputs > 0)
        for logarithm in self.functions.keys() & {"log", "log10"}:
            sizes[self.functions[logarithm]] = 0
        return sizes

    def scaled(self, units: Floats) -> tuple[Layer, Floats]:
        """The layer for columns measured in `units`, and the units of its own outputs."""
        sizes = self._argument_sizes(units)
        sizes[(sizes == 0) | (self.exponents == 0)] = 1
        return replace(self, arguments=self.arguments.scaled(units, sizes)), sizes**self.exponents

    def _argument_sizes(self, units: Floats) -> Floats:
        sizes = self.arguments.largest_terms(units)
        return np.where(sizes > 0, np.maximum(sizes, np.abs(self.arguments.constant)), 0.0)


@np.errstate(all="ignore")  # outside a function's domain, NaN tells the solver to step back
def extended(v: Floats, layers: Iterable[Layer]) -> Floats:
    """The variables, followed by the outputs of the layers."""
    for layer in layers:
        v = np.append(v, layer(v))
    return v
