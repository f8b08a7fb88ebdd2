"""The box that free points lie in."""

from typing import Any

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.errors import InputError


def checked_box(box: Any, dim: int) -> Floats | None:
    """The lower and the upper corner, as rows; None if nothing is limited."""
    try:
        pairs = [part.split(":") for part in box.split(",")] if isinstance(box, str) else box
        limits = [
            (_limit(low, -np.inf), _limit(high, np.inf))
            for low, high in ((None, None) if pair is None else pair for pair in pairs)
        ]
    except (TypeError, ValueError):
        raise InputError(
            "the box must be a lower and an upper limit for each axis, of which any may be empty, "
            f"as in :,:,0:2.5 (in Python also [None, None, (0, 2.5)]); got {box!r}"
        ) from None
    if len(limits) != dim:
        raise InputError(
            f"the box has limits for {len(limits)} axes, but the dimension is {dim}: "
            "write : for an axis that has none"
        )
    for axis, (low, high) in enumerate(limits, 1):
        if not (low <= high and low < np.inf and high > -np.inf):
            raise InputError(
                f"the box is empty: along axis {axis} it runs from {low:g} to {high:g}"
            )
    corners = np.array(limits).T.copy()
    return corners if np.isfinite(corners).any() else None


def _limit(value: Any, missing: float) -> float:
    return missing if value is None or not str(value).strip() else float(value)
