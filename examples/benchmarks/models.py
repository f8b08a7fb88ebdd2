"""Measure the Pyomo models and their graph routines, and write the docs' tables.

    DGCYCLE_DATA=... python examples/benchmarks/models.py [auto] [callbacks] [graph] [bases]

With no name, all four run. Times are CPU seconds. The exit code is 1 if a model leaves an
instance unsolved.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any
from unittest.mock import patch

from _report import markdown, peak_megabytes, printed, publish, run_parts, timed

import dgcycle
from dgcycle.datasets import PAPER_NAMES, load_paper
from dgcycle.formulations import CycleFormulation, by_name
from dgcycle.graph import cycle_basis, eulerian_circuits
from dgcycle.solvers import Ipopt, Multistart
from dgcycle.solvers._programs._ipopt import Callbacks, LayeredCallbacks, PreparedIpopt

# CPU seconds on 1tii, as Liberti, Iommazzo, Lavor and Maculan published them.
PUBLISHED_SECONDS = {"edge": 9039.28, "cycle": 18846.37, "eulerian": 38230.21}
SOLVED_LDE = 1e-4
BASES = ("fundamental", "swapped", "short", "minimum")


@contextmanager
def clock(owner: type, *methods: str) -> Iterator[list[float]]:
    """Collect the seconds that each call of these methods takes."""
    calls = []

    def clocked(method: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> Any:
            value, seconds = timed(method, *arguments)
            calls.append(seconds)
            return value

        return wrapper

    with patch.multiple(owner, **{name: clocked(getattr(owner, name)) for name in methods}):
        yield calls


def solve_from_auto(name: str, formulation: str) -> tuple[float, float, float]:
    strategy = Multistart(by_name(formulation), Ipopt(), init="auto")
    result, seconds = timed(dgcycle.solve, load_paper(name), strategy, seed=0)
    return result.lde, seconds, peak_megabytes()


def report(name: str, header: list[str], rows: Iterable[Any], names: Iterable[str] | None) -> None:
    """The docs get only the table of the usual instances."""
    text = markdown(header, printed(rows), "--:")
    if not names:
        publish(f"models-{name}", text)


def auto(names: Iterable[str] | None) -> None:
    """Every instance through each model, building and compiling included."""
    rows = []
    for formulation, published in PUBLISHED_SECONDS.items():
        runs = {}
        for name in names or PAPER_NAMES:
            if name == "1tii":  # in a process of its own, for its peak memory
                with ProcessPoolExecutor(1, max_tasks_per_child=1) as process:
                    runs[name] = process.submit(solve_from_auto, name, formulation).result()
            else:
                runs[name] = solve_from_auto(name, formulation)
        if (worst := max(lde for lde, *_ in runs.values())) > SOLVED_LDE:
            sys.exit(f"An instance is unsolved by {formulation}: the largest LDE is {worst:.1e}.")
        rows.append([formulation, f"{len(runs)} of {len(runs)}", f"{worst:.1e}"])
        if "1tii" in runs:
            _, seconds, megabytes = runs["1tii"]
            rows[-1] += [f"{seconds:.0f}", f"{megabytes / 1024:.1f}", f"{published:,.0f}"]
    header = ["model", "solved", "worst LDE (Å)", "1tii (s)", "1tii (GB)", "1tii in the paper (s)"]
    report("auto", header, rows, names)


def callbacks(names: Iterable[str] | None) -> None:
    """A random start's mean time, model building left out, and our derivatives' share of it."""
    methods = [name for name in vars(Callbacks) if not name.startswith("_")]
    cases = {name: (by_name(name), Ipopt()) for name in PUBLISHED_SECONDS}
    for name in ("cycle", "eulerian"):
        cases[f"{name}, eliminated"] = by_name(name), Ipopt(eliminate=True)
    cases["edge, on lengths"] = by_name("edge", errors="lengths"), Ipopt()
    rows = []
    for name, (case, (builder, solver)) in product(names or ["2kxa"], cases.items()):
        owner = LayeredCallbacks if builder.errors == "lengths" else Callbacks
        strategy = Multistart(builder, solver, init="random", starts=3)
        with clock(owner, *methods) as ours, clock(PreparedIpopt, "__call__") as solving:
            dgcycle.solve(load_paper(name), strategy, seed=0)
        seconds = sum(solving)
        rows.append(
            [f"{name}: {case}", f"{seconds / len(solving):.2f}", f"{sum(ours) / seconds:.0%}"]
        )
    report("callbacks", ["model", "seconds a start", "dgcycle's share"], rows, names)


def graph(names: Iterable[str] | None) -> None:
    routines = partial(cycle_basis, method="fundamental"), cycle_basis, eulerian_circuits
    rows = [
        [name, *(f"{timed(routine, load_paper(name))[1]:.2f}" for routine in routines)]
        for name in names or ["1tii"]
    ]
    header = ["instance", "fundamental basis (s)", "short basis (s)", "Eulerian circuits (s)"]
    report("graph", header, rows, names)


def bases(names: Iterable[str] | None) -> None:
    """The cycle model under each basis, from the same random start."""
    rows = []
    for name, basis in product(names or ["1guu", "pept", "2kxa"], BASES):
        cycles, seconds = timed(cycle_basis, instance := load_paper(name), method=basis)
        strategy = Multistart(CycleFormulation(basis=basis), Ipopt(), init="random", starts=1)
        with clock(PreparedIpopt, "__call__") as solving:
            result = dgcycle.solve(instance, strategy, seed=0)
        size = (f"{cycles.nnz:,}", f"{cycles.nnz / cycles.shape[0]:.2f}", f"{seconds:.2f}")
        run = (result.history[0].iterations, f"{sum(solving):.1f}", f"{result.objective:,.0f}")
        rows.append([f"{name}: {basis}", *size, *run])
    columns = ("nonzeros", "mean length", "found in (s)", "iterations", "IPOPT (s)", "objective")
    report("bases", ["basis", *columns], rows, names)


if __name__ == "__main__":
    only = {"action": "append", "choices": PAPER_NAMES, "help": "use only these"}
    run_parts(__doc__, [auto, callbacks, graph, bases], "--instance", **only)
