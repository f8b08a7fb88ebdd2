"""The noise of the readings: whether stated sigmas explain a fit, and its size if none are."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from dgcycle._model._model import Model
from dgcycle._optimize._budget import Deadline, seconds_left
from dgcycle._results._error_bars import SIGNIFICANCE, rough_noise, spare_readings
from dgcycle._util._support import one_blas_thread
from dgcycle._util._wording import figure
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment
from dgcycle.diagnostics._uncertainty._analysis import FLOPS_UNASKED, propagated
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Problem
from dgcycle.solvers._multistart import run_by
from dgcycle.solvers._smoothing import with_smooth_start

_ALWAYS_BY_RANK = 5000  # rows; past these, a count of the spare ones will do if the fit passes
_RISK_OF_REPEATS = 1e-3  # so that this second test hardly adds to the first one's false alarms
_FIRST_NOISE = 1e-3  # of a typical reading. Too little only lets the anchors follow the readings.
_ROUNDS, _SETTLED = 6, 0.05  # the weights need be no better than the noise is known
_SHARE_OF_TIME = 0.4  # the search itself is still to come


def judged_by_sigmas(result: Result, model: Model, *, hurried: bool = False) -> Result:
    """Let the status follow the sigmas, if they are stated and no tolerance is."""
    if not model.sigmas_decide:
        return result
    if warning := _scattered_repeats(result.instance):  # then no fit could pass
        return result._told(_most_misfit=-1.0)._warned(warning)
    spare, misfit = spare_readings(result), result._misfit
    if result.instance.has_intervals:  # one that holds is no test of its sigma
        spare = min(spare, int(np.count_nonzero(result._row_residuals)))
    most = _critical(spare)
    by_rank = model.has_sigmas and result.norm == "l2" and not result.instance.has_intervals
    if by_rank and not hurried and (model.rows <= _ALWAYS_BY_RANK or misfit > most):
        with one_blas_thread():
            spread = propagated(Adjustment(result, model), FLOPS_UNASKED)
        if spread is not None and (spare := int(spread.redundancies[0])) and spread.tested[0] > 0:
            # The test of the error bars, so that the two never disagree.
            most = _critical(spare) * misfit / (spare * (spread.tested[0] * model.noise_unit) ** 2)
    return result._told(_most_misfit=float(most))


def _scattered_repeats(instance: Instance) -> str:
    """The test of a fit sees only the mean of each pair."""
    squares, spare = instance._scatter, instance.readings - instance.m
    if (
        squares is None
        or not instance._has_sigmas
        or squares.sum() <= chdtri(spare, _RISK_OF_REPEATS)
    ):
        return ""
    first, second = (instance.labels[end] for end in instance.edges[squares.argmax()])
    return (
        f"repeated readings scatter {figure(math.sqrt(squares.sum() / spare))} times as much as "
        f"their stated sigmas, most between {first!r} and {second!r}"
    )


def _critical(spare: int) -> float:
    return float(chdtri(max(spare, 1), SIGNIFICANCE / 2))


def with_estimated_noise(problem: Problem, deadline: Deadline) -> Problem:
    """Weigh readings that state no noise against soft anchors, by the noise that fits show.

    Each fit's residuals give the weights of the next, as in Helmert's variance components. Against
    the bending of a path, they are weighed by how well that predicts them.
    """
    model = problem._model
    if model.paths is not None:
        return with_smooth_start(problem, deadline)
    if model.has_sigmas or not model.instance._placement.soft.any() or not model.network.exact:
        return problem
    noise, found = _FIRST_NOISE * model.noise_unit, None
    limit = Deadline(seconds_left(deadline, _SHARE_OF_TIME))

    def weighed(noise: float) -> Problem:
        return replace(problem, instance=problem.instance._with_reading_noise(noise))

    for _ in range(_ROUNDS):
        trial = weighed(noise) if found is None else replace(weighed(noise), _start=found.x)
        found = run_by(limit, trial, starts=None if found is None else 1)
        deadline.interrupted |= limit.interrupted
        if limit.expired or deadline.expired:  # the search itself may get no further
            problem = replace(problem, _start=found.x)
        moves = np.nan_to_num(found.x - found.instance._given)
        if found._within_tolerance and np.abs(moves).max() <= found.tolerance:
            return problem  # all holds, so any weights will do
        if math.isnan(shown := _noise_of_readings(found, trial._model)):
            return problem
        before, noise = noise, max(shown, model.rounding * model.noise_unit)
        if abs(noise - before) < _SETTLED * before or limit.expired or deadline.expired:
            break
    return weighed(noise)


def _noise_of_readings(result: Result, model: Model) -> float:
    """NaN if none is spare."""
    with one_blas_thread():
        spread = propagated(Adjustment(result, model), FLOPS_UNASKED)
    if spread is None:
        return rough_noise(result)[0]
    rows = spread.equations
    own = np.flatnonzero((rows.counts_for_sigma0 & (rows.group == 0))[: model.rows])
    spare = spread.cofactors.residual_shares[own].sum()
    squares = rows.precisions[own] @ rows.residuals[own] ** 2
    return math.sqrt(squares / spare) * model.noise_unit if round(spare) else math.nan
