"""Offsets and a scale, which turn a model's lengths into readings.

They are options of a solve, and a builder sees only an instance. So it is given a subclass.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from dgcycle._model._unknowns import Corrections, offset_owners
from dgcycle._util._support import Floats
from dgcycle.formulations import _pyomo as pyo
from dgcycle.instance import Instance

_EXACT = 1e-14  # clocks may read many digits more than the lengths


class _CorrectedInstance(Instance):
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
        owners = offset_owners(instance.edges, unknowns.offset_per)
        model.offset = pyo.Var(np.unique(owners).tolist(), doc="of each vertex that has one")
        for e, ends in enumerate(owners.tolist()):
            readings[e] = readings[e] + sum(model.offset[i] for i in ends)
    return readings


def fitted_readings(instance: Instance, lengths: Floats) -> tuple[Floats, dict[str, Floats]]:
    """The readings and the variables of :func:`add_readings` that fit best, in least squares."""
    if not (unknowns := corrections_of(instance)):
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
