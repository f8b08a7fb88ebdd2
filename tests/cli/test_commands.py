import csv
import math
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dgcycle
from dgcycle._util._wording import INITS

DATA = Path(__file__).parents[2] / "data"


def points(path):
    _, *rows = csv.reader(Path(path).read_text(encoding="utf-8").splitlines())
    return {label: np.array(position, dtype=float) for label, *position in rows}


def test_solve_writes_a_realization_and_a_summary(cli):
    code, out, err = cli("solve triangle.csv --dim 2 --out x.csv")
    assert (code, err, out.split()[:2]) == (0, "", ["status", "realized:"])
    x = points("x.csv")
    lengths = [math.dist(x[u], x[v]) for u, v in ("ab", "bc", "ac")]
    assert lengths == pytest.approx([3, 4, 5], abs=1e-4)


@pytest.mark.parametrize("options", ["", "--formulation cycle", "--init random --jobs 2"])
def test_json_has_the_promised_fields(cli, options):
    if "formulation" in options:
        pytest.importorskip("cyipopt")
    told = cli(f"solve triangle.csv --dim 2 --seed 0 --json {options}").json
    assert [told[key] for key in ("status", "n", "m", "dim")] == ["realized", 3, 3, 2]
    assert told["mde"] <= told["lde"] <= 1e-4
    assert told.keys() >= {"objective", "starts", "seconds"}
    assert not told.keys() & {"outliers", "offset"}


