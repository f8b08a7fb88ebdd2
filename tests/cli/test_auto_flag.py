import json
import re
from pathlib import Path

import numpy as np
import pytest

COMMON = "log.csv --dim 2 --anchors anchors.csv --by time --seed 0"


@pytest.fixture
def log(cli, hall):
    """Writes the log of one tag at 20 times, with the given change to its ranges."""
    room = hall(5, anchors=8, tags=20)
    rows = (f"{name},{x},{y}\n" for name, (x, y) in zip(room.names, room.anchors, strict=True))
    Path("anchors.csv").write_text("id,x,y\n" + "".join(rows))

    def write(spoilt):
        readings = spoilt(room.lengths) + room.rng.normal(0, 0.02, (8, 20))
        rows = (f"{time},A{a},T,{value:.4f}\n" for (time, a), value in np.ndenumerate(readings.T))
        Path("log.csv").write_text("time,anchor,tag,range\n" + "".join(rows))

    return write


@pytest.mark.parametrize(
    ("spoilt", "flags"),
    [(lambda d: d + 0.4, "--fit-offset"), (lambda d: d - d.mean(axis=0), "--offset-per target")],
)
def test_the_summary_and_the_json_give_flags_that_repeat_the_run(cli, log, spoilt, flags):
    log(spoilt)
    ran = cli(f"solve {COMMON} --auto --out auto.csv")
    assert re.search(f"\nrepeat with +{flags}\n", ran.out)
    assert all(f"\n{row} " in ran.out for row in ("chosen", "because", "runner-up", "bars omit"))
    cli(f"solve {COMMON} {flags} --out stated.csv")
    assert Path("auto.csv").read_text() == Path("stated.csv").read_text()
    choice = cli(f"solve {COMMON} --auto --json --out x.json").json["choice"]
    assert choice["flags"] == flags
    assert choice["runner_up"]["lead"] > 0
    assert json.loads(Path("x.json").read_text())["choice"].items() >= choice.items()
    assert cli(f"check {COMMON} --auto --json").json["choice"]["flags"] == flags


def test_a_stated_loss_stays(cli, log):
    log(lambda d: d + 0.4 + 3 * np.eye(8, 20, 15))
    assert cli(f"solve {COMMON} --auto --json").json["loss"] != "squared"
    assert cli(f"solve {COMMON} --auto --loss squared --json").json["loss"] == "squared"


def test_exact_data_has_no_choice(cli):
    assert "choice" not in cli("solve triangle.csv --dim 2 --auto --json").json


def test_a_shared_error_brings_error_bars(cli, log):
    log(lambda d: d)
    assert "known to 0.05" in cli(f"solve {COMMON} --offset-sigma 0.05 --out x.csv").out
    assert ",sx,sy" in Path("x.csv").read_text()
