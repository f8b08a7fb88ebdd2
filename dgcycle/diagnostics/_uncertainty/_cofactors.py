"""How noise of unit variance in the rows spreads to the unknowns and to the residuals.

Where no factor fits in memory, that is the scatter of linearised fits to simulated noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.linalg import cg

from dgcycle._util._support import Floats, Ints
from dgcycle.diagnostics._uncertainty._datum import free_motions, least_trace
from dgcycle.diagnostics._uncertainty._design import Design
from dgcycle.diagnostics._uncertainty._multifrontal import ZERO_PIVOT, Dissection, Factor

PROBES = 4  # random motions; the chance that all nearly miss a free direction is negligible
_LEAK = 100 * ZERO_PIVOT  # a pivot that was only nearly zero moves all points by a little
_STEP = 1e-4  # of a finite difference, which is then also its relative error


_SAMPLES = 100  # a standard deviation is then known to 1 / √200, or 7%
_PRECISION, _PROBE_PRECISION = 1e-5, 1e-11
_MOST_STEPS = 5000  # what a probe has not resolved by then counts as free
_UNRESOLVED = 1e-5  # of a probe, whose entries are about 1


class Cofactors(NamedTuple):
    blocks: Floats  # (nodes, K, K); meaningless along the mechanisms
    mechanisms: Floats  # (nodes, K, probes): motions that change no row; 0 where there are none
    redundancy_numbers: Floats
    residual_shares: Floats  # each residual's variance, over that of its row's noise


def exact_cofactors(
    design: Design, dissection: Dissection, weights: Floats, precisions: Floats
) -> Cofactors:
    """For a fit with `weights` W to rows whose noise has the inverse variances `precisions` P.

    Where they differ, the answer is the sandwich N⁻¹ JᵀW P⁻¹ WJ N⁻¹, with N = JᵀWJ. That is
    minus the derivative of N⁻¹ as W moves along W P⁻¹ W, so it needs no further entries.
    """
    motions = free_motions(design)
    blocks, variances, mechanisms = _inverse(design, dissection, motions, weights)
    numbers = (1 - weights * variances).clip(0, 1) * (weights > 0)
    ratios = np.divide(weights, precisions, out=np.zeros(len(weights)), where=weights > 0)
    most = ratios.max(initial=0.0) or 1.0
    if np.allclose(ratios[weights > 0], most):
        return Cofactors(blocks * most, mechanisms, numbers, numbers)
    step = _STEP / most
    moved = _inverse(design, dissection, motions, weights * (1 + step * ratios))
    shares = 2 * numbers - 1 + precisions * (variances - moved[1]) / step
    return Cofactors((blocks - moved[0]) / step, mechanisms, numbers, shares.clip(0))


def _inverse(
    design: Design, dissection: Dissection, motions: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """The diagonal blocks of N⁻¹ in the datum, the diagonal of J N⁻¹ Jᵀ, and the mechanisms."""
    normal, scales = design.normal(weights)
    springs = np.zeros(len(scales))
    springs[_minimal_constraints(motions)] = 1.0
    factor = Factor(normal + sparse.diags_array(springs), dissection, design.dim)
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
    return final, variances, mechanisms


def _minimal_constraints(motions: Floats) -> Ints:
    """As many unknowns as there are motions, chosen to hold them best."""
    if not motions.size:
        return np.empty(0, dtype=np.intp)
    count = motions.shape[-1]
    return qr(motions.reshape(-1, count).T, mode="r", pivoting=True)[1][:count]


def sampled_cofactors(design: Design, weights: Floats, precisions: Floats) -> Cofactors:
    normal, scales = design.normal(weights)
    rng, shape = np.random.default_rng(0), (*design.free.shape, -1)

    def fitted(rows: Floats, precision: float) -> Floats:
        right = scales * (design.matrix.T @ (weights * rows))
        return scales * cg(normal, right, rtol=precision, maxiter=_MOST_STEPS)[0]

    # What a fit cannot recover of a motion, from its effect on the rows, is free.
    probes = rng.normal(size=(PROBES, len(scales))) * (scales > 0)
    lost = [probe - fitted(design.matrix @ probe, _PROBE_PRECISION) for probe in probes]
    mechanisms = np.transpose(lost).reshape(shape)
    datum = least_trace(design, free_motions(design), mechanisms)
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
    return Cofactors(blocks, mechanisms, shares.clip(0, 1), shares)
