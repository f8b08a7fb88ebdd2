"""The ℓ1 and ℓ∞ lengths of the edge vectors, made linear with binary variables."""

from itertools import product
from typing import Any

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.formulations import _pyomo as pyo
from dgcycle.instance import Instance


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
