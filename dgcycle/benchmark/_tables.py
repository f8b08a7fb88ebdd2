"""The paper's two tables, and for repeated runs the shares solved and paired comparisons."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dgcycle._util._support import Floats
from dgcycle._util._wording import figure, printable
from dgcycle.benchmark._store import Row
from dgcycle.errors import InputError

CONFIDENCE = 0.95
_SAME_MINIMUM = 1e-4  # two runs that end in one minimum differ by less than this share of the MDE
_MDE, _LDE, _COST, _SEED = range(4)

# Solution values compete only where the objective is the same function of the errors.
_SAME_OBJECTIVE = (
    {"edge", "cycle", "eulerian", "edge-unconstrained"},
    {"edge-abs", "cycle-abs", "eulerian-abs"},
)
_INTERVAL = f"{CONFIDENCE:.0%} interval"


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


class Comparison(NamedTuple):
    """Means over the instances. Errors are the first formulation's minus the second's."""

    pairs: int
    mde: Estimate
    lde: Estimate
    wins: float
    """The chance that the first ends at the lower MDE. A tie counts half."""
    short_of_runs: bool
    """Whether all the runs of one, on some instance, cost less than one run of the other."""


def compare(rows: Iterable[Row], first: str, second: str, cost: str) -> Comparison | None:
    """Give the cheaper one the best of as many runs as cost the same; None without two seeds.

    `cost` is a field of the rows. The intervals are the jackknife's, which for equal costs are
    those of the paired t-test. A seed is left out of all instances at once, because it gives
    instances of one size the same start.
    """
    runs = {(row.instance, row.formulation, row.seed): row for row in rows if row.error is None}
    paired = defaultdict(list)
    for (instance, formulation, seed), row in runs.items():
        if formulation == first and (other := runs.get((instance, second, seed))):
            paired[instance].append([_figures(row, cost), _figures(other, cost)])
    samples = [np.array(pairs) for pairs in paired.values() if len(pairs) > 1]
    if not samples:
        return None
    seeds = np.unique(np.concatenate([sample[:, 0, _SEED] for sample in samples]))
    whole = np.mean([_contrast(sample) for sample in samples], axis=0)
    partial = [
        np.mean([_contrast(sample[sample[:, 0, _SEED] != seed]) for sample in samples], axis=0)
        for seed in seeds
    ]
    errors = np.sqrt((len(seeds) - 1) * np.var(partial, axis=0))
    margins = _t_quantile(min(map(len, samples)) - 1) * errors
    mde, lde = (Estimate(whole[k], whole[k] - margins[k], whole[k] + margins[k]) for k in (0, 1))
    short = any(_affordable(sample).max() > len(sample) for sample in samples)
    return Comparison(sum(map(len, samples)), mde, lde, float(whole[2]), short)


def _figures(row: Row, cost: str) -> list[float]:
    # What is left of the errors of a realization is rounding, and should rank nothing.
    errors = [0.0, 0.0] if row.status == "realized" else [row.mde, row.lde]
    return [*errors, getattr(row, cost), row.seed]


def _contrast(sample: Floats) -> Floats:
    """The differences in MDE and LDE, and the chance to win, from (seed, formulation, figure)."""
    ours, theirs = (runs[np.lexsort(runs.T[[_LDE, _MDE]])] for runs in sample.swapaxes(0, 1))
    our_odds, their_odds = (best_of(count, len(sample)) for count in _affordable(sample))
    differences = (our_odds @ ours - their_odds @ theirs)[[_MDE, _LDE]]
    ties = np.isclose(ours[:, _MDE, None], theirs[:, _MDE], rtol=_SAME_MINIMUM, atol=0)
    wins = np.where(ties, 0.5, ours[:, _MDE, None] < theirs[:, _MDE])
    return np.append(differences, our_odds @ wins @ their_odds)


def _affordable(sample: Floats) -> Floats:
    """How many runs of each formulation cost as much as one of the dearer."""
    costs = sample[:, :, _COST].mean(axis=0)
    return costs.max() / costs if costs.min() > 0 else np.ones(2)


def best_of(count: float, size: int) -> Floats:
    """The chance of each of `size` ranked runs to be the best of `count` drawn from them.

    Drawing without replacement makes the expected best unbiased. `count` need not be whole.
    """
    passed_over = np.cumprod((1 - count / np.arange(size, 0, -1)).clip(min=0))
    return -np.diff(passed_over, prepend=1.0)


def _t_quantile(freedom: int) -> float:
    from scipy.stats import t

    return float(t.ppf((1 + CONFIDENCE) / 2, freedom))


class _Column(NamedTuple):
    measure: str
    formulation: str
    cells: list[str]


def tables(rows: Iterable[Row], *, markdown: bool = False) -> str:
    """Lay out rows as the paper does: MDE, LDE and CPU, and then the solution values.

    The best figure of each instance is starred, or bold in Markdown. Figures that print alike
    tie, and count as best for each. Summary rows leave out the runs that failed. A time that
    the time limit cut has ``>`` before it.

    With several seeds, those tables hold medians. Two more give the share of the runs that
    realized their instance, and compare each two formulations at equal starts and at equal
    processor time, with 95% confidence intervals.

    Examples
    --------
    >>> row = Row(instance="a", formulation="edge", m=3, n=3, mde=0.1, lde=0.2, cpu=1, objective=4)
    >>> tables([row], markdown=True).splitlines()[2]
    '| a | 3 | 3 | 0.1 | 0.2 | 1.00 |'
    """
    rows = list(rows)
    if not rows:
        raise InputError("there are no rows to lay out")
    grid = _Grid(rows, markdown)
    names = [_name(name, markdown) for name in grid.instances]
    first = [
        _Column("", "instance", [*names, "avg", "stdev", "|best|"]),
        _Column("", "m", [*(str(row.m) for row in grid.instances.values()), "", "", ""]),
        _Column("", "n", [*(str(row.n) for row in grid.instances.values()), "", "", ""]),
        *grid.quality("MDE", "mde", ".3g"),
        *grid.quality("LDE", "lde", ".3g"),
        *grid.quality("CPU", "cpu", ".2f"),
    ]
    second = [_Column("", "instance", [*names, "arithmean", "geomean", "best"]), *grid.values()]
    layout = _as_markdown if markdown else _as_text
    parts = [layout(first, 3), layout(second, 3)]
    notes: list[str] = []
    if grid.repeated:
        labels = _Column("", "instance", [*names, "all", _INTERVAL])
        parts.append(layout([labels, *grid.solved()], 2))
        comparisons, notes = _comparisons(rows, grid.formulations, markdown)
        parts += [layout(comparisons, 0)] if comparisons else []
    for row in rows:
        if row.error is not None:
            seed = f" with seed {row.seed}" if grid.repeated else ""
            notes.append(f"{row.formulation} on {row.instance}{seed} failed: {row.error}")
    if any(row.cut for row in rows):
        notes.append(
            f"{sum(row.cut for row in rows)} of {len(rows)} runs reached the time limit (>)"
        )
    if notes:
        parts.append("\n".join(f"- {_name(note, markdown)}" for note in notes))
    return "\n\n".join(parts)


def _comparisons(
    rows: list[Row], formulations: list[str], markdown: bool
) -> tuple[list[_Column], list[str]]:
    lines, notes = [], []
    for cost, equal in (("starts", "starts"), ("cpu", "CPU")):
        for first, second in combinations(formulations, 2):
            if (found := compare(rows, first, second, cost)) is None:
                continue
            names = _name(f"{first} - {second}", markdown)
            errors = [*_with_interval(found.mde), *_with_interval(found.lde)]
            lines.append([names, equal, str(found.pairs), *errors, f"{found.wins:.0%}"])
            if found.short_of_runs:
                notes.append(
                    f"{first} - {second} at equal {equal} understates the cheaper one, which has "
                    "too few runs to spend as much: add repeats"
                )
    titles = [("", "paired"), ("", "at equal"), ("", "pairs")]
    titles += [(error, what) for error in ("MDE", "LDE") for what in ("difference", _INTERVAL)]
    titles.append(("first", "wins"))
    cells = zip(*lines, strict=True)
    return [_Column(*title, list(own)) for title, own in zip(titles, cells, strict=False)], notes


def _with_interval(estimate: Estimate) -> list[str]:
    return [f"{estimate.value:+.3g}", f"[{estimate.low:+.3g}, {estimate.high:+.3g}]"]


class _Grid:
    def __init__(self, rows: list[Row], markdown: bool) -> None:
        self.instances = {row.instance: row for row in rows}
        self.formulations = list(dict.fromkeys(row.formulation for row in rows))
        self._runs: dict[tuple[str, str], list[Row]] = defaultdict(list)
        for row in {(row.instance, row.formulation, row.seed): row for row in rows}.values():
            self._runs[row.instance, row.formulation].append(row)
        self.repeated = any(len(runs) > 1 for runs in self._runs.values())
        self._markdown, self._mark = markdown, "**{}**" if markdown else "{}*"
        self._prefix = "median " if self.repeated else ""

    def quality(self, title: str, field: str, style: str) -> Iterable[_Column]:
        for formulation in self.formulations:
            cells, figures, wins = self._contest(field, style, formulation, self.formulations)
            mean = statistics.fmean(figures) if figures else math.nan
            spread = statistics.stdev(figures) if len(figures) > 1 else math.nan
            summary = [_shown(mean, style), _shown(spread, style), str(wins)]
            yield _Column(self._prefix + title, _name(formulation, self._markdown), cells + summary)

    def values(self) -> Iterable[_Column]:
        for formulation in self.formulations:
            family = next((group for group in _SAME_OBJECTIVE if formulation in group), set())
            rivals = [other for other in self.formulations if other in family | {formulation}]
            cells, figures, wins = self._contest("objective", ".2E", formulation, rivals)
            means = [_shown(_mean(mean, figures), ".2E") for mean in (statistics.fmean, _geomean)]
            share = f"{wins / len(self.instances):.2%}" if len(rivals) > 1 else "-"
            title = f"{self._prefix}solution value"
            yield _Column(title, _name(formulation, self._markdown), [*cells, *means, share])

    def solved(self) -> Iterable[_Column]:
        from scipy.stats import binomtest

        for formulation in self.formulations:
            cells = [self._runs[instance, formulation] for instance in self.instances]
            counts = [(sum(row.status == "realized" for row in runs), len(runs)) for runs in cells]
            solved, total = map(sum, zip(*counts, strict=True))
            low, high = binomtest(solved, total).proportion_ci(CONFIDENCE, "wilson")
            shares = [f"{k}/{n}" if n else "-" for k, n in counts]
            summary = [f"{solved / total:.1%}", f"[{low:.1%}, {high:.1%}]"]
            yield _Column("solved", _name(formulation, self._markdown), shares + summary)

    def _median(self, instance: str, formulation: str, field: str) -> float:
        figures = (getattr(row, field) for row in self._runs[instance, formulation])
        return _mean(statistics.median, list(filter(math.isfinite, figures)))

    def _contest(
        self, field: str, style: str, formulation: str, rivals: list[str]
    ) -> tuple[list[str], list[float], int]:
        """One column's cells, its finite figures, and how often it is the lowest."""
        cells, figures, wins = [], [], 0
        for instance in self.instances:
            known = {rival: self._median(instance, rival, field) for rival in rivals}
            known = {rival: figure for rival, figure in known.items() if math.isfinite(figure)}
            cell = _shown(known.get(formulation, math.nan), style)
            if formulation in known:
                figures.append(known[formulation])
                if cell == _shown(min(known.values()), style):
                    wins += 1
                    cell = self._mark.format(cell) if len(rivals) > 1 else cell
            is_cut = field == "cpu" and any(row.cut for row in self._runs[instance, formulation])
            cells.append(f">{cell}" if is_cut else cell)
        return cells, figures, wins


