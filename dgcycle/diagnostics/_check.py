"""Decide what can be decided about an instance, and say what cannot."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from dgcycle._posing import problem_of
from dgcycle._results._error_bars import error_bars_of
from dgcycle._results._fit_summary import flips_in_words
from dgcycle._terms._losses import OUTLIER_DEVIATIONS
from dgcycle._util._arguments import positive_number, random_generator
from dgcycle._util._support import Seed
from dgcycle.diagnostics._check_ranging import check_ranging
from dgcycle.diagnostics._feasibility._bounds import allowances, proof_tolerance, widened
from dgcycle.diagnostics._feasibility._certificate import Certificate
from dgcycle.diagnostics._feasibility._cliques import unfit_clique
from dgcycle.diagnostics._feasibility._cycles import violated_cycle
from dgcycle.diagnostics._feasibility._line_model import decide_on_line
from dgcycle.diagnostics._open_questions import loose_vertices
from dgcycle.diagnostics._refit import retried
from dgcycle.diagnostics._report import Report
from dgcycle.diagnostics._rigidity import _witnesses
from dgcycle.diagnostics._rigidity._determined import Determination
from dgcycle.diagnostics._rigidity._flips import why_not_unique
from dgcycle.diagnostics._rigidity._framework import framework_of
from dgcycle.diagnostics._rigidity._generic import generic_rigidity
from dgcycle.diagnostics._rigidity._rank_tests import RankTests
from dgcycle.diagnostics._rigidity._witnesses import seconds_left
from dgcycle.diagnostics._uncertainty._analysis import with_error_bars
from dgcycle.errors import InputError
from dgcycle.graph._arrays import component_of, mask_of
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Deadline, Multistart, Problem
from dgcycle.solvers._multistart import run


def check(
    instance: Instance,
    *,
    tolerance: float | None = None,
    seed: Seed = None,
    time_limit: float | None = None,
    fit_offset: bool = False,
    offset_per: str | None = None,
    fit_scale: bool = False,
    sigma: float | None = None,
    relative_sigma: float | None = None,
    box: Any = None,
    soft_anchors: Any = False,
) -> Report:
    """Say whether an instance has a realization, and whether it has only one.

    Parameters
    ----------
    instance : Instance
    tolerance : float, optional
        How far off each distance may be, in the data's units. The default is 2e-5 times the
        median distance, and proofs then also allow for the rounding that the data shows.
        With sigmas, the default also allows each distance five of its standard deviations.
    seed : int or numpy.random.Generator, optional
    time_limit : float, optional
        Seconds after which what is still undecided stays None. The solve gets half of them.
    fit_offset, offset_per, fit_scale, sigma, relative_sigma, box, soft_anchors
        As for :func:`solve`.

    Returns
    -------
    Report

    Examples
    --------
    >>> rows = [("a", "b", 3), ("b", "c", 4), ("a", "c", 5), ("c", "d", 1)]
    >>> report = check(Instance.from_edges(rows, dim=2), seed=0)
    >>> report.feasible, report.unique, report.undetermined
    (True, False, ('d',))
    >>> rows[2] = ("a", "c", 8)
    >>> print(check(Instance.from_edges(rows, dim=2), seed=0).certificate)
    a and c must be at least 8 apart, but the path a - b - c is at most 3 + 4 = 7 long.
    """
    if not isinstance(instance, Instance):
        raise InputError(
            f"check takes an Instance, not a {type(instance).__name__}: make one with "
            "dgcycle.read or Instance.from_edges"
        )
    if instance.restraints:
        raise InputError(
            f"check judges edges alone, and this instance has restraints "
            f"({instance._restraint_kinds}): `solve --models 20` shows what they leave open"
        )
    chosen = tolerance is not None
    problem = problem_of(
        instance,
        tolerance=tolerance,
        fit_offset=fit_offset,
        offset_per=offset_per,
        fit_scale=fit_scale,
        sigma=sigma,
        relative_sigma=relative_sigma,
        box=box,
        soft_anchors=soft_anchors,
    )
    instance, tolerance = problem.instance, problem.tolerance
    if time_limit is not None:
        time_limit = positive_number("the time limit", time_limit)
    rng, deadline = random_generator(seed), Deadline(time_limit)
    if problem._beyond_lengths or problem.fit_offset:
        return check_ranging(problem, seed, deadline, check)

    problem = Problem(instance=instance, tolerance=tolerance)
    result = run(Multistart(), problem, seed=seed, time_limit=seconds_left(deadline, 0.5))
    deadline.interrupted = result.stop_reason == "interrupted"
    margin = tolerance if chosen else proof_tolerance(instance, tolerance)
    by_sigmas = instance._has_sigmas and not chosen and instance.m > 0
    room = np.maximum(allowances(instance), tolerance) if by_sigmas else np.array([tolerance])
    blur = max(margin, float(np.median(room)) / OUTLIER_DEVIATIONS) if by_sigmas else margin

    def holds(result: Result) -> bool:
        clash = instance._clash and instance._clash.exceeds(room.max())
        return not clash and bool((np.abs(result.residuals) <= room).all())

    certificate, widest = None, max(margin, float(room.max()))
    if not holds(result):
        result, certificate = _refuted(result, widest, rng, deadline)
    uneven = certificate is None and room.min() < room.max() and not holds(result)
    # Only a cycle can allow each edge its own error.
    if uneven and (certificate := violated_cycle(widened(instance), margin, deadline)):
        result, widest = replace(result, proof=str(certificate)), margin
    feasible = True if holds(result) else (None if certificate is None else False)
    errors = None
    if by_sigmas and feasible is not False and not deadline.expired:
        errors = error_bars_of(with_error_bars(result, asked=time_limit is None), even_unasked=True)

    frame = framework_of(result, blur, tolerance_chosen=chosen or by_sigmas)
    tests = RankTests(instance.dim, rng, deadline)
    rigidity = generic_rigidity(frame.n, frame.edges, instance.dim, tests, deadline)
    determination = Determination(frame, tests, rng, deadline)
    fixed = determination.fixed()
    flips = np.array(errors._flips if errors and feasible else (), dtype=np.intp)
    fixed = fixed & ~mask_of(frame.n, frame.joint_of[flips])

    def uniqueness() -> tuple[bool | None, str]:
        if fixed.all():
            if feasible is False:
                return None, "the graph fixes every vertex, but there is no realization"
            within = (
                "by the anchors" if frame.anchors.size else "up to moving or mirroring the whole"
            )
            return True, f"every vertex is fixed, {within}"
        if not feasible:
            reason = why_not_unique(instance)
        else:
            x, settled = frame.x[frame.joint_of], fixed[frame.joint_of]
            reason = why_not_unique(instance, x, frame.precision, settled)
            reason = reason or _witnesses.hinge(result, frame, fixed)
        if not reason and errors and len(flips):
            reason = f"within the noise, {flips_in_words(result, flips, errors._elsewhere)}"
        if (
            not reason
            and rigidity.globally_rigid is False
            and (not feasible or _witnesses.looks_generic(frame, rigidity))
        ):
            reason = f"the graph is not {'globally ' * (rigidity.rigid is not False)}rigid"
        if not reason and feasible:
            rivals = determination.rivals
            reason = _witnesses.second_realization(result, frame, rivals, rng, deadline)
        if reason:
            return False, reason
        if feasible is False:
            return None, "there is no realization"
        if deadline.expired:
            return None, "the time ran out"
        if feasible is None:
            return None, "no realization was found, and the best fit does not decide"
        if len(frame.bars) < len(frame.edges):
            return None, "intervals do not pin a vertex, but no second realization was found"
        if rigidity.globally_rigid is None:
            return None, "no cheap test decides, and the graph is too large for the rank tests"
        return None, "the points are too near a special position, such as a line, to be sure"

    unique, reason = uniqueness()
    loose = np.flatnonzero(~fixed[frame.joint_of]).tolist()
    return Report(
        result=result,
        feasible=feasible,
        certificate=certificate,
        proof_tolerance=widest,
        unique=unique,
        reason=reason,
        undetermined=tuple(instance.labels[vertex] for vertex in loose),
        components=int(component_of(instance.n, instance.edges).max()) + 1,
        degrees_of_freedom=rigidity.freedom,
        locally_rigid=rigidity.rigid,
        globally_rigid=rigidity.globally_rigid,
        error_probability=min(rigidity.doubt, 1.0),
        _by_sigmas=by_sigmas,
        _errors=errors,
    )


def undetermined_in(result: Result, *, seconds: float) -> list[Hashable] | None:
    """The vertices of a result that are not shown to be fixed, or None if time runs out."""
    if result.instance.restraints:
        return []  # they may hold what the edges leave loose
    if result._beyond_lengths:
        loose = np.flatnonzero(loose_vertices(result, error_bars_of(result, even_unasked=True)))
        return [result.labels[vertex] for vertex in loose]
    rng, deadline = random_generator(0), Deadline(seconds)
    margin = proof_tolerance(result.instance, result.tolerance)
    frame = framework_of(result, margin, tolerance_chosen=False)
    tests = RankTests(result.instance.dim, rng, deadline)
    loose = np.flatnonzero(~Determination(frame, tests, rng, deadline).fixed()[frame.joint_of])
    return None if deadline.expired else [result.labels[vertex] for vertex in loose]


def _refuted(
    result: Result, margin: float, rng: np.random.Generator, deadline: Deadline
) -> tuple[Result, Certificate | None]:
    """Look for a proof, simplest kind first. Failing that, try harder for a realization."""
    instance = result.instance
    certificate = violated_cycle(instance, margin, deadline) or unfit_clique(
        instance, result.residuals, margin, rng, deadline
    )
    if certificate is None and instance.dim == 1:
        result, certificate = decide_on_line(result, margin, deadline)
    elif certificate is None and not deadline.expired:
        result = retried(result, rng)
    if certificate is not None:
        result = replace(result, proof=str(certificate))
    return result, certificate
