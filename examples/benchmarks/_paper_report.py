"""The tables and the plot of docs/paper-results.md, from the saved rows."""

import csv
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from _report import MissingDataError, markdown, real_files
from scipy import stats

from dgcycle.benchmark._tables import CONFIDENCE, Estimate, best_of, compare
from dgcycle.datasets import PAPER_NAMES
from dgcycle.plotting._style import BLUE, INK, ORANGE

MODELS = ("cycle", "eulerian", "edge")
SMALL = PAPER_NAMES[:8]
# The proteins, and how many starts each model gets on each.
GROUPS = {
    "8 smallest": (SMALL, 60),
    "next 5": (PAPER_NAMES[8:13], 10),
    "2 largest": (PAPER_NAMES[13:], 3),
}
PAPER_STARTS = 10  # the most that the paper's tables take
SAME_MINIMUM = 1e-5  # of the objective
# The start and the metric that each model gives Newton's method.
CELLS = {
    "edge": "x, identity",
    "cycle, from x": "x, Laplacian",
    "edge, from y": "y, identity",
    "cycle": "y, Laplacian",
}
CONTRASTS = {
    "the start alone": {"y, identity": 1, "x, identity": -1},
    "the metric alone": {"x, Laplacian": 1, "x, identity": -1},
    "both": {"y, Laplacian": 1, "x, identity": -1},
    "both, less the start alone": {"y, Laplacian": 1, "y, identity": -1},
    "both, less the metric alone": {"y, Laplacian": 1, "x, Laplacian": -1},
}


class Start(NamedTuple):
    instance: str
    formulation: str
    seed: int  # the number of the start
    status: str
    iterations: int
    mde: float
    lde: float
    objective: float
    cpu: float
    setup: float  # the seconds that all starts share, to build and compile the model
    gigabytes: float  # the most that the process has taken so far

    # As a benchmark's row has them. A start that fails ends the experiment.
    error, starts = None, 1


def load_starts(path):
    if not path.exists():
        return []
    with path.open(encoding="utf-8") as file:
        kinds = Start.__annotations__.items()
        return [Start(*(kind(row[key]) for key, kind in kinds)) for row in csv.DictReader(file)]


right_aligned = partial(markdown, rule="--:")


def interval(estimate, digits=3):
    text = "{:+.{d}f} [{:+.{d}f}, {:+.{d}f}]".format(*estimate, d=digits).replace("-", "−")
    return f"**{text}**" if estimate.low > 0 or estimate.high < 0 else text


def figures(rows, formulation, field):
    """By instance and seed."""
    own = [row for row in rows if row.formulation == formulation]
    names = dict.fromkeys(row.instance for row in own)
    own.sort(key=lambda row: row.seed)
    return np.array([[getattr(row, field) for row in own if row.instance == n] for n in names])


def solvers(rows):
    lines = []
    for model in MODELS:
        ipopt, newton = (f"{model}, {solver}" for solver in ("Ipopt", "Newton"))
        objectives = (figures(rows, each, "objective") for each in (ipopt, newton))
        same = np.isclose(*objectives, rtol=SAME_MINIMUM, atol=SAME_MINIMUM)
        slow, quick = (figures(rows, each, "cpu").mean(axis=1) for each in (ipopt, newton))
        ratios = (
            f"{slow.sum() / quick.sum():.0f} ({min(slow / quick):.0f} to {max(slow / quick):.0f})"
        )
        times = [f"{slow.mean():.2f}", f"{quick.mean():.3f}", ratios]
        setup = f"{figures(rows, newton, 'setup').mean():.2f}"
        lines.append([model, f"{same.sum()} of {same.size}", *times, setup])
    header = ["model", "same minimum", "IPOPT, s", "Newton, s", "times sooner (by protein)"]
    return right_aligned([*header, "building, s"], lines)


def by_group(rows):
    for title, (names, _) in GROUPS.items():
        if own := [row for row in rows if row.instance in names]:
            yield title, own


def single_starts(rows):
    lines = []
    for (title, own), model in product(by_group(rows), MODELS):
        mde, lde, steps, cpu, status = (
            figures(own, model, field) for field in ("mde", "lde", "iterations", "cpu", "status")
        )
        solved = f"{(status == 'realized').sum()} of {status.size}"
        cells = [f"{mde.mean():.3f}", f"{np.median(lde):.2f}", solved, f"{steps.mean():.0f}"]
        lines.append([title, model, *cells, f"{cpu.mean():.3g}"])
    header = ["proteins", "model", "mean MDE", "median LDE", "solved", "iterations", "seconds"]
    return right_aligned(header, lines)


def paired(rows):
    lines = []
    for model, (title, own) in product(MODELS[:2], by_group(rows)):
        starts, cpu = (compare(own, model, "edge", cost) for cost in ("starts", "cpu"))
        cells = [interval(starts.mde), interval(starts.lde, 2), interval(cpu.mde)]
        lines.append([f"{model} − edge", title, *cells, f"{starts.wins:.0%}", f"{cpu.wins:.0%}"])
    header = ["", "proteins", "MDE, equal starts", "LDE, equal starts", "MDE, equal time"]
    return right_aligned([*header, "wins, equal starts", "wins, equal time"], lines)


