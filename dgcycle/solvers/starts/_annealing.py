"""The start of a model with restraints: choose the chirality, and anneal to K dimensions.

Langevin dynamics runs with one extra dimension to pass through, after Nilges, Clore and Gronenborn,
and Havel.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, eye_array

from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._terms._restraints import RestraintTerms
from dgcycle._terms._summed_distance import SummedDistances
from dgcycle._util._geometry import principal_axes, rigid_motion
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import component_of, groups, mask_of, pair_keys
from dgcycle.solvers.starts._forces import Forces, Stiffness
from dgcycle.solvers.starts._layout import braced
from dgcycle.solvers.starts._mds import triangulated
from dgcycle.solvers.starts._orientation import turned_unmirrored


class Stage(NamedTuple):
    """The temperature and the stiffnesses move geometrically from those of the stage before."""

    steps: int
    temperature: float  # the mean square error of a row of weight 1
    friction: float  # the share of the velocity that a step forgets
    stiffness: Stiffness
    small_spheres: bool = False  # whether those below the mean radius repel too


_RELIST, _BATH = 20, 5  # steps between listings of near pairs, and between kicks of heat
# A point's mass for each unit of its edges' stiffness, and for all else that pulls on it. With
# less, a step of 1 is unstable.
_INERTIA, _LEAST_MASS = 0.6, 3.0
_FASTEST = 0.25  # typical lengths in a step
_WORK_PER_POINT = 30  # a step costs as much as so many coordinates of edges

# While it is hot the extra dimension is nearly free, so that chains pass through each other and
# centres turn over. Upper bounds are drawn in, or heat would swell the whole against them.
_LOOSE = Stiffness(edges=1, volumes=1, torsions=0.5, wells=0, overlaps=0.3, squeeze=0.1, reach=1)
_HOT = _LOOSE._replace(squeeze=0.005, reach=0.8)
_WARM = _HOT._replace(wells=0.05, overlaps=0.5, squeeze=0.05)
_FLAT = Stiffness(edges=2, volumes=2, torsions=0.7, wells=0.2, overlaps=1, squeeze=10, reach=0.9)

_GLIDING = 0.003  # a friction that lets whole helices and domains swing
_QUENCH = (Stage(100, 0, 0.06, _LOOSE),)
_TRIAL = (Stage(100, 0, 0.04, _LOOSE._replace(torsions=0.3, overlaps=0.1, squeeze=0.02)), *_QUENCH)
_FOLDING = (
    Stage(60, 0.04, 0.02, _HOT._replace(overlaps=0.1, squeeze=0.002)),
    Stage(460, 0.03, _GLIDING, _HOT),
)
_COOLING = (
    Stage(20, 0.03, 0.02, _HOT),
    Stage(900, 0.007, _GLIDING, _WARM, small_spheres=True),
    Stage(360, 5e-4, 0.02, _FLAT, small_spheres=True),
    Stage(40, 0, 0.1, _FLAT._replace(reach=1), small_spheres=True),
)
_REHEATING = (Stage(480, 0.03, _GLIDING, _HOT._replace(squeeze=0.02)), *_COOLING[1:])
_FULL_EFFORT_FROM, _LEAST_EFFORT = 400, 0.1  # points; fewer settle in fewer steps
# Ratios of the two hands' costs. Past the first the worse is dropped. Below the second the data is
# sparse, and needs slower annealing.
_CLEARLY_WORSE, _WELL_DETERMINED, _SPARSE_EFFORT = 2.2, 3.0, 2.0
_STRAINED = 0.1  # in typical lengths: an error that is worth annealing once more for
# It goes on while an error is this large, or while a round leaves less than this share of the cost.
_KNOTTED, _WORTH_ANOTHER, _MOST_REHEATS = 0.3, 0.5, 4
_LEAST_PART, _GAP = 100, 2.0  # points that anneal by themselves, and typical lengths between such


_LANDMARKS = 100
_STRAIGHTNESS = 0.9  # of a shortest path along upper bounds; a swollen layout has fewer knots
# The root sum of squares of the noise on an axis, in typical lengths. It scrambles a few points, so
# that starts differ, and leaves the fold of many.
_JITTER = 6.0
_SAME_PLACE = 4  # hops along edges
_LEAST_CHANCE = 1e-3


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


def annealed(model: Model, network: Network, given: Floats, budget: Budget) -> Floats:
    """The `given` coordinates hold all along."""
    restraints = model.restraints
    assert restraints is not None
    parts = _parts(network, restraints) if np.isnan(given).all() and model.limits is None else []
    if len(parts) < 2:
        x = _annealed(model, network, restraints, given, budget)
        return model.inside(turned_unmirrored(model, x, given, budget.rng))
    # Together they would share one choice of hand, and start on top of each other.
    x, left = np.empty(given.shape), 0.0
    gap = _GAP + max((2 * spheres.radii.max() for spheres in restraints.spheres), default=0.0)
    for part in parts:
        own = _annealed(model, network.among(part), restraints.among(part), given[part], budget)
        own = own - own.mean(axis=0)
        axes = principal_axes(own)
        axes[:, 0] *= np.linalg.det(axes)
        x[part] = own @ axes
        x[part, 0] += left - x[part, 0].min()
        left = x[part, 0].max() + gap
    return x - x.mean(axis=0)


def _parts(network: Network, restraints: RestraintTerms) -> list[Ints]:
    """The vertices that nothing but repulsion joins to others. Small sets go together."""
    component = component_of(network.n, np.vstack([network.edges, *restraints.links()]))
    return groups(np.where(np.bincount(component)[component] < _LEAST_PART, -1, component))


def _annealed(
    model: Model, network: Network, restraints: RestraintTerms, given: Floats, budget: Budget
) -> Floats:
    anchors = np.flatnonzero(~np.isnan(given.sum(axis=1)))
    movable = np.column_stack([np.isnan(given), ~mask_of(network.n, anchors)])
    dynamics = Dynamics(Forces(network, restraints), movable, budget)
    effort = min(max(network.n / _FULL_EFFORT_FROM, _LEAST_EFFORT), 1.0)
    whole = braced(network, anchors, given[anchors]) if len(anchors) else network
    layout = _first_layout(whole, restraints, budget.rng)
    if budget.expired:
        return np.where(np.isnan(given), layout[:, :-1], given)
    states = [dynamics.run(x, _TRIAL, effort) for x in _hands(model, layout, given, budget)]
    if len(_within(_WELL_DETERMINED, states)) > 1:
        effort *= _SPARSE_EFFORT
    states = _within(_CLEARLY_WORSE, states)
    stages = _FOLDING + _QUENCH if len(states) > 1 else _FOLDING
    states = _within(_CLEARLY_WORSE, [dynamics.run(each.x, stages, effort) for each in states])
    best = min((dynamics.run(each.x, _COOLING, effort) for each in states), key=_cost)
    for _ in range(_MOST_REHEATS if best.strain > _STRAINED else 0):
        before, best = best, min(best, dynamics.run(best.x, _REHEATING, effort), key=_cost)
        gained = best.cost < _WORTH_ANOTHER * before.cost
        if budget.expired or best.strain < (_STRAINED if gained else _KNOTTED):
            break
    return np.where(np.isnan(given), best.x[:, :-1], given)


def _hands(model: Model, layout: Floats, given: Floats, budget: Budget) -> list[Floats]:
    """The layout, and its mirror image if that differs, in the frame of what is known."""
    hands, anchors = [layout], ~np.isnan(given.sum(axis=1))
    if model.instance._handed:
        hands.append(np.column_stack([-layout[:, 0], layout[:, 1:]]))
    for x in hands if not np.isnan(given).all() else ():
        if anchors.any():
            turn, shift = rigid_motion(x[anchors, :-1], given[anchors], reflection=len(hands) == 1)
            x[:, :-1] = x[:, :-1] @ turn + shift
        points = turned_unmirrored(model, x[:, :-1], given, budget.rng)
        x[:, :-1], x[anchors, -1] = np.where(np.isnan(given), points, given), 0.0
    return hands


def _cost(state: State) -> float:
    return state.cost


def _within(ratio: float, states: list[State]) -> list[State]:
    return [state for state in states if state.cost <= ratio * min(map(_cost, states))]


def _first_layout(network: Network, restraints: RestraintTerms, rng: np.random.Generator) -> Floats:
    """From shortest paths along edges and summed distances, with one extra dimension."""
    network = network.only(network.bounded)
    # Landmarks on a loose tail would spend the axes on its length. So they go where sums tie
    # distant parts together.
    chances = np.full(network.n, _LEAST_CHANCE)
    for term in restraints.fixed:
        if isinstance(term, SummedDistances):
            pairs, lengths, local = _sure_pairs(network, term, rng)
            chances[pairs[~local]] = 1
            network = network.with_edges(pairs, lengths, lengths, 1.0)
    landmarks = rng.choice(network.n, min(network.n, _LANDMARKS), False, chances / chances.sum())
    paths = csgraph.dijkstra(network.paths, indices=landmarks)
    finite = np.isfinite(paths)
    paths = _STRAIGHTNESS * np.where(finite, paths, paths[finite].max())
    x = triangulated(paths, landmarks, network.dim + 1)
    return x + min(_JITTER / network.n**0.5, 1.0) * rng.standard_normal(x.shape)


def _sure_pairs(
    network: Network, sums: SummedDistances, rng: np.random.Generator
) -> tuple[Ints, Floats, Mask]:
    """One pair of each sum that leaves no doubt about the places that it joins.

    Also returns their upper bounds, and which of them join a place to itself.
    """
    step = near = network.adjacency.astype(bool) + eye_array(network.n, dtype=bool)
    for _ in range(_SAME_PLACE - 1):
        near = near @ step
    counts = np.bincount(sums.row_of)
    firsts = counts.cumsum() - counts
    (a, b), (c, d) = sums.pairs.T, sums.pairs[firsts[sums.row_of]].T
    alike = (near[a, c] & near[b, d]) | (near[a, d] & near[b, c])
    rows = np.flatnonzero((np.bincount(sums.row_of, ~alike) == 0) & np.isfinite(sums.upper))
    rows = rows[sums.upper[rows].argsort()]
    drawn = firsts[rows] + rng.integers(counts[rows])
    keys = pair_keys(network.n, np.vstack([network.edges, sums.pairs[drawn]]))
    new = np.unique(keys, return_index=True)[1] - network.m
    new = new[new >= 0]
    return sums.pairs[drawn[new]], sums.upper[rows[new]], near[a, b][drawn[new]]
