"""Noisy networks that fold, and tables with many minima."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
from _measured import fit_from
from _peer_methods import Task, classical_start, lbfgsb, sgd2
from _report import real_files, run_cli, timed_solve
from scipy import optimize
from scipy.sparse.csgraph import connected_components

import dgcycle
from dgcycle import Instance, datasets, metrics

FOUND = 1.01  # times the objective of a fit from the true points
PEER_SEEDS = 5  # the peers take several seconds each, and their rate is plain by then
# The least known sums of squared errors: see de Leeuw, arXiv:2407.16645.
TABLES = {
    ("ekman", 2): 1.055706,
    ("wish", 2): 25.47671,
    ("gruijter", 2): 64.1907,
    ("morse", 2): 39.4607,
    ("morse", 1): 101.0372,
}


def connected(instance, seed):
    """The largest component, shuffled. Nothing says where the others lie."""
    incidence = Task(instance, seed, np.inf).incidence
    component = connected_components(incidence.T @ incidence, directed=False)[1]
    kept = component == np.bincount(component).argmax()
    rows = kept[instance.edges[:, 0]]
    edges, points = (kept.cumsum() - 1)[instance.edges[rows]], instance.reference[kept]
    part = Instance(edges, instance.distances[rows], dim=instance.dim, reference=points)
    return datasets.shuffled(part, seed=seed)


def contest(instance, seed, peers):
    """Whether dgcycle, and then each peer, found the optimum, with its seconds."""
    informed = fit_from(instance.reference, instance.edges, instance.distances)
    goal = FOUND * metrics.stress(instance, informed)
    result, seconds = timed_solve(instance, seed, shuffle=False)
    scores = [(result.objective <= goal, seconds)]
    for peer in peers:
        began, task = time.process_time(), Task(instance, seed, np.inf)
        x = peer(task, classical_start(task))
        scores.append((metrics.stress(instance, x) <= goal, time.process_time() - began))
    return scores


def tally(runs, method):
    found, seconds = np.array([run[method] for run in runs if len(run) > method]).T
    return f"{found.sum():.0f} of {len(found)}; median {np.median(seconds):.1f} s"


def regions():
    for region, words in ("c", "a C"), ("ring", "a ring"), ("corridors", "corridors"):
        runs = []
        for seed in range(20):
            instance = datasets.disk_graph(1000, region=region, noise=0.05, seed=seed)[0]
            peers = (lbfgsb, sgd2) if seed < PEER_SEEDS else ()
            runs.append(contest(connected(instance, seed), seed, peers))
        yield (
            f"1,000 points in {words}, mean degree 12, 5% noise: found",
            tally(runs, 0),
            f"MDS, then L-BFGS-B: {tally(runs, 1)}. s_gd2: {tally(runs, 2)}",
        )


def thin_proteins():
    real_files("paper/*_rlz.dat")
    names = datasets.PAPER_NAMES[datasets.PAPER_NAMES.index("2kxa") :]
    for share, noise in (0.3, 0.2), (0.2, 0.1):
        runs = []
        for seed, name in enumerate(names):
            atoms = datasets.load_paper(name).reference
            instance = datasets.thinned_contacts(atoms, share=share, noise=noise, seed=seed)[0]
            runs.append(contest(connected(instance, seed), seed, [lbfgsb]))
        missed = ", ".join(name for name, run in zip(names, runs, strict=True) if not run[0][0])
        yield (
            f"proteins from 2kxa to 1tii, {share:.0%} of the pairs under 6 Å, {noise:.0%} noise",
            tally(runs, 0) + (f"; misses {missed}" if missed else ""),
            f"MDS, then L-BFGS-B: {tally(runs, 1)}",
        )


def best_of_random_starts(instance, count):
    tasks = (Task(instance, seed, np.inf) for seed in range(count))
    shape = instance.n, instance.dim
    fits = (lbfgsb(task, np.random.default_rng(task.seed).normal(size=shape)) for task in tasks)
    return min(metrics.stress(instance, x) for x in fits)


def tables():
    for (name, dim), least in TABLES.items():
        instance = dgcycle.read(*real_files(f"mds/{name}.csv"), dim=dim)
        runs = [timed_solve(instance, seed) for seed in range(10)]
        hits = sum(result.objective < least * (1 + 1e-5) for result, _ in runs)
        task = Task(instance, 0, np.inf)
        theirs = metrics.stress(instance, lbfgsb(task, classical_start(task)))
        yield (
            f"{name} in {dim}D: the least known value, {least}",
            f"{hits} of 10 seeds; median {np.median([s for _, s in runs]):.1f} s",
            f"MDS, then L-BFGS-B: {theirs:.4f}",
        )
    ours, theirs = [], []
    for seed in range(20):
        instance = datasets.flattened_table(9 + seed % 12, seed=seed)[0]
        began = time.process_time()
        best = best_of_random_starts(instance, 100)
        theirs.append(time.process_time() - began)
        result, seconds = timed_solve(instance, seed)
        ours.append([(result.objective <= best * (1 + 1e-6), seconds)])
    yield (
        "9 to 20 points from 6D, drawn in 2D: as good as the best of 100 random starts",
        tally(ours, 0),
        f"those 100 runs of L-BFGS-B: {np.median(theirs):.1f} s",
    )


def noisy_plane(n, degree, seed):
    return connected(datasets.disk_graph(n, mean_degree=degree, noise=0.02, seed=seed)[0], seed)


def four_hundred_iterations(instance):
    """The seconds of so many steps of SciPy's L-BFGS-B, from random points."""
    task = Task(instance, 0, np.inf)
    transposed = task.incidence.T.tocsr()

    def stress(flat):
        y, lengths = task.edge_vectors(flat)
        errors = lengths - instance.distances
        return errors @ errors, (transposed @ (y * (2 * errors / lengths)[:, None])).ravel()

    start, began = np.random.default_rng(0).normal(size=2 * instance.n), time.process_time()
    options = {"maxiter": 400, "ftol": 0, "gtol": 0}
    optimize.minimize(stress, start, jac=True, method="L-BFGS-B", options=options)
    return time.process_time() - began


