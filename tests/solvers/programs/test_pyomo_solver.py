import pickle
import subprocess
import sys
from importlib.util import find_spec
from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from dgcycle import InputError, Instance, solve
from dgcycle.errors import UnsupportedModelError
from dgcycle.formulations import by_name
from dgcycle.graph import incidence_matrix
from dgcycle.solvers import Attempt, Deadline, Multistart, Problem, PyomoSolver, StartPoint
from dgcycle.solvers._programs import _compiler

needs_scip = pytest.mark.skipif(not find_spec("pyscipopt"), reason="needs the scip extra")


def ring(lengths, dim=1, **options):
    count = len(lengths)
    return Instance([[i, (i + 1) % count] for i in range(count)], lengths, dim=dim, **options)


def solved(instance, formulation, solver=None, **options):
    builder = by_name(formulation) if isinstance(formulation, str) else formulation
    return solve(instance, Multistart(builder, solver, init="random"), seed=0, **options)


@given(st.lists(st.integers(1, 12), min_size=3, max_size=7), st.sampled_from([1e-9, 1, 1e5]))
def test_a_cycle_on_a_line_is_partition(numbers, unit):
    signs = np.array(list(product((1, -1), repeat=len(numbers))))
    gap = np.abs(signs @ numbers).min()
    result = solved(ring(np.multiply(numbers, unit)), "cycle-l1")
    assert result.status == ("infeasible" if gap else "realized")
    assert result.objective / unit == pytest.approx(gap, abs=1e-6)
    assert result.starts == 1


def least_error_on_a_line(instance):
    """One linear program for each way to direct the edges."""
    incidence, slack = incidence_matrix(instance).toarray(), np.eye(instance.m)
    known = dict(zip(instance.anchor_indices, instance.anchor_positions[:, 0], strict=True))
    values = []
    for signs in product((1, -1), repeat=instance.m):
        lengths = np.array(signs)[:, None] * incidence
        values.append(
            linprog(
                np.append(np.zeros(instance.n), instance.weights),
                A_ub=np.block([[lengths, -slack], [-lengths, -slack]]),
                b_ub=np.append(instance.upper.clip(max=1e6), -instance.lower),
                bounds=[(known.get(i),) * 2 for i in range(instance.n)] + [(0, None)] * instance.m,
            ).fun
        )
    return min(values)


@pytest.mark.parametrize("seed", range(6))
def test_the_line_with_intervals_weights_and_anchors_matches_brute_force(seed):
    rng = np.random.default_rng(seed)
    lower = rng.integers(0, 6, 5)
    instance = Instance(
        [[0, 1], [1, 2], [2, 3], [3, 0], [0, 2]],
        lower=lower,
        upper=lower + rng.permutation([0, 0, 1, 2, np.inf]),
        weights=rng.uniform(1, 3, 5),
        anchors={1: [100], 3: [100 + 2 * seed]},
        dim=1,
    )
    least = least_error_on_a_line(instance)
    result = solved(instance, "cycle-l1")
    assert result.status == ("infeasible" if least > 1e-9 else "realized")
    assert result.objective == pytest.approx(least, abs=1e-5)
    assert result.x[[1, 3], 0].tolist() == [100, 100 + 2 * seed]


@pytest.mark.parametrize(("norm", "order"), [("l1", 1), ("linf", np.inf)])
@pytest.mark.parametrize(
    "lengths", [(2, 2, 2, 2, 2, 2), (1, 2, 3, 1, 2, 1), (1, 1, 2, 3, 1, 1), (2, 2, 3, 3, 1, 2)]
)
def test_four_points_in_the_plane_match_a_search_of_the_grid(norm, order, lengths):
    # Whole distances that can be realized in these norms can be on the grid of halves.
    grid = np.array(list(product(np.arange(-3, 3.5, 0.5), repeat=2)))
    rings = [grid[np.linalg.norm(grid, order, axis=1) == length] for length in lengths[:3]]
    points = np.array(list(product(*rings)))
    others = np.linalg.norm(points[:, [0, 0, 1]] - points[:, [1, 2, 2]], order, axis=2)
    exists = (others == lengths[3:]).all(axis=1).any()

    instance = Instance(list(combinations(range(4), 2)), lengths, dim=2)
    result = solved(instance, f"cycle-{norm}")
    assert (result.status, result.norm) == ("realized" if exists else "infeasible", norm)
    errors = np.linalg.norm(incidence_matrix(instance) @ result.x, order, axis=1) - lengths
    assert result.objective == pytest.approx(np.abs(errors).sum(), abs=1e-6)
    assert result.lde == pytest.approx(np.abs(errors).max(), abs=1e-9)


@pytest.mark.parametrize("bounds", [False, True])
@pytest.mark.parametrize(("tolerance", "status"), [(0.0101, "realized"), (0.0099, "infeasible")])
def test_a_proof_respects_the_tolerance_exactly(bounds, tolerance, status):
    # The gap of 0.03 can be shared by three edges.
    result = solved(ring([1, 2, 3.03]), by_name("cycle-l1", bounds=bounds), tolerance=tolerance)
    assert result.status == status


