"""Pyomo's smooth functions of one variable, on arrays and with two derivatives."""

from collections.abc import Callable

import numpy as np

from dgcycle._util._support import Floats

POWER = "power"
_LN10 = np.log(10)

# From the argument s and the value f. NumPy knows each function by the same name as Pyomo.
_DERIVATIVES: dict[str, Callable[[Floats, Floats], tuple[Floats, Floats]]] = {
    "exp": lambda s, f: (f, f),
    "log": lambda s, f: (1 / s, -1 / s**2),
    "log10": lambda s, f: (1 / (_LN10 * s), -1 / (_LN10 * s**2)),
    "sin": lambda s, f: (np.cos(s), -f),
    "cos": lambda s, f: (-np.sin(s), -f),
    "tan": lambda s, f: (1 + f**2, 2 * f * (1 + f**2)),
    "asin": lambda s, f: ((1 - s**2) ** -0.5, s * (1 - s**2) ** -1.5),
    "acos": lambda s, f: (-((1 - s**2) ** -0.5), -s * (1 - s**2) ** -1.5),
    "atan": lambda s, f: (1 / (1 + s**2), -2 * s / (1 + s**2) ** 2),
    "sinh": lambda s, f: (np.cosh(s), f),
    "cosh": lambda s, f: (np.sinh(s), f),
    "tanh": lambda s, f: (1 - f**2, -2 * f * (1 - f**2)),
    "asinh": lambda s, f: ((1 + s**2) ** -0.5, -s * (1 + s**2) ** -1.5),
    "acosh": lambda s, f: ((s**2 - 1) ** -0.5, -s * (s**2 - 1) ** -1.5),
    "atanh": lambda s, f: (1 / (1 - s**2), 2 * s / (1 - s**2) ** 2),
}
FUNCTIONS = frozenset(_DERIVATIVES)


def values(function: str, s: Floats, exponents: Floats) -> Floats:
    return s**exponents if function == POWER else getattr(np, function)(s)


def derivatives(function: str, s: Floats, f: Floats, exponents: Floats) -> tuple[Floats, Floats]:
    """The first and the second, where the arguments are `s` and the values `f`."""
    if function != POWER:
        return _DERIVATIVES[function](s, f)
    p = exponents
    # A first power has no curvature at 0 either, where the formula gives 0 · ∞.
    return p * s ** (p - 1), p * (p - 1) * s ** np.where(p == 1, 0, p - 2)
