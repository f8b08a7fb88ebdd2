"""dgcycle beside the peers that pip installs, on exact, sparse, noisy and complete data.

    pip install ".[bench]"
    python examples/benchmarks/peers.py

Writes docs/_generated/peers.md and docs/_static/peers.png. With DGCYCLE_DATA set, five of the
paper's proteins are a family too. Run it on an idle machine: dgcycle's time limit is by the wall
clock.
"""

import argparse
import os
import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
from _peer_methods import PEERS, Task, classical_start, least_squares
from _report import DOCS, markdown
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist
from threadpoolctl import threadpool_limits

import dgcycle
from dgcycle import datasets, metrics

METHODS = ["dgcycle", *PEERS]
PROTEINS = ("1guu", "pept", "2kxa", "C0030pkl", "water")
NOISE_BESIDE_OUTLIERS = 0.01
RULES = """\
Every method runs on one thread, on the same shuffled instances, and times are processor seconds.
dgcycle runs with no options but a limit of {limit:g} s, and with `loss="cauchy"` where there are
outliers.

Every peer starts from classical MDS on shortest paths, whose cost is part of its time; that
start alone is the method "classical MDS". SciPy's two solvers get exact sparse derivatives and
the same time limit. Where there are outliers they get a Cauchy loss and are told the true noise.
SMACOF takes no missing entries, so it fits the shortest paths. s_gd2 fits those first, and then
the measured pairs alone. On exact data, a peer that has failed restarts from a perturbed start
for as long as dgcycle took.

On exact data the error is the LDE, and a run is solved when that is at most 1e-4. Otherwise it
is the root mean square error of the distances that are not outliers, and a run is solved within
1% (25% with outliers) of the least that any method reached, or a fit from the true points.
Errors are relative to the median distance. Errors and times are medians. The winner, in bold,
solves the most, and is the fastest of those that do.
"""


class Family(NamedTuple):
    name: str
    make: Callable[[int], dgcycle.Instance]
    exact: bool = True
    outliers: bool = False


class Score(NamedTuple):
    solved: int
    runs: int
    error: float
    seconds: float


def generated(generator, n, **options):
    return lambda seed: generator(n, seed=seed, **options)[0]


def flattened(seed):
    """All distances among points in ten dimensions, to be drawn in two: the usual job of MDS."""
    points = np.random.default_rng(seed).standard_normal((300, 10)) / np.arange(1, 11)
    pairs = np.column_stack(np.triu_indices(len(points), 1))
    return dgcycle.Instance(pairs, pdist(points), dim=2, reference=points[:, :2])


def families():
    disk, random, chain = datasets.disk_graph, datasets.random_graph, datasets.lavor_chain
    spoilt = {"mean_degree": 20, "noise": NOISE_BESIDE_OUTLIERS, "outliers": 0.1}
    everything = {"dim": 3, "mean_degree": 299}
    if os.environ.get("DGCYCLE_DATA"):
        yield Family("Exact: proteins", lambda seed: datasets.load_paper(PROTEINS[seed % 5]))
    yield Family("Exact: 3D disk, degree 25", generated(disk, 400, dim=3, mean_degree=25))
    yield Family("Exact: chain", generated(chain, 150))
    yield Family("Sparse: 2D disk, degree 8", generated(disk, 400, mean_degree=8))
    yield Family("Sparse: 3D random, degree 9", generated(random, 300, mean_degree=9))
    noisy = generated(disk, 400, mean_degree=15, noise=0.05)
    yield Family("Noisy: 2D disk, 5% noise", noisy, exact=False)
    outlying = generated(disk, 300, **spoilt)
    yield Family("Noisy: 2D disk, 10% outliers", outlying, exact=False, outliers=True)
    yield Family("Complete: exact", generated(random, 300, **everything))
    yield Family(
        "Complete: 5% noise", generated(random, 300, noise=0.05, **everything), exact=False
    )
    yield Family("Complete: 10D drawn in 2D", flattened, exact=False)


def peer_solution(peer, task, patience):
    began, instance = time.process_time(), task.instance
    start = classical_start(task)
    best = peer(task, start)
    rng = np.random.default_rng(task.seed)
    while task.exact and not task.solved_by(best) and time.process_time() - began < patience:
        again = peer(task, start + instance.scale * rng.standard_normal(start.shape))
        best = min(best, again, key=lambda x: metrics.stress(instance, x))
    return best


def good_part(instance, family):
    """The instance without its outliers, which are too long by a quarter of the median or more."""
    if not family.outliers:
        return instance
    good = metrics.residuals(instance, instance.reference) > -0.15 * instance.scale
    edges, distances = instance.edges[good], instance.distances[good]
    return dgcycle.Instance(edges, distances, dim=instance.dim, labels=instance.labels)


