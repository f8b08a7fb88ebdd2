"""Multiplying out Pyomo expressions.

Pyomo's own expansion would square an anchor's coordinates before any origin is subtracted,
which loses every digit of a short distance on a national grid.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import native_numeric_types, value

from dgcycle.solvers._models._quadratics import Quadratics

# Coefficients by the columns that they multiply, larger first, with −1 for a missing factor.
Polynomial = dict[tuple[int, int], float]
CONSTANT = (-1, -1)


class NotQuadraticError(Exception):
    """An expression cannot be expanded. The message says why."""


class Expander:
    """Expands expressions in the offsets of variables from an origin."""

    def __init__(self, variables: list[Any], origin: list[float]) -> None:
        self._columns = {id(entry): (column, -1) for column, entry in enumerate(variables)}
        self._origin = origin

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
        elif (scaled := _scaled(node)) is not None:
            self.add(total, scaled[1], factor * scaled[0])
        elif isinstance(node, nodes.ProductExpression):
            _add_product(total, self.expand(node.args[0]), self.expand(node.args[1]), factor)
        elif _exponent(node) == 2:
            base = self.expand(node.args[0])
            _add_product(total, base, base, factor)
        elif node.is_fixed():
            total[CONSTANT] += factor * _number(node)
        elif node.is_variable_type():
            raise NotQuadraticError(f"it uses {node.name}, which is not a variable of this model")
        else:
            raise NotQuadraticError(f"{_excerpt(node)} is neither linear nor quadratic")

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
        elif (root := self._square_root(node)) and any(j >= 0 for _, j in root):
            yield factor, root
        else:
            self.add(plain, node, factor)

    def _square_root(self, node: Any) -> Polynomial | None:
        if (exponent := _exponent(node)) in (2, 4):
            return self.expand(node.args[0] if exponent == 2 else node.args[0] ** 2)
        if isinstance(node, nodes.ProductExpression):
            left, right = map(self.expand, node.args)
            return left if left == right else None
        return None


def stacked(polynomials: list[Polynomial]) -> Quadratics:
    counts = [len(polynomial) for polynomial in polynomials]
    row = np.repeat(np.arange(len(polynomials)), counts)
    columns = (column for polynomial in polynomials for key in polynomial for column in key)
    first, second = np.fromiter(columns, np.intp).reshape(-1, 2).T
    numbers = np.fromiter((c for polynomial in polynomials for c in polynomial.values()), float)
    constant = np.zeros(len(polynomials))
    constant[row[first < 0]] = numbers[first < 0]
    kept = (first >= 0) & (numbers != 0)
    return Quadratics(constant, row[kept], first[kept], second[kept], numbers[kept])


def _scaled(node: Any) -> tuple[float, Any] | None:
    """See an expression as a number times a simpler one."""
    if isinstance(node, nodes.ProductExpression):
        left, right = node.args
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
    if isinstance(node, nodes.PowExpression) and _is_number(node.args[1]):
        return _number(node.args[1])
    return None


def _is_number(node: Any) -> bool:
    return type(node) in native_numeric_types or node.is_fixed()


def _number(node: Any) -> float:
    if (number := value(node, exception=False)) is None:
        raise NotQuadraticError(f"{_excerpt(node)} has no value")
    return float(number)


def _add_product(total: Polynomial, left: Polynomial, right: Polynomial, factor: float) -> None:
    for (a, b), first in left.items():
        for (c, d), second in right.items():
            if a < 0 or c < 0:
                total[(c, d) if a < 0 else (a, b)] += factor * first * second
            elif b < 0 and d < 0:
                total[(a, c) if a >= c else (c, a)] += factor * first * second
            elif first and second:
                raise NotQuadraticError("it has a product of degree above 2")


def _excerpt(node: Any) -> str:
    text = str(node)
    return text if len(text) <= 60 else f"{text[:57]}..."
