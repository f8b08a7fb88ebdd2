"""However a log writes its times, the path is the same, and the times come back whole."""

import csv
import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgcycle
from dgcycle import DataWarning, InputError
from dgcycle._data._clock import Clock

EVE = datetime(2026, 12, 31, 23, 59, 55)


def ticks(per_second, zero=0):
    return lambda t: str(zero + round(t * per_second))


def date(form, zone=""):
    return lambda t: (EVE + timedelta(seconds=t)).strftime(form) + zone


def changing_zones(t):
    moment = EVE + timedelta(seconds=t, hours=t > 5)
    return moment.isoformat() + ("+02:00" if t > 5 else "+01:00")


SPELLINGS = {
    "Unix seconds": ("time", lambda t: f"{1_790_000_000 + Decimal(str(t))}", "times in s"),
    "Unix milliseconds": ("stamp", lambda t: f"{1_790_000_000_000 + t * 1000:.1f}", "times in ms"),
    "Unix microseconds": ("stamp", ticks(10**6, 1_790_000_000 * 10**6), "times in us"),
    "Unix nanoseconds": ("t", ticks(10**9, 1_790_000_000_000_000_007), "times in ns"),
    "since power-on": ("uptime_us", ticks(10**6, 77_000_000), "times in us"),
    "a unit in brackets": ("time (ms)", lambda t: f"{t * 1000 - 4000:.1f}", "times in ms"),
    "ISO": ("time", date("%Y-%m-%dT%H:%M:%S.%f"), "dates"),
    "ISO in UTC": ("time", date("%Y-%m-%dT%H:%M:%S.%f", "Z"), "dates"),
    "with a space": ("time", date("%Y/%m/%d %H:%M:%S.%f", " -0500"), "dates"),
    "as the clocks change": ("time", changing_zones, "dates"),
    "pandas' time since a start": ("time", lambda t: f"0 days 00:00:{t:07.4f}", "times of day"),
    "minutes": ("time", lambda t: f"{(t + 55) // 60:.0f}:{(t + 55) % 60:07.4f}", "times of day"),
    "past a day": ("time", lambda t: f"47:59:{t + 30:07.4f}", "times since a start"),
    "basic ISO": ("time", date("%Y%m%dT%H%M%S.%f"), "dates"),
    "past midnight": ("time", date("%H:%M:%S.%f"), "times of day"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_path_does_not_depend_on_how_times_are_written(walk, spelling, tmp_path):
    name, spell, understood = SPELLINGS[spelling]
    scene = walk(seconds=10)
    times, plain = list(map(spell, scene.times.tolist())), scene.solve()
    instance = scene.instance(times=times, time=name, kept=scene.rng.permutation(len(times)))
    result = scene.solve(instance)
    assert result.position_at("T", times) == pytest.approx(plain.x[6:], abs=5e-3)
    assert result.accelerations == pytest.approx(plain.accelerations, rel=0.2)
    assert f"; {understood}" in str(result)
    dgcycle.write(result, tmp_path / "x.csv")
    assert [row["time"] for row in csv.DictReader((tmp_path / "x.csv").open())][6:] == times
    frame = result.to_pandas().dropna()
    assert result.position_at("T", frame.time) == pytest.approx(frame[["x", "y"]], abs=1e-4)
    steps = scene.solve(instance, every="2s").to_pandas().dropna()
    assert len(steps) in (4, 5)
    assert result.position_at("T", steps.time) == pytest.approx(steps[["x", "y"]], abs=1e-3)


def test_an_unknown_unit_changes_no_position(walk):
    scene = walk(seconds=10)
    result = scene.solve(scene.instance(times=list(map(ticks(10**9), scene.times))))
    assert result.x == pytest.approx(scene.solve().x, abs=1e-3)
    assert "times taken as seconds" in str(result)


def test_a_frame_keeps_nanoseconds_and_dates(walk):
    pandas, scene = pytest.importorskip("pandas"), walk(seconds=5)
    stamps = 1_790_000_000_000_000_007 + (scene.times * 1e9).astype(np.int64)
    for times in stamps, pandas.to_datetime(stamps, utc=True):
        names = [f"A{anchor}" for anchor in scene.anchor]
        log = pandas.DataFrame({"time": times, "tag": "T", "anchor": names, "range": scene.ranges})
        result = scene.solve(dgcycle.read(log, dim=2, by="time").with_anchors(scene.anchors))
        assert result.to_pandas().time.dropna().tolist() == list(times)
    moment = datetime.fromtimestamp(1_790_000_002, UTC)
    assert result.position_at("T", moment) == pytest.approx(scene.truth([2])[0], abs=0.1)


@pytest.mark.parametrize(
    ("first", "cell", "words"),
    [
        ("0.1", "soon", "'soon' is no time"),
        ("0.1", "inf", "'inf' is no time"),
        ("0.1", "2026-03-01T10:00:00", "is no time"),
        ("2026-03-01T10:00:00", "2026-02-30T10:00:00", "is no date"),
        ("2026-03-01T10:00:00", "2026-03-01T10:00:01Z", "has a time zone, unlike the first"),
        ("10:00:00", "10:61:00", "is no time such as 12:00"),
    ],
)
def test_what_is_no_time_is_refused_with_its_line(walk, first, cell, words):
    scene = walk(seconds=1)
    instance = scene.instance(times=[first] * 11 + [cell] * 9)
    with pytest.raises(InputError, match=f"line 13: .* column 'time'.*{words}"):
        scene.solve(instance)
    assert dgcycle.solve(instance, seed=0).instance.n == 8


@given(st.integers(10**9, 2 * 10**9), st.lists(st.integers(0, 10**12), min_size=1, max_size=5))
def test_no_nanosecond_is_lost(epoch, offsets):
    times = [str(epoch * 10**9 + offset) for offset in offsets]
    clock, seconds = Clock.of(times, "time")
    assert (seconds * 1e9).round().tolist() == [offset - min(offsets) for offset in offsets]
    assert clock.values(times).tolist() == list(map(int, times))


def test_even_steps_are_round_times_and_change_no_path(walk):
    scene = walk(seconds=10)
    plain, frame = scene.solve(), scene.solve(every=0.1).to_pandas()
    assert frame.time.dropna().tolist() == [step / 10 for step in range(1, 100)]
    assert list(frame.index[:7]) == [*scene.anchors, "T@0.1"]
    steps = frame.dropna()
    assert plain.position_at("T", steps.time) == pytest.approx(steps[["x", "y"]], abs=1e-4)


def test_outside_its_readings_a_tag_keeps_its_velocity(walk):
    result = walk(seconds=10).solve()
    with pytest.warns(DataWarning, match="outside the readings"):
        x = result.position_at("T", [10, 12, 14, 16, -4, -2, 0])
    assert np.diff(x[:4], 2, axis=0) == pytest.approx(np.zeros((2, 2)), abs=1e-3)
    assert np.diff(x[4:], 2, axis=0) == pytest.approx(np.zeros((1, 2)), abs=1e-9)
    assert x[1] - x[0] == pytest.approx(2 * (x[0] - result.position_at("T", 9.9)) / 0.1, abs=0.02)
    with pytest.raises(InputError, match="'A0' is no moving tag"):
        result.position_at("A0", 1)


@pytest.mark.parametrize("differences", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"every": 0.5, "error_bars": True, "offset_per": "source"}]
)
def test_a_saved_result_keeps_its_paths(walk, tmp_path, differences, options):
    scene = walk(seconds=10)
    times = list(map(date("%Y-%m-%dT%H:%M:%S.%f", "+01:00"), scene.times.tolist()))
    result = scene.solve(scene.instance(times=times, differences=differences), **options)
    dgcycle.write(result, tmp_path / "x.json")
    loaded, moment = dgcycle.load_result(tmp_path / "x.json"), "2026-12-31T23:00:01.5Z"
    assert str(loaded) == str(result)
    assert loaded.to_pandas().equals(result.to_pandas())
    assert loaded.offsets == result.offsets
    assert np.array_equal(loaded.position_at("T", moment), result.position_at("T", moment))
    if not options:
        assert dgcycle.solve(loaded.instance).x == pytest.approx(result.x, abs=1e-3)


@pytest.mark.parametrize(
    "damage",
    [
        lambda saved: saved["tracks"]["seconds"].reverse(),
        lambda saved: saved["tracks"]["tags"].append("U"),
        lambda saved: saved["tracks"]["clock"].update(zero="noon"),
        lambda saved: saved["tracks"]["motion"].update(widths=[]),
        lambda saved: saved["observations"][0]["ends"][3].__setitem__(0, 10**6),
        lambda saved: saved["observations"][0]["values"].pop(),
    ],
)
def test_damaged_tracks_are_refused(walk, tmp_path, damage):
    scene, path = walk(seconds=3), tmp_path / "x.json"
    dgcycle.write(scene.solve(scene.instance(differences=True)), path)
    document = json.loads(path.read_text())
    damage(document["instance"])
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="damaged"):
        dgcycle.load_result(path)
