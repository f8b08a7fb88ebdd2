"""The one criterion: how likely the readings are under a model, whatever its unknowns may be.

This is the marginal likelihood in Laplace's approximation, with Fisher's information for the
curvature. For the coordinates that is the restricted likelihood of Patterson and Thompson.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dgcycle._model._model import Model
from dgcycle._model._unknowns import anchor_spread
from dgcycle._optimize._problem import Point
from dgcycle._terms._observed import Observed
from dgcycle._terms._range import Positions
from dgcycle._util._geometry import row_norms
from dgcycle._util._libraries import symmetric_factor
from dgcycle._util._support import Floats
from dgcycle.diagnostics._selection._densities import likelihood_of
from dgcycle.graph._arrays import mask_of

# The natural logarithms of the odds that a model must overcome, so that the simpler wins a tie. A
# needless loss or law of noise costs a few percent in accuracy, and a needless unknown far more.
_AGAINST_OTHER_NOISE, _AGAINST_A_KIND_OF_UNKNOWN = 2.5, 4.0
_AGAINST_ONE_SIDE = 1.5  # besides, since a needless one-sided loss costs a fifth
# Offsets are not shrunk towards each other, so one that barely shows adds as much error as it takes
# away. Many can also bend to any errors that readings share, which more readings do not average
# out: for each spare reading, they must gain as much as 5% less noise would.
_AGAINST_EACH_OFFSET, _AGAINST_MANY_OFFSETS = 0.5, 0.05
# A path averages the noise away, but not the bias that a one-sided loss makes of it. For each spare
# reading of its snapshots, that loss must therefore gain as much as 8% less noise would.
TOLL_ON_TRACKS = 0.08
# How far offsets and a scale may move a path if errors last: in units of what they take off the
# readings, and for several of them in units of the noise.
_HARM_PER_GOOD, _MOST_HARM = 2.0, 20.0
_UNDETERMINED = 0.5  # of the extent, as a standard deviation
_LEAST_VARIETY = 3.0  # noises that offsets alone must leave, or the points could all coincide
_ROUND_OFF = 1e-13  # of the diagonal, which a ridge must pass to count
EXACT = 1e-7  # of the extent; errors below it are those of arithmetic
# Stated sigmas are often too small. The logarithm of that factor has Student's law, this wide.
_DOUBT_OF_SIGMAS, _FREEDOM_OF_DOUBT = 0.35, 3
_PROBED = 12  # offsets, whose standard deviations stand for those of all
_CENTRE_STEPS = 5
_LEAST_SLOPE = 1e-3


class Evidence(NamedTuple):
    score: float  # the logarithm of the model's probability, less a constant
    noise: float  # of a distance of weight 1, in the data's units
    firm: bool = True  # false where the offsets or the scale would do a path more harm than good

    @property
    def determined(self) -> bool:
        """Whether its offsets and its scale are."""
        return self.score > -math.inf


def evidence_for(
    model: Model, point: Point, extent: float, knee: float | None, of_tracks: bool = False
) -> Evidence:
    """At a fit of the model. `extent` is about how far the readings reach, the same for all."""
    instance, calibration = model.instance, model.calibration
    noises, score = _fit_of_rows(model, point, EXACT * extent / model.unit)
    across = anchor_spread(instance) / model.length * calibration.scale(point.parameters)
    reach = max(extent / model.unit, across)
    normal = _information(model, point, noises)
    # A length is straight only within √(noise · length), so nothing is freer than that.
    factor = _factor(normal, 1 / (noises[0] * reach))
    score -= _log_determinant(factor) / 2
    score += _prior_on_paths(model, point) if of_tracks else _prior_of_points(model, point)
    score += sum(len(each.owners) * math.log(each.unit) for each in model.user.unknowns.values())
    score -= _AGAINST_OTHER_NOISE * ((model.loss != "squared") + bool(knee))
    score -= _AGAINST_ONE_SIDE * (model.loss == "nlos")
    if knee:  # a weight that follows the reading itself stretches the density
        readings = model.instance.lower.clip(0)
        slopes = 1 + point.residuals * model.unit * readings / (knee**2 + readings**2)
        score += float(np.log(np.abs(slopes).clip(_LEAST_SLOPE)).sum())
    may_shrink = len(instance._anchored) < 2 or calibration.fit_scale
    if instance.m and len(calibration.bases) and may_shrink:
        alone = calibration.offsets_in(instance.lower)[calibration.offset_of].sum(axis=1)
        variety = float((instance.lower - alone).std()) / model.unit
        score -= math.inf if variety < _LEAST_VARIETY * noises[0] * _of_a_pair(model) else 0.0
    if calibration.count and instance.m:  # those of differences are stated, and so in all models
        score += _prior_of_calibration(model, point.parameters, normal, reach)
    noise = noises[0] * model.noise_unit * _of_a_pair(model)
    if model.has_sigmas and not knee and noise > 1:
        excess = (math.log(noise) / _DOUBT_OF_SIGMAS) ** 2 / _FREEDOM_OF_DOUBT
        score -= (_FREEDOM_OF_DOUBT + 1) * math.log1p(excess) / 2
    if not of_tracks:
        return Evidence(score, noise)
    score -= TOLL_ON_TRACKS * (model.rows - model.unknowns) * (model.loss == "nlos")
    shared = calibration.count and instance.m and instance._offset_of is not None
    return Evidence(
        score, noise, not shared or _is_firm(model, point, _factor(normal, reach**-2), noises[0])
    )


def _prior_on_paths(model: Model, point: Point) -> float:
    """Jeffreys's, under which no place is likelier than another for how sharply it is measured.

    Snapshots are no independent points, so any other prior would count too often.
    """
    first = int(model.free.sum())
    alike = model.reweighted([np.ones(len(block.vertices)) for block in model.blocks])
    geometry = _information(alike, point, [1.0] * len(model.variance_groups))[:first, :first]
    return _log_determinant(_factor(geometry, _LEAST_SLOPE)) / 2 + first * math.log(model.unit)


def _is_firm(model: Model, point: Point, factor: Any, noise: float) -> bool:
    """Whether a tag moves far enough to tell its place from the offsets and the scale.

    Snapshots of a tag at rest are one point, so their number is no evidence, though their noise
    seems to determine anything. Here their errors are taken not to average out at all.
    """
    first = int(model.free.sum())
    columns = factor.solve(np.eye(first + model.parameters, model.parameters, -first))
    following = np.linalg.lstsq(columns[first:], columns[:first].T)[0]
    harm = math.sqrt(max(np.vdot(columns[:first], following.T), 0.0))
    harm /= min(model.calibration.scale(point.parameters), 1.0)  # or noise would pass for motion
    fitted = model.instance.lower + point.residuals * model.unit
    good = np.sqrt(np.mean((fitted - model.true_lengths(point.x) * model.length) ** 2)) / model.unit
    return harm < _HARM_PER_GOOD * good and (model.parameters == 1 or harm < _MOST_HARM * noise)


def _of_a_pair(model: Model) -> float:
    """The factor on a reading's noise: a sigma is that of a pair, however often it was read."""
    instance = model.instance
    return float(np.mean(instance.weights / instance._precisions)) ** -0.5 if instance.m else 1.0


