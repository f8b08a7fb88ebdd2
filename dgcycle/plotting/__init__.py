"""Pictures of results and benchmarks, and reports. They need the ``plot`` extra."""

from dgcycle.plotting._charts import plot_history, plot_profile, plot_residuals, plot_result
from dgcycle.plotting._ensemble import plot_ensemble
from dgcycle.plotting._page import write_report
from dgcycle.plotting._realization import plot_realization

__all__ = [
    "plot_ensemble",
    "plot_history",
    "plot_profile",
    "plot_realization",
    "plot_residuals",
    "plot_result",
    "write_report",
]
