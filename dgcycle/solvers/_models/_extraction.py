"""What a model's variables say about the instance, whichever solver set them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgcycle import metrics
from dgcycle._terms._restraints import restraint_errors
from dgcycle._util._support import Floats
from dgcycle.formulations import Formulation
from dgcycle.recovery import recover_with_report
from dgcycle.solvers._models._source import Source
from dgcycle.solvers._protocols import Deadline, LocalSolution, Problem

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

    @classmethod
    def of(cls, problem: Problem, source: Source) -> Reader:
        defined = frozenset() if source.builder is None else source.model._origin.components
        return cls(problem, source.builder, defined)

    @property
    def norm(self) -> str:
        return getattr(self.builder, "norm", "l2")

    def errors(self, x: Floats) -> Floats:
        """Those of the edges, and then those of the restraints."""
        instance = self.problem.instance
        residuals = metrics.residuals(instance, x, norm=self.norm)
        return np.append(np.abs(residuals), restraint_errors(instance, x)[0])

    def realizes(self, x: Floats) -> bool:
        return bool(self.errors(x).max(initial=0.0) <= self.problem.tolerance)

    def misses_unseen(self, x: Floats) -> bool:
        """Whether `x` misses the tolerance by too little to show in the squared lengths."""
        instance = self.problem.instance
        errors = self.errors(x)[: instance.m]
        in_squares = (errors * (2 * instance.lower + errors)).max(initial=0.0)
        return not self.realizes(x) and in_squares < _RESOLUTION * instance.scale**2

    def initial_values(self, x: Floats, y: Floats | None = None) -> dict[str, Floats]:
        instance = self.problem.instance
        x = np.array(x, dtype=float)
        x[instance.anchor_indices] = instance.anchor_positions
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
        return LocalSolution(
            x=x,
            y=y,
            objective=objective,
            feasible=feasible,
            norm=self.norm,
            notes=tuple(notes),
            **fields,
        )
