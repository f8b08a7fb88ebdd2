from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgcycle
from dgcycle import Instance, check, datasets
from dgcycle.diagnostics._rigidity import _rank_tests, _trilateration
from dgcycle.diagnostics._rigidity._framework import Precision
from dgcycle.diagnostics._rigidity._rank_tests import PRIME, null_vectors
from dgcycle.diagnostics._rigidity._trilateration import generic_rigidity
from dgcycle.diagnostics._rigidity._witnesses import why_not_unique
from dgcycle.solvers import Deadline

seeds = st.integers(0, 2**32 - 1)


def measured(points, edges, anchors=()):
    points, edges = np.array(points, dtype=float), np.array(list(edges), dtype=int).reshape(-1, 2)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    known = {anchor: points[anchor] for anchor in anchors}
    return Instance(edges, lengths, dim=points.shape[1], labels=range(len(points)), anchors=known)


def scattered(n, dim, seed=0):
    return np.random.default_rng(seed).random((n, dim))


def clique(*vertices):
    return list(combinations(vertices, 2))


def rigidity_of(n, edges, dim):
    tests = _rank_tests.RankTests(dim, np.random.default_rng(0), Deadline())
    return generic_rigidity(n, np.array(list(edges), int).reshape(-1, 2), dim, tests, Deadline())


def numerical_freedom(n, edges, dim):
    x = scattered(n, dim)

    def rank(pairs):
        matrix = np.zeros((len(pairs), n, dim))
        for row, (u, v) in enumerate(pairs):
            matrix[row, u], matrix[row, v] = x[u] - x[v], x[v] - x[u]
        return np.linalg.matrix_rank(matrix.reshape(len(pairs), -1))

    return rank(clique(*range(n))) - rank(list(edges))


@given(seeds, st.integers(1, 6))
def test_field_ranks_and_null_vectors(seed, inner):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-3, 4, (7, inner)) @ rng.integers(-3, 4, (inner, 9))
    rank, vectors = null_vectors(matrix, 2, rng)
    assert rank == np.linalg.matrix_rank(matrix)
    assert vectors.any()
    assert not (matrix @ vectors % PRIME).any()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_generic_verdicts_agree_with_pyrigi(dim):
    pyrigi = pytest.importorskip("pyrigi")
    pyrigi.Graph.silence_rand_alg_warns = True
    rng, seen = np.random.default_rng(dim), set()
    for seed in range(25):
        n = int(rng.integers(dim + 1, 9))
        graph = nx.gnp_random_graph(n, rng.uniform(0.2, 0.5) + 0.15 * dim, seed=seed)
        other = pyrigi.Graph(graph)
        expected = other.is_rigid(dim, prob=1e-9), other.is_globally_rigid(dim, prob=1e-9)
        found = rigidity_of(n, graph.edges, dim)
        assert (found.rigid, found.globally_rigid) == expected
        seen.add(expected)
    assert len(seen) == 3


@given(seeds, st.sampled_from([(2, 5), (2, 8), (3, 8), (3, 12)]))
def test_freedom_is_the_nullity_of_the_rigidity_matrix(seed, family):
    dim, degree = family
    edges = datasets.disk_graph(50, dim=dim, mean_degree=degree, seed=seed)[0].edges
    assert rigidity_of(50, edges, dim).freedom == numerical_freedom(50, edges, dim)


@given(seeds, st.integers(2, 3), st.booleans())
def test_sparing_the_hubs_changes_no_part(seed, dim, with_points):
    edges = np.array(nx.barabasi_albert_graph(40, dim + seed % 2, seed=seed).edges)
    points = np.random.default_rng(seed).integers(0, 4, (40, dim)).astype(float)
    geometry = (points, Precision(1e-9, 1e-5, True, 1.0)) if with_points else None

    def parts(hub):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_trilateration, "_HUB", hub)
            found = _trilateration.Parts(40, edges, dim, Deadline(), geometry)
            found.cover()
        return sorted(part.tolist() for part in found.largest_first())

    assert parts(4) == parts(40)


