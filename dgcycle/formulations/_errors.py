"""How a model turns lengths into readings, and charges for those that miss their bounds."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from dgcycle._model._unknowns import Corrections, offset_owners
from dgcycle._util._geometry import excess
from dgcycle._util._support import Floats
from dgcycle.formulations import _pyomo as pyo
from dgcycle.instance import Instance

_EXACT = 1e-14  # clocks may read many digits more than the lengths

SUFFIXES = {"squared": "", "absolute": "-abs", "lengths": "-lengths"}  # of a model's name
ERRORS = tuple(SUFFIXES)


class _CorrectedInstance(Instance):
    """Offsets and a scale, which turn a model's lengths into readings.

    They are options of a solve, and a builder sees only an instance. So it is given a subclass.
    """

    _corrections: Corrections


def corrections_of(instance: Instance) -> Corrections:
    return instance._corrections if isinstance(instance, _CorrectedInstance) else Corrections()


def with_corrections(instance: Instance, corrections: Corrections) -> Instance:
    if corrections == corrections_of(instance):
        return instance
    other = object.__new__(_CorrectedInstance)
    other._set(**vars(instance) | {"_corrections": corrections})
    return other


def add_readings(model: Any, instance: Instance, lengths: Sequence[Any]) -> list[Any]:
    """What would be read on edges of these lengths."""
    unknowns, readings = corrections_of(instance), list(lengths)
    if unknowns.fit_scale:
        model.scale = pyo.Var(domain=pyo.NonNegativeReals, doc="the factor on every length")
        readings = [model.scale * length for length in readings]
    if unknowns.fit_offset:
        model.offset = pyo.Var(doc="the constant in every reading")
        readings = [reading + model.offset for reading in readings]
    elif unknowns.offset_per:
        owners = offset_owners(instance, unknowns.offset_per)
        model.offset = pyo.Var(np.unique(owners).tolist(), doc="of each vertex that has one")
        for e, ends in enumerate(owners.tolist()):
            readings[e] = readings[e] + sum(model.offset[i] for i in ends)
    return readings


def fitted_readings(instance: Instance, lengths: Floats) -> tuple[Floats, dict[str, Floats]]:
    """The readings and the variables of :func:`add_readings` that fit best, in least squares."""
    if not (unknowns := corrections_of(instance)):
        return lengths, {}
    owners = offset_owners(instance, unknowns.offset_per)
    if unknowns.fit_offset:
        owners = np.zeros((instance.m, 1), dtype=np.intp)
    places = np.indices(owners.shape)[0].ravel(), owners.ravel()
    design = sparse.csr_array((np.ones(owners.size), places), (instance.m, instance.n))
    roots = np.sqrt(instance.weights) * instance._bounded

    def unexplained(values: Floats) -> tuple[Floats, Floats]:
        """The offsets that best explain some values, and what they leave."""
        offsets, weighted = np.zeros(instance.n), sparse.diags_array(roots) @ design
        for _ in range(2):  # the second pass restores the digits that large clocks took
            offsets += lsqr(
                weighted, roots * (values - design @ offsets), atol=_EXACT, btol=_EXACT
            )[0]
        return offsets, values - design @ offsets

    scale, values = 1.0, {}
    if unknowns.fit_scale:
        ours, theirs = (roots * unexplained(each)[1] for each in (lengths, instance.distances))
        # The lengths of a random start may even fall where the readings rise.
        scale = abs(ours @ theirs) / (ours @ ours) if ours.any() else 1.0
        values["scale"] = np.array(scale)
    offsets = unexplained(instance.distances - scale * lengths)[0]
    if owners.shape[1]:
        values["offset"] = offsets if unknowns.offset_per else np.array(offsets[0])
    return scale * lengths + design @ offsets, values


def add_errors(model: Any, instance: Instance, squares: Sequence[Any], errors: str) -> None:
    """Minimise the errors of the edges, which have these squared lengths."""
    if charges_lengths(instance, errors):
        readings = add_readings(model, instance, list(map(pyo.sqrt, squares)))
        terms = charges(model, readings, instance.lower, instance.upper, errors)
        for e in () if corrections_of(instance) else np.flatnonzero(instance.upper == 0).tolist():
            terms[e] = squares[e]  # the same, without a root that has no slope at the solution
    else:
        terms = charges(model, squares, instance.lower**2, instance.upper**2, errors)
    add_objective(model, instance, terms)


def error_values(instance: Instance, lengths: Floats, errors: str) -> dict[str, Floats]:
    """The best values of the variables of :func:`add_errors`, for these lengths."""
    if not charges_lengths(instance, errors):
        return charge_values(lengths**2, instance.lower**2, instance.upper**2)
    readings, values = fitted_readings(instance, lengths)
    return values | charge_values(readings, instance.lower, instance.upper)


def charges_lengths(instance: Instance, errors: str) -> bool:
    """Rather than their squares. The square of a reading with an offset in it means nothing."""
    return errors == "lengths" or bool(corrections_of(instance))


def add_objective(model: Any, instance: Instance, terms: Sequence[Any]) -> None:
    model.error = pyo.Objective(expr=weighted_sum(instance.weights, terms))


def charges(
    model: Any, sizes: Sequence[Any], lower: Floats, upper: Floats, errors: str, prefix: str = ""
) -> list[Any]:
    """What each of `sizes` costs, before its weight. New components' names begin with `prefix`."""
    charge = _absolute if errors == "absolute" else _squared
    return charge(model, sizes, lower.tolist(), upper.tolist(), prefix)


