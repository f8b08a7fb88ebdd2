import numpy as np
import pytest
from scipy.optimize import least_squares

from dgcycle import datasets
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._lbfgs import Lbfgs
from dgcycle._optimize._levenberg_marquardt import levenberg_marquardt
from dgcycle._optimize._linear_systems import _Banded, _General
from dgcycle._optimize._problem import LeastSquares
from dgcycle._terms._distance import Distances
from dgcycle._terms._noise import noise_level
from dgcycle._terms._range import Ranges
from dgcycle.solvers import Deadline


def budget():
    return Budget(0.0, np.random.default_rng(0), Deadline())


@pytest.mark.parametrize("kind", [_Banded, _General])
def test_linear_systems_agree_with_a_dense_solve(kind):
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(-1, 30, (2, 200))
    system = kind(rows, columns, 30)
    for _ in range(2):  # the second factor uses the first one's analysis
        values, diagonal, right = rng.normal(size=200), rng.uniform(20, 30, 30), rng.random((30, 2))
        dense = np.zeros((31, 31))
        np.add.at(dense, (np.maximum(rows, columns), np.minimum(rows, columns)), values)
        dense = np.tril(dense[:30, :30]) + np.diag(diagonal)
        expected = np.linalg.solve(dense + np.tril(dense, -1).T, right)
        solve = system.factor(values, diagonal)
        assert solve(right) == pytest.approx(expected)
        assert solve(right[:, 0].copy()) == pytest.approx(expected[:, 0])


@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.parametrize("optimizer", ["lbfgs", "levenberg-marquardt"])
def test_optimizers_reach_scipys_minimum_with_coordinates_known_in_part(optimizer, offset):
    instance, points = datasets.disk_graph(40, mean_degree=14, noise=0.02, seed=1)
    free = np.random.default_rng(0).random(points.shape) < 0.8
    term = Distances(instance.edges, instance.lower, instance.lower)
    if offset:
        term = Ranges(term, np.zeros((instance.m, 1), dtype=int))
    problem = LeastSquares([term], free, parameters=int(offset))
    start = problem.at(points, [0.0] * offset)
    if optimizer == "lbfgs":
        point = Lbfgs(problem, start, budget(), 1e-13, 0.0).run(1000)
    else:
        point = levenberg_marquardt(problem, start, budget(), 100, 1e-13, 0.0)[0]

    def errors(values):
        x = points.copy()
        x[free] = values[: free.sum()]
        lengths = np.linalg.norm(np.subtract(*x[instance.edges.T]), axis=1)
        return lengths + values[free.sum() :].sum() - instance.distances

    theirs = least_squares(errors, np.append(points[free], [0.0] * offset), ftol=1e-14)
    assert np.array_equal(point.x[~free], points[~free])
    assert np.append(point.x[free], point.parameters) == pytest.approx(theirs.x, abs=1e-5)


def test_newton_steps_finish_a_flat_graph_that_no_band_could_hold():
    instance, points = datasets.disk_graph(6000, mean_degree=16, seed=0)
    term = Distances(instance.edges, instance.lower, instance.lower)
    problem = LeastSquares([term], np.ones(points.shape, dtype=bool))
    start = problem.at(points + np.random.default_rng(0).normal(0, 1e-5, points.shape))
    point = levenberg_marquardt(problem, start, budget(), 6, 1e-9, 1e-11)[0]
    assert point.largest_error < 1e-10


def test_the_noise_estimate_resists_outliers():
    residuals = np.random.default_rng(0).normal(0, 0.2, 5000)
    residuals[:250] = 50
    assert noise_level(residuals, None, 0) == pytest.approx(0.2, rel=0.1)
