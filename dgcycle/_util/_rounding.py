"""How coarsely numbers were rounded, as far as their digits show."""

import numpy as np

from dgcycle._util._support import Floats, Mask

_COARSEST = 0.02  # of the scale; numbers rounder than this are meant exactly
_GAPS_THAT_SHOW_A_GRID = 20
_FIRST_LOOK = 50  # values, which rule out most grids
_DECIMALS = np.arange(2, 12)
_DIGITS = np.arange(4, 13)


def grid_error(values: Floats, scale: float) -> float:
    """Half the step of a grid that holds all the positive `values`, such as millimetres; else 0."""
    values = np.unique(values)
    steps = 10.0**-_DECIMALS
    steps = steps[on_grid(values[:_FIRST_LOOK], steps[:, None]).all(axis=1)]
    # Decimals that are mostly zeros were not produced by rounding.
    steps = steps[on_grid(values, 10 * steps[:, None]).mean(axis=1) < 0.5]
    # Many values reveal their grid in any unit; of a few, only the decimals can tell.
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-9 * scale]
    if len(gaps) >= _GAPS_THAT_SHOW_A_GRID:
        steps = np.append(steps, gaps.min())
    steps = steps[(steps <= _COARSEST * scale) & on_grid(values, steps[:, None]).all(axis=1)]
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
