"""Smooth paths: on real logs beside GTSAM, on simulated ones, and at a million readings.

python examples/benchmarks/tracks.py [real] [simulated] [large] writes docs/_generated/tracks-*.md.
The real logs need DGCYCLE_DATA.
"""

import json
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from _report import markdown, publish, real_files, run_cli
from _simulated_tracks import SCENES, Scene
from scipy.stats import chi2

import dgcycle

SEEDS = range(100, 110)  # the constants were chosen on seeds below 100
LOGS = ("drone-twr", "drone-tdoa", "drone-tdoa-any", "plaza2")
ACCELERATIONS = np.geomspace(0.0125, 1.6, 8)  # of which the best is taken, with the truth in view


def rms(errors):
    return float(np.sqrt((errors**2).sum(axis=1).mean()))


def judged(result, truth):
    """The errors of the listed positions, and whether each lies in its 95% region."""
    frame = result.to_pandas().dropna()
    vertices = list(map(result.instance.index, frame.index))
    errors = result.x[vertices] - truth(frame.time.to_numpy(dtype=float))
    precisions = np.linalg.inv(dgcycle.uncertainty(result).covariance[vertices])
    sizes = np.einsum("ni,nij,nj->n", errors, precisions, errors)
    return errors, sizes < chi2.ppf(0.95, result.instance.dim)


def real():
    from _gtsam_smoother import smoothed

    rows = []
    for name in LOGS:
        folder = real_files(f"tracks/{name}/truth.csv")[0].parent
        path = next(path for path in folder.iterdir() if path.stem in ("ranges", "tdoa"))
        anchors, log = pd.read_csv(folder / "anchors.csv", index_col=0), pd.read_csv(path)
        times, *axes = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1).T
        truth, words = np.transpose(axes), ["solve", path, "--dim", len(axes), "--by", "time"]
        words += ["--anchors", folder / "anchors.csv", "--smooth", "--auto", "--seed", SEEDS[0]]
        with tempfile.TemporaryDirectory() as scratch:
            seconds = np.median([run_cli(*words, "--out", f"{scratch}/x.csv")[1] for _ in range(3)])
            printed = json.loads(run_cli(*words, "--out", f"{scratch}/x.json", "--json")[0])
            result = dgcycle.load_result(f"{scratch}/x.json")
        ours = rms(result.position_at(*result.accelerations, times) - truth)
        inside = judged(
            result, lambda at, t=times, x=axes: np.column_stack([np.interp(at, t, c) for c in x])
        )[1]
        ends = ["target"] if "target" in log else ["first", "second"]
        places = np.stack([anchors.loc[log[end]].to_numpy() for end in ends], axis=1)
        residuals = np.concatenate([result.residuals, *result.observation_residuals.values()])
        theirs, noise = [], np.median(np.abs(residuals)) / 0.6745
        for acceleration, fit_scale in product(ACCELERATIONS, {False, "target" in log}):
            options = {"noise": noise, "acceleration": acceleration, "fit_scale": fit_scale}
            began, values = time.perf_counter(), log.iloc[:, -1].to_numpy()
            found = smoothed(log.time.to_numpy(), places, values, **options)
            theirs.append((rms(found(times) - truth), time.perf_counter() - began))
        figures = f"{ours:.3f}", f"{seconds:.1f}", f"{inside.mean():.0%}"
        peer = f"{min(theirs)[0]:.3f}", f"{min(theirs)[1]:.1f}"
        rows.append([f"`{name}`", f"{len(log):,}", printed["choice"]["model"], *figures, *peer])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["log", "readings", "`--auto` chose", "error (m)", "seconds", "inside"]
    return markdown([*header, "GTSAM's error (m)", "its seconds"], rows)


def simulated():
    rows = []
    for name, scene in SCENES.items():
        figures = []
        for seed in SEEDS:
            instance, truth = scene.instance(seed)
            options = {"smooth": True, "every": 0.25, "loss": "cauchy" if scene.wild else None}
            errors, inside = judged(dgcycle.solve(instance, **options), truth)
            at = np.arange(1, len(errors) + 1) * 0.25
            stated = (dgcycle.solve(instance, acceleration=a, **options) for a in ACCELERATIONS)
            best = min(rms(each.position_at("T", at) - truth(at)) for each in stated)
            figures.append((rms(errors), best, inside.mean()))
        error, best, inside = np.mean(figures, axis=0)
        rows.append([name, f"{error:.3f}", f"{best:.3f}", f"{inside:.1%}"])
        print(*rows[-1], sep=" | ", flush=True)
    return markdown(["log", "error (m)", "with the best `--acceleration`", "inside"], rows)


def large():
    rows = []
    for differences in False, True:
        rows.append(["differences" if differences else "ranges"])
        for readings in 100_000, 1_000_000:
            options = {"dim": 3, "lasting": 0.05, "wild": 0.02, "differences": differences}
            text, anchors, _ = Scene(rate=100, seconds=readings / 100, **options).log(SEEDS[0])
            with tempfile.TemporaryDirectory() as scratch:
                log, known = Path(scratch, "log.csv"), Path(scratch, "anchors.csv")
                log.write_text(text)
                pd.DataFrame(anchors, index=[*"xyz"]).T.to_csv(known, index_label="label")
                words = ["--dim", 3, "--by", "time", "--anchors", known, "--smooth", "--auto"]
                _, seconds, megabytes = run_cli("solve", log, *words, "--out", f"{scratch}/x.csv")
            rows[-1].append(f"{seconds:.1f} s, {megabytes / 1024:.1f} GB")
        print(*rows[-1], sep=" | ", flush=True)
    return markdown(["readings", "100,000", "1,000,000"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, simulated, large)}
    for name in sys.argv[1:] or parts:
        publish(f"tracks-{name}", parts[name]())
