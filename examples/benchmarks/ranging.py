"""Measured ranges against their surveys, each from its raw files in one command.

python examples/benchmarks/ranging.py writes docs/_generated/ranging.md. It needs DGCYCLE_DATA.
"""

import json
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
from _ranging_sets import RECORDINGS
from _report import DOCS, real_files
from scipy.linalg import orthogonal_procrustes

from dgcycle.cli import main
from dgcycle.io import read_points

SEEDS = range(100, 110)  # the constants were chosen on seeds below 100
HEADER = ["set", "options", "RMS error (m)", "ambiguous points", "seconds", "plain fit (m)"]


def solved(folder, dim, anchors, flags, seed):
    """The RMS error, the command's JSON and its processor seconds. The survey comes last."""
    flags = [*flags, *["--anchors", folder / (anchors or "")] * bool(anchors)]
    with tempfile.TemporaryDirectory() as scratch:
        out, printed = Path(scratch, "points.csv"), StringIO()
        words = ["solve", folder / "ranges.csv", "--dim", dim, "--seed", seed, "--out", out, *flags]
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


def row(recording):
    folder = real_files(f"{recording.folder}/ranges.csv")[0].parent
    seeds = SEEDS if "offset_per" in recording.options else SEEDS[:1]
    runs = []
    for seed in seeds:
        flags = [*recording.flags, *["--error-bars"] * (not runs)]
        runs.append(solved(folder, recording.dim, recording.anchors, flags, seed))
    errors, reports, seconds = zip(*runs, strict=True)
    anchors = "anchors.csv" if (folder / "anchors.csv").exists() else None
    plain = solved(folder, recording.dim, anchors, [], SEEDS[0])
    dropping = (
        None if plain else solved(folder, recording.dim, anchors, ["--loss", "cauchy"], SEEDS[0])
    )
    least, most = f"{min(errors):.3f}", f"{max(errors):.3f}"
    heights = ["--anchors heights.csv"] * (recording.anchors == "heights.csv")
    return [
        f"`{recording.name}`",
        f"`{' '.join([*heights, *recording.flags])}`",
        most if least == most else f"{least} to {most}",
        f"{len(reports[0]['ambiguous'])}",
        f"{max(seconds):.1f}",
        f"{plain[0]:.3f}" if plain else f"{dropping[0]:.3f}, dropping negatives",
    ]


if __name__ == "__main__":
    lines = [HEADER, ["---"] * len(HEADER)]
    for recording in RECORDINGS:
        lines.append(row(recording))
        print(*lines[-1], sep=" | ", flush=True)
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    (DOCS / "_generated" / "ranging.md").write_text(text, "utf-8")
