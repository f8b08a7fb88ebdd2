"""A large graph is searched one strained neighbourhood at a time, with the rest held still."""

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.solvers._fitting import Fit, rough_fit
from dgcycle.solvers._least_squares._budget import Budget, pass_seconds
from dgcycle.solvers._network import Network
from dgcycle.solvers._repair._search import Search, strain_of
from dgcycle.solvers._symptoms import looks_folded
from dgcycle.solvers.starts._non_edges import NonEdges

_WHOLE_UP_TO = 3000  # vertices
# Each arena's size and tries. A round that gains little is followed by the next more patient one.
_ROUNDS = ((300, 8), (600, 24), (1500, 80), (1500, 200))
_LITTLE = 0.2  # of the objective
_WITHIN = 30  # times less strain than the worst may be only the worst one's echo
_FRUITLESS_ARENAS = 6
_MOST_CENTRES = 20_000
_NOISE_PASSES = 150  # the work for errors that look like noise


def searched(
    network: Network, found: Fit, budget: Budget, non_edges: NonEdges | None
) -> Floats | None:
    """Coordinates in a better basin than `found`, or None."""
    if network.n <= _WHOLE_UP_TO:
        return Search(network, budget, found.loss, non_edges).run(found.x)
    problem, first, level = network.problem.under(found.loss), found, 0
    point = problem.at(found.x)
    while level < len(_ROUNDS) and point.largest_error > budget.goal and not budget.expired:
        folded = not found.loss.robust and looks_folded(network, point.residuals, budget.goal)
        end = np.inf if folded else budget.work + _NOISE_PASSES * pass_seconds(problem.size)
        x = _round(network, found, budget, non_edges, *_ROUNDS[level], end)
        if not folded:
            return x if x is not None or found is first else found.x
        before = point.value
        if x is not None:
            found = rough_fit(network, x, budget, found.loss.name)
            point = problem.at(found.x)
        level += point.value > (1 - _LITTLE) * before
    return None if found is first else found.x


def _round(
    network: Network,
    found: Fit,
    budget: Budget,
    non_edges: NonEdges | None,
    size: int,
    tries: int,
    end: float,
) -> Floats | None:
    x, moved, fruitless = found.x.copy(), False, 0
    strain = strain_of(network, network.residuals(x), found.loss)
    visited = np.zeros(network.n, dtype=bool)
    worst = np.flatnonzero(strain > max(budget.goal**2, strain.max() / _WITHIN**2))
    for centre in worst[np.argsort(-strain[worst])][:_MOST_CENTRES].tolist():
        if budget.expired or budget.work > end or fruitless >= _FRUITLESS_ARENAS:
            break
        if visited[centre]:
            continue
        free = network.ball(np.array([centre]), size, budget.rng)
        visited[free] = True
        arena, vertices = network.around(free)
        nearby = None if non_edges is None else non_edges.among(vertices)
        fruitless += 1
        if (
            better := Search(arena, budget, found.loss, nearby).run(x[vertices], tries)
        ) is not None:
            x[vertices], moved, fruitless = better, True, 0
    return x if moved else None