def budgets(rows):
    """The best of many starts leaves too few to resample, so the proteins are."""
    rows = [row for row in rows if row.instance in SMALL]
    cycle, edge = (np.sort(figures(rows, name, "mde")) for name in ("cycle", "edge"))
    ratios = figures(rows, "edge", "cpu").mean(axis=1) / figures(rows, "cycle", "cpu").mean(axis=1)
    lines = []
    for count in (3, 10, 30):
        theirs = edge @ best_of(count, edge.shape[1])
        counts = np.minimum(count * ratios, cycle.shape[1])
        ours = np.array([best_of(k, len(own)) @ own for k, own in zip(counts, cycle, strict=True)])
        cells = [f"{counts.mean():.0f}", f"{theirs.mean():.3f}", f"{ours.mean():.3f}"]
        lines.append([str(count), *cells, interval(mean_of(ours - theirs))])
    return right_aligned(
        ["edge starts", "cycle starts", "edge MDE", "cycle MDE", "difference"], lines
    )


def mean_of(sample):
    return Estimate(sample.mean(), *stats.ttest_1samp(sample, 0).confidence_interval(CONFIDENCE))


def _as_cells(newton):
    small = (row for row in newton if row.instance in SMALL)
    return [row._replace(formulation=CELLS.get(row.formulation)) for row in small]


def effects(newton, lbfgs):
    """Paired t intervals over the starts, of means over the instances."""
    groups = [_as_cells(newton), [row for row in lbfgs if row.instance in SMALL], lbfgs]
    lines = []
    for title, signs in CONTRASTS.items():
        cells = [title]
        for rows in groups:
            errors = [sign * figures(rows, cell, "mde") for cell, sign in signs.items()]
            cells.append(interval(mean_of(sum(errors).mean(axis=0))))
        lines.append(cells)
    header = ["change from random x and the identity", "Newton, 8 smallest"]
    return right_aligned([*header, "L-BFGS, 8 smallest", "L-BFGS, all 15"], lines)


def beside_the_paper(rows, field, style):
    """The run with the least objective, and the time of all. The paper's is in parentheses."""
    try:
        with real_files("paper/published.csv")[0].open() as file:
            published = {line["instance"]: line for line in csv.DictReader(file)}
    except MissingDataError:
        published = {}
    lines = []
    for name in dict.fromkeys(row.instance for row in rows):
        cells = [name]
        for model in MODELS:
            runs = [row for row in rows if (row.instance, row.formulation) == (name, model)]
            runs = [row for row in runs if row.seed < PAPER_STARTS]
            best, seconds = min(runs, key=lambda row: row.objective), sum(row.cpu for row in runs)
            figure = best.setup + seconds if field == "cpu" else getattr(best, field)
            theirs = published.get(name, {}).get(f"{field.replace('objective', 'solval')}_{model}")
            cell = format(figure, style)
            cells.append(f"{cell} ({float(theirs):{style}})" if theirs else cell)
        lines.append(cells)
    return right_aligned(["instance", *MODELS], lines)


def plot(newton, both, path):
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = axes = figure.subplots(1, 2, sharey=True, width_ratios=[5, 2])
    small = [row for row in newton if row.instance in SMALL]
    for model, colour in {"edge": INK, "cycle": BLUE, "eulerian": ORANGE}.items():
        for rows, name, style in (
            (small, model, {"label": f"{model}, Newton"}),
            (both, f"{model}, Ipopt", {"label": f"{model}, IPOPT", "linestyle": "--"}),
        ):
            ranked = np.sort(figures(rows, name, "mde")).mean(axis=0)
            counts = np.arange(1, len(ranked) // 2 + 1)  # the best of more rests on too few
            best = [best_of(count, len(ranked)) @ ranked for count in counts]
            seconds = counts * figures(rows, name, "cpu").mean()
            left.plot(seconds, best, marker="o", markevery=[0], ms=4, color=colour, **style)
    left.set(xscale="log", xlabel="processor seconds for each protein", ylabel="mean MDE (Å)")
    left.set(title="The best of 1, 2, 3, … starts")
    left.xaxis.set_major_formatter("{x:g}")
    for metric, colour, marker, shift in [("identity", INK, "o", -1), ("Laplacian", BLUE, "s", 1)]:
        cells = [figures(_as_cells(small), f"{start}, {metric}", "mde") for start in "xy"]
        means, _, highs = np.transpose([mean_of(cell.mean(axis=0)) for cell in cells])
        style = {"marker": marker, "color": colour, "capsize": 3, "label": f"{metric} metric"}
        right.errorbar(np.arange(2) + 0.04 * shift, means, highs - means, **style)
    right.set(title="One start of Newton's method", xlim=(-0.4, 1.4), xlabel="with 95% intervals")
    right.set_xticks([0, 1], ["random x", "random y"])
    left.set_ylim(0, 1.05 * max(ax.dataLim.ymax for ax in axes))
    left.legend(loc="lower right", fontsize="small")
    right.legend(loc="lower left", fontsize="small")
    for ax in axes:
        ax.grid(alpha=0.3)
    figure.savefig(path, dpi=110)
