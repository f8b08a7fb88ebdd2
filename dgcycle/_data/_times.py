"""Times as text: which rows of a log share one, and arrival times with very many digits."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from dgcycle._util._support import Floats, Ints

_SECONDS = re.compile(
    r"(?:(.*?)(\d\d?):(\d\d):)?([-+]?\d*[.,]?\d+(?:[eE][-+]?\d\d?)?)(Z|[-+]\d\d:?\d\d)?"
)
_PLAIN, _EXACT_DIGITS = re.compile(r"(?a)(?:-?\d++(?:\.\d++)?+\0)++"), 14  # as floats, are exact
_READING = re.compile(r"(\d+)(?:([.,])(\d+))?(\s*[^\W\d_]*)")
CLOCK_SIZE = 1e9  # seconds since 1970 are more, and so are finer ticks
_LONE = 0.9  # of the rows, that share their time with no other row of the same point
_PAUSE = 2.5  # between rounds, over the longest gap within one


def numbered_times(cells: Sequence[str], ends: Ints) -> tuple[Ints, tuple[str, ...], Ints | None]:
    """Each row's time, the first spelling of each time, and any round that each time is in."""
    number, moments = _numbered(cells, ends)
    time_of = np.fromiter(map(number.__getitem__, cells), np.intp, len(cells))
    firsts = np.unique(time_of, return_index=True)[1].tolist()
    # New strings, or they would keep all the memory of the table that they stand in.
    times = tuple("\0".join(cells[row] for row in firsts).split("\0"))
    return time_of, times, None if moments is None else _rounds(moments, time_of, ends)


def _numbered(cells: Sequence[str], ends: Ints) -> tuple[dict[str, int], Floats | None]:
    """The number of each spelling, and if all are times, the seconds of each number."""
    spellings = list(dict.fromkeys(cells))
    if max(map(len, spellings)) <= _EXACT_DIGITS and _PLAIN.fullmatch("\0".join([*spellings, ""])):
        moments = np.array(spellings, dtype=float)
        if len(np.unique(moments)) == len(moments):
            return {cell: at for at, cell in enumerate(spellings)}, moments
    keys = {cell: _key(cell) for cell in spellings}
    if len(set(keys.values())) < len(keys) and _are_labels(keys, cells, ends):
        keys = {cell: (cell, None) for cell in keys}
    order = {key: at for at, key in enumerate(dict.fromkeys(keys.values()))}
    number = {cell: order[key] for cell, key in keys.items()}
    if len(seconds := [second for _, second in order if second is not None]) < len(order):
        return number, None
    dates = {date: at for at, date in enumerate(dict.fromkeys(date for date, _ in order))}
    moments = np.array([float(second - seconds[0]) for second in seconds])
    return number, moments + [dates[date] * 86_400 for date, _ in order]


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


def _rounds(moments: Floats, time_of: Ints, ends: Ints) -> Ints | None:
    """Each time's round, if anchors are polled in turn with clear pauses between the rounds."""
    points = np.int64(ends.max(initial=0) + 1)
    if len(moments) < 3 or len(np.unique(time_of[:, None] * points + ends)) < _LONE * ends.size:
        return None
    order = moments.argsort()
    gaps, pairs = np.diff(moments[order]), np.sort(ends) @ points ** np.arange(ends.shape[1])
    sizes = np.unique(gaps)
    for longest in sizes[:-1][sizes[1:] > _PAUSE * sizes[:-1]][::-1]:
        rounds = np.empty(len(moments), dtype=np.intp)
        rounds[order] = np.append(0, (gaps > longest).cumsum())
        keys_of_rows = rounds[time_of] * points ** ends.shape[1] + pairs
        once = len(np.unique(keys_of_rows)) >= _LONE * len(pairs)
        if once and 2 * (rounds.max() + 1) <= len(moments):
            return rounds
    return None
