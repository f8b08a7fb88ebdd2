"""The status under stated sigmas, misreadings, shared errors, suspects and spikes."""

import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist, pdist, squareform

import dgcycle
from dgcycle import Instance, solve, uncertainty
from dgcycle.datasets import disk_graph
from dgcycle.diagnostics._uncertainty import _analysis


def measured(room, noise, stated=None, unit=1.0):
    readings = room.lengths + room.rng.normal(0, noise, room.lengths.shape)
    return room.instance(readings * unit, sigmas=stated and np.full(readings.size, stated))


def first_line(result):
    return str(result).splitlines()[0]


@pytest.mark.parametrize("noise", [1e-5, 0.02])
@pytest.mark.parametrize("loss", ["squared", "cauchy"])
def test_the_status_follows_stated_sigmas(hall, noise, loss):
    good, bad = (solve(measured(hall(), noise, noise / k), loss=loss, seed=0) for k in (1, 5))
    assert good.status == "realized"
    assert bad.status != "realized"
    assert "worse than the stated sigmas" in str(bad)
    assert "never agree exactly" not in str(bad)


def test_a_chosen_tolerance_outranks_the_sigmas(hall):
    assert solve(measured(hall(), 0.02, 0.004), tolerance=0.1, seed=0).status == "realized"
    assert solve(measured(hall(), 0.02, 0.02), tolerance=1e-3, seed=0).status != "realized"


@settings(max_examples=12)
@given(st.integers(0, 1000), st.floats(0.6, 1.0))
def test_the_status_and_the_chi_squared_test_never_disagree(seed, share):
    exact = disk_graph(12, mean_degree=5, seed=seed)[0]
    readings = np.abs(exact.distances + np.random.default_rng(seed).normal(0, 0.01, exact.m))
    sigmas = np.full(exact.m, 0.01 * share)
    result = solve(Instance(exact.edges, readings, dim=2, sigmas=sigmas), seed=0)
    if (chance := uncertainty(result).p_value) is not None:
        assert (result.status == "realized") == (chance >= 0.025)


def test_one_blunder_is_not_lost_among_many_good_readings(hall):
    room = hall(tags=400)
    readings = room.lengths + room.rng.normal(0, 0.01, room.lengths.shape)
    readings[0, 0] += 0.15
    result = solve(room.instance(readings, sigmas=np.full(readings.size, 0.011)), seed=0)
    assert uncertainty(result).p_value > 0.025
    assert result.status != "realized"


def test_the_verdict_is_saved_and_is_of_the_points(hall, tmp_path):
    result = solve(measured(hall(), 0.02, 0.02), seed=0)
    dgcycle.write(result, tmp_path / "x.json")
    assert dgcycle.load_result(tmp_path / "x.json").status == "realized"
    assert replace(result, x=result.x * 1.1).status == "approximate"
    assert dgcycle.ensemble(result.instance, 1, seed=0)[0].status == "realized"


@pytest.mark.parametrize("loss", ["huber", "cauchy", "nlos"])
def test_the_chi_squared_test_is_that_of_least_squares_under_every_loss(hall, loss):
    room = hall(seed=3, tags=30)
    instance = measured(room, 0.05, 0.05)
    readings = instance.distances.reshape(room.lengths.shape)

    def errors(x):
        return (cdist(room.anchors, x.reshape(-1, 2)) - readings).ravel() / 0.05

    expected = np.sqrt(2 * least_squares(errors, room.tags.ravel()).cost / (readings.size - 60))
    found = uncertainty(solve(instance, loss=loss, seed=0))
    assert (found.sigma0, found.redundancy) == (
        pytest.approx(expected, rel=0.01),
        readings.size - 60,
    )


