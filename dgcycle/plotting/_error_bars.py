"""Error ellipses with their scale bar, and the marks of points that are loose or ambiguous."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np
from scipy.special import chdtri

from dgcycle._results._error_bars import Uncertainty, semi_axes
from dgcycle._util._support import Floats, Ints
from dgcycle._util._wording import figure
from dgcycle.plotting import _style
from dgcycle.plotting._tracks import spread_along

_LEVEL = 0.95
_RING = np.linspace(0, 2 * np.pi, 41)
_MOST_ELLIPSES = 3000
_TYPICAL_SIZE, _LARGEST_SIZE = 0.3, 0.15  # of the points' spacing, and of the whole picture
_SHARE_WITHIN = 0.9  # the share of the ellipses that the second of those limits
_MOST_ROOM = 0.4  # of the picture
_BAR, _ROOM_FOR_BAR = (0.05, 0.2), 0.06  # of the picture: the scale bar's length, and a margin
_LOOK = {"colors": _style.BLUE, "linewidths": 0.9, "zorder": 4}


def draw_error_bars(
    ax: Any, errors: Uncertainty, x: Floats, view: Floats
) -> tuple[list[tuple[Any, str]], Floats]:
    """`view` projects onto the picture, which has the points at `x`.

    Returns the legend's entries, and the further places that the picture has to hold.
    """
    sizes, entries, shown = semi_axes(errors.covariance), [], [x[:0]]
    flat = {"depthshade": False} if ax.name == "3d" else {}
    area = float(np.clip(6000 / len(x), 12, 70))
    held: Ints = np.flatnonzero(np.isfinite(sizes) & (sizes > 0))
    tracks = errors._of.instance._tracks
    if len(held := spread_along(tracks, held)[:: 1 + len(held) // _MOST_ELLIPSES * (not tracks)]):
        rings = _rings(view.T @ errors.covariance[held] @ view, min(view.shape))
        radii = np.linalg.norm(rings, axis=-1).max(axis=(1, 2))
        factor = 1.0 if tracks else _magnification(radii, x, min(view.shape))
        rings = (x[held, None, None] + factor * rings).reshape(-1, len(_RING), x.shape[1])
        # A huge ellipse must not shrink the picture.
        modest = np.ptp(rings, axis=1).max(axis=1) < _MOST_ROOM * np.ptp(x, axis=0).max()
        shown.append(rings[modest].reshape(-1, x.shape[1]))
        look = _LOOK | ({"alpha": 0.6, "zorder": 1.5} if tracks else {})  # under the paths
        _style.add_lines(
            ax, rings, autolim=False, **look | ({"linewidths": 4} if len(view) == 1 else {})
        )
        scale = "to scale" if factor == 1 else f"magnified {figure(factor)} times"
        entries.append(
            (
                _style.matplotlib("lines").Line2D([], [], color=_style.BLUE),
                f"{_LEVEL:.0%} region, {scale}",
            )
        )
        keys, room = _scale_bar(ax, x, factor, float(np.median(radii)), errors._of._units.of_points)
        entries, shown = entries + keys, [*shown, room]
    if len(free := np.flatnonzero(np.isinf(sizes))):
        marks = ax.scatter(
            *x[spread_along(tracks, free)].T,
            s=area,
            marker="x",
            color=_style.BLUE,
            zorder=4,
            **flat,
        )
        entries.append((marks, f"not held ({len(free):,})"))
    if errors._flips:
        flips: Ints = spread_along(tracks, every := np.array(errors._flips))
        there = x[flips] + (errors._elsewhere[np.isin(every, flips)] - errors._of.x[flips]) @ view
        look = {"s": area, "marker": "D", "edgecolors": _style.PURPLE, "zorder": 2.5, **flat}
        _style.add_lines(
            ax,
            np.stack([x[flips], there], axis=1),
            colors=_style.PURPLE,
            linestyles=":",
            linewidths=1,
        )
        entries += [
            (
                ax.scatter(*x[flips].T, facecolors=_style.PURPLE, **look),
                f"ambiguous ({len(every):,})",
            ),
            (ax.scatter(*there.T, facecolors="none", **look), "its other place"),
        ]
        shown.append(there)
    return entries, np.vstack(shown)


def _rings(covariances: Floats, dim: int) -> Floats:
    """Each region's outline in the planes of its principal axes: (points, planes, turn, K)."""
    variances, axes = np.linalg.eigh(covariances)
    arms = (axes * np.sqrt(variances.clip(0) * chdtri(dim, 1 - _LEVEL))[:, None]).mT
    first, second = np.triu_indices(covariances.shape[1], 1)
    return (
        arms[:, first, None] * np.cos(_RING)[:, None]
        + arms[:, second, None] * np.sin(_RING)[:, None]
    )


def _magnification(radii: Floats, x: Floats, dim: int) -> float:
    """A round factor, at least 1, with which ellipses are visible and seldom overlap."""
    extent = float(np.ptp(x, axis=0).max())
    typical, large = np.quantile(radii, [0.5, _SHARE_WITHIN]) + np.finfo(float).tiny ** 0.5
    most = max(
        1,
        extent * min(_TYPICAL_SIZE / len(x) ** (1 / min(dim, 2)) / typical, _LARGEST_SIZE / large),
    )
    return _round_below(most)


def _scale_bar(
    ax: Any, x: Floats, factor: float, typical: float, unit: str
) -> tuple[list[Any], Floats]:
    """Magnified as the ellipses are. Returns any entry for the legend, and the places it needs."""
    extent = float(np.ptp(x, axis=0).max()) or 1.0
    length = _round_below(np.clip(4 * typical, *np.multiply(_BAR, extent / factor)))
    text, ends = f"an error of {figure(length, unit)}", np.tile(x.min(axis=0), (2, 1))
    if ax.name == "3d":  # where a length on the screen depends on its place
        ends[1, 0] += factor * length
        return [(*ax.plot(*ends.T, color=_style.BLUE, linewidth=3), text)], ends
    bar = import_module("mpl_toolkits.axes_grid1.anchored_artists").AnchoredSizeBar
    look = {"color": _style.BLUE, "frameon": False, "fontproperties": {"size": "small"}}
    ax.add_artist(own := bar(ax.transData, factor * length, text, "lower left", 0.6, sep=4, **look))
    own.size_bar.get_children()[0].set_linewidth(2.5)
    ends[:, 1] -= _ROOM_FOR_BAR * extent
    return [], ends


def _round_below(most: float) -> float:
    decade = 10.0 ** np.floor(np.log10(most))
    return float(max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= most))
