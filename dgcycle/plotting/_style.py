"""Colours, text and axes that all plots share."""

from importlib import import_module
from typing import Any

from dgcycle._util._support import require
from dgcycle._util._wording import clipped, figure

# Told apart by readers with any common colour blindness (Okabe and Ito's palette).
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
INK, GREY = "#222222", "#9aa3ab"
SERIES = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, INK, GREY)
_WRITTEN_OUT = (-6, 15)  # powers of ten
_LONG_TICKS = 1e4
LITERAL = {"parse_math": False, "usetex": False}


def matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", extra="plot", purpose="Plotting")


def axes_or_new(ax: Any, *, projection: str | None = None) -> Any:
    if ax is not None:
        return ax
    figure = matplotlib("pyplot").figure(layout="constrained")
    return figure.add_subplot(projection=projection)


def add_lines(ax: Any, paths: Any, *, autolim: bool = True, **look: Any) -> Any:
    """A collection of lines, on flat axes or solid ones."""
    if ax.name != "3d":
        return ax.add_collection(matplotlib("collections").LineCollection(paths, **look), autolim)
    lines = import_module("mpl_toolkits.mplot3d.art3d").Line3DCollection(paths, **look)
    ax.add_collection3d(lines)
    return lines


def short(label: object, most: int = 24) -> str:
    return clipped("".join(char if char.isprintable() else " " for char in str(label)), most)


def in_full(ax: Any) -> None:
    """Ticks with no common offset or factor, which would hide an easting's digits."""
    ax.ticklabel_format(useOffset=False, scilimits=_WRITTEN_OUT)
    if ax.name != "3d" and max(map(abs, ax.get_xlim())) >= _LONG_TICKS:
        ax.locator_params(axis="x", nbins=5)


def as_figures(axis: Any) -> None:
    """Ticks as a summary writes its numbers."""
    axis.set_major_formatter(lambda value, _: figure(value, digits=6).replace("-", "−"))


def legend(ax: Any, handles: list[Any], names: list[str], **options: Any) -> None:
    """A legend whose names are shown as they are, even with a $ or a leading underscore."""
    if handles:
        box = ax.legend(handles, [" "] * len(names), fontsize="small", **options)
        for text, name in zip(box.get_texts(), names, strict=True):
            text.set(text=short(name, 40), **LITERAL)
