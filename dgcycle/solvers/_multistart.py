"""The one multistart loop, for the best solution or for several distinct ones."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dgcycle._model._unknowns import Corrections
from dgcycle._optimize._budget import Deadline, pass_seconds, seconds_left
from dgcycle._results._comparison import compare, in_frame_of
from dgcycle._util._arguments import one_of, positive_number, random_generator, whole_number
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Seed, one_blas_thread
from dgcycle.errors import InputError, SolverError
from dgcycle.formulations import by_name
from dgcycle.result import Result, StartRecord
from dgcycle.solvers._matrix_free import MatrixFree
from dgcycle.solvers._mirrored_paths import SmoothStart
from dgcycle.solvers._programs._ipopt import Ipopt
from dgcycle.solvers._programs._newton import Newton
from dgcycle.solvers._programs._pyomo_solver import PyomoSolver
from dgcycle.solvers._protocols import (
    BROKEN,
    FullSolution,
    LocalSolution,
    LocalSolver,
    Problem,
    Start,
)
from dgcycle.solvers._stopping import Best, Keeper, most_starts
from dgcycle.solvers._stream import Job, Outcome, outcomes
from dgcycle.solvers.starts import NAMED_STARTS
from dgcycle.solvers.starts._auto import ConstructedStart, GivenStart

_OWN_SOLVERS = (MatrixFree, Ipopt, Newton, PyomoSolver)
_NAMED_SOLVERS = {"ipopt": Ipopt, "newton": Newton}

# In typical lengths. Two descents into one minimum end nearer than this at every point.
_SAME_PLACE = 0.02
# Give up after so many starts in a row that add nothing: a floor, and more for each model that
# is known, because the last of many takes the longest to draw.
_FRUITLESS, _FRUITLESS_PER_MODEL = 20, 5
_MISFOLDED, _FEWEST_SPARE = 3.0, 2  # times the best objective; and starts that may replace such
_LOCAL_FAULTS = 2.5e-3  # squared typical lengths for each point: a few wrong rotamers cost less
_FRUITLESS_WORK, _LEAST_FRUITLESS = 20.0, 3  # or, where starts are dear, after so many seconds


@dataclass(frozen=True)
class Multistart:
    """A strategy: run a local solver from one start after another, and keep the best.

    ``Multistart()`` is the default strategy, and
    ``Multistart(CycleFormulation(), Ipopt(), init="random", starts=10)`` is the paper's.

    Parameters
    ----------
    formulation : builder or built Pyomo model, optional
        What the local solver minimises. The matrix-free solver needs none.
    local_solver : LocalSolver, optional
        By default :class:`MatrixFree` without a formulation, and :class:`Ipopt` with one.
        The mixed-integer formulations go to HiGHS. :class:`Newton` is quicker where it applies.
    init : {"auto", "random", "buildup", "lifted"} or Start
        Where starts come from.
    starts : int, optional
        The most starts to run. By default the loop ends when more stop helping.
    """

    formulation: Any = None
    local_solver: LocalSolver | None = None
    _: KW_ONLY
    init: str | Start = "auto"
    starts: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.init, type) or not hasattr(self.init, "propose"):
            one_of("init", self.init, NAMED_STARTS)
        if self.starts is not None:
            whole_number("starts", self.starts)
        solver: Any = self.local_solver
        if solver is not None and (isinstance(solver, type) or not hasattr(solver, "prepare")):
            raise InputError(
                f"the local solver must be an object such as Ipopt() or Newton(); got {solver!r}"
            )

    def _solver(self) -> LocalSolver:
        if self.local_solver is not None:
            return self.local_solver
        if self.formulation is None:
            return MatrixFree()
        is_mixed_integer = getattr(_builder(self.formulation), "norm", "l2") != "l2"
        return PyomoSolver("highs") if is_mixed_integer else Ipopt()


def check_solver(solver: str | None, formulations: Iterable[Any]) -> None:
    if solver is not None and all(each == "default" for each in formulations):
        raise InputError(
            f"--solver {solver} (in Python, solver=) solves a Pyomo model, and the default "
            "strategy has none: add --formulation, as in --formulation cycle"
        )


def named_strategy(formulation: Any, *, solver: str | None = None, **options: Any) -> Multistart:
    """From the command line's words. The default strategy keeps its own local solver."""
    if formulation in (None, "default"):
        return Multistart(**options)
    builder = by_name(formulation) if isinstance(formulation, str) else formulation
    return Multistart(builder, None if solver is None else _NAMED_SOLVERS[solver](), **options)


