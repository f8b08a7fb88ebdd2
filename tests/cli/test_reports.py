"""Situations from public reports, and summaries that once misled: see `reports` and `summaries`."""

import ast
import csv
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from dgcycle.diagnostics._uncertainty import _analysis

HERE = Path(__file__).parent


def points(path="x.csv"):
    _, *rows = csv.reader(Path(path).read_text().splitlines())
    return {label: np.array(cells, dtype=float) for label, *cells in rows}


def row(ran, key):
    return next(
        (line[len(key) :].strip() for line in ran.out.splitlines() if line.startswith(f"{key} ")),
        "",
    )


@pytest.fixture
def report(cli):
    """Runs the command of a report, and gives its true points and their tolerance too."""

    def report(name, more=""):
        shutil.copytree(HERE / "reports" / name, ".", dirs_exist_ok=True)
        text = Path("expected.txt").read_text()
        truth = {
            label: ast.literal_eval(at) for label, at in re.findall(r"(?m)^  (.+): (\[.*)", text)
        }
        within = float(found[1]) if (found := re.search(r"within (\S+):", text)) else None
        return (
            cli(f"{text.splitlines()[1].removeprefix('dgcycle')} --out x.csv {more}"),
            truth,
            within,
        )

    return report


@pytest.fixture
def summary(cli):
    shutil.copytree(HERE / "summaries", ".", dirs_exist_ok=True)
    return lambda line: cli(f"solve {line} --seed 0")


@pytest.mark.parametrize(
    ("name", "offered"),
    [
        ("a-b-tape-sheet", "--format matrix"),
        ("all-points-are-anchors", "--fit-offset"),
        ("clock-times-called-realized", "--offset-per target --fit-scale"),
        ("depth-column", ""),
        ("differences-between-anchor-pairs", ""),
        ("nanosecond-epoch-times", ""),
        ("other-unit-no-hint", "--fit-scale"),
        ("spike-among-repeats", "--loss cauchy"),
        ("tag-and-anchor-share-a-number", ""),
        ("unsurveyed-anchor-in-a-log", ""),
        ("wide-table-of-clock-times", ""),
        ("zero-for-no-reply-in-a-long-log", ""),
    ],
)
def test_a_report_is_solved_as_it_is_or_with_the_option_that_is_offered(report, name, offered):
    if name == "other-unit-no-hint":
        pytest.importorskip("pyproj")
    first = report(name)[0]
    assert offered in first.out + first.err
    assert not (offered and "realized" in first.out)
    ran, truth, within = report(name, offered)
    assert ran.code == 0
    assert truth
    for label, at in truth.items():
        assert np.linalg.norm(points()[label] - at) <= within


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("clock-times-called-realized", "clock times"),
        ("contact-counts", "counts or other similarities"),
        ("instrument-and-target-heights", "(HI, HT) are not applied"),
        ("spike-among-repeats", "50.3 in line 47"),
    ],
)
def test_what_is_wrong_with_the_reading_comes_first(report, name, words):
    first, *rest = report(name)[0].out.splitlines()
    assert first.startswith("warning")
    assert words in first
    assert "--loss" not in "".join(rest)


def test_a_slope_distance_is_no_sigma(report):
    assert (
        "distance = SD); left out columns HI, HT" in report("instrument-and-target-heights")[0].out
    )


def test_md_jeeps_rows_are_known_under_any_name(report):
    assert row(report("md-jeep-rows-named-dat")[0], "status").startswith("realized")


def test_a_round_of_polling_is_one_position(report):
    ran, truth, within = report("each-range-has-its-own-time")
    tags = {label: at for label, at in points().items() if "@" in label}
    assert "share no time" in ran.err
    assert len(tags) == 10
    assert all(np.linalg.norm(at - truth[label]) <= within for label, at in tags.items())


def test_polling_without_a_pause_determines_nothing(summary):
    header, *rows = Path("track.csv").read_text().splitlines()
    rows = [f"{at / 100}{line[line.index(',') :]}" for at, line in enumerate(rows)]
    Path("steady.csv").write_text("\n".join([header, *rows]))
    ran = summary("steady.csv --dim 2 --anchors track-anchors.csv --by time")
    assert ran.out.startswith("warning    the readings determine next to nothing")
    assert "share no time" in ran.out
    assert "realized" not in ran.out


