import errno
import os
import re
import tempfile
from pathlib import Path

import pytest

import dgcycle

SOLVE = "solve triangle.csv --dim 2 --seed 7"
# Python hides these from users, and an old matplotlib causes some while it draws.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture
def fill(cli, monkeypatch):
    """Makes the disk full for files whose path matches a pattern."""
    for folder in ("full", "spare"):
        Path(folder).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", os.path.abspath("spare"))
    replace = Path.replace

    def fill(pattern):
        def refusing(self, target):
            if re.search(pattern, Path(target).relative_to(Path.cwd()).as_posix()):
                raise OSError(errno.ENOSPC, "No space left on device")
            return replace(self, target)

        monkeypatch.setattr(Path, "replace", refusing)

    return fill


def rescued(ran):
    assert (ran.code, ran.err.count("\n")) == (2, 1)
    return Path(re.search(r"saved as (.*)", ran.err)[1])


def test_coordinates_too_large_for_pdb_are_saved_as_csv(cli):
    pytest.importorskip("gemmi")
    Path("far.csv").write_text("label,x,y\na,50000,0\nb,50003,0\nc,50003,4\n")
    ran = cli(f"{SOLVE} --reference far.csv --out x.pdb")
    assert "seed 7" in ran.out
    assert "x.pdb: PDB holds coordinates" in ran.err
    assert dgcycle.io.read_points(rescued(ran))["c"] == pytest.approx([50003, 4], abs=1e-3)
    assert sorted(os.listdir()) == [rescued(ran).name, "far.csv", "triangle.csv"]


@pytest.mark.parametrize(("pattern", "folder"), [("^full", "."), ("^(?!spare)", "spare")])
def test_a_full_disk_sends_the_result_elsewhere(cli, fill, pattern, folder):
    Path("full/x.json").write_text("earlier")
    fill(pattern)
    ran = cli(f"{SOLVE} --json --out full/x.json")
    assert "full/x.json: cannot be written: No space" in ran.err
    assert rescued(ran).parent.samefile(folder)
    assert dgcycle.load_result(rescued(ran)).objective == ran.json["objective"]
    assert [path.read_text() for path in Path("full").iterdir()] == ["earlier"]


def test_with_no_room_anywhere_the_seed_is_still_told(cli, fill):
    fill("")
    ran = cli(f"{SOLVE} --out x.csv")
    assert (ran.code, "realized" in ran.out, "--seed 7" in ran.err) == (2, True, True)
    assert not list(Path().rglob("dgcycle-result*"))


def test_a_failed_plot_costs_neither_the_summary_nor_the_points(cli, fill):
    pytest.importorskip("matplotlib")
    fill(r"\.png")
    ran = cli(f"{SOLVE} --plot x.png --out x.csv")
    assert (ran.code, "seed 7" in ran.out, "saved as" in ran.err) == (2, True, False)
    assert rescued(cli(f"{SOLVE} --plot x.png")).read_text() == Path("x.csv").read_text()
    ran = cli("bench triangle.csv --dim 2 --formulation default --plot x.png")
    assert (ran.code, "triangle" in ran.out, "x.png" in ran.err) == (2, True, True)


def test_a_failed_result_does_not_cost_the_plot(cli, fill):
    pytest.importorskip("matplotlib")
    fill("^full")
    assert rescued(cli(f"{SOLVE} --out full/x.csv --plot x.png")).exists()
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")
