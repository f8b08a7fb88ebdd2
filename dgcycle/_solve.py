"""The main verb: run a strategy, then say how far to trust its answer."""

import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgcycle._data._placement import Points
from dgcycle._model._movement import with_movement
from dgcycle._model._options import check_instance, model_of
from dgcycle._optimize._budget import deadline_for
from dgcycle._results._solution import rows_by_label
from dgcycle._util._arguments import as_numbers
from dgcycle._util._support import Floats, Seed
from dgcycle.diagnostics._appraisal import appraised
from dgcycle.diagnostics._noise_model import with_estimated_noise
from dgcycle.diagnostics._selection._choosing import Chosen, chosen
from dgcycle.diagnostics._uncertainty._analysis import with_error_bars_by
from dgcycle.errors import DataWarning, InputError
from dgcycle.instance import Instance
from dgcycle.molecules._topology import is_molecule
from dgcycle.recovery import recover_with_report
from dgcycle.result import Result, StartRecord
from dgcycle.solvers import Deadline, MatrixFree, Multistart, Problem
from dgcycle.solvers._multistart import run_by, whole_seed
from dgcycle.solvers._programs._compiled import is_pyomo_model, points_set_on


def solve(
    instance: Instance,
    strategy: Multistart | None = None,
    *,
    start: Any = None,
    seed: Seed = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    auto: bool = False,
    loss: str | None = None,
    fit_offset: bool | None = None,
    offset_per: str | None = None,
    fit_scale: bool | None = None,
    sigma: float | None = None,
    relative_sigma: float | None = None,
    box: Any = None,
    soft_anchors: Any = False,
    smooth: bool = False,
    acceleration: float | None = None,
    every: Any = None,
    still: Any = None,
    error_bars: bool = False,
    progress: Callable[[StartRecord], object] | None = None,
    jobs: int = 1,
    executor: Executor | None = None,
) -> Result:
    """Find coordinates whose distances match the instance's.

    Parameters
    ----------
    instance : Instance
    strategy : Multistart, optional
        The default needs no tuning. Pass one to use a Pyomo formulation or other starts.
    start : mapping of label to position, array, pandas frame or Result, optional
        Approximate points, as the first start. Those that it lacks, or gives as NaN, are placed.
        With no anchors, the result stays in their frame. The default is any values that are set
        on a built model's `x` or `y`.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same result, for any number of workers, unless a time limit
        or Ctrl-C cuts the run short.
    tolerance : float, optional
        The largest distance error that counts as realized, in the data's units. The default
        is 2e-5 times the median distance. Without one, stated sigmas decide the status.
    time_limit : float, optional
        Seconds after which the best result so far is returned. Ctrl-C does the same.
    auto : bool
        Choose from the data whatever of the next six is left at None, and say why in
        `Result.choice`. See :doc:`/ranging`.
    loss : {"squared", "huber", "cauchy", "nlos"}, optional
        The first is the default. The others resist outliers, and find their scale from the data.
        ``"nlos"`` is for blocked paths: readings that may be far too long, but seldom too short.
    fit_offset : bool, optional
        Also estimate one constant that was added to every distance.
    offset_per : {"source", "target", "vertex"}, optional
        Estimate an offset for each vertex at that end of the readings, or at either end.
    fit_scale : bool, optional
        Estimate one factor on all readings. It needs anchors, or lengths of another kind.
    sigma, relative_sigma : float, optional
        A reading d has the variance ``sigma**2 + (relative_sigma * d)**2``.
    box : str or sequence, optional
        Limits for the points that are no anchors, as ``":,:,0:2.5"`` or ``[None, None, (0, 2.5)]``.
    soft_anchors : bool, float or mapping
        Let the anchors move by their standard deviations: those that their file states, one for
        all, or by label, each one number or one for each axis.
    smooth : bool
        For a log that was read with ``by=``: that column is time, each tag moves on a smooth
        path, and every reading counts at its own time. See :doc:`/tracks`.
    acceleration : float, optional
        How much a tag's velocity changes along one axis in a second, as a standard deviation.
        By default it is estimated for each tag.
    every : float, str or timedelta, optional
        Let frames and tables list positions at even steps of so many seconds, or of ``"500ms"``.
    still : sequence or str, optional
        The labels of points in a log that have one position, though it is unknown.
    error_bars : bool
        Let the result carry its :func:`~dgcycle.uncertainty` to summaries, frames and files. If
        the time limit or Ctrl-C comes first, or there can be none, a note says so.
    progress : callable, optional
        Called with the record of each start as it ends.
    jobs : int
        How many local processes run starts.
    executor : concurrent.futures.Executor, optional
        Runs the starts, in place of `jobs`.

    Examples
    --------
    >>> triangle = Instance.from_edges([("a", "b", 3), ("b", "c", 4), ("a", "c", 5)], dim=2)
    >>> solve(triangle, seed=0).status
    'realized'
    """
    check_instance(instance, "solve")
    instance = with_movement(
        instance, smooth=smooth, acceleration=acceleration, every=every, still=still
    )
    deadline = deadline_for(time_limit)
    options = {
        "tolerance": tolerance,
        "loss": loss,
        "fit_offset": fit_offset,
        "offset_per": offset_per,
        "fit_scale": fit_scale,
        "sigma": sigma,
        "relative_sigma": relative_sigma,
        "box": box,
        "soft_anchors": soft_anchors,
    }
    search = Runner(strategy, seed, deadline, progress, jobs, executor)
    if auto and not is_molecule(instance):  # whose lengths are not measured
        problem, result = automatically(instance, search, start=start, **options)
    else:
        problem = posed(instance, strategy, progress, deadline, start=start, **options)
        result = search(problem)
    if deadline.interrupted:
        result = replace(result, stop_reason="interrupted")
    with deadline._on_ctrl_c():
        result = appraised(result, problem._model, deadline)
        return with_error_bars_by(result, deadline) if error_bars else result


