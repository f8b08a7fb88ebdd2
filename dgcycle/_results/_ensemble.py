"""Several solutions of one instance, and how they are moved onto each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dgcycle._results._comparison import compare
from dgcycle._results._summary import _STOPS, _size
from dgcycle._util._support import Floats, Mask, frozen
from dgcycle._util._wording import counted, printable
from dgcycle.instance import Instance

if TYPE_CHECKING:
    from dgcycle.result import Result

_ROUNDS = 3  # of fitting to the mean, which hardly moves after the second
_ENDS = _STOPS | {"models": "stopped on having enough", "all": "every realization is listed"}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Ensemble(Sequence["Result"]):
    """A sequence of distinct results, best first, and superposed on each other.

    They show what the data allows. They are no statistical sample.
    """

    _models: tuple[Result, ...]
    stop_reason: str
    """Why the search ended: ``models``, ``all``, ``starts``, ``no_improvement``, ``time_limit``
    or ``interrupted``."""
    starts: int = 0
    """How many starts ran."""
    seconds: float = 0.0
    seed: int | None = None
    """The seed that repeats this run."""
    notes: tuple[str, ...] = ()
    """What to know before trusting the models."""
    _report: Any = None  # that of a protein, which has its own summary

    @property
    def instance(self) -> Instance:
        """The problem that all the models solve."""
        return self._models[0].instance

    @cached_property
    def x(self) -> Floats:
        """The (models, n, K) coordinates."""
        return frozen(np.array([model.x for model in self._models]))

    @cached_property
    def spread(self) -> Floats:
        """Each point's root mean square distance from its mean position."""
        return frozen(np.sqrt((self.x - self.x[0]).var(axis=0).sum(axis=1)))

    def __len__(self) -> int:
        return len(self._models)

    def __getitem__(self, index: Any) -> Any:
        return self._models[index]

    def __repr__(self) -> str:
        return f"Ensemble({counted(len(self), 'model')} of {self.instance!r})"

    def __str__(self) -> str:
        return self._text()

    def _text(self, *more: tuple[str, str]) -> str:
        rows = [
            *(self._rows() if self._report is None else self._report.rows()),
            ("search", self._search()),
            *more,
            *(("note", note) for note in self.notes),
        ]
        width = max(len(key) for key, _ in rows)
        return "\n".join(f"{key:<{width}}  {printable(value)}" for key, value in rows if value)

    def _rows(self) -> list[tuple[str, str]]:
        best, spread = self._models[0], self.spread
        realized = sum(model.status == "realized" for model in self)
        widest = f"largest {spread.max():.3g}, at {best.labels[spread.argmax()]}"
        errors = f"largest (LDE) {span([model.lde for model in self])}"
        return [
            ("models", f"{len(self):,} distinct, of which {realized:,} realized"),
            ("instance", _size(best)),
            ("read as", str(self.instance._how_read or "")),
            ("errors", f"{errors}, tolerance {best.tolerance:.3g}"),
            ("objective", span([model.objective for model in self])),
            ("spread", f"median {np.median(spread):.3g}, {widest}" if len(self) > 1 else ""),
        ]

    def _search(self) -> str:
        work = counted(self.starts, "start") if self.starts else "branch-and-prune"
        text = f"{work} in {self.seconds:.2f} s, {_ENDS[self.stop_reason]}"
        return text if self.seed is None else f"{text}; seed {self.seed}"


def span(values: Sequence[float] | Floats, form: str = ".3g") -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in (min(values), max(values))))


def superposed(models: Sequence[Result], guides: Mask) -> tuple[Result, ...]:
    """Fit some points of each model to their mean, by the motions that the instance allows."""
    mean = models[0].x
    for _ in range(_ROUNDS if len(models) > 1 else 0):
        targets = np.where(guides[:, None], mean, np.nan)
        models = [compare(model, targets, "the mean").result for model in models]
        mean = np.mean([model.x for model in models], axis=0)
    return tuple(models)
