"""A realization as the uniqueness tests see it: at full precision, and with its hyperplanes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgcycle import metrics
from dgcycle._model._model import Model
from dgcycle._model._network import Network
from dgcycle._optimize._budget import Budget
from dgcycle._optimize._levenberg_marquardt import refitted_copies
from dgcycle._terms._noise import digits_error
from dgcycle._util._geometry import mirrored, row_norms
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.diagnostics._feasibility._certificate import measurements
from dgcycle.graph._arrays import component_of, distinct_pairs
from dgcycle.graph._frameworks import bracing
from dgcycle.instance import Instance
from dgcycle.result import Result
from dgcycle.solvers import Deadline

_MOST_WORK = 2e8  # realizations × coordinates² × edges
_MOST_RETRIES, _RETRY_SHARE = 100, 0.05  # of that work
_FULL_PRECISION = 1e-15


class Precision(NamedTuple):
    """How closely the geometry of a realization can be trusted, in the data's units."""

    slack: float
    """A change of length that the data cannot see."""
    shift: float
    """A point must be this far from a line or plane to be surely off it."""
    exact: bool
    """Whether a point within `shift` of a line or plane is surely on it."""
    scale: float

    @property
    def thickness(self) -> float:
        """Points that spread less than this across a hyperplane may all lie in it."""
        return float(np.sqrt(self.slack * self.scale))


def heights_above(base: Floats, points: Floats, thickness: float) -> Floats:
    """The distance of `points` from the hull of `base`, leaving out its thin directions."""
    centre = base.mean(axis=0)
    axes = np.linalg.svd(base - centre, full_matrices=False)[2]
    axes = axes[np.abs((base - centre) @ axes.T).max(axis=0) > thickness]
    offsets = points - centre
    return row_norms(offsets - offsets @ axes.T @ axes)


def spans(points: Floats, precision: Precision) -> bool:
    """Whether the points are clearly in no hyperplane."""
    if len(points) <= points.shape[1]:
        return False
    offsets = points - points.mean(axis=0)
    normal = np.linalg.svd(offsets, full_matrices=False)[2][-1]
    return bool(np.abs(offsets @ normal).max() > precision.thickness)


def principal_axes(points: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """For each set of points: its centre, its axes from the thinnest, and its reach along them.

    `rows` is sorted, and numbers the set that each point belongs to.
    """
    counts, dims = np.bincount(rows), range(points.shape[1])
    starts = np.cumsum(counts) - counts
    centres = np.add.reduceat(points, starts) / counts[:, None]
    arms = points - centres[rows]
    scatter = np.stack([np.add.reduceat(arms * arms[:, [k]], starts) for k in dims], axis=1)
    axes = np.linalg.eigh(scatter)[1]
    along = np.column_stack([np.einsum("pk,pk->p", arms, axes[rows, :, k]) for k in dims])
    return centres, axes, np.maximum.reduceat(np.abs(along), starts)


def held(x: Floats, vertices: Ints, rows: Ints, others: Ints, precision: Precision) -> Mask:
    """Which `vertices` have one possible place, given their distances to fixed `others`.

    `rows` is sorted, and gives the position in `vertices` that each of `others` belongs to.
    """
    counts = np.bincount(rows)
    arms = x[others] - x[vertices][rows]
    reach = np.maximum.reduceat(row_norms(arms), np.cumsum(counts) - counts)
    centres, axes, widths = principal_axes(arms, rows)
    heights = np.abs(np.einsum("vk,vka->va", centres, axes))
    # Mirroring the vertex changes some length by about 2 · height · width / reach.
    change = widths[:, 0] * np.maximum(heights[:, 0], widths[:, 0])
    fixed = (counts > x.shape[1]) & (change > precision.slack * reach)
    if precision.exact:
        # A vertex inside the hull of its neighbours is its own mirror image.
        fixed |= row_norms(heights * (widths <= precision.thickness)) <= precision.shift
    return fixed


def can_turn(
    x: Floats, group: Ints, hinge: Ints, anchored: bool, precision: Precision, box: Floats | None
) -> bool:
    """Whether `group`, which touches only `hinge`, turns or flips about it to a new shape."""
    off = heights_above(x[hinge], x, precision.slack / 8) > precision.shift
    if not off[group].any():
        return False
    # A turn can be as slight as the box demands, but a flip cannot.
    if (
        box is not None
        and len(hinge) >= x.shape[1]
        and outside(mirrored(x[group], x[hinge]), box).any()
    ):
        return False
    off[group] = False
    return anchored or bool(off.any())


def outside(points: Floats, box: Floats) -> Mask:
    return ((points < box[0]) | (points > box[1])).any(axis=1)


def refit(network: Network, starts: Floats, limits: Floats | None = None) -> tuple[Floats, Floats]:
    """Fit from each of a stack of starts; return the fits with their largest errors.

    At the tolerance, a straight path would still sag by its square root.
    """
    budget = Budget(_FULL_PRECISION, np.random.default_rng(0), Deadline())
    members, none = np.arange(network.n), np.empty(0)
    problem = network.least_squares(network.distances, limits=limits)
    x = refitted_copies(problem, starts[0], none, members, 0 * members, starts, budget).x
    return x, np.array([network.largest_error(points) for points in x])


def sharpened(instance: Instance, x: Floats, error: float) -> tuple[Floats, float]:
    """A small realization at full precision, with its largest error; a large one as it is."""
    best = _best_refit(instance, x[None])
    return best if best and best[1] < error else (x, error)


def retried(result: Result, rng: np.random.Generator) -> Result:
    """Give a small instance that the solver just missed many more starts, all at once."""
    instance, x = result.instance, result.x
    count = int(np.clip(_RETRY_SHARE * _MOST_WORK / (x.size**2 * instance.m), 1, _MOST_RETRIES))
    sizes = np.linspace(0, instance.scale, count)[:, None, None]
    best = _best_refit(instance, x + sizes * rng.normal(size=(count, *x.shape)))
    return realized_at(result, best[0]) if best and best[1] <= result.tolerance else result


def realized_at(result: Result, x: Floats) -> Result:
    objective = metrics.stress(result.instance, x)
    return replace(result, x=x, objective=objective, stop_reason="tolerance")


def _best_refit(instance: Instance, starts: Floats) -> tuple[Floats, float] | None:
    if not instance.m or starts[0].size ** 2 * instance.m > _MOST_WORK:
        return None
    model = Model(instance)
    network = replace(model.network, weights=None)
    points, errors = refit(network, np.array([model.inward(x) for x in starts]), model.limits)
    return model.outward(points[errors.argmin()]), float(errors.min()) * model.unit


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
    if result._within_tolerance:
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
