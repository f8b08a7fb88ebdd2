"""What the command line says about its input, and the options that it suggests."""

import io
import re
import shlex
import sys
from pathlib import Path

import pytest

FAULTS = Path(__file__).parents[1] / "io" / "faults"
OPTION = re.compile(r"(--(?!anchors,)[a-z-]+) ('[^']*'|[.,]|[^\s.]+)")


def pipe(monkeypatch, text):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))


@pytest.mark.parametrize("command", ["solve", "check"])
def test_the_summary_says_how_the_files_were_read(cli, command):
    Path("ranges.csv").write_text("time,tx,rx,range\n10:00,a,b,3\n10:01,b,c,4\n10:02,a,c,5\n")
    Path("known.csv").write_text("name,y,x,x_err\na,0,0,1\n")
    out = " ".join(cli(f"{command} ranges.csv --dim 2 --anchors known.csv").out.split())
    assert "read as edge list (source = tx, target = rx, distance = range)" in out
    assert (
        "left out column time; anchors: points (label = name, x, y); left out column x_err" in out
    )


@pytest.mark.parametrize("command", ["solve", "check"])
def test_the_json_says_how_the_file_was_read(cli, command):
    Path("ranges.csv").write_text("Survey\nid,tx,rx,range_m\n1,a,b,3\n2,b,c,4\n")
    assert cli(f"{command} ranges.csv --dim 2 --json").json["read_as"] == {
        "layout": "edge list",
        "columns": {"source": "tx", "target": "rx", "distance": "range_m"},
        "columns_left_out": ["id"],
        "rows_left_out": [{"reason": "title", "count": 1, "rows": [1]}],
        "unit": "m",
        "notes": [],
        "anchors": None,
    }


def test_standard_input(cli, monkeypatch):
    pipe(monkeypatch, Path("triangle.csv").read_text())
    assert cli("solve - --dim 2 --json").json["m"] == 3
    pipe(monkeypatch, "a,7,8\n")
    assert cli("solve triangle.csv --dim 2 --anchors - --out x.csv").code == 0
    assert "a,7.0,8.0" in Path("x.csv").read_text()
    pipe(monkeypatch, "a,b,3\nb,c,x\n")
    assert "standard input, line 2" in cli("check - --dim 2").err
    assert "only one file" in cli("solve - --dim 2 --anchors -").err


@pytest.mark.parametrize(
    "name",
    [
        "read-or-ask/average-and-maximum.csv",
        "read-or-ask/date-and-time.txt",
        "read-or-ask/header-0-1-2.csv",
        "read-or-ask/km-above-miles-below.csv",
        "read-or-ask/sizes-first.txt",
        "other/bounds-matrix.txt",
        "other/thousands.tsv",
        "other/wide-table.csv",
    ],
)
def test_every_suggested_option_works(cli, name):
    asked = cli("solve --dim 2 --starts 1", FAULTS / name)
    assert asked.code == 2
    options = OPTION.findall(asked.err)
    assert options
    for flag, value in options:
        assert cli("solve --dim 2 --starts 1", FAULTS / name, flag, *shlex.split(value)).code == 0


@pytest.mark.parametrize("kind", ["anchors", "reference"])
@pytest.mark.parametrize(
    "content",
    [b"name,X (m),Y (m),X (ft),Y (ft)\na,0,0,0,0\n", b"a\t1,234\t2\n", b"a,0,0\n\x8d,1,1\n"],
)
def test_a_file_of_points_has_options_of_its_own(cli, kind, content):
    Path("triangle.csv").write_text("a,b,3.5\nb,c,4\na,c,5\n")
    Path("points.csv").write_bytes(content)
    line = f"solve triangle.csv --dim 2 --{kind} points.csv"
    options = OPTION.findall(cli(line).err)
    assert options
    for flag, value in options:
        assert flag.startswith(f"--{kind}-")
        assert cli(line, flag, *shlex.split(value)).code == 0


def test_an_option_for_a_file_that_is_not_given(cli):
    assert "--anchors, which is not given" in cli("solve triangle.csv --anchors-sheet 2").err
