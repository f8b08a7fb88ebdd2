import os
import sys
from pathlib import Path

import pytest

from dgcycle.cli import _solve

SOLVE = "solve triangle.csv --dim 2"
BENCH = "bench triangle.csv --dim 2"


@pytest.fixture
def no_solving(monkeypatch):
    def fail(*arguments, **options):
        pytest.fail("solving began")

    monkeypatch.setattr(_solve, "solve", fail)
    monkeypatch.setattr("dgcycle.benchmark._run.solve", fail)


def files():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.usefixtures("no_solving")
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required: command"),
        ("solve nowhere.csv --dim 2", "nowhere.csv"),
        ("check . --dim 2", "folder"),
        ("solve triangle.csv", "--dim"),
        ("solve triangle.csv --dim 0", "--dim"),
        (f"{SOLVE} --formulation circle", "'circle'"),
        (f"{SOLVE} --init best", "'best'"),
        (f"{SOLVE} --loss l2", "'l2'"),
        (f"{SOLVE} --starts 1.5", "--starts"),
        (f"{SOLVE} --seed -1", "--seed"),
        (f"{SOLVE} --jobs 0", "--jobs"),
        (f"{SOLVE} --tolerance nan", "--tolerance"),
        (f"{SOLVE} --time-limit 0", "--time-limit"),
        (f"{SOLVE} --tol 1", "--tol"),
        (f"{SOLVE} --cutoff 3", "--cutoff"),
        (f"{SOLVE} --no-reflection", "--reference"),
        (f"{SOLVE} --anchors nowhere.csv", "nowhere.csv"),
        (f"{SOLVE} --reference nowhere.csv", "nowhere.csv"),
        (f"{SOLVE} --out=", "empty"),
        (f"{SOLVE} --out nowhere/x.csv", "does not exist"),
        (f"{SOLVE} --out x.docx", "extension"),
        (f"{SOLVE} --out ./triangle.csv", "overwrite an input"),
        (f"{SOLVE} --plot nowhere/x.png", "does not exist"),
        (f"{SOLVE} --plot x.csv", ".png"),
        ("solve triangle.csv --dim 4 --out x.xyz", "dimension is 4"),
        (f"{BENCH} --out triangle.csv", "overwrite an input"),
        (f"{BENCH} --out rows.json", ".csv"),
        (f"{BENCH} --out nowhere/rows.csv", "does not exist"),
        ("bench triangle.csv nowhere.csv --dim 2", "nowhere.csv"),
        ("generate disk 9", "--out"),
        ("generate disk 9 --out a.csv --points-out a.csv", "the output of --out"),
        ("generate disk 9 --out a.csv --anchors 3", "--anchors-out"),
        ("generate disk 9 --dim 4 --out a.csv --points-out p.xyz", "dimension is 4"),
        ("generate disk 99999999999 --out a.csv", "limit"),
        ("generate partition 1 2 4 --out a.csv --points-out p.csv", "do not split"),
    ],
)
def test_unusable_input_gets_one_line_and_changes_nothing(cli, line, cause):
    before = files()
    code, out, err = cli(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("dgcycle: error: ")
    assert cause in err
    assert "fault in dgcycle" not in err
    assert files() == before


@pytest.mark.parametrize("row", ["b,c", "b,c,-1", "b,c,nan", "b,c,inf", "b,b,1"])
def test_a_bad_row_is_named_by_its_line(cli, row):
    Path("bad.csv").write_text(f"source,target,distance\na,b,3\n{row}\na,c,5\n")
    code, _, err = cli("solve bad.csv --dim 2 --json")
    assert code == 2
    assert "line 3" in err


@pytest.mark.usefixtures("no_solving")
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_the_input_is_safe_under_another_name(cli, link):
    link("triangle.csv", "alias.csv")
    assert "overwrite an input" in cli(f"{SOLVE} --out alias.csv").err


@pytest.mark.usefixtures("no_solving")
def test_a_missing_extra_is_found_before_solving(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, _, err = cli(f"{SOLVE} --plot x.png")
    assert code == 2
    assert '".[plot]"' in err


@pytest.mark.parametrize(
    ("error", "code", "words"),
    [
        (MemoryError(), 2, "too little memory"),
        (PermissionError(13, "Permission denied", "a.csv"), 2, "a.csv: Permission denied"),
        (ZeroDivisionError("oops"), 2, "DGCYCLE_TRACEBACK"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_no_failure_shows_a_traceback(cli, monkeypatch, error, code, words):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(_solve, "solve", fail)
    ran = cli(SOLVE)
    assert (ran.code, ran.err.count("\n")) == (code, 1)
    assert words in ran.err
