"""A log smoothed by GTSAM: its own prior of white acceleration, its Cauchy loss and its optimizer.

It has no factor for a difference, or for a scaled range between two knots, so those are Python's.
"""

from itertools import pairwise

import gtsam
import numpy as np
from gtsam.symbol_shorthand import S, V, X
from scipy.interpolate import CubicHermiteSpline

SPACING = 0.5  # seconds between knots
FIRST_WIDENING = 10  # of Cauchy's scale, for a first fit from the anchors' middle


def smoothed(times, anchors, values, *, noise, acceleration, fit_scale):
    """`anchors` is (rows, 1, K), or (rows, 2, K) for differences. Returns the path, a function."""
    dim = anchors.shape[2]
    knots = np.arange(times.min(), times.max() + 1.5 * SPACING, SPACING)
    estimate = gtsam.Values()
    for knot in range(len(knots)):
        estimate.insert(X(knot), anchors.mean(axis=(0, 1)))
        estimate.insert(V(knot), np.zeros(dim))
    if fit_scale:
        estimate.insert(S(0), np.ones(1))
    motion = {2: gtsam.WnoaMotionFactorPoint2, 3: gtsam.WnoaMotionFactorPoint3}[dim]
    states = [gtsam.StateData(X(knot), V(knot), time) for knot, time in enumerate(knots)]
    for widening in FIRST_WIDENING, 1:
        cauchy = gtsam.noiseModel.mEstimator.Cauchy.Create(2.385 * widening)
        model = gtsam.noiseModel.Robust.Create(cauchy, gtsam.noiseModel.Isotropic.Sigma(1, noise))
        graph = gtsam.NonlinearFactorGraph()
        for before, after in pairwise(states):
            graph.add(motion(before, after, np.full(dim, acceleration**2)))
        for time, ends, value in zip(times, anchors, values, strict=True):
            graph.add(
                reading(model, *divmod((time - knots[0]) / SPACING, 1), ends, value, fit_scale)
            )
        estimate = gtsam.LevenbergMarquardtOptimizer(graph, estimate).optimize()
    found = ([estimate.atVector(key(knot)) for knot in range(len(knots))] for key in (X, V))
    return CubicHermiteSpline(knots, *found)


def reading(model, knot, s, ends, value, fit_scale):
    keys = [key(int(knot) + step) for step in (0, 1) for key in (X, V)]
    rest = 1 - s
    shares = np.array(
        [
            rest**2 * (1 + 2 * s),
            SPACING * s * rest**2,
            s**2 * (1 + 2 * rest),
            -SPACING * s**2 * rest,
        ]
    )
    signs = np.array([-1.0, 1.0])[-len(ends) :]

    def error(_, estimate, jacobians):
        arms = shares @ [estimate.atVector(key) for key in keys] - ends
        lengths = np.sqrt((arms**2).sum(axis=1))
        scale = estimate.atVector(S(0))[0] if fit_scale else 1.0
        if jacobians is not None:
            slope = (scale * signs / lengths @ arms)[None]
            for number, share in enumerate(shares):
                jacobians[number] = share * slope
            if fit_scale:
                jacobians[4] = np.array([[signs @ lengths]])
        return np.array([scale * signs @ lengths - value])

    return gtsam.CustomFactor(model, keys + [S(0)] * fit_scale, error)
