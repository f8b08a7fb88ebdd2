"""A scikit-learn estimator. It needs the ``sklearn`` extra."""

from __future__ import annotations

import warnings
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import squareform

from dgcycle._solve import solve
from dgcycle._util._arguments import whole_number
from dgcycle._util._support import Floats, Ints, require
from dgcycle.errors import DataWarning, InputError
from dgcycle.instance import Instance
from dgcycle.result import Result

require("sklearn", extra="sklearn", purpose="The estimator")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.metrics import pairwise_distances  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data  # noqa: E402

__all__ = ["DistanceGeometry"]

_COINCIDENT = 1e-6  # of a typical distance: scikit-learn computes a zero no better


class DistanceGeometry(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Metric multidimensional scaling from some or all of the pairwise distances.

    It serves where :class:`sklearn.manifold.MDS` does, and its :meth:`transform` also places
    new points among the fitted ones.

    Parameters
    ----------
    n_components : int
        The dimension K.
    metric : str
        ``"precomputed"`` takes a square matrix of distances, in which NaN, or an entry that a
        sparse matrix does not store, is missing. Any other name takes rows of features, and
        goes to :func:`sklearn.metrics.pairwise_distances`.
    auto, loss, tolerance, time_limit
        As for :func:`dgcycle.solve`. New points are placed under the model that was chosen.
    n_jobs : int, optional
        How many processes run starts; -1 means one per processor.
    random_state : int, RandomState or None

    Attributes
    ----------
    embedding_ : numpy.ndarray
        The coordinates, one row per point.
    stress_ : float
        The weighted sum of squared distance errors, counting each known pair once.
    n_iter_ : int
        Iterations of the local solver, over all starts.
    result_ : dgcycle.Result
        The status, the residuals, the outliers and the instance.

    Examples
    --------
    >>> distances = [[0, 3, 5, np.nan], [3, 0, 4, 5], [5, 4, 0, 3], [np.nan, 5, 3, 0]]
    >>> model = DistanceGeometry(random_state=0).fit(distances)
    >>> model.embedding_.shape, model.result_.status
    ((4, 2), 'realized')
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        metric: str = "precomputed",
        auto: bool = False,
        loss: str | None = None,
        tolerance: float | None = None,
        time_limit: float | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.metric = metric
        self.auto = auto
        self.loss = loss
        self.tolerance = tolerance
        self.time_limit = time_limit
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, weights: Any = None) -> DistanceGeometry:
        """Find the embedding. `y` is ignored.

        `weights` is a dense or sparse (n, n) matrix that multiplies each pair's squared error.
        A weight of 0 leaves the pair out. A pair given both ways gets the weighted mean.
        """
        instance = self._instance(X, weights)
        seed = self.random_state
        if not isinstance(seed, Integral | np.random.Generator):
            seed = int(check_random_state(seed).randint(2**31))
        self.result_ = self._solved(instance, seed, auto=self.auto, loss=self.loss)
        self._n_features_out = instance.dim
        self.embedding_ = self.result_.x.copy()
        self.stress_ = float(instance.weights @ self.result_.residuals**2)
        self.n_iter_ = sum(record.iterations for record in self.result_.history)
        return self

    def fit_transform(self, X: Any, y: Any = None, *, weights: Any = None) -> Floats:
        """Call :meth:`fit`, and return ``embedding_``."""
        return self.fit(X, weights=weights).embedding_

    def transform(self, X: Any) -> Floats:
        """Place new points, each at its best fit to the fitted ones, which do not move.

        With ``metric="precomputed"``, a row of `X` holds a new point's distances to the fitted
        points, of which any may be missing. At a distance of 0, it takes that point's place.
        """
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        if self.metric != "precomputed":
            X = pairwise_distances(X, self._features, metric=self.metric, **self._spread)
        rows, columns, values = _known_entries(X, type(self).__name__)
        (count, n), dim = X.shape, self.embedding_.shape[1]
        x, is_new = np.empty((count, dim)), np.ones(count, dtype=bool)
        same = values <= _COINCIDENT * self.result_.instance.scale
        x[rows[same]], is_new[rows[same]] = self.embedding_[columns[same]], False
        known = np.bincount(rows, minlength=count)
        if not known.all():
            raise InputError(f"row {known.argmin()} has no known distance to a fitted point")
        if few := int((is_new & (known <= dim)).sum()):
            warnings.warn(
                f"{few:,} of the new points have fewer than {dim + 1} known distances, so other "
                "places fit them as well",
                DataWarning,
                stacklevel=2,
            )
        if is_new.any():
            edges = np.column_stack([columns, n + is_new.cumsum()[rows] - 1])[is_new[rows]]
            x[is_new] = self._placed(edges, values[is_new[rows]])[n:]
        return x

    def _placed(self, edges: Ints, values: Floats) -> Floats:
        """Each edge runs from a fitted point, whose offset is known, to a new one."""
        result, sigmas = self.result_, None
        chosen = result.choice.options if result.choice else {}
        if "relative_sigma" in chosen:
            sigmas = np.hypot(chosen["sigma"], chosen["relative_sigma"] * values)
        if result._offset_per in ("source", "vertex") and result._offsets is not None:
            values = values - np.nan_to_num(result._offsets)[edges[:, 0]]
        own = "target" if result._offset_per in ("target", "vertex") else None
        instance = Instance(
            edges,
            values if own else (values - (result.offset or 0.0)).clip(0),
            dim=result.instance.dim,
            anchors=dict(enumerate(self.embedding_)),
            sigmas=sigmas,
            signed=True,
        )
        return self._solved(instance, result.seed, loss=result.loss, offset_per=own).x

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        given = self.metric == "precomputed"
        tags.input_tags.pairwise = tags.input_tags.allow_nan = tags.input_tags.positive_only = given
        tags.input_tags.allow_nan |= self.metric == "nan_euclidean"
        tags.input_tags.sparse = True
        return tags

    def _solved(self, instance: Instance, seed: Any, **model: Any) -> Result:
        from joblib import effective_n_jobs

        return solve(
            instance,
            seed=seed,
            tolerance=self.tolerance,
            time_limit=self.time_limit,
            jobs=effective_n_jobs(self.n_jobs),
            **model,
        )

    def _validated(self, X: Any, *, reset: bool) -> Any:
        finite = "allow-nan" if self.metric in ("precomputed", "nan_euclidean") else True
        return validate_data(
            self, X, reset=reset, accept_sparse="csr", dtype=float, ensure_all_finite=finite
        )

    def _instance(self, X: Any, weights: Any) -> Instance:
        given, X = self.metric == "precomputed", self._validated(X, reset=True)
        n, self._features = X.shape[0], None if given else X.copy()
        if not given:
            self._spread = _spread_for(self.metric, X)
            X = pairwise_distances(X, metric=self.metric, **self._spread)
            X = squareform(squareform(X, checks=False))
        elif X.shape != (n, n):
            raise InputError(
                f"precomputed distances must be a square matrix, not {X.shape}; for rows of "
                "features pass metric='euclidean'"
            )
        rows, columns, values = _known_entries(X, type(self).__name__)
        strength = np.ones(len(values)) if weights is None else _entries(weights, rows, columns, n)
        known = (rows != columns) & (strength > 0)
        rows, columns, values, strength = (a[known] for a in (rows, columns, values, strength))
        if given and not sparse.issparse(X) and n > 2:
            _refuse_a_triangle_of_zeros(rows, columns, values)

        keys = np.minimum(rows, columns).astype(np.int64) * n + np.maximum(rows, columns)
        pairs, pair, counts = np.unique(keys, return_inverse=True, return_counts=True)
        total = np.bincount(pair, strength)
        return Instance(
            np.column_stack(np.divmod(pairs, n)),
            np.bincount(pair, strength * values) / total,
            dim=whole_number("n_components", self.n_components),
            labels=range(n),
            weights=None if weights is None else total / counts,
        )


