from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dgcycle import Instance, Result

CORNERS = np.array([[0.0, 0, 0], [6, 6, 6], [2, 2, 2], [7, 0, 1], [1, 8, 0], [0, 3, 9]])
GRID = np.array([4e5, 5e6, 100.1])


def save_points(path, points, rows):
    axes = ",".join("xyz"[: points.shape[1]])
    lines = [f"p{i}," + ",".join(map(repr, points[i].tolist())) for i in rows]
    Path(path).write_text("\n".join([f"label,{axes}", *lines, ""]))


def compared(cli, truth, anchors, reference, rows, options=""):
    """Solve the complete graph on `truth`. Returns the RMSD that is told, and the saved points."""
    pairs = combinations(range(len(truth)), 2)
    lines = [f"p{i},p{j},{np.linalg.norm(truth[i] - truth[j]):.12f}\n" for i, j in pairs]
    Path("d.csv").write_text("".join(["source,target,distance\n", *lines]))
    save_points("a.csv", truth, anchors)
    save_points("r.csv", reference, rows)
    files = "--anchors a.csv --reference r.csv --out x.csv"
    ran = cli(
        f"solve d.csv --dim {truth.shape[1]} --seed 0 --tolerance 1e-7 --json {files} {options}"
    )
    x = np.loadtxt("x.csv", delimiter=",", skiprows=1, usecols=range(1, truth.shape[1] + 1))
    assert np.array_equal(x[anchors], truth[anchors])
    return ran.json["rmsd"], x


def test_one_tag_is_as_far_off_as_it_is(cli):
    truth = np.array([[0.0, 0], [10, 0], [0, 10], [4, 3]])
    rmsd, x = compared(cli, truth, [0, 1, 2], truth + np.array([0.3, 0.4]), [3])
    assert rmsd == pytest.approx(0.5, abs=1e-5)
    assert x == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize("anchors", [[0], [0, 1], [0, 1, 2], [0, 1, 3]])
@pytest.mark.parametrize("mirrored", [False, True])
def test_the_motions_that_anchors_leave_open_are_made(cli, anchors, mirrored):
    reference = CORNERS
    if len(set(anchors) - {2}) < 3:
        reference = Rotation.from_rotvec([0.7, 0.7, 0.7]).apply(reference)
    if mirrored:
        normal = np.cross(CORNERS[1], CORNERS[3])
        reference = reference - 2 * np.outer(reference @ normal, normal) / (normal @ normal)
    rmsd, x = compared(cli, CORNERS + GRID, anchors, reference + GRID, range(6))
    assert rmsd < 1e-5
    assert np.abs(x - GRID - reference).max() < 1e-5


def test_one_anchor_allows_a_turn_but_no_shift(cli):
    rmsd, x = compared(cli, np.array([[1.0, 1], [4, 5]]), [0], np.array([[1.0, 1], [1, 8]]), [1])
    assert rmsd == pytest.approx(2, abs=1e-5)
    assert x[1] == pytest.approx([1, 6], abs=1e-5)


def test_two_anchors_in_the_plane_allow_only_the_mirror_image(cli):
    truth, told = np.array([[0.0, 0], [6, 0], [3, 4]]), []
    for side in (4, -4):
        reference = np.array([[0.0, 0], [6, 0], [4, side]])
        assert compared(cli, truth, [0, 1], reference, [2])[0] == pytest.approx(1, abs=1e-5)
        told.append(compared(cli, truth, [0, 1], reference, [2], "--no-reflection")[0])
    assert sorted(told) == pytest.approx([1, np.hypot(1, 8)], abs=1e-5)


@pytest.mark.parametrize(
    ("anchors", "told"),
    [([0, 1, 2], "2.5 to the data's own coordinates, in the anchors' frame"), ([], "alignment")],
)
def test_the_summary_compares_in_the_same_way_and_the_method_always_aligns(anchors, told):
    truth = np.array([[0.0, 0], [10, 0], [0, 10], [4, 3]])
    instance = Instance.from_points(truth, 20).with_anchors({i: truth[i] for i in anchors})
    x = np.vstack([truth[:3], [7, 7]])
    result = Result(instance=instance, x=x, objective=0.0, tolerance=0.0)
    assert any(line.startswith("RMSD") and line.endswith(told) for line in str(result).split("\n"))
    assert result.rmsd({3: truth[3]}) == pytest.approx(0, abs=1e-12)
