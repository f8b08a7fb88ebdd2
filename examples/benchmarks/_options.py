"""What the options of a solve cost, each beside the same problem without them or beside SciPy."""

import time
import tracemalloc

import numpy as np
import pandas
import pyproj
from _report import timed_solve
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist

import dgcycle
from dgcycle import Instance, datasets

SEEDS = range(100, 140)  # the constants were chosen on seeds below 100
HALL, NOISE = np.array([20.0, 15.0, 5.0]), 0.05
ONE_TAG = {
    "plain": {},
    "Cauchy's loss": {"loss": "cauchy"},
    "an offset": {"fit_offset": True},
    "the one-sided loss and a box": {"loss": "nlos", "box": [(0, side) for side in HALL]},
}


def seconds(function, *arguments, **options):
    """The least of three runs, which leaves out the machine's hiccups."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        function(*arguments, **options)
        times.append(time.perf_counter() - began)
    return min(times)


def tags_in_a_hall(seed, tags=1):
    rng = np.random.default_rng(seed)
    anchors, points = rng.uniform(0, HALL, (8, 3)), rng.uniform(0, HALL, (tags, 3))
    ranges = np.abs(cdist(anchors, points) + rng.normal(0, NOISE, (8, tags)))
    return anchors, ranges


def instance_of(ranges, anchors, **options):
    edges = np.argwhere(np.ones(ranges.shape)) + np.array([0, len(ranges)])
    return Instance(edges, ranges.ravel(), dim=3, **options).with_anchors(anchors)


def scipy_fit(anchors, ranges, loss="squared", fit_offset=False, box=None):
    def residuals(unknowns):
        return np.linalg.norm(anchors - unknowns[:3], axis=1) + unknowns[3:].sum() - ranges

    options = {} if loss == "squared" else {"loss": "cauchy", "f_scale": 2.385 * NOISE}
    options |= {} if box is None else {"bounds": np.transpose(box)}
    return least_squares(residuals, np.append(anchors.mean(axis=0), [0.0] * fit_offset), **options)


def in_degrees(anchors):
    east, north, height = anchors.T
    origin = np.full(len(anchors), 8.3), np.full(len(anchors), 47.1)
    azimuths = np.degrees(np.arctan2(east, north))
    longitude, latitude, _ = pyproj.Geod(ellps="WGS84").fwd(
        *origin, azimuths, np.hypot(east, north)
    )
    return pandas.DataFrame({"latitude": latitude, "longitude": longitude, "height": height})


def one_tag():
    for name, options in ONE_TAG.items():
        runs = []
        for seed in SEEDS:
            anchors, ranges = tags_in_a_hall(seed)
            instance = instance_of(ranges, dict(enumerate(anchors)))
            ours = seconds(dgcycle.solve, instance, seed=seed, **options)
            runs.append((ours, seconds(scipy_fit, anchors, ranges[:, 0], **options)))
        ours, theirs = 1000 * np.median(runs, axis=0)
        yield (
            f"one tag and 8 anchors, {name}",
            f"{ours:.1f} ms, or {ours / theirs:.1f} times as long",
            f"one local fit by SciPy's `least_squares`: {theirs:.1f} ms",
        )


def latitudes():
    runs = []
    for seed in SEEDS:
        anchors, ranges = tags_in_a_hall(seed)
        both = (instance_of(ranges, at) for at in (in_degrees(anchors), dict(enumerate(anchors))))
        runs.append([seconds(dgcycle.solve, instance, seed=seed) for instance in both])
    round_, flat = 1000 * np.median(runs, axis=0)
    yield (
        "the plain one, in latitudes",
        f"{round_:.1f} ms, or {round_ / flat:.1f} times as long",
        f"in x, y and z: {flat:.1f} ms",
    )


def idle_box():
    runs = []
    for seed in SEEDS[:7]:
        instance, points = datasets.disk_graph(
            1500, mean_degree=14, noise=0.02, anchors=10, seed=seed
        )
        box = [(-5, points.max() + 5)] * 2
        runs.append([timed_solve(instance, seed, box=each)[1] for each in (box, None)])
    boxed, free = np.sum(runs, axis=0) / len(runs)
    yield (
        "1,500 noisy points in a box that binds nothing",
        f"{boxed:.2f} s, or {boxed / free:.2f} times as long",
        f"with no box: {free:.2f} s",
    )


def delays():
    times = []
    for n in 10_000, 1000:
        runs = []
        for seed in SEEDS[:3]:
            exact, _ = datasets.disk_graph(n, mean_degree=16, anchors=n // 50, seed=seed)
            rng = np.random.default_rng(seed)
            delay = rng.uniform(0, 0.1 * exact.scale, exact.n)
            readings = exact.distances + delay[exact.edges].sum(axis=1)
            readings = np.abs(readings + rng.normal(0, 0.005 * exact.scale, exact.m))
            instance = Instance(
                exact.edges, readings, dim=2, labels=exact.labels, anchors=exact.anchors
            )
            runs.append(timed_solve(instance, seed, offset_per="vertex")[1])
        times.append(np.median(runs))
    yield (
        "10,000 points with an offset each",
        f"{times[0]:.1f} s, or {times[0] / times[1]:.1f} times as long",
        f"1,000 points: {times[1]:.2f} s",
    )


def clocks():
    runs = []
    for events in 3000, 1000:
        anchors, ranges = tags_in_a_hall(SEEDS[0], events)
        times = ranges + np.random.default_rng(SEEDS[0]).uniform(0, 1000, events)
        result = dgcycle.solve(
            instance_of(times, dict(enumerate(anchors))), seed=0, offset_per="target"
        )
        began = time.process_time()
        dgcycle.uncertainty(result)
        spent = time.process_time() - began
        tracemalloc.start()
        dgcycle.uncertainty(result)
        runs.append((spent, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    many, few = (f"{spent:.2f} s and {megabytes:.0f} MB" for spent, megabytes in runs)
    yield "error bars for 3,000 events with a clock each", many, f"1,000 events: {few}"
