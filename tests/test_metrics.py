import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import dgcycle
from dgcycle import Instance, Result, metrics

POINTS = np.random.default_rng(0).normal(size=(12, 3))
TURN = Rotation.from_rotvec([0.3, -1.1, 2.0])


def test_errors_are_distances_to_the_intervals():
    rows = [(0, 1, 4), (0, 2, 4, 6), (1, 2, 1, 9), (0, 3, None, 1)]
    instance = Instance.from_edges(rows, dim=2, weights=[1, 2, 1, 3])
    x = [[0, 0], [3, 4], [3, 0], [0, 3]]
    assert metrics.residuals(instance, x).tolist() == [1, -1, 0, 2]
    assert (dgcycle.mde(instance, x), dgcycle.lde(instance, x)) == (1, 2)
    assert metrics.stress(instance, x) == 15
    assert metrics.residuals(instance, x, norm="l1")[0] == 3
    assert metrics.residuals(instance, x, norm="linf")[0] == 0


def test_rmsd_without_reflection_agrees_with_scipy():
    mirrored = TURN.apply(POINTS * [1, 1, -1]) + 7
    centred = [points - points.mean(axis=0) for points in (POINTS, mirrored)]
    expected = Rotation.align_vectors(*centred)[1] / np.sqrt(len(POINTS))
    assert dgcycle.rmsd(mirrored, POINTS, reflection=False) == pytest.approx(expected)
    assert dgcycle.rmsd(mirrored, POINTS) == pytest.approx(0, abs=1e-12)


def test_a_result_aligns_to_some_labelled_points():
    instance = Instance.from_points(POINTS, 9, labels="abcdefghijkl")
    result = Result(instance=instance, x=TURN.apply(POINTS) + 3, objective=0, tolerance=1e-6)
    known = dict(zip("abcd", POINTS, strict=False))
    assert result.aligned(known).x == pytest.approx(POINTS)
    assert result.rmsd(known, reflection=False) == pytest.approx(0, abs=1e-12)
    with pytest.raises(dgcycle.InputError, match="no vertex 'z'"):
        result.aligned({"z": (0, 0, 0)})
