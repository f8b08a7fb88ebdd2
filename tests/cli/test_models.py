import csv
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(autouse=True)
def kite(cli):
    Path("kite.csv").write_text("source,target,distance\na,b,3\na,c,4\nb,c,5\na,d,2\nb,d,2\n")


@pytest.mark.parametrize("count", ["all", "2 --seed 0"])
def test_a_table_of_models_agrees_with_the_json(cli, count):
    told = cli(f"solve kite.csv --dim 2 --models {count} --out m.csv --json").json
    header, *rows = csv.reader(Path("m.csv").read_text().splitlines())
    assert header == ["model", "label", "x", "y"]
    assert [row[:2] for row in rows] == [[model, label] for model in "12" for label in "abcd"]
    x = np.array([row[2:] for row in rows], dtype=float).reshape(2, 4, 2)
    across = [np.hypot(1.5, 4 + side * np.sqrt(1.75)) for side in (-1, 1)]
    assert sorted(np.linalg.norm(x[:, 2] - x[:, 3], axis=1)) == pytest.approx(across, abs=1e-3)
    assert [model["status"] for model in told["models"]] == ["realized"] * 2
    assert list(told["spread"].values()) == pytest.approx(np.linalg.norm(x[0] - x[1], axis=1) / 2)


@pytest.mark.parametrize("name", ["m.pdb", "m.cif.gz"])
def test_structure_files_hold_each_model(cli, name):
    gemmi = pytest.importorskip("gemmi")
    assert "2 distinct" in cli(f"solve kite.csv --dim 2 --models all --out {name}").out
    models = [[site.atom.pos for site in model.all()] for model in gemmi.read_structure(name)]
    assert [atoms[1].dist(atoms[2]) for atoms in models] == pytest.approx([5, 5], abs=2e-3)


def test_a_reference_singles_out_a_model_and_a_plot_is_made(cli):
    pytest.importorskip("matplotlib")
    Path("r.csv").write_text(f"label,x,y\na,0,0\nb,3,0\nc,0,4\nd,1.5,{1.75**0.5}\n")
    told = cli("solve kite.csv --dim 2 --models all --reference r.csv --plot p.png --json").json
    assert sorted(model["rmsd"] < 1e-6 for model in told["models"]) == [False, True]
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--dim 2 --models 0", "at least 1, or all"),
        ("--dim 2 --models 2 --out m.dat", "holds one model"),
        ("--dim 3 --models all", "flexible"),
        ("--dim 2 --models all --fit-offset", "hold as given"),
        ("--dim 2 --models all --formulation cycle", "takes no strategy"),
    ],
)
def test_refusals(cli, options, message):
    ran = cli(f"solve kite.csv {options}")
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err
