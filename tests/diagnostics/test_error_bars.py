"""Covariances and residual tests, beside dense algebra, simulation and published surveys."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.spatial.distance import pdist

import dgcycle
from dgcycle import InputError, Instance, Result, uncertainty
from dgcycle._optimize._problem import LeastSquares
from dgcycle._terms._distance import Distances
from dgcycle._terms._term import Measurement, Term
from dgcycle.diagnostics._uncertainty import _adjustment, _analysis
from dgcycle.diagnostics._uncertainty._adjustment import Design
from dgcycle.diagnostics._uncertainty._cofactors import exact_cofactors, free_motions
from dgcycle.diagnostics._uncertainty._multifrontal import dissect
from dgcycle.restraints import SummedDistance


def nearest_pairs(points, count):
    gaps = np.linalg.norm(points[:, None] - points, axis=2)
    ends = [np.arange(len(points)).repeat(count), gaps.argsort(axis=1)[:, 1 : count + 1].ravel()]
    return np.unique(np.sort(np.transpose(ends)), axis=0)


def lengths(points, edges):
    return np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)


def rigidity(points, edges):
    units = (points[edges[:, 0]] - points[edges[:, 1]]) / lengths(points, edges)[:, None]
    matrix = np.zeros((len(edges), *points.shape))
    matrix[np.arange(len(edges)), edges[:, 0]] = units
    matrix[np.arange(len(edges)), edges[:, 1]] = -units
    return matrix.reshape(len(edges), -1)


def diagonal_blocks(matrix, n, dim):
    return np.einsum("ikil->ikl", matrix[: n * dim, : n * dim].reshape(n, dim, n, dim))


def at(points, edges, distances=None, *, anchors=0, offset=None, **options):
    """A result at the given points, of which the first few are anchors."""
    points, edges = np.array(points, dtype=float), np.array(edges)
    instance = Instance(
        edges,
        lengths(points, edges) if distances is None else distances,
        dim=points.shape[1],
        labels=range(len(points)),
        anchors=dict(enumerate(points[:anchors])),
        **options,
    )
    return Result(instance=instance, x=points, objective=0.0, tolerance=1e-6, offset=offset)


@given(
    st.integers(0, 99),
    st.integers(1, 3),
    st.sampled_from([20, 70, 130]),
    st.booleans(),
    st.booleans(),
)
def test_all_figures_are_those_of_the_dense_pseudo_inverse(seed, dim, n, anchored, offset):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 30, (n, dim)) + 1000
    edges, anchors = nearest_pairs(points, 14), 5 * anchored
    sigmas = rng.uniform(0.01, 0.05, len(edges))
    readings = np.abs(lengths(points, edges) + 2 * offset + rng.normal(0, sigmas))
    result = at(
        points, edges, readings, anchors=anchors, sigmas=sigmas, offset=2.0 if offset else None
    )
    design = np.column_stack([rigidity(points, edges), np.full(len(edges), 1.0 * offset)])
    design[:, : anchors * dim] = 0
    design /= sigmas[:, None]
    inverse = np.linalg.pinv(design.T @ design, rcond=1e-12, hermitian=True)
    numbers = 1 - np.einsum("ri,ri->r", design @ inverse, design)
    scaled = result.residuals / sigmas
    sigma0 = np.sqrt(scaled @ scaled / numbers.sum())

    errors = uncertainty(result)
    assert errors.redundancy == round(numbers.sum())
    assert errors.sigma0 == pytest.approx(sigma0)
    assert errors.p_value == pytest.approx(stats.chi2.sf(scaled @ scaled, errors.redundancy))
    expected = sigma0**2 * diagonal_blocks(inverse, n, dim)
    assert errors.covariance == pytest.approx(expected, rel=1e-5, abs=1e-10)
    assert errors.redundancy_numbers == pytest.approx(numbers, abs=1e-7)
    assert errors.standardized_residuals == pytest.approx(scaled / sigma0 / np.sqrt(numbers))


@given(st.integers(0, 999), st.integers(2, 3), st.sampled_from([12, 60, 110]))
def test_exactly_the_directions_in_the_null_space_are_infinite(seed, dim, n):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 10, (n, dim))
    edges = nearest_pairs(points, 3 * dim)
    edges, anchors = edges[rng.random(len(edges)) < 0.65], n // 5
    design = rigidity(points, edges)[:, anchors * dim :]
    _, sizes, axes = np.linalg.svd(design)
    rank = np.count_nonzero(sizes > 1e-9)
    if sizes[rank - 1] < 1e-3:  # nearly a mechanism, which may count as either
        return
    reach = np.linalg.norm(axes[rank:], axis=0)
    errors = uncertainty(at(points, edges, anchors=anchors, sigmas=np.full(len(edges), 1e-5)))
    std = errors.std[anchors:].ravel() / 1e-5
    assert np.isinf(std[reach > 1e-2]).all()
    expected = np.linalg.norm(axes[:rank].T / sizes[:rank], axis=1)
    assert std[reach < 1e-10] == pytest.approx(expected[reach < 1e-10], rel=1e-5)
    assert errors.redundancy == len(edges) - rank


SQUARE = [(0, 0), (4, 0), (4, 3), (0, 3)]
BRACED = [(0, 1), (1, 2), (2, 3), (0, 3), (0, 2), (1, 3)]


def test_loose_parts_of_a_free_network_leave_the_rest_as_it_was():
    alone = uncertainty(at(SQUARE, BRACED, sigmas=[0.1] * 6))
    points, edges = [*SQUARE, (7, 0), (9, 9), (8, 7), (1, 1)], [*BRACED, (1, 4), (5, 6)]
    errors = uncertainty(at(points, edges, sigmas=[0.1] * 8))
    assert errors.covariance[:4] == pytest.approx(alone.covariance)
    assert 0.1 < errors.std[4, 0] < 0.2  # along its one edge
    assert np.isinf(errors.std[4, 1])
    assert np.isinf(errors.std[5:]).all()
    assert set(errors.weak) == {4, 5, 6, 7}


def test_a_turn_that_the_anchors_leave_open_is_infinite():
    std = uncertainty(at(SQUARE, BRACED, anchors=1, sigmas=[0.1] * 6)).std
    assert np.isinf(std).tolist() == [[False, False], [False, True], [True, True], [True, False]]


class Heights(Term):
    def __init__(self, n):
        self.vertices = np.arange(n)[:, None]

    def measure(self, x, parameters):
        return Measurement(np.zeros(len(self.vertices)))

    def jacobian(self, measurement):
        return np.tile([0.0, 0.0, 1.0], (len(self.vertices), 1))


@pytest.mark.parametrize("by_mask", [True, False])
def test_the_datum_follows_from_any_terms_and_any_mask(by_mask):
    points = np.random.default_rng(0).uniform(0, 3, (60, 3))
    edges, free = nearest_pairs(points, 12), np.ones((60, 3), dtype=bool)
    terms, dense = [Distances(edges, *[lengths(points, edges)] * 2)], rigidity(points, edges)
    if by_mask:
        free[:, 2], dense[:, 2::3] = False, 0
    else:
        terms, dense = [*terms, Heights(60)], np.vstack([dense, np.eye(180)[2::3]])
    problem = LeastSquares(terms, free)
    jacobians = [term.jacobian(term.measure(points, ())) for term in terms]
    design, ones = Design(problem, points, jacobians, 0), np.ones(len(dense))
    motions = free_motions(design, observed=False)
    found = exact_cofactors(design, dissect(design.positions, design.links), motions, ones, ones)
    assert not found.mechanisms.any()
    expected = diagonal_blocks(np.linalg.pinv(dense.T @ dense, rcond=1e-12), 60, 3)
    assert found.blocks == pytest.approx(expected, abs=1e-9)


def test_an_exact_restraint_is_a_reading_and_a_bound_is_none():
    points, edges = [(0, 0), (4, 0), (0, 3)], [(0, 2)]
    result = at(points, edges, anchors=2, sigmas=[0.1])

    def std(restraint):
        return uncertainty(
            replace(result, instance=result.instance.with_restraints([restraint]))
        ).std

    both = uncertainty(at(points, [*edges, (1, 2)], anchors=2, sigmas=[0.1, 0.2])).std
    assert std(SummedDistance([(1, 2)], lower=5, upper=5, weight=25)) == pytest.approx(both)
    assert std(SummedDistance([(1, 2)], upper=4.999))[2] == pytest.approx([np.inf, 0.1])


def test_repeats_do_not_shrink_the_error_bars():
    readings = lengths(np.array(SQUARE), np.array(BRACED)) + np.linspace(-0.02, 0.03, 6)
    once = uncertainty(at(SQUARE, BRACED, readings, sigmas=[0.02] * 6))
    often = uncertainty(at(SQUARE, BRACED * 50, np.tile(readings, 50), sigmas=[0.02] * 300))
    assert often.covariance == pytest.approx(once.covariance)
    assert (often.sigma0, often.redundancy) == pytest.approx((once.sigma0, 1))


def test_uneven_repeats_get_the_covariance_of_the_fit_that_they_skew():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (9, 2))
    edges = nearest_pairs(points, 6)
    counts = rng.integers(1, 200, len(edges))
    design = rigidity(points, edges)
    gain = np.linalg.pinv(design.T * counts @ design, rcond=1e-12) @ design.T * counts
    bias = rng.normal(0, 0.01, len(edges))
    readings = (lengths(points, edges) + bias).repeat(counts)
    errors = uncertainty(at(points, edges.repeat(counts, axis=0), readings))
    leftover = np.eye(len(edges)) - design @ gain
    assert errors.sigma0**2 == pytest.approx(bias @ bias / (leftover**2).sum(), rel=1e-3)
    expected = errors.sigma0**2 * diagonal_blocks(gain @ gain.T, 9, 2)
    assert errors.covariance == pytest.approx(expected, rel=1e-3, abs=1e-8)


@pytest.mark.parametrize("loss", ["squared", "huber", "cauchy"])
def test_the_ellipses_hold_the_truth_as_often_as_they_claim(loss):
    rng, turn = np.random.default_rng(1), np.linspace(0, 2 * np.pi, 14, endpoint=False)
    points = np.vstack(
        [10 * np.column_stack([np.cos(turn), np.sin(turn)]), rng.uniform(-6, 6, (500, 2))]
    )
    edges = np.argwhere(np.ones((14, 500))) + np.array([0, 14])
    readings = lengths(points, edges) + 0.7 + rng.normal(0, 0.03, len(edges))
    if loss != "squared":
        readings += 2 * (rng.random(len(edges)) < 0.02)
    instance = at(points, edges, readings, anchors=14).instance
    errors = uncertainty(dgcycle.solve(instance, seed=0, loss=loss, fit_offset=True))
    gaps = (errors.result.x - points)[14:]
    squares = np.einsum("ni,nij,nj->n", gaps, np.linalg.inv(errors.covariance[14:]), gaps)
    assert 0.92 < (squares < stats.chi2.ppf(0.95, 2)).mean() < 0.98
    assert errors.sigma0 == pytest.approx(0.03, rel=0.06)


def test_sampling_stands_in_where_no_factor_fits(monkeypatch):
    points = np.random.default_rng(0).uniform(0, 10, (40, 2))
    edges = np.vstack([nearest_pairs(points[:-1], 10), [(0, 39)]])
    result = at(points, edges, sigmas=np.linspace(0.1, 0.2, len(edges)))
    exact = uncertainty(result)
    monkeypatch.setattr(_adjustment, "_DENSE_UNKNOWNS", 0)
    monkeypatch.setattr(_analysis, "_WIDEST_FRONT", 0)
    sampled = uncertainty(result)
    assert sampled.std == pytest.approx(exact.std, rel=0.25)
    assert sampled.redundancy_numbers == pytest.approx(exact.redundancy_numbers, abs=0.25)
    assert "by sampling" in str(sampled.result)
    assert "by sampling" not in str(exact.result)


def test_error_bars_turn_with_the_result():
    points = np.array([*SQUARE, (9, 1), (2, -5)], dtype=float)
    edges = [(0, 4), (1, 4), (2, 4), (0, 5), (1, 5)]
    errors = uncertainty(at(points, edges, anchors=4, sigmas=[0.01] * 5))
    turn = np.array([[0.6, 0.8], [0.8, -0.6]]) @ np.array([[0, 1], [1, 0]])
    moved = uncertainty(errors.result.aligned(points @ turn + 100))
    assert moved.covariance == pytest.approx(turn.T @ errors.covariance @ turn)
    assert moved.alternatives[5] == pytest.approx(np.array([2, 5]) @ turn + 100)


def test_rounded_and_exact_data_get_the_error_of_their_digits():
    points, edges = [(0, 0), (9, 0), (0, 7), (3.3, 2.9)], [(0, 3), (1, 3)]
    exact = uncertainty(at(points, edges, anchors=3))
    assert (exact.redundancy, np.isnan(exact.sigma0), exact.p_value) == (0, True, None)
    assert exact.std.max() < 1e-8
    rounded = dgcycle.solve(at(points, edges, [4.39, 6.41], anchors=3).instance, seed=0)
    stated = at(rounded.x, edges, anchors=3, sigmas=[0.01 / np.sqrt(12)] * 2)
    assert uncertainty(rounded).std == pytest.approx(uncertainty(stated).std)


def test_an_interval_counts_by_its_width_and_a_lone_bound_not_at_all():
    rows = [("a", "p", 4.8, 5.2), ("b", "p", 2.9, 3.1), ("a", "q", 1, None)]
    instance = Instance.from_edges(rows, dim=2, anchors={"a": (5, 0), "b": (0, 3)})
    x = [(5, 0), (0, 0), (0, 3), (9, 9)]
    std = uncertainty(Result(instance=instance, x=x, objective=0, tolerance=1e-6)).std
    assert std[1] == pytest.approx([0.2, 0.1], rel=1e-4)
    assert np.isinf(std[3]).all()


@pytest.mark.parametrize("edges", [[], [(0, 1)]])
@pytest.mark.parametrize("anchors", [0, 1, 2])
@pytest.mark.parametrize("length", [0.0, 1.0])
def test_the_smallest_problems_have_an_answer(edges, anchors, length):
    known = dict(enumerate([(0, 0), (length, 0)][:anchors]))
    instance = Instance(edges, [length] * len(edges), dim=2, labels=range(2), anchors=known)
    errors = uncertainty(dgcycle.solve(instance, seed=0))
    assert not np.isnan(errors.covariance).any()
    assert not errors.std[:anchors].any()
    assert str(errors.result)


def test_bad_input_is_refused():
    result = at(SQUARE, BRACED)
    with pytest.raises(InputError, match="takes a Result, not a Instance"):
        uncertainty(result.instance)
    with pytest.raises(InputError, match="Euclidean"):
        uncertainty(replace(result, norm="l1"))


def test_a_suspect_is_named_with_the_error_that_leaving_it_out_shows():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 50, (8, 2))
    edges = np.transpose(np.triu_indices(8, 1))
    readings = pdist(points) + rng.normal(0, 0.01, 28) + 0.3 * (np.arange(28) == 9)
    told = str(dgcycle.solve(at(points, edges, readings).instance, seed=0))
    others = optimize.least_squares(
        lambda x: np.delete(pdist(x.reshape(8, 2)) - readings, 9), points.ravel()
    )
    blunder = readings[9] - pdist(others.x.reshape(8, 2))[9]
    assert "suspect    (1, 4) is" in told
    assert f"about {blunder:.2g} too long" in told


@pytest.mark.parametrize(
    "name", ["benning-8-2", "benning-8-8", "ghilani-14-5", "hoepke", "strang-borre", "wolf-3d"]
)
def test_published_standard_deviations(real_data, name):
    folder = real_data / "survey" / name
    table = np.loadtxt(folder / "expected.csv", dtype=str, delimiter=",", skiprows=1, ndmin=2)
    places, published = np.hsplit(table[:, 1:].astype(float), 2)
    instance = dgcycle.read(folder / "ranges.csv", dim=places.shape[1])
    if (anchors := folder / "anchors.csv").exists():
        instance = instance.with_anchors(dgcycle.io.read_points(anchors, instance=instance))
    labels = [{str(label): label for label in instance.labels}[text] for text in table[:, 0]]
    result = dgcycle.solve(instance, seed=0)
    errors = uncertainty(result.aligned(dict(zip(labels, places, strict=True)) | instance.anchors))
    assert errors.std[list(map(instance.index, labels))] == pytest.approx(published, abs=1e-5)