@pytest.mark.parametrize("graph", [nx.star_graph(600), nx.complete_bipartite_graph(3, 600)])
def test_the_edges_of_a_hub_are_not_read_for_every_seed(graph, monkeypatch):
    read, neighbours = [], _trilateration.neighbours

    def counting(*arguments):
        arcs = neighbours(*arguments)
        read.append(len(arcs[0]))
        return arcs

    monkeypatch.setattr(_trilateration, "neighbours", counting)
    _trilateration.Parts(len(graph), np.array(graph.edges), 2, Deadline()).cover()
    assert sum(read) < 20 * len(graph.edges)


def test_k55_is_rigid_but_not_globally_rigid():
    report = check(measured(scattered(10, 3), product(range(5), range(5, 10))), seed=0)
    assert (report.locally_rigid, report.globally_rigid, report.unique) == (True, False, False)
    assert 0 < report.error_probability < 1e-9


def test_the_double_banana_turns():
    edges = {*clique(0, 1, 2, 3, 4), *clique(0, 1, 5, 6, 7)} - {(0, 1)}
    report = check(measured(scattered(8, 3), edges), seed=0)
    assert (report.locally_rigid, report.degrees_of_freedom, report.unique) == (False, 1, False)


def test_a_part_without_triangles_is_found_beside_a_clique():
    edges = [*product(range(12), range(12, 17)), *clique(0, 17, 18, 19)]
    report = check(measured(scattered(20, 2), edges), seed=0)
    assert report.undetermined == (17, 18, 19)
    assert check(measured(scattered(17, 2), edges[:60]), seed=0).unique is True


@pytest.mark.parametrize(("links", "unique"), [(3, False), (4, True)])
def test_two_large_bodies_joined_by_a_few_edges(links, unique, monkeypatch):
    monkeypatch.setattr(_rank_tests, "_MOST_WORK", 1e5)
    body = [(v - gap, v) for v in range(60) for gap in range(1, 6) if v >= gap]
    edges = [
        *body,
        *((u + 60, v + 60) for u, v in body),
        *((9 * k, 60 + 7 * k) for k in range(links)),
    ]
    found = rigidity_of(120, edges, 2)
    assert (found.rigid, found.globally_rigid, found.freedom) == (True, unique, 0)


def test_too_large_for_rank_tests_gives_none(monkeypatch):
    monkeypatch.setattr(_rank_tests, "_MOST_WORK", 0)
    report = check(measured(scattered(12, 2), product(range(6), range(6, 12))), seed=0)
    assert (report.unique, report.globally_rigid, report.degrees_of_freedom) == (None, None, None)


@pytest.mark.parametrize(
    ("n", "edges", "unique"),
    [(1, [], True), (2, [], False), (2, [(0, 1)], True), (3, [(0, 1), (1, 2)], False)],
)
def test_fewer_points_than_a_simplex(n, edges, unique):
    report = check(measured(scattered(n, 3), edges), seed=0)
    assert report.unique is unique
    assert len(report.undetermined) == (not unique)


@pytest.mark.parametrize("anchors", range(6))
def test_it_takes_four_anchors_in_space(anchors):
    instance = measured(scattered(8, 3), clique(*range(8)), range(anchors))
    report = check(instance, seed=0)
    mirrored = 0 < anchors < 4
    assert report.unique is not mirrored
    assert report.undetermined == (tuple(range(anchors, 8)) if mirrored else ())
    assert (why_not_unique(instance) is not None) == mirrored


def test_anchors_on_a_line_leave_a_mirror_image():
    points = [(0, 0), (1, 1), (2, 2), (5, 5), (0, 3), (4, 4)]
    report = check(measured(points, clique(*range(6)), range(4)), seed=0)
    assert (report.unique, report.undetermined) == (False, (4,))


def test_anchors_join_components_and_need_no_edges():
    report = check(
        measured(scattered(8, 2), [*product([0, 1, 2], [6]), *product([3, 4, 5], [7])], range(6))
    )
    assert (report.components, report.unique, report.globally_rigid) == (2, True, True)


@pytest.mark.parametrize("digits", [17, 6])
@pytest.mark.parametrize("hanging", [1, 3])
def test_coplanar_neighbours_let_a_group_flip(digits, hanging):
    points = scattered(9 + hanging, 3) + 1
    points[:5, 2] = 0
    group = range(9, 9 + hanging)
    exact = measured(points, {*clique(*range(9)), *clique(*range(5), *group)})
    report = check(Instance(exact.edges, exact.distances.round(digits), dim=3), seed=0)
    assert report.globally_rigid is True
    assert report.unique is False
    assert report.undetermined == tuple(group)


