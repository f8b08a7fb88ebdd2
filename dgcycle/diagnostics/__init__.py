"""Whether an instance has a realization, and whether it has only one."""

from dgcycle.diagnostics._check import check
from dgcycle.diagnostics._feasibility._certificate import Certificate
from dgcycle.diagnostics._report import Report

__all__ = ["Certificate", "Report", "check"]