def large_planes():
    with tempfile.TemporaryDirectory() as scratch:
        # First, while this process is still small: see strategy.py.
        edges, points, out = (Path(scratch) / f"{name}.csv" for name in ("edges", "points", "x"))
        family = ("disk", 10**6, "--mean-degree", 12, "--noise", 0.02, "--seed", 0)
        run_cli("generate", *family, "--out", edges, "--points-out", points)
        output, _, megabytes = run_cli(
            "solve", edges, "--dim", 2, "--seed", 0, "--json", "--out", out
        )
        million = dgcycle.read(edges, dim=2)
        truth, found = (dgcycle.io.read_points(path) for path in (points, out))
    rows = np.array([[*truth[label], *found[label]] for label in million.labels])
    both = connected(Instance(million.edges, million.distances, dim=4, reference=rows), 0).reference
    error = dgcycle.rmsd(both[:, 2:], both[:, :2]) / million.scale
    instances = [noisy_plane(10**5, degree, seed) for seed, degree in enumerate((12, 12, 15))]
    runs = [timed_solve(instance, seed, shuffle=False) for seed, instance in enumerate(instances)]
    worst = max(r.rmsd(r.instance.reference) / r.instance.scale for r, _ in runs)
    times, seconds = [s for _, s in runs], json.loads(output)["seconds"]
    yield (
        "10⁵ points in the plane, mean degree 12 or 15, 2% noise, 3 seeds",
        f"RMSD at most {worst:.2f} median distances; {max(times):.0f} s at most",
        f"400 iterations of L-BFGS-B: {four_hundred_iterations(instances[0]):.0f} s",
    )
    yield (
        "10⁶ such points, mean degree 12",
        f"RMSD {error:.2f}; {seconds:.0f} s, or {seconds / np.mean(times[:2]):.1f} times as long; "
        f"{megabytes / 1024:.1f} GB",
    )
    runs = [
        [(result.status == "realized", seconds)]
        for seed in range(3)
        for result, seconds in [
            timed_solve(
                datasets.disk_graph(30_000, mean_degree=10, seed=seed)[0], seed, time_limit=60
            )
        ]
    ]
    yield "30,000 points in the plane, exact, mean degree 10: realized", tally(runs, 0)
