from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dgcycle.benchmark import Row, tables
from dgcycle.benchmark._tables import compare

QUICK = settings(max_examples=15, derandomize=True, deadline=None)


def runs(formulation, errors, cpu=1.0):
    """Rows from errors by instance and seed."""
    return [
        Row(
            instance=f"i{instance}",
            formulation=formulation,
            seed=seed,
            status="approximate" if error else "realized",
            mde=error,
            lde=3 * error,
            objective=error,
            cpu=cpu,
            starts=1,
        )
        for (instance, seed), error in np.ndenumerate(np.atleast_2d(errors))
    ]


@QUICK
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(2, 9))
def test_equal_starts_give_the_paired_t_interval(seed, instances, seeds):
    a, b = np.random.default_rng(seed).random((2, instances, seeds))
    found = compare(runs("a", a, cpu=7) + runs("b", b)[::-1], "a", "b", "starts")
    expected = stats.ttest_rel(a.mean(axis=0), b.mean(axis=0)).confidence_interval()
    assert found.mde == pytest.approx((a.mean() - b.mean(), *expected))
    assert found.lde == pytest.approx(3 * np.array(found.mde))
    assert found.wins == pytest.approx(stats.mannwhitneyu(b, a, axis=1).statistic.mean() / seeds**2)


@QUICK
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_equal_time_gives_the_quicker_one_the_best_of_so_many_runs(seed, ratio):
    slow, quick = np.random.default_rng(seed).random((2, 6))
    rows = runs("slow", slow, cpu=ratio) + runs("quick", quick)
    best = np.array([min(some) for some in combinations(quick, ratio)])
    found = compare(rows, "slow", "quick", "cpu")
    assert found.mde.value == pytest.approx(slow.mean() - best.mean())
    assert found.wins == pytest.approx((slow[:, None] < best).mean())
    assert compare(rows, "quick", "slow", "cpu").mde.low == pytest.approx(-found.mde.high)
    assert not found.short_of_runs


def test_intervals_at_equal_time_cover_the_truth():
    # The least of 4 uniform numbers averages 1/5.
    samples = np.random.default_rng(0).random((100, 2, 3, 10))
    found = [compare(runs("a", a, cpu=4) + runs("b", b), "a", "b", "cpu").mde for a, b in samples]
    assert 0.9 <= np.mean([low < 1 / 2 - 1 / 5 < high for _, low, high in found]) < 1


def test_realizations_tie_and_a_failure_takes_its_partner_out():
    a = [replace(row, mde=1e-9) for row in runs("a", [0, 0, 0])]
    b = [*runs("b", [0, 0]), Row(instance="i0", formulation="b", seed=2, error="no memory")]
    found = compare(a + b, "a", "b", "starts")
    assert (found.pairs, found.mde.value, found.wins) == (2, 0, 0.5)
    assert compare(a + b[1:], "a", "b", "starts") is None
    assert "- b on i0 with seed 2 failed: no memory" in tables(a + b)


def test_tables_of_repeats_hold_medians_shares_and_comparisons():
    rows = runs("cycle", [0, 1, 8], cpu=9) + runs("edge", [2, 3, 10])
    errors, _, solved, paired, notes = tables(rows, markdown=True).split("\n\n")
    assert "median MDE cycle" in errors
    assert errors.splitlines()[2].startswith("| i0 | 0 | 0 | **1** | 3 |")
    assert solved.splitlines()[2:4] == ["| i0 | 1/3 | 0/3 |", "| all | 33.3% | 0.0% |"]
    assert "| cycle - edge | starts | 3 | -2 | [-2, -2] |" in paired
    assert "| cycle - edge | CPU | 3 | +1 |" in paired
    assert "at equal CPU understates the cheaper one" in notes
