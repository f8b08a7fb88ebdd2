"""The default tolerance decides a status, and nothing else."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import dgcycle
from dgcycle import Instance, datasets
from dgcycle.solvers import LocalSolution, MatrixFree, Multistart

SURVEYS = ["benning-8-2", "benning-8-8", "ghilani-14-5", "hoepke", "strang-borre", "wolf-3d"]
ROOM = {"A": (0, 0), "B": (10, 0), "C": (10, 8), "D": (0, 8)}


def survey(folder):
    with (folder / "expected.csv").open() as file:
        rows = list(csv.DictReader(file))
    axes = [axis for axis in "xyz" if axis in rows[0]]
    instance = dgcycle.read(folder / "ranges.csv", dim=len(axes))
    if (folder / "anchors.csv").exists():
        anchors = dgcycle.io.read_points(folder / "anchors.csv", instance=instance)
        instance = instance.with_anchors(anchors)
    label = {str(label): label for label in instance.labels}
    return instance, {label[row["label"]]: [float(row[axis]) for axis in axes] for row in rows}


def further_move(result):
    """How far SciPy, with tight tolerances, still moves any point."""
    instance = result.instance
    free = np.setdiff1d(np.arange(instance.n), instance.anchor_indices)

    def moved(steps):
        x = result.x.copy()
        x[free] += steps.reshape(-1, instance.dim)
        return x

    def errors(steps):
        lengths = np.linalg.norm(np.subtract(*moved(steps)[instance.edges.T]), axis=1)
        return (lengths - instance.distances) * np.sqrt(instance.weights)

    options = {"jac": "3-point", "ftol": 1e-12, "gtol": None, "max_nfev": 8}
    x = moved(least_squares(errors, np.zeros(len(free) * instance.dim), **options).x)
    return np.abs((x if instance.anchors else dgcycle.align(x, result.x)) - result.x).max()


@pytest.mark.parametrize("name", SURVEYS)
def test_published_surveys_to_a_tenth_of_a_millimetre(real_data, name):
    instance, published = survey(real_data / "survey" / name)
    result = dgcycle.solve(instance, seed=0)
    if len(instance.anchors) <= instance.dim or name == "wolf-3d":  # the frame or a side is open
        result = result.aligned(published | instance.anchors)
    for label, position in published.items():
        assert result.positions[label] == pytest.approx(position, abs=1e-4)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_the_textbook_blunder_is_found_far_below_the_tolerance(real_data, loss):
    instance = survey(real_data / "survey/hoepke")[0]
    assert dgcycle.solve(instance, seed=0).objective == pytest.approx(343.644, abs=1e-3)
    assert dgcycle.solve(instance, loss=loss, seed=0).outliers == []
    blunder = instance.distances == 1789.449
    spoilt = Instance(instance.edges, instance.distances + 0.05 * blunder, dim=2)
    assert np.array_equal(dgcycle.solve(spoilt, loss=loss, seed=0).outlier_mask, blunder)


@pytest.mark.parametrize("sigmas", [False, True])
@pytest.mark.parametrize("anchors", [0, 4])
@pytest.mark.parametrize("noise", [0.0, 0.002, 0.012])
def test_kilometres_to_the_millimetre_are_fitted_to_the_end(noise, anchors, sigmas):
    """The largest noise leaves errors close to the tolerance, which must not attract the fit."""
    base = datasets.disk_graph(40, mean_degree=11, anchors=anchors, seed=3)[0]
    unit, rng = 1000 / base.scale, np.random.default_rng(1)
    instance = Instance(
        base.edges,
        np.round(base.distances * unit + rng.normal(0, noise, base.m), 3),
        dim=2,
        sigmas=np.full(base.m, noise or 0.001) if sigmas else None,
        anchors={label: at * unit + [4e5, 5e6] for label, at in base.anchors.items()},
    )
    assert further_move(dgcycle.solve(instance, seed=0)) < 1e-4


def test_a_chosen_tolerance_is_met_where_least_squares_would_miss_it():
    rows = [(0, 1, 1.0), (1, 2, 1.0), (0, 2, 2.3)]
    instance = Instance.from_edges(rows, dim=1, weights=[10, 10, 1])
    assert dgcycle.solve(instance, seed=0).lde == pytest.approx(0.25)
    assert dgcycle.solve(instance, tolerance=0.15, seed=0).status == "realized"


@pytest.mark.parametrize("seed", range(4))
def test_a_flip_that_hides_within_the_tolerance_is_undone(seed):
    points = np.array([[0, 0], [1000, 0.006], [2000, 0], [900, 800], [1000, -900], [300, -500.0]])
    edges = np.array([(0, 3), (1, 3), (2, 3), *((i, j) for j in (4, 5) for i in range(3)), (4, 5)])
    lengths = np.linalg.norm(np.subtract(*points[edges.T]), axis=1).round(4)
    instance = Instance(edges, lengths, dim=2, anchors=dict(enumerate(points[:3])))
    assert dgcycle.solve(instance, seed=seed).x == pytest.approx(points, abs=0.01)


@given(st.sampled_from([0.0, 154.7, 1234800.0]), st.sampled_from([0.0, 5e6]), st.integers(0, 999))
def test_neither_the_offset_nor_the_origin_enters_the_tolerance(offset, origin, seed):
    tag = np.random.default_rng(seed).uniform([1, 1], [4, 3])
    lengths = {name: np.linalg.norm(tag - at) for name, at in ROOM.items()}

    def solved(offset, origin):
        rows = [(name, "T", length + offset) for name, length in lengths.items()]
        anchors = {name: np.add(at, origin) for name, at in ROOM.items()}
        instance = Instance.from_edges(rows, dim=2, anchors=anchors)
        return dgcycle.solve(instance, fit_offset=True, seed=0)

    result = solved(offset, origin)
    assert result.tolerance == pytest.approx(solved(0.0, 0.0).tolerance)
    assert result.positions["T"] - origin == pytest.approx(tag, abs=1e-5)
    assert result.offset == pytest.approx(offset, abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_satellite_ranges(seed):
    rng = np.random.default_rng(seed)
    receiver, sky = np.array([0, 0, 6.371e6]), rng.normal(size=(7, 3))
    sky[:, 2] = np.abs(sky[:, 2]) + 1
    sky *= 2.656e7 / np.linalg.norm(sky, axis=1, keepdims=True)
    ranges = (np.linalg.norm(sky - receiver, axis=1) + 85_000).round(3)
    instance = Instance([(s, 7) for s in range(7)], ranges, dim=3, anchors=dict(enumerate(sky)))
    assert dgcycle.solve(instance, fit_offset=True, seed=seed).x[7] == pytest.approx(
        receiver, abs=0.05
    )


def test_an_offset_that_runs_away_is_not_passed_off_as_an_answer():
    rows = [("A", "T", 3.61), ("B", "T", 7.28), ("C", "T", 30.0), ("D", "T", 6.71)]
    instance = Instance.from_edges(rows, dim=2, anchors=ROOM)
    result = dgcycle.solve(instance, Multistart(starts=1), fit_offset=True, seed=0)
    assert any("offset is not determined" in note for note in result.notes)


def test_the_summary_names_the_objective_that_was_minimised():
    class Own:
        def prepare(self, problem, formulation):
            return lambda start, attempt: LocalSolution(x=start.x, objective=42.0)

    noisy = datasets.disk_graph(20, noise=0.05, seed=0)[0]
    solvers = None, MatrixFree(objective="quartic"), Own()
    plain, quartic, own = (
        str(dgcycle.solve(noisy, Multistart(None, s, starts=1))) for s in solvers
    )
    assert "(squared loss)" in plain
    assert "(quartic" in quartic
    assert "42 (the local solver's own)" in own


def test_the_history_says_parts_only_when_the_graph_was_split():
    whole = datasets.random_graph(30, dim=2, mean_degree=12, noise=0.05, seed=0)[0]
    tailed = Instance([*whole.edges, (0, 30)], [*whole.distances, 1.0], dim=2)
    assert "parts" not in dgcycle.solve(whole, seed=0).history[0].init
    assert "parts" in dgcycle.solve(tailed, seed=0).history[0].init
