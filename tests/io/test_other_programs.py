"""Whatever a common program saves gives the same instance or a question, never another one."""

import contextlib
import io
import itertools
import re
import warnings

import networkx
import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite
from scipy.spatial.distance import pdist, squareform

import dgcycle
from dgcycle import InputError
from dgcycle.io._text.numbers import is_value

pandas = pytest.importorskip("pandas")

WORDS = ["a", "b", "c", "d", "i", "j", "x", "y", "m", "A1", "A2", "V1", "V2", "NA", "hall", "é"]
WORDS += ["from", "to", "range", "%B", "007", "1.1", "1.10", "1e3", "3m", "10-2", "O'Hare"]
PHRASES = ["New York", "Room 3", "a,b", "#1", "x;y", '6" pipe']
LABELS = (
    st.integers(3, 7)
    .flatmap(
        lambda n: st.one_of(
            st.sampled_from([list(range(n)), list(range(1, n + 1))]),
            *(
                st.lists(st.sampled_from(pool), min_size=n, max_size=n, unique=True)
                for pool in (range(40), WORDS, WORDS + PHRASES, [*range(9), *WORDS[:9]])
            ),
        )
    )
    .filter(
        # A row of cells such as NA, 3m and 1.1 is as good a row of distances as of labels.
        lambda labels: isinstance(labels[0], int) or sum(not is_value(str(v)) for v in labels) > 1
    )
)


def edge_frame(frame, names=None):
    pairs = itertools.combinations(range(len(frame)), 2)
    rows = [(frame.index[i], frame.index[j], frame.iat[i, j]) for i, j in pairs]
    return pandas.DataFrame(rows, columns=names)


def graph(frame):
    found = networkx.Graph()
    found.add_weighted_edges_from(edge_frame(frame).itertuples(index=False))
    return found


def binary(write):
    def text(frame):
        write(frame, file := io.BytesIO())
        return file.getvalue()

    return text


def r_table(rows, sides, tops, separator, corner):
    def quoted(label):
        return '"' + str(label).replace('"', '""') + '"'

    def cell(value):
        return quoted(value) if isinstance(value, str) else f"{value:.15g}"

    lines = [[*corner, *map(quoted, tops)]]
    lines += [[quoted(side), *map(cell, row)] for side, row in zip(sides, rows, strict=True)]
    return "".join(separator.join(line) + "\n" for line in lines)


def r_matrix(separator, corner, named=True):
    def text(frame):
        counted = range(1, len(frame) + 1)
        names = (frame.index,) * 2 if named else (counted, [f"V{at}" for at in counted])
        return r_table(frame.to_numpy(), *names, separator, corner)

    return text


def r_melt(frame):
    rows = [(u, v, frame.at[u, v]) for v in frame.index for u in frame.index]
    return r_table(rows, range(1, len(rows) + 1), ["Var1", "Var2", "value"], ",", ['""'])


def r_dist(frame):
    rows = [["", *frame.index[:-1]]]
    rows += [[frame.index[at], *frame.iloc[at, :at]] for at in range(1, len(frame))]
    return "".join("".join(f"{cell!s:>8}" for cell in row) + "\n" for row in rows)


def phylip(part, per_line=99):
    def text(frame):
        lines = [f"{len(frame):5}"]
        for at, name in enumerate(frame.index):
            cells = [f"{value:.4f}" for value in frame.to_numpy()[at, part(at)]]
            chunks = [cells[k : k + per_line] for k in range(0, len(cells), per_line)]
            lines.append(f"{name!s:10}" + "\n  ".join(map(" ".join, chunks)))
        return "\n".join(lines) + "\n"

    return text


