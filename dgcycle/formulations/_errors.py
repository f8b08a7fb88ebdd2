"""The two ways in which a model charges for lengths that miss their distances."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dgcycle._util._geometry import excess
from dgcycle._util._support import Floats
from dgcycle.formulations import _pyomo as pyo
from dgcycle.instance import Instance

ERRORS = ("squared", "absolute")


def add_errors(
    model: Any, instance: Instance, sizes: Sequence[Any], errors: str, *, power: int = 2
) -> None:
    """Minimise the errors of `sizes`, which are the edges' lengths to this power."""
    lower, upper = (instance.lower**power).tolist(), (instance.upper**power).tolist()
    terms = (_squared if errors == "squared" else _absolute)(model, sizes, lower, upper)
    weighted = zip(instance.weights.tolist(), terms, strict=True)
    model.error = pyo.Objective(expr=sum(weight * term for weight, term in weighted))


def error_values(instance: Instance, sizes: Floats, *, power: int = 2) -> dict[str, Floats]:
    """The best values of the variables of :func:`add_errors`, for these sizes."""
    error = excess(sizes, instance.lower**power, instance.upper**power)
    return {"target": sizes - error, "over": error.clip(min=0), "under": (-error).clip(min=0)}


def between(lower: float, body: Any, upper: float) -> Any:
    if lower == upper:
        return body == lower
    return (lower, body, None if np.isinf(upper) else upper)


def _squared(model: Any, sizes: Sequence[Any], lower: list[float], upper: list[float]) -> list[Any]:
    targets: list[Any] = list(lower)
    if intervals := [e for e in model.E if lower[e] < upper[e]]:
        model.I = pyo.Set(initialize=intervals, doc="edges with an interval")
        model.target = pyo.Var(model.I, doc="the nearest squared length within the interval")
        for e in intervals:
            model.target[e].bounds = (lower[e], upper[e])
            targets[e] = model.target[e]
    return [(size - target) ** 2 for size, target in zip(sizes, targets, strict=True)]


def _absolute(
    model: Any, sizes: Sequence[Any], lower: list[float], upper: list[float]
) -> list[Any]:
    model.over = pyo.Var(model.E, domain=pyo.NonNegativeReals, doc="the paper's s+")
    model.under = pyo.Var(model.E, domain=pyo.NonNegativeReals, doc="the paper's s-")
    model.length = pyo.Constraint(model.E)
    for e, size in enumerate(sizes):
        model.length[e] = between(lower[e], size - model.over[e] + model.under[e], upper[e])
    return [model.over[e] + model.under[e] for e in model.E]
