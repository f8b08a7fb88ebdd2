import logging
import pickle
import sys
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import dgcycle
from dgcycle import InputError, Instance, rmsd, solve
from dgcycle._util._wording import FORMULATIONS
from dgcycle.datasets import random_graph, shuffled
from dgcycle.errors import MissingDependencyError, UnsupportedModelError
from dgcycle.formulations import CycleFormulation, EdgeFormulation, Formulation, by_name
from dgcycle.graph import incidence_matrix
from dgcycle.solvers import (
    Attempt,
    Deadline,
    Ipopt,
    MatrixFree,
    Multistart,
    Newton,
    Problem,
    StartPoint,
)

pytest.importorskip("cyipopt")

EXACT = [*FORMULATIONS[:7], "edge-unconstrained"]
MAIN = ["edge", "cycle", "eulerian"]
TRIANGLE = Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2)


@dataclass
class Near:
    points: np.ndarray
    by: float = 0.0

    def propose(self, problem, attempt):
        return self.points + self.by * attempt.rng.normal(size=self.points.shape)


def solved(instance, formulation, init="random", starts=1, **options):
    builder = by_name(formulation) if isinstance(formulation, str) else formulation
    return solve(
        instance, Multistart(builder, Ipopt(), init=init, starts=starts), seed=0, **options
    )


def dense_graph(**options):
    return random_graph(12, dim=2, mean_degree=8, seed=3, **options)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("unit", [1e-9, 1e3])
def test_every_model_finds_the_points_in_any_unit_and_silently(name, unit, capfd):
    base, points = dense_graph()
    instance = Instance(base.edges, base.distances * unit, dim=2)
    result = solved(instance, name, Near(points * unit, 0.05 * unit))
    assert (result.status, result.method) == ("realized", name)
    assert rmsd(result.x / unit, points) < 1e-6
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", EXACT)
def test_a_realization_of_rounded_data_is_kept_in_a_few_iterations(name):
    instance, points = dense_graph(digits=6)
    result = solved(instance, name, Near(points))
    assert result.status == "realized"
    assert result.history[0].iterations <= 3
    assert "successfully" in result.history[0].message
    assert not any("constraints" in note for note in result.notes)


@pytest.mark.parametrize("name", MAIN)
def test_random_starts_solve_a_relabelled_instance(name):
    instance = shuffled(dense_graph()[0], seed=1)
    result = solved(instance, name, starts=10)
    assert result.status == "realized"
    assert rmsd(result.x, instance.reference) < 1e-6


@pytest.mark.parametrize("name", MAIN)
def test_noisy_weighted_data_ends_at_the_quartics_minimum(name):
    base, points = dense_graph(noise=0.05)
    weights = np.linspace(1, 9, base.m)
    instance = Instance(base.edges, base.distances, weights=weights, dim=2)
    incidence = incidence_matrix(instance)

    def quartic(v):
        return (
            weights @ (((incidence @ v.reshape(-1, 2)) ** 2).sum(axis=1) - base.distances**2) ** 2
        )

    expected = minimize(quartic, points.ravel())
    result = solved(instance, name, Near(points))
    assert result.objective == pytest.approx(expected.fun, rel=1e-6)
    assert result.objective == pytest.approx(quartic(result.x))
    assert rmsd(result.x, expected.x.reshape(-1, 2)) < 1e-4


@pytest.mark.parametrize("anchors", [0, 3])
def test_the_matrix_free_solver_agrees_with_the_cycle_model(anchors):
    instance, points = dense_graph(noise=0.05, anchors=anchors)
    strategy = Multistart(local_solver=MatrixFree(objective="quartic"), init=Near(points), starts=1)
    matrix_free, model = solve(instance, strategy, seed=0), solved(instance, "cycle", Near(points))
    assert matrix_free.objective == pytest.approx(model.objective, rel=1e-5)
    assert rmsd(matrix_free.x, model.x) < 1e-3 * instance.scale


@pytest.mark.parametrize(("name", "file"), [*((n, "1guu") for n in EXACT), ("eulerian", "100d")])
def test_proteins_are_realized_from_auto_starts(name, file, real_data):
    result = solved(dgcycle.read(real_data / "paper" / f"{file}_gph.dat"), name, "auto", None)
    assert result.lde <= 1e-4


