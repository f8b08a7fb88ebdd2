import json
from pathlib import Path
from typing import NamedTuple

import pytest

from dgcycle.cli import main


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.out.count("\n") == 1
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs a command line in an empty folder that holds only `triangle.csv`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DGCYCLE_TRACEBACK", raising=False)
    Path("triangle.csv").write_text("source,target,distance\na,b,3\nb,c,4\na,c,5\n")
    return lambda line, *more: Ran(main([*line.split(), *map(str, more)]), *capfd.readouterr())
