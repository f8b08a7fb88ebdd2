"""A proof that an instance has no realization."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dgcycle.diagnostics._labels import plain


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """Why no realization exists, even with each distance off by the tolerance.

    ``str()`` gives the proof as one sentence, with the labels and the numbers.
    """

    kind: Literal["cycle", "clique", "exact", "limits"]
    """A cycle with one edge too long, a clique that does not fit, the exact K = 1 model, or a
    distance that known coordinates or the box rule out."""
    vertices: tuple[Hashable, ...]
    """The labels involved. A cycle's are in order, and its long edge joins the last to the
    first."""
    text: str
    """The proof in words."""
    distances: tuple[tuple[Hashable, Hashable, float, float], ...] = ()
    """The rows ``(u, v, lower, upper)`` that contradict each other."""

    def __str__(self) -> str:
        return self.text

    def to_dict(self) -> dict[str, Any]:
        """The same fields as plain JSON values. A missing upper bound is None."""
        return {
            "kind": self.kind,
            "vertices": [plain(label) for label in self.vertices],
            "text": self.text,
            "distances": [
                [plain(u), plain(v), lower, upper if np.isfinite(upper) else None]
                for u, v, lower, upper in self.distances
            ],
        }
