"""From a result to its error bars."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import chdtrc

from dgcycle._optimize._budget import Deadline, OutOfTimeError
from dgcycle._results._error_bars import ErrorBars, Uncertainty, rough_noise, semi_axes
from dgcycle._results._solution import Solution
from dgcycle._results._summary import NO_ERROR_BARS
from dgcycle._terms._noise import typical, variance_factor
from dgcycle._util._arguments import positive_number
from dgcycle._util._support import Floats, Ints, one_blas_thread
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment, Equations
from dgcycle.diagnostics._uncertainty._along_paths import PathErrors
from dgcycle.diagnostics._uncertainty._ambiguity import allowance_for, other_places
from dgcycle.diagnostics._uncertainty._cofactors import (
    Cofactors,
    exact_cofactors,
    free_motions,
    least_squares_residuals,
    sampled_cofactors,
)
from dgcycle.diagnostics._uncertainty._multifrontal import dissect
from dgcycle.diagnostics._uncertainty._shared_errors import widened
from dgcycle.diagnostics._uncertainty._suspects import Blame, blamed
from dgcycle.errors import InputError
from dgcycle.result import Result

_S = TypeVar("_S", bound=Solution)

_WIDEST_FRONT, _MOST_ENTRIES = 6000, 2.5e8  # unknowns, and numbers in a factor: about 3 GB in all
_EDGES_UNASKED, FLOPS_UNASKED = 50_000, 1e10  # a summary takes about a second at most
_LEAST_SECONDS = 0.5  # even after a search that took all the time: small problems need less
_UNCHECKED = 1e-6  # a redundancy number below this is rounding
_TOO_GOOD = 0.01  # of the stated sigmas: such data was computed, and not measured
_WEAK = 4.0  # a point's error over a reading's, which navigators call the dilution of precision
_FREE_VARIANCE = 1e12  # stands for infinity, beside the finite part of a covariance


def uncertainty(
    result: Result, *, scale_sigma: float | None = None, offset_sigma: float | None = None
) -> Uncertainty:
    """Say how noisy the readings are, how well each point is known, and which could be elsewhere.

    :doc:`/statistics` has the definitions, and what they assume.

    Parameters
    ----------
    result : Result
    scale_sigma : float, optional
        The relative standard deviation of a factor on all distances, such as 0.01 for a speed of
        sound that is known to 1%. It widens the error bars, and moves no point.
    offset_sigma : float, optional
        The same for a constant that each device adds to its readings, in their unit.

    Returns
    -------
    Uncertainty

    Examples
    --------
    >>> import dgcycle
    >>> anchors = {"a": (0, 0), "b": (8, 0)}
    >>> rows = [("a", "tag", 5), ("b", "tag", 5)]
    >>> instance = dgcycle.Instance.from_edges(rows, dim=2, anchors=anchors, sigmas=[0.1, 0.1])
    >>> errors = uncertainty(dgcycle.solve(instance, seed=0))
    >>> errors.std[instance.index("tag")].round(3), errors.ambiguous
    (array([0.088, 0.118]), ('tag',))
    """
    if not isinstance(result, Result):
        raise InputError(f"uncertainty takes a Result, not a {type(result).__name__}: solve first")
    return errors_by(with_shared_errors(result, scale_sigma, offset_sigma), Deadline())


def with_shared_errors(
    result: Result, scale_sigma: float | None, offset_sigma: float | None
) -> Result:
    """None leaves what the result states already."""
    stated: dict[str, Any] = {"scale_sigma": scale_sigma, "offset_sigma": offset_sigma}
    for name, sigma in stated.items():
        if sigma is not None:
            if not result.instance.m:
                raise InputError(f"{name} describes distances, and there are none")
            result = result._told(**{f"_{name}": positive_number(name, sigma, zero_allowed=True)})
    return result


def errors_by(result: Result, deadline: Deadline) -> Uncertainty:
    """Raises `OutOfTimeError` at the deadline."""
    if result._flaw in ("constraints", "solver"):
        raise InputError(f"error bars need a solution of the model, but {result._warnings[0]}")
    if result.norm != "l2" and result.instance.dim > 1:
        raise InputError(
            f"error bars need Euclidean lengths, and these are in the {result.norm} norm"
        )
    if result._unplaced:
        raise InputError("error bars need every point placed, and the time ran out before that")
    if not np.isfinite(result.x).all():
        raise InputError("error bars need finite coordinates")
    errors = vars(result).get("_uncertainty")
    errors = errors or _analysed(with_error_bars(result, asked=True), True, deadline)
    assert errors is not None
    return errors


def with_error_bars_by(result: Result, deadline: Deadline) -> Result:
    """The coordinates are worth having even without them: a note then says why there are none."""
    try:
        deadline.interrupted |= result.stop_reason == "interrupted"
        deadline._allow(_LEAST_SECONDS)
        deadline._check()
        return errors_by(result, deadline).result
    except (OutOfTimeError, KeyboardInterrupt):
        timed_out = deadline.expired and not deadline.interrupted
        why = "the time limit came first" if timed_out else "they were interrupted"
    except MemoryError:
        why = "they need more memory than there is"
    except InputError as error:
        why = str(error).replace("error bars need", "they need")
    told = result._told(notes=(*result.notes, f"{NO_ERROR_BARS}: {why}"))
    return told._with_cached(_uncertainty=None)


def with_error_bars(result: _S, *, asked: bool = False) -> _S:
    """The result, able to work out its error bars when they are first needed."""
    return replace(result, _error_bars=ErrorBars(_analysed, asked))


def _analysed(
    result: Solution, asked: bool, deadline: Deadline | None = None
) -> Uncertainty | None:
    """None if they were not asked for, and would keep a summary waiting or mean nothing."""
    senseless = result.instance._lacks_functions or result._flaw
    if not asked and (result._hurried or senseless or len(result._row_residuals) > _EDGES_UNASKED):
        return None
    with one_blas_thread():
        adjustment = Adjustment(result, deadline=deadline)
        spread = propagated(adjustment, np.inf if asked else FLOPS_UNASKED)
        errors = spread and _interpreted(adjustment, spread)
    adjustment.deadline._check()  # a descent that it cut short may have missed a place
    return errors


UNASKED = ErrorBars(_analysed, asked=False)


class Propagation(NamedTuple):
    """The noise of the rows, and where it goes. A group's entry is under its number."""

    cofactors: Cofactors
    equations: Equations  # weighted so that the first group's noise is that of all
    shown: Floats  # the noise of a row that had the weight 1, or NaN
    tested: Floats  # the same for the test of the sigmas, from a least-squares fit
    redundancies: Ints
    noise: float  # that the covariances take
    exact: bool

    def parameter_spreads(self, adjustment: Adjustment) -> Floats:
        """Standard deviations in the data's units."""
        model, cofactors, n = adjustment.model, self.cofactors, adjustment.model.n
        variances = _with_infinities(cofactors.blocks[n:], cofactors.mechanisms[n:])[:, 0, 0]
        units = np.full(model.parameters, model.unit)
        if scale := adjustment.result.scale:  # the parameter is its logarithm
            units[model.calibration.count - 1] = scale
        for unknowns in model.user.unknowns.values():
            units[unknowns.places] = unknowns.unit
        return self.noise * units * np.sqrt(variances)