@pytest.mark.parametrize("name", EXACT)
def test_intervals_and_anchors_on_a_national_grid(name):
    base, points = dense_graph()
    points = points + np.array([4e5, 5e6])
    lower, upper = base.distances.copy(), base.distances.copy()
    lower[::2] *= 0.9
    upper[::3] *= 1.1
    lower[1], upper[2] = np.nan, np.nan
    anchors = {i: points[i] for i in (0, 5, 7)}
    instance = Instance(base.edges, lower=lower, upper=upper, anchors=anchors, dim=2)
    result = solved(instance, name, Near(points, 0.05))
    assert result.status == "realized"
    assert np.array_equal(result.x[[0, 5, 7]], points[[0, 5, 7]])
    assert np.abs(result.x - points).max() < 0.3


AWKWARD = {
    "one vertex": Instance([], [], dim=2, labels=["a"]),
    "forest": Instance([[0, 1], [1, 2], [3, 4]], [1, 2, 3], dim=3, labels=range(6)),
    "zero distance": Instance([[0, 1], [1, 2], [0, 2]], [0, 2, 2], dim=2),
    "one free vertex": TRIANGLE.with_anchors({"a": (0, 0), "b": (3, 0)}),
    "no free vertex": TRIANGLE.with_anchors({"a": (0, 0), "b": (3, 0), "c": (3, 4)}),
    "a line": Instance([[0, 1], [1, 2], [0, 2]], [1, 2, 3], dim=1),
}


@pytest.mark.parametrize(
    ("name", "solver"),
    [(name, Ipopt) for name in [*MAIN, "cycle-abs", "push-pull"]]
    + [(name, Newton) for name in [*MAIN, "edge-unconstrained"]],
)
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_instances(name, solver, case):
    strategy = Multistart(by_name(name), solver(), init="random", starts=10)
    result = solve(AWKWARD[case], strategy, seed=0)
    assert result.status == "realized"
    assert all(record.error is None for record in result.history)


def test_the_unlinked_relaxation_gives_its_bound_and_says_that_y_is_no_realization():
    instance, _ = dense_graph()
    result = solved(instance, "eulerian-unlinked", starts=5)
    assert (result.bound, result.status, result.starts) == (0, "approximate", 1)
    assert np.allclose(np.linalg.norm(result.y, axis=1), instance.distances)
    assert any("gives no realization" in note for note in result.notes)


def test_the_unlinked_relaxation_is_positive_on_a_cycle_that_cannot_close():
    result = solved(Instance([[0, 1], [1, 2], [2, 0]], [1, 1, 3], dim=2), "eulerian-unlinked")
    # The two short edges stretch to 1.5, at a cost of 1.5² − 1 each.
    assert result.bound == pytest.approx(2.5)
    assert any("only if this local minimum" in note for note in result.notes)


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_added_constraints_and_variables_are_honoured(unit):
    path = Instance([[0, 1], [1, 2]], [3 * unit, 4 * unit], dim=2)
    model = CycleFormulation().build(path)
    model.level = pyo.Constraint(expr=model.y[0, 1] == 0)
    model.target = pyo.Var(bounds=(25 * unit**2, 25 * unit**2))
    across = sum((model.y[0, k] + model.y[1, k]) ** 2 for k in model.K)
    model.right_angle = pyo.Constraint(expr=across == model.target)
    result = solved(path, model, Near(np.array([[0, 0], [1.8, 2.4], [5.8, 2.4]]) * unit))
    a, b, c = result.x / unit
    assert (result.status, result.method) == ("realized", "cycle")
    assert a[1] == pytest.approx(b[1], abs=1e-7)
    assert np.linalg.norm(a - c) == pytest.approx(5)
    assert model.y[0, 0].value is None, "the user's model is left alone"


@pytest.mark.parametrize("change", ["constraint", "bound", "fix", "objective"])
def test_any_change_to_a_model_outranks_a_start_that_realizes(change):
    segment = Instance([[0, 1]], [4.0], dim=1)
    model = EdgeFormulation().build(segment)
    if change == "constraint":
        model.short = pyo.Constraint(expr=model.x[0, 0] <= 1)
    elif change == "bound":
        model.x[0, 0].setub(1)
    elif change == "fix":
        model.x[0, 0].fix(1)
    else:
        model.error.expr += 96 * model.x[0, 0] ** 2
    result = solved(segment, model, Near(np.array([[2.0], [-2.0]])))
    assert result.x.ravel() == pytest.approx([1, -1])
    assert result.status == "approximate"


def test_constraints_that_cannot_hold_are_reported():
    model = EdgeFormulation().build(TRIANGLE)
    model.impossible = pyo.Constraint(expr=model.x[0, 0] ** 2 <= -1)
    result = solved(TRIANGLE, model, starts=2)
    assert result.starts == 2
    assert any("do not hold" in note and "'impossible'" in note for note in result.notes)


