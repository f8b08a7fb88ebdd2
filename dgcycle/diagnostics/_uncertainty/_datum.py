"""What a free network's errors are relative to: the S-transformation of Baarda (1973)."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dgcycle._util._support import Floats, Mask
from dgcycle.diagnostics._uncertainty._design import Design
from dgcycle.graph._arrays import link_matrix, neighbours

_UNFELT = 1e-9  # a motion that changes the rows by less than this share of itself is free
_BODIES_TRIED = 40  # the largest rigid part holds most links, so a few tries land in it
_AT_REST = 1e-5  # of the largest movement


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


def free_motions(design: Design) -> Floats:
    """The rigid motions that nothing in the problem resists, if it has no frame of its own.

    Where no shift is free the frame is the user's, and a turn that is left open is an error.
    """
    n, dim = design.n, design.dim
    centred = design.x - design.x.mean(axis=0)
    planes = list(combinations(range(dim), 2))
    motions = np.zeros((len(design.free), dim, dim + len(planes)))
    motions[:n, :, :dim] = np.eye(dim)
    if not _unresisted(design, motions[..., :dim]).size:
        return motions[..., :0]
    for turn, (first, second) in enumerate(planes, dim):
        motions[:n, first, turn], motions[:n, second, turn] = -centred[:, second], centred[:, first]
    return _unresisted(design, motions)


def least_trace(design: Design, motions: Floats, mechanisms: Floats) -> Datum:
    """The datum of least trace over the largest rigid part, which is usually all of the points.

    `mechanisms` are random motions that change no row.
    """
    gauges = motions
    if motions.size and mechanisms.size:
        body = _largest_body(design, motions, mechanisms)
        inverse = np.linalg.pinv(_flat(motions * body[:, None, None]), rcond=_UNFELT)
        gauges = inverse.T.reshape(motions.shape)
    return Datum(motions, gauges)


def _unresisted(design: Design, motions: Floats) -> Floats:
    """An orthonormal basis of their combinations that change no row and no known coordinate."""
    basis, sizes, _ = np.linalg.svd(_flat(motions), full_matrices=False)
    basis = basis[:, sizes > _UNFELT * sizes[0]]
    effects = np.vstack([design.matrix @ basis, basis[~design.free.ravel()]])
    _, felt, combined = np.linalg.svd(np.linalg.qr(effects, mode="r"))
    kept = combined[np.count_nonzero(felt > _UNFELT) :]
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
