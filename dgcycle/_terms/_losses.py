"""What a residual costs, and how large the noise is."""

from dataclasses import dataclass

import numpy as np

from dgcycle._util._support import Floats

# In standard deviations. They keep 95% of the efficiency of least squares on Gaussian noise
# (Holland and Welsch, 1977).
_HUBER_SCALE, _CAUCHY_SCALE = 1.345, 2.385
# A Gaussian error passes this many standard deviations less than once in a million edges.
OUTLIER_DEVIATIONS = 5.0
_MEDIAN_OF_HALF_NORMAL = 0.6745
_MOST_LEFT_OUT = 0.7  # of the residuals, so that a flexible graph still has some to judge by


@dataclass(frozen=True)
class Loss:
    """Every loss is r² for small r. A robust one bends away at its `scale`."""

    name: str = "squared"
    noise: float = 1.0

    @property
    def robust(self) -> bool:
        return self.name != "squared"

    @property
    def scale(self) -> float:
        return self.noise * (_HUBER_SCALE if self.name == "huber" else _CAUCHY_SCALE)

    def costs(self, residuals: Floats, weights: Floats | None) -> tuple[Floats, Floats | None]:
        """Each row's cost, and its IRLS weight w, with which its slope is 2·w·r (None for 1)."""
        squares = residuals * residuals
        if weights is not None:
            squares *= weights
        if not self.robust:
            return squares, weights
        scale = self.scale
        if self.name == "cauchy":
            squares /= scale**2
            costs, shares = scale**2 * np.log1p(squares), 1 / (1 + squares)
        else:
            size = np.sqrt(squares)
            inner = np.minimum(size, scale)
            costs, shares = inner * (2 * size - inner), scale / np.maximum(size, scale)
        return costs, shares if weights is None else shares * weights


def noise_level(residuals: Floats, weights: Floats | None, unknowns: int) -> float:
    """A standard deviation that outliers do not inflate.

    A fit can make as many residuals vanish as it has unknowns. Those are left out, or a robust
    loss and its scale would chase each other down to zero.
    """
    sizes = np.abs(residuals) if weights is None else np.abs(residuals) * np.sqrt(weights)
    if not len(sizes):
        return 0.0
    rank = min((len(sizes) + min(unknowns, int(_MOST_LEFT_OUT * len(sizes)))) // 2, len(sizes) - 1)
    return float(np.partition(sizes, rank)[rank]) / _MEDIAN_OF_HALF_NORMAL
