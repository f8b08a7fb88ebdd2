"""A log of readings between devices, as the positions that those had, and as their tracks."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dgcycle._data._clock import Clock
from dgcycle._data._placement import Points
from dgcycle._data._readings import Readings
from dgcycle._util._support import Floats, Ints, Mask, frozen
from dgcycle.errors import EdgeError, InputError

_MOST_STEPS = 5_000_000  # of all tags together; more is a step in the wrong unit
# A link's times that go back this seldom, and then interleave this often, are of two runs.
_FEW_RESTARTS, _INTERLEAVED = 0.02, 10


@dataclass(frozen=True, eq=False)
class Times:
    """A log's column of times."""

    distinct: tuple[str, ...]  # each as it was first written
    rounds: Ints | None  # that each is in, if anchors are polled in turn with pauses between
    column: str
    place: str  # the file, and its word for a row
    lines: Ints  # in which each first stands

    @property
    def note(self) -> str:
        """For a log that is not smoothed."""
        if self.rounds is None:
            return ""
        return (
            f"the rows share no time, so each of {self.rounds.max() + 1:,} rounds of ranging is "
            "one position"
        )

    @cached_property
    def clock(self) -> tuple[Clock, Floats]:
        """With the seconds of each distinct time."""
        try:
            return Clock.of(self.distinct, self.column)
        except EdgeError as error:
            raise InputError(
                f"{self.place} {self.lines[error.row]}: --smooth needs times in the column "
                f"{self.column!r}, and {error.cause}"
            ) from None


class Motion(NamedTuple):
    """How sharply each tag turns."""

    accelerations: Floats
    widths: Floats  # the seconds over which that makes its path average the readings
    freedom: float  # how many unknowns the whole fit amounts to


class Tracks(NamedTuple):
    """Whose position each vertex is, and when. The still ones come first, then tag after tag."""

    clock: Clock
    tags: tuple[Hashable, ...]
    tag_of: Ints  # −1 for a point that stays
    seconds: Floats  # NaN for one that stays
    listed: Mask  # in tables
    acceleration: float | None = None  # as the user stated it
    motion: Motion | None = None  # once it is estimated

    @property
    def moving(self) -> Mask:
        return self.tag_of >= 0

    @property
    def device_of(self) -> Ints:
        """The points that stay keep their numbers, and the tags follow."""
        stills = np.count_nonzero(~self.moving)
        return np.append(np.arange(stills), stills + self.tag_of[stills:])

    @property
    def firsts(self) -> Ints:
        """For each vertex, the first of its device."""
        return np.searchsorted(self.device_of, self.device_of)

    @property
    def unlisted_tags(self) -> list[Hashable]:
        counts = np.bincount(self.tag_of[self.listed & self.moving], minlength=len(self.tags))
        return [self.tags[tag] for tag in np.flatnonzero(counts == 0)]

    def by_tag(self) -> Iterator[slice]:
        ends = np.searchsorted(self.tag_of, np.arange(len(self.tags) + 1)).tolist()
        return map(slice, ends, ends[1:])

    def times(self, labels: tuple[Hashable, ...]) -> list[str]:
        """As they were written; empty for a point that stays."""
        skipped = [len(f"{tag}@") for tag in self.tags]
        pairs = zip(labels, self.tag_of.tolist(), strict=True)
        return [str(label)[skipped[tag] :] if tag >= 0 else "" for label, tag in pairs]


class Positions(NamedTuple):
    ends: Ints  # of each reading
    labels: list[Hashable]
    devices: list[Hashable]
    tracks: Tracks | None


