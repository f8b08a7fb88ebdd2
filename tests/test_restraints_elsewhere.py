"""What does not solve must keep restraints, or say that it cannot."""

import json

import numpy as np
import pytest

import dgcycle
from dgcycle import DataWarning, Instance, datasets
from dgcycle.restraints import Volume

CORNERS = np.vstack([np.zeros(3), np.eye(3)])
PLAIN = Instance.from_points(CORNERS, 2, attributes={"element": "CNOS"})
MIRRORED = PLAIN.with_restraints([Volume(range(4), upper=0)])


def test_shuffling_keeps_them():
    assert datasets.shuffled(MIRRORED, seed=0).restraints == MIRRORED.restraints


def test_check_counts_them():
    assert dgcycle.check(MIRRORED, seed=0).feasible
    too_large = PLAIN.with_restraints([Volume(range(4), lower=1)])
    assert dgcycle.check(too_large, seed=0).feasible is None


def test_files(tmp_path):
    with pytest.warns(DataWarning, match="1 Volume"):
        dgcycle.write(MIRRORED, tmp_path / "edges.csv")
    result = dgcycle.solve(MIRRORED, seed=0)
    assert "1 Volume; all hold" in str(result)
    for value, version in ((dgcycle.solve(PLAIN, seed=0), 1), (result, 2)):
        dgcycle.write(value, tmp_path / "r.json")
        assert json.loads((tmp_path / "r.json").read_text())["version"] == version
    for value in (result, dgcycle.ensemble(MIRRORED, "all")):
        dgcycle.write(value, tmp_path / "x.xyz")
        x = np.loadtxt(tmp_path / "x.xyz", skiprows=2, usecols=(1, 2, 3))
        assert np.linalg.det(x[1:] - x[0]) == pytest.approx(-1, abs=1e-3)
