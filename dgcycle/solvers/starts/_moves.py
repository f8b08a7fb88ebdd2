"""The shakes of the neighbourhood search. Each moves the first `count` vertices of a region."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dgcycle._geometry import rigid_motion, row_norms
from dgcycle._support import Floats, Ints
from dgcycle.graph._arrays import component_of, groups, mask_of
from dgcycle.solvers._descent import Descent
from dgcycle.solvers._effort import Effort
from dgcycle.solvers._losses import Loss
from dgcycle.solvers._network import Network
from dgcycle.solvers.starts._lifting import EXTRA_DIMENSIONS, QUICK, pivot_layout, squeezed
from dgcycle.solvers.starts._relocation import ELSEWHERE, other_positions


@dataclass(frozen=True)
class Shake:
    region: Network
    x: Floats
    count: int
    effort: Effort
    loss: Loss
    strangers: Network | None

    def lift(self) -> Floats:
        """Nudge the vertices into the extra dimensions, and let the whole region follow."""
        z = np.pad(self.x, ((0, 0), (0, EXTRA_DIMENSIONS)))
        nudge = 0.5 * self.effort.rng.standard_normal((self.count, EXTRA_DIMENSIONS))
        z[: self.count, self.region.dim :] = nudge + self.effort.rng.standard_normal(nudge.shape[1])
        if self.region.pinned is not None:
            z[self.region.pinned, self.region.dim :] = 0
        return squeezed(self.region, z, self.effort, QUICK, self.loss.name, self.strangers)

    def relift(self) -> Floats:
        """Pull the vertices out into the extra dimensions, and let them fall back."""
        inner, vertices = self.region.around(np.arange(self.count))
        rng, moved = self.effort.rng, slice(self.count)
        z = np.pad(self.x[vertices], ((0, 0), (0, EXTRA_DIMENSIONS)))
        z[moved] = (z[moved] + z[moved].mean(axis=0)) / 2
        z[moved, inner.dim :] = rng.standard_normal((self.count, EXTRA_DIMENSIONS))
        z[moved, inner.dim :] += rng.standard_normal(EXTRA_DIMENSIONS)
        return self._with(self._squeezed(inner, vertices, z))

    def rebuild(self) -> Floats:
        """Lay the vertices and their rim out afresh, with nothing pinned, and graft them back."""
        inner, vertices = self.region.around(np.arange(self.count))
        inner = replace(inner, pinned=None)
        z = pivot_layout(inner, self.effort, pivots=12, jitter=0.2)
        z = self._squeezed(inner, vertices, z)
        rim = slice(self.count if len(vertices) - self.count > inner.dim else 0, None)
        rotation, shift = rigid_motion(z[rim], self.x[vertices[rim]])
        return self._with(z @ rotation + shift)

    def reflect(self) -> Floats:
        """Mirror a few vertices across the plane that best fits their neighbours."""
        region, rng = self.region, self.effort.rng
        centre = _likely_flip(region, self.x, self.count, self.effort, self.loss)
        moved = region.ball(centre, int(rng.choice([1, 1, 1, 2, 2, 3, 5])), rng)
        if region.pinned is not None:
            moved = moved[~region.pinned[moved]]
        rim = self.x[np.setdiff1d(region.arcs(moved).neighbour, moved)]
        x = self.x.copy()
        x[moved] = _mirrored(x[moved], rim)
        return x

    def _squeezed(self, part: Network, vertices: Ints, z: Floats) -> Floats:
        strangers = None if self.strangers is None else self.strangers.among(vertices)
        return squeezed(part, z, self.effort, QUICK, self.loss.name, strangers)

    def _with(self, moved: Floats) -> Floats:
        x = self.x.copy()
        x[: self.count] = moved[: self.count]
        if self.region.pinned is not None:
            x[self.region.pinned] = self.x[self.region.pinned]
        return x


Move = Callable[[Shake], Floats]


def refolded(
    network: Network, x: Floats, centre: Ints, size: int, effort: Effort, strangers: Network | None
) -> Floats | None:
    """Rebuild a joint, and carry the limbs that it separates along, mirrored if they fit better.

    Returns None where the ball around `centre` separates nothing.
    """
    joint = network.ball(centre, 2 * size + 12, effort.rng)
    if len(joint) <= size:
        return None
    outside = ~mask_of(network.n, joint[:size])
    apart = outside[network.edges].all(axis=1)
    limb = np.where(outside, component_of(network.n, network.edges[apart]), -1)
    effort.spend(20_000 + 3 * network.m)
    attached = np.flatnonzero(np.isin(limb, limb[joint[size:]]))  # other components are no limbs
    limbs = sorted((attached[rows] for rows in groups(limb[attached])), key=len, reverse=True)
    if len(limbs) < 2 or len(limbs[1]) <= network.dim:
        return None
    moved = x.copy()
    if size <= 12 and effort.rng.random() < 0.5:
        folded = limbs[effort.rng.integers(1, len(limbs))]
        folded = np.append(folded, joint[:size][effort.rng.random(size) < 0.3])
        moved[folded] = _mirrored(
            x[folded], x[np.setdiff1d(network.arcs(folded).neighbour, folded)]
        )
    else:
        inside = mask_of(network.n, joint)
        part, vertices = network.spanned_by(np.flatnonzero(inside[network.edges].all(axis=1)))
        z = pivot_layout(part, effort, pivots=12, jitter=0.2)
        pushed = None if strangers is None else strangers.among(vertices)
        moved[vertices] = squeezed(part, z, effort, QUICK, "squared", pushed)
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


def flipped_and_held(network: Network, x: Floats, centre: Ints, effort: Effort) -> Floats:
    """Mirror a small patch and hold it so, while all the rest swings round to suit.

    A thin patch would otherwise snap back before anything large had moved.
    """
    rng = effort.rng
    patch = network.ball(centre, int(rng.choice([1, 2, 3, 5, 8, 12])), rng)
    reached = network.arcs(patch).neighbour
    rim, ties = np.unique(reached[~np.isin(reached, patch)], return_counts=True)
    if rng.random() < 0.5:
        rim = rim[np.argsort(-ties - rng.random(len(rim)))[: network.dim]]
    held, moved = np.concatenate([patch, rim]), x.copy()
    moved[patch] = _mirrored(x[patch], x[rim])
    moved[held] = (
        Descent(network.among(held), effort).minimise(moved[held], precision=0.1, patience=30).x
    )
    pinned = mask_of(network.n, held)
    if network.pinned is not None:
        pinned |= network.pinned
        moved[network.pinned] = x[network.pinned]
    rest = Descent(replace(network, pinned=pinned), effort)
    return rest.minimise(moved, precision=0.1, patience=40).x


def _mirrored(points: Floats, plane: Floats) -> Floats:
    """Reflect across the hyperplane that best fits the points of `plane`."""
    if not len(plane):
        return points
    middle = plane.mean(axis=0)
    normal = np.linalg.eigh((plane - middle).T @ (plane - middle))[1][:, 0]
    return points - 2 * np.outer((points - middle) @ normal, normal)


def _likely_flip(region: Network, x: Floats, count: int, effort: Effort, loss: Loss) -> Ints:
    """Draw a vertex that is strained where it is, and nearly fits on the other side too."""
    vertices = np.arange(count)
    other, cost_there, cost_here = other_positions(region, x, vertices, effort, loss)
    elsewhere = row_norms(other - x[vertices]) > ELSEWHERE
    odds = (cost_here / (cost_there + 3 * cost_here + 1e-30)) * np.sqrt(cost_here) * elsewhere
    odds += 1e-3 * odds.max() + 1e-30
    return effort.rng.choice(count, 1, p=odds / odds.sum())
