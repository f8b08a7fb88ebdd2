"""A compiled model: layers of quadratics, as arrays that pickle and evaluate without Pyomo."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dgcycle._util._support import Floats, Ints, Mask, frozen
from dgcycle.graph._arrays import mask_of

# Numbers that sum to less than this share of their sizes cancel but for rounding.
ROUNDING = 1e-13

POWER, ABS = "power", "abs"
_LN10 = np.log(10)

# From the argument s and the value f. NumPy knows each function by the same name as Pyomo.
_DERIVATIVES: dict[str, Callable[[Floats, Floats], tuple[Floats, Floats]]] = {
    "exp": lambda s, f: (f, f),
    "log": lambda s, f: (1 / s, -1 / s**2),
    "log10": lambda s, f: (1 / (_LN10 * s), -1 / (_LN10 * s**2)),
    "sin": lambda s, f: (np.cos(s), -f),
    "cos": lambda s, f: (-np.sin(s), -f),
    "tan": lambda s, f: (1 + f**2, 2 * f * (1 + f**2)),
    "asin": lambda s, f: ((1 - s**2) ** -0.5, s * (1 - s**2) ** -1.5),
    "acos": lambda s, f: (-((1 - s**2) ** -0.5), -s * (1 - s**2) ** -1.5),
    "atan": lambda s, f: (1 / (1 + s**2), -2 * s / (1 + s**2) ** 2),
    "sinh": lambda s, f: (np.cosh(s), f),
    "cosh": lambda s, f: (np.sinh(s), f),
    "tanh": lambda s, f: (1 - f**2, -2 * f * (1 - f**2)),
    "asinh": lambda s, f: ((1 + s**2) ** -0.5, -s * (1 + s**2) ** -1.5),
    "acosh": lambda s, f: ((s**2 - 1) ** -0.5, -s * (s**2 - 1) ** -1.5),
    "atanh": lambda s, f: (1 / (1 - s**2), 2 * s / (1 - s**2) ** 2),
}
FUNCTIONS = frozenset(_DERIVATIVES)


def sums(slots: Ints, values: Floats, count: int) -> Floats:
    # Without values, bincount gives integers.
    return np.bincount(slots, values, minlength=count).astype(float, copy=False)


def entries_of_rows(starts: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """All entries in some rows of a CSR matrix: which of `rows` each is in, and its place."""
    counts = starts[rows + 1] - starts[rows]
    which = np.repeat(np.arange(len(rows)), counts)
    return which, np.arange(len(which)) + (starts[rows] + counts - np.cumsum(counts))[which]


class Pattern:
    """The distinct places among some entries of a matrix, sorted by row and then by column."""

    def __init__(self, rows: Ints, columns: Ints, width: int) -> None:
        keys, self.slots = np.unique(rows * np.int64(width) + columns, return_inverse=True)
        self.rows, self.columns = np.divmod(keys, width)

    def sum(self, entries: Floats) -> Floats:
        """Add up the entries that share a place."""
        return sums(self.slots, entries, len(self.rows))


@dataclass(frozen=True)
class Quadratics:
    """Function r is its `constant` plus, over its terms, coefficient · v[first] · v[second].

    A linear term has `second` = −1, and in any other `first` ≥ `second`. Terms are sorted by row.
    """

    constant: Floats
    row: Ints
    first: Ints
    second: Ints
    coefficient: Floats

    def __len__(self) -> int:
        return len(self.constant)

    def __call__(self, v: Floats) -> Floats:
        return self.constant + sums(self.row, self.terms(v), len(self))

    def terms(self, v: Floats) -> Floats:
        extended = np.append(v, 1.0)
        return self.coefficient * extended.take(self.first) * extended.take(self.second)

    def largest_terms(self, v: Floats) -> Floats:
        """The size of each function's largest term at `v`."""
        largest = np.zeros(len(self))
        np.maximum.at(largest, self.row, np.abs(self.terms(v)))
        return largest

    def scaled(self, units: Floats, sizes: Floats) -> Quadratics:
        """The functions divided by `sizes`, of variables measured in `units`."""
        coefficient = self.terms(units) / sizes[self.row]
        return replace(self, constant=self.constant / sizes, coefficient=coefficient)

    def only(self, kept: Mask) -> Quadratics:
        mine = kept[self.row]
        row = (np.cumsum(kept) - 1)[self.row[mine]]
        terms = (self.first[mine], self.second[mine], self.coefficient[mine])
        return Quadratics(self.constant[kept], row, *terms)

    def renumbered(self, places: Ints) -> Quadratics:
        """With column c at `places[c]`. The last place is −1, which stands for no column."""
        first, second = places[self.first], places[self.second]
        return replace(self, first=np.maximum(first, second), second=np.minimum(first, second))

    def substituted(self, matrix: csr_array) -> Quadratics:
        """The functions of u, if (v, 1) = matrix @ (u, 1)."""
        height, width = matrix.shape
        term, left = entries_of_rows(matrix.indptr, self.first)
        which, right = entries_of_rows(matrix.indptr, self.second[term] % height)
        term, left = term[which], left[which]
        numbers = self.coefficient[term] * matrix.data[left] * matrix.data[right]
        # Counted from 1, so that the column of the constant comes first.
        second, first = np.sort((matrix.indices[np.stack([left, right])] + 1) % width, axis=0)
        monomials = Pattern(first, second, width)
        terms = Pattern(self.row[term], monomials.slots, max(len(monomials.rows), 1))
        first, second = monomials.rows[terms.columns] - 1, monomials.columns[terms.columns] - 1
        numbers, sizes = terms.sum(numbers), terms.sum(np.abs(numbers))
        constant = self.constant + sums(terms.rows, numbers * (first < 0), len(self))
        kept = (first >= 0) & (np.abs(numbers) > ROUNDING * sizes)
        return Quadratics(constant, terms.rows[kept], first[kept], second[kept], numbers[kept])

    @property
    def columns(self) -> Ints:
        """All that the terms read, with repeats."""
        return np.append(self.first, self.second[self.second >= 0])

    @property
    def is_linear(self) -> bool:
        return bool((self.second < 0).all())

    def linear_part(self, size: int) -> csr_array:
        linear = self.second < 0
        places = (self.row[linear], self.first[linear])
        return csr_array((self.coefficient[linear], places), shape=(len(self), size))


