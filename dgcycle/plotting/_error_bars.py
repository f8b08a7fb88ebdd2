"""Error ellipses, and the other places of ambiguous points."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from dgcycle._results._error_bars import Uncertainty, semi_axes
from dgcycle._util._support import Floats, Ints
from dgcycle.plotting import _style

_LEVEL = 0.95
_RING = np.linspace(0, 2 * np.pi, 41)
_MOST_ELLIPSES = 3000
_TYPICAL_SIZE, _LARGEST_SIZE = 0.3, 0.15  # of the points' spacing, and of the whole picture
_MOST_POINTS = 0.9  # the share of the ellipses that the second of those limits
_MOST_ROOM = 0.4  # of the picture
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
    held = np.flatnonzero(np.isfinite(sizes) & (sizes > 0))
    if len(held := held[:: 1 + len(held) // _MOST_ELLIPSES]):
        rings = _rings(view.T @ errors.covariance[held] @ view, min(view.shape))
        factor = _magnification(np.linalg.norm(rings, axis=-1).max(axis=(1, 2)), x, min(view.shape))
        rings = (x[held, None, None] + factor * rings).reshape(-1, len(_RING), x.shape[1])
        # A huge ellipse must not shrink the picture.
        modest = np.ptp(rings, axis=1).max(axis=1) < _MOST_ROOM * np.ptp(x, axis=0).max()
        shown.append(rings[modest].reshape(-1, x.shape[1]))
        _style.add_lines(
            ax, rings, autolim=False, **_LOOK | ({"linewidths": 4} if len(view) == 1 else {})
        )
        scale = "to scale" if factor == 1 else f"magnified {factor:,.10g} times"
        entries.append(
            (
                _style.matplotlib("lines").Line2D([], [], color=_style.BLUE),
                f"{_LEVEL:.0%} region, {scale}",
            )
        )
    if len(free := np.flatnonzero(np.isinf(sizes))):
        marks = ax.scatter(*x[free].T, s=area, marker="x", color=_style.BLUE, zorder=4, **flat)
        entries.append((marks, f"not held ({len(free):,})"))
    if errors._flips:
        flips: Ints = np.array(errors._flips)
        there = x[flips] + (errors._elsewhere - errors._of.x[flips]) @ view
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
                f"ambiguous ({len(flips):,})",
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
    typical, large = np.quantile(radii, [0.5, _MOST_POINTS]) + np.finfo(float).tiny ** 0.5
    most = max(
        1,
        extent * min(_TYPICAL_SIZE / len(x) ** (1 / min(dim, 2)) / typical, _LARGEST_SIZE / large),
    )
    decade = 10.0 ** np.floor(np.log10(most))
    return float(max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= most))
