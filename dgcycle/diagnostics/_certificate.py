"""A proof that an instance has no realization."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """Why no realization exists, even with each distance off by the tolerance.

    ``str()`` gives the proof as one sentence, with the labels and the numbers.
    """

    kind: Literal["cycle", "clique", "exact"]
    """A cycle with one edge too long, a clique that does not fit, or the exact K = 1 model."""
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


def plain(label: Hashable) -> Any:
    """A label as a JSON value."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return [plain(item) for item in label]
    finite = isinstance(label, float) and np.isfinite(label)
    return label if finite or isinstance(label, str | int) else str(label)


def shown(label: Hashable) -> str:
    """A label for a terminal, with control characters spelled out."""
    text = str(label)
    return text if text.isprintable() else repr(text)


def listed(labels: Sequence[Hashable], most: int = 12) -> str:
    rest = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(shown(label) for label in labels[:most]) + rest
