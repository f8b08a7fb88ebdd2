"""The superposed backbones of a protein, and the spread along its sequence."""

from typing import Any

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.molecules._report import Report
from dgcycle.plotting import _style

_TICKS = 10
_MARGIN = 0.5  # of the ordered part's size; tails that reach further are cut off


def draw_backbones(ax: Any, report: Report, x: Floats) -> None:
    """Looking along the thinnest direction of the ordered part, and never in a mirror."""
    alpha, ordered = x[:, report.backbone.atoms[:, 1]], report.ordered
    core = alpha[:, ordered] if ordered.any() else alpha
    centre = core.mean(axis=(0, 1))
    axes = np.linalg.eigh(np.cov((core - centre).reshape(-1, 3).T, ddof=0))[1][:, ::-1]
    axes[:, 2] *= np.linalg.det(axes)
    alpha, core = (alpha - centre) @ axes, (core - centre) @ axes
    links = np.flatnonzero(report.backbone.bonded)
    segments = np.stack([alpha[:, links], alpha[:, links + 1]], axis=2).reshape(-1, 2, 3)
    colours = _colours(len(ordered))[links]
    colours[~(ordered[links] & ordered[links + 1]) & ordered.any()] = 0.6, 0.64, 0.67, 0.35
    depth = segments[:, :, 2].mean(axis=1).argsort()
    lines = _style.matplotlib("collections").LineCollection(
        segments[depth, :, :2], colors=np.tile(colours, (len(x), 1))[depth], linewidths=0.9
    )
    ax.add_collection(lines)
    reach = (1 + _MARGIN) * np.abs(core[..., :2]).max() + 1
    low, high = (limit.clip(-reach, reach) for limit in (alpha.min((0, 1)), alpha.max((0, 1))))
    ax.set(xlim=(low[0] - 1, high[0] + 1), ylim=(low[1] - 1, high[1] + 1), aspect="equal")
    ax.set(xlabel="Å", ylabel="Å")
    ax.set_title("Cα traces" + ", grey where not well ordered" * bool(ordered.any()), size="medium")


def draw_spread(ax: Any, report: Report) -> None:
    backbone, ordered, count = report.backbone, report.ordered, len(report.ordered)
    colours = _colours(count)
    colours[~ordered] = _style.matplotlib("colors").to_rgba(_style.GREY)
    ax.bar(range(count), report.spread, width=1.0, color=colours)
    ticks, several = range(0, count, -(-count // _TICKS)), len(set(backbone.chains)) > 1
    names = [f"{backbone.chains[at]}:" * several + backbone.codes[at] for at in ticks]
    ax.set_xticks(ticks, names, **_style.LITERAL)
    ax.set(xlabel="residue", ylabel="backbone spread (Å)", xlim=(-0.5, count - 0.5))
    # Linear up to 2 Å, so that a loose tail does not flatten the rest.
    ax.set_yscale("symlog", linthresh=2, linscale=1.5)
    marks = [mark for mark in (0, 0.5, 1, 1.5, 2, 5, 10, 20, 50) if mark <= ax.get_ylim()[1]]
    ax.set_yticks(marks, [f"{mark:g}" for mark in marks])
    ax.set_ylim(0, None)


def _colours(count: int) -> Floats:
    return _style.matplotlib("pyplot").get_cmap("turbo")(np.linspace(0.05, 0.95, count))
