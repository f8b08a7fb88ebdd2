"""Labels that keep clear of each other, and of the points, at whatever size they are drawn."""

from collections.abc import Hashable, Iterable
from importlib import import_module
from itertools import product
from typing import Any

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.plotting import _style

_GAPS = (5, 14, 26, 40, 56, 75)  # in points, from a vertex to its label; the nearest is tried first
_SIDES = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
_MARKER, _PADDING = 3, 1  # in points


def draw_labels(ax: Any, x: Floats, labels: Iterable[Hashable], *, upright: bool) -> None:
    """Labels on a line stand `upright`, below it. One that has no room is left out."""
    look: dict[str, Any] = {
        "fontsize": 8,
        "zorder": 5,
        "ha": "center",
        "va": "center",
        **_style.LITERAL,
    }
    look |= {"rotation": 90 * upright, "textcoords": "offset points", "annotation_clip": False}
    leader = {"arrowstyle": "-", "color": _style.GREY, "linewidth": 0.5, "shrinkA": 0}
    texts = [
        ax.annotate(_style.short(label), (0, 0), (0, 0), arrowprops=leader, **look)
        for label in labels
    ]
    sides = [(0, -1), (1, -1), (-1, -1)] if upright else _SIDES
    for text in texts:
        text.set_in_layout(False)

    # Only when the figure is drawn are its layout, zoom and angle of view known.
    class Arranger(_style.matplotlib("artist").Artist):  # type: ignore[misc]
        def draw(self, renderer: Any) -> None:
            _arrange(ax, texts, x, sides, renderer)

    ax.add_artist(Arranger()).set(zorder=0, in_layout=False)


def _arrange(ax: Any, texts: list[Any], x: Floats, sides: Any, renderer: Any) -> None:
    if ax.name == "3d":
        project = import_module("mpl_toolkits.mplot3d.proj3d").proj_transform
        x = np.column_stack(project(*x.T, ax.get_proj())[:2])
    per_point = renderer.points_to_pixels(1.0)
    spots = ax.transData.transform(x) / per_point
    centres, halves = spots, np.full(spots.shape, float(_MARKER))
    middle, reach = ax.bbox.get_points().mean(axis=0) / per_point, ax.bbox.size / (2 * per_point)
    gaps, directions = map(np.array, zip(*product(_GAPS, sides), strict=True))
    for text, point, spot in zip(texts, x, spots, strict=True):
        text.xy = point
        text.set_visible(True)
        box = _style.matplotlib("text").Text.get_window_extent(text, renderer)
        half = box.size / (2 * per_point) + _PADDING
        offsets = directions * (
            gaps[:, None] / np.linalg.norm(directions, axis=1, keepdims=True) + half
        )
        clear = (
            (np.abs((spot + offsets)[:, None] - centres) >= half + halves).any(axis=2).all(axis=1)
        )
        inside = (np.abs(spot + offsets - middle) + half <= reach).all(axis=1)
        best = int((clear * (1 + inside)).argmax())
        text.set(
            position=offsets[best], visible=clear[best] and ax.bbox.contains(*spot * per_point)
        )
        text.arrow_patch.set_visible(gaps[best] > _GAPS[0])
        centres, halves = np.vstack([centres, spot + offsets[best]]), np.vstack([halves, half])