def propagated(adjustment: Adjustment, most_flops: float) -> Propagation | None:
    """None if the factor would cost more."""
    (design, rows), model = adjustment.linearised, adjustment.model
    dissection, exact = None, model.paths is None
    if exact and not design.dense:
        dissection = dissect(design.positions, design.links)
        sizes = [(front.end - front.begin, len(front.nodes)) for front in dissection.fronts]
        own, spans = design.dim * np.array(sizes, dtype=float).T
        if own @ spans**2 > most_flops:
            return None
        exact = bool(spans.max() <= _WIDEST_FRONT and own @ spans <= _MOST_ENTRIES)
    motions = free_motions(design, observed=bool(model.user.opaque))

    def cofactors_for(weights: Floats, precisions: Floats) -> Cofactors:
        if model.paths is not None:
            return PathErrors(adjustment, design, weights, precisions).cofactors(motions)
        if exact:
            return exact_cofactors(design, dissection, motions, weights, precisions)
        return sampled_cofactors(design, motions, weights, precisions)

    def cofactors_of(rows: Equations) -> Cofactors:
        return cofactors_for(rows.weights, rows.precisions * rows.robust_shares)

    cofactors, count = cofactors_of(rows), len(model.variance_groups)
    shown, redundancies = tested, _ = _noises(rows, cofactors, count)
    # Only least squares leaves a chi-squared sum, and only of points that no path joins.
    if adjustment.loss.robust and model.has_sigmas and model.paths is None:
        kept = rows.precisions * ~rows.wild
        plain = rows._replace(residuals=least_squares_residuals(design, kept, rows.residuals))
        tested, redundancies = _noises(plain, cofactors_for(kept, kept), count)
    noise = _noise_to_use(adjustment, shown[0])
    if count > 1:
        if noise != shown[0] and not model.has_sigmas:  # mere rounding would drown the other groups
            noise = max(noise, model.goal)
        noises = np.array(
            [noise, *(_group_noise(adjustment, rows, g, shown[g], noise) for g in range(1, count))]
        )
        rows = rows._replace(precisions=rows.precisions * (noise / noises[rows.group]) ** 2)
        cofactors = cofactors_of(rows)
    return Propagation(cofactors, rows, shown, tested, redundancies, noise, exact)


