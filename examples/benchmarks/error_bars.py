"""Error bars beside published ones, and how often they hold the truth.

python examples/benchmarks/error_bars.py [PART ...] writes docs/_generated/error-bars.md when no
part is named. The surveys and the ranging sets need DGCYCLE_DATA.
"""

import resource
import sys
import time
import warnings

import numpy as np
from _ranging_sets import RECORDINGS
from _report import MissingDataError, printed, publish, real_files, table, timed_solve
from scipy import stats

import dgcycle
from dgcycle import Instance, datasets
from dgcycle._model._candidates import as_flags

SEEDS = range(100, 120)  # the constants were chosen on seeds below 100
CEILING = [(0, 0, 2.5), (10, 0, 2.6), (10, 8, 2.45), (0, 8, 2.55), (5, 0, 2.5), (5, 8, 2.6)]
SPREAD = [(0, 0, 0.2), (10, 0, 4.8), (10, 8, 0.2), (0, 8, 4.8), (5, 0, 0.2), (5, 8, 4.8)]


def read_folder(folder, dim, anchors="anchors.csv", signed=False):
    with warnings.catch_warnings(action="ignore", category=dgcycle.DataWarning):
        instance = dgcycle.read(folder / "ranges.csv", dim=dim, drop_impossible=True, signed=signed)
    if anchors and (anchors := folder / anchors).exists():
        instance = instance.with_anchors(dgcycle.io.read_points(anchors, instance=instance))
    return instance


def read_table(path, instance):
    """The rows of the instance that a file names, and the numbers that it gives them."""
    cells = np.loadtxt(path, dtype=str, delimiter=",", skiprows=1, ndmin=2)
    row = {str(label): number for number, label in enumerate(instance.labels)}
    cells = cells[[label in row for label in cells[:, 0]]]
    return np.array([row[label] for label in cells[:, 0]]), cells[:, 1:].astype(float)


def columns_in(path):
    return path.read_text().partition("\n")[0].count(",")


def squared_deviations(errors, rows, truth):
    """How far the truth is from each point, in squared standard deviations."""
    gaps, covariance = errors.result.x[rows] - truth, errors.covariance[rows]
    finite, squares = np.isfinite(covariance).all(axis=(1, 2)), np.zeros(len(gaps))
    inverse = np.linalg.pinv(covariance[finite], hermitian=True)
    squares[finite] = np.einsum("ni,nij,nj->n", gaps[finite], inverse, gaps[finite])
    return squares


def unflagged(errors):
    instance = errors.result.instance
    known = {*errors.ambiguous, *instance.anchors}
    finite = np.isfinite(errors.std).all(axis=1)
    return np.array([label not in known for label in instance.labels]) & finite


def surveys():
    for path in real_files("survey/*/expected.csv"):
        dim = columns_in(path) // 2
        instance = read_folder(path.parent, dim)
        rows, published = read_table(path, instance)
        known = {instance.labels[row]: at for row, at in zip(rows, published[:, :dim], strict=True)}
        result = dgcycle.solve(instance, seed=0).aligned(known | instance.anchors)
        ours, theirs = 1000 * dgcycle.uncertainty(result).std[rows], 1000 * published[:, dim:]
        yield (
            f"`{path.parent.name}`: the largest standard deviation",
            f"{ours.max():.3f} mm; all within {np.abs(ours - theirs).max():.3f} mm",
            f"published: {theirs.max():.2f} mm",
        )
    clean = read_folder(*real_files("survey/hoepke"), 2)
    wrong = np.isclose(clean.distances, 1789.449, rtol=0, atol=1e-6)
    sigmas = clean.weights**-0.5
    instance = Instance(clean.edges, clean.distances + 0.05 * wrong, dim=2, sigmas=sigmas)
    sizes = np.abs(dgcycle.uncertainty(dgcycle.solve(instance, seed=0)).standardized_residuals)
    yield (
        "`hoepke` with its 5 cm blunder",
        f"rank {(sizes >= sizes[wrong]).sum()} of {instance.m}, at {sizes[wrong][0]:.2f} σ",
        f"the largest of the others: {sizes[~wrong].max():.2f}",
    )


def disk_graphs(seeds=SEEDS):
    for noise, anchors in (0.01, 10), (0.03, 20), (0.05, 10):
        squares, kept = [], []
        for seed in seeds:
            exact, points = datasets.disk_graph(200, mean_degree=12, anchors=anchors, seed=seed)
            scatter = np.random.default_rng([seed, 1]).normal(
                0, noise * exact.distances.max(), exact.m
            )
            instance = Instance(
                exact.edges,
                np.abs(exact.distances + scatter),
                dim=2,
                labels=exact.labels,
                anchors=exact.anchors,
            )
            errors = dgcycle.uncertainty(dgcycle.solve(instance, seed=seed))
            free = np.setdiff1d(np.arange(exact.n), exact.anchor_indices)
            squares.append(squared_deviations(errors, free, points[free]))
            kept.append(unflagged(errors)[free])
        squares, kept = np.concatenate(squares), np.concatenate(kept)
        inside, far = squares <= stats.chi2.ppf(0.95, 2), squares > 7**2
        yield (
            f"{len(seeds)} disk graphs, n = 200, degree 12, {anchors} anchors, "
            f"noise {noise:.0%} of the radius",
            f"{1 - kept.mean():.1%} flagged; of the rest, {inside[kept].mean():.1%} inside the 95% "
            f"ellipse and {far[kept].mean():.2%} beyond 7 deviations",
            f"the covariance alone: {inside.mean():.1%} and {far.mean():.2%}",
        )


