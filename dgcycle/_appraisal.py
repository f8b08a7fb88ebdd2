"""What a user should know before trusting a result, from tests that cost little."""

from dataclasses import replace

import numpy as np

from dgcycle._results._error_bars import error_bars_of, is_measured
from dgcycle._results._fit_summary import AMBIGUITY_NOTE, flips_in_words, pair_names, some_labels
from dgcycle.diagnostics._feasibility._cycles import quick_certificate
from dgcycle.diagnostics._open_questions import doubts_about_parameters, loose_vertices
from dgcycle.diagnostics._rigidity._flips import room_in_intervals, why_not_unique
from dgcycle.diagnostics._seams import worst_seam
from dgcycle.diagnostics._suggestions import suggestions
from dgcycle.diagnostics._uncertainty._ambiguity import quickly_ambiguous
from dgcycle.diagnostics._uncertainty._analysis import with_error_bars
from dgcycle.graph._frameworks import degrees_of_freedom
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers._ranging._calibration import reading_unit
from dgcycle.solvers._symptoms import concentration

_TOO_LARGE_WHEN_OUT_OF_TIME = 500_000  # edges
_MOST_ANALYSED = 5000  # edges, up to which a ranging model's notes come from its error bars
_DISPUTES_SHOWN = _SEAM_SHOWN = 3
_RUN_AWAY = 300  # lengths this many times their differences give only a direction
# Gaussian errors have a kurtosis of 3, and ones in proportion to the lengths a little more.
_HEAVY_KURTOSIS, _HEAVY_CONCENTRATION, _ENOUGH_FOR_TAILS = 5.5, 0.2, 10
_ROUNDING_TAILS = 10  # times the tolerance; below it, exact data shows tails of its own


def appraised(result: Result) -> Result:
    """Add a proof of infeasibility and warnings, where cheap tests find them."""
    instance = result.instance
    out_of_time = result.stop_reason in ("time_limit", "interrupted")
    if result.norm != "l2" or (out_of_time and instance.m > _TOO_LARGE_WHEN_OUT_OF_TIME):
        return with_error_bars(result)
    proof, notes = result.proof, [*result.notes, *_disputes(result)]
    if result._beyond_lengths:
        return _with_model_appraised(result, notes, out_of_time)
    # A robust loss or an offset says that the readings are not meant to hold as they stand.
    as_they_stand = result.loss == "squared" and result.offset is None
    if as_they_stand and result.status != "realized" and proof is None:
        certificate = quick_certificate(instance, result.residuals, result.tolerance)
        proof = None if certificate is None else str(certificate)
    if instance.restraints:  # the tests below see only the edges
        notes.append("restraints seldom leave just one answer: --models 20 shows what can move")
        return _told(result, proof, notes)
    notes += [] if out_of_time else _advice(result)
    notes += _fold(result) or ([] if out_of_time else suggestions(result))
    trusted = result._trusted
    biconnected = result._biconnected and trusted.m == instance.m
    reason = why_not_unique(trusted, result.x, biconnected=biconnected)
    if reason := reason or room_in_intervals(trusted, result.x):
        aside = "without the outliers, " * (trusted.m < instance.m)
        notes.append(
            f"the answer is not unique: {aside}{reason}. `dgcycle check` lists what can move"
        )
    if is_measured(result) and not out_of_time:
        vertices, places = quickly_ambiguous(result)
        if len(vertices):
            notes.append(
                f"{AMBIGUITY_NOTE}: {flips_in_words(result, vertices, places)}. "
                "--error-bars (dgcycle.uncertainty) searches for more"
            )
    if result.offset is not None and (doubt := _doubt_about_offset(trusted, result.instance)):
        notes.append(doubt)
    return _told(result, proof, notes)


