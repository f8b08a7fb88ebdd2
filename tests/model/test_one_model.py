"""What holds only while every verb reads the same model."""

import pickle
from typing import NamedTuple

import numpy as np
import pandas
import pyproj
import pytest
from scipy.spatial.distance import cdist

import dgcycle
from dgcycle import Instance, datasets
from dgcycle.restraints import Separation, SummedDistance, Volume


def sensors(seed, noise=0.02, anchors=6):
    return datasets.disk_graph(80, mean_degree=9, noise=noise, anchors=anchors, seed=seed)[0]


def tags(seed, anchors):
    rng = np.random.default_rng(seed)
    known, points = rng.uniform(0, 10, (anchors, 2)), rng.uniform(0, 10, (4, 2))
    edges = np.argwhere(np.ones((anchors, 4))) + np.array([0, anchors])
    readings = cdist(known, points).ravel() + rng.normal(0, 0.02, len(edges)) * (anchors > 2)
    return Instance(edges, readings, dim=2, anchors=dict(enumerate(known)))


def hinged(seed):
    rows = [("a", "b", 3), ("b", "c", 4), ("a", "c", 5), ("c", "d", 1)]
    return Instance.from_edges(rows, dim=2)


INSTANCES = {
    "noisy network": sensors,
    "exact network": lambda seed: sensors(seed, noise=0),
    "free network": lambda seed: sensors(seed, anchors=0),
    "tags": lambda seed: tags(seed, 5),
    "tags that flip": lambda seed: tags(seed, 2),
    "hinge": hinged,
}
ROOMY = "-1000:1000,-1000:1000"


@pytest.mark.parametrize("name", INSTANCES)
@pytest.mark.parametrize("options", [{}, {"loss": "cauchy"}, {"fit_offset": True}], ids=str)
def test_a_box_that_binds_nothing_changes_no_solve(name, options):
    instance = INSTANCES[name](1)
    free, boxed = (dgcycle.solve(instance, seed=0, box=box, **options) for box in (None, ROOMY))
    assert boxed.x == pytest.approx(free.x, abs=1e-6)
    assert (boxed.status, boxed.notes, boxed.proof) == (free.status, free.notes, free.proof)
    assert [start.init for start in boxed.history] == [start.init for start in free.history]
    ours, theirs = dgcycle.uncertainty(boxed), dgcycle.uncertainty(free)
    assert ours.ambiguous == theirs.ambiguous
    assert ours.std == pytest.approx(theirs.std, rel=1e-4)


@pytest.mark.parametrize("name", INSTANCES)
def test_a_box_that_binds_nothing_changes_no_check(name):
    instance = INSTANCES[name](2)
    free, boxed = (dgcycle.check(instance, seed=0, box=box).to_dict() for box in (None, ROOMY))
    assert boxed.pop("lde") == pytest.approx(free.pop("lde"), abs=1e-9)
    assert boxed == free


@pytest.mark.parametrize("models", [3, "all"])
def test_a_box_that_binds_nothing_changes_no_ensemble(models):
    free, boxed = (dgcycle.ensemble(tags(3, 2), models, seed=0, box=box) for box in (None, ROOMY))
    assert boxed.x == pytest.approx(free.x, abs=1e-6)


class Case(NamedTuple):
    instance: Instance
    options: dict
    truth: np.ndarray


def rise(points, values):
    return points[:, 1, 2] - points[:, 0, 2] - values


def case_of(*kinds):
    """Six anchors and five points, each read from all the others, exactly."""
    rng = np.random.default_rng(5)
    truth = rng.uniform(0, 10, (11, 3))
    edges = np.array([(i, j) for j in range(6, 11) for i in range(j)])
    anchors, options = dict(enumerate(truth[:6])), {}
    in_space = truth
    if "latitudes" in kinds:
        angles = np.array([47.0, 8.0]) + 1e-5 * truth[:, :2]
        to_space = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978")
        in_space = np.column_stack(to_space.transform(*angles.T, truth[:, 2]))
        truth = np.column_stack([angles, truth[:, 2]])
        anchors = dict(enumerate(truth[:6]))
    readings = cdist(in_space, in_space)[tuple(edges.T)]
    if "scale" in kinds:
        readings, options["fit_scale"] = 1.3 * readings, True
    if "offset" in kinds:
        readings, options["fit_offset"] = readings + 2.0, True
    if "clocks" in kinds:
        readings, options["offset_per"] = readings + 3.0 * edges[:, 1], "target"
    if "heights" in kinds:
        anchors |= {vertex: [np.nan, np.nan, truth[vertex, 2]] for vertex in (6, 7)}
    if "box" in kinds:
        options["box"] = ":,:,0:10"
    if "soft anchors" in kinds:
        options |= {"soft_anchors": 0.01, "sigma": 0.01}
    if "latitudes" in kinds:
        anchors = pandas.DataFrame.from_dict(anchors, "index", columns=["lat", "lon", "height"])
    bounds = {"lower": readings, "upper": readings + 1e-6 * ("intervals" in kinds)}
    instance = Instance(edges, dim=3, **bounds).with_anchors(anchors)
    if "restraints" in kinds:
        sign = np.linalg.det(in_space[7:10] - in_space[6])
        hand = {"lower": 0} if sign > 0 else {"upper": 0}
        reach = 1.1 * np.linalg.norm(in_space[6] - in_space[7])
        near = SummedDistance([(6, 7), (6, 8)], upper=reach)
        instance = instance.with_restraints([Volume([6, 7, 8, 9], **hand), near, Separation(0.1)])
    if "observations" in kinds:
        rises = truth[7:, 2] - truth[6, 2]
        levelled = dgcycle.Observations("rise", rise, [(6, j) for j in range(7, 11)], rises)
        instance = instance.with_observations(levelled)
    return Case(instance, options, truth)


OPTIONS = ["heights", "box", "soft anchors", "latitudes", "offset", "clocks", "scale"]
KINDS = [(kind,) for kind in ("distances", "intervals", "restraints", "observations", *OPTIONS)]
KINDS += [(kind, option) for kind in ("restraints", "observations") for option in OPTIONS]


def assert_true(result, case):
    found = np.array(list(result.positions.values()))
    degrees = np.array([1e5, 1e5, 1]) if case.truth[0, 0] > 40 else 1
    assert result.status == "realized"
    assert np.abs((found - case.truth) * degrees).max() < 2e-3


@pytest.mark.parametrize("kinds", KINDS, ids=" and ".join)
def test_every_kind_of_measurement_passes_through_every_verb(kinds, tmp_path):
    instance, options, _ = case = case_of(*kinds)
    result = dgcycle.solve(instance, seed=0, error_bars=True, **options)
    assert_true(result, case)
    assert_true(dgcycle.solve(instance, seed=0, loss="cauchy", **options), case)
    assert_true(dgcycle.solve(instance, seed=0, start=result, **options), case)
    assert_true(dgcycle.ensemble(instance, 1, seed=0, **options)[0], case)
    assert_true(pickle.loads(pickle.dumps(result)), case)

    errors = dgcycle.uncertainty(result)
    assert np.isfinite(errors.std).all()
    assert not errors.ambiguous
    report = dgcycle.check(instance, seed=0, **options)
    assert (report.feasible, report.unique) == (True, True)

    dgcycle.write(result, path := tmp_path / "result.json")
    loaded = dgcycle.load_result(path)
    assert_true(loaded, case)
    assert str(loaded) == str(result)
    assert loaded.to_pandas().equals(result.to_pandas())
