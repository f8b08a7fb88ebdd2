import csv
import dataclasses
import json
import os
import stat
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import dgcycle
from dgcycle import DataWarning, InputError, Instance, Result
from dgcycle.io import read_points
from dgcycle.io._output import atomic_path, check_writable
from dgcycle.io._text import bulk
from dgcycle.result import StartRecord

pytestmark = pytest.mark.filterwarnings("error")

AWKWARD = ["=1+1", "+a", "-b", "@c", "'=d", "'", "12", 12, -3, "007", "NA", "1.0", " e ", "", "#f"]
AWKWARD += ["%g", "//h", "a,b", 'say "x"', "two\nlines", "a;b", "x 1 # y", "e\u0301", "source"]
TEXT = st.text(st.sampled_from("ab1 .0,;'\"=-#\t\né"), max_size=5)


def result_at(instance, x):
    return Result(instance=instance, x=x, objective=0.0, tolerance=1e-4)


def chain(labels, dim=2):
    ends = np.arange(len(labels) - 1)
    return Instance(np.c_[ends, ends + 1], np.sqrt(ends + 2.0), dim=dim, labels=labels)


@given(st.lists(TEXT | st.integers(-20, 20), min_size=2, max_size=6, unique=True))
@example(AWKWARD)
def test_labels_are_no_formulas_and_come_back_unchanged(tmp_path_factory, pairs, labels):
    folder, instance = tmp_path_factory.mktemp("labels"), chain(labels)
    for path in (folder / "a.csv", folder / "a.tsv"):
        dgcycle.write(instance, path)
        assert pairs(dgcycle.read(path, dim=2)) == pairs(instance)
        dgcycle.write(result_at(instance, np.ones((instance.n, 2))), path)
        assert list(read_points(path)) == labels
    with (folder / "a.csv").open(newline="", encoding="utf-8") as file:
        for label, row in zip(labels, list(csv.reader(file))[1:], strict=True):
            assert isinstance(label, int) or not row[0].startswith(tuple("=+-@\t\r"))


@pytest.mark.parametrize("name", ["x.csv", "x.CSV.gz", "x.tsv", "x.dat", "x.json"])
@pytest.mark.parametrize("dim", [1, 3, 12])
def test_coordinates_keep_full_precision(tmp_path, name, dim):
    x = np.random.default_rng(0).normal(size=(3, dim)) * [[1e-9], [1], [1e20]]
    dgcycle.write(result_at(chain(["it's", "2", 3], dim), x), tmp_path / name)
    points = read_points(tmp_path / name)
    assert list(points) == ["it's", "2", 3]
    assert np.array_equal(list(points.values()), x)


def test_the_files_look_as_other_programs_expect(tmp_path):
    instance = Instance([[0, 1]], [5], dim=2, labels=[1, 2], name="pair")
    result = result_at(instance, [[0, 0], [3, 4]])
    for value, name, text in [
        (result, "x.csv", "label,x,y\n1,0.0,0.0\n2,3.0,4.0\n"),
        (result, "x.xyz", "2\npair\nX 0.0 0.0 0.0\nX 3.0 4.0 0.0\n"),
        (result, "x.dat", "param chi : 1 2 :=\n1 0.0 0.0\n2 3.0 4.0\n;\n"),
        (instance, "g.csv", "source,target,distance\n1,2,5.0\n"),
        (instance, "g.dat", "param Kdim := 2;\nparam : E : c I :=\n1 2 5.0 1\n;\n"),
    ]:
        dgcycle.write(value, tmp_path / name)
        assert (tmp_path / name).read_text() == text


@pytest.mark.parametrize(("name", "top"), [("g.csv", None), ("g.dat", None), ("g.dgsol", 9)])
def test_instances_come_back(tmp_path, pairs, name, top):
    rows = [(3, 1, 1 / 3, 1 / 3), (1, 2, None, 2.5), (2, 3, 1.5, top)]
    instance = Instance.from_edges(rows, dim=3, weights=[1, 2, 0.1] if "csv" in name else None)
    dgcycle.write(instance, tmp_path / name)
    again = dgcycle.read(tmp_path / name, dim=3)
    assert pairs(again) == pairs(instance)
    assert np.array_equal(again.weights, instance.weights)


@pytest.mark.parametrize(
    ("name", "options", "loss"),
    [
        ("g.dat", {"weights": [2]}, "weights"),
        ("g.csv", {"labels": [1, 2, 3]}, "no edge"),
        ("g.csv", {"anchors": {1: [0, 0, 0]}}, "anchors"),
        ("g.csv", {"labels": [(0, 0), (0, 1)]}, "types of labels"),
        ("g.dgsol", {"labels": "ab"}, "numbered from 1"),
        ("g.dgsol", {"dim": 2}, "--dim 2"),
    ],
)
def test_nothing_is_lost_silently(tmp_path, name, options, loss):
    instance = Instance([[0, 1]], [1], **{"dim": 3, "labels": [1, 2], **options})
    with pytest.warns(DataWarning, match=loss):
        dgcycle.write(instance, tmp_path / name)


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("gone/x.csv", None, "does not exist"),
        ("", None, "is a folder"),
        ("x.docx", "result", "extension"),
        ("x.xyz", "instance", "extension"),
        ("x.xyz", "result", "dimension is 4"),
        ("x.dgsol", "instance", "upper bound"),
        ("x.json", "result", "JSON cannot hold"),
    ],
)
def test_faults_are_found_before_any_work(tmp_path, name, kind, message):
    instance = Instance([[0, 1]], lower=[1], dim=4, labels=[1, Path("a")])
    with pytest.raises(InputError, match=message):
        check_writable(tmp_path / name, kind, instance)


