"""Whether an instance has a realization, whether it has only one, and how well it is known."""

from dgcycle._results._error_bars import Uncertainty
from dgcycle.diagnostics._check import Report, check
from dgcycle.diagnostics._feasibility._certificate import Certificate
from dgcycle.diagnostics._uncertainty._analysis import uncertainty

__all__ = ["Certificate", "Report", "Uncertainty", "check", "uncertainty"]
