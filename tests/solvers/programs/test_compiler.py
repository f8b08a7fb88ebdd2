import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate
from scipy.sparse import coo_array

from dgcycle import InputError, Instance
from dgcycle._util._wording import FORMULATIONS
from dgcycle.datasets import random_graph
from dgcycle.errors import UnsupportedModelError
from dgcycle.formulations import by_name
from dgcycle.solvers._programs._compiler import compile_model
from dgcycle.solvers._programs._ipopt import Callbacks
from dgcycle.solvers._programs._presolve import implied_rows


def measured():
    exact, _ = random_graph(6, dim=2, mean_degree=3, anchors=2, seed=0)
    slack = np.arange(exact.m) % 2 * 0.1
    return Instance(
        exact.edges,
        lower=exact.distances,
        upper=exact.distances + slack,
        weights=1 + np.arange(exact.m),
        anchors=exact.anchors,
        dim=2,
    )


def every_kind_of_expression():
    model = pyo.ConcreteModel()
    model.p = pyo.Param(initialize=2.5, mutable=True)
    model.t = pyo.Var(["a", "b"], bounds=(-3, None))
    model.held = pyo.Var(initialize=0.7)
    model.held.fix()
    model.part = pyo.Block()
    u = model.part.u = pyo.Var()
    a, b = model.t.values()
    model.named = pyo.Expression(expr=a * b - u / model.p)
    model.part.row = pyo.Constraint(expr=(-1, (a + 1) * (b - 2 * u) - model.named, model.p))
    model.other = pyo.Constraint(expr=-(a**2) * pyo.sin(model.held) >= b * model.held**3)
    model.off = pyo.Constraint(expr=pyo.exp(a) <= 1)
    model.off.deactivate()
    squares = model.p * (model.named**2 + (a - u) ** 4 / 3) + (a * a - b) * (a * a - b)
    model.goal = pyo.Objective(expr=4 - squares + a * u - (b - 1) ** 2, sense=pyo.maximize)
    return model


@pytest.fixture(params=[*FORMULATIONS, "own"])
def model(request):
    own = request.param == "own"
    return every_kind_of_expression() if own else by_name(request.param).build(measured())


def dense(structure, values, shape):
    return coo_array((values, structure), shape=shape).toarray()


def test_values_and_slopes_match_pyomos_own(model):
    program = compile_model(model, centre=np.array([0.3, -2.0])).scaled(1.7)
    calls = Callbacks(program, program.size)
    v = np.random.default_rng(0).normal(size=program.size)
    free = [entry for entry in model.component_data_objects(pyo.Var) if not entry.fixed]
    for entry, value in zip(free, program.origin + program.units * v, strict=True):
        entry.set_value(value, skip_validation=True)

    goal = next(model.component_data_objects(pyo.Objective))
    assert calls.objective(v) * program.objective_size == pytest.approx(pyo.value(goal))
    slope = calls.gradient(v) * program.objective_size / program.units
    assert slope == pytest.approx(differentiate(goal.expr, wrt_list=free))
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    values = calls.constraints(v)
    for slacks, side in (
        (values - program.row_lower, "lslack"),
        (program.row_upper - values, "uslack"),
    ):
        assert slacks * program.row_sizes == pytest.approx([getattr(row, side)() for row in rows])
    jacobian = dense(calls.jacobianstructure(), calls.jacobian(v), (len(rows), program.size))
    for row, ours, size in zip(rows, jacobian, program.row_sizes, strict=True):
        assert ours * size / program.units == pytest.approx(differentiate(row.body, wrt_list=free))


