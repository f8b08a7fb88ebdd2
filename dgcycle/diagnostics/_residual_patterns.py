"""What the residuals point to, with no second fit: outliers, another model, or a fold."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import bdtr, fdtrc, ndtr

from dgcycle._model._unknowns import offset_owners
from dgcycle._results._error_bars import spare_readings, states_its_noise
from dgcycle._results._solution import Solution
from dgcycle._terms._noise import noise_level
from dgcycle._util._arguments import is_table
from dgcycle._util._libraries import least_squares_solution
from dgcycle._util._support import Floats, Ints
from dgcycle.diagnostics._uncertainty._adjustment import Adjustment
from dgcycle.graph._arrays import component_of, mask_of
from dgcycle.instance import Instance
from dgcycle.solvers._symptoms import concentration

_MOST_EDGES = 5000
_MOST_JOINED = 1200  # edges between free points; with more, the factors would slow a solve
_LEAST_SPARE = 3
_RISK = 1e-3  # of advice that noise alone prompted, in each test
_WORTHWHILE = 0.7  # the share of the variance, at most, that a further parameter must leave
_CLEARLY_BETTER = 0.5  # and many parameters, of what one leaves
_ENOUGH_FOR_SHAPES = 30  # spare readings
# A sign test of the largest errors: their share and least number, and how many may be short.
_TAIL, _LEAST_TAIL, _MOST_SHORT, _TAIL_RISK = 0.1, 10, 0.3, 5e-3
_LEAST_GROWTH = 1.6  # of the errors, from the nearest third of the edges to the furthest
_DEVIATIONS_PER_MEDIAN = 1.48
_MISFIT = 10  # times the tolerance; below it, rounding has patterns of its own
# Gaussian errors have a kurtosis of 3, and ones in proportion to the lengths a little more.
_HEAVY_KURTOSIS, _HEAVY_CONCENTRATION, _ENOUGH_FOR_TAILS = 5.5, 0.2, 10
# A fold strains many edges in one place. Noise strains them everywhere, and a blunder one.
_STANDS_OUT = 4.5  # standard deviations; the longer edges of a noisy network pass 3 often
_OF_THE_WORST = 0.1  # in exact data, smaller errors are only the echo of a fold
_SHORTEST_SEAM, _MOST_OF_ALL = 10, 0.2
_LEAST_SHARE = 0.05  # of all the squared errors, which only a huge graph may fall short of
_LONG_SEAM = 60
_ONE_BLUNDER = 0.25  # of a seam's squared errors: least squares leaves a blunder more than this
_MOST_AT_ONE_VERTEX = 0.6  # of a seam's edges, or that vertex alone is at fault
_DENSER = 5  # times the share of all edges that are strained, among those of a seam's points
_SEAM_SHOWN = 3


def suggestions(adjustment: Adjustment) -> list[str]:
    result, instance = adjustment.result, adjustment.result.instance
    if (
        instance.has_intervals
        or not 0 < instance.m <= adjustment.model.rows <= _MOST_EDGES
        or result.method != "default"
    ):
        return []
    spare = spare_readings(result)
    if spare < _LEAST_SPARE or result.lde < _MISFIT * result.tolerance:
        return []
    joined = ~adjustment.model.anchored[instance.edges].any(axis=1)
    notes = _missing_parameters(adjustment, spare) if joined.sum() <= _MOST_JOINED else []
    # A missing parameter gives the errors any shape.
    return notes or (_shapes(result) if min(spare, instance.m) >= _ENOUGH_FOR_SHAPES else [])


def _missing_parameters(adjustment: Adjustment, spare: int) -> list[str]:
    """Rao's score test: what one Gauss-Newton step with more parameters would gain."""
    design, rows = adjustment.linearised
    roots = np.sqrt(rows.precisions * rows.robust_shares)
    residuals = roots * rows.residuals
    if design.dense:
        jacobian = roots[:, None] * design.matrix[:, design.free.ravel()]
    else:
        jacobian = (sparse.diags_array(roots) @ design.matrix).tocsc()[:, design.free.ravel()]

    def left_over(matrix: Any) -> float:
        left = residuals - matrix @ least_squares_solution(matrix, residuals)
        return float(left @ left)

    before = left_over(jacobian)
    best: tuple[float, float, str] | None = None  # the share and the sum that it leaves
    for numbers, values, words in _candidates(adjustment.result):
        added = int(numbers.max()) + 1
        if (left := spare - added) < _LEAST_SPARE - 1 or before <= 0:
            continue
        cells = np.arange(len(numbers)).repeat(numbers.shape[1]), numbers.ravel()
        entries, shape = (roots[: len(numbers)] * values)[cells[0]], (len(roots), added)
        if design.dense:
            (columns := np.zeros(shape))[cells] = entries
            after = left_over(np.hstack([jacobian, columns]))
        else:
            after = left_over(sparse.hstack([jacobian, sparse.csc_array((entries, cells), shape)]))
        share = (after / left) / (before / spare)
        # Many parameters must also beat the best single one by more than luck.
        more, rival = (added - 1, best[1]) if best and added > 1 else (added, before)
        chance = fdtrc(more, left, max(rival - after, 0) / more / max(after / left, 1e-300))
        to_beat = _WORTHWHILE if best is None else best[0] * (_CLEARLY_BETTER if added > 1 else 1)
        if chance < _RISK and share < to_beat:
            best = share, after, words
    return [] if best is None else [f"the errors would be far smaller with {best[2]}"]


