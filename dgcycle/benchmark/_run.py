"""Running every formulation on every instance."""

import hashlib
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dgcycle import datasets
from dgcycle._parallel._dispatch import Dispatcher
from dgcycle._solve import solve
from dgcycle._util._arguments import one_of, positive_number, whole_number
from dgcycle._util._support import on_ctrl_c
from dgcycle._util._wording import FORMULATIONS, INITS, SOLVERS
from dgcycle.benchmark._store import Row, Store
from dgcycle.errors import DgcycleError, InputError
from dgcycle.formulations import by_name
from dgcycle.instance import Instance
from dgcycle.io import read
from dgcycle.solvers import Multistart
from dgcycle.solvers._multistart import check_solver, named_strategy
from dgcycle.solvers._programs._compiled import is_pyomo_model

PAPER_FORMULATIONS = ("cycle", "eulerian", "edge")


Source: TypeAlias = Instance | str | os.PathLike[str]


def run(
    instances: Iterable[Source] | Source,
    formulations: Any = PAPER_FORMULATIONS,
    *,
    solver: str | None = None,
    init: str = "auto",
    starts: int | None = None,
    seed: int = 0,
    repeats: int = 1,
    tolerance: float | None = None,
    time_limit: float | None = None,
    out: str | os.PathLike[str] | None = None,
    read_options: Mapping[str, Any] | None = None,
    progress: Callable[[Row, int], object] | None = None,
    jobs: int = 1,
    executor: Executor | None = None,
) -> list[Row]:
    """Solve each instance with each formulation. A run that fails does not end the others.

    Parameters
    ----------
    instances : iterable of Instance, path or str
        A string that names no file may name one of the paper's instances, and ``"paper"``
        stands for all 15.
    formulations : str or builder, several of them, or a mapping of str to builder or Multistart
        Names are as on the command line, where ``"default"`` is the default strategy. `out`
        knows builders and strategies of your own only by their names.
    solver : {"ipopt", "newton"}, optional
        The local solver of the formulations.
    init, starts
        As for :class:`~dgcycle.solvers.Multistart`. A strategy of your own brings these three.
    seed, tolerance, time_limit
        As for :func:`dgcycle.solve`, for each run.
    repeats : int
        Run each formulation on each instance with so many seeds, counting up from `seed`.
        A file may be resumed with more.
    out : path, optional
        A CSV file that gets each row as it ends. Rows already there are not run again. A file
        made with other settings or data, or by another program, is refused and left alone.
    read_options : mapping, optional
        Passed to :func:`dgcycle.read`.
    progress : callable, optional
        Called with each row, resumed ones first, and the number of rows in all.
    jobs : int
        How many local processes take runs.
    executor : concurrent.futures.Executor, optional
        Takes the runs, in place of `jobs`.

    Returns
    -------
    list of Row
        By instance and then by formulation, in the order given, and then by seed.

    Examples
    --------
    >>> from dgcycle.datasets import disk_graph
    >>> [row.status for row in run([disk_graph(20, seed=0)[0]], ["default"])]
    ['realized']
    """
    settings = _Settings.checked(init, starts, seed, tolerance, time_limit, solver)
    seeds = range(settings.seed, settings.seed + whole_number("repeats", repeats))
    if not (strategies := _strategies(formulations, settings)):
        raise InputError("a benchmark needs at least one formulation")
    if whole_number("jobs", jobs) > 1 and executor is not None:
        raise InputError("give jobs or an executor, not both")
    named = named_instances(instances, read_options or {})
    store = Store(out, str(settings), {name: fingerprint(named[name]) for name in named})
    rows = {key: store.finished(*key) for key in product(named, strategies, seeds)}
    report = progress or (lambda row, total: None)
    for row in filter(None, rows.values()):
        report(row, len(rows))
    # Seed by seed, so that an interrupted benchmark is balanced, and a busy hour slows all alike.
    runs = [
        _Run(name, method, named[name], strategies[method], replace(settings, seed=own))
        for own, name, method in product(seeds, named, strategies)
        if rows[name, method, own] is None
    ]
    with closing(_rows(runs, jobs, executor)) as stream:
        for row in stream:
            store.add(row)
            rows[row.instance, row.formulation, row.seed] = row
            report(row, len(rows))
    return list(filter(None, rows.values()))


