"""A log's times as seconds, and back in the log's own spelling. No digit is lost on the way."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.errors import EdgeError, InputError

DATE, TIME_OF_DAY, ELAPSED = "date", "time of day", "elapsed"
_IN_WORDS = {DATE: "dates", TIME_OF_DAY: "times of day", ELAPSED: "times since a start"}
_SECONDS_IN = {"ns": "1e-9", "us": "1e-6", "ms": "1e-3", "s": "1", "min": "60", "h": "3600"}
CLOCKS = ("", *_SECONDS_IN, *_IN_WORDS)
_UNIT_NAMES = {
    "ns": "ns|nsec|nanos|nanosec|nanoseconds?",
    "us": "[uµμ]s|[uµμ]sec|micros|microseconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "min|minutes?",
    "h": "h|hours?",
}
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d\d?)?", re.ASCII)
_DATE = re.compile(
    r"(\d{4}[-/]\d\d[-/]\d\d(?:[T ][\d:]+)?|\d{8}T\d{6})([.,]\d+)? ?(Z|UTC|[-+][\d:]{2,5})?"
)
# Days are as pandas writes them. Only a fraction tells minutes and seconds from hours and minutes.
_SEXAGESIMAL = re.compile(
    r"(?:(?:(\d+) days )?(\d+):|(?=.*[.,]))([0-5]?\d):([0-5]\d(?:[.,]\d+)?)Z?", re.ASCII
)
_DURATION = re.compile(rf"({_NUMBER.pattern})\s*([^\W\d_]*)")
_DAY = 86_400
_BEFORE_THE_START = 60  # seconds: a time of day that is earlier still is on the next day
# Seconds since 1900, 1970, 1980 and 2000 all lie in this range, and a log spans a small share.
_SINCE_AN_EPOCH, _SHARE_OF_AN_EPOCH = (3e8, 4.5e9), 0.02
_DATES_OF_NUMPY = 9e9  # seconds either side of 1970
_UNIX = datetime(1970, 1, 1, tzinfo=UTC)


class Clock(NamedTuple):
    """Seconds count from `zero`, which is in the log's own ticks."""

    kind: str  # the unit of numbers, or "" if nothing tells it; or else one of `_IN_WORDS`
    zero: Decimal
    zone: int | None = None  # seconds east of Greenwich, if the dates state that

    @classmethod
    def of(cls, times: Sequence[str], column: str) -> tuple[Clock, Floats]:
        """Also the times in seconds. An `EdgeError` gives the number of one that is none."""
        kind = DATE if _DATE.fullmatch(times[0]) else TIME_OF_DAY if ":" in times[0] else ""
        zone = _date(times[0])[1] if kind == DATE else None
        ticks = cls(kind, Decimal(0), zone)._ticks(times)
        kind = ELAPSED if kind == TIME_OF_DAY and max(ticks) >= _DAY else kind
        zero = _after_the_longest_pause(ticks) if kind == TIME_OF_DAY else min(ticks)
        clock = cls(kind or _unit_named(column) or _unit_since_an_epoch(ticks), zero, zone)
        return clock, clock._seconds(ticks)

    def __str__(self) -> str:
        if self.kind in _IN_WORDS:
            return _IN_WORDS[self.kind]
        return f"times in {self.kind}" if self.kind else "times taken as seconds"

    def seconds(self, times: Iterable[Any]) -> Floats:
        """Of times as the log writes them, or as Python's, NumPy's or pandas' dates."""
        since_midnight, second = np.timedelta64, np.timedelta64(1, "s")
        texts = [
            self._spelt(Decimal(f"{time / second:.9f}"))
            if type(time) is since_midnight
            else str(time)
            for time in times
        ]
        try:
            return self._seconds(self._ticks(texts, zoneless=True))
        except EdgeError as error:
            raise InputError(error.cause) from None

    def steps(self, first: float, last: float, step: Decimal) -> tuple[list[str], Floats]:
        """The whole multiples of a `step` between two moments: as written, and in seconds."""
        step, slack = step / self._tick, Decimal("1e-6")
        begin, end = ((self.zero + Decimal(at) / self._tick) / step for at in (first, last))
        counts = range(-int((slack - begin).__floor__()), int((end + slack).__floor__()) + 1)
        ticks = [count * step for count in counts]
        return list(map(self._spelt, ticks)), self._seconds(ticks)

    def values(self, times: Sequence[str]) -> Any:
        """As an array of whole numbers, of floats, or of NumPy's dates (in UTC) or durations."""
        ticks = self._ticks(times)
        if self.kind in _IN_WORDS:
            nanoseconds = np.array([int(tick * 10**9) for tick in ticks], dtype=np.int64)
            return nanoseconds.astype("datetime64[ns]" if self.kind == DATE else "timedelta64[ns]")
        whole = all(time.lstrip("-").isdigit() and len(time) < 20 for time in times)
        return np.array(list(map(int, ticks))) if whole else np.array(ticks, dtype=float)

    @property
    def _tick(self) -> Decimal:
        return Decimal(_SECONDS_IN.get(self.kind, 1))

    def _seconds(self, ticks: Sequence[Decimal]) -> Floats:
        seconds = np.array([float(tick - self.zero) for tick in ticks]) * float(self._tick)
        return seconds + _DAY * ((seconds < -_BEFORE_THE_START) & (self.kind == TIME_OF_DAY))

    def _ticks(self, times: Sequence[str], *, zoneless: bool = False) -> list[Decimal]:
        ticks = []
        for number, time in enumerate(times):
            try:
                ticks.append(self._tick_of(time, zoneless))
            except ValueError as error:
                raise EdgeError(number, f"{time[:40]!r} {error}") from None
        return ticks

    def _tick_of(self, time: str, zoneless: bool) -> Decimal:
        """If `zoneless`, a date may leave the log's own zone unsaid."""
        if self.kind == DATE:
            seconds, zone = _date(time)
            if seconds is None or abs(seconds) > _DATES_OF_NUMPY:
                raise ValueError("is no date such as 2026-03-01T12:00:00.25")
            if (zone is None) != (self.zone is None) and not (zoneless and zone is None):
                raise ValueError(f"has {'no' if zone is None else 'a'} time zone, unlike the first")
            return seconds - ((self.zone or 0) if zone is None else zone)
        if self.kind in (TIME_OF_DAY, ELAPSED):
            if not (found := _SEXAGESIMAL.fullmatch(time)):
                raise ValueError("is no time such as 12:00:00.25 or 2026-03-01T12:00:00.25")
            days, hours, minutes = (int(part or 0) for part in found.groups()[:3])
            return _DAY * days + 3600 * hours + 60 * minutes + Decimal(found[4].replace(",", "."))
        if not _NUMBER.fullmatch(time):
            raise ValueError("is no time: times are all numbers, or all dates such as 2026-03-01")
        return Decimal(time.replace(",", "."))

    def _spelt(self, tick: Decimal) -> str:
        if self.kind not in _IN_WORDS:
            return f"{tick:f}"
        whole = tick.__floor__()
        fraction = f"{tick - whole:f}"[1:]
        if self.kind != DATE:
            hours = whole // 3600 if self.kind == ELAPSED else whole % _DAY // 3600
            return f"{hours:02}:{whole // 60 % 60:02}:{whole % 60:02}{fraction}"
        zone = timezone(timedelta(seconds=self.zone or 0))
        text = (_UNIX + timedelta(seconds=whole)).astimezone(zone).isoformat()
        return text[:19] + fraction + text[19:].replace("+00:00", "Z") * (self.zone is not None)


