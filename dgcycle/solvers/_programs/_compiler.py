"""Walking a Pyomo model once, to multiply its expressions out into a program."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import chain, compress, groupby
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core import expr as nodes
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numvalue import native_numeric_types, value

from dgcycle._util._support import Floats, Ints
from dgcycle.errors import InputError, UnsupportedModelError
from dgcycle.solvers._programs._program import (
    ABS,
    FUNCTIONS,
    POWER,
    Component,
    Entries,
    Layer,
    Program,
    Quadratics,
    matched,
)

# Coefficients by the columns that they multiply, larger first, with −1 for a missing factor.
Polynomial = dict[tuple[int, int], float]
CONSTANT = (-1, -1)
# A product of longer sums of calls would have an entry for every two, however few the variables.
_MOST_CALLS_IN_A_FACTOR = 4

_SAME_NUMBER = 1e-9  # within which the two sides of a row without variables agree

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)


class NotSmoothError(Exception):
    """An expression cannot be expanded. The message says why."""


_FAILURES = (NotSmoothError, ArithmeticError, RecursionError, TypeError, ValueError)


class Call(NamedTuple):
    argument: Polynomial
    function: str
    exponent: float
    owner: str


class Expander:
    """Expands expressions in the offsets of variables from an origin.

    Whatever is not quadratic becomes a call, whose value has the next column after the variables.
    Pyomo's own expansion would square an anchor's coordinates before any origin is subtracted,
    which loses every digit of a short distance on a national grid.
    """

    def __init__(self, variables: list[Any], origin: list[float], kinks: bool) -> None:
        self._kinks = kinks
        self._columns = {id(entry): (column, -1) for column, entry in enumerate(variables)}
        self._origin = origin
        self._known_calls: dict[Any, int] = {}
        self.calls: list[Call] = []
        self.owner: Any = None  # the constraint or objective at hand

    def expand(self, node: Any) -> Polynomial:
        polynomial: Polynomial = defaultdict(float)
        self.add(polynomial, node, 1.0)
        return polynomial

    def add(self, total: Polynomial, node: Any, factor: float) -> None:
        """Add `factor` times an expression to a polynomial."""
        if (key := self._columns.get(id(node))) is not None:
            total[key] += factor
            if shift := self._origin[key[0]]:
                total[CONSTANT] += factor * shift
        elif type(node) in native_numeric_types:
            total[CONSTANT] += factor * node
        elif isinstance(node, nodes.SumExpression):
            for term in node.args:
                self.add(total, term, factor)
        elif type(node) is nodes.MonomialTermExpression and type(node.args[0]) is int:
            self.add(total, node.args[1], factor * node.args[0])  # as every minus sign in a sum is
        elif _exponent(node) == 2:
            if (key := self._columns.get(id(node.args[0]))) and not self._origin[key[0]]:
                total[key[0], key[0]] += factor
            elif self._is_linear(base := self.expand(node.args[0])):
                _add_product(total, base, base, factor)
            else:
                total[self._call(base, POWER, 2.0)] += factor
        elif (scaled := _scaled(node)) is not None:
            self.add(total, scaled[1], factor * scaled[0])
        elif isinstance(node, nodes.ProductExpression):
            self._multiply(total, self.expand(node.args[0]), self.expand(node.args[1]), factor)
        elif _is_number(node) or (node.is_fixed() and not node.is_expression_type()):
            total[CONSTANT] += factor * _number(node)
        elif node.is_variable_type():
            raise NotSmoothError(f"it uses {node.name}, which is not a variable of this model")
        elif isinstance(node, nodes.DivisionExpression):
            numerator, denominator = map(self.expand, node.args)
            self._multiply(total, numerator, {self._call(denominator, POWER, -1.0): 1.0}, factor)
        elif self._kinks and isinstance(node, nodes.MaxExpression | nodes.MinExpression):
            sign = 1 if isinstance(node, nodes.MaxExpression) else -1
            self.add(total, reduce(lambda a, b: (a + b + sign * abs(a - b)) / 2, node.args), factor)
        else:
            total[self._function(node)] += factor

    def split(
        self, node: Any, factor: float, plain: Polynomial
    ) -> Iterator[tuple[float, Polynomial]]:
        """Yield the weighted squares in an objective, and add all its other terms to `plain`."""
        if type(node) in native_numeric_types:
            self.add(plain, node, factor)
        elif isinstance(node, nodes.SumExpression):
            for term in node.args:
                yield from self.split(term, factor, plain)
        elif (scaled := _scaled(node)) is not None:
            yield from self.split(scaled[1], factor * scaled[0], plain)
        elif (root := self._square_root(node)) and not self._is_linear(root):
            yield factor, self._whole(root) if self._has_many_calls(root) else root
        else:
            self.add(plain, node, factor)

    def _square_root(self, node: Any) -> Polynomial | None:
        if (exponent := _exponent(node)) in (2, 4):
            return self.expand(node.args[0] if exponent == 2 else node.args[0] ** 2)
        if isinstance(node, nodes.ProductExpression):
            left, right = map(self.expand, node.args)
            return left if left == right else None
        return None

    def _is_linear(self, polynomial: Polynomial) -> bool:
        size = len(self._origin)
        for first, second in polynomial:  # noqa: SIM110 (a generator would slow every square)
            if second >= 0 or first >= size:
                return False
        return True

    def _has_many_calls(self, polynomial: Polynomial) -> bool:
        size = len(self._origin)
        return bool(self.calls) and sum(i >= size for i, _ in polynomial) > _MOST_CALLS_IN_A_FACTOR

    def _whole(self, polynomial: Polynomial) -> Polynomial:
        """The same, as one column."""
        return {self._call(polynomial, POWER, 1.0): 1.0}

    def _multiply(
        self, total: Polynomial, left: Polynomial, right: Polynomial, factor: float
    ) -> None:
        left, right = (
            self._whole(each)
            if any(j >= 0 for _, j in each) or self._has_many_calls(each)
            else each
            for each in (left, right)
        )
        _add_product(total, left, right, factor)

    def _function(self, node: Any) -> tuple[int, int]:
        if isinstance(node, nodes.PowExpression):
            base, power = node.args
            if (exponent := _exponent(node)) is not None:
                return self._call(self.expand(base), POWER, exponent) if exponent else CONSTANT
            if not _is_number(base):
                logarithm = {self._call(self.expand(base), "log"): 1.0}
            elif _number(base) > 0:
                logarithm = {CONSTANT: math.log(_number(base))}
            else:
                raise NotSmoothError(f"{_excerpt(node)} needs a positive base")
            product: Polynomial = defaultdict(float)
            self._multiply(product, logarithm, self.expand(power), 1.0)
            return self._call(product, "exp")
        name = node.getname() if isinstance(node, nodes.UnaryFunctionExpression) else None
        if name == "sqrt":
            return self._call(self.expand(node.args[0]), POWER, 0.5)
        if name == ABS and self._kinks:
            return self._call(self.expand(node.args[0]), ABS, 1.0)
        if name in FUNCTIONS:
            return self._call(self.expand(node.args[0]), name)
        raise NotSmoothError(f"{_excerpt(node)} is not one of Pyomo's smooth functions")

    def _call(self, argument: Polynomial, function: str, exponent: float = 0.0) -> tuple[int, int]:
        """The key of the call's value. Equal calls share one."""
        argument = {key: number for key, number in argument.items() if number}
        signature = (frozenset(argument.items()), function, exponent)
        if signature not in self._known_calls:
            self._known_calls[signature] = len(self._origin) + len(self.calls)
            self.calls.append(Call(argument, function, exponent, self.owner.name))
        return self._known_calls[signature], -1


