"""The start for an instance with restraints: a lifted layout of each hand, squeezed flat."""

from dataclasses import dataclass

from dgcycle._terms._squeeze import Squeeze
from dgcycle.solvers._least_squares._lbfgs import Lbfgs
from dgcycle.solvers._protocols import Attempt, Problem, StartPoint
from dgcycle.solvers._scaled import Scaled
from dgcycle.solvers.starts._anchoring import into_frame
from dgcycle.solvers.starts._landmarks import landmark_layout

_SQUEEZES = (1e-3, 1e-2, 0.1, 1.0)
_STEPS, _PRECISION = 60, 1e-3


@dataclass(frozen=True)
class RestrainedStart:
    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint:
        scaled, anchors = Scaled.of(problem), problem.instance.anchor_indices
        network, budget = scaled.network, scaled.budget(attempt)
        layout, points = landmark_layout(network, network.dim + 1, budget, jitter=1.0), []
        for hand in (1, -1):
            x = layout.copy()
            x[:, 0] *= hand
            if len(anchors):
                x[:, :-1], x[anchors, -1] = into_frame(x[:, :-1], anchors, scaled.anchors), 0
            for weight in _SQUEEZES:
                squeeze = Squeeze(network.n, network.dim, weight)
                terms = [network.distances, *scaled.restraints.terms(), squeeze]
                lifted = network.least_squares(*terms, dim=network.dim + 1)
                point = Lbfgs(lifted, lifted.at(x), budget, _PRECISION, 0.0).run(_STEPS)
                x = point.x
            points.append(point)
        x = min(points, key=lambda point: point.value).x[:, :-1]
        return StartPoint(scaled.outward(x), init="lifted", work=budget.work)
