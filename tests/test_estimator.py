import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import dgcycle

pytest.importorskip("sklearn")

from sklearn.manifold import smacof
from sklearn.utils.estimator_checks import parametrize_with_checks

from dgcycle.estimator import DistanceGeometry

POINTS = np.random.default_rng(0).random((25, 2))
FULL = squareform(pdist(POINTS))


# The checks feed random data, which has no good fit: a loose tolerance ends each solve at once.
@parametrize_with_checks(
    [DistanceGeometry(tolerance=1e9), DistanceGeometry(metric="euclidean", tolerance=1e9)]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "matrix",
    [
        FULL,
        np.where(FULL < 0.7, FULL, np.nan),
        sparse.csr_array(np.where(FULL < 0.7, FULL, 0)),
        sparse.coo_matrix(np.triu(FULL)),
    ],
)
def test_recovers_the_points(matrix):
    assert dgcycle.rmsd(DistanceGeometry(random_state=0).fit_transform(matrix), POINTS) < 1e-4


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("weight", [0, 1e-9])
def test_weights_mute_a_wrong_distance(form, weight):
    wrong, weights = FULL.copy(), np.ones_like(FULL)
    wrong[0, 1] = wrong[1, 0] = 3
    weights[0, 1] = weights[1, 0] = weight
    x = DistanceGeometry(random_state=0).fit_transform(wrong, weights=form(weights))
    assert dgcycle.rmsd(x, POINTS) < 1e-4


def test_stress_means_what_it_does_in_mds():
    noisy = squareform(pdist(POINTS) * np.random.default_rng(1).uniform(0.9, 1.1, 300))
    theirs = smacof(noisy, init=POINTS, n_init=1, eps=1e-10, normalized_stress=False)[1]
    assert DistanceGeometry(random_state=0).fit(noisy).stress_ == pytest.approx(theirs, rel=1e-3)


def test_a_stored_zero_joins_two_points():
    matrix = sparse.csr_array(([0.0, 2.0], ([0, 1], [1, 2])), shape=(3, 3))
    x = DistanceGeometry(random_state=0).fit_transform(matrix)
    assert pdist(x) == pytest.approx([0, 2, 2], abs=1e-3)


@pytest.mark.parametrize(
    ("matrix", "weights", "cause"),
    [
        (POINTS, None, "square"),
        (np.triu(FULL), None, "triangle"),
        (FULL, np.ones(25), "shape"),
        (FULL, -FULL, "weight"),
    ],
)
def test_bad_input(matrix, weights, cause):
    with pytest.raises(ValueError, match=cause):
        DistanceGeometry().fit(matrix, weights=weights)


@pytest.mark.parametrize("metric", ["precomputed", "euclidean"])
def test_transform_places_new_points_among_the_fitted_ones(metric):
    from scipy.spatial.distance import cdist

    rng = np.random.default_rng(3)
    old, new = rng.random((15, 2)), 3 * rng.random((6, 2))
    given, asked = (cdist(old, old), cdist(new, old)) if metric == "precomputed" else (old, new)
    if metric == "precomputed":
        asked[:, ::2] = np.nan
    model = DistanceGeometry(metric=metric, random_state=0).fit(given)
    before = model.embedding_.copy()
    assert cdist(model.transform(asked), before) == pytest.approx(cdist(new, old), abs=1e-3)
    assert np.array_equal(model.transform(given), before)
    assert np.array_equal(model.embedding_, before)


def test_transform_says_when_a_point_has_too_few_distances():
    model = DistanceGeometry(random_state=0).fit([[0, 3, 4], [3, 0, 5], [4, 5, 0]])
    with pytest.warns(UserWarning, match="1 of the new points have fewer than 3"):
        model.transform([[2, 2, np.nan]])
    with pytest.raises(ValueError, match="row 1 has no known distance"):
        model.transform([[2, 2, 3], [np.nan] * 3])


@pytest.mark.parametrize("metric", ["seuclidean", "mahalanobis", "nan_euclidean"])
def test_new_points_are_measured_as_the_fitted_ones_were(metric):
    features = np.random.default_rng(0).normal(size=(12, 3)) * [1, 10, 100]
    features[0, 0] = np.nan if metric == "nan_euclidean" else 0
    model = DistanceGeometry(3, metric=metric, random_state=0).fit(features)
    placed = model.transform(features[1:3] + 1e-3)
    assert np.allclose(placed, model.embedding_[1:3], atol=0.01 * model.embedding_.std())