def tag_run(anchors, count, seed):
    """Which tags are above the ceiling, and which are flagged."""
    rng, anchors = np.random.default_rng(seed), np.array(anchors)
    points = rng.uniform((0, 0, 0.2), (10, 8, 1.8), (count, 3))
    edges = np.argwhere(np.ones((len(anchors), count)))
    ranges = np.linalg.norm(anchors[edges[:, 0]] - points[edges[:, 1]], axis=1)
    ranges = np.abs(ranges + rng.normal(0, 0.05, len(ranges)))
    edges[:, 1] += len(anchors)
    instance = Instance(edges, ranges, dim=3, anchors=dict(enumerate(anchors)))
    errors = dgcycle.uncertainty(dgcycle.solve(instance, seed=seed))
    tags = slice(len(anchors), None)
    return np.array([errors.result.x[tags, 2] > anchors[:, 2].mean(), ~unflagged(errors)[tags]])


def tags(first_seed=SEEDS[0]):
    for count, runs, heard in (200, 10, 4), (200, 10, 6), (1, 200, 6):
        seeds = range(first_seed, first_seed + runs)
        how = f"{count * runs:,} tags, {count} to a solve, noise 5 cm, {heard}"
        mirrored, flagged = np.hstack([tag_run(CEILING[:heard], count, seed) for seed in seeds])
        yield (
            f"{how} nearly level ceiling anchors",
            f"{(mirrored & ~flagged).mean():.2%} mirrored and unflagged; "
            f"{flagged.mean():.0%} flagged",
            f"the fit alone: {mirrored.mean():.0%} mirrored",
        )
        flagged = np.hstack([tag_run(SPREAD[:heard], count, seed)[1] for seed in seeds])
        yield f"{how} well-spread anchors", f"{flagged.mean():.1%} flagged"


def inside_the_regions(result, rows, truth, **shared_errors):
    """The error bars, and for each point with a finite 95% region, whether that holds the truth."""
    instance = result.instance
    if not len(instance.anchor_indices):
        result = result.aligned({instance.labels[r]: at for r, at in zip(rows, truth, strict=True)})
    errors = dgcycle.uncertainty(result, **shared_errors)
    limit = instance.dim * stats.f.ppf(0.95, instance.dim, errors.redundancy)
    finite = np.isfinite(errors.std[rows]).all(axis=1)
    return errors, squared_deviations(errors, rows, truth)[finite] <= limit


def ranging():
    """Under `auto`, and again with the errors that a user of such devices might state."""
    totals = np.zeros((2, 2), dtype=int)
    for recording in RECORDINGS:
        path = real_files(f"{recording.folder}/surveyed.csv")[0]
        instance = read_folder(path.parent, recording.dim, recording.anchors, signed=True)
        rows, truth = read_table(path, instance)
        result, cells = dgcycle.solve(instance, seed=SEEDS[0], auto=True), []
        for total, stated in zip(totals, ({}, recording.shared_errors), strict=True):
            errors, inside = inside_the_regions(result, rows, truth, **stated)
            total += inside.sum(), len(inside)
            spread = np.median(np.linalg.norm(errors.std[rows], axis=1))
            cells.append(f"{inside.sum()} of {len(inside)}, at ±{spread:.2g} m")
        off = np.median(np.linalg.norm(errors.result.x[rows] - truth, axis=1))
        flags = as_flags(recording.shared_errors)
        beside = f"with `{flags}`: {cells[1]}" if flags else ""
        yield f"`{recording.name}`, {off:.2g} m off: inside the 95% regions", cells[0], beside
    alone, stated = (f"{inside} of {count}, or {inside / count:.0%}" for inside, count in totals)
    yield "all those sets together", alone, f"with those options: {stated}"


def causes():
    """What the surveys say of the sets with no anchors whose error bars are too small."""
    gaps = {}
    for name, dim in ("uwb-campus", 2), ("sound-1", 3), ("sound-6", 3):
        path = real_files(f"ranging/{name}/surveyed.csv")[0]
        instance = read_folder(path.parent, dim, signed=True)
        rows, truth = read_table(path, instance)
        result = dgcycle.solve(instance, seed=SEEDS[0], auto=True)
        x = inside_the_regions(result, rows, truth)[0].result.x[rows] - truth.mean(axis=0)
        truth -= truth.mean(axis=0)
        gaps[name], scale = (x - truth).ravel(), (x * truth).sum() / (x * x).sum()
        left = np.sqrt(((scale * x - truth) ** 2).sum(axis=1).mean())
        yield f"`{name}`: the survey is larger by", f"{scale - 1:.1%}", f"then {left:.3f} m RMS off"
    correlation = np.corrcoef(gaps["sound-1"], gaps["sound-6"])[0, 1]
    yield "the microphones' errors in those two recordings", f"correlation {correlation:.2f}"


def large(n=100_000):
    for degree, noise in (16, 0.0), (12, 0.02):
        instance = datasets.disk_graph(n, mean_degree=degree, noise=noise, seed=SEEDS[0])[0]
        result, solving = timed_solve(instance, 0, shuffle=False)
        began = time.process_time()
        dgcycle.uncertainty(result)
        seconds = time.process_time() - began
        per_gigabyte = 1e9 if sys.platform == "darwin" else 1e6
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_gigabyte
        yield (
            f"{n:,} points in the plane, degree {degree}, {noise:.1%} noise",
            f"{seconds:.1f} s; {peak:.1f} GB at the peak, with the solve",
            f"the solve: {solving:.1f} s",
        )


PARTS = {part.__name__: part for part in (surveys, disk_graphs, tags, ranging, causes, large)}

if __name__ == "__main__":
    rows, complete = [], len(sys.argv) == 1
    for name in sys.argv[1:] or PARTS:
        try:
            rows += printed(PARTS[name]())
        except MissingDataError as error:
            print(f"skipped {name}: {error}")
            complete = False
    if complete:
        publish("error-bars", table(rows))