def _scaled(node: Any) -> tuple[float, Any] | None:
    """See an expression as a number times a simpler one."""
    if isinstance(node, nodes.ProductExpression):
        left, right = node.args
        if type(left) in native_numeric_types:
            return float(left), right
        if _is_number(left):
            return _number(left), right
        return (_number(right), left) if _is_number(right) else None
    if isinstance(node, nodes.PowExpression):
        return (1.0, node.args[0]) if _exponent(node) == 1 else None
    if isinstance(node, nodes.NegationExpression):
        return -1.0, node.args[0]
    if isinstance(node, nodes.DivisionExpression) and _is_number(node.args[1]):
        return 1 / _number(node.args[1]), node.args[0]
    if isinstance(node, nodes.Expr_ifExpression) and _is_number(node.args[0]):
        return 1.0, node.args[1 if value(node.args[0]) else 2]
    return (1.0, node.expr) if node.is_named_expression_type() else None


def _exponent(node: Any) -> float | None:
    if not isinstance(node, nodes.PowExpression):
        return None
    exponent = node.args[1]
    if type(exponent) is int:  # by far the most common, and much quicker than Pyomo's `value`
        return float(exponent)
    return _number(exponent) if _is_number(exponent) else None


def _is_number(node: Any) -> bool:
    """Pyomo also calls a product with a factor of 0 fixed, though it cannot evaluate it."""
    if type(node) in native_numeric_types:
        return True
    return node.is_fixed() and value(node, exception=False) is not None


