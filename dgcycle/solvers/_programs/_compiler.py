"""Walking a Pyomo model once, to turn it into a program."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain, groupby
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component import ActiveComponent

from dgcycle._util._support import Floats, Ints
from dgcycle.errors import InputError, UnsupportedModelError
from dgcycle.solvers._programs._expansion import (
    CONSTANT,
    Call,
    Expander,
    NotSmoothError,
    Polynomial,
)
from dgcycle.solvers._programs._layers import Layer
from dgcycle.solvers._programs._program import Component, Program, matched
from dgcycle.solvers._programs._quadratics import Quadratics

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
_FAILURES = (NotSmoothError, ArithmeticError, RecursionError, TypeError, ValueError)


def compile_model(
    model: Any, centre: Floats | None = None, origins: dict[str, Floats] | None = None
) -> Program:
    """Compile every active component, or refuse one by name.

    x is measured from `centre`, and other variables from the `origins` of their names.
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
        expander = Expander(entries, origin.tolist())
        sense, plain, squares = _objective(model, expander)
        active = model.component_objects(pyo.Constraint, active=True)
        equations, constraints = _numbered(active, lambda row: row.active)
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


def _numbered(components: Any, wanted: Any) -> tuple[list[Any], dict[str, Component]]:
    entries: list[Any] = []
    layout = {}
    for component in components:
        # A Reference only gives a second name to entries that another component owns.
        if component.is_reference():
            continue
        chosen = {index: entry for index, entry in component.items() if wanted(entry)}
        places = np.arange(len(entries), len(entries) + len(chosen))
        layout[component.name] = Component(places, whole_indices(list(chosen)))
        entries += chosen.values()
    return entries, layout


def _references(model: Any, entries: list[Any]) -> dict[str, Component]:
    layout = {}
    for component in model.component_objects(pyo.Var):
        if component.is_reference():
            column = {id(entry): place for place, entry in enumerate(entries)}
            chosen = {at: column[id(v)] for at, v in component.items() if id(v) in column}
            places = np.fromiter(chosen.values(), np.intp)
            layout[component.name] = Component(places, whole_indices(list(chosen)))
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
    polynomial[CONSTANT] = -least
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
