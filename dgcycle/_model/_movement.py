"""From the options that say how the devices of a log move to the positions of an instance."""

import copy
import warnings
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from dgcycle._data._clock import duration
from dgcycle._data._logs import Log
from dgcycle._util._arguments import positive_number
from dgcycle._util._support import Ints
from dgcycle._util._wording import listed
from dgcycle.errors import DataWarning, InputError
from dgcycle.graph._arrays import degrees, group_medians
from dgcycle.instance import Instance

MOVEMENT = ("smooth", "acceleration", "every", "still")
_CLOCK_RUNS = 30  # times the spread among the readings of one time, over the whole log


def with_movement(
    instance: Instance,
    *,
    smooth: bool = False,
    acceleration: float | None = None,
    every: Any = None,
    still: Any = None,
) -> Instance:
    """An instance that was smooth stays so, with any stated acceleration, as it keeps its box."""
    smooth, log = bool(smooth) or instance._tracks is not None, instance._log
    if instance._tracks is not None and acceleration is None:
        acceleration = instance._tracks.acceleration
    for name, value in ("acceleration", acceleration), ("every", every):
        if value is not None and not smooth:
            raise InputError(f"--{name} applies to --smooth (in Python, smooth=True): add that")
    changes: dict[str, Any] = {"smooth": True} if smooth and instance._tracks is None else {}
    changes |= {} if every is None else {"every": duration("--every", every)}
    changes |= {} if still is None else {"still": log and still_devices(log, still)}
    if changes and log is None:
        need = "a log that is read by its time: add --by COLUMN (in Python, by= when reading)"
        if instance._devices:
            need = "the log itself, which a result does not keep: read it again"
        raise InputError(f"--{next(iter(changes))} needs {need}")
    instance = instance._with_log(**changes) if changes else instance
    if (tracks := instance._tracks) is None:
        if log is not None and log.times.note:
            message = f"{log.times.note}. --smooth (smooth=True) takes each at its own time"
            warnings.warn(message, DataWarning, stacklevel=3)
        return instance
    if tracks.moving.all() and not len(instance._anchored):
        raise InputError(
            "--smooth needs points that stay, against which the tags move: give --anchors, or "
            "name them with --still"
        )
    if acceleration is not None:
        acceleration = positive_number("the acceleration", acceleration)
    instance, how_read = copy.copy(instance), instance._how_read
    instance._set(_tracks=tracks._replace(acceleration=acceleration, motion=None))
    instance._set(_offset_of=_offset_owners(instance))
    if how_read and log and not log.smooth:
        notes = (note for note in how_read.notes if note != log.times.note)
        instance._set(_how_read=replace(how_read, notes=(*notes, str(tracks.clock))))
    if every is not None and (unlisted := tracks.unlisted_tags):
        message = f"tables lack {listed(unlisted)}: no step of --every falls within its readings"
        warnings.warn(message, DataWarning, stacklevel=3)
    if log and not log.smooth:
        caveats = log.restart(), unsurveyed_in_words(instance)
        instance._set(_caveats=(*instance._caveats, *filter(None, caveats)))
    return instance


def unsurveyed_in_words(instance: Instance) -> str:
    anchors = {instance.labels[vertex] for vertex in instance._anchored}
    if instance._log is None or not (devices := instance._log.unsurveyed(anchors)):
        return ""
    return (
        f"the log has {listed(devices)} only among the anchors, but with no position, and so as "
        f"moving. For a point that stays, use --still (still=), as in --still {devices[0]}"
    )


def still_devices(log: Log, still: Any) -> frozenset[Hashable]:
    """From labels, or from one text with commas between them."""
    by_text = {str(device): device for device in log.devices}
    if isinstance(still, str):
        still = [still] if still in by_text else [label.strip() for label in still.split(",")]
    labels = list(map(str, still if isinstance(still, Iterable) else [still]))
    if unknown := [label for label in labels if label not in by_text]:
        raise InputError(
            f"--still names {unknown[0]!r}, but the log has only {listed(log.devices)}"
        )
    return log.still | {by_text[label] for label in labels}


def _offset_owners(instance: Instance) -> Ints | None:
    """A device has one offset, unless its readings are arrival times: then each event has its own.

    Those share their times, and leap from one to the next by more than any motion explains.
    """
    tracks, degree = instance._tracks, degrees(instance.n, instance.edges)
    assert tracks is not None
    events = np.flatnonzero(tracks.moving & (degree > instance.dim))
    if 2 * len(events) > np.count_nonzero(tracks.moving & (degree > 0)) > 1:
        ends, values = instance.edges.ravel(), instance.lower.repeat(2)
        own = np.isin(ends, events)
        event, values = np.searchsorted(events, ends[own]), values[own]
        middles = group_medians(event, values)
        within = np.median(np.abs(values - middles[event]))
        leaps = np.median(np.abs(np.diff(middles, prepend=middles[0]))) > within
        if leaps and np.ptp(np.quantile(middles, [0.1, 0.9])) > _CLOCK_RUNS * within:
            return None
    return tracks.firsts