def _spread_for(metric: Any, X: Any) -> dict[str, Floats]:
    """Two metrics depend on the data, and new points must be measured as the fitted ones were."""
    if metric == "seuclidean" and not sparse.issparse(X):
        return {"V": np.var(X, axis=0, ddof=1)}
    if metric == "mahalanobis" and not sparse.issparse(X):
        return {"VI": np.linalg.inv(np.atleast_2d(np.cov(X.T)))}
    return {}


def _known_entries(X: Any, whom: str) -> tuple[Any, Any, Floats]:
    if sparse.issparse(X):
        stored = X.tocoo(copy=True)
        stored.sum_duplicates()
        known = ~np.isnan(stored.data)
        rows, columns, values = stored.row[known], stored.col[known], stored.data[known]
    else:
        rows, columns = np.nonzero(~np.isnan(X))
        values = X[rows, columns]
    check_non_negative(np.append(values, 0), whom)
    return rows, columns, values


def _entries(weights: Any, rows: Any, columns: Any, n: int) -> Floats:
    matrix = sparse.csr_array(weights) if sparse.issparse(weights) else np.asarray(weights, float)
    if matrix.shape != (n, n):
        raise InputError(f"weights must have shape {(n, n)}, not {matrix.shape}")
    values = np.asarray(matrix[rows, columns], dtype=float) if len(rows) else np.empty(0)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("the weight of a known distance must be finite and at least 0")
    return values


def _refuse_a_triangle_of_zeros(rows: Any, columns: Any, values: Floats) -> None:
    """Averaging such a matrix with its transpose would silently halve every distance."""
    halves = values[rows < columns], values[rows > columns]
    if all(half.size for half in halves) and halves[0].any() != halves[1].any():
        raise InputError("one triangle of the matrix is all zeros: write NaN for what is missing")
