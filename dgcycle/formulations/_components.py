"""Variables and linear constraints that several formulations have.

No rule is a local function, so that a built model pickles.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dgcycle._util._support import Floats
from dgcycle.formulations import _pyomo as pyo
from dgcycle.graph import cycle_basis
from dgcycle.graph._forest import block_of_edges, centred, spanning_forest
from dgcycle.instance import Instance

Vector = Sequence[Any]


def rows_of(variable: Any, dim: int) -> list[list[Any]]:
    """The entries of a variable indexed by (something, K), as one list per vector."""
    entries = list(variable.values())
    return [entries[begin : begin + dim] for begin in range(0, len(entries), dim)]


def add_rows(model: Any, name: str, sets: tuple[Any, ...], rows: Iterable[list[Any]]) -> None:
    """A constraint with these rows, in the order of its indices. To assign them is far slower."""
    waiting = list(chain.from_iterable(rows))[::-1]
    model.add_component(name, pyo.Constraint(*sets, rule=partial(_next_row, waiting)))


def _next_row(waiting: list[Any], *_: Any) -> Any:
    return waiting.pop() if waiting else pyo.Constraint.Skip


def squared_norm(vector: Iterable[Any]) -> Any:
    return sum(entry**2 for entry in vector)


def widest_layout(instance: Instance) -> float:
    """How wide a best fit ever needs to be along an axis.

    A gap wider than every lower bound can be narrowed at no cost, unless anchors hold it open.
    """
    anchors = instance.anchor_positions
    span = np.ptp(anchors, axis=0).max() if len(anchors) else 0.0
    return float((instance.n - 1) * instance.lower.max(initial=0.0) + span)


def coordinate_limits(instance: Instance) -> Floats:
    """The paper's bound on each |y[e, k]|, finite even where no upper distance is known."""
    return np.where(np.isinf(instance.upper), widest_layout(instance), instance.upper)


def add_points(model: Any, instance: Instance, *, bounds: bool, centroid: bool) -> None:
    model.x = pyo.Var(model.V, model.K, doc="the position of each vertex")
    anchors = instance.anchor_positions
    if bounds:
        # The paper's half of the total length holds where every edge is on a cycle, which
        # offers two ways round. A bridge has no second way, so it counts in full.
        block = block_of_edges(instance.n, instance.edges)
        reach = float(coordinate_limits(instance) @ np.where(np.bincount(block)[block] > 1, 0.5, 1))
        box = anchors if len(anchors) else np.zeros((1, instance.dim))
        low, high = (box.min(axis=0) - reach).tolist(), (box.max(axis=0) + reach).tolist()
        for (_, k), entry in model.x.items():
            entry.bounds = (low[k], high[k])
    if centroid and not _is_placed(instance):
        model.centroid = pyo.Constraint(model.K)
        for k in model.K:
            model.centroid[k] = sum(model.x[i, k] for i in model.V) == 0


def placed_points(instance: Instance, x: Floats, *, bounds: bool, centroid: bool) -> Floats:
    """Translate a start to where :func:`add_points` wants it."""
    anchors = instance.anchor_indices
    if not bounds:
        return x - x.mean(axis=0) if centroid and not _is_placed(instance) else x
    component = spanning_forest(instance.n, instance.edges).component
    middle = instance.anchor_positions.mean(axis=0) if len(anchors) else 0.0
    anchored = np.isin(component, component[anchors])
    return np.where(anchored[:, None], x, centred(x, component) + middle)


def _is_placed(instance: Instance) -> bool:
    return bool(len(instance.anchor_indices) or instance._placement)


def add_edge_vectors(model: Any, instance: Instance, limits: Floats | None) -> None:
    model.y = pyo.Var(model.E, model.K, doc="each edge's first end minus its second")
    if limits is not None:
        for entry, limit in zip(model.y.values(), limits.repeat(instance.dim), strict=True):
            entry.bounds = (-float(limit), float(limit))


def add_cycle_closure(model: Any, instance: Instance, basis: str) -> None:
    cycles = cycle_basis(instance, method=basis).sorted_indices()  # rows print in edge order
    model.B = pyo.RangeSet(0, cycles.shape[0] - 1, doc="the cycles of a basis")
    sums = signed_sums(cycles, rows_of(model.y, instance.dim))
    add_rows(model, "cycle_closure", (model.B, model.K), ([s == 0 for s in own] for own in sums))


def add_tree_points(model: Any, instance: Instance) -> None:
    """Points for a model in y. Once the cycles close, a spanning tree's edges tie them all."""
    add_points(model, instance, bounds=False, centroid=False)
    forest = spanning_forest(instance.n, instance.edges)
    tree = sorted(forest.parent_edge[forest.children].tolist())
    model.T = pyo.Set(initialize=tree, doc="the edges of a spanning tree")
    model.link = pyo.Constraint(model.T, model.K)
    for e in tree:
        i, j = instance.edges[e].tolist()
        for k in model.K:
            model.link[e, k] = model.x[i, k] - model.x[j, k] == model.y[e, k]


