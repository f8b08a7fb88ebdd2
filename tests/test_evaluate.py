import numpy as np
import pyomo.environ as pyo
import pytest

import dgcycle
from dgcycle import InputError, Instance, Observations, evaluate, solve
from dgcycle.datasets import disk_graph
from dgcycle.formulations import by_name
from dgcycle.restraints import Volume

TRIANGLE = Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2)
BASELINE = Instance.from_edges(
    [("A", "T", 5), ("B", "T", 5)], dim=2, anchors={"A": (0, 0), "B": (6, 0)}
)


def test_anothers_points_are_judged_and_saved_as_they_are(tmp_path):
    instance, points = disk_graph(20, anchors=3, seed=0)
    free = {label: at for label, at in enumerate(points) if label not in instance.anchors}
    dgcycle.write(evaluate(instance, free), tmp_path / "result.json")
    result = dgcycle.load_result(tmp_path / "result.json")
    assert (result.status, result.method) == ("realized", "given")
    assert np.array_equal(result.x, points)


def test_points_that_are_no_fit_get_no_error_bars_and_a_fit_does():
    instance, points = disk_graph(20, noise=0.01, seed=0)
    rough = evaluate(instance, np.random.default_rng(0).normal(points, 0.2))
    assert rough.objective == pytest.approx(dgcycle.metrics.stress(instance, rough.x))
    assert "solve(start=...)" in str(rough).splitlines()[0]
    assert "standard deviation" not in str(rough)
    fit = evaluate(instance, solve(instance, seed=0, relative_sigma=0.01), relative_sigma=0.01)
    assert fit.status == "realized"
    assert "standard deviation" in str(fit)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"A": (0, 0)}, "lacks T"),
        ({"A": (1, 0), "T": (3, 4)}, "'A' away from its known position"),
        (np.zeros((2, 2)), r"shape \(3, 2\)"),
        ({"T": (np.inf, 0)}, "infinite"),
        ("points.csv", "read_points"),
        (by_name("cycle"), "must be points"),
    ],
)
def test_an_answer_that_cannot_be_judged_is_refused(points, message):
    with pytest.raises(InputError, match=message):
        evaluate(BASELINE, points)


def test_a_model_that_pyomo_solved_is_read_back():
    line = Instance([[0, 1], [1, 2], [0, 2]], [2, 3, 5], dim=1)
    model = by_name("cycle-l1").build(line)
    with pytest.raises(InputError, match=r"y\[0, 0\] has no value"):
        evaluate(line, model)
    pyo.SolverFactory("highs").solve(model)
    result = evaluate(line, model)
    assert (result.status, result.norm) == ("realized", "l1")
    assert np.abs(result.variables["y"]).ravel() == pytest.approx([2, 3, 5])


def test_lengths_are_measured_in_the_norm_of_the_answer():
    points = [[0, 0], [1, 2], [4, 1]]
    given = evaluate(TRIANGLE, points, norm="l1")
    assert (given.status, given.objective) == ("realized", 0)
    assert evaluate(TRIANGLE, given).status == "realized"
    assert evaluate(TRIANGLE, given, norm="l2").lde == pytest.approx(5 - 17**0.5)
    with pytest.raises(InputError, match="unknown norm"):
        evaluate(TRIANGLE, points, norm="l3")


def test_a_box_must_hold_and_an_offset_is_not_dropped():
    boxed = solve(BASELINE, box="0:6,0:9", seed=0).instance
    assert evaluate(boxed, {"T": (3, 4)}).status == "realized"
    with pytest.raises(InputError, match="'T' outside the box"):
        evaluate(boxed, {"T": (3, -4)})
    with pytest.raises(InputError, match="plain lengths"):
        evaluate(BASELINE, solve(BASELINE, fit_offset=True, seed=0))


def test_soft_anchors_may_move_and_that_counts():
    instance = disk_graph(20, anchors=3, noise=0.01, seed=0)[0]
    fit = solve(instance, soft_anchors=0.05, sigma=0.01, seed=0)
    judged = evaluate(fit.instance, fit)
    assert np.array_equal(judged.x, fit.x)
    assert judged.objective == pytest.approx(fit.objective)
    assert judged.objective > dgcycle.metrics.stress(fit.instance, fit.x)


def test_a_mirror_image_pays_for_its_restraints_and_observations():
    def rise(ends, read):
        return ends[:, 1, 1] - ends[:, 0, 1] - read

    points = np.array([[0.0, 0], [3, 0], [3, 4]])
    for instance in (
        TRIANGLE.with_restraints([Volume(("a", "b", "c"), 5, 7)]),
        TRIANGLE.with_observations(Observations("rise", rise, [("b", "c")], [4.0])),
    ):
        right, mirrored = (evaluate(instance, points * [1, side]) for side in (1, -1))
        assert (right.status, right.objective) == ("realized", pytest.approx(0))
        assert mirrored.status != "realized"
        assert mirrored.objective > 1


@pytest.mark.parametrize("axes", [[0, 0], [1, 0]])
def test_collapsed_points_are_not_blamed_on_the_data(axes):
    flat = solve(Instance(TRIANGLE.edges, TRIANGLE.distances, dim=1), seed=0).x * axes
    assert "no fit" in str(evaluate(TRIANGLE, flat)).splitlines()[0]
