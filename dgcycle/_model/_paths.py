"""Each tag's path as a cubic B-spline, on which all of its positions lie.

The unknowns are then the control points. Those of the points that stay are those points.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dgcycle._data._differences import Differences
from dgcycle._optimize._linear_systems import BorderedBand
from dgcycle._optimize._reduced import Basis
from dgcycle._terms._motion import ORDER, Acceleration, bending
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.graph._arrays import distinct, groups, mask_of, pair_keys
from dgcycle.instance import Instance

# Quantiles. Some links are read more often than others, and a tag may slow down while it rests.
_USUAL_REVISIT, _BRISK_CYCLE = 0.75, 0.25
_MOST_ROWS_PER_KNOT = 2  # times K + 1; a path has no use for finer knots than that
_GAP = 8  # rounds without a reading
_CYCLES_IN_A_WINDOW = 2  # so that it holds a whole round, wherever it begins
# What bending counts for when a path is laid through given points: next to nothing, so that a path
# comes back as it was. Less, and rounding would bend it where no point is.
_THROUGH_POINTS = 1e-9


class Links(NamedTuple):
    """The ways that a signal took to or from a tag. A range has one, and a difference two.

    A range between two tags stands here twice, once for each.
    """

    row: Ints
    vertex: Ints  # the tag's position
    other: Ints
    link: Ints  # the number of the pair of devices, from 0
    share: Floats  # of an error of that link, in the row


def links_of(instance: Instance) -> Links:
    """In the order of the vertices. Each kind of observation has links of its own."""
    tracks, parts, first = instance._tracks, [], 0
    assert tracks is not None
    count = int((device_of := tracks.device_of)[-1]) + 1
    for kind, each in enumerate([None, *instance.observations]):
        ends = instance.edges if each is None else each._vertices(instance._positions)
        for end in range(ends.shape[1] > 1, ends.shape[1]):
            pairs, sign = ends[:, [0, end]], -1 if isinstance(each, Differences) and end == 1 else 1
            keys = pair_keys(count, device_of[pairs]) + kind * count**2
            moves = tracks.moving[pairs]
            rows, side = np.nonzero(moves)
            shares = sign / moves.sum(axis=1)[rows]
            parts.append(
                (first + rows, pairs[rows, side], pairs[rows, 1 - side], keys[rows], shares)
            )
        first += len(ends)
    row, vertex, other, keys, share = map(np.concatenate, zip(*parts, strict=True))
    order, link = np.lexsort((row, vertex)), np.unique(keys, return_inverse=True)[1]
    return Links(row[order], vertex[order], other[order], link[order], share[order])


class Paths:
    def __init__(self, instance: Instance) -> None:
        assert instance._tracks is not None
        self.tracks, self.dim, self.links = instance._tracks, instance.dim, links_of(instance)
        self.stills = int((~self.tracks.moving).sum())
        self._is_read = mask_of(instance.n, self.links.vertex) | ~self.tracks.moving
        self.knots: list[Floats] = []
        paces = []
        for own in self.links_by_tag():
            seconds = self.tracks.seconds[self.links.vertex[own]]
            rows = np.cumsum(np.diff(self.links.row[own], prepend=-1) != 0) - 1
            cycle, count = _cycle(seconds, rows, self.links.link[own], self.dim)
            spacing = cycle * min(1, _MOST_ROWS_PER_KNOT * (self.dim + 1) / count)
            self.knots.append(_knots(seconds, spacing))
            paces.append((cycle, spacing, count / cycle))
        # For each tag, in seconds: one round of its links, its knots' spacing; and rows a second.
        self.cycles, self.spacings, self.rates = np.array(paces).T
        counts = [len(knots) + ORDER - 2 for knots in self.knots]
        self.firsts = self.stills + np.cumsum([0, *counts])  # of each tag's control points
        self.tag_of = np.repeat(np.arange(-1, len(counts)), [self.stills, *counts])

    def links_by_tag(self) -> list[slice]:
        """Each tag's stretch of the links."""
        tags = np.arange(len(self.tracks.tags) + 1)
        ends = np.searchsorted(self.tracks.tag_of[self.links.vertex], tags).tolist()
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def basis(self) -> Basis:
        pairs = enumerate(self.tracks.by_tag())
        blocks = [self.at(tag, self.tracks.seconds[own]) for tag, own in pairs]
        matrix = sparse.block_diag([sparse.eye_array(self.stills), *blocks], format="csr")
        reach = (matrix.T @ self._is_read).clip(0, 1)
        return Basis(matrix, self.controls_of, reach, self.tag_of >= 0)

    def at(self, tag: int, seconds: Floats) -> Any:
        """The matrix that gives a tag's positions from its control points.

        Before its first reading and after its last, a tag keeps its velocity.
        """
        from scipy.interpolate import BSpline

        knots = self.knots[tag]
        padded, inside = np.pad(knots, ORDER - 1, mode="edge"), seconds.clip(*knots[[0, -1]])
        matrix = BSpline.design_matrix(inside, padded, ORDER - 1, extrapolate=True)
        if len(outside := np.flatnonzero(seconds != inside)):
            late = seconds[outside] > knots[0]
            steps = 3 * (seconds - inside)[outside] / np.diff(knots)[-1 * late]
            first = late * (matrix.shape[1] - 2)
            cells = np.tile(outside, 2), np.append(first, first + 1)
            matrix = matrix + sparse.csr_array((np.append(-steps, steps), cells), matrix.shape)
        return matrix

    def controls_of(self, x: Floats) -> Floats:
        """Those of the paths that bend least on their way through the positions."""
        matrix, solve = self._through_points
        middle = x[self._is_read].mean(axis=0)  # so that northings keep their digits
        controls = solve(matrix.T @ (x[self._is_read] - middle))
        controls += solve(matrix.T @ (x[self._is_read] - middle - matrix @ controls))
        return np.vstack([x[: self.stills], controls[self.stills :] + middle])

    @cached_property
    def _through_points(self) -> tuple[Any, Any]:
        matrix, anywhere = self.basis.matrix[self._is_read], np.zeros((len(self.tag_of), 1))
        prior = self.acceleration(_THROUGH_POINTS * self.spacings**3, 1)
        rows = prior.sparse_jacobian(prior.measure(anywhere, anywhere[:0]), anywhere, anywhere[:0])
        normal = matrix.T @ matrix + rows.T @ sparse.diags_array(prior.row_weights) @ rows
        # A tag that was read at one moment has no velocity, and then stays.
        lone = np.bincount(self.tracks.tag_of[self._is_read] + 1)[self.tag_of + 1] < 2
        solve = BorderedBand.of(normal, 0).factor(_THROUGH_POINTS * lone)
        assert solve is not None
        return matrix, solve

    def acceleration(self, stiffness: Floats, dim: int) -> Acceleration:
        controls, factors, weights = self._bending
        return Acceleration(
            controls, factors, weights * stiffness[self.tag_of[controls[:, 0]]], dim
        )

    @cached_property
    def _bending(self) -> tuple[Ints, Floats, Floats]:
        controls, factors, weights = zip(*map(bending, self.knots), strict=True)
        controls = tuple(own + first for own, first in zip(controls, self.firsts, strict=False))
        return np.vstack(controls), np.vstack(factors), np.concatenate(weights)

    @cached_property
    def vertex_of_knot(self) -> Ints:
        """The next position, or the last."""
        seconds, pairs = self.tracks.seconds, zip(self.knots, self._tags, strict=True)
        found = [own.start + np.searchsorted(seconds[own][:-1], knots) for knots, own in pairs]
        return np.concatenate(found)

    @cached_property
    def in_a_gap(self) -> Mask:
        """For each knot."""
        return self.basis.reach[self._bending[0]].min(axis=1) == 0

    @property
    def after_a_gap(self) -> Mask:
        """The positions with a tag's first reading after a pause of many rounds."""
        read, tracks = np.flatnonzero(self._is_read), self.tracks
        pauses = np.diff(tracks.seconds[read], prepend=np.nan)
        return mask_of(len(self._is_read), read[pauses > _GAP * self.cycles[tracks.tag_of[read]]])

    def stiffness_for(self, widths: Floats | float) -> Floats:
        """With which rows of weight 1 are averaged over about so many seconds (Silverman)."""
        return self.rates / self.dim * widths**4

    def freedoms(self, widths: Floats) -> Floats:
        """About how many unknowns each path then amounts to, along one axis."""
        rows = np.array([len(distinct(self.links.row[own])) for own in self.links_by_tag()])
        per_axis = np.minimum(1 + rows / self.rates / widths / 8**0.5, np.diff(self.firsts))
        return np.minimum(per_axis, rows / self.dim)

    def freedom_for(self, widths: Floats) -> int:
        return int(self.dim * self.freedoms(widths).sum())

    def unheard_within(self, seconds: Floats) -> Mask:
        """The knots that are so near a gap or an end of their tag's readings."""
        found = []
        for knots, in_gap, reach in zip(self.knots, self.gaps_by_tag, seconds, strict=True):
            unheard = np.concatenate([knots[:1], knots[in_gap], knots[-1:]])
            before, after = (np.searchsorted(unheard, knots + lag) for lag in (-reach, reach))
            found.append(before < after)
        return np.concatenate(found)

    @property
    def gaps_by_tag(self) -> list[Mask]:
        return np.split(self.in_a_gap, np.cumsum([len(knots) for knots in self.knots])[:-1])

    @property
    def joined(self) -> bool:
        """Whether tags range to each other."""
        return bool((self.links.other >= self.stills).any())

    @cached_property
    def windows(self) -> tuple[Ints, Ints]:
        """For each vertex, a span of time in which its tag reads all links, and its middle vertex.

        A point that stays is its own middle, in the span 0.
        """
        tracks, middle = self.tracks, np.arange(len(self._is_read))
        window, rows = np.zeros(len(middle), dtype=np.intp), np.bincount(self.links.vertex)
        per_row = len(self.links.row) / len(distinct(self.links.row))
        if np.median(rows[rows > 0]) > (self.dim + 0.5) * per_row:  # the rows share their times
            seconds, read = tracks.seconds[self.stills :], self._is_read[self.stills :]
            window[self.stills :] = np.searchsorted(np.unique(seconds[read]), seconds)
            places = np.zeros(len(middle))
        else:
            cycles = np.full(len(self.cycles), self.cycles.max()) if self.joined else self.cycles
            places = np.nan_to_num(tracks.seconds / (_CYCLES_IN_A_WINDOW * cycles[tracks.tag_of]))
            window = places.astype(np.intp)
        keys = np.where(tracks.moving, tracks.tag_of * (window.max() + 1) + window, -1 - middle)
        order = np.lexsort((np.abs(places % 1 - 0.5), ~self._is_read, keys))
        return window, order[np.searchsorted(keys[order], keys)]

    def interpolated(self, x: Floats, known: Mask) -> Floats:
        """With straight lines in time between the `known` positions of each tag that has some."""
        x, seconds = x.copy(), self.tracks.seconds
        for own in self._tags:
            for axis in range(self.dim) if (some := known[own]).any() else ():
                x[own, axis] = np.interp(seconds[own], seconds[own][some], x[own, axis][some])
        return x

    def free(self, fixed: Floats) -> Mask:
        """Of the control points, given each vertex's `fixed` coordinates and NaN for the others.

        Only a coordinate that a tag keeps all the way is not.
        """
        of_tags = [~(np.ptp(fixed[own], axis=0) == 0) for own in self._tags]
        return np.vstack([np.isnan(fixed[: self.stills]), of_tags])[self._owners]

    def limits(self, of_vertices: Floats) -> Floats:
        """A B-spline stays within the hull of its control points, and so within their limits."""
        lower = [of_vertices[0, own].min(axis=0) for own in self._tags]
        upper = [of_vertices[1, own].max(axis=0) for own in self._tags]
        return np.hstack([of_vertices[:, : self.stills], [lower, upper]])[:, self._owners]

    @property
    def _owners(self) -> Ints:
        return np.append(np.arange(self.stills), self.stills + self.tag_of[self.stills :])

    @cached_property
    def _tags(self) -> list[slice]:
        return list(self.tracks.by_tag())