def run(
    strategy: Multistart,
    problem: Problem,
    *,
    seed: Seed = None,
    time_limit: float | None = None,
    progress: Callable[[StartRecord], object] | None = None,
    jobs: int = 1,
    executor: Executor | None = None,
) -> Result:
    """Run a strategy for its best result. Decisions follow the order of the starts."""
    began = time.perf_counter() - problem._seconds_to_pose
    job = prepared(strategy, problem, seed, time_limit, jobs, executor)
    best = Best(problem)
    most = strategy.starts or most_starts(strategy.formulation)
    history, reason = loop(job, best, most, strategy.starts is None, progress, jobs, executor)
    if best.outcome is None:
        raise empty_handed(history, job.deadline)
    seconds = time.perf_counter() - began
    return result_of(best.outcome, strategy, job, history, best.verdict or reason, seconds)


def run_by(
    deadline: Deadline,
    problem: Problem,
    *,
    strategy: Multistart | None = None,
    starts: int | None = None,
    seed: Seed = 0,
    share: float = 1.0,
    **options: Any,
) -> Result:
    """A strategy as a step of other work: it shares that work's time and its Ctrl-C.

    `options` are those of `run`.
    """
    strategy, seconds = strategy or Multistart(), seconds_left(deadline, share)
    strategy = strategy if starts is None else replace(strategy, starts=starts)
    found = run(strategy, problem, seed=seed, time_limit=seconds, **options)
    deadline.interrupted |= found.stop_reason == "interrupted"
    return found


def loop(
    job: Job,
    keeper: Keeper,
    most: int,
    patient: bool,
    progress: Callable[[StartRecord], object] | None,
    jobs: int,
    executor: Executor | None,
) -> tuple[tuple[StartRecord, ...], str]:
    """Give the outcomes of at most so many starts to a keeper, and say why they ended."""
    deadline, stream = job.deadline, outcomes(job, most, jobs=jobs, executor=executor)
    history: list[StartRecord] = []
    with one_blas_thread(), deadline._on_ctrl_c(), closing(stream):
        try:
            for outcome in stream:
                history.append(outcome.record)
                keeper.keep(outcome)
                if progress is not None:
                    progress(outcome.record)
                # Past the deadline the stream ends by itself, after the starts that workers hold.
                if not deadline.expired and (reason := keeper.stop_reason(outcome, patient)):
                    return tuple(history), reason
        except KeyboardInterrupt:
            deadline.interrupted = True
    if deadline.expired:
        return tuple(history), "interrupted" if deadline.interrupted else "time_limit"
    return tuple(history), "starts"


def prepared(
    strategy: Multistart,
    problem: Problem,
    seed: Seed,
    time_limit: float | None,
    jobs: int,
    executor: Executor | None,
    *,
    varied: bool = False,
) -> Job:
    """Check the options of a run, and do the work that its starts share."""
    if time_limit is not None:
        # Measuring the answer takes a few passes over the edges, which a huge graph notices.
        wrap_up = 2.5 * pass_seconds(problem.instance.m * problem.instance.dim)
        time_limit = positive_number("the time limit", time_limit) - wrap_up
    if whole_number("jobs", jobs) > 1 and executor is not None:
        raise InputError("give jobs or an executor, not both")
    seed, deadline = whole_seed(seed), Deadline(time_limit)
    local_solver = strategy._solver()
    if not isinstance(local_solver, _OWN_SOLVERS) and (unseen := _unseen_by_others(problem)):
        raise InputError(f"only dgcycle's own local solvers can take {unseen}")
    solver = local_solver.prepare(problem, strategy.formulation)
    source = NAMED_STARTS[strategy.init] if isinstance(strategy.init, str) else strategy.init
    if varied and isinstance(source, ConstructedStart) and source.adaptive:
        source = replace(source, varied=True)
    if problem._smooth_start is not None:
        source = SmoothStart(problem._smooth_start, source)
    elif problem._start is not None:
        source = GivenStart(source)
    ours = isinstance(strategy.init, str) and problem._start is None
    return Job(problem, source, solver, seed, deadline, ours and strategy.formulation is not None)


