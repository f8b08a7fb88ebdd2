"""An instance and a fit, in the form that the uniqueness tests work on."""

from dataclasses import dataclass

import numpy as np

from dgcycle._terms._noise import digits_error
from dgcycle._util._support import Floats, Ints
from dgcycle.diagnostics._feasibility._bounds import measurements
from dgcycle.diagnostics._refit import sharpened
from dgcycle.diagnostics._rigidity._hyperplanes import Precision
from dgcycle.graph._arrays import component_of, distinct_pairs
from dgcycle.graph._frameworks import bracing
from dgcycle.result import Result


@dataclass(frozen=True)
class Framework:
    """Vertices at distance zero are one joint, and the anchors are braced to each other."""

    joint_of: Ints
    """The joint of each of the instance's vertices."""
    x: Floats
    edges: Ints
    bars: Ints
    """The edges that have one length, and not an interval."""
    anchors: Ints
    precision: Precision

    @property
    def n(self) -> int:
        return len(self.x)

    @property
    def dim(self) -> int:
        return self.x.shape[1]


def framework_of(result: Result, margin: float, *, tolerance_chosen: bool) -> Framework:
    """`margin` is the tolerance, widened where the data is coarsely rounded."""
    instance, tolerance, scale = result.instance, result.tolerance, result.instance.scale
    x, error, is_bar = result.x, result.lde, instance.upper - instance.lower <= tolerance
    if result.status == "realized":
        x, error = sharpened(instance, x, error)
        # Data that fits to many more digits than the default tolerance is taken at its word.
        slack = 4 * margin
        if not tolerance_chosen and margin == tolerance:
            # A graph with no spare edge fits rounded lengths perfectly, so ask their digits too.
            slack = min(slack, 100 * max(error, digits_error(measurements(instance)[:1000])))
    else:
        # A fit hides part of the noise, and roughens what is truly flat.
        # An interval that holds says nothing about that noise.
        errors = np.abs(result.residuals[is_bar | (result.residuals != 0)])
        slack = max(4 * margin, 10 * float(np.median(errors)) if errors.size else 0.0)
    slack = max(slack, 1e-9 * scale)
    exact = error <= 1e-12 * scale and slack <= 1e-9 * scale
    shift = instance.default_tolerance / 2 if exact else float(np.sqrt(slack * scale))

    joint_of = component_of(instance.n, instance.edges[instance.upper == 0]).astype(np.intp)
    n = int(joint_of.max()) + 1
    points = np.empty((n, instance.dim))
    points[joint_of] = x
    anchors = np.unique(joint_of[instance.anchor_indices])

    def joined(edges: Ints) -> Ints:
        if n == instance.n and not anchors.size:
            return joint_of[edges]
        braces = (
            bracing(anchors, points[anchors], instance.dim + 1)[1] if anchors.size else edges[:0]
        )
        return distinct_pairs(n, np.vstack([joint_of[edges], braces]))

    edges = bars = joined(instance.edges)
    if instance.has_intervals:
        bars = joined(instance.edges[is_bar])
    return Framework(joint_of, points, edges, bars, anchors, Precision(slack, shift, exact, scale))
