import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import least_squares

import dgcycle
from dgcycle import Instance, datasets
from dgcycle.formulations import CycleFormulation
from dgcycle.solvers import MatrixFree, Multistart


class From:
    def __init__(self, x):
        self.x = x

    def propose(self, problem, attempt):
        return self.x


def varied(seed):
    """Noisy, weighted, and with some intervals."""
    base, points = datasets.disk_graph(25, mean_degree=12, noise=0.05, seed=seed)
    rng = np.random.default_rng(seed)
    half = 0.02 * (rng.random(base.m) < 0.3) * base.distances
    bounds = {"lower": base.distances - half, "upper": base.distances + half}
    return Instance(base.edges, **bounds, weights=rng.uniform(0.5, 4, base.m), dim=2), points


@pytest.mark.parametrize("seed", range(3))
def test_minimises_the_weighted_squared_errors_as_scipy_does(seed):
    instance, points = varied(seed)

    def errors(v):
        lengths = np.linalg.norm(np.subtract(*v.reshape(-1, 2)[instance.edges.T]), axis=1)
        return np.sqrt(instance.weights) * (lengths - lengths.clip(instance.lower, instance.upper))

    result = dgcycle.solve(instance, Multistart(init=From(points), starts=1))
    assert result.objective == pytest.approx((errors(result.x) ** 2).sum())
    assert result.objective == pytest.approx(
        2 * least_squares(errors, points.ravel()).cost, rel=1e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_the_pyomo_cycle_model(seed):
    pytest.importorskip("cyipopt")
    instance, points = datasets.disk_graph(20, mean_degree=11, noise=0.03, seed=seed)
    strategies = [(None, MatrixFree(objective="quartic")), (CycleFormulation(), None)]
    ours, ipopt = (
        dgcycle.solve(instance, Multistart(*pair, init=From(points), starts=1))
        for pair in strategies
    )
    assert ours.objective == pytest.approx(ipopt.objective, rel=1e-6)
    assert dgcycle.rmsd(ours.x, ipopt.x) < 1e-4

    model = CycleFormulation().build(instance)
    y = np.subtract(*ours.x[instance.edges.T])
    for variable, value in zip(model.y.values(), y.ravel(), strict=True):
        variable.value = value
    objective = next(model.component_data_objects(pyo.Objective))
    assert pyo.value(objective) == pytest.approx(ours.objective)
    assert max(abs(pyo.value(row.body)) for row in model.cycle_closure.values()) < 1e-12
