import pickle
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, minimize

import dgcycle
from dgcycle import InputError, Instance, rmsd, solve
from dgcycle.datasets import disk_graph, random_graph, shuffled
from dgcycle.errors import SolverError, UnsupportedModelError
from dgcycle.formulations import CycleFormulation, EdgeFormulation, Formulation, by_name
from dgcycle.graph import cycle_basis, incidence_matrix
from dgcycle.restraints import Volume
from dgcycle.solvers import Deadline, Ipopt, Multistart, Newton, Problem
from dgcycle.solvers._programs import _newton, _null_space

MAIN = ["edge", "cycle", "eulerian"]
TRIANGLE = Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2)


def solved(instance, model, solver=None, *, seed=0, starts=1, **options):
    model = by_name(model) if isinstance(model, str) else model
    strategy = Multistart(model, solver or Newton(), init="random", starts=starts)
    return solve(instance, strategy, seed=seed, **options)


def dense_graph(dim=2, **options):
    return random_graph(12, dim=dim, mean_degree=9, seed=3, **options)


def near(points, by=0.03):
    return np.random.default_rng(0).normal(points, by)


def quartic_of(instance):
    incidence, (lower, upper) = incidence_matrix(instance), (instance.lower, instance.upper)

    def quartic(v):
        squares = ((incidence @ v.reshape(instance.n, -1)) ** 2).sum(axis=1)
        return instance.weights @ (squares - squares.clip(lower**2, upper**2)) ** 2

    return quartic


def two_components(instance):
    edges = np.vstack([instance.edges, instance.edges + instance.n])
    return Instance(edges, np.tile(instance.distances, 2), dim=2, labels=range(2 * instance.n + 1))


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("change", ["none", "anchors", "components"])
def test_from_a_random_start_it_ends_where_ipopt_does(name, change):
    pytest.importorskip("cyipopt")
    instance = disk_graph(30, noise=0.03, anchors=3 * (change == "anchors"), seed=5)[0]
    instance = two_components(instance) if change == "components" else shuffled(instance, seed=1)
    ours, theirs = (
        [solved(instance, name, solver, seed=seed).objective for seed in range(4)]
        for solver in (Newton(), Ipopt())
    )
    assert np.ptp(theirs) > 1  # the starts do lead to different minima
    assert np.isclose(ours, theirs, rtol=1e-6).sum() >= 3


def test_on_a_protein_too(real_data):
    pytest.importorskip("cyipopt")
    instance = dgcycle.read(real_data / "paper/pept_gph.dat")
    ours, theirs = (solved(instance, "cycle", solver) for solver in (Newton(), Ipopt()))
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)
    assert ours.rmsd(theirs.x) < 1e-4


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize(("dim", "unit"), [(1, 1.0), (2, 1e-9), (3, 1e4), (5, 1.0)])
def test_it_finds_the_points_in_any_dimension_and_unit(name, dim, unit, capfd):
    base, points = dense_graph(dim)
    instance = Instance(base.edges, base.distances * unit, dim=dim)
    result = solved(instance, name, start=near(points) * unit)
    assert (result.status, result.method) == ("realized", name)
    assert rmsd(result.x / unit, points) < 1e-6
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("width", [0, 0.02])
def test_weights_and_intervals_end_at_scipys_minimum(name, width):
    base, points = dense_graph(noise=0.05)
    lower, upper = base.distances * (1 - width), base.distances * (1 + width)
    upper[0] = np.inf
    instance = Instance(
        base.edges, lower=lower, upper=upper, weights=np.linspace(1, 9, base.m), dim=2
    )
    expected = minimize(quartic_of(instance), points.ravel())
    result = solved(instance, name, start=points)
    assert result.objective == pytest.approx(expected.fun, rel=1e-6)
    assert result.objective == pytest.approx(quartic_of(instance)(result.x))


@pytest.mark.parametrize("name", MAIN)
def test_anchors_on_a_national_grid_stay_exact(name):
    base, points = dense_graph()
    points = points + np.array([4e5, 5e6])
    result = solved(base.with_anchors({i: points[i] for i in (0, 5, 7)}), name, start=near(points))
    assert np.array_equal(result.x[[0, 5, 7]], points[[0, 5, 7]])
    assert np.abs(result.x - points).max() < 1e-6


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize(
    "options", [{"box": "0.5:3,0.5:3"}, {"fit_offset": True, "fit_scale": True}], ids=str
)
def test_on_lengths_it_agrees_with_the_default_strategy(name, options):
    instance, _ = dense_graph(noise=0.03, anchors=3)
    expected = solve(instance, seed=0, **options)
    result = solved(instance, by_name(name, errors="lengths"), start=expected, **options)
    assert result.objective == pytest.approx(expected.objective, rel=1e-5)
    result = solved(instance, by_name(name, errors="lengths"), start=near(expected.x), **options)
    assert np.abs(result.x - expected.x).max() < 1e-3


