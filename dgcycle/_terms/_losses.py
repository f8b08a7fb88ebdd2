"""What a residual costs, and how large the noise is."""

from dataclasses import dataclass

import numpy as np

from dgcycle._util._support import Floats

# In standard deviations. They keep 95% of the efficiency of least squares on Gaussian noise
# (Holland and Welsch, 1977).
_HUBER_SCALE, _CAUCHY_SCALE = 1.345, 2.385
# For blocked paths. Many are only a little too long, so that side bends at once. The other side
# bends only so that one garbled reading cannot pull without limit.
_LONG_SCALE, _SHORT_SCALE = 0.5, 3.0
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
        return self.noise * {"huber": _HUBER_SCALE, "nlos": _LONG_SCALE}.get(
            self.name, _CAUCHY_SCALE
        )

    def costs(self, residuals: Floats, weights: Floats | None) -> tuple[Floats, Floats | None]:
        """Each row's cost, and its IRLS weight w, with which its slope is 2·w·r (None for 1)."""
        squares = residuals * residuals
        if weights is not None:
            squares *= weights
        if not self.robust:
            return squares, weights
        scale = self.scale
        costs, shares = (_huber if self.name == "huber" else _cauchy)(squares, scale)
        if self.name == "nlos":  # a reading that is too long leaves a negative residual
            short = _huber(squares, _SHORT_SCALE * self.noise)
            costs, shares = np.where(residuals > 0, short, (costs, shares))
        return costs, shares if weights is None else shares * weights

    def merit(self, value: float, rows: int) -> float:
        """Each start finds its own scale, so robust objectives do not compare. This error does."""
        if not self.robust:
            return value
        mean = value / max(2 * rows, 1) / self.scale**2
        return self.scale * float(np.exp(mean) if self.name == "cauchy" else np.sqrt(1 + 2 * mean))


def _cauchy(squares: Floats, scale: float) -> tuple[Floats, Floats]:
    ratios = squares / scale**2
    return scale**2 * np.log1p(ratios), 1 / (1 + ratios)


def _huber(squares: Floats, scale: float) -> tuple[Floats, Floats]:
    size = np.sqrt(squares)
    inner = np.minimum(size, scale)
    return inner * (2 * size - inner), scale / np.maximum(size, scale)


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
