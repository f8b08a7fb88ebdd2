"""The check of a problem with known coordinates, a box, soft anchors, offsets or a scale."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dgcycle._anchoring import given_rows, hardened
from dgcycle._results._error_bars import Uncertainty, error_bars_of
from dgcycle._results._fit_summary import flips_in_words, some_labels
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._util._geometry import edge_lengths
from dgcycle._util._support import Floats, Seed
from dgcycle.diagnostics._feasibility._bounds import allowances, proof_tolerance, widened
from dgcycle.diagnostics._feasibility._certificate import Certificate, out_of_limits
from dgcycle.diagnostics._feasibility._cycles import violated_cycle
from dgcycle.diagnostics._open_questions import doubts_about_parameters, loose_vertices
from dgcycle.diagnostics._report import Report
from dgcycle.diagnostics._rigidity._witnesses import seconds_left
from dgcycle.diagnostics._uncertainty._analysis import with_error_bars
from dgcycle.graph._arrays import component_of, mask_of
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Deadline, Multistart, Problem
from dgcycle.solvers._multistart import run
from dgcycle.solvers._scaled import Scaled


def check_ranging(
    problem: Problem, seed: Seed, deadline: Deadline, plain_check: Callable[..., Report]
) -> Report:
    instance, tolerance = problem.instance, problem.tolerance
    result = run(Multistart(), problem, seed=seed, time_limit=seconds_left(deadline, 0.5))
    deadline.interrupted = result.stop_reason == "interrupted"
    by_sigmas = instance._has_sigmas and problem._default_tolerance and instance.m > 0
    margin = proof_tolerance(instance, tolerance) if problem._default_tolerance else tolerance
    room = np.maximum(allowances(instance) if by_sigmas else 0.0, np.full(instance.m, tolerance))
    clash = instance._clash and instance._clash.exceeds(room.max(initial=tolerance))
    holds = not clash and (np.abs(result.residuals) <= room).all() and _anchors_hold(result)
    certificate = None if holds else _refuted(problem, room, margin, by_sigmas, deadline)
    feasible = True if holds else (None if certificate is None else False)

    errors = None
    if instance.m and certificate is None and not deadline.expired:
        asked = bool(np.isinf(deadline.remaining))
        errors = error_bars_of(with_error_bars(result, asked=asked), even_unasked=True)
    loose = loose_vertices(result, errors)
    open_ = loose | mask_of(instance.n, np.array(errors._flips if errors else (), dtype=np.intp))
    if loose.any():
        names = some_labels([instance.labels[vertex] for vertex in np.flatnonzero(loose)])
        unique, reason = False, f"no reading holds {names} in some direction"
    elif not feasible:
        unique, reason = (
            None,
            f"{'there is no' if certificate else 'the search found no'} realization",
        )
    else:
        unique, reason = _uniqueness(problem, result, errors, seed, deadline, plain_check)
    return Report(
        result=replace(result, proof=str(certificate) if certificate else None),
        feasible=feasible,
        certificate=certificate,
        proof_tolerance=max(margin, float(room.max(initial=0.0))),
        unique=unique,
        reason="; ".join([reason, *doubts_about_parameters(result, errors)]),
        undetermined=tuple(instance.labels[vertex] for vertex in np.flatnonzero(open_)),
        components=int(component_of(instance.n, instance.edges).max()) + 1,
        degrees_of_freedom=None,
        locally_rigid=None,
        globally_rigid=None,
        error_probability=0.0,
        _by_sigmas=by_sigmas,
        _errors=errors,
    )


def _anchors_hold(result: Result) -> bool:
    if (known := result.instance._placement.known) is None:
        return True
    moves = np.abs(result.x[known.vertices] - known.positions)
    return not (moves > OUTLIER_DEVIATIONS * known.sigmas).any()


def _refuted(
    problem: Problem, room: Floats, margin: float, by_sigmas: bool, deadline: Deadline
) -> Certificate | None:
    """What rules out less than is known rules out all of it. An offset or a scale voids a proof."""
    instance = problem.instance
    if problem.fit_offset or problem.offset_per or problem.fit_scale:
        return None
    if instance._placement.chart:  # a chart's lengths are not the true ones
        instance = hardened(instance)
        instance._set(anchor_indices=instance.anchor_indices[:0])
        instance._set(anchor_positions=instance.anchor_positions[:0])
    elif certificate := out_of_limits(instance, np.maximum(room, margin)):
        return certificate
    return violated_cycle(widened(instance) if by_sigmas else instance, margin, deadline)


def _uniqueness(
    problem: Problem,
    result: Result,
    errors: Uncertainty | None,
    seed: Seed,
    deadline: Deadline,
    plain_check: Callable[..., Report],
) -> tuple[bool | None, str]:
    if errors is None:
        return None, "the time ran out" if result.instance.m else "there are no distances"
    if errors._flips:
        return False, flips_in_words(result, np.array(errors._flips), errors._elsewhere)
    scaled, undecided = Scaled.of(problem), "no second realization was found, but "
    if result.instance.has_intervals:
        return None, f"{undecided}intervals do not pin a vertex"
    if scaled.ranging.independent(scaled.network):
        return True, "every point ranges only to anchors, and a search of each found one place"
    if scaled.calibration.names:
        return None, f"{undecided}no test rules one out where offsets or a scale are shared"
    report = plain_check(_plain(result), seed=seed, time_limit=seconds_left(deadline, 1.0))
    if report.unique:
        return True, report.reason
    return None, f"{undecided}the distances alone do not rule one out"


def _plain(result: Result) -> Instance:
    """The realization's own lengths, along the axes that are not known of every vertex."""
    instance, given = result.instance, given_rows(result.instance)
    axes = np.isnan(given.sum(axis=0))
    x = result.x[:, axes] if axes.any() else result.x
    anchors = np.flatnonzero(~np.isnan(given.sum(axis=1)))
    return Instance(
        instance.edges,
        edge_lengths(x, instance.edges),
        dim=x.shape[1],
        labels=instance.labels,
        anchors={instance.labels[vertex]: x[vertex] for vertex in anchors},
    )
