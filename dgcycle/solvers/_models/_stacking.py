"""From the polynomials and function calls of an expansion to arrays."""

from itertools import chain, groupby

import numpy as np

from dgcycle._util._support import Ints
from dgcycle.solvers._models._expansion import Call, Polynomial
from dgcycle.solvers._models._layers import Layer
from dgcycle.solvers._models._quadratics import Quadratics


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
