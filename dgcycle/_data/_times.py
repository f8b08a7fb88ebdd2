"""Times as text: which rows of a log share one, and arrival times with very many digits."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from dgcycle._util._support import Ints

_SECONDS = re.compile(
    r"(?:(.*?)(\d\d?):(\d\d):)?([-+]?\d*[.,]?\d+(?:[eE][-+]?\d\d?)?)(Z|[-+]\d\d:?\d\d)?"
)
_READING = re.compile(r"(\d+)(?:([.,])(\d+))?(\s*[^\W\d_]*)")
CLOCK_SIZE = 1e9  # seconds since 1970 are more, and so are finer ticks
_LONE = 0.9  # of the rows, that share their time with no other row of the same point
_PAUSE = 2.5  # between rounds, over the longest gap within one


def numbered_times(cells: Sequence[str], ends: Ints) -> tuple[Ints, tuple[str, ...], Ints | None]:
    """Each row's time, the first spelling of each time, and any round that each time is in."""
    keys = {cell: _key(cell) for cell in dict.fromkeys(cells)}
    if len(set(keys.values())) < len(keys) and _are_labels(keys, cells, ends):
        keys = {cell: (cell, None) for cell in keys}
    names = {key: cell for cell, key in reversed(keys.items())}
    number = {key: at for at, key in enumerate(dict.fromkeys(keys.values()))}
    time_of = np.array([number[keys[cell]] for cell in cells], dtype=np.intp)
    return time_of, tuple(names[key] for key in number), _rounds(list(number), time_of, ends)


def without_common_part(cells: list[str]) -> tuple[list[str], int]:
    """Take one round number off all times, if they have more digits than a float keeps.

    Zeros and gaps stay as they are.
    """
    parts = {cell: _READING.fullmatch(cell) for cell in cells if re.search(r"[^\D0]", cell)}
    times = {cell: Decimal(f"{found[1]}.{found[3] or 0}") for cell, found in parts.items() if found}
    lossy = (time >= CLOCK_SIZE and Decimal(repr(float(time))) != time for time in times.values())
    if len(times) < len(parts) or not any(lossy):
        return cells, 0
    common = max(int(min(times.values())) - 1, 0) // 1000 * 1000
    less = {
        cell: f"{int(found[1]) - common}{cell[len(found[1]) :]}"
        for cell, found in parts.items()
        if found
    }
    return [less.get(cell, cell) for cell in cells], common


def _key(cell: str) -> tuple[str, Decimal | None]:
    """Any date and zone, and the exact seconds. So 0.1 and 0.10 are one time."""
    if not (found := _SECONDS.fullmatch(cell)):
        return cell, None
    seconds = Decimal(found[4].replace(",", ".")) + 60 * (
        int(found[3] or 0) + 60 * int(found[2] or 0)
    )
    return (found[1] or "") + (found[5] or ""), seconds


def _are_labels(keys: dict[str, Any], cells: Sequence[str], ends: Ints) -> bool:
    """Whether they count on as 1.9 and 1.10 do, so that 1.1 and 1.10 each have the same pairs."""
    if not all(re.fullmatch(r"\d+\.(?:0|[1-9]\d*)", cell) for cell in keys):
        return False
    rows = {(cell, *pair) for cell, pair in zip(cells, ends.tolist(), strict=True)}
    return len({(keys[cell], *pair) for cell, *pair in rows}) < len(rows)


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
    gaps, pairs = np.diff(moments[order]), np.sort(ends) @ points ** np.arange(ends.shape[1])
    sizes = np.unique(gaps)
    for longest in sizes[:-1][sizes[1:] > _PAUSE * sizes[:-1]][::-1]:
        rounds = np.empty(len(keys), dtype=np.intp)
        rounds[order] = np.append(0, (gaps > longest).cumsum())
        keys_of_rows = rounds[time_of] * points ** ends.shape[1] + pairs
        once = len(np.unique(keys_of_rows)) >= _LONE * len(pairs)
        if once and 2 * (rounds.max() + 1) <= len(keys):
            return rounds
    return None