def whole_seed(seed: Seed) -> int:
    """The number that repeats a run."""
    drawn = int(random_generator(seed).integers(2**32))
    return int(seed) if seed is not None and not hasattr(seed, "integers") else drawn


def _unseen_by_others(problem: Problem) -> str:
    """What the public protocol of a local solver has no place for."""
    instance = problem.instance
    parts = [
        f"observations ({instance._observation_kinds})" * bool(instance.observations),
        str(instance._placement),
        "smooth paths" * (instance._tracks is not None),
        str(Corrections(False, problem.offset_per, problem.fit_scale)),
    ]
    return ", ".join(filter(None, parts))


def empty_handed(history: Sequence[StartRecord], deadline: Deadline) -> BaseException:
    if deadline.interrupted:
        return KeyboardInterrupt()
    cause = history[-1].error if history else "the time limit came first"
    return SolverError(f"no start gave coordinates ({len(history)} ran): {cause}")


def result_of(
    outcome: Outcome,
    strategy: Multistart,
    job: Job,
    history: Sequence[StartRecord],
    reason: str,
    seconds: float,
) -> Result:
    problem, solution = job.problem, outcome.solution
    assert solution is not None
    full = solution if isinstance(solution, FullSolution) else None
    fault = solution._fault or BROKEN * (not solution.feasible)
    result = Result(
        instance=problem.instance,
        x=solution.x,
        objective=float(solution.objective),
        tolerance=problem.tolerance,
        stop_reason=reason,
        history=tuple(history),
        seconds=seconds,
        seed=job.seed,
        method=_method_name(strategy),
        norm=solution.norm,
        loss=problem.loss,
        noise=solution.noise,
        offset=solution.offset,
        scale=solution.scale,
        _offset_per=problem.offset_per,
        _offsets=solution.offsets,
        y=solution.y,
        bound=solution.bound,
        proof=solution.proof,
        variables=solution.variables,
        duals=solution.duals,
        notes=(fault, *solution.notes) if fault else solution.notes,
        _warnings=(fault,) if fault else (),
        _flaw="constraints" if not solution.feasible else "solver" * bool(fault),
        _disputed=full.disputed if full else (),
        _unplaced=full.unplaced if full else (),
        _observed=full.observed if full else None,
    )
    if problem._start is not None and (motion := _allowed_motion(strategy, solution)):
        result = in_frame_of(result, problem._start, turn=motion == "rigidly")
    else:
        result._with_cached(residuals=outcome.residuals)
    return result._with_cached(_biconnected=outcome.biconnected)


def _allowed_motion(strategy: Multistart, solution: LocalSolution) -> str:
    """A user's model or solver may have pinned the points in ways that we cannot see."""
    is_matrix_free = strategy.formulation is None and isinstance(strategy._solver(), MatrixFree)
    return "rigidly" if is_matrix_free else solution._movable


def _method_name(strategy: Multistart) -> str:
    formulation = strategy.formulation
    if formulation is None:
        return "quartic" if strategy.local_solver == MatrixFree(objective="quartic") else "default"
    return str(getattr(_builder(formulation), "name", type(formulation).__name__))


def _builder(formulation: Any) -> Any:
    """The builder behind a built model, or else the formulation itself."""
    return formulation._origin.formulation if hasattr(formulation, "_origin") else formulation


class Found(NamedTuple):
    models: list[Result]  # best first
    history: tuple[StartRecord, ...]
    stop_reason: str
    unfinished: bool  # the only model is that of a start that was cut short


class Shapes:
    """Solutions of which no two are the same after a motion that the instance allows."""

    def __init__(self, typical_length: float) -> None:
        self._within = _SAME_PLACE * typical_length
        self._results: list[Result] = []
        self._radii: list[Floats] = []

    def place_of(self, result: Result) -> int:
        """The number of its shape, counted in order of appearance."""
        # No motion changes the distances from the centre, so they rule most shapes out at once.
        radii = row_norms(result.x - result.x.mean(axis=0))
        gaps = np.abs(np.reshape(self._radii, (-1, len(radii))) - radii).max(axis=1)
        gaps *= not result._symmetry.scales
        for place in np.flatnonzero(gaps <= 2 * self._within).tolist():
            known = self._results[place].x
            if row_norms(compare(result, known, "").x - known).max() <= self._within:
                return place
        self._results.append(result)
        self._radii.append(radii)
        return len(self._results) - 1


