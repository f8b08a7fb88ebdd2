"""The points and edges of a result, with its error ellipses and other places."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from importlib import import_module
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dgcycle._results._error_bars import (
    edge_deviations,
    error_bars_of,
    shown_error_bars,
)
from dgcycle._results._summary import axis_names
from dgcycle._util._geometry import principal_axes
from dgcycle._util._support import Floats, Ints
from dgcycle._util._wording import titled
from dgcycle.errors import InputError
from dgcycle.plotting import _style
from dgcycle.plotting._error_bars import draw_error_bars
from dgcycle.plotting._tracks import draw_paths
from dgcycle.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


LABELLED_UP_TO = 40
_MOST_EDGES = 60_000
_MOST_POINTS = 50_000
_ARC_POINTS = 17
_LEVEL = 0.25  # of a site's length: a lesser height would be a tangle in perspective


_SHADES = ("#b4bcc4", _style.ORANGE, _style.RED, "#6b1500")
_OUTLIER = "#a0309a"
# Standard deviations at which each shade is reached. Noise alone stays nearly grey.
_DEVIATIONS = (1.5, 3.0, 4.0, 5.0)

_GAPS = (5, 14, 26, 40, 56, 75)  # in points, from a vertex to its label; the nearest is tried first
_SIDES = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
_MARKER, _PADDING = 3, 1  # in points


def plot_realization(
    result: Result, *, undetermined: Iterable[Hashable] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the points, with edges coloured by their error, and mark anchors and outliers.

    The errors of measured data are in standard deviations. Edges are arcs over a line for K = 1.
    Above K = 3 the picture is the projection on the principal axes. Of a very large graph, a
    sample is drawn that keeps the worst edges.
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
    plan = suits_a_plan(result)
    view = np.eye(instance.dim, width) if plan else _view(result.x, width)
    x = everything = result.x @ view if plan else projected(result.x, width)
    dots = np.arange(instance.n) if tracks is None else np.flatnonzero(~tracks.moving)
    size = float(np.clip(2500 / max(len(dots), 1), 0.4, 30))
    named = {int(at): instance.labels[at] for at in dots} if len(dots) <= LABELLED_UP_TO else {}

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
    dim = min(instance.dim, width) if plan else instance.dim
    frame(ax, everything, result, dim)
    # The layout leaves no room above solid axes, but they have some at their top.
    side = "upper" if solid else "lower"
    above = {"loc": f"{side} center", "bbox_to_anchor": (0.5, 1), "frameon": False}
    _style.legend(ax, handles, names, ncols=max(3, (len(names) + 1) // 2), **above)
    return ax


def suits_a_plan(result: Result) -> bool:
    """Whether it is best seen from above: paths, or a level site that anchors hold in place."""
    instance, extents = result.instance, np.ptp(result.x, axis=0)
    if instance._tracks is not None:
        return True
    is_level = instance.dim == 3 and extents[2] < _LEVEL * extents[:2].max()
    return bool(is_level and len(instance._anchored))


def projected(x: Floats, dim: int) -> Floats:
    return (x if x.shape[1] <= dim else x - x.mean(axis=0)) @ _view(x, dim)


def _view(x: Floats, dim: int) -> Floats:
    """The picture's axes, as columns."""
    if x.shape[1] <= dim:
        return np.eye(x.shape[1], dim)
    return principal_axes(x - x.mean(axis=0))[:, : -dim - 1 : -1]


def _draw_edges(ax: Any, result: Result, x: Floats) -> tuple[list[Any], list[str]]:
    instance, deviations, outlier = result.instance, edge_deviations(result), result.outlier_mask
    errors = np.abs(result.residuals) if deviations is None else deviations
    line, handles, names = _style.matplotlib("lines").Line2D, [], []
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
        top, stops, label = _colour_scale(result, deviations is not None, errors[good[-1]])
        colors = _style.matplotlib("colors")
        shades = [(0, _SHADES[0]), *zip(stops / top, _SHADES, strict=True)]
        cmap = colors.LinearSegmentedColormap.from_list("error", shades)
        lines = draw(good, cmap=cmap, norm=colors.Normalize(0, top), linewidths=width, zorder=1)
        bar = {"pad": 0.1 if ax.name == "3d" else 0.03, "shrink": 0.7, "label": label}
        beyond = "max" if errors[good[-1]] > top else "neither"
        _style.as_figures(ax.figure.colorbar(lines, ax=ax, extend=beyond, **bar).ax.yaxis)
    found = None if deviations is None else shown_error_bars(result)
    if found and found._suspect and (rows := [r for r in found._suspect[0] if r < instance.m]):
        draw(np.array(rows), colors=_style.RED, alpha=0.25, linewidths=7, zorder=0.5)
        handles.append(line([], [], color=_style.RED, alpha=0.25, linewidth=7))
        names.append("suspect")
    if outlier.any():
        width = float(np.clip(25 / outlier.sum() ** 0.5, 0.25, 1.2))
        draw(order[outlier[order]], colors=_OUTLIER, linestyles="--", linewidths=width, zorder=2)
        handles.append(line([], [], color=_OUTLIER, linestyle="--"))
        names.append(f"outlier ({int(outlier.sum()):,})")
    return handles, names


def _colour_scale(result: Result, is_measured: bool, largest: float) -> tuple[float, Floats, str]:
    """Its top, where each shade is reached, and its title."""
    if is_measured:
        stated = "stated " * result.instance._has_sigmas
        return (
            _DEVIATIONS[-1],
            np.array(_DEVIATIONS),
            f"residual, in {stated}standard deviations (σ)",
        )
    # Errors within the tolerance stay grey, so that an exact result looks exact.
    top = max(float(largest), 2 * result.tolerance) or 1.0
    return (
        top,
        np.linspace(result.tolerance, top, len(_SHADES)),
        titled("distance error", result._units.of_readings),
    )


def _arcs(segments: Floats) -> Floats:
    left, right = segments[:, 0, :1], segments[:, 1, :1]
    turn, radius = np.linspace(0, np.pi, _ARC_POINTS), np.abs(right - left) / 2
    return np.stack([(left + right) / 2 + radius * np.cos(turn), radius * np.sin(turn)], axis=2)


def frame(ax: Any, x: Floats, result: Result, dim: int) -> None:
    """`x` is all that is drawn, of `dim` of the result's dimensions."""
    names = [
        titled(axis if dim <= x.shape[1] else f"principal axis {number}", result._units.of_points)
        for number, axis in enumerate(axis_names(result), 1)
    ]
    ax.update_datalim(x[:, :2])
    ax.autoscale_view()
    _style.in_full(ax)
    ax.set_xlabel(names[0])
    if dim == 1:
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
