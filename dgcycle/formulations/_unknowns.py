"""Offsets and a scale, which turn a model's lengths into readings.

They are options of a solve, and a builder sees only the instance. So they travel on a copy of it.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from dgcycle._terms._offset import offset_owners
from dgcycle._util._support import Floats
from dgcycle.formulations import _pyomo as pyo
from dgcycle.instance import Instance

_EXACT = 1e-14  # clocks may read many digits more than the lengths


class Unknowns(NamedTuple):
    fit_offset: bool = False
    offset_per: str | None = None
    fit_scale: bool = False

    @classmethod
    def of(cls, instance: Instance) -> "Unknowns":
        return vars(instance).get("_unknowns", cls())

    def on(self, instance: Instance) -> Instance:
        if self == Unknowns.of(instance):
            return instance
        other = copy.copy(instance)
        other._set(_unknowns=self)
        return other

    def __bool__(self) -> bool:
        return any(self)

    def __str__(self) -> str:
        names = ("a fitted offset", f"an offset per {self.offset_per}", "a fitted scale")
        return ", ".join(name for name, applies in zip(names, self, strict=True) if applies)


def add_readings(model: Any, instance: Instance, lengths: Sequence[Any]) -> list[Any]:
    """What would be read on edges of these lengths."""
    unknowns, readings = Unknowns.of(instance), list(lengths)
    if unknowns.fit_scale:
        model.scale = pyo.Var(domain=pyo.NonNegativeReals, doc="the factor on every length")
        readings = [model.scale * length for length in readings]
    if unknowns.fit_offset:
        model.offset = pyo.Var(doc="the constant in every reading")
        readings = [reading + model.offset for reading in readings]
    elif unknowns.offset_per:
        owners = offset_owners(instance.edges, unknowns.offset_per)
        model.offset = pyo.Var(np.unique(owners).tolist(), doc="of each vertex that has one")
        for e, ends in enumerate(owners.tolist()):
            readings[e] = readings[e] + sum(model.offset[i] for i in ends)
    return readings


def fitted_readings(instance: Instance, lengths: Floats) -> tuple[Floats, dict[str, Floats]]:
    """The readings and the variables of :func:`add_readings` that fit best, in least squares."""
    if not (unknowns := Unknowns.of(instance)):
        return lengths, {}
    owners = offset_owners(instance.edges, unknowns.offset_per)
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
