"""What the residuals point to, with no second fit: wrong bounds, a fold, or a lost path."""

import numpy as np
from scipy.special import rel_entr

from dgcycle._model._model import Model
from dgcycle._model._options import takes_sigmas
from dgcycle._results._error_bars import states_its_noise
from dgcycle._results._solution import Solution
from dgcycle._results._tracks import is_read, stretches_in_words
from dgcycle._terms._noise import noise_level
from dgcycle._util._arguments import is_table
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import component_of, distinct, mask_of
from dgcycle.instance import Instance
from dgcycle.solvers._symptoms import concentration

MISFIT = 10  # times the tolerance; below it, rounding has patterns of its own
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
# A path is astray where so many readings miss it by so many standard deviations, for longer than it
# could bridge, which is taken to be within so many rounds.
_ASTRAY, _MISSED, _BRIDGED_ROUNDS = 0.7, 3.0, (3, 12)
_USUAL_MISSES, _FALSE_ALARMS = (0.05, 0.5), 0.001  # limits on the share of a log; and in a log


def advice(result: Solution) -> list[str]:
    notes = []
    if result.loss == "squared" and result.instance.has_intervals and _heavy_tailed(result):
        notes.append(
            "a few errors are far larger than the rest: if some readings are outliers, "
            'try --loss cauchy (loss="cauchy")'
        )
    placement = result.instance._placement
    states = states_its_noise(result.instance) or (
        result.choice and "sigma" in result.choice.options
    )
    if placement.known and placement.soft.any() and not states:
        noise = f"by the noise that they show, {result._units.reading(placement.known.noise)}"
        if placement.known.noise == 1:
            noise = "as if its standard deviation were 1"
        notes.append(
            f"the readings state no noise, so each is weighed against the soft anchors {noise}"
            + ": give the real one with --sigma (sigma=)" * takes_sigmas(result.instance)
        )
    return notes


def _heavy_tailed(result: Solution) -> bool:
    """Least squares smears outliers over their neighbours, so even mild tails are telling."""
    instance = result.instance
    small = result.lde < MISFIT * result.tolerance and not instance._has_sigmas
    if result.method != "default" or small:
        return False
    squares = result.residuals**2 * instance.weights
    squares = squares[squares > 0]  # an interval that holds says nothing about the noise
    if len(squares) < _ENOUGH_FOR_TAILS or squares.max() <= instance._has_sigmas:
        return False
    squares /= squares.max()
    kurtosis = len(squares) * (squares @ squares) / squares.sum() ** 2
    return bool(kurtosis > _HEAVY_KURTOSIS or concentration(squares) > _HEAVY_CONCENTRATION)


def fold_warning(result: Solution) -> list[str]:
    instance = result.instance
    if instance.has_intervals or result.lde < MISFIT * result.tolerance:
        return []  # most intervals hold, so any error at all would stand out
    if (
        instance._tracks
        or mask_of(instance.n, instance._anchored)[instance.edges].any(axis=1).all()
    ):
        return []  # paths do not fold, nor do points that range only to anchors
    seam = _worst_seam(instance, result.residuals, result.tolerance, result.noise is not None)
    if seam is None:
        return []
    names = ", ".join(str(result.labels[vertex]) for vertex in seam[:_SEAM_SHOWN])
    return [
        f"the network may be folded near {names}: large errors run along a seam of "
        f"{len(seam):,} points there. More starts may undo it (--starts, Multistart(starts=...))"
    ]


def astray_warning(result: Solution, model: Model) -> list[str]:
    """Wild readings come singly, or on some links. A path that cuts a turn misses them all."""
    if (paths := model.paths) is None:
        return []
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    links, sizes = paths.links, result._row_errors
    weights = [result.instance.weights, *(each._weights for each in result.instance.observations)]
    errors, found = sizes * np.sqrt(np.concatenate(weights)), []
    bridged = np.clip(2 * model.widths / paths.cycles, *_BRIDGED_ROUNDS) * paths.cycles
    for own, least in zip(paths.links_by_tag(), bridged * paths.rates, strict=True):
        rows = links.row[own]
        misses = errors[rows] > _MISSED * noise_level(errors[rows], None, 0)
        misses &= sizes[rows] > MISFIT * result.tolerance
        # So long a spell that scattered misses do not fill it by chance (Chernoff's bound).
        usual = np.clip(misses.mean(), *_USUAL_MISSES)
        surprise = rel_entr([_ASTRAY, 1 - _ASTRAY], [usual, 1 - usual]).sum()
        count = max(np.log(len(rows) / _FALSE_ALARMS) / surprise, least)
        spell = int(count * len(rows) / len(distinct(rows))) | 1
        astray = uniform_filter1d(1.0 * misses, spell, mode="constant") > _ASTRAY
        found.append(links.vertex[own][maximum_filter1d(astray, spell)])
    if not len(vertices := np.concatenate(found)):
        return []
    # Positions that only --every lists belong to the stretch around them.
    read = np.flatnonzero(is_read(result.instance))
    inside = mask_of(result.instance.n, vertices)[read]
    every = np.arange(result.instance.n)
    inside = np.interp(every, read, 1.0 * inside) == 1
    return [
        f"most readings miss the path of {stretches_in_words(result, every[inside])}, so it may be "
        "far off there. If the tag turned sharply then, give a larger --acceleration "
        "(acceleration=)"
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
