"""The models from the command line, in files, and beside the other options."""

import json
import pickle
from io import StringIO
from pathlib import Path

import numpy as np
import pytest

import dgcycle
from dgcycle import DataWarning, InputError, Instance, datasets, solve
from dgcycle.cli import main
from dgcycle.io import read_points
from dgcycle.solvers import MatrixFree, Multistart

SOLVES = Path(__file__).parent / "solves"
TRACK = [(1, 1), (3, 2), (5, 3), (7, 6), (9, 7), (2, 6)]


def command(verb, ranges, options):
    anchors = (SOLVES / ranges).with_name("anchors.csv")
    return [verb, str(SOLVES / ranges), "--anchors", str(anchors), *options.split()]


@pytest.mark.parametrize(
    ("ranges", "options", "expected", "within"),
    [
        ("known-height/ranges.csv", "--dim 3", {"T": (7.63, 6.32, 0.91)}, 0.05),
        ("ceiling-anchors/ranges.csv", "--dim 3 --box -1:11,:,:2.5", {"T": (7.6, 6.3, 0.84)}, 0.06),
        ("latitude-longitude/ranges.csv", "--dim 2", {"T": (48.10005, 11.5002)}, 1e-6),
        ("range-differences/ranges.csv", "--dim 2 --fit-offset", {"T": (3, 2)}, 1e-3),
        ("two-events/ranges.csv", "--dim 2 --offset-per target", {"clap2": (6, 4.5)}, 1e-3),
        ("moving-tag/ranges.csv", "--dim 2 --by timestamp", {"T@3": TRACK[3]}, 1e-3),
        ("moving-tag/ranges-wide.csv", "--dim 2 --by time", {"tag@5": TRACK[5]}, 1e-3),
    ],
)
def test_from_raw_files_to_saved_points(tmp_path, capsys, ranges, options, expected, within):
    if "latitude" in ranges:
        pytest.importorskip("pyproj")
    for name in "points.csv", "result.json":
        assert main([*command("solve", ranges, options), "--out", str(tmp_path / name)]) == 0
        found = read_points(tmp_path / name)
        for label, position in expected.items():
            assert found[label] == pytest.approx(position, abs=within)
    capsys.readouterr()
    assert main(command("check", ranges, f"{options} --sigma 0.05 --json")) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["feasible"], report["unique"]) == (True, True)


def test_a_log_that_is_read_without_its_times_points_to_the_option():
    with pytest.warns(DataWarning, match="--by timestamp"):
        dgcycle.read(SOLVES / "moving-tag/ranges.csv", dim=2)
    with pytest.raises(InputError, match="--by time"):
        dgcycle.read(SOLVES / "moving-tag/ranges-wide.csv", dim=2)


@pytest.mark.parametrize(
    "text",
    [
        "t,anchor,tag,range\n0.5,A,tag,3\n0.5,B,tag,4\n1.5,B,tag,5",
        "t,anchor,range_m,rssi\n0.5,A,3,-70\n0.5,B,4,-71\n1.5,B,5,-80",
        "t,range_A (m),range_B (m)\n0.5,3,4\n1.5,,5",
        "t,A,B,status\n0.5,3,4,good\n1.5,,5,weak",
        "A;B;tag;t\n3,0;4,0;tag;0.5\nNA;5,0;tag;1.5",
    ],
)
def test_layouts_of_a_log(text):
    def readings(source):
        instance = dgcycle.read(source, dim=3, by="t")
        instance = instance.with_anchors({"A": (0, 0, 2), "B": (5, 0, 2), "tag": (None, None, 1)})
        assert instance.anchors["tag@1.5"][2] == 1
        ends = np.array(instance.labels)[instance.edges].tolist()
        return sorted((*pair, d) for pair, d in zip(ends, instance.distances, strict=True))

    expected = [("A", "tag@0.5", 3), ("B", "tag@0.5", 4), ("B", "tag@1.5", 5)]
    assert readings(StringIO(text)) == expected
    if ";" not in text:
        assert readings(pytest.importorskip("pandas").read_csv(StringIO(text))) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("when,A,B\n0,3,4", "no header has the column 't'"),
        ("t,A,B\n0,3,4\n1,0,5", "line 3: a zero could be a range or a gap"),
        ("t,from,to,range\n0,A,T,3\n,B,T,4", "line 3: the column 't' has no value"),
        ("t,A,B\n0,3,4\n1,oops,5", "line 3: 'oops'"),
    ],
)
def test_bad_logs(text, message):
    with pytest.raises(InputError, match=message):
        dgcycle.read(StringIO(text), dim=2, by="t")


