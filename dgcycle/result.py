"""What a solve returns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dgcycle import metrics
from dgcycle._results import _export, _summary, _tracks
from dgcycle._results._choice import Choice
from dgcycle._results._comparison import compare
from dgcycle._results._solution import Solution, StartRecord
from dgcycle._util._geometry import rigid_motion
from dgcycle._util._support import Floats, frozen
from dgcycle._util._wording import counted, html_table, span, text_table
from dgcycle.errors import InputError
from dgcycle.instance import Instance

__all__ = ["Choice", "Ensemble", "Result", "StartRecord"]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Solution):
    """Coordinates, how well they fit, and how they were found."""

    def aligned(
        self, reference: ArrayLike | Mapping[Any, ArrayLike], *, reflection: bool = True
    ) -> Result:
        """Return this result moved rigidly onto reference points.

        `reference` is an (n, K) array, or a mapping of some labels to positions. A pandas
        frame whose index holds labels is such a mapping. A result is never mirrored if one of
        its restraints has a hand, and never leaves its known coordinates, its box or its
        latitudes and longitudes. With observations it moves only as they allow, which may include
        a change of size, and their unknowns follow.
        """
        if self.norm != "l2" and self.instance.dim > 1:
            raise InputError(f"a rotation changes {self.norm} lengths, so this cannot be aligned")
        if self.instance._placement or self.instance.observations:
            return compare(self, reference, "the reference", reflection=reflection).result
        reflection = reflection and not self.instance._handed
        x = metrics.align(self.x, self._rows(reference), reflection=reflection)
        y = None if self.y is None else self.y @ rigid_motion(self.x, x)[0]
        return replace(self, x=x, y=y)

    def rmsd(
        self, reference: ArrayLike | Mapping[Any, ArrayLike], *, reflection: bool = True
    ) -> float:
        """The RMSD to reference points, given as for :meth:`aligned`, after alignment."""
        if self.instance._placement or self.instance.observations:
            return compare(self, reference, "the reference", reflection=reflection).rmsd
        reflection = reflection and not self.instance._handed
        return metrics.rmsd(self.x, self._rows(reference), reflection=reflection)

    def position_at(self, tag: Hashable, time: Any) -> Floats:
        """Return where a tag was, by the path that ``smooth=True`` found, in terms of `positions`.

        `time` is as the log has it: a number in its unit, or a date. An array of times gives a
        row for each. Before its first reading and after its last, a tag keeps its velocity.
        """
        return _tracks.position_at(self, tag, time)

    def to_pandas(
        self,
        table: Literal[
            "vertices", "edges", "readings", "starts", "observations", "unknowns"
        ] = "vertices",
    ) -> Any:
        """Return a pandas frame: coordinates by label, edges with residuals, or the starts.

        ``"readings"`` is the table of ``--residuals``, with a row for each reading of the input.
        With :class:`~dgcycle.Observations`, also their rows with residuals, or their unknowns.
        With ``smooth``, the coordinates are followed by ``tag`` and ``time``.
        """
        return _export.to_pandas(self, table)

    def to_networkx(self) -> Any:
        """Return a networkx graph with the coordinates in each node's ``pos``.

        Edges hold their ``distance`` (also as ``weight``), ``fit_weight``, ``residual`` and
        ``outlier``, and ``lower`` and ``upper`` if the instance has intervals.
        """
        return _export.to_networkx(self)

    def __repr__(self) -> str:
        size = f"n={self.instance.n}, m={self.instance.m}, dim={self.instance.dim}"
        status = "best fit" if _summary.is_mere_noise(self) else repr(self.status)
        return f"Result({status}, {size}, mde={self.mde:.3g}, lde={self.lde:.3g})"

    def __str__(self) -> str:
        return text_table(self._summary())

    def _repr_html_(self) -> str:
        return html_table(self._summary())

    def _summary(self, rmsd: str = "") -> list[tuple[str, str]]:
        return _summary.rows_of(self, rmsd)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Ensemble(Sequence[Result]):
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
        return text_table(self._summary())

    def _summary(self, rmsd: str = "") -> list[tuple[str, str]]:
        warnings = self._models[0]._warnings
        rows = [
            *(("warning", warning) for warning in warnings),
            *(self._rows() if self._report is None else self._report.rows()),
            ("search", self._search()),
            ("RMSD", rmsd),
            *(("note", note) for note in self.notes if note not in warnings),
        ]
        return [(key, text) for key, text in rows if text]

    def _rows(self) -> list[tuple[str, str]]:
        best, spread, units = self._models[0], self.spread, self._models[0]._units
        realized = sum(model.status == "realized" for model in self)
        widest = f"largest {units.length(spread.max())}, at {best.labels[spread.argmax()]}"
        found = _summary.found_rows(best, None)
        errors = f"largest (LDE) {units.readings([model.lde for model in self])}"
        return [
            ("models", f"{len(self):,} distinct, of which {realized:,} realized"),
            *(best.choice._rows() if best.choice else ()),
            ("instance", _summary.size(best)),
            ("read as", str(self.instance._how_read or "")),
            ("errors", f"{errors}, tolerance {units.reading(best.tolerance)}"),
            ("objective", span([model.objective for model in self])),
            *((key, text + " (model 1)" * (len(self) > 1)) for key, text in found if text),
            (
                "spread",
                f"median {units.length(np.median(spread))}, {widest}" if len(self) > 1 else "",
            ),
        ]

    def _search(self) -> str:
        work = counted(self.starts, "start") if self.starts else "branch-and-prune"
        text = f"{work} in {self.seconds:.2f} s, {_summary.STOPS[self.stop_reason]}"
        return text if self.seed is None else f"{text}; seed {self.seed}"
