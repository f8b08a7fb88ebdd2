"""Measure the Pyomo models and their graph routines, and print Markdown tables.

    DGCYCLE_DATA=... python examples/benchmarks/models.py [auto] [callbacks] [graph] [bases]

With no name, all four run. Times are CPU seconds. The exit code is 1 if a model leaves an
instance unsolved.
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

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


def table(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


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


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def solve_from_auto(name: str, formulation: str) -> tuple[float, int, float, float]:
    strategy = Multistart(by_name(formulation), Ipopt(), init="auto")
    result, seconds = timed(dgcycle.solve, load_paper(name), strategy, seed=0)
    return result.lde, sum(start.iterations for start in result.history), seconds, peak_gigabytes()


def auto(names: Iterable[str] | None) -> None:
    """Every instance through each model, building and compiling included."""
    table("IPOPT from auto starts: LDE, iterations and seconds", "instance", *PUBLISHED_SECONDS)
    runs = {}
    for name in names or PAPER_NAMES:
        for formulation in PUBLISHED_SECONDS:
            if name == "1tii":  # in a process of its own, for its peak memory
                with ProcessPoolExecutor(1, max_tasks_per_child=1) as process:
                    run = process.submit(solve_from_auto, name, formulation).result()
            else:
                run = solve_from_auto(name, formulation)
            runs[name, formulation] = run
        row(name, *("{:.1e}, {}, {:.1f}".format(*runs[name, f]) for f in PUBLISHED_SECONDS))

    if ("1tii", "edge") in runs:
        table("1tii beside the paper", "model", "seconds", "the paper's seconds", "GB")
        for formulation, published in PUBLISHED_SECONDS.items():
            *_, seconds, gigabytes = runs["1tii", formulation]
            row(formulation, f"{seconds:.0f}", f"{published:,.0f}", f"{gigabytes:.1f}")
    if (worst := max(run[0] for run in runs.values())) > SOLVED_LDE:
        sys.exit(f"An instance is unsolved: the largest LDE is {worst:.1e}.")


def callbacks(names: Iterable[str] | None) -> None:
    """A random start's mean time, model building left out, and our derivatives' share of it."""
    methods = [name for name in vars(Callbacks) if not name.startswith("_")]
    cases = {name: (by_name(name), Ipopt()) for name in PUBLISHED_SECONDS}
    for name in ("cycle", "eulerian"):
        cases[f"{name}, eliminated"] = by_name(name), Ipopt(eliminate=True)
    cases["edge, on lengths"] = by_name("edge", errors="lengths"), Ipopt()
    table("Time in callbacks", "instance", "model", "seconds a start", "share")
    for name in names or ["2kxa"]:
        for case, (builder, solver) in cases.items():
            owner = LayeredCallbacks if builder.errors == "lengths" else Callbacks
            strategy = Multistart(builder, solver, init="random", starts=3)
            with clock(owner, *methods) as ours, clock(PreparedIpopt, "__call__") as solving:
                dgcycle.solve(load_paper(name), strategy, seed=0)
            row(name, case, f"{sum(solving) / len(solving):.2f}", f"{sum(ours) / sum(solving):.1%}")


def graph(names: Iterable[str] | None) -> None:
    table("Bases and circuits", "instance", "what", "seconds")
    for name in names or ["1tii"]:
        instance = load_paper(name)
        times = {
            "fundamental basis": timed(cycle_basis, instance, method="fundamental")[1],
            "short basis": timed(cycle_basis, instance, method="short")[1],
            "Eulerian circuits": timed(eulerian_circuits, instance)[1],
        }
        for what, seconds in times.items():
            row(name, what, f"{seconds:.2f}")


def bases(names: Iterable[str] | None) -> None:
    """The cycle model under each basis, from the same random start."""
    columns = ("nonzeros", "mean length", "seconds to find", "iterations", "IPOPT seconds")
    table("The bases compared", "instance", "basis", *columns, "objective")
    for name in names or ["1guu", "pept", "2kxa"]:
        instance = load_paper(name)
        for basis in BASES:
            cycles, seconds = timed(cycle_basis, instance, method=basis)
            strategy = Multistart(CycleFormulation(basis=basis), Ipopt(), init="random", starts=1)
            with clock(PreparedIpopt, "__call__") as solving:
                result = dgcycle.solve(instance, strategy, seed=0)
            size = (f"{cycles.nnz:,}", f"{cycles.nnz / cycles.shape[0]:.2f}", f"{seconds:.2f}")
            run = (result.history[0].iterations, f"{sum(solving):.1f}", f"{result.objective:.4g}")
            row(name, basis, *size, *run)


def run_parts(doc: str, functions: list[Callable[[Any], None]], flag: str, **option: Any) -> None:
    """Call the functions that the command line names, or all, with the value of one option."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument(flag, dest="value", **option)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(parts)}")
    for part in options.parts or parts:
        parts[part](options.value)


if __name__ == "__main__":
    only = {"action": "append", "choices": PAPER_NAMES, "help": "use only these"}
    run_parts(__doc__, [auto, callbacks, graph, bases], "--instance", **only)
