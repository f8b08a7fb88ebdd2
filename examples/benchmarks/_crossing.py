"""The two ways in which the cycle model differs from the edge model, each as a part of its own."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dgcycle._optimize._lbfgs import Lbfgs
from dgcycle._terms._distance import SquaredDistances
from dgcycle.graph import incidence_matrix
from dgcycle.solvers import LocalSolution, Multistart, StartPoint
from dgcycle.solvers.starts import RandomStart

SHIFT = 1e-8  # makes the Laplacian definite, and is far below its least positive eigenvalue
PRECISION = 1e-6  # the relative gain of five steps at which a descent has converged
MOST_STEPS = 20_000


def laplacian_solver(instance):
    incidence = incidence_matrix(instance).astype(float)
    laplacian = sparse.csc_array(incidence.T @ incidence + SHIFT * sparse.eye_array(instance.n))
    return splu(laplacian, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve


@dataclass(frozen=True)
class Start:
    """Random x, or the points whose differences are nearest to a random y."""

    kind: str

    def propose(self, problem, attempt):
        instance, start = problem.instance, RandomStart().propose(problem, attempt)
        if self.kind == "x":
            return StartPoint(start.x)
        incidence = incidence_matrix(instance)
        return StartPoint(laplacian_solver(instance)(incidence.T @ start.y))


@dataclass(frozen=True)
class Descent:
    """The matrix-free solver's L-BFGS on the paper's quartic, in exactly one metric throughout.

    `MatrixFree` itself would switch to Newton steps, and to a diagonal on some graphs.
    """

    metric: str

    def prepare(self, problem, formulation):
        return partial(self.descend, problem)

    def descend(self, problem, start, attempt):
        model = problem._model
        quartic = model.network.least_squares(SquaredDistances(model.network.distances))
        solve = laplacian_solver(problem.instance) if self.metric == "Laplacian" else np.copy
        quartic.preconditioned = lambda point: solve(point.gradient.reshape(start.x.shape)).ravel()
        budget = attempt._budget(model)
        lbfgs = Lbfgs(quartic, quartic.at(model.inward(start.x)), budget, PRECISION, goal=0.0)
        point = lbfgs.run(MOST_STEPS)
        if not lbfgs.done:
            raise RuntimeError(f"no minimum within {MOST_STEPS} steps")
        objective = point.value * model.unit**4
        return LocalSolution(x=model.outward(point.x), objective=objective)


STRATEGIES = {
    f"{start}, {metric}": Multistart(local_solver=Descent(metric), init=Start(start), starts=1)
    for start in ("y", "x")
    for metric in ("Laplacian", "identity")
}
