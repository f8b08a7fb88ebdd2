"""Whole-array geometry on plain arrays."""

from contextlib import suppress

import numpy as np

from dgcycle._util._support import Floats, Ints, Mask

NORM_ORDERS = {"l2": 2.0, "l1": 1.0, "linf": np.inf}
_FEW_MATRICES = 100  # LAPACK is quicker on so few, and whole-array steps on more
_RIDGE = 1e-9  # of a matrix's trace
_SQUARINGS = 3  # of an inverse scatter matrix, which leave only its largest eigenvector
_CHUNK = 1 << 16  # coordinates at a time, so that temporaries stay in cache


def row_norms(vectors: Floats) -> Floats:
    # Several times quicker than a sum along a short axis.
    dim = vectors.shape[-1]
    sums = (vectors * vectors).reshape(-1, dim).dot(np.ones(dim))
    return np.sqrt(sums, out=sums).reshape(vectors.shape[:-1])


def edge_lengths(x: Floats, edges: Ints, norm: str = "l2") -> Floats:
    lengths = np.empty(len(edges))
    step = max(1, _CHUNK // x.shape[1])
    for begin in range(0, len(edges), step):
        first, second = edges[begin : begin + step].T
        y = x.take(first, axis=0) - x.take(second, axis=0)
        lengths[begin : begin + step] = (
            row_norms(y) if norm == "l2" else np.linalg.norm(y, NORM_ORDERS[norm], axis=1)
        )
    return lengths


def excess(lengths: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far each length is above (+) or below (−) its interval."""
    if lower is upper:
        return lengths - lower
    return lengths - np.minimum(np.maximum(lengths, lower), upper)


def middles(lower: Floats, upper: Floats, bounded: Mask) -> Floats:
    """One length for each interval: its middle, or a lower bound that is alone."""
    return np.where(bounded, (lower + upper) / 2, lower)


def rigid_motion(
    points: Floats, targets: Floats, *, reflection: bool = True
) -> tuple[Floats, Floats]:
    """The rotation and shift that bring `points @ rotation + shift` closest to `targets`."""
    centre, target_centre = points.mean(axis=0), targets.mean(axis=0)
    left, _, right = np.linalg.svd((points - centre).T @ (targets - target_centre))
    if not reflection and np.linalg.det(left @ right) < 0:
        left[:, -1] *= -1
    rotation = left @ right
    return rotation, target_centre - centre @ rotation


def into_frame(x: Floats, anchors: Ints, positions: Floats) -> Floats:
    """Move the points rigidly onto any anchors, and put those exactly at their positions."""
    if not len(anchors):
        return x
    rotation, shift = rigid_motion(x[anchors], positions)
    x = x @ rotation + shift
    x[anchors] = positions
    return x


def flattest_planes(
    owner: Ints, points: Floats, weights: Floats, count: int
) -> tuple[Floats, Floats, Floats]:
    """The centre, unit normal and summed squared heights of each owner's best hyperplane.

    Coordinates run along the first axis. This is many times quicker than a stack of `eigh`.
    """
    dim, weighted = len(points), points * weights
    totals = np.bincount(owner, weights, count) + np.finfo(float).tiny
    centres = np.array([np.bincount(owner, axis, count) for axis in weighted]) / totals
    scatter = np.empty((dim, dim, count))
    for i in range(dim):
        for j in range(i + 1):
            moment = np.bincount(owner, weighted[i] * points[j], count)
            scatter[i, j] = scatter[j, i] = moment - totals * centres[i] * centres[j]
    power = inverses(scatter / totals + _RIDGE * np.eye(dim)[..., None])
    for _ in range(_SQUARINGS):
        power /= np.einsum("iin->n", power)
        power = np.einsum("ijn,jkn->ikn", power, power)
    normals = power[:, np.einsum("iin->in", power).argmax(axis=0), np.arange(count)]
    normals /= np.sqrt(np.einsum("in,in->n", normals, normals))
    return centres, normals, np.einsum("in,ijn,jn->n", normals, scatter, normals)


def principal_axes(centred: Floats) -> Floats:
    """As columns, from the direction in which the points are thinnest to the widest."""
    return np.linalg.eigh(centred.T @ centred)[1]


def mirrored(points: Floats, plane: Floats) -> Floats:
    """Reflect across the hyperplane that best fits the points of `plane`."""
    if not len(plane):
        return points
    middle = plane.mean(axis=0)
    normal = principal_axes(plane - middle)[:, 0]
    return points - 2 * np.outer((points - middle) @ normal, normal)


def inverses(matrices: Floats) -> Floats:
    """Those of positive definite matrices, which are stacked along the last axis."""
    if matrices.shape[-1] <= _FEW_MATRICES:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(matrices.T).T
    result = matrices.copy()
    for k in range(len(result)):  # Gauss-Jordan elimination
        pivot, column = np.maximum(result[k, k], _RIDGE**2), result[:, k].copy()
        result[:, k], result[k, k], column[k] = 0.0, 1.0, 0.0
        result[k] /= pivot
        result -= column[:, None] * result[k]
    return result
