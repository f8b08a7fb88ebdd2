"""Thin, noisy data has very many minima that differ a little everywhere. Heat sorts them out.

This is simulated annealing by Langevin dynamics, repeated from the best fit so far.
"""

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget, pass_seconds
from dgcycle._optimize._descent import ROUGH
from dgcycle._util._support import Floats
from dgcycle.solvers._symptoms import concentration, is_thin

_LEAST_NOISE = 0.01  # less leaves few minima that fit equally well
_EVEN_ERRORS = 0.5  # a higher concentration is a fold in exact data
_HEAT, _COOLING = (5, 20), 8  # in mean squared errors; hotter melts the graph
_STEPS, _KEPT_SPEED, _LEAST_MASS = 500, 0.95, 2
_FRUITLESS, _MOST_SECONDS, _PATIENCE = 6, 1.5, 100


def reheated(network: Network, x: Floats, budget: Budget) -> Floats | None:
    """A better minimum of the squared errors, or None."""
    if not is_thin(network):
        return None
    best = first = network.problem.at(x)
    if (
        best.value < _LEAST_NOISE**2 * network.m
        or concentration(best.terms[0].costs) > _EVEN_ERRORS
    ):
        return None
    fruitless, end = 0, budget.work + _MOST_SECONDS - _STEPS * pass_seconds(network.problem.size)
    while fruitless < _FRUITLESS and budget.work < end and not budget.expired:
        heat = budget.rng.uniform(*_HEAT) * best.value / network.m
        trial = network.relaxed(
            _annealed(network, best.x, heat, budget), budget, precision=ROUGH, patience=_PATIENCE
        )
        fruitless = 0 if trial.value < (1 - ROUGH) * best.value else fruitless + 1
        best = min(best, trial, key=lambda point: point.value)
    return None if best is first else best.x


def _annealed(network: Network, x: Floats, heat: float, budget: Budget) -> Floats:
    weights = None if network.weights is None else network.weights.repeat(2)
    masses = np.bincount(network.edges.ravel(), weights, network.n) + _LEAST_MASS
    mobility = (network.movable / masses).repeat(network.dim)
    kicks = np.sqrt((1 - _KEPT_SPEED**2) * mobility)
    position, velocity = x.flatten(), np.zeros(x.size)
    for temperature in np.geomspace(heat, heat / _COOLING, _STEPS):
        if budget.expired:
            break
        velocity *= _KEPT_SPEED
        velocity -= mobility * network.problem.evaluate(position).gradient
        velocity += temperature**0.5 * kicks * budget.rng.standard_normal(x.size)
        position += velocity
        budget.spend(network.problem.size)
    return position.reshape(x.shape)
