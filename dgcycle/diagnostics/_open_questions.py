"""What the readings leave open, in a fit that knew more than lengths and fixed anchors."""

import numpy as np

from dgcycle._anchoring import given_rows
from dgcycle._results._error_bars import Uncertainty, spare_readings
from dgcycle._results._fit_summary import some_labels
from dgcycle._util._support import Mask
from dgcycle.result import Result

_VAGUE_SCALE = 0.2  # of itself, as a standard deviation
_VAGUE_OFFSET = 1.0  # of a typical length


def loose_vertices(result: Result, errors: Uncertainty | None) -> Mask:
    """Those that can move without changing a reading: by rank, or else by counting."""
    if errors is not None:
        return np.isinf(errors.std.sum(axis=1))
    instance = result.instance
    needed = np.isnan(given_rows(instance)).sum(axis=1)
    if result._offsets is not None:
        needed += ~np.isnan(result._offsets) & (needed > 0)
    return np.bincount(instance.edges.ravel(), minlength=instance.n) < needed


def doubts_about_parameters(result: Result, errors: Uncertainty | None) -> list[str]:
    spreads = np.array([spread for _, spread in errors._parameters] if errors else [])
    spare = errors.redundancy if errors else spare_readings(result)
    notes: list[str] = []
    owners = list(result.offsets)
    if not (owners or result.scale or result.offset is not None):
        return notes
    if result.scale and len(spreads):
        spreads, spread = spreads[:-1], spreads[-1]
        if spread > _VAGUE_SCALE * result.scale:
            notes.append(
                "the scale is not determined: other scales, with other points, fit as well"
            )
    typical = np.median(result.instance._lengths(result.x)) * (result.scale or 1.0)
    if result._offsets is not None and errors:  # a clock drifts with its point, if only slowly
        spreads[loose_vertices(result, errors)[~np.isnan(result._offsets)]] = np.inf
    vague = np.flatnonzero(spreads > _VAGUE_OFFSET * typical)
    if len(vague) and not owners:
        notes.append("the offset is not determined: others, with other points, fit as well")
    elif len(vague) and _only_sums(result):
        notes.append(
            "the offsets are not determined, only their sums: every reading joins one of two "
            "groups to the other, so a constant can pass between them. That moves no point"
        )
    elif len(vague):
        names = some_labels([owners[at] for at in vague])
        notes.append(f"the offset is not determined for {names}: other places make up for it")
    if errors is None and spare < 0:
        notes.append("the offsets or the scale are not determined: there are too few readings")
    elif spare <= 0 and not notes:
        notes.append("other offsets or another scale may fit as well: no reading is left over")
    return notes


def _only_sums(result: Result) -> bool:
    import networkx

    edges = result.instance.edges.tolist()
    return result._offset_per == "vertex" and networkx.is_bipartite(networkx.Graph(edges))
