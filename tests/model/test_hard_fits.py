"""Inputs in the seams between options. Each folder of `fits` has its command and its truth."""

from itertools import count
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dgcycle
from dgcycle.cli import main
from dgcycle.io import read_points
from dgcycle.solvers import Deadline


@pytest.fixture
def solved(tmp_path, monkeypatch):
    def solved(name, *, without="never"):
        monkeypatch.chdir(Path(__file__).with_name("fits") / name)
        words = [w for w in Path("command").read_text().split()[1:] if not w.startswith(without)]
        assert main([*words, "--out", str(tmp_path / "result.json")]) == 0
        return dgcycle.load_result(tmp_path / "result.json")

    return solved


def far_off(result):
    """The labels that are further from the truth than their error bars allow."""
    errors, truth = dgcycle.uncertainty(result), read_points("truth.csv")
    rows = {label: result.instance.index(label) for label in truth}
    return {
        label
        for label, row in rows.items()
        if np.linalg.norm(result.x[row] - truth[label])
        > 5 * np.linalg.norm(errors.std[row]) + 1e-12
    }


@pytest.mark.parametrize(
    "name",
    [
        "scale-and-wild-reading",
        "scale-blames-good-reading",
        "huber-flipped-point",
        "intervals-missed-mirror",
        "line-offset-box",
        "slow-exact-huber",
    ],
)
def test_each_point_is_at_the_truth_or_is_called_ambiguous(solved, name):
    result = solved(name)
    assert far_off(result) <= set(dgcycle.uncertainty(result).ambiguous)


def test_a_box_that_holds_the_truth_does_no_harm_on_a_line(solved):
    boxed, free = solved("line-offset-box"), solved("line-offset-box", without="--box")
    assert boxed.objective == pytest.approx(free.objective)
    assert boxed.objective < 1e-3
    assert boxed.offset == pytest.approx(1.217, abs=0.02)


def test_exact_data_with_outliers_needs_few_starts(solved):
    assert solved("slow-exact-huber").starts <= 6


def test_latitudes_with_clocks_and_a_scale_need_few_steps(solved):
    result = solved("slow-latitudes")
    assert dgcycle.uncertainty(result).sigma0 == pytest.approx(0.895, abs=0.005)
    assert sum(start.iterations for start in result.history) < 200


@pytest.mark.parametrize("box", [None, "0:10,0:10,0:10"])
def test_tags_get_their_places_even_when_the_time_is_up(box):
    rng = np.random.default_rng(0)
    anchors, tags = rng.uniform(0, 10, (8, 3)), rng.uniform(0, 10, (5000, 3))
    ranges = np.abs(cdist(anchors, tags) + rng.normal(0, 0.03, (8, 5000)))
    edges = np.argwhere(np.ones(ranges.shape)) + np.array([0, 8])
    instance = dgcycle.Instance(edges, ranges.ravel(), dim=3, anchors=dict(enumerate(anchors)))
    result = dgcycle.solve(instance, seed=0, box=box, time_limit=0.02)
    assert (np.linalg.norm(result.x[8:] - tags, axis=1) > 1).mean() < 0.01


def test_points_that_the_time_limit_leaves_out_are_counted_and_blank(monkeypatch, tmp_path):
    instance = dgcycle.datasets.disk_graph(3000, mean_degree=20, seed=0)[0]
    looks = count()
    monkeypatch.setattr(Deadline, "remaining", property(lambda _: 9.0 * (next(looks) < 15)))
    monkeypatch.setattr(Deadline, "expired", property(lambda self: not self.remaining))
    result = dgcycle.solve(instance, seed=0, time_limit=9)
    blank = np.isnan(list(result.positions.values())).all(axis=1)
    assert 1000 < blank.sum() < 3000
    assert f"before {blank.sum():,} points had a place" in str(result)
    placed = ~blank[instance.edges].any(axis=1)
    assert np.median(np.abs(result.residuals[placed])) < 1e-6
    for name in "x.csv", "x.json":
        dgcycle.write(result, tmp_path / name)
    rows = (tmp_path / "x.csv").read_text().splitlines()[1:]
    assert [row.endswith(",,") for row in rows] == blank.tolist()
    assert dgcycle.load_result(tmp_path / "x.json").to_pandas().equals(result.to_pandas())