class Derivatives:
    """The derivatives of quadratics in `size` variables, on a pattern that is found once."""

    def __init__(self, functions: Quadratics, size: int) -> None:
        curved = functions.second >= 0
        self.curvature_rows = functions.first[curved]
        self.curvature_columns = functions.second[curved]
        self._owner = functions.row[curved]
        on_diagonal = self.curvature_rows == self.curvature_columns
        self._curvature = functions.coefficient[curved] * np.where(on_diagonal, 2, 1)

        # By the product rule, a term adds its other factor to the slope along each variable.
        row = np.append(functions.row, self._owner)
        along = np.append(functions.first, self.curvature_columns)
        other = np.append(functions.second, self.curvature_rows) % (size + 1)
        pattern = Pattern(row, along, size)
        self.rows, self.columns = pattern.rows, pattern.columns
        coefficient = np.append(functions.coefficient, functions.coefficient[curved])
        self._slopes = csr_array((coefficient, (pattern.slots, other)), (len(self.rows), size + 1))

    def jacobian(self, v: Floats) -> Floats:
        """The entries at (`rows`, `columns`), which are sorted by row and then by column."""
        return self._slopes @ np.append(v, 1.0)

    def curvature(self, multipliers: Floats) -> Floats:
        """The lower triangle of the Hessian of ``multipliers @ functions``, with repeats."""
        return self._curvature * multipliers.take(self._owner)

    def pairs(self) -> tuple[Ints, Ints]:
        """Every two Jacobian entries of one row, the later first: where ∇q∇qᵀ is not zero."""
        entry = np.arange(len(self.rows))
        row_start = np.searchsorted(self.rows, self.rows)
        count = entry - row_start + 1
        later = np.repeat(entry, count)
        return later, np.arange(len(later)) - (np.cumsum(count) - count - row_start)[later]


def values(function: str, s: Floats, exponents: Floats) -> Floats:
    return s**exponents if function == POWER else getattr(np, function)(s)


def derivatives(function: str, s: Floats, f: Floats, exponents: Floats) -> tuple[Floats, Floats]:
    """The first and the second, where the arguments are `s` and the values `f`."""
    if function != POWER:
        return _DERIVATIVES[function](s, f)
    p = exponents
    # A first power has no curvature at 0 either, where the formula gives 0 · ∞.
    return p * s ** (p - 1), p * (p - 1) * s ** np.where(p == 1, 0, p - 2)


