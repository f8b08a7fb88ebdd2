"""The peers of peers.py, each set up as well as its documentation allows.

Every method takes a `Task` and a start, and returns coordinates.
"""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import s_gd2
from scipy import optimize, sparse
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import squareform
from sklearn.manifold import smacof

import dgcycle


@dataclass
class Task:
    """An instance, with what one run of a peer derives from it and may reuse in a restart."""

    instance: dgcycle.Instance
    seed: int
    deadline: float
    """On the clock of `time.process_time`."""
    exact: bool = False
    noise: float | None = None
    """Given where there are outliers: the true noise, which dgcycle has to estimate."""

    @cached_property
    def incidence(self):
        m, n = self.instance.m, self.instance.n
        entries = np.tile([1.0, -1.0], m), self.instance.edges.ravel(), np.arange(0, 2 * m + 1, 2)
        return sparse.csr_array(entries, shape=(m, n))

    @cached_property
    def known(self):
        """The distance matrix, with 0 for a missing entry."""
        matrix = np.zeros((self.instance.n,) * 2)
        matrix[tuple(self.instance.edges.T)] = self.instance.distances
        return matrix + matrix.T

    @property
    def complete(self):
        return 2 * self.instance.m == self.instance.n * (self.instance.n - 1)

    @cached_property
    def completed(self):
        """The distance matrix, with shortest paths for the missing entries."""
        if self.complete:
            return self.known
        paths = shortest_path(sparse.csr_array(self.known))
        paths[np.isinf(paths)] = paths[np.isfinite(paths)].max()
        return np.where(self.known > 0, self.known, (paths + paths.T) / 2)

    @property
    def cauchy_scales(self):
        """Least squares first (None), then a Cauchy loss whose scale shrinks to the noise."""
        return [None] if self.noise is None else [None, *(self.noise * k for k in (20, 7, 2.4))]

    def edge_vectors(self, flat):
        y = self.incidence @ flat.reshape(-1, self.instance.dim)
        return y, np.maximum(np.sqrt(np.einsum("ek,ek->e", y, y)), 1e-300)

    def solved_by(self, x):
        return dgcycle.lde(self.instance, x) <= 1e-4 * self.instance.scale

    def stop_if_done(self, sum_of_squares):
        """Stop at the time limit, or when the fit is exact: more digits would only cost time."""
        enough = self.exact and sum_of_squares < (1e-4 * self.instance.scale) ** 2
        if enough or time.process_time() > self.deadline:
            raise StopIteration


def classical_start(task):
    gram = -0.5 * task.completed**2
    gram -= gram.mean(axis=0)
    gram -= gram.mean(axis=1, keepdims=True)
    first = np.random.default_rng(task.seed).standard_normal(len(gram))
    values, vectors = eigsh(gram, task.instance.dim, which="LA", v0=first)
    return np.ascontiguousarray(vectors * np.sqrt(np.abs(values)))


def lbfgsb(task, x):
    """The sum of squared distance errors, which it solves more often than the paper's quartic."""
    transposed = task.incidence.T.tocsr()

    def value_and_gradient(flat, scale):
        y, lengths = task.edge_vectors(flat)
        errors = lengths - task.instance.distances
        value, slopes = errors @ errors, 2 * errors
        if scale is not None:
            ratios = (errors / scale) ** 2
            value, slopes = scale**2 * np.log1p(ratios).sum(), slopes / (1 + ratios)
        return value, (transposed @ (y * (slopes / lengths)[:, None])).ravel()

    flat = x.ravel()
    for scale in task.cauchy_scales:
        flat = optimize.minimize(
            value_and_gradient,
            flat,
            args=(scale,),
            jac=True,
            method="L-BFGS-B",
            callback=lambda intermediate_result: task.stop_if_done(intermediate_result.fun),
            options={"ftol": 1e-13 if task.exact else 1e-7, "gtol": 1e-10, "maxiter": 10_000},
        ).x
    return flat.reshape(x.shape)


def least_squares(task, x):
    """Trust-region Gauss-Newton, with the exact sparse Jacobian."""
    (n, dim), m = x.shape, task.instance.m
    columns = (task.instance.edges[:, :, None] * dim + np.arange(dim)).ravel()

    def jacobian(flat):
        y, lengths = task.edge_vectors(flat)
        directions = y / lengths[:, None]
        entries = np.hstack([directions, -directions]).ravel()
        rows = np.arange(m + 1) * 2 * dim
        return sparse.csr_array((entries, columns.copy(), rows), shape=(m, n * dim))

    flat = x.ravel()
    for scale in task.cauchy_scales:
        flat = optimize.least_squares(
            lambda flat: task.edge_vectors(flat)[1] - task.instance.distances,
            flat,
            jacobian,
            ftol=1e-8 if task.exact else 1e-6,
            xtol=1e-12,
            gtol=1e-12,
            loss="linear" if scale is None else "cauchy",
            f_scale=scale or 1.0,
            callback=lambda intermediate_result: task.stop_if_done(2 * intermediate_result.cost),
        ).x
    return flat.reshape(x.shape)


def sklearn_smacof(task, x):
    """It takes no missing entries, so it fits the shortest paths too."""
    options = {"n_components": x.shape[1], "init": x, "n_init": 1, "max_iter": 1000, "eps": 1e-7}
    return smacof(task.completed, random_state=task.seed, **options)[0]


def sgd2(task, x):
    """Its own schedule on shortest paths, then weight 0 on every pair that was not measured."""
    n, dim = x.shape
    distances = squareform(task.completed, checks=False)
    options = {"num_dimensions": dim, "random_seed": task.seed}
    x = x.copy()  # it works in place
    if task.complete:
        return s_gd2.mds_direct(n, distances, etas=np.geomspace(0.1, 1e-3, 30), init=x, **options)
    x = s_gd2.mds_direct(n, distances, distances**-2, init=x, **options)
    measured = (squareform(task.known, checks=False) > 0).astype(float)
    if not task.exact:  # noise needs steps that shrink
        steps = np.geomspace(1, 0.01, 200)
        return s_gd2.mds_direct(n, distances, measured, etas=steps, init=x, **options)
    for _ in range(25):  # full steps settle exact data fastest
        x = s_gd2.mds_direct(n, distances, measured, etas=np.ones(20), init=x, **options)
        if task.solved_by(x) or time.process_time() > task.deadline:
            break
    return x


PEERS = {
    "SciPy L-BFGS-B": lbfgsb,
    "SciPy least_squares": least_squares,
    "scikit-learn SMACOF": sklearn_smacof,
    "s_gd2": sgd2,
    "classical MDS": lambda task, x: x,
}