def test_a_users_constraint_is_no_proof():
    instance = ring([1, 2, 3])
    model = by_name("cycle-l1").build(instance)
    model.mine = pyo.Constraint(expr=model.y[0, 0] == 0.5)
    result = solved(instance, model)
    assert (result.status, result.stop_reason) == ("approximate", "proven")
    assert result.bound == pytest.approx(1)
    assert result.x[0, 0] - result.x[1, 0] == pytest.approx(0.5)
    model.clash = pyo.Constraint(expr=model.y[0, 0] >= 1)
    result = solved(instance, model)
    assert result.proof is None
    assert any("contradict" in note for note in result.notes)


def test_an_untouched_built_model_still_proves():
    instance = ring([1, 2, 4])
    assert solved(instance, by_name("cycle-l1").build(instance)).status == "infeasible"


def test_an_interrupt_proves_nothing_and_keeps_the_start():
    instance = ring([1, 2, 4])
    prepared = PyomoSolver("highs").prepare(
        Problem(instance=instance, tolerance=1e-6), by_name("cycle-l1")
    )
    deadline = Deadline()
    deadline.interrupted = True
    attempt = Attempt(index=0, rng=np.random.default_rng(0), deadline=deadline)
    solution = pickle.loads(pickle.dumps(prepared))(
        StartPoint(np.array([[0.0], [1], [3]])), attempt
    )
    assert (solution.objective, solution.proof, solution.proven) == (1, None, False)


def test_highs_also_runs_through_pyomos_own_interface(capfd):
    result = solved(ring([1, 2, 4]), "cycle-l1", PyomoSolver("appsi_highs"))
    assert (result.status, result.objective) == ("infeasible", pytest.approx(1))
    assert capfd.readouterr() == ("", "")


@needs_scip
@pytest.mark.parametrize("unit", [1e-9, 1])
def test_scip_proves_a_positive_bound(unit, capfd):
    instance = ring(np.array([1, 1, 3]) * unit, dim=2)
    result = solved(instance, by_name("cycle", bounds=True), PyomoSolver("scip"))
    # In their boxes, the short edges reach √2 and the long one 2√2: each is 1 off when squared.
    assert result.bound / unit**4 == pytest.approx(3, rel=1e-3)
    assert (result.status, result.stop_reason) == ("infeasible", "proven")
    assert capfd.readouterr() == ("", "")


@needs_scip
@pytest.mark.parametrize("name", ["edge", "cycle", "eulerian", "cycle-abs"])
def test_scip_realizes_a_triangle(name):
    result = solved(ring([3, 4, 5], dim=2), by_name(name, bounds=True), PyomoSolver("scip"))
    assert (result.status, result.bound) == ("realized", 0)


@needs_scip
def test_a_positive_bound_from_rounding_is_no_proof():
    builder = by_name("cycle-abs", bounds=True)
    result = solved(ring([1, 2, 3.03]), builder, PyomoSolver("scip"), tolerance=0.02)
    assert result.proof is None


@needs_scip
def test_scip_takes_what_the_compiler_cannot():
    segment = Instance([[0, 1]], [5.0], dim=2)
    model = by_name("cycle-abs", bounds=True).build(segment)
    model.mine = pyo.Constraint(expr=pyo.exp(model.y[0, 0]) == np.exp(3))
    result = solved(segment, model, PyomoSolver("scip"))
    assert np.abs(result.x[0] - result.x[1]) == pytest.approx([3, 4], abs=1e-5)
    assert not any("constraints" in note for note in result.notes)


@pytest.mark.parametrize(
    ("name", "solver", "error", "message"),
    [
        ("cycle", PyomoSolver("no-such-solver"), InputError, "knows no solver 'no-such-solver'"),
        ("cycle", PyomoSolver("highs"), UnsupportedModelError, "HiGHS takes linear models"),
        ("cycle-l1", PyomoSolver("highs", options={"gap": 1}), InputError, "no option 'gap'"),
    ],
)
def test_an_unusable_solver_is_named_silently(name, solver, error, message, capfd):
    with pytest.raises(error, match=message):
        solved(ring([1, 2, 3]), name, solver)
    assert capfd.readouterr() == ("", "")


@pytest.fixture(params=[False, True])
def compiles(request, monkeypatch):
    """Pyomo's interface to SCIP takes no function that the compiler lacks, so hide `exp`."""
    monkeypatch.setattr(_compiler, "FUNCTIONS", _compiler.FUNCTIONS - {"exp"})
    return request.param


def with_exp(builder, instance):
    """A model that means the same."""
    model = builder.build(instance)
    model.t = pyo.Var(bounds=(0, 1))
    model.curved = pyo.Constraint(expr=pyo.exp(model.t) <= 2)
    return model