@pytest.mark.parametrize(
    ("degrees", "unique"),
    [
        ((0, 70, 150, 220, 305), True),
        ((0, 70, 180, 220, 305), False),
        ((0, 50, 130, 260, 301), False),  # 50° + 130° = 180°, though no three are on a line
    ],
)
def test_wheels_fold_when_angles_sum_to_a_half_turn(degrees, unique):
    angles = np.radians(degrees)
    rim = np.column_stack([np.cos(angles), np.sin(angles)]) * [[1], [1.3], [0.8], [1.1], [0.9]]
    report = check(measured([(0, 0), *rim], nx.wheel_graph(6).edges), seed=0)
    assert report.globally_rigid is True
    assert (not report.undetermined) == unique
    assert (report.unique is True) == unique


def test_tight_paths_are_never_called_ambiguous():
    anchors = {"A": (0, 0), "B": (6, 0), "C": (0, 5)}
    short = Instance.from_edges(
        [("A", "p", 2), ("p", "B", 4)], dim=2, labels="ABCp", anchors=anchors
    )
    assert check(short, seed=0).unique is True
    ring = Instance([(0, 1), (1, 2), (2, 3), (0, 3)], [1, 1, 1, 3], dim=2)
    report = check(ring, seed=0)
    assert report.unique is not False
    assert why_not_unique(ring, np.array([[0.0, 0], [1, 0], [2, 0], [3, 0]])) is None


def test_flat_data_is_unique_in_a_higher_dimension():
    strip = [(v - gap, v) for v in range(9) for gap in (1, 2, 3) if v >= gap]
    points = np.column_stack([scattered(9, 2), np.zeros(9)])
    assert check(measured(points, strip), seed=0).unique is True


def test_a_zero_distance_fixes_a_vertex_but_adds_no_support():
    points = [(0, 0), (4, 0), (1, 3), (1, 3), (5, 4)]
    twin = [*clique(0, 1, 2), (2, 3)]
    assert check(measured(points[:4], twin), seed=0).unique is True
    assert why_not_unique(measured(points[:4], twin)) is None
    report = check(measured(points, [*twin, (4, 1), (4, 2), (4, 3)]), seed=0)
    assert (report.unique, len(report.undetermined)) == (False, 1)


def test_intervals_do_not_pin():
    anchors = {"A": (0, 0), "B": (6, 0), "C": (0, 8), "D": (6, 8)}
    rows = [(anchor, "p", 4.5, 5.5) for anchor in anchors]
    report = check(Instance.from_edges(rows, dim=2, anchors=anchors), seed=0)
    assert (report.feasible, report.unique, report.undetermined) == (True, False, ("p",))


@given(seeds, st.booleans())
def test_the_line_against_every_choice_of_signs(seed, anchored):
    rng = np.random.default_rng(seed)
    points = rng.integers(0, 9, (7, 1))
    edges = {(v - 1, v) for v in range(1, 7)} | set(nx.gnm_random_graph(7, 6, seed=seed).edges)
    instance = measured(points, edges, [0, 6] if anchored else [])
    steps = np.array(list(product((-1, 1), repeat=6))) * np.abs(np.diff(points[:, 0]))
    walks = points[0] + np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)
    fits = np.array([x for x in walks if dgcycle.lde(instance, x[:, None]) == 0])
    if anchored:
        fits = fits[fits[:, 6] == points[6]]
    shapes = fits if anchored else np.abs(fits[:, :, None] - fits[:, None])
    report = check(instance, seed=0)
    assert report.unique is bool((shapes == shapes[0]).all())
    kept = np.setdiff1d(range(7), report.undetermined).astype(int)
    seen = shapes[:, kept] if anchored else shapes[:, kept][:, :, kept]
    assert (seen == seen[0]).all()


@pytest.mark.parametrize("seed", range(6))
def test_determined_vertices_are_at_their_true_places(seed):
    instance, points = datasets.disk_graph(60, mean_degree=7, anchors=5 * (seed % 2), seed=seed)
    report = check(instance, seed=seed)
    kept = np.setdiff1d(range(60), report.undetermined).astype(int)
    assert report.feasible
    assert dgcycle.rmsd(report.result.x[kept], points[kept]) < 1e-2


