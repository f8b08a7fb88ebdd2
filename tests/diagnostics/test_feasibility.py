import json
from itertools import combinations, pairwise, product

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgcycle
from dgcycle import InputError, Instance, check, datasets
from dgcycle.diagnostics._feasibility import _cycles
from dgcycle.diagnostics._feasibility._certificate import proof_tolerance
from dgcycle.diagnostics._feasibility._cycles import quick_certificate, violated_cycle
from dgcycle.diagnostics._feasibility._embedding import unfit_clique
from dgcycle.solvers import Deadline

seeds = st.integers(0, 2**32 - 1)


def clique_search(instance, tolerance):
    rng = np.random.default_rng(0)
    return unfit_clique(instance, np.ones(instance.m), tolerance, rng, Deadline())


def assert_cycle_holds(instance, certificate, tolerance):
    """Verify the proof from the instance alone, as a reader would."""
    bounds = {
        frozenset(instance.labels[end] for end in edge): (lower, upper)
        for edge, lower, upper in zip(instance.edges, instance.lower, instance.upper, strict=True)
    }
    cycle = certificate.vertices
    assert certificate.kind == "cycle"
    assert len(set(cycle)) == len(cycle)
    path = sum(bounds[frozenset(step)][1] + tolerance for step in pairwise(cycle))
    assert bounds[frozenset([cycle[0], cycle[-1]])][0] - tolerance > path


@given(seeds, st.sampled_from([0.0, 0.05]), st.booleans())
def test_cycle_search_agrees_with_networkx(seed, tolerance, tiny_batches):
    rng = np.random.default_rng(seed)
    graph, _ = datasets.disk_graph(40, mean_degree=4, seed=seed)
    lower = graph.distances * rng.choice([1, 0, 2.5], graph.m, p=[0.95, 0.03, 0.02])
    upper = np.where(rng.random(graph.m) < 0.1, np.inf, np.maximum(lower, graph.distances))
    instance = Instance(graph.edges, lower=lower, upper=upper, dim=2)
    stretched = nx.Graph()
    stretched.add_weighted_edges_from(zip(*instance.edges.T, upper + tolerance, strict=True))
    expected = any(
        nx.dijkstra_path_length(stretched, u, v) < low - tolerance
        for (u, v), low in zip(instance.edges, lower, strict=True)
    )
    with pytest.MonkeyPatch.context() as patch:
        if tiny_batches:
            patch.setattr(_cycles, "_CELL", 6)
            patch.setattr(_cycles, "_TABLE", 50)
        certificate = violated_cycle(instance, tolerance, Deadline())
    assert (certificate is not None) == expected
    if expected:
        assert_cycle_holds(instance, certificate, tolerance)


def test_a_long_cycle_is_found_in_order():
    rows = [(i, i + 1, 1.0) for i in range(300)] + [(0, 300, 301.0)]
    instance = datasets.shuffled(Instance.from_edges(rows, dim=3), seed=0)
    certificate = violated_cycle(instance, instance.default_tolerance, Deadline())
    assert list(certificate.vertices) in (list(range(301)), list(range(300, -1, -1)))
    assert "301" in str(certificate)
    assert len(str(certificate)) < 500


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_each_edge_of_a_cycle_gets_the_tolerance(unit):
    def verdict(long):
        rows = [("a", "b", unit), ("b", "c", unit), ("a", "c", long * unit)]
        return check(Instance.from_edges(rows, dim=2), tolerance=0.01 * unit, seed=0).feasible

    assert verdict(2.029) is not False
    assert verdict(2.031) is False


def test_zero_distances_are_edges_of_a_path():
    instance = Instance.from_edges([("a", "b", 0), ("b", "c", 0), ("a", "c", 1)], dim=2)
    assert set(violated_cycle(instance, 0.0, Deadline()).vertices) == {"a", "b", "c"}


