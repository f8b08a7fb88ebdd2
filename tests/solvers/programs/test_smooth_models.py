import operator
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from scipy.sparse import coo_array

from dgcycle import InputError, Instance, rmsd, solve
from dgcycle.datasets import random_graph
from dgcycle.errors import SolverError
from dgcycle.formulations import by_name
from dgcycle.solvers import Ipopt, Multistart, Problem
from dgcycle.solvers._programs._compiler import compile_model
from dgcycle.solvers._programs._ipopt import callbacks_of

pytest.importorskip("cyipopt")

# Each keeps its argument inside the function's domain, and its value moderate.
UNARY = [
    operator.neg,
    lambda a: a**2,
    lambda a: a**3 / 5,
    lambda a: (1 + a**2) ** -1.5,
    lambda a: 1.7 ** pyo.sin(a),
    lambda a: pyo.sqrt(1 + a * a),
    lambda a: pyo.exp(pyo.cos(a)),
    lambda a: pyo.log(2 + a**2),
    lambda a: pyo.log10(2 + a**4),
    lambda a: pyo.tan(pyo.atan(a) / 2),
    lambda a: pyo.asin(pyo.sin(a) / 2),
    lambda a: pyo.acos(pyo.cos(a) / 2),
]
BINARY = [
    operator.add,
    operator.sub,
    operator.mul,
    lambda a, b: a * b * a,
    lambda a, b: a / (2 + b**2),
    lambda a, b: (1 + a**2) ** pyo.cos(b),
]


def tree(rng, variables, depth):
    if not depth:
        return rng.normal() * variables[rng.integers(len(variables))] + rng.normal()
    operations, count = (UNARY, 1) if rng.random() < 0.5 else (BINARY, 2)
    operation = operations[rng.integers(len(operations))]
    return operation(*(tree(rng, variables, rng.integers(depth)) for _ in range(count)))


def dense(structure, values, shape):
    return coo_array((values, structure), shape=shape).toarray()


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_random_trees_have_pyomos_own_derivatives(seed):
    rng = np.random.default_rng(seed)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), range(2))
    x = list(model.x.values())
    model.rows = pyo.ConstraintList()
    bodies = [model.rows.add(tree(rng, x, 4) <= 0).body for _ in range(3)]
    model.goal = pyo.Objective(expr=tree(rng, x, 4) + 3 * tree(rng, x, 3) ** 2, sense=pyo.maximize)
    program = compile_model(model, centre=rng.normal(size=2)).scaled(rng.uniform(0.5, 2))
    calls = pickle.loads(pickle.dumps(callbacks_of(program)))
    v, multipliers, units = rng.normal(size=4), rng.normal(size=3), program.units
    for entry, value in zip(x, program.origin + units * v, strict=True):
        entry.set_value(value)

    goal = model.goal.expr / program.objective_size
    rows = [body / size for body, size in zip(bodies, program.row_sizes.tolist(), strict=True)]
    slopes = np.array([differentiate(each, wrt_list=x) for each in (goal, *rows)]) * units
    lagrangian = 0.7 * goal + sum(m * row for m, row in zip(multipliers, rows, strict=True))
    firsts = differentiate(lagrangian, wrt_list=x, mode=Modes.reverse_symbolic)
    seconds = np.array([differentiate(each + 0 * x[0], wrt_list=x) for each in firsts])

    assert calls.objective(v) == pytest.approx(pyo.value(goal))
    assert calls.constraints(v) - program.row_upper == pytest.approx(list(map(pyo.value, rows)))
    assert np.allclose(calls.gradient(v), slopes[0])
    assert np.allclose(dense(calls.jacobianstructure(), calls.jacobian(v), (3, 4)), slopes[1:])
    hessian = dense(calls.hessianstructure(), calls.hessian(v, multipliers, 0.7), (4, 4))
    assert np.allclose(hessian, np.tril(seconds * np.outer(units, units)))