def test_a_failed_write_leaves_the_old_file(saved, tmp_path):
    def interrupted():
        with atomic_path(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    path = saved("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions")
def test_permissions_and_links_are_kept(saved, tmp_path):
    ordinary, private, link = saved("", "plain"), saved("", "private.csv"), tmp_path / "link.csv"
    private.chmod(0o640)
    link.symlink_to(private)
    for path in (tmp_path / "new.csv", link):
        dgcycle.write(chain("ab"), path)
    assert (tmp_path / "new.csv").stat().st_mode == ordinary.stat().st_mode
    assert stat.S_IMODE(private.stat().st_mode) == 0o640
    assert private.read_text().startswith("source")


def test_the_fast_spelling_of_numbers_reads_back_exactly(monkeypatch):
    monkeypatch.setattr(bulk, "_MANY", 0)
    random = np.random.default_rng(0)
    edges = np.r_[10.0 ** np.arange(-6, 18), 2.0 ** np.arange(-12, 50)]
    values = np.concatenate(
        [
            random.normal(size=50_000) * 10.0 ** random.integers(-6, 18, 50_000),
            random.random(5000).round(4),
            *(edges * (1 + step * 2.0**-53) for step in range(-30, 31)),
            [0, -0.0, np.inf, 0.1, 100, 2.5],
        ]
    )
    text = b"".join(bulk.rows(["a"], np.zeros((len(values), 1), int), [values], ",")).decode()
    assert [float(line[2:]) for line in text.split()] == values.tolist()
    assert text.endswith("a,0.0\na,-0.0\na,inf\na,0.1\na,100.0\na,2.5\n")


def full_result():
    labels = [("a", (1, 2.5)), 7, "7", "é", None]
    instance = Instance(
        [[0, 1], [1, 0], [0, 1], [1, 2], [2, 3]],
        lower=[1, 2, 6, 0.1, 3],
        upper=[1, 2, 6, np.inf, 4],
        weights=[1, 1, 1, 0.5, 2],
        dim=2,
        labels=labels,
        anchors={7: [0.1, 0.2]},
        reference=np.r_[np.arange(8.0), np.nan, np.nan].reshape(5, 2),
        attributes={"atom": list("NCCOH"), "residue_number": [1, 1, 1, 2, 2]},
        name="all of it",
    )
    nan = float("nan")
    good = StartRecord(index=0, init="lifted", objective=1.5, mde=0.1, lde=0.2, seconds=0.5)
    failed = dataclasses.replace(good, index=1, objective=nan, mde=nan, lde=nan, error="no luck")
    return Result(
        instance=instance,
        x=np.arange(10).reshape(5, 2) / 7,
        objective=1.5,
        tolerance=1e-4,
        stop_reason="starts",
        history=(good, failed),
        seconds=1.25,
        seed=2**100,
        method="cycle",
        norm="l1",
        loss="cauchy",
        noise=0.01,
        offset=-0.5,
        y=np.arange(6).reshape(3, 2) / 3,
        bound=-np.inf,
        proof="a cycle",
        notes=("one", "two"),
    )


def assert_same(one, other):
    assert type(one) is type(other)
    if dataclasses.is_dataclass(one):
        for field in dataclasses.fields(one):
            # The directions of merged readings are not saved, and version 1 did not note that.
            # Nor has it an origin or rows of input, which the tests of reports compare.
            if field.name not in ("_as_read", "_directed", "_origin", "_input_rows"):
                assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(one, other)


def test_a_result_loads_back_whole_from_strict_json(tmp_path):
    dgcycle.write(full_result(), tmp_path / "r.json")
    json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    assert_same(dgcycle.load_result(tmp_path / "r.json"), full_result())


def test_a_saved_result_keeps_its_verdicts(tmp_path):
    anchors = {"a": (0, 0), "b": (10, 0), "c": (0, 8)}
    rows = [("a", "t", 3.61), ("b", "t", 7.28), ("c", "t", 9.0)]
    doubtful = Instance.from_edges(rows, dim=2, anchors=anchors, sigmas=[0.01] * 3)
    clashing = Instance.from_edges([("a", "b", 1, 2), ("a", "b", 3, 4)], dim=2)
    results = dgcycle.solve(doubtful, loss="cauchy", seed=0), dgcycle.solve(clashing, seed=0)
    assert results[0]._disputed
    assert results[1].status == "infeasible"
    for result in results:
        dgcycle.write(result, tmp_path / "r.json")
        loaded = dgcycle.load_result(tmp_path / "r.json")
        assert str(loaded) == str(result)
        assert loaded.instance._has_sigmas == result.instance._has_sigmas


STORED = Path(__file__).with_name("result-version-1.json")


def test_version_1_still_loads():
    assert_same(dgcycle.load_result(STORED), full_result())
    assert_same(dgcycle.read(STORED), full_result().instance)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 99', "newer dgcycle"),
        ('"dgcycle-result"', '"other"', "not a result"),
        ('"x":', '"x"', "line 7: not valid JSON"),
        ('"labels"', '"names"', "lacks 'labels'"),
        ('"dim": 2', '"dim": 3', "damaged"),
        ('"tolerance": 0.0001', '"tolerance": "low"', "damaged"),
    ],
)
def test_foreign_and_damaged_results(saved, old, new, message):
    with pytest.raises(InputError, match=message):
        dgcycle.load_result(saved(STORED.read_text().replace(old, new), "r.json"))
