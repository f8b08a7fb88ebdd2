"""Run the experiments of docs/paper-results.md, and remake its tables and its plot.

    python examples/benchmarks/paper.py [small] [variants] [crossing] [large] [report]

With no name, all run. Each experiment resumes from its file in docs/_generated/paper, so delete
that to measure again. `report` needs only those files.
"""

import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import _crossing
import _paper_report
from _paper_report import MODELS
from _report import DOCS
from models import run_parts

from dgcycle import benchmark
from dgcycle.datasets import PAPER_NAMES
from dgcycle.formulations import by_name
from dgcycle.solvers import Deadline, Ipopt, Multistart

SMALL, LARGE = PAPER_NAMES[:8], PAPER_NAMES[8:]
SEEDS = 10
EDGE_SEEDS = 70  # these take as long as the cycle model's
MOST_SECONDS = 90  # of the processor, for one run on a large protein


class ProcessorDeadline(Deadline):
    """On a shared machine, the wall clock would give each run a different amount of work."""

    def __init__(self, seconds):
        super().__init__()
        self._last = time.process_time() + seconds

    @property
    def remaining(self):
        return max(0.0, self._last - time.process_time())

    @property
    def expired(self):
        return not self.remaining


@dataclass(frozen=True)
class Capped:
    """A local solver that stops after `MOST_SECONDS`, building the model included."""

    solver: Ipopt

    def prepare(self, problem, formulation):
        deadline = ProcessorDeadline(MOST_SECONDS)
        return partial(self.descend, self.solver.prepare(problem, formulation), deadline)

    def descend(self, prepared, deadline, start, attempt):
        solution = prepared(start, replace(attempt, deadline=deadline))
        if deadline.expired:
            attempt.deadline._give_up()
        return solution


def one_start(model, solver):
    return Multistart(by_name(model), solver, init="random", starts=1)


def small(folder):
    options = {"init": "random", "starts": 1, "out": folder / "small.csv"}
    benchmark.run(SMALL, MODELS, repeats=SEEDS, **options)
    benchmark.run(SMALL, "edge", repeats=EDGE_SEEDS, **options)


def variants(folder):
    solver = Ipopt(eliminate=True)
    strategies = {f"{model}, eliminated": one_start(model, solver) for model in MODELS[:2]}
    strategies["cycle, from x"] = Multistart(by_name("cycle"), init=_crossing.Start("x"), starts=1)
    benchmark.run(SMALL, strategies, repeats=SEEDS, out=folder / "variants.csv")


def large(folder):
    strategies = {model: one_start(model, Capped(Ipopt())) for model in MODELS}
    benchmark.run(LARGE, strategies, out=folder / "large.csv")


def crossing(folder):
    benchmark.run(PAPER_NAMES, _crossing.STRATEGIES, repeats=SEEDS, out=folder / "crossing.csv")


def report(folder):
    rows = {path.stem: benchmark.load(path) for path in folder.glob("*.csv")}
    every = rows["small"] + rows["variants"]
    ipopt = [row for row in every if row.seed < SEEDS]
    published = ipopt + rows["large"]
    tables = {
        "paired": _paper_report.paired(ipopt),
        "budgets": _paper_report.budgets(every),
        "starts": _paper_report.single_starts(ipopt),
        "effects": _paper_report.effects(ipopt, rows["crossing"], SMALL),
    }
    for field, style in {"mde": ".3f", "lde": ".2f", "objective": ",.0f", "cpu": ",.0f"}.items():
        tables[field] = _paper_report.beside_the_paper(published, field, style)
    for name, table in tables.items():
        (folder / f"{name}.md").write_text(table, encoding="utf-8")
        print(f"### {name}\n\n{table}")
    _paper_report.plot(every, rows["crossing"], folder / "answer.png")


if __name__ == "__main__":
    where = {"type": Path, "default": DOCS / "_generated/paper", "metavar": "FOLDER"}
    run_parts(__doc__, [small, variants, crossing, large, report], "--rows", **where)