@pytest.mark.parametrize("name", MAIN)
def test_a_restraint_chooses_the_hand(name):
    instance = TRIANGLE.with_restraints([Volume(("a", "b", "c"), -7, -5)])
    a, b, c = solved(instance, name, starts=10).x
    assert np.linalg.det([b - a, c - a]) == pytest.approx(-12, rel=1e-4)


@pytest.mark.parametrize("name", MAIN)
def test_a_realization_of_rounded_data_is_kept_in_a_few_iterations(name):
    instance, points = dense_graph(digits=6)
    result = solved(instance, name, start=points)
    assert result.status == "realized"
    assert result.history[0].iterations <= 3


@pytest.mark.parametrize("name", MAIN)
def test_a_start_in_a_plane_does_not_end_at_a_saddle(name):
    corners = np.vstack([np.zeros(3), np.eye(3)])
    instance = Instance.from_points(corners, 2)
    assert solved(instance, name, start=near(corners) * [1, 1, 0]).status == "realized"


@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize("basis", ["short", "fundamental"])
def test_own_equations_short_long_and_repeated_end_at_scipys_minimum(name, basis):
    instance, points = dense_graph(noise=0.02)
    model = by_name(name, **({"basis": basis} if name == "cycle" else {})).build(instance)
    differences = np.kron(incidence_matrix(instance).toarray(), np.eye(2))
    if name == "edge":
        y = differences @ np.array(list(model.x.values()), dtype=object)
    else:
        y = list(model.y.values())
    rows = np.zeros((5, 2 * instance.m))
    rows[0], rows[1, :2], rows[2, 7] = np.random.default_rng(0).normal(size=rows.shape[1]), 1, 1
    rows[3], rows[4, 11] = rows[1] - 2 * rows[2], 1
    values = 1.1 * rows @ differences @ points.ravel()
    model.own = pyo.ConstraintList()
    for row, value in zip(rows, values, strict=True):
        model.own.add(sum(a * entry for a, entry in zip(row.tolist(), y, strict=True)) == value)
    if name != "edge":
        model.own[5].deactivate()
        y[11].fix(values[4])
    kept = [0, 1, 2, 4]
    equations = LinearConstraint(rows[kept] @ differences, values[kept], values[kept])
    options = {"method": "SLSQP", "tol": 1e-12, "options": {"maxiter": 1000}}
    result = solved(instance, model, start=points)
    expected = minimize(quartic_of(instance), result.x.ravel(), constraints=equations, **options)
    assert result.objective == pytest.approx(expected.fun, rel=1e-7)
    assert rows @ differences @ result.x.ravel() == pytest.approx(values, abs=1e-9)
    assert result.history[0].iterations < 40


def test_a_saddle_of_the_objective_is_a_minimum_along_a_long_equation():
    model = EdgeFormulation().build(TRIANGLE)
    model.u = pyo.Var(range(20))
    model.total = pyo.Constraint(expr=sum(model.u.values()) == 1)
    model.error.expr += sum(model.u[k] ** 2 for k in range(1, 20)) - 0.02 * model.u[0] ** 2
    # With u[0] = 1 - 19t and the others at t, the slope 38t + 0.76(1 - 19t) vanishes.
    t = -0.76 / (38 - 0.76 * 19)
    result = solved(TRIANGLE, model)
    assert result.variables["u"] == pytest.approx([1 - 19 * t, *[t] * 19])
    assert result.history[0].iterations < 40


class OwnCycles(Formulation):
    """Each row twice over, and under a name that dgcycle does not know."""

    def define(self, model, instance):
        y = model.y = pyo.Var(model.E, model.K)
        model.rounds = pyo.ConstraintList()
        for cycle in [*cycle_basis(instance).toarray().tolist()] * 2:
            for k in model.K:
                model.rounds.add(sum(s * y[e, k] for e, s in enumerate(cycle) if s) == 0)
        lengths = (sum(y[e, k] ** 2 for k in model.K) for e in model.E)
        pairs = zip(lengths, instance.distances, strict=True)
        model.error = pyo.Objective(expr=sum((square - d**2) ** 2 for square, d in pairs))


def test_cycle_rows_of_ones_own_get_the_cycle_space_and_its_path():
    instance = disk_graph(30, noise=0.03, seed=5)[0]
    space = Newton().prepare(Problem(instance=instance, tolerance=1e-4), OwnCycles())._space
    assert (space.size, len(space.normals)) == (2 * (instance.n - 1), 0)
    assert solved(instance, OwnCycles()).objective == pytest.approx(
        solved(instance, "cycle").objective
    )


def test_a_cycle_that_is_switched_off_need_not_close():
    open_ring = Instance([[0, 1], [1, 2], [0, 2]], [1, 1, 5], dim=2)
    model = CycleFormulation().build(open_ring)
    model.cycle_closure[0, 0].deactivate()
    assert solved(open_ring, model, starts=5).objective == pytest.approx(0, abs=1e-12)


