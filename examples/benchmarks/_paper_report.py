"""The tables and the plot of docs/paper-results.md, from the saved rows."""

import csv
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from _report import MissingDataError, real_files
from scipy import stats

from dgcycle.benchmark._tables import CONFIDENCE, Estimate, best_of, compare
from dgcycle.datasets import PAPER_NAMES
from dgcycle.plotting._style import BLUE, GREEN, INK, ORANGE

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


def load_starts(path):
    if not path.exists():
        return []
    with path.open(encoding="utf-8") as file:
        kinds = Start.__annotations__.items()
        return [Start(*(kind(row[key]) for key, kind in kinds)) for row in csv.DictReader(file)]


def markdown(header, rows):
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def interval(estimate, digits=3):
    text = "{:+.{d}f} [{:+.{d}f}, {:+.{d}f}]".format(*estimate, d=digits).replace("-", "−")
    return f"**{text}**" if estimate.low > 0 or estimate.high < 0 else text


def figures(rows, formulation, field):
    """By instance and seed."""
    own = [row for row in rows if row.formulation == formulation]
    names = dict.fromkeys(row.instance for row in own)
    own.sort(key=lambda row: row.seed)
    return np.array([[getattr(row, field) for row in own if row.instance == n] for n in names])


def paired(rows):
    lines = []
    for first, second in PAIRS:
        starts, cpu = (compare(rows, first, second, cost) for cost in ("starts", "cpu"))
        cells = [interval(starts.mde), interval(starts.lde, 2), interval(cpu.mde)]
        lines.append([f"{first} − {second}", *cells, f"{starts.wins:.0%}", f"{cpu.wins:.0%}"])
    header = ["", "MDE, equal starts", "LDE, equal starts", "MDE, equal time"]
    return markdown([*header, "wins, equal starts", "wins, equal time"], lines)


def budgets(rows):
    """The time of several cycle starts leaves too few seeds to resample, so the proteins are."""
    cycle, edge = (np.sort(figures(rows, name, "mde")) for name in ("cycle", "edge"))
    ratios = figures(rows, "cycle", "cpu").mean(axis=1) / figures(rows, "edge", "cpu").mean(axis=1)
    lines = []
    for count in (3, cycle.shape[1]):
        ours = cycle @ best_of(count, cycle.shape[1])
        counts = np.minimum(count * ratios, edge.shape[1])
        theirs = np.array([best_of(k, len(own)) @ own for k, own in zip(counts, edge, strict=True)])
        cells = [f"{counts.mean():.0f}", f"{ours.mean():.3f}", f"{theirs.mean():.3f}"]
        lines.append([str(count), *cells, interval(mean_of(ours - theirs))])
    return markdown(["cycle starts", "edge starts", "cycle MDE", "edge MDE", "difference"], lines)


def mean_of(sample):
    return Estimate(sample.mean(), *stats.ttest_1samp(sample, 0).confidence_interval(CONFIDENCE))


def single_starts(rows):
    lines, edge = [], figures(rows, "edge", "cpu").mean()
    for name in dict.fromkeys(row.formulation for row in rows):
        mde, lde, cpu, status = (figures(rows, name, f) for f in ("mde", "lde", "cpu", "status"))
        errors = [f"{mde.mean():.3f}", f"{np.median(mde):.3f}", f"{np.median(lde):.2f}"]
        solved = f"{(status == 'realized').sum()} of {status.size}"
        lines.append([name, *errors, solved, f"{cpu.mean():.2f}", f"{cpu.mean() / edge:.1f}"])
    header = ["model", "mean MDE", "median MDE", "median LDE", "solved", "seconds", "× edge"]
    return markdown(header, lines)


def _as_cells(ipopt):
    return [replace(row, formulation=CELLS.get(row.formulation)) for row in ipopt]


def effects(ipopt, crossing, small):
    """Paired t intervals over the seeds, of means over the instances."""
    groups = [
        crossing,
        [row for row in crossing if row.instance in small],
        _as_cells(ipopt),
    ]
    lines = []
    for title, signs in CONTRASTS.items():
        cells = [title]
        for rows in groups:
            errors = [sign * figures(rows, cell, "mde") for cell, sign in signs.items()]
            cells.append(interval(mean_of(sum(errors).mean(axis=0))))
        lines.append(cells)
    header = ["change from random x and the identity", "L-BFGS, all 15", "L-BFGS, 8 smallest"]
    return markdown([*header, "IPOPT, 8 smallest"], lines)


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
            best = min(runs, key=lambda row: row.objective)
            figure = sum(row.cpu for row in runs) if field == "cpu" else getattr(best, field)
            theirs = published.get(name, {}).get(f"{field.replace('objective', 'solval')}_{model}")
            cell = format(figure, style) + "†" * best.cut
            cells.append(f"{cell} ({float(theirs):{style}})" if theirs else cell)
        lines.append(cells)
    return markdown(["instance", *MODELS], lines)


def plot(ipopt, crossing, path):
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(9.5, 3.8), layout="constrained")
    left, middle, right = axes = figure.subplots(1, 3, sharey=True, width_ratios=[2, 1, 1])
    for name, colour, marker in [
        ("edge", INK, "o"),
        ("cycle", BLUE, "s"),
        ("eulerian", ORANGE, "^"),
        ("cycle, eliminated", GREEN, "D"),
    ]:
        ranked = np.sort(figures(ipopt, name, "mde")).mean(axis=0)
        counts = np.arange(1, len(ranked) + 1)
        best = [best_of(count, len(ranked)) @ ranked for count in counts]
        seconds = counts * figures(ipopt, name, "cpu").mean()
        left.plot(seconds, best, marker=marker, ms=3, color=colour, label=name)
    left.set(xscale="log", xlabel="processor seconds for each protein", ylabel="mean MDE (Å)")
    left.set(title="IPOPT, 8 smallest: the best of 1, 2, 3, … starts", ylim=(0, None))
    left.xaxis.set_major_formatter("{x:g}")
    for ax, title, rows in [
        (middle, "IPOPT, 8 smallest", _as_cells(ipopt)),
        (right, "L-BFGS, all 15", crossing),
    ]:
        for metric, colour, marker, shift in [
            ("identity", INK, "o", -1),
            ("Laplacian", BLUE, "s", 1),
        ]:
            cells = [figures(rows, f"{start}, {metric}", "mde") for start in "xy"]
            means, _, highs = np.transpose([mean_of(cell.mean(axis=0)) for cell in cells])
            style = {"marker": marker, "color": colour, "capsize": 3, "label": f"{metric} metric"}
            ax.errorbar(np.arange(2) + 0.04 * shift, means, highs - means, **style)
        ax.set(title=title, xlim=(-0.4, 1.4), xlabel="one start, with 95% intervals")
        ax.set_xticks([0, 1], ["random x", "random y"])
    left.set_ylim(0, 1.05 * max(ax.dataLim.ymax for ax in axes))
    for ax in axes:
        ax.legend(loc="lower left")
        ax.grid(alpha=0.3)
    figure.savefig(path, dpi=110)