def _number(node: Any) -> float:
    if (number := value(node, exception=False)) is None:
        raise NotSmoothError(f"{_excerpt(node)} has no value")
    return float(number)


def _add_product(total: Polynomial, left: Polynomial, right: Polynomial, factor: float) -> None:
    """Neither factor has a quadratic term."""
    for (a, _), first in left.items():
        for (b, _), second in right.items():
            total[(a, b) if a >= b else (b, a)] += factor * first * second


def _excerpt(node: Any) -> str:
    text = str(node)
    return text if len(text) <= 60 else f"{text[:57]}..."


def compile_model(
    model: Any,
    centre: Floats | None = None,
    origins: dict[str, Floats] | None = None,
    *,
    kinks: bool = False,
) -> Program:
    """Compile every active component, or refuse one by name.

    x is measured from `centre`, and other variables from the `origins` of their names. With
    `kinks`, abs, max and min are compiled too, though they have no derivatives.
    """
    for component in model.component_objects(active=True):
        is_unknown = isinstance(component, ActiveComponent) and component.ctype not in _UNDERSTOOD
        if is_unknown and len(component):
            raise _refusal(component, f"it is a {component.ctype.__name__}")
    with PauseGC():
        entries, variables = _numbered(model.component_objects(pyo.Var), lambda v: not v.fixed)
        variables |= _references(model, entries)
        origin = np.zeros(len(entries))
        if centre is not None and (x := variables.get("x")) and x.indices is not None:
            origin[x.places] = centre[x.indices[:, 1]]
        for places, values in matched(variables, origins or {}):
            origin[places] = values
        expander = Expander(entries, origin.tolist(), kinks)
        sense, plain, squares = _objective(model, expander)
        active = model.component_objects(pyo.Constraint, active=True)
        equations, constraints = _numbered(active, lambda row: row.active)
        _add_referenced(model, equations, constraints)
        rows = [_row(equation, expander) for equation in equations]
        row_lower, row_upper = _limits([limits for _, limits in rows])
        for call in expander.calls:
            _check_finite(call.owner, [call.exponent, *call.argument.values()])
        groups = [[plain], [square for _, square in squares], [body for body, _ in rows]]
        functions, layers = stacked(groups, expander.calls, len(entries))
        # As in Pyomo's own writers, the domain of a variable that nothing reads does not count.
        read = [each.columns for each in (*functions, *(layer.arguments for layer in layers))]
        read += [variables[name].places for name in ("x", "y") if name in variables]
        used = list(zip(entries, np.isin(range(len(entries)), np.concatenate(read)), strict=True))
        lower, upper = _limits([entry.bounds if use else (None, None) for entry, use in used])
        initial = np.array([entry.value for entry in entries], dtype=float)
        return Program(
            plain=functions[0],
            squares=functions[1],
            rows=functions[2],
            layers=layers,
            weights=np.array([weight for weight, _ in squares]),
            row_lower=row_lower,
            row_upper=row_upper,
            lower=lower - origin,
            upper=upper - origin,
            integer=np.array([use and _is_integer(entry) for entry, use in used], dtype=bool),
            initial=np.nan_to_num(initial - origin),
            origin=origin,
            units=np.ones(len(entries)),
            row_sizes=np.ones(len(rows)),
            objective_size=sense,
            variables=variables,
            constraints=constraints,
        )


