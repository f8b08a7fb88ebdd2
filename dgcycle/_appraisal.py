"""What a user should know before trusting a result, from tests that cost little."""

from dataclasses import replace

import numpy as np

from dgcycle.diagnostics._feasibility._after_solve import quick_certificate
from dgcycle.diagnostics._rigidity._ambiguity import room_in_intervals, why_not_unique
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers._network import Network
from dgcycle.solvers._symptoms import concentration

_TOO_LARGE_WHEN_OUT_OF_TIME = 500_000  # edges


def appraised(result: Result) -> Result:
    """Add a proof of infeasibility and warnings, where cheap tests find them."""
    instance = result.instance
    out_of_time = result.stop_reason in ("time_limit", "interrupted")
    if result.norm != "l2" or (out_of_time and instance.m > _TOO_LARGE_WHEN_OUT_OF_TIME):
        return result
    proof, notes = result.proof, list(result.notes)
    # A robust loss or an offset says that the readings are not meant to hold as they stand.
    if result.status != "realized" and result.loss == "squared":
        if proof is None and result.offset is None:
            certificate = quick_certificate(instance, result.residuals, result.tolerance)
            proof = None if certificate is None else str(certificate)
        if result.method == "default" and not out_of_time and _heavy_tailed(result):
            notes.append(
                "a few errors are far larger than the rest: if some readings are outliers, "
                'try --loss cauchy (loss="cauchy")'
            )
    reason = why_not_unique(instance, result.x, biconnected=_built_in_one_piece(result))
    if reason := reason or room_in_intervals(instance, result.x, result.offset or 0.0):
        notes.append(f"the answer is not unique: {reason}. `dgcycle check` lists what can move")
    if result.offset is not None and (doubt := _doubt_about_offset(instance)):
        notes.append(doubt)
    return replace(result, proof=proof, notes=tuple(notes))._knowing(result.residuals)


def _doubt_about_offset(instance: Instance) -> str | None:
    spare = instance.m - Network.of(instance, 1.0).unknowns
    if spare <= 0:
        return "the offset is not determined: there are no more distances than coordinates"
    if spare == 1:
        return "another offset may fit as well: no distance is left over to confirm this one"
    return None


def _built_in_one_piece(result: Result) -> bool:
    """A build-up that needed no parts gave every vertex two supports, so there is no cut vertex."""
    built = any(record.init == "buildup" for record in result.history)
    return built and not len(result.instance.anchor_indices)


def _heavy_tailed(result: Result) -> bool:
    """Least squares smears outliers over their neighbours, so even mild tails are telling."""
    instance = result.instance
    errors = result.residuals * np.sqrt(instance.weights)
    errors = errors[errors != 0]  # an interval that holds says nothing about the noise
    if len(errors) < 10 or result.lde < 10 * result.tolerance:
        return False
    errors /= np.abs(errors).max()
    kurtosis = np.mean(errors**4) / np.mean(errors**2) ** 2
    return bool(kurtosis > 5.5 or concentration(errors) > 0.2)
