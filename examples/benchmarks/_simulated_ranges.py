"""Ranges with known points, in several layouts, under each model that `auto` knows."""

import numpy as np
from scipy.spatial.distance import cdist

from dgcycle import Instance

SIDE, NOISE = 20.0, 0.05

# The options that state each model.
MODELS = {
    "Gaussian": {},
    "wild readings": {"loss": "cauchy"},
    "blocked paths": {"loss": "nlos"},
    "a delay": {"fit_offset": True},
    "a long delay": {"fit_offset": True},
    "a delay for each source": {"offset_per": "source"},
    "arrival times": {"offset_per": "target"},
    "a delay for each device": {"offset_per": "vertex"},
    "a scale": {"fit_scale": True},
    "growing noise": {"sigma": 0.2 * NOISE, "relative_sigma": 2 * NOISE / SIDE},
    "blocked paths and a delay": {"loss": "nlos", "fit_offset": True},
    "wild arrival times": {"loss": "cauchy", "offset_per": "target"},
    "wild readings, a delay and a scale": {"loss": "cauchy", "fit_offset": True, "fit_scale": True},
    "a few readings far too long": {"loss": "cauchy"},
}


def tags(rng, dim=2, anchors=8, count=40):
    """Each tag ranges to every anchor, and those lie around and among the tags."""
    points = rng.uniform(0.1, 0.9, (anchors + count, dim))
    corners = np.array(np.meshgrid(*[[0.0, 1.0]] * dim)).reshape(dim, -1).T
    points[: len(corners)] = corners + rng.uniform(-0.1, 0.1, corners.shape)
    return SIDE * points, np.argwhere(np.ones((anchors, count))) + np.array([0, anchors]), anchors


def tags_in_space(rng):
    return tags(rng, dim=3, anchors=11, count=25)


def network(rng, count=50, anchors=6, neighbours=16):
    """Each point ranges to its nearest, once for each pair, and either end may be the source."""
    points = rng.uniform(0, SIDE * np.sqrt(count / 50), (count, 2))
    near = cdist(points, points).argsort(axis=1).argsort(axis=1) <= neighbours
    edges = rng.permuted(np.argwhere(np.triu(near | near.T, 1)), axis=1)
    return points, edges, anchors


def free_network(rng):
    return network(rng, count=16, anchors=0, neighbours=15)


LAYOUTS = {
    "tags in the plane": tags,
    "tags in space": tags_in_space,
    "a network with anchors": network,
    "a network without": free_network,
}


def simulated(layout, model, seed, **sizes):
    """An instance and its true points, or None for a scale that no anchor could show."""
    rng = np.random.default_rng([seed, list(LAYOUTS).index(layout), list(MODELS).index(model)])
    points, edges, anchors = LAYOUTS[layout](rng, **sizes)
    options, (source, target), (m, n) = MODELS[model], edges.T, (len(edges), len(points))
    if options.get("fit_scale") and not anchors:
        return None
    lengths = np.linalg.norm(points[source] - points[target], axis=1)
    sigmas = np.hypot(options.get("sigma", NOISE), options.get("relative_sigma", 0) * lengths)
    readings = lengths * (1.03 if options.get("fit_scale") else 1) + rng.normal(0, sigmas)
    if model == "a few readings far too long":
        readings += (rng.random(m) < 0.08) * rng.uniform(20, 100, m) * NOISE
    elif options.get("loss") == "cauchy":
        readings += (rng.random(m) < 0.08) * rng.uniform(-40, 40, m) * NOISE
    elif options.get("loss") == "nlos":
        readings += (rng.random(m) < 0.3) * rng.exponential(10 * NOISE, m)
    if options.get("fit_offset"):
        readings += 150 if model == "a long delay" else 6 * NOISE
    delays, clocks = rng.normal(4 * NOISE, 4 * NOISE, n), rng.uniform(-50, 50, n)
    readings += {
        None: 0,
        "source": delays[source],
        "target": clocks[target],
        "vertex": delays[source] + delays[target],
    }[options.get("offset_per")]
    if options.get("offset_per") != "target":
        readings = np.abs(readings)
    known = dict(enumerate(points[:anchors]))
    return Instance(edges, readings, dim=points.shape[1], anchors=known, signed=True), points


def rms_error(result, points):
    if not len(result.instance.anchor_indices):
        return result.rmsd(points)
    free = len(points) - len(result.instance.anchor_indices)
    return float(np.sqrt(((result.x - points) ** 2).sum() / free))
