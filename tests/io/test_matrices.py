import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import dgcycle
from dgcycle import InputError, Instance

pytestmark = pytest.mark.filterwarnings("error")

SHAPES = {
    "full": lambda i, j: True,
    "no diagonal": lambda i, j: i != j,
    "lower": lambda i, j: i >= j,
    "strictly lower": lambda i, j: i > j,
    "upper": lambda i, j: i <= j,
    "strictly upper": lambda i, j: i < j,
}


def distances(n, seed=0):
    return squareform(pdist(np.random.default_rng(seed).random((n, 2)) * 50)).round(2)


def expected(grid, labels):
    ends = itertools.combinations(range(len(grid)), 2)
    return {(labels[i], labels[j]): grid[i, j] for i, j in ends if not np.isnan(grid[i, j])}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("filler", ["", "NA", "0", None])
@pytest.mark.parametrize("labels", [None, "abcdef", range(1, 7)])
@pytest.mark.parametrize("n", [3, 4, 6])
def test_every_shape(read, pairs, shape, filler, labels, n):
    if filler is None and shape == "no diagonal":
        filler = "-"
    grid, names = distances(n), list(labels or range(n))[:n]
    rows = [
        [str(grid[i, j]) if SHAPES[shape](i, j) else filler for j in range(n)] for i in range(n)
    ]
    rows = [[cell for cell in row if cell is not None] for row in rows]
    if labels:
        rows = [["", *map(str, names)]] + [[str(v), *r] for v, r in zip(names, rows, strict=True)]
    instance = read("\n".join(map(",".join, rows)))
    assert pairs(instance) == expected(grid, names)
    assert instance.labels == tuple(names)
    assert instance.readings == instance.m


ABC = {("a", "b"): 3, ("a", "c"): 4, ("b", "c"): 5}


@pytest.mark.parametrize(
    "text",
    [
        "city,a,b,c\na,0,3,4\nb,3,0,5\nc,4,5,0\n",
        "Road distances, 2024\n\n,a,b,c\na,0,3,4\nb,3,0,5\nc,4,5,0\n",
        ",c,a,b\na,4,0,3\nb,5,3,0\nc,0,4,5\n",
        ",A,B,C\na,0,3,4\nb,3,0,5\nc,4,5,0\n",
        ";a;b;c\na;0;3,0;4,0\nb;3,0;0;5,0\nc;4,0;5,0;0\n",
        '"a" "b" "c"\n"a" 0 3 4\n"b" 3 0 5\n"c" 4 5 0\n',
        "  a b\nb 3\nc 4 5\n",
        ",a,b\nb,3,\nc,4,5\n",
        ",b,c\na,3,4\nb,,5\n",
        "a,b,c\n0,3,4\n3,0,5\n4,5,0\n",
        "3\na 0 3 4\nb 3 0 5\nc 4 5 0\n",
        "3\na\nb 3\nc 4 5\n",
        ",a,b,c,notes\na,0,3,4,old\nb,3,0,5,\nc,4,5,0,new\n",
    ],
)
def test_labelled_spellings(read, pairs, text):
    assert pairs(read(text)) == ABC


def test_gaps_and_isolated_vertices(read, pairs):
    instance = read(",a,b,c,d\na,0,3,NaN,\nb,3,0,5,\nc,n/a,5,0,\nd,,,,0\n")
    assert pairs(instance) == {("a", "b"): 3, ("b", "c"): 5}
    assert instance.n == 4
    assert pairs(read(",,,\n,,1.5,2.5\n,1.5,,\n,2.5,,\n")) == {(1, 2): 1.5, (1, 3): 2.5}


def test_asymmetric_entries_are_repeated_readings(read, pairs):
    instance = read(",a,b,c\na,0,2,4\nb,4,0,5\nc,4,5,0\n")
    assert pairs(instance) == ABC
    assert instance.readings == 6


@pytest.mark.parametrize(
    ("corner", "options"), [("", {}), ("shop", {"format": "matrix"})], ids=["empty", "named"]
)
def test_two_groups(read, pairs, corner, options):
    instance = read(f"{corner},p,q\na,1.5,2\nb,3,\nc,5,6\n", **options)
    assert pairs(instance) == {
        ("a", "p"): 1.5,
        ("a", "q"): 2,
        ("b", "p"): 3,
        ("c", "p"): 5,
        ("c", "q"): 6,
    }