def test_derivatives_match_finite_differences(model):
    program = compile_model(model).scaled(0.6)
    size, count = program.size, len(program.rows)
    calls = Callbacks(program, size)
    rng = np.random.default_rng(1)
    v, multipliers = rng.normal(size=size), rng.normal(size=count)

    def differences(function):
        steps = 1e-5 * np.eye(size)
        return np.array([(function(v + step) - function(v - step)) / 2e-5 for step in steps]).T

    def jacobian(at):
        return dense(calls.jacobianstructure(), calls.jacobian(at), (count, size))

    assert np.allclose(calls.gradient(v), differences(calls.objective), atol=1e-5)
    assert np.allclose(jacobian(v), differences(calls.constraints), atol=1e-5)
    hessian = dense(calls.hessianstructure(), calls.hessian(v, multipliers, 0.7), (size, size))
    expected = differences(lambda at: 0.7 * calls.gradient(at) + multipliers @ jacobian(at))
    assert np.allclose(hessian, np.tril(expected), atol=1e-5)


@pytest.mark.parametrize("name", FORMULATIONS)
def test_the_scaled_program_is_the_same_in_any_unit(name):
    base = measured()
    programs = []
    for unit in (1e-9, 1e4):
        anchors = {label: point * unit for label, point in base.anchors.items()}
        bounds = {"lower": base.lower * unit, "upper": base.upper * unit}
        instance = Instance(base.edges, **bounds, dim=2, anchors=anchors)
        programs.append(compile_model(by_name(name).build(instance)).scaled(instance.scale))
    small, large = programs
    v = np.random.default_rng(0).normal(size=small.size)
    assert small.objective(v) == pytest.approx(large.objective(v))
    assert np.allclose(small.rows(v), large.rows(v))
    assert np.allclose(small.upper, large.upper)


@pytest.mark.parametrize(
    "component",
    [
        lambda x: pyo.Constraint(expr=pyo.floor(x[0, 0]) <= 1),
        lambda x: pyo.Constraint(expr=pyo.Expr_if(x[0, 0] >= 0, x[0, 1], 0) <= 1),
        lambda x: pyo.Constraint(expr=(-2) ** x[0, 0] <= 1),
        lambda x: pyo.Constraint(expr=abs(x[0, 0]) <= 1),
        lambda x: pyo.Constraint(expr=x[0, 0] <= every_kind_of_expression().t["a"]),
        lambda x: pyo.Constraint(expr=(x[0, 0], x[0, 1], x[1, 1])),
        lambda x: pyo.SOSConstraint(var=x, sos=1),
        lambda x: pyo.Objective(expr=pyo.sqrt(abs(x[0, 0]))),
    ],
)
def test_what_cannot_be_compiled_is_refused_by_name(component):
    model = by_name("edge").build(Instance([[0, 1]], [1.0], dim=2))
    model.error.deactivate()
    model.mine = component(model.x)
    with pytest.raises(UnsupportedModelError, match="'mine'"):
        compile_model(model)


def test_a_second_objective_and_nan_are_named():
    model = by_name("edge").build(Instance([[0, 1]], [1.0], dim=2))
    model.broken = pyo.Constraint(expr=np.nan * model.x[0, 0] <= 1)
    with pytest.raises(InputError, match="'broken' has a number that is NaN"):
        compile_model(model)
    model.second = pyo.Objective(expr=model.x[0, 0])
    with pytest.raises(InputError, match="'error', 'second'"):
        compile_model(model)


def test_a_circuit_row_is_left_out_only_while_the_links_imply_it():
    model = by_name("eulerian").build(measured())
    program = compile_model(model)
    circuit = program.constraints["circuit_closure"].places
    assert np.array_equal(np.flatnonzero(implied_rows(program)), circuit)
    model.link[0, 1].deactivate()
    assert np.array_equal(np.flatnonzero(implied_rows(compile_model(model))), circuit[:1])


@pytest.mark.parametrize(("side", "dropped"), [(2, 1), (3, 0)])
def test_one_of_two_equal_rows_stays_and_so_do_two_that_clash(side, dropped):
    model = pyo.ConcreteModel()
    model.v = pyo.Var([0, 1])
    model.first = pyo.Constraint(expr=model.v[0] == 1)
    model.second = pyo.Constraint(expr=2 * model.v[0] == side)
    assert implied_rows(compile_model(model)).sum() == dropped
