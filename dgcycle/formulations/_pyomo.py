"""Pyomo, imported when a model is first built and not when a builder is named."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module("pyomo.environ"), name)
