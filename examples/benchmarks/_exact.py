"""Exact distances."""

import json
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from _report import is_solved, real_files, run_cli, timed_solve
from scipy import optimize, sparse

import dgcycle
from dgcycle import datasets


def scipy_baseline(instances, starts=1):
    """L-BFGS-B on the quartic from random starts: the seconds, and how many it solves."""
    began, solved = time.process_time(), 0
    for instance in instances:
        incidence = sparse.csr_array(dgcycle.graph.incidence_matrix(instance), dtype=float)
        transposed, squares = incidence.T.tocsr(), instance.distances**2

        def quartic(flat, incidence=incidence, transposed=transposed, squares=squares):
            y = incidence @ flat.reshape(incidence.shape[1], -1)
            errors = np.einsum("ek,ek->e", y, y) - squares
            return errors @ errors, (transposed @ (4 * errors[:, None] * y)).ravel()

        options = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": 3000}}
        points = np.random.default_rng(0).uniform(-10, 10, (starts, instance.dim * instance.n))
        fits = (optimize.minimize(quartic, start, **options).x for start in points)
        solved += any(dgcycle.lde(instance, x.reshape(instance.n, -1)) <= 1e-4 for x in fits)
    return time.process_time() - began, solved


def against_baseline(name, pattern):
    instances = [dgcycle.read(path) for path in real_files(pattern)]
    timed_solve(instances[0], 0)  # imports are not solving
    runs = [
        timed_solve(instance, seed, shuffle=shuffle)
        for seed in range(10)
        for shuffle in (False, True)
        for instance in instances
    ]
    errors = np.array([result.lde for result, _ in runs])
    theirs, solved = scipy_baseline(instances)
    yield (
        f"{name}, 10 seeds, as given and shuffled: LDE ≤ 1e-4",
        f"{(errors <= 1e-4).sum()} of {len(errors)}; worst {errors.max():.1e}",
        f"the SciPy baseline: {solved} of {len(instances)}",
    )
    ours = sum(seconds for _, seconds in runs) / 20
    yield (
        "their total time",
        f"{ours:.2f} s",
        f"{theirs:.1f} s, or {theirs / ours:.0f} times as long",
    )


def proteins():
    _, seconds, megabytes = run_cli("solve", *real_files("paper/1tii_gph.dat"))
    yield from against_baseline("the paper's 15 proteins", "paper/*_gph.dat")
    yield "1tii from the command line, whole process", f"{megabytes:.0f} MB, {seconds:.1f} s"
    yield from against_baseline("MD-jeep's 17 exact instances", "mdjeep/exact-*/*.nmr")


def share_solved(case, instances):
    runs = [timed_solve(instance, seed, time_limit=10) for seed, instance in enumerate(instances)]
    solved, times = sum(is_solved(result) for result, _ in runs), [seconds for _, seconds in runs]
    return case, f"{solved} of {len(runs)}; median {np.median(times):.2f} s"


def sparse_graphs():
    seeds = range(20)
    for degree in 8, 6:
        graphs = (datasets.disk_graph(1000, mean_degree=degree, seed=s)[0] for s in seeds)
        yield share_solved(f"2D disk graphs, n = 1,000, mean degree {degree}", graphs)
    graphs = (datasets.random_graph(500, mean_degree=9, seed=s)[0] for s in seeds)
    yield share_solved("3D random graphs, n = 500, mean degree 9", graphs)
    for k in 1, 2, 5, 10:
        graphs = (
            datasets.random_graph(300, dim=k, mean_degree=5 * k + 3, seed=s)[0] for s in seeds
        )
        yield share_solved(f"random graphs, K = {k}, n = 300, mean degree {5 * k + 3}", graphs)
    for cutoff in 4, 3.2:
        chains = (datasets.lavor_chain(1000, cutoff=cutoff, digits=6, seed=s)[0] for s in range(10))
        yield share_solved(f"Lavor chains, n = 1,000, cutoff {cutoff} Å", chains)


def no_locality():
    for case, family, count in (
        ("regular, n = 100, degree 5 in 2D", partial(datasets.regular_graph, 100), 20),
        ("regular, n = 100, degree 7 in 3D", partial(datasets.regular_graph, 100, dim=3), 20),
        ("regular, n = 1,000, degree 5 in 2D", partial(datasets.regular_graph, 1000), 10),
        ("torus, 10 × 10 in 2D", partial(datasets.torus_graph, 10), 10),
        ("torus, 5 × 5 × 5 in 3D", partial(datasets.torus_graph, 5, dim=3), 10),
        ("Laman, n = 30", partial(datasets.laman_graph, 30), 10),
        ("Laman, n = 100", partial(datasets.laman_graph, 100), 10),
    ):
        graphs = [family(seed=seed)[0] for seed in range(count)]
        runs = [timed_solve(graph, seed, time_limit=10) for seed, graph in enumerate(graphs)]
        solved, times = sum(is_solved(result) for result, _ in runs), [spent for _, spent in runs]
        ours = f"{solved} of {count}; median {np.median(times):.2f} s, at most {max(times):.2f} s"
        if misses := [
            found.lde / found.instance.scale for found, _ in runs if not is_solved(found)
        ]:
            ours += f"; a miss has an LDE of about {100 * np.median(misses):.2g}% of the median"
        seconds, theirs = scipy_baseline(graphs, starts=20)
        yield case, ours, f"SciPy: {theirs} of {count}; {seconds / count:.2f} s each"


def large_disk_graph(n, seed=0):
    return datasets.disk_graph(n, dim=3, mean_degree=30, digits=6, seed=seed)[0]


def huge_graphs():
    with tempfile.TemporaryDirectory() as scratch:
        # First, while this process is still small: see strategy.py.
        path = Path(scratch) / "disk.csv"
        family = ("disk", 10**6, "--dim", 3, "--mean-degree", 30, "--digits", 6, "--seed", 0)
        run_cli("generate", *family, "--out", path)
        output, _, megabytes = run_cli("solve", path, "--dim", 3, "--seed", 0, "--json")
        status = json.loads(output)["status"]
        dgcycle.write(datasets.shuffled(large_disk_graph(10**6), seed=0), path)
        began = time.process_time()
        instance = dgcycle.read(path, dim=3)
        reading = time.process_time() - began
    tenth = np.median([timed_solve(large_disk_graph(10**5, s), s)[1] for s in range(3)])
    result, seconds = timed_solve(instance, 0)
    case = "3D disk graph, n = 10⁶, mean degree 30, 6 digits"
    yield case, f"LDE {result.lde / instance.scale:.1e} of the median, {seconds:.0f} s"
    yield "its time against n = 10⁵", f"{seconds / tenth:.1f} times its {tenth:.1f} s"
    yield "its memory, from the command line", f"{megabytes / 1024:.1f} GB; {status}"
    yield "reading its CSV", f"{reading:.0f} s"
    times = [timed_solve(instance, 0, time_limit=s, clock=time.perf_counter)[1] for s in (1, 3, 6)]
    yield (
        "time limits of 1, 3 and 6 s on it",
        ", ".join(f"{seconds:.1f}" for seconds in times) + " s",
    )
