"""Finding the Pyomo model behind what a user passed as the formulation."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.errors import InputError
from dgcycle.formulations import (
    CycleFormulation,
    EdgeFormulation,
    EulerianFormulation,
    Formulation,
    PushPullFormulation,
)
from dgcycle.instance import Instance
from dgcycle.solvers._models._program import Program
from dgcycle.solvers._protocols import Problem

_PUBLISHED = (CycleFormulation, EdgeFormulation, EulerianFormulation, PushPullFormulation)
_DEFINING = ("dim", "edges", "lower", "upper", "weights", "anchor_indices", "anchor_positions")


@dataclass(frozen=True)
class Source:
    """A Pyomo model of an instance, and the builder that made it, if any did."""

    instance: Instance
    model: Any
    builder: Formulation | None
    prebuilt: bool

    @classmethod
    def of(cls, problem: Problem, formulation: Any) -> Source:
        if problem.loss != "squared" or problem.fit_offset:
            option = "a fitted offset" if problem.fit_offset else f"the {problem.loss} loss"
            raise InputError(
                f"a Pyomo formulation has its own objective, and cannot take {option}: "
                "leave out the formulation to use the default strategy, which can"
            )
        instance = problem.instance
        if hasattr(formulation, "component_data_objects"):
            source = cls(instance, formulation, _builder_of(formulation, instance), prebuilt=True)
        elif hasattr(formulation, "build") and not isinstance(formulation, type):
            model = formulation.build(instance)
            # Any other object that builds may have changed a model of ours after it was made.
            changed = type(formulation) not in _PUBLISHED
            source = cls(instance, model, _builder_of(model, instance), prebuilt=changed)
        else:
            raise InputError(
                "this local solver needs a formulation, such as CycleFormulation() or "
                f"by_name('cycle'), or a built Pyomo model; got {formulation!r}"
            )
        source._check_shapes()
        if instance.restraints and source.builder is None:
            raise InputError(
                "a model that no builder of dgcycle made may leave out the instance's restraints "
                f"({instance._restraint_kinds}): build it with one, and then change it"
            )
        return source

    @property
    def has_centroid(self) -> bool:
        """Whether the model has a `centroid` of ours, and not a user's row of that name."""
        return type(self.builder) in _PUBLISHED and "centroid" in self.model._origin.components

    def compiled(self) -> Program:
        from dgcycle.solvers._models._compiler import compile_model

        anchors = self.instance.anchor_positions
        centre = anchors.mean(axis=0) if len(anchors) else None
        return compile_model(self.model, centre).scaled(self.instance.scale)

    def is_published(self, program: Program) -> bool:
        """Whether the model is one of ours, untouched: a realization is then an optimum."""
        if self.builder is None or type(self.builder) not in _PUBLISHED:
            return False
        if not self.prebuilt:
            return True
        if self.model.nconstraints() != self.model._origin.constraints:
            return False
        fresh = Source(self.instance, self.builder.build(self.instance), self.builder, False)
        return program.same_as(fresh.compiled())

    def current_values(self) -> dict[str, Floats]:
        """The model's x and y as they stand, with NaN where they have no value."""
        values: dict[str, Floats] = {}
        for name, shape in self._shapes().items():
            values[name] = np.empty(shape)
            for index, entry in self.model.component(name).items():
                values[name][index] = np.nan if entry.value is None else entry.value
        return values

    def _shapes(self) -> dict[str, tuple[int, int]]:
        import pyomo.environ as pyo

        counts = {"x": self.instance.n, "y": self.instance.m}
        return {
            name: (count, self.instance.dim)
            for name, count in counts.items()
            if getattr(self.model.component(name), "ctype", None) is pyo.Var
        }

    def _check_shapes(self) -> None:
        if not (shapes := self._shapes()):
            raise InputError("the model needs a variable x[i, k] or y[e, k] to read points from")
        for name, (count, dim) in shapes.items():
            if set(self.model.component(name)) != set(product(range(count), range(dim))):
                raise InputError(
                    f"the model's {name} must be indexed by 0 to {count - 1} and 0 to {dim - 1} "
                    "for this instance"
                )


def _builder_of(model: Any, instance: Instance) -> Formulation | None:
    if (origin := getattr(model, "_origin", None)) is None:
        return None
    for field in ("n", *_DEFINING, "restraints"):
        ours, theirs = getattr(origin.instance, field), getattr(instance, field)
        if not (ours == theirs if field == "restraints" else np.array_equal(ours, theirs)):
            raise InputError(
                f"the model was built for another instance, {origin.instance!r}, which differs "
                f"from this one in `{field}`: build it from the instance that you solve"
            )
    return origin.formulation