@dataclass(frozen=True)
class _Settings:
    init: str
    starts: int | None
    seed: int
    tolerance: float | None
    time_limit: float | None
    solver: str | None

    @classmethod
    def checked(
        cls, init: str, starts: Any, seed: Any, tolerance: Any, limit: Any, solver: Any
    ) -> "_Settings":
        if tolerance is not None:
            tolerance = positive_number("the tolerance", tolerance, zero_allowed=True)
        return cls(
            one_of("init", init, INITS),
            None if starts is None else whole_number("starts", starts),
            whole_number("seed", seed, least=0),
            tolerance,
            None if limit is None else positive_number("the time limit", limit),
            None if solver is None else one_of("solver", solver, SOLVERS),
        )

    def __str__(self) -> str:
        # Unset options are left out, so that files stay valid when an option is added.
        items = asdict(self).items()
        return " ".join(f"{key}={value}" for key, value in items if value is not None)


@dataclass(frozen=True, repr=False)
class _Run:
    name: str
    formulation: str
    instance: Instance
    strategy: Multistart
    settings: _Settings

    def __call__(self) -> Row:
        # Beside other threads, the process's clock would count their work too.
        alone = threading.current_thread() is threading.main_thread()
        clock = time.process_time if alone else time.thread_time
        settings = self.settings
        try:
            with _ctrl_c_aborts():
                _load_solvers(_nearest_name(self.strategy))
                began = clock()
                result = solve(
                    self.instance,
                    self.strategy,
                    seed=settings.seed,
                    tolerance=settings.tolerance,
                    time_limit=settings.time_limit,
                )
        except Exception as error:
            return self.failure(error)
        figures = ("status", "mde", "lde", "objective", "seconds", "starts")
        measured = {figure: getattr(result, figure) for figure in figures}
        cut = result.stop_reason == "time_limit"
        return replace(self._blank(), cpu=clock() - began, cut=cut, **measured)

    def failure(self, error: BaseException) -> Row:
        cause = str(error) if isinstance(error, DgcycleError) else repr(error)
        return replace(self._blank(), error=" ".join(cause.split()))

    def _blank(self) -> Row:
        size, seed = self.instance, self.settings.seed
        return Row(instance=self.name, formulation=self.formulation, m=size.m, n=size.n, seed=seed)


def _strategies(given: Any, settings: _Settings) -> dict[str, Multistart]:
    if isinstance(given, Mapping) and any(map(_is_own, given.values())):
        named = list(given.items())
        if not all(isinstance(name, str) and _is_own(each) for name, each in named):
            raise InputError(
                "strategies of your own must map each name to a Multistart or a builder"
            )
    else:
        is_one = isinstance(given, str) or is_pyomo_model(given) or not isinstance(given, Iterable)
        named = [(_name_of(each), each) for each in ([given] if is_one else given)]
    found: dict[str, Any] = {}
    for name, each in named:
        each = by_name(each) if each in FORMULATIONS else each
        if not _is_same(found.setdefault(name, each), each):
            raise InputError(
                f"two formulations are called {name!r}: give a mapping with a name for each"
            )
    check_solver(settings.solver, found.values())
    shared: dict[str, Any] = {
        "init": settings.init,
        "starts": settings.starts,
        "solver": settings.solver,
    }
    is_whole = any(isinstance(each, Multistart) for each in found.values())
    if is_whole and tuple(shared.values()) != ("auto", None, None):
        raise InputError(
            "give init and starts to each Multistart, not to the benchmark, and its solver too"
        )
    return {
        name: each if isinstance(each, Multistart) else named_strategy(each, **shared)
        for name, each in found.items()
    }


def _is_same(first: Any, second: Any) -> bool:
    with suppress(ValueError):  # dataclasses that hold arrays cannot say
        return first is second or bool(first == second)
    return False


def _is_own(given: Any) -> bool:
    return isinstance(given, Multistart) or (
        hasattr(given, "build") and not isinstance(given, type)
    )


def _name_of(given: Any) -> str:
    """A builder of ours shows the options that its name does not, so that no file mixes them up."""
    if isinstance(given, str):
        return one_of("formulation", given, ("default", *FORMULATIONS))
    if is_pyomo_model(given):
        raise InputError("a built model holds one instance, so a benchmark takes its builder")
    if isinstance(given, Multistart) or not _is_own(given):
        raise InputError(
            "a formulation is a name such as 'cycle' or a builder such as CycleFormulation(), and "
            f"a Multistart needs a name, as in {{'mine': strategy}}; got {given!r}"
        )
    name = str(getattr(given, "name", type(given).__name__))
    if name not in FORMULATIONS:
        return name
    if type(usual := by_name(name)) is not type(given):
        return type(given).__name__
    changed = [f"{key}={value}" for key, value in vars(given).items() if value != vars(usual)[key]]
    return f"{name} ({', '.join(changed)})" if changed else name


