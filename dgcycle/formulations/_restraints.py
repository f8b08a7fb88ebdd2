"""Restraints and soft anchors as rows of a model, charged as the default strategy charges them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dgcycle._terms._restraints import RestraintTerms
from dgcycle._util._support import Floats
from dgcycle.errors import InputError
from dgcycle.formulations import _pyomo as pyo
from dgcycle.formulations._components import (
    distance,
    rows_of,
    signed_volume,
    summed_distance,
    torsion_from,
)
from dgcycle.formulations._errors import charge_values, charges, charges_lengths, weighted_sum
from dgcycle.instance import Instance
from dgcycle.restraints import AnyOf, Separation, Torsion, Volume

_PREFIX = "restraint_"
_MOST_SEPARATED = 500  # vertices; every pair has a row, so the Hessian is dense
_MOST_VOLUME_DIMENSIONS = 6  # a determinant is written out, in K! products


class _Row(NamedTuple):
    kind: str
    size: Any
    lower: float
    upper: float
    length: float
    """The error in a length that an error of 1 in `size` counts as."""
    weight: float
    choice: tuple[int, int] | None = None
    """The number of the row's AnyOf among the restraints, and of its alternative there."""


def add_restraints(model: Any, instance: Instance, errors: str) -> None:
    """Add their costs to the objective of a model that has points."""
    _check_sizes(instance)
    if not (instance.restraints or instance._placement):
        return
    if not (rows := list(_rows(instance, rows_of(model.x, instance.dim)))):
        return
    for kind in dict.fromkeys(row.kind for row in rows):
        own = {r: row.size for r, row in enumerate(rows) if row.kind == kind}
        model.add_component(kind, pyo.Expression(list(own), initialize=own))
    sizes = [model.component(row.kind)[r] for r, row in enumerate(rows)]
    costs = charges(model, sizes, *_bounds(rows), errors, _PREFIX)
    if choices := list(dict.fromkeys(row.choice for row in rows if row.choice)):
        # The least of some costs is the least of their weighted means.
        model.share = pyo.Var(choices, domain=pyo.NonNegativeReals, doc="of an alternative")
        model.any_of = pyo.Constraint(list(dict(choices)))
        for r in model.any_of.index_set():
            count = len(instance.restraints[r].alternatives)
            model.any_of[r] = sum(model.share[r, option] for option in range(count)) == 1
        for r, row in enumerate(rows):
            costs[r] = model.share[row.choice] * costs[r] if row.choice else costs[r]
    model.error.expr = model.error.expr + weighted_sum(_weights(instance, rows, errors), costs)


def restraint_values(instance: Instance, x: Floats, errors: str) -> dict[str, Floats]:
    """The best values of the variables of :func:`add_restraints`, at these points."""
    with np.errstate(all="ignore"):
        rows = list(_rows(instance, x))
    if not rows:
        return {}
    sizes = np.nan_to_num(np.array([row.size for row in rows], dtype=float))
    values = charge_values(sizes, *_bounds(rows), _PREFIX)
    misses = np.abs(sizes - values[f"{_PREFIX}target"]) ** (1 if errors == "absolute" else 2)
    costs: dict[tuple[int, int], float] = defaultdict(float)
    for row, cost in zip(rows, _weights(instance, rows, errors) * misses, strict=True):
        if row.choice:
            costs[row.choice] += cost
    if costs:
        values["share"] = np.zeros(np.max(list(costs), axis=0) + 1)
        cheapest = dict(sorted(costs, key=costs.__getitem__, reverse=True))
        values["share"][list(cheapest), list(cheapest.values())] = 1
    return values


def _check_sizes(instance: Instance) -> None:
    kinds = {type(leaf) for restraint in instance.restraints for leaf in restraint._leaves()}
    for kind, size, most, what in (
        (Separation, instance.n, _MOST_SEPARATED, "vertices"),
        (Volume, instance.dim, _MOST_VOLUME_DIMENSIONS, "dimensions"),
    ):
        if kind in kinds and size > most:
            raise InputError(
                f"a Pyomo model takes a {kind.__name__} with at most {most} {what}, and this "
                f"instance has {size:,}: use the default strategy"
            )


def _bounds(rows: list[_Row]) -> tuple[Floats, Floats]:
    return np.array([row.lower for row in rows]), np.array([row.upper for row in rows])


def _weights(instance: Instance, rows: list[_Row], errors: str) -> Floats:
    weights, lengths = np.array([(row.weight, row.length) for row in rows]).T
    if not charges_lengths(instance, errors):
        lengths *= 2 * instance.scale  # what an error does to the square of a typical length
    return weights * (lengths if errors == "absolute" else lengths**2)


def _rows(instance: Instance, x: Any) -> Iterator[_Row]:
    for number, restraint in enumerate(instance.restraints):
        if isinstance(restraint, AnyOf):
            for option, leaves in enumerate(restraint.alternatives):
                for leaf in leaves:
                    yield _row(instance, leaf, x)._replace(choice=(number, option))
        elif not isinstance(restraint, Separation):
            yield _row(instance, restraint, x)
    for spheres in RestraintTerms.of(instance).spheres if instance.restraints else ():
        pairs = np.column_stack(np.triu_indices(instance.n, 1))
        limits = spheres.least(pairs) * instance.scale
        for (i, j), least in zip(pairs.tolist(), limits.tolist(), strict=True):
            if least > 0:
                size = distance(x[i], x[j])
                yield _Row("separation", size, least, math.inf, 1.0, spheres.weight)
    if (known := instance._placement.known) is not None:
        for row, k in np.argwhere(known.sigmas).tolist():
            given, weight = (
                float(known.positions[row, k]),
                float(known.noise / known.sigmas[row, k]) ** 2,
            )
            yield _Row("soft_anchor", x[known.vertices[row]][k], given, given, 1.0, weight)


def _row(instance: Instance, restraint: Any, x: Any) -> _Row:
    def points(labels: Sequence[Any]) -> Any:
        return [x[instance.index(label)] for label in labels]

    scale, dim, bounds = instance.scale, instance.dim, (restraint.lower, restraint.upper)
    if isinstance(restraint, Volume):
        size = signed_volume(points(restraint.vertices))
        height = math.factorial(dim) / scale ** (dim - 1)
        return _Row("volume", size, *bounds, height, restraint.weight)
    if isinstance(restraint, Torsion):
        slack, repeats = math.radians(restraint._width) / 2, round(360 / restraint.period)
        centre = math.radians(restraint.lower) + slack
        size = torsion_from(centre, repeats, points(restraint.vertices))
        return _Row("torsion", size, -slack, slack, scale, restraint.weight)
    size = summed_distance(map(points, restraint.pairs))
    return _Row("summed_distance", size, *bounds, 1.0, restraint.weight)
