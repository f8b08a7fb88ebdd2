"""Files that were once misread: see the folder `faults`."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import dgcycle
from dgcycle import DataWarning, InputError
from dgcycle.io import read_points

pytestmark = pytest.mark.filterwarnings("error")

FAULTS = Path(__file__).with_name("faults")
CLEAN = dgcycle.read(FAULTS / "clean.csv", dim=2)


def files(folder):
    return pytest.mark.parametrize("name", sorted(p.name for p in (FAULTS / folder).iterdir()))


def other(name, **options):
    if name.endswith((".xlsx", ".pdb")):
        pytest.importorskip("openpyxl" if name.endswith(".xlsx") else "gemmi")
    return dgcycle.read(FAULTS / "other" / name, **{"dim": 2, **options})


def assert_clean(instance):
    assert (instance.n, instance.readings) == (6, 15)
    assert np.allclose(np.sort(instance.distances), np.sort(CLEAN.distances))


@files("read")
def test_files_that_need_no_option(name):
    assert_clean(dgcycle.read(FAULTS / "read" / name, dim=2))


QUESTIONS = {
    "average-and-maximum.csv": "--columns source=tx,target=rx,distance=avg_range",
    "date-and-time.txt": "--columns skip,skip,source,target,distance",
    "header-0-1-2.csv": "--first-row skip",
    "km-above-miles-below.csv": "--format upper-triangle",
    "sizes-first.txt": "--first-row skip",
}
WARNINGS = {
    "label-case.csv": "'A2' and 'a2' look alike",
    "pandas-unnamed-edges.csv": "read the columns 0, 1, 2",
    "totals-row.csv": "left out line 17",
    "unit-column.csv": "converted cm to m",
}


@files("read-or-ask")
def test_files_that_leave_a_doubt(name):
    path, options = FAULTS / "read-or-ask" / name, {}
    if name in QUESTIONS:
        with pytest.raises(InputError, match=re.escape(QUESTIONS[name])):
            dgcycle.read(path, dim=2)
        flag, value = QUESTIONS[name].split()
        options = {flag[2:].replace("-", "_"): value}
    with (
        pytest.warns(DataWarning, match=WARNINGS[name])
        if name in WARNINGS
        else warnings.catch_warnings()
    ):
        instance = dgcycle.read(path, dim=2, **options)
    if name != "label-case.csv":
        assert_clean(instance)


@files("anchors")
def test_anchors(name):
    path, columns = FAULTS / "anchors" / name, None
    if name == "metres-and-feet.csv":
        with pytest.raises(InputError, match=re.escape(columns := "name,X (m),Y (m)")):
            read_points(path, instance=CLEAN)
    points = read_points(path, instance=CLEAN, columns=columns)
    assert list(points) == ["hall", "roof", "yard", "shed"]
    assert np.array_equal([points["hall"], points["roof"]], [[10.25, 20.5], [14.25, 21]])


@pytest.mark.parametrize(
    ("name", "options", "n", "m"),
    [
        ("text-and-integer-labels.csv", {}, 5, 4),
        ("inf-gap.txt", {}, 6, 14),
        ("thousands.tsv", {"decimal": ","}, 6, 15),
        ("wide-table.csv", {"format": "matrix"}, 10, 24),
        ("two-column-labels.csv", {"columns": "source=res1+atom1,target=res2+atom2"}, 10, 15),
        ("repeated-atom-names.pdb", {"dim": 3}, 9, 36),
    ],
)
def test_sizes(name, options, n, m):
    instance = other(name, **options)
    assert (instance.n, instance.m) == (n, m)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("error-cell.csv", "line 2: '#DIV/0!' is not a number"),
        ("thousands.tsv", "--decimal"),
        ("two-column-labels.csv", r"--columns source=res1\+atom1,target=res2\+atom2"),
        ("x-y-distance.csv", "coordinates.*--anchors"),
        ("wide-table.csv", "--format matrix"),
        ("bounds-matrix.txt", "--format bounds-matrix"),
        ("tsplib.tsp", "TSPLIB"),
        ("ampl-slices.dat", "line 3: .*slices"),
        ("uncalculated-formulas.xlsx", "never calculated"),
        ("error-labels.xlsx", "row 2: '#REF!' is not a vertex label"),
    ],
)
def test_refusals(name, message):
    with pytest.raises(InputError, match=message):
        other(name)


def test_mean_and_standard_deviation():
    instance = other("mean-and-std.csv")
    assert instance.distances.tolist() == [10.01, 12.8, 8.0]
    assert np.allclose(instance.weights**-0.5, [0.02, 0.01, 0.03])


def test_feet_and_inches():
    assert np.allclose(other("feet-and-inches.csv").distances * 12, [150, 111, 187])


def test_bounds_matrix(pairs):
    instance = other("bounds-matrix.txt", dim=3, format="bounds-matrix")
    assert (pairs(instance)[0, 1], pairs(instance)[0, 3]) == ((1.51, 1.53), (3, 1000))
    assert dgcycle.solve(instance, seed=0).status == "realized"


@pytest.mark.parametrize("name", ["phylip-spaced-names.phy", "phylip-tab-count.phy"])
def test_phylip_rectangles(name):
    assert other(name).distances.tolist() == [0.3, 0.5, 0.4, 0.4, 0.5, 0.3]


def test_ampl_points():
    points = read_points(FAULTS / "other" / "ampl-points.dat")
    assert {k: x.tolist() for k, x in points.items()} == {
        1: [0, 0],
        2: [3, 0],
        3: [3, 4],
        4: [0, 4],
    }


def test_a_merged_cell_counts_in_each_of_its_rows():
    assert other("merged-cell.xlsx").upper.tolist() == [6, 6, 7]
