"""The laws of error for which each loss stands, and how likely a fit's residuals are under them.

A reading that is too long leaves a negative residual.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import beta, logsumexp

from dgcycle._terms._noise import noise_level
from dgcycle._util._support import Floats

_SCALE_STEPS, _OVERSHOOT = 10, 1.5  # of the fixed point for a density's scale, which is slow
_MIXTURE_STEPS = 8
_WILD = 3.0  # standard deviations, the least mean size of a wild error
_MOST_WILD = 0.4  # of the readings

# Densities of two halves of Student's: their degrees of freedom on the side of short readings and
# of long ones, and how much wider the long side is.
_SYMMETRIC = [(freedom, freedom, 1) for freedom in (1, 2, 3, 5, 8)]
_ONE_SIDED = [
    (short, long, wider)
    for short, long, wider in product((3, 30), (1, 2, 4, 30), (1, 2, 4))
    if long < short or (long == short and wider > 1)
]


class _Laws(NamedTuple):
    """Each at its likeliest scale, given that the fit has taken up some of the errors."""

    likelihoods: Floats  # their logarithms
    noises: Floats  # of a Gaussian with the same Fisher information
    peaks: Floats  # the density at 0


def likelihood_of(errors: Floats, loss: str, taken: float, floor: float) -> tuple[float, float]:
    """The noise of a Gaussian that would say as much, and the log-density of the errors.

    `taken` is their share of the unknowns, and `floor` the least noise.
    """
    count = len(errors)
    spare = max(count - taken, 1.0)
    doubt, taken = math.log(spare) / 2, count - spare  # about the scale
    if loss == "squared":
        squares = float(errors @ errors)
        noise = max(math.sqrt(squares / spare), floor)
        return noise, -(squares / noise**2 + count * math.log(2 * math.pi * noise**2)) / 2 - doubt
    start = max(noise_level(errors, None, int(taken)), floor)
    students = _students(errors, _ONE_SIDED if loss == "nlos" else _SYMMETRIC, spare, start, floor)
    mixtures = _mixtures(errors, taken, start, floor)
    likelihoods, noises, peaks = map(np.concatenate, zip(students, mixtures, strict=True))
    # The unknowns' room depends on the law. It is counted later, at the best one's noise.
    likelihoods += taken * np.log(noises)
    # A reading that an unknown absorbs whole favours no law, but Fisher's width says otherwise.
    likelihoods -= taken**2 / count * np.log(peaks * noises * math.sqrt(2 * math.pi))
    families = [len(each.noises) for each in (students, mixtures)]
    chances = 1 / np.repeat(families, families) / len(families)
    noise, mean = float(noises[likelihoods.argmax()]), float(logsumexp(likelihoods, b=chances))
    return noise, mean - taken * math.log(noise) - doubt


def _students(
    errors: Floats, shapes: list[tuple[int, int, int]], spare: float, start: float, floor: float
) -> _Laws:
    short, long, wider = np.array(shapes, dtype=float).T
    halves = [np.sqrt(freedom) * beta(0.5, freedom / 2) / 2 for freedom in (short, long)]
    area = halves[0] + wider * halves[1]
    information = (
        halves[0] * (short + 1) / (short + 3) + halves[1] * (long + 1) / (long + 3) / wider
    )
    freedom = np.where(errors < 0, long[:, None], short[:, None])
    ratios = np.where(errors < 0, errors / wider[:, None], errors) ** 2 / freedom
    variances = np.full(len(area), start**2)
    for _ in range(_SCALE_STEPS):
        pulls = ((freedom + 1) * ratios / (variances[:, None] + ratios)).sum(axis=1)
        variances = np.maximum(variances * (pulls / spare) ** _OVERSHOOT, floor**2)
    peaks = 1 / (area * np.sqrt(variances))
    tails = ((freedom + 1) * np.log1p(ratios / variances[:, None])).sum(axis=1) / 2
    return _Laws(
        len(errors) * np.log(peaks) - tails, np.sqrt(variances * area / information), peaks
    )


def _mixtures(errors: Floats, taken: float, start: float, floor: float) -> _Laws:
    """Gaussian errors and some exponential ones, on either side or only too long: fitted by EM."""
    count, sizes = len(errors), np.abs(errors)
    sides = np.stack([np.full(count, -math.log(2)), np.where(errors < 0, 0.0, -np.inf)])
    wild = np.where(np.isfinite(sides) & (sizes > _WILD * start), 1.0, 0.0)
    for _ in range(_MIXTURE_STEPS):
        found = wild.sum(axis=1, keepdims=True)
        share = np.clip(found / count, 1 / count, _MOST_WILD)
        squares = ((1 - wild) * errors**2).sum(axis=1, keepdims=True)
        noise = np.maximum(np.sqrt(squares / np.maximum(count - found - taken, 1)), floor)
        reach = (wild * sizes).sum(axis=1, keepdims=True) / np.maximum(found, 1)
        reach = np.maximum(reach, _WILD * noise)
        peaks = (1 - share) / (noise * math.sqrt(2 * math.pi))
        tails = sides + np.log(share / reach) - sizes / reach
        densities = np.logaddexp(np.log(peaks) - (errors / noise) ** 2 / 2, tails)
        wild = np.exp(tails - densities)
    doubts = np.log(found[:, 0].clip(1))  # about their share and their size
    noises = noise / np.sqrt(1 - share)
    return _Laws(densities.sum(axis=1) - doubts, noises[:, 0], peaks[:, 0])
