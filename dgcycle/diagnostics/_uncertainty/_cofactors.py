"""How noise of unit variance in the rows spreads to the unknowns and to the residuals.

Where no factor fits in memory, that is the scatter of linearised fits to simulated noise.

A free network's errors are given a datum by the S-transformation of Baarda.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.linalg import cg

from dgcycle._util._libraries import least_squares_solution
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.diagnostics._uncertainty._adjustment import Design
from dgcycle.diagnostics._uncertainty._multifrontal import (
    ZERO_PIVOT,
    DenseFactor,
    Dissection,
    Factor,
)
from dgcycle.graph._arrays import link_matrix, neighbours

PROBES = 4  # random motions; the chance that all nearly miss a free direction is negligible
_LEAK = 100 * ZERO_PIVOT  # a pivot that was only nearly zero moves all points by a little
_SAME_RATIO = 1e-5  # of weights to precisions, within which no sandwich is needed
_STEP = 1e-4  # of a finite difference, which is then also its relative error


_SAMPLES = 100  # a standard deviation is then known to 1 / √200, or 7%
_PRECISION, _PROBE_PRECISION = 1e-5, 1e-11
_MOST_STEPS = 5000  # what a probe has not resolved by then counts as free
_UNRESOLVED = 1e-5  # of a probe, whose entries are about 1
_UNFELT = 1e-9  # a motion that changes the rows by less than this share of itself is free
_UNFELT_BY_DIFFERENCES = 1e-6  # the same where derivatives may be numerical
_BODIES_TRIED = 40  # the largest rigid part holds most links, so a few tries land in it
_AT_REST = 1e-5  # of the largest movement


class Cofactors(NamedTuple):
    blocks: Floats  # (nodes, K, K); meaningless along the mechanisms
    mechanisms: Floats  # (nodes, K, probes): motions that change no row; 0 where there are none
    redundancy_numbers: Floats
    residual_shares: Floats  # each residual's variance, over that of its row's noise
    moves: Callable[[Floats], Floats]  # (nodes, K, columns), from columns of errors in the rows
    allowance: str = ""  # in words, for errors of the rows that are not independent


def exact_cofactors(
    design: Design,
    dissection: Dissection | None,
    motions: Floats,
    weights: Floats,
    precisions: Floats,
) -> Cofactors:
    """For a fit with `weights` W to rows whose noise has the inverse variances `precisions` P.

    Where they differ, the answer is the sandwich N⁻¹ JᵀW P⁻¹ WJ N⁻¹, with N = JᵀWJ. That is
    minus the derivative of N⁻¹ as W moves along W P⁻¹ W, so it needs no further entries.
    """
    blocks, variances, mechanisms, moves = _inverse(design, dissection, motions, weights)
    numbers = (1 - weights * variances).clip(0, 1) * (weights > 0)
    ratios = np.divide(weights, precisions, out=np.zeros(len(weights)), where=weights > 0)
    most = ratios.max(initial=0.0) or 1.0
    if ratios[weights > 0].min(initial=most) > (1 - _SAME_RATIO) * most:
        return Cofactors(blocks * most, mechanisms, numbers, numbers, moves)
    step = _STEP / most
    moved = _inverse(design, dissection, motions, weights * (1 + step * ratios))[:2]
    shares = 2 * numbers - 1 + precisions * (variances - moved[1]) / step
    return Cofactors((blocks - moved[0]) / step, mechanisms, numbers, shares.clip(0), moves)


def _inverse(
    design: Design, dissection: Dissection | None, motions: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats, Callable[[Floats], Floats]]:
    """N⁻¹'s diagonal blocks in the datum, the diagonal of J N⁻¹ Jᵀ, the mechanisms, and N⁻¹JᵀW."""
    normal, scales = design.normal(weights)
    springs = np.zeros(len(scales))
    springs[_minimal_constraints(motions)] = 1.0
    if dissection is None:
        factor: Factor | DenseFactor = DenseFactor(normal + np.diag(springs), design.dim)
    else:
        normal = normal + sparse.diags_array(springs)
        factor = Factor(normal, dissection, design.dim, design.deadline)
    count, by_node = len(design.free), scales.reshape(design.free.shape)

    def solve(right: Floats) -> Floats:
        return by_node[..., None] * factor.solve(right).reshape(*by_node.shape, -1)

    pairs = np.vstack([np.arange(count).repeat(2).reshape(-1, 2), design.links])
    blocks = factor.inverse_at(pairs)
    blocks *= by_node[pairs[:, 0], :, None] * by_node[pairs[:, 1], None, :]
    blocks, variances = blocks[:count], design.row_variances(blocks[:count], blocks[count:])
    mechanisms = motions[..., :0]
    if len(factor.held):
        pushes = np.zeros((len(scales), PROBES))
        pushes[factor.held] = np.random.default_rng(0).normal(size=(len(factor.held), PROBES))
        mechanisms = solve(pushes)
    datum = least_trace(design, motions, mechanisms)
    final = datum.transformed(blocks, lambda h: solve(h.reshape(len(scales), -1) * scales[:, None]))
    mechanisms = datum.applied(mechanisms)
    leak = _LEAK * np.einsum("nkk->n", blocks + final)
    mechanisms[mechanisms**2 <= leak[:, None, None]] = 0.0

    def moves(errors: Floats) -> Floats:
        return datum.applied(
            solve(scales[:, None] * (design.matrix.T @ (weights[:, None] * errors)))
        )

    return final, variances, mechanisms, moves


