"""Offsets, a scale and blocked paths, on data whose truth is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist

import dgcycle
from dgcycle import Instance, datasets, solve
from dgcycle._optimize import _descent
from dgcycle.solvers import Multistart


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([1.0, 1e6]), st.sampled_from([2, 3]))
def test_each_event_finds_its_place_and_time(hall, seed, size, dim):
    room = hall(seed, anchors=dim + 3, dim=dim)
    times = room.rng.normal(0, size, 5)
    instance = datasets.shuffled(room.instance(room.lengths + times, signed=True), seed=seed)
    result = solve(instance, offset_per="target", seed=0)
    assert room.error(result) < 1e-3
    assert [result.offsets[tag] for tag in range(5)] == pytest.approx(times, abs=1e-3)


def test_microphones_are_found_from_sounds_alone(hall):
    room = hall(0, anchors=9, tags=30, dim=3)
    wild = (room.rng.random((9, 30)) < 0.05) * room.rng.uniform(-2, 2, (9, 30))
    readings = room.lengths + room.rng.normal(0, 0.005, (9, 30)) + wild
    instance = room.instance(readings - readings[0], anchored=False, signed=True)
    result = solve(instance, Multistart(starts=1), loss="cauchy", offset_per="target", seed=0)
    assert result.rmsd(dict(zip(room.names, room.anchors, strict=True))) < 0.05


def test_each_radio_has_a_delay():
    instance, points = datasets.disk_graph(14, mean_degree=11, seed=1)
    delays = 75 + np.random.default_rng(0).normal(0, 0.1, 14)
    readings = instance.distances + delays[instance.edges].sum(axis=1)
    result = solve(Instance(instance.edges, readings, dim=2), offset_per="vertex", seed=0)
    assert result.rmsd(points) < 1e-3
    assert list(result.offsets.values()) == pytest.approx(delays, abs=1e-3)


def test_the_two_directions_of_a_pair_hold_different_offsets(tmp_path):
    rng = np.random.default_rng(0)
    points, delays = rng.uniform(0, 10, (6, 2)), rng.uniform(0, 2, 6)
    rows = [(u, v, d + delays[u]) for (u, v), d in np.ndenumerate(cdist(points, points)) if u != v]
    result = solve(Instance.from_edges(rows, dim=2), offset_per="source", seed=0)
    assert result.rmsd(points) < 1e-3
    assert list(result.offsets.values()) == pytest.approx(delays, abs=1e-3)
    dgcycle.write(result, tmp_path / "result.json")
    assert np.array_equal(dgcycle.load_result(tmp_path / "result.json").residuals, result.residuals)


@pytest.mark.parametrize("scale", [1.03, 0.3048, 1 / 343])
@pytest.mark.parametrize("offset_per", [None, "target"])
def test_an_unknown_speed(hall, scale, offset_per):
    room = hall(2)
    readings = scale * room.lengths + bool(offset_per) * room.rng.uniform(0, 60, 5)
    result = solve(room.instance(readings), fit_scale=True, offset_per=offset_per, seed=0)
    assert result.scale == pytest.approx(scale, rel=1e-4)
    assert room.error(result) < 1e-3


@pytest.mark.parametrize("scale", [3.28, 1 / 343])
def test_a_network_takes_its_scale_from_a_few_anchors(scale):
    instance, points = datasets.disk_graph(120, mean_degree=14, anchors=4, seed=1)
    scaled = Instance(instance.edges, scale * instance.distances, dim=2, anchors=instance.anchors)
    result = solve(scaled, fit_scale=True, seed=0)
    assert result.scale == pytest.approx(scale, rel=1e-4)
    assert np.median(np.abs(result.x - points)) < 1e-3


def test_the_error_bars_of_points_clocks_and_scale_are_scipys(hall):
    room = hall(5, anchors=7, tags=3)
    readings = (room.lengths + room.rng.normal(0, 0.01, (7, 3))) / 343 + [1, 2, 3]

    def residuals(v):
        return (v[9] * cdist(room.anchors, v[:6].reshape(3, 2)) + v[6:9] - readings).ravel() * 343

    start = np.append(room.tags, [1, 2, 3, 1 / 343])
    fit = least_squares(residuals, start, "3-point", x_scale="jac", xtol=1e-15, gtol=1e-15)
    deviations = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / 11)
    result = solve(room.instance(readings), fit_scale=True, offset_per="target", seed=0)
    errors, rows = dgcycle.uncertainty(result), [result.instance.index(tag) for tag in range(3)]
    assert result.x[rows].ravel() == pytest.approx(fit.x[:6], abs=1e-5)
    ours = np.append(errors.std[rows], [spread for _, spread in errors._parameters])
    assert ours == pytest.approx(deviations, rel=1e-3)


def test_what_the_data_cannot_determine_is_said(hall):
    def notes(room, **options):
        return " ".join(solve(room.instance(), seed=0, **options).notes)

    assert "offset is not determined for 0" in notes(hall(anchors=2, tags=1), offset_per="target")
    assert "scale is not determined" in notes(hall(anchors=2, tags=2), fit_scale=True)
    assert "only their sums" in notes(hall(anchors=7, tags=9), offset_per="vertex")
    assert notes(hall(), offset_per="target") == ""


def test_the_one_sided_loss_beats_the_others_on_blocked_paths(hall):
    room = hall(7, anchors=12, tags=20)
    delays = (room.rng.random((12, 20)) < 0.6) * room.rng.exponential(0.6, (12, 20))
    instance = room.instance(room.lengths + room.rng.normal(0, 0.02, (12, 20)) + delays)
    strategy = Multistart(starts=1)
    results = {
        loss: solve(instance, strategy, loss=loss, seed=0) for loss in ("squared", "cauchy", "nlos")
    }
    assert room.error(results["nlos"]) < 0.6 * room.error(results["cauchy"])
    assert "try --auto" in " ".join(results["squared"].notes)


@pytest.mark.parametrize("count", [4, 6])
def test_one_blocked_path_of_a_tag_with_a_known_height(hall, count):
    room = hall(3, anchors=count, tags=1, dim=3)
    readings = room.lengths + room.rng.normal(0, 0.01, (count, 1)) + 4 * np.eye(count, 1, -2)
    result = solve(room.instance(readings, {0: (None, None, room.tags[0, 2])}), loss="nlos", seed=0)
    assert room.error(result) < 0.05
    assert result.outliers == [("A2", 0)]


@pytest.mark.parametrize(
    ("spoilt", "advice"),
    [
        (lambda d, rng: d + 0.4, "--fit-offset"),
        (lambda d, rng: d * 1.06, "--fit-scale"),
        (lambda d, rng: d + rng.uniform(0, 1, d.shape[1]), "--offset-per target"),
        (lambda d, rng: d + rng.uniform(0, 1, (len(d), 1)), "--offset-per source"),
        (lambda d, rng: d * rng.normal(1, 0.03, d.shape), "--relative-sigma"),
        (lambda d, rng: d, None),
    ],
)
def test_the_residuals_point_to_the_model(hall, spoilt, advice):
    room = hall(11, anchors=10, tags=30)
    readings = np.abs(spoilt(room.lengths, room.rng) + room.rng.normal(0, 0.02, (10, 30)))
    notes = [note for note in solve(room.instance(readings), seed=0).notes if "try" in note]
    assert [f"({advice}): try --auto" in note for note in notes] == [True] * bool(advice)


@pytest.mark.parametrize("seed", range(12))
def test_check_counts_the_places_of_a_tag_with_no_reading_to_spare(seed):
    rng = np.random.default_rng(seed)
    anchors, tag = rng.uniform(0, 30, (3, 2)), rng.uniform(-10, 40, 2)
    readings = cdist(anchors, [tag])[:, 0] + 3
    # For each offset, the circles have one radical centre. Count how often it crosses them.
    lengths = readings - np.sinh(np.linspace(np.arcsinh(readings.min()), -12, 200_000))[:, None]
    powers = (anchors**2).sum(axis=1) - lengths**2
    points = np.linalg.solve(2 * (anchors[1:] - anchors[0]), (powers[:, 1:] - powers[:, :1]).T).T
    places = np.count_nonzero(np.diff(cdist(points, anchors[:1])[:, 0] > lengths[:, 0]))
    instance = Instance(
        [(k, 3) for k in range(3)], readings, dim=2, anchors=dict(enumerate(anchors))
    )
    assert dgcycle.check(instance, fit_offset=True, seed=0).unique is bool(places == 1)


@pytest.mark.parametrize("tag", [(3, 2), (4.5, 4.2), (8, 7), (1, 4)])
def test_of_the_two_scales_that_a_rectangle_allows_the_one_nearer_to_1_is_taken(tag):
    corners = np.array([(0, 0), (10, 0), (10, 8), (0, 8)])
    readings = 1.05 * cdist(corners, [tag])[:, 0]
    instance = Instance(
        [(k, 4) for k in range(4)], readings, dim=2, anchors=dict(enumerate(corners))
    )
    assert solve(instance, fit_scale=True, seed=0).scale == pytest.approx(1.05)


def test_check_counts_no_flip_that_leaves_the_box_when_the_readings_are_noisy():
    ceiling = np.array([(0, 0, 3), (10, 0, 3), (10, 8, 3), (0, 8, 3), (5, 4, 3)])
    readings = cdist(ceiling, [(3, 2, 1)])[:, 0] + np.random.default_rng(0).normal(0, 0.02, 5)
    instance = Instance(
        [(k, 5) for k in range(5)], readings, dim=3, anchors=dict(enumerate(ceiling))
    )
    assert dgcycle.check(instance, seed=0).unique is False
    assert dgcycle.check(instance, box=":,:,0:3", seed=0).unique is None


@pytest.mark.parametrize("noise", [0, 0.002])
def test_reusing_a_factor_ends_at_the_same_minimum(monkeypatch, noise):
    plain, truth = datasets.disk_graph(400, mean_degree=22, noise=noise, anchors=12, seed=1)
    delays = np.random.default_rng(0).uniform(0, 0.1 * plain.scale, plain.n)
    readings = plain.distances + delays[plain.edges].sum(axis=1)
    instance = Instance(plain.edges, readings, dim=2, labels=plain.labels, anchors=plain.anchors)
    start = truth + np.random.default_rng(1).normal(0, 0.02 * plain.scale, truth.shape)
    options = {"start": start, "offset_per": "vertex", "seed": 0}
    fresh = solve(instance, Multistart(starts=1), **options)
    monkeypatch.setattr(_descent, "_REUSED_FROM", 0)
    monkeypatch.setattr(_descent, "_DEAR_STEP", 0)
    reused = solve(instance, Multistart(starts=1), **options)
    assert reused.history[0].iterations != fresh.history[0].iterations
    assert reused.x == pytest.approx(fresh.x, abs=0.001 * plain.scale)
