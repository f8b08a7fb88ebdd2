"""Superposed models, and how far each point strays among them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dgcycle._util._geometry import principal_axes
from dgcycle._util._support import Floats
from dgcycle._util._wording import counted, titled
from dgcycle.molecules._report import Report
from dgcycle.plotting import _style
from dgcycle.plotting._realization import LABELLED_UP_TO, draw_labels, frame, projected
from dgcycle.result import Ensemble

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_MODELS, _MOST_SEGMENTS = 50, 30_000  # more only blacken the picture
_NAMED_UP_TO = 30  # points


_TICKS, _TICKS_WITH_CHAINS = 10, 7
_MARGIN = 0.5  # of the ordered part's size; tails that reach further are cut off


def plot_ensemble(models: Ensemble) -> Figure:
    """Draw the superposed models beside each point's spread.

    Of a molecule, the backbones are drawn, and the spread is by residue.
    """
    figure = _style.matplotlib("pyplot").figure(figsize=(11, 5.5), layout="constrained")
    draw_ensemble(figure, models)
    return figure


def draw_ensemble(figure: Any, models: Ensemble) -> None:
    ratios = (1.3, 1) if len(models) > 1 else (1,)  # one model has no spread
    grid = figure.add_gridspec(1, len(ratios), width_ratios=ratios)
    solid = models.instance.dim >= 3 and models._report is None
    main = figure.add_subplot(grid[0], projection="3d" if solid else None)
    if models._report is None:
        _draw_graphs(main, models)
    else:
        draw_backbones(main, models._report, models.x[:_MOST_MODELS])
    if len(models) > 1 and models._report is None:
        _draw_spread_of_points(figure.add_subplot(grid[1]), models)
    elif len(models) > 1:
        draw_spread(figure.add_subplot(grid[1]), models._report)
    name = f"{_style.short(models.instance.name, 40)}: " if models.instance.name else ""
    shown = f", of which the best {_MOST_MODELS} are drawn" * (len(models) > _MOST_MODELS)
    figure.suptitle(f"{name}{counted(len(models), 'model')}{shown}", **_style.LITERAL)


def _draw_graphs(main: Any, models: Ensemble) -> None:
    instance, x = models.instance, models.x[:_MOST_MODELS]
    points = projected(x.reshape(-1, instance.dim), 3 if instance.dim >= 3 else 2)
    x = points.reshape(len(x), instance.n, -1)
    if instance.dim == 1:
        x[:, :, 1] = np.arange(1, len(x) + 1)[:, None]
    edges = instance.edges[:: 1 + instance.m * len(x) // _MOST_SEGMENTS]
    _draw_segments(main, x[1:, edges], colors=_style.SKY, linewidths=0.6, alpha=0.6)
    _draw_segments(main, x[:1, edges], colors=_style.INK, linewidths=1.0)
    size = float(np.clip(1000 / instance.n, 0.4, 16))
    handles = [
        main.scatter(*some.reshape(-1, x.shape[2]).T, s=size, color=colour, linewidths=0)
        for some, colour in ((x[1:], _style.SKY), (x[:1], _style.INK))
    ]
    _style.legend(main, handles[::-1][: len(x)], ["the best model", "the others"][: len(x)])
    if instance.dim == 1:
        main.set(xlabel=titled("x", models[0]._units.of_points), ylabel="model")
        _style.in_full(main)
    else:
        main.scatter(*x[0, instance._anchored].T, s=50, marker="^", color=_style.GREEN, zorder=4)
        if instance.n <= LABELLED_UP_TO:
            draw_labels(main, x[0], instance.labels, upright=False)
        frame(main, points, models[0], instance.dim)


def _draw_spread_of_points(side: Any, models: Ensemble) -> None:
    instance, unit = models.instance, models[0]._units.of_points
    _style.as_figures(side.yaxis)
    side.plot(models.spread, ".", color=_style.BLUE)
    side.set(xlabel="vertex", ylabel=titled("spread about the mean position", unit), ylim=(0, None))
    if instance.n <= _NAMED_UP_TO:
        names = [_style.short(label, 10) for label in instance.labels]
        side.set_xticks(range(instance.n), names, rotation=90, **_style.LITERAL)


def _draw_segments(ax: Any, segments: Floats, **look: Any) -> None:
    if segments.size:
        _style.add_lines(ax, segments.reshape(-1, 2, segments.shape[-1]), **look)


def draw_backbones(ax: Any, report: Report, x: Floats) -> None:
    """Looking along the thinnest direction of the ordered part, and never in a mirror."""
    alpha, ordered = x[:, report.backbone.frames[:, 1]], report.ordered
    core = alpha[:, ordered] if ordered.any() else alpha
    centre = core.mean(axis=(0, 1))
    axes = principal_axes((core - centre).reshape(-1, 3))[:, ::-1]
    axes[:, 2] *= np.linalg.det(axes)
    alpha, core = (alpha - centre) @ axes, (core - centre) @ axes
    links = np.flatnonzero(report.backbone.bonded)
    segments = np.stack([alpha[:, links], alpha[:, links + 1]], axis=2).reshape(-1, 2, 3)
    colours = _colours(len(ordered))[links]
    colours[~(ordered[links] & ordered[links + 1]) & ordered.any()] = 0.6, 0.64, 0.67, 0.35
    depth = segments[:, :, 2].mean(axis=1).argsort()
    colours = np.tile(colours, (len(x), 1))[depth]
    _style.add_lines(ax, segments[depth, :, :2], colors=colours, linewidths=0.9)
    reach = (1 + _MARGIN) * np.abs(core[..., :2]).max() + 1
    low, high = (limit.clip(-reach, reach) for limit in (alpha.min((0, 1)), alpha.max((0, 1))))
    ax.set(xlim=(low[0] - 1, high[0] + 1), ylim=(low[1] - 1, high[1] + 1), aspect="equal")
    ax.set(xlabel="Å", ylabel="Å")
    others = ~report.backbone.polymer
    if others.any():
        ligands = (x[:, report.backbone.atoms(others)] - centre) @ axes
        ax.scatter(*ligands.reshape(-1, 3).T[:2], s=6, color=_style.INK, alpha=0.5, linewidths=0)
    peptide = report.backbone.peptide
    traced = ["Cα"] * bool(peptide.any()) + ["C4′"] * bool((~others & ~peptide).any())
    title = f"{' and '.join(traced)} traces" if traced else "heavy atoms"
    title += ", ligands as dots" * bool(traced and others.any())
    ax.set_title(title + ", grey where not well ordered" * bool(ordered.any()), size="medium")


def draw_spread(ax: Any, report: Report) -> None:
    backbone, ordered, count = report.backbone, report.ordered, len(report.ordered)
    colours = _colours(count)
    colours[~ordered] = _style.matplotlib("colors").to_rgba(_style.GREY)
    ax.bar(range(count), report.spread, width=1.0, color=colours)
    several = len(set(backbone.chains)) > 1
    ticks = range(0, count, -(-count // (_TICKS_WITH_CHAINS if several else _TICKS)))
    names = [f"{backbone.chains[at]}:" * several + backbone.codes[at] for at in ticks]
    ax.set_xticks(ticks, names, **_style.LITERAL)
    ax.set(xlabel="residue", ylabel="backbone spread (Å)", xlim=(-0.5, count - 0.5))
    # Linear up to 2 Å, so that a loose tail does not flatten the rest.
    ax.set_yscale("symlog", linthresh=2, linscale=1.5)
    marks = [mark for mark in (0, 0.5, 1, 1.5, 2, 5, 10, 20, 50) if mark <= ax.get_ylim()[1]]
    ax.set_yticks(marks, [f"{mark:g}" for mark in marks])
    ax.set_ylim(0, None)
    if ax.get_ylim()[1] > 2:
        ax.set_ylabel("backbone spread (Å), on a log scale above 2")


def _colours(count: int) -> Floats:
    return _style.matplotlib("pyplot").get_cmap("turbo")(np.linspace(0.05, 0.95, count))
