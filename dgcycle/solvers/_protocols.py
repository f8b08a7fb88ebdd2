"""The pieces that the multistart loop joins: a source of starts and a local solver."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dgcycle._model._model import Model
from dgcycle._model._unknowns import Corrections, FittedObservations, UnknownValues
from dgcycle._optimize._budget import Budget, Deadline
from dgcycle._util._support import Floats
from dgcycle.instance import Instance

BROKEN = "the model's constraints do not hold at these points"


@dataclass(frozen=True, kw_only=True)
class Problem:
    """An instance, and what counts as a good fit to it."""

    instance: Instance
    tolerance: float
    loss: str = "squared"
    fit_offset: bool = False
    offset_per: str | None = None
    fit_scale: bool = False
    _default_tolerance: bool = False  # then it decides the status, and nothing about the fit
    _start: Floats | None = field(default=None, compare=False)  # the user's; NaN where it has none
    _guesses: UnknownValues | None = field(default=None, compare=False)  # that came with it
    _start_vectors: Floats | None = field(default=None, compare=False)  # set on a built model's y
    _seconds_to_pose: float = field(default=0.0, compare=False)
    _smooth_start: FullStart | None = field(default=None, compare=False)  # that chose the stiffness

    @classmethod
    def _of(
        cls,
        model: Model,
        start: Floats | None = None,
        guesses: UnknownValues | None = None,
        vectors: Floats | None = None,
    ) -> Problem:
        problem = cls(
            instance=model.instance,
            tolerance=model.tolerance,
            loss=model.loss,
            **model.calibration.corrections._asdict(),
            _default_tolerance=not model.tolerance_chosen,
            _start=start,
            _guesses=guesses,
            _start_vectors=vectors,
        )
        vars(problem)["_model"] = model
        return problem

    @cached_property
    def _model(self) -> Model:
        """The one that all stages of all starts share."""
        return Model(
            self.instance,
            Corrections(self.fit_offset, self.offset_per, self.fit_scale),
            tolerance=None if self._default_tolerance else self.tolerance,
            loss=self.loss,
            near=self._start,
            guesses=self._guesses,
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what the solver has attached, such as factors: a worker makes its own."""
        return {each.name: getattr(self, each.name) for each in fields(self)}


@dataclass(frozen=True, kw_only=True)
class Attempt:
    """One turn of the loop: its number from 0, its own random stream, and the deadline."""

    index: int
    rng: np.random.Generator
    deadline: Deadline

    def _budget(self, model: Model) -> Budget:
        return Budget(model.goal, self.rng, self.deadline)


@dataclass(frozen=True)
class StartPoint:
    """Where a local solve begins. Without edge vectors `y`, they follow from `x`."""

    x: Floats
    y: Floats | None = None
    offset: float | None = None
    init: str = ""
    """The name shown in the start's record."""
    work: float = 0.0
    """What it cost, in seconds estimated from counted operations; it guides when to stop."""


@dataclass(frozen=True, kw_only=True)
class LocalSolution:
    """Where a local solve ended. Fields named as in :class:`~dgcycle.Result` go there."""

    x: Floats
    objective: float
    merit: float | None = None
    """What starts are ranked by, lowest first, when that is not `objective`."""
    feasible: bool = True
    """False when the model's own constraints do not hold; such a start ranks last."""
    proven: bool = False
    """True when no other start can do better."""
    iterations: int = 0
    work: float | None = None
    message: str = ""
    y: Floats | None = None
    norm: str = "l2"
    noise: float | None = None
    offset: float | None = None
    offsets: Floats | None = None
    """One for each vertex, and NaN for a vertex that has none."""
    scale: float | None = None
    bound: float | None = None
    proof: str | None = None
    notes: tuple[str, ...] = ()
    variables: Mapping[str, Any] = field(default_factory=dict)
    duals: Mapping[str, Any] = field(default_factory=dict)
    # How a model's points may be moved into a start's frame: "rigidly", "by shifts", or not at all.
    _movable: str = ""
    _fault: str = ""  # why the points are no solution of the model
    _ends: str = ""  # the reason to run no other start, where none would help and none is proven


@dataclass(frozen=True, kw_only=True)
class FullStart(StartPoint):
    """A start of our own, which has a value for every unknown of the model."""

    parameters: Floats
    repairable: bool = False  # repair may follow, so the first descent can be rough
    settled: bool = False  # only paths are left to fit: all that they share is estimated


@dataclass(frozen=True, kw_only=True)
class FullSolution(LocalSolution):
    """A solution whose residuals came from its `x` already; on a huge graph that pass counts."""

    residuals: Floats
    parameters: Floats | None = None
    observed: FittedObservations | None = None
    rough: bool = False  # it needs another descent
    disputed: tuple[tuple[int, ...], ...] = ()
    unplaced: tuple[int, ...] = ()


class Start(Protocol):
    """A source of starting points."""

    def propose(self, problem: Problem, attempt: Attempt) -> StartPoint | Floats:
        """Return (n, K) coordinates that depend only on the problem and the attempt."""


class PreparedSolver(Protocol):
    """A local solver bound to one problem. It must pickle, to run in parallel."""

    def __call__(self, start: StartPoint, attempt: Attempt) -> LocalSolution:
        """Descend from `start`, and return early if the deadline expires."""


class LocalSolver(Protocol):
    """Takes a starting point to a local minimum."""

    def prepare(self, problem: Problem, formulation: Any) -> PreparedSolver:
        """Do the work that all starts share, such as building and compiling a model."""
