"""One figure that sums up a result."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

from dgcycle._results._error_bars import error_bars_of, is_measured
from dgcycle._results._fit_summary import typical_noise
from dgcycle.plotting import _style
from dgcycle.plotting._charts import plot_history, plot_residuals
from dgcycle.plotting._realization import plot_realization
from dgcycle.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_result(result: Result, *, undetermined: Iterable[Hashable] | None = None) -> Figure:
    """Draw the realization, the residuals and the starts in one figure.

    `undetermined` is as for :func:`plot_realization`.
    """
    instance = result.instance
    figure = _style.matplotlib("pyplot").figure(figsize=(11, 6), layout="constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=(2.2, 1))
    main = figure.add_subplot(grid[:, 0], projection="3d" if instance.dim >= 3 else None)
    plot_realization(result, undetermined=undetermined, ax=main)
    plot_residuals(result, ax=figure.add_subplot(grid[0, 1]))
    plot_history(result, ax=figure.add_subplot(grid[1, 1]))
    name = f"{_style.short(instance.name, 40)}: " if instance.name else ""
    figure.suptitle(
        f"{name}{_headline(result)}, n = {instance.n:,}, m = {instance.m:,}, K = {instance.dim}, "
        f"MDE {result.mde:.2g}, LDE {result.lde:.2g}",
        **_style.LITERAL,
    )
    return figure


def _headline(result: Result) -> str:
    if not is_measured(result):
        return result.status
    errors = error_bars_of(result, even_unasked=True)
    noise = errors._noise if errors and not errors._assumed else typical_noise(result)
    return result.status if math.isnan(noise) else f"best fit, noise {noise:.2g}"
