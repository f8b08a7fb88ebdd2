"""Before the search for smooth paths: a start, and how stiff the paths should be.

The start comes from snapshots, which the default strategy solves as it would any points.
"""

import copy
import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgcycle._data._logs import Motion
from dgcycle._model._model import Model
from dgcycle._model._options import model_of
from dgcycle._model._parts import Sample, snapshots
from dgcycle._model._paths import Paths
from dgcycle._optimize._budget import Budget, Deadline
from dgcycle._optimize._descent import ROUGH, Fit, descend, judged, robust_fit
from dgcycle._optimize._problem import Point
from dgcycle._optimize._reduced import Reduced
from dgcycle._terms._losses import Loss
from dgcycle._terms._noise import noise_level, typical
from dgcycle._util._geometry import row_norms
from dgcycle._util._support import Floats, Ints, Mask, one_blas_thread
from dgcycle.graph._arrays import mask_of
from dgcycle.solvers._cross_validation import best_widths, freedom_of, width_limits
from dgcycle.solvers._mirrored_paths import on_the_better_sides
from dgcycle.solvers._multistart import run_by
from dgcycle.solvers._protocols import Attempt, FullStart, Problem
from dgcycle.solvers.starts._auto import laid_out

_SOLVED_ROWS = 600  # of snapshots: enough for the offsets, the scale and the points that stay
# Of a longer log, so many rows are laid out, and at least every so many-th snapshot.
_LAID_OUT_ROWS, _MOST_SKIPPED = 2000, 6
_STARTS_FOR_A_NETWORK = 4
_NEIGHBOURS, _ASTRAY = 5, 3.0  # snapshots; and usual steps, by which one may leave their median
_FIRST_WIDTH = 2.0  # rounds of ranging, over which the first fit averages
_MOST_ROUNDS, _SETTLED = 4, 1.6  # of choosing the widths; one that changes by less stays
_MOST_SLACK, _SHARED_PRECISION = 256.0, 1e-6  # a factor on the stiffness: a quarter of the width
_SHARE_OF_TIME = 0.7


def with_smooth_start(problem: Problem, deadline: Deadline) -> Problem:
    """The problem with its stiffness, and with a first start that is nearly the answer."""
    began = time.perf_counter()
    model, limit = problem._model, deadline._share(_SHARE_OF_TIME)
    budget = Budget(model.rounding, np.random.default_rng(0), limit)
    with one_blas_thread(), deadline._on_ctrl_c():
        smoother = _Smoother(model, budget)
        # Soft anchors hold still until the noise is known by which readings may pull on them.
        smoother.hold_anchors()
        fit = smoother.fitted(*_from_snapshots(model, problem._start, limit))
        model, noise = smoother.as_model(problem, fit)
        if model.instance._placement.soft.any():
            smoother = _Smoother(model, budget)
            fit = smoother.fitted(fit.point.x, fit.point.parameters)
            model, noise = smoother.as_model(problem, fit)
        point = _with_shared_unknowns(model, fit, noise, budget)
    x, work = model.outward(point.x), budget.work
    start = FullStart(x, init="snapshots", parameters=point.parameters, work=work)
    seconds = time.perf_counter() - began
    problem = replace(
        problem, instance=model.instance, _smooth_start=start, _seconds_to_pose=seconds
    )
    vars(problem)["_model"] = model
    return problem


def _with_shared_unknowns(model: Model, fit: Fit, noise: float, budget: Budget) -> Point:
    """Offsets, a scale and the points that stay, from paths that are suppler than the final ones.

    A path bends far more, if gently, than the stiffness that suits it implies. It would pull those
    unknowns to wherever it is smaller and straighter (Rice).
    """
    problem, paths = model.on_paths.under(fit.loss), model.paths
    assert paths is not None
    if not (model.parameters or model.free[: paths.stills].any()):
        return fit.point
    point = problem.evaluate(fit.point.unknowns.copy())
    slack = np.clip(
        point.terms[-1].costs.sum() / (noise**2 * max(model.unknowns, 1)), 1, _MOST_SLACK
    )
    problem = problem.slackened(slack)
    return descend(problem, problem.evaluate(point.unknowns), budget, precision=_SHARED_PRECISION)


def _from_snapshots(model: Model, given: Floats | None, limit: Deadline) -> tuple[Floats, Floats]:
    """Points and parameters. Those that the user has `given` are kept."""
    paths, x = model.paths, model.given.copy()
    assert paths is not None
    if given is not None:
        x = np.where(np.isnan(x), model.inward(given), x)
        x = paths.interpolated(x, ~np.isnan(x.sum(axis=1)))
        if not np.isnan(x).any():
            return x, model.parameters_at(x)
    given, corrections = x.copy(), model.calibration.corrections._asdict()
    solved, found = 0, _Calibrated()
    if model.calibration.count or np.isnan(x[: paths.stills]).any() or paths.joined:
        few = snapshots(model, _SOLVED_ROWS)
        small = model_of(few.instance, loss=model.loss, **corrections)
        starts = 1 if small.all_separate else _STARTS_FOR_A_NETWORK
        result = run_by(limit, Problem._of(small), starts=starts)
        x[few.vertices], solved = (result.x - model.origin) / model.length, few.instance.n
        found = _Calibrated(result.offset, _for_all(model, few, result._offsets), result.scale)
    rows = max(_LAID_OUT_ROWS, model.rows / _MOST_SKIPPED)
    many = snapshots(model, rows, stills=x * model.length + model.origin)
    if many.instance.n > solved:
        own = model_of(many.instance, **corrections)
        attempt = Attempt(index=0, rng=np.random.default_rng(0), deadline=limit)
        points = laid_out(own, found.parameters(own, many.vertices), attempt)
        x[many.vertices] = (points - model.origin) / model.length
    x = paths.interpolated(x, _in_line(paths, x))
    x = model.inside(np.nan_to_num(np.where(np.isnan(given), x, given)))
    parameters = model.parameters_at(x)
    if model.calibration.of_differences:  # of which no guess is made
        parameters[: model.calibration.count] = found.parameters(model, np.arange(model.n))
    return x, parameters


