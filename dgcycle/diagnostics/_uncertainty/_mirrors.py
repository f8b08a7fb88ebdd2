"""Groups of vertices that could be mirrored, and single vertices that fit on the other side."""

from typing import NamedTuple

import numpy as np

from dgcycle._model._network import Network
from dgcycle._util._geometry import excess, row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import Arcs

DISTANT = 3.0  # standard deviations; a place that is nearer lies within the error bar
VISIBLE = 1e-3  # of a typical length; two descents to one minimum end nearer than this
_UNFORESEEN = 3  # a slope that is only this much gentler than foreseen is no other place
_SQUARINGS = 3  # of an inverse scatter matrix, which leave only its largest eigenvector
_STEPS = 3  # Gauss-Newton steps from a mirror image, which is already close
_RIDGE = 1e-9  # of a matrix's trace
# A plain reflection can be this many times dearer, or nearer, than the best place beside it.
_WORTH_A_FIT = 4


class Places(NamedTuple):
    """Other positions of some vertices, and what each adds to the weighted sum of squares."""

    vertices: Ints
    positions: Floats
    costs: Floats

    def where(self, rows: Mask | Ints) -> "Places":
        return Places(self.vertices[rows], self.positions[rows], self.costs[rows])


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
    power = _inverses(scatter / totals + _RIDGE * np.eye(dim)[..., None])
    for _ in range(_SQUARINGS):
        power /= np.einsum("iin->n", power)
        power = np.einsum("ijn,jkn->ikn", power, power)
    normals = power[:, np.einsum("iin->in", power).argmax(axis=0), np.arange(count)]
    normals /= np.sqrt(np.einsum("in,in->n", normals, normals))
    return centres, normals, np.einsum("in,ijn,jn->n", normals, scatter, normals)


def mirrored_vertices(
    network: Network, x: Floats, among: Mask, noise: float, limit: float, most: int | None = None
) -> Places:
    """Each vertex's best distant place across its neighbours, if it adds at most `limit`.

    The neighbours stay where they are. Only the `most` promising vertices are fitted.
    """
    n, edges = network.n, network.edges
    assert network.weights is not None
    rows = [np.flatnonzero(among[ends]) for ends in edges.T]
    arcs = Arcs(
        np.append(edges[rows[0], 0], edges[rows[1], 1]),
        np.append(edges[rows[0], 1], edges[rows[1], 0]),
        np.concatenate(rows),
    )
    columns = np.ascontiguousarray(x.T)
    arms = columns.take(arcs.neighbour, axis=1) - columns.take(arcs.owner, axis=1)
    # Mirroring a point at height h changes its distance d to one at height g by 2hg / d.
    weights = network.weights[arcs.edge] / (np.einsum("ka,ka->a", arms, arms) + noise**2)
    centres, normals, thickness = flattest_planes(arcs.owner, arms, weights, n)
    leaps = 2 * np.einsum("kn,kn->n", centres, normals)
    estimates = leaps**2 * thickness if network.exact else np.zeros(n)
    implied = leaps**2 * (thickness + np.bincount(arcs.owner, weights, n) * leaps**2 / 4)
    hopeful = (np.abs(leaps) > VISIBLE) & (_WORTH_A_FIT * implied > (DISTANT * noise) ** 2)
    vertices = np.flatnonzero(hopeful & (estimates <= _WORTH_A_FIT * limit))
    promise = (estimates[vertices] + noise**2) / implied[vertices]
    vertices = np.sort(vertices[promise.argsort(kind="stable")[:most]])
    if not len(vertices):
        return Places(vertices, x[:0], np.empty(0))
    number = np.full(n, -1)
    number[vertices] = np.arange(len(vertices))
    arcs = arcs.where(number[arcs.owner] >= 0)
    arcs = arcs._replace(owner=number[arcs.owner])
    starts = x[vertices] + (leaps * normals)[:, vertices].T
    places = _descended(network, x, arcs, Places(vertices, starts, estimates[vertices]), noise)
    return places.where(places.costs <= limit)


def _descended(network: Network, x: Floats, arcs: Arcs, starts: Places, noise: float) -> Places:
    """The cheapest distant place on the way down. There need be no second minimum."""
    assert network.weights is not None
    order = arcs.owner.argsort(kind="stable")
    owner, neighbour, edge = (column[order] for column in arcs)
    firsts = np.searchsorted(owner, np.arange(len(starts.vertices)))
    supports, weights = x[neighbour], network.weights[edge]
    lower, upper = network.lower[edge], network.upper[edge]

    def state(points: Floats) -> tuple[Floats, Floats, Floats]:
        arms = points[owner] - supports
        lengths = row_norms(arms) + np.finfo(float).tiny
        errors, units = excess(lengths, lower, upper), arms / lengths[:, None]
        pulls = units * weights[:, None]
        return (
            np.add.reduceat(weights * errors**2, firsts),
            np.add.reduceat(pulls * errors[:, None], firsts),
            np.add.reduceat(pulls[:, :, None] * units[:, None], firsts),
        )

    home, points = x[starts.vertices], starts.positions
    cost_at_home, _, stiffness = state(home)
    best = Places(starts.vertices, points.copy(), np.full(len(home), np.inf))
    for _ in range(_STEPS + 1):
        costs, gradients, normal = state(points)
        costs -= cost_at_home
        better = is_distant(points - home, stiffness, costs, noise) & (costs < best.costs)
        best.positions[better], best.costs[better] = points[better], costs[better]
        normal += _RIDGE * np.einsum("nkk->n", normal)[:, None, None] * np.eye(network.dim)
        points = points - np.einsum("ijn,nj->ni", _inverses(normal.T), gradients)
    return best


def is_distant(leaps: Floats, stiffness: Floats, costs: Floats | float, noise: float) -> Mask:
    """Whether each leap leaves its error bar, and costs far less than that bar implies.

    The `stiffness` is the inverse covariance under unit noise.
    """
    implied = np.einsum("ni,nij,nj->n", leaps, stiffness, leaps)
    return (implied > np.maximum((DISTANT * noise) ** 2, _UNFORESEEN * costs)) & (
        row_norms(leaps) > VISIBLE
    )


def _inverses(matrices: Floats) -> Floats:
    """Gauss-Jordan elimination of positive definite matrices, stacked along the last axis."""
    result = matrices.copy()
    for k in range(len(result)):
        pivot, column = np.maximum(result[k, k], _RIDGE**2), result[:, k].copy()
        result[:, k], result[k, k], column[k] = 0.0, 1.0, 0.0
        result[k] /= pivot
        result -= column[:, None] * result[k]
    return result
