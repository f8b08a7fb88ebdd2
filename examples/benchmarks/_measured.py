"""Intervals, noise, outliers and real files."""

import json
import tempfile
from pathlib import Path

import numpy as np
from _report import real_files, run_cli, timed_solve
from scipy import optimize

import dgcycle
from dgcycle import Instance, datasets

NOISY_PROTEINS = ("2kxa", "cassioli", "water", "3al1", "1hpv", "il2")


def intervals():
    for name, pattern in (
        ("the 11 interval versions of the paper's proteins", "paper-intervals/*.dat"),
        ("MD-jeep's 13 interval instances", "mdjeep/interval-*/*.nmr"),
    ):
        runs = [timed_solve(dgcycle.read(path), 0) for path in real_files(pattern)]
        yield interval_row(name, runs)
    # Those 11 are centred on the true distances, which is a gift to build-up. Take it back.
    rng, runs = np.random.default_rng(0), []
    for instance in map(dgcycle.read, real_files("paper-intervals/*.dat")):
        shift = rng.uniform(-0.45, 0.45, instance.m) * (instance.upper - instance.lower)
        bounds = {"lower": instance.lower + shift, "upper": instance.upper + shift}
        runs.append(timed_solve(Instance(instance.edges, **bounds, dim=3), 0))
    yield interval_row("the 11 with each interval moved off centre", runs)


def interval_row(name, runs):
    worst, seconds = max(result.lde for result, _ in runs), sum(seconds for _, seconds in runs)
    return name, f"worst LDE {worst:.1e}; {seconds:.1f} s in all"


def fit_from(points, edges, distances):
    """Least squares from the true points, by SciPy alone."""
    first, second = edges.T

    def stress(flat):
        x = flat.reshape(points.shape)
        y = x[first] - x[second]
        lengths = np.linalg.norm(y, axis=1)
        pull = (2 * (lengths - distances) / lengths)[:, None] * y
        gradient = [np.bincount(first, p, len(x)) - np.bincount(second, p, len(x)) for p in pull.T]
        return ((lengths - distances) ** 2).sum(), np.column_stack(gradient).ravel()

    options = {"maxiter": 5000, "ftol": 1e-13}
    fit = optimize.minimize(stress, points.ravel(), jac=True, method="L-BFGS-B", options=options)
    return fit.x.reshape(points.shape)


def noisy_run(name, seed, noise, share_wrong, loss):
    """The RMSD against that of the informed fit, and the precision and recall on outliers."""
    real_files("paper/*_rlz.dat")
    protein = datasets.shuffled(datasets.load_paper(name), seed=seed)
    rng, points = np.random.default_rng([seed, protein.m]), protein.reference
    distances = protein.distances * (1 + noise * rng.standard_normal(protein.m))
    wrong = rng.random(protein.m) < share_wrong
    distances[wrong] += rng.uniform(1, 5, wrong.sum())
    instance = Instance(protein.edges, distances, dim=3)
    result, seconds = timed_solve(instance, seed, shuffle=False, loss=loss)
    informed = fit_from(points, protein.edges[~wrong], distances[~wrong])
    held = np.bincount(protein.edges.ravel()) >= 8
    ours, theirs = (dgcycle.rmsd(x[held], points[held]) for x in (result.x, informed))
    hits = (result.outlier_mask & wrong).sum()
    return (
        ours / theirs,
        hits / max(result.outlier_mask.sum(), 1),
        hits / max(wrong.sum(), 1),
        seconds,
    )


def noise():
    cases = [(name, seed) for name in NOISY_PROTEINS for seed in range(3)]
    ratio, _, _, seconds = np.array([noisy_run(*case, 0.05, 0, "squared") for case in cases]).T
    yield ratio_row("six proteins, 3 seeds, 5% noise", ratio, seconds)
    runs = np.array([noisy_run(*case, 0.01, 0.1, "cauchy") for case in cases])
    ratio, precision, recall, seconds = runs.T
    yield ratio_row("the same with 1% noise and 10% outliers, Cauchy loss", ratio, seconds)
    measured = f"worst {precision.min():.3f} and {recall.min():.3f}"
    yield "precision and recall on those outliers", measured


def ratio_row(case, ratio, seconds):
    measured = f"median {np.median(ratio):.2f}, worst {ratio.max():.2f}"
    return f"{case}: RMSD over the informed fit's", f"{measured}; {seconds.max():.1f} s at most"


def surveys():
    gaps = []
    for path in real_files("survey/*/expected.csv"):
        table = np.loadtxt(path, dtype=str, delimiter=",", skiprows=1, ndmin=2)
        dim = table.shape[1] // 2
        instance = dgcycle.read(path.with_name("ranges.csv"), dim=dim)
        if (anchors := path.with_name("anchors.csv")).exists():
            instance = instance.with_anchors(dgcycle.io.read_points(anchors, instance=instance))
        label = {str(label): label for label in instance.labels}
        known = {label[row[0]]: row[1 : dim + 1].astype(float) for row in table}
        found = dgcycle.solve(instance, seed=0).aligned(known | instance.anchors).positions
        gaps += [np.abs(found[point] - at).max() for point, at in known.items()]
    yield "six textbook surveys", f"within {1000 * max(gaps):.2f} mm of the published coordinates"


def real_measurements():
    import gemmi

    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "x.csv"
        options = ("--dim", 2, "--loss", "cauchy", "--fit-offset", "--seed", 0, "--out", out)
        run_cli("solve", *real_files("uwb/ranges.csv"), *options)
        found = dgcycle.io.read_points(out)
        surveyed = dgcycle.io.read_points(*real_files("uwb/surveyed.csv"))
        error = dgcycle.rmsd([found[node] for node in surveyed], list(surveyed.values()))
        yield "28,672 radio ranges", f"RMSD {error:.3f} m to the survey"

        result, seconds = timed_solve(dgcycle.read(*real_files("cities/eurodist.csv"), dim=2), 0)
        yield (
            "21 cities by road, in 2D",
            f"squared errors {result.objective:,.0f} in {seconds:.1f} s",
        )

        def atoms(path):
            structure = gemmi.read_structure(str(path))
            structure.remove_alternative_conformations()
            found = structure[0].all()
            return sorted(
                (a.chain.name, str(a.residue.seqid), a.residue.name, a.atom.name) for a in found
            )

        errors, same = [], []
        for path in real_files("structures/*"):
            out = Path(scratch) / path.name
            errors.append(
                json.loads(run_cli("solve", path, "--seed", 0, "--json", "--out", out)[0])["lde"]
            )
            same.append(atoms(path) == atoms(out))
        measured = f"worst LDE {max(errors):.1e}; same atoms in {sum(same)} of {len(same)}"
        yield "PDB entries of up to 22,194 atoms", measured