def _minimal_constraints(motions: Floats) -> Ints:
    """As many unknowns as there are motions, chosen to hold them best."""
    if not motions.size:
        return np.empty(0, dtype=np.intp)
    count = motions.shape[-1]
    return qr(motions.reshape(-1, count).T, mode="r", pivoting=True)[1][:count]


def sampled_cofactors(
    design: Design, motions: Floats, weights: Floats, precisions: Floats
) -> Cofactors:
    normal, scales = design.normal(weights)
    rng, shape = np.random.default_rng(0), (*design.free.shape, -1)

    def fitted(rows: Floats, precision: float) -> Floats:
        return _by_gradients(design, normal, scales, weights * rows, precision)

    # What a fit cannot recover of a motion, from its effect on the rows, is free.
    probes = rng.normal(size=(PROBES, len(scales))) * (scales > 0)
    lost = [probe - fitted(design.matrix @ probe, _PROBE_PRECISION) for probe in probes]
    mechanisms = np.transpose(lost).reshape(shape)
    datum = least_trace(design, motions, mechanisms)
    mechanisms = datum.applied(mechanisms)
    mechanisms[np.abs(mechanisms) <= _UNRESOLVED] = 0.0

    deviations = np.divide(1, np.sqrt(precisions), out=np.zeros(len(weights)), where=weights > 0)
    blocks, shares = np.zeros((*design.free.shape, design.dim)), np.zeros(len(weights))
    for _ in range(_SAMPLES):
        noise = deviations * rng.choice([-1.0, 1.0], len(weights))
        change = fitted(noise, _PRECISION)
        shares += precisions * (design.matrix @ change - noise) ** 2 / _SAMPLES
        change = datum.applied(change.reshape(shape))
        blocks += change * change.mT / _SAMPLES

    def moves(errors: Floats) -> Floats:
        changes = np.transpose([fitted(column, _PRECISION) for column in errors.T])
        return datum.applied(changes.reshape(shape))

    return Cofactors(blocks, mechanisms, shares.clip(0, 1), shares, moves)


def _by_gradients(
    design: Design, normal: Any, scales: Floats, pulls: Floats, precision: float
) -> Floats:
    right, watch = scales * (design.matrix.T @ pulls), lambda _: design.deadline._check()
    return scales * cg(normal, right, rtol=precision, maxiter=_MOST_STEPS, callback=watch)[0]


def least_squares_residuals(design: Design, weights: Floats, residuals: Floats) -> Floats:
    """What one Gauss-Newton step with these weights would leave."""
    normal, scales = design.normal(weights)
    change = _by_gradients(design, normal, scales, weights * residuals, _PRECISION)
    return residuals - design.matrix @ change


