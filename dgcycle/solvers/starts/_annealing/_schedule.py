"""The start of a model with restraints: choose the chirality, and anneal to K dimensions."""

import numpy as np
from scipy.sparse import csgraph, eye_array

from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._terms._restraints import RestraintTerms
from dgcycle._terms._summed_distance import SummedDistances
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import mask_of, pair_keys
from dgcycle.solvers.starts._annealing._dynamics import Dynamics, Stage, State
from dgcycle.solvers.starts._annealing._forces import Forces, Stiffness
from dgcycle.solvers.starts._landmarks import triangulated
from dgcycle.solvers.starts._layout import braced
from dgcycle.solvers.starts._orientation import turned_unmirrored

# While it is hot the extra dimension is nearly free, so that chains pass through each other and
# centres turn over. Upper bounds are drawn in, or heat would swell the whole against them.
_LOOSE = Stiffness(edges=1, volumes=1, torsions=0.5, wells=0, overlaps=0.3, squeeze=0.1, reach=1)
_HOT = _LOOSE._replace(squeeze=0.005, reach=0.8)
_WARM = _HOT._replace(wells=0.05, overlaps=0.5, squeeze=0.05)
_FLAT = Stiffness(edges=2, volumes=2, torsions=0.7, wells=0.2, overlaps=1, squeeze=10, reach=0.9)

_QUENCH = (Stage(100, 0, 0.06, _LOOSE),)
_TRIAL = (Stage(100, 0, 0.04, _LOOSE._replace(torsions=0.3, overlaps=0.1, squeeze=0.02)), *_QUENCH)
_FOLDING = (
    Stage(60, 0.04, 0.02, _HOT._replace(overlaps=0.1, squeeze=0.002)),
    Stage(460, 0.03, 0.01, _HOT),
)
_COOLING = (
    Stage(20, 0.03, 0.02, _HOT),
    Stage(900, 0.007, 0.01, _WARM, small_spheres=True),
    Stage(360, 5e-4, 0.02, _FLAT, small_spheres=True),
    Stage(40, 0, 0.1, _FLAT._replace(reach=1), small_spheres=True),
)
_FULL_EFFORT_FROM, _LEAST_EFFORT = 400, 0.1  # points; fewer settle in fewer steps
# Ratios of the two hands' costs. Past the first the worse is dropped. Below the second the data is
# sparse, and needs slower annealing.
_CLEARLY_WORSE, _WELL_DETERMINED, _SPARSE_EFFORT = 2.2, 3.0, 2.0
_STRAINED = 0.1  # in typical lengths: an error that is worth annealing once more for


_LANDMARKS = 100
_STRAIGHTNESS = 0.7  # of a shortest path along upper bounds
# The root sum of squares of the noise on an axis, in typical lengths. It scrambles a few points, so
# that starts differ, and leaves the fold of many.
_JITTER = 6.0
_SAME_PLACE = 4  # hops along edges
_LEAST_CHANCE = 1e-3


def annealed(model: Model, network: Network, given: Floats, budget: Budget) -> Floats:
    """The `given` coordinates hold all along."""
    assert model.restraints is not None
    anchors = np.flatnonzero(~np.isnan(given.sum(axis=1)))
    movable = np.column_stack([np.isnan(given), ~mask_of(model.n, anchors)])
    dynamics = Dynamics(Forces(network, model.restraints), movable, budget)
    effort = min(max(network.n / _FULL_EFFORT_FROM, _LEAST_EFFORT), 1.0)
    whole = braced(network, anchors, given[anchors]) if len(anchors) else network
    layout = _first_layout(whole, model.restraints, budget.rng)
    states = [dynamics.run(x, _TRIAL, effort) for x in _hands(model, layout, given, budget)]
    if len(_within(_WELL_DETERMINED, states)) > 1:
        effort *= _SPARSE_EFFORT
    states = _within(_CLEARLY_WORSE, states)
    stages = _FOLDING + _QUENCH if len(states) > 1 else _FOLDING
    states = _within(_CLEARLY_WORSE, [dynamics.run(each.x, stages, effort) for each in states])
    best = min((dynamics.run(each.x, _COOLING, effort) for each in states), key=_cost)
    if best.strain > _STRAINED:
        best = min(best, dynamics.run(best.x, _FOLDING + _COOLING, effort), key=_cost)
    x = np.where(np.isnan(given), best.x[:, :-1], given)
    return model.inside(turned_unmirrored(model, x, given, budget.rng))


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
