"""Lifted layouts: solve in more dimensions, where folds come undone, then squeeze those out.

Crippen brought the idea to molecules, as energy embedding.
"""

from typing import NamedTuple

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._lbfgs import Lbfgs
from dgcycle._terms._losses import Loss
from dgcycle._terms._noise import noise_level
from dgcycle._terms._term import Measurement, Term
from dgcycle._util._geometry import principal_axes, row_norms
from dgcycle._util._support import Floats
from dgcycle.solvers.starts._mds import landmark_layout

EXTRA_DIMENSIONS = 2
_LEAST_NOISE = 0.02  # while the layout is this rough, a robust loss must not write off more
_PASSES_NEEDED = 6


class Schedule(NamedTuple):
    """Stage by stage, the cost of the extra dimensions grows and the push on non-edges fades."""

    squeezes: tuple[float, ...]
    pushes: tuple[float, ...]
    steps: int
    precision: float


# The fewer edges there are to spare, the more slowly a graph has to be flattened.
_SLOW = Schedule(
    (0, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 1), (0.1, 0.03, 0.01, 3e-3, 1e-3, 0, 0, 0), 100, 1e-3
)
BRISK = Schedule((0, 1e-3, 1e-2, 0.1, 1), (0.3, 0.3, 0.3, 0.1, 0), 60, 3e-3)
QUICK = Schedule((1e-3, 3e-2, 1), (0.1, 0.02, 0), 25, 1e-2)
_HUGE = Schedule((1e-2, 1), (0, 0), 12, 3e-2)


class Squeeze(Term):
    """Each vertex's distance from the space of the first `dim` coordinates."""

    robust = False

    def __init__(self, n: int, dim: int, weight: float) -> None:
        self.vertices, self.weights, self._dim = np.arange(n)[:, None], np.full(n, weight), dim

    def measure(self, x: Floats, parameters: Floats) -> Measurement:
        outward = x.copy()
        outward[:, : self._dim] = 0
        return Measurement(row_norms(outward), outward)

    def jacobian(self, measurement: Measurement) -> Floats:
        return measurement.details / (measurement.residuals[:, None] + np.finfo(float).tiny)

    def gradient(
        self, measurement: Measurement, slopes: Floats, x: Floats, parameters: Floats
    ) -> Floats:
        return (self.jacobian(measurement) * slopes[:, None]).ravel()


def lifted_layout(network: Network, budget: Budget, loss: str, non_edges: Network | None) -> Floats:
    """Coordinates for a connected network."""
    x = landmark_layout(network, network.dim + EXTRA_DIMENSIONS, budget)
    schedule = _HUGE if network.huge else BRISK
    if network.barely_rigid:
        schedule = _SLOW
    return squeezed(network, x, budget, schedule, loss, non_edges)


def random_layout(network: Network, budget: Budget, loss: str) -> Floats:
    x = budget.rng.standard_normal((network.n, network.dim + EXTRA_DIMENSIONS))
    return squeezed(network, x * network.n ** (1 / network.dim), budget, BRISK, loss, None)


def squeezed(
    network: Network,
    x: Floats,
    budget: Budget,
    schedule: Schedule,
    loss: str,
    non_edges: Network | None,
) -> Floats:
    """Descend through the schedule's stages, then drop the extra dimensions."""
    for squeeze, push in zip(schedule.squeezes, schedule.pushes, strict=True):
        if network.pinned is None:  # squeeze the thinnest directions
            x = x - x.mean(axis=0)
            x = x @ principal_axes(x)[:, ::-1]
        if budget.runs_out(_PASSES_NEEDED, network.m * x.shape[1]):
            break
        terms: list[Term] = [network.distances]
        if push and non_edges is not None and non_edges.m:
            terms.append(non_edges.distances.reweighted(np.full(non_edges.m, push)))
        if squeeze:
            terms.append(Squeeze(network.n, network.dim, squeeze))
        noise = _LEAST_NOISE
        if loss != "squared":
            noise = max(noise, noise_level(network.residuals(x), network.weights, network.unknowns))
        problem = network.least_squares(*terms, dim=x.shape[1], loss=Loss(loss, noise))
        goal = 0.0 if squeeze else budget.goal
        x = Lbfgs(problem, problem.at(x), budget, schedule.precision, goal).run(schedule.steps).x
    return x[:, : network.dim].copy()
