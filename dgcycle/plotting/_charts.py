"""Charts of errors, of starts and of benchmarks."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from dgcycle._results._error_bars import is_measured, shown_error_bars
from dgcycle._results._summary import typical_noise
from dgcycle._util._arguments import one_of
from dgcycle._util._wording import counted, titled
from dgcycle.errors import InputError
from dgcycle.plotting import _style
from dgcycle.plotting._realization import plot_realization, suits_a_plan
from dgcycle.plotting._tracks import plot_against_time
from dgcycle.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dgcycle.benchmark import Row


_MEASURES = {"cpu": "CPU time", "seconds": "time", "lde": "LDE", "mde": "MDE"}


def plot_residuals(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw a histogram of the signed distance errors, with suspected outliers set apart.

    The counts are on a log scale, so that one bad edge shows among a million.
    """
    ax = _style.axes_or_new(ax)
    residuals, outlier = result.residuals, result.outlier_mask
    what, counts = "fitted − given distance", "edges"
    if result.instance._differences is not None:
        residuals, outlier = result._row_residuals, result._outlier_rows
        what, counts = "fitted − given difference", "readings"
    reach = 1.05 * (np.abs(residuals).max(initial=result.tolerance) or 1.0)
    count = 2 * int(np.clip(np.sqrt(len(residuals)), 7, 40)) + 1  # odd, so 0 is mid-bin
    bins = np.linspace(-reach, reach, count + 1)
    every = np.histogram(residuals, bins)[0]
    handles, names = [], []
    if outlier.any():
        handles.append(ax.stairs(every, bins, fill=True, color=_style.PURPLE))
        names.append("outliers")
    ax.stairs(np.histogram(residuals[~outlier], bins)[0], bins, fill=True, color=_style.BLUE)
    if result.tolerance > reach / 100 and not is_measured(result):
        lines = [ax.axvline(s * result.tolerance, color=_style.INK, ls=":") for s in (-1, 1)]
        handles.append(lines[0])
        names.append("tolerance")
    ax.set_ylim(0.6, max(12, 2 * every.max()))
    ax.set(yscale="log", xlabel=titled(what, result._units.of_readings), ylabel=counts)
    _style.as_figures(ax.xaxis)
    _style.as_figures(ax.yaxis)
    ax.locator_params(axis="x", nbins=5)
    _style.legend(ax, handles, names)
    return ax


