"""The start for an instance with restraints: a lifted layout of the better hand, annealed flat."""

from dataclasses import dataclass

import numpy as np

from dgcycle import metrics
from dgcycle._terms._restraints import restraint_errors
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats
from dgcycle.instance import Instance
from dgcycle.solvers._annealing._dynamics import Dynamics, Stage, State
from dgcycle.solvers._annealing._forces import Forces, Stiffness
from dgcycle.solvers._protocols import Attempt, Problem, StartPoint
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers.starts._auto import ConstructedStart
from dgcycle.solvers.starts._restrained_layout import restrained_layout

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
_BRACED = 1.5  # edges for each coordinate, from which they are tried alone; bonds and angles give 1
_STRAINED = 0.1  # in typical lengths: an error that is worth annealing once more for


@dataclass(frozen=True)
class RestrainedStart:
    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint:
        instance, scaled = problem.instance, Scaled.of(problem)
        network, budget = scaled.network, scaled.budget(attempt)
        braced = network.exact and network.m >= _BRACED * network.dim * network.n
        if braced and attempt.index % 2 == 0 and (start := _from_edges(problem, attempt)):
            return start
        dynamics = Dynamics(Forces(network, scaled.restraints), network.movable, budget)
        effort = min(max(network.n / _FULL_EFFORT_FROM, _LEAST_EFFORT), 1.0)
        layout = restrained_layout(scaled, instance.anchor_indices, budget)
        states = [dynamics.run(x, _TRIAL, effort) for x in _hands(layout, instance, scaled)]
        if len(_within(_WELL_DETERMINED, states)) > 1:
            effort *= _SPARSE_EFFORT
        states = _within(_CLEARLY_WORSE, states)
        stages = _FOLDING + _QUENCH if len(states) > 1 else _FOLDING
        states = _within(_CLEARLY_WORSE, [dynamics.run(each.x, stages, effort) for each in states])
        best = min((dynamics.run(each.x, _COOLING, effort) for each in states), key=_cost)
        if best.strain > _STRAINED:
            best = min(best, dynamics.run(best.x, _FOLDING + _COOLING, effort), key=_cost)
        x = scaled.outward(best.x[:, :-1].astype(float))
        return StartPoint(x, init="annealed", work=budget.work)


def _from_edges(problem: Problem, attempt: Attempt) -> StartPoint | None:
    """Edges that fix the shape by themselves give it sooner, and more surely, than annealing."""
    instance, scaled = problem.instance, Scaled.of(problem)
    start = ConstructedStart(buildup=True, adaptive=True).propose(problem, attempt)
    layout = np.pad(scaled.inward(start.x), ((0, 0), (0, 1)))
    for hand in _hands(layout, instance, scaled):
        x = scaled.outward(hand[:, :-1])
        error = max(metrics.lde(instance, x), restraint_errors(instance, x)[0].max())
        if error <= _STRAINED * scaled.unit:
            return StartPoint(x, init=start.init, work=start.work)
    return None


def _hands(layout: Floats, instance: Instance, scaled: Scaled) -> list[Floats]:
    """The layout, and its mirror image if that differs, in the frame of the anchors."""
    hands, anchors = [layout], instance.anchor_indices
    if instance._handed:
        hands.append(np.column_stack([-layout[:, 0], layout[:, 1:]]))
    for x in hands if len(anchors) else ():
        turn, shift = rigid_motion(x[anchors, :-1], scaled.anchors, reflection=len(hands) == 1)
        x[:, :-1] = x[:, :-1] @ turn + shift
        x[anchors] = np.pad(scaled.anchors, ((0, 0), (0, 1)))
    return hands


def _cost(state: State) -> float:
    return state.cost


def _within(ratio: float, states: list[State]) -> list[State]:
    return [state for state in states if state.cost <= ratio * min(map(_cost, states))]
