import dataclasses
import pickle

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from dgcycle import DataWarning, InputError, Instance, solve

TRIANGLE = [("a", "b", 3.0), ("b", "c", 4.0), ("a", "c", 5.0)]


def test_any_hashable_is_a_label():
    instance = Instance.from_edges([((1, 2), None, 1), (None, frozenset("x"), 2)], dim=1)
    assert instance.labels == ((1, 2), None, frozenset("x"))
    assert instance.edges.tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize("copy", [lambda i: i, lambda i: pickle.loads(pickle.dumps(i))])
def test_is_frozen(copy):
    instance = copy(Instance.from_edges(TRIANGLE, dim=2))
    with pytest.raises(dataclasses.FrozenInstanceError):
        instance.dim = 3
    with pytest.raises(ValueError, match="read-only"):
        instance.lower[0] = 1
    assert not instance.has_intervals


def test_does_not_share_the_callers_arrays():
    edges, distances = np.array([[0, 1]]), np.array([2.0])
    instance = Instance(edges, distances, dim=1)
    edges[0], distances[0] = (1, 0), 5
    assert (instance.edges.tolist(), instance.distances.tolist()) == ([[0, 1]], [2.0])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("c", "d", -1), "negative"),
        (("c", "d", float("nan")), "NaN"),
        (("c", "d", float("inf")), "infinite"),
        (("c", "c", 1), "self-loop"),
        (("c", "d", 3, 2), "above the upper"),
        (("c", "d"), "expected"),
        (("c", "d", "far"), "expected"),
    ],
)
def test_a_bad_edge_is_named(row, cause):
    with pytest.raises(InputError, match=f"edge 3: .*{cause}"):
        Instance.from_edges([*TRIANGLE, row], dim=2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dim": 0}, "dimension"),
        ({"dim": 2.5}, "dimension"),
        ({"dim": 5000}, "limit of 1,024"),
        ({"dim": 2, "weights": [1, 0, 1]}, "edge 1: a weight"),
        ({"dim": 2, "sigmas": [1, 1, -1]}, "edge 2: a weight"),
        ({"dim": 2, "weights": [1, 1]}, "shape"),
        ({"dim": 2, "anchors": {"z": (0, 0)}}, "'z' is not a vertex"),
        ({"dim": 2, "anchors": {"a": (0, 0, 0)}}, "2 finite numbers"),
        ({"dim": 2, "labels": "ab"}, "'c' is not among"),
        ({"dim": 2, "labels": "abca"}, "twice"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        Instance.from_edges(TRIANGLE, **options)


def test_too_many_vertices_are_refused_before_they_are_made():
    with pytest.raises(InputError, match="vertices, past the limit"):
        Instance([[0, 10**12]], [1.0], dim=2)


def test_impossible_readings_can_be_dropped_and_are_counted():
    rows = [*TRIANGLE, ("a", "b", -1), ("a", "c", float("nan"))]
    with pytest.warns(DataWarning, match="2 impossible of 5"):
        instance = Instance.from_edges(rows, dim=2, drop_impossible=True)
    assert instance.distances.tolist() == [3, 4, 5]


def test_repeats_combine_by_weighted_mean_or_by_median():
    rows = [("a", "b", 1.0), ("b", "a", 2.0), ("b", "c", 7.0), ("a", "b", 90.0)]
    instance = Instance.from_edges(rows, dim=2, weights=[2, 1, 1, 1])
    assert (instance.m, instance.readings) == (2, 4)
    assert instance.distances.tolist() == [23.5, 7]
    assert instance.weights.tolist() == [4, 1]
    assert instance._robustly_combined().distances.tolist() == [2, 7]


def test_repeated_intervals_intersect():
    instance = Instance.from_edges([(0, 1, 1, 4), (1, 0, 2, None), (1, 2, None, 3)], dim=2)
    assert (instance.lower.tolist(), instance.upper.tolist()) == ([2, 0], [4, 3])


def test_sigmas_become_weights():
    assert Instance.from_edges(TRIANGLE, dim=2, sigmas=[1, 0.5, 2]).weights.tolist() == [1, 4, 0.25]


def test_from_networkx_keeps_isolated_vertices():
    graph = nx.Graph([("a", "b", {"weight": 2}), ("b", "c", {"lower": 1, "upper": 3})])
    graph.add_node("alone")
    instance = Instance.from_networkx(graph, dim=2)
    assert instance.labels == ("a", "b", "c", "alone")
    assert (instance.lower.tolist(), instance.upper.tolist()) == ([2, 1], [2, 3])
    with pytest.raises(InputError, match="no 'weight' attribute"):
        Instance.from_networkx(nx.path_graph(2), dim=2)


def test_from_points_agrees_with_brute_force():
    points = np.random.default_rng(0).random((60, 3))
    everything = pdist(points)
    assert Instance.from_points(points, 0.4).distances == pytest.approx(
        everything[everything <= 0.4]
    )


def test_a_placeholder_upper_bound_does_not_loosen_the_tolerance():
    def instance(upper):
        return Instance.from_edges([(0, 1, 3), (1, 2, 4, upper), (0, 2, 5, upper)], dim=2)

    assert instance(999).default_tolerance == instance(None).default_tolerance
    assert instance(999).upper.tolist() == [3, 999, 999]
    assert instance(6).distances.tolist() == [3, 5, 5.5]


def test_frames_of_points_are_read_by_their_index():
    pandas = pytest.importorskip("pandas")
    rows = [(0, 1, 3), (1, 2, 4), (0, 2, 5)]
    frame = pandas.DataFrame([[3.0, 4.0], [0.0, 0.0], [3.0, 0.0]], index=[2, 0, 1])
    anchored = Instance.from_edges(rows, dim=2, anchors=frame.iloc[1:])
    assert {v: at.tolist() for v, at in anchored.anchors.items()} == {0: [0, 0], 1: [3, 0]}
    assert solve(Instance.from_edges(rows, dim=2), seed=0).rmsd(frame) < 1e-9
    with pytest.raises(InputError, match=r"dgcycle\.read"):
        Instance.from_edges(pandas.DataFrame(rows), dim=2)


@pytest.mark.parametrize("option", [{"progress": True}, {"loss": np.zeros(2)}])
def test_an_option_of_the_wrong_type_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        solve(Instance.from_edges(TRIANGLE, dim=2), **option)


@pytest.mark.parametrize("harmless", [(0, 999), (1, 999), (0, 50), (2, None)])
def test_loose_bounds_leave_the_scale_alone(harmless):
    triangle = [(0, 1, 3), (1, 2, 4), (0, 2, 7.01)]
    assert (
        Instance.from_edges([*triangle, *((0, v, *harmless) for v in range(3, 9))], dim=2).scale
        == 4
    )


def test_placeholders_among_upper_bounds_alone():
    rows = [(0, 1, 0, 5), (1, 2, 0, 6), *((0, v, 0, 999) for v in range(3, 9))]
    assert Instance.from_edges(rows, dim=2).scale == 2.75


@pytest.mark.parametrize(
    ("distances", "bounds", "merged"),
    [((3, 3, 3, 7), (0, 999), 4), ((5, 5, 5, 8), (0, 6), 5.75), ((0.1,) * 3, (0, 0.1), 0.1)],
)
def test_a_bound_that_holds_leaves_the_mean_of_a_pair_alone(distances, bounds, merged):
    instance = Instance.from_edges([*((0, 1, d) for d in distances), (1, 0, *bounds)], dim=1)
    assert (instance.lower[0], instance.upper[0]) == (merged, merged)
    assert instance.weights[0] == len(distances)