def distinct_solutions(
    strategy: Multistart,
    job: Job,
    count: int,
    *,
    near_misses: bool,
    is_sound: Callable[[Floats], bool] | None = None,
    progress: Callable[[StartRecord], object] | None,
    jobs: int,
    executor: Executor | None,
) -> Found:
    """Without `near_misses`, one realization rules out all solutions that are none.

    With `is_sound`, a few more starts replace those that are not, or are far worse than the best.
    """
    began, keeper = time.perf_counter(), _Distinct(strategy, job, count, near_misses, is_sound)
    most = strategy.starts or count * (_FRUITLESS + _FRUITLESS_PER_MODEL * count)
    history, reason = loop(job, keeper, most, strategy.starts is None, progress, jobs, executor)
    kept = keeper.best()
    if not (kept := kept or sorted(keeper.unfinished, key=lambda each: each.rank(job.problem))[:1]):
        raise empty_handed(history, job.deadline)
    seconds = time.perf_counter() - began
    models = [result_of(outcome, strategy, job, history, reason, seconds) for outcome in kept]
    return Found(models, history, reason, not keeper.ranked())


class _Distinct:
    def __init__(
        self,
        strategy: Multistart,
        job: Job,
        count: int,
        near_misses: bool,
        is_sound: Callable[[Floats], bool] | None,
    ) -> None:
        self._strategy, self._job, self._count = strategy, job, count
        self._near_misses = near_misses
        self._is_sound, self._unsound = is_sound, set[int]()
        self._shapes = Shapes(job.problem._model.length)
        self._best_of: dict[int, Outcome] = {}
        self._known, self._fruitless = 0, list[float]()  # the work of each start that added none
        self.unfinished: list[Outcome] = []

    def keep(self, outcome: Outcome) -> None:
        if outcome.solution is not None and outcome.cut_short:
            self.unfinished.append(outcome)
        elif outcome.solution is not None:
            place = self._shapes.place_of(result_of(outcome, self._strategy, self._job, (), "", 0))
            rivals = self._best_of.get(place, outcome), outcome
            self._best_of[place] = min(rivals, key=self._rank)
            if self._is_sound is not None and not self._is_sound(outcome.solution.x):
                self._unsound.add(outcome.record.index)
        before, self._known = self._known, len(self.ranked())
        self._fruitless = [*self._fruitless, outcome.work] if self._known == before else []

    def stop_reason(self, outcome: Outcome, patient: bool) -> str | None:
        works = self._fruitless
        if patient and self._known >= self._count + self._replacements():
            return "models"
        dear = len(works) >= _LEAST_FRUITLESS and sum(works) > _FRUITLESS_WORK
        hopeless = dear or len(works) >= _FRUITLESS + _FRUITLESS_PER_MODEL * self._known
        return "no_improvement" if patient and hopeless else None

    def ranked(self) -> list[Outcome]:
        order = sorted(self._best_of.values(), key=self._rank)
        if self._near_misses or not order:
            return order
        return [each for each in order if self._rank(each)[:2] == self._rank(order[0])[:2]]

    def best(self) -> list[Outcome]:
        sound_first = sorted(self.ranked(), key=lambda each: each.record.index in self._unsound)
        return sorted(sound_first[: self._count], key=self._rank)

    def _replacements(self) -> int:
        if self._is_sound is None or not (order := self.ranked()):
            return 0
        costs = [self._rank(each)[2] for each in order]
        instance = self._job.problem.instance
        limit = max(_MISFOLDED * costs[0], _LOCAL_FAULTS * instance.n * instance.scale**2)
        poor = sum(
            each.record.index in self._unsound or cost > limit
            for each, cost in zip(order, costs, strict=True)
        )
        # If all are poor, the data is at fault.
        return min(poor, max(_FEWEST_SPARE, self._count // 2 * (poor < len(order))))

    def _rank(self, outcome: Outcome) -> tuple[bool, bool, float]:
        return outcome.rank(self._job.problem)