@dataclass(frozen=True)
class Layer:
    """All the function calls of one depth. Row r gives the column ``begin + r``.

    The outputs of a layer are further columns, after the variables, that later quadratics may read.
    So √q − d is linear in the column √q, and a·b·c is the product of the column a·b with c.
    """

    begin: int
    arguments: Quadratics
    functions: dict[str, slice]
    """The rows of each function."""
    exponents: Floats
    """Of the powers; 1 for abs, which keeps a unit, and 0 in the other rows."""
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


class Entries(NamedTuple):
    """All those of a variable or constraint, of which the ones at `slots` are in the program."""

    keys: list[Any] | None  # None if they fill an array from 0
    numbers: Floats
    slots: Ints

    def filled(self, values: Floats, otherwise: float | None = None) -> Any:
        """Indexed as in Pyomo: a number, an array, or else a dict."""
        numbers = (
            self.numbers.copy() if otherwise is None else np.full(self.numbers.shape, otherwise)
        )
        numbers.put(self.slots, values)
        if self.keys is not None:
            return dict(zip(self.keys, numbers.tolist(), strict=True))
        return frozen(numbers) if numbers.ndim else float(numbers)


@dataclass(frozen=True)
class Component:
    """Which columns or rows stand for a named variable or constraint of the model."""

    places: Ints
    indices: Ints | None
    """The index of each place, when all are tuples of whole numbers."""
    entries: Entries

    def filled(self, values: Floats, otherwise: float | None = None) -> Any:
        """Its share of the values of all columns or rows. A fixed variable keeps its own."""
        return self.entries.filled(values[self.places], otherwise)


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

    @property
    def crossed_limits(self) -> str | None:
        """The name of a variable or constraint whose lower limit is above its upper one."""
        sides = (
            (self.lower > self.upper, self.variables),
            (self.row_lower > self.row_upper, self.constraints),
        )
        crossed = (name for at, own in sides for name, each in own.items() if at[each.places].any())
        return next(crossed, None)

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
        """The most by which `v` breaks a bound or a constraint, and the name of that one.

        A row is judged by its terms at `v`, so a large coefficient on a 0 hides nothing.
        """
        if (owner := self.undefined(v)) is not None:
            return np.inf, owner
        z = extended(np.where(self.integer, v.round(), v), self.layers)
        values = self.rows(z)
        beyond = np.maximum(self.row_lower - values, values - self.row_upper)
        if (broken := beyond > 0).any():
            sizes = np.maximum(self.rows.largest_terms(z), self._row_units)
            beyond[broken] /= np.minimum(sizes[broken], 1.0)
        outside = np.maximum(self.lower - v, v - self.upper)
        outside = np.maximum(outside, np.abs(v - v.round()) * self.integer)
        worst = (0.0, "")
        for gaps, components in (
            (outside, self.variables),
            (beyond, self.constraints),
        ):
            for name, component in components.items():
                worst = max(worst, (float(gaps[component.places].max(initial=0.0)), name))
        return worst

    @cached_property
    def _row_units(self) -> Floats:
        """What a typical length of the points does to each row, or 1 if it has none of them."""
        points = np.zeros(self.width)
        for name in self.variables.keys() & {"x", "y"}:
            points[self.variables[name].places] = 1.0
        return _first_positive(self.rows.largest_terms(points), 0.0, 1.0)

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
        # Divided by the big M of a switch, the rest of a row would fall below any tolerance.
        continuous = np.append(own * ~self.integer, units[self.size :])
        row_sizes = _first_positive(self.rows.largest_terms(continuous), row_sizes, 1.0)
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
            found = np.full(self.width, np.nan)
            for functions, hint in hints:
                sizes = _first_positive(functions.largest_terms(units), hint, 0.0)
                if use_constants:
                    sizes = _first_positive(sizes, np.abs(functions.constant), 0.0)
                linear = functions.second < 0
                implied = sizes[functions.row[linear]] / np.abs(functions.coefficient[linear])
                # A coefficient that is 0 but for rounding must not make a unit of the numbers huge.
                columns, implied = functions.first[linear][implied > 0], implied[implied > 0]
                (np.fmin if use_constants else np.fmax).at(found, columns, implied)
            units = np.where((units > 0) | integer, units, np.nan_to_num(found))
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
