import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgcycle import Instance, check
from dgcycle.datasets import random_graph, shuffled
from dgcycle.diagnostics._feasibility._stresses import refuting_stress
from dgcycle.solvers import Deadline


def verify(proof, tolerance):
    """From the certificate as JSON, with NumPy alone."""
    proof = json.loads(json.dumps(proof.to_dict()))
    first, second, lower, upper = zip(*proof["distances"], strict=True)
    points, weights = np.array(proof["vertices"]), np.array(proof["weights"])
    incidence = np.equal.outer(first, points) * 1.0 - np.equal.outer(second, points)
    assert np.linalg.eigvalsh(incidence.T * weights @ incidence)[1] > 0  # after the 0 of shifts
    assert np.linalg.eigvalsh(incidence.T * weights @ incidence)[0] > -1e-13
    upper = np.array(upper, dtype=float)
    lengths = np.where(weights > 0, upper + tolerance, np.maximum(np.array(lower) - tolerance, 0))
    assert weights @ lengths**2 < 0


def bipartite(dim, seed, side=9):
    """It has no triangle, and so no clique. One distance is 2 to 20% off."""
    rng = np.random.default_rng(seed)
    points = rng.random((2 * side, dim))
    edges = np.argwhere(np.ones((side, side))) + np.array([0, side])
    lengths = np.linalg.norm(np.subtract(*points[edges.T]), axis=1)
    lengths[rng.integers(len(edges))] *= 1 + rng.choice([-1, 1]) * rng.uniform(0.02, 0.2)
    return edges, lengths, points


@pytest.mark.parametrize(("dim", "side"), [(2, 9), (3, 14)])
def test_one_wrong_distance_in_a_graph_without_cliques_is_proven(dim, side):
    kinds = []
    for seed in range(5):
        edges, lengths, _ = bipartite(dim, seed, side)
        instance = shuffled(Instance(edges, lengths * 10.0 ** (3 * seed - 6), dim=dim), seed=seed)
        report = check(instance, seed=0)
        kinds.append(report.certificate and report.certificate.kind)
        if kinds[-1] == "stress":
            verify(report.certificate, report.proof_tolerance)
            given = zip(instance.edges.tolist(), instance.distances, strict=True)
            rows = {(instance.labels[i], instance.labels[j], d, d) for (i, j), d in given}
            assert set(report.certificate.distances) <= rows
            assert (report.feasible, report.result.status) == (False, "infeasible")
    assert "stress" in kinds
    assert set(kinds) <= {"stress", "cycle"}


def test_the_proof_names_the_distance_that_fits_worst():
    edges, _, points = bipartite(2, 0, side=12)
    lengths = np.linalg.norm(np.subtract(*points[edges.T]), axis=1)
    lengths[30] *= 0.95
    proof = check(Instance(edges, lengths, dim=2), seed=0).certificate
    assert "misses {}-{} the most".format(*edges[30]) in str(proof)


def test_intervals_open_bounds_and_anchors_take_part():
    edges, _, points = bipartite(2, 1)
    lengths = np.linalg.norm(np.subtract(*points[edges.T]), axis=1)
    lower, upper = lengths * 0.999, lengths * 1.001
    upper[::11], lower[5::11] = np.inf, 0
    anchors = {vertex: points[vertex] * 1.1 for vertex in (0, 1)}
    instance = Instance(edges, lower=lower, upper=upper, dim=2, anchors=anchors)
    proof = refuting_stress(instance, np.arange(instance.m)[::-1], 1e-5, Deadline())
    verify(proof, 1e-5)
    assert (0, 1) in [row[:2] for row in proof.distances]
    assert refuting_stress(instance.with_anchors({}), lengths, 1e-5, Deadline()) is None


def test_a_proof_holds_beyond_the_tolerance_and_beyond_the_sigmas():
    edges, _, points = bipartite(2, 2)
    lengths = np.linalg.norm(np.subtract(*points[edges.T]), axis=1)
    lengths[7] -= 0.03
    instance = Instance(edges, lengths, dim=2)
    assert refuting_stress(instance, lengths, 0.031, Deadline()) is None
    for options in ({"tolerance": 1e-3}, {"sigma": 2e-4}, {"relative_sigma": 3e-4}):
        report = check(instance, seed=0, **options)
        assert report.certificate.kind == "stress"
        verify(report.certificate, report.proof_tolerance)
    # The last quotes bounds that are five sigmas wide.
    lower, upper = np.array([row[2:] for row in report.certificate.distances]).T
    assert (upper - lower) / (upper + lower) == pytest.approx(5 * 3e-4)


@given(
    seed=st.integers(0, 9999), dim=st.integers(1, 6), degree=st.integers(3, 14), rough=st.booleans()
)
def test_no_stress_refutes_distances_within_the_tolerance_of_some_points(seed, dim, degree, rough):
    exact, _ = random_graph(16, dim=dim, mean_degree=degree, anchors=seed % 4, seed=seed)
    rng, tolerance = np.random.default_rng(seed), 1e-3 * rough
    lengths = np.abs(exact.distances + tolerance * rng.choice([-1, 1], exact.m))
    instance = Instance(exact.edges, lengths, dim=dim, anchors=exact.anchors, labels=exact.labels)
    assert refuting_stress(instance, rng.normal(size=exact.m), tolerance, Deadline()) is None


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_coarse_rounding_is_no_proof(dim, seed):
    edges = np.array([(i, j) for i in range(12) for j in range(12, 24)])
    points = np.random.default_rng(seed).random((24, dim))
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1).round(2)
    report = check(Instance(edges, lengths, dim=dim), seed=0, time_limit=1)
    assert report.proof_tolerance == pytest.approx(0.005)
    assert report.certificate is None
