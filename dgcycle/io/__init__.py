"""Files in and out: instances, points and results."""

from dgcycle.io._formats.saved_result import load_ensemble, load_result
from dgcycle.io._points import read_points
from dgcycle.io._read import read
from dgcycle.io._write import write

__all__ = ["load_ensemble", "load_result", "read", "read_points", "write"]