def test_a_small_table_could_be_either(read, pairs):
    text = "0,3,4\n3,0,5\n4,5,0\n"
    with pytest.raises(InputError, match=r"matrix or an edge list.*--format.*format="):
        read(text)
    assert pairs(read(text, format="matrix")) == {(0, 1): 3, (0, 2): 4, (1, 2): 5}
    assert pairs(read(text, format="edges")) == {(0, 3): 4.5, (4, 5): 0}
    assert read("source,target,distance\n" + text).labels == (0, 3, 4, 5)
    assert read("1,2,3\n2,3,4\n1,3,5\n").labels == (1, 2, 3)


def test_numbers_could_be_labels_or_distances(read, pairs):
    text = ",30,40,60\n30,,50,70\n40,50,,80\n60,70,80,\n"
    with pytest.raises(InputError, match="labelled-matrix"):
        read(text)
    assert read(text, format="labelled-matrix").labels == (30, 40, 60)
    assert pairs(read(text, format="bare-matrix"))[0, 1] == 30


def test_zeros_that_may_mean_missing(read, pairs):
    text = "0,1,0,2\n1,0,3,0\n0,3,0,4\n2,0,4,0\n"
    with pytest.raises(InputError, match=r"line 1: .*--zeros missing.*zeros="):
        read(text)
    assert pairs(read(text, zeros="missing")) == {(0, 1): 1, (0, 3): 2, (1, 2): 3, (2, 3): 4}
    assert pairs(read(text, zeros="distance"))[0, 2] == 0


def test_zeros_of_a_regular_shape_are_doubted_too():
    square = [[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]]
    with pytest.raises(InputError, match="zeros"):
        Instance.from_matrix(square, dim=2)


def test_points_that_do_coincide_need_no_option(pairs):
    grid = squareform(pdist([[0, 0], [0, 0], [3, 4], [1, 7]]))
    assert pairs(Instance.from_matrix(grid, dim=2)) == expected(grid, range(4))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b,c\na,0,3,4\nb,3,0,5\nc,4,5\n", "line 4: .*cut off"),
        (",a,b,c\na,0,3,4\nb,3,0,5\n", "row or a column, but not both: 'c'"),
        (",a,b,c\na,0,3,4\nbb,3,0,5\nc,4,5,0\n", "line 3: .*not both"),
        (",a,b,c\na,0,3,4\nb,3,0,5\nc,4,5,0\nTotal,7,8,9\n", "line 5: .*'Total'"),
        (",a,b,c\na,0,3,4\nb,3,1,5\nc,4,5,0\n", "line 3: .*itself"),
        (",a,b,c\na,0,3,4\nb,3,0,-5\nc,4,-5,0\n", "line 3: .*negative"),
        (",a,b,c\na,0,3,4\nb,3,0,5x\nc,4,5,0\n", "line 3: '5x'"),
        (",a,b,b\na,0,3,4\nb,3,0,5\nb,4,5,0\n", "'b' appears twice"),
        ("0,1.5,2.5\n1.5,0,3.5\n2.5,3.5\n", "line 3: .*2 values"),
        ("0,1.5,2.5\n1.5,0,3.5\n2.5,3.5,7\n", "line 3: .*diagonal"),
    ],
)
def test_bad_matrices(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@given(st.integers(4, 9), st.integers(0, 1000))
def test_every_container_gives_the_same_instance(pairs, n, seed):
    pandas = pytest.importorskip("pandas")
    grid = distances(n, seed)
    gaps = np.triu(np.random.default_rng(seed).random((n, n)) < 0.3, 1)
    grid[gaps | gaps.T] = np.nan
    known = np.nonzero(~np.isnan(grid))
    for matrix in (
        grid,
        grid.tolist(),
        np.ma.array(np.nan_to_num(grid, nan=99), mask=np.isnan(grid)),
        squareform(grid, checks=False),
        sparse.csr_array((grid[known], known), shape=(n, n)),
        pandas.DataFrame(grid).convert_dtypes(),
    ):
        assert pairs(Instance.from_matrix(matrix, dim=2)) == expected(grid, range(n))
        assert pairs(dgcycle.read(matrix, dim=2)) == expected(grid, range(n))


def test_explicit_sparse_zeros_are_real(pairs):
    matrix = sparse.coo_array(([0.0, 2.0], ([0, 1], [1, 2])), shape=(4, 4))
    instance = Instance.from_matrix(matrix, dim=2, labels="abcd")
    assert pairs(instance) == {("a", "b"): 0, ("b", "c"): 2}
    assert instance.n == 4


def test_weights_come_in_the_shape_of_the_matrix():
    instance = Instance.from_matrix([3, np.nan, 5], dim=2, weights=[7, 8, 9])
    assert instance.weights.tolist() == [7, 9]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([1, 2], "condensed"),
        (np.ones((2, 3)), "square"),
        ([[0, "x"], ["x", 0]], "numbers"),
        ([[0, 1, 2], [1, 0, -3], [2, -3, 0]], r"\[1, 2\]: .*negative"),
        ([[1, 0.5], [0.5, 1]], r"\[0, 0\]: .*itself"),
    ],
)
def test_bad_matrices_in_memory(matrix, message):
    with pytest.raises(InputError, match=message):
        Instance.from_matrix(matrix, dim=2)


