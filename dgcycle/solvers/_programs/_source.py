"""Finding the Pyomo model behind what a user passed as the formulation."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from dgcycle._model._datum import origin_of
from dgcycle._model._unknowns import Calibration
from dgcycle._util._support import Floats
from dgcycle.errors import InputError
from dgcycle.formulations import (
    CycleFormulation,
    EdgeFormulation,
    EulerianFormulation,
    Formulation,
    PushPullFormulation,
)
from dgcycle.formulations._base import other_terms
from dgcycle.formulations._unknowns import corrections_of, with_corrections
from dgcycle.instance import Instance
from dgcycle.solvers._programs._program import Program
from dgcycle.solvers._protocols import Problem

_PUBLISHED = (CycleFormulation, EdgeFormulation, EulerianFormulation, PushPullFormulation)
_DEFINING = (
    "n",
    "dim",
    "edges",
    "lower",
    "upper",
    "weights",
    "anchor_indices",
    "anchor_positions",
    "restraints",
    "observations",
)


@dataclass(frozen=True)
class Source:
    """A Pyomo model of an instance, and the builder that made it, if any did."""

    instance: Instance
    model: Any
    builder: Formulation | None
    prebuilt: bool

    @classmethod
    def of(cls, problem: Problem, formulation: Any) -> Source:
        if problem.loss != "squared":
            raise InputError(
                f"a Pyomo formulation has its own objective, and cannot take the {problem.loss} "
                "loss, whose scale follows the fit: leave out the formulation to use the default "
                "strategy, which can"
            )
        instance = with_corrections(problem.instance, problem._model.calibration.corrections)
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
        if source.builder is None and (terms := other_terms(instance)):
            raise InputError(
                f"a model that no builder of dgcycle made cannot take {terms}: build it with "
                "one, and then change it"
            )
        return source

    @property
    def has_centroid(self) -> bool:
        """Whether the model has a `centroid` of ours, and not a user's row of that name."""
        return type(self.builder) in _PUBLISHED and "centroid" in self.model._origin.components

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.instance, corrections_of(self.instance))

    def compiled(self) -> Program:
        from dgcycle.solvers._programs._compiler import compile_model

        calibration = self.calibration
        # Clocks, like national grids, have many digits before those that matter.
        offsets = np.zeros(self.instance.n)
        offsets[calibration.owners] = calibration.bases[: len(calibration.owners)]
        origins = {"offset": offsets if len(calibration.owners) else calibration.bases}
        centre = np.broadcast_to(origin_of(self.instance), self.instance.dim)
        program = compile_model(self.model, centre, origins if len(calibration.bases) else {})
        units = {"scale": calibration.unit / calibration.length} if calibration.fit_scale else {}
        return program.scaled(calibration.length, units)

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
        """The model's x, y, offsets and scale as they stand, with NaN where there is no value."""
        values: dict[str, Floats] = {}
        shapes: dict[str, tuple[int, ...]] = {**self._shapes()}
        if (unknowns := corrections_of(self.instance)).fit_offset or unknowns.offset_per:
            shapes["offset"] = (self.instance.n,) if unknowns.offset_per else ()
        if unknowns.fit_scale:
            shapes["scale"] = ()
        for name, shape in shapes.items():
            values[name] = np.full(shape, np.nan)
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
    for (field, ours), theirs in zip(
        _definition(origin.instance).items(), _definition(instance).values(), strict=True
    ):
        if not (ours == theirs if isinstance(ours, tuple) else np.array_equal(ours, theirs)):
            raise InputError(
                f"the model was built for another instance, {origin.instance!r}, which differs "
                f"from this one in `{field}`: build it from the instance that you solve. For "
                "options of `solve` that change the model, pass a builder in its place"
            )
    return origin.formulation


def _definition(instance: Instance) -> dict[str, Any]:
    known = instance._placement.known
    return {field: getattr(instance, field) for field in _DEFINING} | {
        "known coordinates or box": instance._limits,
        "soft_anchors": tuple(part.tobytes() for part in known or ()),
        **{option: (value,) for option, value in corrections_of(instance)._asdict().items()},
    }