def charge_values(
    sizes: Floats, lower: Floats, upper: Floats, prefix: str = ""
) -> dict[str, Floats]:
    """The best values of the variables of :func:`charges`, for these sizes."""
    error = excess(sizes, lower, upper)
    values = {"target": sizes - error, "over": error.clip(min=0), "under": (-error).clip(min=0)}
    return {prefix + name: array for name, array in values.items()}


def weighted_sum(weights: Floats, terms: Sequence[Any]) -> Any:
    return sum(weight * term for weight, term in zip(weights.tolist(), terms, strict=True))


def between(lower: float, body: Any, upper: float) -> Any:
    if lower == upper:
        return body == lower
    return (None if np.isinf(lower) else lower, body, None if np.isinf(upper) else upper)


def _squared(
    model: Any, sizes: Sequence[Any], lower: list[float], upper: list[float], prefix: str
) -> list[Any]:
    targets: list[Any] = list(lower)
    if intervals := [row for row in range(len(sizes)) if lower[row] < upper[row]]:
        rows = pyo.Set(initialize=intervals, doc="rows with an interval")
        model.add_component(f"{prefix}I", rows)
        target = pyo.Var(rows, doc="the nearest value within the interval")
        model.add_component(f"{prefix}target", target)
        for row in intervals:
            target[row].bounds = (lower[row], upper[row])
            targets[row] = target[row]
    return [(size - target) ** 2 for size, target in zip(sizes, targets, strict=True)]


def _absolute(
    model: Any, sizes: Sequence[Any], lower: list[float], upper: list[float], prefix: str
) -> list[Any]:
    rows = range(len(sizes)) if prefix else model.E
    over = pyo.Var(rows, domain=pyo.NonNegativeReals, doc="the paper's s+")
    under = pyo.Var(rows, domain=pyo.NonNegativeReals, doc="the paper's s-")
    model.add_component(f"{prefix}over", over)
    model.add_component(f"{prefix}under", under)
    model.add_component(f"{prefix}bounds" if prefix else "length", within := pyo.Constraint(rows))
    for row, size in enumerate(sizes):
        within[row] = between(lower[row], size - over[row] + under[row], upper[row])
    return [over[row] + under[row] for row in rows]


def add_lengths(model: Any, instance: Instance, norm: str) -> list[Any]:
    """Return each edge's length as a linear expression. `model.y` must have bounds."""
    return _l1_lengths(model) if norm == "l1" or instance.dim == 1 else _linf_lengths(model)


def length_values(y: Floats) -> dict[str, Floats]:
    """The values that `y` implies for the variables of :func:`add_lengths`."""
    signed = np.stack([y, -y], axis=2).reshape(len(y), 2 * y.shape[1])
    face = np.zeros_like(signed)
    face[np.arange(len(y)), signed.argmax(axis=1)] = 1
    return {
        "positive": y.clip(min=0),
        "negative": (-y).clip(min=0),
        "forward": (y >= 0).astype(float),
        "largest": signed.max(axis=1),
        "face": face.reshape(*y.shape, 2),
    }


def _l1_lengths(model: Any) -> list[Any]:
    positive = model.positive = pyo.Var(model.E, model.K, domain=pyo.NonNegativeReals)
    negative = model.negative = pyo.Var(model.E, model.K, domain=pyo.NonNegativeReals)
    forward = model.forward = pyo.Var(model.E, model.K, domain=pyo.Binary, doc="y is positive")
    model.split = pyo.Constraint(model.E, model.K)
    model.positive_if_forward = pyo.Constraint(model.E, model.K)
    model.negative_if_backward = pyo.Constraint(model.E, model.K)
    for at, y in model.y.items():
        model.split[at] = y == positive[at] - negative[at]
        model.positive_if_forward[at] = positive[at] <= y.ub * forward[at]
        model.negative_if_backward[at] = negative[at] <= y.ub * (1 - forward[at])
    return [sum(positive[e, k] + negative[e, k] for k in model.K) for e in model.E]


def _linf_lengths(model: Any) -> list[Any]:
    model.S = pyo.RangeSet(0, 1, doc="the positive and the negative side of an axis")
    faces = (model.E, model.K, model.S)
    largest = model.largest = pyo.Var(model.E, domain=pyo.NonNegativeReals)
    face = model.face = pyo.Var(*faces, domain=pyo.Binary, doc="where the largest entry is")
    model.inside_cube = pyo.Constraint(*faces)
    model.on_face = pyo.Constraint(*faces)
    model.one_face = pyo.Constraint(model.E)
    for e, k, s in product(*faces):
        y = model.y[e, k]
        entry = -y if s else y
        model.inside_cube[e, k, s] = entry <= largest[e]
        model.on_face[e, k, s] = largest[e] <= entry + 2 * y.ub * (1 - face[e, k, s])
    for e in model.E:
        model.one_face[e] = sum(face[e, k, s] for k in model.K for s in model.S) == 1
    return list(largest.values())