def test_anchors_take_their_sigmas_from_their_file(hall):
    text = "id,x (m),y (m),sx (cm),sigma (cm)\nA0,0,0,5,20\nA1,9,0,,\n"
    instance = hall().instance().with_anchors(read_points(StringIO(text)))
    assert len(instance.anchor_indices) == 2
    soft = solve(instance, Multistart(starts=1), soft_anchors=True, seed=0).instance
    assert soft._placement.known.sigmas.tolist() == [[0.05, 0.2]]
    assert len(soft.anchor_indices) == 1


def test_everything_survives_saving_pickling_and_shuffling(hall, tmp_path):
    room = hall(1, anchors=7, tags=4, dim=3)
    readings = 1.1 * room.lengths - 5 + room.rng.normal(0, 0.01, (7, 4))
    instance = room.instance(readings, {0: (None, None, room.tags[0, 2])}, signed=True)
    model = {"offset_per": "target", "fit_scale": True, "strategy": Multistart(starts=1), "seed": 0}
    held = {"sigma": 0.01, "soft_anchors": {"A0": 0.1}, "box": ":,:,0:10"}
    result = solve(instance, **model, **held, error_bars=True)
    dgcycle.write(result, path := tmp_path / "result.json")
    assert json.loads(path.read_text())["version"] == 3
    for copy in dgcycle.load_result(path), pickle.loads(pickle.dumps(result)):
        assert str(copy) == str(result)
        again = solve(datasets.shuffled(copy.instance, seed=1), **model)
        assert str(again.instance._placement) == str(result.instance._placement)
        assert room.found(again) == pytest.approx(room.found(result), abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit_offset": True, "offset_per": "target"}, "cannot be combined with --offset-per"),
        ({"offset_per": "tag"}, "source"),
        ({"soft_anchors": True}, "needs standard deviations"),
        ({"soft_anchors": {0: 1}}, "no anchor"),
        ({"sigma": 0}, "above 0"),
        (
            {"fit_scale": True, "strategy": Multistart(None, MatrixFree(objective="quartic"))},
            "a fitted scale",
        ),
    ],
)
def test_what_cannot_be_combined_is_refused(hall, options, message):
    with pytest.raises(InputError, match=message):
        solve(hall().instance(), **options)


def test_what_the_instance_rules_out_is_refused(hall):
    room = hall()
    with pytest.raises(InputError, match="two anchors"):
        solve(room.instance(anchored=False), fit_scale=True)
    with pytest.raises(InputError, match="weights or sigmas"):
        solve(room.instance(sigmas=np.ones(30)), sigma=1)
    with pytest.raises(InputError, match=r"negative.*--fit-offset"):
        solve(room.instance(room.lengths - 9, signed=True))
    with pytest.raises(InputError, match="add --sigma"):
        solve(Instance([(0, 1)], [0.0], dim=1), relative_sigma=0.1)


def test_the_summary_says_which_column_softened_the_anchors(tmp_path, capsys):
    anchors = tmp_path / "anchors.csv"
    anchors.write_text("id,x,y,sd\nA,0,0,0.1\nB,10,0,0.1\nC,10,8,0\nD,0,8,0\n")
    ranges, options = SOLVES / "moving-tag/ranges.csv", "--dim 2 --by timestamp --soft-anchors"
    assert main(["solve", str(ranges), "--anchors", str(anchors), *options.split()]) == 0
    summary = capsys.readouterr().out
    assert "2 anchors, 2 soft anchors" in summary
    assert "y, sigma = sd)" in summary
