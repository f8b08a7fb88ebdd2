"""Words that the command line needs before anything heavy is imported."""

from collections.abc import Collection, Hashable, Sequence
from html import escape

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


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot command the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def shown(label: Hashable) -> str:
    """A label for a terminal, with control characters spelled out."""
    text = str(label)
    return text if text.isprintable() else repr(text)


def listed(labels: Sequence[Hashable], most: int = 12) -> str:
    rest = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(shown(label) for label in labels[:most]) + rest


def span(values: Collection[float], form: str = ".3g") -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in (min(values), max(values))))


def text_table(rows: Sequence[tuple[str, str]]) -> str:
    """Rows that have nothing to say are left out."""
    width = max(len(key) for key, _ in rows)
    return "\n".join(f"{key:<{width}}  {printable(value)}" for key, value in rows if value)


def html_table(rows: Sequence[tuple[str, str]]) -> str:
    cell = 'style="text-align: left; vertical-align: top"'
    body = (f"<tr><th {cell}>{escape(k)}</th><td {cell}>{escape(v)}</td></tr>" for k, v in rows)
    return f"<table>{''.join(body)}</table>"
