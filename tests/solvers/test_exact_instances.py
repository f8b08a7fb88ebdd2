import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgcycle
from dgcycle import Instance, datasets
from dgcycle.solvers import Multistart


def on(points, edges, **options):
    edges = np.array(edges, dtype=int).reshape(-1, 2)
    distances = np.linalg.norm(np.subtract(*points[edges.T]), axis=1)
    return Instance(edges, distances, dim=points.shape[1], labels=range(len(points)), **options)


def solved(instance, seed=0, **options):
    """Solve it shuffled, and check the distances without the library's help."""
    instance = datasets.shuffled(instance, seed=seed)
    result = dgcycle.solve(instance, Multistart(**options), seed=seed)
    assert [record.error for record in result.history if record.error] == []
    lengths = np.linalg.norm(np.subtract(*result.x[instance.edges.T]), axis=1)
    assert lengths == pytest.approx(instance.distances, abs=2e-5 * instance.scale)
    assert result.status == "realized"
    return result


@pytest.mark.parametrize("init", ["auto", "buildup", "lifted"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_dense_graphs_give_back_the_true_points(init, dim):
    instance = datasets.disk_graph(120, dim=dim, mean_degree=30, seed=dim)[0]
    result = solved(instance, init=init)
    assert result.rmsd(result.instance.reference) < 1e-3


@pytest.mark.parametrize("dim", [1, 2, 5, 10])
def test_random_graphs_in_any_dimension(dim):
    solved(datasets.random_graph(120, dim=dim, mean_degree=5 * dim + 3, seed=0)[0])


@pytest.mark.parametrize("dim", [40, 100])
def test_more_dimensions_than_points(dim):
    solved(datasets.random_graph(25, dim=dim, mean_degree=12, seed=0)[0])


@pytest.mark.parametrize(
    ("family", "n", "degree"), [(datasets.disk_graph, 250, 7), (datasets.random_graph, 120, 9)]
)
def test_most_barely_rigid_graphs_are_solved_in_one_start(family, n, degree):
    """The search is a heuristic, so this is a rate. The disk graph of seed 2 often defeats it."""
    graphs = [family(n, mean_degree=degree, seed=seed)[0] for seed in range(8)]
    results = [dgcycle.solve(graph, Multistart(starts=1), seed=0) for graph in graphs]
    assert sum(result.lde <= 1e-4 * result.instance.scale for result in results) >= 6


@pytest.mark.parametrize(("cutoff", "digits"), [(3.3, None), (4, 6), (5, 6)])
def test_thin_chains(cutoff, digits):
    solved(datasets.lavor_chain(200, cutoff=cutoff, digits=digits, seed=1)[0])


@pytest.mark.parametrize("length", [12, 22, 150])
def test_one_edge_that_closes_a_long_loop(length):
    points = datasets.lavor_chain(length, seed=0)[1]
    chain = [(i, i + gap) for gap in (1, 2, 3) for i in range(length - gap)]
    solved(on(points, [*chain, (0, length - 1)]), init="buildup", starts=2)


@pytest.mark.parametrize("thickness", [0, 1e-6, 1e-3, 3e-2])
def test_nearly_flat_cliques(thickness):
    points = np.random.default_rng(0).random((80, 3)) * [6, 6, thickness]
    solved(Instance.from_points(points, 2.0))


@pytest.mark.parametrize("count", [3, 9, 25, 120])
def test_partition_cycles(count):
    solved(datasets.partition_cycle(count, seed=count)[0])


@pytest.mark.parametrize(("shape", "cutoff"), [((6, 6, 6), 1.5), ((5, 5, 4), 1.8), ((15, 15), 1.5)])
def test_lattices_with_their_collinear_and_coplanar_neighbours(shape, cutoff):
    solved(Instance.from_points(np.indices(shape).reshape(len(shape), -1).T, cutoff))


def test_a_long_path_and_a_long_ring():
    points = np.random.default_rng(0).random((20_000, 2))
    solved(on(points, [(i, i + 1) for i in range(len(points) - 1)]))
    solved(on(points[:300], [(i, (i + 1) % 300) for i in range(300)]))


def test_blocks_trees_components_and_isolated_vertices():
    points = np.random.default_rng(0).random((400, 3))
    cliques = [(b + i, b + j) for b in range(0, 200, 4) for i in range(5) for j in range(i)]
    solved(on(points, [*cliques, *((i, i // 2) for i in range(201, 300)), (300, 301)]))


def test_components_do_not_overlap():
    points = np.random.default_rng(0).random((6, 2))
    x = dgcycle.solve(on(points, [(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5)]), seed=0).x
    assert x[:3, 0].max() < x[3:, 0].min() or x[3:, 0].max() < x[:3, 0].min()


@given(st.integers(1, 9), st.integers(1, 4), st.floats(0, 1), st.integers(0, 2**32 - 1))
def test_any_small_graph_on_grid_points_that_may_coincide(n, dim, density, seed):
    rng = np.random.default_rng(seed)
    points = rng.integers(0, 4, (n, dim)).astype(float)
    solved(on(points, np.argwhere(np.triu(rng.random((n, n)) < density, 1))), seed)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_units_and_labels_change_neither_shape_nor_status(unit, noise):
    instance = datasets.disk_graph(60, mean_degree=20, noise=noise, seed=2)[0]
    other = datasets.shuffled(Instance(instance.edges, instance.distances * unit, dim=2), seed=0)
    first, second = dgcycle.solve(instance, seed=0), dgcycle.solve(other, seed=0)
    assert first.status == second.status
    assert dgcycle.rmsd(second.x / unit, first.x[list(other.labels)]) < 1e-3


@pytest.mark.parametrize("pattern", ["paper/*_gph.dat", "mdjeep/exact-*/*.nmr"])
def test_real_proteins(real_data, pattern):
    files = sorted(real_data.glob(pattern))
    assert len(files) >= 15
    for seed, path in enumerate(files):
        assert solved(dgcycle.read(path), seed).lde <= 1e-4, path.name
