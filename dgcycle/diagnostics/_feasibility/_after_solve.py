"""The search for a proof that is cheap enough to follow every solve."""

import numpy as np

from dgcycle._util._limits import is_dense
from dgcycle._util._support import Floats
from dgcycle.diagnostics._feasibility._bounds import anchor_pairs, bounds_of, proof_tolerance
from dgcycle.diagnostics._feasibility._certificate import Certificate
from dgcycle.diagnostics._feasibility._cycles import Paths, clashing_readings
from dgcycle.graph._arrays import mask_of
from dgcycle.instance import Instance
from dgcycle.solvers import Deadline

_SUSPECTS, _FEW_SUSPECTS = 16, 4  # each costs one search for shortest paths
_MANY_EDGES, _SEARCH_ALL_UP_TO = 30_000, 100_000  # edges


def quick_certificate(
    instance: Instance, residuals: Floats, tolerance: float
) -> Certificate | None:
    """Look for a violated cycle at the edges that a fit left shortest. It may miss one."""
    if certificate := clashing_readings(instance, tolerance):
        return certificate
    if np.abs(residuals).max(initial=0.0) <= tolerance:
        return None
    dense = is_dense(instance.n, instance.m)
    count = _FEW_SUSPECTS if dense or instance.m > _MANY_EDGES else _SUSPECTS
    suspects = np.argpartition(residuals, min(count, instance.m - 1))[:count]
    rows = np.arange(instance.m)
    if dense:  # triangles are everywhere, so longer cycles would add little
        ends = mask_of(instance.n, instance.edges[suspects])
        rows = np.flatnonzero(ends[instance.edges[:, 0]] | ends[instance.edges[:, 1]])
    elif instance.m > _SEARCH_ALL_UP_TO:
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
