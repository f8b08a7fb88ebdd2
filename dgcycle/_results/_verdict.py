"""What a result amounts to, in one sentence for a reader who did not run it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgcycle._results._error_bars import is_measured, semi_axes, shown_error_bars
from dgcycle._results._solution import Solution
from dgcycle._results._summary import against_sigmas, is_ordinary
from dgcycle._results._tables import Table
from dgcycle._results._tracks import listed_vertices
from dgcycle._util._wording import counted
from dgcycle.graph._arrays import mask_of


class Verdict(NamedTuple):
    """Each part is a clause."""

    findings: list[str]
    doubts: list[str]

    def __str__(self) -> str:
        return "; ".join(filter(None, self.findings + self.doubts)) + "."


def verdict_on(result: Solution, readings: Table | None, undetermined: Sequence[int]) -> Verdict:
    errors, doubts = shown_error_bars(result), _doubts_of_the_fit(result)
    findings = [_placed(result), _used(readings)]
    if result.status == "realized" and result._within_tolerance:
        findings.append("all that is stated holds within the tolerance")
    kinds = {"not placed": result._unplaced, "not shown to be fixed": undetermined}
    if errors:
        kinds |= {"with another place that fits": errors._flips, "weakly held": errors._weak}
        doubts += ["a reading is suspect"] * bool(errors._suspect)
        doubts += ["part of it fits better elsewhere"] * bool(errors._misplaced)
        if (test := against_sigmas(errors)) and not result._within_tolerance:
            clause = f"the fit {'is ' * (test != 'agrees with')}{test} the stated sigmas"
            (doubts if test == "worse than" else findings).append(clause)
    doubts += [f"{counted(len(some), 'point')} {how}" for how, some in kinds.items() if len(some)]
    return Verdict(findings, doubts)


def _placed(result: Solution) -> str:
    instance, errors, listed = result.instance, shown_error_bars(result), listed_vertices(result)
    free = listed[~mask_of(instance.n, instance.anchor_indices)[listed]]
    text = counted(len(free), "position" if instance._devices else "point")
    if count := len(instance._anchored):
        text += f" from {counted(count, 'anchor')}"
    if errors and len(free) and is_measured(result):
        usual = float(np.median(semi_axes(errors.covariance[free])))
        if math.isfinite(usual):
            text += f", with a typical standard deviation of {result._units.length(usual, 2)}"
    return text


def _used(readings: Table | None) -> str:
    if readings is None:
        return ""
    count, lost = counted(len(readings["left_out"]), "reading"), int(readings["left_out"].sum())
    return f"{lost:,} of {count} left out" if lost else f"{count}, none left out"


def _doubts_of_the_fit(result: Solution) -> list[str]:
    doubts = ["the search was cut short"] * result._hurried
    doubts += ["a wrong reading cannot be singled out"] * bool(result._disputed)
    if result.status == "realized":
        return doubts
    if not (is_measured(result) and is_ordinary(result) and result._limits_hold):
        return [*doubts, "no exact solution " + ("exists" if result.proof else "was found")]
    if beyond := int((result._beyond_sigmas & ~result._outlier_rows).sum()):
        doubts.append(
            f"{counted(beyond, 'reading is', 'readings are')} far beyond the stated sigmas"
        )
    return doubts