OPEN_RING = Instance([[0, 1], [1, 2], [2, 0]], [1, 1, 3], dim=2)
TWO_OPEN_RINGS = Instance([[0, 1], [1, 2], [2, 0], [3, 4], [4, 5], [5, 3]], [1, 1, 3] * 2, dim=2)


# In a line, the sides are 1, 1, 2 for push-pull, and 1.5, 1.5, 3 for absolute errors.
@pytest.mark.parametrize(
    ("builder", "best"),
    [
        (by_name("push-pull"), 6),
        (by_name("edge-abs"), 2.5),
        (EdgeFormulation(errors="absolute", centroid=True), 2.5),
        (by_name("eulerian-abs"), 2.5),
    ],
)
@pytest.mark.parametrize(
    "instance", [OPEN_RING, TWO_OPEN_RINGS, TWO_OPEN_RINGS.with_anchors({0: (1, 2)})]
)
def test_points_that_are_free_to_slide_stay_near(builder, best, instance):
    result = solved(instance, builder, starts=4)
    assert np.abs(result.x).max() < 20
    assert result.objective == pytest.approx(best * instance.m / 3, rel=1e-6)
    assert not any("constraints" in note for note in result.notes)


def test_a_far_start_costs_a_sliding_model_no_digits():
    start = np.array([[0, 0], [1, 0.3], [2, 0]]) + 1e9
    result = solved(OPEN_RING, "push-pull", Near(start))
    assert result.objective == pytest.approx(6)
    assert result.objective == pytest.approx(((incidence_matrix(OPEN_RING) @ result.x) ** 2).sum())
    # The figure is 2 long, and may turn about the one point that is held.
    assert np.linalg.norm(result.x - start, axis=1).min() == 0
    assert np.linalg.norm(result.x - start, axis=1).max() < 4.001


def test_points_still_slide_to_where_a_constraint_wants_them():
    model = by_name("edge-unconstrained").build(TRIANGLE)
    model.east = pyo.Constraint(expr=model.x[1, 0] == 50)
    model.x[2, 1].setlb(70)
    result = solved(TRIANGLE, model, starts=5)
    assert result.status == "realized"
    assert result.x[1, 0] == pytest.approx(50)
    assert result.x[2, 1] >= 70 - 1e-6


@pytest.mark.parametrize("huge", [1e12, 1e17, 1e20, 1e30])
@pytest.mark.parametrize("form", ["below", "above", "apart", "through a variable"])
def test_a_huge_limit_leaves_the_other_side_whole(huge, form):
    segment = Instance([[0, 1]], [2.0], dim=1)
    model = CycleFormulation().build(segment)
    y, model.t, model.mine = model.y[0, 0], pyo.Var(), pyo.ConstraintList()
    for row in {
        "below": [(-huge, y, -2.9)],
        "above": [(2.9, -y, huge)],
        "apart": [y + huge >= 0, y <= -2.9],
        "through a variable": [(-huge, model.t, huge), y + model.t**2 <= -2.9],
    }[form]:
        model.mine.add(row)
    result = solved(segment, model)
    assert result.y[0, 0] == pytest.approx(-2.9)
    assert not any("constraints" in note for note in result.notes)


def test_the_points_may_be_a_reference():
    anchors = {"a": (4e5, 5e6), "b": (4e5 + 3, 5e6)}

    class InBlocks(Formulation):
        def define(self, model, instance):
            model.vertex = pyo.Block(model.V)
            for block in model.vertex.values():
                block.at = pyo.Var(model.K)
            x = model.x = pyo.Reference(model.vertex[:].at[:])
            pairs = zip(instance.edges, instance.distances, strict=True)
            errors = (sum((x[i, k] - x[j, k]) ** 2 for k in model.K) - d**2 for (i, j), d in pairs)
            model.error = pyo.Objective(expr=sum(error**2 for error in errors))

    result = solved(TRIANGLE.with_anchors(anchors), InBlocks(), starts=5)
    assert np.abs(result.x[2] - anchors["a"]) == pytest.approx([3, 4])


def test_an_integer_variable_counts_only_if_something_active_reads_it():
    model = CycleFormulation().build(TRIANGLE)
    model.spare = pyo.Var(domain=pyo.Binary)
    model.off = pyo.Block()
    model.off.switch = pyo.Var(domain=pyo.Binary)
    model.off.row = pyo.Constraint(expr=model.y[0, 0] <= model.off.switch)
    model.off.deactivate()
    assert solved(TRIANGLE, model, starts=5).status == "realized"
    model.on = pyo.Constraint(expr=model.y[0, 0] <= model.off.switch)
    with pytest.raises(UnsupportedModelError, match=r"integer variable 'off\.switch'"):
        solved(TRIANGLE, model)