def signed_sums(matrix: csr_array, vectors: list[list[Any]]) -> Iterable[list[Any]]:
    """For each row of a matrix of ±1, its product with the vectors, coordinate by coordinate."""
    from pyomo.core.expr import LinearExpression

    columns, signs, ends = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    negated: dict[int, list[Any]] = {}
    for row in range(matrix.shape[0]):
        terms = []
        for place in range(ends[row], ends[row + 1]):
            column = columns[place]
            if signs[place] < 0 and column not in negated:
                negated[column] = [-entry for entry in vectors[column]]
            terms.append(vectors[column] if signs[place] > 0 else negated[column])
        yield [LinearExpression(list(coordinate)) for coordinate in zip(*terms, strict=True)]


def _add_limits(model: Any, instance: Instance) -> None:
    lower, upper = instance._limits.tolist()
    for (i, k), entry in model.x.items():
        if lower[i][k] == upper[i][k]:
            entry.fix(lower[i][k])
        else:
            entry.bounds = (lower[i][k], upper[i][k])


def add_anchors(model: Any, instance: Instance) -> None:
    """Fix the anchors' points or, without points, the sum of y along paths between them."""
    anchors = instance.anchor_indices
    position = dict(zip(anchors.tolist(), instance.anchor_positions.tolist(), strict=True))
    if model.component("x") is not None:
        if instance._placement:
            _add_limits(model, instance)
        for i, point in position.items():
            for k, value in enumerate(point):
                model.x[i, k].fix(value)
    elif position and model.component("y") is not None:
        forest = spanning_forest(instance.n, instance.edges, preferred=anchors)
        sources = anchors[forest.depth[anchors] > 0]
        targets = forest.parent[sources]
        while (passing := ~np.isin(targets, anchors)).any():
            targets[passing] = forest.parent[targets[passing]]
        model.A = pyo.Set(initialize=sources.tolist(), doc="anchors tied to another anchor")
        model.anchor_path = pyo.Constraint(model.A, model.K)
        y = [[model.y[e, k] for k in model.K] for e in model.E]
        paths = signed_sums(forest.paths(sources, targets), y)
        for i, j, sums in zip(sources.tolist(), targets.tolist(), paths, strict=True):
            for k, total in enumerate(sums):
                model.anchor_path[i, k] = total == position[i][k] - position[j][k]


def difference(first: Vector, second: Vector) -> list[Any]:
    return [a - b for a, b in zip(first, second, strict=True)]


def distance(first: Vector, second: Vector) -> Any:
    return pyo.sqrt(squared_norm(difference(first, second)))


def summed_distance(pairs: Iterable[tuple[Vector, Vector]]) -> Any:
    return sum(squared_norm(difference(*pair)) ** -3 for pair in pairs) ** (-1 / 6)


def signed_volume(corners: Sequence[Vector]) -> Any:
    spokes = [difference(corner, corners[0]) for corner in corners[1:]]
    return _determinant(spokes) / math.factorial(len(spokes))


def torsion_from(centre: float, repeats: int, corners: Sequence[Vector]) -> Any:
    """In radians, from the nearest of `repeats` evenly spaced angles, of which one is `centre`.

    Pyomo has no atan2. The half-angle formula stands in, and is smooth but midway between two.
    """
    first, axis, last = (difference(corners[k + 1], corners[k]) for k in range(3))
    normal = _cross(axis, last)
    cos = _dot(_cross(first, axis), normal)  # both times the same positive number
    sin = pyo.sqrt(squared_norm(axis)) * _dot(first, normal)
    odd = repeats
    while odd % 2 == 0:  # or the formula would fail at one of the centres
        cos, sin, centre, odd = cos**2 - sin**2, 2 * sin * cos, 2 * centre, odd // 2
    along = math.cos(centre) * cos + math.sin(centre) * sin
    across = math.cos(centre) * sin - math.sin(centre) * cos
    half = pyo.atan(across / (pyo.sqrt(cos**2 + sin**2) + along))
    return 2 / repeats * (half if odd == 1 else pyo.atan(pyo.tan(odd * half)))


def _determinant(rows: Sequence[Vector]) -> Any:
    if len(rows) == 1:
        return rows[0][0]
    minors = ([[*row[:k], *row[k + 1 :]] for row in rows[1:]] for k in range(len(rows)))
    terms = [entry * _determinant(minor) for entry, minor in zip(rows[0], minors, strict=True)]
    return sum(terms[::2]) - sum(terms[1::2])


def _dot(first: Vector, second: Vector) -> Any:
    return sum(a * b for a, b in zip(first, second, strict=True))


def _cross(a: Vector, b: Vector) -> list[Any]:
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]
