"""The command as a process of its own: imports, pipes, encodings and a terminal."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dgcycle

COMMAND = [sys.executable, "-m", "dgcycle"]


@pytest.mark.parametrize("line", ["--help", "solve --help", "generate disk --help", "--version"])
def test_help_imports_nothing_heavy(line):
    command = [sys.executable, "-X", "importtime", "-m", "dgcycle", *line.split()]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    assert ran.stdout.startswith(("usage: dgcycle", f"dgcycle {dgcycle.__version__}"))
    assert "dgcycle.cli" in ran.stderr
    assert not re.search("numpy|scipy|pyomo", ran.stderr)


@pytest.mark.usefixtures("cli")
@pytest.mark.skipif(sys.platform == "win32", reason="POSIX pipes")
def test_a_closed_pipe_is_no_error_and_the_file_is_still_written():
    reader, writer = os.pipe()
    os.close(reader)
    line = ["solve", "triangle.csv", "--dim", "2", "--out", "x.csv"]
    ran = subprocess.run([*COMMAND, *line], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (141, b"")
    assert len(dgcycle.io.read_points("x.csv")) == 3


@pytest.mark.usefixtures("cli")
def test_an_ascii_terminal_gets_escapes():
    Path("triangle.csv").rename("Åre.csv")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    line = ["solve", "Åre.csv", "--dim", "2"]
    ran = subprocess.run([*COMMAND, *line], capture_output=True, env=environment, check=True)
    assert b"\\xc5re" in ran.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX terminal")
@pytest.mark.parametrize(("jobs", "size"), [(1, (0, 0)), (2, (24, 80))])
def test_a_terminal_shows_progress_and_ctrl_c_saves_the_best(cli, jobs, size):
    import pexpect

    cli("generate disk 40 --noise 0.1 --seed 0 --out noisy.dat")
    line = f"solve noisy.dat --init random --starts 1000000 --jobs {jobs} --out x.csv --json"
    with pexpect.spawn(
        COMMAND[0], [*COMMAND[1:], *line.split()], timeout=60, encoding="utf-8", dimensions=size
    ) as terminal:
        terminal.expect(r"\d/1000000 starts .*least LDE")
        terminal.sendintr()
        screen = terminal.read()
    told = json.loads(screen[screen.index("{") :])
    assert (terminal.exitstatus, told["stop_reason"]) == (0, "interrupted")
    instance, x = dgcycle.read("noisy.dat"), dgcycle.io.read_points("x.csv")
    assert dgcycle.lde(instance, [x[label] for label in instance.labels]) == told["lde"]