def _factor(normal: Any, ridge: float) -> Any:
    return symmetric_factor(normal, ridge + _ROUND_OFF * normal.diagonal().max(initial=0.0))


def _log_determinant(factor: Any) -> float:
    return float(np.log(np.abs(factor.U.diagonal()) / (2 * math.pi)).sum())


def log_likelihood(model: Model, point: Point) -> float:
    """Of the rows alone, which needs no factor."""
    return _fit_of_rows(model, point, 0.0)[1]


def _fit_of_rows(model: Model, point: Point, floor: float) -> tuple[list[float], float]:
    """Each group's noise, and the log-density of all the rows in the data's units."""
    terms = list(zip(model.problem().terms, point.terms, strict=True))
    noises, total = [], 0.0
    for group in range(len(model.variance_groups)):
        own = [(term, rows) for term, rows in terms if term.robust and term.group == group]
        errors = np.concatenate([r.measurement.residuals * np.sqrt(t.row_weights) for t, r in own])
        has_sides = any(term.one_sided and len(term.vertices) for term, _ in own)
        loss = "cauchy" if model.loss == "nlos" and not has_sides else model.loss
        taken = len(errors) * model.unknowns / model.rows
        noise, density = likelihood_of(errors, loss, taken, max(model.rounding / 2, floor))
        noises.append(noise)
        total += density
    for term, rows in terms:
        if term.robust:
            unit = term.unit if isinstance(term, Observed) else model.unit
            total += float(np.log(np.sqrt(term.row_weights) / unit).sum())
        else:
            total -= float(rows.costs.sum()) / (2 * _noise_of(term, model, noises) ** 2)
    return noises, total


def _noise_of(term: Any, model: Model, noises: list[float]) -> float:
    """Soft anchors state theirs."""
    known = model.instance._placement.known
    if known is not None and isinstance(term, Positions):
        return known.noise / model.noise_unit
    return noises[term.group]


