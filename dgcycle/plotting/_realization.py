"""The points and edges of a result, with its error ellipses and other places."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from importlib import import_module
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri

from dgcycle._results._error_bars import Uncertainty, error_bars_of, semi_axes
from dgcycle._util._support import Floats, Ints
from dgcycle._util._wording import METRES
from dgcycle.errors import InputError
from dgcycle.plotting import _style
from dgcycle.plotting._tracks import draw_paths, spread_along
from dgcycle.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LABELLED_UP_TO = 40
_MOST_EDGES = 60_000
_MOST_POINTS = 50_000
_ARC_POINTS = 17


_GAPS = (5, 14, 26, 40, 56, 75)  # in points, from a vertex to its label; the nearest is tried first
_SIDES = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
_MARKER, _PADDING = 3, 1  # in points

_LEVEL = 0.95
_RING = np.linspace(0, 2 * np.pi, 41)
_MOST_ELLIPSES = 3000
_TYPICAL_SIZE, _LARGEST_SIZE = 0.3, 0.15  # of the points' spacing, and of the whole picture
_SHARE_WITHIN = 0.9  # the share of the ellipses that the second of those limits
_MOST_ROOM = 0.4  # of the picture
_LOOK = {"colors": _style.BLUE, "linewidths": 0.9, "zorder": 4}


def plot_realization(
    result: Result, *, undetermined: Iterable[Hashable] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the points, with edges coloured by their error, and mark anchors and outliers.

    Edges are arcs over a line for K = 1. Above K = 3 the picture is the projection on the
    principal axes. Of a very large graph, a sample is drawn that keeps the worst edges.
    The ``result`` of :func:`dgcycle.uncertainty` also gets error ellipses, and marks on its
    ambiguous points. Smooth paths are drawn in place of their edges, coloured by time, and flat
    axes show those in the plan.

    Parameters
    ----------
    result : Result
    undetermined : iterable of hashable, optional
        Vertices to ring, such as a report's ``undetermined``.
    ax : matplotlib Axes, optional
        Where to draw. Flat axes show a result with K ≥ 3 in projection.

    Returns
    -------
    matplotlib Axes
    """
    instance = result.instance
    loose = [instance.index(label) for label in (() if undetermined is None else undetermined)]
    ax = _style.axes_or_new(
        ax, projection="3d" if instance.dim >= 3 and not instance._tracks else None
    )
    solid = ax.name == "3d"
    if solid and instance.dim < 3:
        raise InputError(f"a result with K = {instance.dim} needs flat axes, not 3D ones")
    tracks, width = instance._tracks, 3 if solid else 2
    view = _view(result.x, width) if tracks is None else np.eye(instance.dim, width)
    x = everything = _projected(result.x, width) if tracks is None else result.x @ view
    dots = np.arange(instance.n) if tracks is None else np.flatnonzero(~tracks.moving)
    size = float(np.clip(2500 / max(len(dots), 1), 0.4, 30))
    named = {int(at): instance.labels[at] for at in dots} if len(dots) <= _LABELLED_UP_TO else {}

    if tracks is None:
        handles, names = _draw_edges(ax, result, x)
    else:
        handles, names, starts = draw_paths(ax, result, x)
        named |= starts
    if instance.observations and tracks is None:
        ends = [each._vertices(instance._positions) for each in instance.observations]
        sights = x[np.vstack([rows[:, [0, end]] for rows in ends for end in range(rows.shape[1])])]
        look: dict[str, Any] = {
            "colors": "#b4bcc4",
            "linewidths": 0.6,
            "linestyles": ":",
            "zorder": 0,
        }
        handles.append(_style.add_lines(ax, sights[:_MOST_EDGES], **look))
        names.append(f"observation ({sum(map(len, ends)):,})")
    front = {"depthshade": False} if solid else {}
    if solid:
        ax.computed_zorder = False
    sample = x[dots[:: 1 + len(dots) // _MOST_POINTS]]
    ax.scatter(*sample.T, s=size, color=_style.INK, linewidths=0, zorder=3, **front)
    marks: list[tuple[str, Any, dict[str, Any]]] = [
        ("undetermined", loose, {"facecolors": "none", "edgecolors": _style.BLUE}),
        ("anchor", instance._anchored, {"marker": "^", "color": _style.GREEN}),
    ]
    for name, rows, look in marks:
        if len(rows):
            area = float(np.clip(4000 / len(rows), 4, 30 + 3 * size))
            handles.append(ax.scatter(*x[rows].T, s=area, zorder=4, **look, **front))
            names.append(f"{name} ({len(rows):,})")
    if errors := error_bars_of(result):
        entries, elsewhere = draw_error_bars(ax, errors, x, view)
        handles += [handle for handle, _ in entries]
        names += [name for _, name in entries]
        everything = np.vstack([x, elsewhere])
    if named:
        draw_labels(ax, x[list(named)], named.values(), upright=instance.dim == 1)
    dim = instance.dim if tracks is None else min(instance.dim, width)
    _frame(ax, everything, dim)
    if instance._placement.chart and dim == width:
        unit = instance._unit if instance._unit in METRES else "m"
        ax.set(xlabel=f"east ({unit})", ylabel=f"north ({unit})")
    _style.legend(
        ax, handles, names, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False
    )
    return ax


def _projected(x: Floats, dim: int) -> Floats:
    return (x if x.shape[1] <= dim else x - x.mean(axis=0)) @ _view(x, dim)


def _view(x: Floats, dim: int) -> Floats:
    """The picture's axes, as columns."""
    if x.shape[1] <= dim:
        return np.eye(x.shape[1], dim)
    centred = x - x.mean(axis=0)
    return np.linalg.eigh(centred.T @ centred)[1][:, : -dim - 1 : -1]


def _draw_edges(ax: Any, result: Result, x: Floats) -> tuple[list[Any], list[str]]:
    instance, errors, outlier = result.instance, np.abs(result.residuals), result.outlier_mask
    colors = _style.matplotlib("colors")
    width = float(np.clip(25 / np.sqrt(max(instance.m, 1)), 0.25, 1.8))

    def draw(rows: Ints, **look: Any) -> Any:
        if len(rows) > _MOST_EDGES:
            worst = _MOST_EDGES // 10
            rest = np.random.default_rng(0).choice(len(rows) - worst, _MOST_EDGES - worst, False)
            rows = np.append(rows[np.sort(rest)], rows[-worst:])
        segments = x[instance.edges[rows]]
        if "cmap" in look:
            look["array"] = errors[rows]
        look["rasterized"] = len(rows) > 5000
        return _style.add_lines(ax, _arcs(segments) if instance.dim == 1 else segments, **look)

    order = np.argsort(errors, kind="stable")  # the worst are drawn last, on top
    good = order[~outlier[order]]
    if good.size:
        # Errors within the tolerance stay grey, so that an exact result looks exact.
        top = max(float(errors[good[-1]]), 10 * result.tolerance) or 1.0
        shades = ["#b4bcc4", _style.ORANGE, _style.RED, "#6b1500"]
        cmap = colors.LinearSegmentedColormap.from_list("error", shades)
        lines = draw(good, cmap=cmap, norm=colors.Normalize(0, top), linewidths=width, zorder=1)
        pad = 0.1 if ax.name == "3d" else 0.03
        ax.figure.colorbar(lines, ax=ax, label="distance error", shrink=0.7, pad=pad)
    if not outlier.any():
        return [], []
    look = {"colors": "#a0309a", "linestyles": "--"}
    draw(
        order[outlier[order]],
        linewidths=float(np.clip(25 / outlier.sum() ** 0.5, 0.25, 1.2)),
        zorder=2,
        **look,
    )
    key = _style.matplotlib("lines").Line2D([], [], color=look["colors"], linestyle="--")
    return [key], [f"outlier ({int(outlier.sum()):,})"]


def _arcs(segments: Floats) -> Floats:
    left, right = segments[:, 0, :1], segments[:, 1, :1]
    turn, radius = np.linspace(0, np.pi, _ARC_POINTS), np.abs(right - left) / 2
    return np.stack([(left + right) / 2 + radius * np.cos(turn), radius * np.sin(turn)], axis=2)


def _frame(ax: Any, x: Floats, dim: int) -> None:
    names = ("x", "y", "z") if dim <= x.shape[1] else [f"principal axis {k}" for k in (1, 2, 3)]
    ax.set_xlabel(names[0])
    if dim == 1:
        ax.autoscale_view()
        top = ax.get_ylim()[1]
        ax.set(ylim=(-0.3 * top, top), yticks=[])
        ax.spines[["left", "right", "top"]].set_visible(False)
        return
    ax.set_ylabel(names[1])
    if ax.name == "3d":
        extent = np.ptp(x, axis=0)
        half = 0.52 * np.maximum(extent, 0.4 * (extent.max() or 1.0))
        middle = x.min(axis=0) + extent / 2
        xlim, ylim, zlim = zip(middle - half, middle + half, strict=True)
        ax.set(xlim=xlim, ylim=ylim, zlim=zlim, zlabel=names[2])
        ax.set_box_aspect(half, zoom=0.92)
        ax.locator_params(nbins=4)
    else:
        ax.update_datalim(x)
        ax.margins(0.08)
        ax.set_aspect("equal", adjustable="datalim")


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
        scale = "to scale" if factor == 1 else f"magnified {factor:,.10g} times"
        entries.append(
            (
                _style.matplotlib("lines").Line2D([], [], color=_style.BLUE),
                f"{_LEVEL:.0%} region, {scale}",
            )
        )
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
    decade = 10.0 ** np.floor(np.log10(most))
    return float(max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= most))
