"""The one multistart loop."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dgcycle._optimize._budget import Deadline, pass_seconds
from dgcycle._util._arguments import one_of, positive_number, random_generator, whole_number
from dgcycle._util._support import Seed, on_ctrl_c, one_blas_thread
from dgcycle.errors import InputError, SolverError
from dgcycle.result import Result, StartRecord
from dgcycle.solvers._matrix_free import MatrixFree
from dgcycle.solvers._parallel import outcomes
from dgcycle.solvers._programs._ipopt import Ipopt
from dgcycle.solvers._programs._pyomo_solver import PyomoSolver
from dgcycle.solvers._protocols import LocalSolver, Problem, Start
from dgcycle.solvers._stages import Measured
from dgcycle.solvers._stopping import Patience, most_starts
from dgcycle.solvers._stream import Job, Outcome
from dgcycle.solvers.starts import NAMED_STARTS, start_for

_OWN_SOLVERS = (MatrixFree, Ipopt, PyomoSolver)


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
        The mixed-integer formulations go to HiGHS.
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
            raise InputError(f"the local solver must be an object such as Ipopt(); got {solver!r}")

    def _solver(self) -> LocalSolver:
        if self.local_solver is not None:
            return self.local_solver
        if self.formulation is None:
            return MatrixFree()
        is_mixed_integer = getattr(_builder(self.formulation), "norm", "l2") != "l2"
        return PyomoSolver("highs") if is_mixed_integer else Ipopt()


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
    """Run a strategy. Decisions follow the order of the starts, whoever computes them."""
    began = time.perf_counter()
    job = prepared(strategy, problem, seed, time_limit, jobs, executor)
    deadline = job.deadline
    stream = outcomes(
        job, strategy.starts or most_starts(strategy.formulation), jobs=jobs, executor=executor
    )

    history: list[StartRecord] = []
    patience = Patience(problem)
    best: Outcome | None = None
    reason = "starts"
    with one_blas_thread(), ctrl_c_expires(deadline), closing(stream):
        try:
            for outcome in stream:
                history.append(outcome.record)
                if outcome.solution is not None and (
                    best is None or outcome.rank(problem) < best.rank(problem)
                ):
                    best = outcome
                if progress is not None:
                    progress(outcome.record)
                if deadline.expired:
                    continue  # the stream ends by itself, after the starts that workers hold
                if stop := _stop_reason(best, problem, deadline):
                    reason = stop
                    break
                if strategy.starts is None and patience.runs_out(outcome):
                    reason = "no_improvement"
                    break
            else:
                reason = _stop_reason(best, problem, deadline) or reason
        except KeyboardInterrupt:
            if best is None:
                raise
            reason = "interrupted"
    if best is None:
        raise empty_handed(history, deadline)
    return result_of(best, strategy, job, history, reason, time.perf_counter() - began)


def prepared(
    strategy: Multistart,
    problem: Problem,
    seed: Seed,
    time_limit: float | None,
    jobs: int,
    executor: Executor | None,
) -> Job:
    """Check the options of a run, and do the work that its starts share."""
    if time_limit is not None:
        # Measuring the answer takes a few passes over the edges, which a huge graph notices.
        wrap_up = 2.5 * pass_seconds(problem.instance.m * problem.instance.dim)
        time_limit = positive_number("the time limit", time_limit) - wrap_up
    if whole_number("jobs", jobs) > 1 and executor is not None:
        raise InputError("give jobs or an executor, not both")
    drawn = int(random_generator(seed).integers(2**32))
    seed = int(seed) if seed is not None and not hasattr(seed, "integers") else drawn
    deadline = Deadline(time_limit)
    local_solver = strategy._solver()
    if (beyond := problem._beyond_lengths) and not isinstance(local_solver, _OWN_SOLVERS):
        raise InputError(f"only dgcycle's own local solvers can take {beyond}")
    solver = local_solver.prepare(problem, strategy.formulation)
    return Job(problem, start_for(problem, strategy.init), solver, seed, deadline)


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
        notes=solution.notes,
        _disputed=solution.disputed if isinstance(solution, Measured) else (),
    )
    return result._knowing(residuals=outcome.residuals, _biconnected=outcome.biconnected)


def _method_name(strategy: Multistart) -> str:
    formulation = strategy.formulation
    if formulation is None:
        return "quartic" if strategy.local_solver == MatrixFree(objective="quartic") else "default"
    return str(getattr(_builder(formulation), "name", type(formulation).__name__))


def _builder(formulation: Any) -> Any:
    """The builder behind a built model, or else the formulation itself."""
    return formulation._origin.formulation if hasattr(formulation, "_origin") else formulation


def _stop_reason(best: Outcome | None, problem: Problem, deadline: Deadline) -> str | None:
    if best is not None and best.solution is not None:
        if best.solution.feasible and best.largest_error <= problem.tolerance:
            return "tolerance"
        if best.solution.proven:
            return "proven"
    if deadline.expired:
        return "interrupted" if deadline.interrupted else "time_limit"
    return None


def ctrl_c_expires(deadline: Deadline) -> AbstractContextManager[None]:
    """Let the first Ctrl-C end the running start gently, so that its progress is kept."""

    def expire() -> None:
        if deadline.interrupted:
            raise KeyboardInterrupt
        deadline.interrupted = True

    return on_ctrl_c(expire)