def _with_model_appraised(result: Result, notes: list[str], out_of_time: bool) -> Result:
    """Tests of the graph alone would miss what the model fixes, and what it sets free."""
    errors = None
    if not out_of_time and 0 < result.instance.m <= _MOST_ANALYSED:
        errors = error_bars_of(with_error_bars(result), even_unasked=True)
    notes += [] if out_of_time else _advice(result) + suggestions(result)
    if len(loose := np.flatnonzero(loose_vertices(result, errors))):
        names = some_labels([result.labels[vertex] for vertex in loose])
        notes.append(f"the answer is not unique: no reading holds {names} in some direction")
    if errors and errors._flips:
        words = flips_in_words(result, np.array(errors._flips), errors._elsewhere)
        notes.append(f"{AMBIGUITY_NOTE}: {words}")
    told = _told(result, result.proof, notes + doubts_about_parameters(result, errors))
    return told._knowing(_uncertainty=replace(errors, _of=told)) if errors else told


def _advice(result: Result) -> list[str]:
    notes = []
    if result.loss == "squared" and _heavy_tailed(result):
        notes.append(
            "a few errors are far larger than the rest: if some readings are outliers, "
            'try --loss cauchy (loss="cauchy")'
        )
    if result.instance._placement.soft.any() and not result.instance._has_sigmas:
        notes.append(
            "the readings state no noise, so each is weighed against the soft anchors as if its "
            "standard deviation were 1: give the real one with --sigma (sigma=)"
        )
    return notes


def _told(result: Result, proof: str | None, notes: list[str]) -> Result:
    told = with_error_bars(replace(result, proof=proof, notes=tuple(notes)))
    return told._knowing(residuals=result.residuals)


def _disputes(result: Result) -> list[str]:
    notes = [
        f"one reading is wrong, and the data cannot tell which: {pair_names(result, edges)}"
        for edges in result._disputed[:_DISPUTES_SHOWN]
    ]
    if more := len(result._disputed[_DISPUTES_SHOWN:]):
        notes[-1] += f". The same holds in {more:,} more place{'s' * (more > 1)}"
    return notes


def _fold(result: Result) -> list[str]:
    instance = result.instance
    if instance.has_intervals or result.lde < _ROUNDING_TAILS * result.tolerance:
        return []  # most intervals hold, so any error at all would stand out
    if np.isin(instance.edges, instance.anchor_indices).any(axis=1).all():
        return []  # points that range only to anchors cannot fold
    if (seam := worst_seam(instance, result.residuals, result.tolerance)) is None:
        return []
    names = ", ".join(str(result.labels[vertex]) for vertex in seam[:_SEAM_SHOWN])
    return [
        f"the network may be folded near {names}: large errors run along a seam of "
        f"{len(seam):,} points there. More starts may undo it (--starts, Multistart(starts=...))"
    ]


def _doubt_about_offset(instance: Instance, as_read: Instance) -> str | None:
    if instance.scale > _RUN_AWAY * reading_unit(as_read, True):
        return "the offset is not determined: the fit moves points far away to make up for it"
    spare = instance.m - degrees_of_freedom(instance.n, instance.dim, len(instance.anchor_indices))
    if spare <= 0:
        return "the offset is not determined: there are no more distances than coordinates"
    if spare == 1:
        return "another offset may fit as well: no distance is left over to confirm this one"
    return None


def _heavy_tailed(result: Result) -> bool:
    """Least squares smears outliers over their neighbours, so even mild tails are telling."""
    instance = result.instance
    small = result.lde < _ROUNDING_TAILS * result.tolerance and not instance._has_sigmas
    if result.method != "default" or small:
        return False
    squares = result.residuals**2 * instance.weights
    if instance.has_intervals:
        squares = squares[squares > 0]  # an interval that holds says nothing about the noise
    if len(squares) < _ENOUGH_FOR_TAILS or squares.max() <= instance._has_sigmas:
        return False
    squares /= squares.max()
    kurtosis = len(squares) * (squares @ squares) / squares.sum() ** 2
    return bool(kurtosis > _HEAVY_KURTOSIS or concentration(squares) > _HEAVY_CONCENTRATION)
