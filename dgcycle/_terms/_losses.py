"""What a distance error costs, and how large the noise is."""

from dataclasses import dataclass

import numpy as np

from dgcycle._support import Floats

LOSSES = ("squared", "huber", "cauchy")
# The usual constants, which keep 95% of the efficiency of least squares on Gaussian noise.
_TUNING = {"squared": 1.0, "huber": 1.345, "cauchy": 2.385}
_MEDIAN_OF_HALF_NORMAL = 0.6745


@dataclass(frozen=True)
class Loss:
    """Every loss is r² for small r. A robust one bends away at a few times `noise`."""

    name: str = "squared"
    noise: float = 1.0

    @property
    def robust(self) -> bool:
        return self.name != "squared"

    @property
    def scale(self) -> float:
        return _TUNING[self.name] * self.noise

    def costs(self, residuals: Floats, weights: Floats | None) -> tuple[Floats, Floats | None]:
        """Each edge's cost, and the weight w with which its slope is 2·w·r (None for all 1)."""
        squares = residuals * residuals
        if weights is not None:
            squares *= weights
        if not self.robust:
            return squares, weights
        scale = self.scale
        if self.name == "cauchy":
            squares /= scale**2
            costs, irls_weights = scale**2 * np.log1p(squares), 1 / (1 + squares)
        else:
            size = np.sqrt(squares)
            inner = np.minimum(size, scale)
            costs, irls_weights = inner * (2 * size - inner), scale / np.maximum(size, scale)
        return costs, irls_weights if weights is None else irls_weights * weights


def noise_level(residuals: Floats, weights: Floats | None, unknowns: int) -> float:
    """A standard deviation that outliers do not inflate.

    A fit can make as many residuals vanish as it has unknowns. Those are left out, or a robust
    loss and its scale would chase each other down to zero.
    """
    sizes = np.abs(residuals) if weights is None else np.abs(residuals) * np.sqrt(weights)
    if not len(sizes):
        return 0.0
    rank = min((len(sizes) + min(unknowns, int(0.7 * len(sizes)))) // 2, len(sizes) - 1)
    return float(np.partition(sizes, rank)[rank]) / _MEDIAN_OF_HALF_NORMAL
