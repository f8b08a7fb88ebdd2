import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space

from dgcycle import InputError, Instance, lde, recover
from dgcycle._util._wording import BASES, FORMULATIONS
from dgcycle.datasets import random_graph
from dgcycle.formulations import CycleFormulation, EdgeFormulation, EulerianFormulation, by_name
from dgcycle.graph import cycle_basis, incidence_matrix


def model_at(builder, instance, x):
    model = builder.build(instance)
    for name, array in builder.initial_values(instance, x, incidence_matrix(instance) @ x).items():
        if isinstance(variable := model.component(name), pyo.Var):
            for index, entry in variable.items():
                entry.value = float(array[index])
    return model


def holds(model):
    rows = all(row.slack() > -1e-9 for row in model.component_data_objects(pyo.Constraint))
    return rows and all(
        (v.lb is None or v.value > v.lb - 1e-9) and (v.ub is None or v.value < v.ub + 1e-9)
        for v in model.component_data_objects(pyo.Var)
    )


@pytest.mark.parametrize("name", [name for name in FORMULATIONS if name != "push-pull"])
@pytest.mark.parametrize("width", [0, 0.2])
def test_the_objective_at_any_points_is_the_papers(name, width):
    exact, points = random_graph(9, dim=2, mean_degree=4, anchors=3 * bool(width), seed=0)
    rng = np.random.default_rng(1)
    lower, upper = exact.distances * (1 - width), exact.distances * (1 + width)
    upper[0] = np.inf if width else upper[0]
    weights = rng.uniform(1, 3, exact.m)
    instance = Instance(
        exact.edges, lower=lower, upper=upper, weights=weights, dim=2, anchors=exact.anchors
    )
    x = rng.normal(size=points.shape)
    x[instance.anchor_indices] = instance.anchor_positions
    order, power = {"cycle-l1": (1, 1), "cycle-linf": (np.inf, 1)}.get(name, (2, 2))
    sizes = np.linalg.norm(incidence_matrix(instance) @ x, order, axis=1) ** power
    errors = np.abs(sizes - sizes.clip(lower**power, upper**power))
    squared = name in ("edge", "cycle", "eulerian", "edge-unconstrained")

    model = model_at(by_name(name), instance, x)
    assert holds(model)
    assert pyo.value(model.error) == pytest.approx(weights @ errors ** (1 + squared))


def test_push_pull_peaks_at_a_realization():
    instance, points = random_graph(9, dim=2, mean_degree=4, seed=0)
    model = model_at(by_name("push-pull"), instance, points)
    assert holds(model)
    assert pyo.value(model.spread) == pytest.approx((instance.distances**2).sum())
    assert not holds(model_at(by_name("push-pull"), instance, 1.01 * points))


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from(BASES))
def test_main_theorem_a_realization_gives_a_point_of_the_cycle_model(seed, dim, basis):
    instance, points = random_graph(10, dim=dim, mean_degree=1 + seed % 4, seed=seed)
    model = model_at(CycleFormulation(basis=basis, bounds=True), instance, points)
    assert holds(model)
    assert pyo.value(model.error) == pytest.approx(0, abs=1e-20)


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from(BASES))
def test_main_theorem_a_point_of_the_cycle_model_gives_a_realization(seed, dim, basis):
    graph, _ = random_graph(10, dim=dim, mean_degree=1 + seed % 4, seed=seed)
    cycles = cycle_basis(graph, method=basis).toarray()
    closed = null_space(np.vstack([cycles, np.zeros(graph.m)]))
    y = closed @ np.random.default_rng(seed).normal(size=(closed.shape[1], dim))
    instance = Instance(graph.edges, np.linalg.norm(y, axis=1), dim=dim, labels=graph.labels)
    assert lde(instance, recover(instance, y)) < 1e-12


def test_the_cycle_model_refuses_points_that_move_an_anchor():
    instance, points = random_graph(9, dim=2, mean_degree=4, anchors=3, seed=0)
    assert holds(model_at(CycleFormulation(), instance, points))
    for anchor in instance.anchor_indices:
        moved = points.copy()
        moved[anchor] += 0.1
        assert not holds(model_at(CycleFormulation(), instance, moved))


def test_bounds_are_the_papers_and_keep_a_lopsided_tree():
    triangle = Instance([[0, 1], [1, 2], [2, 0]], [3, 4, 5], dim=2)
    model = EulerianFormulation(bounds=True).build(triangle)
    assert (model.x[0, 1].bounds, model.y[1, 0].bounds) == ((-6, 6), (-4, 4))
    assert EulerianFormulation().build(triangle).y[1, 0].bounds == (None, None)
    # The far end lies beyond half of the total length from the centroid.
    tree = Instance([[0, 1], [1, 2], [2, 3]], [1, 1, 100], dim=1)
    assert holds(model_at(EdgeFormulation(bounds=True), tree, np.array([[0.0], [1], [2], [102]])))


@pytest.mark.parametrize("name", FORMULATIONS)
def test_names_round_trip_and_models_pickle(name):
    assert by_name(name).name == name
    model = by_name(name).build(Instance([[0, 1], [1, 2]], [1, 2], dim=2))
    assert type(model) is pyo.ConcreteModel
    assert pickle.loads(pickle.dumps(model)).nconstraints() == model.nconstraints()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("circle", {}, "unknown formulation 'circle'"),
        ("edge", {"basis": "short"}, "option of edge 'basis'"),
        ("cycle", {"basis": "long"}, "unknown basis"),
        ("cycle", {"norm": "l3"}, "unknown norm"),
        ("cycle-l1", {"errors": "squared"}, "must be 'absolute'"),
        ("eulerian", {"errors": "cubic"}, "unknown errors"),
        ("push-pull", {"bounds": "no"}, "True or False"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        by_name(name, **options)


def test_an_instance_too_large_for_pyomo_is_refused_at_once():
    with pytest.raises(InputError, match="at most 10,000,000 coordinates"):
        EdgeFormulation().build(Instance([[0, 1]], [1.0], dim=1000, labels=range(10_001)))


def test_pyomo_and_networkx_load_only_when_a_model_is_built():
    code = (
        "import sys, dgcycle.graph, dgcycle.solvers, dgcycle.formulations as f; f.by_name('cycle');"
        "assert not {'pyomo', 'networkx', 'cyipopt', 'highspy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
