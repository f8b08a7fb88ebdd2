"""Least squares within limits on the coordinates, by projected steps (Bertsekas, 1982)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dgcycle._terms._term import Term
from dgcycle._util._support import Floats, Mask
from dgcycle.solvers._least_squares._linear_systems import Solve
from dgcycle.solvers._least_squares._problem import LeastSquares, Point

_IMMOVABLE = 1e20  # a damping that leaves no step


class BoundedProblem(LeastSquares):
    """`limits` are (2, n, K). Every point is moved inside, and a limit holds what pushes on it."""

    def __init__(self, terms: Sequence[Term], limits: Floats, **options: Any) -> None:
        super().__init__(terms, limits[0] < limits[1], **options)
        self._lower, self._upper = (
            np.append(limit, np.full(len(self.parameters), beyond))
            for limit, beyond in zip(limits, (-np.inf, np.inf), strict=True)
        )

    def evaluate(self, unknowns: Floats) -> Point:
        point = super().evaluate(unknowns.clip(self._lower, self._upper))
        point.gradient[self._held(point)] = 0.0
        return point

    def preconditioned(self, gradient: Floats) -> Floats:
        return super().preconditioned(gradient) * (gradient != 0)

    def normal_solver(self, point: Point, damping: Floats) -> Solve | None:
        return super().normal_solver(point, np.where(self._held(point), _IMMOVABLE, damping))

    def _held(self, point: Point) -> Mask:
        at, slope = point.unknowns, point.gradient
        return ((at <= self._lower) & (slope >= 0)) | ((at >= self._upper) & (slope <= 0))
