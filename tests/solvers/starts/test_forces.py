"""The quick forces of the dynamics against the exact terms."""

import numpy as np
import pytest

from dgcycle import Instance
from dgcycle._model._model import Model
from dgcycle.restraints import AnyOf, Separation, SummedDistance, Torsion, Volume
from dgcycle.solvers.starts import _forces


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_without_their_safeguards_they_are_the_gradient(monkeypatch, dim, seed):
    for limit in "_STEEPEST", "_STEEPEST_ANGLE":
        monkeypatch.setattr(_forces, limit, 1e9)
    monkeypatch.setattr(_forces, "_SOFTENING", 0.0)
    monkeypatch.setattr(_forces, "_LEAST_SHARE", 0.0)
    rng = np.random.default_rng(seed)
    rows = [rng.choice(30, 4, replace=False).tolist() for _ in range(12)]
    restraints = [
        *(Volume(row[: dim + 1], 0.1, 0.2) for row in rows),
        *(SummedDistance([row[:2], row[2:]], 0.8, 1.2) for row in rows),
        *(Torsion(row, 20, 50, period=360 / rng.integers(1, 4)) for row in rows if dim == 3),
        AnyOf([SummedDistance([row[1:3]], upper=0.1) for row in rows]),
        Separation(0.9),
    ]
    chain = Instance.from_edges([(k, k + 1, 0.9, 1.1) for k in range(29)], dim=dim)
    model = Model(chain.with_restraints(restraints))
    x = rng.normal(size=(30, dim))
    exact = model.problem().at(x)
    forces = _forces.Forces(model.network, model.restraints)
    lifted = np.pad(x, ((0, 0), (0, 1))).astype(np.float32)
    forces.relist(lifted, _forces.Stiffness(*[1.0] * 7), small_spheres=True)
    gradient, rows = forces(lifted)
    assert gradient[:, :dim].ravel() == pytest.approx(exact.gradient, rel=0.01, abs=0.02)
    assert sum(errors @ pulls for errors, pulls in rows) == pytest.approx(exact.value, rel=1e-3)