def ship(seed, pings, linked=False):
    """Its heights are only noise, so nothing tells the seafloor from the sky."""
    rng, turn = np.random.default_rng(seed), np.linspace(0, 4 * np.pi, pings)
    track = np.c_[np.cos(turn), np.sin(turn), 0 * turn] * (200 + 100 * np.sin(1.5 * turn))[:, None]
    floor = np.c_[rng.uniform(-150, 150, (4, 2)), rng.normal(-400, 5, 4)]
    rows = [(ping, f"T{at}", d) for (ping, at), d in np.ndenumerate(cdist(track, floor))]
    among = np.ndenumerate(cdist(floor, floor))
    rows += [(f"T{i}", f"T{j}", d) for (i, j), d in among if linked and i < j]
    rows = [(u, v, d + rng.normal(0, 0.05)) for u, v, d in rows]
    track[:, 2] = rng.normal(0, 0.06, pings)
    return Instance.from_edges(rows, dim=3, anchors=dict(enumerate(track)))


@pytest.mark.parametrize(
    ("pings", "linked", "options"),
    [
        (40, False, {}),
        (1000, False, {}),
        (300, True, {}),
        (300, False, {"loss": "cauchy"}),
        (300, False, {"fit_scale": True}),
    ],
)
def test_many_readings_that_share_an_error_settle_nothing(pings, linked, options):
    for seed in range(3):
        errors = uncertainty(solve(ship(seed, pings, linked), seed=0, **options))
        assert set(errors.ambiguous) == {"T0", "T1", "T2", "T3"}


def test_many_readings_with_real_heights_do_settle_it(hall):
    assert uncertainty(solve(measured(hall(anchors=300, dim=3), 0.05), seed=0)).ambiguous == ()


@pytest.mark.parametrize("seed", [1, 7])
def test_no_reading_is_blamed_for_a_misplaced_point(seed):
    result = solve(disk_graph(2000, noise=0.01, anchors=8, seed=seed)[0], seed=0)
    assert "suspect" not in str(result)


def test_a_point_that_is_stuck_is_blamed_and_not_its_readings(hall):
    room = hall(anchors=4, tags=40)
    room.anchors[:] = [(0, 0), (4, 0.5), (7, -0.3), (10, 0)]
    room.tags[0] = 5, 4
    instance = measured(room, 0.002)
    result = solve(instance, seed=0)
    start = result.positions | {0: (5, -4)}
    stuck = solve(
        instance, dgcycle.solvers.Multistart(init="random", starts=1), start=start, seed=0
    )
    assert stuck.positions[0][1] < 0
    assert "suspect" not in str(stuck)
    assert "the points around 0 fit far better elsewhere" in str(stuck)


@pytest.mark.parametrize("seed", range(3))
def test_a_blunder_is_named_with_its_size(seed):
    exact, rng = disk_graph(60, mean_degree=12, seed=seed)[0], np.random.default_rng(seed)
    readings = exact.distances + rng.normal(0, 0.003, exact.m)
    readings[wrong := int(np.bincount(exact.edges.ravel())[exact.edges].min(axis=1).argmax())] += (
        0.3
    )
    text = str(solve(Instance(exact.edges, np.abs(readings), dim=2), seed=0))
    assert "suspect    ({}, {}) is".format(*exact.edges[wrong]) in text
    assert "about 0.3" in text


@pytest.mark.parametrize(
    ("unit", "words"),
    [
        (1000, "in mm and the anchors in m"),
        (0.01, "1/100 of"),
        (3.2808, "in ft"),
        (2, "round trip"),
    ],
)
def test_another_unit_is_named(hall, unit, words):
    result = solve(measured(hall(), 0.01, unit=unit), seed=0)
    assert words in first_line(result)
    assert result.notes == (first_line(result).split(maxsplit=1)[1],)


def test_another_unit_is_found_in_a_network():
    exact = disk_graph(40, mean_degree=12, anchors=4, seed=0)[0]
    instance = Instance(exact.edges, exact.distances / 1000, dim=2, anchors=exact.anchors)
    assert "different units" in solve(instance, seed=0).notes[0]