@needs_scip
@pytest.mark.parametrize(("sense", "end"), [(pyo.minimize, -4), (pyo.maximize, 4)])
@pytest.mark.parametrize("power", [1, 3])
def test_scip_keeps_the_constant_in_a_range(compiles, sense, end, power):
    segment, builder = Instance([[0, 1]], [5.0], dim=1), by_name("edge")
    model = builder.build(segment) if compiles else with_exp(builder, segment)
    model.error.deactivate()
    model.range = pyo.Constraint(expr=(5 - 4**power, model.x[0, 0] ** power + 5, 5 + 4**power))
    model.goal = pyo.Objective(expr=model.x[0, 0] + 10, sense=sense)
    result = solved(segment, model, PyomoSolver("scip"))
    assert result.x[0, 0] == pytest.approx(end)
    assert (result.objective, result.bound) == pytest.approx((end + 10, end + 10), rel=1e-4)
    assert model.range.active, "the user's model is left alone"


@needs_scip
@pytest.mark.parametrize("name", ["edge", "cycle", "cycle-abs"])
def test_scip_realizes_a_needle(name):
    result = solved(ring([1e-4, 1, 1], dim=2), by_name(name, bounds=True), PyomoSolver("scip"))
    assert result.status == "realized"
    assert np.linalg.norm(result.x[0] - result.x[1]) == pytest.approx(1e-4, abs=result.tolerance)


@needs_scip
def test_errors_below_scips_resolution_prove_nothing_of_a_changed_model(compiles):
    needle, builder = ring([1e-4, 1, 1], dim=2), by_name("cycle-abs", bounds=True)
    model = builder.build(needle) if compiles else with_exp(builder, needle)
    model.level = pyo.Constraint(expr=model.y[1, 1] == 0)
    result = solved(needle, model, PyomoSolver("scip"), tolerance=1e-13)
    assert (result.status, result.stop_reason != "proven") == ("approximate", True)
    assert any("may still exist" in note for note in result.notes)


@needs_scip
def test_scip_bounds_a_model_that_is_free_to_slide(compiles):
    instance, builder = ring([1, 1, 3]), by_name("push-pull")
    model = builder if compiles else with_exp(builder, instance)
    result = solved(instance, model, PyomoSolver("scip"))
    assert (result.objective, result.bound) == pytest.approx((6, 6), rel=1e-3)


@needs_scip
def test_points_slide_to_where_a_curved_constraint_wants_them():
    segment = Instance([[0, 1]], [5.0], dim=1)
    model = by_name("push-pull").build(segment)
    model.mine = pyo.Constraint(expr=pyo.log(model.x[1, 0]) == 4)
    result = solved(segment, model, PyomoSolver("scip"))
    assert (result.status, result.x[1, 0]) == ("realized", pytest.approx(np.exp(4)))


@needs_scip
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_scip_gets_a_smooth_model_scaled(unit):
    result = solved(
        ring(np.array([1, 1, 5]) * unit), by_name("cycle", errors="lengths"), PyomoSolver("scip")
    )
    assert (result.status, result.objective / unit**2) == ("infeasible", pytest.approx(3, rel=1e-3))


THREADED = """
from concurrent.futures import ThreadPoolExecutor
from dgcycle import Instance, solve
from dgcycle.formulations import by_name
from dgcycle.solvers import Multistart, PyomoSolver

ring = Instance([[0, 1], [1, 2], [2, 0]], [1, 1, 3], dim=2)
long_log = {"display/verblevel": 5, "display/freq": 1, "display/lpinfo": True}
solver = PyomoSolver("scip", options=long_log, is_global=False)
strategy = Multistart(by_name("cycle", bounds=True), solver, init="random", starts=6)
with ThreadPoolExecutor(2) as threads:
    result = solve(ring, strategy, seed=0, executor=threads)
print([round(record.objective, 2) for record in result.history])
"""


@needs_scip
def test_neither_threads_nor_a_long_log_block_scip():
    # In a process of its own, so that a deadlock fails this test alone.
    run = subprocess.run([sys.executable, "-c", THREADED], capture_output=True, timeout=120)
    assert (run.stdout.decode().strip(), run.stderr) == (str([3.0] * 6), b"")


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
@pytest.mark.parametrize(
    ("term", "message"),
    [(lambda y: y**2, "integer variables and a quadratic objective"), (pyo.exp, "'error'")],
)
def test_highs_refuses_what_it_would_not_solve(name, term, message):
    instance = ring([1, 2, 4])
    model = by_name("cycle-l1").build(instance)
    model.error.expr += term(model.y[0, 0])
    with pytest.raises(UnsupportedModelError, match=f"HiGHS takes linear models.*{message}"):
        solved(instance, model, PyomoSolver(name))


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_highs_takes_another_number_of_threads_each_time(name):
    for threads in (1, 2, 1):
        result = solved(
            ring([1, 2, 4]), "cycle-l1", PyomoSolver(name, options={"threads": threads})
        )
        assert (result.status, result.objective) == ("infeasible", pytest.approx(1))
