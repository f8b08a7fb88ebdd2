"""Smooth paths: each with its direction and its times, among named anchors."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np

from dgcycle._data._logs import Tracks
from dgcycle._results._error_bars import error_bars_of
from dgcycle._results._tracks import GAP, is_read
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle._util._wording import titled
from dgcycle.plotting import _style
from dgcycle.result import Result

_COLOURS = (_style.BLUE, _style.ORANGE, _style.RED, _style.SKY, _style.INK, _style.GREY)
_MOST_PIECES, _MOST_NAMED = 5000, 12  # of all paths; and tags
_ARROWS, _ARROW_SIZE = 12, 0.022  # on one path, and of the picture
_MARKS = 24  # along a path, such as error ellipses
_DEVIATIONS = 1.96


def draw_paths(ax: Any, result: Result, x: Floats) -> tuple[list[Any], list[str], dict[int, str]]:
    """`x` is the picture's points. Returns the legend's entries, and the vertices to name."""
    tracks = result.instance._tracks
    assert tracks is not None
    line, handles, names, named = _style.matplotlib("lines").Line2D, [], [], {}
    span, size = np.nanmax(tracks.seconds), _ARROW_SIZE * np.ptp(x, axis=0).max()
    cmap, norm = (
        _style.matplotlib("pyplot").get_cmap("viridis"),
        _style.matplotlib("colors").Normalize(0, span or 1.0),
    )
    has_gaps, times = False, tracks.times(result.labels)
    paths = zip(tracks.tags, _thinned(result, tracks), cycle(_COLOURS), strict=False)
    for tag, (vertices, unheard), colour in paths:
        pieces = np.stack([x[vertices[:-1]], x[vertices[1:]]], axis=1)
        colours = cmap(norm(tracks.seconds[vertices[:-1]]))
        _style.add_lines(ax, pieces[~unheard], colors=colours[~unheard], capstyle="round", zorder=2)
        if 1 < len(tracks.tags) <= len(_COLOURS):  # a halo, since the line's colour is the time
            handles += ax.plot(*x[vertices].T, color=colour, lw=6, alpha=0.25, zorder=1)
            names.append(_style.short(tag))
        if unheard.any():
            has_gaps = True
            _style.add_lines(ax, pieces[unheard], colors=_style.GREY, linestyles=":", zorder=2)
        count = max(_ARROWS // len(tracks.tags), 3)
        _style.add_lines(ax, _arrows(x[vertices], size, count), colors=_style.INK, lw=1, zorder=3)
        if len(tracks.tags) <= _MOST_NAMED:
            named[vertices[0]] = str(tag)
    starts = x[[own.start for own in tracks.by_tag()]]
    look = {"depthshade": False} if ax.name == "3d" else {}
    handles.append(ax.scatter(*starts.T, s=30, c="white", edgecolors=_style.INK, zorder=4, **look))
    names.append("start")
    if has_gaps:
        handles.append(line([], [], color=_style.GREY, linestyle=":"))
        names.append("no readings")
    shades = _style.matplotlib("cm").ScalarMappable(norm, cmap)
    label, pad = f"seconds after {times[np.nanargmin(tracks.seconds)]}", 0.1 if look else 0.03
    ax.figure.colorbar(shades, ax=ax, label=label, shrink=0.7, pad=pad)
    return handles, names, named


def spread_along(tracks: Tracks | None, vertices: Ints) -> Ints:
    """Of those on paths, only a few at even times."""
    if tracks is None or not tracks.moving[vertices].any():
        return vertices
    ticks = np.nan_to_num(tracks.seconds * _MARKS // (np.nanmax(tracks.seconds) or 1.0))
    keys = (tracks.device_of * (_MARKS + 1) + ticks)[vertices]
    return vertices[np.sort(np.unique(keys, return_index=True)[1])]


def plot_against_time(result: Result, ax: Any) -> None:
    """The last coordinate, which in a plan view is the one that does not show."""
    tracks, errors, axis = result.instance._tracks, error_bars_of(result), result.instance.dim - 1
    assert tracks is not None
    handles = []
    for (vertices, unheard), colour in zip(_thinned(result, tracks), cycle(_COLOURS)):
        seconds, values = tracks.seconds[vertices], result.x[vertices, axis]
        ax.plot(seconds, values, color=_style.GREY, linestyle=":", linewidth=1)
        cuts = np.flatnonzero(unheard) + 1
        pieces = (np.insert(column, cuts, np.nan) for column in (seconds, values))
        handles += ax.plot(*pieces, color=colour, linewidth=1.2)
        if errors is not None:
            reach = _DEVIATIONS * np.nan_to_num(errors.std[vertices, axis], posinf=np.nan)
            ax.fill_between(seconds, values - reach, values + reach, color=colour, alpha=0.25, lw=0)
    name = "xyz"[axis] if axis < 3 else f"x{axis + 1}"
    if result.instance._placement.chart:
        name = ("north", "height")[axis - 1]
    name = titled(name, result._units.of_points) + ", with its 95% band" * bool(errors)
    ax.set(xlabel="seconds from the start", ylabel=name)
    _style.in_full(ax)
    if 1 < len(handles) <= len(_COLOURS):
        _style.legend(ax, handles, list(map(str, tracks.tags)))


def _thinned(result: Result, tracks: Tracks) -> list[tuple[Ints, Mask]]:
    """For each tag, some of its vertices, and whether the piece after each lies in a gap."""
    instance, read, found = result.instance, is_read(result.instance), []
    for own in tracks.by_tag():
        vertices, seconds = np.arange(instance.n)[own], tracks.seconds[own]
        heard = seconds[read[own]]
        pauses = np.diff(heard, append=heard[-1])
        in_gap = (pauses > GAP * pauses.mean())[np.searchsorted(heard, seconds, "right") - 1]
        kept = in_gap | np.roll(in_gap, 1)
        kept[:: instance.n // _MOST_PIECES + 1] = kept[-1] = True
        found.append((vertices[kept], in_gap[kept][:-1]))
    return found


def _arrows(x: Floats, size: float, count: int) -> Floats:
    """Chevrons at even distances along a path."""
    along = np.append(0, np.linalg.norm(np.diff(x, axis=0), axis=1).cumsum())
    marks = (np.arange(count) + 0.5) / count * along[-1]
    tips, tails = (
        np.column_stack([np.interp(at, along, axis) for axis in x.T])
        for at in (marks, marks - size)
    )
    moves = np.linalg.norm(tips - tails, axis=1) > size / 2  # a tag at rest has no direction
    tips, back = tips[moves], (tails - tips)[moves]
    aside = np.zeros(back.shape)
    aside[:, :2] = back[:, 1::-1] * (0.5, -0.5)
    return np.stack([tips + back + aside, tips, tips + back - aside], axis=1)