def _mean(mean: Callable[[list[float]], float], figures: list[float]) -> float:
    return mean(figures) if figures else math.nan


def _geomean(figures: list[float]) -> float:
    if min(figures) <= 0:
        return 0.0 if min(figures) == 0 else math.nan
    return statistics.geometric_mean(figures)


def _shown(value: float, style: str) -> str:
    if not math.isfinite(value):
        return "-"
    return figure(value) if style == ".3g" else format(value, style)


def _name(text: str, markdown: bool) -> str:
    text = printable(text)
    return re.sub(r"([\\`*_<\[$])", r"\\\1", text) if markdown else text


def _as_text(columns: list[_Column], summaries: int) -> str:
    titles = ""
    padded: list[list[str]] = []
    for number, (measure, formulation, cells) in enumerate(columns):
        # Room for the star on the right keeps the digits in line.
        texts = [cell if cell.endswith("*") else f"{cell} " for cell in (formulation, *cells)]
        width = max(map(len, texts))
        if number and measure != columns[number - 1].measure:
            begin = sum(len(column[0]) + 1 for column in padded) + 1
            overhang = max(len(titles) + 1 - begin, 0)  # of a title wider than its columns
            titles = titles.ljust(begin + overhang) + measure
            width += 1 + overhang
        padded.append([text.rjust(width) if number else text.ljust(width) for text in texts])
    header, *body = (" ".join(line).rstrip() for line in zip(*padded, strict=True))
    rule = "-" * len(header)
    if summaries:
        body.insert(-summaries, rule)
    return "\n".join([titles, header, rule, *body])


def _as_markdown(columns: list[_Column], summaries: int) -> str:
    header = [f"{column.measure} {column.formulation}".strip() for column in columns]
    rule = ["---", *["--:"] * (len(columns) - 1)]
    lines = [header, rule, *zip(*(column.cells for column in columns), strict=True)]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines
    )
