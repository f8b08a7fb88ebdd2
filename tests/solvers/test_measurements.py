import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgcycle
from dgcycle import Instance, datasets
from dgcycle.solvers import Multistart


def ranged(anchors, point, dim):
    rows = [(name, "p", np.linalg.norm(np.subtract(at, point))) for name, at in anchors.items()]
    return Instance.from_edges(rows, dim=dim, anchors=anchors)


def remeasured(instance, distances, **options):
    return Instance(instance.edges, distances, dim=instance.dim, labels=instance.labels, **options)


@pytest.mark.parametrize("seed", range(5))
def test_three_anchors_give_the_true_point_not_the_one_on_the_other_side(seed):
    instance = ranged({"a": (0, 0), "b": (10, 0), "c": (-7, -4.2)}, (5, 5), 2)
    assert dgcycle.solve(instance, seed=seed).positions["p"] == pytest.approx([5, 5], abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_point_off_the_anchors_plane_is_one_of_the_two_mirror_images(seed):
    instance = ranged({"a": (0, 0, 0), "b": (4, 0, 0), "c": (0, 3, 0)}, (1, 2, 2.5), 3)
    result = dgcycle.solve(instance, seed=seed)
    assert np.abs(result.positions["p"]) == pytest.approx([1, 2, 2.5], abs=1e-3)
    assert any("not unique" in note for note in result.notes)


@pytest.mark.parametrize("seed", range(5))
def test_distances_only_between_two_groups(seed):
    points = np.random.default_rng(seed).uniform(0, 50, (17, 2))
    pairs = [(shop, depot) for shop in range(12) for depot in range(12, 17)]
    distances = [np.linalg.norm(points[shop] - points[depot]) for shop, depot in pairs]
    result = dgcycle.solve(Instance(pairs, distances, dim=2), seed=seed)
    assert result.status == "realized"
    assert result.rmsd(points) < 0.05


def test_a_zero_means_that_two_points_coincide():
    rows = [("a", "b", 0), ("a", "c", 3), ("c", "d", 4), ("b", "d", 5)]
    at = dgcycle.solve(Instance.from_edges(rows, dim=2), seed=0).positions
    assert at["a"] == pytest.approx(at["b"], abs=1e-4)
    assert np.linalg.norm(at["a"] - at["d"]) == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize("count", [3, 50])
def test_anchors_do_not_move_and_set_the_frame(count):
    base, points = datasets.disk_graph(150, mean_degree=20, noise=0.01, anchors=count, seed=0)
    far = np.array([4e5, 5e6])  # as on a national grid
    instance = base.with_anchors({label: at + far for label, at in base.anchors.items()})
    result = dgcycle.solve(instance, seed=0)
    assert np.array_equal(result.x[instance.anchor_indices], instance.anchor_positions)
    assert np.abs(result.x - far - points).max() < 0.15


def test_weights_set_the_compromise():
    instance = Instance.from_edges([(0, 1, 1), (1, 2, 1), (0, 2, 5)], dim=2, weights=[2, 2, 1])
    result = dgcycle.solve(instance, seed=0)
    assert result.residuals == pytest.approx([0.75, 0.75, -1.5], abs=1e-3)
    assert result.objective == pytest.approx(4.5)
    assert result.status == "infeasible"


@pytest.mark.parametrize(("seed", "no_upper"), [(0, np.nan), (1, np.nan), (2, 999)])
def test_intervals_that_are_off_centre_or_open(seed, no_upper):
    base = datasets.disk_graph(100, dim=3, mean_degree=18, seed=seed)[0]
    rng = np.random.default_rng(seed)
    lower, upper = base.distances * (1 + [[-0.1], [0.1]] * rng.random((2, base.m)))
    lower[::7], upper[3::7] = np.nan, no_upper
    result = dgcycle.solve(Instance(base.edges, lower=lower, upper=upper, dim=3), seed=seed)
    lengths = np.linalg.norm(np.subtract(*result.x[base.edges.T]), axis=1)
    assert not (lengths < lower - 1e-4).any()
    assert not (lengths > upper + 1e-4).any()


def test_a_robust_loss_finds_the_outliers_that_a_plain_fit_hints_at():
    instance, points = datasets.disk_graph(150, mean_degree=26, noise=0.01, outliers=0.08, seed=0)
    wrong = dgcycle.metrics.residuals(instance, points) < -0.2 * instance.scale
    plain, huber, cauchy = (
        dgcycle.solve(instance, loss=loss, seed=0) for loss in ("squared", "huber", "cauchy")
    )
    assert sum("try --auto" in note for note in plain.notes) == 1
    assert plain.outliers == []
    assert np.array_equal(cauchy.outlier_mask, wrong)
    assert cauchy.rmsd(points) < 0.03 < plain.rmsd(points) / 3
    assert huber.rmsd(points) < plain.rmsd(points) / 2
    assert cauchy.noise == pytest.approx(0.01 * instance.scale, rel=0.4)


def test_gaussian_noise_brings_no_talk_of_outliers():
    instance = datasets.disk_graph(150, mean_degree=26, noise=0.03, seed=0)[0]
    assert not any("--loss" in note for note in dgcycle.solve(instance, seed=0).notes)


def test_one_wrong_distance_among_exact_ones():
    base, points = datasets.disk_graph(40, mean_degree=20, seed=1)
    distances = base.distances + 2 * (np.arange(base.m) == 17)
    result = dgcycle.solve(remeasured(base, distances), loss="cauchy", seed=0)
    assert result.outliers == [tuple(base.edges[17])]
    assert result.rmsd(points) < 1e-3


@pytest.mark.parametrize("anchors", [0, 4])
@pytest.mark.parametrize("offset", [-0.02, 0.7, 300])
def test_an_offset_is_recovered(offset, anchors):
    base, points = datasets.random_graph(20, dim=2, mean_degree=14, anchors=anchors, seed=4)
    instance = remeasured(base, base.distances + offset, anchors=base.anchors)
    result = dgcycle.solve(instance, fit_offset=True, tolerance=1e-6, seed=0)
    assert result.status == "realized"
    assert result.offset == pytest.approx(offset, abs=1e-4)
    assert result.rmsd(points) < 1e-4


def test_real_radio_ranges(real_data):
    with pytest.warns(dgcycle.DataWarning, match="12 impossible"):
        instance = dgcycle.read(real_data / "uwb/ranges.csv", dim=2, drop_impossible=True)
    surveyed = dgcycle.io.read_points(real_data / "uwb/surveyed.csv", instance=instance)
    assert dgcycle.solve(instance, loss="cauchy", fit_offset=True, seed=0).rmsd(surveyed) <= 0.25


def test_real_road_distances(real_data):
    instance = dgcycle.read(real_data / "cities/eurodist.csv", dim=2)
    assert (dgcycle.solve(instance, seed=0).residuals ** 2).sum() <= 3_356_500


def test_real_intervals(real_data):
    paths = [
        *real_data.glob("paper-intervals/*.dat"),
        *real_data.glob("mdjeep/interval-*/2jmy.nmr"),
    ]
    assert len(paths) == 13
    for path in paths:
        assert dgcycle.solve(dgcycle.read(path), seed=0).lde <= 2e-3, path.name


def test_many_small_noisy_components_each_get_their_best_fit():
    rng = np.random.default_rng(0)
    points = rng.random((240, 2))
    edges = np.array([(b + i, b + j) for b in range(0, 240, 6) for i in range(6) for j in range(i)])
    distances = np.linalg.norm(np.subtract(*points[edges.T]), axis=1)
    instance = Instance(edges, distances * rng.normal(1, 0.03, len(edges)), dim=2)
    ours = dgcycle.solve(instance, seed=0).residuals
    truth = dgcycle.metrics.residuals(instance, points)
    assert ((ours**2).reshape(40, -1).sum(axis=1) < (truth**2).reshape(40, -1).sum(axis=1)).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_vertex_is_not_left_where_its_outliers_put_it(seed):
    base, points = datasets.disk_graph(60, dim=3, mean_degree=24, noise=0.005, seed=seed)
    vertex = np.bincount(base.edges.ravel()).argmax()
    decoy = points.copy()
    decoy[vertex] += 1.5
    lying = np.flatnonzero((base.edges == vertex).any(axis=1))[::3]
    distances = base.distances.copy()
    distances[lying] = np.linalg.norm(np.subtract(*decoy[base.edges[lying].T]), axis=1)
    result = dgcycle.solve(remeasured(base, distances), loss="cauchy", seed=seed)
    assert np.linalg.norm(result.aligned(points).x[vertex] - points[vertex]) < 0.05


def test_repair_in_a_graph_of_many_components_with_anchors():
    instance = datasets.disk_graph(60, mean_degree=3, outliers=0.2, anchors=4, seed=0)[0]
    result = dgcycle.solve(instance, Multistart(starts=4), seed=0)
    assert [record.error for record in result.history] == [None] * 4
    assert result.objective < dgcycle.metrics.stress(instance, instance.reference)


@pytest.mark.filterwarnings("error")
@given(
    st.sampled_from(["squared", "huber", "cauchy"]),
    st.booleans(),
    st.sampled_from([0, 1, 3]),
    st.integers(0, 2**32 - 1),
)
def test_no_mix_of_options_makes_a_start_fail(loss, fit_offset, anchors, seed):
    rng = np.random.default_rng(seed)
    shape = {"dim": int(rng.integers(1, 4)), "mean_degree": int(rng.integers(1, 6))}
    base = datasets.disk_graph(8, **shape, noise=0.3, anchors=anchors, seed=seed)[0]
    lower, upper = np.where(rng.random((2, base.m)) < 0.6, base.distances, np.nan)
    instance = Instance(
        base.edges, lower=lower, upper=upper, dim=base.dim, labels=base.labels, anchors=base.anchors
    )
    result = dgcycle.solve(instance, Multistart(starts=2), loss=loss, fit_offset=fit_offset, seed=0)
    assert not any(record.error for record in result.history)
    assert np.array_equal(result.x[instance.anchor_indices], instance.anchor_positions)