@pytest.mark.parametrize("name", ["sinh", "cosh", "tanh", "asinh", "acosh", "atanh"])
def test_hyperbolic_functions_match_finite_differences(name):
    model = pyo.ConcreteModel()
    model.t = pyo.Var()
    model.goal = pyo.Objective(expr=getattr(pyo, name)(model.t))
    calls, t = callbacks_of(compile_model(model)), np.array([1.6 if name == "acosh" else 0.4])
    below, at, above = getattr(np, name)(t + np.array([-1e-4, 0, 1e-4]))
    assert calls.gradient(t) == pytest.approx((above - below) / 2e-4)
    assert calls.hessian(t, np.empty(0), 1.0) == pytest.approx((above - 2 * at + below) / 1e-8)


@pytest.mark.parametrize("outer", [pyo.sqrt, lambda s: (s - 3) ** 2, lambda s: s * (s + 1)])
def test_a_function_of_all_lengths_costs_no_more_than_a_dense_hessian(outer):
    instance = Instance.from_points(np.random.default_rng(0).random((20, 2)), 2.0)
    model = by_name("edge").build(instance)
    x = model.x
    squares = [(x[i, 0] - x[j, 0]) ** 2 + (x[i, 1] - x[j, 1]) ** 2 for i, j in instance.edges]
    model.error.expr = outer(sum(map(pyo.sqrt, squares)))
    calls = callbacks_of(compile_model(model))
    assert len(calls._hessian.pattern.slots) < instance.m**2 / 4
    v, step = np.random.default_rng(1).normal(size=(2, 40))
    lower = dense(calls.hessianstructure(), calls.hessian(v, np.zeros(2), 1.0), (40, 40))
    change = (calls.gradient(v + 1e-6 * step) - calls.gradient(v - 1e-6 * step)) / 2e-6
    assert (lower + np.tril(lower, -1).T) @ step == pytest.approx(change, rel=1e-4)


def arm(unit):
    """Two bars from an anchor. The first rises at 30°, and their ends are 5 apart."""
    bars = Instance([[0, 1], [1, 2]], [3 * unit, 4 * unit], dim=2, anchors={0: [0, 0]})
    model = by_name("edge").build(bars)
    x = model.x
    model.angle = pyo.Var(bounds=(0, 1.5))
    model.reach = pyo.Var(bounds=(0, None))
    model.mine = pyo.ConstraintList()
    model.mine.add(x[1, 0] == 3 * unit * pyo.cos(model.angle))
    model.mine.add(x[1, 1] == 3 * unit * pyo.sin(model.angle))
    model.mine.add(pyo.log(2 * pyo.sin(model.angle)) == 0)
    model.mine.add(model.reach == pyo.sqrt(x[2, 0] ** 2 + x[2, 1] ** 2))
    model.mine.add(1 / model.reach**3 == (5 * unit) ** -3)
    return bars, model


@pytest.mark.parametrize("eliminate", [False, True])
def test_units_change_neither_the_answer_nor_the_path(eliminate):
    paths = []
    for unit in (1e-9, 1.0, 1e7):
        bars, model = arm(unit)
        result = solve(bars, Multistart(model, Ipopt(eliminate=eliminate), init="random"), seed=0)
        assert result.x[1] / unit == pytest.approx([1.5 * 3**0.5, 1.5])
        assert np.linalg.norm(result.x[2]) / unit == pytest.approx(5)
        paths.append([start.iterations for start in result.history])
    assert paths[0] == paths[1] == paths[2]


class Listed:
    def __init__(self, *places):
        self.places = places

    def propose(self, problem, attempt):
        return np.array([[0.0], [self.places[attempt.index]]])