def whole_indices(indices: list[Any]) -> Any:
    """Pyomo indices as the rows of an array, or None unless all are whole numbers."""
    try:
        array = np.array(indices)
    except ValueError:
        return None
    return array.reshape(len(indices), -1) if array.dtype.kind == "i" else None


def _component(component: Any, chosen: list[bool], places: Ints) -> Component:
    """The `chosen` entries have these places."""
    keys, slots = list(component.keys()), np.flatnonzero(chosen)
    numbers = np.full(len(keys), np.nan)
    if component.ctype is pyo.Var and len(slots) < len(keys):
        numbers = np.array([entry.value for entry in component.values()], dtype=float)
    if keys == [None]:
        return Component(places, None, Entries(None, numbers.reshape(()), slots))
    if (indices := whole_indices(keys)) is None:
        return Component(places, None, Entries(keys, numbers, slots))
    entries, shape = Entries(keys, numbers, slots), (indices.max(axis=0) + 1).tolist()
    if indices.min() == 0 and math.prod(shape) == len(keys):
        order = np.ravel_multi_index(tuple(indices.T), shape)
        entries = Entries(None, numbers[order.argsort()].reshape(shape), order[slots])
    return Component(places, indices[slots] if len(slots) else None, entries)


def variable_values(model: Any) -> dict[str, Any]:
    """As they stand in a Pyomo model, with NaN where there is none."""
    nowhere = np.empty(0, dtype=np.intp)
    return {
        each.name: _component(each, [], nowhere).filled(np.empty(0))
        for each in model.component_objects(pyo.Var)
    }


def _numbered(components: Any, wanted: Any) -> tuple[list[Any], dict[str, Component]]:
    entries: list[Any] = []
    layout = {}
    for component in components:
        # A Reference only gives a second name to entries that another component owns.
        if not component.is_reference():
            layout[component.name] = _appended(component, wanted, entries)
    return entries, layout


def _appended(component: Any, wanted: Any, entries: list[Any]) -> Component:
    own, before = list(component.values()), len(entries)
    chosen = list(map(wanted, own))
    entries += compress(own, chosen)
    return _component(component, chosen, np.arange(before, len(entries)))


def _add_referenced(model: Any, rows: list[Any], layout: dict[str, Component]) -> None:
    """A Reference keeps a row in the model when the block that owns it is switched off."""
    known: set[int] = set()
    for component in model.component_objects(pyo.Constraint, active=True):
        if component.is_reference():
            known.update(map(id, rows))
            more = _appended(component, lambda row: row.active and id(row) not in known, rows)
            layout[component.name] = replace(more, indices=None)


def _references(model: Any, entries: list[Any]) -> dict[str, Component]:
    layout = {}
    for component in model.component_objects(pyo.Var):
        if component.is_reference():
            column = {id(entry): place for place, entry in enumerate(entries)}
            places = np.array([column.get(id(v), -1) for v in component.values()], dtype=np.intp)
            layout[component.name] = _component(
                component, (places >= 0).tolist(), places[places >= 0]
            )
    return layout


def _objective(
    model: Any, expander: Expander
) -> tuple[float, Polynomial, list[tuple[float, Polynomial]]]:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(repr(objective.name) for objective in objectives)
        raise InputError(
            f"the model has several active objectives ({names}): deactivate all but one"
        )
    plain: Polynomial = defaultdict(float)
    if not objectives:
        return 1.0, plain, []
    sense = 1.0 if objectives[0].is_minimizing() else -1.0
    expander.owner = objectives[0]
    try:
        squares = list(expander.split(objectives[0].expr, sense, plain))
    except _FAILURES as error:
        raise _refusal(objectives[0], error) from None
    _check_finite(objectives[0], [*plain.values(), *(w * sum(q.values()) for w, q in squares)])
    return sense, plain, squares