def test_an_objective_of_ones_own_may_be_maximised_and_need_not_be_polynomial():
    model = CycleFormulation().build(TRIANGLE)
    model.error.deactivate()
    model.own = pyo.Objective(
        expr=sum(pyo.log(1 + y**2) - y**4 / 4 for y in (model.y[0, 0], model.y[1, 1])),
        sense=pyo.maximize,
    )
    # The slope 2y / (1 + y²) - y³ vanishes at y = ±1.
    assert solved(TRIANGLE, model).objective == pytest.approx(2 * np.log(2) - 0.5)


def with_rows(*rows):
    model = CycleFormulation().build(TRIANGLE)
    model.own = pyo.ConstraintList()
    for row in rows:
        model.own.add(row(model.y))
    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: by_name("edge-abs"), "'length' is not linear.*IPOPT"),
        (lambda: by_name("push-pull"), "'length' is an inequality.*IPOPT"),
        (lambda: by_name("cycle-l1"), "integer variable 'forward'"),
        (lambda: with_rows(lambda y: y[0, 0] >= 1), "'own' is an inequality.*IPOPT"),
        (lambda: with_rows(lambda y: pyo.sin(y[0, 0]) == 1), "'own' is not linear.*IPOPT"),
    ],
)
def test_other_models_are_refused_by_name(model, message):
    with pytest.raises(UnsupportedModelError, match=message):
        solved(TRIANGLE, model())


def test_a_factor_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(_null_space, "MOST_ENTRIES", 100)
    with pytest.raises(UnsupportedModelError, match=r"4 GB.*IPOPT"):
        solved(dense_graph()[0], "cycle")


def test_endings_that_are_no_minimum_open_the_summary():
    contradiction = with_rows(lambda y: y[0, 0] == 1, lambda y: y[0, 0] == 2)
    beyond_bounds = with_rows(lambda y: y[0, 0] + y[0, 1] == 5)
    for k in range(2):
        beyond_bounds.y[0, k].setub(1)
    unbounded = with_rows()
    unbounded.error.expr = unbounded.y[0, 0]
    for model, solver, words in [
        (contradiction, None, "infeasible.*'own'"),
        (beyond_bounds, None, "infeasible"),
        (unbounded, None, "unbounded"),
        ("cycle", Newton(max_iterations=1), "ran out of iterations"),
    ]:
        result = solved(TRIANGLE, model, solver)
        assert result.status != "realized"
        assert not result.duals
        assert re.match(f"warning .*{words}", str(result))


def test_a_function_with_no_value_at_the_start_is_named():
    model = with_rows()
    model.t = pyo.Var()
    model.error.expr += pyo.log(model.t) ** 2
    with pytest.raises(SolverError, match="a function in 'error' has no value"):
        solved(TRIANGLE, model)


@pytest.mark.parametrize("options", [{"tolerance": 0}, {"max_iterations": -1}, {"tolerance": "a"}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Newton(**options)


def test_workers_repeat_the_serial_run_and_the_result_pickles():
    instance = disk_graph(30, noise=0.03, seed=5)[0]
    alone, shared = (solved(instance, "cycle", starts=4, jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(alone.x, shared.x)
    assert [start.objective for start in alone.history] == [s.objective for s in shared.history]
    duals = pickle.loads(pickle.dumps(shared)).duals["cycle_closure"]
    assert np.array_equal(duals, alone.duals["cycle_closure"])


def test_the_deadline_ends_a_descent_with_its_best_point(monkeypatch):
    instance, steps = disk_graph(30, noise=0.03, seed=5)[0], []
    advance = _newton._Descent._advance
    monkeypatch.setattr(_newton._Descent, "_advance", lambda *a: steps.append(1) or advance(*a))
    monkeypatch.setattr(Deadline, "expired", property(lambda _: len(steps) >= 8))
    result = solved(instance, "cycle", starts=5, time_limit=60)
    assert (result.stop_reason, result.history[0].iterations) == ("time_limit", 8)
    assert result.objective == pytest.approx(quartic_of(instance)(result.x))


@pytest.mark.parametrize("seed", range(4))
def test_equations_may_hold_variables_on_their_bounds(seed):
    model = CycleFormulation().build(TRIANGLE)
    model.s = pyo.Var(range(2), bounds=(0, None))
    model.y[0, 0].setlb(0)
    model.none = pyo.Constraint(expr=model.s[0] + model.s[1] == 0)
    model.upright = pyo.Constraint(expr=model.y[0, 0] == 0)
    result = solved(TRIANGLE, model, seed=seed)
    assert result.status == "realized"
    assert np.abs(result.y[0]) == pytest.approx([0, 3], abs=1e-6)
    assert result.variables["s"].min() >= 0


def test_more_iterations_keep_the_polish():
    doubled = Instance([[0, 1], [1, 2], [0, 2]], [0, 2, 2], dim=2)
    assert solved(doubled, "cycle", Newton(max_iterations=20_000)).status == "realized"


def test_points_that_meet_on_a_line_do_not_end_a_descent():
    line = disk_graph(40, dim=1, seed=1)[0]
    result = solved(line, EdgeFormulation(errors="lengths"), starts=6)
    assert [start.error for start in result.history] == [None] * result.starts
