"""PHYLIP, MatrixMarket, networkx, .npy, archives, and formats that are only named."""

import bz2
import io
import lzma
import pickle
import zipfile

import networkx
import numpy as np
import pytest

import dgcycle
from dgcycle import InputError

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = b"from,to,d\na,b,3.5\nb,c,4.25\n"
PATH = {("a", "b"): 3.5, ("b", "c"): 4.25}
MARKET = "%%MatrixMarket matrix coordinate real general\n% note\n4 4 2\n1 2 3.5\n2 3 0\n"


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def npy(array):
    np.save(data := io.BytesIO(), array)
    return data.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        bz2.compress(CLEAN),
        lzma.compress(CLEAN),
        zipped(edges=CLEAN),
        "a b {'weight': np.float64(3.5)}\n# note\nb c {'colour': 'red', 'weight': 4.25}\n",
        "a,b,{'length': 3.5}\nb,c,{'length': 4.25}\n",
        npy(np.array([("a", "b", 3.5), ("b", "c", 4.25)], [("i", "U1"), ("j", "U1"), ("d", "f8")])),
    ],
    ids=["bz2", "xz", "zip", "networkx", "networkx with commas", "records"],
)
def test_content_alone_tells_the_format(read, pairs, content):
    assert pairs(read(content, "data")) == PATH


def test_strict_phylip_names_may_touch_their_distances(read):
    text = "3\nSalmonella0.0000 0.3 0.4\nE. coli K10.3000 0.0 0.5\nx         0.4000 0.5 0.0\n"
    assert read(text).labels == ("Salmonella", "E. coli K1", "x")


@pytest.mark.parametrize("rows", ["0 3 4\n3 0 5\n4 5 0", "0\n3 0\n4 5 0", "3 4\n5"])
def test_a_count_above_a_bare_matrix(read, pairs, rows):
    instance = read(f"3\n{rows}\n")
    assert pairs(instance) == {(0, 1): 3, (0, 2): 4, (1, 2): 5}


def test_matrix_market_counts_from_one_and_keeps_stored_zeros(read, pairs):
    instance = read(MARKET)
    assert (pairs(instance), instance.n) == ({(1, 2): 3.5, (2, 3): 0}, 4)


def test_graphs_keep_isolated_vertices_and_take_columns(read, pairs):
    graph = networkx.Graph(
        [("a", "b", {"tof": 3.5, "q": 1.5}), ("b", "c", {"tof": 4.25, "q": 2.5})]
    )
    graph.add_node("alone")
    text = "\n".join(networkx.generate_graphml(graph))
    with pytest.raises(InputError, match="distance=tof"):
        read(text)
    for instance in (
        read(text, columns="distance=tof"),
        dgcycle.read(graph, dim=2, columns="distance=tof"),
    ):
        assert (pairs(instance), instance.labels) == (PATH, ("a", "b", "c", "alone"))


REFUSED = [
    ("3\na 0 3 4\nb 3 0 5\n", "line 3: .*PHYLIP.*cut off"),
    ("3\na\nb 3\nc 4 5\n3\na\nb 3\nc 4 5\n", "line 5: .*second matrix"),
    (MARKET.replace("3.5", "3,5"), "line 4: "),
    (MARKET.replace("4 4 2", "4 4 3"), "MatrixMarket"),
    (MARKET.replace("4 4 2", "4 5 2"), "not square"),
    (MARKET.replace("real", "pattern"), "holds no distances"),
    ("a b {}\n", "no edge has an attribute"),
    ("a b {'weight': 1}\nb c {'weight': print(1)}\n", "line 2: expected two labels"),
    ("<graphml><graph><node", "not valid GraphML"),
    (npy(np.array([{}])), "not a usable .npy"),
    (npy(np.ones((9, 9)))[:-8], "not a usable .npy"),
    (zipped(one=CLEAN, two=CLEAN), "archive has 2 files"),
    (pickle.dumps([1]), "pickle"),
    (b"PAR1\x15\x04", "Parquet"),
    (b"MATLAB 5.0 MAT-file\0", "MATLAB"),
    ("#NEXUS\nbegin distances;\n", "NEXUS"),
    ("*Vertices 3\n*Edges\n1 2 3.5\n", "Pajek"),
    ("c roads\np sp 3 1\na 1 2 3\n", "DIMACS"),
    ("graph [\n  node [ id 0 ]\n]\n", "GML"),
    ("2 12\nalpha     ACGTACGTACGT\nbeta      ACGTACGTACGA\n", "alignment"),
    ("data_x\nsave_nef_nmr_meta_data\n  _nef_nmr_meta_data.sf_category x\n", "NEF"),
    ('{"nodes": [], "links": []}', "JSON"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[pair[1] for pair in REFUSED])
def test_a_refusal_names_the_format(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, "data")