@pytest.mark.parametrize("epoch", [0, 43_200, 1.6e9])
def test_clock_times_are_never_realized(hall, epoch):
    room = hall()
    instance = room.instance(room.lengths / 343 + epoch + 5 * np.arange(1, 6))
    result = solve(instance, seed=0)
    assert "clock times" in first_line(result)
    assert result.status != "realized"
    assert room.error(solve(instance, offset_per="target", fit_scale=True, seed=0)) < 0.01


def test_digits_that_floats_have_lost_are_missed(hall):
    room = hall()
    instance = room.instance(room.lengths * 100 + 1.6e18)
    result = solve(instance, offset_per="target", fit_scale=True, seed=0)
    assert "digits were lost" in first_line(result)
    assert result.status != "realized"


@pytest.mark.parametrize("turn", [lambda d: np.exp(-3 * d), lambda d: 1 - d / 2])
def test_similarities_are_recognised(turn):
    matrix = squareform(turn(pdist(np.random.default_rng(0).random((15, 2)))))
    assert "similarities" in first_line(solve(Instance.from_matrix(matrix, dim=2), seed=0))


def test_a_tag_with_the_label_of_an_anchor_is_suspected(hall):
    room = hall(tags=3)
    rows = [
        (a, [1, 20, 21][t], d) for (a, t), d in np.ndenumerate(room.lengths) if (a, t) != (1, 0)
    ]
    instance = Instance.from_edges(rows, dim=2, anchors=dict(enumerate(room.anchors)))
    assert "a tag may have the label of an anchor: 1 " in first_line(solve(instance, seed=0))


@pytest.mark.parametrize("seed", range(4))
def test_bad_fits_of_other_kinds_raise_no_such_alarm(hall, seed):
    room = hall(seed)
    wild = np.where(room.rng.random(room.lengths.shape) < 0.3, 2.5, 1.0)
    in_space = squareform(pdist(room.rng.normal(size=(12, 10))))
    for instance in (
        room.instance(room.lengths + 100),
        room.instance(room.lengths * wild),
        Instance.from_matrix(in_space, dim=2),
    ):
        assert not solve(instance, seed=0)._flaw


def test_too_few_readings_are_said_first_and_still_realized():
    result = solve(Instance([[0, 1], [1, 2], [2, 3], [3, 4]], [1, 2, 3, 4], dim=2), seed=0)
    assert first_line(result).endswith("next to nothing: there are 4 for 7 unknowns")
    assert result.status == "realized"


def repeated(room, count, decimals=6):
    lengths = np.ndenumerate(room.lengths)
    rows = [(room.names[a], tag, d) for (a, tag), d in lengths for _ in range(count)]
    return [(u, v, round(d + room.rng.normal(0, 0.02), decimals)) for u, v, d in rows]


@pytest.mark.parametrize("decimals", [1, 6])
@pytest.mark.parametrize("count", [2, 3, 50])
def test_a_spike_among_repeats_is_named_and_noise_is_not(hall, count, decimals):
    def notes(rows, **options):
        found = solve(Instance.from_edges(rows, dim=2), seed=0, **options).notes
        return [note for note in found if "far from the others" in note]

    rows = repeated(hall(), count, decimals)
    assert notes(rows) == []
    rows[7] = (*rows[7][:2], 25.5)
    assert notes(rows)[0].startswith(
        f"the reading 25.5 is far from the others between {rows[7][0]!r}"
    )
    assert notes(rows, loss="cauchy") == []


def test_the_estimated_noise_gives_the_fit_that_the_true_one_does(hall, tmp_path):
    room = hall(tags=30)
    readings = 1000 * (room.lengths + room.rng.normal(0, 0.02, room.lengths.shape))
    room.anchors = 1000 * (room.anchors + room.rng.normal(0, 0.1, room.anchors.shape))
    instance = room.instance(readings)
    stated, found = (solve(instance, soft_anchors=100, sigma=s, seed=0) for s in (20, None))
    assert np.abs(found.x - stated.x).max() < 2
    dgcycle.write(found, tmp_path / "x.json")
    for result in found, dgcycle.load_result(tmp_path / "x.json"):
        assert uncertainty(result).std == pytest.approx(uncertainty(stated).std, rel=0.2)