def test_frames(pairs):
    pandas = pytest.importorskip("pandas")
    matrix = pandas.DataFrame([[4, 0, 3], [5, 3, 0], [0, 4, 5]], list("abc"), list("cab"))
    edges = pandas.DataFrame({"Range": [3, 4, 5], "from": list("aab"), "to": list("bcc")})
    for frame in (matrix, matrix.rename_axis("city").reset_index(), edges):
        assert pairs(dgcycle.read(frame, dim=2)) == ABC
    numbered = pandas.DataFrame([[0, 2], [2, 0]], [7, 8], ["7", "8"])
    assert pairs(Instance.from_matrix(numbered, dim=1)) == {(7, 8): 2}
    edges.loc[1, "to"] = None
    with pytest.raises(InputError, match=r"row 1: .*label"):
        dgcycle.read(edges, dim=2)


def test_edge_tables_in_memory(pairs):
    assert pairs(dgcycle.read(np.array([[1, 2, 0.5], [2, 3, 1.5]]), dim=2)) == {
        (1, 2): 0.5,
        (2, 3): 1.5,
    }
    rows = [("a", "b", 1, None), ("b", "c", 1, 2)]
    instance = dgcycle.read(rows, dim=2, columns="source,target,lower,upper")
    assert pairs(instance) == {("a", "b"): (1, np.inf), ("b", "c"): (1, 2)}
    with pytest.raises(InputError, match="matrix or an edge list"):
        dgcycle.read(np.array([[0, 3, 4], [3, 0, 5], [4, 5, 0]]), dim=2)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,name,{names}", "{at},{name},{cells}"),
        (",city,{names}", "{at},{name},{cells}"),
        ("country,city,{names}", "FR,{name},{cells}"),
        ("city,country,{names}", "{name},FR,{cells}"),
        ("{names},name", "{cells},{name}"),
        ("{names},", "{cells},{name}"),
        ("Road distances\n{names},name,population", "{cells},{name},12{at}"),
    ],
)
@pytest.mark.parametrize("labels", [list("abc"), ["Bern", "Graz", "Oslo", "Riga", "Rome"]])
def test_the_labels_may_stand_in_any_column(read, pairs, header, row, labels):
    grid = distances(len(labels))
    lines = [header.format(names=",".join(labels))] + [
        row.format(at=at, name=name, cells=",".join(map(str, grid[at])))
        for at, name in enumerate(labels)
    ]
    assert pairs(read("\n".join(lines))) == expected(grid, labels)


@pytest.mark.parametrize("shape", SHAPES)
def test_tiny_distances_are_not_taken_for_a_rounded_diagonal(read, pairs, shape):
    grid = distances(5) * 1e-9
    rows = [[str(grid[i, j]) for j in range(5) if SHAPES[shape](i, j)] for i in range(5)]
    if shape == "no diagonal":
        rows = [[*row[:at], "", *row[at:]] for at, row in enumerate(rows)]
    assert pairs(read("\n".join(map(",".join, rows)))) == expected(grid, range(5))


@pytest.mark.parametrize("title", ["", "Survey of 2024\n"])
def test_tabs_part_labels_that_end_in_a_number(read, pairs, title):
    labels, grid = [f"Node {at}" for at in range(4)], distances(4)
    rows = [["", *labels], *([name, *map(str, grid[at])] for at, name in enumerate(labels))]
    assert pairs(read(title + "\n".join(map("\t".join, rows)))) == expected(grid, labels)
