"""Every estimate of noise: from a fit's residuals, and from the digits of the readings."""

import math

import numpy as np
from scipy.special import chdtri

from dgcycle._util._support import Floats, Ints, Mask

MEDIAN_OF_HALF_NORMAL = 0.6745
_MOST_LEFT_OUT = 0.7  # of the residuals, so that a flexible graph still has some to judge by
_SAMPLED_FOR_A_MEDIAN, _SAMPLED_DIGITS = 2000, 100
FINEST_ROUNDING = 1e-10  # what sums of many lengths keep of floating point's digits
_COARSEST = 0.02  # of the scale; numbers rounder than this are meant exactly
_GAPS_THAT_SHOW_A_GRID = 20
_FIRST_LOOK = 50  # values, which rule out most grids
_DECIMALS = np.arange(2, 12)
_DIGITS = np.arange(4, 13)


def noise_level(residuals: Floats, weights: Floats | None, unknowns: int) -> float:
    """A standard deviation that outliers do not inflate.

    A fit can make as many residuals vanish as it has unknowns. Those are left out, or a robust
    loss and its scale would chase each other down to zero.
    """
    sizes = np.abs(residuals) if weights is None else np.abs(residuals) * np.sqrt(weights)
    if not len(sizes):
        return 0.0
    rank = min((len(sizes) + min(unknowns, int(_MOST_LEFT_OUT * len(sizes)))) // 2, len(sizes) - 1)
    return float(np.partition(sizes, rank)[rank]) / MEDIAN_OF_HALF_NORMAL


def variance_factor(squares: float, redundancy: float) -> float:
    """The a posteriori variance of a row of weight 1; NaN without redundancy."""
    return squares / redundancy if redundancy > 0 else math.nan


def pooled_variance(squares: Floats, redundancies: Ints) -> float:
    """The same from many small fits, of which some may hold a wild reading."""
    return float(np.median(squares / chdtri(redundancies, 0.5)))


def typical(values: Floats) -> float:
    """The median of a sample; 0 if there are no values."""
    sample = np.sort(values[:: len(values) // _SAMPLED_FOR_A_MEDIAN + 1])
    return float(sample[len(sample) // 2]) if len(sample) else 0.0


def rounding_error(readings: Floats, unit: float) -> float:
    """The largest error that writing the readings down can have made, in multiples of `unit`."""
    readings = readings[:: len(readings) // _SAMPLED_DIGITS + 1]
    if not len(readings := np.abs(readings[readings != 0])):
        return FINEST_ROUNDING
    return max((grid_error(readings, unit) or digits_error(readings)) / unit, FINEST_ROUNDING)


def grid_error(values: Floats, scale: float, *, however_coarse: bool = False) -> float:
    """Half the step of a grid that holds all the positive `values`, such as millimetres; else 0.

    With `however_coarse`, any step counts that the gaps between many values show.
    """
    values = np.unique(values)
    steps = 10.0**-_DECIMALS
    steps = steps[on_grid(values[:_FIRST_LOOK], steps[:, None]).all(axis=1)]
    # Decimals that are mostly zeros were not produced by rounding.
    steps = steps[on_grid(values, 10 * steps[:, None]).mean(axis=1) < 0.5]
    # Many values reveal their grid in any unit; of a few, only the decimals can tell.
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-9 * scale]
    steps = steps[steps <= _COARSEST * scale]
    if len(gaps) >= _GAPS_THAT_SHOW_A_GRID and (however_coarse or gaps.min() <= _COARSEST * scale):
        steps = np.append(steps, gaps.min())
    steps = steps[on_grid(values, steps[:, None]).all(axis=1)]
    return float(steps.max(initial=0.0)) / 2


def digits_error(values: Floats) -> float:
    """The error of positive `values` cut to 5 to 12 digits, or to single precision; else 0."""
    decades = 10.0 ** np.floor(np.log10(values))
    scaled = values / decades * 10.0 ** (_DIGITS[:, None] - 1)
    enough = _DIGITS[(np.abs(scaled - np.round(scaled)) <= 1e-14 * scaled).all(axis=1)]
    if len(enough):
        return (
            0.0 if enough[0] == _DIGITS[0] else float(decades.max() * 10.0 ** (1 - enough[0]) / 2)
        )
    mantissas = np.frexp(values)[0]
    single = np.array_equal(mantissas.astype(np.float32), mantissas)
    return 6e-8 * float(values.max()) if single else 0.0


def on_grid(values: Floats, step: Floats | float) -> Mask:
    counts = values / step
    return np.abs(counts - np.round(counts)) < 1e-4
