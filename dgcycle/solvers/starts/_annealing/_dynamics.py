"""Simulated annealing by Langevin dynamics, with one extra dimension to pass through.

After Nilges, Clore and Gronenborn (1988), and Havel (1991).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgcycle._optimize._budget import Budget
from dgcycle._util._support import Floats, Mask
from dgcycle.solvers.starts._annealing._forces import Forces, Stiffness

_RELIST, _BATH = 20, 5  # steps between listings of near pairs, and between kicks of heat
# A point's mass for each unit of its edges' stiffness, and for all else that pulls on it. With
# less, a step of 1 is unstable.
_INERTIA, _LEAST_MASS = 0.6, 3.0
_FASTEST = 0.25  # typical lengths in a step
_WORK_PER_POINT = 30  # a step costs as much as so many coordinates of edges


class Stage(NamedTuple):
    """The temperature and the stiffnesses move geometrically from those of the stage before."""

    steps: int
    temperature: float  # the mean square error of a row of weight 1
    friction: float  # the share of the velocity that a step forgets
    stiffness: Stiffness
    small_spheres: bool = False  # whether those below the mean radius repel too


class State(NamedTuple):
    x: Floats  # with the extra dimension
    cost: float
    strain: float  # the largest error of a length


class Dynamics:
    def __init__(self, forces: Forces, movable: Mask, budget: Budget) -> None:
        self._forces, self._movable, self._budget = forces, movable, budget

    def run(self, x: Floats, stages: Sequence[Stage], effort: float) -> State:
        """From rest. `effort` multiplies the number of steps."""
        x, velocity = x.astype(np.float32), np.zeros(x.shape, np.float32)
        for before, stage in zip([stages[0], *stages], stages, strict=False):
            rounds = max(round(effort * stage.steps / _RELIST), 1)
            first, last = (np.array([s.temperature, *s.stiffness]) for s in (before, stage))
            for share in np.arange(1, rounds + 1) / rounds:
                if self._budget.expired:
                    break
                now = np.where(first > 0, first ** (1 - share) * last**share, share * last).tolist()
                self._round(
                    x, velocity, stage._replace(temperature=now[0], stiffness=Stiffness(*now[1:]))
                )
        self._forces.relist(x, stages[-1].stiffness, stages[-1].small_spheres)
        rows = self._forces(x)[1]
        cost = sum(float(errors @ pulls) for errors, pulls in rows)
        return State(x, cost, float(np.abs(rows[0][0]).max(initial=0.0)))

    def _round(self, x: Floats, velocity: Floats, stage: Stage) -> None:
        """The steps of one listing, in place."""
        forces, stiffness, temperature = self._forces, stage.stiffness, stage.temperature
        forces.relist(x, stiffness, stage.small_spheres)
        masses = np.empty(x.shape, np.float32)
        masses[:] = _INERTIA * stiffness.edges * forces.load[:, None] + _LEAST_MASS
        masses[:, -1] += stiffness.squeeze
        mobility, kept = self._movable / masses, (1 - stage.friction) ** _BATH
        # Uniform noise is cheaper than Gaussian, and serves as well.
        kicks = np.sqrt(12 * (1 - kept**2) * temperature * mobility)
        for step in range(_RELIST):
            if step % _BATH == 0:
                velocity *= kept
            if step % _BATH == 0 and temperature:
                # Stale lists and softened forces make more heat than friction takes away.
                heat = float(np.vdot(velocity, velocity * masses)) / x.size
                velocity *= (temperature / max(heat / kept**2, temperature)) ** 0.5
                velocity += kicks * (self._budget.rng.random(x.shape, np.float32) - 0.5)
            velocity -= mobility * forces(x)[0]
            x += velocity.clip(-_FASTEST, _FASTEST, out=velocity)
            self._budget.spend(_WORK_PER_POINT * len(x))
