from itertools import product

import networkx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import dgcycle
from dgcycle import datasets

FAMILIES = [datasets.disk_graph, datasets.random_graph, datasets.lavor_chain]
FAMILIES += [datasets.regular_graph, datasets.laman_graph]


@pytest.mark.parametrize("family", [*FAMILIES, datasets.partition_cycle])
def test_the_points_realize_the_instance_and_the_seed_repeats_it(family):
    instance, points = family(80, seed=3)
    assert dgcycle.lde(instance, points) < 1e-12
    assert np.array_equal(family(80, seed=3)[0].distances, instance.distances)
    assert not np.array_equal(family(80, seed=4)[1], points)


def test_a_disk_graph_holds_exactly_the_shortest_pairs():
    instance, points = datasets.disk_graph(200, dim=3, mean_degree=9, seed=0)
    assert np.sort(instance.distances) == pytest.approx(np.sort(pdist(points))[:900])


def test_a_random_graph_can_be_complete():
    assert datasets.random_graph(9, mean_degree=100, seed=0)[0].m == 36


def test_a_chain_has_lavors_bonds_and_angles():
    bonds = np.diff(datasets.lavor_chain(30, seed=0)[1], axis=0)
    assert np.linalg.norm(bonds, axis=1) == pytest.approx(1.526)
    assert np.arccos(-(bonds[1:] * bonds[:-1]).sum(axis=1) / 1.526**2) == pytest.approx(1.91)


@pytest.mark.parametrize("family", FAMILIES)
def test_measurement_options(family):
    instance, points = family(100, outliers=0.1, anchors=5, digits=4, seed=1)
    errors = dgcycle.metrics.residuals(instance, points)
    assert (errors < -0.01 * instance.scale).sum() == round(0.1 * instance.m)
    assert all(float(f"{d:.4g}") == d for d in instance.distances)
    assert np.array_equal(instance.anchor_positions, points[instance.anchor_indices])
    assert len(instance.anchors) == 5


@given(st.lists(st.integers(1, 20), min_size=3, max_size=8))
def test_a_partition_cycle_has_points_exactly_when_the_numbers_split(numbers):
    splits = any(np.dot(signs, numbers) == 0 for signs in product([1, -1], repeat=len(numbers)))
    instance, points = datasets.partition_cycle(numbers)
    assert (points is not None) == splits
    assert points is None or dgcycle.lde(instance, points) == 0


def test_shuffling_keeps_the_problem():
    instance, points = datasets.disk_graph(50, anchors=3, seed=0)
    other = datasets.shuffled(instance, seed=1)
    assert other.labels != instance.labels
    assert dgcycle.lde(other, points[list(other.labels)]) < 1e-12
    assert np.array_equal(other.reference[other.anchor_indices], other.anchor_positions)


@pytest.mark.parametrize("region", ["c", "ring"])
def test_a_region_leaves_its_middle_empty_and_keeps_the_degree(region):
    instance, points = datasets.disk_graph(500, region=region, seed=0)
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    assert np.linalg.norm(points - middle, axis=1).min() > 0.2 * np.ptp(points[:, 0])
    assert instance.m == 3000


def test_thinned_contacts_are_a_share_of_the_close_pairs():
    points = np.random.default_rng(0).uniform(0, 12, (300, 3))
    instance = datasets.thinned_contacts(points, share=0.3, noise=0.1, seed=0)[0]
    lengths = np.linalg.norm(np.subtract(*points[instance.edges.T]), axis=1)
    close = (np.linalg.norm(points - points[:, None], axis=2) <= 6).sum() - 300
    assert lengths.max() <= 6
    assert 2 * instance.m / close == pytest.approx(0.3, abs=0.02)
    assert np.std(instance.distances / lengths) == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize(
    ("n", "dim", "degree"), [(20, 2, None), (20, 3, None), (9, 2, 6), (5, 1, 4)]
)
def test_a_regular_graph_has_one_degree(n, dim, degree):
    instance, _ = datasets.regular_graph(n, dim=dim, degree=degree, seed=0)
    assert set(np.bincount(instance.edges.ravel())) == {degree or 2 * dim + 1}


@pytest.mark.parametrize(("n", "degree"), [(9, 5), (4, 4)])
def test_a_regular_graph_that_cannot_exist_is_refused(n, degree):
    with pytest.raises(dgcycle.InputError, match=f"no graph of {n} vertices"):
        datasets.regular_graph(n, degree=degree)


@pytest.mark.parametrize(("side", "dim"), [(5, 1), (5, 2), (3, 3)])
def test_a_torus_is_the_periodic_grid(side, dim):
    graph = networkx.Graph(datasets.torus_graph(side, dim=dim, seed=0)[0].edges.tolist())
    assert networkx.is_isomorphic(graph, networkx.grid_graph([side] * dim, periodic=True))


def test_diagonals_make_two_triangles_of_each_cell_of_a_torus():
    graph = networkx.Graph(datasets.torus_graph(5, diagonals=True, seed=0)[0].edges.tolist())
    assert sum(networkx.triangles(graph).values()) == 3 * 2 * 25


@given(n=st.integers(1, 30), dim=st.integers(1, 3), seed=st.integers(0, 99))
def test_a_laman_graph_is_rigid_with_no_edge_to_spare(n, dim, seed):
    instance, points = datasets.laman_graph(n, dim=dim, seed=seed)
    incidence = dgcycle.graph.incidence_matrix(instance).toarray()
    rigidity = (incidence[:, :, None] * (incidence @ points)[:, None]).reshape(instance.m, n * dim)
    needed = n * (n - 1) // 2 if n <= dim else n * dim - dim * (dim + 1) // 2
    assert instance.m == needed
    assert not needed or np.linalg.matrix_rank(rigidity) == needed
