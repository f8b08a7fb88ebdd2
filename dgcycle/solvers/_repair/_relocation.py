"""Better places for single vertices, with all their neighbours held still."""

import numpy as np
from scipy.spatial import KDTree

from dgcycle._geometry import row_norms
from dgcycle._support import Floats, Ints
from dgcycle._terms._losses import Loss
from dgcycle.graph._adjacency import Arcs
from dgcycle.solvers._lateration import gather, locate, refine
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._network import Network

ELSEWHERE = 0.02  # a smaller move is the descent's business
_SAMPLES = 40
_OUTLIER_COST = 4.0  # about what a robust loss charges, in squared knees
_SUSPECT_SHARE = 0.22  # of a vertex's edges written off by a robust loss


def relocated(
    network: Network, x: Floats, budget: Budget, loss: Loss, reach: float | None
) -> Floats | None:
    """Move the vertices that fit better elsewhere; None if there are none.

    A robust loss is nearly indifferent to which edges it writes off. So, given the `reach` within
    which pairs have edges, each stranger that is too close counts as one more outlier.
    """
    tree = KDTree(x) if loss.robust and reach else None
    movable = network.degree > 0
    if network.pinned is not None:
        movable &= ~network.pinned
    rounds = [(np.flatnonzero(movable), False)]
    skew = 0.0
    if loss.robust:
        residuals = network.residuals(x)
        distrusted = np.abs(residuals) > 2 * loss.scale
        drawn_long, drawn_short = ((sign * residuals > 4 * loss.scale).sum() for sign in (1, -1))
        skew = float(np.log((drawn_short + 5) / (drawn_long + 5)))
        count = np.bincount(network.edges[distrusted].ravel(), minlength=network.n)
        suspects = np.flatnonzero(movable & (count > _SUSPECT_SHARE * network.degree))
        rounds.append((suspects.repeat(_SAMPLES), True))
    gain, target = np.zeros(network.n), x.copy()
    chunk = max(1, 20_000 // network.dim**2)
    for vertices, sample in rounds:
        for begin in range(0, len(vertices), chunk):
            if budget.expired:
                return None
            some = vertices[begin : begin + chunk]
            other, there, here = other_positions(
                network, x, some, budget, loss, sample=sample, skew=skew
            )
            if tree is not None and reach:
                close = np.flatnonzero(there < here + 6 * _OUTLIER_COST * loss.scale**2)
                for costs, at in (there, other), (here, x[some]):
                    crowd = _intruders(network, tree, some[close], at[close], 0.8 * reach)
                    costs[close] += _OUTLIER_COST * loss.scale**2 * crowd
            worthwhile = (there < 0.95 * here) & (here > budget.goal**2)
            gains = (here - there) * (worthwhile & (row_norms(other - x[some]) > ELSEWHERE))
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


def other_positions(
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
    supports = gather(x, arcs, len(vertices), 10 * network.dim + 20)
    edges, present = supports.edges, supports.present
    lower, upper = network.lower[edges], network.upper[edges]
    weights = present if network.weights is None else present * network.weights[edges]

    def assess(position: Floats, loss: Loss) -> tuple[Floats, Floats, Floats | None]:
        lengths = row_norms((position - supports.centre)[:, None] - supports.offsets)
        targets = np.clip(lengths, lower, upper)
        costs, irls_weights = loss.costs(lengths - targets, weights)
        if skew:
            unlikely = np.sign(skew) * (lengths - targets) > 2 * loss.scale
            costs = costs + abs(skew) * loss.scale**2 * unlikely * present
        return costs.sum(axis=1), targets, irls_weights

    guides = gather(x, arcs, len(vertices), network.dim) if sample else supports
    located, here = locate(guides, network.lengths[guides.edges]), x[vertices]
    if sample:
        side = rng.random(len(vertices)) < 0.5
    else:
        side = row_norms(located.position - here) > row_norms(located.mirror - here)
    position = np.where(side[:, None], located.position, located.mirror)
    for leniency in (4, 2, 1, 1):
        _, targets, irls_weights = assess(position, Loss(loss.name, leniency * loss.noise))
        assert irls_weights is not None
        irls_weights = irls_weights / irls_weights.max(axis=1, keepdims=True)
        position = refine(supports, targets, position, irls_weights, damping=1e-2)[0]
        budget.spend(5000 + 2 * supports.offsets.size)
    return position, assess(position, loss)[0], assess(here, loss)[0]