def _noises(rows: Equations, cofactors: Cofactors, count: int) -> tuple[Floats, Ints]:
    """Each group's noise and redundancy."""
    counted = rows.counts_for_sigma0 & (cofactors.redundancy_numbers > _UNCHECKED)
    numbers, squares, shares = (
        np.bincount(rows.group[counted], column[counted], count)
        for column in (
            cofactors.redundancy_numbers,
            rows.precisions * rows.residuals**2,
            cofactors.residual_shares,
        )
    )
    redundancies = numbers.round().astype(np.intp)
    return np.sqrt(list(map(variance_factor, squares, shares * (redundancies > 0)))), redundancies


def _interpreted(adjustment: Adjustment, spread: Propagation) -> Uncertainty:
    result, model = adjustment.result, adjustment.model
    cofactors, rows, shown, _, redundancies, noise, exact = spread
    n, m, redundancy = model.n, result.instance.m, int(redundancies[0])
    checked = cofactors.redundancy_numbers > _UNCHECKED
    deviations = noise * np.sqrt(cofactors.residual_shares.clip(_UNCHECKED))
    standardized = np.where(checked, np.sqrt(rows.precisions) * rows.residuals / deviations, 0.0)
    by_row = np.array([standardized, cofactors.redundancy_numbers * checked])[:, : model.rows]

    blocks, mechanisms = cofactors.blocks[:n], cofactors.mechanisms[:n]
    allowance = allowance_for(adjustment, shown[0], redundancy, noise * (len(shown) > 1))
    places = other_places(adjustment, allowance, _stiffness(blocks, mechanisms), rows.precisions)

    chart = result.instance._placement.chart
    turn = chart.to_ground(result.x) if chart else adjustment.rotation.T
    if chart:  # a known coordinate keeps a variance of exactly 0
        turn = turn * model.free[:, :, None]

    def outward(blocks: Floats) -> Floats:
        return model.length**2 * _with_infinities(turn @ blocks @ turn.mT, turn @ mechanisms)

    covariance = of_the_noise = outward(noise**2 * blocks)
    if (wider := widened(adjustment, cofactors, rows, noise)).allowances:
        covariance = outward(wider.blocks)
    read = rows.precisions[: model.rows][rows.precisions[: model.rows] > 0]
    reading = noise * model.unit / np.sqrt(np.median(read) if len(read) else 1.0)
    largest = semi_axes(of_the_noise)
    weak = np.flatnonzero(largest > _WEAK * reading / (result.scale or 1.0))
    sigma0s, users = (spread.tested * model.noise_unit).tolist(), model.user.unknowns.values()
    names = [*model.calibration.names, *(each.name for each in users for _ in each.owners)]
    groups = zip(model.variance_groups, sigma0s, redundancies.tolist(), strict=True)
    tested = model.has_sigmas and redundancy
    blame = Blame()
    # A robust loss names its own outliers, and a path cannot be refitted in a small part.
    if noise == shown[0] and not (adjustment.loss.robust or model.paths):
        spare = int(redundancies.sum())
        blame = blamed(adjustment, by_row[0], rows.precisions, noise, spare, places)
    return Uncertainty(
        covariance=covariance,
        sigma0=sigma0s[0],
        redundancy=int(redundancies.sum()),
        p_value=float(chdtrc(redundancy, redundancy * sigma0s[0] ** 2)) if tested else None,
        standardized_residuals=by_row[0, :m],
        redundancy_numbers=by_row[1, :m],
        _of=result,
        _flips=tuple(places.vertices.tolist()),
        _elsewhere=adjustment.outward(places.vertices, places.positions),
        _weak=tuple(weak[np.argsort(-largest[weak], kind="stable")].tolist()),
        _noise=float(reading),
        _assumed=bool(noise != shown[0]),
        _parameters=tuple(zip(names, spread.parameter_spreads(adjustment).tolist(), strict=True)),
        _sampled=not exact,
        _allowances=wider.allowances,
        _suspect=blame.suspect,
        _misplaced=blame.misplaced,
        _observed=by_row[:, m:],
        _groups=tuple((name, sigma0, spare) for name, sigma0, spare in groups if name),
    )


