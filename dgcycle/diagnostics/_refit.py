"""Taking small realizations to full precision, many at a time."""

from dataclasses import replace

import numpy as np

from dgcycle import metrics
from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._copies import refitted_copies
from dgcycle._util._support import Floats
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Deadline

_MOST_WORK = 2e8  # realizations × coordinates² × edges
_MOST_RETRIES, _RETRY_SHARE = 100, 0.05  # of that work
_FULL_PRECISION = 1e-15


def refit(network: Network, starts: Floats, limits: Floats | None = None) -> tuple[Floats, Floats]:
    """Fit from each of a stack of starts; return the fits with their largest errors.

    At the tolerance, a straight path would still sag by its square root.
    """
    budget = Budget(_FULL_PRECISION, np.random.default_rng(0), Deadline())
    members, none = np.arange(network.n), np.empty(0)
    problem = network.least_squares(network.distances, limits=limits)
    x = refitted_copies(problem, starts[0], none, members, 0 * members, starts, budget).x
    return x, np.array([network.largest_error(points) for points in x])


def sharpened(instance: Instance, x: Floats, error: float) -> tuple[Floats, float]:
    """A small realization at full precision, with its largest error; a large one as it is."""
    best = _best_refit(instance, x[None])
    return best if best and best[1] < error else (x, error)


def retried(result: Result, rng: np.random.Generator) -> Result:
    """Give a small instance that the solver just missed many more starts, all at once."""
    instance, x = result.instance, result.x
    count = int(np.clip(_RETRY_SHARE * _MOST_WORK / (x.size**2 * instance.m), 1, _MOST_RETRIES))
    sizes = np.linspace(0, instance.scale, count)[:, None, None]
    best = _best_refit(instance, x + sizes * rng.normal(size=(count, *x.shape)))
    return realized_at(result, best[0]) if best and best[1] <= result.tolerance else result


def realized_at(result: Result, x: Floats) -> Result:
    objective = metrics.stress(result.instance, x)
    return replace(result, x=x, objective=objective, stop_reason="tolerance")


def _best_refit(instance: Instance, starts: Floats) -> tuple[Floats, float] | None:
    if not instance.m or starts[0].size ** 2 * instance.m > _MOST_WORK:
        return None
    model = Model(instance)
    network = replace(model.network, weights=None)
    points, errors = refit(network, np.array([model.inward(x) for x in starts]), model.limits)
    return model.outward(points[errors.argmin()]), float(errors.min()) * model.unit
