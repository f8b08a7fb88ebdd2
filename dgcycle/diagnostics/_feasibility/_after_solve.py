"""The search for a proof that is cheap enough to follow every solve."""

import numpy as np

from dgcycle._support import Floats
from dgcycle.diagnostics._feasibility._bounds import anchor_pairs, bounds_of, proof_tolerance
from dgcycle.diagnostics._feasibility._certificate import Certificate
from dgcycle.diagnostics._feasibility._cycles import Paths, clashing_readings
from dgcycle.graph._arrays import mask_of
from dgcycle.instance import Instance
from dgcycle.solvers import Deadline

_SUSPECTS = 16  # each costs one search for shortest paths
_SEARCH_ALL_UP_TO = 100_000  # edges


def quick_certificate(
    instance: Instance, residuals: Floats, tolerance: float
) -> Certificate | None:
    """Look for a violated cycle at the edges that a fit left shortest. It may miss one."""
    if certificate := clashing_readings(instance, tolerance):
        return certificate
    if np.abs(residuals).max(initial=0.0) <= tolerance:
        return None
    suspects = np.argpartition(residuals, min(_SUSPECTS, instance.m - 1))[:_SUSPECTS]
    rows = np.arange(instance.m)
    if instance.m > _SEARCH_ALL_UP_TO:
        near = mask_of(instance.n, instance.edges[suspects])
        near[instance.edges[near[instance.edges].any(axis=1)]] = True
        rows = np.flatnonzero(near[instance.edges].all(axis=1))
    few_anchors = len(instance.anchor_indices) <= _SUSPECTS
    pairs = anchor_pairs(instance, all_up_to=_SUSPECTS) if few_anchors else None
    tolerance = proof_tolerance(instance, tolerance)
    bounds = bounds_of(instance, tolerance, rows=rows, anchor_pairs=pairs)
    between_anchors = np.arange(bounds.given, len(bounds.edges))
    long_edges = np.append(np.searchsorted(rows, suspects), between_anchors)
    return Paths(bounds).refute(long_edges, Deadline())
