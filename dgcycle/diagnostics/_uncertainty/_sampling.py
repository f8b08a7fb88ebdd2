"""Cofactors where no factor fits in memory: the scatter of linearised fits to simulated noise."""

import numpy as np
from scipy.sparse.linalg import cg

from dgcycle._util._support import Floats
from dgcycle.diagnostics._uncertainty._cofactors import PROBES, Cofactors
from dgcycle.diagnostics._uncertainty._datum import free_motions, least_trace
from dgcycle.diagnostics._uncertainty._design import Design

_SAMPLES = 100  # a standard deviation is then known to 1 / √200, or 7%
_PRECISION, _PROBE_PRECISION = 1e-5, 1e-11
_MOST_STEPS = 5000  # what a probe has not resolved by then counts as free
_UNRESOLVED = 1e-5  # of a probe, whose entries are about 1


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