class Lengths(Formulation):
    """Squared errors of the lengths themselves, which are variables."""

    def define(self, model, instance):
        model.x = pyo.Var(model.V, model.K)
        model.r = pyo.Var(model.E, bounds=(0, None))
        model.length = pyo.ConstraintList()
        for e, (i, j) in enumerate(instance.edges):
            square = sum((model.x[i, k] - model.x[j, k]) ** 2 for k in model.K)
            model.length.add(square == model.r[e] ** 2)
        errors = (model.r[e] - d for e, d in enumerate(instance.distances))
        model.error = pyo.Objective(expr=sum(error**2 for error in errors))

    def initial_values(self, instance, x, y):
        return {"x": x, "r": np.linalg.norm(y, axis=1)}


def test_a_formulation_of_the_users_own_gets_anchors_for_free():
    instance, points = dense_graph(anchors=3, noise=0.02)
    result = solved(instance, Lengths(), Near(points))
    assert result.method == "Lengths"
    assert result.objective == pytest.approx((result.residuals**2).sum())
    assert np.abs(result.x - points).max() < 0.2
    assert np.array_equal(result.x[instance.anchor_indices], instance.anchor_positions)


class AfterChecks(Deadline):
    """Expires once it has been asked a few times, whatever the machine's speed."""

    checks = 0

    @property
    def expired(self):
        self.checks += 1
        return self.checks > 4


@pytest.mark.parametrize("name", [*MAIN, "cycle-abs"])
def test_a_deadline_keeps_the_progress_and_the_prepared_solver_pickles(name):
    instance, points = dense_graph()
    problem = Problem(instance=instance, tolerance=1e-9)
    packed = pickle.dumps(Ipopt().prepare(problem, by_name(name)))
    assert b"pyomo" not in packed
    start = points + np.random.default_rng(0).normal(0, 0.1, points.shape)
    attempt = Attempt(index=0, rng=np.random.default_rng(0), deadline=AfterChecks())
    solution = pickle.loads(packed)(StartPoint(start), attempt)
    assert solution.iterations == 3
    assert solution.feasible
    assert 1e-9 < dgcycle.mde(instance, solution.x) < dgcycle.mde(instance, start)


def test_options_reach_ipopt_and_bad_ones_are_named_silently(capfd):
    strategy = Multistart(by_name("edge"), Ipopt(options={"max_iter": 2}), init="random", starts=1)
    assert solve(dense_graph()[0], strategy, seed=0).history[0].iterations == 2
    with pytest.raises(InputError, match="no option 'max_iters'"):
        solve(TRIANGLE, Multistart(by_name("edge"), Ipopt(options={"max_iters": 2})))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("formulation", "options", "error", "message"),
    [
        ("edge", {"loss": "huber"}, InputError, "cannot take the huber loss"),
        ("push-pull", {"fit_offset": True}, InputError, "cannot take a fitted offset"),
        ("cycle-l1", {}, UnsupportedModelError, "integer variable 'forward'"),
        (None, {}, InputError, "needs a formulation"),
        (CycleFormulation, {}, InputError, "needs a formulation"),
        (pyo.ConcreteModel(), {}, InputError, r"needs a variable x\[i, k\]"),
    ],
)
def test_what_ipopt_cannot_do_is_said(formulation, options, error, message):
    with pytest.raises(error, match=message):
        solved(TRIANGLE, formulation, **options)


def test_a_model_of_another_instance_is_refused():
    other = Instance(TRIANGLE.edges, [3, 4, 6], dim=2)
    with pytest.raises(InputError, match="built for another instance"):
        solved(TRIANGLE, CycleFormulation().build(other))


def test_without_ipopt_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(MissingDependencyError, match="cyipopt-wheels"):
        solved(TRIANGLE, "edge")


def test_callbacks_stay_out_of_a_users_log(caplog):
    import cyipopt

    triangle = Instance.from_edges([(0, 1, 3), (1, 2, 4), (0, 2, 5)], dim=2)
    logging.getLogger("cyipopt").setLevel(logging.NOTSET)
    caplog.set_level(logging.INFO)
    cyipopt.set_logging_level()  # as if it were imported after logging was configured
    solve(triangle, Multistart(EdgeFormulation(), init="random", starts=1), seed=0)
    assert not [record for record in caplog.records if record.name == "cyipopt"]
