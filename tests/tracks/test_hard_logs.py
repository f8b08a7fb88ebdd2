"""Logs that tempt a smoother into a wrong path. It must resist, or say so."""

from io import StringIO

import numpy as np
import pytest

import dgcycle
from dgcycle import DataWarning, InputError

SQUARE = [(0, 0, 0), (20, 0, 0), (20, 12, 0), (0, 12, 0)]


def at_rest(t):
    return np.tile([7.0, 5, 1], (len(t), 1))


def darting(t):
    legs = [0, 140, 144, 148, 300]
    return np.column_stack([np.interp(t, legs, at) for at in ([3, 3, 9, 9, 9], [3, 3, 3, 9, 9])])


@pytest.mark.parametrize("seed", range(3))
def test_auto_does_not_take_a_tag_at_rest_for_a_far_one_at_some_scale(walk, seed):
    scene = walk(path=at_rest, anchors=SQUARE, seed=seed)
    result = scene.solve(auto=True)
    assert (result.offset, result.scale) == (None, None)
    assert scene.error(result) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_long_rest_does_not_smooth_a_dart_away(walk, seed):
    scene = walk(path=darting, anchors=SQUARE, rate=10, seconds=300, lasting=0.1, seed=seed)
    assert np.abs(scene.errors(scene.solve())).max() < 0.8


@pytest.mark.parametrize("every", [None, 0.25])
def test_a_dart_that_is_written_off_is_named(walk, every):
    scene = walk(path=darting, anchors=SQUARE, rate=10, seconds=300)
    result = scene.solve(loss="cauchy", acceleration=0.003, every=every)
    (note,) = (note for note in result.notes if note.startswith("most readings miss the path"))
    first, last = map(float, note.partition("T from ")[2].partition(",")[0].split(" to "))
    assert 120 < first < 142 < 146 < last < 170


def test_scattered_wild_readings_are_no_lost_path(walk):
    scene = walk(seconds=300)
    wild = (scene.rng.random(len(scene.times)) < 0.3) * scene.rng.uniform(1, 9, len(scene.times))
    assert not scene.solve(scene.instance(scene.ranges + wild), loss="cauchy").notes


@pytest.mark.parametrize("seed", range(3))
def test_links_that_are_blocked_for_a_spell_do_not_bend_the_path(walk, seed):
    scene = walk(anchors=SQUARE, rate=40, seconds=60, seed=seed)
    blocked = (scene.times // 10 % 4 == scene.anchor) & (scene.times % 10 < 6)
    assert scene.error(scene.solve(scene.instance(scene.ranges + 1.5 * blocked), auto=True)) < 0.06


def test_a_stiff_path_does_not_pull_on_an_offset_and_a_scale(walk):
    scenes = [walk(anchors=SQUARE, lasting=0.1, seconds=120, seed=seed) for seed in range(6)]
    results = [scene.solve(fit_offset=True, fit_scale=True) for scene in scenes]
    assert np.mean([result.scale for result in results]) == pytest.approx(1, abs=0.008)


def test_a_side_that_the_biases_of_links_favour_is_ambiguous(walk):
    anchors = [(0, 0, 3), (20, 0, 2.4), (20, 12, 3), (0, 12, 2.4)]
    scene = walk(3, anchors=anchors, noise=0.03)
    biases = np.array([-0.05, 0.05, -0.05, 0.05])[scene.anchor]
    errors = dgcycle.uncertainty(scene.solve(scene.instance(scene.ranges + biases)))
    late = scene.times[scene.times > 12]  # earlier, the fit from below rises to the same place
    others = np.array([errors.alternatives[f"T@{time}"] for time in late])
    assert np.abs(others - scene.truth(late)).mean() < 0.15


def test_a_clock_that_restarts_is_named(walk):
    scene = walk()
    result = scene.solve(scene.instance(times=(scene.times % 25).round(4)))
    assert any("goes back from 24." in note for note in result.notes)


@pytest.mark.parametrize("order", ["halves", "by anchor", "backwards", "late arrivals"])
def test_rows_in_another_order_are_no_restart(walk, order):
    scene = walk()
    late = scene.times + (scene.rng.random(len(scene.times)) < 0.01)
    keys = {"halves": scene.times < 20, "by anchor": scene.anchor, "backwards": -scene.times}
    rows = np.argsort(keys.get(order, late), kind="stable")
    assert not scene.solve(scene.instance(kept=rows)).notes


def test_a_column_with_one_time_is_refused(walk):
    scene = walk(seconds=2)
    with pytest.raises(InputError, match="'time' holds only 7"):
        scene.solve(scene.instance(times=[7] * len(scene.times)))


@pytest.mark.parametrize("differences", [False, True])
def test_an_anchor_without_a_position_is_not_taken_to_move_in_silence(walk, differences):
    scene = walk(seconds=10)
    known = {name: at for name, at in scene.anchors.items() if name != "A4"}
    instance = scene.instance(known=known, differences=differences)
    assert "--still A4" in str(scene.solve(instance))
    assert "--still" not in str(scene.solve(instance, still="A4"))


def test_the_summary_names_a_gap(walk):
    scene = walk()
    assert "longest gap is 6.0" in str(scene.solve(scene.instance(kept=abs(scene.times - 20) > 3)))
    assert "gap" not in str(scene.solve())


def test_a_tag_that_travels_far_keeps_one_offset(walk):
    scene = walk(path=lambda t: np.column_stack([5 + 3 * t, 5 + 10 * np.sin(t / 20)]), seconds=150)
    times = scene.times[np.arange(len(scene.times)) // 6 * 6]
    ranges = np.linalg.norm(scene.truth(times) - scene.places[scene.anchor], axis=1)
    ranges += 0.5 + scene.rng.normal(0, 0.02, len(times))
    result = scene.solve(scene.instance(ranges, times=times), offset_per="target")
    assert result.offsets == pytest.approx({"T": 0.5}, abs=0.05)


def test_errors_of_soft_anchors_are_not_taken_for_noise(walk):
    scene = walk(noise=0.05)
    known = {name: at + scene.rng.normal(0, 0.2, 2) for name, at in scene.anchors.items()}
    unstated, stated = (
        dgcycle.uncertainty(scene.solve(scene.instance(known=known), soft_anchors=0.2, sigma=sigma))
        for sigma in (None, 0.05)
    )
    assert np.median(unstated.std) == pytest.approx(np.median(stated.std), rel=0.15)


def test_intervals_take_a_stated_acceleration(walk):
    scene = walk()
    rows = [
        f"{row},{top}"
        for row, top in zip(scene.rows(scene.ranges - 0.15), scene.ranges + 0.15, strict=True)
    ]
    log = dgcycle.read(
        StringIO("\n".join(["time,tag,anchor,lower,upper", *rows])), dim=2, by="time"
    )
    result = scene.solve(log.with_anchors(scene.anchors), acceleration=0.3)
    assert result.accelerations["T"] == pytest.approx(0.3)
    assert scene.error(result) < 0.15


def test_a_tag_between_two_steps_is_not_lost_in_silence(walk):
    scene = walk(seconds=10)
    with pytest.warns(DataWarning, match="tables lack U"):
        scene.solve(scene.instance(more=scene.rows(tag="U", kept=slice(4, 16))), every=1)