def _candidates(result: Solution) -> Iterator[tuple[Ints, Floats | float, str]]:
    """The new parameters that each edge would read, its slope by them, and the advice."""
    instance, shared = result.instance, np.zeros((result.instance.m, 1), dtype=np.intp)
    if result.offset is None and result._offsets is None:
        words = "a constant in every reading, such as a delay: try --fit-offset (fit_offset=True)"
        yield shared, 1.0, words
    if result.scale is None and len(instance._anchored) > 1:
        words = "a factor on every reading, such as a unit: try --fit-scale (fit_scale=True)"
        yield shared, instance._lengths(result.x) / instance.scale, words
    if result._offsets is not None:
        return
    first, second = (mask_of(instance.n, ends) for ends in instance.edges.T)
    two_sided = instance._directed and not (first & second).any()
    for end in ("source", "target") if two_sided else ("vertex",):
        owners = offset_owners(instance.edges, end)
        words = f'an offset for each {end}: try --offset-per {end} (offset_per="{end}")'
        words += " in place of --fit-offset" * (result.offset is not None)
        yield (mask_of(instance.n, owners).cumsum() - 1)[owners], 1.0, words


def _shapes(result: Solution) -> list[str]:
    """A tail on the side of long readings, and errors that grow with the length."""
    instance, notes = result.instance, []
    errors = -result.residuals * np.sqrt(instance._precisions)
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
    unweighted = _takes_sigmas(instance) and result._offsets is None and instance.lower.min() >= 0
    if unweighted and far > _LEAST_GROWTH * near and ndtr(-trend) < _RISK:
        share = np.median(np.abs(result.residuals) / instance.distances.clip(result.tolerance))
        share *= _DEVIATIONS_PER_MEDIAN
        notes.append(
            f"the errors grow with the distance: try --relative-sigma {share:.1g} "
            f"(relative_sigma={share:.1g})"
        )
    return notes


def advice(result: Solution) -> list[str]:
    notes = []
    if result.loss == "squared" and _heavy_tailed(result):
        notes.append(
            "a few errors are far larger than the rest: if some readings are outliers, "
            'try --loss cauchy (loss="cauchy")'
        )
    placement = result.instance._placement
    if placement.known and placement.soft.any() and not states_its_noise(result.instance):
        noise = f"by the noise that they show, {placement.known.noise:.3g}"
        if placement.known.noise == 1:
            noise = "as if its standard deviation were 1"
        notes.append(
            f"the readings state no noise, so each is weighed against the soft anchors {noise}"
            + ": give the real one with --sigma (sigma=)" * _takes_sigmas(result.instance)
        )
    return notes


def _takes_sigmas(instance: Instance) -> bool:
    """The options for sigmas refuse readings that have weights of their own."""
    return not instance._has_sigmas and bool((instance._precisions == 1).all())


def _heavy_tailed(result: Solution) -> bool:
    """Least squares smears outliers over their neighbours, so even mild tails are telling."""
    instance = result.instance
    small = result.lde < _MISFIT * result.tolerance and not instance._has_sigmas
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


def fold_warning(result: Solution) -> list[str]:
    instance = result.instance
    if instance.has_intervals or result.lde < _MISFIT * result.tolerance:
        return []  # most intervals hold, so any error at all would stand out
    if mask_of(instance.n, instance._anchored)[instance.edges].any(axis=1).all():
        return []  # points that range only to anchors cannot fold
    seam = _worst_seam(instance, result.residuals, result.tolerance, result.noise is not None)
    if seam is None:
        return []
    names = ", ".join(str(result.labels[vertex]) for vertex in seam[:_SEAM_SHOWN])
    return [
        f"the network may be folded near {names}: large errors run along a seam of "
        f"{len(seam):,} points there. More starts may undo it (--starts, Multistart(starts=...))"
    ]


def _worst_seam(
    instance: Instance, residuals: Floats, tolerance: float, robust: bool
) -> Ints | None:
    """The vertices of the most strained seam, the worst first. None if there is none."""
    if instance.m < _SHORTEST_SEAM / _MOST_OF_ALL or is_table(instance.n, instance.m):
        return None  # in a table every point is beside every other
    errors = np.abs(residuals) * np.sqrt(instance.weights)
    limit = max(_STANDS_OUT * noise_level(errors, None, 0), _OF_THE_WORST * errors.max())
    strained = np.flatnonzero((errors > limit) & (np.abs(residuals) > tolerance))
    if len(strained) < _SHORTEST_SEAM:
        return None
    edges, squares = instance.edges[strained], errors[strained] ** 2
    seam = component_of(instance.n, edges)[edges[:, 0]]
    inside = seam == np.bincount(seam, squares).argmax()
    edges, squares = edges[inside], squares[inside]
    if (
        not _SHORTEST_SEAM <= len(edges) <= _MOST_OF_ALL * instance.m
        or (squares.sum() < _LEAST_SHARE * (errors @ errors) and len(edges) < _LONG_SEAM)
        or squares.max() > _ONE_BLUNDER * squares.sum()
        or np.bincount(edges.ravel()).max() > _MOST_AT_ONE_VERTEX * len(edges)
    ):
        return None
    # Scattered outliers also join up, but they are no denser among their points than elsewhere.
    among = mask_of(instance.n, edges)[instance.edges].all(axis=1).sum()
    if robust and len(edges) / among < _DENSER * len(strained) / instance.m:
        return None
    strain = np.bincount(edges.ravel(), squares.repeat(2))
    return np.argsort(-strain, kind="stable")[: np.count_nonzero(strain)]
