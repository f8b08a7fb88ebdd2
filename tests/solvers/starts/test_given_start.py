"""`start=` and `--start`."""

import numpy as np
import pandas
import pytest

import dgcycle
from dgcycle import InputError, Instance, datasets
from dgcycle.cli import main
from dgcycle.formulations import EdgeFormulation
from dgcycle.solvers import Multistart

BASELINE = Instance.from_edges(
    [("A", "T", 5), ("B", "T", 5)], dim=2, anchors={"A": (0, 0), "B": (8, 0)}
)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("loss", ["squared", "cauchy"])
def test_it_chooses_among_answers_that_tie(side, loss):
    result = dgcycle.solve(BASELINE, start={"T": (3, side)}, loss=loss, seed=0)
    assert result.positions["T"] == pytest.approx([4, 3 * side], abs=1e-4)
    assert result.history[0].init.startswith("given")


def under_a_ceiling(seed, sag):
    rng = np.random.default_rng(seed)
    anchors = np.array([(0, 0, 3), (10, 0, 3), (10, 8, 3 - sag), (0, 8, 3), (5, 9, 3)])
    truth = np.vstack([anchors, rng.uniform([1, 1, 0.8], [9, 7, 1.2], (20, 3))])
    edges = np.argwhere(np.ones((5, 20))) + np.array([0, 5])
    lengths = np.linalg.norm(np.subtract(*truth[edges.T]), axis=1) + rng.normal(0, 0.02, 100)
    return Instance(
        edges, lengths, dim=3, sigmas=[0.02] * 100, anchors=dict(enumerate(anchors))
    ), truth


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"soft_anchors": 0.01}])
@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_does_not_take_a_point_from_its_side(seed, options):
    instance, truth = under_a_ceiling(seed, sag=0.01)
    assert dgcycle.solve(instance, start=truth, seed=0, **options).rmsd(truth) < 0.15


@pytest.mark.parametrize("loss", ["squared", "cauchy"])
def test_a_side_that_the_readings_refute_is_left(loss):
    instance, truth = under_a_ceiling(0, sag=2.5)
    start = truth.copy()
    start[7, 2] = 4.5
    assert dgcycle.solve(instance, start=start, loss=loss, seed=0).rmsd(truth) < 0.15


def test_a_frame_is_read_by_its_labels_and_its_axes():
    backwards = pandas.DataFrame({"y": [-3.3], "x": [3.8]}, ["T"])
    result = dgcycle.solve(BASELINE, start=backwards, seed=0, sigma=0.1, error_bars=True)
    assert result.positions["T"] == pytest.approx([4, -3])
    assert dgcycle.solve(BASELINE, start=result.to_pandas()).x == pytest.approx(result.x)
    anchors = pandas.DataFrame({"Y": [0, 0], "X": [0, 8]}, ["A", "B"])
    assert BASELINE.with_anchors(anchors).anchor_positions.tolist() == [[0, 0], [8, 0]]
    with pytest.raises(InputError, match="no vertex 't'"):
        dgcycle.solve(BASELINE, start=result.to_pandas().rename({"T": "t"}))


def test_a_list_of_all_models_stays_in_its_frame():
    triangle = Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2)
    start = np.array([(100, 0), (103, 0), (103, 4)])
    assert dgcycle.ensemble(triangle, "all", start=start)[0].x == pytest.approx(start)


@pytest.mark.parametrize("form", ["array", "mapping", "frame", "result", "some"])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_with_no_anchors_the_result_stays_in_its_frame(form, noise):
    instance, truth = datasets.disk_graph(60, mean_degree=14, noise=noise, seed=3)
    truth = truth[:, ::-1] + 1000
    rough = truth + np.random.default_rng(0).normal(0, 0.02 * instance.scale, truth.shape)
    start = {
        "array": rough,
        "mapping": dict(zip(instance.labels, rough, strict=True)),
        "frame": pandas.DataFrame(rough, instance.labels)[::-1],
        "result": dgcycle.Result(instance=instance, x=rough, objective=0, tolerance=1),
        "some": dict(zip(instance.labels[:10], rough, strict=False)),
    }[form]
    result = dgcycle.solve(instance, start=start, seed=0)
    assert np.abs(result.x - truth).max() < 0.15 * instance.scale


def test_a_pyomo_model_begins_there_too():
    pytest.importorskip("cyipopt")
    result = dgcycle.solve(BASELINE, Multistart(EdgeFormulation(), starts=1), start={"T": (3, -1)})
    assert result.positions["T"] == pytest.approx([4, -3], abs=1e-4)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"U": (1, 1)}, "no vertex 'U'"),
        ({"T": (1, 1, 1)}, "position of 'T'"),
        ({"T": (1, np.inf)}, "'T' is infinite"),
        ({}, "no point"),
        (np.zeros((2, 2)), "the start"),
        ("points.csv", "read_points"),
    ],
)
def test_a_bad_one_is_refused(start, message):
    with pytest.raises(InputError, match=message):
        dgcycle.solve(BASELINE, start=start)


@pytest.mark.parametrize("name", ["start.csv", "start.json"])
def test_from_the_command_line(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    instance, truth = datasets.disk_graph(30, mean_degree=14, seed=3)
    dgcycle.write(instance, "edges.csv")
    dgcycle.write(dgcycle.Result(instance=instance, x=50 - truth, objective=0, tolerance=1), name)
    assert main(["solve", "edges.csv", "--dim", "2", "--start", name, "--out", "x.csv"]) == 0
    found = dgcycle.io.read_points("x.csv")
    assert np.array([found[label] for label in instance.labels]) == pytest.approx(50 - truth)
    assert main(["solve", "edges.csv", "--dim", "2", "--start", name, "--out", name]) == 2