def _cycle(seconds: Floats, rows: Ints, links: Ints, dim: int) -> tuple[float, int]:
    """How long a tag takes to read each of its links once, and how many rows that is."""
    revisits = np.concatenate([np.diff(rows[own]) for own in groups(links)])
    usual = np.quantile(revisits, _USUAL_REVISIT) if len(revisits) else 0
    count, seconds = max(int(usual), dim + 1), seconds[np.diff(rows, prepend=-1) > 0]
    spans = seconds[count:] - seconds[:-count]
    if spans.any():
        return float(np.quantile(spans[spans > 0], _BRISK_CYCLE, method="lower")), count
    return float(np.ptp(seconds)) or 1.0, count


def _knots(seconds: Floats, spacing: float) -> Floats:
    """Even ones around the readings. Into a gap they thin out, each twice as far as the last."""
    cells = distinct(np.floor((seconds - seconds[0]) / spacing).astype(np.int64))
    steps = distinct(np.append(cells, cells + 1))
    begins, ends = steps[:-1][np.diff(steps) > 1], steps[1:][np.diff(steps) > 1]
    found, depth = [steps], 1
    while len(begins):
        found += [begins + depth, ends - depth]
        depth = 2 * depth + 1
        begins, ends = (each[ends - begins > 2.5 * depth] for each in (begins, ends))
    return seconds[0] + spacing * distinct(np.concatenate(found))
