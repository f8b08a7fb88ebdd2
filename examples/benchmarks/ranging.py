"""Measured ranges against their surveys, each from its raw files in one command.

python examples/benchmarks/ranging.py writes docs/_generated/ranging.md. It needs DGCYCLE_DATA.
"""

import json
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from statistics import geometric_mean, mode

import numpy as np
from _ranging_sets import RECORDINGS
from _report import markdown, publish, real_files
from scipy.linalg import orthogonal_procrustes

from dgcycle._model._candidates import as_flags
from dgcycle.cli import main
from dgcycle.io import read_points

SEEDS = range(100, 105)  # the constants were chosen on seeds below 100
HEADER = ["set", "`--auto` chose", "error (m)", "picked options (m)", "plain fit (m)", "seconds"]
MIRRORED = "uwb-corridor"  # its readings fit a wrong layout under any model


def solved(folder, dim, anchors, options, seed):
    """The RMS error, the command's JSON and its processor seconds. The survey comes last."""
    more = [*options.split(), *["--anchors", folder / (anchors or "")] * bool(anchors)]
    with tempfile.TemporaryDirectory() as scratch:
        out, printed = Path(scratch, "points.csv"), StringIO()
        words = ["solve", folder / "ranges.csv", "--dim", dim, "--seed", seed, "--out", out, *more]
        began = time.process_time()
        with redirect_stdout(printed), redirect_stderr(StringIO()):
            if main([*map(str, words), "--json"]):
                return None
        seconds, found = time.process_time() - began, read_points(out)
    survey = read_points(folder / "surveyed.csv")
    x, truth = np.array([found[label] for label in survey]), np.array([*survey.values()])
    if not (folder / "anchors.csv").exists():
        x, truth = x - x.mean(axis=0), truth - truth.mean(axis=0)
        x = x @ orthogonal_procrustes(x, truth)[0]
    return np.sqrt(((x - truth) ** 2).sum(axis=1).mean()), json.loads(printed.getvalue()), seconds


def compared(recording):
    """The row of a set, and the error of `--auto` over that of the picked options."""
    folder = real_files(f"{recording.folder}/ranges.csv")[0].parent
    run = partial(solved, folder, recording.dim, recording.anchors)
    errors, reports, seconds = zip(*(run("--auto", seed) for seed in SEEDS), strict=True)
    picked = np.median([run(as_flags(recording.options), seed)[0] for seed in SEEDS])
    chosen = [report["choice"]["flags"] for report in reports]
    once = [run(own, seed)[2] for own, seed in zip(chosen, SEEDS, strict=True)]
    anchors = "anchors.csv" if (folder / "anchors.csv").exists() else None
    plain = partial(solved, folder, recording.dim, anchors, seed=SEEDS[0])
    least, most = f"{min(errors):.3f}", f"{max(errors):.3f}"
    row = [
        f"`{recording.name}`" + " †" * recording.in_tuning,
        f"`{mode(chosen)}`" if mode(chosen) else "no options",
        most if least == most else f"{least} to {most}",
        f"{picked:.3f}",
        f"{fit[0]:.3f}" if (fit := plain("")) else f"{plain('--loss cauchy')[0]:.3f} ‡",
        f"{np.median(seconds):.1f} ({np.median(once):.1f})",
    ]
    return row, np.median(errors) / picked


if __name__ == "__main__":
    rows, ratios = [], {True: [], False: []}
    for recording in RECORDINGS:
        row, ratio = compared(recording)
        print(*row, sep=" | ", flush=True)
        rows.append(row)
        ratios[recording.in_tuning] += [ratio] * (recording.name != MIRRORED)
    means = [geometric_mean(some) for some in (ratios[True] + ratios[False], ratios[False])]
    summary = (
        f"Without `{MIRRORED}`, the error of `--auto` is {means[0]:.2f} times that of the picked "
        f"options in the geometric mean, and {means[1]:.2f} times on the sets with no †."
    )
    print(summary)
    publish("ranging", f"{markdown(HEADER, rows)}\n{summary}\n")
