"""What a user shows to others: printed points, residuals, saved ensembles and the help."""

import csv
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import dgcycle
from dgcycle.cli._parser import EXAMPLES, build_parser
from dgcycle.io import load_ensemble

DATA = Path(__file__).parents[2] / "data"


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_small_result_prints_points_that_keep_the_distances(cli):
    rows = cli("solve triangle.csv --dim 2").out.split("\n\n")[1].splitlines()[1:]
    a, b, c = (np.array(row.split()[1:], dtype=float) for row in rows)
    assert np.linalg.norm([a - b, b - c, a - c], axis=1) == pytest.approx([3, 4, 5], abs=1e-4)
    assert "\n\n" not in cli("solve triangle.csv --dim 2 --out x.csv").out


def test_a_large_result_says_how_to_save_it(cli):
    assert re.search(
        r"100 points: add --out \S+ to save them\n$", cli("solve", DATA / "chain.dat").out
    )


def test_large_numbers_are_written_out(cli):
    Path("far.csv").write_text("from,to,range (km)\na,b,30000\nb,c,40000\na,c,103000\n")
    for command in ("solve", "check"):
        assert "11,000 km" in (out := cli(f"{command} far.csv --dim 2").out) or "103,000 km" in out
        assert "e+" not in out


def test_residuals_name_the_blunder_by_its_line(cli):
    words = DATA / "survey.csv", "--anchors", DATA / "survey-control.csv"
    assert cli("solve --dim 2 --loss cauchy --residuals r.csv", *words).code == 0
    (row,) = (row for row in table("r.csv") if row["left_out"] == "1")
    line = (DATA / "survey.csv").read_text().splitlines()[int(row["line"]) - 1]
    assert line.startswith("CP1,oak,")
    assert float(row["residual"]) == pytest.approx(-0.045, abs=0.006)


def test_labels_stay_text_among_the_residuals(cli):
    Path("odd.csv").write_text(
        'source,target,distance\n=1+1,"a,b",3\n"a,b",@c,4\n=1+1,@c,5\n-d,-d,1\n'
    )
    assert cli("solve odd.csv --dim 2 --loss huber --residuals r.csv").code == 0
    assert [row["source"] for row in table("r.csv")] == ["'=1+1", "a,b", "'=1+1", "'-d"]


def test_the_residuals_of_a_molecule_are_its_violations(cli):
    pytest.importorskip("biotite")
    Path("a.fasta").write_text(">A\nAFA\n")
    Path("a.upl").write_text("1 ALA N 3 ALA C 2.9\n1 ALA N 1 ALA C 2.0\n2 PHE HX 3 ALA H 5.0\n")
    assert cli("solve a.upl a.fasta --models 2 --seed 0 --out m.json --residuals r.csv").code == 0
    rows, models = table("r.csv"), load_ensemble("m.json")
    assert [(row["line"], row["left_out"]) for row in rows] == [
        ("1", "0"),
        ("2", "0"),
        ("3", "1"),
    ] * 2
    for row in (row for row in rows if row["left_out"] == "0"):
        at = models[int(row["model"]) - 1].positions
        length = np.linalg.norm(at[row["source"]] - at[row["target"]])
        assert float(row["fitted"]) == pytest.approx(length)
        assert float(row["residual"]) == pytest.approx(
            max(length - float(row["upper"]), 0), abs=1e-9
        )


def test_an_ensemble_is_saved_whole(cli):
    Path("hinge.csv").write_text("a,b,3\nb,c,4\na,c,5\nc,d,2\n")
    ran = cli("solve hinge.csv --dim 2 --models 4 --seed 0 --out m.json")
    cli("solve hinge.csv --dim 2 --models 4 --seed 0 --out m.csv")
    models = load_ensemble("m.json")
    assert str(models) + "\n" == ran.out
    assert models.x.ravel().tolist() == [float(row[k]) for row in table("m.csv") for k in "xy"]
    with pytest.raises(dgcycle.InputError, match="load_ensemble"):
        dgcycle.load_result("m.json")
    assert cli("solve hinge.csv --dim 2 --start m.json").code == 0
    assert cli("report m.json --out again.csv").code == 0
    assert table("again.csv") == table("m.csv")


@pytest.mark.parametrize(("key", "value"), [("notes", None), ("offset", "x"), ("x", [[1, 2]])])
def test_a_damaged_model_is_refused_with_its_file(cli, key, value):
    Path("hinge.csv").write_text("a,b,3\nb,c,4\n")
    cli("solve hinge.csv --dim 2 --models 2 --seed 0 --out m.json")
    document = json.loads(Path("m.json").read_text())
    document["ensemble"]["others"][0][key] = value
    Path("m.json").write_text(json.dumps(document))
    assert "m.json: the result is damaged" in cli("report m.json --residuals r.csv").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve triangle.csv --dim 2 --residuals r.txt", "use .csv, .tsv"),
        ("solve triangle.csv --dim 2 --residuals triangle.csv", "would overwrite an input"),
        ("solve triangle.csv --dim 2 --residuals x.csv --out x.csv", "would overwrite the output"),
        ("solve triangle.csv --dim 2 --report r.pdf", "must end in one of .html"),
        ("solve triangle.csv --dim 2 --out r.html", "written by --report"),
        ("report absent.json", "no such file"),
        ("report triangle.csv", "not a result that dgcycle saved"),
        ("report r.json --out x.txt", "does not name a format"),
    ],
)
def test_refusals_write_nothing(cli, line, message):
    pytest.importorskip("matplotlib")
    ran = cli(line)
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err
    assert [path.name for path in Path().iterdir()] == ["triangle.csv"]


def test_a_column_is_found_without_its_unit(cli):
    Path("log.csv").write_text("time (s),p,q,tof (m),tof_raw\n0,a,b,3,9\n0,b,c,4,9\n0,a,c,5,9\n")
    ran = cli("solve log.csv --dim 2 --by time --columns source=p,target=q,distance=tof --json")
    assert ran.json["read_as"]["columns"]["distance"] == "tof (m)"


def test_a_time_keeps_the_unit_that_its_option_leaves_out(cli):
    Path("log.csv").write_text((DATA / "walk.csv").read_text().replace("time (s)", "time (ms)"))
    ran = cli("solve log.csv --dim 2 --by time --smooth --anchors", DATA / "walk-anchors.csv")
    assert "cart over 0.01995 s" in ran.out


@pytest.mark.parametrize("command", EXAMPLES)
def test_the_help_opens_with_three_examples_that_run(cli, command):
    for extra in ("matplotlib", "biotite", "cyipopt"):
        pytest.importorskip(extra)
    shutil.copytree(DATA, "data")
    cli("solve triangle.csv --dim 2 --out result.json")
    examples = re.findall(
        r"(?m)^  dgcycle (.*)", "\n".join(cli(f"{command} --help").out.split("\n")[:8])
    )
    assert len(examples) == 3
    for example in examples:
        assert cli("", *shlex.split(example)).code == ("partition.dat" in example)


def test_each_option_is_a_sentence():
    def sentences(parser):
        for action in parser._actions:
            if isinstance(action.choices, dict):
                yield from (text for own in action.choices.values() for text in sentences(own))
            elif action.help != "==SUPPRESS==":
                yield action.help

    found = list(sentences(build_parser()))
    assert len(found) > 150
    assert [text for text in found if not re.fullmatch(r"[A-Z][a-z]* .*\.", text)] == []
