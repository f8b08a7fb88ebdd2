from collections import Counter
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgcycle import InputError, Instance
from dgcycle._util._wording import BASES
from dgcycle.graph import cycle_basis, eulerian_circuits, incidence_matrix, one_decomposition
from dgcycle.graph._forest import block_of_edges


def instance_of(graph, seed=0):
    """The graph with its edges in any order and direction."""
    graph = nx.convert_node_labels_to_integers(graph)
    rng = np.random.default_rng(seed)
    edges = rng.permuted(rng.permutation(np.array(graph.edges, dtype=int).reshape(-1, 2)), axis=1)
    return Instance(edges, np.ones(len(edges)), dim=2, labels=range(len(graph)))


def graph_of(instance, rows=slice(None)):
    return nx.Graph(instance.edges[rows].tolist())


@st.composite
def instances(draw):
    n, seed = draw(st.integers(1, 24)), draw(st.integers(0, 10**6))
    m = int(n * draw(st.sampled_from([0, 0.7, 1.1, 1.4, 2, 3.5])))
    return instance_of(nx.gnm_random_graph(n, m, seed=seed), seed)


@given(instances())
def test_incidence_gives_first_end_minus_second(instance):
    x = np.random.default_rng(0).random((instance.n, 2))
    first, second = instance.edges.T
    assert np.allclose(incidence_matrix(instance) @ x, x[first] - x[second])


def assert_is_basis(instance, basis):
    incidence = incidence_matrix(instance)
    graph = graph_of(instance)
    rank = instance.m - len(graph) + nx.number_connected_components(graph)
    assert basis.shape == (rank, instance.m)
    assert not (basis @ incidence).count_nonzero()
    assert set(basis.data) <= {-1, 1}
    if rank:
        assert np.linalg.matrix_rank(basis.toarray()) == rank
    for row in basis.toarray():
        cycle = graph_of(instance, row != 0)
        assert nx.is_connected(cycle)
        assert {degree for _, degree in cycle.degree} == {2}


@pytest.mark.parametrize("method", BASES)
@given(instances())
def test_bases_have_full_rank_and_annihilate_the_incidence_matrix(method, instance):
    assert_is_basis(instance, cycle_basis(instance, method=method))


@pytest.mark.parametrize("method", BASES)
@pytest.mark.parametrize(
    "graph",
    [nx.cycle_graph(1100), nx.complete_bipartite_graph(7, 9), nx.grid_2d_graph(6, 7, True)],
    ids=["too long a way round to search", "no triangle", "torus"],
)
def test_bases_of_graphs_without_triangles(method, graph):
    instance = instance_of(graph)
    assert_is_basis(instance, cycle_basis(instance, method=method))


@given(instances())
def test_minimum_basis_is_as_small_as_networkx_finds(instance):
    if instance.m <= 50:
        least = sum(map(len, nx.minimum_cycle_basis(graph_of(instance))))
        assert cycle_basis(instance, method="minimum").nnz == least


def test_short_basis_of_a_grid_is_its_squares():
    assert cycle_basis(instance_of(nx.grid_2d_graph(15, 15))).nnz == 4 * 14 * 14


def test_no_exchange_shrinks_a_swapped_basis():
    instance = instance_of(nx.grid_2d_graph(8, 8))
    basis = cycle_basis(instance, method="swapped").toarray()
    assert np.count_nonzero(basis) < cycle_basis(instance, method="fundamental").nnz
    own = basis[:, np.count_nonzero(basis, axis=0) == 1]
    assert own.any(axis=1).all(), "each fundamental cycle has a chord to itself"
    for row, edge in np.argwhere(basis):
        exchanged = basis - np.outer(basis[:, edge] * basis[row, edge], basis[row])
        exchanged[row] = basis[row]
        assert np.count_nonzero(exchanged) >= np.count_nonzero(basis)


def test_minimum_basis_refuses_a_large_graph_and_unknown_methods_are_named():
    instance = instance_of(nx.cycle_graph(2501))
    with pytest.raises(InputError, match="at most 2,500 vertices"):
        cycle_basis(instance, method="minimum")
    with pytest.raises(InputError, match="unknown basis 'paton'"):
        cycle_basis(instance, method="paton")


@given(instances())
def test_circuits_use_every_arc_once(instance):
    circuits = eulerian_circuits(instance)
    assert len(circuits) == nx.number_connected_components(graph_of(instance))
    walked, expected = Counter(), Counter(map(frozenset, instance.edges.tolist()))
    for circuit in circuits:
        assert circuit.vertices[0] == circuit.vertices[-1]
        tails, heads = circuit.vertices[:-1], circuit.vertices[1:]
        walked.update(map(frozenset, zip(tails, heads, strict=True)))
        for e in set(circuit.edges[circuit.added]):
            expected.update(frozenset((end, instance.n + e)) for end in instance.edges[e])
        first, second = instance.edges[circuit.edges].T
        assert np.array_equal(circuit.signs > 0, (tails == first) | (heads == second))
        assert np.array_equal(circuit.added, np.maximum(tails, heads) >= instance.n)
    assert walked == expected


def test_an_eulerian_graph_needs_no_two_path():
    (circuit,) = eulerian_circuits(instance_of(nx.complete_graph(7)))
    assert len(circuit.edges) == 21
    assert not circuit.added.any()


@given(instances())
def test_blocks_agree_with_networkx(instance):
    block = block_of_edges(instance.n, instance.edges)
    ours = {frozenset(instance.edges[block == b].ravel()) for b in range(block.max(initial=-1) + 1)}
    assert ours == set(map(frozenset, nx.biconnected_components(graph_of(instance))))


def test_blocks_of_a_deep_graph():
    n = 50_000
    path = np.column_stack([np.arange(n - 1), np.arange(1, n)])
    assert len(set(block_of_edges(n, path))) == n - 1
    assert not block_of_edges(n, np.vstack([path, [0, n - 1]])).any()


@given(instances())
def test_one_decomposition_meets_the_papers_definition(instance):
    parts = one_decomposition(instance)
    assert sorted(e for part in parts for e in part.edges) == list(range(instance.m))
    assert {v for part in parts for v in part.vertices} == set(range(instance.n))
    for part in parts:
        graph = graph_of(instance, part.edges)
        graph.add_nodes_from(part.vertices.tolist())
        assert len(graph) == len(part.vertices)
        assert nx.is_tree(graph) == (part.kind == "tree")
        assert part.kind == "tree" or nx.is_biconnected(graph)
    cut_vertices = set(nx.articulation_points(graph_of(instance)))
    for first, second in combinations(parts, 2):
        shared = set(first.vertices) & set(second.vertices)
        assert len(shared) <= (0 if first.kind == second.kind == "tree" else 1)
        assert shared <= cut_vertices
