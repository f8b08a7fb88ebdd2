"""Which other model the residuals point to, by tests that need no second fit."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import bdtr, fdtrc, ndtr

from dgcycle._anchoring import hardened
from dgcycle._results._error_bars import precisions_of, spare_readings
from dgcycle._terms._offset import offset_owners
from dgcycle._util._support import Floats
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment
from dgcycle.result import Result

_MOST_EDGES = 5000
_MOST_JOINED = 1200  # edges between free points; with more, the factors would slow a solve
_LEAST_SPARE = 3
_RISK = 1e-3  # of advice that noise alone prompted, in each test
_WORTHWHILE = 0.7  # the share of the variance, at most, that a further parameter must leave
_CLEARLY_BETTER = 0.5  # and many parameters, of what one leaves
_RIDGE = 1e-9  # keeps rigid motions out of a step
_ENOUGH_FOR_SHAPES = 30  # spare readings
# A sign test of the largest errors: their share and least number, and how many may be short.
_TAIL, _LEAST_TAIL, _MOST_SHORT, _TAIL_RISK = 0.1, 10, 0.3, 5e-3
_LEAST_GROWTH = 1.6  # of the errors, from the nearest third of the edges to the furthest
_DEVIATIONS_PER_MEDIAN = 1.48
_MISFIT = 10  # times the tolerance; below it, rounding has patterns of its own


def suggestions(result: Result) -> list[str]:
    instance = result.instance
    if instance.has_intervals or instance.m > _MOST_EDGES or result.method != "default":
        return []
    spare = spare_readings(result)
    if spare < _LEAST_SPARE or result.lde < _MISFIT * result.tolerance:
        return []
    joined = ~np.isin(instance.edges, hardened(instance).anchor_indices).any(axis=1)
    notes = _missing_parameters(result, spare) if joined.sum() <= _MOST_JOINED else []
    # A missing parameter gives the errors any shape.
    return notes or (_shapes(result) if spare >= _ENOUGH_FOR_SHAPES else [])


def _missing_parameters(result: Result, spare: int) -> list[str]:
    """Rao's score test: what one Gauss-Newton step with more parameters would gain."""
    design, rows = Adjustment(result).linearised()
    roots = np.sqrt(rows.precisions * rows.trust)
    residuals, jacobian = roots * rows.residuals, sparse.diags_array(roots) @ design.matrix
    jacobian = jacobian.tocsc()[:, design.free.ravel()]
    before, best = _left_over(jacobian, residuals), None
    for columns, words in _candidates(result):
        added = columns.shape[1]
        if (left := spare - added) < _LEAST_SPARE - 1 or before <= 0:
            continue
        columns.resize((len(roots), added))
        after = _left_over(
            sparse.hstack([jacobian, sparse.diags_array(roots) @ columns]), residuals
        )
        share = (after / left) / (before / spare)
        chance = fdtrc(added, left, (before - after) / added / max(after / left, 1e-300))
        to_beat = _WORTHWHILE if best is None else best[0] * (_CLEARLY_BETTER if added > 1 else 1)
        if chance < _RISK and share < to_beat:
            best = share, words
    return [] if best is None else [f"the errors would be far smaller with {best[1]}"]


def _candidates(result: Result) -> Iterator[tuple[sparse.csr_array, str]]:
    instance = result.instance
    if result.offset is None and result._offsets is None:
        words = "a constant in every reading, such as a delay: try --fit-offset (fit_offset=True)"
        yield sparse.csr_array(np.ones((instance.m, 1))), words
    if result.scale is None and len(hardened(instance).anchor_indices) > 1:
        words = "a factor on every reading, such as a unit: try --fit-scale (fit_scale=True)"
        yield sparse.csr_array(instance._lengths(result.x)[:, None] / instance.scale), words
    if result._offsets is not None:
        return
    two_sided = instance._directed and not np.isin(*instance.edges.T).any()
    for end in ("source", "target") if two_sided else ("vertex",):
        owners = offset_owners(instance.edges, end)
        numbers = np.unique(owners, return_inverse=True)[1].ravel()
        rows = np.arange(instance.m).repeat(owners.shape[1])
        words = f'an offset for each {end}: try --offset-per {end} (offset_per="{end}")'
        words += " in place of --fit-offset" * (result.offset is not None)
        yield sparse.csr_array((np.ones(len(rows)), (rows, numbers))), words


def _left_over(jacobian: sparse.csc_array, residuals: Floats) -> float:
    if not jacobian.shape[1]:
        return float(residuals @ residuals)
    normal = (jacobian.T @ jacobian).tocsc()
    ridge = sparse.diags_array(_RIDGE * (normal.diagonal() + normal.diagonal().mean()))
    factor = splu((normal + ridge).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    left = residuals - jacobian @ factor.solve(jacobian.T @ residuals)
    return float(left @ left)


def _shapes(result: Result) -> list[str]:
    """A tail on the side of long readings, and errors that grow with the length."""
    instance, notes = result.instance, []
    errors = -result.residuals * np.sqrt(precisions_of(instance))
    centred = errors - np.median(errors)
    tail = centred[np.argsort(-np.abs(centred))[: max(int(_TAIL * instance.m), _LEAST_TAIL)]]
    short = int((tail < 0).sum())
    is_lopsided = short < _MOST_SHORT * len(tail) and bdtr(short, len(tail), 0.5) < _TAIL_RISK
    if result.loss != "nlos" and is_lopsided:
        notes.append(
            "the large errors are mostly readings that are too long: if paths are blocked, "
            'try --loss nlos (loss="nlos")'
        )
    order = np.argsort(instance._lengths(result.x), kind="stable")
    near, _, far = (np.median(np.abs(errors[some])) for some in np.array_split(order, 3))
    ranks = np.abs(errors[order]).argsort().argsort()
    trend = np.corrcoef(ranks, np.arange(instance.m))[0, 1] * np.sqrt(instance.m - 1)
    unweighted = not instance._has_sigmas and result._offsets is None
    if unweighted and far > _LEAST_GROWTH * near and ndtr(-trend) < _RISK:
        share = np.median(np.abs(result.residuals) / instance.distances.clip(result.tolerance))
        share *= _DEVIATIONS_PER_MEDIAN
        notes.append(
            f"the errors grow with the distance: try --relative-sigma {share:.1g} "
            f"(relative_sigma={share:.1g})"
        )
    return notes
