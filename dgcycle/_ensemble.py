"""Many solutions instead of one: some distinct ones, or all that there are."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from dgcycle import metrics
from dgcycle._model._model import Model
from dgcycle._model._movement import MOVEMENT, with_movement
from dgcycle._model._options import check_instance
from dgcycle._optimize._budget import OutOfTimeError, deadline_for, seconds_left
from dgcycle._results._comparison import in_frame_of, superposed
from dgcycle._solve import Runner, automatically, posed
from dgcycle._util._arguments import random_generator, whole_number
from dgcycle._util._support import Seed, one_blas_thread
from dgcycle._util._wording import counted
from dgcycle.diagnostics._appraisal import judged
from dgcycle.diagnostics._noise_model import judged_by_sigmas
from dgcycle.diagnostics._rigidity._rank_tests import RankTests
from dgcycle.diagnostics._rigidity._trilateration import generic_rigidity
from dgcycle.errors import InputError, SolverError
from dgcycle.instance import Instance
from dgcycle.molecules._report import Report
from dgcycle.molecules._topology import Hands, is_molecule
from dgcycle.result import Ensemble, Result, StartRecord
from dgcycle.solvers import Deadline, Multistart, Problem
from dgcycle.solvers._branch_and_prune import NotDiscreteError, Tree
from dgcycle.solvers._multistart import distinct_solutions, prepared, whole_seed

_MOST_MODELS, _MOST_POINTS = 20_000, 5_000_000  # that "all" returns, and in all of them together
_SPELT_OUT = 10**30  # a larger count is given as a power
_RIGIDITY_SECONDS = 5.0  # for telling a flexible graph from a rigid one, in a refusal
_FAR_WORSE = 5  # times the best objective
_SLIGHT = 1.0  # squared typical lengths; restraints that nearly all hold cost less in all
_SHARE_FOR_CHOOSING = 0.5  # of a time limit
_INSTEAD = "ask for a number of models instead, as in --models 20"


def ensemble(
    instance: Instance,
    models: int | Literal["all"],
    strategy: Multistart | None = None,
    *,
    seed: Seed = None,
    time_limit: float | None = None,
    progress: Callable[[StartRecord], object] | None = None,
    jobs: int = 1,
    executor: Executor | None = None,
    **options: Any,
) -> Ensemble:
    """Find several distinct solutions, superposed and ranked. They are no statistical sample.

    Parameters
    ----------
    instance : Instance
    models : int or "all"
        How many. Fewer come back, with a note, if the search finds no more. ``"all"`` lists
        every incongruent realization of exact distances whose choices are discrete.
    strategy : Multistart, optional
        With ``Multistart(starts=100)``, that many starts run, and the best models are kept.
    seed, time_limit, progress, jobs, executor, **options
        As for :func:`solve`. At the time limit, or on Ctrl-C, the finished models are returned.

    Raises
    ------
    InputError
        If ``"all"`` cannot be listed. The message says why, or how many there are.

    Examples
    --------
    >>> rows = [("a", "b", 3), ("a", "c", 4), ("b", "c", 5), ("a", "d", 2), ("b", "d", 2)]
    >>> len(ensemble(Instance.from_edges(rows, dim=2), "all"))
    2
    """
    began = time.perf_counter()
    if options.pop("error_bars", False):
        raise InputError("error bars describe one fit, and not an ensemble: use dgcycle.solve")
    deadline = deadline_for(time_limit)
    check_instance(instance, "ensemble")
    instance = with_movement(instance, **{k: options.pop(k) for k in MOVEMENT if k in options})
    lists_all, choice = isinstance(models, str) and models == "all", None
    molecule = is_molecule(instance)
    if options.pop("auto", False) and not (lists_all or instance.has_intervals or molecule):
        seed, own = whole_seed(seed), strategy
        own = replace(own, starts=None) if isinstance(own, Multistart) else own
        search = Runner(own, seed, deadline._share(_SHARE_FOR_CHOOSING), None, jobs, executor)
        problem, first = automatically(instance, search, **options)
        choice = first.choice
    else:
        problem = posed(instance, strategy, progress, deadline, **options)
    unfinished = False
    if lists_all:
        if strategy not in (None, Multistart()):
            raise InputError("all models are listed by branch-and-prune, which takes no strategy")
        found = _every_realization(problem, deadline)
    else:
        count = whole_number('the number of models, unless it is "all",', models)
        strategy = strategy or Multistart()
        job = prepared(strategy, problem, seed, seconds_left(deadline), jobs, executor, varied=True)
        results, history, reason, unfinished = distinct_solutions(
            strategy,
            job,
            count,
            near_misses=molecule,  # measured restraints are not meant to hold to the last digit
            is_sound=Hands.of(instance).hold if molecule else None,
            progress=progress,
            jobs=jobs,
            executor=executor,
        )
        results = _judged([each._told(choice=choice) for each in results], problem._model, deadline)
        found = Ensemble(
            _models=tuple(results),
            stop_reason=reason,
            starts=len(history),
            seed=job.seed,
            notes=_notes(results, count, history, unfinished),
        )
    if molecule:
        report = Report(found._models)
        notes = (*found.notes, *report.notes(finished=not unfinished))
        found = replace(found, _models=report.models, notes=notes, _report=report)
    else:
        found = replace(found, _models=superposed(found._models, np.ones(instance.n, dtype=bool)))
    return replace(found, seconds=time.perf_counter() - began)


def _judged(results: Sequence[Result], model: Model, deadline: Deadline) -> list[Result]:
    """What is wrong with the readings is wrong for every model."""
    with deadline._on_ctrl_c():
        best = judged(results[0], model, deadline)
        others = [judged_by_sigmas(each, model, hurried=deadline.expired) for each in results[1:]]
    if best._flaw == "readings":
        told = {"notes": best.notes, "_warnings": best._warnings, "_flaw": best._flaw}
        others = [each._told(**told) for each in others]
    return [best, *others]


def _notes(
    models: Sequence[Result], wanted: int, history: Sequence[StartRecord], unfinished: bool
) -> tuple[str, ...]:
    notes, best = list(models[0].notes), models[0]
    if unfinished:
        notes.append("no start had time to finish: this is the best unfinished one")
    elif len(models) < wanted:
        notes.append(
            f"the search ended with only "
            f"{counted(len(models), 'distinct solution')} of the {wanted:,} asked for"
        )
    if failed := [record.error for record in history if record.error is not None]:
        notes.append(f"{counted(len(failed), 'start')} failed ({failed[0]})")
    floor = _SLIGHT * best.instance.scale**2 if best.instance.restraints else 0.0
    poor = sum(model.objective > max(_FAR_WORSE * best.objective, floor) for model in models)
    if poor and not best._within_tolerance and best.objective > 0:
        notes.append(
            f"the spread includes {counted(poor, 'model')} with over {_FAR_WORSE} times the best "
            "objective: more --starts than --models keeps only the best"
        )
    return tuple(notes)


def _every_realization(problem: Problem, deadline: Deadline) -> Ensemble:
    instance = problem.instance
    if instance.has_intervals:
        raise InputError(f"bounds allow a continuum of solutions, so none is last: {_INSTEAD}")
    model = problem._model
    if model.loss != "squared" or model.calibration.count:
        raise InputError(f"all models are listed only for distances that hold as given: {_INSTEAD}")
    placement = instance._placement
    if instance.observations or instance._tracks or placement.chart or placement.soft.any():
        others = ", ".join(instance._other_terms)
        raise InputError(f"branch-and-prune cannot list the realizations with {others}: {_INSTEAD}")
    tree = Tree(model, deadline)
    try:
        with one_blas_thread():
            tree.grow()
    except NotDiscreteError as error:
        raise InputError(f"{_why_not_discrete(tree, error)}: {_INSTEAD}") from None
    except OutOfTimeError:
        raise SolverError("the time limit came before all realizations were known") from None
    if tree.count > (most := min(_MOST_MODELS, max(_MOST_POINTS // instance.n, 1))):
        count = f"{tree.count}" if tree.count < _SPELT_OUT else f"2^{math.log2(tree.count):.10g}"
        raise InputError(
            f"there are {'up to ' * bool(instance._other_terms)}{count} realizations, and at most "
            f"{most} can be listed: {_INSTEAD}"
        )
    results = (
        Result(
            instance=instance,
            x=x,
            objective=metrics.stress(instance, x),
            tolerance=problem.tolerance,
            stop_reason="all",
        )
        for x in map(model.outward, tree.realizations())
    )
    realized = [result for result in results if result.status == "realized"]
    if not realized:
        raise InputError(
            "no realization is within the tolerance of "
            f"{instance._units().reading(problem.tolerance)}: if the distances "
            f"are rounded raise --tolerance, and if they are measured {_INSTEAD}"
        )
    if problem._start is not None:
        realized = [in_frame_of(result, problem._start) for result in realized]
    realized.sort(key=lambda result: result.objective)
    return Ensemble(_models=tuple(realized), stop_reason="all")


def _why_not_discrete(tree: Tree, error: NotDiscreteError) -> str:
    network, deadline = tree.network, Deadline(_RIGIDITY_SECONDS)
    tests = RankTests(network.dim, random_generator(0), deadline)
    if generic_rigidity(network.n, network.edges, network.dim, tests, deadline).rigid is False:
        return "the graph is flexible, so its edges allow a continuum of realizations"
    return f"branch-and-prune cannot list the realizations, because {error}"
