"""Problems that a few lines of SciPy or NumPy solve too."""

import time

import numpy as np
from _peer_methods import Task, classical_start, lbfgsb
from _report import timed_solve

from dgcycle import Instance, datasets, metrics

SEEDS = range(5)


def complete_matrices():
    for dim in 2, 3:
        runs = []
        for seed in SEEDS:
            noisy = datasets.random_graph(700, dim=dim, mean_degree=699, noise=0.05, seed=seed)[0]
            instance = datasets.shuffled(noisy, seed=seed)
            result, ours = timed_solve(instance, seed, shuffle=False)
            began, task = time.process_time(), Task(instance, seed, np.inf)
            x = lbfgsb(task, classical_start(task))
            theirs = time.process_time() - began
            runs.append((ours, theirs, result.objective / metrics.stress(instance, x)))
        ours, theirs, _ = np.median(runs, axis=0)
        yield (
            f"complete matrix in {dim}D, n = 700, 5% noise",
            f"{ours:.3f} s; objective at most {np.max(runs, axis=0)[2]:.6f} of the peer's",
            f"classical MDS, then L-BFGS-B: {theirs:.3f} s",
        )


def gauss_newton(anchors, ranges):
    """Each tag's cost after forty steps from the middle of its anchors, all at once."""
    x = anchors.mean(axis=1)
    for _ in range(40):
        arms = x[:, None] - anchors
        lengths = np.linalg.norm(arms, axis=2)
        jacobian = arms / lengths[:, :, None]
        transposed = jacobian.transpose(0, 2, 1)
        normal = transposed @ jacobian + 1e-6 * np.eye(x.shape[1])
        x = x - np.linalg.solve(normal, transposed @ (lengths - ranges)[:, :, None])[:, :, 0]
    return ((np.linalg.norm(x[:, None] - anchors, axis=2) - ranges) ** 2).sum(axis=1)


def tags(count=20_000):
    for dim in 2, 3:
        runs = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            anchors, points = rng.uniform(0, 50, (8, dim)), rng.uniform(0, 50, (count, dim))
            heard = rng.random((count, 8)).argsort(axis=1)[:, :5]
            ranges = np.linalg.norm(anchors[heard] - points[:, None], axis=2)
            ranges = np.abs(ranges + rng.normal(0, 0.3, ranges.shape))
            edges = np.column_stack([heard.ravel(), 8 + np.arange(count).repeat(5)])
            instance = Instance(edges, ranges.ravel(), dim=dim, anchors=dict(enumerate(anchors)))
            result, ours = timed_solve(instance, seed, shuffle=False)
            began = time.process_time()
            costs = gauss_newton(anchors[heard], ranges)
            theirs = time.process_time() - began
            gaps = (result.residuals**2).reshape(count, 5).sum(axis=1) - costs
            runs.append((ours, theirs, (gaps > 1e-4).sum(), (gaps < -1e-4).sum()))
        (ours, theirs), (worse, better) = np.median(runs, axis=0)[:2], np.sum(runs, axis=0)[2:]
        total = len(SEEDS) * count
        yield (
            f"{count:,} tags in {dim}D, each with 5 noisy ranges to 8 anchors",
            f"{ours:.2f} s; the worse fit for {worse:,.0f} of {total:,} tags",
            f"40 Gauss-Newton steps in NumPy: {theirs:.2f} s; the worse fit for {better:,.0f}",
        )
