"""Start, descend, repair: who does what."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import dgcycle
from dgcycle import Instance, datasets, metrics
from dgcycle.solvers import LocalSolution, MatrixFree, Multistart, StartPoint


class Idle:
    def prepare(self, problem, formulation):
        return lambda start, _: LocalSolution(
            x=start.x, objective=metrics.stress(problem.instance, start.x)
        )


class Watched:
    """The default solver, as a user would wrap it."""

    def __init__(self):
        self.found = []

    def prepare(self, problem, formulation):
        solver = MatrixFree().prepare(problem, None)

        def descend(start, attempt):
            self.found.append(solver(StartPoint(start.x), attempt))
            return self.found[-1]

        return descend


def test_a_start_is_not_a_finished_answer():
    instance = datasets.random_graph(40, dim=2, mean_degree=16, noise=0.05, seed=0)[0]
    idle, default = (
        dgcycle.solve(instance, Multistart(local_solver=solver, starts=1), seed=0)
        for solver in (Idle(), None)
    )
    assert idle.objective > 1.0001 * default.objective


def test_the_strategys_own_solver_descends_from_what_repair_proposes():
    repaired = 0
    for seed in range(4):
        solver, instance = Watched(), datasets.disk_graph(200, mean_degree=7, seed=seed)[0]
        result = dgcycle.solve(instance, Multistart(local_solver=solver, starts=1), seed=0)
        assert any(np.array_equal(result.x, found.x) for found in solver.found)
        if result.history[0].init.endswith("repair"):
            repaired += 1
            assert result.objective == solver.found[1].objective < solver.found[0].objective
    assert repaired


@pytest.mark.parametrize(("dim", "ranges"), [(2, 3), (3, 4), (3, 5)])
def test_each_tag_gets_its_own_global_minimum(dim, ranges):
    rng, count = np.random.default_rng(dim + ranges), 25
    anchors, tags = rng.uniform(0, 10, (8, dim)), rng.uniform(-5, 15, (count, dim))
    heard = rng.random((count, 8)).argsort(axis=1)[:, :ranges]
    lengths = np.linalg.norm(anchors[heard] - tags[:, None], axis=2)
    lengths = np.abs(lengths + rng.normal(0, 0.7, lengths.shape))
    edges = np.column_stack([heard.ravel(), 8 + np.arange(count).repeat(ranges)])
    instance = Instance(edges, lengths.ravel(), dim=dim, anchors=dict(enumerate(anchors)))
    result = dgcycle.solve(instance, seed=0)
    assert (result.starts, result.history[0].init) == (1, "lateration")
    ours = (result.residuals**2).reshape(count, -1).sum(axis=1)
    for cost, at, read in zip(ours, anchors[heard], lengths, strict=True):
        fits = (
            least_squares(lambda p, a, d: np.linalg.norm(a - p, axis=1) - d, start, args=(at, read))
            for start in rng.uniform(-15, 25, (8, dim))
        )
        assert cost <= min(2 * fit.cost for fit in fits) + 1e-6


def test_tags_beside_a_network_that_is_not_separate():
    base, points = datasets.disk_graph(50, mean_degree=16, anchors=5, seed=0)
    tags = np.random.default_rng(0).uniform(points.min(), points.max(), (10, 2))
    x = np.vstack([points, tags])
    edges = np.array([*base.edges, *((a, t) for a in base.anchor_indices for t in range(50, 60))])
    lengths = np.linalg.norm(np.subtract(*x[edges.T]), axis=1)
    result = dgcycle.solve(Instance(edges, lengths, dim=2, anchors=base.anchors), seed=0)
    assert result.x == pytest.approx(x, abs=1e-6)


@pytest.mark.parametrize("degree", [119, 80])
def test_a_dense_noisy_table_takes_one_start_to_the_fit_from_the_truth(degree):
    instance, points = datasets.random_graph(120, mean_degree=degree, noise=0.05, seed=0)

    class Truth:
        def propose(self, problem, attempt):
            return points

    result = dgcycle.solve(instance, seed=0)
    assert [record.init for record in result.history] == ["mds"]
    best = dgcycle.solve(instance, Multistart(init=Truth(), starts=1))
    assert result.objective == pytest.approx(best.objective, rel=1e-6)


def test_lower_bounds_that_hold_do_no_harm():
    base, points = datasets.disk_graph(150, dim=3, mean_degree=18, noise=0.03, seed=0)
    gaps = np.linalg.norm(points[:, None] - points, axis=2)
    far = np.argwhere(np.triu(gaps > 2 * base.scale))[::3]
    bounded = Instance(
        [*base.edges, *far],
        lower=[*base.distances, *[0.3 * base.scale] * len(far)],
        upper=[*base.distances, *[np.inf] * len(far)],
        dim=3,
    )
    plain = dgcycle.solve(base, seed=0)
    assert dgcycle.solve(bounded, seed=0).objective <= 1.01 * plain.objective
