"""What a model's variables say about the instance, whichever solver set them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgcycle import metrics
from dgcycle._model._unknowns import Corrections, offset_owners
from dgcycle._optimize._budget import Deadline
from dgcycle._util._geometry import edge_lengths, excess
from dgcycle._util._support import Floats
from dgcycle.formulations import Formulation
from dgcycle.formulations._unknowns import corrections_of, fitted_readings
from dgcycle.recovery import recover_with_report
from dgcycle.solvers._programs._source import Source
from dgcycle.solvers._protocols import FullSolution, LocalSolution, Problem

# The largest violation, relative to a constraint's own terms, at which it still holds.
FEASIBILITY = 1e-6
# Branch-and-bound holds a squared error to about 1e-8, so it cannot see a scaled error below this.
_RESOLUTION = 1e-4


def unsettled(solution: LocalSolution) -> LocalSolution:
    """Take back a global solver's claim that no fit is better."""
    note = "The errors are too small for the solver to resolve, so a realization may still exist."
    return replace(solution, proven=False, notes=(*solution.notes, note))


@dataclass(frozen=True)
class Reader:
    """Translates between coordinates and named arrays of variable values."""

    problem: Problem
    builder: Formulation | None
    components: frozenset[str]
    """The names that the builder defined. A user may have given any other a new meaning."""
    unit: float
    """A typical length, as the readings measure it."""

    @classmethod
    def of(cls, problem: Problem, source: Source) -> Reader:
        defined = frozenset() if source.builder is None else source.model._origin.components
        problem = replace(problem, instance=source.instance)
        return cls(problem, source.builder, defined, source.calibration.unit)

    @property
    def unknowns(self) -> Corrections:
        return corrections_of(self.problem.instance)

    @property
    def norm(self) -> str:
        return getattr(self.builder, "norm", "l2")

    def errors(self, x: Floats) -> Floats:
        """Those of the edges, with the best offsets and scale, and then those of other terms."""
        instance = self.problem.instance
        readings = fitted_readings(instance, edge_lengths(x, instance.edges, self.norm))[0]
        errors = [
            excess(readings, instance.lower, instance.upper),
            self.problem._model.restraint_errors(x)[0],
        ]
        if (known := instance._placement.known) is not None:
            errors.append((x[known.vertices] - known.positions)[known.sigmas > 0])
        return np.abs(np.concatenate(errors))

    def realizes(self, x: Floats) -> bool:
        return bool(self.errors(x).max(initial=0.0) <= self.problem.tolerance)

    def misses_unseen(self, x: Floats) -> bool:
        """Whether `x` misses the tolerance by too little to show in the squared lengths."""
        instance = self.problem.instance
        errors = self.errors(x)[: instance.m]
        lengths = self.unit if self.unknowns else instance.lower
        in_squares = (errors * (2 * lengths + errors)).max(initial=0.0)
        return not self.realizes(x) and in_squares < _RESOLUTION * self.unit**2

    def initial_values(self, x: Floats, y: Floats | None = None) -> dict[str, Floats]:
        instance = self.problem.instance
        x = np.clip(x, *instance._limits)
        if y is None:
            y = x[instance.edges[:, 0]] - x[instance.edges[:, 1]]
        own = {} if self.builder is None else self.builder.initial_values(instance, x, y)
        return {"x": x, "y": y} | {name: own[name] for name in own.keys() & self.components}

    def solution(
        self,
        values: dict[str, Floats],
        deadline: Deadline,
        *,
        objective: float,
        violation: tuple[float, str],
        **fields: Any,
    ) -> LocalSolution:
        """Read the points from `values`, and note whatever is wrong with them."""
        instance = self.problem.instance
        x, y = values.get("x"), values.get("y")
        notes = []
        if x is None:
            assert y is not None
            # Even past the deadline there must be points: they then follow a spanning tree.
            recovery = recover_with_report(instance, y, time_limit=min(deadline.remaining, 1e9))
            x = recovery.x
            if np.abs(recovery.mismatch).max(initial=0.0) > self.problem.tolerance:
                verdict = "" if self.realizes(x) else ", so it gives no realization"
                notes.append(
                    f"The model's y does not sum to zero round every cycle{verdict}. x is the "
                    f"nearest set of points, and misses y by {recovery.inconsistency:.3g} in all."
                )
        feasible = violation[0] <= FEASIBILITY
        if not feasible:
            notes.append(
                f"The model's constraints do not hold at this point: {violation[1]!r} is the "
                "furthest from holding."
            )
        kind: Any = LocalSolution
        if self.unknowns:
            kind, fields = FullSolution, fields | self._calibration(x, values)
        return kind(
            x=x,
            y=y,
            objective=objective,
            feasible=feasible,
            norm=self.norm,
            notes=tuple(notes),
            **fields,
        )

    def _calibration(self, x: Floats, values: dict[str, Floats]) -> dict[str, Any]:
        """The fields of a solution that has offsets or a scale."""
        instance, offset_per = self.problem.instance, self.unknowns.offset_per
        fields: dict[str, Any] = {"scale": float(values["scale"])} if "scale" in values else {}
        offset: Any = values.get("offset", 0.0)
        if offset_per:
            fields["offsets"] = offset
            offset = offset[offset_owners(instance.edges, offset_per)].sum(axis=1)
        elif "offset" in values:
            fields["offset"] = offset = float(offset)
        scale = fields.get("scale", 1.0)
        return fields | {"residuals": metrics.residuals(instance, x, offset=offset, scale=scale)}