def test_100d(real_data):
    instance = dgcycle.read(real_data / "paper" / "100d_gph.dat")
    report = check(instance, seed=0)
    graph = nx.Graph([(instance.labels[u], instance.labels[v]) for u, v in instance.edges])
    loose = {v for v, degree in graph.degree if degree < 4}
    assert loose | min(nx.connected_components(graph), key=len) <= set(report.undetermined)
    assert len(report.undetermined) < 0.05 * instance.n
    assert report.unique is False


@pytest.mark.parametrize("cut", [lambda d: d.round(6), lambda d: d.astype(np.float32)])
def test_rounded_lengths_that_fit_perfectly_still_let_a_flap_fold(cut):
    points = 3.7 * np.array([(0, 0), (2, 0), (3, 0), (1, 2), (1, 0), (2, -3)])
    exact = measured(points, {*clique(0, 1, 2, 3), *clique(0, 2, 4, 5)})
    report = check(Instance(exact.edges, cut(exact.distances), dim=2), seed=0)
    assert {3, 5} & set(report.undetermined)


def test_a_flat_part_without_triangles_is_left_undecided():
    points = np.column_stack([scattered(14, 2), np.zeros(14)])
    report = check(measured(points, product(range(7), range(7, 14))), seed=0)
    assert (report.globally_rigid, report.unique is True) == (True, False)


@pytest.mark.parametrize("seed", range(3))
def test_a_tag_above_a_flat_floor_can_flip_within_the_noise(seed):
    points = scattered(17, 3, seed)
    points[:5, 2], points[16] = 0, (0.5, 0.5, 0.8)
    exact = measured(points, [*clique(*range(16)), *product(range(5), [16])])
    noisy = exact.distances + np.random.default_rng(seed).normal(0, 1e-3, exact.m)
    assert check(Instance(exact.edges, noisy, dim=3), seed=0).undetermined == (16,)


def uniqueness_note(instance):
    notes = dgcycle.solve(instance, seed=0).notes
    return next((note for note in notes if "not unique" in note), None)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_solve_notes_two_bodies_that_share_one_vertex(dim):
    points = np.random.default_rng(dim).random((13, dim))
    edges = [*combinations(range(8), 2), *combinations(range(7, 13), 2)]
    instance = measured(points, edges)
    assert "8, 9, 10 and 2 more can turn or flip about 7" in uniqueness_note(instance)
    one_side = {vertex: points[vertex] for vertex in range(8, 13)}
    assert "0, 1, 2 and 4 more can turn" in uniqueness_note(instance.with_anchors(one_side))
    both_sides = one_side | {vertex: points[vertex] for vertex in range(4)}
    assert uniqueness_note(instance.with_anchors(both_sides)) is None


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_solve_notes_bounds_that_leave_room(unit):
    points = np.random.default_rng(0).random((12, 2)) * unit
    exact = Instance.from_points(points, 2 * unit)
    edges, lengths = exact.edges, exact.distances
    for bounds in ({"upper": 1.2 * lengths}, {"lower": lengths}):
        assert "keep within its bounds" in uniqueness_note(Instance(edges, dim=2, **bounds))
    assert uniqueness_note(Instance(edges, dim=2, lower=lengths, upper=1.000001 * lengths)) is None


def test_solve_doubts_an_offset_that_nothing_confirms():
    points = [(0, 0), (10, 0), (-7, -4.2), (2, 9), (5, 5)]
    for count, doubted in ((3, True), (4, False)):
        ranges = [(anchor, count) for anchor in range(count)]
        instance = measured([*points[:count], points[4]], ranges, anchors=range(count))
        notes = dgcycle.solve(instance, fit_offset=True, seed=0).notes
        assert any("another offset" in note for note in notes) == doubted


def test_without_a_realization_no_special_position_is_blamed():
    ring = Instance([(0, 1), (1, 2), (2, 3), (3, 0)], [3, 5, 7, 2], dim=1)
    report = check(ring, seed=0)
    assert (report.feasible, report.unique) == (False, None)
    assert "no realization" in report.reason
