"""The shakes of the neighbourhood search. Each moves the first `count` vertices of a region."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dgcycle._geometry import rigid_motion, row_norms
from dgcycle._support import Floats, Ints
from dgcycle._terms._losses import Loss
from dgcycle.graph._arrays import component_of, groups, mask_of
from dgcycle.solvers._least_squares._budget import Budget
from dgcycle.solvers._network import Network
from dgcycle.solvers._repair._relocation import ELSEWHERE, other_positions
from dgcycle.solvers.starts._landmarks import landmark_layout
from dgcycle.solvers.starts._lifting import EXTRA_DIMENSIONS, QUICK, squeezed

_LANDMARKS, _JITTER = 12, 0.2  # few and much, so that each try differs


@dataclass(frozen=True)
class Shake:
    region: Network
    x: Floats
    count: int
    budget: Budget
    loss: Loss
    non_edges: Network | None

    def lift(self) -> Floats:
        """Nudge the vertices into the extra dimensions, and let the whole region follow."""
        z = np.pad(self.x, ((0, 0), (0, EXTRA_DIMENSIONS)))
        nudge = 0.5 * self.budget.rng.standard_normal((self.count, EXTRA_DIMENSIONS))
        z[: self.count, self.region.dim :] = nudge + self.budget.rng.standard_normal(nudge.shape[1])
        if self.region.pinned is not None:
            z[self.region.pinned, self.region.dim :] = 0
        return squeezed(self.region, z, self.budget, QUICK, self.loss.name, self.non_edges)

    def relift(self) -> Floats:
        """Pull the vertices out into the extra dimensions, and let them fall back."""
        inner, vertices = self.region.around(np.arange(self.count))
        rng, moved = self.budget.rng, slice(self.count)
        z = np.pad(self.x[vertices], ((0, 0), (0, EXTRA_DIMENSIONS)))
        z[moved] = (z[moved] + z[moved].mean(axis=0)) / 2
        z[moved, inner.dim :] = rng.standard_normal((self.count, EXTRA_DIMENSIONS))
        z[moved, inner.dim :] += rng.standard_normal(EXTRA_DIMENSIONS)
        return self._with(self._squeezed(inner, vertices, z))

    def rebuild(self) -> Floats:
        """Lay the vertices and their rim out afresh, with nothing pinned, and graft them back."""
        inner, vertices = self.region.around(np.arange(self.count))
        inner = replace(inner, pinned=None)
        z = _afresh(inner, self.budget)
        z = self._squeezed(inner, vertices, z)
        rim = slice(self.count if len(vertices) - self.count > inner.dim else 0, None)
        rotation, shift = rigid_motion(z[rim], self.x[vertices[rim]])
        return self._with(z @ rotation + shift)

    def reflect(self) -> Floats:
        """Mirror a few vertices across the plane that best fits their neighbours."""
        region, rng = self.region, self.budget.rng
        centre = _likely_flip(region, self.x, self.count, self.budget, self.loss)
        moved = region.ball(centre, int(rng.choice([1, 1, 1, 2, 2, 3, 5])), rng)
        if region.pinned is not None:
            moved = moved[~region.pinned[moved]]
        rim = self.x[np.setdiff1d(region.arcs(moved).neighbour, moved)]
        x = self.x.copy()
        x[moved] = _mirrored(x[moved], rim)
        return x

    def _squeezed(self, part: Network, vertices: Ints, z: Floats) -> Floats:
        non_edges = None if self.non_edges is None else self.non_edges.among(vertices)
        return squeezed(part, z, self.budget, QUICK, self.loss.name, non_edges)

    def _with(self, moved: Floats) -> Floats:
        x = self.x.copy()
        x[: self.count] = moved[: self.count]
        if self.region.pinned is not None:
            x[self.region.pinned] = self.x[self.region.pinned]
        return x


Move = Callable[[Shake], Floats]


def refolded(
    network: Network, x: Floats, centre: Ints, size: int, budget: Budget, non_edges: Network | None
) -> Floats | None:
    """Rebuild a joint, and carry the limbs that it separates along, mirrored if they fit better.

    Returns None where the ball around `centre` separates nothing.
    """
    joint = network.ball(centre, 2 * size + 12, budget.rng)
    if len(joint) <= size:
        return None
    outside = ~mask_of(network.n, joint[:size])
    apart = outside[network.edges].all(axis=1)
    limb = np.where(outside, component_of(network.n, network.edges[apart]), -1)
    budget.spend(20_000 + 3 * network.m)
    attached = np.flatnonzero(np.isin(limb, limb[joint[size:]]))  # other components are no limbs
    limbs = sorted((attached[rows] for rows in groups(limb[attached])), key=len, reverse=True)
    if len(limbs) < 2 or len(limbs[1]) <= network.dim:
        return None
    moved = x.copy()
    if size <= 12 and budget.rng.random() < 0.5:
        folded = limbs[budget.rng.integers(1, len(limbs))]
        folded = np.append(folded, joint[:size][budget.rng.random(size) < 0.3])
        moved[folded] = _mirrored(
            x[folded], x[np.setdiff1d(network.arcs(folded).neighbour, folded)]
        )
    else:
        inside = mask_of(network.n, joint)
        part, vertices = network.spanned_by(np.flatnonzero(inside[network.edges].all(axis=1)))
        z = _afresh(part, budget)
        pushed = None if non_edges is None else non_edges.among(vertices)
        moved[vertices] = squeezed(part, z, budget, QUICK, "squared", pushed)
        fresh = moved.copy()
        for members in limbs:
            overlap = members[inside[members]]
            rotation, shift = rigid_motion(x[overlap], fresh[overlap])
            moved[members] = x[members] @ rotation + shift
        moved[vertices] = fresh[vertices]
    if network.pinned is not None:
        rotation, shift = rigid_motion(moved[network.pinned], x[network.pinned])
        moved = moved @ rotation + shift
        if np.abs(moved - x)[network.pinned].max() > 0.5:
            return None
        moved[network.pinned] = x[network.pinned]
    return moved


def flipped_and_held(network: Network, x: Floats, centre: Ints, budget: Budget) -> Floats:
    """Mirror a small patch and hold it so, while all the rest swings round to suit.

    A thin patch would otherwise snap back before anything large had moved.
    """
    rng = budget.rng
    patch = network.ball(centre, int(rng.choice([1, 2, 3, 5, 8, 12])), rng)
    reached = network.arcs(patch).neighbour
    rim, ties = np.unique(reached[~np.isin(reached, patch)], return_counts=True)
    if rng.random() < 0.5:
        rim = rim[np.argsort(-ties - rng.random(len(rim)))[: network.dim]]
    held, moved = np.concatenate([patch, rim]), x.copy()
    moved[patch] = _mirrored(x[patch], x[rim])
    moved[held] = network.among(held).relaxed(moved[held], budget, precision=0.1, patience=30).x
    pinned = mask_of(network.n, held)
    if network.pinned is not None:
        pinned |= network.pinned
        moved[network.pinned] = x[network.pinned]
    return replace(network, pinned=pinned).relaxed(moved, budget, precision=0.1, patience=40).x


def _afresh(patch: Network, budget: Budget) -> Floats:
    return landmark_layout(patch, patch.dim + EXTRA_DIMENSIONS, budget, _LANDMARKS, _JITTER)


def _mirrored(points: Floats, plane: Floats) -> Floats:
    """Reflect across the hyperplane that best fits the points of `plane`."""
    if not len(plane):
        return points
    middle = plane.mean(axis=0)
    normal = np.linalg.eigh((plane - middle).T @ (plane - middle))[1][:, 0]
    return points - 2 * np.outer((points - middle) @ normal, normal)


def _likely_flip(region: Network, x: Floats, count: int, budget: Budget, loss: Loss) -> Ints:
    """Draw a vertex that is strained where it is, and nearly fits on the other side too."""
    vertices = np.arange(count)
    other, cost_there, cost_here = other_positions(region, x, vertices, budget, loss)
    elsewhere = row_norms(other - x[vertices]) > ELSEWHERE
    odds = (cost_here / (cost_there + 3 * cost_here + 1e-30)) * np.sqrt(cost_here) * elsewhere
    odds += 1e-3 * odds.max() + 1e-30
    return budget.rng.choice(count, 1, p=odds / odds.sum())
