"""Layouts by projections between the paper's two sets, for thin graphs that have no locality.

Edge vectors must have the right lengths, and must close every cycle. Either is easy alone. Elser's
relaxed Douglas-Rachford iteration reflects in one set and projects onto the other. It has no
objective to be trapped by, and wanders until it finds a point of both.
"""

import math

import numpy as np
from scipy import sparse

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget, pass_seconds
from dgcycle._util._support import Floats
from dgcycle.graph._arrays import incidence
from dgcycle.solvers._fitting import rough_fit

# These were tuned on regular graphs of 100 to 500 vertices. More momentum diverges.
_RELAXATION, _MOMENTUM = 0.5, 0.3
_SHORT = 0.2  # an edge weighs one over this plus its length, or short ones would never settle
_SWEEPS, _DAMPING = 3, 0.95  # of Jacobi's method; undamped, a bipartite graph would oscillate
# Some runs wander very long, so a small graph gets several at once, which costs little more.
_MOST_COPIES, _NUMBERS_AT_ONCE = 8, 6000
_LOOKS_PER_ROOT, _MOST_WORK = 12, 4.0  # times the root of the vertices; and in nominal seconds
_STEPS_PER_LOOK = 50
_USUAL_GAP = 0.15  # between the two sets, in typical lengths, while a run wanders
_SAME_COST = 1e-3  # relatively


def projected_layout(network: Network, rival: Floats, budget: Budget) -> Floats:
    """The best of a `rival` fit and those that are tried whenever a run's gap has halved.

    Noise keeps the gap open. So the search also ends when two runs have led to the same fit.
    """
    size = network.m * network.dim
    runs = _Runs(network, int(np.clip(_NUMBERS_AT_ONCE // size, 1, _MOST_COPIES)), budget.rng)
    records, last_work = np.full(runs.copies, _USUAL_GAP), budget.work + _MOST_WORK
    best, least, finder = rival, _cost(network, rival), -1
    for look in reversed(range(int(_LOOKS_PER_ROOT * math.sqrt(network.n)))):
        gaps = runs.advance(_STEPS_PER_LOOK)
        budget.work += _STEPS_PER_LOOK * pass_seconds(size * runs.copies)
        is_last = not look or budget.expired or budget.work > last_work
        halved = np.flatnonzero(gaps < records / 2).tolist()
        for copy in [int(gaps.argmin())] if is_last else halved:
            fit = rough_fit(network, runs.points(copy), budget, "squared")
            records[copy], cost = gaps[copy], _cost(network, fit.x)
            is_last |= fit.largest_error <= budget.goal
            is_last |= copy != finder and abs(cost - least) <= _SAME_COST * cost
            if cost < least:
                best, least, finder = fit.x, cost, copy
        if is_last:
            break
    return best


def _cost(network: Network, x: Floats) -> float:
    return float(np.square(network.residuals(x)).sum())


class _Runs:
    """Weighted edge vectors, by axis, edge and copy.

    The projection onto the cycle space solves a Laplacian system, whose factor would be dense on
    such a graph. A few sweeps from the last step's points do as well.
    """

    def __init__(self, network: Network, copies: int, rng: np.random.Generator) -> None:
        self.copies, self._dim = copies, network.dim
        roots = (_SHORT + network.lengths)[:, None] ** -0.5
        self._lower, self._upper = (
            (roots * side[:, None]).astype(np.float32) for side in (network.lower, network.upper)
        )
        differences = sparse.csr_array(incidence(network.n, network.edges) * roots)
        laplacian = differences.T @ differences
        inverse = sparse.diags_array(_DAMPING / laplacian.diagonal())
        matrices = (
            differences,
            inverse @ differences.T,
            sparse.eye_array(network.n) - inverse @ laplacian,
        )
        self._differences, self._pulls, self._sweep = (
            sparse.kron(sparse.eye_array(network.dim), each, "csr").astype(np.float32)
            for each in matrices
        )
        self._z = self._lower * rng.standard_normal((network.dim, network.m, copies), np.float32)
        self._z += rng.standard_normal(self._z.shape, np.float32) * (self._lower == 0)
        self._velocity = np.zeros_like(self._z)
        self._x = np.zeros((network.dim * network.n, copies), dtype=np.float32)

    def advance(self, steps: int) -> Floats:
        """Return each copy's root mean square gap between the two projections."""
        z, x, velocity, tiny = self._z, self._x, self._velocity, np.finfo(np.float32).eps
        for _ in range(steps):
            norms = np.sqrt(np.einsum("kec,kec->ec", z, z)) + tiny
            on_spheres = z * (np.minimum(np.maximum(norms, self._lower), self._upper) / norms)
            pulls = self._pulls @ (2 * on_spheres - z).reshape(-1, self.copies)
            for _ in range(_SWEEPS):
                x = self._sweep @ x + pulls
            gap = (self._differences @ x).reshape(z.shape) - on_spheres
            velocity *= _MOMENTUM
            velocity += _RELAXATION * gap
            z += velocity
        self._x = x
        return np.sqrt(np.square(gap).sum(axis=0).mean(axis=0))

    def points(self, copy: int) -> Floats:
        return self._x[:, copy].reshape(self._dim, -1).T.astype(float, order="C")
