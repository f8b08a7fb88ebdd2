"""A result's smooth paths: a position at any time, the columns of a table, and in words."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

from dgcycle._model._paths import Paths
from dgcycle._results._solution import Solution
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle._util._wording import counted, figure, listed, span
from dgcycle.errors import DataWarning, InputError
from dgcycle.graph._arrays import mask_of
from dgcycle.instance import Instance

_FAR_OUTSIDE = 0.05  # of a track's duration
_NAMED = 3
GAP = 20  # times the usual time between a tag's readings


def position_at(result: Solution, tag: Hashable, time: Any) -> Floats:
    instance, times = result.instance, np.asarray(time)
    if (tracks := instance._tracks) is None:
        raise InputError("only a solve with smooth=True (--smooth) has a position at any time")
    if tag not in tracks.tags:
        raise InputError(f"{tag!r} is no moving tag: those are {listed(tracks.tags)}")
    if "_spline" not in vars(result):
        result._with_cached(_spline=((paths := Paths(instance)), paths.controls_of(result.x)))
    (paths, controls), number = vars(result)["_spline"], tracks.tags.index(tag)
    seconds, own = tracks.clock.seconds(times.ravel()), list(tracks.by_tag())[number]
    if not len(seconds):
        return np.empty((*times.shape, instance.dim))
    first, last = tracks.seconds[own][[0, -1]]
    if (beyond := max(first - seconds.min(), seconds.max() - last)) > _FAR_OUTSIDE * (last - first):
        warnings.warn(
            f"a time lies {figure(beyond, 's', 4)} outside the readings of {tag!r}, where it is "
            "only taken to keep its velocity. Times are those of the log, in its own unit",
            DataWarning,
            stacklevel=3,
        )
    x = paths.at(number, seconds) @ controls[slice(*paths.firsts[number : number + 2])]
    lower, upper = instance._limits[:, own]
    return result._as_given(x.clip(lower.min(axis=0), upper.max(axis=0))).reshape(*times.shape, -1)


def listed_vertices(result: Solution) -> Ints:
    """The rows of a table of the points."""
    tracks = result.instance._tracks
    return np.arange(result.instance.n) if tracks is None else np.flatnonzero(tracks.listed)


def tags_and_times(result: Solution) -> tuple[list[Hashable], list[str]]:
    """For the `listed_vertices`. A point that stays has None, and no text."""
    tracks, vertices = result.instance._tracks, listed_vertices(result).tolist()
    assert tracks is not None
    tags, times = (*tracks.tags, None), tracks.times(result.labels)
    return [tags[tag] for tag in tracks.tag_of[vertices].tolist()], [times[at] for at in vertices]


def tracks_in_words(result: Solution) -> str:
    if (tracks := result.instance._tracks) is None or tracks.motion is None:
        return ""
    seconds, found = tracks.seconds[tracks.moving], tracks.motion.accelerations
    text = f"{listed(tracks.tags, _NAMED)} over {figure(np.ptp(seconds), 's', 6)}; "
    how = "estimated" if tracks.acceleration is None else "as stated"
    if tracks.acceleration is not None and not np.allclose(found, tracks.acceleration):
        how = f"the nearest to {tracks.acceleration:g} that the times allow"
    reach = (2 * tracks.motion.widths).clip(max=np.ptp(seconds))
    return (
        f"{text}acceleration {span(found, speed_unit(result))} ({how}), so that a position "
        f"rests on the readings within about {span(reach, 's', 2)}" + _longest_gap(result, reach)
    )


def speed_unit(result: Solution) -> str:
    """That of an acceleration, which is a velocity's change in one second."""
    unit = result._units.of_points
    return f"{unit}/s in 1 s" * bool(unit)


def _longest_gap(result: Solution, reach: Floats) -> str:
    """If some position in it is out of `reach` of all readings."""
    tracks = result.instance._tracks
    assert tracks is not None
    read = np.flatnonzero(is_read(result.instance) & tracks.moving)
    if len(read) < 2:
        return ""
    pauses = np.diff(tracks.seconds[read]) * (np.diff(tracks.tag_of[read]) == 0)
    pauses *= pauses > np.maximum(2 * reach[tracks.tag_of[read[1:]]], GAP * pauses.mean())
    if not pauses.any():
        return ""
    before = result.labels[read[pauses.argmax()]]
    return f"; the longest gap is {figure(pauses.max(), 's', 4)}, after {before}"


def is_read(instance: Instance) -> Mask:
    """The vertices that some reading ends at."""
    observed = (each._vertices(instance._positions).ravel() for each in instance.observations)
    return mask_of(instance.n, np.concatenate([instance.edges.ravel(), *observed]))


def stretches_in_words(result: Solution, vertices: Ints) -> str:
    """Of some positions on paths, in order."""
    tracks = result.instance._tracks
    assert tracks is not None
    begins = (np.diff(vertices, prepend=-2) > 1) | (
        np.diff(tracks.tag_of[vertices], prepend=-1) != 0
    )
    firsts, lasts = vertices[begins], vertices[np.roll(begins, -1)]
    times, longest = tracks.times(result.labels), np.sort(np.argsort(firsts - lasts)[:_NAMED])
    words = [
        f"{tracks.tags[tracks.tag_of[first]]} "
        + (f"from {times[first]} to {times[last]}" if first < last else f"at {times[first]}")
        for first, last in zip(firsts[longest], lasts[longest], strict=True)
    ]
    more = len(firsts) - len(longest)
    return ", ".join(words) + f" and {counted(more, 'more stretch', 'more stretches')}" * bool(more)
