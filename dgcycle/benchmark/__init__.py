"""Formulations side by side on many instances, as in the paper's two tables."""

from dgcycle.benchmark._run import run
from dgcycle.benchmark._store import Row, load
from dgcycle.benchmark._tables import tables

__all__ = ["Row", "load", "run", "tables"]
