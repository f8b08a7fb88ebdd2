"""The targets on exact distances."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
from _report import is_solved, real_files, run_cli, timed_solve
from scipy import optimize, sparse

import dgcycle
from dgcycle import datasets


def scipy_baseline(instances):
    """L-BFGS-B on the quartic from one random start each: the seconds, and how many it solves."""
    began, solved = time.perf_counter(), 0
    for instance in instances:
        incidence = sparse.csr_array(dgcycle.graph.incidence_matrix(instance), dtype=float)
        transposed, squares = incidence.T.tocsr(), instance.distances**2

        def quartic(flat, incidence=incidence, transposed=transposed, squares=squares):
            y = incidence @ flat.reshape(-1, 3)
            errors = np.einsum("ek,ek->e", y, y) - squares
            return errors @ errors, (transposed @ (4 * errors[:, None] * y)).ravel()

        start = np.random.default_rng(0).uniform(-10, 10, 3 * instance.n)
        options = {"maxiter": 3000}
        fit = optimize.minimize(quartic, start, jac=True, method="L-BFGS-B", options=options)
        solved += dgcycle.lde(instance, fit.x.reshape(-1, 3)) <= 1e-4
    return time.perf_counter() - began, solved


def against_baseline(name, pattern, fraction):
    instances = [dgcycle.read(path) for path in real_files(pattern)]
    timed_solve(instances[0], 0)  # imports are not solving
    runs = [
        timed_solve(instance, seed, shuffle=shuffle)
        for seed in range(10)
        for shuffle in (False, True)
        for instance in instances
    ]
    errors = np.array([result.lde for result, _ in runs])
    yield (
        f"{name}, 10 seeds, as given and shuffled",
        "LDE ≤ 1e-4 every time",
        f"{(errors <= 1e-4).sum()} of {len(errors)}; worst {errors.max():.1e}",
        (errors <= 1e-4).all(),
    )
    ours = sum(seconds for _, seconds in runs) / 20
    theirs, solved = scipy_baseline(instances)
    yield (
        "their total time, mean over those runs",
        f"at most 1/{fraction} of the SciPy baseline"
        if fraction > 1
        else "below the SciPy baseline",
        f"{ours:.2f} s, 1/{theirs / ours:.0f} of its {theirs:.1f} s (it solves {solved})",
        ours * fraction <= theirs,
    )


def proteins():
    _, seconds, megabytes = run_cli("solve", *real_files("paper/1tii_gph.dat"))
    yield from against_baseline("the paper's 15 proteins", "paper/*_gph.dat", 30)
    measured = f"{megabytes:.0f} MB, {seconds:.1f} s"
    yield "1tii from the command line, whole process", "500 MB", measured, megabytes <= 500
    yield from against_baseline("MD-jeep's 17 exact instances", "mdjeep/exact-*/*.nmr", 1)


def share_solved(case, needed, instances):
    runs = [timed_solve(instance, seed, time_limit=10) for seed, instance in enumerate(instances)]
    solved, times = sum(is_solved(result) for result, _ in runs), [seconds for _, seconds in runs]
    measured = f"{solved} of {len(runs)}; median {np.median(times):.1f} s"
    return case, f"{needed} of {len(runs)}" if needed else "", measured, needed and solved >= needed


def sparse_graphs():
    seeds = range(20)
    for degree, needed in (8, 19), (6, 15):
        graphs = (datasets.disk_graph(1000, mean_degree=degree, seed=s)[0] for s in seeds)
        yield share_solved(f"2D disk graphs, n = 1,000, mean degree {degree}", needed, graphs)
    graphs = (datasets.random_graph(500, mean_degree=9, seed=s)[0] for s in seeds)
    yield share_solved("3D random graphs, n = 500, mean degree 9", 18, graphs)
    for k in 1, 2, 5, 10:
        graphs = (
            datasets.random_graph(300, dim=k, mean_degree=5 * k + 3, seed=s)[0] for s in seeds
        )
        yield share_solved(f"random graphs, K = {k}, n = 300, mean degree {5 * k + 3}", 20, graphs)
    for cutoff in 4, 3.2:
        chains = (datasets.lavor_chain(1000, cutoff=cutoff, digits=6, seed=s)[0] for s in range(10))
        yield share_solved(f"Lavor chains, n = 1,000, cutoff {cutoff} Å", None, chains)


def large_disk_graph(n, seed=0):
    return datasets.disk_graph(n, dim=3, mean_degree=30, digits=6, seed=seed)[0]


def huge_graphs():
    with tempfile.TemporaryDirectory() as scratch:
        # First, while this process is still small: see targets.py.
        path = Path(scratch) / "disk.csv"
        family = ("disk", 10**6, "--dim", 3, "--mean-degree", 30, "--digits", 6, "--seed", 0)
        run_cli("generate", *family, "--out", path)
        output, _, megabytes = run_cli("solve", path, "--dim", 3, "--seed", 0, "--json")
        realized = json.loads(output)["status"] == "realized"
        dgcycle.write(datasets.shuffled(large_disk_graph(10**6), seed=0), path)
        began = time.perf_counter()
        instance = dgcycle.read(path, dim=3)
        reading = time.perf_counter() - began
    tenth = np.median([timed_solve(large_disk_graph(10**5, s), s)[1] for s in range(3)])
    result, seconds = timed_solve(instance, 0)
    case = "3D disk graph, n = 10⁶, mean degree 30, 6 digits"
    measured = f"LDE {result.lde / instance.scale:.1e} of the median, {seconds:.0f} s"
    yield case, "solved, aiming at 60 s", measured, is_solved(result)
    measured = f"{seconds / tenth:.1f} times its {tenth:.1f} s"
    yield "its time against n = 10⁵", "at most 15 times", measured, seconds <= 15 * tenth
    measured = f"{megabytes / 1024:.1f} GB"
    yield "its memory, from the command line", "6 GB", measured, realized and megabytes <= 6144
    yield "reading its CSV", "no longer than solving", f"{reading:.0f} s", reading <= seconds
    limits = (1, 3, 6)
    times = [timed_solve(instance, 0, time_limit=limit)[1] for limit in limits]
    measured = ", ".join(f"{seconds:.1f}" for seconds in times) + " s"
    met = all(seconds <= limit + 1 for limit, seconds in zip(limits, times, strict=True))
    yield "time limits of 1, 3 and 6 s on it", "at most 1 s over", measured, met
