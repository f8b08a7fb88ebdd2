"""A proof that an instance has no realization, and the one that limits give."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats
from dgcycle._util._wording import shown
from dgcycle.instance import Instance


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


def plain(label: Hashable) -> Any:
    """A label as a JSON value."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return [plain(item) for item in label]
    finite = isinstance(label, float) and np.isfinite(label)
    return label if finite or isinstance(label, str | int) else str(label)


def out_of_limits(instance: Instance, room: Floats) -> Certificate | None:
    """`room` is how far off each distance may be."""
    (low, high), (first, second) = instance._limits, instance.edges.T
    nearest = row_norms(np.maximum(low[first] - high[second], low[second] - high[first]).clip(0))
    furthest = row_norms(np.maximum(high[first] - low[second], high[second] - low[first]))
    misses = np.maximum(nearest - instance.upper, instance.lower - furthest) - room
    if not (misses > 0).any():
        return None
    edge = int(misses.argmax())
    u, v = (instance.labels[end] for end in instance.edges[edge])
    lower, upper = float(instance.lower[edge]), float(instance.upper[edge])
    must, can = f"at most {upper:.9g}", f"at least {nearest[edge]:.9g}"
    if nearest[edge] <= upper:
        must, can = f"at least {lower:.9g}", f"at most {furthest[edge]:.9g}"
    return Certificate(
        kind="limits",
        vertices=(u, v),
        text=f"{shown(u)} and {shown(v)} must be {must} apart, but what is known of their "
        f"coordinates keeps them {can} apart.",
        distances=((u, v, lower, upper),),
    )