def _nearest_name(strategy: Multistart) -> str:
    """A named strategy that needs the same libraries."""
    if strategy.formulation is None:
        return "default"
    name = getattr(strategy.formulation, "name", None)
    return name if name in FORMULATIONS else "edge"


@cache
def _load_solvers(name: str) -> None:
    """Solve a triangle, so that no row's time includes importing Pyomo or a solver."""
    triangle = Instance([[0, 1], [1, 2], [0, 2]], [3, 4, 5], dim=2)
    with suppress(DgcycleError):
        solve(triangle, named_strategy(name, starts=1), seed=0)


def _rows(runs: list[_Run], jobs: int, executor: Executor | None) -> Generator[Row, None, None]:
    """Yield each row as it ends."""
    if executor is None and jobs == 1:
        yield from (run() for run in runs)
        return
    with closing(Dispatcher[Row](jobs, executor)) as workers:
        sent = 0
        while sent < len(runs) or workers.busy:
            while sent < len(runs) and workers.busy < workers.width:
                workers.submit(sent, runs[sent])
                sent += 1
            for number, value in workers.collect().items():
                if isinstance(value, KeyboardInterrupt):
                    raise value
                yield runs[number].failure(value) if isinstance(value, BaseException) else value


@contextmanager
def _ctrl_c_aborts() -> Iterator[None]:
    """A solve answers Ctrl-C with its best so far, which must not pass for a finished run."""
    pressed = threading.Event()

    def abort() -> None:
        pressed.set()
        raise KeyboardInterrupt

    try:
        with on_ctrl_c(abort):
            yield
    finally:
        if pressed.is_set():
            raise KeyboardInterrupt


def named_instances(
    sources: Iterable[Source] | Source, read_options: Mapping[str, Any]
) -> dict[str, Instance]:
    """Read every source now, so that a bad file is found before hours of solving."""
    if isinstance(sources, Instance | str | os.PathLike):
        sources = [sources]
    found = [entry for source in sources for entry in _opened(source, read_options)]
    if not found:
        raise InputError("a benchmark needs at least one instance")
    uses = Counter(name for name, _, _ in found)
    named: dict[str, Instance] = {}
    for name, folder, instance in found:
        stem = f"{folder}/{name}" if folder and uses[name] > 1 else name
        name, copies = stem, 1
        while name in named:
            copies += 1
            name = f"{stem} ({copies})"
        named[name] = instance
    return named


def fingerprint(instance: Instance) -> str:
    """A digest of all that a solver sees of an instance."""
    digest = hashlib.sha256(f"{instance.n} {instance.m} {instance.dim}".encode())
    for indices in (instance.edges, instance.anchor_indices):
        digest.update(np.asarray(indices, dtype="<i8").tobytes())
    for values in (instance.lower, instance.upper, instance.weights, instance.anchor_positions):
        digest.update(np.asarray(values, dtype="<f8").tobytes())
    known, box, chart = instance._placement
    for values in (*(known or ()), *([] if box is None else [box])):
        digest.update(np.asarray(values, dtype="<f8").tobytes())
    if chart:
        digest.update(chart.outward(np.zeros((1, instance.dim))).astype("<f8").tobytes())
    for restraint in instance.restraints:
        vertices = [instance.index(label) for label in restraint._labels()]
        digest.update(repr((restraint, vars(restraint), vertices)).encode())
    for each in instance.observations:
        numbers = each.values.tobytes(), None if each.sigmas is None else each.sigmas.tobytes()
        digest.update(repr((each.name, each.ends, each.unknowns, numbers)).encode())
    return f"sha256:{digest.hexdigest()[:16]}"


def _opened(source: Source, options: Mapping[str, Any]) -> Iterator[tuple[str, str, Instance]]:
    if isinstance(source, Instance):
        yield source.name or "instance", "", source
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"expected an Instance, a file or a name, not a {type(source).__name__}")
    elif source in ("paper", *datasets.PAPER_NAMES) and not Path(source).is_file():
        for name in datasets.PAPER_NAMES if source == "paper" else [str(source)]:
            yield name, "", datasets.load_paper(name)
    else:
        path = Path(source).absolute()
        instance = read(source, **options)
        yield instance.name or path.stem, path.parent.name, instance
