import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgcycle._optimize import _supernodal
from dgcycle._optimize._linear_systems import analysed
from dgcycle._optimize._supernodal import Supernodal, TooDenseError


@given(
    nodes=st.integers(1, 150),
    width=st.integers(1, 3),
    degree=st.sampled_from([0.5, 2, 6]),
    negative=st.integers(0, 3),
    seed=st.integers(0, 999),
)
def test_the_factor_agrees_with_dense_algebra(nodes, width, degree, negative, seed):
    rng, size = np.random.default_rng(seed), nodes * width
    links = np.kron(rng.random((nodes, nodes)) < degree / nodes / 2, np.ones((width, width)))
    half = (links + np.eye(size)) * rng.normal(size=(size, size))
    values = np.linalg.eigvalsh(half + half.T)
    values, negative = np.r_[values[0] - 1, values, values[-1] + 1], min(negative, size)
    matrix = half + half.T - values[negative : negative + 2].mean() * np.eye(size)
    places, right = np.nonzero(np.tril(matrix)), rng.normal(size=size)
    for method in (Supernodal, analysed):
        factor = method(*places, size, negative).factor(matrix[places])
        assert factor.negative == negative
        assert matrix @ factor.solve(right) == pytest.approx(right, abs=1e-6)
        assert not negative or method(*places, size, negative - 1).factor(matrix[places]) is None


def test_the_order_keeps_an_arrow_sparse_and_a_full_matrix_is_refused(monkeypatch):
    monkeypatch.setattr(_supernodal, "MOST_ENTRIES", 5000)
    size = 1000
    rows, columns = np.r_[np.arange(size), 1:size], np.r_[np.arange(size), np.zeros(size - 1, int)]
    values = np.r_[size, np.full(size - 1, 2.0), np.full(size - 1, -1.0)]
    solution = Supernodal(rows, columns, size, 0).factor(values).solve(np.ones(size))
    assert solution == pytest.approx(np.ones(size))
    with pytest.raises(TooDenseError):
        Supernodal(*np.tril_indices(100), 100, 0)
