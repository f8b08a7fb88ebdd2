import csv
import math

import pytest

from dgcycle.benchmark import Row, tables


def row(instance, formulation, figure):
    figures = dict.fromkeys(("mde", "lde", "cpu", "objective"), figure)
    return Row(instance=instance, formulation=formulation, m=3, n=2, **figures)


def cells(table):
    return {line.split()[0]: line.split()[1:] for line in table.splitlines() if line.strip("-")}


ROWS = [
    *(row("a", "cycle", 1), row("a", "edge", 2)),
    *(row("b", "cycle", 4), row("b", "edge", 4)),
    *(row("c", "cycle", 16), Row(instance="c", formulation="edge", m=3, n=2, error="no memory")),
]


def test_summary_rows_count_ties_for_both_and_leave_out_failures():
    first, second, failures = tables(ROWS).split("\n\n")
    quality, values = cells(first), cells(second)
    assert quality["a"] == ["3", "2", "1*", "2", "1*", "2", "1.00*", "2.00"]
    assert quality["c"][2:4] == ["16*", "-"]
    assert quality["avg"][:2] == ["7", "3"]
    assert quality["stdev"][:2] == [f"{math.sqrt(63):.3g}", f"{math.sqrt(2):.3g}"]
    assert quality["|best|"] == ["3", "1"] * 3
    assert values["arithmean"] == ["7.00E+00", "3.00E+00"]
    assert values["geomean"] == ["4.00E+00", "2.83E+00"]
    assert values["best"] == ["100.00%", "33.33%"]
    assert failures == "- edge on c failed: no memory"


def test_values_of_different_objectives_do_not_compete():
    rows = [row("a", "cycle", 0), row("a", "edge", 2), row("a", "push-pull", -5)]
    values = cells(tables(rows).split("\n\n")[1])
    assert values["best"] == ["100.00%", "0.00%", "-"]
    assert values["geomean"] == ["0.00E+00", "2.00E+00", "-"]


def test_markdown_escapes_names():
    lines = tables([row("a|<b>_", "edge", 1), row("a|<b>_", "cycle", 2)], markdown=True).split("\n")
    assert lines[2].startswith(r"| a\|\<b>\_ | 3 | 2 | **1** | 2 |")


def test_the_published_figures_give_the_published_summary(real_data):
    rows = [
        Row(
            instance=line["instance"],
            formulation=name,
            **{key: float(line[f"{key}_{name}"] or "nan") for key in ("mde", "lde", "cpu")},
            objective=float(line.get(f"solval_{name}", "nan")),
        )
        for line in csv.DictReader((real_data / "paper/published.csv").read_text().splitlines())
        for name in ("cycle", "eulerian", "edge")
    ]
    quality, values = map(cells, tables(rows).split("\n\n"))
    assert quality["|best|"] == ["9", "1", "5", "4", "5", "6", "1", "0", "14"]
    assert list(map(float, quality["avg"][:2])) == pytest.approx([0.172, 0.202], abs=1e-3)
    assert values["best"] == ["53.33%", "0.00%", "46.67%"]
