"""Run the experiments of docs/paper-results.md, and remake its tables and its plot.

    python examples/benchmarks/paper.py [solvers] [models] [crossing] [report]

With no name, all run. Each experiment resumes from its file in docs/_generated/paper, so delete
that to measure again. `report` needs only those files.
"""

import csv
import time
from pathlib import Path

import _crossing
import _paper_report
from _paper_report import GROUPS, MODELS, SMALL, Start, load_starts
from _report import DOCS, peak_megabytes, run_parts

from dgcycle import benchmark
from dgcycle._util._support import one_blas_thread
from dgcycle.datasets import PAPER_NAMES, load_paper
from dgcycle.formulations import by_name
from dgcycle.solvers import Ipopt, Multistart, Newton, Problem
from dgcycle.solvers._multistart import prepared

SEEDS = 10  # where IPOPT or L-BFGS runs


def run_starts(path, name, strategies, count):
    """Build each model once, and run its starts in turns with the others', so that all share the
    machine's moods. A solve would stop at the first realization.
    """
    done = {(row.instance, row.formulation, row.seed) for row in load_starts(path)}
    instance, jobs = load_paper(name), {}
    problem = Problem(instance=instance, tolerance=instance.default_tolerance)
    for index in range(count):
        for label, strategy in strategies.items():
            if (name, label, index) in done:
                continue
            if label not in jobs:
                began = time.process_time()
                job = prepared(strategy, problem, 0, None, 1, None)
                jobs[label] = job, time.process_time() - began
            (job, setup), began = jobs[label], time.process_time()
            with one_blas_thread():
                outcome = job.run(index)
            cpu, record = time.process_time() - began, outcome.record
            if record.error or outcome.solution._fault:
                raise RuntimeError(f"{label} on {name}: {record.error or record.message}")
            status = "realized" if record.lde <= problem.tolerance else "approximate"
            figures = record.mde, record.lde, record.objective, cpu, setup, peak_megabytes() / 1024
            rounded = (float(f"{figure:.7g}") for figure in figures)
            save(path, Start(name, label, index, status, record.iterations, *rounded))


def save(path, start):
    is_new = not path.exists()
    with path.open("a", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([Start._fields] * is_new + [start])


def from_random(model, solver):
    return Multistart(by_name(model), solver, init="random")


def solvers(folder):
    benchmark.run(SMALL[0], "edge", starts=1)  # importing Pyomo is no part of building a model
    strategies = {
        f"{model}, {type(solver).__name__}": from_random(model, solver)
        for model in MODELS
        for solver in (Ipopt(), Newton())
    }
    for name in SMALL:
        run_starts(folder / "solvers.csv", name, strategies, SEEDS)


def models(folder):
    strategies = {model: from_random(model, Newton()) for model in MODELS}
    crossed = {
        f"{model}, from {kind}": Multistart(by_name(model), Newton(), init=_crossing.Start(kind))
        for model, kind in (("cycle", "x"), ("edge", "y"))
    }
    for names, count in GROUPS.values():
        for name in names:
            chosen = strategies | crossed if name in SMALL else strategies
            run_starts(folder / "models.csv", name, chosen, count)


def crossing(folder):
    benchmark.run(PAPER_NAMES, _crossing.STRATEGIES, repeats=SEEDS, out=folder / "crossing.csv")


def report(folder):
    both, newton = (load_starts(folder / f"{name}.csv") for name in ("solvers", "models"))
    lbfgs = benchmark.load(folder / "crossing.csv")
    tables = {
        "solvers": _paper_report.solvers(both),
        "starts": _paper_report.single_starts(newton),
        "paired": _paper_report.paired(newton),
        "budgets": _paper_report.budgets(newton),
        "effects": _paper_report.effects(newton, lbfgs),
    }
    for field, style in {"mde": ".3f", "lde": ".2f", "objective": ",.0f", "cpu": ",.1f"}.items():
        tables[field] = _paper_report.beside_the_paper(newton, field, style)
    for name, table in tables.items():
        (folder / f"{name}.md").write_text(table, encoding="utf-8")
        print(f"### {name}\n\n{table}")
    _paper_report.plot(newton, both, folder / "answer.png")


if __name__ == "__main__":
    where = {"type": Path, "default": DOCS / "_generated/paper", "metavar": "FOLDER"}
    run_parts(__doc__, [solvers, models, crossing, report], "--rows", **where)
