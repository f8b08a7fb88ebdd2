"""Every term's derivatives against finite differences. Add a new term to `TERMS`."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from dgcycle._data._differences import Differences
from dgcycle._data._observations import Observations
from dgcycle._data._placement import Chart
from dgcycle._data._readings import Readings
from dgcycle._optimize._problem import LeastSquares
from dgcycle._terms._chirality import Torsions, Volumes
from dgcycle._terms._difference import RangeDifferences
from dgcycle._terms._distance import DenseDistances, Distances, SquaredDistances
from dgcycle._terms._losses import Loss
from dgcycle._terms._motion import Acceleration, bending
from dgcycle._terms._observed import Observed
from dgcycle._terms._range import GeodesicRanges, Positions, Ranges
from dgcycle._terms._restraints import Alternatives
from dgcycle._terms._separation import Separations, Spheres
from dgcycle._terms._summed_distance import SummedDistances
from dgcycle._terms._term import Term, lower_triangle
from dgcycle.graph._arrays import pair_keys
from dgcycle.solvers.starts._lifting import Squeeze

N, DIM = 60, 3
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, DIM))
OFFSETS = np.array([0.3, -0.2])
PAIRS = RNG.permuted(RNG.permutation(np.column_stack(np.triu_indices(N, 1))), axis=1)


def distances(m, *, stretch=0.2, width=0.0, offsets=0.0, kind=Distances):
    lengths = np.linalg.norm(np.subtract(*X[PAIRS[:m].T]), axis=1) + offsets
    lower = lengths * (1 + stretch * RNG.normal(size=m))
    upper = lower + width * (np.arange(m) % 2) if width else lower
    kind = partial(kind, N) if kind is DenseDistances else kind
    return kind(PAIRS[:m], lower, upper, RNG.uniform(0.5, 2, m))


def with_offsets(m, **options):
    which = np.arange(m) % 2
    return Ranges(distances(m, offsets=OFFSETS[which], **options), which[:, None])


def corners(m, count):
    """Far from collinear, where a torsion turns too fast for finite differences."""
    rows = np.array([RNG.choice(N, count, replace=False) for _ in range(m)])
    bonds = np.diff(X[rows], axis=1)
    return rows[(np.linalg.norm(np.cross(bonds[:, :-1], bonds[:, 1:]), axis=2) > 1).all(axis=1)]


def bounds(m, width, lowest):
    lower = RNG.uniform(lowest, 2, m)
    return lower, lower + width * (np.arange(m) % 2), RNG.uniform(0.5, 2, m)


def volumes(m, *, width=0.0, dim=DIM, **_):
    rows = corners(m, dim + 1)
    return Volumes(rows, *bounds(len(rows), width, -2))


def torsions(m, *, width=0.0, **_):
    rows = corners(m, 4)
    lower, upper, weights = bounds(len(rows), width, -2)
    return Torsions(rows, lower, upper - lower, 2 * np.pi / RNG.integers(1, 4, len(rows)), weights)


def summed_distances(m, *, width=0.0, **_):
    row_of = np.arange(m).repeat(np.arange(m) % 7 + 1)
    return SummedDistances(PAIRS[: len(row_of)], row_of, *bounds(m, width, 0.5))


def separations(m, **_):
    term = Separations(Spheres(RNG.uniform(0.2, 0.8, N), np.sort(pair_keys(N, PAIRS[:m])), 1.5))
    term.measure(X, OFFSETS[:0])
    return term


def alternatives(m, **options):
    terms = [kind(m // 3, **options) for kind in (volumes, torsions, summed_distances)]
    option_of = RNG.permutation(sum(len(term.vertices) for term in terms)) // 2
    return Alternatives(terms, option_of, np.arange(option_of.max() + 1) // 3)


def pseudoranges(m, *, stretch=0.2, width=0.0, scaled=False):
    edges, zeros = PAIRS[:m], np.zeros(m)
    columns = np.tile([0, 1], (m, 1)) if scaled else RNG.integers(0, 2, (m, 2))
    lower = Ranges(Distances(edges, zeros, zeros), columns, scaled).measure(X, OFFSETS).residuals
    lower = lower + stretch * RNG.normal(size=m)
    upper = lower + width * (np.arange(m) % 2) if width else lower
    return Ranges(Distances(edges, lower, upper, RNG.uniform(0.5, 2, m)), columns, scaled)


def positions(m, **_):
    vertices, axes = RNG.integers(0, N, m), RNG.integers(0, DIM, m)
    return Positions(vertices, axes, RNG.normal(size=m), RNG.uniform(0.5, 2, m))


def observed(m, **_):
    def function(points, values, factor):
        return factor * np.sin(points[:, 0] - 2 * points[:, 1]).sum(axis=1) - values

    ends, owners = PAIRS[:m], np.arange(m) % 2
    rows = Observations("own", function, ends, RNG.normal(size=m), unknowns={"factor": owners})
    return Observed(rows, ends, owners[:, None], np.zeros(DIM), 1.0)


def differences(m, columns=0, **_):
    ends, values = np.array([RNG.choice(N, 3, replace=False) for _ in range(m)]), RNG.normal(size=m)
    rows = Differences(range(N), Readings(ends, values, values, RNG.uniform(0.5, 2, m)))
    term = RangeDifferences(rows, ends, np.zeros(DIM), 1.0, None)
    if columns:
        term.calibrate(np.tile([0, 1], (m, 1)), RNG.choice([-1.0, 1.0], (m, columns)), 1.0)
    return term


TERMS = {
    "few distances": distances,
    "many distances": lambda m, **options: distances(1700, **options),
    "dense distances": lambda m, **options: distances(1700, kind=DenseDistances, **options),
    "offsets": with_offsets,
    "an offset at each end": pseudoranges,
    "an offset and a scale": lambda m, **options: pseudoranges(m, scaled=True, **options),
    "positions": positions,
    "differences": differences,
    "differences with delays": lambda m, **options: differences(m, 2),
    "differences with a scale": lambda m, **options: differences(m, 1),
    "acceleration": lambda m, **options: Acceleration(*bending(np.arange(N - 2) ** 1.2), DIM),
    "observations": observed,
    "squared distances": lambda m, **options: SquaredDistances(distances(m, **options)),
    "squeeze": lambda m, **options: Squeeze(N, 1, 0.3),
    "volumes": volumes,
    "areas in a lifted layout": lambda m, **options: volumes(m, dim=2, **options),
    "torsions": torsions,
    "summed distances": summed_distances,
    "separations": separations,
    "alternatives": alternatives,
}


def parameters_of(term):
    return OFFSETS[: 0 if term.parameters is None else None]


def differentiated(function, term):
    def flat(unknowns):
        return function(unknowns[: X.size].reshape(X.shape), unknowns[X.size :])

    return approx_fprime(np.append(X, parameters_of(term)), flat, 1e-7)


@pytest.mark.parametrize("width", [0, 0.5])
@pytest.mark.parametrize("name", TERMS)
def test_the_jacobian(name, width):
    term = TERMS[name](300, width=width)
    numeric = differentiated(lambda *at: term.measure(*at).residuals, term)
    assert np.allclose(term.dense_jacobian(X, parameters_of(term)), numeric, atol=1e-4)


@pytest.mark.parametrize(
    "loss", [Loss(), Loss("huber", 0.1), Loss("cauchy", 0.1), Loss("nlos", 0.1)], ids=str
)
@pytest.mark.parametrize("name", TERMS)
def test_the_gradient_under_each_loss_with_some_coordinates_known(name, loss):
    term, free = TERMS[name](300, width=0.5), RNG.random(X.shape) < 0.8
    problem = LeastSquares(
        [term, distances(20)], free, loss=loss, parameters=len(parameters_of(term))
    )
    numeric = differentiated(lambda *at: problem.at(*at).value, term)
    numeric[: X.size] *= free.ravel()
    ours = 2 * problem.at(X, parameters_of(term)).gradient
    assert ours == pytest.approx(numeric, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("name", TERMS)
def test_a_fast_curvature_is_the_plain_one_where_the_rows_hold(name):
    term = TERMS[name](300, stretch=0)
    measurement = term.measure(X, parameters_of(term))
    jacobian = term.jacobian(measurement)
    blocks = np.einsum("r,ri,rj->ijr", term.weights, jacobian, jacobian)
    expected = blocks[lower_triangle(jacobian.shape[1])]
    for entries in np.arange(len(expected)), np.arange(len(expected))[1::2]:
        assert np.allclose(term.curvature(measurement, term.weights, entries), expected[entries])
        assert np.allclose(
            Term.curvature(term, measurement, term.weights, entries), expected[entries]
        )


@pytest.mark.parametrize(
    "name", ["few distances", "an offset and a scale", "positions", "observations"]
)
def test_copies_of_rows_measure_the_same(name):
    term, rows = TERMS[name](300, width=0.5), RNG.integers(0, 300, 50)
    columns = None if term.parameters is None else term.parameters[rows]
    copied, at = term.take(rows, term.vertices[rows], columns), (X, parameters_of(term))
    assert copied.measure(*at).residuals == pytest.approx(term.measure(*at).residuals[rows])
    assert copied.dense_jacobian(*at) == pytest.approx(term.dense_jacobian(*at)[rows])
    assert np.array_equal(copied.weights, term.weights[rows])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("unit", [100.0, 3e6])
def test_the_jacobian_of_lengths_on_the_earth(dim, unit):
    pytest.importorskip("pyproj")
    chart = Chart(61.0, 179.0, 1.0, ("latitude", "longitude", "height")[:dim])
    flat = Ranges(Distances(PAIRS[:100], *[np.zeros(100)] * 2), None)
    term, x = GeodesicRanges(flat, chart, 0.0, unit), X[:, :dim] * [1, 1, 0.1][:dim]
    numeric = approx_fprime(x.ravel(), lambda v: term.measure(v.reshape(x.shape), ())[0], 1e-5)
    assert np.allclose(term.dense_jacobian(x), numeric, atol=2e-4)


def test_edges_in_tension_have_the_exact_hessian():
    lengths = 0.8 * np.linalg.norm(np.subtract(*X[PAIRS[:400].T]), axis=1)
    problem = LeastSquares([Distances(PAIRS[:400], lengths, lengths)], np.ones(X.shape, bool))
    hessian = approx_fprime(X.ravel(), lambda v: problem.evaluate(v).gradient, 1e-7)
    step = RNG.normal(size=X.size)
    solve = problem.normal_solver(problem.at(X), np.ones(X.size))
    assert solve(hessian @ step + step) == pytest.approx(step, abs=1e-4)