def _noise_to_use(adjustment: Adjustment, shown: float) -> float:
    """The noise that the fit shows, unless it cannot show any."""
    result, prior = adjustment.result, adjustment.prior_noise
    if result.instance.has_intervals:  # their weights are relative to the prior
        return prior
    if adjustment.model.has_sigmas:
        return shown if shown > _TOO_GOOD * prior else prior
    if math.isnan(shown) and not result._within_tolerance:  # a constraint may hold a point off
        return max(rough_noise(result)[0] / adjustment.model.noise_unit, prior)
    return shown if shown > prior or (shown > 0 and not result._within_tolerance) else prior


def _group_noise(
    adjustment: Adjustment, rows: Equations, group: int, shown: float, first: float
) -> float:
    """The same for a later group. One that shows nothing is, as lengths, as good as the first."""
    model = adjustment.model
    if list(model.variance_groups.values())[group]:
        return shown if shown > _TOO_GOOD / model.noise_unit else 1 / model.noise_unit
    own, firsts = (typical(rows.precisions[rows.group == each]) or 1.0 for each in (group, 0))
    alike = first * math.sqrt(own / firsts)
    return max(shown, _TOO_GOOD**2 * alike) if shown > 0 else alike


def _stiffness(blocks: Floats, mechanisms: Floats) -> Floats:
    """Inverse covariances. A point that moves freely is no further from any place along its way."""
    free = mechanisms @ mechanisms.mT
    sizes = np.einsum("nkk->n", blocks)[:, None, None] + np.finfo(float).eps ** 2
    free *= (
        _FREE_VARIANCE
        * sizes
        / (np.einsum("nkk->n", free)[:, None, None] + np.finfo(float).tiny ** 0.5)
    )
    return np.linalg.pinv(
        blocks + free + sizes * _UNCHECKED * np.eye(blocks.shape[1]), hermitian=True
    )


def _with_infinities(blocks: Floats, mechanisms: Floats) -> Floats:
    free = mechanisms @ mechanisms.mT
    moves = np.einsum("nkk->nk", free) > 0
    blocks = np.where(moves[:, :, None] | moves[:, None, :], 0.0, (blocks + blocks.mT) / 2)
    np.einsum("nkk->nk", blocks).clip(0, out=np.einsum("nkk->nk", blocks))
    return np.where(free != 0, np.copysign(np.inf, free), blocks)
