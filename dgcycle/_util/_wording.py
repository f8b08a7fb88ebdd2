"""Words that the command line needs before anything heavy is imported."""

import math
from collections.abc import Collection, Hashable, Sequence
from html import escape
from typing import SupportsFloat

FORMULATIONS = (
    "edge",
    "cycle",
    "eulerian",
    "edge-abs",
    "cycle-abs",
    "eulerian-abs",
    "push-pull",
    "edge-unconstrained",
    "eulerian-unlinked",
    "cycle-l1",
    "cycle-linf",
)
SOLVERS = ("ipopt", "newton")
BASES = ("short", "fundamental", "swapped", "minimum")
INITS = ("auto", "random", "buildup", "lifted")
REGIONS = ("cube", "c", "ring", "corridors")
LOSSES = ("squared", "huber", "cauchy", "nlos")
STEREO = ("assigned", "floating")
OFFSET_OWNERS = ("source", "target", "vertex")


METRES = {"km": 1e3, "m": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "μm": 1e-6, "nm": 1e-9}
METRES |= {"Å": 1e-10, "pm": 1e-12, "mi": 1609.344, "yd": 0.9144, "ft": 0.3048, "in": 0.0254}
_VAST = 1e15  # past this, the digits of a float are mostly padding


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot command the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def clipped(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def shown(label: Hashable) -> str:
    """A label for a terminal, with control characters spelled out."""
    text = str(label)
    return text if text.isprintable() else repr(text)


def listed(labels: Sequence[Hashable], most: int = 12) -> str:
    rest = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(shown(label) for label in labels[:most]) + rest


def figure(value: SupportsFloat, unit: str = "", digits: int = 3) -> str:
    """Rounded to significant digits, and in full unless it is tiny or vast.

    >>> figure(11_040.0, "m"), figure(0.01234), figure(4e-16)
    ('11,000 m', '0.0123', '4e-16')
    """
    text = f"{float(value):z.{digits}g}"
    if 1 <= abs(rounded := float(text)) < _VAST:
        text = f"{rounded:,.15g}"
    return f"{text} {unit}".rstrip()


def span(values: Collection[float], unit: str = "", digits: int = 3) -> str:
    ends = dict.fromkeys(figure(end, "", digits) for end in (min(values), max(values)))
    return f"{' to '.join(ends)} {unit}".rstrip()


def decimals(size: float) -> int:
    """So many that a difference of this size shows with two digits."""
    return max(0, 1 - math.floor(math.log10(size)))


def titled(name: str, unit: str) -> str:
    """Of an axis or a column."""
    return f"{name} ({unit})" if unit else name


def text_table(rows: Sequence[tuple[str, str]]) -> str:
    """Rows that have nothing to say are left out."""
    width = max(len(key) for key, _ in rows)
    return "\n".join(f"{key:<{width}}  {printable(value)}" for key, value in rows if value)


def html_table(rows: Sequence[tuple[str, str]]) -> str:
    cell = 'style="text-align: left; vertical-align: top"'
    body = (f"<tr><th {cell}>{escape(k)}</th><td {cell}>{escape(v)}</td></tr>" for k, v in rows)
    return f"<table>{''.join(body)}</table>"
