"""Multiplying out Pyomo expressions into quadratics, and calls of functions on quadratics.

Pyomo's own expansion would square an anchor's coordinates before any origin is subtracted,
which loses every digit of a short distance on a national grid.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import native_numeric_types, value

from dgcycle.solvers._programs._functions import FUNCTIONS, POWER

# Coefficients by the columns that they multiply, larger first, with −1 for a missing factor.
Polynomial = dict[tuple[int, int], float]
CONSTANT = (-1, -1)
# A product of longer sums of calls would have an entry for every two, however few the variables.
_MOST_CALLS_IN_A_FACTOR = 4


class NotSmoothError(Exception):
    """An expression cannot be expanded. The message says why."""


class Call(NamedTuple):
    argument: Polynomial
    function: str
    exponent: float
    owner: str


class Expander:
    """Expands expressions in the offsets of variables from an origin.

    Whatever is not quadratic becomes a call, whose value has the next column after the variables.
    """

    def __init__(self, variables: list[Any], origin: list[float]) -> None:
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
        elif _exponent(node) == 2:
            if self._is_linear(base := self.expand(node.args[0])):
                _add_product(total, base, base, factor)
            else:
                total[self._call(base, POWER, 2.0)] += factor
        elif (scaled := _scaled(node)) is not None:
            self.add(total, scaled[1], factor * scaled[0])
        elif isinstance(node, nodes.ProductExpression):
            self._multiply(total, self.expand(node.args[0]), self.expand(node.args[1]), factor)
        elif node.is_fixed():
            total[CONSTANT] += factor * _number(node)
        elif node.is_variable_type():
            raise NotSmoothError(f"it uses {node.name}, which is not a variable of this model")
        elif isinstance(node, nodes.DivisionExpression):
            numerator, denominator = map(self.expand, node.args)
            self._multiply(total, numerator, {self._call(denominator, POWER, -1.0): 1.0}, factor)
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
    return (1.0, node.expr) if node.is_named_expression_type() else None


def _exponent(node: Any) -> float | None:
    if not isinstance(node, nodes.PowExpression):
        return None
    exponent = node.args[1]
    if type(exponent) is int:  # by far the most common, and much quicker than Pyomo's `value`
        return float(exponent)
    return _number(exponent) if _is_number(exponent) else None


def _is_number(node: Any) -> bool:
    return type(node) in native_numeric_types or node.is_fixed()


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