@pytest.mark.parametrize(
    ("rows", "vertices"),
    [
        ([("A", "p", 3), ("p", "B", 4)], "ABp"),
        ([("A", "p", 30), ("p", "B", 4)], "ABp"),
        ([("A", "B", 11)], "AB"),
        ([("A", "B", 9)], "AB"),
        ([("p", "A", 1), ("q", "B", 1), ("p", "q", 13)], "ABpq"),
    ],
)
def test_anchors_imply_distances(rows, vertices):
    instance = Instance.from_edges(rows, dim=2, anchors={"A": (0, 0), "B": (10, 0)})
    report = check(instance, seed=0)
    assert report.feasible is False
    assert set(report.certificate.vertices) == set(vertices)
    assert "10 (between anchors)" in str(report.certificate)
    quick = quick_certificate(instance, report.result.residuals, instance.default_tolerance)
    assert set(quick.vertices) == set(vertices)


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_a_simplex_needs_one_more_dimension(dim):
    rows = [(u, v, 1.0) for u, v in combinations(range(dim + 2), 2)]
    report = check(Instance.from_edges(rows, dim=dim), seed=0)
    assert report.certificate.kind == "clique"
    assert set(report.certificate.vertices) == set(range(dim + 2))
    assert report.result.status == "infeasible"
    assert check(Instance.from_edges(rows, dim=dim + 1), seed=0).feasible is True


def test_a_metric_that_fits_in_no_dimension():
    rows = [(0, k, 1.05) for k in (1, 2, 3)] + [(u, v, 2) for u, v in combinations((1, 2, 3), 2)]
    assert "no dimension" in str(check(Instance.from_edges(rows, dim=5), seed=0).certificate)


def test_ranges_that_miss_each_other_form_a_clique_with_the_anchors():
    anchors = {"A": (0, 0), "B": (10, 0), "C": (0, 10)}
    instance = Instance.from_edges([(a, "p", 9) for a in anchors], dim=2, anchors=anchors)
    assert set(check(instance, seed=0).certificate.vertices) == {"A", "B", "C", "p"}


@given(seeds, st.integers(1, 3), st.sampled_from([1.0, 1e-3, 0.0]))
def test_no_proof_against_errors_within_the_tolerance(seed, dim, flatness):
    rng = np.random.default_rng(seed)
    points = rng.random((6, dim)) * np.append(1, [flatness] * (dim - 1))
    exact = Instance.from_points(points, 10)
    tolerance = 10.0 ** rng.integers(-8, 0)
    worst = np.abs(exact.distances + tolerance * rng.choice([-1, 1], exact.m))
    instance = Instance(exact.edges, worst, dim=dim, anchors={0: points[0], 1: points[1]})
    assert violated_cycle(instance, tolerance, Deadline()) is None
    assert clique_search(instance, tolerance) is None


@pytest.mark.parametrize("unit", [1.0, 0.37, 1000.0])
def test_rounding_is_no_proof(unit):
    exact = Instance.from_points(np.random.default_rng(0).random((12, 2)) * 5, 10)
    rounded = Instance(exact.edges, exact.distances.round(3) * unit, dim=2)
    assert proof_tolerance(rounded, rounded.default_tolerance) == pytest.approx(5e-4 * unit)
    assert check(rounded, seed=0).feasible is None
    assert check(rounded, seed=0, tolerance=1e-6 * unit).feasible is False


@pytest.mark.parametrize(
    ("lengths", "refuted"),
    [((0.333, 0.333, 0.667), False), ((1, 1, 2.001), True), ((1, 1, 3), True)],
)
def test_rounding_of_a_few_numbers(lengths, refuted):
    report = check(Instance([(0, 1), (1, 2), (0, 2)], lengths, dim=2), seed=0)
    assert (report.feasible is False) == refuted


@pytest.mark.parametrize("seed", range(8))
def test_the_line_is_decided_as_partition_is(seed):
    lengths = np.random.default_rng(seed).integers(5, 30, 7).tolist()
    splits = any(np.dot(signs, lengths) == 0 for signs in product((-1, 1), repeat=7))
    ring = [(i, (i + 1) % 7, length) for i, length in enumerate(lengths)]
    report = check(Instance.from_edges([*ring, (0, "tail", 2)], dim=1), seed=0)
    assert report.feasible is splits
    if not splits:
        assert report.certificate.kind == "exact"
        assert set(report.certificate.vertices) == set(range(7))


