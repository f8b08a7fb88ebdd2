"""The shakes of the neighbourhood search. Each moves the first `count` vertices of a region."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._terms._losses import Loss
from dgcycle._util._geometry import mirrored, rigid_motion
from dgcycle._util._support import Floats, Ints
from dgcycle.graph._arrays import component_of, groups, mask_of
from dgcycle.solvers.starts._landmarks import landmark_layout
from dgcycle.solvers.starts._lifting import EXTRA_DIMENSIONS, QUICK, squeezed

_LANDMARKS, _JITTER = 12, 0.2  # few and much, so that each try differs
# Sizes of mirrored patches, in vertices. Most flips are of one.
_REFLECTED, _HELD = (1, 1, 1, 2, 2, 3, 5), (1, 2, 3, 5, 8, 12)
_HELD_PRECISION, _HELD_PATIENCE = 0.1, 40  # it is only a push into the other basin
_JOINT_RIM = 12  # vertices, beyond as many again as the joint has
# A narrow joint is a hinge, so half the time a limb is just mirrored, with some of the joint.
_NARROW_JOINT, _SHARE_OF_JOINT = 12, 0.3
_PINS_MAY_SLIP = 0.5  # any further, and the descent cannot bring them back
_SPLIT_WORK, _SPLIT_WORK_PER_EDGE = 20_000, 3


@dataclass(frozen=True)
class Shake:
    region: Network
    x: Floats
    count: int
    budget: Budget
    loss: Loss
    non_edges: Network | None

    def rebuild(self) -> Floats:
        """Lay the vertices and their rim out afresh, with nothing pinned, and graft them back."""
        inner, vertices = self.region.around(np.arange(self.count))
        inner = replace(inner, pinned=None)
        pushed = None if self.non_edges is None else self.non_edges.among(vertices)
        z = _afresh(inner, self.budget, self.loss.name, pushed)
        rim = slice(self.count if len(vertices) - self.count > inner.dim else 0, None)
        rotation, shift = rigid_motion(z[rim], self.x[vertices[rim]])
        return self._with(np.arange(self.count), z[: self.count] @ rotation + shift)

    def reflect(self) -> Floats:
        """Mirror a few vertices across the plane that best fits their neighbours."""
        region, rng = self.region, self.budget.rng
        moved = region.ball(rng.integers(self.count, size=1), int(rng.choice(_REFLECTED)), rng)
        return self._with(moved, _mirrored_at_its_rim(region, self.x, moved))

    def _with(self, vertices: Ints, positions: Floats) -> Floats:
        x = self.x.copy()
        x[vertices] = positions
        return np.where(self.region.movable[:, None], x, self.x)


Move = Callable[[Shake], Floats]


def refolded(
    network: Network, x: Floats, centre: Ints, size: int, budget: Budget, non_edges: Network | None
) -> Floats | None:
    """Rebuild a joint, and carry the limbs that it separates along, mirrored if they fit better.

    Returns None where the ball around `centre` separates nothing.
    """
    joint = network.ball(centre, 2 * size + _JOINT_RIM, budget.rng)
    if len(joint) <= size:
        return None
    outside = ~mask_of(network.n, joint[:size])
    apart = outside[network.edges].all(axis=1)
    limb = np.where(outside, component_of(network.n, network.edges[apart]), -1)
    budget.spend(_SPLIT_WORK + _SPLIT_WORK_PER_EDGE * network.m)
    attached = np.flatnonzero(np.isin(limb, limb[joint[size:]]))  # other components are no limbs
    limbs = sorted((attached[rows] for rows in groups(limb[attached])), key=len, reverse=True)
    if len(limbs) < 2 or len(limbs[1]) <= network.dim:
        return None
    moved = x.copy()
    if size <= _NARROW_JOINT and budget.rng.integers(2):
        folded = limbs[budget.rng.integers(1, len(limbs))]
        folded = np.append(folded, joint[:size][budget.rng.random(size) < _SHARE_OF_JOINT])
        moved[folded] = _mirrored_at_its_rim(network, x, folded)
    else:
        inside = mask_of(network.n, joint)
        part, vertices = network.spanned_by(np.flatnonzero(inside[network.edges].all(axis=1)))
        pushed = None if non_edges is None else non_edges.among(vertices)
        moved[vertices] = _afresh(part, budget, "squared", pushed)
        fresh = moved.copy()
        for members in limbs:
            overlap = members[inside[members]]
            rotation, shift = rigid_motion(x[overlap], fresh[overlap])
            moved[members] = x[members] @ rotation + shift
        moved[vertices] = fresh[vertices]
    if network.pinned is not None:
        rotation, shift = rigid_motion(moved[network.pinned], x[network.pinned])
        moved = moved @ rotation + shift
        if np.abs(moved - x)[network.pinned].max() > _PINS_MAY_SLIP:
            return None
        moved[network.pinned] = x[network.pinned]
    return moved


def flipped_and_held(network: Network, x: Floats, centre: Ints, budget: Budget) -> Floats:
    """Mirror a small patch and hold it so, while all the rest swings round to suit.

    A thin patch would otherwise snap back before anything large had moved.
    """
    rng = budget.rng
    patch = network.ball(centre, int(rng.choice(_HELD)), rng)
    reached = network.arcs(patch).neighbour
    rim, ties = np.unique(reached[~np.isin(reached, patch)], return_counts=True)
    if rng.integers(2):
        rim = rim[np.argsort(-ties - rng.random(len(rim)))[: network.dim]]
    held, moved = np.concatenate([patch, rim]), x.copy()
    moved[patch] = mirrored(x[patch], x[rim])
    limits = {"precision": _HELD_PRECISION, "patience": _HELD_PATIENCE}
    moved[held] = network.among(held).relaxed(moved[held], budget, **limits).x
    moved[~network.movable] = x[~network.movable]
    pinned = mask_of(network.n, held) | ~network.movable
    return replace(network, pinned=pinned).relaxed(moved, budget, **limits).x


def _afresh(patch: Network, budget: Budget, loss: str, non_edges: Network | None) -> Floats:
    z = landmark_layout(patch, patch.dim + EXTRA_DIMENSIONS, budget, _LANDMARKS, _JITTER)
    return squeezed(patch, z, budget, QUICK, loss, non_edges)


def _mirrored_at_its_rim(network: Network, x: Floats, patch: Ints) -> Floats:
    return mirrored(x[patch], x[np.setdiff1d(network.arcs(patch).neighbour, patch)])
