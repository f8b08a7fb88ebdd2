"""The times of a log: which rows share one, and so a position."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from dgcycle._util._support import Ints

_SECONDS = re.compile(r"(?:(.*?)(\d\d?):(\d\d):)?([-+]?\d*[.,]?\d+(?:[eE][-+]?\d\d?)?)Z?")
_LONE = 0.9  # of the rows, that share their time with no other row of the same point
_PAUSE = 2.5  # between rounds, over the longest gap within one


def numbered_times(cells: Sequence[str], ends: Ints) -> tuple[Ints, tuple[str, ...], str]:
    """Each row's time, the first spelling of each time, and anything to tell the user."""
    keys = {cell: _key(cell) for cell in dict.fromkeys(cells)}
    if len({len(cell) for cell in keys}) > 1 and _are_labels(list(keys)):
        keys = {cell: (cell, None) for cell in keys}
    names = {key: cell for cell, key in reversed(keys.items())}
    number = {key: at for at, key in enumerate(dict.fromkeys(keys.values()))}
    time_of = np.array([number[keys[cell]] for cell in cells], dtype=np.intp)
    times = tuple(names[key] for key in number)
    if (rounds := _rounds(list(number), time_of, ends)) is None:
        return time_of, times, ""
    firsts = np.unique(rounds, return_index=True)[1]
    note = f"the rows share no time, so each of {len(firsts):,} rounds of ranging is one position"
    return rounds[time_of], tuple(times[first] for first in firsts), note


def _key(cell: str) -> tuple[str, Decimal | None]:
    """Any date, and the exact seconds. So 0.1 and 0.10 are one time."""
    if not (found := _SECONDS.fullmatch(cell)):
        return cell, None
    seconds = Decimal(found[4].replace(",", ".")) + 60 * (
        int(found[3] or 0) + 60 * int(found[2] or 0)
    )
    return found[1] or "", seconds


def _are_labels(cells: list[str]) -> bool:
    """Whether they count on as 1.9, 1.10, 1.11 do, which no clock does."""
    if not all(re.fullmatch(r"\d+\.\d+", cell) for cell in cells):
        return False
    pairs = [tuple(map(int, cell.split("."))) for cell in cells]
    return pairs == sorted(set(pairs)) and sorted(cells, key=Decimal) != cells


def _rounds(keys: list[tuple[str, Decimal | None]], time_of: Ints, ends: Ints) -> Ints | None:
    """Each time's round, if anchors are polled in turn with clear pauses between the rounds."""
    seconds = [second for _, second in keys if second is not None]
    points = np.int64(ends.max(initial=0) + 1)
    lone = len(np.unique(time_of[:, None] * points + ends)) >= _LONE * ends.size
    if not lone or len(seconds) < max(len(keys), 3):
        return None
    dates = {date: at for at, date in enumerate(dict.fromkeys(date for date, _ in keys))}
    moments = np.array([float(second - seconds[0]) for second in seconds])
    moments += [dates[date] * 86_400 for date, _ in keys]
    order = moments.argsort()
    gaps, pairs = np.diff(moments[order]), ends.min(axis=1) * points + ends.max(axis=1)
    sizes = np.unique(gaps)
    for longest in sizes[:-1][sizes[1:] > _PAUSE * sizes[:-1]][::-1]:
        rounds = np.empty(len(keys), dtype=np.intp)
        rounds[order] = np.append(0, (gaps > longest).cumsum())
        once = len(np.unique(rounds[time_of] * points**2 + pairs)) >= _LONE * len(pairs)
        if once and 2 * (rounds.max() + 1) <= len(keys):
            return rounds
    return None
