"""What a search aims for, what it has spent, and when it must end."""

from __future__ import annotations

import math
import time
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from dgcycle._util._arguments import positive_number
from dgcycle._util._support import on_ctrl_c

# A rough model of one core, in nanoseconds.
_PASS_OVERHEAD = 60_000
_PER_EDGE_COORDINATE = 10
_PER_FLOP = 0.05


class OutOfTimeError(Exception):
    """Work that is of no use unless it is finished met its deadline."""


class Deadline:
    """When to hand back the best point so far: at the time limit, or after Ctrl-C."""

    def __init__(self, seconds: float | None = None) -> None:
        # The wall clock, because a deadline travels to other processes and machines.
        self._end = math.inf if seconds is None else time.time() + seconds
        self.interrupted = False

    @property
    def remaining(self) -> float:
        """Seconds left; infinite without a limit."""
        return 0.0 if self.interrupted else max(0.0, self._end - time.time())

    def _give_up(self) -> None:
        """Expire now, because the next step would not end in time."""
        self._end = min(self._end, time.time())

    @property
    def expired(self) -> bool:
        """Whether it is time to stop."""
        return self.interrupted or time.time() >= self._end

    def _check(self) -> None:
        if self.expired:
            raise OutOfTimeError

    def _allow(self, seconds: float) -> None:
        """Leave at least so long from now."""
        self._end = max(self._end, time.time() + seconds)

    def _share(self, share: float) -> Deadline:
        """An earlier one, which the same Ctrl-C ends."""
        return _Share(self, share)

    def _on_ctrl_c(self) -> AbstractContextManager[None]:
        """Let the first Ctrl-C end the running work gently, so that its progress is kept."""

        def expire() -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        return on_ctrl_c(expire)


class _Share(Deadline):
    def __init__(self, whole: Deadline, share: float) -> None:
        self._whole, self._end = whole, time.time() + share * whole.remaining

    @property
    def interrupted(self) -> bool:
        return self._whole.interrupted

    @interrupted.setter
    def interrupted(self, value: bool) -> None:
        self._whole.interrupted = value


@dataclass
class Budget:
    """Work is counted, not timed, so that a seed gives the same result on a busy machine."""

    goal: float  # the largest error that needs no more work
    rng: np.random.Generator
    deadline: Deadline
    work: float = 0.0  # in nominal seconds
    iterations: int = 0
    reserve: float = 0.0  # seconds that a caller needs afterwards

    @property
    def expired(self) -> bool:
        return self.runs_out(0, 0)

    def spend(self, edge_coordinates: float, flops: float = 0.0) -> None:
        self.iterations += 1
        self.work += pass_seconds(edge_coordinates, flops)

    def can_afford(self, passes: float, edge_coordinates: float) -> bool:
        """Whether a step that cannot be interrupted would end by the deadline."""
        return self.deadline.remaining > self.reserve + passes * pass_seconds(edge_coordinates)

    def runs_out(self, passes: float, edge_coordinates: float) -> bool:
        """Like `can_afford`, for a step without which nothing more can be done."""
        if self.can_afford(passes, edge_coordinates):
            return False
        self.deadline._give_up()
        return True


def deadline_for(time_limit: float | None) -> Deadline:
    return Deadline(None if time_limit is None else positive_number("the time limit", time_limit))


def seconds_left(deadline: Deadline, share: float = 1.0) -> float | None:
    """A time limit for a solve: a share of what remains, or None without a deadline."""
    return max(share * deadline.remaining, 1e-3) if np.isfinite(deadline.remaining) else None


def pass_seconds(edge_coordinates: float, flops: float = 0.0) -> float:
    return 1e-9 * (_PASS_OVERHEAD + _PER_EDGE_COORDINATE * edge_coordinates + _PER_FLOP * flops)
