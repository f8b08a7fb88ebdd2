"""The files in released/ were saved by the commits that they are named after."""

import json
from pathlib import Path

import pytest

import dgcycle


def assert_holds(new, old, place=""):
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{place}/{key}"
            assert_holds(new[key], old[key], f"{place}/{key}")
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=1e-9, abs=1e-9), place
    else:
        assert new == old, place


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent / "released").iterdir()), ids=lambda path: path.stem
)
def test_saving_a_released_file_again_keeps_its_version_and_every_key(path, tmp_path):
    dgcycle.write(dgcycle.load_result(path), again := tmp_path / "again.json")
    assert_holds(json.loads(again.read_text()), json.loads(path.read_text()))
