"""Formulations side by side on many instances, as in the paper's two tables."""

from dgcycle.benchmark._row import Row

__all__ = ["Row"]
