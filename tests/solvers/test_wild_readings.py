"""Robust losses where there is little to spare."""

from itertools import combinations

import numpy as np
import pytest

import dgcycle
from dgcycle import Instance, datasets

ROOM = np.array([[0, 0], [10, 0], [10, 8], [0, 8.0]])
HALL = np.array([[0, 0, 0], [10, 0, 4], [10, 8, 0], [0, 8, 4], [5, -2, 6.0]])


def ranged(anchors, tags, errors, **options):
    """Every tag's range to every anchor, tag by tag."""
    x = np.vstack([anchors, tags])
    edges = np.array([(a, t) for t in range(len(anchors), len(x)) for a in range(len(anchors))])
    lengths = np.linalg.norm(np.subtract(*x[edges.T]), axis=1) + np.ravel(errors)
    return Instance(edges, lengths, dim=x.shape[1], anchors=dict(enumerate(anchors)), **options)


def says_it_cannot_tell(result):
    return "cannot tell which" in str(result) and "none suspected" not in str(result)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_the_one_wild_range_of_four(loss):
    rows = [("A", "T", 3.61), ("B", "T", 7.28), ("C", "T", 30.0), ("D", "T", 6.71)]
    instance = Instance.from_edges(rows, dim=2, anchors=dict(zip("ABCD", ROOM, strict=True)))
    result = dgcycle.solve(instance, loss=loss, seed=0)
    assert result.outliers == [("C", "T")]
    assert result.positions["T"] == pytest.approx([3, 2], abs=0.01)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.parametrize("anchors", [ROOM, HALL], ids=["2D", "3D"])
@pytest.mark.parametrize("seed", range(1000, 1005))
def test_one_reading_to_spare_singles_out_the_wild_one(anchors, loss, seed):
    rng = np.random.default_rng(seed)
    tag, wild = rng.uniform(1, 4, anchors.shape[1]), np.arange(len(anchors)) == seed % 4
    errors = rng.normal(0, 0.01, len(anchors)) + rng.uniform(4, 20) * wild
    result = dgcycle.solve(ranged(anchors, tag, errors), loss=loss, seed=seed)
    assert np.array_equal(result.outlier_mask, wild)
    assert result.x[-1] == pytest.approx(tag, abs=0.1)


@pytest.mark.parametrize("seed", range(1000, 1008))
def test_plain_noise_accuses_no_reading(seed):
    rng = np.random.default_rng(seed)
    instance = ranged(ROOM, rng.uniform(1, 7, 2), rng.normal(0, 0.03, 4))
    assert "none suspected" in str(dgcycle.solve(instance, loss="cauchy", seed=seed))


def test_many_tags_that_each_have_a_wild_range():
    rng = np.random.default_rng(0)
    tags, wild = rng.uniform(1, 7, (40, 2)), np.eye(4, dtype=bool)[rng.integers(4, size=40)]
    errors = rng.normal(0, 0.005, (40, 4)) + wild * rng.uniform(8, 20, (40, 4))
    result = dgcycle.solve(ranged(ROOM, tags, errors), loss="cauchy", seed=0)
    assert np.array_equal(result.outlier_mask, wild.ravel())
    assert result.x[4:] == pytest.approx(tags, abs=0.05)


def test_a_wild_range_beside_an_offset():
    anchors, errors = np.vstack([ROOM, [4, -3]]), 500 + np.array([0.002, -0.001, 6, 0.001, 0])
    result = dgcycle.solve(ranged(anchors, [3, 2], errors), loss="cauchy", fit_offset=True, seed=0)
    assert result.outliers == [(2, 5)]
    assert result.x[-1] == pytest.approx([3, 2], abs=0.02)


def test_a_wild_side_of_a_small_free_network():
    points = np.array([[0, 0], [9, 1], [11, 7], [4, 10], [-2, 5.0]])
    edges = np.array(list(combinations(range(5), 2)))
    lengths = np.linalg.norm(np.subtract(*points[edges.T]), axis=1).round(2)
    lengths[3] += 6
    result = dgcycle.solve(Instance(edges, lengths, dim=2), loss="cauchy", seed=0)
    assert result.outliers == [(0, 4)]
    assert result.rmsd(points) < 0.02


def test_stated_sigmas_expose_a_smaller_blunder():
    errors = [0.012, -0.008, 0.2, 0.01]
    instance = ranged(ROOM, [3, 2], errors, sigmas=[0.01] * 4)
    assert dgcycle.solve(instance, loss="cauchy", seed=0).outliers == [(2, 4)]


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_three_ranges_show_that_one_is_wrong_but_not_which(loss):
    result = dgcycle.solve(ranged(ROOM[:3], [4, 3], [0, 2, 0]), loss=loss, seed=0)
    assert says_it_cannot_tell(result)
    assert result.outliers == []


def test_two_explanations_that_fit_equally_are_both_named():
    """The wild range is the true one of the tag's mirror image across the first two anchors."""
    mirrored = np.linalg.norm(ROOM[2] - [3, -2]) - np.linalg.norm(ROOM[2] - [3, 2])
    result = dgcycle.solve(ranged(ROOM, [3, 2], [0, 0, mirrored, 0]), loss="cauchy", seed=0)
    assert says_it_cannot_tell(result)
    assert result.notes[0].endswith("(2, 4), (3, 4)")


def test_a_point_of_a_large_network_with_one_reading_to_spare():
    base, points = datasets.disk_graph(60, mean_degree=20, noise=0.002, seed=0)
    near = np.argsort(np.linalg.norm(points - points.mean(axis=0), axis=1))[[8, 14, 20]]
    lengths = np.linalg.norm(points[near] - points.mean(axis=0), axis=1) * [1, 1.3, 1]
    instance = Instance([*base.edges, *((v, 60) for v in near)], [*base.distances, *lengths], dim=2)
    assert says_it_cannot_tell(dgcycle.solve(instance, loss="cauchy", seed=0))


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("seed", range(1000, 1006))
def test_wild_ranges_that_drag_a_lone_tag_far_away(count, seed):
    rng = np.random.default_rng(seed)
    anchors, tag, wild = rng.uniform(0, 10, (12, 3)), rng.uniform(1, 9, 3), np.arange(12) < count
    errors = rng.normal(0, 0.02, 12) + wild * rng.uniform(15, 25, 12)
    result = dgcycle.solve(ranged(anchors, tag, errors), loss="cauchy", seed=seed)
    assert result.outlier_mask[wild].all()
    assert result.x[-1] == pytest.approx(tag, abs=0.1)