def _information(model: Model, point: Point, noises: list[float]) -> Any:
    """On the free coordinates, in the unit of the readings, and then on the parameters."""
    terms, x, parameters = model.problem().terms, point.x, point.parameters
    pairs = zip(terms, point.terms, strict=True)
    blocks = [term.sparse_jacobian(rows.measurement, x, parameters) for term, rows in pairs]
    jacobian = sparse.vstack(blocks, format="csr") if len(blocks) > 1 else blocks[0]
    roots = [np.sqrt(term.row_weights) / _noise_of(term, model, noises) for term in terms]
    units = np.append(model.free / model.calibration.scale(parameters), np.ones(model.parameters))
    factors = np.concatenate(roots).repeat(np.diff(jacobian.indptr)) * units[jacobian.indices]
    jacobian.data = jacobian.data * factors
    jacobian = jacobian.tocsc()[:, np.flatnonzero(units)]
    return jacobian.T @ jacobian


def _prior_of_points(model: Model, point: Point) -> float:
    """Cauchy's density about their middle, as wide as they are, or as the anchors if that is more.

    Without it, a large scale or offset could gain by crowding the points, or by driving them away.
    """
    used = model.degree > 0
    x, anchored = point.x[used][:, model.plan_axes], model.anchored[used]
    radii = row_norms(x - (x[anchored] if anchored.any() else x).mean(axis=0))
    for _ in range(0 if anchored.any() else _CENTRE_STEPS):  # towards the geometric median
        radii = row_norms(x - np.average(x, axis=0, weights=1 / (radii + np.median(radii) + 1e-9)))
    width = float(np.median(radii))
    width = max(width, float(np.median(radii[anchored])) if anchored.any() else 0.0) or 1.0
    counts = model.free[used].sum(axis=1)
    tails = float(((counts + 1) * (counts > 0)) @ np.log1p((radii / width) ** 2)) / 2
    scale = model.calibration.scale(point.parameters)
    return -int(model.free.sum()) * math.log(width * scale) - tails


def _prior_of_calibration(model: Model, parameters: Floats, normal: Any, reach: float) -> float:
    """For each kind of unknown, a Gaussian of the size that it shows; −∞ if one is left open."""
    size, first, total = normal.shape[0], int(model.free.sum()), 0.0
    factor = _factor(normal, reach**-2)
    for count, shown, probes in _kinds(model, parameters):
        columns = np.zeros((size, len(probes)))
        columns[first : first + model.calibration.count] = probes.T
        variance = float(np.median((columns * factor.solve(columns)).sum(axis=0)))
        if not 0 < variance < (_UNDETERMINED * reach) ** 2:
            return -math.inf
        total -= count * (math.log(2 * math.pi * (shown**2 + variance)) + 1) / 2
        total -= _AGAINST_A_KIND_OF_UNKNOWN
        if count > 1:
            spare = model.rows - model.unknowns
            total -= max(_AGAINST_EACH_OFFSET * count, _AGAINST_MANY_OFFSETS * spare)
    return total


def _kinds(model: Model, parameters: Floats) -> Iterator[tuple[int, float, Floats]]:
    """For each kind of further unknown: how many, their size, and some as rows of coefficients."""
    calibration, edges = model.calibration, model.instance.edges
    numbers = np.arange(calibration.count)
    offsets = np.append(calibration.bases / model.unit, [0.0] * calibration.fit_scale)
    offsets += parameters[: calibration.count]
    if calibration.fit_scale:
        scale = calibration.outward(parameters)["scale"]
        yield 1, math.log(scale), 1.0 * (numbers == numbers[-1])[None]
    if len(calibration.bases):  # what all the readings hold
        mean = np.bincount(calibration.offset_of.ravel(), minlength=calibration.count) / len(edges)
        yield 1, float(mean @ offsets), mean[None]
    # Where sources and targets are apart, a constant can pass between their offsets. That moves no
    # point, so each side is measured from its own middle.
    is_source, is_target = (mask_of(model.n, ends)[calibration.owners] for ends in edges.T)
    apart = not (is_source & is_target).any()
    for side in (is_source, is_target) if apart else (is_source | is_target,):
        if len(own := np.flatnonzero(side)) > 1:
            some = own[:: len(own) // _PROBED + 1, None]
            contrasts = 1.0 * (numbers == some) - (numbers == np.roll(some, 1))
            yield len(own) - 1, float(offsets[own].std(ddof=1)), contrasts / math.sqrt(2)
