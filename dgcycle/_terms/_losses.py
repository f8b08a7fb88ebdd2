"""What a residual costs."""

import math
from dataclasses import dataclass

import numpy as np

from dgcycle._terms._term import Term
from dgcycle._util._support import Floats

# In standard deviations. They keep 95% of the efficiency of least squares on Gaussian noise
# (Holland and Welsch).
_HUBER_SCALE, _CAUCHY_SCALE = 1.345, 2.385
# For blocked paths. Many are only a little too long, so that side bends at once. The other side
# bends only so that one garbled reading cannot pull without limit.
_LONG_SCALE, _SHORT_SCALE = 0.5, 3.0
# A Gaussian error passes this many standard deviations less than once in a million edges.
OUTLIER_DEVIATIONS = 5.0
_LARGEST_EXPONENT = 600.0


@dataclass(frozen=True)
class Loss:
    """Every loss is r² for small r. A robust one bends away at its `scale`."""

    name: str = "squared"
    noise: float = 1.0
    ratios: tuple[float, ...] = ()  # to that noise, of the noise in each further group of terms

    def of(self, term: Term) -> "Loss":
        """What the rows of one term cost."""
        if not (self.robust and term.robust):
            return _SQUARED
        if term.one_sided:
            return self
        ratio = self.ratios[term.group - 1] if 0 < term.group <= len(self.ratios) else 1.0
        return Loss("cauchy" if self.name == "nlos" else self.name, ratio * self.noise)

    @property
    def robust(self) -> bool:
        return self.name != "squared"

    @property
    def scale(self) -> float:
        return self.noise * {"huber": _HUBER_SCALE, "nlos": _LONG_SCALE}.get(
            self.name, _CAUCHY_SCALE
        )

    @property
    def redescending(self) -> "Loss":
        """Under Huber's loss, wild rows can outvote more good ones. Under Cauchy's they cannot."""
        if self.name != "huber":
            return self
        return Loss("cauchy", self.scale / _CAUCHY_SCALE, self.ratios)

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

    def mean_error(self, residuals: Floats, weights: Floats | None, other_cost: float) -> float:
        """Each fit finds its own scale, so robust objectives do not compare. This error does."""
        cost = float(self.redescending.costs(residuals, weights)[0].sum()) + other_cost
        mean = cost / max(2 * len(residuals), 1) / self.scale**2
        if self.name == "nlos":
            return self.scale * math.sqrt(1 + 2 * mean)
        return self.scale * math.exp(min(mean, _LARGEST_EXPONENT))


_SQUARED = Loss()


def _cauchy(squares: Floats, scale: float) -> tuple[Floats, Floats]:
    ratios = squares / scale**2
    return scale**2 * np.log1p(ratios), 1 / (1 + ratios)


def _huber(squares: Floats, scale: float) -> tuple[Floats, Floats]:
    size = np.sqrt(squares)
    inner = np.minimum(size, scale)
    return inner * (2 * size - inner), scale / np.maximum(size, scale)
