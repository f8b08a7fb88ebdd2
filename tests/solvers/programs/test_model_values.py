"""What goes into a model besides the instance, and what comes out besides the points."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest

import dgcycle
from dgcycle import DataWarning, InputError, Instance, solve
from dgcycle.datasets import disk_graph, random_graph
from dgcycle.errors import SolverError
from dgcycle.formulations import CycleFormulation, EdgeFormulation, Formulation, by_name
from dgcycle.graph import incidence_matrix
from dgcycle.solvers import Ipopt, Multistart, Newton, PyomoSolver

pytest.importorskip("cyipopt")

TRIANGLE = Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2)
BASELINE = Instance.from_edges(
    [("A", "T", 5), ("B", "T", 5)], dim=2, anchors={"A": (0, 0), "B": (6, 0)}
)
SOLVERS = [Ipopt(), Ipopt(eliminate=True), Newton()]


def solved(instance, model, solver=None, **options):
    return solve(instance, Multistart(model, solver, init="random", starts=1), seed=0, **options)


def pulled(name, unit, sense, length=3.0, most=0.5):
    """A model whose own equation and bound both bind."""
    base, points = random_graph(8, dim=2, mean_degree=6, noise=0.02, seed=1)
    instance = Instance(base.edges, base.distances * unit, dim=2)
    model = by_name(name).build(instance)
    i, j = instance.edges[0]
    vector = model.x[i, 0] - model.x[j, 0] if name == "edge" else model.y[0, 0]
    model.own = pyo.Constraint(expr=7 * vector == 7 * length * unit)
    model.t = pyo.Var(["up", "down"], bounds=(-most, most))
    cost = model.error.expr + unit**4 * ((model.t["up"] - 2) ** 2 + (model.t["down"] + 1) ** 2)
    model.error.expr, model.error.sense = sense * cost, sense
    return instance, model, points * unit


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize(
    ("name", "unit", "sense"), [("edge", 1, 1), ("cycle", 1e3, -1), ("eulerian", 1e-2, 1)]
)
def test_duals_are_the_slopes_of_the_optimum(solver, name, unit, sense):
    instance, model, points = pulled(name, unit, sense)
    result = solved(instance, model, solver, start=points)
    above, below = (
        solved(*pulled(name, unit, sense, 3 + step)[:2], solver, start=result).objective
        for step in (1e-4, -1e-4)
    )
    assert result.duals["own"] == pytest.approx((above - below) / (14e-4 * unit), rel=1e-4)
    assert result.variables["t"] == pytest.approx({"up": 0.5, "down": -0.5})
    slopes = {"up": -3 * sense * unit**4, "down": sense * unit**4}
    assert result.duals["t"] == pytest.approx(slopes, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_the_duals_of_the_cycles_balance_the_forces_on_the_edges(solver):
    instance = random_graph(8, dim=2, mean_degree=6, noise=0.1, seed=1)[0]
    result = solved(instance, CycleFormulation(), solver)
    y = result.variables["y"]
    forces = 4 * ((y**2).sum(axis=1) - instance.distances**2)[:, None] * y
    assert np.abs(forces).max() > 0.1
    carried = dgcycle.graph.cycle_basis(instance).T @ result.duals["cycle_closure"]
    assert carried == pytest.approx(forces, abs=1e-5)


def test_a_nonlinear_inequality_has_a_dual_only_where_it_binds():
    bar = Instance([[0, 1]], [2.0], dim=1)
    model = CycleFormulation().build(bar)
    model.short = pyo.Constraint([1, 2], rule=lambda m, k: m.y[0, 0] ** 2 <= 3 * k)
    # The objective is (s - 4)² at the squared length s = 3.
    assert solved(bar, model).duals["short"] == pytest.approx({1: -2, 2: 0}, abs=1e-6)


@pytest.mark.parametrize("solver", [Ipopt(), Newton(), PyomoSolver("scip")], ids=repr)
def test_variables_come_in_the_shape_of_their_indices_and_the_model_stays(solver, tmp_path):
    if isinstance(solver, PyomoSolver):
        pytest.importorskip("pyscipopt")
    model = EdgeFormulation().build(BASELINE)
    model.s, model.named = pyo.Var(), pyo.Var([("a", 1), ("b", 2)], initialize=9)
    model.part = pyo.Block()
    model.part.gaps = pyo.Var([2, 5])
    model.named["b", 2].fix(4)
    model.x[BASELINE.index("T"), 1].bounds = (0, 9)
    model.x[BASELINE.index("T"), 0].bounds = (0, 9)
    wanted = [(model.s, 1), (model.named["a", 1], 2), (model.part.gaps[2], 3)]
    model.ties = pyo.ConstraintList()
    for entry, value in [*wanted, (model.part.gaps[5], -1)]:
        model.ties.add(entry == value)
    result = solved(BASELINE, model, solver, time_limit=20)
    dgcycle.write(result, tmp_path / "result.json")
    for each in (result, dgcycle.load_result(tmp_path / "result.json")):
        assert each.variables["s"] == pytest.approx(1)
        assert each.variables["named"] == pytest.approx({("a", 1): 2, ("b", 2): 4})
        assert each.variables["part.gaps"] == pytest.approx({2: 3, 5: -1})
        assert np.array_equal(each.variables["x"], result.x)
        assert list(each.duals) == list(result.duals)
    assert (model.s.value, model.named["a", 1].value) == (None, 9)
    assert model.x[BASELINE.index("T"), 0].value is None


def test_the_default_strategy_has_neither():
    result = solve(TRIANGLE, seed=0)
    assert (result.variables, result.duals) == ({}, {})


class Gram(Formulation):
    """For a complete graph the Gram matrix follows from linear equations."""

    def define(self, model, instance):
        g = model.g = pyo.Var(model.V, model.V)
        model.rows = pyo.ConstraintList()
        for (i, j), d in zip(instance.edges.tolist(), instance.distances, strict=True):
            model.rows.add(g[i, i] + g[j, j] - 2 * g[i, j] == d**2)
        for i, j in combinations(model.V, 2):
            model.rows.add(g[i, j] == g[j, i])
        for i in model.V:
            model.rows.add(sum(g[i, j] for j in model.V) == 0)
        model.trace = pyo.Objective(expr=sum(g[i, i] for i in model.V))

    def initial_values(self, instance, x, y):
        return {"g": x @ x.T}

    def to_points(self, instance, variables):
        values, vectors = np.linalg.eigh(variables["g"])
        assert values[-instance.dim] > 0
        return vectors[:, -instance.dim :] * np.sqrt(values[-instance.dim :])


@pytest.mark.parametrize("solver", [PyomoSolver("highs"), Ipopt(), Newton()], ids=repr)
def test_a_formulation_with_neither_x_nor_y_makes_its_own_points(solver):
    instance, points = random_graph(7, dim=2, mean_degree=6, anchors=3, seed=0)
    result = solved(instance, Gram(), solver)
    assert result.status == "realized"
    assert result.x == pytest.approx(points, abs=1e-6)
    # The trace is the sum of the squared distances over n.
    assert [result.duals["rows"][1 + e] for e in range(instance.m)] == pytest.approx([1 / 7] * 21)


def test_a_coefficient_that_is_rounding_does_not_spoil_the_scaling():
    class Shares(Formulation):
        def define(self, model, instance):
            s = model.s = pyo.Var(range(2), bounds=(0, None))
            model.first = pyo.Constraint(expr=s[0] + 1e-30 * s[1] == 9)
            model.second = pyo.Constraint(expr=1e-30 * s[0] + s[1] == 16)

        def to_points(self, instance, variables):
            a, c = np.sqrt(variables["s"])
            return [[a, 0], [0, 0], [0, c]]

    assert solved(TRIANGLE, Shares(), PyomoSolver("highs")).status == "realized"


def test_a_model_that_no_start_reaches_is_warned_of():
    class Deaf(Gram):
        def initial_values(self, instance, x, y):
            return {"gram": x @ x.T}

    with pytest.warns(DataWarning, match="initial_values names none of its variables"):
        solved(TRIANGLE, Deaf(), Newton())


def test_points_that_cannot_be_read_are_refused():
    class Blind(Formulation):
        define = Gram.define

    class Misshapen(Gram):
        def to_points(self, instance, variables):
            return variables["g"]

    class Mistyped(Gram):
        def to_points(self, instance, variables):
            return variables["q"]

    with pytest.raises(SolverError, match=r"Mistyped.to_points raised KeyError"):
        solved(TRIANGLE, Mistyped())
    with pytest.raises(InputError, match="to_points"):
        solved(TRIANGLE, Blind())
    with pytest.raises(SolverError, match=r"Misshapen.to_points returns must have shape \(3, 2\)"):
        solved(TRIANGLE, Misshapen())


@pytest.mark.parametrize("name", ["edge", "cycle", "eulerian"])
@pytest.mark.parametrize("changed", [False, True])
def test_a_built_model_answers_in_the_frame_of_its_start(name, changed):
    instance, points = disk_graph(20, seed=1)
    start, model = np.random.default_rng(0).normal(points + 50, 0.02), by_name(name).build(instance)
    if changed:
        model.error.expr *= 2
    result = solved(instance, model, start=start)
    assert result.status == "realized"
    assert np.abs(result.x - start).max() < 0.1


def test_a_model_that_places_its_points_is_not_moved():
    model = EdgeFormulation(centroid=False).build(TRIANGLE)
    model.error.expr += (model.x[0, 0] - 7) ** 2
    assert solved(TRIANGLE, model, start=[[0, 0], [3, 0], [3, 4]]).x[0, 0] == pytest.approx(7)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("name", ["edge", "cycle"])
def test_values_set_on_a_built_model_are_its_first_start(name, side):
    model, points = by_name(name).build(BASELINE), np.nan_to_num(BASELINE._given)
    points[BASELINE.index("T")] = 2, 3 * side
    if name == "edge":
        model.x.set_values(dict(np.ndenumerate(points)))
    else:
        model.y.set_values(dict(np.ndenumerate(incidence_matrix(BASELINE) @ points)))
    result = solved(BASELINE, model)
    assert result.history[0].init == "given"
    assert result.positions["T"] == pytest.approx([3, 4 * side])


def test_values_that_are_not_used_are_warned_of():
    model = EdgeFormulation().build(TRIANGLE)
    model.x.set_values(dict.fromkeys(model.x, 0))
    with pytest.warns(DataWarning, match="all points in one place") as caught:
        assert solved(TRIANGLE, model).history[0].init == "random"
    assert caught[0].filename == __file__
    with pytest.warns(DataWarning, match="start= is given"):
        solved(TRIANGLE, model, start={"a": (0, 0)})
    model = CycleFormulation().build(TRIANGLE)
    model.y[0, 0].value = 3
    with pytest.warns(DataWarning, match="y .* some are missing"):
        solved(TRIANGLE, model)
