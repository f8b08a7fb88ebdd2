"""Logs on the command line: from a raw file to its table, its picture and its saved result."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import dgcycle

REPORTS = Path(__file__).parent / "reports"
WALK = "solve log.csv --dim 2 --anchors anchors.csv --by time --seed 0"


def table(path="x.csv"):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.fixture
def polled(cli):
    """Forty readings in ten rounds, of a tag that moves by (0.5, 0.2) a second from (2, 2)."""
    shutil.copytree(REPORTS / "each-range-has-its-own-time", ".", dirs_exist_ok=True)
    return lambda more: cli(f"{WALK} {more}")


def test_each_reading_has_its_row_and_no_word_of_rounds(polled):
    ran = polled("--smooth --out x.csv")
    assert (ran.code, ran.err) == (0, "")
    assert "share no time" not in ran.out
    rows = table()
    assert list(rows[0]) == ["label", "x", "y", "tag", "time"]
    assert [row["time"] for row in rows] == [""] * 4 + [row["time"] for row in table("log.csv")]
    for row in rows[4:]:
        truth = (2, 2) + (float(row["time"]) - 10) * np.array([0.5, 0.2])
        assert (float(row["x"]), float(row["y"])) == pytest.approx(truth, abs=0.04)


def test_steps_and_error_bars_come_before_the_tag_and_the_time(polled):
    ran = polled("--smooth --every 1500ms --acceleration 0.2 --error-bars --out x.csv --json")
    assert ran.json["accelerations"] == pytest.approx({"tag": 0.2})
    assert list(table()[0]) == [
        *[
            "label",
            "x",
            "y",
            "sx",
            "sy",
            "ambiguous",
            "semi_major",
            "semi_minor",
            "azimuth",
            "tag",
            "time",
        ]
    ]
    assert [row["time"] for row in table()[4:]] == ["10.5", "12.0", "13.5"]


@pytest.mark.parametrize("saved", ["x.csv", "x.json"])
def test_a_result_is_a_start_and_a_reference(polled, saved):
    polled(f"--smooth --out {saved}")
    ran = polled(f"--smooth --start {saved} --reference {saved} --json")
    assert (ran.json["rmsd"] < 2e-3, ran.err) == (True, "")


def test_a_column_of_names_is_no_time(polled):
    Path("log.csv").write_text(Path("log.csv").read_text().replace("10.52,", "late,"))
    ran = polled("--smooth")
    assert ran.code == 2
    assert "log.csv, line 7: --smooth needs times in the column 'time', and 'late'" in ran.err


def test_a_still_column_of_a_wide_log_gets_no_warning(cli):
    spots = np.column_stack([np.linspace(1, 7, 12), 3 + np.sin(np.arange(12) / 2)])
    ranges = np.linalg.norm(spots[:, None] - [(0, 0), (9, 0), (8, 7), (0, 6)], axis=2)
    rows = [f"{time}," + ",".join(map(str, row)) for time, row in enumerate(ranges)]
    Path("log.csv").write_text("\n".join(["time,A,B,C,D", *rows]))
    Path("anchors.csv").write_text("id,x,y\nA,0,0\nB,9,0\nC,8,7\n")
    assert cli(f"{WALK} --still D --out x.csv").err == ""
    assert dgcycle.io.read_points("x.csv")["D"] == pytest.approx([0, 6], abs=1e-4)


def test_the_json_counts_differences(cli):
    shutil.copytree(REPORTS / "differences-between-anchor-pairs", ".", dirs_exist_ok=True)
    found = cli("solve tdoa.csv --dim 3 --anchors anchors.csv --json").json["differences"]
    assert (found["count"], found["outliers"]) == (8, [])
    assert 0 < found["mean_error"] < found["largest_error"] < 0.05