def test_the_sky_is_no_likelier_than_the_seafloor(summary):
    ran = summary("ship/ranges.csv --dim 3 --anchors ship/anchors.csv --error-bars")
    assert re.match(r"T could be 800 away, at \(30, -20, -?400\)", row(ran, "ambiguous"))


def test_noise_is_not_called_infeasible_though_the_status_is(summary):
    line = "track.csv --dim 2 --anchors track-anchors.csv --by time"
    assert "infeasible" not in summary(line).out
    assert summary(f"{line} --json").json["status"] == "infeasible"


def test_a_time_is_one_however_it_is_spelt(summary):
    line = "track-time-spelling.csv --dim 2 --anchors track-anchors.csv --by time --json"
    assert summary(line).json["n"] == 6 + 10


def test_an_ensemble_reports_its_offset_and_outliers(summary):
    line = "offset-ranges.csv --dim 3 --anchors anchors.csv --fit-offset --models 3"
    line += " --loss cauchy --starts 3"
    fields, ran = summary(f"{line} --json").json, summary(line)
    assert fields["offset"] == fields["models"][0]["offset"] == pytest.approx(1.5, abs=0.02)
    assert fields["outliers"] == []
    assert row(ran, "offset").startswith("1.")
    assert row(ran, "outliers").startswith("none")


@pytest.mark.parametrize("sigma", ["", "--sigma 0.02"])
def test_a_rough_anchor_follows_the_readings(summary, sigma):
    line = "soft-ranges.csv --dim 3 --anchors soft-anchors.csv --soft-anchors --loss cauchy"
    ran = summary(f"{line} --out x.csv {sigma}")
    assert np.linalg.norm(points()["B"] - points("anchors.csv")["B"]) < 0.05
    noise = re.match(r"noise (\S+)", row(ran, "fit"))[1]
    assert row(ran, "outliers") == f"1 suspected: (A, T1); noise on the good edges {noise}"
    assert 0.005 < float(re.search(r"typically (\S+),", row(ran, "points"))[1]) < 0.05


def test_intervals_with_sigmas_say_what_the_error_bars_rest_on(summary):
    ran = summary("intervals.csv --dim 3 --anchors anchors.csv --error-bars --sigma 5")
    assert re.search("stated sigmas.* 5 on a typical reading", row(ran, "fit"))


def test_a_box_that_the_fit_presses_on_is_named_with_its_unit(summary):
    line = "mm-log.csv --dim 3 --anchors mm-anchors-m.csv --by time --box :,:,0:"
    assert re.search("presses 10 points .* box.* in mm", summary(f"{line}2.4").out)
    assert "presses" not in summary(f"{line}2400").out


def test_units_are_suspected_before_an_offset(summary):
    ran = summary("mm-log.csv --dim 3 --anchors mm-anchors-nounit.csv --by time")
    assert re.match("warning .* 1,000 times .* in mm and the anchors in m", ran.out)
    assert "--offset" not in ran.out


def test_ctrl_c_drops_the_error_bars_and_saves_the_rest(summary, monkeypatch):
    search = _analysis.other_places

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return search(*arguments)

    monkeypatch.setattr(_analysis, "other_places", interrupted)
    ran = summary(
        "track.csv --dim 2 --anchors track-anchors.csv --by time --error-bars --out x.csv"
    )
    assert ran.code == 0
    assert "no error bars: they were interrupted" in ran.err
    assert np.shape([*points().values()]) == (66, 2)


@pytest.mark.parametrize(
    "more", ["--error-bars", "--loss nlos", "--models 2", "--formulation cycle", "--fit-scale"]
)
def test_every_point_may_be_an_anchor(report, more):
    if "formulation" in more:
        pytest.importorskip("cyipopt")
    ran = report("all-points-are-anchors", more)[0]
    assert (ran.code, ran.err) == (0, "")
