"""What `auto` chose, and why."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dgcycle._model._candidates import as_flags, change_in_words, odds_in_words, words_for

_TIE = math.log(2)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The model that ``auto=True`` chose: see :doc:`/ranging`."""

    options: Mapping[str, Any]
    """The keywords of :func:`~dgcycle.solve` that repeat it, in place of `auto`."""
    model: str
    """The same in words."""
    reason: str
    runner_up: Mapping[str, Any] | None = None
    """The keywords of the next best model; None if no other could be tried."""
    lead: float | None = None
    """The natural logarithm of the odds by which that was beaten."""
    _rivals: tuple[tuple[Mapping[str, Any], float], ...] = ()  # options, and their probability

    def to_dict(self) -> dict[str, Any]:
        """As plain JSON values, with the options as a command line too."""
        second = self.runner_up
        return {
            "model": self.model,
            "reason": self.reason,
            "options": dict(self.options),
            "flags": as_flags(self.options),
            "runner_up": None
            if second is None
            else {
                "model": words_for(second),
                "options": dict(second),
                "flags": as_flags(second),
                "lead": self.lead,
            },
        }

    def _rows(self, repeat: str = "repeat with") -> list[tuple[str, str]]:
        rows = [
            ("chosen", self.model),
            ("because", self.reason),
            (repeat, as_flags(self.options) or "nothing in place of --auto"),
        ]
        if (second := self.runner_up) is not None and self.lead is not None:
            odds = f"{odds_in_words(self.lead)} times less" if self.lead > _TIE else "about as"
            words, flags = change_in_words(self.options, second), as_flags(second)
            rows.append(("runner-up", f"{words}{f' ({flags})' * bool(flags)}, {odds} likely"))
        return rows
