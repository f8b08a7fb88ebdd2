import tracemalloc

import numpy as np
import pytest

from dgcycle import Instance, solve
from dgcycle._optimize._budget import Budget
from dgcycle.datasets import disk_graph, regular_graph, shuffled, thinned_contacts
from dgcycle.solvers import Deadline, Multistart, Problem
from dgcycle.solvers._symptoms import lacks_locality
from dgcycle.solvers.starts._projections import projected_layout


def network_of(instance):
    return Problem(instance=instance, tolerance=instance.default_tolerance)._model.network


@pytest.mark.parametrize(("dim", "options"), [(2, {}), (3, {}), (2, {"anchors": 3, "digits": 6})])
def test_thin_regular_graphs_are_solved_by_projections(dim, options):
    for seed in range(2):
        instance = shuffled(regular_graph(100, dim=dim, seed=seed, **options)[0], seed=seed)
        result = solve(instance, seed=seed)
        assert result.rmsd(instance.reference) < 1e-3
        assert "projected" in result.history[-1].init


def test_noise_and_narrow_intervals_do_not_stop_them():
    instance, points = regular_graph(80, noise=0.005, seed=3)
    from_truth = solve(instance, Multistart(starts=1), start=points)
    assert solve(instance, seed=0).objective <= 1.01 * from_truth.objective
    exact = regular_graph(80, seed=3)[0]
    lower, upper = exact.distances * 0.998, exact.distances * 1.002
    assert solve(Instance(exact.edges, lower=lower, upper=upper, dim=2), seed=0).rmsd(points) < 0.3


def test_only_graphs_without_locality_get_them():
    cloud = np.random.default_rng(0).uniform(0, 15, (300, 3))
    assert lacks_locality(network_of(regular_graph(300, seed=0)[0]))
    assert not lacks_locality(network_of(disk_graph(300, mean_degree=5, seed=0)[0]))
    assert not lacks_locality(network_of(thinned_contacts(cloud, cutoff=4.5, seed=0)[0]))


def test_a_large_graph_needs_no_dense_matrix_and_keeps_its_deadline():
    instance, points = regular_graph(5000, seed=0)
    network, budget = network_of(instance), Budget(1e-5, np.random.default_rng(0), Deadline(0))
    tracemalloc.start()
    x = projected_layout(network, 0 * points, budget)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(x).all()
    assert x.any()
    assert peak < instance.n**2  # in bytes