@pytest.mark.parametrize(("function", "outside"), [(pyo.log, -1.0), (pyo.sqrt, 0.0)])
def test_a_start_outside_the_domain_costs_only_that_start(function, outside):
    bar = Instance([[0, 1]], [3.0], dim=1, anchors={0: [0]})
    model = by_name("edge").build(bar)
    model.mine = pyo.Constraint(expr=function(model.x[1, 0]) >= 1)
    result = solve(bar, Multistart(model, init=Listed(outside, 50.0), starts=2))
    assert "a function in 'mine' has no value or no derivative" in result.history[0].error
    assert (result.status, result.x[1, 0]) == ("realized", pytest.approx(3))
    with pytest.raises(SolverError, match="'mine'"):
        solve(bar, Multistart(model, init=Listed(outside), starts=1))


def test_a_call_that_cancels_has_no_domain():
    model = pyo.ConcreteModel()
    t = model.t = pyo.Var()
    model.goal = pyo.Objective(expr=pyo.sqrt(t) + pyo.exp(t) - pyo.sqrt(t))
    assert callbacks_of(compile_model(model)).gradient(np.array([-1.0])) == pytest.approx(1 / np.e)


def noisy(anchors):
    exact, points = random_graph(14, dim=2, mean_degree=8, anchors=anchors, seed=1)
    distances = exact.distances * np.random.default_rng(0).normal(1, 0.02, exact.m)
    return Instance(exact.edges, distances, dim=2, anchors=exact.anchors), points


@pytest.mark.parametrize("anchors", [0, 3])
@pytest.mark.parametrize("name", ["edge", "cycle", "cycle-abs", "eulerian"])
def test_elimination_keeps_the_minimum_and_leaves_only_points(name, anchors):
    instance, _ = noisy(anchors)
    whole, reduced = (
        solve(instance, Multistart(by_name(name), Ipopt(eliminate=choice), starts=1), seed=0)
        for choice in (False, True)
    )
    assert reduced.objective == pytest.approx(whole.objective)
    assert rmsd(reduced.x, whole.x) < 1e-5 * instance.scale
    prepared = Ipopt(eliminate=True).prepare(Problem(instance=instance, tolerance=0), by_name(name))
    slacks = 2 * instance.m * name.endswith("abs")
    assert prepared._reduction.program.read.sum() <= instance.n * instance.dim + slacks


def fix_an_entry(model):
    model.y[0, 0].fix(0.1)


def open_a_cycle(model):
    model.cycle_closure[0, 0].deactivate()


def shift_a_cycle(model):
    model.cycle_closure[1, 1] = model.cycle_closure[1, 1].body == 0.2


def bound_and_tie(model):
    model.y[3, 0].setlb(0.9)
    model.mine = pyo.Constraint(expr=2 * model.y[1, 0] - model.y[2, 1] == 0.3)


@pytest.mark.parametrize("change", [fix_an_entry, open_a_cycle, shift_a_cycle, bound_and_tie])
def test_elimination_spans_just_what_a_changed_models_equations_allow(change):
    instance, _ = noisy(anchors=2)
    model = by_name("cycle").build(instance)
    change(model)
    prepared = Ipopt(eliminate=True).prepare(Problem(instance=instance, tolerance=0), model)
    program, reduction = prepared._model.program, prepared._reduction
    u = np.random.default_rng(0).normal(size=reduction.program.size)
    v = reduction.outward(u)
    gone = np.setdiff1d(np.arange(len(program.rows)), reduction.rows)
    assert len(gone) == program.size - len(u) > instance.m // 2
    assert np.allclose((program.rows(v) - program.row_lower)[gone], 0)
    assert np.allclose(reduction.program.rows(u), program.rows(v)[reduction.rows])
    assert reduction.program.objective(u) == pytest.approx(program.objective(v))
    assert np.allclose(reduction.inward(v), u)
    assert np.isfinite(reduction.program.lower).sum() == np.isfinite(program.lower).sum()


def test_eliminate_is_a_switch():
    with pytest.raises(InputError, match="eliminate must be True or False"):
        solve(noisy(0)[0], Multistart(by_name("cycle"), Ipopt(eliminate="no")))
