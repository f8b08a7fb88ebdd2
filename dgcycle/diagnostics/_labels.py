"""Vertex labels as they appear in sentences and in JSON."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np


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