def test_newton_serves_solve_and_bench_without_ipopt(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    options = "triangle.csv --dim 2 --solver newton --init random --seed 0"
    assert cli(f"solve {options} --formulation cycle --json").json["status"] == "realized"
    assert cli(f"bench {options} --out rows.csv").code == 0
    assert [row.status for row in dgcycle.benchmark.load("rows.csv")] == ["realized"] * 3
    for line, cause in [
        (f"solve {options}", "add --formulation"),
        (f"bench {options} --formulation default", "add --formulation"),
        (f"solve {options} --formulation push-pull", "--solver ipopt"),
    ]:
        code, _, err = cli(line)
        assert (code, cause in err) == (2, True)


@pytest.mark.parametrize(
    ("family", "m"), [("regular 10 --degree 4", 20), ("torus 4 --diagonals", 48), ("laman 9", 15)]
)
def test_generate_makes_graphs_with_no_locality(cli, family, m):
    assert cli(f"generate {family} --out graph.csv").code == 0
    assert dgcycle.read("graph.csv", dim=2).m == m


def test_the_same_seed_gives_the_same_file(cli):
    for name in ("a.csv", "b.csv"):
        cli(f"solve triangle.csv --dim 2 --init random --seed 5 --out {name}")
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()


def test_a_robust_loss_drops_impossible_readings_and_names_outliers(cli):
    truth = np.random.default_rng(0).uniform(0, 10, (12, 2))
    rows = [
        f"{u},{v},{math.dist(truth[u], truth[v]) + 20 + 6 * ((u, v) == (2, 5))}\n"
        for v in range(12)
        for u in range(v)
    ]
    Path("log.csv").write_text("source,target,distance\n0,1,-3\n" + "".join(rows))
    refused = cli("solve log.csv --dim 2")
    assert refused.code == 2
    assert re.search(r"line 2\b.*--loss", refused.err)
    ran = cli("solve log.csv --dim 2 --loss cauchy --fit-offset --seed 0 --json")
    assert re.fullmatch(r"dgcycle: warning: .*\b1\b.*\n", ran.err)
    assert ran.json["outliers"] == [[2, 5]]
    assert ran.json["offset"] == pytest.approx(20, abs=1e-2)


def test_reference_aligns_with_and_without_reflection(cli):
    rmsds = []
    for sign in (1, -1):
        Path("known.csv").write_text(f"label,x,y\na,10,0\nb,13,0\nc,13,{4 * sign}\n")
        line = "solve triangle.csv --dim 2 --seed 0 --reference known.csv --json"
        assert cli(f"{line} --out x.csv").json["rmsd"] < 1e-3
        assert points("x.csv")["c"] == pytest.approx([13, 4 * sign], abs=1e-3)
        rmsds.append(cli(f"{line} --no-reflection").json["rmsd"])
    assert min(rmsds) < 1e-3 < 1 < max(rmsds)  # the solution has one of the two hands


def test_anchors_keep_their_frame_even_beside_a_reference(cli):
    cli("generate disk 30 --seed 0 --anchors 4 --anchors-out a.csv --out d.csv --points-out p.csv")
    moved = "".join(f"{label},{x + 50},{y}\n" for label, (x, y) in points("p.csv").items())
    Path("moved.csv").write_text("label,x,y\n" + moved)
    assert cli("solve d.csv --dim 2 --anchors a.csv --reference moved.csv --out x.csv").code == 0
    x = points("x.csv")
    assert all((x[label] == position).all() for label, position in points("a.csv").items())
    assert all(math.dist(x[label], point) < 1e-3 for label, point in points("p.csv").items())


def test_reading_options_reach_the_reader(cli):
    Path("odd.txt").write_bytes("1,500;ж;b\n2,000;b;c\n".encode("cp1251"))
    options = "--dim 1 --format edges --columns distance,source,target --encoding cp1251"
    assert cli(f"solve odd.txt {options} --decimal , --out x.csv").code == 0
    assert math.dist(points("x.csv")["ж"], points("x.csv")["b"]) == pytest.approx(1.5, abs=1e-4)


def test_check_exits_with_1_only_on_a_proof(cli):
    fine = cli("check triangle.csv --dim 2 --json")
    verdict = [fine.json[key] for key in ("feasible", "certificate", "unique", "undetermined")]
    assert (fine.code, verdict) == (0, [True, None, True, []])
    Path("long.csv").write_text("source,target,distance\na,b,3\nb,c,4\na,c,9\n")
    proven = cli("check long.csv --dim 2 --json")
    assert (proven.code, proven.json["feasible"]) == (1, False)
    assert sorted(proven.json["certificate"]["vertices"]) == ["a", "b", "c"]
    assert cli("check long.csv --dim 2").code == 1
    assert cli("solve long.csv --dim 2").code == 0


@pytest.mark.parametrize("family", ["disk 20 --dim 3", "random 20", "chain 20", "partition 1 2 3"])
def test_generated_points_realize_the_generated_instance(cli, family):
    assert cli(f"generate {family} --out g.dat --points-out p.csv").code == 0
    instance, x = dgcycle.read("g.dat"), points("p.csv")
    assert dgcycle.lde(instance, [x[str(label)] for label in instance.labels]) < 1e-12


def test_generate_reports_the_seed_that_repeats_it(cli):
    seed = cli("generate random 9 --mean-degree 8 --out a.csv").out.split()[-1]
    cli(f"generate random 9 --mean-degree 8 --out b.csv --seed {seed}")
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()


def test_the_files_in_data_come_from_the_commands_in_their_readme(cli):
    Path("data").mkdir()
    for line in re.findall(r"(?m)^dgcycle (generate .*)", (DATA / "README.md").read_text("utf-8")):
        assert cli("", *shlex.split(line)).code == 0
    subprocess.run([sys.executable, DATA / "generate.py", "data"], check=True)
    made = sorted(path.name for path in Path("data").iterdir())
    assert made == sorted(path.name for path in DATA.glob("*.*") if path.suffix not in ".md .py")
    made.remove("helix.upl")  # measured on a model, whose side chains vary between machines
    for name in made:
        new, old = (re.findall(r"\d[\d.]*", (at / name).read_text()) for at in (Path("data"), DATA))
        assert np.array(new, float) == pytest.approx(np.array(old, float), rel=1e-5)


def test_the_chain_in_data_needs_no_options(cli):
    assert cli("solve --json", DATA / "chain.dat").json["status"] == "realized"


def test_plots_are_saved(cli):
    pytest.importorskip("matplotlib")
    assert cli("solve triangle.csv --dim 2 --plot x.png").code == 0
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")
    assert cli("bench triangle.csv --dim 2 --formulation default --plot p.svg").code == 0
    assert "<svg" in Path("p.svg").read_text(encoding="utf-8")


def test_bench_runs_the_papers_three_by_default(cli):
    pytest.importorskip("cyipopt")
    code, out, _ = cli("bench triangle.csv --dim 2 --out rows.csv")
    assert code == 0
    assert out.splitlines()[1].split() == ["instance", "m", "n", *["cycle", "eulerian", "edge"] * 3]
    assert [row.status for row in dgcycle.benchmark.load("rows.csv")] == ["realized"] * 3


@pytest.mark.parametrize("init", INITS)
def test_every_start_that_the_help_lists_works(cli, init):
    assert cli(f"solve triangle.csv --dim 2 --json --init {init}").json["status"] == "realized"
