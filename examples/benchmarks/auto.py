"""`auto` on simulated ranges, beside a solve under the model that made them.

python examples/benchmarks/auto.py writes docs/_generated/auto.md and auto-cost.md. With a first
seed as its argument, it only prints.
"""

import sys
import warnings
from itertools import product

import numpy as np
from _report import markdown, printed, publish, timed_solve
from _simulated_ranges import LAYOUTS, MODELS, rms_error, simulated
from error_bars import inside_the_regions

import dgcycle
from dgcycle import datasets

FIRST_SEED, RUNS = 100, 10  # the constants were chosen on seeds below 100
AS_ACCURATE = 1.05  # times the true model's error
ACCURACY = [
    "the readings have",
    "that model, or one as accurate",
    "error over the true model's: median, worst",
    "a plain fit: median",
    "inside the 95% regions",
    "most seconds",
]
COST = ["case", "`--auto` (s)", "a solve of the model that it chose (s)"]


def kind(options):
    """A law of noise is the same model, whatever its two numbers."""
    return {name: "sigma" in name or value for name, value in options.items()}


def run(instance, points, true_model, seed):
    result, seconds = timed_solve(instance, seed, shuffle=False, auto=True)
    best = rms_error(dgcycle.solve(instance, seed=seed, **true_model), points)
    plain = np.inf
    if instance.lower.min() >= 0:
        plain = rms_error(dgcycle.solve(instance, seed=seed), points) / best
    ratio, free = rms_error(result, points) / best, np.arange(instance.n)[len(instance.anchors) :]
    inside = inside_the_regions(result, free, points[free])[1]
    right = kind(result.choice.options) == kind(true_model) or ratio <= AS_ACCURATE
    return right, ratio, plain, inside.sum(), len(inside), seconds


def accuracy(first_seed):
    for model, true_model in MODELS.items():
        cases = product(LAYOUTS, range(first_seed, first_seed + RUNS))
        made = [(simulated(layout, model, seed), seed) for layout, seed in cases]
        runs = [run(*case, true_model, seed) for case, seed in made if case]
        right, ratios, plain, inside, points, seconds = np.transpose(runs)
        yield (
            model,
            f"{right.sum():.0f} of {len(runs)}",
            f"{np.median(ratios):.2f}, {ratios.max():.2f}",
            "refused" if np.isinf(typical := np.median(plain)) else f"{typical:.1f}",
            f"{inside.sum() / points.sum():.1%}",
            f"{seconds.max():.1f}",
        )


def cost(seed):
    tags, network = "tags in the plane", "a network with anchors"
    blocked, wild = "blocked paths and a delay", "wild readings"
    cases = {
        "100,000 points, exact": datasets.disk_graph(100_000, mean_degree=16, seed=seed),
        "50,000 tags, Gaussian noise": simulated(tags, "Gaussian", seed, count=50_000),
        f"50,000 tags, {blocked}": simulated(tags, blocked, seed, count=50_000),
        f"a network of 5,000, {wild}": simulated(network, wild, seed, count=5000, anchors=100),
    }
    for name, (instance, _) in cases.items():
        result, seconds = timed_solve(instance, seed, shuffle=False, auto=True)
        options = result.choice.options if result.choice else {}
        once = timed_solve(instance, seed, shuffle=False, **options)[1]
        yield name, f"{seconds:.1f}", f"{once:.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", dgcycle.DataWarning)
    for name, header, part in ("auto", ACCURACY, accuracy), ("auto-cost", COST, cost):
        rows = printed(part(int(sys.argv[1]) if sys.argv[1:] else FIRST_SEED))
        if not sys.argv[1:]:
            publish(name, markdown(header, rows))
