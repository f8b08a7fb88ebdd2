"""Builders that turn an instance into a Pyomo model: every formulation of the paper."""

from dgcycle.formulations._base import Formulation
from dgcycle.formulations._by_name import by_name
from dgcycle.formulations._cycle import CycleFormulation, EulerianFormulation
from dgcycle.formulations._edge import EdgeFormulation, PushPullFormulation

__all__ = [
    "CycleFormulation",
    "EdgeFormulation",
    "EulerianFormulation",
    "Formulation",
    "PushPullFormulation",
    "by_name",
]
