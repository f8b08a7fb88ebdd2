"""The paper's two tables: errors and times, then solution values."""

import math
import re
import statistics
from collections.abc import Callable, Iterable
from typing import NamedTuple

from dgcycle._util._wording import printable
from dgcycle.benchmark._row import Row
from dgcycle.errors import InputError

# Solution values compete only where the objective is the same function of the errors.
_SAME_OBJECTIVE = (
    {"edge", "cycle", "eulerian", "edge-unconstrained"},
    {"edge-abs", "cycle-abs", "eulerian-abs"},
)


class _Column(NamedTuple):
    measure: str
    formulation: str
    cells: list[str]


def tables(rows: Iterable[Row], *, markdown: bool = False) -> str:
    """Lay out rows as the paper does: MDE, LDE and CPU, and then the solution values.

    The best figure of each instance is starred, or bold in Markdown. Figures that print alike
    tie, and count as best for each. Summary rows leave out the runs that failed.

    Examples
    --------
    >>> row = Row(instance="a", formulation="edge", m=3, n=3, mde=0.1, lde=0.2, cpu=1, objective=4)
    >>> tables([row], markdown=True).splitlines()[2]
    '| a | 3 | 3 | 0.1 | 0.2 | 1.00 |'
    """
    rows = list(rows)
    if not rows:
        raise InputError("there are no rows to lay out")
    grid = _Grid(rows, "**{}**" if markdown else "{}*")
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
    parts = [layout(first), layout(second)]
    if failures := [row for row in rows if row.error is not None]:
        lines = (f"{row.formulation} on {row.instance} failed: {row.error}" for row in failures)
        parts.append("\n".join(f"- {_name(line, markdown)}" for line in lines))
    return "\n\n".join(parts)


class _Grid:
    def __init__(self, rows: list[Row], mark: str) -> None:
        self.instances = {row.instance: row for row in rows}
        self._formulations = list(dict.fromkeys(row.formulation for row in rows))
        self._rows = {(row.instance, row.formulation): row for row in rows}
        self._mark = mark

    def quality(self, title: str, field: str, style: str) -> Iterable[_Column]:
        for formulation in self._formulations:
            cells, figures, wins = self._contest(field, style, formulation, self._formulations)
            mean = statistics.fmean(figures) if figures else math.nan
            spread = statistics.stdev(figures) if len(figures) > 1 else math.nan
            summary = [_shown(mean, style), _shown(spread, style), str(wins)]
            yield _Column(title, formulation, cells + summary)

    def values(self) -> Iterable[_Column]:
        for formulation in self._formulations:
            family = next((group for group in _SAME_OBJECTIVE if formulation in group), set())
            rivals = [other for other in self._formulations if other in family | {formulation}]
            cells, figures, wins = self._contest("objective", ".2E", formulation, rivals)
            means = [_shown(_mean(mean, figures), ".2E") for mean in (statistics.fmean, _geomean)]
            share = f"{wins / len(self.instances):.2%}" if len(rivals) > 1 else "-"
            yield _Column("solution value", formulation, [*cells, *means, share])

    def _contest(
        self, field: str, style: str, formulation: str, rivals: list[str]
    ) -> tuple[list[str], list[float], int]:
        """One column's cells, its finite figures, and how often it is the lowest."""
        cells, figures, wins = [], [], 0
        for instance in self.instances:
            rows = {rival: self._rows.get((instance, rival)) for rival in rivals}
            known = {rival: getattr(row, field, math.nan) for rival, row in rows.items()}
            known = {rival: figure for rival, figure in known.items() if math.isfinite(figure)}
            cell = _shown(known.get(formulation, math.nan), style)
            if formulation in known:
                figures.append(known[formulation])
                if cell == _shown(min(known.values()), style):
                    wins += 1
                    cell = self._mark.format(cell) if len(rivals) > 1 else cell
            cells.append(cell)
        return cells, figures, wins


def _mean(mean: Callable[[list[float]], float], figures: list[float]) -> float:
    return mean(figures) if figures else math.nan


def _geomean(figures: list[float]) -> float:
    if min(figures) <= 0:
        return 0.0 if min(figures) == 0 else math.nan
    return statistics.geometric_mean(figures)


def _shown(figure: float, style: str) -> str:
    return format(figure, style) if math.isfinite(figure) else "-"


def _name(text: str, markdown: bool) -> str:
    text = printable(text)
    return re.sub(r"([\\`*_<\[$])", r"\\\1", text) if markdown else text


def _as_text(columns: list[_Column]) -> str:
    titles = ""
    padded: list[list[str]] = []
    for number, (measure, formulation, cells) in enumerate(columns):
        # Room for the star on the right keeps the digits in line.
        texts = [cell if cell.endswith("*") else f"{cell} " for cell in (formulation, *cells)]
        width = max(map(len, texts))
        if number and measure != columns[number - 1].measure:
            titles = titles.ljust(sum(len(column[0]) + 1 for column in padded) + 1) + measure
            width += 1
        padded.append([text.rjust(width) if number else text.ljust(width) for text in texts])
    header, *body = (" ".join(line).rstrip() for line in zip(*padded, strict=True))
    rule = "-" * len(header)
    return "\n".join([titles, header, rule, *body[:-3], rule, *body[-3:]])


def _as_markdown(columns: list[_Column]) -> str:
    header = [f"{column.measure} {column.formulation}".strip() for column in columns]
    rule = ["---", *["--:"] * (len(columns) - 1)]
    lines = [header, rule, *zip(*(column.cells for column in columns), strict=True)]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines
    )
