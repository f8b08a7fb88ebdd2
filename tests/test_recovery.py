import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from dgcycle import InputError, Instance, recover
from dgcycle.datasets import random_graph
from dgcycle.graph import incidence_matrix
from dgcycle.recovery import recover_with_report


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_true_edge_vectors_give_the_true_points(unit):
    instance, points = random_graph(40, seed=0)
    report = recover_with_report(instance, incidence_matrix(instance) @ points * unit)
    assert report.consistent
    assert np.allclose(report.x / unit, points - points.mean(axis=0))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_a_few_wrong_vectors_are_outvoted_and_reported(unit):
    instance, points = random_graph(40, seed=1)
    y = incidence_matrix(instance) @ points
    y[::60] += 2.0
    report = recover_with_report(instance, y * unit)
    assert not report.consistent
    assert np.allclose(report.x / unit, points - points.mean(axis=0))
    assert report.inconsistency / unit == pytest.approx(2.0 * y[::60].size)


@given(st.integers(0, 10**6), st.integers(0, 3))
def test_the_value_is_that_of_the_primal_program(seed, anchors):
    instance, _ = random_graph(12, dim=1, mean_degree=3, anchors=anchors, seed=seed)
    y = np.random.default_rng(seed).normal(size=(instance.m, 1))
    known = dict(zip(instance.anchor_indices, instance.anchor_positions[:, 0], strict=True))
    slack = np.eye(instance.m)
    primal = linprog(
        np.append(np.zeros(instance.n), np.ones(2 * instance.m)),
        A_eq=np.hstack([incidence_matrix(instance).toarray(), slack, -slack]),
        b_eq=y[:, 0],
        bounds=[(known.get(i),) * 2 for i in range(instance.n)] + [(0, None)] * 2 * instance.m,
    )
    report = recover_with_report(instance, y)
    assert report.inconsistency == pytest.approx(primal.fun, abs=1e-7)
    assert np.allclose(report.mismatch, y - incidence_matrix(instance) @ report.x)
    assert np.array_equal(report.x[instance.anchor_indices], instance.anchor_positions)


def test_components_are_centred_unless_anchored():
    instance = Instance([[0, 1], [2, 3]], [2, 4], dim=1, labels=range(5), anchors={3: [7]})
    assert recover(instance, [[2], [4]]).ravel().tolist() == [1, -1, 11, 7, 0]


def test_without_time_the_points_follow_a_tree():
    instance, _ = random_graph(20, dim=1, seed=2)
    y = np.random.default_rng(0).normal(size=(instance.m, 1))
    hurried = recover_with_report(instance, y, time_limit=0)
    assert np.isclose(hurried.mismatch, 0).sum() == instance.n - 1
    assert hurried.inconsistency > recover_with_report(instance, y).inconsistency


@pytest.mark.parametrize(
    ("y", "message"), [([[1.0]], r"shape \(1, 2\)"), ([[1, np.nan]], "row 0"), ("y", "numbers")]
)
def test_unusable_vectors_are_refused(y, message):
    with pytest.raises(InputError, match=message):
        recover(Instance([[0, 1]], [1.0], dim=2), y)
