"""Models at the edge of what Pyomo states, and what is said when one is not solved."""

import importlib.util

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression

from dgcycle import InputError, Instance, solve, uncertainty
from dgcycle.datasets import disk_graph
from dgcycle.errors import SolverError
from dgcycle.formulations import CycleFormulation, EdgeFormulation
from dgcycle.solvers import Ipopt, Multistart, PyomoSolver

pytest.importorskip("cyipopt")
needs_scip = pytest.mark.skipif(
    not importlib.util.find_spec("pyscipopt"), reason="needs the scip extra"
)

# The tag is at (4, 3) or (4, -3).
TWO = Instance.from_edges([("a", "t", 5), ("b", "t", 5)], dim=2, anchors={"a": (0, 0), "b": (8, 0)})
A, T = TWO.index("a"), TWO.index("t")


def with_row(row):
    model = EdgeFormulation().build(TWO)
    model.zero = pyo.Param(initialize=0, mutable=True)
    model.mine = pyo.Constraint(expr=row(model, model.x[T, 0], model.x[T, 1]))
    return model


def solved(model, solver=None, instance=TWO, **options):
    strategy = Multistart(model, solver or Ipopt(), init="random", starts=3)
    return solve(instance, strategy, seed=0, **options)


def assert_unsolved(result, words):
    assert str(result).startswith("warning")
    assert words in str(result).splitlines()[0]
    assert "standard deviation" not in str(result)
    assert result.stop_reason != "proven"
    with pytest.raises(InputError, match=words):
        uncertainty(result)


@pytest.mark.parametrize(
    "row",
    [
        lambda m, x, y: m.zero * x * y + y >= 1,
        lambda m, x, y: m.x[A, 0] * x * y + y >= 1,
        lambda m, x, y: (y + 9) ** m.zero + y >= 2,
        lambda m, x, y: pyo.exp(m.zero * x) + y >= 2,
        lambda m, x, y: pyo.Expr_if(m.zero >= 1, -y, y) >= 1,
    ],
)
def test_a_factor_of_zero_is_zero(row):
    assert np.allclose(solved(with_row(row)).x[T], (4, 3), atol=1e-4)


def test_a_row_that_only_a_reference_keeps_is_kept():
    model = EdgeFormulation().build(TWO)
    model.block = pyo.Block()
    model.block.row = pyo.Constraint(expr=model.x[T, 1] >= 3.5)
    model.again = pyo.Reference(model.block.row)
    model.block.deactivate()
    assert solved(model).x[T, 1] == pytest.approx(3.5)


def test_a_row_without_variables_holds_or_is_named():
    assert solved(with_row(lambda m, x, y: m.x[A, 1] + 0.1 + 0.2 == 0.3)).status == "realized"
    result = solved(with_row(lambda m, x, y: m.x[A, 1] >= 1), error_bars=True)
    assert_unsolved(result, "'mine'")
    assert result.status == "approximate"
    assert result.notes[-1].startswith("no error bars")


def test_crossed_limits_are_named():
    with pytest.raises(SolverError, match="'mine' has a lower limit above"):
        solved(with_row(lambda m, x, y: (m.zero + 2, y, 1)))


def test_divergence_and_the_iteration_limit_are_said_first():
    model = with_row(lambda m, x, y: y <= -4)
    assert_unsolved(solved(model, Ipopt(options={"max_iter": 2})), "ran out of iterations")
    model.error.set_value(model.x[T, 1])
    assert_unsolved(solved(model), "diverged")


def test_a_whole_number_serves_for_a_real_option_in_silence(capfd):
    assert solved(EdgeFormulation(), Ipopt(options={"max_cpu_time": 20})).status == "realized"
    assert capfd.readouterr() == ("", "")


def switched(big, domain):
    line = Instance.from_edges([("a", "t", 5)], dim=1, anchors={"a": (0,)})
    model = pyo.ConcreteModel()
    model.x, model.on = pyo.Var(range(2), range(1), bounds=(-5, 5)), pyo.Var(within=domain)
    model.x[0, 0].fix(0)
    model.unless = pyo.Constraint(expr=model.x[1, 0] + big * model.on >= 1)
    model.cost = pyo.Objective(expr=model.x[1, 0] + 100 * model.on)
    return line, model


@pytest.mark.parametrize("big", [1e3, 1e7, 1e10])
def test_a_big_m_hides_no_broken_row(big):
    line, model = switched(big, pyo.Binary)
    result = solved(model, PyomoSolver("highs"), line)
    assert (result.x[1, 0], result.stop_reason) == (pytest.approx(1), "proven")


def test_an_infeasible_model_is_not_proven():
    line, model = switched(10, pyo.Binary)
    model.never = pyo.Constraint(expr=model.x[1, 0] >= 6)
    assert_unsolved(solved(model, PyomoSolver("highs"), line), "infeasible")


@needs_scip
def test_bounds_that_leave_no_point_prove_no_fit():
    instance = disk_graph(10, mean_degree=6, noise=0.05, anchors=4, seed=0)[0]
    result = solved(CycleFormulation(bounds=True), PyomoSolver("scip"), instance, time_limit=60)
    assert_unsolved(result, "infeasible")


@needs_scip
@pytest.mark.parametrize(
    "row", [lambda m, x, y: abs(y - 2) <= 2, lambda m, x, y: MaxExpression((-y, x - 9)) <= 0]
)
def test_scip_takes_kinks(row):
    result = solved(with_row(row), PyomoSolver("scip"), time_limit=60)
    assert np.allclose(result.x[T], (4, 3), atol=1e-3)


def test_points_that_our_start_found_are_credited_to_it():
    instance = disk_graph(15, seed=0)[0]
    for init, credited in (("auto", True), ("random", False)):
        result = solve(instance, Multistart(CycleFormulation(), init=init), seed=0)
        assert ("from dgcycle's own start" in str(result)) == credited
    assert "own start" not in str(solve(instance, seed=0))


@needs_scip
def test_an_allowed_gap_proves_nothing():
    instance = disk_graph(10, mean_degree=6, noise=0.05, anchors=4, seed=0)[0]
    solver = PyomoSolver("scip", options={"limits/absgap": 1e9})
    result = solved(EdgeFormulation(errors="lengths"), solver, instance, time_limit=20)
    assert result.bound < 0.9 * result.objective
    assert result.stop_reason != "proven"