# Each writer, and the number from which it counts the vertices if it drops their labels.
WRITERS = {
    "pandas matrix": (lambda f: f.to_csv(), None),
    "pandas matrix, tabs": (lambda f: f.rename_axis("name").to_csv(sep="\t"), None),
    "pandas matrix, European": (lambda f: f.to_csv(sep=";", decimal=","), None),
    "pandas matrix, no index": (lambda f: f.to_csv(index=False), None),
    "pandas matrix, no header": (lambda f: f.to_csv(header=False), None),
    "pandas matrix, counted rows": (lambda f: f.reset_index(drop=True).to_csv(), None),
    "pandas triangle": (lambda f: f.where(np.tri(len(f), k=-1) > 0).to_csv(), None),
    "pandas edges": (lambda f: edge_frame(f, ["from", "to", "range"]).to_csv(), None),
    "pandas edges, unnamed": (lambda f: edge_frame(f).to_csv(), None),
    "pandas edges, no index": (lambda f: edge_frame(f).to_csv(index=False), None),
    "pandas edges, bare": (lambda f: edge_frame(f).to_csv(index=False, header=False), None),
    "pandas stack": (lambda f: f.stack().rename_axis(["i", "j"]).rename("d").to_csv(), None),
    "numpy text": (binary(lambda f, file: np.savetxt(file, f)), 0),
    "numpy commas": (binary(lambda f, file: np.savetxt(file, f, "%g", ",")), 0),
    "numpy triangle": (binary(lambda f, file: np.savetxt(file, np.triu(f), "%g")), 0),
    "numpy binary": (binary(lambda f, file: np.save(file, f.to_numpy())), 0),
    "MatrixMarket": (binary(lambda f, file: mmwrite(file, sparse.coo_array(f.to_numpy()))), 1),
    "MatrixMarket array": (binary(lambda f, file: mmwrite(file, f.to_numpy())), 1),
    "networkx": (binary(lambda f, file: networkx.write_edgelist(graph(f), file)), None),
    "networkx weighted": (
        binary(lambda f, file: networkx.write_weighted_edgelist(graph(f), file, delimiter="\t")),
        None,
    ),
    "GraphML": (binary(lambda f, file: networkx.write_graphml(graph(f), file)), None),
    "R write.csv": (r_matrix(",", ['""']), None),
    "R write.csv, unnamed": (r_matrix(",", ['""'], named=False), 1),
    "R write.table": (r_matrix(" ", []), None),
    "R write.table, unnamed": (r_matrix(" ", [], named=False), 1),
    "R melt": (r_melt, None),
    "R print": (r_dist, None),
    "PHYLIP": (phylip(lambda at: slice(None)), None),
    "PHYLIP wrapped": (phylip(lambda at: slice(None), 3), None),
    "PHYLIP lower": (phylip(lambda at: slice(at), 4), None),
    "PHYLIP lower with diagonal": (phylip(lambda at: slice(at + 1)), None),
    "PHYLIP upper": (phylip(lambda at: slice(at + 1, None)), None),
}


def distances_between(labels, points, whole):
    grid = squareform(pdist(np.random.default_rng(points).random((len(labels), 2)) * 30)) + 1
    np.fill_diagonal(grid, 0)
    grid = grid.round().astype(int) if whole else grid.round(2)
    return pandas.DataFrame(grid, pandas.Index(labels, object), pandas.Index(labels, object))


def outcome(writer, frame):
    """Whether the saved frame comes back the "same", or as "another", or the error."""
    write, first = WRITERS[writer]
    content = write(frame)
    file = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            instance = dgcycle.read(file, dim=2)
        except InputError as error:
            return str(error)
    names = list(map(str, frame.index if first is None else range(first, first + len(frame))))
    expected = {
        frozenset((names[i], names[j])): frame.iat[i, j]
        for i, j in itertools.combinations(range(len(frame)), 2)
    }
    ends = (frozenset(str(instance.labels[end]) for end in edge) for edge in instance.edges)
    if instance.n == len(frame) and dict(zip(ends, instance.distances, strict=True)) == expected:
        return "same"
    return " ".join(["another", *(str(warning.message) for warning in told)])


@pytest.mark.parametrize("writer", WRITERS)
@seed(0)
@settings(max_examples=25, deadline=None)
@given(labels=LABELS, points=st.integers(0, 99), whole=st.booleans())
def test_the_same_instance_or_a_question(writer, labels, points, whole):
    assert not outcome(writer, distances_between(labels, points, whole)).startswith("another")


@pytest.mark.parametrize("writer", sorted(WRITERS))
def test_ordinary_labels_need_no_question(writer):
    frame = distances_between(["hall", "roof", "yard", "shed", "gate"], 0, whole=False)
    assert outcome(writer, frame) == "same"


@pytest.mark.parametrize("writer", sorted(WRITERS.keys() - {"numpy binary", "GraphML"}))
def test_one_damaged_distance_never_gives_other_points(writer):
    frame = distances_between(["hall", "roof", "yard", "shed", "gate"], 0, whole=False)
    text = WRITERS[writer][0](frame)
    text = text if isinstance(text, str) else text.decode()
    with warnings.catch_warnings(action="ignore"):
        labels = dgcycle.read(io.StringIO(text), dim=2).labels
    for cell in re.finditer(r'(?<![\w."])(?:0|\d+[.,]\d[\d.e+]*)(?![\w"])', text):
        damaged = io.StringIO(text[: cell.start()] + "#DIV/0!" + text[cell.end() :])
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
            assert dgcycle.read(damaged, dim=2).labels == labels
