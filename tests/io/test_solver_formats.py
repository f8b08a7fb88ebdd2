"""AMPL, MD-jeep and DGSOL files, and files of points."""

import numpy as np
import pytest

import dgcycle
from dgcycle import DataWarning, InputError, Instance
from dgcycle.io import read_points

AMPL = "# a path\n\nparam Kdim := 3;\nparam : E : c I :=\n9 2 1.5 1\n2 5 2.5 1\n;\n"


@pytest.mark.parametrize(
    "text",
    [
        AMPL,
        AMPL.replace("\n", "\r").upper(),
        "data;\nparam n := 3; param Kdim:=3;\nparam: E: I c := 9 2 1 1.5  2 5 1 2.5; end;",
        AMPL.replace("1.5 1", "1.5 1 # it's; fine").replace("2 5", "/* 7 8\n */ 2, 5,"),
    ],
)
def test_ampl(read, pairs, text):
    instance = read(text, "path.dat", dim=None)
    assert pairs(instance) == {(2, 9): 1.5, (2, 5): 2.5}
    assert (instance.dim, instance.labels, instance.name) == (3, (2, 5, 9), "path")
    assert read(text, "path.txt", dim=1).dim == 1


def test_ampl_bounds_come_before_c(read, pairs):
    text = "param : E : c I cL cU :=\n1 2 0 1 2 3\n2 3 4 1 4 4\n1 3 7 1 . .\n;"
    assert pairs(read(text, "a.dat")) == {(1, 2): (2, 3), (2, 3): 4, (1, 3): 7}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n;\n", "\n", "line 6: .*closing ';'"),
        ("2.5 1\n;\n", "2.", "line 6: .*cut off"),
        ("1.5 1", "1.5", "line 5: .*cut off"),
        ("2.5", "-2.5", "line 6: .*negative"),
        ("2.5", "two", "line 6: 'two'"),
        ("2 5", "5 5", "line 6: self-loop"),
        ("3;", "0;", "line 3: .*dimension"),
        ("3;", "3", "line 3: .*closing ';'"),
        ("1.5 1", "1.5 1;", "line 6: .*outside"),
        ("param Kdim := 3;", "", "--dim"),
        (": E : c I", "chi : 1 2 3", "no table of distances"),
    ],
)
def test_bad_ampl(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(AMPL.replace(old, new), "a.dat", dim=None)


@pytest.mark.parametrize(
    ("text", "residue_numbers"),
    [
        ("2 1 1.5 1.5\n3 2 2 2.5\n", None),
        ("2 1 1.5 1.5 CA N ALA ALA\n3 2 2 2.5 N CA ALA ALA\n", (1, 1, 2)),
        ("2 1 7 7 1.5 1.5 CA N ALA ALA\n3 2 8 7 2 2.5 N CA ALA ALA\n", (7, 7, 8)),
    ],
)
def test_mdjeep_layouts(read, pairs, text, residue_numbers):
    instance = read(text, "a.NMR", dim=None)
    assert pairs(instance) == {(1, 2): 1.5, (2, 3): (2, 2.5)}
    assert instance.dim == 3
    assert instance.attributes.get("residue_number") == residue_numbers
    assert instance.attributes.get("atom") == (residue_numbers and ("N", "CA", "N"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 1 1 N CA ALA ALA\n2 3 1 1\n", "line 2: .*cut off"),
        ("1 2 1 1 N CA ALA ALA\n2 3 1 1 CB C ALA ALA\n", "line 2: vertex 2 is CB"),
        ("1 2 1\n", "line 1: .*3 values"),
        ("x 2 1 1\n1 2 1 1\n", "line 1: 'x' is not a vertex"),
        ("1 2 1 1\n2 3 nan 1\n", "line 2: .*NaN"),
    ],
)
def test_bad_mdjeep(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, "a.nmr")


@pytest.mark.parametrize(("name", "form"), [("a.dgsol", None), ("dg.data", None), ("a", "dgsol")])
def test_dgsol(read, pairs, name, form):
    instance = read("  1  2  1.0e+00  2.0e+00\n", name, dim=None, format=form)
    assert (pairs(instance), instance.dim) == ({(1, 2): (1, 2)}, 3)


@pytest.mark.parametrize(
    "text",
    [
        "label,x,y\n8,0,1.5\nroof,2,3\n",
        "8 0 1.5\nroof 2 3\n",
        "Anchors of 12 May\nwho;east;north\n8;0;1,5\nroof;2;3\n",
        "no,Y (m),X (m),Name,height\n1,1.5,0,8,9\n2,3,2,roof,9\n",
        ",0,1\n8,0,1.5\nroof,2,3\n",
        "param chi : 1 2 :=\n8 0 1.5\n'roof' 2 3\n;\n",
    ],
)
def test_points(saved, text):
    points = read_points(saved(text))
    assert {label: x.tolist() for label, x in points.items()} == {8: [0, 1.5], "roof": [2, 3]}


def test_points_are_matched_to_an_instance(saved):
    instance = Instance.from_edges([("8", "Roof", 1), ("Roof", (1, 2), 1)], dim=1)
    with pytest.warns(DataWarning, match="left out 1 .*'yard'"):
        points = read_points(saved('8,0\nroof,1\n"(1, 2)",2\nyard,3\n'), instance=instance)
    assert list(points) == ["8", "Roof", (1, 2)]
    with pytest.raises(InputError, match="2 coordinates, but the dimension is 1"):
        read_points(saved("8,0,0\n"), instance=instance)
    with pytest.raises(InputError, match="none of the labels"):
        read_points(saved("9,0\n"), instance=instance)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("label,x,y\na,0,0\nb,1\n", "line 3: .*cut off"),
        ("label,x,y\na,0,nan\n", "line 2: .*not finite"),
        ("a,oops,0\nb,1,1\nc,2,2\n", "line 1: 'oops'"),
        ("a,0,0\na,1,1\n", "line 2: .*second"),
        ("x,y\n0,0\n", "no labels"),
        ("0.5,1\n1.5,2\n", "no labels"),
    ],
)
def test_bad_points(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_points(saved(text))


def test_the_papers_true_points_realize_its_instances(real_data):
    paths = sorted((real_data / "paper").glob("*_gph.dat"))
    assert len(paths) == 15
    for path in paths:
        instance = dgcycle.read(path)
        points = read_points(str(path).replace("_gph", "_rlz"))
        assert dgcycle.lde(instance, [points[label] for label in instance.labels]) < 1e-5


def test_real_bounds_agree_with_numpy(real_data):
    for path in [*real_data.glob("mdjeep/*/*.nmr"), *real_data.glob("paper-intervals/*.dat")]:
        rows = [
            row for row in map(str.split, path.read_text().splitlines()) if row and row[0].isdigit()
        ]
        at = 4 if len(rows[0]) in (6, 10) else 2
        instance = dgcycle.read(path)
        table = np.array([[*row[:2], *row[at : at + 2]] for row in rows], dtype=float)
        ends = np.array(instance.labels)[instance.edges]
        assert np.array_equal(np.c_[ends, instance.lower, instance.upper], table)