def duration(what: str, given: Any) -> Decimal:
    """In seconds: from a number of them, from text such as 500ms, or from a timedelta."""
    if isinstance(given, np.timedelta64):
        given = float(given / np.timedelta64(1, "s"))
    text = str(given.total_seconds() if isinstance(given, timedelta) else given).strip()
    found = _DURATION.fullmatch(text)
    if found and (unit := _unit_named(found[2] or "s")):
        seconds = Decimal(found[1].replace(",", ".")) * Decimal(_SECONDS_IN[unit])
        if seconds > 0:
            return seconds.normalize()
    raise InputError(f"{what} must be seconds above 0, or a time such as 500ms; got {given!r}")


def _date(time: str) -> tuple[Decimal | None, int | None]:
    """Its seconds since 1970 as the wall clock has them, and any zone."""
    if not (found := _DATE.fullmatch(time)):
        return None, None
    whole, zone = _whole_seconds(found[1], found[3])
    fraction = Decimal((found[2] or "0").replace(",", "."))
    return None if whole is None else whole + fraction, zone


@lru_cache(maxsize=256)
def _whole_seconds(date: str, zone: str | None) -> tuple[int | None, int | None]:
    try:
        moment = datetime.fromisoformat(date.replace("/", "-") + (zone or "").replace("UTC", "Z"))
    except ValueError:
        return None, None
    offset = moment.utcoffset()
    seconds = int((moment.replace(tzinfo=UTC) - _UNIX).total_seconds())
    return seconds, None if offset is None else int(offset.total_seconds())


def _unit_named(name: str) -> str:
    """By its last word, as in time_ms, timeMs or t (ms)."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold())
    last = "".join(words[-1:])
    return next((unit for unit, names in _UNIT_NAMES.items() if re.fullmatch(names, last)), "")


def _unit_since_an_epoch(ticks: Sequence[Decimal]) -> str:
    first, last = float(min(ticks)), float(max(ticks))
    for unit in "s", "ms", "us", "ns":
        fits = _SINCE_AN_EPOCH[0] < first * float(_SECONDS_IN[unit]) < _SINCE_AN_EPOCH[1]
        if fits and last - first < _SHARE_OF_AN_EPOCH * first:
            return unit
    return ""


def _after_the_longest_pause(ticks: Sequence[Decimal]) -> Decimal:
    """Where times of day begin, if they may run past midnight."""
    ordered = sorted(ticks)
    pauses = np.diff(np.array([ordered[-1] - _DAY, *ordered], dtype=float))
    return ordered[int(pauses.argmax())]