class Datum(NamedTuple):
    """A change u of the unknowns counts as u − G Hᵀu. Both have the shape (nodes, K, motions)."""

    motions: Floats  # G
    gauges: Floats  # H

    def applied(self, changes: Floats) -> Floats:
        return changes - self.motions @ np.tensordot(self.gauges, changes, ((0, 1), (0, 1)))

    def transformed(self, blocks: Floats, times: Callable[[Floats], Floats]) -> Floats:
        """The diagonal blocks of S Q Sᵀ, from those of Q and a way to multiply by it."""
        if not self.motions.size:
            return blocks
        product = times(self.gauges)
        cross = self.motions @ (product + self.applied(product)).mT / 2
        return blocks - cross - cross.mT


def free_motions(design: Design, *, observed: bool) -> Floats:
    """The motions of the whole that nothing in the problem resists, if it has no frame of its own.

    Where no shift is free the frame is the user's, and a turn that is left open is an error.
    What is `observed` may also leave the size open.
    """
    n, dim = design.n, design.dim
    planes = list(combinations(range(dim), 2))
    motions = np.zeros((len(design.free), dim, dim + len(planes) + observed))
    if not design.free[:n].all(axis=0).any():
        return motions[..., :0]
    centred = design.x - design.x.mean(axis=0)
    motions[:n, :, :dim] = np.eye(dim)
    for turn, (first, second) in enumerate(planes, dim):
        motions[:n, first, turn], motions[:n, second, turn] = -centred[:, second], centred[:, first]
    if observed:
        motions[:n, :, -1] = centred
    if design.followers:  # as the orientations of directions turn with the network
        own = np.arange(len(design.free) - design.followers, len(design.free))
        effects = design.matrix @ _flat(motions)
        motions[own, 0] = -least_squares_solution(design.matrix[:, own * dim], effects)
    unfelt = _UNFELT_BY_DIFFERENCES if observed else _UNFELT
    if not _unresisted(design, motions[..., :dim], unfelt).size:
        return motions[..., :0]
    return _unresisted(design, motions, unfelt)


def least_trace(design: Design, motions: Floats, mechanisms: Floats) -> Datum:
    """The datum of least trace over the largest rigid part, which is usually all of the points.

    `mechanisms` are random motions that change no row.
    """
    if not motions.size:
        return Datum(motions, motions)
    body = np.arange(len(motions)) < design.n
    if mechanisms.size:
        body = _largest_body(design, motions, mechanisms)
    inverse = np.linalg.pinv(_flat(motions * body[:, None, None]), rcond=_UNFELT)
    gauges = inverse.T.reshape(motions.shape)
    return Datum(motions, gauges)


def _unresisted(design: Design, motions: Floats, unfelt: float) -> Floats:
    """An orthonormal basis of their combinations that change no row and no known coordinate."""
    basis, sizes, _ = np.linalg.svd(_flat(motions), full_matrices=False)
    basis = basis[:, sizes > _UNFELT * sizes[0]]
    effects = np.vstack([design.matrix @ basis, basis[~design.free.ravel()]])
    _, felt, combined = np.linalg.svd(np.linalg.qr(effects, mode="r"))
    kept = combined[np.count_nonzero(felt > unfelt) :]
    return (basis @ kept.T).reshape(*design.free.shape, len(kept))


def _largest_body(design: Design, motions: Floats, mechanisms: Floats) -> Mask:
    """K points of a body give its motion, and all the points that share it belong to it."""
    count, rng = len(design.free), np.random.default_rng(0)
    links = design.links[(design.links < design.n).all(axis=1)]
    best = np.arange(count) == 0
    graph = link_matrix(count, links.ravel(), links[:, ::-1].ravel())
    limit = _AT_REST * np.abs(mechanisms).max()
    for vertex in rng.choice(links.ravel(), min(_BODIES_TRIED, 2 * links.size)):
        around = rng.permutation(neighbours(graph, np.array([vertex]))[1])
        seed = np.append(vertex, around[: design.dim - 1])
        shared = np.linalg.lstsq(_flat(motions[seed]), _flat(mechanisms[seed]))[0]
        body = np.abs(mechanisms - motions @ shared).max(axis=(1, 2)) <= limit
        body[design.n :] = False
        if body.sum() > best.sum():
            best = body
        if 2 * best.sum() > design.n + design.dim:
            break
    return best


def _flat(stack: Floats) -> Floats:
    return stack.reshape(-1, stack.shape[-1])