def test_the_exact_model_respects_the_tolerance_and_the_anchors():
    ring = Instance([(0, 1), (1, 2), (2, 3), (3, 0)], [3.09, 4.09, 1.91, 4.91], dim=1)
    assert check(ring, tolerance=0.1, seed=0).feasible is not False
    assert check(ring, tolerance=0.08, seed=0).feasible is False
    rows = [("A", "p", 3), ("p", "q", 3), ("q", "B", 3)]
    report = check(Instance.from_edges(rows, dim=1, anchors={"A": 0, "B": 4}), seed=0)
    assert report.certificate.kind == "exact"


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    "readings",
    [
        [(1, 2), (3, 4)],
        [(0, 2), (3, np.inf), (0, 999)],
        [(3, 3), (1.5, 2)],
        [(1.11, 2.34), (2.35, 3.57)],
    ],
)
def test_disjoint_readings_of_one_pair_are_a_contradiction(readings, unit):
    rows = [("a", "b", low * unit, high * unit) for low, high in readings]
    instance = Instance.from_edges([("c", "a", 2.17 * unit), *rows], dim=2)
    report, result = check(instance, seed=0), dgcycle.solve(instance, seed=0)
    assert (report.feasible, result.status) == (False, "infeasible")
    assert result.proof == str(report.certificate)
    assert set(report.certificate.vertices) == {"a", "b"}
    (*_, at_most), (*_, at_least, _) = report.certificate.distances
    assert (at_least, at_most) == (max(r[2] for r in rows), min(r[3] for r in rows))
    assert at_least - at_most > 2 * report.proof_tolerance


def test_each_reading_of_a_pair_gets_the_tolerance():
    instance = Instance.from_edges([("a", "b", 1, 2), ("b", "a", 2.2, 3)], dim=2)
    assert check(instance, tolerance=0.11, seed=0).feasible is True
    assert check(instance, tolerance=0.09, seed=0).feasible is False
    touching = Instance.from_edges([("a", "b", 1, 2), ("b", "a", 2, 3)], dim=2)
    assert check(touching, tolerance=0, seed=0).certificate is None


@pytest.mark.parametrize("bounds", [(0, 999), (1, 999), (0, 50), (0, np.inf)])
def test_harmless_bounds_change_no_verdict(bounds):
    def triangle(*sides):
        harmless = [(u, v, *bounds) for u, v in product("abc", "defg")]
        return Instance.from_edges([*zip("aba", "bcc", sides, strict=True), *harmless], dim=2)

    impossible = triangle(3, 4, 7.01)
    report = check(impossible, seed=0)
    assert (report.feasible, report.proof_tolerance) == (False, pytest.approx(2e-5 * 4))
    assert_cycle_holds(impossible, report.certificate, report.proof_tolerance)
    assert dgcycle.solve(impossible, seed=0).status == "infeasible"
    rounded = triangle(0.333, 0.333, 0.667)
    assert check(rounded, seed=0).certificate is None
    assert dgcycle.solve(rounded, seed=0).proof is None


def test_quick_certificate_blames_a_lengthened_edge():
    exact, _ = datasets.disk_graph(200, seed=1)
    distances = exact.distances.copy()
    distances[17] += 5
    instance = Instance(exact.edges, distances, dim=2)
    residuals = dgcycle.metrics.residuals(instance, exact.reference)
    certificate = quick_certificate(instance, residuals, 1e-6)
    assert_cycle_holds(instance, certificate, 1e-6)
    assert {certificate.vertices[0], certificate.vertices[-1]} == set(exact.edges[17])


def test_road_distances_break_a_triangle(real_data):
    instance = dgcycle.read(real_data / "cities" / "eurodist.csv", dim=2)
    certificate = check(instance, seed=0).certificate
    assert len(certificate.vertices) == 3
    assert_cycle_holds(instance, certificate, 0.5)


def test_report_as_json_text_and_html():
    rows = [("<b>", (1, 2), 1), ((1, 2), "\x1b[2J", None, 1), ("<b>", "\x1b[2J", 5, None)]
    report = check(Instance.from_edges(rows, dim=2), seed=0)
    data = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert data["feasible"] is False
    assert data["certificate"]["vertices"] == ["<b>", [1, 2], "\x1b[2J"]
    assert "<b>" in str(report)
    assert "\x1b" not in str(report)
    assert "<b>" not in report._repr_html_()
    assert "&lt;b&gt;" in report._repr_html_()


@pytest.mark.parametrize("options", [{"tolerance": -1}, {"time_limit": 0}, {"seed": "x"}])
def test_bad_options(options):
    with pytest.raises(InputError):
        check(Instance.from_edges([(0, 1, 1)], dim=1), **options)