def plot_history(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the objective of each start, and the best value so far."""
    ax = _style.axes_or_new(ax)
    values = np.array([record.objective for record in result.history], dtype=float)
    inits = np.array([record.init or "start" for record in result.history], dtype=str)
    numbers, ran = np.arange(1, len(values) + 1), np.isfinite(values)
    # The push-pull model maximises.
    best = (np.fmax if result.method == "push-pull" else np.fmin).accumulate(values)
    handles: list[object] = [*ax.step(numbers, best, where="post", color=_style.GREY)]
    names = ["best so far"]
    for init, colour in zip(dict.fromkeys(inits[ran].tolist()), cycle(_style.SERIES)):
        own = ran & (inits == init)
        handles.append(ax.scatter(numbers[own], values[own], s=22, color=colour, zorder=3))
        names.append(init)
    if not ran.all():
        top = np.full(int((~ran).sum()), 0.96)
        handles += ax.plot(
            numbers[~ran], top, "x", c=_style.RED, transform=ax.get_xaxis_transform()
        )
        names.append("failed")
    positive = values[ran & (values > 0)]
    if positive.size and values[ran].max() > 20 * values[ran].min() >= 0:
        if len(positive) == ran.sum():
            ax.set_yscale("log")
        else:
            ax.set_yscale("symlog", linthresh=positive.min())
    elif positive.size and values[ran].min() > 0:
        ax.set_ylim(0, 1.15 * positive.max())  # or equal values would look far apart
    ax.set(xlabel="start", ylabel="objective", xlim=(0.5, max(len(values), 1) + 0.5))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    _style.as_figures(ax.yaxis)
    _style.legend(ax, handles, names)
    return ax


def plot_profile(rows: Iterable[Row], *, measure: str = "cpu", ax: Axes | None = None) -> Axes:
    """Draw Dolan and Moré's performance profile of a benchmark.

    Each formulation's curve gives the share of the instances on which it came within a factor
    of the best. Higher is better. A time counts only if the run realized its instance or, where
    none did, came within 1% of the least mean error. Each seed counts as an instance.

    Parameters
    ----------
    rows : iterable of dgcycle.benchmark.Row
    measure : {"cpu", "seconds", "lde", "mde"}
    ax : matplotlib Axes, optional
    """
    one_of("measure", measure, _MEASURES)
    runs = {((row.instance, row.seed), row.formulation): row for row in rows}
    if not runs:
        raise InputError("a performance profile needs at least one benchmark row")
    instances, methods = (list(dict.fromkeys(names)) for names in zip(*runs, strict=True))
    ratios = np.full((len(instances), len(methods)), np.inf)
    for number, instance in enumerate(instances):
        own = [run for method in methods if (run := runs.get((instance, method)))]
        own = [run for run in own if np.isfinite([run.mde, getattr(run, measure)]).all()]
        if measure in ("cpu", "seconds"):
            least = min((run.mde for run in own), default=0.0)
            realized = [run for run in own if run.status == "realized"]
            own = realized or [run for run in own if run.mde <= 1.01 * least]
        costs = np.array([getattr(run, measure) for run in own])
        if costs.size:
            costs = np.maximum(costs, 1e-12 * costs.max() or 1.0)
            ratios[number, [methods.index(run.formulation) for run in own]] = costs / costs.min()

    ax = _style.axes_or_new(ax)
    end = max(2.0, ratios[np.isfinite(ratios)].max(initial=1.0)) ** 1.15
    handles = []
    looks = zip(cycle(_style.SERIES), cycle(["-", "--", "-.", ":", (0, (5, 1))]))
    for column, (colour, dashes) in zip(ratios.T, looks, strict=False):
        factors = np.unique(np.append(column[np.isfinite(column)], [1.0, end]))
        shares = np.searchsorted(np.sort(column), factors, side="right") / len(column)
        handles += ax.step(factors, shares, where="post", color=colour, linestyle=dashes, lw=2)
    ax.set_xscale("log", base=2 if end < 100 else 10)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_major_formatter("{x:.0%}")
    cases = "instances" if len(dict(instances)) == len(instances) else "seeded instances"
    ax.set(xlim=(1, end), ylim=(-0.03, 1.03), ylabel=f"share of {len(instances)} {cases}")
    ax.set_xlabel(f"{_MEASURES[measure]}, as a multiple of the best")
    ax.grid(alpha=0.3)
    _style.legend(ax, handles, methods, loc="best")
    return ax


def plot_result(result: Result, *, undetermined: Iterable[Hashable] | None = None) -> Figure:
    """Draw the realization, the residuals and the starts in one figure.

    Smooth paths are drawn in the plan, with their last coordinate against time for the starts.
    A nearly level network among anchors is in the plan too.
    A panel that would show a single value is left out. `undetermined` is as for
    :func:`plot_realization`.
    """
    figure = _style.matplotlib("pyplot").figure(figsize=(11, 6), layout="constrained")
    draw_result(figure, result, undetermined)
    return figure


def draw_result(
    figure: Any, result: Result, undetermined: Iterable[Hashable] | None, *, history: bool = True
) -> None:
    instance = result.instance
    panels: list[Any] = [plot_residuals] * (len(instance._differences or result.residuals) > 1)
    panels += (
        [plot_against_time]
        if instance._tracks
        else [plot_history] * (history and result.starts > 1)
    )
    ratios = (2.2, 1) if panels else (1,)
    grid = figure.add_gridspec(2, len(ratios), width_ratios=ratios)
    solid = instance.dim >= 3 and not suits_a_plan(result)
    main = figure.add_subplot(grid[:, 0], projection="3d" if solid else None)
    plot_realization(result, undetermined=undetermined, ax=main)
    for row, panel in enumerate(panels):
        place = {"box_aspect": 1} if len(panels) == 1 else {}
        panel(result, ax=figure.add_subplot(grid[:, 1] if place else grid[row, 1], **place))
    name = f"{_style.short(instance.name, 40)}: " if instance.name else ""
    figures = f"{counted(instance.n, 'point')}, {counted(instance.m, 'edge')}, "
    figures += f"largest error {result._units.reading(result.lde, 2)}"
    if instance._tracks is not None or instance._differences is not None:
        figures = f"{len(result._row_residuals):,} readings"
    figures += ", seen from above" * (instance.dim == 3 and not solid)
    figure.suptitle(f"{name}{_headline(result)}, {figures}", **_style.LITERAL)


def _headline(result: Result) -> str:
    if not is_measured(result):
        return result.status
    errors = shown_error_bars(result)
    noise = errors._noise if errors and not errors._assumed else typical_noise(result)
    if result._flaw or math.isnan(noise):
        return result.status
    return f"best fit, noise {result._units.reading(noise, 2)}"