def contest(family, seed, limit):
    """Each method's (solved, error, seconds) on one instance."""
    instance = datasets.shuffled(family.make(seed), seed=seed)
    good = good_part(instance, family)
    noise = NOISE_BESIDE_OUTLIERS * instance.scale if family.outliers else None

    def error(x):
        residuals = metrics.residuals(good, x) / instance.scale
        return np.abs(residuals).max() if family.exact else np.sqrt(np.mean(residuals**2))

    errors, seconds = {}, {}
    for method in METHODS:
        began = time.process_time()
        if method == "dgcycle":
            loss = "cauchy" if family.outliers else "squared"
            x = dgcycle.solve(instance, seed=seed, loss=loss, time_limit=limit).x
        else:
            task = Task(instance, seed, began + limit, family.exact, noise)
            patience = 0 if method == "classical MDS" else seconds["dgcycle"]
            x = peer_solution(PEERS[method], task, patience)
        seconds[method] = time.process_time() - began
        errors[method] = error(x)
    goal = 1e-4
    if not family.exact:
        from_truth = least_squares(Task(good, seed, np.inf), np.array(instance.reference))
        goal = (1.25 if family.outliers else 1.01) * min(error(from_truth), *errors.values())
    return [(errors[method] <= goal, errors[method], seconds[method]) for method in METHODS]


def scores(family, seeds, limit):
    runs = np.array([contest(family, seed, limit) for seed in range(seeds)])
    return {
        method: Score(int(own[:, 0].sum()), seeds, *np.median(own[:, 1:], axis=0))
        for method, own in zip(METHODS, runs.transpose(1, 0, 2), strict=True)
    }


def table(family, scored):
    winner = min(scored, key=lambda method: (-scored[method].solved, scored[method].seconds))
    sizes = sorted({family.make(seed).n for seed in range(scored[winner].runs)})
    size = f"{sizes[0]}" if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
    rows = [
        (
            f"**{method}**" if method == winner and score.solved else method,
            f"{score.solved} of {score.runs}",
            f"{score.error:.3g}",
            f"{score.seconds:.3f}",
        )
        for method, score in scored.items()
    ]
    return markdown([f"{family.name}, n = {size}", "solved", "error", "time (s)"], rows, "--:")


def picture(results):
    figure = Figure(figsize=(9, 1.2 + 0.72 * len(results)), layout="constrained")
    shares, times = figure.subplots(1, 2, sharey=True)
    for number, method in enumerate(METHODS):
        own = [scored[method] for scored in results.values()]
        rows, colour = np.arange(len(own)) + (number - 2.5) * 0.135, f"C{number}"
        solved = np.array([100 * score.solved / score.runs for score in own])
        # The bars begin left of zero, so that a method that solves nothing still shows.
        shares.barh(rows, solved + 1, 0.125, left=-1, color=colour, label=method)
        fills = [colour if share >= 50 else "white" for share in solved]
        times.scatter([score.seconds for score in own], rows, 30, fills, edgecolors=colour)
    shares.set(xlabel="solved (%)", xlim=(-1, 100), ylim=(len(results) - 0.5, -0.5))
    shares.set_yticks(range(len(results)), [name.replace(": ", ":\n") for name in results])
    times.set(xlabel="median time (s); hollow if under half are solved", xscale="log")
    for axes in (shares, times):
        for row in range(0, len(results), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5, help="instances per family")
    parser.add_argument("--time-limit", type=float, default=5.0, help="seconds per run")
    parser.add_argument("--docs", type=Path, default=DOCS)
    arguments = parser.parse_args()
    packages = ", ".join(f"{name} {version(name)}" for name in ("scipy", "scikit-learn", "s_gd2"))
    parts = [RULES.format(limit=arguments.time_limit)]
    parts.append(f"Measured on {platform.machine()} {platform.system()} with {packages}.")
    results = {}
    with threadpool_limits(1):
        contest(Family("warm-up", generated(datasets.disk_graph, 30)), 0, 1.0)
        for family in families():
            results[family.name] = scores(family, arguments.seeds, arguments.time_limit)
            parts.append(table(family, results[family.name]))
            print(parts[-1], end="\n\n", flush=True)
    for folder in ("_generated", "_static"):
        (arguments.docs / folder).mkdir(parents=True, exist_ok=True)
    text = "\n\n".join(part.strip() for part in parts) + "\n"
    (arguments.docs / "_generated" / "peers.md").write_text(text, encoding="utf-8")
    picture(results).savefig(arguments.docs / "_static" / "peers.png", dpi=110)


if __name__ == "__main__":
    main()
