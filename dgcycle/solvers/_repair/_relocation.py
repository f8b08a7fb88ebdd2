"""Better places for single vertices, with all their neighbours held still."""

import numpy as np
from scipy.spatial import KDTree

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._terms._losses import Loss
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import Arcs
from dgcycle.solvers._lateration import gather, locate, refine

_ELSEWHERE = 0.02  # a smaller move is the descent's business
_WORTHWHILE = 0.95  # of the present cost
_BATCH = 20_000  # vertices times K², so that temporaries stay in cache
_SUPPORTS_PER_DIM, _MORE_SUPPORTS = 10, 20  # more would not change where a vertex belongs
_LENIENCIES, _DAMPING = (4, 2, 1, 1), 1e-2  # each step of a refit, with its loss so much wider
_STEP_WORK = 5000
# In loss scales: an error that is distrusted, and one that is plainly wild.
_DISTRUSTED, _WILD = 2, 4
# A vertex with this share of distrusted edges is located again from so many random subsets.
_SUSPECT_SHARE, _SAMPLES = 0.22, 40
_PRIOR_WILD = 5  # on each side, so that a few outliers show no skew
_OUTLIER_COST = 4.0  # about what a robust loss charges, in squared scales
_NEAR_TIE = 6  # outliers, within which intruders are counted
_SURELY_IN_REACH = 0.8


def relocated(
    network: Network, x: Floats, budget: Budget, loss: Loss, reach: float | None
) -> Floats | None:
    """Move the vertices that fit better elsewhere; None if there are none.

    A robust loss is nearly indifferent to which edges it writes off. So, given the `reach` within
    which pairs have edges, each non-edge that is too close counts as one more outlier.
    """
    tree = KDTree(x) if loss.robust and reach else None
    movable = (network.degree > 0) & network.movable
    rounds = [(np.flatnonzero(movable), False)]
    skew = 0.0
    if loss.robust:
        residuals = network.residuals(x)
        distrusted = np.abs(residuals) > _DISTRUSTED * loss.scale
        drawn_long, drawn_short = (
            (sign * residuals > _WILD * loss.scale).sum() for sign in (1, -1)
        )
        skew = float(np.log((drawn_short + _PRIOR_WILD) / (drawn_long + _PRIOR_WILD)))
        count = np.bincount(network.edges[distrusted].ravel(), minlength=network.n)
        suspects = np.flatnonzero(movable & (count > _SUSPECT_SHARE * network.degree))
        rounds.append((suspects.repeat(_SAMPLES), True))
    gain, target = np.zeros(network.n), x.copy()
    chunk = max(1, _BATCH // network.dim**2)
    for vertices, sample in rounds:
        for begin in range(0, len(vertices), chunk):
            if budget.expired:
                return None
            some = vertices[begin : begin + chunk]
            other, there, here = _other_positions(
                network, x, some, budget, loss, sample=sample, skew=skew
            )
            if tree is not None and reach:
                close = np.flatnonzero(there < here + _NEAR_TIE * _OUTLIER_COST * loss.scale**2)
                for costs, at in (there, other), (here, x[some]):
                    crowd = _intruders(
                        network, tree, some[close], at[close], _SURELY_IN_REACH * reach
                    )
                    costs[close] += _OUTLIER_COST * loss.scale**2 * crowd
            worthwhile = (there < _WORTHWHILE * here) & (here > budget.goal**2)
            gains = (here - there) * (worthwhile & (row_norms(other - x[some]) > _ELSEWHERE))
            np.maximum.at(gain, some, gains)
            best = (gains > 0) & (gains == gain[some])
            target[some[best]] = other[best]
    # Of two neighbours only the better moves, because each counted on the other to stay.
    first, second = network.edges[(gain[network.edges] > 0).all(axis=1)].T
    gain[np.where(gain[first] < gain[second], first, second)] = 0
    return np.where(gain[:, None] > 0, target, x) if gain.any() else None


def _intruders(network: Network, tree: KDTree, vertices: Ints, at: Floats, radius: float) -> Ints:
    """How many vertices without an edge to each of `vertices` are within `radius` of `at`."""
    arcs = network.arcs(vertices)
    near = row_norms(tree.data[arcs.neighbour] - at[arcs.owner]) <= radius
    known = np.bincount(arcs.owner[near], minlength=len(vertices))
    known += row_norms(tree.data[vertices] - at) <= radius
    return tree.query_ball_point(at, radius, return_length=True) - known


def _other_positions(
    network: Network,
    x: Floats,
    vertices: Ints,
    budget: Budget,
    loss: Loss,
    *,
    sample: bool = False,
    skew: float = 0.0,
) -> tuple[Floats, Floats, Floats]:
    """For each vertex: another local minimum, the cost there and the cost now.

    It is found from the mirror side of all the neighbours, or from a random `sample` of K of
    them, which is likelier to hold no outlier.

    A robust loss is nearly indifferent to which edges it writes off, but real outliers tend to
    err one way, as blocked radio paths do. `skew` is the log of the odds that an outlier's reading
    is too long; writing off an edge the other way costs that much more.
    """
    arcs, rng = network.arcs(vertices), budget.rng
    if sample:
        order = np.argsort(arcs.owner + rng.random(len(arcs.owner)))
        arcs = Arcs(*(column[order] for column in arcs))
    supports = gather(x, arcs, len(vertices), _SUPPORTS_PER_DIM * network.dim + _MORE_SUPPORTS)
    edges, present = supports.edges, supports.present
    lower, upper = network.lower[edges], network.upper[edges]
    weights = present if network.weights is None else present * network.weights[edges]

    def assess(position: Floats, loss: Loss) -> tuple[Floats, Floats, Floats | None]:
        lengths = row_norms((position - supports.centre)[:, None] - supports.offsets)
        targets = np.clip(lengths, lower, upper)
        costs, irls_weights = loss.costs(lengths - targets, weights)
        if skew:
            unlikely = np.sign(skew) * (lengths - targets) > _DISTRUSTED * loss.scale
            costs = costs + abs(skew) * loss.scale**2 * unlikely * present
        return costs.sum(axis=1), targets, irls_weights

    guides = gather(x, arcs, len(vertices), network.dim) if sample else supports
    located, here = locate(guides, network.lengths[guides.edges]), x[vertices]
    if sample:
        side = rng.integers(2, size=len(vertices)) > 0
    else:
        side = row_norms(located.position - here) > row_norms(located.mirror - here)
    position = np.where(side[:, None], located.position, located.mirror)
    for leniency in _LENIENCIES:
        _, targets, irls_weights = assess(position, Loss(loss.name, leniency * loss.noise))
        assert irls_weights is not None
        irls_weights = irls_weights / irls_weights.max(axis=1, keepdims=True)
        position = refine(supports, targets, position, irls_weights, damping=_DAMPING)[0]
        budget.spend(_STEP_WORK + 2 * supports.offsets.size)
    return position, assess(position, loss)[0], assess(here, loss)[0]