class Log(NamedTuple):
    devices: tuple[Hashable, ...]
    times: Times
    readings: Readings  # between devices; those of range differences have three ends
    time_of: Ints
    columns: tuple[Hashable, ...] = ()  # of a wide table: the devices that should be anchors
    points: Points | None = None  # what is known of the devices
    still: frozenset[Hashable] = frozenset()  # besides the anchors
    smooth: bool = False
    every: Decimal | None = None  # seconds between the positions that tables list

    def unsurveyed(self, anchors: Collection[Hashable]) -> list[Hashable]:
        """The devices that are taken to move, though they stand only where the anchors do."""
        stays, ends = ~self._moves(anchors), self.readings.edges
        of_anchors = stays[ends].any(axis=0)
        if of_anchors.all() or self.columns:
            return []
        numbers = np.setdiff1d(ends[~stays[ends]], ends[:, ~of_anchors])
        return [self.devices[number] for number in numbers]

    def restart(self) -> str:
        """In words, if the clock begins again and covers the same span twice."""
        ends, seconds = self.readings.edges, self.times.clock[1]
        links = ends @ np.int64(len(self.devices)) ** np.arange(ends.shape[1])
        numbers, counts = np.unique(links, return_counts=True)
        time_of = self.time_of[links == numbers[counts.argmax()]]
        steps = np.diff(seconds[time_of], prepend=-np.inf)
        runs = (steps < 0).cumsum()[seconds[time_of].argsort(kind="stable")]
        if runs.max() > _FEW_RESTARTS * len(runs) or np.count_nonzero(np.diff(runs)) < _INTERLEAVED:
            return ""
        before, after = (self.times.distinct[time_of[steps.argmin() - lag]] for lag in (1, 0))
        return (
            f"the column {self.times.column!r} goes back from {before} to {after}, and then covers "
            "the same times again. If the clock restarted, solve each run by itself"
        )

    def _moves(self, anchors: Collection[Hashable]) -> Mask:
        return np.array([not (each in anchors or each in self.still) for each in self.devices])

    def unrolled(self, anchors: Collection[Hashable]) -> Positions:
        """The still devices come first. The others follow by time, or if smooth by tag."""
        moves = self._moves(anchors)
        if self.smooth:
            return self._as_tracks(moves)
        times, time_of, count = self.times.distinct, self.time_of, len(self.devices)
        if (rounds := self.times.rounds) is not None:
            firsts = np.unique(rounds, return_index=True)[1]
            times, time_of = tuple(times[first] for first in firsts), rounds[time_of]
        ends = self.readings.edges
        keys = (time_of[:, None] + 1).astype(np.int64) * moves[ends] * count + ends
        keys, vertices = np.unique(keys, return_inverse=True)
        moments, numbers = np.divmod(keys, count)
        return self._named(vertices, numbers, [times[at - 1] * (at > 0) for at in moments.tolist()])

    def _as_tracks(self, moves: Mask) -> Positions:
        (clock, seconds), ends, times = self.times.clock, self.readings.edges, self.times.distinct
        # A step gives way to a reading at the same moment.
        moments, firsts, moment_of = np.unique(seconds, return_index=True, return_inverse=True)
        devices, moment_of = ends.ravel(), moment_of[self.time_of].repeat(ends.shape[1])
        if not moves[devices].any():
            raise InputError("--smooth needs a point that moves, and all are anchors or --still")
        if len(moments) < 2 <= len(ends):
            raise InputError(
                f"--smooth needs times that differ, and the column {self.times.column!r} holds "
                f"only {times[0]}"
            )
        if self.every is not None:
            steps, step_times, step_seconds = self._steps(clock, devices, moments[moment_of], moves)
            seconds, times = np.append(moments, step_seconds), (*(times[i] for i in firsts),)
            moments, firsts, again = np.unique(seconds, return_index=True, return_inverse=True)
            moment_of = np.append(again[moment_of], again[len(times) :])
            devices, times = np.append(devices, steps), (*times, *step_times)
        count = len(self.devices)
        keys = (devices + count * moves[devices]) * np.int64(len(moments))
        keys, vertices = np.unique(keys + moment_of * moves[devices], return_inverse=True)
        numbers, moment_of = np.divmod(keys, len(moments))
        moving, listed = numbers >= count, np.full(len(keys), self.every is None)
        listed[vertices[ends.size :]] = listed[~moving] = True
        spelt = [times[at] for at in firsts[moment_of[moving]].tolist()]
        found = self._named(vertices[: ends.size], numbers % count, [""] * (~moving).sum() + spelt)
        tags, tag_of = np.unique(numbers[moving] - count, return_inverse=True)
        return found._replace(
            tracks=Tracks(
                clock,
                tuple(self.devices[tag] for tag in tags),
                frozen(np.append(np.full((~moving).sum(), -1), tag_of)),
                frozen(np.where(moving, moments[moment_of], np.nan)),
                frozen(listed),
            )
        )

    def _steps(
        self, clock: Clock, devices: Ints, seconds: Floats, moves: Mask
    ) -> tuple[Ints, list[str], Floats]:
        """Within each tag's own readings: the tag, the time as written, and the seconds."""
        assert self.every is not None
        first, last = np.full(len(moves), np.inf), np.full(len(moves), -np.inf)
        np.minimum.at(first, devices, seconds)
        np.maximum.at(last, devices, seconds)
        tags = np.flatnonzero(moves & np.isfinite(first))
        spans, found = (last - first)[tags], []
        if spans.sum() / float(self.every) <= _MOST_STEPS:
            found = [clock.steps(first[tag], last[tag], self.every) for tag in tags]
        if not (counts := [len(times) for times, _ in found]) or max(counts) < 2:
            raise InputError(
                f"--every {self.every:f} s gives too {'few' if found else 'many'} positions, "
                f"since the log lasts {spans.max():,.6g} s ({clock}). It may have a unit, as in "
                "--every 500ms, and so may the column, as in time_ms"
            )
        times = [time for some, _ in found for time in some]
        return tags.repeat(counts), times, np.concatenate([some for _, some in found])

    def _named(self, vertices: Ints, numbers: Ints, times: list[str]) -> Positions:
        devices = [self.devices[number] for number in numbers.tolist()]
        labels = [
            f"{device}@{time}" if time else device
            for device, time in zip(devices, times, strict=True)
        ]
        if len(set(labels)) < len(labels):
            raise InputError("with @ and a time added, two labels become the same: rename one")
        return Positions(vertices.reshape(self.readings.edges.shape), labels, devices, None)
