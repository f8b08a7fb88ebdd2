"""Warnings for an instance that is valid, but looks like a misreading."""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from dgcycle._matrices import FAR_FOR_MOST, FAR_FOR_ONE
from dgcycle._util._support import Floats, Ints
from dgcycle.instance import Instance
from dgcycle.io._source import Source
from dgcycle.io._text.labels import folded

_IDLE_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0+$")
_COMPARED = 100_000  # labels: a habit of spelling shows in so many, and more would cost seconds
_TRIED = 20  # pairs of look-alikes that are searched for among the edges
_BEYOND_NOISE = 10  # times the usual spread between the readings of a pair
_DEGREES_RATIO = 30  # of distances to the points' extent; a degree is about 69 miles, or 111 km


def warn_of_repeats(
    source: Source,
    ends: Ints,
    distances: Floats,
    labels: Sequence[Hashable],
    line_of: Callable[[int], Any],
    clock: str,
) -> None:
    """Quartiles are compared, so that a few wild readings among many do not count."""
    rows = np.flatnonzero((distances > 0) & np.isfinite(distances))
    pairs = ends[rows].min(axis=1).astype(np.int64) * len(labels) + ends[rows].max(axis=1)
    order = np.lexsort((distances[rows], pairs))
    _, starts, counts = np.unique(pairs[order], return_index=True, return_counts=True)
    starts, counts, rows = starts[counts > 1], counts[counts > 1], rows[order]
    if not len(starts):
        return
    low, high = rows[starts + counts // 4], rows[starts + counts - 1 - counts // 4]
    spread = np.log(distances[high]) - np.log(distances[low])
    far = spread > np.log(FAR_FOR_MOST)
    if far.mean() < 0.5:
        far = spread > max(np.log(FAR_FOR_ONE), _BEYOND_NOISE * np.median(spread))
        far &= not source.drop_impossible  # a robust loss expects single outliers
    if far.any():
        least, most = rows[starts[far]], rows[(starts + counts - 1)[far]]
        worst = (distances[most] - distances[least]).argmax()
        one, other = int(least[worst]), int(most[worst])
        first, second = (labels[end] for end in ends[one])
        source.warn(
            f"repeated readings disagree far beyond noise, for {far.sum():,} of {len(far):,} "
            f"pairs. Those between {first!r} and {second!r} are "
            f"{distances[other] - distances[one]:.3g} apart: {distances[one]:g} and "
            f"{distances[other]:g} ({source.row_word}s {line_of(one)} and {line_of(other)}). They "
            "are combined as if no point had moved, and as if all were in one unit"
            + (f". If one moves, use {source.option('by', clock)}" if clock else "")
        )


def warn_of_degrees(source: Source, x: Floats, instance: Instance) -> None:
    """Latitude and longitude under other names: a speck, far from the origin for its size."""
    plane, lengths = x[:, :2], instance.upper[np.isfinite(instance.upper)]
    if (
        not len(plane)
        or plane.shape[1] < 2
        or (size := np.abs(plane).max()) > 180
        or not len(lengths)
    ):
        return
    extent = np.ptp(plane, axis=0).max()
    if 0 < _DEGREES_RATIO * extent < min(size, usual := np.median(lengths)):
        source.warn(
            f"the points span only {extent:.3g}, and the median distance is {usual:.3g}. If they "
            "are latitude and longitude, give the columns those names"
        )


def warn_of_graph(source: Source, instance: Instance) -> None:
    labels, edges = instance.labels, instance.edges
    seen: dict[str, int] = {}
    alike = [
        (other, at)
        for at, label in enumerate(labels[:_COMPARED] if str in set(map(type, labels)) else ())
        if (other := seen.setdefault(_IDLE_ZEROS.sub("", folded(label)), at)) != at
    ]
    for pair in alike[:_TRIED]:
        if not np.isin(edges, pair).all(axis=1).any():  # a distance between them shows intent
            first, second = (labels[at] for at in pair)
            source.warn(f"{first!r} and {second!r} look alike, but are read as two vertices")
            break
    if 2 < instance.m < instance.n:
        single = (np.bincount(edges.ravel())[edges] == 1).all(axis=1).sum()
        if 2 * single > instance.m:
            source.warn(
                f"the graph falls into single edges: {single:,} of {instance.m:,} share no vertex "
                "with another. Check that the columns read as labels do name the points"
            )
