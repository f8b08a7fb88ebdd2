"""From a result to its error bars."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.special import chdtrc

from dgcycle._results._error_bars import (
    ErrorBars,
    Uncertainty,
    error_bars_of,
    semi_axes,
)
from dgcycle._results._solution import Solution
from dgcycle._util._support import Floats, one_blas_thread
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment, Observations
from dgcycle.diagnostics._uncertainty._ambiguity import allowance_for, other_places
from dgcycle.diagnostics._uncertainty._cofactors import (
    Cofactors,
    exact_cofactors,
    sampled_cofactors,
)
from dgcycle.diagnostics._uncertainty._multifrontal import dissect
from dgcycle.errors import InputError
from dgcycle.result import Result

_S = TypeVar("_S", bound=Solution)

_WIDEST_FRONT, _MOST_ENTRIES = 6000, 2.5e8  # unknowns, and numbers in a factor: about 3 GB in all
_EDGES_UNASKED, _FLOPS_UNASKED = 50_000, 1e10  # a summary takes about a second at most
_UNCHECKED = 1e-6  # a redundancy number below this is rounding
_TOO_GOOD = 0.01  # of the stated sigmas: such data was computed, and not measured
_WEAK = 4.0  # a point's error over a reading's, which navigators call the dilution of precision
_FREE_VARIANCE = 1e12  # stands for infinity, beside the finite part of a covariance


def uncertainty(result: Result) -> Uncertainty:
    """Say how noisy the readings are, how well each point is known, and which could be elsewhere.

    :doc:`/error-bars` has the definitions, and what they assume.

    Parameters
    ----------
    result : Result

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
    if result.norm != "l2" and result.instance.dim > 1:
        raise InputError(
            f"error bars need Euclidean lengths, and these are in the {result.norm} norm"
        )
    if not np.isfinite(result.x).all():
        raise InputError("error bars need finite coordinates")
    errors = error_bars_of(result) or error_bars_of(with_error_bars(result, asked=True))
    assert errors is not None
    return errors


def with_error_bars(result: _S, *, asked: bool = False) -> _S:
    """The result, able to work out its error bars when they are first needed."""
    return replace(result, _error_bars=ErrorBars(_analysed, asked))


def _analysed(result: Solution, asked: bool) -> Uncertainty | None:
    """None if they were not asked for, and would keep a summary waiting."""
    hurried = result.stop_reason in ("time_limit", "interrupted")
    if not asked and (hurried or result.instance.m > _EDGES_UNASKED):
        return None
    with one_blas_thread():
        adjustment = Adjustment(result)
        design, rows = adjustment.linearised()
        precisions = rows.precisions * rows.trust
        dissection = dissect(design.positions, design.links)
        own, spans = (
            design.dim
            * np.array([(f.end - f.begin, len(f.nodes)) for f in dissection.fronts], dtype=float).T
        )
        if not asked and own @ spans**2 > _FLOPS_UNASKED:
            return None
        if exact := bool(spans.max() <= _WIDEST_FRONT and own @ spans <= _MOST_ENTRIES):
            cofactors = exact_cofactors(design, dissection, rows.weights, precisions)
        else:
            cofactors = sampled_cofactors(design, rows.weights, precisions)
        return _interpreted(adjustment, cofactors, rows, exact)


def _interpreted(
    adjustment: Adjustment, cofactors: Cofactors, rows: Observations, exact: bool
) -> Uncertainty:
    result, scaled, problem = adjustment.result, adjustment.scaled, adjustment.problem
    instance, n, m = result.instance, problem.n, result.instance.m
    residuals = np.sqrt(rows.precisions) * rows.residuals
    checked = cofactors.redundancy_numbers > _UNCHECKED
    telling = rows.telling & checked
    redundancy = round(cofactors.redundancy_numbers[telling].sum())
    shown = np.nan
    if redundancy:
        shown = np.sqrt((residuals[telling] ** 2).sum() / cofactors.residual_shares[telling].sum())
    noise = _noise_to_use(adjustment, shown)
    standardized = np.zeros(len(residuals))
    standardized[checked] = (
        residuals[checked] / noise / np.sqrt(cofactors.residual_shares[checked].clip(_UNCHECKED))
    )

    blocks, mechanisms = noise**2 * cofactors.blocks, cofactors.mechanisms
    stiffness = _stiffness(cofactors.blocks[:n], mechanisms[:n])
    places = other_places(adjustment, stiffness, allowance_for(adjustment, shown, redundancy))

    chart = instance._placement.chart
    turn = chart.to_ground(result.x) if chart else adjustment.rotation.T
    if chart:  # a known coordinate keeps a variance of exactly 0
        turn = turn * problem.free[:, :, None]
    covariance = scaled.length**2 * _with_infinities(
        turn @ blocks[:n] @ turn.mT, turn @ mechanisms[:n]
    )
    spreads = scaled.unit * np.sqrt(_with_infinities(blocks[n:], mechanisms[n:])[:, 0, 0])
    if result.scale is not None:  # the parameter is its logarithm
        spreads[-1] *= result.scale / scaled.unit
    read = rows.precisions[:m][rows.precisions[:m] > 0]
    typical = noise * scaled.unit / np.sqrt(np.median(read) if len(read) else 1.0)
    largest = semi_axes(covariance)
    weak = np.flatnonzero(largest > _WEAK * typical / (result.scale or 1.0))
    sigma0 = float(shown * scaled.noise_unit)
    tested = instance._has_sigmas and redundancy
    return Uncertainty(
        covariance=covariance,
        sigma0=sigma0,
        redundancy=redundancy,
        p_value=float(chdtrc(redundancy, redundancy * sigma0**2)) if tested else None,
        standardized_residuals=standardized[:m],
        redundancy_numbers=(cofactors.redundancy_numbers * checked)[:m],
        _of=result,
        _flips=tuple(places.vertices.tolist()),
        _elsewhere=adjustment.outward(places),
        _weak=tuple(weak[np.argsort(-largest[weak], kind="stable")].tolist()),
        _noise=float(typical),
        _assumed=bool(noise != shown),
        _parameters=tuple(zip(problem.parameters, spreads.tolist(), strict=True)),
        _sampled=not exact,
    )


def _noise_to_use(adjustment: Adjustment, shown: float) -> float:
    """The noise that the fit shows, unless it cannot show any."""
    instance, prior = adjustment.result.instance, adjustment.prior_noise
    if instance.has_intervals:  # their weights are relative to the prior
        return prior
    if instance._has_sigmas:
        return shown if shown > _TOO_GOOD * prior else prior
    return (
        shown if shown > prior or (shown > 0 and adjustment.result.status != "realized") else prior
    )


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