class _Calibrated(NamedTuple):
    offset: float | None = None
    offsets: Floats | None = None  # by vertex of the whole
    scale: float | None = None

    def parameters(self, model: Model, vertices: Ints) -> Floats:
        if not model.calibration.count:
            return np.empty(0)
        offsets = None if self.offsets is None else self.offsets[vertices]
        return model.calibration.inward(self.offset, offsets, self.scale)


def _in_line(paths: Paths, x: Floats) -> Mask:
    """The positions that are not NaN, less any that a wild reading threw far from their path."""
    from scipy.ndimage import median_filter

    known = ~np.isnan(x.sum(axis=1))
    for own in paths.tracks.by_tag():
        if len(some := own.start + np.flatnonzero(known[own])) > _NEIGHBOURS:
            leaps = row_norms(x[some] - median_filter(x[some], (_NEIGHBOURS, 1), mode="mirror"))
            known[some] = leaps <= _ASTRAY * np.median(row_norms(np.diff(x[some], axis=0)))
    return known


def _for_all(model: Model, sample: Sample, offsets: Floats | None) -> Floats | None:
    """A sample's offsets by vertex of the whole. One that it lacks is typical."""
    if offsets is None:
        return None
    owners = np.arange(model.n) if model.instance._offset_of is None else model.instance._offset_of
    found, has = np.full(model.n, np.nanmedian(offsets)), ~np.isnan(offsets)
    found[owners[sample.vertices[has]]] = offsets[has]
    return found[owners]


class _Smoother:
    """A tag's width is about how many seconds its path averages the readings over."""

    def __init__(self, model: Model, budget: Budget) -> None:
        assert model.paths is not None
        self._model, self.paths, self.budget = model, model.paths, budget
        self._widths = _FIRST_WIDTH * self.paths.cycles
        self._whole = model.on_paths.under(Loss(model.loss))

    def hold_anchors(self) -> None:
        anchors = np.flatnonzero(self._model.anchored[: self.paths.stills])
        self._whole = self._whole.holding(mask_of(self._whole.n, anchors), False)

    def fitted(self, x: Floats, parameters: Floats) -> Fit:
        fit = self._refitted(self._problem().at(x, parameters))
        for _ in range(_MOST_ROUNDS):
            problem = self._problem(fit.loss)
            point = on_the_better_sides(self._model, problem, fit.point, self.budget)
            if self.budget.expired:
                return judged(problem, point)
            before = self._widths
            self._widths = best_widths(self.paths, problem, point, before, self.budget)
            fit, is_same = self._refitted(point), point is fit.point
            if is_same and np.abs(np.log(self._widths / before)).max() < math.log(_SETTLED):
                break
        return fit

    def as_model(self, problem: Problem, fit: Fit) -> tuple[Model, float]:
        """With the stiffness found. Also the noise of a row of weight 1, in the solver's units."""
        (motion, noise), instance = self._motion(fit), copy.copy(self._model.instance)
        instance._set(_tracks=self.paths.tracks._replace(motion=motion))
        if instance._placement.soft.any() and not self._model.has_sigmas:
            instance = instance._with_reading_noise(noise * self._model.noise_unit)
        model = replace(problem, instance=instance)._model
        vars(model)["paths"] = self.paths
        return model, noise

    def _motion(self, fit: Fit) -> tuple[Motion, float]:
        model, paths, stated = self._model, self.paths, self.paths.tracks.acceleration
        freedom = freedom_of(self._problem(fit.loss), fit.point)
        noise = 1 / model.noise_unit if model.has_sigmas else self._noise(fit.point, freedom)
        if stated is not None:
            wanted = (noise * model.length / stated) ** 2 / paths.stiffness_for(1.0)
            self._widths = np.clip(wanted**0.25, *width_limits(paths, stated=True))
            problem = self._problem(fit.loss)
            freedom = freedom_of(problem, problem.evaluate(fit.point.unknowns))
        accelerations = noise * model.length / np.sqrt(paths.stiffness_for(self._widths))
        return Motion(accelerations, self._widths, freedom), noise

    def _noise(self, point: Point, freedom: float) -> float:
        model = self._model
        block = int(not model.instance.m)
        residuals, weights = point.terms[block].measurement.residuals, model.blocks[block].weights
        spare = max(1 - freedom / model.rows, 1 / model.rows)
        # An interval that holds leaves no residual, and its reading could be anywhere in it.
        spans = (model.instance.upper - model.instance.lower) * np.sqrt(model.instance.weights)
        within = typical(spans[np.isfinite(spans)]) / math.sqrt(12) / model.noise_unit
        shown = noise_level(residuals, weights, 0) / math.sqrt(spare)
        return max(shown, within, model.rounding / 2)

    def _problem(self, loss: Loss | None = None) -> Reduced:
        prior = self.paths.acceleration(self.paths.stiffness_for(self._widths), self._model.dim)
        return self._whole.with_prior(prior).under(loss or self._whole.loss)

    def _refitted(self, point: Point) -> Fit:
        model, problem = self._model, self._problem()
        point = problem.evaluate(point.unknowns.copy())
        if not problem.loss.robust:
            return judged(problem, descend(problem, point, self.budget, precision=ROUGH))
        unknowns, floor = self.paths.freedom_for(self._widths), model.rounding / 2
        return robust_fit(
            problem, point, self.budget, unknowns=unknowns, least_noise=floor, precision=ROUGH
        )
