"""Dense Levenberg–Marquardt steps that take small realizations to full precision."""

from dataclasses import replace

import numpy as np

from dgcycle import metrics
from dgcycle._geometry import excess, row_norms
from dgcycle._support import Floats, Ints
from dgcycle.diagnostics._rigidity._pieces import Piece
from dgcycle.graph._arrays import mask_of
from dgcycle.instance import Instance
from dgcycle.result import Result

_MOST_WORK = 2e8  # realizations × coordinates² × edges
_MOST_RETRIES = 100


def rigidity_matrix(x: Floats, edges: Ints, free: int) -> Floats:
    """Derivatives of the lengths by the first `free` points, for a stack of realizations."""
    first, second = edges.T
    arms = x[:, first] - x[:, second]
    arms /= np.maximum(row_norms(arms), np.finfo(float).tiny)[..., None]
    matrix = np.zeros((len(x), len(edges), free + 1, x.shape[2]))
    matrix[:, np.arange(len(edges)), np.minimum(first, free)] = arms
    matrix[:, np.arange(len(edges)), np.minimum(second, free)] = -arms
    return matrix[:, :, :free].reshape(len(x), len(edges), free * x.shape[2])


def refit(x: Floats, piece: Piece, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Take a stack of small realizations to full precision; return each with its largest error.

    The solver stops at the tolerance, where a straight path still sags by its square root.
    """
    first, second = piece.edges.T
    x, best = x.copy(), x.copy()
    least, stalled = np.full(len(x), np.inf), 0
    scale = float(np.ptp(x, axis=1).max()) or 1.0
    for _ in range(60):
        errors = excess(row_norms(x[:, first] - x[:, second]), lower, upper)
        largest = np.abs(errors).max(axis=1, initial=0.0)
        stalled = 0 if (largest < 0.9 * least).any() else stalled + 1
        better = largest < least
        best[better], least[better] = x[better], largest[better]
        if stalled > 5 or least.max() <= 1e-15 * scale:
            break
        binding = (errors != 0) | (lower == upper)
        jacobian = rigidity_matrix(x, piece.edges, piece.free) * binding[..., None]
        transposed = jacobian.transpose(0, 2, 1)
        damping = 0.1 * largest[:, None, None] / scale + 1e-14
        normal = transposed @ jacobian + damping * np.eye(jacobian.shape[2])
        step = np.linalg.solve(normal, transposed @ errors[..., None])
        x[:, : piece.free] -= step.reshape(len(x), piece.free, -1)
    return best, least


def sharpened(instance: Instance, x: Floats, error: float) -> tuple[Floats, float]:
    """A small realization at full precision, with its largest error; a large one as it is."""
    return _best_refit(instance, x[None]) or (x, error)


def retried(result: Result, rng: np.random.Generator) -> Result:
    """Give a small instance that the solver just missed many more starts, all at once."""
    instance, x = result.instance, result.x
    count = int(np.clip(_MOST_WORK / 20 / (x.size**2 * instance.m), 1, _MOST_RETRIES))
    shake = (
        rng.normal(size=(count, *x.shape)) * np.linspace(0, instance.scale, count)[:, None, None]
    )
    shake[:, instance.anchor_indices] = 0.0
    best = _best_refit(instance, x + shake)
    return realized_at(result, best[0]) if best and best[1] <= result.tolerance else result


def realized_at(result: Result, x: Floats) -> Result:
    objective = metrics.stress(result.instance, x)
    return replace(result, x=x, objective=objective, stop_reason="tolerance")


def _best_refit(instance: Instance, starts: Floats) -> tuple[Floats, float] | None:
    anchored = mask_of(instance.n, instance.anchor_indices)
    if not instance.m or anchored.all() or starts[0].size ** 2 * instance.m > _MOST_WORK:
        return None
    order = np.argsort(anchored, kind="stable")
    back = np.argsort(order)
    piece = Piece(order, int((~anchored).sum()), back[instance.edges])
    points, errors = refit(starts[:, order], piece, instance.lower, instance.upper)
    return points[errors.argmin(), back], float(errors.min())