def _row(equation: Any, expander: Expander) -> tuple[Polynomial, tuple[Any, Any]]:
    expander.owner = equation
    try:
        lower, body, upper = equation.to_bounded_expression(evaluate_bounds=True)
        polynomial = expander.expand(body)
    except _FAILURES as error:
        raise _refusal(equation, error) from None
    _check_finite(equation, polynomial.values())
    lower = -math.inf if lower is None else lower - polynomial[CONSTANT]
    upper = math.inf if upper is None else upper - polynomial[CONSTANT]
    # The row's constant shows how large its terms must be. How large they may be says nothing,
    # and a limit such as 1e20 would round everything else away.
    least = min(max(lower, 0.0), upper)
    is_rounding = 0 < abs(least) <= _SAME_NUMBER * abs(polynomial[CONSTANT]) and not any(
        number for key, number in polynomial.items() if key != CONSTANT
    )
    polynomial[CONSTANT] = 0.0 if is_rounding else -least
    return polynomial, (lower - least, upper - least)


def _check_finite(component: Any, numbers: Iterable[float]) -> None:
    if not math.isfinite(sum(numbers)):
        raise InputError(f"the model's {str(component)!r} has a number that is NaN or infinite")


def _limits(pairs: list[tuple[Any, Any]]) -> tuple[Floats, Floats]:
    lower, upper = np.array(pairs, dtype=float).reshape(-1, 2).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _is_integer(entry: Any) -> bool:
    if entry.is_continuous():
        return False
    if not entry.is_integer():
        raise _refusal(entry, "its domain is neither an interval nor a range of integers")
    return True


def _refusal(component: Any, cause: object) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"cannot compile {component.name!r}: {cause}. Constraints and objectives must be smooth, "
        "of sums, products, quotients, powers, sqrt, exp, log and trigonometric functions; "
        "PyomoSolver takes whatever its solver does"
    )


def stacked(
    groups: list[list[Polynomial]], calls: list[Call], size: int
) -> tuple[list[Quadratics], tuple[Layer, ...]]:
    """Call number c is the column ``size + c`` in the polynomials, and moves into its layer."""
    functions = [_quadratics(polynomials) for polynomials in groups]
    if not calls:
        return functions, ()
    # A call whose terms cancelled must go: outside its domain it would still spoil derivatives.
    used = set(np.concatenate([each.columns for each in functions]).tolist())
    for column in reversed(range(size, size + len(calls))):
        if column in used:
            used.update(_columns(calls[column - size].argument))
    depth = [0] * size
    for call in calls:
        depth.append(1 + max((depth[column] for column in _columns(call.argument)), default=0))
    order = [column for column in range(size, len(depth)) if column in used]
    order.sort(key=lambda column: (depth[column], calls[column - size].function))
    places = np.append(np.arange(len(depth)), -1)
    places[order] = size + np.arange(len(order))
    layers: list[Layer] = []
    for _, columns in groupby(order, depth.__getitem__):
        begin = layers[-1].columns.stop if layers else size
        layers.append(_layer(begin, [calls[column - size] for column in columns], places))
    return [each.renumbered(places) for each in functions], tuple(layers)


def _columns(polynomial: Polynomial) -> list[int]:
    return [column for key in polynomial for column in key if column >= 0]


def _layer(begin: int, calls: list[Call], places: Ints) -> Layer:
    arguments, functions, exponents, owners = zip(*calls, strict=True)
    names, firsts, counts = np.unique(functions, return_index=True, return_counts=True)
    rows = {str(f): slice(at, at + n) for f, at, n in zip(names, firsts, counts, strict=True)}
    quadratics = _quadratics(list(arguments)).renumbered(places)
    return Layer(begin, quadratics, rows, np.array(exponents), owners)


def _quadratics(polynomials: list[Polynomial]) -> Quadratics:
    counts = [len(polynomial) for polynomial in polynomials]
    row = np.repeat(np.arange(len(polynomials)), counts)
    columns = chain.from_iterable(chain.from_iterable(polynomials))
    first, second = np.fromiter(columns, np.intp).reshape(-1, 2).T
    numbers = np.fromiter(chain.from_iterable(each.values() for each in polynomials), float)
    constant = np.zeros(len(polynomials))
    constant[row[first < 0]] = numbers[first < 0]
    kept = (first >= 0) & (numbers != 0)
    return Quadratics(constant, row[kept], first[kept], second[kept], numbers[kept])