def test_the_time_limit_drops_the_error_bars(hall, monkeypatch):
    search = _analysis.other_places

    def slow(adjustment, *others):
        time.sleep(adjustment.deadline.remaining + 0.01)
        return search(adjustment, *others)

    instance = measured(room := hall(), 0.02)
    assert "sx" in dgcycle._results._error_bars.point_columns(
        solve(instance, error_bars=True, time_limit=60)
    )
    monkeypatch.setattr(_analysis, "other_places", slow)
    result = solve(instance, error_bars=True, time_limit=0.5, seed=0)
    assert result.notes[-1] == "no error bars: the time limit came first"
    assert room.error(result) < 0.05


@pytest.mark.parametrize("options", [{}, {"fit_offset": True}, {"offset_per": "source"}])
@pytest.mark.parametrize("anchored", [True, False])
def test_clock_times_are_known_under_a_model_that_does_not_fit_them(hall, anchored, options):
    room = hall()
    times = room.lengths / 343 + 43_200 + 9000 * np.arange(5)
    result = solve(room.instance(times, anchored=anchored), seed=0, **options)
    assert "clock times" in first_line(result)
    assert result.status != "realized"


@pytest.mark.parametrize(("noise", "stated"), [(0, None), (1, 1)])
def test_distant_targets_are_no_clock_times(hall, noise, stated):
    room = hall(tags=10)
    room.tags = (room.tags - 5) * 1e4
    assert solve(measured(room, noise, stated), seed=0).status == "realized"


def test_a_long_delay_is_no_other_unit(hall):
    room = hall()
    room.anchors[:] = 5 + 6 * np.c_[np.cos(np.arange(6)), np.sin(np.arange(6))]
    assert "constant of about 154.6" in first_line(
        solve(room.instance(room.lengths + 154.6), seed=0)
    )


@pytest.mark.parametrize(("sigma", "agrees"), [(0.02, True), (0.004, False)])
def test_repeats_must_scatter_as_their_sigmas_say(hall, sigma, agrees):
    result = solve(Instance.from_edges(repeated(hall(), 30), dim=2), sigma=sigma, seed=0)
    assert (result.status == "realized") == agrees
    assert ("repeated readings scatter" in first_line(result)) != agrees


def test_one_step_of_a_coarse_grid_is_no_spike(hall):
    assert "far from" not in str(
        solve(Instance.from_edges(repeated(hall(1), 20, 0), dim=2), seed=0)
    )


def test_a_gross_blunder_among_few_readings_is_named(hall):
    room = hall(anchors=6, tags=1)
    readings = room.lengths + room.rng.normal(0, 0.02, (6, 1))
    readings[2] += 17
    assert "suspect    (A2, 0) is" in str(solve(room.instance(readings), seed=0))


def test_a_stated_sigma_replaces_the_estimate_of_an_earlier_result(hall):
    instance = measured(hall(), 0.01)
    earlier = solve(instance, soft_anchors=0.3, seed=0).instance
    fresh = solve(instance, soft_anchors=0.3, sigma=0.01, seed=0)
    assert solve(earlier, sigma=0.01, seed=0).objective == pytest.approx(fresh.objective)


def test_pairs_that_are_read_both_ways_take_an_offset_for_each_source():
    lengths = squareform(pdist(np.random.default_rng(0).random((8, 2))))
    rows = [(i, j, d + 2 * (i == 0)) for (i, j), d in np.ndenumerate(lengths) if i != j]
    result = solve(Instance.from_edges(rows, dim=2), offset_per="source", seed=0)
    assert result.offsets[0] == pytest.approx(2, abs=1e-3)
