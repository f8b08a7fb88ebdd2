"""What a solve returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from dgcycle import metrics
from dgcycle._results import _export, _summary
from dgcycle._results._comparison import compare
from dgcycle._results._ensemble import Ensemble
from dgcycle._results._solution import Solution, StartRecord
from dgcycle._util._geometry import rigid_motion
from dgcycle.errors import InputError

__all__ = ["Ensemble", "Result", "StartRecord"]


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
        latitudes and longitudes.
        """
        if self.norm != "l2" and self.instance.dim > 1:
            raise InputError(f"a rotation changes {self.norm} lengths, so this cannot be aligned")
        if self.instance._placement:
            return compare(self, reference, "the reference", reflection=reflection).result
        reflection = reflection and not self.instance._handed
        x = metrics.align(self.x, self._rows(reference), reflection=reflection)
        y = None if self.y is None else self.y @ rigid_motion(self.x, x)[0]
        return replace(self, x=x, y=y)

    def rmsd(
        self, reference: ArrayLike | Mapping[Any, ArrayLike], *, reflection: bool = True
    ) -> float:
        """The RMSD to reference points, given as for :meth:`aligned`, after alignment."""
        if self.instance._placement:
            return compare(self, reference, "the reference", reflection=reflection).rmsd
        reflection = reflection and not self.instance._handed
        return metrics.rmsd(self.x, self._rows(reference), reflection=reflection)

    def to_pandas(self, table: Literal["vertices", "edges", "starts"] = "vertices") -> Any:
        """Return a pandas frame: coordinates by label, edges with residuals, or the starts."""
        return _export.to_pandas(self, table)

    def to_networkx(self) -> Any:
        """Return a networkx graph with the coordinates in each node's ``pos``.

        Edges hold their ``distance`` (also as ``weight``), ``fit_weight``, ``residual`` and
        ``outlier``, and ``lower`` and ``upper`` if the instance has intervals.
        """
        return _export.to_networkx(self)

    def __repr__(self) -> str:
        size = f"n={self.instance.n}, m={self.instance.m}, dim={self.instance.dim}"
        return f"Result({self.status!r}, {size}, mde={self.mde:.3g}, lde={self.lde:.3g})"

    def __str__(self) -> str:
        return _summary.as_text(self)

    def _repr_html_(self) -> str:
        return _summary.as_html(self)
