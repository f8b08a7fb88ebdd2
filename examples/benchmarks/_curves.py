"""The two plots of the default strategy among the benchmarks."""

import numpy as np
from _exact import large_disk_graph
from _report import DOCS, is_solved, timed_solve
from matplotlib.figure import Figure

from dgcycle import datasets

SEEDS = range(8)


def success_by_degree():
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, family, n, degrees in (
        ("2D disk graphs, n = 1,000", datasets.disk_graph, 1000, (4, 5, 6, 7, 8, 10, 12)),
        ("3D random graphs, n = 500", datasets.random_graph, 500, (4, 5, 6, 7, 8, 9, 10, 12)),
    ):
        shares = []
        for degree in degrees:
            graphs = (family(n, mean_degree=degree, seed=seed)[0] for seed in SEEDS)
            results = (timed_solve(graph, 0, time_limit=10)[0] for graph in graphs)
            shares.append(100 * np.mean([is_solved(result) for result in results]))
        axes.plot(degrees, shares, "o-", label=label)
    axes.set(xlabel="mean degree", ylabel=f"solved within 10 s (% of {len(SEEDS)})", ylim=(-4, 104))
    save(figure, "success-by-degree.png")


def time_by_size():
    timed_solve(large_disk_graph(100), 0)  # imports are not solving
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, make, sizes in (
        ("3D disk graphs, mean degree 30", large_disk_graph, np.logspace(2, 6, 9)),
        (
            "2D disk graphs, mean degree 20",
            lambda n: datasets.disk_graph(n, mean_degree=20, digits=6, seed=0)[0],
            np.logspace(2, 6, 9),
        ),
        (
            "Lavor chains, cutoff 5 Å",
            lambda n: datasets.lavor_chain(n, cutoff=5, digits=6, seed=0)[0],
            np.logspace(2, 4.5, 6),
        ),
    ):
        runs = [timed_solve(make(round(n)), 0, time_limit=120) for n in sizes]
        times = np.array([seconds for _, seconds in runs])
        axes.loglog(sizes, times, "o-", label=label)
        if (failed := ~np.array([is_solved(result) for result, _ in runs])).any():
            axes.loglog(sizes[failed], times[failed], "kx", markersize=11, label="not solved")
    axes.set(xlabel="vertices", ylabel="seconds")
    save(figure, "time-by-size.png")


def save(figure, name):
    figure.axes[0].legend()
    figure.axes[0].grid(alpha=0.3)
    figure.savefig(DOCS / "_static" / name, dpi=130)