@dataclass(frozen=True)
class Runner:
    """How the caller wants a problem solved."""

    strategy: Multistart | None
    seed: Seed
    deadline: Deadline
    progress: Callable[[StartRecord], object] | None
    jobs: int
    executor: Executor | None

    def __call__(self, problem: Problem, *, starts: int | None = None) -> Result:
        return run_by(
            self.deadline,
            problem,
            strategy=self.strategy,
            starts=starts,
            seed=self.seed,
            progress=self.progress,
            jobs=self.jobs,
            executor=self.executor,
        )


def automatically(instance: Instance, search: Runner, start: Any = None, **options: Any) -> Chosen:
    """Solve under the model that suits the data, as far as `options` leave it open."""
    strategy, search = search.strategy, replace(search, seed=whole_seed(search.seed))
    if isinstance(strategy, Multistart) and strategy._solver() != MatrixFree():
        raise InputError(
            "--auto (in Python, auto=True) chooses among the models of the default strategy, and "
            "cannot be combined with a formulation or another local solver"
        )

    def pose(instance: Instance, options: dict[str, Any]) -> Problem:
        return posed(instance, strategy, search.progress, search.deadline, start=start, **options)

    return chosen(instance, options, pose, search, search.deadline)


def posed(
    instance: Instance,
    strategy: Multistart | None,
    progress: Callable[[StartRecord], object] | None,
    deadline: Deadline,
    *,
    start: Any = None,
    **options: Any,
) -> Problem:
    """Check the arguments that `solve` and `ensemble` share, and state the problem."""
    if not isinstance(strategy, Multistart | None):
        raise InputError(
            f"the strategy must be a Multistart, not a {type(strategy).__name__}: "
            "wrap a formulation as Multistart(formulation)"
        )
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of a start's record; got {progress!r}")
    if is_molecule(instance) and options.get("loss") not in (None, "squared"):
        raise InputError(
            "a robust loss cannot be combined with a molecule's restraints: it would write off "
            "bonds, and no restraint"
        )
    if is_molecule(instance) and any(map(options.get, ("fit_offset", "offset_per", "fit_scale"))):
        raise InputError(
            "an offset or a scale cannot be fitted to a molecule: its bonds would grow"
        )
    guesses = start.unknowns if isinstance(start, Result) else None
    start, vectors = None if start is None else point_rows(instance, start), None
    if strategy is not None and is_pyomo_model(strategy.formulation):
        start, vectors = _start_of_model(strategy.formulation, instance, start)
    model = model_of(instance, near=start, guesses=guesses, **options)
    return with_estimated_noise(Problem._of(model, start, guesses, vectors), deadline)


def _start_of_model(
    built: Any, instance: Instance, given: Floats | None
) -> tuple[Floats | None, Floats | None]:
    """The first start's points and edge vectors: those `given`, or else those set on the model."""
    x, y = points_set_on(built, instance)
    free = np.isnan(instance._given).any(axis=1)

    why_not = {}
    if given is not None:
        why_not = {name: "start= is given" for name, own in (("x", x), ("y", y)) if own is not None}
    elif x is not None and not np.isfinite(x[free]).all(axis=1).any():
        why_not["x"] = "no point has all its coordinates"
    elif x is not None and free.sum() > 1 and (x[free] == x[free][0]).all():
        why_not["x"] = "they put all points in one place"
    if y is not None and not (np.isfinite(y).all() and y.any()):
        why_not.setdefault("y", "some are missing" if y.any() else "all are 0")
    for name, why in why_not.items():
        message = f"the values set on the model's {name} are not used as a start, because {why}"
        warnings.warn(message, DataWarning, stacklevel=4)
    x, y = given if "x" in why_not or x is None else x, None if "y" in why_not else y
    if x is None and y is not None:
        x = recover_with_report(instance, y, time_limit=0).x
    return None if x is None else point_rows(instance, x), y


def point_rows(instance: Instance, start: Any, what: str = "the start") -> Floats:
    """With NaN for what it lacks."""
    if isinstance(start, Result):
        chart, known = start.instance._placement.chart, instance._positions
        start = Points((label, at) for label, at in start.positions.items() if label in known)
        start.axes = chart.axes if chart else ()
    elif isinstance(start, str | os.PathLike):
        keyword = "start=" if what == "the start" else "evaluate"
        raise InputError(f"{keyword} takes points: read a file of them with dgcycle.io.read_points")
    elif is_pyomo_model(start) or hasattr(start, "build"):
        raise InputError(f"{what} must be points: dgcycle.evaluate reads those of a solved model")
    rows = as_numbers(what, rows_by_label(instance, start, what), (instance.n, instance.dim))
    if np.isinf(rows).any():
        label = instance.labels[int(np.isinf(rows).any(axis=1).argmax())]
        raise InputError(f"in {what}, a coordinate of {label!r} is infinite")
    if np.isnan(rows.sum(axis=1)).all():
        raise InputError(f"{what} has no point of this instance with all its coordinates")
    return rows
